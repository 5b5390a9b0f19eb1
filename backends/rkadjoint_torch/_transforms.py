"""Stepping outside `torch.func`'s transforms, to look at values and to use plain autograd."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import torch
from torch.autograd import forward_ad
from torch.func import debug_unwrap

Result = TypeVar("Result")


def is_wrapped(tensor: torch.Tensor) -> bool:
    return debug_unwrap(tensor, recurse=False) is not tensor


def same_memory(a: torch.Tensor, b: torch.Tensor) -> bool:
    if is_wrapped(a) or is_wrapped(b):
        return False
    return (a.data_ptr(), a.shape, a.stride()) == (b.data_ptr(), b.shape, b.stride())


def is_traced(tensor: torch.Tensor) -> bool:
    if is_wrapped(tensor) or (tensor.requires_grad and torch.is_grad_enabled()):
        return True
    return has_tangent(tensor)


def has_tangent(tensor: torch.Tensor) -> bool:
    return tensor.layout is torch.strided and forward_ad.unpack_dual(tensor).tangent is not None


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def under_transforms() -> bool:
    """Whether the caller is inside a transform of `torch.func`. There is no public way to ask."""
    return torch._C._are_functorch_transforms_active()


def in_a_checkpoint() -> bool:
    """Whether `torch.utils.checkpoint` is dropping what autograd saves. Nor is this public."""
    hooks = torch._C._autograd._top_saved_tensors_default_hooks(True)
    return bool(hooks) and getattr(hooks[0], "__module__", None) == "torch.utils.checkpoint"


def keeping_saved_tensors() -> torch.autograd.graph.saved_tensors_hooks:
    return torch.autograd.graph.saved_tensors_hooks(torch.Tensor.detach, lambda x: x)


def outside_checkpoints() -> AbstractContextManager[None]:
    """A checkpoint around a solve would count our trial calls, which are not made twice."""
    return keeping_saved_tensors() if in_a_checkpoint() else nullcontext()


def sample_of(tensor: torch.Tensor) -> torch.Tensor:
    """A detached tensor of the same shape: under `vmap`, with values from some members."""
    plain = debug_unwrap(tensor).detach()
    if plain.shape == tensor.shape:
        return plain
    return plain.reshape(-1)[: tensor.numel()].reshape(tensor.shape)


class _Outside(torch.autograd.Function):
    """Every transform has been peeled off by the time `forward` runs."""

    @staticmethod
    def forward(thunk: Callable[[], None]) -> torch.Tensor:
        thunk()
        return torch.empty(0)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """There is nothing to differentiate."""

    @staticmethod
    def vmap(info: Any, in_dims: Any, thunk: Callable[[], None]) -> Any:
        return _Outside.apply(thunk), None


def outside_transforms(function: Callable[[], Result]) -> Result:
    results = []
    _Outside.apply(lambda: results.append(function()))
    return results[0]
