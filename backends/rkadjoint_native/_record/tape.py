"""What a recorder writes as a function runs: quick to make, and equal for equal functions.

A function is recorded on every call, and only its tape decides which code runs. An array is a
NumPy array of ids, so indexing, joining and reshaping are NumPy's own and leave no entry. The
numbers that the function brings along have negative ids. They are data, and no part of the key.
"""

from array import array
from collections import defaultdict, deque
from collections.abc import Hashable, Sequence
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native import policy
from rkadjoint_native._cache import Cache
from rkadjoint_native._graph.graph import Graph, IdArray, Ids

FALSE, TRUE = -1, -2
"""The ids of the numbers 0 and 1, which the derivatives know to be just those."""

GRAPHS: Cache[Graph] = Cache(policy.MOST_GRAPHS)


class GraphTape:
    def __init__(self) -> None:
        self.entries: dict[tuple[Any, ...], int] = {}
        """The id of the first result of each operation. An equal operation is not repeated."""
        self.count = 0
        self.numbers = array("d", (0.0, 1.0))
        self.products = 0
        self._added: list[tuple[Hashable, int]] = []
        self._spare: dict[Hashable, deque[int]] = {}

    @property
    def work(self) -> int:
        """How many operations on single numbers it stands for."""
        return self.count + self.products

    # Numbers

    def number(self, value: float) -> int:
        if self._spare and (spare := self._spare.get(value)):
            return spare.popleft()
        index = ~len(self.numbers)
        self.numbers.append(value)
        self._added.append((value, index))
        return index

    def constant(self, values: NDArray[Any]) -> IdArray:
        self.require_room(values.size)
        raw = values.astype(np.float64, copy=False).tobytes()
        if self._spare and (spare := self._spare.get(raw)):
            first = spare.popleft()
        else:
            first = ~len(self.numbers)
            self.numbers.frombytes(raw)
            self._added.append((raw, first))
        return np.arange(first, first - values.size, -1).reshape(values.shape)

    def values(self, ids: IdArray) -> NDArray[np.float64]:
        """Of constants."""
        return np.asarray(np.frombuffer(self.numbers)[~ids])

    def rewind(self) -> None:
        """Before the function runs again: what it then repeats gets the ids that it had."""
        self._spare = defaultdict(deque)
        for value, index in self._added:
            self._spare[value].append(index)

    # Operations

    def require_room(self, work: int) -> None:
        """A tape that has a limit raises here, before the work is written."""

    def scalar(self, entry: tuple[Any, ...]) -> int:
        """`entry` is the name of an operation and the ids of its operands."""
        index = self.entries.setdefault(entry, self.count)
        self.count += index == self.count
        return index

    def _array(self, entry: tuple[Any, ...], shape: tuple[int, ...]) -> IdArray:
        size = prod(shape)
        self.require_room(size)
        first = self.entries.get(entry)
        if first is None:
            first = self.entries[entry] = self.count
            self.count += size
        return np.arange(first, first + size).reshape(shape)

    def input(self, position: Hashable, shape: tuple[int, ...]) -> IdArray:
        """The graph takes its inputs in the order in which they are first asked for."""
        return self._array(("input", position, prod(shape)), shape)

    def apply(self, op: str, *operands: IdArray | int) -> IdArray:
        """An entrywise operation, with broadcasting."""
        shapes = {x.shape for x in operands if not isinstance(x, int)}
        if len(shapes) == 1:
            (shape,) = shapes
        else:
            shape = np.broadcast_shapes(*shapes)
            self.require_room(prod(shape))
            operands = tuple(x if isinstance(x, int) else _spread(x, shape) for x in operands)
        return self._array(
            (op, *[x if isinstance(x, int) else x.tobytes() for x in operands]), shape
        )

    def dot(self, a: IdArray, b: IdArray) -> IdArray:
        """The sums over the last axis of `a * b`, with broadcasting."""
        shape = a.shape if a.shape == b.shape else np.broadcast_shapes(a.shape, b.shape)
        self.require_room(prod(shape))
        self.products += prod(shape)
        return self._array(("dot", a.shape, a.tobytes(), b.shape, b.tobytes()), shape[:-1])

    def ragged_dot(self, edges: IdArray, a: IdArray, b: IdArray) -> IdArray:
        """The sums of `a * b` from each of the `edges` to the next."""
        self.products += a.size
        entry = "ragged_dot", edges.astype(np.int64).tobytes(), a.tobytes(), b.tobytes()
        return self._array(entry, (edges.size - 1,))

    def look_up(self, op: str, table: IdArray, keys: IdArray) -> IdArray:
        """`take` or `search`."""
        return self._array(("look_up", op, table.tobytes(), keys.tobytes()), keys.shape)

    def call(self, graph: Graph, members: int, inputs: Sequence[IdArray]) -> list[IdArray]:
        """The outputs of `graph`, a row for each member. An input has such rows, or is shared."""
        edges = np.cumsum([0, *map(len, graph.outputs)])
        entry = "call", graph, members, *(ids.tobytes() for ids in inputs)
        self.products += members * graph.count
        results = self._array(entry, (members, int(edges[-1])))
        return [results[:, start:stop] for start, stop in pairwise(edges)]

    # Its graph

    def graph(self, output: IdArray, trap: int = FALSE, literal: bool = False) -> Graph:
        """Its last input is `numbers`, unless those are to be `literal` parts of it."""
        numbers = self.numbers.tobytes() if literal else len(self.numbers)
        key = _Key((tuple(self.entries), output.tobytes(), trap, numbers))
        return GRAPHS.get(key, lambda: self._expand(output, trap, literal), self.work)

    def _expand(self, output: IdArray, trap: int, literal: bool) -> Graph:
        graph, names = Graph(), np.zeros(self.count + len(self.numbers), np.int64)
        operations = []
        for entry, first in self.entries.items():
            if entry[0] == "input":
                names[first : first + entry[2]] = graph.input(entry[2])
            else:
                operations.append((entry, first))
        fixed = self.numbers if literal else self.numbers[:2]
        numbers = [*map(graph.literal, fixed)]
        numbers += () if literal else graph.input(len(self.numbers))[2:]
        names[self.count :] = numbers[::-1]
        for entry, first in operations:
            ids = _replay(graph, names, *entry)
            names[first : first + len(ids)] = ids
        graph.outputs = [names[output.ravel()].tolist()]
        graph.traps += [] if trap == FALSE else [int(names[trap])]
        return graph


class _Key:
    """Hashes its long tuple once."""

    def __init__(self, parts: tuple[Any, ...]) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: Any) -> bool:
        return self is other or self.parts == other.parts


def _spread(ids: IdArray, shape: tuple[int, ...]) -> IdArray:
    """Several times quicker than `np.broadcast_to`."""
    spread = np.empty(shape, np.int64)
    spread[...] = ids
    return spread


def _replay(graph: Graph, names: IdArray, op: str, *arguments: Any) -> Ids:
    def named(raw: bytes | int) -> IdArray:
        return names[np.frombuffer(raw, np.int64) if isinstance(raw, bytes) else [raw]]

    if op == "dot":
        a, b = np.broadcast_arrays(*(named(arguments[k + 1]).reshape(arguments[k]) for k in (0, 2)))
        rows = (x.reshape(prod(x.shape[:-1]), x.shape[-1]).tolist() for x in (a, b))
        return graph.dot(map(zip, *rows))
    if op == "ragged_dot":
        pairs = list(zip(*(named(raw).tolist() for raw in arguments[1:]), strict=True))
        edges = np.frombuffer(arguments[0], np.int64).tolist()
        return graph.dot(pairs[start:stop] for start, stop in pairwise(edges))
    if op == "look_up":
        table, keys = (named(raw).tolist() for raw in arguments[1:])
        return graph.apply(arguments[0], keys, detail=tuple(table))
    if op == "call":
        inner, count, *inputs = arguments
        columns: list[Any] = [
            named(raw).reshape(-1, len(ids)).tolist() if ids else [[]]
            for raw, ids in zip(inputs, inner.inputs, strict=True)
        ]
        members = [[rows[k % len(rows)] for rows in columns] for k in range(count)]
        return [i for member in graph.inline(inner, members) for ids in member for i in ids]
    if all(type(x) is int for x in arguments):
        return graph.apply(op, *([names.item(x)] for x in arguments))
    return graph.apply(op, *(x.tolist() for x in np.broadcast_arrays(*map(named, arguments))))
