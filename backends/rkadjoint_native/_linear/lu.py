"""Gaussian elimination with row exchanges, in machine code.

The matrix is laid out as a band, which may be as wide as the matrix. The factors are gathered into
lists of their nonzero entries as they are found, so zeros within the band cost the solves nothing.

The code here reads like plain loops over arrays, but running it only writes those loops.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native import policy
from rkadjoint_native._kernels import numbers
from rkadjoint_native._kernels.numbers import DOUBLE, INT
from rkadjoint_native._linear.structure import Ordering
from rkadjoint_native._llvm.assembly import WORD, pointers
from rkadjoint_native._llvm.linker import MachineFunction
from rkadjoint_native._program.code import Code, current, writing
from rkadjoint_native._program.values import Register, cast, number, operate


class MatrixEntries(NamedTuple):
    """Some entries of a matrix: the row and the column of each, and a number that goes with it."""

    rows: NDArray[np.int64]
    columns: NDArray[np.int64]
    data: NDArray[Any]


@dataclass(frozen=True)
class _Memory:
    """An array in the code, whose items are `width` numbers and lie `stride` numbers apart."""

    pointer: str
    dtype: np.dtype[Any]
    width: int = 1
    stride: int = 1

    def place(self, index: Register | int) -> str:
        """Return the place of an item."""
        position = index.name if isinstance(index, Register) else index
        return current().offset(self.pointer, position, WORD * self.stride)

    def __getitem__(self, index: Register | int) -> Register:
        return Register(numbers.load(current(), self.dtype, self.place(index), self.width))

    def __setitem__(self, index: Register | int, value: Register | int) -> None:
        converted = cast(number(value), self.dtype, self.width)
        numbers.store(current(), converted.number, self.place(index))


def _table(values: NDArray[Any]) -> _Memory:
    return _Memory(current().table(values), values.dtype)


def _variable(first: Register) -> _Memory:
    """Declare a variable, which is read and set as item 0."""
    return _Memory(current().variable(first.kind, first.name), first.dtype, first.width)


def _when(condition: Any) -> AbstractContextManager[None]:
    """Write the body of the caller's `with` as that of an `if` in the code."""
    return current().when(condition.name)


def _range(start: Register | int, stop: Register | int) -> Iterator[Register]:
    """Write the body of the caller's `for` as that of a loop in the code."""
    with current().span(number(stop).name, number(start).name) as index:
        yield Register(numbers.Number(index, INT))


class _Triangle(NamedTuple):
    """The nonzero entries of a factor, by lines: the columns of L, or the rows of U.

    Line `k` has the entries from `starts[k]` to `starts[k + 1]`. Each has an index along the line.
    """

    starts: _Memory
    indices: _Memory
    values: _Memory

    def line(self, k: Register) -> Iterator[tuple[Register, Register]]:
        """Loop over the index and the value of each entry in line `k`."""
        for entry in _range(self.starts[k], self.starts[k + 1]):
            yield self.indices[entry], self.values[entry]

    def subtract_multiple(self, x: _Memory, k: Register, factor: Register) -> None:
        """Subtract `factor` times line `k` from `x`."""
        for i, value in self.line(k):
            x[i] = operate("multiply_add", -value, factor, x[i])

    def remainder(self, x: _Memory, k: Register) -> Register:
        """Compute `x[k]` less the scalar product of line `k` and `x`."""
        total = _variable(x[k])
        for i, value in self.line(k):
            total[0] = operate("multiply_add", -value, x[i], total[0])
        return total[0]


class _Factorisation(NamedTuple):
    """The parts of the memory of a factorisation.

    Attributes:
        matrix: The band, in which the elimination takes place.
        exchanges: The row with which each row was exchanged.
        reciprocals: One over each pivot.
        lower: L, without its diagonal of ones.
        upper: U, without the pivots.
    """

    matrix: _Memory
    exchanges: _Memory
    reciprocals: _Memory
    lower: _Triangle
    upper: _Triangle


class Elimination:
    """The writer of the routines for matrices of one size and ordering.

    Attributes:
        words: The size of a factorisation's memory, with the matrix that it is made from.
    """

    def __init__(self, ordering: Ordering) -> None:
        self._order = ordering.order
        self._band = band = ordering.band
        self._size = size = len(ordering.order)
        # Exchanges widen the upper triangle by the band of the lower.
        band_width = 3 * band + 1
        # Entry (i, j) of the matrix is at `i * row_stride + j + first`.
        if band_width < size:
            self._row_stride = band_width - 1
            self._first = band
        else:
            self._row_stride = size
            self._first = 0
        self._matrix_words = size * min(band_width, size)
        triangle = size * (size + 1) // 2
        self._lower_entries = min(band * size + 1, triangle)
        self._upper_entries = min(2 * band * size + 1, triangle)
        triangle_words = 2 * (size + 1 + self._lower_entries + self._upper_entries)
        self.words = self._matrix_words + 2 * size + triangle_words

    def _laid_out(self, pointer: str) -> _Factorisation:
        """Divide the memory of a factorisation into its parts."""
        used = 0

        def part(words: int, dtype: np.dtype[Any]) -> _Memory:
            nonlocal used
            memory = _Memory(current().offset(pointer, used, WORD), dtype)
            used += words
            return memory

        def triangle(entries: int) -> _Triangle:
            return _Triangle(part(self._size + 1, INT), part(entries, INT), part(entries, DOUBLE))

        return _Factorisation(
            matrix=part(self._matrix_words, DOUBLE),
            exchanges=part(self._size, INT),
            reciprocals=part(self._size, DOUBLE),
            lower=triangle(self._lower_entries),
            upper=triangle(self._upper_entries),
        )

    def _positions(self, entries: MatrixEntries) -> _Memory:
        """Tabulate where some entries are in the band."""
        place = np.argsort(self._order)
        return _table(place[entries.rows] * self._row_stride + place[entries.columns] + self._first)

    # Factorising

    def factorising(self, constant: MatrixEntries, varying: MatrixEntries) -> MachineFunction:
        """Compile `routine(factors, scale, sources)`, to factorise `constant - scale * varying`.

        The data of `constant` are its values, and those of `varying` are indices into `sources`. A
        source that is not finite counts as zero.
        """
        with writing(Code(DOUBLE)) as code:
            factors = self._laid_out("%factors")
            self._fill(factors.matrix, constant, varying)
            factors.lower.starts[0] = 0
            factors.upper.starts[0] = 0
            for k in _range(0, self._size):
                self._choose_pivot(factors, k)
                self._eliminate(factors, k)
            return code.compile(pointers("%factors", "%scale", "%sources"))

    def _fill(self, matrix: _Memory, constant: MatrixEntries, varying: MatrixEntries) -> None:
        size = "i64", str(WORD * self._matrix_words)
        memset = "llvm.memset.p0.i64"
        current().call("void", memset, ("ptr", matrix.pointer), ("i8", "0"), size, ("i1", "false"))

        positions = self._positions(constant)
        values = _table(constant.data)
        for k in _range(0, len(constant.data)):
            matrix[positions[k]] = values[k]

        positions = self._positions(varying)
        indices = _table(varying.data)
        scale = _Memory("%scale", DOUBLE)[0]
        for k in _range(0, len(varying.data)):
            source = _Memory("%sources", DOUBLE)[indices[k]]
            finite_part = operate("where", abs(source) < np.inf, source, 0.0)
            matrix[positions[k]] = matrix[positions[k]] - scale * finite_part

    def _row(self, matrix: _Memory, i: Register) -> _Memory:
        """View a row of the band, to be indexed by the column."""
        return replace(matrix, pointer=matrix.place(i * self._row_stride + self._first))

    def _end_of_column(self, k: Register) -> Register:
        return operate("minimum", k + self._band + 1, self._size)

    def _end_of_row(self, k: Register) -> Register:
        return operate("minimum", k + 2 * self._band + 1, self._size)

    def _choose_pivot(self, factors: _Factorisation, k: Register) -> None:
        """Exchange row `k` for a later one, if that has a much larger entry in column `k`."""
        row = self._row(factors.matrix, k)
        pivot = _variable(k)
        largest = _variable(policy.KEEPS_DIAGONAL * abs(row[k]))
        for i in _range(k + 1, self._end_of_column(k)):
            candidate = abs(self._row(factors.matrix, i)[k])
            with _when(candidate > largest[0]):
                pivot[0] = i
                largest[0] = candidate
        factors.exchanges[k] = pivot[0]
        with _when(pivot[0] != k):
            other = self._row(factors.matrix, pivot[0])
            for j in _range(k, self._end_of_row(k)):
                row[j], other[j] = other[j], row[j]

    def _eliminate(self, factors: _Factorisation, k: Register) -> None:
        """Gather row `k` of U and column `k` of L, and subtract their product from the rest."""
        matrix, _, reciprocals, lower, upper = factors
        row = self._row(matrix, k)
        reciprocal = 1 / row[k]
        reciprocals[k] = reciprocal

        # A zero is written too, and then overwritten, which spares a branch.
        end = _variable(upper.starts[k])
        for j in _range(k + 1, self._end_of_row(k)):
            upper.indices[end[0]] = j
            upper.values[end[0]] = row[j]
            end[0] = end[0] + cast(row[j] != 0, INT)
        upper.starts[k + 1] = end[0]

        end = _variable(lower.starts[k])
        for i in _range(k + 1, self._end_of_column(k)):
            later_row = self._row(matrix, i)
            with _when(later_row[k] != 0):
                multiplier = later_row[k] * reciprocal
                lower.indices[end[0]] = i
                lower.values[end[0]] = multiplier
                end[0] = end[0] + 1
                upper.subtract_multiple(later_row, k, multiplier)
        lower.starts[k + 1] = end[0]

    # Solving

    def solving(self, lanes: int, width: int, transposed: bool) -> MachineFunction:
        """Compile `routine(factors, b, x, work)`, which solves for `width` of the lanes at once.

        `b` and `x` point into arrays of shape `(size, lanes)`, and `work` has `(size, width)`.
        """
        with writing(Code(DOUBLE)) as code:
            factors = self._laid_out("%factors")
            right_side = _Memory("%b", DOUBLE, width, stride=lanes)
            solution = _Memory("%x", DOUBLE, width, stride=lanes)
            work = _Memory("%work", DOUBLE, width, stride=width)
            order = _table(self._order)
            for k in _range(0, self._size):
                work[k] = right_side[order[k]]
            if transposed:
                self._substitute_transposed(factors, work)
            else:
                self._substitute(factors, work)
            for k in _range(0, self._size):
                solution[order[k]] = work[k]
            return code.compile(pointers("%factors", "%b", "%x", "%work"))

    def _backwards(self) -> Iterator[Register]:
        for done in _range(0, self._size):
            yield self._size - 1 - done

    def _substitute(self, factors: _Factorisation, x: _Memory) -> None:
        """Solve with L and then with U, in place."""
        for k in _range(0, self._size):
            _exchange(factors, x, k)
            factors.lower.subtract_multiple(x, k, x[k])
        for k in self._backwards():
            x[k] = factors.upper.remainder(x, k) * factors.reciprocals[k]

    def _substitute_transposed(self, factors: _Factorisation, x: _Memory) -> None:
        """Solve with the transpose of U and then with that of L, in place."""
        for k in _range(0, self._size):
            solved = x[k] * factors.reciprocals[k]
            x[k] = solved
            factors.upper.subtract_multiple(x, k, solved)
        for k in self._backwards():
            x[k] = factors.lower.remainder(x, k)
            _exchange(factors, x, k)


def _exchange(factors: _Factorisation, x: _Memory, k: Register) -> None:
    """Exchange two entries of `x`, as the rows were exchanged for pivot `k`."""
    other = factors.exchanges[k]
    with _when(other != k):
        x[k], x[other] = x[other], x[k]
