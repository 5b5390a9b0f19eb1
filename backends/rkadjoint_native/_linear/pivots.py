"""The elimination of single pivots, whose places in the matrix are known beforehand."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rkadjoint_native._linear.memory import Looped, Triangle, minus_product
from rkadjoint_native._linear.ordering import Pivot
from rkadjoint_native._linear.ragged import Integers, Ragged, ranges


class SinglePivots:
    """The first rows and columns of `L D U`, where L and U have ones on their diagonals.

    Their memory holds the reciprocals of D, then the columns of L, and then the rows of U.

    Args:
        pivots: What is eliminated, in order.
        place: The place of each unknown in the whole order.

    Attributes:
        count: How many pivots there are.
        words: How many numbers they take up.
        updates: How many products they subtract from other entries.
    """

    def __init__(self, pivots: list[Pivot], place: Integers) -> None:
        self._lower = Ragged.of([pivot.lower for pivot in pivots]).relabelled(place)
        self._upper = Ragged.of([pivot.upper for pivot in pivots]).relabelled(place)
        self.count = len(pivots)
        self._first_lower = self.count
        self._first_upper = self._first_lower + len(self._lower.items)
        self.words = self._first_upper + len(self._upper.items)
        self.updates = sum(len(pivot.lower) * len(pivot.upper) for pivot in pivots)

    def positions(self, rows: Integers, columns: Integers) -> Integers:
        """Return where some entries are in its memory."""
        in_lower = self._first_lower + self._lower.find(columns, rows)
        in_upper = self._first_upper + self._upper.find(rows, columns)
        return np.select([rows > columns, rows < columns], [in_lower, in_upper], rows)

    def _triangles(self, values: Any, style: type[Looped]) -> list[Triangle]:
        """View L and U."""
        triangles = []
        for lines, first in (self._lower, self._first_lower), (self._upper, self._first_upper):
            starts = style.table(first + lines.starts[:-1])
            stops = style.table(first + lines.starts[1:])
            # An entry has the same number among the indices as among the values.
            indices = style.table(np.pad(lines.items, (first, 0)))
            triangles.append(Triangle(starts, stops, indices, values, style))
        return triangles

    def factorise(
        self,
        values: Any,
        allowances: Any,
        positions: Callable[[Integers, Integers], Integers],
        style: type[Looped],
    ) -> None:
        """Write the elimination.

        Args:
            values: The whole matrix, which begins with the memory of these pivots.
            allowances: Each row's is lessened by the sizes of all that is subtracted from the row.
            positions: From rows and columns to where those entries are in `values`.
            style: How to write the loops.
        """
        lower, upper = self._triangles(values, style)
        pivots = self._lower.owners
        in_lower, in_upper = ranges(self._upper.starts[pivots], self._upper.starts[pivots + 1])
        targets = style.table(positions(self._lower.items[in_lower], self._upper.items[in_upper]))
        done = style.variable(0)
        for k in style.between(0, self.count):
            pivot = values[k]
            reciprocal = 1 / pivot
            values[k] = reciprocal
            row_size = style.variable(abs(pivot))
            for right in upper.entries(k):
                row_size[0] = row_size[0] + abs(values[right])
            for below in lower.entries(k):
                multiplier = values[below] * reciprocal
                values[below] = multiplier
                row = lower.indices[below]
                allowances[row] = minus_product(allowances[row], abs(multiplier), row_size[0])
                for right in upper.entries(k):
                    target = targets[done[0]]
                    values[target] = minus_product(values[target], multiplier, values[right])
                    done[0] = done[0] + 1
            for right in upper.entries(k):
                values[right] = values[right] * reciprocal

    def solve(
        self,
        values: Any,
        x: Any,
        transposed: bool,
        solve_core: Callable[[], None],
        style: type[Looped],
    ) -> None:
        """Write a solve in place, in whose middle `solve_core` deals with the rest of `x`."""
        first, second = self._triangles(values, style)
        if transposed:
            first, second = second, first
        for k in style.between(0, self.count):
            first.subtract_multiple(x, k, x[k])
        solve_core()
        for k in style.backwards(self.count):
            x[k] = second.remainder(x[k] * values[k], k, x)
