"""An ensemble whose members step together. Whatever cannot be batched takes the loop."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from functools import cache
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from rkadjoint.backend import Adapter, Arrays, Ensemble, Mask, Operation, Tape
from rkadjoint_torch import _devices, _internals
from rkadjoint_torch._lockstep.adapter import LockstepAdapter
from rkadjoint_torch._lockstep.members import LockstepMembers, for_all_members
from rkadjoint_torch._lockstep.summing import SummedCotangent, SummingPullbacks, summing_by

Result = TypeVar("Result")

_STATE = 3
"""The position of `y0` among the operands, after the settings, the times and the jumps."""

CANNOT_BATCH: tuple[type[Exception], ...] = (Exception,)
"""A model may fail in any way under `vmap`. If the fault is its own, the loop raises it again."""


class _BatchedTape(NamedTuple):
    """The core's tape. Its tensors belong to a `level` of `vmap`, and serve any run at that."""

    tape: Any
    level: int


@cache
def _lockstep_adapter(host: Adapter, members: int) -> Adapter:
    return LockstepAdapter(host, members)


def _on_adapter(operation: Any, adapter: Adapter) -> Operation | None:
    """Rebuild one of the core's own operations for another adapter. Return None for any other."""
    if not is_dataclass(operation) or isinstance(operation, (Ensemble, type)):
        return None
    for field in fields(operation):
        value = getattr(operation, field.name)
        if isinstance(value, Adapter):
            return replace(operation, **{field.name: adapter})  # type: ignore[return-value]
        if isinstance(value, Operation):
            inner = _on_adapter(value, adapter)
            return None if inner is None else replace(operation, **{field.name: inner})  # type: ignore[return-value]
    return None


class Lockstep(Ensemble):
    """An ensemble that runs the core once, under `vmap`. Unlike the loop, it keeps a tape."""

    def each(self, operation: Operation, operands: Arrays, mapped: tuple[bool, ...]) -> Arrays:
        batched = self._batched(operation, operands)
        if batched is not None:
            with suppress(*CANNOT_BATCH):
                return self._together(
                    lambda members, own: _stacked(members, batched.run(own)), operands, mapped
                )
        return super().each(operation, operands, mapped)

    def record(self, operands: Arrays, mask: Mask) -> tuple[Arrays, Any]:
        batched = self._batched(self.base, operands)
        if batched is not None:
            with suppress(*CANNOT_BATCH):
                results, tape = self._record(batched, operands, mask)
                return results, Tape({mask: tape}, None)
        return Ensemble(self.base, self.mapped).record(operands, mask)

    def pull(self, operands: Arrays, mask: Mask, bars: Arrays, tape: Any) -> Arrays:
        batched = None if self.base.order else self._batched(self.base, operands)
        if batched is None:
            return super().pull(operands, mask, bars, None)
        kept = tape.runs.pop(mask, None) if tape else None
        # Summing is the quicker way, but it serves only one lane, and members that all arrived.
        lanes = bars[0].shape[0]
        for sums in (True, False) if lanes == 1 else (False,):
            with suppress(*CANNOT_BATCH):
                if kept is None:
                    _, kept = self._record(batched, operands, mask)
                return self._pull(batched, operands, mask, bars, kept, sums)
            # A sweep uses its tape up, even if it fails.
            kept = None
        return Ensemble(self.base, self.mapped).pull(operands, mask, bars, None)

    def _member_count(self, operands: Arrays) -> int:
        return operands[self.mapped.index(True)].shape[0]

    def _batched(self, operation: Operation, operands: Arrays) -> Operation | None:
        """The operation in a form that runs under `vmap`, or None if the loop is to run it."""
        count = self._member_count(operands)
        if count <= 1:
            return None
        # Ensembles of about one size share an adapter, and what the core keeps for it.
        power_of_two = 1 << (count - 1).bit_length()
        batched = _on_adapter(operation, _lockstep_adapter(self.adapter, power_of_two))
        return batched if batched is not None and _internals.can_run_in_lockstep() else None

    def _together(
        self,
        function: Callable[[LockstepMembers, Arrays], Result],
        operands: Arrays,
        mapped: tuple[bool, ...],
    ) -> Result:
        """Call `function(members, one member's operands)` under `vmap`."""
        state = operands[_STATE]

        def inside(members: LockstepMembers) -> Result:
            tensors = [_beside(x, state) for x in operands]
            pairs = zip(tensors, mapped, strict=True)
            own = tuple(members.each(x) if is_mapped else x for x, is_mapped in pairs)
            return function(members, own)

        return for_all_members(self._member_count(operands), inside)

    def _record(
        self, batched: Operation, operands: Arrays, mask: Mask
    ) -> tuple[Arrays, _BatchedTape]:
        def record(members: LockstepMembers, own: Arrays) -> tuple[Arrays, _BatchedTape]:
            results, tape = batched.record(own, mask)
            return _stacked(members, results), _BatchedTape(tape, members.level)

        return self._together(record, operands, self.mapped)

    def _pull(
        self,
        batched: Operation,
        operands: Arrays,
        mask: Mask,
        bars: Arrays,
        kept: _BatchedTape,
        sums: bool,
    ) -> Arrays:
        """Sweep once for all members. If it `sums`, shared operands get no cotangent for each."""
        count = len(operands)
        shared = [operands[i] for i in mask if not self.mapped[i] and torch.is_tensor(operands[i])]
        with self.adapter.registration.running():
            summing = SummingPullbacks(tuple(shared)) if sums else None

        def sweep(members: LockstepMembers, own: Arrays) -> Arrays:
            if members.level != kept.level:
                raise NotImplementedError("The tape belongs to another level of vmap.")
            with summing_by(summing):
                cotangents = batched.pull(own[:count], mask, own[count:], kept.tape)
            pairs = zip(mask, cotangents, strict=True)
            return tuple(_gathered(members, bar, self.mapped[i]) for i, bar in pairs)

        bars_by_member = tuple(bar.transpose(0, 1) for bar in bars)
        all_mapped = self.mapped + (True,) * len(bars)
        return self._together(sweep, (*operands, *bars_by_member), all_mapped)


def _beside(operand: Any, state: Tensor) -> Tensor:
    """An operand as a tensor on the device of the state. The times may come from the host."""
    if not isinstance(operand, Tensor):
        return _devices.beside(operand, state)
    if operand.device == state.device:
        return operand
    return _devices.moved(operand, state.device, state.dtype)


def _stacked(members: LockstepMembers, results: Arrays) -> Arrays:
    """Give each of one member's results a leading axis of all the members."""
    return tuple(members.whole(x).contiguous() for x in results)


def _gathered(members: LockstepMembers, bar: Any, is_mapped: bool) -> Tensor:
    """An operand's cotangent: `(lanes, members, ...)` if that is mapped, and else summed."""
    if isinstance(bar, SummedCotangent):
        return bar.over_members(members)
    whole = members.whole(bar)
    return whole.transpose(0, 1) if is_mapped else whole.sum(0)


def in_lockstep(operation: Operation) -> Operation:
    """Turn an ensemble into one that PyTorch batches. Any other operation is returned as it is."""
    if type(operation) is Ensemble:
        return Lockstep(operation.base, operation.mapped)
    return operation
