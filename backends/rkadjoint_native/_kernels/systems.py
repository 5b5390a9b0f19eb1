"""The code for stacks of dense linear systems, which SciPy's LAPACK solves.

LAPACK wants each matrix in one piece and by columns, so a pass copies the arrays to that order and
back. Only this module reads the factors, which lie as `(stacked, cases, words_of_factors)`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rkadjoint_native._graph.products import Loop
from rkadjoint_native._graph.systems import Systems
from rkadjoint_native._kernels.entrywise import LOAD, FormulaStep, write_pass
from rkadjoint_native._kernels.vectors import DOUBLES, Reals
from rkadjoint_native._llvm.assembly import Assembly, pointers
from rkadjoint_native._llvm.symbols import LAPACK


class ArrayInMemory(NamedTuple):
    """An array that is laid out as `(entries, cases)`, or a number that stands for all entries."""

    memory: Reals
    cases: int
    is_number: bool = False

    @property
    def entry_step(self) -> int:
        """The distance from one entry to the next."""
        return 0 if self.is_number else self.cases

    @property
    def case_step(self) -> int:
        """The distance from one case to the next. With one case alone, that serves for all."""
        return int(self.cases > 1)


def call_lapack(code: Assembly, name: str, *places: str) -> None:
    """Write a call of a routine. Its status is ignored, as a zero pivot shows in the solutions."""
    code.call("void", LAPACK + name, *pointers(*places, code.variable("i32", "0")))


def factorise(code: Assembly, systems: Systems, matrices: ArrayInMemory, factors: Reals) -> None:
    """Write the LU factorisation of each matrix, for each of its cases."""
    rows = systems.rows
    words = systems.words_of_factors
    step = matrices.entry_step
    by_columns = [
        (systems.stacked, matrices.cases * words, rows * rows * step),
        (matrices.cases, words, matrices.case_step),
        (rows, rows, step),
        (rows, 1, rows * step),
    ]
    _copy(code, by_columns, factors, matrices.memory)

    size = _integer(code, rows)
    with code.loop(systems.stacked * matrices.cases) as index:
        own = factors.moved(code, index, words)
        call_lapack(code, "dgetrf", size, size, own.place, size, own.moved(code, rows**2).place)


def substitute(
    code: Assembly, systems: Systems, factors: ArrayInMemory, right: ArrayInMemory, room: Reals
) -> None:
    """Write the solves, whose results lie in `room` as `(stacked, cases, columns, rows)`."""
    stacked, rows, columns = systems.stacked, systems.rows, systems.columns
    cases = max(factors.cases, right.cases)
    size = rows * columns
    step = right.entry_step
    by_columns = [
        (stacked, cases * size, size * step),
        (cases, size, right.case_step),
        (columns, rows, step),
        (rows, 1, columns * step),
    ]
    _copy(code, by_columns, room, right.memory)

    # Cases that share their factors are further columns of one solve.
    width = columns * cases // factors.cases
    kind = code.symbol(b"T\0" if systems.is_transposed else b"N\0")
    height = _integer(code, rows)
    with code.loop(stacked * factors.cases) as index:
        own = factors.memory.moved(code, index, systems.words_of_factors)
        matrix = own.place, height, own.moved(code, rows**2).place
        sides = room.moved(code, index, rows * width).place
        call_lapack(code, "dgetrs", kind, height, _integer(code, width), *matrix, sides, height)


def deliver(
    code: Assembly, systems: Systems, room: Reals, result: ArrayInMemory, adds: bool
) -> None:
    """Write the pass that copies or `adds` what `substitute` has left in `room` to the result."""
    cases = result.cases
    size = systems.rows * systems.columns
    by_rows = [
        (systems.stacked, size * cases, size * cases),
        (systems.rows, systems.columns * cases, 1),
        (systems.columns, cases, systems.rows),
        (cases, 1, size),
    ]
    _copy(code, by_rows, result.memory, room, adds)


def _copy(
    code: Assembly, loops: Sequence[Loop], target: Reals, source: Reals, adds: bool = False
) -> None:
    write_pass(code, [FormulaStep(LOAD, (1,))], loops, [target, source], DOUBLES, adds)


def _integer(code: Assembly, value: int) -> str:
    """Return the place of a constant, since Fortran takes every argument by reference."""
    return code.table(np.array([value], np.int32))
