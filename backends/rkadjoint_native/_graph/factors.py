"""The matrices in an output that are products of thin ones, as a weight's cotangent is."""

from typing import Any, NamedTuple

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._graph.arrays import BlockArrays
from rkadjoint_native._graph.graph import Block, Graph, IdArray, Ids


class Factors(NamedTuple):
    """From `start` on, the output is `left.T @ right`."""

    start: int
    left: IdArray
    right: IdArray
    guarded: bool


def factors_in(graph: Graph, output: Ids) -> list[Factors]:
    if len(output) < policy.SMALLEST_FACTORED:
        return []
    arrays, ids, found = BlockArrays(graph), np.array(output), list[Factors]()
    owners = arrays.owners(ids)
    for first, last in _runs(owners, policy.SMALLEST_FACTORED):
        block = graph.blocks[owners[first]]
        if block.op == "dot":
            for start, stop in _runs(
                arrays.lengths(block, ids[first:last]), policy.SMALLEST_FACTORED
            ):
                own = ids[first + start : first + stop]
                found += _products(arrays, block, own, first + start)
    return found


def _runs(labels: IdArray, shortest: int = 2) -> list[tuple[int, int]]:
    """Where stretches of equal labels start and stop."""
    edges = np.flatnonzero(np.r_[True, np.diff(labels) != 0, True])
    return [(int(edges[k]), int(edges[k + 1])) for k in np.flatnonzero(np.diff(edges) >= shortest)]


def _products(arrays: BlockArrays, block: Block, ids: IdArray, offset: int) -> list[Factors]:
    """Among sums of one length. Along a row of a product, one of the two factors stays the same."""
    terms = arrays.terms(block, ids)
    a, b, guards = (x.reshape(len(ids), -1) for x in terms)
    found, covered = list[Factors](), np.zeros(len(ids), bool)
    orders: Any = (a, b), (b, a)
    for steady, moving in orders:
        edges = np.flatnonzero(np.r_[True, (np.diff(steady, axis=0) != 0).any(axis=1), True])
        widths = np.diff(edges)
        for first, last in _runs(widths):
            width = int(widths[first])
            start, stop = int(edges[first]), int(edges[last])
            rows = moving[start:stop].reshape(last - first, -1)
            for top, bottom in _runs(np.cumsum(np.r_[0, (rows[1:] != rows[:-1]).any(axis=1)])):
                span = slice(start + top * width, start + bottom * width)
                left, right = steady[span][::width].T, moving[span][:width].T
                size = span.stop - span.start
                saves = size >= max(
                    policy.SMALLEST_FACTORED, policy.LEAST_SAVING * (left.size + right.size)
                )
                if saves and not covered[span].any() and guards[span].all() == guards[span].any():
                    covered[span] = True
                    found.append(
                        Factors(offset + span.start, left, right, bool(guards[span].any()))
                    )
    return sorted(found, key=lambda factors: factors.start)
