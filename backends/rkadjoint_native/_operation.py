"""An operation of the core that runs as machine code: one program for each thing asked of it."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np

from rkadjoint.backend import Adapter, Arrays, ArrayType, Linear, Mask, Operation, Pull, Push, Tape
from rkadjoint_native import policy
from rkadjoint_native._cache import Cache
from rkadjoint_native._counts import with_counts
from rkadjoint_native._parallelism import best_width
from rkadjoint_native._program.batch import NumpyBatchProgram
from rkadjoint_native._program.block import Loan, NativeBlock, RepeatedProgram, fits_a_block
from rkadjoint_native._program.members import SideBySide
from rkadjoint_native._program.program import CoreFunction, NumpyProgram
from rkadjoint_native._program.xla import XlaProgram
from rkadjoint_native._runtime.arena import Arena
from rkadjoint_native._runtime.runtime import Trapped
from rkadjoint_native._stored import stored_or_made

AnyProgram = TypeVar("AnyProgram", NumpyProgram, NumpyBatchProgram, XlaProgram)

PROGRAMS: Cache[Any] = Cache(policy.MOST_PROGRAMS)
"""The programs by what they do, and by the types of their operands."""

_SHAPE_AND_DTYPE = attrgetter("shape", "dtype")


class _FinishedRun(NamedTuple):
    """A run of a program. If it was a forward pass, its arena can be swept."""

    results: Arrays
    program: NumpyProgram
    arena: Arena | Loan


class Compiled(Operation):
    """An operation that the native engine carries out.

    Attributes:
        traced: The same operation under the tracing adapter, from which the programs are made.
        key: What is equal for operations that compute the same.
        adapter: The adapter of the arrays that it takes and returns.
        dtype: The precision of the solve.
        trapped: Makes the error for a run that reaches a case which was not recorded.
        work: The operations in the model, by which its programs count in the cache.
        side_by_side: Whether the members of a large batch should share SIMD vectors.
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
        self.traced = traced
        self.key = key
        self.adapter = adapter
        self.dtype = dtype
        self.trapped = trapped
        self.work = work
        self.side_by_side = side_by_side
        self.differentiable_results = traced.differentiable_results
        self.auditor = traced.auditor
        self._used: dict[Hashable, Any] = {}
        """The programs that it has run on NumPy's arrays, which a kept plan runs again."""

    # One solve

    def run(self, operands: Arrays, tape: Any = None) -> Arrays:
        """Compute the results."""
        return self._execute("run", self.traced, self._run_traced, operands).results

    def argument_block(self, operands: Arrays) -> NativeBlock | None:
        """Return the memory for repeated runs on operands like these, unless it is too large."""
        program = self._numpy_program("run", self.traced, self._run_traced, operands).program
        if not fits_a_block(program, operands):
            return None
        return NativeBlock(program, operands, self.trapped)

    def _run_traced(self, values: Arrays) -> tuple[Arrays, None]:
        return self.traced.run(values), None

    def record(self, operands: Arrays, mask: Mask) -> tuple[Arrays, Tape]:
        """Compute the results, and keep the run's arena as the tape."""
        function = partial(self.traced.record, mask=mask)
        run = self._execute(("record", mask), self.traced, function, operands)
        return run.results, Tape({mask: run._replace(results=())}, None)

    def pull(self, operands: Arrays, mask: Mask, bars: Arrays, tape: Tape | None) -> Arrays:
        """Sweep the forward pass on the tape, or else one that is taken for the purpose."""
        pull = Pull(self.traced, mask)
        if tape is None or mask not in tape.runs:
            return self._derivative(pull, (*operands, *bars))
        forward: _FinishedRun = tape.runs.pop(mask)

        def function(values: Arrays) -> tuple[Arrays, tuple[()] | None]:
            kept = forward.program.kept_values(partial(self.traced.record, mask=mask), operands)
            pulled = pull.run(values, kept)
            # The core leaves a run on its tape if the sweep has not spoilt it.
            return pulled, () if kept is not None and kept.runs else None

        task = "sweep", mask, forward.program.function.code.digest
        sweep = self._execute(task, pull, function, (*operands, *bars), forward.arena)
        if sweep.program.layout.keeps:
            tape.runs[mask] = forward
        return sweep.results

    def push(self, operands: Arrays, mask: Mask, tangents: Arrays, tape: Any) -> Arrays:
        """Compute the tangents of the results."""
        return self._derivative(Push(self.traced, mask), (*operands, *tangents))

    def push_of_push(self, mask: Mask, operands: Arrays, outer: Mask, tangents: Arrays) -> Arrays:
        """Compute the tangents of a `push`."""

        def function(values: Arrays) -> tuple[Arrays, None]:
            point, lanes = derivative.split(values)
            return self.traced.push_of_push(mask, point, outer, lanes), None

        derivative = Push(Push(self.traced, mask), outer)
        task = "push_of_push", mask, outer
        return self._execute(task, derivative, function, (*operands, *tangents)).results

    def pull_of_push(self, mask: Mask, operands: Arrays, outer: Mask, bars: Arrays) -> Arrays:
        """Compute the cotangents of a `push`."""

        def function(values: Arrays) -> tuple[Arrays, None]:
            point, lanes = derivative.split(values)
            return self.traced.pull_of_push(mask, point, outer, lanes), None

        derivative = Pull(Push(self.traced, mask), outer)
        task = "pull_of_push", mask, outer
        return self._execute(task, derivative, function, (*operands, *bars)).results

    def refuse_derivative(self) -> NoReturn:
        """Raise the traced operation's error for a derivative that there is none of."""
        self.traced.refuse_derivative()

    def result_types(self, operands: Sequence[Any]) -> list[ArrayType] | None:
        """Return the traced operation's types of results."""
        return self.traced.result_types(operands)

    def working_bytes(self, operands: Arrays) -> int:
        """Return the traced operation's estimate of its memory."""
        return self.traced.working_bytes(operands)

    def _derivative(self, derivative: Linear, operands: Arrays) -> Arrays:
        """Run a derivative of the traced operation, with no tape."""

        def function(values: Arrays) -> tuple[Arrays, None]:
            return derivative.run(values), None

        return self._execute(_which_derivative(derivative), derivative, function, operands).results

    def _execute(
        self,
        task: Hashable,
        operation: Operation,
        function: CoreFunction,
        operands: Arrays,
        tape: Arena | Loan | None = None,
    ) -> _FinishedRun:
        """Run the program for `function`, which `task` names. It takes `operation`'s operands."""
        arrays = self._to_numpy(operands)
        repeated = self._numpy_program(task, operation, function, arrays)
        try:
            results, arena = repeated(arrays, tape)
        except Trapped:
            raise self.trapped() from None
        return _FinishedRun(self._from_numpy(results, operands), repeated.program, arena)

    def _numpy_program(
        self, task: Hashable, operation: Operation, function: CoreFunction, arrays: Arrays
    ) -> RepeatedProgram:
        """Return the program for `function` on arrays of these types."""
        key = task, *map(_SHAPE_AND_DTYPE, arrays)
        if key not in self._used:
            types = [ArrayType(array.shape, array.dtype) for array in arrays]
            make = partial(NumpyProgram.trace, function, real=self.dtype)
            self._used[key] = RepeatedProgram(self._program(task, operation, types, make))
        return self._used[key]

    # Batches

    def run_members(
        self, operation: Operation, operands: Arrays, mapped: tuple[bool, ...]
    ) -> Arrays:
        """Run `operation`, which is this one or derives from it, for each member of a batch."""
        arrays = self._to_numpy(operands)
        key = _which_derivative(operation), mapped, *map(_SHAPE_AND_DTYPE, arrays)
        if key not in self._used:
            self._used[key] = self._batch_program(operation, arrays, mapped)
        try:
            return self._from_numpy(self._used[key](arrays, mapped), operands)
        except Trapped:
            raise self.trapped() from None

    def _batch_program(
        self, operation: Operation, arrays: Arrays, mapped: tuple[bool, ...]
    ) -> NumpyBatchProgram:
        """Return the program for the members of these arrays."""
        types = [
            ArrayType(array.shape[1:] if has_members else array.shape, array.dtype)
            for array, has_members in zip(arrays, mapped, strict=True)
        ]
        members = len(arrays[mapped.index(True)])
        side_by_side = self._side_by_side(operation, types, members, mapped)
        traced = operation.with_root(self.traced)
        make = partial(NumpyBatchProgram, traced.run, real=self.dtype, side_by_side=side_by_side)
        task = "members", _which_derivative(operation), side_by_side
        return self._program(task, traced, types, make)

    def for_xla(
        self,
        operation: Operation,
        records: Mask | None,
        types: Sequence[ArrayType],
        widest: Any,
        count: int = 1,
        mapped: tuple[bool, ...] | None = None,
    ) -> XlaProgram:
        """Return the program with which XLA runs members of `operation`.

        Args:
            operation: This operation, or one that derives from it.
            records: If not None, the steps are those of derivatives by these operands.
            types: The types of one member's operands.
            widest: The widest real dtype that XLA takes.
            count: Roughly how many members there will be.
            mapped: The operands that may differ between the members: by default, all.
        """
        traced = operation.with_root(self.traced)
        if mapped is None:
            mapped = (True,) * len(types)
        side_by_side = self._side_by_side(operation, types, count, mapped)

        def function(operands: Arrays) -> Arrays:
            return traced.run(operands) if records is None else traced.run_for(operands, records)

        make = partial(XlaProgram, function, real=self.dtype, widest=widest, lanes=side_by_side)
        task = "xla", _which_derivative(operation), records, widest, side_by_side
        general = self._program(task, traced, types, make)
        if not general.layout.counts:
            return general
        return PROGRAMS.get((general, *types), partial(general.for_operands, types))

    def _side_by_side(
        self, operation: Operation, types: Sequence[ArrayType], count: int, mapped: tuple[bool, ...]
    ) -> SideBySide | None:
        """Decide whether `count` members should share SIMD vectors."""
        has_own_lanes = isinstance(operation, Linear) and types[-1].shape[0] > policy.FEW_LANES
        if has_own_lanes or not self.side_by_side:
            return None
        width = best_width(count)
        return SideBySide(width, mapped) if width > 1 else None

    # Programs and their arrays

    def _program(
        self,
        task: Hashable,
        operation: Operation,
        types: Sequence[ArrayType],
        make: Callable[[Sequence[ArrayType]], AnyProgram],
    ) -> AnyProgram:
        """Return the program for a task: one that takes any counts, if there can be such a one."""
        specific = tuple(types)
        general = with_counts(operation, specific)

        def make_general() -> AnyProgram | None:
            try:
                return make(general)
            except Exception:
                # It needs the value of a count. If the fault is another, the next try raises it.
                return None

        program = None
        if general != specific:
            program = self._kept((self.key, task, general), make_general)
        if program is None:
            program = self._kept((self.key, task, specific), partial(make, specific))
        return program

    def _kept(self, key: Hashable, make: Callable[[], AnyProgram | None]) -> Any:
        """Return what `make()` gives, from memory or from the disk if it is there."""
        return PROGRAMS.get(key, partial(stored_or_made, key, make), self.work)

    def _to_numpy(self, arrays: Arrays) -> Arrays:
        adapter = self.adapter
        if adapter.xp is np:
            return arrays
        return tuple(adapter.to_numpy(x) if adapter.owns(x) else x for x in arrays)

    def _from_numpy(self, results: Arrays, operands: Arrays) -> Arrays:
        """Convert results to the framework's arrays, like those among the `operands`."""
        adapter = self.adapter
        if adapter.xp is np:
            return results
        like = next(filter(adapter.owns, operands))
        return tuple(adapter.conversions.adopt(result, like) for result in results)


def _which_derivative(operation: Operation) -> Hashable:
    """Return what tells a derivative from the others of the same operation."""
    return operation.with_root(None)  # type: ignore[arg-type]
