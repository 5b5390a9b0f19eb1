"""How to get all the entries of a sparse Jacobian from a few tangents and cotangents."""

from collections.abc import Callable
from itertools import chain

import numpy as np

from rkadjoint.backend import Adapter, Array
from rkadjoint_native import policy
from rkadjoint_native._graph.derivatives import pushforward
from rkadjoint_native._graph.graph import ONE, ZERO, Graph
from rkadjoint_native._linear.ragged import Integers, Ragged
from rkadjoint_native._program import namespace
from rkadjoint_native._program.terms import call, trace


def colours(columns: Ragged) -> Integers:
    """Colour some columns, given their rows, so that those of one colour share no row."""
    # The colours that a row has so far are the bits of an integer.
    colours_in = [0] * columns.count
    found = []
    for rows in columns.lists():
        taken = 0
        for i in rows:
            taken |= colours_in[i]
        lowest_free = ~taken & (taken + 1)
        for i in rows:
            colours_in[i] |= lowest_free
        found.append(lowest_free.bit_length() - 1)
    return np.array(found)


def _long_rows(pattern: Ragged) -> Integers:
    """Pick the rows that are better got from a cotangent each. A row needs a colour per entry."""
    by_length = np.argsort(-pattern.lengths, kind="stable")
    counts = np.arange(pattern.count)
    lanes = pattern.lengths[by_length] + counts + policy.LANES_FOR_A_PULLBACK * (counts > 0)
    return by_length[: np.argmin(lanes)]


class Differentiation:
    """A way to compute the entries of a pattern, which must hold all those of the Jacobian.

    One tangent gives all the columns of a colour. For a small graph the tangents' seeds are written
    into a new graph, in which all that they multiply by zero drops out.

    Attributes:
        sources: Where each entry is among the `derivatives`, once those are laid out lanes first.
        lanes: How many tangents and cotangents that takes.
    """

    def __init__(self, graph: Graph, pattern: Ragged) -> None:
        size = pattern.count
        rows = pattern.owners
        columns = pattern.items
        long_rows = _long_rows(pattern)
        is_pushed = ~np.isin(rows, long_rows)
        colour_of = colours(Ragged.of_pairs(columns[is_pushed], rows[is_pushed], size))
        self._tangents = colour_of[:, None] == np.arange(colour_of.max() + 1)
        self._cotangents = np.arange(size)[:, None] == long_rows
        colour_count = self._tangents.shape[1]
        self.lanes = colour_count + len(long_rows)

        lane_of_row = np.zeros(size, np.int64)
        lane_of_row[long_rows] = colour_count + np.arange(len(long_rows))
        pushed = rows * self.lanes + colour_of[columns]
        self.sources = np.where(is_pushed, pushed, columns * self.lanes + lane_of_row[rows])

        self._seeded = None
        is_small = not graph.arrays and graph.count * colour_count <= policy.LARGEST_SEEDED
        if is_small and not long_rows.size:
            seeded = _seeded(graph, self._tangents.T, pushed)
            if _work(seeded) <= policy.SEEDED_TANGENTS * _work(pushforward(graph, (0,))):
                self._seeded = seeded
                self.sources = np.arange(len(rows))

    def derivatives(self, adapter: Adapter, function: Callable[[Array], Array], x: Array) -> Array:
        """Write the code that computes the entries at `x`, for a function with that graph."""
        if self._seeded is not None:
            (entries,) = call(self._seeded, trace(function, (x,)).inputs, [self.sources.shape])
            return entries

        def lanes(seeds: Array) -> Array:
            return namespace.permute_dims(seeds.astype(float), (1, 0))

        _, tangents = adapter.jvp(function, (x,), (lanes(self._tangents),))
        if not self._cotangents.size:
            return tangents
        _, pullback = adapter.vjp(function, x)
        (cotangents,) = adapter.map_lanes(pullback, lanes(self._cotangents))
        return namespace.concat([tangents, cotangents])


def _seeded(graph: Graph, seeds: Array, positions: Integers) -> Graph:
    """Make the graph of the tangents for constant seeds. It gives some of them, lanes first."""
    seeded = Graph()
    inputs = [seeded.input(len(ids)) for ids in graph.inputs]
    calls = [[*inputs, np.where(seed, ONE, ZERO).tolist()] for seed in seeds]
    tangents = np.array([tangent for _, tangent in seeded.inline(pushforward(graph, (0,)), calls)])
    seeded.outputs = [tangents.T.ravel()[positions].tolist()]
    seeded.traps = list(dict.fromkeys(seeded.traps))
    return seeded


def _work(graph: Graph) -> int:
    """Count the operands that are read to compute a graph's outputs."""
    is_needed = graph.needed_for(chain(*graph.outputs))
    return sum(
        len(block.reads(entry))
        for block in graph.blocks
        for entry, i in enumerate(block.ids)
        if is_needed[i]
    )
