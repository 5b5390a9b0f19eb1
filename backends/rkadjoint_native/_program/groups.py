"""Groups of lanes, which the threads of a team take one after another."""

import os
from collections.abc import Callable
from dataclasses import replace
from math import ceil
from typing import Any

from rkadjoint.backend import Arrays, Loops, Scalar
from rkadjoint_native._kernels.numbers import INT, Number
from rkadjoint_native._program.code import current
from rkadjoint_native._program.values import (
    Register,
    Storage,
    Strided,
    as_value,
    copy,
    row_major,
)


def processors() -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    return len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1


class Stack:
    """The rows of all groups. They are in an `arena`, unless they are `sent` elsewhere."""

    def __init__(self, total: int, block: Any, arena: str) -> None:
        code, shape = current(), (total, *block.shape[1:])
        self.array = Strided(block.dtype, shape, row_major(shape), f"%{code.name()}", 0, Storage())
        self._lines, self._pointer, self._arena = code.place(), "", arena
        code.lines.append(self)
        code.origins[self.array] = self

    def send(self, pointer: Callable[[], str]) -> None:
        """Have the groups write to the caller's memory, or to none if the pointer is null."""
        with current().inserting(self._lines):
            self._pointer = pointer()

    def __str__(self) -> str:
        array = self.array
        offset = 0 if self._pointer else current().reserve(array.nbytes)
        return f"{array.base} = getelementptr i8, ptr {self._pointer or self._arena}, i64 {offset}"

    def write(self, start: Scalar, block: Strided) -> None:
        code, target = current(), replace(self.array, storage=Storage())
        with code.when(code.emit(f"icmp ne ptr {target.base}, null")):
            copy(target.window(0, start, block.shape[0]), block)


def movable(result: Any) -> Stack | None:
    """If it is a stack that the program does not read."""
    stack = current().origins.pop(result, None) if isinstance(result, Strided) else None
    return stack if isinstance(stack, Stack) and not result.storage.is_read else None


def stacked_groups(
    loops: Loops, total: int, lanes: int, workers: int, group: Callable[[Scalar], Arrays]
) -> Arrays:
    code, stacks = current(), list[Stack]()
    may_share = os.name == "posix" and not (code.depth or code.has_team)
    start, counter, arena = code.place(), code.reserve(8), "%leader" if may_share else "%arena"

    def take() -> Register:
        """The first row that no thread has taken."""
        place = code.offset(arena, counter)
        return Register(Number(code.emit(f"atomicrmw add ptr {place}, i64 {lanes} monotonic"), INT))

    def fill(done: Register) -> Register:
        blocks: Any = [as_value(x) for x in group(loops.scalars.minimum(done, total - lanes))]
        with code.inserting(start):
            stacks.extend(Stack(total, block, arena) for block in blocks)
        # The last group overlaps the one before, whose rows it leaves alone.
        for count, condition in (
            (lanes, done <= total - lanes),
            (total % lanes, done > total - lanes),
        ):
            if count:
                with code.when(condition.name):
                    for stack, block in zip(stacks, blocks, strict=True):
                        stack.write(done, block[lanes - count :])
        return take()

    if not may_share:
        code.store("i64", "0", code.offset("%arena", counter))
    loops.while_loop(lambda done: done < total, fill, take())
    helpers = min(workers, processors(), ceil(total / lanes)) - 1
    if helpers and may_share and not code.reports_progress:
        code.meet_team(helpers)
    return tuple(stack.array for stack in stacks)
