"""Pulling a stage back to the parameters that the members share, for all of them at once.

A cotangent for each member would make a network's gradient an outer product for each, where their
sum is one matrix product. So this uses plain autograd, beneath `vmap`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from rkadjoint.backend import Arrays, Pullback
from rkadjoint_torch._lockstep.members import Flags, LockstepMembers, current_members

current_summing: ContextVar["SummingPullbacks | None"] = ContextVar("summing", default=None)
"""What linearises the stages of the present sweep, unless each member is pulled back by itself."""


@contextmanager
def summing_by(pullbacks: "SummingPullbacks | None") -> Iterator[None]:
    """Set `current_summing` for a while."""
    token = current_summing.set(pullbacks)
    try:
        yield
    finally:
        current_summing.reset(token)


class NeedsEachMember(Exception):
    """A sum over the members will not do, so the sweep must start again without one."""


class SummedCotangent:
    """A cotangent, part of which is known only as a sum over the members. It can only be added.

    Attributes:
        total: The part that has been summed.
        among: The members that it was summed over.
        own: The part that each member has by itself, or None for zero.
    """

    def __init__(self, total: Tensor, among: Flags, own: Tensor | None = None) -> None:
        self.total = total
        self.among = among
        self.own = own
        self.dtype = total.dtype
        self.shape = total.shape

    @property
    def ndim(self) -> int:
        """Raise, since the core asks for this only in order to do more than add."""
        raise NeedsEachMember

    def _require_active(self) -> None:
        """Raise if it holds the share of an inactive member, which no mask can take out again."""
        active = current_members.get().active
        if self.among is not active and (self.among & ~active).any():
            raise NeedsEachMember

    def __add__(self, term: "Tensor | SummedCotangent") -> "SummedCotangent":
        if not isinstance(term, SummedCotangent):
            own = term if self.own is None else self.own + term
            return SummedCotangent(self.total, self.among, own)
        term._require_active()
        among = self.among if self.among is term.among else self.among | term.among
        summed = SummedCotangent(self.total + term.total, among, self.own)
        return summed if term.own is None else summed + term.own

    def __radd__(self, own: Tensor) -> "SummedCotangent":
        self._require_active()
        return self + own

    def __getitem__(self, index: Any) -> "SummedCotangent":
        own = None if self.own is None else self.own[index]
        return SummedCotangent(self.total[index], self.among, own)

    def over_members(self, members: LockstepMembers) -> Tensor:
        """The whole cotangent, summed over the members."""
        if not self.total.isfinite().all():
            # That may come from a member that was not active.
            raise NeedsEachMember
        if self.own is None:
            return self.total
        return self.total + members.whole(self.own).sum(0)


class SummingPullbacks:
    """Linearises stages so that the `shared` operands get a `SummedCotangent`.

    Nothing inside `vmap` may be made to require grad, so make this outside.
    """

    def __init__(self, shared: Arrays) -> None:
        self._leaves = {id(x): x.detach().requires_grad_() for x in shared}
        self._zero = torch.zeros((), dtype=torch.float32, device="cpu", requires_grad=True)
        """Adding this gives a tensor a graph."""

    def vjp(self, function: Callable[..., Tensor], primals: Arrays) -> tuple[Tensor, Pullback]:
        """Do what `Adapter.vjp` does."""
        members = current_members.get()
        are_shared = [id(x) in self._leaves for x in primals]
        leaves = []
        arguments = []
        with torch.enable_grad():
            for primal, is_shared in zip(primals, are_shared, strict=True):
                leaf = self._leaves[id(primal)] if is_shared else members.whole(primal) + self._zero
                leaves.append(leaf)
                arguments.append(leaf if is_shared else members.each(leaf))
            value = members.whole(function(*arguments))

        def cotangent(pulled: Tensor | None, is_shared: bool) -> Tensor | SummedCotangent | None:
            if pulled is None:
                return None
            return SummedCotangent(pulled, members.active) if is_shared else members.each(pulled)

        def pullback(bar: Tensor) -> Arrays:
            if not value.requires_grad:
                return (None,) * len(leaves)
            if current_summing.get() is not self:
                raise NeedsEachMember
            bars = members.whole(bar)
            if not members.active.all():
                is_active = torch.from_numpy(members.active).view(-1, *[1] * bar.ndim)
                bars = torch.where(is_active.to(bars.device), bars, 0)
            pulled = torch.autograd.grad(value, leaves, bars, retain_graph=True, allow_unused=True)
            return tuple(map(cotangent, pulled, are_shared))

        return members.each(value.detach()), pullback
