"""Lists of integers of different lengths, such as the columns in which each row has entries."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Integers: TypeAlias = NDArray[np.int64]


@dataclass(frozen=True)
class Ragged:
    """Lists of integers, end to end. List `k` has those from `starts[k]` to `starts[k + 1]`."""

    starts: Integers
    items: Integers

    @staticmethod
    def of(lists: list[Any]) -> "Ragged":
        """Join some collections of integers."""
        starts = np.cumsum([0, *map(len, lists)])
        return Ragged(starts, np.array([item for each in lists for item in each], np.int64))

    @staticmethod
    def of_pairs(owners: Integers, items: Integers, count: int) -> "Ragged":
        """Make `count` sorted lists, with no repeats, from each item and the number of its list."""
        pairs = np.unique(owners << 32 | items)
        return Ragged(np.searchsorted(pairs >> 32, np.arange(count + 1)), pairs & (2**32 - 1))

    @property
    def count(self) -> int:
        """How many lists there are."""
        return len(self.starts) - 1

    @property
    def lengths(self) -> Integers:
        """How many items each list has."""
        return np.diff(self.starts)

    @property
    def owners(self) -> Integers:
        """For each item, the number of its list."""
        return np.repeat(np.arange(self.count), self.lengths)

    def lists(self) -> list[list[int]]:
        """Take the lists apart."""
        items = self.items.tolist()
        return [items[start:stop] for start, stop in pairwise(self.starts.tolist())]

    def relabelled(self, labels: Integers) -> "Ragged":
        """Replace each item by its label, and sort each list."""
        return Ragged.of_pairs(self.owners, labels[self.items], self.count)

    def transposed(self) -> "Ragged":
        """Return the columns of a square pattern whose rows these are."""
        return Ragged.of_pairs(self.items, self.owners, self.count)

    def find(self, owners: Integers, items: Integers) -> Integers:
        """Return where some items of sorted lists are in `self.items`."""
        return np.searchsorted(self.owners << 32 | self.items, owners << 32 | items)


def ranges(starts: Integers, stops: Integers) -> tuple[Integers, Integers]:
    """Join the ranges from each start to its stop. Return each item's range, and the items."""
    lengths = stops - starts
    owners = np.repeat(np.arange(len(starts)), lengths)
    return owners, np.arange(len(owners)) + (stops - np.cumsum(lengths))[owners]
