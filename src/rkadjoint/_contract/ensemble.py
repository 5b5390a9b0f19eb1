"""An operation over the members of a batch, each of which takes its own steps."""

from dataclasses import dataclass
from typing import Any

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.operation import Auditor, Derived, Operation, Pull, Push
from rkadjoint._typing import Array, Arrays, Mask


@dataclass(frozen=True)
class _Primal(Derived):
    """The results of `base`, on the steps that its derivatives by `mask` will take."""

    def run(self, operands: Arrays, tape: Any = None) -> Arrays:
        return self.base.record(operands, self.mask)[0]


@dataclass(frozen=True)
class Ensemble(Operation):
    """The operation `base`, run for each member of a batch.

    The operands that are `mapped`, and all results, have a leading axis of members. An ensemble
    keeps no tape: each member is integrated again, which bounds the memory.
    """

    base: Operation
    mapped: tuple[bool, ...]

    @property
    def adapter(self) -> Adapter:  # type: ignore[override]
        return self.base.adapter

    @property
    def order(self) -> int:  # type: ignore[override]
        return self.base.order

    @property
    def differentiable_results(self) -> int:  # type: ignore[override]
        return self.base.differentiable_results

    @property
    def auditor(self) -> Auditor | None:  # type: ignore[override]
        return self.base.auditor

    def each(self, operation: Operation, operands: Arrays, mapped: tuple[bool, ...]) -> Arrays:
        """Run `base`, or a derivative of it, for each member. A backend may have a quicker way."""
        return self.base.run_members(operation, operands, mapped)

    def _swapped(self, array: Array, first: int = 0) -> Array:
        """Swap the axis `first` with the next. Lanes lead for the caller, and members here."""
        axes = (*range(first), first + 1, first, *range(first + 2, array.ndim))
        return self.adapter.xp.permute_dims(array, axes)

    def _by_member(self, mask: Mask, tangents: Arrays) -> Arrays:
        """Put the axis of members first in the tangents of the mapped operands."""
        pairs = zip(mask, tangents, strict=True)
        return tuple(self._swapped(x) if self.mapped[i] else x for i, x in pairs)

    def run(self, operands: Arrays, tape: Any = None) -> Arrays:
        return self.each(self.base, operands, self.mapped)

    def record(self, operands: Arrays, mask: Mask) -> tuple[Arrays, Any]:
        return self.each(_Primal(self.base, mask), operands, self.mapped), None

    def push(self, operands: Arrays, mask: Mask, tangents: Arrays, tape: Any) -> Arrays:
        pushed = self._pushes(mask).run((*operands, *self._by_member(mask, tangents)))
        return tuple(map(self._swapped, pushed))

    def pull(self, operands: Arrays, mask: Mask, bars: Arrays, tape: Any) -> Arrays:
        operands = (*operands, *map(self._swapped, bars))
        mapped = self.mapped + (True,) * len(bars)
        pulled = self.each(Pull(self.base, mask), operands, mapped)
        # An operand that the members share gets the sum of their cotangents.
        return tuple(
            self._swapped(bar) if self.mapped[i] else self.adapter.xp.sum(bar, axis=0)
            for i, bar in zip(mask, pulled, strict=True)
        )

    def _pushes(self, mask: Mask) -> "Ensemble":
        """The ensemble of the members' JVPs. A tangent is mapped where its operand is."""
        mapped_tangents = tuple(self.mapped[i] for i in mask)
        return type(self)(Push(self.base, mask), self.mapped + mapped_tangents)

    def _with_tangents_by_member(self, mask: Mask, operands: Arrays) -> Arrays:
        point = operands[: -len(mask)]
        tangents = operands[-len(mask) :]
        return *point, *self._by_member(mask, tangents)

    def push_of_push(self, mask: Mask, operands: Arrays, outer: Mask, tangents: Arrays) -> Arrays:
        operands = self._with_tangents_by_member(mask, operands)
        pushed = self._pushes(mask).push(operands, outer, tangents, None)
        return tuple(self._swapped(x, 1) for x in pushed)

    def pull_of_push(self, mask: Mask, operands: Arrays, outer: Mask, bars: Arrays) -> Arrays:
        operands = self._with_tangents_by_member(mask, operands)
        bars = tuple(self._swapped(bar, 1) for bar in bars)
        return self._pushes(mask).pull(operands, outer, bars, None)
