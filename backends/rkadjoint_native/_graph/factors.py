"""Finding the matrices in an output that are products of thin ones, as a weight's cotangent is."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._graph.arrays import BlockArrays
from rkadjoint_native._graph.graph import Block, Graph, IdArray, Ids


class Factors(NamedTuple):
    """A stretch of an output that is the matrix `left.T @ right`, row by row.

    Attributes:
        start: The place of its first entry in the output.
        left: Ids, of shape `(terms, rows)`.
        right: Ids, of shape `(terms, columns)`.
        guarded: Whether the products are those of `multiply_no_nan`.
    """

    start: int
    left: IdArray
    right: IdArray
    guarded: bool


def factors_in(graph: Graph, output: Ids) -> list[Factors]:
    """The products of thin matrices in an output that are worth keeping as such, in order."""
    shortest = policy.SMALLEST_FACTORED
    if len(output) < shortest:
        return []
    arrays = BlockArrays(graph)
    ids = np.array(output)
    owners = arrays.owners(ids)
    found: list[Factors] = []
    for first, last in _runs(owners, shortest):
        block = graph.blocks[owners[first]]
        if block.op != "dot":
            continue
        for start, stop in _runs(arrays.lengths(block, ids[first:last]), shortest):
            found += _products(arrays, block, ids[first + start : first + stop], first + start)
    return found


def _products(arrays: BlockArrays, block: Block, ids: IdArray, offset: int) -> list[Factors]:
    """The products among sums of one length, which stand at `offset` in the output."""
    terms = arrays.terms(block, ids)
    a = terms.left.reshape(len(ids), -1)
    b = terms.right.reshape(len(ids), -1)
    guarded = terms.guarded.reshape(len(ids), -1)
    found = []
    covered = np.zeros(len(ids), bool)
    for by_row, by_column in ((a, b), (b, a)):
        for span, width in _matrices(by_row, by_column):
            left = by_row[span][::width].T
            right = by_column[span][:width].T
            least_size = policy.LEAST_SAVING * (left.size + right.size)
            saves = span.stop - span.start >= max(policy.SMALLEST_FACTORED, least_size)
            is_guarded = bool(guarded[span].any())
            is_uniform = guarded[span].all() == is_guarded
            if saves and is_uniform and not covered[span].any():
                covered[span] = True
                found.append(Factors(offset + span.start, left, right, is_guarded))
    return sorted(found, key=lambda factors: factors.start)


def _matrices(by_row: IdArray, by_column: IdArray) -> Iterator[tuple[slice, int]]:
    """The stretches of sums that form a matrix product, each with its number of columns.

    The arguments are the two factors of each term, of shape `(sums, terms)`. In a matrix product
    the first stays the same along a row, and the second is the same in every row.
    """
    row_edges = _edges_of_runs(by_row)
    widths = np.diff(row_edges)
    for first, last in _runs(widths):
        width = int(widths[first])
        start = int(row_edges[first])
        rows = by_column[start : row_edges[last]].reshape(last - first, -1)
        for top, bottom in _runs(rows):
            yield slice(start + top * width, start + bottom * width), width


def _runs(items: IdArray, shortest: int = 2) -> list[tuple[int, int]]:
    """The start and the stop of each stretch of at least `shortest` equal entries, or rows."""
    edges = _edges_of_runs(items)
    long_enough = np.flatnonzero(np.diff(edges) >= shortest)
    return [(int(edges[k]), int(edges[k + 1])) for k in long_enough]


def _edges_of_runs(items: IdArray) -> IdArray:
    """The start of each stretch of equal entries, or rows, and then the end of the last."""
    rows = items.reshape(len(items), -1)
    changes = (rows[1:] != rows[:-1]).any(axis=1)
    return np.flatnonzero(np.r_[True, changes, True])
