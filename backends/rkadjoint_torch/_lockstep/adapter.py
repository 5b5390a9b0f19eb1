"""Derivatives inside `vmap`, by the transforms of `torch.func`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.autograd.function import BackwardCFunction

from rkadjoint.backend import Adapter, Array, Arrays, Loops, Pullback
from rkadjoint_torch._lockstep.loops import LockstepLoops
from rkadjoint_torch._lockstep.members import current


@contextmanager
def _inside_a_transform() -> Iterator[None]:
    """There, plain autograd cannot reach the members."""
    members = current.get()
    summing, members.summing = members.summing, None
    try:
        yield
    finally:
        members.summing = summing


def _require_batchable_backward(value: torch.Tensor) -> None:
    """A user's backward may have no derivative, and PyTorch batches that of cdist wrongly."""
    seen, pending = set(), [value.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            if isinstance(node, BackwardCFunction) or node.name() == "CdistBackward0":
                raise NotImplementedError(f"{node.name()} is left to a loop over the members.")
            seen.add(node)
            pending += [child for child, _ in node.next_functions]


class LockstepAdapter(Adapter):
    """For up to `members` members."""

    def __init__(self, host: Adapter, members: int) -> None:
        self.name, self.xp, self.conjugates = host.name, host.xp, host.conjugates
        self.conversions, self.registration = host.conversions, host.registration
        self._members = members

    def owns(self, value: object) -> bool:
        return isinstance(value, torch.Tensor)

    def to_numpy(self, array: Array) -> Any:
        return None if current.get().differs(array) else array.numpy(force=True)

    def vjp(self, function: Callable[..., Array], *primals: Array) -> tuple[Array, Pullback]:
        summing = current.get().summing

        def checked(*arguments: Array) -> Array:
            value = function(*arguments)
            _require_batchable_backward(value)
            return value

        with _inside_a_transform():
            if summing:
                return summing.vjp(function, primals)
            return torch.func.vjp(checked, *primals)[:2]

    def jvp(
        self, function: Callable[..., Array], primals: Arrays, tangents: Arrays
    ) -> tuple[Array, Array]:
        """The pullback of the pullback, since forward mode would ignore `no_grad`."""
        with _inside_a_transform():
            value, pullback = self.vjp(function, *primals)
            transposed = torch.func.vjp(pullback, torch.zeros_like(value))[1]
            return value, self.map_lanes(lambda *lane: transposed(lane), *tangents)[0]

    def vmap(self, function: Callable[..., Array], batched: Arrays, shared: Arrays) -> Array:
        with _inside_a_transform():
            return torch.func.vmap(lambda *member: function(*member, *shared))(*batched)

    def map_lanes(self, linear: Callable[..., Arrays], *lanes: Array) -> Arrays:
        if lanes[0].shape[0] == 1:
            return tuple(x if x is None else x[None] for x in linear(*[lane[0] for lane in lanes]))
        with _inside_a_transform():
            return torch.func.vmap(linear)(*lanes)

    def loops(self, dtype: Any, device: Any, compile: bool) -> Loops:
        return LockstepLoops(self, dtype, device, self._members)
