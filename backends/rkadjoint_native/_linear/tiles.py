"""The elimination of a core in square tiles, each column of which is one SIMD vector.

The arithmetic is that of single pivots, but a table is read only once for each tile. The tiles of
U are stored transposed, so L and U look alike, and a transposed solve merely exchanges them.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from rkadjoint_native._kernels.numbers import DOUBLE, Number
from rkadjoint_native._linear.memory import (
    Index,
    Memory,
    backwards,
    between,
    minus_product,
    plus_product,
    table,
    variable,
    zeros,
)
from rkadjoint_native._linear.ordering import tile_side
from rkadjoint_native._linear.ragged import Integers, Ragged, ranges
from rkadjoint_native._program.code import current
from rkadjoint_native._program.values import Register


@dataclass(frozen=True)
class _SquareTile:
    """A square of entries in memory, column by column. It is indexed by row and column."""

    entries: Memory
    side: int
    is_transposed: bool = False

    def transposed(self) -> "_SquareTile":
        """View its entries with the rows and columns exchanged."""
        return replace(self, is_transposed=not self.is_transposed)

    def __getitem__(self, index: tuple[int, int]) -> Register:
        row, column = index[::-1] if self.is_transposed else index
        return self.entries[column * self.side + row]

    def columns(self) -> list[Register]:
        """Read its columns as vectors."""
        return [self.entries.in_vectors(self.side)[k] for k in range(self.side)]

    def set_columns(self, columns: list[Register]) -> None:
        """Write its columns."""
        for k, column in enumerate(columns):
            self.entries.in_vectors(self.side)[k] = column

    def factorise(self) -> None:
        """Replace it by its own `L D U`, with the reciprocals of D on the diagonal."""
        side = self.side
        square = {index: self[index] for index in product(range(side), range(side))}
        for k in range(side):
            reciprocal = square[k, k] = 1 / square[k, k]
            later = range(k + 1, side)
            for i in later:
                square[i, k] = square[i, k] * reciprocal
                for j in later:
                    square[i, j] = minus_product(square[i, j], square[i, k], square[k, j])
            for j in later:
                square[k, j] = square[k, j] * reciprocal
        for (row, column), entry in square.items():
            self.entries[column * side + row] = entry

    def solve_lower(self, x: list[Register]) -> list[Register]:
        """Solve with its lower triangle, taken to have ones on the diagonal."""
        x = list(x)
        for row in range(self.side):
            for column in range(row):
                x[row] = minus_product(x[row], self[row, column], x[column])
        return x

    def solve_upper(self, x: list[Register]) -> list[Register]:
        """Solve likewise with its upper triangle."""
        x = list(x)
        for row in reversed(range(self.side)):
            for column in reversed(range(row + 1, self.side)):
                x[row] = minus_product(x[row], self[row, column], x[column])
        return x

    def divide(self, diagonal: "_SquareTile") -> None:
        """Divide its columns by the pivots of a tile that has been factorised."""
        self.set_columns([column * diagonal[k, k] for k, column in enumerate(self.columns())])

    def subtract_product(self, left: "_SquareTile", right: "_SquareTile") -> None:
        """Subtract `left @ right.T`."""
        totals = self.columns()
        for k, column in enumerate(left.columns()):
            totals = [minus_product(total, column, right[j, k]) for j, total in enumerate(totals)]
        self.set_columns(totals)


class TiledCore:
    """A core as `L D U`. Its memory holds the tiles on the diagonal, those of L, and those of U.

    Args:
        groups: The unknowns of each tile.
        links: For each tile, the later ones in its lines of L and U.

    Attributes:
        places: The place of each unknown, group by group. A tile that is not full leaves a gap.
        length: How many places there are.
        words: The size of its memory.
        solve_length: How many items of the vector a solve uses.
    """

    def __init__(self, groups: list[list[int]], links: list[set[int]]) -> None:
        self._side = side = tile_side()
        self._links = Ragged.of([sorted(tiles) for tiles in links])
        self._first_lower = len(groups)
        self._first_upper = self._first_lower + len(self._links.items)
        firsts = side * np.arange(len(groups))
        _, self.places = ranges(firsts, firsts + Ragged.of(groups).lengths)
        self.length = self.solve_length = side * len(groups)
        self.words = side**2 * (self._first_upper + len(self._links.items))

    def positions(self, rows: Integers, columns: Integers) -> Integers:
        """Return where some entries are in its memory."""
        side = self._side
        is_upper = rows // side < columns // side
        later, row = np.divmod(np.where(is_upper, columns, rows), side)
        earlier, column = np.divmod(np.where(is_upper, rows, columns), side)
        first = np.where(is_upper, self._first_upper, self._first_lower)
        tile = np.where(earlier == later, earlier, first + self._links.find(earlier, later))
        return (tile * side + column) * side + row

    def _tile(self, values: Memory, first: int, index: Index) -> _SquareTile:
        """View tile number `first + index`."""
        tiles = Memory(values.pointer, stride=self._side**2).starting_at(first)
        return _SquareTile(Memory(tiles.place(index)), self._side)

    # Factorising

    def factorise(self, values: Memory, allowances: Memory) -> None:
        """Write the elimination, which lessens the `allowances` as that of single pivots does."""
        gaps = np.setdiff1d(np.arange(self.length), self.places)
        ones = table(self.positions(gaps, gaps))
        for gap in between(0, len(gaps)):
            values[ones[gap]] = 1.0

        links = self._links
        starts = table(links.starts)
        linked = table(links.items)
        # Two links from one tile lead to an update of the tiles between their ends.
        firsts, seconds = ranges(np.arange(len(links.items)) + 1, links.starts[links.owners + 1])
        targets = table(links.find(links.items[firsts], links.items[seconds]))
        done = variable(0)
        for k in between(0, links.count):
            diagonal = self._tile(values, 0, k)
            diagonal.factorise()
            self._finish_lines(values, allowances, k)
            stop = starts[k + 1]
            for link in between(starts[k], stop):
                lower = self._tile(values, self._first_lower, link)
                upper = self._tile(values, self._first_upper, link)
                # In each product, just one of the two tiles has been divided by D.
                upper.divide(diagonal)
                self._tile(values, 0, linked[link]).subtract_product(lower, upper)
                lower.divide(diagonal)
                for later in between(link + 1, stop):
                    target = targets[done[0]]
                    for first, right in (self._first_lower, upper), (self._first_upper, lower):
                        left = self._tile(values, first, later)
                        self._tile(values, first, target).subtract_product(left, right)
                    done[0] = done[0] + 1

    def _finish_lines(self, values: Memory, allowances: Memory, k: Register) -> None:
        """Make the tiles beside tile `k` of the diagonal those of `D U` and `L D`."""
        side = self._side
        diagonal = self._tile(values, 0, k)
        starts = table(self._links.starts)
        beside = [variable(zeros(side)) for _ in range(side)]
        for link in between(starts[k], starts[k + 1]):
            tile = self._tile(values, self._first_upper, link)
            rows = diagonal.solve_lower(tile.columns())
            tile.set_columns(rows)
            for total, entries in zip(beside, rows, strict=True):
                total[0] = total[0] + abs(entries)

        sizes_in_u = []
        sizes_in_du: list[Register] = []
        own = allowances.starting_at(k * side)
        for row in range(side):
            for column, size in enumerate(sizes_in_du):
                own[row] = minus_product(own[row], abs(diagonal[row, column]), size)
            reciprocal = abs(diagonal[row, row])
            within = sum(abs(diagonal[row, column]) for column in range(row + 1, side))
            sizes_in_u.append(_sum_of_slots(beside[row][0]) * reciprocal + (1 + within))
            sizes_in_du.append(sizes_in_u[row] / reciprocal)

        blocks = allowances.in_vectors(side)
        for link in between(starts[k], starts[k + 1]):
            tile = self._tile(values, self._first_lower, link)
            columns = diagonal.transposed().solve_lower(tile.columns())
            tile.set_columns(columns)
            block = table(self._links.items)[link]
            left = blocks[block]
            for entries, size in zip(columns, sizes_in_u, strict=True):
                left = minus_product(left, abs(entries), size)
            blocks[block] = left

    # Solving

    def solve(self, values: Memory, x: Memory, transposed: bool) -> None:
        """Write a solve in place. Each item of `x` has a slot for each lane."""
        side = self._side
        starts = table(self._links.starts)
        linked = table(self._links.items)
        forward = self._first_upper if transposed else self._first_lower
        backward = self._first_lower if transposed else self._first_upper
        # A lone lane leaves the vectors free to hold a tile's rows, which are then one part.
        rows_at_once = side if x.width == 1 else 1
        parts = side // rows_at_once
        x_parts = x.in_vectors(x.width * rows_at_once)

        def diagonal(k: Register) -> _SquareTile:
            tile = self._tile(values, 0, k)
            return tile.transposed() if transposed else tile

        for k in between(0, self._links.count):
            own = x.starting_at(k * side)
            solved = diagonal(k).solve_lower([own[row] for row in range(side)])
            for row, entry in enumerate(solved):
                own[row] = entry
            for link in between(starts[k], starts[k + 1]):
                tile = self._tile(values, forward, link).entries.in_vectors(rows_at_once)
                other = x_parts.starting_at(linked[link] * parts)
                for part in range(parts):
                    left = other[part]
                    for column, entry in enumerate(solved):
                        left = minus_product(left, tile[column * parts + part], entry)
                    other[part] = left

        for k in backwards(self._links.count):
            totals = [variable(zeros(x_parts.width)) for _ in range(side)]
            # The nearest tile comes last, since its part of the solution is the newest.
            for link in backwards(starts[k + 1], starts[k]):
                tile = self._tile(values, backward, link).entries.in_vectors(rows_at_once)
                other = x_parts.starting_at(linked[link] * parts)
                for part in range(parts):
                    known = other[part]
                    for row, total in enumerate(totals):
                        total[0] = plus_product(total[0], tile[row * parts + part], known)
            sums = [total[0] if parts > 1 else _sum_of_slots(total[0]) for total in totals]
            own = x.starting_at(k * side)
            square = diagonal(k)
            rest = [own[row] * square[row, row] - sums[row] for row in range(side)]
            for row, entry in enumerate(square.solve_upper(rest)):
                own[row] = entry


def _sum_of_slots(vector: Register) -> Register:
    """Add up the slots of a vector, by halving it until one is left."""
    code = current()
    while vector.width > 2:
        width = vector.width // 2
        halves = []
        for first in 0, width:
            slots = ", ".join(f"i32 {slot}" for slot in range(first, first + width))
            operands = f"{vector.kind} {vector.name}, {vector.kind} poison"
            half = code.emit(f"shufflevector {operands}, <{width} x i32> <{slots}>")
            halves.append(Register(Number(half, DOUBLE, width)))
        vector = halves[0] + halves[1]
    low, high = (Register(Number(slot, DOUBLE)) for slot in code.entries(vector.name, 2))
    return low + high
