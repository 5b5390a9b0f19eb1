"""The innermost part of a product: a *tile* of results, which are summed in SIMD registers.

Wherever there are three places or offsets, they are for the left factor, the right factor and the
result.
"""

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import product
from typing import NamedTuple

from rkadjoint_native._graph.products import LEFT, RESULT, RIGHT, Axis
from rkadjoint_native._kernels.instructions import instruction
from rkadjoint_native._kernels.shares import SharedRoutine
from rkadjoint_native._kernels.vectors import Reals, RealType, Vectors, power_of_two_from
from rkadjoint_native._llvm.assembly import Assembly

IN_FLIGHT = 8
"""The number of independent sums that keeps the processor from waiting for any of them."""

ONCE = Axis(1, 0, 0, 0)
"""A loop of one round."""


def add_product(code: Assembly, total: str, kind: str, factors: list[str], guarded: bool) -> None:
    """Add the product of two values to the variable `total`."""
    earlier = code.load(kind, total)
    if guarded:
        term = instruction(code, "multiply_no_nan", kind, *factors)
        code.store(kind, instruction(code, "add", kind, term, earlier), total)
    else:
        code.store(kind, instruction(code, "multiply_add", kind, *factors, earlier), total)


def moved(code: Assembly, places: Sequence[Reals], axis: Axis, index: str | int) -> list[Reals]:
    """Move the three places by so many rounds of a loop."""
    return [place.moved(code, index, step) for place, step in zip(places, axis.steps, strict=True)]


def walk(
    code: Assembly, places: Sequence[Reals], axes: Sequence[Axis]
) -> Iterator[Sequence[Reals]]:
    """Write nested loops over `axes`, and give the caller's `for` the places inside them."""
    if not axes:
        yield places
        return
    for index in code.chunks(axes[0].length, 1, unroll=1):
        yield from walk(code, moved(code, places, axes[0], index), axes[1:])


class TileAxes(NamedTuple):
    """The loops of a product, as a tile sees them.

    Attributes:
        rows: One axis of results that it spans.
        columns: The other, along which the SIMD vectors run, unless it is `ONCE`.
        sums: The axes that are summed over.
        is_along_sum: Whether the vectors run along the last of those. Their slots are then added up
            at the end.
        terms: An integer in the code. If it is given, the first sum runs only so far.
        padded: The factor that has zeros after its last column, up to a whole vector; or None.
    """

    rows: Axis
    columns: Axis
    sums: Sequence[Axis]
    is_along_sum: bool
    terms: str | None = None
    padded: int | None = None


class _Cell(NamedTuple):
    """One vector of a tile: its three offsets from the tile's corner, and its number of entries."""

    offsets: tuple[int, ...]
    width: int

    @property
    def slots(self) -> int:
        """The width of the register that holds it, in which zeros follow its entries."""
        return power_of_two_from(self.width)

    def moved(self, offsets: Sequence[int], times: int = 1) -> "_Cell":
        pairs = zip(self.offsets, offsets, strict=True)
        return self._replace(offsets=tuple(own + times * other for own, other in pairs))


class Tiles:
    """The writer of the tiles of one product.

    Args:
        guarded: Whether a term is zero if either factor is, even beside NaN.
        adds: A truth value in the code: whether to add to the results in memory.
    """

    def __init__(
        self, code: SharedRoutine, axes: TileAxes, precision: RealType, guarded: bool, adds: str
    ) -> None:
        self._code = code
        self._axes = axes
        self._precision = precision
        self._guarded = guarded
        self._adds = adds
        self._vectors = Vectors(code, precision)
        self._vector_axis = axes.sums[-1] if axes.is_along_sum else axes.columns

    def write(self, corner: Sequence[Reals], rows: int, columns: int) -> None:
        """Compute the results of one tile, and write or add them to memory."""
        code = self._code
        totals = self._sums(corner, self._cells(rows, columns), guarded=False)
        if not self._guarded:
            self._store(corner[RESULT], totals)
            return
        # The guard changes only a term that is NaN, and then the sum is NaN too.
        has_nan = self._has_nan(totals)
        with code.when(code.emit(f"xor i1 {has_nan}, true")):
            self._store(corner[RESULT], totals)
        with code.when(has_nan, is_rare=True):
            for row in walk(code, corner, [self._axes.rows._replace(length=rows)]):
                self._store(row[RESULT], self._sums(row, self._cells(1, columns), guarded=True))

    def _cells_along(self, axis: Axis, length: int) -> list[_Cell]:
        """Cut a stretch of an axis into vectors, or into numbers if vectors run elsewhere."""
        width = self._precision.slots if axis is self._vector_axis else 1
        return [
            _Cell((0, 0, 0), min(width, length - start)).moved(axis.steps, start)
            for start in range(0, length, width)
        ]

    def _cells(self, rows: int, columns: int) -> list[_Cell]:
        first_row = self._cells_along(self._axes.columns, columns)
        steps = self._axes.rows.steps
        return [cell.moved(steps, row) for row, cell in product(range(rows), first_row)]

    def _store(self, result: Reals, totals: dict[_Cell, str]) -> None:
        code = self._code
        vectors = self._vectors
        places = {cell: result.moved(code, cell.offsets[RESULT]) for cell in totals}
        values = {cell: vectors.resized(totals[cell], cell.slots, cell.width) for cell in totals}
        with code.when(self._adds):
            for cell in totals:
                vectors.add_to(places[cell], cell.width, values[cell])
        with code.when(code.emit(f"xor i1 {self._adds}, true")):
            for cell in totals:
                vectors.store(places[cell], cell.width, values[cell])

    def _has_nan(self, totals: dict[_Cell, str]) -> str:
        slots = max(cell.slots for cell in totals)
        alike = [self._vectors.resized(total, cell.slots, slots) for cell, total in totals.items()]
        total = self._vectors.total(self._added(slots, alike), slots)
        return self._code.emit(f"fcmp uno {self._precision.element} {total}, 0.0")

    def _sums(self, corner: Sequence[Reals], cells: list[_Cell], guarded: bool) -> dict[_Cell, str]:
        """Return the sum over all the terms of each cell.

        In a tile of few cells, each has several accumulators, which take the terms in turns.
        """
        code = self._code
        axes = self._axes
        turns = 1 if guarded else max(IN_FLIGHT // len(cells), 1)
        before_loops = code.gap()
        accumulators: dict[_Cell, dict[_Cell, str]] = {cell: {} for cell in cells}

        def accumulator(cell: _Cell, term: _Cell) -> str:
            if term not in accumulators[cell]:
                with code.inserting(before_loops):
                    kind = self._precision.kind(term.slots)
                    accumulators[cell][term] = code.variable(kind, "zeroinitializer")
            return accumulators[cell][term]

        for places, length in self._rounds(corner, turns):
            loaded: dict[tuple[int, ...], str] = {}
            for turn, cell in product(self._cells_along(axes.sums[-1], length), cells):
                term = _Cell(cell.moved(turn.offsets).offsets, cell.width * turn.width)
                factors = [self._factor(places, term, side, loaded) for side in (LEFT, RIGHT)]
                kind = self._precision.kind(term.slots)
                add_product(code, accumulator(cell, term), kind, factors, guarded)
        slots = max(term.slots for terms in accumulators.values() for term in terms)
        if not axes.is_along_sum:
            return {cell: self._joined(accumulators[cell], cell.slots) for cell in cells}
        vectors = [self._joined(accumulators[cell], slots) for cell in cells]
        if axes.rows.result != 1:
            totals = (self._vectors.total(vector, slots) for vector in vectors)
            return dict(zip(cells, totals, strict=True))
        column = _Cell((0, 0, 0), len(cells))
        vectors += ["zeroinitializer"] * (column.slots - column.width)
        return {column: self._vectors.totals(vectors, slots)}

    def _rounds(self, corner: Sequence[Reals], turns: int) -> Iterator[tuple[list[Reals], int]]:
        """Write the loops over the terms. Give the places of some terms, and how many they are."""
        code = self._code
        axes = self._axes
        sums = list(axes.sums)
        if axes.terms is None:
            yield from self._whole_rounds(corner, sums, turns)
            return
        with code.loop(axes.terms) as index:
            start = moved(code, corner, sums[0], index)
            yield from self._whole_rounds(start, sums[1:], turns) if sums[1:] else [(start, 1)]

    def _whole_rounds(
        self, corner: Sequence[Reals], sums: list[Axis], turns: int
    ) -> Iterator[tuple[list[Reals], int]]:
        code = self._code
        *outer, innermost = sums
        terms_per_round = turns * (self._precision.slots if self._axes.is_along_sum else 1)
        for start in walk(code, corner, outer):
            for index, length in code.blocks(innermost.length, terms_per_round, is_shared=False):
                yield moved(code, start, innermost, index), length

    def _joined(self, accumulators: dict[_Cell, str], slots: int) -> str:
        """Add up the accumulators of one cell, in a vector of so many slots."""
        parts = []
        for term, variable in accumulators.items():
            part = self._code.load(self._precision.kind(term.slots), variable)
            parts.append(self._vectors.resized(part, term.slots, slots))
        return self._added(slots, parts)

    def _factor(
        self, places: Sequence[Reals], term: _Cell, side: int, loaded: dict[tuple[int, ...], str]
    ) -> str:
        """Load one factor of a term, unless it is among those that have been `loaded`."""
        key = side, term.offsets[side], term.width
        if key not in loaded:
            place = places[side].moved(self._code, term.offsets[side])
            step = self._vector_axis.steps[side]
            # A slot beyond the last entry is dropped from a result, but would count in a sum.
            may_overrun = side == self._axes.padded or (step == 0 and not self._axes.is_along_sum)
            width = term.slots if may_overrun else term.width
            vector = self._vectors.load(place, step, width)
            loaded[key] = self._vectors.resized(vector, width, term.slots)
        return loaded[key]

    def _added(self, width: int, values: Sequence[str]) -> str:
        return reduce(partial(instruction, self._code, "add", self._precision.kind(width)), values)
