"""Groups of lanes, which the threads of a team take one after another."""

import os
from collections.abc import Callable
from dataclasses import replace
from math import ceil

from rkadjoint.backend import Arrays, Loops, Scalar
from rkadjoint_native._kernels.numbers import INT, Number
from rkadjoint_native._llvm import host
from rkadjoint_native._llvm.assembly import WORD, Lines
from rkadjoint_native._program.code import current
from rkadjoint_native._program.values import Contents, Register, Strided, Value, as_value, copy


class GroupResults:
    """One result of all the groups, with a row for each lane.

    It is also the line of the program that says where that array is: in the memory of the run that
    has the given `arena`, unless it is sent elsewhere.
    """

    def __init__(self, total: int, block: Value, arena: str) -> None:
        code = current()
        self.array = Strided.at(f"%{code.name()}", (total, *block.shape[1:]), block.dtype)
        self._arena = arena
        self._before = code.gap()
        self._destination: str | None = None
        code.lines.append(self)
        code.origins[self.array] = self

    def send(self, destination: Callable[[], str]) -> None:
        """Have the groups write to the place `destination()`, or nowhere if that is null."""
        with current().inserting(self._before):
            self._destination = destination()

    def write(self, start: Scalar, block: Value) -> None:
        """Write the rows of one group."""
        code = current()
        # Writing must not count as reading, or the array could no longer be sent.
        target = replace(self.array, contents=Contents())
        with code.when(code.emit(f"icmp ne ptr {target.base}, null")):
            copy(target.window(0, start, block.shape[0]), block)

    def __str__(self) -> str:
        code = current()
        lines = Lines()
        with code.inserting(lines):
            place = self._own_memory() if self._destination is None else self._destination
            code.do(f"{self.array.base} = getelementptr i8, ptr {place}, i64 0")
        return str(lines)

    def _own_memory(self) -> str:
        code = current()
        base, offset = code.reserve_array(self.array.nbytes, lasting=True)
        region = self._arena if base == "%arena" else code.counted_memory_of(self._arena)
        return code.offset(region, offset)


def movable(result: object) -> GroupResults | None:
    """Return the groups' results behind an array, if the program itself never reads them."""
    if not isinstance(result, Strided):
        return None
    origin = current().origins.pop(result, None)
    return origin if isinstance(origin, GroupResults) and not result.contents.is_read else None


def stacked_groups(
    loops: Loops, total: int, lanes: int, workers: int, group: Callable[[Scalar], Arrays]
) -> Arrays:
    """Compute arrays of `total` rows, of which `group(first)` gives `lanes` at a time.

    Up to `workers` threads share the groups, if this is the program's first such loop and stands
    outside all others.
    """
    code = current()
    may_share = os.name == "posix" and code.depth == 0 and not code.has_team
    arena = "%leader" if may_share else "%arena"
    before_loop = code.gap()
    counter = code.reserve(WORD)
    results: list[GroupResults] = []

    def take_group() -> Register:
        """Return the first row that no thread has taken, and take a group from there."""
        place = code.offset(arena, counter)
        return Register(Number(code.emit(f"atomicrmw add ptr {place}, i64 {lanes} monotonic"), INT))

    def write_last_rows(count: int, start: Register, blocks: list[Value]) -> None:
        for result, block in zip(results, blocks, strict=True):
            result.write(start, block[lanes - count :])

    def compute_group(start: Register) -> Register:
        # The last group may overlap the one before, whose rows it leaves alone.
        last_start = total - lanes
        blocks = [as_value(block) for block in group(loops.scalars.minimum(start, last_start))]
        with code.inserting(before_loop):
            results.extend(GroupResults(total, block, arena) for block in blocks)
        with code.when((start <= last_start).name):
            write_last_rows(lanes, start, blocks)
        if total % lanes:
            with code.when((start > last_start).name):
                write_last_rows(total % lanes, start, blocks)
        return take_group()

    if not may_share:
        code.store("i64", "0", code.offset("%arena", counter))
    loops.while_loop(lambda start: start < total, compute_group, take_group())
    helpers = min(workers, host.usable_cores(), ceil(total / lanes)) - 1
    if helpers and may_share and not code.reports_progress:
        code.meet_team(helpers)
    return tuple(result.array for result in results)
