"""An operation of the core that runs as machine code: one program for each thing asked of it."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from rkadjoint.backend import Adapter, Arrays, ArrayType, Linear, Mask, Operation, Tape
from rkadjoint_native import policy
from rkadjoint_native._cache import Cache
from rkadjoint_native._parallelism import best_width
from rkadjoint_native._program.members import Members, SideBySide
from rkadjoint_native._program.program import Arena, Program, Trapped, from_tape
from rkadjoint_native._program.xla import XlaProgram

PROGRAMS: Cache[Any] = Cache(policy.MOST_PROGRAMS)


class _Recorded(NamedTuple):
    """A forward pass that can be swept."""

    program: Program
    arena: Arena


class Compiled(Operation):
    """Equal keys stand for operations that compute the same.

    If the model suits it, the members of a large ensemble run `side_by_side` in SIMD lanes.
    """

    def __init__(
        self,
        traced: Operation,
        key: Hashable,
        adapter: Adapter,
        dtype: Any,
        trapped: Callable[[], Exception],
        work: int,
        side_by_side: bool = False,
    ) -> None:
        self.traced, self.key, self.adapter, self.trapped = traced, key, adapter, trapped
        self.dtype, self.work, self.side_by_side = dtype, work, side_by_side
        self.differentiable_results = traced.differentiable_results

    def _execute(
        self,
        task: Hashable,
        function: Callable[..., Any],
        arrays: Arrays,
        tape: Arena | None = None,
    ) -> tuple[Arrays, _Recorded]:
        values = self._to_numpy(arrays)
        key = self.key, task, *[(array.shape, array.dtype) for array in values]
        program = PROGRAMS.get(key, lambda: Program(function, values, self.dtype), self.work)
        try:
            results, arena = program(values, tape)
        except Trapped:
            raise self.trapped() from None
        return self._from_numpy(results, arrays), _Recorded(program, arena)

    def _to_numpy(self, arrays: Arrays) -> Arrays:
        host = self.adapter
        if host.xp is np:
            return arrays
        return tuple(host.to_numpy(x) if host.owns(x) else x for x in arrays)

    def _from_numpy(self, results: Arrays, operands: Arrays) -> Arrays:
        host = self.adapter
        if host.xp is np:
            return results
        like = next(filter(host.owns, operands))
        return tuple(host.conversions.adopt(x, like) for x in results)

    def run_members(
        self, operation: Operation, operands: Arrays, mapped: tuple[bool, ...]
    ) -> Arrays:
        values = self._to_numpy(operands)
        types = [ArrayType(x.shape[flag:], x.dtype) for x, flag in zip(values, mapped, strict=True)]
        lanes = self._lanes_for(operation, types, len(values[mapped.index(True)]), mapped)
        program = PROGRAMS.get(
            (self.key, "members", _without_root(operation), lanes, *types),
            lambda: Members(operation.with_root(self.traced).run, types, self.dtype, lanes),
            self.work,
        )
        try:
            return self._from_numpy(program(values, mapped), operands)
        except Trapped:
            raise self.trapped() from None

    def _lanes_for(
        self, operation: Operation, types: Sequence[ArrayType], count: int, mapped: tuple[bool, ...]
    ) -> SideBySide | None:
        has_own_lanes = isinstance(operation, Linear) and types[-1].shape[0] > policy.FEW_LANES
        width = best_width(count) if self.side_by_side and not has_own_lanes else 1
        return SideBySide(width, mapped) if width > 1 else None

    def for_xla(
        self,
        operation: Operation,
        records: Mask | None,
        types: Sequence[ArrayType],
        widest: Any,
        count: int = 1,
        mapped: tuple[bool, ...] | None = None,
    ) -> XlaProgram:
        """For members of `operation`, on the steps of derivatives by what it `records`.

        It suits a `count` of them, in which only the `mapped` operands may differ: by default, all.
        """
        traced = operation.with_root(self.traced)
        lanes = self._lanes_for(operation, types, count, mapped or (True,) * len(types))

        def function(operands: Arrays) -> Arrays:
            return traced.run(operands) if records is None else traced.run_for(operands, records)

        key = self.key, "xla", _without_root(operation), records, widest, lanes, *types
        return PROGRAMS.get(
            key, lambda: XlaProgram(function, types, self.dtype, widest, lanes), self.work
        )

    def _derivative(
        self, task: Hashable, method: Callable[..., Arrays], operands: Arrays, lanes: Arrays
    ) -> Arrays:
        def function(*values: Any) -> tuple[Arrays, None]:
            return method(values[: len(operands)], values[len(operands) :]), None

        return self._execute(task, function, (*operands, *lanes))[0]

    def run(self, operands: Arrays, tape: Any = None) -> Arrays:
        return self._execute("run", lambda *values: (self.traced.run(values), None), operands)[0]

    def record(self, operands: Arrays, mask: Mask) -> tuple[Arrays, Tape]:
        results, recorded = self._execute(
            ("record", mask), lambda *values: self.traced.record(values, mask), operands
        )
        runs: dict[Mask, Any] = {mask: recorded}
        return results, Tape(runs, None)

    def pull(self, operands: Arrays, mask: Mask, bars: Arrays, tape: Tape | None) -> Arrays:
        recorded: Any = tape and tape.runs.pop(mask, None)

        def function(*values: Any) -> tuple[Arrays, Any]:
            kept = recorded and from_tape(recorded.program.kept)
            pulled = self.traced.pull(values[: len(operands)], mask, values[len(operands) :], kept)
            return pulled, () if kept and kept.runs else None

        task = "pull", mask, recorded and recorded.program
        pulled, sweep = self._execute(
            task, function, (*operands, *bars), recorded and recorded.arena
        )
        if tape and sweep.program.kept is not None:
            # The sweep left the forward pass as it was.
            tape.runs[mask] = recorded
        return pulled

    def push(self, operands: Arrays, mask: Mask, tangents: Arrays, tape: Any) -> Arrays:
        return self._derivative(
            ("push", mask),
            lambda x, dots: self.traced.push(x, mask, dots, None),
            operands,
            tangents,
        )

    def push_of_push(self, mask: Mask, operands: Arrays, outer: Mask, tangents: Arrays) -> Arrays:
        return self._derivative(
            ("push_of_push", mask, outer),
            lambda x, dots: self.traced.push_of_push(mask, x, outer, dots),
            operands,
            tangents,
        )

    def pull_of_push(self, mask: Mask, operands: Arrays, outer: Mask, bars: Arrays) -> Arrays:
        return self._derivative(
            ("pull_of_push", mask, outer),
            lambda x, lanes: self.traced.pull_of_push(mask, x, outer, lanes),
            operands,
            bars,
        )

    def refuse_derivative(self) -> NoReturn:
        self.traced.refuse_derivative()

    def result_types(self, operands: Sequence[Any]) -> list[ArrayType] | None:
        return self.traced.result_types(operands)

    def working_bytes(self, operands: Arrays) -> int:
        return self.traced.working_bytes(operands)


def _without_root(operation: Operation) -> Hashable:
    """Which derivative it is."""
    return operation.with_root(None)  # type: ignore[arg-type]
