"""Stepping outside `torch.func`'s transforms and checkpoints, to see values and use plain autograd.

Inside a transform a tensor is *wrapped*: it holds a plain tensor, which under `vmap` has an axis
for the members.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.autograd.graph import saved_tensors_hooks
from torch.func import debug_unwrap

from rkadjoint_torch import _internals

Result = TypeVar("Result")


def is_wrapped(tensor: Tensor) -> bool:
    """Whether the tensor belongs to a transform of `torch.func`."""
    return debug_unwrap(tensor, recurse=False) is not tensor


def is_mapped(tensor: Tensor) -> bool:
    """Whether the tensor differs between the members of a `vmap`."""
    return debug_unwrap(tensor).ndim > tensor.ndim


def has_tangent(tensor: Tensor) -> bool:
    """Whether the tensor is a dual one of `forward_ad`."""
    return tensor.layout is torch.strided and forward_ad.unpack_dual(tensor).tangent is not None


def is_traced(tensor: Tensor) -> bool:
    """Whether PyTorch is differentiating or batching the tensor."""
    if is_wrapped(tensor) or (tensor.requires_grad and torch.is_grad_enabled()):
        return True
    return has_tangent(tensor)


def in_forward_mode() -> bool:
    """Whether the caller is inside a `dual_level`. Outside one, unpacking does nothing."""
    tensor = torch.empty(0, device="cpu")
    return forward_ad.unpack_dual(tensor).primal is not tensor


def same_memory(a: Tensor, b: Tensor) -> bool:
    """Whether two plain tensors are the same entries in memory."""
    if is_wrapped(a) or is_wrapped(b):
        return False
    return (a.data_ptr(), a.shape, a.stride()) == (b.data_ptr(), b.shape, b.stride())


def sample_of(tensor: Tensor) -> Tensor:
    """A plain, detached tensor of the same shape. Under `vmap` it has values of some members."""
    plain = debug_unwrap(tensor).detach()
    if plain.shape == tensor.shape:
        return plain
    return plain.reshape(-1)[: tensor.numel()].reshape(tensor.shape)


class _BeneathTransforms(torch.autograd.Function):
    """Calls a function. Every transform has been peeled off by the time `forward` runs."""

    @staticmethod
    def forward(function: Callable[[], None]) -> Tensor:
        function()
        return torch.empty(0, device="cpu")

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Keep nothing, since there is nothing to differentiate."""

    @staticmethod
    def vmap(info: Any, in_dims: Any, function: Callable[[], None]) -> tuple[Tensor, None]:
        return _BeneathTransforms.apply(function), None


def outside_transforms(function: Callable[[], Result]) -> Result:
    """Call a function as if no transform were active, and with grad off."""
    results = []
    _BeneathTransforms.apply(lambda: results.append(function()))
    return results[0]


def keeping_saved_tensors() -> saved_tensors_hooks:
    """Hooks under which autograd keeps the tensors that it saves, as it does without hooks."""
    return saved_tensors_hooks(Tensor.detach, lambda saved: saved)


def outside_checkpoints() -> AbstractContextManager[None]:
    """A context that a checkpoint around the solve does not see into.

    The checkpoint would count what our trial calls save, and those are not made a second time.
    """
    if not _internals.in_a_checkpoint():
        return nullcontext()
    _internals.warn_if_all_hooks_are_set_aside()
    return keeping_saved_tensors()
