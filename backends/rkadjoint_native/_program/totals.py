"""The running total of a parameter's cotangents, to which the kernels add in place.

The cotangent of a matrix is a product of thin factors at each stage. Adding that would be a pass
over memory for each. So the kernel gives the factors, and those of many stages are multiplied at
once.
"""

from collections.abc import Hashable
from dataclasses import replace
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import Graph, Ids, compact
from rkadjoint_native._graph.products import LEFT, RIGHT, Axis, Product, in_order
from rkadjoint_native._kernels.numbers import DOUBLE, SINGLE
from rkadjoint_native._kernels.products import multiply
from rkadjoint_native._kernels.vectors import Reals, precision_of
from rkadjoint_native._llvm.assembly import CACHE_LINE, Lines
from rkadjoint_native._program import namespace
from rkadjoint_native._program.calls import Delivery, KernelCall, Origin
from rkadjoint_native._program.code import Address, current
from rkadjoint_native._program.copies import overwrite
from rkadjoint_native._program.extents import Shape, known
from rkadjoint_native._program.shapes import element_count, lanes_first, row_major
from rkadjoint_native._program.values import Strided, Value, allocate, copy, settled


class _OutputPiece(NamedTuple):
    """A stretch of a kernel's output: single numbers, an array, or the product of two arrays.

    Attributes:
        start: Its first entry in the output.
        size: How many entries it has.
        ids: What the kernel delivers: its numbers, or the id of its array; or each factor.
        sizes: The number of entries in each of those.
        wide: Whether each of those has lanes.
        single: Whether they are in single precision.
        product: How the factors are multiplied, if they are delivered.
    """

    start: int
    size: int
    ids: tuple[Ids, ...]
    sizes: tuple[int, ...]
    wide: tuple[bool, ...]
    single: bool = False
    product: Product | None = None

    @property
    def dtype(self) -> np.dtype[Any]:
        """The dtype of what is delivered."""
        return SINGLE if self.single else DOUBLE

    @property
    def key(self) -> Hashable:
        """What is equal for the pieces of different kernels that can be added up together."""
        return self._replace(ids=())


def _pieces(call: KernelCall, position: int) -> list[_OutputPiece]:
    """Cut one output of a call into arrays, and the single numbers between them."""
    graph = call.graph
    has_lanes = call.cases.size > 1
    key = "pieces", position, call.cases.inputs, has_lanes
    if key not in graph.derived:
        output = graph.outputs[position]
        arrays = [_array_piece(call, start, array) for start, array in _arrays_in(graph, output)]
        starts = [0, *(piece.start + piece.size for piece in arrays)]
        stops = [*(piece.start for piece in arrays), len(output)]
        plain = []
        for start, stop in zip(starts, stops, strict=True):
            if start < stop:
                ids = compact(output[start:stop])
                plain.append(_OutputPiece(start, len(ids), (ids,), (len(ids),), (has_lanes,)))
        graph.derived[key] = arrays + plain
    return graph.derived[key]


def _arrays_in(graph: Graph, output: Ids) -> list[tuple[int, int]]:
    """The place and the id of each array whose numbers are a stretch of an output, in order."""
    found = []
    for ids, array in graph.unpacked.items():
        if ids[0] in output:
            start = output.index(ids[0])
            if len(ids) > 1 and compact(output[start : start + len(ids)]) == ids:
                found.append((start, array))
    return sorted(found)


def _array_piece(call: KernelCall, start: int, array: int) -> _OutputPiece:
    """The piece for an array, which is its two factors if it is the product of thin ones."""
    graph = call.graph
    has_lanes = call.cases.size > 1
    size, single = graph.arrays[array]
    whole = _OutputPiece(start, size, ((array,),), (size,), (has_lanes,), single)
    block = graph.block_of(array)
    if block.op != "product" or not graph.arrays.keys() >= set(block.reads(0)):
        return whole
    factors = block.reads(0)
    sizes = tuple(graph.arrays[factor].size for factor in factors)
    is_wide = graph.reached_from_inputs(call.cases.inputs)
    wide = tuple(has_lanes and bool(is_wide[factor]) for factor in factors)
    product: Product = block.detail
    is_thin = (
        policy.LEAST_SAVING * sum(sizes) <= size and 2 * product.rank <= policy.MOST_DEFERRED_TERMS
    )
    if not (is_thin and product.fills_result and sum(wide) == has_lanes):
        return whole
    return whole._replace(ids=tuple(zip(factors)), sizes=sizes, wide=wide, product=product)


class _PlainSum:
    """The sum of plain pieces. Its `value` is cleared by code that is put at `beginning`."""

    def __init__(self, shape: Shape, dtype: np.dtype[Any], beginning: Lines) -> None:
        with current().inserting(beginning):
            self.value = copy(allocate(shape, dtype), 0.0)

    def add(self, call: KernelCall, piece: _OutputPiece) -> None:
        """Have a call add its piece."""
        address = Address(self.value.base, self.value.offset)
        call.further.append(Delivery(piece.ids[0], piece.wide[0], True, address, piece.single))

    def finish(self) -> None:
        """Do nothing, since `value` is always up to date."""


class _DeferredProduct:
    """The sum of pieces that are products, whose factors wait in two tables, a row for each call.

    Attributes:
        value: The sum, of shape `(lanes, rows, columns)`. It is complete after `finish`.
    """

    def __init__(self, lanes: int, piece: _OutputPiece, product: Product, beginning: Lines) -> None:
        code = current()
        self._product = product
        self._capacity = policy.MOST_DEFERRED_TERMS // product.rank
        self._strides = [lanes if wide else 1 for wide in piece.wide]
        widths = [size * stride for size, stride in zip(piece.sizes, self._strides, strict=True)]
        if product.rank == 1:
            widths = [_padded_width(width, piece.dtype) for width in widths]
        self._tables = [allocate((self._capacity, x), piece.dtype, (x, 1)) for x in widths]

        # The lanes count as further rows or columns, on the side of the factor that has them.
        side = RIGHT if piece.wide[RIGHT] else LEFT
        columns = min((x.result for x in product.axes if x.result and x.steps[side]), default=1)
        shape = lanes, piece.size // columns, columns
        self.value = allocate(shape, piece.dtype, (columns, lanes * columns, 1))
        axes = []
        for length, left, right, result in product.axes:
            spread = result * lanes if result >= columns else result
            axes.append(
                Axis(length, left * self._strides[LEFT], right * self._strides[RIGHT], spread)
            )
        over_lanes = Axis(lanes, int(piece.wide[LEFT]), int(piece.wide[RIGHT]), columns)
        over_calls = Axis(self._capacity, widths[LEFT], widths[RIGHT], 0)
        self._axes = in_order([*axes, over_lanes, over_calls])
        with code.inserting(beginning):
            self._waiting = code.variable("i64", "0")
            self._has_value = code.variable("i1", "false")

    def add(self, call: KernelCall, piece: _OutputPiece) -> None:
        """Have a call write its factors to the next row, after making room if there is none."""
        code = current()
        with code.inserting(call.before):
            is_full = code.emit(f"icmp eq i64 {code.load('i64', self._waiting)}, {self._capacity}")
            with code.when(is_full):
                self._multiply()
            row = code.load("i64", self._waiting)
            code.store("i64", code.emit(f"add i64 {row}, 1"), self._waiting)
            for ids, wide, table in zip(piece.ids, piece.wide, self._tables, strict=True):
                address = Address(code.offset(table.base, row, table.step(0)), table.offset)
                call.further.append(Delivery(ids, wide, False, address, piece.single))

    def finish(self) -> None:
        """Multiply the factors that still wait. There are none only if no call has run."""
        code = current()
        waiting = code.load("i64", self._waiting)
        with code.when(code.emit(f"icmp ne i64 {waiting}, 0")):
            self._multiply()
        with code.when(code.emit(f"icmp eq i64 {waiting}, 0")):
            copy(self.value, 0.0)

    def _multiply(self) -> None:
        code = current()
        product = self._product
        precision = precision_of(product.single)
        places = zip((*self._tables, self.value), product.starts, (*self._strides, 1), strict=True)
        arrays = [
            Reals(array.pointer(), precision).moved(code, start, stride)
            for array, start, stride in places
        ]
        has_value = code.load("i1", self._has_value)
        # The outermost sum runs over the calls, and over the terms of each if those follow on.
        terms_of_a_call = next(x.length for x in self._axes if not x.result) // self._capacity
        terms = code.emit(f"mul i64 {code.load('i64', self._waiting)}, {terms_of_a_call}")
        multiply(code, self._axes, arrays, precision, product.guarded, has_value, terms)
        code.store("i1", "true", self._has_value)
        code.store("i64", "0", self._waiting)


def _padded_width(entries: int, dtype: np.dtype[Any]) -> int:
    """Round a row up to an odd number of cache lines. Such rows spread over all of a cache."""
    per_line = CACHE_LINE // dtype.itemsize
    return (ceil(entries / per_line) | 1) * per_line


class _Summand(NamedTuple):
    """The sum of some pieces, and the entry of the total at which they start."""

    start: int
    sum: _PlainSum | _DeferredProduct


class RunningTotal:
    """A sum that starts at zero. `total + term` changes it, and only `final` reads it."""

    def __init__(self, shape: Shape, dtype: np.dtype[Any]) -> None:
        code = current()
        self.shape = shape
        self.dtype = dtype
        self._beginning = code.gap()
        self._depth = code.depth
        self._calls: list[KernelCall] = []
        self._summands: dict[Hashable, _Summand] = {}
        # This sums the terms that no kernel adds.
        self._others: _PlainSum | None = None

    def __add__(self, term: Any) -> "RunningTotal":
        origin = current().origins.get(term) if isinstance(term, Strided) else None
        if isinstance(origin, Origin) and self._can_take_from(origin, term):
            self._take_from(origin)
        else:
            if self._others is None:
                self._others = _PlainSum(self.shape, DOUBLE, self._beginning)
            overwrite(self._others.value, self._others.value + term)
        return self

    def _can_take_from(self, origin: Origin, term: Strided) -> bool:
        """Tell whether the call that computes a term can add it itself."""
        call, position = origin
        has_all_lanes = call.cases.size == 1 or call.cases.outputs[position]
        # It must run just when this sum is taken, and after the total began.
        is_here = call.blocks == current().blocks and len(call.blocks) > self._depth
        return term.shape == self.shape and has_all_lanes and is_here and call not in self._calls

    def _take_from(self, origin: Origin) -> None:
        call, position = origin
        lanes = call.cases.size
        self._calls.append(call)
        for piece in _pieces(call, position):
            key = piece.key, lanes
            if key not in self._summands:
                self._summands[key] = _Summand(piece.start, self._new_sum(lanes, piece))
            self._summands[key].sum.add(call, piece)

    def _new_sum(self, lanes: int, piece: _OutputPiece) -> _PlainSum | _DeferredProduct:
        if piece.product is not None:
            return _DeferredProduct(lanes, piece, piece.product, self._beginning)
        return _PlainSum((lanes, piece.size), piece.dtype, self._beginning)

    def final(self) -> Value:
        """Return the total of all the terms."""
        summands = sorted(self._summands.values(), key=lambda summand: summand.start)
        for summand in summands:
            summand.sum.finish()
        total: Value
        if summands and self._others:
            total = self._joined(summands) + self._others.value
        elif summands:
            total = settled(self._joined(summands))
        elif self._others:
            total = settled(self._others.value)
        else:
            return namespace.zeros(self.shape, self.dtype)
        return namespace.astype(total, self.dtype)

    def _joined(self, summands: list[_Summand]) -> Strided:
        """Put the sums of the pieces together in the total's shape. A single one is not copied."""
        shape = self.shape
        first = summands[0].sum.value
        lanes = known(first.shape[0])
        if len(summands) == 1 and first.has_strides(lanes_first(first.shape)):
            strides = lanes_first(shape) if lanes > 1 else row_major(shape)
            return replace(first, shape=shape, strides=strides)
        if len(summands) == 1 and shape == first.shape:
            return first

        entries = known(element_count(shape)) // lanes
        is_single = all(summand.sum.value.dtype == SINGLE for summand in summands)
        whole = allocate((lanes, entries), SINGLE if is_single else DOUBLE, (entries, 1))
        # Different kernels may have cut the output in different ways.
        covered = sum(known(element_count(summand.sum.value.shape)) for summand in summands)
        overlaps = covered > lanes * entries
        if overlaps:
            copy(whole, 0.0)
        for summand in summands:
            value = summand.sum.value
            strides = entries, *row_major(value.shape[1:])
            window = replace(whole.window(1, summand.start, 1), shape=value.shape, strides=strides)
            copy(window, window + value if overlaps else value)
        return replace(whole, shape=shape, strides=row_major(shape))
