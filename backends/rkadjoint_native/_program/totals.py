"""The running total of a parameter's cotangents, to which the kernels add in place.

The cotangent of a matrix is a product of thin factors at each stage. Adding that would be a pass
over memory for each. So the kernel gives the factors, and those of many stages are multiplied at
once.
"""

from collections.abc import Hashable
from dataclasses import replace
from math import ceil, prod
from typing import Any, NamedTuple

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._graph.factors import factors_in
from rkadjoint_native._kernels.numbers import DOUBLE
from rkadjoint_native._kernels.products import Axis, multiply
from rkadjoint_native._llvm.assembly import CACHE_LINE, WORD, Lines
from rkadjoint_native._program import namespace
from rkadjoint_native._program.calls import Delivery, KernelCall, Origin
from rkadjoint_native._program.code import Address, current
from rkadjoint_native._program.copies import overwrite
from rkadjoint_native._program.extents import Shape, known
from rkadjoint_native._program.shapes import element_count, lanes_first, row_major
from rkadjoint_native._program.values import Strided, Value, allocate, copy, settled


class _OutputPiece(NamedTuple):
    """A stretch of a kernel's output, which is either plain or the product of two factors.

    Attributes:
        start: Its first entry in the output.
        shape: `(entries,)` if it is plain, and `(rows, columns)` for a product.
        ids: Its entries; or else its factors, of shapes `(rank, rows)` and `(rank, columns)`.
        wide: For each list of `ids`, whether it has lanes.
        guarded: Whether a product is zero if either factor is, even beside NaN.
    """

    start: int
    shape: tuple[int, ...]
    ids: tuple[tuple[int, ...], ...]
    wide: tuple[bool, ...]
    guarded: bool = False

    @property
    def key(self) -> Hashable:
        """What is equal for the pieces of different kernels that can be added up together."""
        return self.start, self.shape, tuple(map(len, self.ids)), self.wide, self.guarded


def _pieces(call: KernelCall, position: int) -> list[_OutputPiece]:
    """Cut one output of a call into products, and the plain pieces between them."""
    graph = call.graph
    has_lanes = call.cases.size > 1
    key = "pieces", position, call.cases.inputs, has_lanes
    if key not in graph.derived:
        output = graph.outputs[position]
        products = _products(call, position)
        starts = [0, *(piece.start + prod(piece.shape) for piece in products)]
        stops = [*(piece.start for piece in products), len(output)]
        plain = [
            _OutputPiece(start, (stop - start,), (tuple(output[start:stop]),), (has_lanes,))
            for start, stop in zip(starts, stops, strict=True)
            if start < stop
        ]
        graph.derived[key] = products + plain
    return graph.derived[key]


def _products(call: KernelCall, position: int) -> list[_OutputPiece]:
    """Find the products in an output. If it has lanes, just one of the factors must have them."""
    found = factors_in(call.graph, call.graph.outputs[position])
    if not found:
        return []
    has_lanes = call.cases.size > 1
    is_wide = np.frombuffer(call.graph.reached_from_inputs(call.cases.inputs), bool)
    products = []
    for start, left, right, guarded in found:
        wide = tuple(has_lanes and bool(is_wide[factor].any()) for factor in (left, right))
        if not has_lanes or sum(wide) == 1:
            ids = tuple(tuple(factor.ravel().tolist()) for factor in (left, right))
            products.append(
                _OutputPiece(start, (left.shape[1], right.shape[1]), ids, wide, guarded)
            )
    return products


class _PlainSum:
    """The sum of plain pieces. Its `value` is cleared by code that is put at `beginning`."""

    def __init__(self, shape: Shape, beginning: Lines) -> None:
        with current().inserting(beginning):
            self.value = copy(allocate(shape, DOUBLE), 0.0)

    def add(self, call: KernelCall, piece: _OutputPiece) -> None:
        """Have a call add its piece."""
        address = Address(self.value.base, self.value.offset)
        call.further.append(Delivery(piece.ids[0], piece.wide[0], True, address))

    def finish(self) -> None:
        """Do nothing, since `value` is always up to date."""


class _DeferredProduct:
    """The sum of pieces that are products, whose factors wait in two tables, a row for each call.

    Attributes:
        value: The sum, of shape `(lanes, rows, columns)`. It is complete after `finish`.
    """

    def __init__(self, lanes: int, piece: _OutputPiece, beginning: Lines) -> None:
        code = current()
        rank = len(piece.ids[0]) // piece.shape[0]
        # The lanes count as further rows or columns, on the side of the factor that has them.
        rows = piece.shape[0] * lanes if piece.wide[0] else piece.shape[0]
        columns = piece.shape[1] * lanes if piece.wide[1] else piece.shape[1]
        widths = _padded_width(rank * rows), _padded_width(rank * columns)
        self._guarded = piece.guarded
        self._capacity = max(policy.MOST_DEFERRED_TERMS // rank, 1)
        self._tables = [allocate((self._capacity, width), DOUBLE, (width, 1)) for width in widths]
        self._axes = [Axis(self._capacity, *widths, 0)]
        if rank > 1:
            self._axes.append(Axis(rank, rows, columns, 0))
        self._axes += [Axis(rows, 1, 0, columns), Axis(columns, 0, 1, 1)]

        strides = (1, columns, lanes) if piece.wide[1] else (columns, lanes * columns, 1)
        self.value = allocate((lanes, *piece.shape), DOUBLE, strides)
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
                call.further.append(Delivery(ids, wide, False, address))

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
        places = [array.pointer() for array in (*self._tables, self.value)]
        has_value = code.load("i1", self._has_value)
        waiting = code.load("i64", self._waiting)
        multiply(code, self._axes, places, self._guarded, adds=has_value, terms=waiting)
        code.store("i1", "true", self._has_value)
        code.store("i64", "0", self._waiting)


def _padded_width(doubles: int) -> int:
    """Round a row up to an odd number of cache lines. Such rows spread over all of a cache."""
    per_line = CACHE_LINE // WORD
    return (ceil(doubles / per_line) | 1) * per_line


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
                self._others = _PlainSum(self.shape, self._beginning)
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
        if len(piece.ids) == 2:
            return _DeferredProduct(lanes, piece, self._beginning)
        return _PlainSum((lanes, *piece.shape), self._beginning)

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
        if len(summands) == 1 and first.ndim == 2:
            strides = lanes_first(shape) if lanes > 1 else row_major(shape)
            return replace(first, shape=shape, strides=strides)
        if len(summands) == 1 and shape in (first.shape, first.shape[1:]):
            return replace(first, shape=shape, strides=first.strides[-len(shape) :])

        entries = known(element_count(shape)) // lanes
        whole = allocate((lanes, entries), DOUBLE, (entries, 1))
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
