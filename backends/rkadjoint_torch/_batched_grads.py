"""Cotangents from `is_grads_batched=True`, as in `jacobian(..., vectorize=True)`.

They come from an older `vmap` than `torch.func`'s, which has no hook for a custom function. But it
loops over the members for an operator that it does not know, and that lets us in and out.
"""

from collections.abc import Callable
from contextvars import ContextVar

import torch

from rkadjoint.backend import Arrays

_Visit = Callable[[torch.Tensor], torch.Tensor]
_visit: ContextVar[_Visit] = ContextVar("visit")

torch.library.define("rkadjoint::each_member", "(Tensor batch) -> Tensor")
torch.library.impl(
    "rkadjoint::each_member", "CompositeImplicitAutograd", lambda member: _visit.get()(member)
)


def _each_member(visit: _Visit, batch: torch.Tensor) -> torch.Tensor:
    token = _visit.set(visit)
    try:
        return torch.ops.rkadjoint.each_member(batch)
    finally:
        _visit.reset(token)


def is_batch(tensor: torch.Tensor | None) -> bool:
    """Such a batch is the one tensor that cannot be detached."""
    try:
        if tensor is not None:
            tensor.detach()
    except RuntimeError:
        return True
    return False


def over_batch(function: Callable[..., Arrays], arguments: Arrays) -> Arrays:
    """`function(*arguments)`, by `torch.func.vmap` over those arguments that are batches."""
    axes = tuple(0 if is_batch(argument) else None for argument in arguments)

    def stacked(batch: torch.Tensor) -> torch.Tensor:
        members: list[torch.Tensor] = []

        def collect(member: torch.Tensor) -> torch.Tensor:
            members.append(member)
            return member.new_empty(0)

        _each_member(collect, batch)
        return torch.stack(members)

    def as_batch(result: torch.Tensor) -> torch.Tensor:
        members = iter(result)
        return _each_member(lambda _: next(members), arguments[axes.index(0)])

    plain = [x if axis is None else stacked(x) for x, axis in zip(arguments, axes, strict=True)]
    return tuple(map(as_batch, torch.func.vmap(function, axes)(*plain)))
