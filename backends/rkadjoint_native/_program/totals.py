"""The running total of a parameter's cotangents, to which the kernels add in place.

The cotangent of a matrix is a product of thin factors at each stage. Adding that would be a pass
over memory for each. So the kernel gives the factors, and those of many stages are multiplied at
once.
"""

from collections.abc import Hashable
from dataclasses import replace
from itertools import chain, pairwise
from math import prod
from typing import Any, NamedTuple

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._graph.factors import factors_in
from rkadjoint_native._kernels.numbers import DOUBLE
from rkadjoint_native._kernels.products import Axis, multiply
from rkadjoint_native._llvm.assembly import Lines
from rkadjoint_native._program import namespace
from rkadjoint_native._program.calls import Call, Origin, Result
from rkadjoint_native._program.code import current
from rkadjoint_native._program.copies import overwrite
from rkadjoint_native._program.values import (
    Shape,
    Strided,
    Value,
    allocate,
    copy,
    lanes_first,
    row_major,
    settled,
)


class _Piece(NamedTuple):
    """A stretch of an output. Its `ids` are its entries, or else its two factors."""

    start: int
    shape: Shape
    ids: tuple[tuple[int, ...], ...]
    wide: tuple[bool, ...]
    guarded: bool = False

    @property
    def key(self) -> Hashable:
        return self.start, self.shape, tuple(map(len, self.ids)), self.wide, self.guarded


def _pieces(call: Call, position: int) -> list[_Piece]:
    graph, lanes = call.graph, call.lanes
    if (key := ("pieces", position, lanes.inputs, lanes.size > 1)) in graph.derived:
        return graph.derived[key]
    output, products = graph.outputs[position], []
    if factors := factors_in(graph, output):
        is_wide = np.frombuffer(graph.reached_from_inputs(lanes.inputs), bool)
    for start, left, right, guarded in factors:
        wide = tuple(lanes.size > 1 and bool(is_wide[x].any()) for x in (left, right))
        if lanes.size == 1 or sum(wide) == 1:
            ids = tuple(tuple(x.ravel().tolist()) for x in (left, right))
            products.append(_Piece(start, (left.shape[1], right.shape[1]), ids, wide, guarded))
    edges = [0, *chain(*((x.start, x.start + prod(x.shape)) for x in products)), len(output)]
    graph.derived[key] = products + [
        _Piece(start, (stop - start,), (tuple(output[start:stop]),), (lanes.size > 1,))
        for start, stop in list(pairwise(edges))[::2]
        if start < stop
    ]
    return graph.derived[key]


class _Sum:
    """Its `value` has an axis of lanes, and then the shape of the piece."""

    def __init__(self, shape: Shape, start: Lines) -> None:
        with current().inserting(start):
            self.value = copy(allocate(shape, DOUBLE), 0.0)

    def add(self, call: Call, piece: _Piece) -> None:
        place = self.value.base, self.value.offset
        call.further.append(Result(piece.ids[0], piece.wide[0], True, *place))

    def finish(self) -> None:
        pass


class _Product:
    """Like a `_Sum`. The factors wait in rows, a pair for each stage."""

    def __init__(self, lanes: int, piece: _Piece, start: Lines) -> None:
        code, self.guarded = current(), piece.guarded
        rank = len(piece.ids[0]) // piece.shape[0]
        m, n = (
            size * (lanes if wide else 1)
            for size, wide in zip(piece.shape, piece.wide, strict=True)
        )
        self.capacity = max(policy.MOST_DEFERRED_TERMS // rank, 1)
        # Rows of an odd number of cache lines spread over all the sets of a cache.
        widths = [(-(-rank * size // 8) | 1) * 8 for size in (m, n)]
        self.rows = [allocate((self.capacity, k), DOUBLE, (k, 1)) for k in widths]
        self.axes = [Axis(self.capacity, widths[0], widths[1], 0)]
        self.axes += [Axis(rank, m, n, 0)] * (rank > 1)
        self.axes += Axis(m, 1, 0, n), Axis(n, 0, 1, 1)
        strides = (1, n, lanes) if piece.wide[1] else (n, lanes * n, 1)
        self.value = allocate((lanes, *piece.shape), DOUBLE, strides)
        with code.inserting(start):
            self.count, self.begun = code.variable("i64", "0"), code.variable("i1", "false")

    def add(self, call: Call, piece: _Piece) -> None:
        code = current()
        with code.inserting(call.before):
            with code.when(
                code.emit(f"icmp eq i64 {code.load('i64', self.count)}, {self.capacity}")
            ):
                self._multiply()
            count = code.load("i64", self.count)
            code.store("i64", code.emit(f"add i64 {count}, 1"), self.count)
            for ids, wide, rows in zip(piece.ids, piece.wide, self.rows, strict=True):
                row = code.offset(rows.base, count, rows.step(0))
                call.further.append(Result(ids, wide, False, row, rows.offset))

    def _multiply(self) -> None:
        code, pointers = current(), [x.pointer() for x in (*self.rows, self.value)]
        begun, count = code.load("i1", self.begun), code.load("i64", self.count)
        multiply(code, self.axes, pointers, self.guarded, begun, count)
        code.store("i1", "true", self.begun)
        code.store("i64", "0", self.count)

    def finish(self) -> None:
        code = current()
        count = code.load("i64", self.count)
        with code.when(code.emit(f"icmp ne i64 {count}, 0")):
            self._multiply()
        with code.when(code.emit(f"icmp eq i64 {count}, 0")):
            copy(self.value, 0.0)


class Total:
    """It starts at zero. `total + term` changes it, and nothing reads it before it is `final`."""

    def __init__(self, shape: Shape, dtype: np.dtype[Any]) -> None:
        self.shape, self.dtype, self._start = shape, dtype, current().place()
        self._parts: dict[Hashable, tuple[int, _Sum | _Product]] = {}
        self._others: _Sum | None = None
        """Of the terms that no kernel adds."""
        self._calls, self._depth = list[Call](), current().depth

    def __add__(self, term: Any) -> "Total":
        origin = current().origins.get(term) if isinstance(term, Strided) else None
        if not (isinstance(origin, Origin) and self._takes(origin, term)):
            self._others = others = self._others or _Sum(self.shape, self._start)
            overwrite(others.value, others.value + term)
            return self
        call, lanes = origin.call, origin.call.lanes.size
        self._calls.append(call)
        for piece in _pieces(*origin):
            if (key := (piece.key, lanes)) not in self._parts:
                is_product = len(piece.ids) == 2
                self._parts[key] = (
                    piece.start,
                    (
                        _Product(lanes, piece, self._start)
                        if is_product
                        else _Sum((lanes, *piece.shape), self._start)
                    ),
                )
            self._parts[key][1].add(call, piece)
        return self

    def _takes(self, origin: Origin, term: Strided) -> bool:
        """The call must run just when this sum is taken, and after the total began."""
        call, position = origin
        has_lanes = call.lanes.size == 1 or call.lanes.outputs[position]
        is_here = call.blocks == current().blocks and len(call.blocks) > self._depth
        return term.shape == self.shape and has_lanes and is_here and call not in self._calls

    def final(self) -> Value:
        pieces = sorted(self._parts.values(), key=lambda pair: pair[0])
        for _, part in pieces:
            part.finish()
        total = self._joined([(start, part.value) for start, part in pieces]) if pieces else None
        if self._others:
            total = self._others.value if total is None else total + self._others.value
        if total is None:
            return namespace.zeros(self.shape, self.dtype)
        return namespace.astype(settled(total) if isinstance(total, Strided) else total, self.dtype)

    def _joined(self, pieces: list[tuple[int, Strided]]) -> Strided:
        (_, first), shape = pieces[0], self.shape
        lanes = first.shape[0]
        flat = lanes, prod(shape) // lanes
        if len(pieces) == 1 and first.ndim == 2:
            return replace(
                first, shape=shape, strides=(lanes_first if lanes > 1 else row_major)(shape)
            )
        if len(pieces) == 1 and shape in (first.shape, first.shape[1:]):
            return replace(first, shape=shape, strides=first.strides[-len(shape) :])
        whole = allocate(flat, DOUBLE, row_major(flat))
        overlap = sum(prod(value.shape) for _, value in pieces) > prod(shape)
        if overlap:
            copy(whole, 0.0)
        for start, value in pieces:
            strides = flat[1], *row_major(value.shape[1:])
            window = replace(whole.window(1, start, 1), shape=value.shape, strides=strides)
            copy(window, window + value if overlap else value)
        return replace(whole, shape=shape, strides=row_major(shape))
