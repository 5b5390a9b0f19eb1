"""The regularities in lists of positions, which let a loop compute them and not look them up.

Positions come as a matrix of shape `(arrays, entries)`. It has a row for each array that the loop
reads or writes, and a column for each entry that the loop computes.
"""

from typing import NamedTuple

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import IdArray


class Runs(NamedTuple):
    """Stretches of entries of one length, along which the positions are evenly spaced.

    Attributes:
        starts: The first positions of each stretch, of shape `(arrays, stretches)`.
        steps: The spacing in each array, of shape `(arrays,)`.
        length: The number of entries in each stretch.
    """

    starts: IdArray
    steps: IdArray
    length: int


def runs_in(positions: IdArray) -> list[Runs]:
    """Cover all the entries with runs.

    The irregular entries, such as the edges of a stencil, come last, as runs of length 1.
    """
    found = []
    least_covered = max(policy.LEAST_RUN_SHARE * positions.shape[1], policy.SHORTEST_RUN)
    while positions.shape[1] >= least_covered:
        # Cut the entries into stretches wherever the step is not the commonest one.
        steps = np.diff(positions)
        step_labels = labels_of(steps)
        is_commonest = step_labels == np.bincount(step_labels).argmax()
        firsts = np.flatnonzero(np.r_[True, ~is_commonest])
        lengths = np.diff(firsts, append=positions.shape[1])

        # Take the stretches of that length which covers most entries.
        covered = np.bincount(lengths, weights=lengths * (lengths >= policy.SHORTEST_RUN))
        if covered.max() < least_covered:
            break
        length = int(covered.argmax())
        is_taken = lengths == length
        found.append(Runs(positions[:, firsts[is_taken]], steps[:, is_commonest.argmax()], length))
        positions = positions[:, np.repeat(~is_taken, lengths)]
    if positions.size:
        found.append(Runs(positions, np.zeros(len(positions), np.int64), 1))
    return found


def labels_of(matrix: IdArray) -> IdArray:
    """Number the distinct columns of a matrix from zero, and return the number of each column."""
    labels = np.zeros(matrix.shape[1], np.int64)
    varies = (matrix != matrix[:, :1]).any(axis=1)
    for row in matrix[varies]:
        pairs = labels * (np.ptp(row) + 1) + row
        _, labels = np.unique(pairs, return_inverse=True)
    return labels


def in_first_order(ids: IdArray) -> tuple[IdArray, IdArray]:
    """Return the distinct `ids` as they first appear, and where each of `ids` stands in those."""
    distinct, firsts, inverse = np.unique(ids, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return distinct[order], np.argsort(order)[inverse].reshape(ids.shape)
