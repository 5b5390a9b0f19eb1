"""Where a Jacobian has entries, how to get them all from a few tangents, and how to order them.

A set of rows or columns is an integer, with one bit for each.
"""

from collections.abc import Iterator
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native import policy
from rkadjoint_native._graph.derivatives import pushforward
from rkadjoint_native._graph.graph import Graph


def members(bits: int) -> Iterator[int]:
    while bits:
        lowest = bits & -bits
        yield lowest.bit_length() - 1
        bits ^= lowest


def sparsity(graph: Graph) -> list[int]:
    """For each entry of the output, the entries of the first input that it is differentiable by."""
    pushed = pushforward(graph, (0,))
    depends = [0] * pushed.count
    for column, i in enumerate(pushed.inputs[-1]):
        depends[i] = 1 << column
    for block in pushed.blocks:
        if block.operands:
            shared = reduce(or_, (depends[i] for i in block.table), 0)
            for entry, i in enumerate(block.ids):
                depends[i] = reduce(or_, (depends[j] for j in block.reads(entry)), shared)
    return [depends[i] for i in pushed.outputs[1]]


def transposed(rows: list[int]) -> list[int]:
    columns = [0] * len(rows)
    for i, row in enumerate(rows):
        for j in members(row):
            columns[j] |= 1 << i
    return columns


def colours(rows: list[int]) -> list[int]:
    """For each column. Those of one colour share no row, so one tangent gives them all."""
    taken: list[int] = []
    found = []
    for column in transposed(rows):
        colour = next((k for k, used in enumerate(taken) if not used & column), len(taken))
        taken += [0] * (colour == len(taken))
        taken[colour] |= column
        found.append(colour)
    return found


class Ordering(NamedTuple):
    work: int
    """Of a factorisation and its solves, in operations."""
    band: int
    """How far an entry can be from the diagonal."""
    order: NDArray[Any]


def best_ordering(rows: list[int]) -> Ordering:
    """Of rows and columns alike."""
    size = len(rows)
    links = [
        (a | b) & ~(1 << i) for i, (a, b) in enumerate(zip(rows, transposed(rows), strict=True))
    ]
    orders = [
        _by_breadth(links),
        *([_by_degree(links)] if size <= policy.LARGEST_BY_DEGREE else []),
    ]
    return min((_judged(links, order) for order in orders), key=lambda ordering: ordering.work)


def _eliminate(links: list[int], k: int) -> int:
    """Joins the neighbours of `k` to each other, and counts them."""
    for j in members(links[k]):
        links[j] = (links[j] | links[k]) & ~(1 << j | 1 << k)
    return links[k].bit_count()


def _judged(links: list[int], order: list[int]) -> Ordering:
    place, size, remaining = np.argsort(order).tolist(), len(order), list(links)
    band = max((abs(place[i] - place[j]) for i in order for j in members(links[i])), default=0)
    counts = [_eliminate(remaining, k) for k in order]
    work = sum(
        count * (count + 2 * policy.SOLVES_PER_FACTORISATION) for count in counts
    ) + size * min(size, 3 * band + 1)
    return Ordering(work, band, np.array(order, np.int64))


def _by_degree(links: list[int]) -> list[int]:
    """The least linked first, which keeps the factors of a network sparse."""
    links, left, order = list(links), list(range(len(links))), []
    while left:
        order.append(min(left, key=lambda k: links[k].bit_count()))
        left.remove(order[-1])
        _eliminate(links, order[-1])
    return order


def _by_breadth(links: list[int]) -> list[int]:
    """Reverse Cuthill-McKee, which finds the band of a grid however its points are numbered."""

    def degree(k: int) -> int:
        return links[k].bit_count()

    def spreading_from(start: int) -> list[int]:
        reached, seen = [start], 1 << start
        for k in reached:
            reached += sorted(members(links[k] & ~seen), key=degree)
            seen |= links[k]
        return reached

    order: dict[int, None] = {}
    for start in sorted(range(len(links)), key=degree):
        if start not in order:
            # The last to be reached lies at an edge, and so is a better start.
            order.update(dict.fromkeys(spreading_from(spreading_from(start)[-1])))
    return list(order)[::-1]
