"""Sums of products of two strided arrays, a tile of results at a time in SIMD registers.

This is the inner kernel of a BLAS, written for the strides at hand. It runs on the caller's thread,
and takes the arrays as they lie. Wherever there are three places, offsets or steps, they are for
the left factor, the right factor and the result.
"""

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import product
from math import ceil
from typing import NamedTuple

from rkadjoint_native import policy
from rkadjoint_native._cache import Cache
from rkadjoint_native._kernels.instructions import instruction
from rkadjoint_native._llvm import host
from rkadjoint_native._llvm.assembly import WORD, Assembly, pointers, vector_of
from rkadjoint_native._llvm.linker import MachineFunction

ACCUMULATORS = 12
"""The most vectors in a tile. With the factors, they fill sixteen registers."""

IN_FLIGHT = 8
"""The number of independent sums that keeps the processor from waiting for any of them."""

VECTORS_IN_A_ROW = 3
"""The most vectors in each row of a tile, if there are rows enough to fill the tile."""

_LEFT, _RIGHT, _RESULT = range(3)

PRODUCTS: Cache[MachineFunction] = Cache(policy.MOST_PRODUCTS)


class Axis(NamedTuple):
    """A loop, and its step in each array, in doubles. If `result` is 0, the loop is a sum."""

    length: int
    left: int
    right: int
    result: int

    @property
    def steps(self) -> tuple[int, int, int]:
        """Its three steps."""
        return self.left, self.right, self.result

    @property
    def is_contiguous(self) -> bool:
        """Whether a SIMD vector can run along it, since each array is adjacent or stands still."""
        return self.length > 1 and set(self.steps) <= {0, 1}


_ONCE = Axis(1, 0, 0, 0)


def multiply(
    code: Assembly,
    axes: Sequence[Axis],
    places: Sequence[str],
    guarded: bool,
    adds: str = "false",
    terms: str | None = None,
) -> None:
    """Write a call that sets `result = sum(left * right)`.

    Args:
        code: The caller.
        axes: The nested loops over the results and the terms.
        places: Where the three arrays start.
        guarded: Whether a product is zero if either factor is, even beside NaN.
        adds: A truth value in the code: whether to add to the result instead.
        terms: An integer in the code. If it is given, the first sum runs only so far.
    """
    key = tuple(axes), guarded, terms is not None
    routine = PRODUCTS.get(key, lambda: _TiledProduct(*key).compile())
    code.call("void", routine, *pointers(*places), ("i1", adds), ("i64", terms or "0"))


def add_product(code: Assembly, total: str, kind: str, factors: list[str], guarded: bool) -> None:
    """Add the product of two values to the variable `total`."""
    earlier = code.load(kind, total)
    if guarded:
        term = instruction(code, "multiply_no_nan", kind, *factors)
        code.store(kind, instruction(code, "add", kind, term, earlier), total)
    else:
        code.store(kind, instruction(code, "multiply_add", kind, *factors, earlier), total)


class _Cell(NamedTuple):
    """One vector of a tile: its three offsets from the tile's corner, and its number of slots."""

    offsets: tuple[int, ...]
    width: int

    @property
    def kind(self) -> str:
        return vector_of("double", self.width)

    def moved(self, offsets: Sequence[int], times: int = 1) -> "_Cell":
        pairs = zip(self.offsets, offsets, strict=True)
        return self._replace(offsets=tuple(own + times * other for own, other in pairs))


class _TileShape(NamedTuple):
    """The size of a tile: its rows, and the SIMD vectors in each."""

    rows: int
    vectors: int


class _TiledProduct:
    """The writer of the routine for one product.

    Attributes:
        sums: The axes that are summed over.
        is_along_sum: Whether the SIMD vectors run along the innermost sum. Their slots are then
            added up at the end.
        columns: The axis of results along which the vectors run otherwise.
        vector_axis: Whichever of those two axes the vectors run along.
        rows: The second axis of results that a tile spans.
        outer: The remaining axes of results, which are plain loops.
    """

    def __init__(self, axes: Sequence[Axis], guarded: bool, is_cut_short: bool) -> None:
        self.code = Assembly()
        self.guarded = guarded
        self.is_cut_short = is_cut_short
        self.width = host.vector_doubles()
        self.sums = [axis for axis in axes if axis.result == 0]
        if not self.sums:
            self.sums = [_ONCE]

        innermost = self.sums[-1]
        kept = [axis for axis in axes if axis.result != 0]
        longest = max((axis for axis in kept if axis.is_contiguous), default=_ONCE)
        fills_fewer_slots = longest.length < min(self.width, innermost.length)
        self.is_along_sum = innermost.is_contiguous and not is_cut_short and fills_fewer_slots
        self.columns = _ONCE if self.is_along_sum else longest
        self.vector_axis = innermost if self.is_along_sum else longest

        kept = [axis for axis in kept if axis is not self.columns]
        self.rows = max(kept, key=self._merit_as_rows, default=_ONCE)
        self.outer = [axis for axis in kept if axis is not self.rows]

    def _merit_as_rows(self, axis: Axis) -> tuple[bool, int]:
        """Rank an axis. Rows are best if they share the vectors that are loaded, and are many."""
        shares_left = self.vector_axis.left != 0 and axis.left == 0
        shares_right = self.vector_axis.right != 0 and axis.right == 0
        return shares_left or shares_right, axis.length

    def _best_tile(self) -> _TileShape:
        """Choose the shape of tile for which the loads and the arithmetic take least time."""
        all_vectors = ceil(self.columns.length / self.width)

        def cost(shape: _TileShape) -> int:
            total = 0
            for rows, row_pieces in _pieces(self.rows.length, shape.rows):
                for vectors, column_pieces in _pieces(all_vectors, shape.vectors):
                    arithmetic = rows * vectors
                    loads = rows + 2 * vectors
                    total += row_pieces * column_pieces * max(arithmetic, loads, IN_FLIGHT)
            return total

        most_rows = IN_FLIGHT if all_vectors == 1 else ACCUMULATORS // 2
        most_vectors = max(VECTORS_IN_A_ROW, ACCUMULATORS // 2 // self.rows.length)
        shapes = map(_TileShape._make, product(range(most_rows, 0, -1), range(most_vectors, 0, -1)))
        return min((x for x in shapes if x.rows * x.vectors <= ACCUMULATORS), key=cost)

    def compile(self) -> MachineFunction:
        """Write the routine, whose arguments are the three places, `adds` and `terms`."""
        tile = self._best_tile()
        arrays = ["%left", "%right", "%result"]
        for matrix in self._walk(arrays, self.outer):
            for band, rows in self._blocks(matrix, self.rows, tile.rows):
                for corner, columns in self._blocks(band, self.columns, tile.vectors * self.width):
                    self._write_tile(corner, self._cells_of_tile(rows, columns))
        return self.code.compile([*pointers(*arrays), ("i1", "%adds"), ("i64", "%terms")])

    # Loops

    def _walk(self, places: Sequence[str], axes: Sequence[Axis]) -> Iterator[Sequence[str]]:
        """Write nested loops over `axes`, and give the caller's `for` the places inside them."""
        if not axes:
            yield places
            return
        for moved, _ in self._blocks(places, axes[0], 1):
            yield from self._walk(moved, axes[1:])

    def _blocks(
        self, places: Sequence[str], axis: Axis, size: int
    ) -> Iterator[tuple[list[str], int]]:
        """Write a loop over the blocks of `size` along an axis, and then the code for the rest.

        The caller's `for` gets the places where a block starts, and its length.
        """
        if self.is_cut_short and axis is self.sums[0]:
            with self.code.loop("%terms") as index:
                yield self._moved(places, axis, index), 1
            return
        rest = axis.length % size
        in_whole_blocks = axis.length - rest
        for start in self.code.chunks(in_whole_blocks, size, unroll=1):
            yield self._moved(places, axis, start), size
        if rest:
            yield self._moved(places, axis, in_whole_blocks), rest

    def _moved(self, places: Sequence[str], axis: Axis, index: str | int) -> list[str]:
        pairs = zip(places, axis.steps, strict=True)
        return [self.code.offset(place, index, WORD * step) for place, step in pairs]

    # One tile

    def _cells_along(self, axis: Axis, length: int) -> list[_Cell]:
        """Cut a stretch of an axis into vectors, or into doubles if vectors run elsewhere."""
        width = self.width if axis is self.vector_axis else 1
        return [
            _Cell((0, 0, 0), min(width, length - start)).moved(axis.steps, start)
            for start in range(0, length, width)
        ]

    def _cells_of_tile(self, rows: int, columns: int) -> list[_Cell]:
        first_row = self._cells_along(self.columns, columns)
        return [cell.moved(self.rows.steps, row) for row, cell in product(range(rows), first_row)]

    def _write_tile(self, corner: Sequence[str], cells: list[_Cell]) -> None:
        """Compute the results of one tile, and write or add them to memory."""
        code = self.code
        totals = {cell: code.variable(cell.kind, "zeroinitializer") for cell in cells}
        self._write_sums(corner, totals, guarded=False)
        if self.guarded:
            # The guard changes only a product that is NaN, and then the sum is NaN too.
            with code.when(self._has_nan(totals)):
                self._write_sums(corner, totals, guarded=True)

        places = {cell: code.offset(corner[_RESULT], cell.offsets[_RESULT], WORD) for cell in cells}
        with code.when("%adds"):
            for cell, total in totals.items():
                terms = code.load(cell.kind, total), code.load(cell.kind, places[cell])
                code.store(cell.kind, instruction(code, "add", cell.kind, *terms), total)
        for cell, total in totals.items():
            code.store(cell.kind, code.load(cell.kind, total), places[cell])

    def _has_nan(self, totals: dict[_Cell, str]) -> str:
        sums = [
            self._sum_of_slots(self.code.load(cell.kind, total), cell)
            for cell, total in totals.items()
        ]
        return self.code.emit(f"fcmp uno double {self._added('double', sums)}, 0.0")

    def _write_sums(self, corner: Sequence[str], totals: dict[_Cell, str], guarded: bool) -> None:
        """Set the variable of each cell to the sum over all its terms.

        In a tile of few cells, each has several accumulators, which take the terms in turns.
        """
        code = self.code
        *outer_sums, innermost = self.sums
        turns = 1 if self.is_cut_short or guarded else max(IN_FLIGHT // len(totals), 1)
        terms_per_round = turns * (self.width if self.is_along_sum else 1)
        before_loops = code.gap()
        accumulators: dict[_Cell, dict[_Cell, str]] = {cell: {} for cell in totals}

        def accumulator(cell: _Cell, term: _Cell) -> str:
            if term not in accumulators[cell]:
                with code.inserting(before_loops):
                    accumulators[cell][term] = code.variable(term.kind, "zeroinitializer")
            return accumulators[cell][term]

        for start in self._walk(corner, outer_sums):
            for places, length in self._blocks(start, innermost, terms_per_round):
                loaded: dict[tuple[int, ...], str] = {}
                for turn, cell in product(self._cells_along(innermost, length), totals):
                    term = _Cell(cell.moved(turn.offsets).offsets, cell.width * turn.width)
                    factors = [self._factor(places, term, side, loaded) for side in (_LEFT, _RIGHT)]
                    add_product(code, accumulator(cell, term), term.kind, factors, guarded)

        for cell, total in totals.items():
            parts = []
            for term, variable in accumulators[cell].items():
                part = code.load(term.kind, variable)
                parts.append(self._sum_of_slots(part, term) if self.is_along_sum else part)
            code.store(cell.kind, self._added(cell.kind, parts), total)

    def _factor(
        self, places: Sequence[str], term: _Cell, side: int, loaded: dict[tuple[int, ...], str]
    ) -> str:
        """Load one factor of a term, unless it is among those that have been `loaded`."""
        key = side, term.offsets[side], term.width
        if key not in loaded:
            place = self.code.offset(places[side], term.offsets[side], WORD)
            loaded[key] = self.code.gather(place, self.vector_axis.steps[side], term.width)
        return loaded[key]

    def _added(self, kind: str, values: Sequence[str]) -> str:
        return reduce(partial(instruction, self.code, "add", kind), values)

    def _sum_of_slots(self, vector: str, cell: _Cell) -> str:
        """Add up the slots of a vector in pairs, which the processor can do side by side."""
        entries = self.code.entries(vector, cell.width)
        while len(entries) > 1:
            entries = [*entries[2:], self._added("double", entries[:2])]
        return entries[0]


def _pieces(length: int, size: int) -> list[tuple[int, int]]:
    """Cut `length` into pieces of `size`. Return each size of piece, with how many there are."""
    whole_pieces, rest = divmod(length, size)
    return [(size, whole_pieces), (rest, 1 if rest else 0)]
