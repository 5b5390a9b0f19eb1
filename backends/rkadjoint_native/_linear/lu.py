"""The sparse LU factors of `mass - scale * J`, in machine code.

The pivots are planned from the pattern alone, and so is the place of each entry of the factors.
Whether they suit the values is checked each time. Rounding changes a row of the matrix by about
eps times the same row of `|L| |D U|`, so that may not grow far beyond the row itself. If it does,
the matrix is factorised again, with exchanges. Nothing is carried from one matrix to the next.
"""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native import policy
from rkadjoint_native._kernels.numbers import DOUBLE
from rkadjoint_native._linear.lapack import DenseCore
from rkadjoint_native._linear.matrix import MatrixTables
from rkadjoint_native._linear.memory import Looped, Memory, Unrolled, as_bits, zeros
from rkadjoint_native._linear.ordering import best_ordering, matched_rows
from rkadjoint_native._linear.pivots import SinglePivots
from rkadjoint_native._linear.ragged import Integers, Ragged
from rkadjoint_native._linear.tiles import TiledCore
from rkadjoint_native._llvm.assembly import CACHE_LINE, WORD, pointers
from rkadjoint_native._llvm.routine import Routine
from rkadjoint_native._program.code import Code, writing
from rkadjoint_native._program.values import operate


class Elimination:
    """The writer of the routines that use the planned pivots, for matrices of one pattern.

    Args:
        pattern: The columns of the entries in each row.
        masses: The mass matrix at each entry.
        sources: Where each entry of `J` is among the derivatives that are passed.
        slots: How many matrices are factorised side by side. Each number is a vector of so many.

    Attributes:
        tables: The matrix, in the order of the elimination.
        work: That of a factorisation and its solves, in updates of single entries.
        words: The numbers in the memory of the factors.
        vector_length: The items of the memory in which a solve works.
    """

    def __init__(
        self, pattern: Ragged, masses: NDArray[np.float64], sources: Integers, slots: int
    ) -> None:
        self._size = size = pattern.count
        self._slots = slots
        row_of = matched_rows(pattern, masses != 0)
        rows = np.argsort(row_of)[pattern.owners]
        matched = Ragged.of_pairs(rows, pattern.items, size)
        pivots, core, self.work = best_ordering(matched, may_have_core=slots == 1)

        self._core: TiledCore | DenseCore | None = None
        if core.groups and core.links is None:
            self._core = DenseCore(size - len(pivots))
        elif core.links:
            self._core = TiledCore(core.groups, core.links)
        unknowns = np.r_[[pivot.unknown for pivot in pivots], Ragged.of(core.groups).items]
        unknowns = unknowns.astype(np.int64)
        step_of = np.argsort(unknowns)

        # The core starts on a line of the cache, both among the factors and in a vector.
        self._first_place = _aligned(len(pivots)) if self._core else size
        self._places = np.arange(size)
        self._length = self.vector_length = self._first_place
        if self._core:
            self._places[len(pivots) :] = self._first_place + self._core.places
            self._length += self._core.length
            self.vector_length += self._core.solve_length
        place_of = self._places[step_of]
        self._pivots = SinglePivots(pivots, place_of)
        self._first_word = _aligned(self._pivots.words)
        self.words = self._first_word + self._core.words if self._core else self._pivots.words

        by_rows = np.argsort(step_of[rows], kind="stable")
        starts = np.r_[0, np.cumsum(matched.lengths[unknowns])]
        entries = pattern.items[by_rows], masses[by_rows], sources[by_rows]
        self.tables = MatrixTables(row_of[unknowns], unknowns, starts, *entries)
        self._targets = self._positions(place_of[rows], place_of[pattern.items])[by_rows]

        is_small = self._pivots.updates + self.words <= policy.MOST_UNROLLED_LU
        self._style = Unrolled if is_small and not self._core else Looped
        self.solving: Callable[[int, int, bool], Routine] = cache(self._solving)

    def _positions(self, rows: Integers, columns: Integers) -> Integers:
        """Return where the entries between some places are in the memory of the factors."""
        positions = np.zeros_like(rows)
        is_single = np.minimum(rows, columns) < self._first_place
        positions[is_single] = self._pivots.positions(rows[is_single], columns[is_single])
        if self._core:
            within = [places[~is_single] - self._first_place for places in (rows, columns)]
            positions[~is_single] = self._first_word + self._core.positions(*within)
        return positions

    @cached_property
    def factorising(self) -> Routine:
        """`routine(factors, scale, derivatives, work)`, with a bit for each slot that fails."""
        style = self._style
        slots = self._slots
        with writing(Code(DOUBLE)) as code:
            factors = Memory("%factors").in_vectors(slots)
            values = style.zeroed(factors, self.words)
            allowances = style.zeroed(Memory("%work").in_vectors(slots), self._length)
            self._assemble(values, allowances)
            self._pivots.factorise(values, allowances, self._positions, style)
            if self._core:
                core_allowances = allowances.starting_at(self._first_place)
                self._core.factorise(factors.starting_at(self._first_word), core_allowances)
            style.keep(values, factors)

            # A pivot of zero leaves NaN, which fails too.
            overdrafts = style.variable(zeros(slots))
            for place in style.between(0, self._length):
                left = allowances[place]
                overdrafts[0] = operate("where", left >= 0, overdrafts[0], 1.0)
            failed = as_bits((overdrafts[0] != 0).number)
            parameters = pointers("%factors", "%scale", "%derivatives", "%work")
            return code.finish(parameters, ("i64", failed.name))

    def _assemble(self, values: Memory, allowances: Memory) -> None:
        """Put the matrix in place, and allow each row its growth."""
        style = self._style
        tables = MatrixTables(*map(style.table, self.tables))
        targets = style.table(self._targets)
        places = style.table(self._places)
        scale = Memory("%scale", width=self._slots)[0]
        derivatives = Memory("%derivatives").in_vectors(self._slots)
        for k in style.between(0, self._size):
            row_size = style.variable(zeros(self._slots))
            for entry, value in tables.row(k, scale, derivatives, style):
                values[targets[entry]] = value
                row_size[0] = row_size[0] + abs(value)
            allowances[places[k]] = policy.MOST_GROWTH * row_size[0]

    def _solving(self, width: int, stride: int, transposed: bool) -> Routine:
        """Write `routine(factors, b, x, work)`, for vectors of `width` lanes or members.

        The entries of `b` and `x` lie `stride` numbers apart.
        """
        style = self._style
        with writing(Code(DOUBLE)) as code:
            factors = Memory("%factors").in_vectors(self._slots)
            room = Memory("%work").in_vectors(width)
            work = style.scratch(room, self._length)
            places = style.table(self._places)
            given = style.table(self.tables.unknowns if transposed else self.tables.equations)
            sought = style.table(self.tables.equations if transposed else self.tables.unknowns)
            if self._core:
                room.starting_at(self._first_place).clear(self._core.length)

            def solve_core() -> None:
                if self._core:
                    values = factors.starting_at(self._first_word)
                    self._core.solve(values, room.starting_at(self._first_place), transposed)

            for k in style.between(0, self._size):
                work[places[k]] = Memory("%b", DOUBLE, width, stride)[given[k]]
            self._pivots.solve(factors, work, transposed, solve_core, style)
            for k in style.between(0, self._size):
                Memory("%x", DOUBLE, width, stride)[sought[k]] = work[places[k]]
            return code.finish(pointers("%factors", "%b", "%x", "%work"))


def _aligned(words: int) -> int:
    return words + -words % (CACHE_LINE // WORD)
