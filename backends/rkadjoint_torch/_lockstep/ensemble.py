"""An ensemble whose members step together. Whatever cannot be batched takes the loop."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from rkadjoint.backend import Adapter, Arrays, Ensemble, Mask, Operation, Tape
from rkadjoint_torch._lockstep.adapter import LockstepAdapter
from rkadjoint_torch._lockstep.members import Members, for_all_members
from rkadjoint_torch._lockstep.summing import Summed, Summing

CANNOT_BATCH: tuple[type[Exception], ...] = (Exception,)
"""A model may fail in any way under `vmap`. If the fault is its own, the loop raises it again."""


class _Kept(NamedTuple):
    """The core's tape. Its tensors belong to a `level` of `vmap`, and serve any run at that."""

    tape: Any
    level: int


@cache
def _adapter(host: Adapter, members: int) -> Adapter:
    return LockstepAdapter(host, members)


def _on_adapter(operation: Any, adapter: Adapter) -> Any:
    """One of the core's own operations, to be run by another adapter. None for any other."""
    if not is_dataclass(operation) or isinstance(operation, Ensemble | type):
        return None
    for field in fields(operation):
        value = getattr(operation, field.name)
        if isinstance(value, Adapter):
            return replace(operation, **{field.name: adapter})
        if isinstance(value, Operation):
            inner = _on_adapter(value, adapter)
            return inner and replace(operation, **{field.name: inner})
    return None


class Lockstep(Ensemble):
    def _count(self, operands: Arrays) -> int:
        return operands[self.mapped.index(True)].shape[0]

    def _batched(self, operation: Operation, operands: Arrays) -> Operation | None:
        count = self._count(operands)
        power_of_two = 1 << (count - 1).bit_length()
        return _on_adapter(operation, _adapter(self.adapter, power_of_two)) if count > 1 else None

    def _together(
        self,
        function: Callable[[Members, Arrays], Any],
        operands: Arrays,
        mapped: tuple[bool, ...],
    ) -> Any:
        device = next(x.device for x in reversed(operands) if isinstance(x, torch.Tensor))

        def inside(members: Members) -> Any:
            tensors = [_tensor(x, device) for x in operands]
            pairs = zip(tensors, mapped, strict=True)
            return function(members, tuple(members.each(x) if flag else x for x, flag in pairs))

        return for_all_members(self._count(operands), inside)

    def each(self, operation: Operation, operands: Arrays, mapped: tuple[bool, ...]) -> Arrays:
        if batched := self._batched(operation, operands):
            with suppress(*CANNOT_BATCH):
                return self._together(
                    lambda members, own: _whole(members, batched.run(own)), operands, mapped
                )
        return super().each(operation, operands, mapped)

    def record(self, operands: Arrays, mask: Mask) -> tuple[Arrays, Any]:
        with suppress(*CANNOT_BATCH):
            if recorded := self._record(operands, mask):
                return recorded[0], Tape({mask: recorded[1]}, None)
        return Ensemble(self.base, self.mapped).record(operands, mask)

    def _record(self, operands: Arrays, mask: Mask) -> tuple[Arrays, _Kept] | None:
        def recorded(members: Members, own: Arrays) -> tuple[Arrays, _Kept]:
            results, tape = batched.record(own, mask)  # type: ignore[union-attr]
            return _whole(members, results), _Kept(tape, members.level)

        batched = self._batched(self.base, operands)
        return self._together(recorded, operands, self.mapped) if batched else None

    def pull(self, operands: Arrays, mask: Mask, bars: Arrays, tape: Any) -> Arrays:
        if self.base.order or self._batched(self.base, operands) is None:
            return super().pull(operands, mask, bars, None)
        kept = tape.runs.pop(mask, None) if tape else None
        # The first way is the quicker, but serves one lane and members that all arrived.
        for sums in (True, False) if bars[0].shape[0] == 1 else (False,):
            with suppress(*CANNOT_BATCH):
                kept, used = None, kept or self._record(operands, mask)[1]  # type: ignore[index]
                return self._pull(operands, mask, bars, used, sums)
        return Ensemble(self.base, self.mapped).pull(operands, mask, bars, None)

    def _pull(self, operands: Arrays, mask: Mask, bars: Arrays, kept: _Kept, sums: bool) -> Arrays:
        batched, count = self._batched(self.base, operands), len(operands)
        shared = [operands[i] for i in mask if not self.mapped[i] and torch.is_tensor(operands[i])]
        with self.adapter.registration.running():
            summing = Summing.over(tuple(shared)) if sums else None

        def pulled(members: Members, own: Arrays) -> Arrays:
            if members.level != kept.level:
                raise NotImplementedError("The tape belongs to another level of vmap.")
            members.summing = summing
            found = batched.pull(own[:count], mask, own[count:], kept.tape)  # type: ignore[union-attr]
            pairs = zip(mask, found, strict=True)
            return tuple(_gathered(members, bar, self.mapped[i]) for i, bar in pairs)

        by_member = tuple(bar.transpose(0, 1) for bar in bars)
        return self._together(pulled, (*operands, *by_member), self.mapped + (True,) * len(bars))


def _tensor(operand: Any, device: torch.device) -> torch.Tensor:
    return operand if torch.is_tensor(operand) else torch.tensor(np.array(operand), device=device)


def _whole(members: Members, results: Arrays) -> Arrays:
    return tuple(members.whole(x).contiguous() for x in results)


def _gathered(members: Members, bar: Any, mapped: bool) -> torch.Tensor:
    """With its lanes leading."""
    if isinstance(bar, Summed):
        return bar.over_members(members)
    return members.whole(bar).transpose(0, 1) if mapped else members.whole(bar).sum(0)


def in_lockstep(operation: Operation) -> Operation:
    """An ensemble as one that PyTorch batches, and any other operation as it is."""
    return Lockstep(operation.base, operation.mapped) if type(operation) is Ensemble else operation
