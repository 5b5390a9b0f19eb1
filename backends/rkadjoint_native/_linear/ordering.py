"""The order in which to eliminate the unknowns, so that the factors of a matrix stay sparse.

Unknowns with few neighbours come first, one at a time. That is all of a small model or of a chain.
What is left is the *core*. It goes in tiles, or to LAPACK if it is large and dense.

A *pattern* lists, for each row, the columns in which it has entries. *Work* is counted in updates
of single entries.
"""

import heapq
from collections.abc import Callable
from itertools import count
from math import inf
from typing import NamedTuple

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._linear.ragged import Integers, Ragged
from rkadjoint_native._llvm import host
from rkadjoint_native._llvm.symbols import has_lapack


class Pivot(NamedTuple):
    """An unknown, and the later ones in its column of L and in its row of U."""

    unknown: int
    lower: set[int]
    upper: set[int]


class Core(NamedTuple):
    """The unknowns that follow the single pivots.

    Attributes:
        groups: The unknowns of each tile. For LAPACK they are all in one group.
        links: For each tile, the later ones in its lines of L and U. It is None for LAPACK.
        work: That of a factorisation and its solves.
    """

    groups: list[list[int]]
    links: list[set[int]] | None
    work: float


class Ordering(NamedTuple):
    """The single pivots, the core, and the work of a factorisation and its solves."""

    pivots: list[Pivot]
    core: Core
    work: float


def tile_side() -> int:
    """Return the rows and columns of a tile."""
    return max(policy.SMALLEST_TILE, host.vector_doubles())


def matched_rows(pattern: Ragged, has_mass: Integers) -> Integers:
    """Choose for each unknown the row that is to be its pivot's, among those with an entry there.

    An algebraic equation need not hold the unknown of its own number. The entries that `has_mass`
    marks are preferred, since they outweigh the others in a short step.
    """
    own = np.arange(pattern.count)
    is_diagonal = pattern.owners == pattern.items
    if np.count_nonzero(has_mass[is_diagonal]) == pattern.count:
        return own
    from scipy.sparse import csgraph, csr_array

    costs = np.where(has_mass, 1.0, 4.0) + ~is_diagonal
    indices = pattern.items.astype(np.int32), pattern.starts.astype(np.int32)
    matrix = csr_array((costs, *indices), shape=(pattern.count, pattern.count))
    try:
        _, columns = csgraph.min_weight_full_bipartite_matching(matrix)
    except ValueError:
        # The matrix is singular whatever its values, which the factorisation will find.
        return own
    return np.argsort(columns)


def best_ordering(pattern: Ragged, may_have_core: bool) -> Ordering:
    """Choose how to factorise a matrix, whose diagonal is to give the pivots."""
    size = pattern.count
    is_full = len(pattern.items) > max(policy.DENSE_SHARE * size**2, policy.SMALL_CORE**2)
    if is_full and may_have_core:
        core = _dense_core(list(range(size)))
        return Ordering([], core, core.work)

    remainder = _Remainder(pattern)
    most_updates = policy.MOST_SINGLE_UPDATES if may_have_core else inf
    remainder.eliminate_while(lambda updates: updates <= most_updates)
    candidates = []
    if len(remainder.unknowns) > policy.SMALL_CORE:
        candidates.append(remainder.ending_in(_sparse_core(remainder)))
    work_to_beat = min((ordering.work for ordering in candidates), default=inf)

    # The core of a network has no structure for tiles to use. It is better made small and dense.
    def is_worth_a_pivot(updates: int) -> bool:
        left = len(remainder.unknowns)
        may_win = remainder.work + left * updates < work_to_beat
        return may_win and updates * policy.DENSE_GAIN < left**2

    remainder.eliminate_while(is_worth_a_pivot)
    candidates.append(remainder.ending_in(_dense_core(sorted(remainder.unknowns))))
    return min(candidates, key=lambda ordering: ordering.work)


def _work(updates: float, entries: float) -> float:
    return updates + policy.SOLVES_PER_FACTORISATION * entries


class _Remainder:
    """The pattern that is left as pivots are eliminated in Markowitz's order, the cheapest first.

    Attributes:
        unknowns: Those that are left.
        rows: For each of them, the others in its row.
        columns: For each of them, the others in its column.
        pivots: Those that have been eliminated.
        work: The work for those.
    """

    def __init__(self, pattern: Ragged) -> None:
        self.unknowns = set(range(pattern.count))
        self.rows = [set(row) - {k} for k, row in enumerate(pattern.lists())]
        self.columns = [set(column) - {k} for k, column in enumerate(pattern.transposed().lists())]
        self.pivots: list[Pivot] = []
        self.work = 0.0
        self._queue: list[tuple[int, int, int]] = []
        self._tickets = count()
        for k in range(pattern.count):
            self._enqueue(k)

    def _updates(self, k: int) -> int:
        return len(self.rows[k]) * len(self.columns[k])

    def _enqueue(self, k: int) -> None:
        # Equals take turns, so a pivot seldom has to wait for the results of the one before.
        heapq.heappush(self._queue, (self._updates(k), next(self._tickets), k))

    def eliminate_while(self, is_worthwhile: Callable[[int], bool]) -> None:
        """Eliminate the cheapest pivot, so long as its number of updates passes a test."""
        while self.unknowns:
            updates, _, k = self._queue[0]
            is_current = k in self.unknowns and updates == self._updates(k)
            if is_current and not is_worthwhile(updates):
                return
            heapq.heappop(self._queue)
            if is_current:
                self._eliminate(k)

    def _eliminate(self, k: int) -> None:
        lower = self.columns[k]
        upper = self.rows[k]
        self.pivots.append(Pivot(k, lower, upper))
        self.work += _work(self._updates(k), 1 + len(lower) + len(upper))
        self.unknowns.remove(k)
        for i in lower:
            self.rows[i] |= upper
            self.rows[i] -= {i, k}
        for j in upper:
            self.columns[j] |= lower
            self.columns[j] -= {j, k}
        for neighbour in sorted(lower | upper):
            self._enqueue(neighbour)

    def ending_in(self, core: Core) -> Ordering:
        """Return the ordering with the pivots so far, and with a core of all other unknowns."""
        return Ordering(list(self.pivots), core, self.work + core.work)


def _dense_core(unknowns: list[int]) -> Core:
    """Treat some unknowns as if each were linked to all the others."""
    size = len(unknowns)
    work = _work(size**3 / 3, size**2) / policy.DENSE_GAIN
    if size >= policy.LAPACK_FROM and has_lapack():
        return Core([unknowns], None, work)
    side = tile_side()
    groups = [unknowns[first : first + side] for first in range(0, size, side)]
    return Core(groups, [set(range(k + 1, len(groups))) for k in range(len(groups))], work)


def _sparse_core(remainder: _Remainder) -> Core:
    """Order the unknowns that are left, as if their pattern were symmetric, and tile them."""
    unknowns = np.array(sorted(remainder.unknowns))
    neighbours = Ragged.of([remainder.rows[k] | remainder.columns[k] for k in unknowns.tolist()])
    neighbours = Ragged(neighbours.starts, np.searchsorted(unknowns, neighbours.items))
    place = _by_minimum_degree(neighbours)
    rows = place[neighbours.owners]
    columns = place[neighbours.items]
    is_earlier = columns < rows
    rows = rows[is_earlier]
    columns = columns[is_earlier]
    groups = _grouped(_elimination_tree(Ragged.of_pairs(rows, columns, len(unknowns))))

    members = Ragged.of(groups)
    tile_of = members.owners[np.argsort(members.items)]
    later = Ragged.of_pairs(tile_of[columns], tile_of[rows], len(groups))
    links = [set(tiles) - {k} for k, tiles in enumerate(later.lists())]
    # The first tile that a tile links to inherits its other links.
    for tiles in links:
        if tiles:
            parent = min(tiles)
            links[parent] |= tiles - {parent}

    side = tile_side()
    products = sum((len(tiles) + 1) ** 2 for tiles in links)
    stored = sum(2 * len(tiles) + 1 for tiles in links)
    work = _work(products * side**3, stored * side**2) / policy.DENSE_GAIN
    in_order = unknowns[np.argsort(place)]
    return Core([in_order[group].tolist() for group in groups], links, work)


def _by_minimum_degree(neighbours: Ragged) -> Integers:
    """Return the place of each unknown of a symmetric pattern in SuperLU's order by degree."""
    from scipy.sparse import csc_array, eye_array, linalg

    size = neighbours.count
    # A hub would make the search quadratic. It is left out, and comes last.
    is_hub = neighbours.lengths > policy.HUB_LINKS * np.sqrt(size)
    is_kept = ~is_hub[neighbours.owners] & ~is_hub[neighbours.items]
    entries = [side[is_kept].astype(np.int32) for side in (neighbours.owners, neighbours.items)]
    pattern = csc_array((np.ones(len(entries[0])), tuple(entries)), shape=(size, size))
    # SciPy gives the order only with factors. Those that drop all but the diagonal cost little.
    factors = linalg.spilu(
        csc_array(pattern + size**2 * eye_array(size)),
        drop_tol=0.5,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(np.lexsort((factors.perm_c, is_hub)))


def _elimination_tree(earlier: Ragged) -> list[list[int]]:
    """List the children of each unknown, given its earlier neighbours. The roots come last.

    The parent of an unknown is the first that is updated when it is eliminated (Liu, 1986).
    """
    top = earlier.count
    children: list[list[int]] = [[] for _ in range(top + 1)]
    ancestors = [top] * top
    for k, neighbours in enumerate(earlier.lists()):
        for node in neighbours:
            while (ancestor := ancestors[node]) != k:
                ancestors[node] = k
                if ancestor == top:
                    children[k].append(node)
                    break
                node = ancestor
    children[top] = [k for k in range(top) if ancestors[k] == top]
    return children


def _grouped(children: list[list[int]]) -> list[list[int]]:
    """Cut an elimination tree into connected pieces that fit in a tile, each before its parent."""
    side = tile_side()
    # Depth first, so that a subtree is finished while it is in the cache.
    downwards = []
    waiting = [len(children) - 1]
    while waiting:
        downwards.append(waiting.pop())
        waiting += children[downwards[-1]]
    top, *nodes = downwards

    groups = []
    growing: dict[int, list[int]] = {}
    for node in reversed(nodes):
        group: list[int] = []
        for piece in sorted((growing.pop(child) for child in children[node]), key=len):
            if len(group) + len(piece) < side:
                group += piece
            else:
                groups.append(piece)
        group.append(node)
        if len(group) == side:
            groups.append(group)
            group = []
        growing[node] = group
    return groups + [growing[root] for root in children[top] if growing[root]]
