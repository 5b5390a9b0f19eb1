"""Cotangents from `is_grads_batched=True`, as in `jacobian(..., vectorize=True)`.

They come from an older `vmap` than `torch.func`'s, which has no hook for a custom function. But it
loops over the members for an operator that it does not know, and that lets us in and out.
"""

from collections.abc import Callable
from contextvars import ContextVar

import torch
from torch import Tensor

from rkadjoint.backend import Arrays

_visitor: ContextVar[Callable[[Tensor], Tensor]] = ContextVar("visitor")
"""What the operator `rkadjoint::each_member` does to each member."""

torch.library.define("rkadjoint::each_member", "(Tensor batch) -> Tensor")
torch.library.impl(
    "rkadjoint::each_member", "CompositeImplicitAutograd", lambda member: _visitor.get()(member)
)


def is_batch(tensor: Tensor) -> bool:
    """Whether a tensor is a batch of that `vmap`, which is the one kind that cannot be detached."""
    try:
        tensor.detach()
    except RuntimeError:
        return True
    return False


def over_batch(function: Callable[..., Arrays], arguments: Arrays) -> Arrays:
    """Call a function on arguments of which some are such batches, and return such batches."""
    batch = next(filter(is_batch, arguments))
    axes = tuple(0 if is_batch(x) else None for x in arguments)
    plain = [_stacked(x) if is_batch(x) else x for x in arguments]
    results = torch.func.vmap(function, axes)(*plain)
    return tuple(_as_batch(result, like=batch) for result in results)


def _map_members(visitor: Callable[[Tensor], Tensor], batch: Tensor) -> Tensor:
    """The batch of what `visitor` returns for each member."""
    token = _visitor.set(visitor)
    try:
        return torch.ops.rkadjoint.each_member(batch)
    finally:
        _visitor.reset(token)


def _stacked(batch: Tensor) -> Tensor:
    """Convert a batch to a plain tensor of shape `(members, *batch.shape)`."""
    members: list[Tensor] = []

    def collect(member: Tensor) -> Tensor:
        members.append(member)
        return member.new_empty(0)

    _map_members(collect, batch)
    return torch.stack(members)


def _as_batch(stacked: Tensor, like: Tensor) -> Tensor:
    """Convert a plain tensor with a leading axis of members to a batch of the `vmap` of `like`."""
    members = iter(stacked)
    return _map_members(lambda _: next(members), like)
