"""Where a Jacobian has entries, how to get them all from a few tangents, and how to order them.

A set of rows or columns is an integer, with one bit for each. The *pattern* of a square matrix
lists, for each row, the set of columns in which it has entries.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native import policy
from rkadjoint_native._graph.derivatives import pushforward
from rkadjoint_native._graph.graph import Graph

Pattern = list[int]


class Ordering(NamedTuple):
    """An order of both the rows and the columns of a matrix, and what it costs.

    Attributes:
        order: The row that comes first, second and so on.
        band: How far an entry can then be from the diagonal.
        work: The operations in a factorisation and its solves.
    """

    order: NDArray[np.int64]
    band: int
    work: int


def indices_in(bits: int) -> Iterator[int]:
    """Yield the rows or columns of a set, in ascending order."""
    while bits:
        lowest = bits & -bits
        yield lowest.bit_length() - 1
        bits ^= lowest


def sparsity(graph: Graph) -> Pattern:
    """Find the pattern of the Jacobian of a graph's output by its first input."""
    pushed = pushforward(graph, (0,))
    _, output_tangent = pushed.outputs
    columns_of = [0] * pushed.count
    for column, i in enumerate(pushed.inputs[-1]):
        columns_of[i] = 1 << column
    for block in pushed.blocks:
        if not block.operands:
            continue
        through_table = 0
        for j in block.table:
            through_table |= columns_of[j]
        for entry, i in enumerate(block.ids):
            columns = through_table
            for j in block.reads(entry):
                columns |= columns_of[j]
            columns_of[i] = columns
    return [columns_of[i] for i in output_tangent]


def transposed(pattern: Pattern) -> Pattern:
    """Return the pattern of the transposed matrix."""
    columns = [0] * len(pattern)
    for i, row in enumerate(pattern):
        for j in indices_in(row):
            columns[j] |= 1 << i
    return columns


def colours(pattern: Pattern) -> list[int]:
    """Colour the columns. Those of one colour share no row, so one tangent gives them all."""
    rows_of_colour: list[int] = []
    found = []
    for rows in transposed(pattern):
        free_colours = (k for k, taken in enumerate(rows_of_colour) if not taken & rows)
        colour = next(free_colours, len(rows_of_colour))
        if colour == len(rows_of_colour):
            rows_of_colour.append(0)
        rows_of_colour[colour] |= rows
        found.append(colour)
    return found


def best_ordering(pattern: Pattern) -> Ordering:
    """Choose the order in which a matrix takes least work to factorise and to solve with."""
    # Two rows are linked if either has an entry in the other's column.
    pairs = zip(pattern, transposed(pattern), strict=True)
    links = [(row | column) & ~(1 << i) for i, (row, column) in enumerate(pairs)]
    orders = [_by_breadth(links)]
    if len(pattern) <= policy.LARGEST_BY_DEGREE:
        orders.append(_by_degree(links))
    return min((_judged(links, order) for order in orders), key=lambda ordering: ordering.work)


def _eliminate(links: Pattern, k: int) -> int:
    """Link the neighbours of row `k` to each other in its stead, and count them."""
    for j in indices_in(links[k]):
        links[j] = (links[j] | links[k]) & ~(1 << j | 1 << k)
    return links[k].bit_count()


def _judged(links: Pattern, order: list[int]) -> Ordering:
    """Work out the band and the cost of an order."""
    size = len(order)
    place = np.argsort(order).tolist()
    band = 0
    for i, neighbours in enumerate(links):
        for j in indices_in(neighbours):
            band = max(band, abs(place[i] - place[j]))

    # The stored band is cleared and searched. Each pivot then takes an outer product, and each
    # solve passes over its row and its column.
    work = size * min(size, 3 * band + 1)
    remaining = list(links)
    for k in order:
        entries = _eliminate(remaining, k)
        work += entries * (entries + 2 * policy.SOLVES_PER_FACTORISATION)
    return Ordering(np.array(order, np.int64), band, work)


def _by_degree(links: Pattern) -> list[int]:
    """Order the rows with the least linked first, which keeps the factors of a network sparse."""
    remaining = list(links)
    waiting = list(range(len(links)))
    order = []
    while waiting:
        least_linked = min(waiting, key=lambda k: remaining[k].bit_count())
        waiting.remove(least_linked)
        order.append(least_linked)
        _eliminate(remaining, least_linked)
    return order


def _by_breadth(links: Pattern) -> list[int]:
    """Order the rows by reverse Cuthill-McKee, which finds the band of a grid in any numbering."""

    def degree(k: int) -> int:
        return links[k].bit_count()

    def spreading_from(start: int) -> list[int]:
        reached = [start]
        seen = 1 << start
        for k in reached:
            reached += sorted(indices_in(links[k] & ~seen), key=degree)
            seen |= links[k]
        return reached

    order: list[int] = []
    placed: set[int] = set()
    for start in sorted(range(len(links)), key=degree):
        if start not in placed:
            # The last to be reached lies at an edge, and so is a better start.
            component = spreading_from(spreading_from(start)[-1])
            order += component
            placed.update(component)
    return order[::-1]
