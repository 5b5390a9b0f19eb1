"""What a recorder writes as a function runs: quick to make, and equal for equal functions.

A function is recorded on every call, and only its tape decides which code runs. An array is a
NumPy array of ids, so indexing, joining and reshaping are NumPy's own and leave no entry. The
numbers that the function brings along have negative ids: `~k` is the id of `numbers[k]`. They are
data, and no part of the key, but for the small exponents whose powers are multiplied out.
"""

from array import array
from collections.abc import Hashable, Sequence
from itertools import pairwise
from math import prod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native import policy
from rkadjoint_native._cache import Cache
from rkadjoint_native._graph.graph import ONE, ZERO, Graph, IdArray
from rkadjoint_native._graph.systems import Systems
from rkadjoint_native._record.expansion import Expansion
from rkadjoint_native._record.views import View, packed

Entry: TypeAlias = tuple[Any, ...]
"""The name of an operation, and then its operands: an id, or an array of ids that is `packed`."""

FALSE = -1
"""The id of the number 0, which the derivatives know to be just that."""
TRUE = -2
"""The id of the number 1, which the derivatives know to be just that."""

_ENTRIES_BETWEEN_CHECKS = 1021
"""How seldom a single operation looks at the limits. It is prime, so no loop steps over it."""

GRAPHS: Cache[Graph] = Cache(policy.MOST_GRAPHS)
"""The graphs of the tapes that were seen last."""


class GraphTape:
    """The operations of one call of a function, from which its graph can be made.

    Attributes:
        entries: The id of the first result of each operation. An equal one is not repeated.
        count: How many results there are.
        numbers: The constants that the function has used.
        products: How many terms its sums have, apart from its matrix products.
        matrix_terms: How many terms those have, and its linear systems.
        bulk: How much of its `work` is in large arrays.
        single: Whether all its arrays may be computed in single precision.
    """

    def __init__(self) -> None:
        self.entries: dict[Entry, int] = {}
        self.count = 0
        self.numbers = array("d", (0.0, 1.0))
        self.products = 0
        self.matrix_terms = 0
        self.bulk = 0
        self.single = False
        self._uses: dict[Hashable, int] = {}
        """How often this run of the function has used each constant."""
        self._first_ids: dict[tuple[Hashable, int], int] = {}
        self._exponents: dict[int, float] = {}

    @property
    def work(self) -> int:
        """How many operations on single numbers it stands for. A matrix product has its results."""
        return self.count + self.products

    @property
    def takes_arrays(self) -> bool:
        """Whether its large operations become arrays in its graph."""
        return self.matrix_terms > 0

    @property
    def weight(self) -> int:
        """What it counts for in a cache, as so many operations on single numbers."""
        return self.work - self.bulk + self.bulk // policy.BULK_PER_OPERATION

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
        is_activation_like = self.matrix_terms and values.size >= policy.LARGE_ARRAY
        if is_activation_like and not values.any() and not np.signbit(values).any():
            # Only as one number do the zeros in `where(x > 0, x, zeros)` show that to be a kink.
            return np.full(values.shape, self.number(0.0))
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

    def require_few_numbers(self, work: int) -> None:
        """Raise if the tape has a limit that so many operations on single numbers would pass."""

    def require_few_entries(self) -> None:
        """Raise if the tape has a limit that the number of its entries has passed."""

    def scalar(self, entry: Entry) -> int:
        """Add an operation on single ids, and return the id of its result."""
        if entry[0] == "power":
            self._note_exponent(entry[2])
        index = self.entries.setdefault(entry, self.count)
        if index == self.count:
            self.count += 1
            if not index % _ENTRIES_BETWEEN_CHECKS:
                self.require_few_entries()
        return index

    def input(self, position: Hashable, shape: tuple[int, ...]) -> IdArray:
        """The ids of an argument. The graph takes its inputs in the order of their first use."""
        return self._array(("input", position, prod(shape)), shape)

    def apply(self, op: str, *operands: IdArray | int) -> IdArray:
        """Add an entrywise operation, with broadcasting."""
        if op == "power" and np.size(operands[1]) == 1:
            self._note_exponent(np.asarray(operands[1]).item())
        shapes = {x.shape for x in operands if not isinstance(x, int)}
        if len(shapes) == 1:
            (shape,) = shapes
            entry = op, *[x if isinstance(x, int) else _packed(x) for x in operands]
        else:
            shape = np.broadcast_shapes(*shapes)
            self.require_room(prod(shape))
            entry = op, *[x if isinstance(x, int) else _packed_as(x, shape) for x in operands]
        return self._array(entry, shape)

    def _note_exponent(self, index: int) -> None:
        """Make an exponent part of the code, if it is a small whole or half constant."""
        if index < 0:
            value = self.numbers[~index]
            if abs(value) <= policy.LARGEST_LITERAL_EXPONENT and (2 * value).is_integer():
                self._exponents[index] = value

    def dot(self, a: IdArray, b: IdArray) -> IdArray:
        """Add the sums over the last axis of `a * b`, with broadcasting."""
        shape = a.shape if a.shape == b.shape else np.broadcast_shapes(a.shape, b.shape)
        terms = prod(shape)
        op = "product" if _is_matrix_product(a, b, shape) else "dot"
        if op == "product":
            self.matrix_terms += terms
        else:
            self.require_room(terms)
            self.products += terms
            self.bulk += terms if terms >= policy.LARGE_ARRAY else 0
        return self._array((op, a.shape, _packed(a), b.shape, _packed(b)), shape[:-1])

    def solve(self, a: IdArray, b: IdArray) -> IdArray:
        """Add the solutions of systems whose shapes are `(count, n, n)` and `(count, n, m)`."""
        stacked, rows, columns = b.shape
        self.matrix_terms += Systems(stacked, rows, columns, self.single).terms
        return self._array(("solve", b.shape, _packed(a), _packed(b)), b.shape)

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
        entry = "call", graph, calls, *map(_packed, inputs)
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
            self.bulk += size if size >= policy.LARGE_ARRAY else 0
        return np.arange(first, first + size).reshape(shape)

    # Its graph

    def graph(
        self, output: IdArray, trap: int = FALSE, literal: bool = False, arrays: bool = True
    ) -> Graph:
        """The graph that computes `output`, and stops the solve where `trap` is not zero.

        Its last input is `numbers`, unless those are to be `literal` parts of it. Without `arrays`,
        only its matrix products are such, so that each of its switches has an id.
        """
        numbers = (
            self.numbers.tobytes() if literal else (len(self.numbers), *self._exponents.items())
        )
        arrays = arrays and self.takes_arrays
        key = _GraphKey((tuple(self.entries), _packed(output), trap, numbers, arrays, self.single))
        return GRAPHS.get(key, lambda: self._expand(output, trap, literal, arrays), self.weight)

    def _expand(self, output: IdArray, trap: int, literal: bool, arrays: bool) -> Graph:
        """Write each entry into a new graph."""
        graph = Graph()
        # The graph's id for each of the tape's. A negative id counts from the end.
        names = np.zeros(self.count + len(self.numbers), np.int64)
        operations = []
        for entry, first in self.entries.items():
            if entry[0] == "input":
                _, _, size = entry
                names[first : first + size] = np.arange(graph.count, graph.count + size)
                graph.input(size)
            else:
                operations.append((entry, first))
        if literal:
            numbers = np.array([graph.literal(value) for value in self.numbers])
        else:
            numbers = graph.input(len(self.numbers))[0] + np.arange(len(self.numbers))
            numbers[~FALSE] = ZERO
            numbers[~TRUE] = ONE
            for index, exponent in self._exponents.items():
                numbers[~index] = graph.literal(exponent)
        names[self.count :] = numbers[::-1]

        expansion = Expansion(graph, names, arrays, self.single, self.require_few_numbers)
        for entry, first in operations:
            expansion.add(first, *entry)
        graph.outputs = [expansion.named(output.ravel()).tolist()]
        if trap != FALSE:
            graph.traps += expansion.named(np.array([trap])).tolist()
        return graph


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


def _packed(ids: IdArray) -> bytes | View:
    return packed(ids, policy.LARGE_ARRAY)


def _packed_as(ids: IdArray, shape: tuple[int, ...]) -> bytes | View:
    """Pack ids that are broadcast to a shape."""
    view = View.of(ids) if prod(shape) >= policy.LARGE_ARRAY else None
    return _spread(ids, shape).tobytes() if view is None else view.broadcast(shape)


def _is_matrix_product(a: IdArray, b: IdArray, shape: tuple[int, ...]) -> bool:
    """Whether the terms `a * b`, of that shape, are those of a dense product that is not tiny."""
    terms = prod(shape)
    if terms < policy.SMALLEST_PRODUCT or not 1 < min(a.size, b.size) < terms:
        return False
    return all(2 * np.count_nonzero(x == FALSE) <= x.size for x in (a, b))
