"""Sums of products of two strided arrays. This is a BLAS that is written for the shapes at hand.

The results are cut into tiles, which `tiles.py` computes. Where many tiles share a stretch of one
factor, that is first copied to a *panel*, in the order and the precision in which they read it.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from math import ceil, inf, prod
from typing import NamedTuple

from rkadjoint_native import policy
from rkadjoint_native._cache import Cache
from rkadjoint_native._graph.products import LEFT, RIGHT, Axis
from rkadjoint_native._kernels.shares import SharedRoutine, call_in_shares
from rkadjoint_native._kernels.tiles import IN_FLIGHT, ONCE, TileAxes, Tiles, moved, walk
from rkadjoint_native._kernels.vectors import DOUBLES, Reals, RealType, Vectors
from rkadjoint_native._llvm import host
from rkadjoint_native._llvm.assembly import Assembly, pointers
from rkadjoint_native._llvm.linker import MachineFunction

MOST_ROWS = 12
"""The most rows in a tile. Each is a stream of its own through the nearest cache."""

VECTORS_IN_A_ROW = 4
"""The most vectors in each row of a tile, if there are rows enough to fill the tile."""

PANEL_BYTES = 2**15
"""The size of a panel, which stays in the nearest cache or the next."""

FEWEST_ROWS_FOR_PANEL = 4
"""The fewest rows of results that repay the copying of a factor whose columns are not adjacent."""

ROWS_FOR_ANY_PANEL = 24
"""The rows of results from which a factor with adjacent columns may be copied too."""

NEAR_BYTES = 2**17
"""The most bytes of such a factor that stay near the processor, and so are read where they lie."""

FARTHER = 4
"""How much further apart the other factor's terms lie, if it is that one which must not be read
again for each panel. The tiles then go along their rows, and nothing is copied."""

ROUTINES: Cache[MachineFunction] = Cache(policy.MOST_ARRAY_ROUTINES)


def multiply(
    code: Assembly,
    axes: Sequence[Axis],
    arrays: Sequence[Reals],
    precision: RealType = DOUBLES,
    guarded: bool = False,
    adds: str = "false",
    terms: str | None = None,
) -> None:
    """Write a call that sets `result = sum(left * right)`.

    Args:
        code: The caller.
        axes: The nested loops over the results and the terms.
        arrays: Where the two factors and the result start.
        precision: That in which the terms are multiplied and summed.
        guarded: Whether a product is zero if either factor is, even beside NaN.
        adds: A truth value in the code: whether to add to the result instead.
        terms: An integer in the code. If it is given, the first sum runs only so far.
    """
    stored = tuple(array.precision for array in arrays)
    key = tuple(axes), stored, precision, guarded, terms is not None
    routine = ROUTINES.get(key, lambda: _TiledProduct(*key).compile())
    words = [*pointers(*(array.place for array in arrays)), ("i1", adds), ("i64", terms or "0")]
    call_in_shares(code, routine, words, prod(axis.length for axis in axes) // precision.slots)


class _TileShape(NamedTuple):
    """The size of a tile: its rows, and the SIMD vectors in each."""

    rows: int
    vectors: int


class _TiledProduct:
    """The writer of the routine for one product.

    Attributes:
        axes: The loops that a tile spans.
        outer: The remaining axes of results, which are plain loops.
        copied: The factor that is copied to panels, or None.
    """

    def __init__(
        self,
        axes: Sequence[Axis],
        stored: Sequence[RealType],
        precision: RealType,
        guarded: bool,
        is_cut_short: bool,
    ) -> None:
        self.code = SharedRoutine()
        self.arrays = [Reals(self.code.word("ptr", k), each) for k, each in enumerate(stored)]
        self.adds = self.code.word("i1", len(stored))
        self.precision = precision
        self.guarded = guarded
        terms = self.code.word("i64", len(stored) + 1) if is_cut_short else None

        sums = [axis for axis in axes if axis.result == 0] or [ONCE]
        kept = [axis for axis in axes if axis.result != 0]
        columns = next((axis for axis in kept if axis.result == 1), ONCE)
        others = [axis for axis in kept if axis is not columns]
        across = TileAxes(_best_rows(others, columns), columns, sums, False, terms)
        along = TileAxes(_best_rows(kept, sums[-1]), ONCE, sums, True)
        is_along_sum = not is_cut_short and self._cost_along(along) < self._cost_across(across)
        self.axes = along if is_along_sum else across
        self.copied = self._factor_to_copy(self.axes)
        self.outer = [x for x in kept if x is not self.axes.rows and x is not self.axes.columns]

    # Choices. A cost counts the instructions for each result.

    def _factor_to_copy(self, axes: TileAxes) -> int | None:
        moving = [side for side in (LEFT, RIGHT) if axes.columns.steps[side]]
        if len(moving) != 1 or len(axes.sums) > 1 or axes.rows.steps[moving[0]]:
            return None
        (side,) = moving
        if axes.columns.steps[side] > 1:
            return side if axes.rows.length >= FEWEST_ROWS_FOR_PANEL else None
        (summed,) = axes.sums
        stored = self.arrays[side].precision
        is_near = summed.length * summed.steps[side] * stored.itemsize <= NEAR_BYTES
        is_nearer = FARTHER * summed.steps[side] <= summed.steps[1 - side]
        is_ready = (is_near or is_nearer) and stored == self.precision
        return None if is_ready or axes.rows.length < ROWS_FOR_ANY_PANEL else side

    def _cost_across(self, axes: TileAxes) -> float:
        terms = axes.sums[-1].length
        is_gathered = max(axes.columns.steps) > 1 and self._factor_to_copy(axes) is None
        if is_gathered:
            return 2 * terms
        return terms * ceil(axes.columns.length / self.precision.slots) / axes.columns.length

    def _cost_along(self, axes: TileAxes) -> float:
        innermost = axes.sums[-1]
        if innermost.length == 1 or max(innermost.steps) > 1:
            return inf
        slots = self.precision.slots
        adding_up = 4 if axes.rows.result == 1 else 2 * min(slots, innermost.length).bit_length()
        return ceil(innermost.length / slots) + adding_up / prod(x.length for x in axes.sums[:-1])

    def _best_tile(self) -> _TileShape:
        """Choose the shape of tile for which the loads and the arithmetic take least time."""
        all_rows = self.axes.rows.length
        if self.axes.is_along_sum:
            return _TileShape(min(all_rows, IN_FLIGHT), 1)
        all_vectors = ceil(self.axes.columns.length / self.precision.slots)

        def cost(shape: _TileShape) -> float:
            total = 0.0
            for rows, row_pieces in _pieces(all_rows, shape.rows):
                for vectors, column_pieces in _pieces(all_vectors, shape.vectors):
                    loads = rows + 2 * vectors
                    time = max(rows * vectors, loads, IN_FLIGHT) + loads / IN_FLIGHT
                    total += row_pieces * column_pieces * time
            return total

        # A quarter of the registers is left for the factors.
        accumulators = 3 * host.vector_registers() // 4
        most_rows = IN_FLIGHT if all_vectors == 1 else MOST_ROWS
        most_vectors = max(VECTORS_IN_A_ROW, IN_FLIGHT // all_rows)
        shapes = map(_TileShape._make, product(range(most_rows, 0, -1), range(most_vectors, 0, -1)))
        fitting = [x for x in shapes if x.rows * x.vectors <= accumulators]
        return min((x for x in fitting if x.rows == 1 or x.vectors <= accumulators // 4), key=cost)

    # The code

    def compile(self) -> MachineFunction:
        """Write the routine, whose words are the three places, `adds` and `terms`."""
        code = self.code
        axes = self.axes
        tile = self._best_tile()
        strip_width = tile.vectors * self.precision.slots
        # Threads share the rows, as they do in the entrywise work around a product.
        shares_rows = axes.rows.length // tile.rows >= axes.columns.length // strip_width // 2

        shares_rows = shares_rows and (axes.rows is not ONCE or axes.columns is ONCE)

        def bands(places: Sequence[Reals]) -> Iterator[tuple[list[Reals], int]]:
            for first, count in code.blocks(axes.rows.length, tile.rows, shares_rows):
                yield moved(code, places, axes.rows, first), count

        def strips(places: Sequence[Reals]) -> Iterator[tuple[list[Reals], int]]:
            for first, count in code.blocks(axes.columns.length, strip_width, not shares_rows):
                yield moved(code, places, axes.columns, first), count

        for matrix in walk(code, self.arrays, self.outer):
            if self.copied is None:
                tiles = Tiles(code, axes, self.precision, self.guarded, self.adds)
                for band, rows in bands(matrix):
                    for corner, columns in strips(band):
                        tiles.write(corner, rows, columns)
                continue
            for strip, columns in strips(matrix):
                for tiles, places in self._each_panel(self.copied, strip, columns):
                    for corner, rows in bands(places):
                        tiles.write(corner, rows, columns)
        return code.compiled()

    def _each_panel(
        self, side: int, strip: Sequence[Reals], columns: int
    ) -> Iterator[tuple[Tiles, list[Reals]]]:
        """Write a loop that copies some terms of one factor at a time.

        The caller's `for` gets the writer of the tiles that read this panel, and their places.
        """
        code = self.code
        axes = self.axes
        (summed,) = axes.sums
        slots = self.precision.slots
        width = ceil(columns / slots) * slots
        most_terms = PANEL_BYTES // (width * self.precision.itemsize)
        depth = ceil(summed.length / ceil(summed.length / most_terms) / slots) * slots
        kind = f"[{depth * width // slots} x {self.precision.kind(slots)}]"
        panel = Reals(code.local(kind), self.precision)
        field = "left" if side == LEFT else "right"
        all_terms = axes.terms or summed.length

        with code.loop(all_terms, step=depth) as first:
            terms = code.smaller(code.emit(f"sub i64 {all_terms}, {first}"), depth)
            places = moved(code, strip, summed, first)
            steps = summed.steps[side], axes.columns.steps[side]
            for column in range(0, columns, slots):
                source = places[side].moved(code, column, steps[1])
                copying = _Copying(source.precision, self.precision, steps, width)
                key = copying, min(slots, columns - column)
                routine = ROUTINES.get(key, partial(_copying_routine, *key))
                ends = pointers(source.place, panel.moved(code, column).place)
                code.call("void", routine, *ends, ("i64", terms))
            places[side] = panel
            in_panel = axes._replace(
                columns=axes.columns._replace(**{field: 1}),
                sums=[summed._replace(**{field: width})],
                terms=terms,
                padded=side,
            )
            adds = code.emit(f"or i1 {self.adds}, {code.emit(f'icmp ne i64 {first}, 0')}")
            yield Tiles(code, in_panel, self.precision, self.guarded, adds), places


class _Copying(NamedTuple):
    """How a factor is copied to a panel, which has a row of `width` numbers for each term.

    Its `steps` are those from one term to the next, and from one column to the next.
    """

    stored: RealType
    precision: RealType
    steps: tuple[int, int]
    width: int


def _copying_routine(copying: _Copying, columns: int) -> MachineFunction:
    """Compile the function that copies so many columns, which are at most a vector, to a panel."""
    code = Assembly()
    vectors = Vectors(code, copying.precision)
    slots = copying.precision.slots
    term_step, column_step = copying.steps
    source = Reals("%source", copying.stored)
    panel = Reals("%panel", copying.precision)
    in_squares = "0"
    if term_step == 1 and column_step > 1:
        in_squares = code.emit(f"and i64 %terms, {-slots}")
        has_squares = code.emit(f"icmp ne i64 {in_squares}, 0")
        with code.when(has_squares), code.loop(in_squares, step=slots) as first:
            corner = source.moved(code, first)
            square = [
                vectors.load(corner.moved(code, k, column_step), 1, slots) for k in range(columns)
            ]
            square += ["zeroinitializer"] * (slots - columns)
            target = panel.moved(code, first, copying.width)
            for k, row in enumerate(vectors.transposed(square)):
                vectors.store(target.moved(code, k, copying.width), slots, row)
    with code.span("%terms", in_squares) as term:
        row = vectors.load(source.moved(code, term, term_step), column_step, columns)
        padded = vectors.resized(row, columns, slots)
        vectors.store(panel.moved(code, term, copying.width), slots, padded)
    return code.compile([*pointers("%source", "%panel"), ("i64", "%terms")])


def _best_rows(axes: Sequence[Axis], vector_axis: Axis) -> Axis:
    """Choose the rows of a tile. They are best if they share the vectors that are loaded."""

    def merit(axis: Axis) -> tuple[bool, int]:
        shares = any(vector_axis.steps[side] and not axis.steps[side] for side in (LEFT, RIGHT))
        return shares, axis.length

    return max(axes, key=merit, default=ONCE)


def _pieces(length: int, size: int) -> list[tuple[int, int]]:
    """Cut `length` into pieces of `size`. Return each size of piece, with how many there are."""
    whole_pieces, rest = divmod(length, size)
    return [(size, whole_pieces), (rest, 1 if rest else 0)]
