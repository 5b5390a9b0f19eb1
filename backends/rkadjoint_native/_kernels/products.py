"""Sums of products of two strided arrays, a tile of results at a time in SIMD registers.

This is the inner kernel of a BLAS, written for the strides at hand. It runs on the caller's thread,
and takes lanes as they lie.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from math import ceil
from typing import NamedTuple

from rkadjoint_native import policy
from rkadjoint_native._cache import Cache
from rkadjoint_native._kernels.instructions import instruction
from rkadjoint_native._llvm.assembly import Assembly, pointer_to, vector_of
from rkadjoint_native._llvm.compiler import Library, vector_bytes

ACCUMULATORS = 12
"""With the operands, they fill sixteen registers."""
IN_FLIGHT = 8
"""Fewer independent sums than this leave the processor waiting for each."""


class Axis(NamedTuple):
    """A loop, and its steps in doubles. One that does not move in the result is summed over."""

    count: int  # type: ignore[assignment]
    left: int
    right: int
    result: int

    @property
    def steps(self) -> tuple[int, ...]:
        return self[1:]

    @property
    def is_contiguous(self) -> bool:
        return self.count > 1 and {*self.steps} <= {0, 1}


_ONCE = Axis(1, 0, 0, 0)
PRODUCTS: Cache[Library] = Cache(policy.MOST_PRODUCTS)


def multiply(
    code: Assembly,
    axes: Sequence[Axis],
    pointers: Sequence[str],
    guarded: bool,
    adds: str = "false",
    terms: str | None = None,
) -> None:
    """`result = sum(left * right)`, or `+=` if it `adds`. If `guarded`, zero times NaN is zero.

    With `terms`, the first axis is summed over, and only that far.
    """
    key = tuple(axes), guarded, terms is not None
    code.keeps.append(library := PRODUCTS.get(key, lambda: _Product(*key).compile()))
    arguments = f"ptr {', ptr '.join(pointers)}, i1 {adds}, i64 {terms or 0}"
    code.do(f"call void {pointer_to(library.addresses['main'])}({arguments})")


def add_product(code: Assembly, variable: str, kind: str, factors: list[str], guards: bool) -> None:
    total = code.load(kind, variable)
    if guards:
        total = instruction(
            code, "add", kind, instruction(code, "multiply_no_nan", kind, *factors), total
        )
    else:
        total = instruction(code, "multiply_add", kind, *factors, total)
    code.store(kind, total, variable)


class _Cell(NamedTuple):
    """One accumulator: where it lies from the corner of its tile, and how many doubles it has."""

    offsets: tuple[int, ...]
    width: int

    @property
    def kind(self) -> str:
        return vector_of("double", self.width)

    def moved(self, axis: Axis, count: int) -> "_Cell":
        pairs = zip(self.offsets, axis.steps, strict=True)
        return self._replace(offsets=tuple(offset + count * step for offset, step in pairs))


class _Product:
    """A tile spans some `rows`, and some vectors along the axis `across`."""

    def __init__(self, axes: Sequence[Axis], guarded: bool, is_cut_short: bool) -> None:
        self.code, self.guarded, self.is_cut_short = Assembly(), guarded, is_cut_short
        kept = [axis for axis in axes if axis.result]
        self.sums = [axis for axis in axes if not axis.result] or [_ONCE]
        self.width = vector_bytes() // 8
        inner = self.sums[-1]
        across = max((axis for axis in kept if axis.is_contiguous), default=_ONCE)
        self.along_sum = (
            inner.is_contiguous and not is_cut_short and across.count < min(self.width, inner.count)
        )
        self.across = _ONCE if self.along_sum else across
        self.vector = inner if self.along_sum else across
        kept = [axis for axis in kept if axis is not self.across]
        # Rows are best if they share the vectors that are loaded.
        self.rows = max(kept, key=lambda axis: (self._shares(axis), axis.count), default=_ONCE)
        self.outer = [axis for axis in kept if axis is not self.rows]

    def _shares(self, axis: Axis) -> bool:
        return any(a and not b for a, b in zip(self.vector.steps[:2], axis.steps, strict=False))

    def _tile_shape(self) -> tuple[int, int]:
        """In rows and vectors: that for which the loads and the arithmetic take least time."""
        vectors = ceil(self.across.count / self.width)

        def cost(shape: tuple[int, int]) -> int:
            return sum(
                many * more * max(rows * columns, rows + 2 * columns, IN_FLIGHT)
                for rows, many in _pieces(self.rows.count, shape[0])
                for columns, more in _pieces(vectors, shape[1])
            )

        most = 3 if self.rows.count > 2 else ACCUMULATORS // 2 // self.rows.count
        heights = range(IN_FLIGHT if vectors == 1 else ACCUMULATORS // 2, 0, -1)
        return min(
            ((r, c) for r in heights for c in range(most, 0, -1) if r * c <= ACCUMULATORS), key=cost
        )

    def compile(self) -> Library:
        (height, vectors), names = self._tile_shape(), ["%left", "%right", "%result"]
        for corner in self._walk(names, self.outer):
            for first, rows in self._blocks(corner, self.rows, height):
                for pointers, columns in self._blocks(first, self.across, vectors * self.width):
                    row = self._cells(self.across, columns)
                    self._tile(pointers, [x.moved(self.rows, k) for k in range(rows) for x in row])
        return self.code.compile([*names, "i1 %adds", "i64 %terms"])

    def _cells(self, axis: Axis, count: int) -> list[_Cell]:
        width = self.width if axis is self.vector else 1
        return [
            _Cell((0, 0, 0), min(width, count - k)).moved(axis, k) for k in range(0, count, width)
        ]

    def _moved(self, pointers: Sequence[str], axis: Axis, index: str | int) -> list[str]:
        pairs = zip(pointers, axis.steps, strict=True)
        return [self.code.offset(pointer, index, 8 * step) for pointer, step in pairs]

    def _walk(self, pointers: Sequence[str], axes: Sequence[Axis]) -> Iterator[Sequence[str]]:
        if not axes:
            yield pointers
            return
        for moved, _ in self._blocks(pointers, axes[0], 1):
            yield from self._walk(moved, axes[1:])

    def _blocks(
        self, pointers: Sequence[str], axis: Axis, size: int
    ) -> Iterator[tuple[list[str], int]]:
        """A loop over the whole blocks of an axis, and then what is left of it."""
        if self.is_cut_short and axis is self.sums[0]:
            with self.code.loop("%terms") as index:
                yield self._moved(pointers, axis, index), 1
            return
        whole = axis.count - axis.count % size
        for start in self.code.chunks(whole, size, unroll=1):
            yield self._moved(pointers, axis, start), size
        if whole < axis.count:
            yield self._moved(pointers, axis, whole), axis.count - whole

    def _tile(self, pointers: Sequence[str], cells: list[_Cell]) -> None:
        code = self.code
        totals = [code.variable(x.kind, "zeroinitializer") for x in cells]
        self._sum(pointers, cells, totals, False)
        if self.guarded:
            # The guard changes only a product that is NaN, and then the sum is NaN too.
            sums = [
                self._across(code.load(x.kind, t), x) for x, t in zip(cells, totals, strict=True)
            ]
            total = reduce(lambda a, b: instruction(code, "add", "double", a, b), sums)
            with code.when(code.emit(f"fcmp uno double {total}, 0.0")):
                self._sum(pointers, cells, totals, True)
        places = [code.offset(pointers[2], cell.offsets[2], 8) for cell in cells]
        with code.when("%adds"):
            for cell, total, place in zip(cells, totals, places, strict=True):
                terms = code.load(cell.kind, total), code.load(cell.kind, place)
                code.store(cell.kind, instruction(code, "add", cell.kind, *terms), total)
        for cell, total, place in zip(cells, totals, places, strict=True):
            code.store(cell.kind, code.load(cell.kind, total), place)

    def _sum(
        self, corner: Sequence[str], cells: list[_Cell], totals: list[str], guards: bool
    ) -> None:
        """A tile of few cells has several accumulators for each, which take turns."""
        code, inner = self.code, self.sums[-1]
        turns = 1 if self.is_cut_short or guards else max(IN_FLIGHT // len(cells), 1)
        start = code.place()
        partial: list[dict[_Cell, str]] = [{} for _ in cells]
        for outer in self._walk(corner, self.sums[:-1]):
            span = turns * (self.width if self.along_sum else 1)
            for pointers, count in self._blocks(outer, inner, span):
                loaded: dict[tuple[int, ...], str] = {}
                for turn in self._cells(inner, count):
                    for cell, own in zip(cells, partial, strict=True):
                        offsets = tuple(map(sum, zip(cell.offsets, turn.offsets, strict=True)))
                        term = _Cell(offsets, cell.width * turn.width)
                        if term not in own:
                            with code.inserting(start):
                                own[term] = code.variable(term.kind, "zeroinitializer")
                        factors = [self._factor(pointers, term, k, loaded) for k in (0, 1)]
                        add_product(code, own[term], term.kind, factors, guards)
        for cell, own, total in zip(cells, partial, totals, strict=True):
            values = [code.load(term.kind, variable) for term, variable in own.items()]
            if self.along_sum:
                values = list(map(self._across, values, own))
            value = reduce(lambda a, b: instruction(code, "add", cell.kind, a, b), values)
            code.store(cell.kind, value, total)

    def _factor(
        self, pointers: Sequence[str], term: _Cell, side: int, loaded: dict[tuple[int, ...], str]
    ) -> str:
        code, key = self.code, (side, term.offsets[side], term.width)
        if key not in loaded:
            place = code.offset(pointers[side], term.offsets[side], 8)
            loaded[key] = code.gather(place, self.vector.steps[side], term.width)
        return loaded[key]

    def _across(self, vector: str, cell: _Cell) -> str:
        """The sum of its entries."""
        entries = self.code.entries(vector, cell.width)
        while len(entries) > 1:
            entries = [*entries[2:], instruction(self.code, "add", "double", *entries[:2])]
        return entries[0]


def _pieces(count: int, size: int) -> list[tuple[int, int]]:
    """The sizes into which `count` is cut, and how many there are of each."""
    return [(size, count // size), (count % size, int(count % size > 0))]
