"""What a recorder writes as a function runs: quick to make, and equal for equal functions.

A function is recorded on every call, and only its tape decides which code runs. An array is a
NumPy array of ids, so indexing, joining and reshaping are NumPy's own and leave no entry. The
numbers that the function brings along have negative ids: `~k` is the id of `numbers[k]`. They are
data, and no part of the key.
"""

from array import array
from collections.abc import Hashable, Sequence
from itertools import chain, pairwise
from math import prod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native import policy
from rkadjoint_native._cache import Cache
from rkadjoint_native._graph.graph import ONE, ZERO, Graph, IdArray, Ids

Entry: TypeAlias = tuple[Any, ...]
"""The name of an operation, and then its operands: an id, or the bytes of an array of ids."""

FALSE = -1
"""The id of the number 0, which the derivatives know to be just that."""
TRUE = -2
"""The id of the number 1, which the derivatives know to be just that."""

GRAPHS: Cache[Graph] = Cache(policy.MOST_GRAPHS)
"""The graphs of the tapes that were seen last."""


class GraphTape:
    """The operations of one call of a function, from which its graph can be made.

    Attributes:
        entries: The id of the first result of each operation. An equal one is not repeated.
        count: How many results there are.
        numbers: The constants that the function has used.
        products: How many terms its sums have.
    """

    def __init__(self) -> None:
        self.entries: dict[Entry, int] = {}
        self.count = 0
        self.numbers = array("d", (0.0, 1.0))
        self.products = 0
        self._uses: dict[Hashable, int] = {}
        """How often this run of the function has used each constant."""
        self._first_ids: dict[tuple[Hashable, int], int] = {}

    @property
    def work(self) -> int:
        """How many operations on single numbers it stands for."""
        return self.count + self.products

    # Numbers

    def number(self, value: float) -> int:
        """Add a constant, and return its id."""
        # As text, 0.0 differs from -0.0.
        index = self._first_id(value if value else repr(float(value)))
        if index == ~len(self.numbers):
            self.numbers.append(value)
        return index

    def constant(self, values: NDArray[Any]) -> IdArray:
        """Add an array of constants, and return their ids in its shape."""
        self.require_room(values.size)
        raw = values.astype(np.float64, copy=False).tobytes()
        first = self._first_id(raw)
        if first == ~len(self.numbers):
            self.numbers.frombytes(raw)
        return np.arange(first, first - values.size, -1).reshape(values.shape)

    def _first_id(self, value: Hashable) -> int:
        """The id for one more use of a value: what that use had in an earlier run, or the next."""
        use = self._uses.get(value, 0)
        self._uses[value] = use + 1
        return self._first_ids.setdefault((value, use), ~len(self.numbers))

    def values(self, ids: IdArray) -> NDArray[np.float64]:
        """The values of the constants that have these ids."""
        return np.asarray(np.frombuffer(self.numbers)[~ids])

    def mark(self) -> dict[Hashable, int]:
        """The point that the function has reached, to `rewind` to."""
        return self._uses.copy()

    def rewind(self, mark: dict[Hashable, int] | None = None) -> None:
        """Prepare to run the function again from a mark, or else from its start.

        A constant then gets the id that it had.
        """
        self._uses = {} if mark is None else mark.copy()

    # Operations

    def require_room(self, work: int) -> None:
        """Raise, before so much work is written, if the tape has a limit that this would pass."""

    def scalar(self, entry: Entry) -> int:
        """Add an operation on single ids, and return the id of its result."""
        index = self.entries.setdefault(entry, self.count)
        if index == self.count:
            self.count += 1
        return index

    def input(self, position: Hashable, shape: tuple[int, ...]) -> IdArray:
        """The ids of an argument. The graph takes its inputs in the order of their first use."""
        return self._array(("input", position, prod(shape)), shape)

    def apply(self, op: str, *operands: IdArray | int) -> IdArray:
        """Add an entrywise operation, with broadcasting."""
        shapes = {x.shape for x in operands if not isinstance(x, int)}
        if len(shapes) == 1:
            (shape,) = shapes
        else:
            shape = np.broadcast_shapes(*shapes)
            self.require_room(prod(shape))
            operands = tuple(x if isinstance(x, int) else _spread(x, shape) for x in operands)
        packed = [x if isinstance(x, int) else x.tobytes() for x in operands]
        return self._array((op, *packed), shape)

    def dot(self, a: IdArray, b: IdArray) -> IdArray:
        """Add the sums over the last axis of `a * b`, with broadcasting."""
        shape = a.shape if a.shape == b.shape else np.broadcast_shapes(a.shape, b.shape)
        self.require_room(prod(shape))
        self.products += prod(shape)
        return self._array(("dot", a.shape, a.tobytes(), b.shape, b.tobytes()), shape[:-1])

    def ragged_dot(self, edges: IdArray, a: IdArray, b: IdArray) -> IdArray:
        """Add the sums of the vector `a * b` from each of the `edges` to the next."""
        self.products += a.size
        entry = "ragged_dot", edges.astype(np.int64).tobytes(), a.tobytes(), b.tobytes()
        return self._array(entry, (edges.size - 1,))

    def look_up(self, op: str, table: IdArray, keys: IdArray) -> IdArray:
        """Add a `take` from the table, or a `search` in it, for each of the keys."""
        return self._array(("look_up", op, table.tobytes(), keys.tobytes()), keys.shape)

    def call(self, graph: Graph, calls: int, inputs: Sequence[IdArray]) -> list[IdArray]:
        """Add several calls of a graph, and return each output with the shape `(calls, size)`.

        An input has a row for each call, or one that they share.
        """
        edges = np.cumsum([0, *map(len, graph.outputs)])
        entry = "call", graph, calls, *(ids.tobytes() for ids in inputs)
        self.products += calls * graph.count
        results = self._array(entry, (calls, int(edges[-1])))
        return [results[:, start:stop] for start, stop in pairwise(edges)]

    def _array(self, entry: Entry, shape: tuple[int, ...]) -> IdArray:
        """The ids of the results of an operation, which is added unless it is there already."""
        size = prod(shape)
        self.require_room(size)
        first = self.entries.get(entry)
        if first is None:
            first = self.entries[entry] = self.count
            self.count += size
        return np.arange(first, first + size).reshape(shape)

    # Its graph

    def graph(self, output: IdArray, trap: int = FALSE, literal: bool = False) -> Graph:
        """The graph that computes `output`, and stops the solve where `trap` is not zero.

        Its last input is `numbers`, unless those are to be `literal` parts of it.
        """
        numbers = self.numbers.tobytes() if literal else len(self.numbers)
        key = _GraphKey((tuple(self.entries), output.tobytes(), trap, numbers))
        return GRAPHS.get(key, lambda: self._expand(output, trap, literal), self.work)

    def _expand(self, output: IdArray, trap: int, literal: bool) -> Graph:
        """Write each entry into a new graph."""
        graph = Graph()
        # The graph's id for each of the tape's. A negative id counts from the end.
        names = np.zeros(self.count + len(self.numbers), np.int64)
        operations = []
        for entry, first in self.entries.items():
            if entry[0] == "input":
                _, _, size = entry
                names[first : first + size] = graph.input(size)
            else:
                operations.append((entry, first))
        if literal:
            numbers = [graph.literal(value) for value in self.numbers]
        else:
            numbers = list(graph.input(len(self.numbers)))
            numbers[~FALSE] = ZERO
            numbers[~TRUE] = ONE
        names[self.count :] = numbers[::-1]

        expansion = _Expansion(graph, names)
        for entry, first in operations:
            ids = expansion.add(*entry)
            names[first : first + len(ids)] = ids
        graph.outputs = [names[output.ravel()].tolist()]
        if trap != FALSE:
            graph.traps.append(int(names[trap]))
        return graph


class _Expansion:
    """Adds the entries of a tape to a graph, in which the tape's id `i` is `names[i]`."""

    def __init__(self, graph: Graph, names: IdArray) -> None:
        self._graph = graph
        self._names = names

    def add(self, op: str, *arguments: Any) -> Ids:
        """Add one entry, and return the graph's ids of its results."""
        if op == "dot":
            return self._dot(*arguments)
        if op == "ragged_dot":
            return self._ragged_dot(*arguments)
        if op == "look_up":
            return self._look_up(*arguments)
        if op == "call":
            return self._call(*arguments)
        if all(type(x) is int for x in arguments):
            return self._graph.apply(op, *([self._names.item(x)] for x in arguments))
        operands = np.broadcast_arrays(*map(self._named, arguments))
        return self._graph.apply(op, *(x.tolist() for x in operands))

    def _named(self, operand: bytes | int) -> IdArray:
        ids = np.frombuffer(operand, np.int64) if isinstance(operand, bytes) else [operand]
        return self._names[ids]

    def _dot(self, a_shape: tuple[int, ...], a: bytes, b_shape: tuple[int, ...], b: bytes) -> Ids:
        left, right = np.broadcast_arrays(
            self._named(a).reshape(a_shape), self._named(b).reshape(b_shape)
        )
        shape = prod(left.shape[:-1]), left.shape[-1]
        return self._graph.dot(
            map(zip, left.reshape(shape).tolist(), right.reshape(shape).tolist())
        )

    def _ragged_dot(self, edges: bytes, a: bytes, b: bytes) -> Ids:
        pairs = list(zip(self._named(a).tolist(), self._named(b).tolist(), strict=True))
        spans = pairwise(np.frombuffer(edges, np.int64).tolist())
        return self._graph.dot(pairs[start:stop] for start, stop in spans)

    def _look_up(self, op: str, table: bytes, keys: bytes) -> Ids:
        detail = tuple(self._named(table).tolist())
        return self._graph.apply(op, self._named(keys).tolist(), detail=detail)

    def _call(self, inner: Graph, count: int, *inputs: bytes) -> Ids:
        calls: list[list[Ids]] = [[] for _ in range(count)]
        for operand, ids in zip(inputs, inner.inputs, strict=True):
            rows = self._named(operand).reshape(-1, len(ids)).tolist() if ids else [[]]
            for k, arguments in enumerate(calls):
                arguments.append(rows[k % len(rows)])
        outputs = chain(*self._graph.inline(inner, calls))
        return list(chain(*outputs))


class _GraphKey:
    """A long tuple as the key of a cache, which is hashed only once."""

    def __init__(self, parts: tuple[Hashable, ...]) -> None:
        self._parts = parts
        self._hash = hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _GraphKey) and self._parts == other._parts)


def _spread(ids: IdArray, shape: tuple[int, ...]) -> IdArray:
    """Broadcast ids to a shape, several times more quickly than `np.broadcast_to` does."""
    spread = np.empty(shape, np.int64)
    spread[...] = ids
    return spread
