"""The tensors that we differentiate by, and the guard that keeps other backward passes out."""

import weakref
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from rkadjoint_torch._transforms import same_memory

SIDE_OUTPUT = (
    "The loss uses a tensor that the model computed during a solve and kept on the side, but only "
    "what the model returns is differentiated. Integrate that quantity as one more component of "
    "the state, or compute it from the solution afterwards, or detach it."
)

active_guard: ContextVar[Tensor | None] = ContextVar("active_guard", default=None)
"""The guard of the forward pass that is under way, if its substitutes are to lie beyond it."""

in_our_pullback: ContextVar[bool] = ContextVar("in_our_pullback", default=False)
"""Whether the backward pass that is running is the solver's own, which guards let through."""

_lasting_leaves: dict[int, Tensor] = {}
"""The results of `lasting_leaf`, by the id of each tensor that is still alive."""


def _marked(tensor: Tensor) -> Tensor:
    vars(tensor)["is_substitute"] = True
    return tensor


def is_substitute(tensor: Tensor) -> bool:
    """Whether we made the tensor, only to differentiate by it."""
    return "is_substitute" in vars(tensor)


def private_leaf(tensor: Tensor) -> Tensor:
    """Make a substitute that shares the memory of a tensor, and nothing of its graph."""
    return _marked(tensor.detach().requires_grad_())


def lasting_leaf(tensor: Tensor) -> Tensor:
    """A private leaf that is the same for as long as the tensor is.

    What a model has cached from it, in any call on any engine, thus keeps its derivative.
    """
    key = id(tensor)
    leaf = _lasting_leaves.get(key)
    if leaf is None:
        weakref.finalize(tensor, _lasting_leaves.pop, key, None)
    if leaf is None or not same_memory(leaf, tensor):
        leaf = private_leaf(tensor.clone() if tensor.is_inference() else tensor)
        _lasting_leaves[key] = leaf
    return leaf


def fresh(tensor: Tensor) -> Tensor:
    """Make a substitute to linearise at. In a forward pass, it lies beyond that pass's guard."""
    zero = active_guard.get()
    if zero is None:
        return private_leaf(tensor)
    values = tensor.detach() if tensor.requires_grad else tensor
    with torch.enable_grad():
        return _marked(values - zero)


def alias(tensor: Tensor, beyond: Tensor | None = None) -> Tensor:
    """Make a substitute that stays in the graph of `tensor`, so what is cached from it is valid.

    A derivative by it stops short of the hooks of `tensor`, and of whatever `tensor` came from.
    Autograd walks all of a graph that is deeper than what it differentiates by. So the substitutes
    of a forward pass lie `beyond` its guard, or each stage would walk all that preceded the solve.
    """
    with torch.enable_grad():
        return _marked(_Alias.apply(tensor, beyond))


class _Alias(torch.autograd.Function):
    """The identity. A view would get another node when a model clips its weights in place."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, beyond: Tensor | None) -> Tensor:
        ctx.marks_alias = True
        return tensor.detach()

    @staticmethod
    def backward(ctx: Any, bar: Tensor) -> tuple[Tensor, None]:
        return bar, None


def guard(*inputs: Tensor) -> Tensor:
    """Make a zero that depends on `inputs`, and that refuses any backward pass but ours.

    It is subtracted from every state that the model sees. Whatever the model keeps on the side
    thus leads here, on every way to the inputs of the solve.
    """
    with torch.enable_grad():
        # The leaf gives the result a node even if no input requires grad.
        return _Guard.apply(private_leaf(torch.empty(0, device="cpu")), *inputs)


class _Guard(torch.autograd.Function):
    """The node of a `guard`."""

    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> Tensor:
        ctx.marks_guard = True
        ctx.input_count = len(inputs)
        ctx.set_materialize_grads(False)
        # A number on the CPU can be subtracted from a tensor of any precision, on any device.
        return torch.zeros((), dtype=torch.float32, device="cpu")

    @staticmethod
    def backward(ctx: Any, bar: Tensor | None) -> tuple[None, ...]:
        if bar is not None and not in_our_pullback.get():
            raise ValueError(SIDE_OUTPUT)
        return (None,) * ctx.input_count
