"""Turning the entries of a tape into the blocks of a graph.

On the tape every number has an id. In the graph, the result of a matrix product or of a linear
system is one array, and so is the large work around it. An array is taken apart only when something
needs its numbers.
"""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import chain, pairwise
from math import prod
from typing import Any, NamedTuple

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import ONE, Graph, IdArray, Ids, id_array
from rkadjoint_native._graph.products import Axis, Product, loops_through
from rkadjoint_native._graph.systems import Systems
from rkadjoint_native._record.views import View, unpacked

Operand = bytes | View | int

_PACKED = -1
"""The name of a number that is in an array which has not been taken apart."""


class _Array(NamedTuple):
    """The `size` results of an entry from the tape's id `first` on, which are the array `name`."""

    first: int
    size: int
    name: int


class _Entries(NamedTuple):
    """Some numbers as entries of the array `name`: from `start` on, with a step for each axis."""

    name: int
    start: int
    steps: tuple[int, ...]


class Expansion:
    """Adds the entries of a tape to a graph, in which the tape's id `i` is `names[i]`.

    Args:
        takes_arrays: Whether large entrywise operations and sums become arrays, as products do.
        single: Whether arrays are in single precision.
        require_room: Raises if so many operations on single numbers are too many.
    """

    def __init__(
        self,
        graph: Graph,
        names: IdArray,
        takes_arrays: bool,
        single: bool,
        require_room: Callable[[int], None],
    ) -> None:
        self._graph = graph
        self._names = names
        self._takes_arrays = takes_arrays
        self._single = single
        self._require_room = require_room
        self._arrays: list[_Array] = []
        self._work = 0

    def add(self, first: int, op: str, *arguments: Any) -> None:
        """Add one entry, whose results have the tape's ids from `first` on."""
        if op in ("dot", "product"):
            a_shape, a, b_shape, b = arguments
            left, right = unpacked(a).reshape(a_shape), unpacked(b).reshape(b_shape)
            self._add_sums(first, left, right, is_product=op == "product")
        elif op == "solve":
            self._add_solutions(first, *arguments)
        elif op == "ragged_dot":
            self._name(first, self._ragged_dot(*arguments))
        elif op == "look_up":
            self._name(first, self._look_up(*arguments))
        elif op == "call":
            self._name(first, self._call(*arguments))
        elif all(type(x) is int for x in arguments) and not self._arrays:
            (self._names[first],) = self._graph.apply(
                op, *([self._names.item(x)] for x in arguments)
            )
        else:
            self._add_entrywise(first, op, list(map(unpacked, arguments)))

    def named(self, ids: IdArray) -> IdArray:
        """The graph's id of each of these numbers, for which arrays are taken apart."""
        names = self._names[ids]
        if not self._arrays or not (names == _PACKED).any():
            return names
        for owner in np.unique(self._owners(ids[names == _PACKED])).tolist():
            first, size, name = self._arrays[owner]
            numbers = self._graph.unpack(name, size)
            self._names[first : first + size] = id_array(numbers)
        return self._names[ids]

    # Entries as single numbers

    def _name(self, first: int, ids: Ids) -> None:
        self._names[first : first + len(ids)] = id_array(ids)

    def _spend(self, work: int) -> None:
        self._work += work
        self._require_room(self._work)

    def _ragged_dot(self, edges: bytes, a: bytes, b: bytes) -> Ids:
        left, right = (self.named(unpacked(x)).tolist() for x in (a, b))
        self._spend(len(left))
        pairs = list(zip(left, right, strict=True))
        spans = pairwise(np.frombuffer(edges, np.int64).tolist())
        return self._graph.dot(pairs[start:stop] for start, stop in spans)

    def _look_up(self, op: str, table: bytes, keys: bytes) -> Ids:
        detail = tuple(self.named(unpacked(table)).tolist())
        names = self.named(unpacked(keys)).tolist()
        self._spend(len(names))
        return self._graph.apply(op, names, detail=detail)

    def _call(self, inner: Graph, count: int, *inputs: Operand) -> Ids:
        calls: list[list[Ids]] = [[] for _ in range(count)]
        for operand, ids in zip(inputs, inner.inputs, strict=True):
            rows = self.named(unpacked(operand)).reshape(-1, len(ids)).tolist() if ids else [[]]
            for k, arguments in enumerate(calls):
                arguments.append(rows[k % len(rows)])
        outputs = chain(*self._graph.inline(inner, calls))
        return list(chain(*outputs))

    # Entries that may be arrays

    def _add_entrywise(self, first: int, op: str, operands: list[IdArray]) -> None:
        size = prod(np.broadcast_shapes(*((x.size,) for x in operands)))
        if self._suits_an_array(size, operands):
            names = [self._array_of(x) if x.size > 1 else self.named(x).item() for x in operands]
            (name,) = self._graph.apply(op, *zip(names))
            self._name_array(first, size, name)
            return
        self._spend(size)
        columns = np.broadcast_arrays(*(self.named(x).ravel() for x in operands))
        self._name(first, self._graph.apply(op, *(x.tolist() for x in columns)))

    def _add_sums(self, first: int, a: IdArray, b: IdArray, is_product: bool) -> None:
        """Add the sums over the last axis of `a * b`, with broadcasting."""
        shape = np.broadcast_shapes(a.shape, b.shape)
        size = prod(shape[:-1])
        if is_product or self._suits_an_array(prod(shape), [a, b]):
            left, right = (self._factor(x.reshape(_padded(x.shape, len(shape)))) for x in (a, b))
            axes = map(Axis, shape, left.steps, right.steps, (*_row_major(shape[:-1]), 0))
            detail = Product(tuple(axes), (left.start, right.start, 0), size, self._single)
            self._name_array(first, size, self._graph.product(detail, left.name, right.name))
            return
        self._spend(prod(shape))
        factors = (np.broadcast_to(self.named(x), shape) for x in (a, b))
        rows = (x.reshape(size, shape[-1]).tolist() for x in factors)
        self._name(first, self._graph.dot(map(zip, *rows)))

    def _add_solutions(
        self, first: int, shape: tuple[int, int, int], a: Operand, b: Operand
    ) -> None:
        systems = Systems(*shape, self._single)
        matrices = self._array_of(unpacked(a).reshape(systems.stacked, systems.rows, systems.rows))
        right = self._array_of(unpacked(b).reshape(shape))
        self._name_array(first, systems.size, self._graph.solve(systems, matrices, right))

    def _suits_an_array(self, work: int, operands: Sequence[IdArray]) -> bool:
        """Whether an operation is large, or else is not small and follows on from an array.

        It is so wherever a kink in each of its entries would be too many to locate.
        """
        if not self._takes_arrays or work <= policy.MOST_NETWORK_KINKS:
            return False
        follows = any(self._array_holding(x.item(0)) is not None for x in operands)
        return follows or work > policy.MOST_KINKS

    def _name_array(self, first: int, size: int, name: int) -> None:
        self._arrays.append(_Array(first, size, name))
        self._names[first : first + size] = _PACKED

    def _array_holding(self, i: int) -> _Array | None:
        place = bisect_right(self._arrays, i, key=lambda array: array.first)
        array = self._arrays[place - 1] if place else None
        return array if array is not None and i < array.first + array.size else None

    def _owners(self, ids: IdArray) -> IdArray:
        """The place, in the list of arrays, of the one that holds each id; or -1."""
        edges = list(chain(*((first, first + size) for first, size, _ in self._arrays)))
        places = np.searchsorted(edges, ids, "right")
        return np.where(places % 2, places // 2, -1)

    # Numbers as arrays

    def _factor(self, ids: IdArray) -> _Entries:
        """Find some numbers in an array, which is made if they are in none."""
        found = self._in_one_array(ids)
        if found is not None:
            return found
        distinct = _without_repeats(ids)
        return _Entries(self._array_of(distinct), 0, _row_major(distinct.shape))

    def _in_one_array(self, ids: IdArray) -> _Entries | None:
        """Find some numbers in the array or the input that they are a view of, if there is one."""
        view = View.of(ids)
        array = None if view is None else self._array_holding(view.least)
        if view is not None and array is not None:
            is_inside = view.is_nested and view.greatest < array.first + array.size
            return _Entries(array.name, view.first - array.first, view.steps) if is_inside else None
        view = View.of(self._names[ids])
        if view is None or not view.is_nested or view.first == _PACKED:
            return None
        span = range(view.least, view.greatest + 1)
        if len(span) > 1 and self._graph.input_holding(span) is None:
            return None
        return _Entries(self._graph.pack(span, self._single), 0, view.steps)

    def _array_of(self, ids: IdArray) -> int:
        """The name of the flat array of some numbers, which is the sum of its pieces."""
        whole = self._in_one_array(ids)
        if whole is not None:
            return self._placed(whole, View(0, ids.shape, _row_major(ids.shape)), ids.size)
        ids = ids.ravel()
        owners = self._owners(ids)
        pieces = []
        for owner in np.unique(owners).tolist():
            pieces.append(self._piece(ids, np.flatnonzero(owners == owner), owner >= 0))
            if pieces[-1] is None or len(pieces) > policy.MOST_PIECES:
                return self._packed(ids)
        (name,) = self._graph.dot([[(piece, ONE) for piece in pieces if piece is not None]])
        return name

    def _piece(self, ids: IdArray, places: IdArray, is_in_array: bool) -> int | None:
        """The array that has `ids[places]` in those places, and zeros; or None if it is ragged."""
        loops = loops_through(np.array([places, ids[places]]))
        if loops is None and not is_in_array:
            loops = loops_through(places[None])
        if loops is None:
            return None
        target = View(places.item(0), tuple(x[0] for x in loops), tuple(x[1] for x in loops))
        sources = ids[places].reshape(target.shape)
        factor = self._in_one_array(sources)
        if factor is None and not is_in_array:
            distinct = _without_repeats(sources)
            factor = _Entries(self._packed(distinct), 0, _row_major(distinct.shape))
        return None if factor is None else self._placed(factor, target, ids.size)

    def _placed(self, factor: _Entries, target: View, size: int) -> int:
        """An array of `size` zeros, but for the numbers of a factor at the places `target`."""
        loops = zip(target.shape, factor.steps, target.steps, strict=True)
        axes = tuple(Axis(length, step, 0, target_step) for length, step, target_step in loops)
        detail = Product(axes, (factor.start, 0, target.first), size, self._single)
        return self._graph.product(detail, factor.name)

    def _packed(self, ids: IdArray) -> int:
        self._spend(ids.size)
        return self._graph.pack(self.named(ids).ravel().tolist(), self._single)


def _padded(shape: tuple[int, ...], ndim: int) -> tuple[int, ...]:
    return (1,) * (ndim - len(shape)) + shape


def _row_major(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The steps of an array in row-major order. An axis of length 1 has none, so it broadcasts."""
    return tuple(prod(shape[k + 1 :]) if length > 1 else 0 for k, length in enumerate(shape))


def _without_repeats(ids: IdArray) -> IdArray:
    """Cut each axis along which the ids stay the same down to a length of 1."""
    for axis in range(ids.ndim):
        first = ids.take([0], axis)
        if (first == ids).all():
            ids = first
    return ids
