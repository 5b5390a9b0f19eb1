"""Gaussian elimination with row exchanges, in machine code.

The matrix is laid out as a band, which may be as wide as the matrix. The factors are gathered into
lists of their nonzero entries as they are found, so zeros within the band cost the solves nothing.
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
from rkadjoint_native._llvm.assembly import pointer_to
from rkadjoint_native._llvm.compiler import Library
from rkadjoint_native._program.code import Code, current, writing
from rkadjoint_native._program.values import Register, cast, number, operate


class Routine(NamedTuple):
    library: Library

    def __call__(self, *pointers: str) -> None:
        current().keeps.append(self)
        arguments = ", ".join(f"ptr {pointer}" for pointer in pointers)
        current().do(f"call void {pointer_to(self.library.addresses['main'])}({arguments})")


@dataclass(frozen=True)
class _Memory:
    """An array whose items are `width` numbers, and lie `stride` numbers apart."""

    pointer: str
    dtype: np.dtype[Any]
    width: int = 1
    stride: int = 1

    def place(self, index: Any) -> str:
        index = index.name if isinstance(index, Register) else index
        return current().offset(self.pointer, index, 8 * self.stride)

    def __getitem__(self, index: Any) -> Any:
        return Register(numbers.load(current(), self.dtype, self.place(index), self.width))

    def __setitem__(self, index: Any, value: Any) -> None:
        value = cast(number(value), self.dtype, self.width)
        numbers.store(current(), value.number, self.place(index))


def _table(values: NDArray[Any]) -> _Memory:
    return _Memory(current().table(values), values.dtype)


def _variable(value: Any) -> _Memory:
    first = number(value)
    return _Memory(current().variable(first.kind, first.name), first.dtype, first.number.width)


def _when(condition: Register) -> AbstractContextManager[None]:
    return current().when(condition.name)


def _span(start: Any, stop: Any) -> Iterator[Register]:
    """A loop in the code that is being written."""
    start, stop = number(start), number(stop)
    with _when(start < stop), current().loop(stop.name, start.name) as index:
        yield Register(numbers.Number(index, INT))


class _Triangle(NamedTuple):
    """Line `k`, a column of L or a row of U, runs from `starts[k]` to `starts[k + 1]`."""

    starts: _Memory
    places: _Memory
    values: _Memory

    def line(self, k: Register) -> Iterator[tuple[Register, Register]]:
        for entry in _span(self.starts[k], self.starts[k + 1]):
            yield self.places[entry], self.values[entry]

    def subtract_from_others(self, x: _Memory, k: Register, x_k: Register) -> None:
        for i, value in self.line(k):
            x[i] = operate("multiply_add", -value, x_k, x[i])

    def less_the_others(self, x: _Memory, k: Register) -> Register:
        total = _variable(x[k])
        for i, value in self.line(k):
            total[0] = operate("multiply_add", -value, x[i], total[0])
        return total[0]


class _Factors(NamedTuple):
    exchanges: _Memory
    reciprocals: _Memory
    """Of the pivots."""
    lower: _Triangle
    upper: _Triangle


class Elimination:
    """For matrices of one size and `ordering`.

    Attributes:
        numbers: How many the factors take up, with the matrix that they are made from.
    """

    def __init__(self, ordering: Ordering) -> None:
        self.order, self.band, size = ordering.order, ordering.band, len(ordering.order)
        # Exchanges widen the upper triangle by the band of the lower.
        width, half = 3 * self.band + 1, size * (size + 1) // 2
        self.size, (self.stride, self.first) = (
            size,
            (width - 1, self.band) if width < size else (size, 0),
        )
        self.matrix_size = size * min(width, size)
        lower, upper = (min(k * self.band * size + 1, half) for k in (1, 2))
        self._parts = self.matrix_size, size, size, size + 1, lower, lower, size + 1, upper, upper
        self.numbers = sum(self._parts)

    def _laid_out(self, pointer: str) -> tuple[_Memory, _Factors]:
        dtypes = DOUBLE, INT, DOUBLE, *(INT, INT, DOUBLE) * 2
        starts = np.cumsum((0, *self._parts[:-1])).tolist()
        matrix, *parts = (
            _Memory(current().offset(pointer, start, 8), dtype)
            for start, dtype in zip(starts, dtypes, strict=True)
        )
        return matrix, _Factors(parts[0], parts[1], _Triangle(*parts[2:5]), _Triangle(*parts[5:]))

    def _positions(self, rows: NDArray[Any], columns: NDArray[Any]) -> _Memory:
        place = np.argsort(self.order)
        return _table(place[rows] * self.stride + place[columns] + self.first)

    def factorising(
        self, constant: tuple[NDArray[Any], ...], varying: tuple[NDArray[Any], ...]
    ) -> Routine:
        """`routine(factors, scale, sources)`, for a constant matrix less `scale` times another.

        Each is given by its rows and columns, and then by its values or their places in `sources`.
        """
        with writing(Code(DOUBLE)) as code:
            matrix, factors = self._laid_out("%factors")
            clear = (
                ("ptr", "%factors"),
                ("i8", "0"),
                ("i64", str(8 * self.matrix_size)),
                ("i1", "0"),
            )
            code.call("void", "llvm.memset.p0.i64", *clear)
            places, values = self._positions(*constant[:2]), _table(constant[2])
            for k in _span(0, len(constant[2])):
                matrix[places[k]] = values[k]
            places, sources = self._positions(*varying[:2]), _table(varying[2])
            scale = _Memory("%scale", DOUBLE)[0]
            for k in _span(0, len(varying[2])):
                entry = _Memory("%sources", DOUBLE)[sources[k]]
                entry = operate("where", abs(entry) < np.inf, entry, 0.0)
                matrix[places[k]] = matrix[places[k]] - scale * entry
            factors.lower.starts[0] = factors.upper.starts[0] = 0
            for k in _span(0, self.size):
                self._eliminate(matrix, factors, k)
            return Routine(code.compile(["%factors", "%scale", "%sources"]))

    def _eliminate(self, matrix: _Memory, factors: _Factors, k: Register) -> None:
        exchanges, reciprocals, lower, upper = factors
        below, right = (operate("minimum", k + n * self.band + 1, self.size) for n in (1, 2))

        def row(i: Register) -> _Memory:
            return replace(matrix, pointer=matrix.place(i * self.stride + self.first))

        own = row(k)
        pivot, largest = _variable(k), _variable(policy.KEEPS_DIAGONAL * abs(own[k]))
        for i in _span(k + 1, below):
            with _when(abs(row(i)[k]) > largest[0]):
                pivot[0], largest[0] = i, abs(row(i)[k])
        exchanges[k] = pivot[0]
        with _when(pivot[0] != k):
            other = row(pivot[0])
            for j in _span(k, right):
                own[j], other[j] = other[j], own[j]
        reciprocals[k] = reciprocal = 1 / own[k]

        count = _variable(upper.starts[k])
        for j in _span(k + 1, right):
            upper.places[count[0]], upper.values[count[0]] = j, own[j]
            count[0] = count[0] + cast(own[j] != 0, INT)
        upper.starts[k + 1], count = count[0], _variable(lower.starts[k])
        for i in _span(k + 1, below):
            with _when(row(i)[k] != 0):
                multiplier = row(i)[k] * reciprocal
                lower.places[count[0]], lower.values[count[0]] = i, multiplier
                count[0] = count[0] + 1
                upper.subtract_from_others(row(i), k, multiplier)
        lower.starts[k + 1] = count[0]

    def solving(self, lanes: int, width: int, transposed: bool) -> Routine:
        """`routine(factors, b, x, work)`, for `width` of the `lanes`, which lie side by side."""
        with writing(Code(DOUBLE)) as code:
            _, (exchanges, reciprocals, lower, upper) = self._laid_out("%factors")
            b, result = (_Memory(name, DOUBLE, width, lanes) for name in ("%b", "%x"))
            x, order = _Memory("%work", DOUBLE, width, width), _table(self.order)

            def exchange(k: Register) -> None:
                with _when(exchanges[k] != k):
                    x[k], x[exchanges[k]] = x[exchanges[k]], x[k]

            for k in _span(0, self.size):
                x[k] = b[order[k]]
            for k in _span(0, self.size):
                if transposed:
                    x[k] = x_k = x[k] * reciprocals[k]
                    upper.subtract_from_others(x, k, x_k)
                else:
                    exchange(k)
                    lower.subtract_from_others(x, k, x[k])
            for done in _span(0, self.size):
                k = self.size - 1 - done
                if transposed:
                    x[k] = lower.less_the_others(x, k)
                    exchange(k)
                else:
                    x[k] = upper.less_the_others(x, k) * reciprocals[k]
            for k in _span(0, self.size):
                result[order[k]] = x[k]
            return Routine(code.compile(["%factors", "%b", "%x", "%work"]))
