"""Pulling a stage back to the parameters that the members share, for all of them at once.

A cotangent for each member would make a network's gradient an outer product for each, where their
sum is one matrix product. So this uses plain autograd, beneath `vmap`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from rkadjoint.backend import Array, Arrays, Pullback
from rkadjoint_torch._lockstep.members import Flags, Members, current


class NeedsEachMember(Exception):
    """A sum over the members will not do."""


class Summed:
    """A cotangent, part of which is known only as a sum over the members. It can only be added."""

    def __init__(self, total: torch.Tensor, among: Flags, own: torch.Tensor | None = None) -> None:
        self.total, self.among, self.own = total, among, own
        self.dtype, self.shape = total.dtype, total.shape

    @property
    def ndim(self) -> int:
        """It is asked for in order to do more than add."""
        raise NeedsEachMember

    def _require_active(self) -> None:
        """No mask can take a member's share out of the sum again."""
        active = current.get().active
        if self.among is not active and (self.among & ~active).any():
            raise NeedsEachMember

    def __add__(self, term: Any) -> "Summed":
        if not isinstance(term, Summed):
            return Summed(self.total, self.among, term if self.own is None else self.own + term)
        term._require_active()
        among = self.among if self.among is term.among else self.among | term.among
        summed = Summed(self.total + term.total, among, self.own)
        return summed if term.own is None else summed + term.own

    def __radd__(self, own: torch.Tensor) -> "Summed":
        self._require_active()
        return self + own

    def __getitem__(self, index: Any) -> "Summed":
        return Summed(self.total[index], self.among, None if self.own is None else self.own[index])

    def over_members(self, members: Members) -> torch.Tensor:
        if not self.total.isfinite().all():
            # It may come from a member that was not active.
            raise NeedsEachMember
        return self.total if self.own is None else self.total + members.whole(self.own).sum(0)


class Summing(NamedTuple):
    """Nothing inside `vmap` may be made to require grad, so this is made outside."""

    leaves: dict[int, torch.Tensor]
    """For each shared operand, by its id."""
    zero: torch.Tensor

    @staticmethod
    def over(shared: Arrays) -> "Summing":
        leaves = {id(x): x.detach().requires_grad_() for x in shared}
        return Summing(leaves, torch.zeros((), requires_grad=True))

    def vjp(self, function: Callable[..., Array], primals: Arrays) -> tuple[Array, Pullback]:
        members, shared = current.get(), [id(x) in self.leaves for x in primals]
        with torch.enable_grad():
            leaves = [
                self.leaves[id(x)] if is_shared else members.whole(x) + self.zero
                for x, is_shared in zip(primals, shared, strict=True)
            ]
            arguments = [x if s else members.each(x) for x, s in zip(leaves, shared, strict=True)]
            value = members.whole(function(*arguments))

        def pullback(bar: torch.Tensor) -> Arrays:
            if not value.requires_grad:
                return (None,) * len(leaves)
            if members.summing is not self:
                raise NeedsEachMember
            bars, active = members.whole(bar), members.active
            if not active.all():
                column = torch.from_numpy(active).view(-1, *[1] * bar.ndim)
                bars = torch.where(column.to(bars.device), bars, 0)
            pulled = torch.autograd.grad(value, leaves, bars, retain_graph=True, allow_unused=True)
            return tuple(
                x if x is None else Summed(x, active) if is_shared else members.each(x)
                for x, is_shared in zip(pulled, shared, strict=True)
            )

        return members.each(value.detach()), pullback
