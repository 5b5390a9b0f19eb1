"""The shape of a `product`, which is the one operation that moves entries within arrays.

It is a nest of loops around `result[k] += left[i] * right[j]`, in which each loop moves the three
positions by fixed steps. That is a matrix product. With the number 1 as its right factor it is also
a sum over an axis, a transpose, a broadcast, a slice, or the padding of an array with zeros. Its
transposes are products again.
"""

from collections.abc import Iterable, Sequence
from math import prod
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

LEFT, RIGHT, RESULT = range(3)
"""The three arrays of a product, in the order in which their steps and starts are listed."""

Loop: TypeAlias = tuple[int, ...]
"""The length of a loop, followed by its step in each of some arrays."""


class Axis(NamedTuple):
    """A loop, and its step in each array, in entries. If `result` is 0, the loop is a sum."""

    length: int
    left: int
    right: int
    result: int

    @property
    def steps(self) -> tuple[int, int, int]:
        """Its three steps."""
        return self.left, self.right, self.result


class Product(NamedTuple):
    """The detail of a `product` block.

    Attributes:
        axes: The loops over the results, and then those over the terms. No step is negative, and
            no two rounds of the loops that move in an array meet at one of its entries.
        starts: The first position in each of the three arrays.
        size: The number of entries in the result. Those that no loop reaches are zero.
        single: Whether it is computed in single precision.
        guarded: Whether a term is zero if either factor is, even beside NaN.
    """

    axes: tuple[Axis, ...]
    starts: tuple[int, ...]
    size: int
    single: bool
    guarded: bool = False

    @property
    def terms(self) -> int:
        """The number of multiplications."""
        return prod(axis.length for axis in self.axes)

    @property
    def rank(self) -> int:
        """The number of terms in each sum."""
        return prod(axis.length for axis in self.axes if not axis.result)

    @property
    def fills_result(self) -> bool:
        """Whether the loops reach every entry of the result."""
        return self.terms == self.rank * self.size

    @property
    def is_matrix_product(self) -> bool:
        """Whether both factors move, and one of them serves several results."""
        both_move = all(any(axis.steps[side] for axis in self.axes) for side in (LEFT, RIGHT))
        return both_move and any(axis.result and 0 in axis.steps for axis in self.axes)

    def transposed(self, side: int, size: int) -> "Product":
        """The product that gives the cotangent of one factor, which has `size` entries.

        Its own factors are the cotangent of the result, and the other factor.
        """
        order = RESULT, 1 - side, side
        axes = tuple(Axis(axis.length, *(axis.steps[k] for k in order)) for axis in self.axes)
        return self._replace(axes=axes, starts=tuple(self.starts[k] for k in order), size=size)

    def standing_still(self, side: int) -> "Product":
        """The same product, for a factor that is one number."""
        field = "left" if side == LEFT else "right"
        axes = tuple(axis._replace(**{field: 0}) for axis in self.axes)
        starts = tuple(0 if k == side else start for k, start in enumerate(self.starts))
        return self._replace(axes=axes, starts=starts)


def in_order(axes: Iterable[Axis]) -> tuple[Axis, ...]:
    """The fewest loops that do the same: first over the results, and with long steps outermost."""
    ordered = sorted(axes, key=lambda axis: (axis.result, axis.left + axis.right), reverse=True)
    return tuple(Axis(*loop) for loop in joined(ordered))


def joined(loops: Sequence[Loop]) -> list[Loop]:
    """Drop the loops of one round, and join each that merely continues the one inside it."""
    found: list[Loop] = []
    for length, *steps in loops:
        if length == 1:
            continue
        if found and list(found[-1][1:]) == [length * step for step in steps]:
            length *= found.pop()[0]
        found.append((length, *steps))
    return found


def loops_through(positions: NDArray[np.int64]) -> list[Loop] | None:
    """Find nested loops that pass through the positions, or return None if there are none.

    The positions have the shape `(arrays, entries)`. The outermost loop comes first.
    """
    loops: list[Loop] = []
    while positions.shape[1] > 1:
        entries = positions.shape[1]
        steps = np.diff(positions)
        restarts = np.flatnonzero((steps != steps[:, :1]).any(axis=0)) + 1
        count = int(restarts[0]) if restarts.size else entries
        if entries % count or (restarts % count).any():
            return None
        loops.insert(0, (count, *steps[:, 0].tolist()))
        positions = positions[:, ::count]
    return loops
