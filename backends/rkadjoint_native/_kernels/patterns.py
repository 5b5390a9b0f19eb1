"""The regularities in lists of positions, which let a loop compute them and not look them up.

Each function takes a row of positions for each array that the loop reads or writes.
"""

from typing import NamedTuple

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import IdArray


class Runs(NamedTuple):
    """Stretches of one `length`, along which each row of positions moves by its own step."""

    starts: IdArray
    steps: IdArray
    length: int


def runs_in(positions: IdArray) -> list[Runs]:
    """Cover all the columns. The irregular ones, such as the edges of a stencil, come last."""
    found, least = [], max(policy.LEAST_RUN_SHARE * positions.shape[1], policy.SHORTEST_RUN)
    while positions.shape[1] >= least:
        steps = np.diff(positions)
        kinds = labels_of(steps)
        follows = kinds == np.bincount(kinds).argmax()
        firsts = np.flatnonzero(np.r_[True, ~follows])
        lengths = np.diff(firsts, append=positions.shape[1])
        covered = np.bincount(lengths, lengths * (lengths >= policy.SHORTEST_RUN))
        if covered.max() < least:
            break
        chosen = lengths == (length := int(covered.argmax()))
        found.append(Runs(positions[:, firsts[chosen]], steps[:, follows.argmax()], length))
        positions = positions[:, np.repeat(~chosen, lengths)]
    rest = Runs(positions, np.zeros(len(positions), np.int64), 1)
    return [*found, rest] if positions.size else found


def labels_of(rows: IdArray) -> IdArray:
    """Numbers the distinct columns from zero."""
    labels = np.zeros(rows.shape[1], np.int64)
    for row in rows[(rows != rows[:, :1]).any(axis=1)]:
        labels = np.unique(labels * (np.ptp(row) + 1) + row, return_inverse=True)[1]
    return labels


def axes_of(positions: IdArray) -> list[tuple[int, ...]] | None:
    """As nested loops, outermost first: the count of each, then its steps. None if they are not."""
    axes: list[tuple[int, ...]] = []
    while (size := positions.shape[1]) > 1:
        steps = np.diff(positions)
        breaks = np.flatnonzero((steps != steps[:, :1]).any(axis=0)) + 1
        count = int(breaks[0]) if breaks.size else size
        if size % count or (breaks % count).any():
            return None
        axes.insert(0, (count, *steps[:, 0].tolist()))
        positions = positions[:, ::count]
    return axes


def in_first_order(ids: IdArray) -> tuple[IdArray, IdArray]:
    """The distinct `ids` as they first appear, and where each of `ids` stands among those."""
    distinct, firsts, inverse = np.unique(ids, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return distinct[order], np.argsort(order)[inverse].reshape(ids.shape)
