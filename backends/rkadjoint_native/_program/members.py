"""A program for the members of an ensemble, which threads take a few at a time in machine code.

It reads its members' operands, and writes their results, in the caller's own arrays. Those are
listed in a job, each by its address and a flag: 1 if it has an axis of members, and 0 if not.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from math import ceil, prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rkadjoint.backend import Arrays, ArrayType
from rkadjoint_native._kernels.numbers import INT, Number, compute, load
from rkadjoint_native._program.code import Code, OneAtATime, current, writing
from rkadjoint_native._program.copies import as_input
from rkadjoint_native._program.groups import movable, processors
from rkadjoint_native._program.program import raise_for
from rkadjoint_native._program.shelf import Shelf
from rkadjoint_native._program.values import (
    Storage,
    Strided,
    as_value,
    copy,
    laid_out,
    lane_by_lane,
    row_major,
    supported,
)
from rkadjoint_native._runtime import runtime

STOP, NEXT, COUNT, PROGRAM, ARENA_BYTES, WIDTH, ARRAYS = range(7)
"""The words of the `%job` of members.ll."""
_PARCEL = ArrayType((2,), np.dtype(np.int64))


class SideBySide(NamedTuple):
    width: int
    mapped: tuple[bool, ...]


class MemberProgram:
    """`function(operands)` for operands of the given `types`, which are those of one member.

    With `lanes`, it runs that many members side by side if it can, and only the operands that are
    flagged there may differ between them.

    Attributes:
        width: How many members it runs side by side.
        results: The types of the arrays that it writes, which follow the operands in a job.
        is_threaded: False if it reports its progress, which takes one member at a time.
    """

    def __init__(
        self,
        function: Callable[[Arrays], Arrays],
        types: Sequence[ArrayType],
        real: Any,
        lanes: SideBySide | None = None,
    ) -> None:
        alone = SideBySide(1, (False,) * len(types))
        try:
            self._trace(function, types, real, lanes or alone)
        except OneAtATime:
            self._trace(function, types, real, alone)

    def _trace(
        self,
        function: Callable[[Arrays], Arrays],
        types: Sequence[ArrayType],
        real: Any,
        lanes: SideBySide,
    ) -> None:
        def operand(position: int) -> Strided:
            def read() -> Strided:
                return self.read(array_of(position, types[position]))

            own = lane_by_lane(read) if lanes.mapped[position] else read()
            return as_input(laid_out(own, own.dtype, row_major))

        def write(*results: Any) -> None:
            self.results = [self.write(k, x) for k, x in enumerate(results, len(types))]

        with writing(Code(real, lanes.width)) as code:
            if lanes.width > 1:
                code.mask = _lanes_with_members()
            lane_by_lane(write, *function(tuple(map(operand, range(len(types))))))
            self.library = code.compile(["%arena"])
        self.arena_bytes, self.is_threaded = code.arena_bytes, not code.reports_progress
        self.width = lanes.width

    def read(self, operand: Strided) -> Any:
        return laid_out(operand, supported(operand.dtype), row_major)

    def write(self, position: int, result: Any) -> ArrayType:
        raise NotImplementedError


def _word_of_job(word: int) -> str:
    code = current()
    return code.offset(code.load("ptr", code.offset("%arena", runtime.JOB)), word, 8)


def _member() -> str:
    code = current()
    first = code.load("i64", code.offset("%arena", runtime.MEMBER))
    return code.emit(f"add i64 {first}, {code.lane}")


def _lanes_with_members() -> Number:
    """The last group may not fill them all."""
    code = current()
    left = code.emit(f"sub i64 {code.load('i64', _word_of_job(COUNT))}, {_member()}")
    lanes = load(code, INT, code.table(np.arange(code.width, dtype=INT)), code.width)
    return compute(code, "less", INT, lanes, Number(left, INT))


def entry_of(position: int) -> tuple[str, str]:
    """The address and the flag of one of the job's arrays."""
    code, entry = current(), _word_of_job(ARRAYS + 2 * position)
    return code.load("ptr", entry), code.load("i64", code.offset(entry, 8))


def array_of(position: int, member_type: ArrayType) -> Strided:
    """The running member's part of one of the job's arrays."""
    code, (first, flag) = current(), entry_of(position)
    shape, dtype = tuple(member_type.shape), np.dtype(member_type.dtype)
    member = code.emit(f"mul i64 {_member()}, {flag}")
    start = code.offset(first, member, prod(shape) * dtype.itemsize)
    return Strided(dtype, shape, row_major(shape), start, 0, Storage())


class Members(MemberProgram):
    """On NumPy arrays. A result that differs in length is padded with its end."""

    def __init__(self, *arguments: Any) -> None:
        self._shelves: dict[int, Shelf] = {}
        super().__init__(*arguments)

    def write(self, position: int, result: Any) -> ArrayType:
        if not isinstance(result, Shelf):
            value = as_value(result)
            member_type = ArrayType(value.shape, value.dtype)
            if stack := movable(value):
                stack.send(lambda: array_of(position, member_type).pointer())
            else:
                copy(array_of(position, member_type), value)
            return member_type
        code, self._shelves[position] = current(), result
        parcel, (items, filled) = array_of(position, _PARCEL).pointer(), result.contents()
        size = code.emit(f"mul i64 {filled}, {result.item_bytes}")
        pack = runtime.function("pack", "members")
        code.do(f"call void {pack}(ptr %arena, ptr {parcel}, ptr {items}, i64 {size})")
        return _PARCEL

    def __call__(self, operands: Sequence[NDArray[Any]], mapped: Sequence[bool]) -> Arrays:
        count = operands[mapped.index(True)].shape[0]
        arrays = [np.require(x, requirements=("C", "A")) for x in operands]
        arrays += [np.zeros((count, *shape), dtype) for shape, dtype in self.results]
        words = [0, 0, count, self.library.addresses["main"], self.arena_bytes, self.width]
        for array, flag in zip(arrays, (*mapped, *[True] * len(self.results)), strict=True):
            words += array.ctypes.data, flag
        job, parcels = np.array(words, np.int64), {k: arrays[k] for k in self._shelves}
        try:
            threads = min(ceil(count / self.width), processors()) if self.is_threaded else 1
            _work(job, threads, (self, arrays))
            raise_for(job[STOP])
            for k, shelf in self._shelves.items():
                arrays[k] = _unpacked(parcels.pop(k), shelf)
        finally:
            for left in parcels.values():
                _unpack(left, None)
        return tuple(arrays[len(operands) :])


def _work(job: NDArray[np.int64], threads: int, in_use: Any) -> None:
    """Returns, or raises, only once no thread touches the job. Each holds on to what is `in_use`,
    in case a second interrupt cuts that wait short."""
    work_for_python = runtime.from_python("work_for_python", 1, "members")
    helpers: list[Any] = []

    def work(_: Any) -> None:
        work_for_python(job.ctypes.data)

    with ThreadPoolExecutor(threads) as pool:
        try:
            # A short job is over before many threads have started.
            while len(helpers) < threads - 1 and job[NEXT] < job[COUNT]:
                helpers.append(pool.submit(work, in_use))
            work(in_use)
            wait(helpers)
        except BaseException:
            job[STOP] = runtime.Stop.PYTHON_ERROR
            raise


def _unpack(parcels: NDArray[np.int64], rows: NDArray[Any] | None) -> None:
    target = (None, 0) if rows is None else (rows.ctypes.data, rows[0].nbytes)
    runtime.from_python("unpack", 4, "members")(parcels.ctypes.data, len(parcels), *target)


def _unpacked(parcels: NDArray[np.int64], shelf: Shelf) -> NDArray[Any]:
    lengths, item = parcels[:, 1] // shelf.item_bytes, shelf.item
    rows = np.zeros((len(parcels), lengths.max(), *item.shape), item.dtype)
    _unpack(parcels, rows)
    if item.ndim > 1:
        # The leading axis of an item runs fastest.
        rows = np.moveaxis(rows.reshape(*rows.shape[:2], *item.shape[1:], -1), -1, 2)
    if rows.size:
        ends = rows[np.arange(len(rows)), lengths - 1, None]
        beyond = np.arange(rows.shape[1]) >= lengths[:, None]
        np.copyto(rows, ends, where=beyond.reshape(beyond.shape + (1,) * item.ndim))
    return rows
