"""Output times in any order, and in a batch of any number.

The solver takes times that are sorted in the direction of the span, and as many for each member. So
they are sorted on the way in, and the results are put back in the order that was asked for.
"""

from math import nan
from typing import NamedTuple

import numpy as np

from rkadjoint._contract.adapter import Adapter
from rkadjoint._plan.arguments.numbers import values_of
from rkadjoint._typing import Array, NumpyArray


def is_in_order(times: NumpyArray) -> bool:
    """Whether the output times in each row of `t0`, `t_eval` and `t1` follow that row's span."""
    with np.errstate(invalid="ignore"):
        return not np.any(np.diff(_positions(times)) < 0)


def _positions(times: NumpyArray) -> NumpyArray:
    """The output times, with the sign by which they grow along the solve."""
    return np.where(times[..., -1:] >= times[..., :1], times[..., 1:-1], -times[..., 1:-1])


class OutputOrder(NamedTuple):
    """The permutation that sorts the output times of a call.

    Each array has shape `(outputs,)`, or in a batch `(members, outputs)`.
    """

    adapter: Adapter
    sorting: Array
    """Where each of the sorted times was given."""
    places: Array
    """Where each of the given times stands among the sorted ones."""
    present: NumpyArray | None
    """False for the times that only pad a member's list. None if there are no such."""

    @staticmethod
    def of(adapter: Adapter, times: Array, present: NumpyArray | None) -> "OutputOrder":
        """The order of `times`, which holds `t0`, `t_eval` and `t1` along its last axis."""
        known = values_of(adapter, times)
        if known is not None:
            sorting = np.argsort(_positions(known), kind="stable")
            return OutputOrder(adapter, sorting, np.argsort(sorting), present)
        xp = adapter.xp
        outputs = times[..., 1:-1]
        sorting = xp.argsort(xp.where(times[..., -1:] >= times[..., :1], outputs, -outputs))
        return OutputOrder(adapter, sorting, xp.argsort(sorting), present)

    def sorted_times(self, times: Array) -> Array:
        """`times` with the output times sorted."""
        xp = np if isinstance(times, np.ndarray) else self.adapter.traced_xp
        outputs = _take(times[..., 1:-1], self.sorting)
        return xp.concat([times[..., :1], outputs, times[..., -1:]], axis=len(times.shape) - 1)

    def restore(self, array: Array) -> Array:
        """Undo the sorting of an array whose axis of outputs follows only that of any members."""
        restored = _take(array, self.places)
        if self.present is None:
            return restored
        present = self.present.reshape(self.present.shape + (1,) * (len(array.shape) - 2))
        present = self.adapter.conversions.asarray(present, None, array)
        padding = self.adapter.conversions.asarray(nan, array.dtype, array)
        return self.adapter.traced_xp.where(present, restored, padding)

    def restore_last(self, array: Array) -> Array:
        """Undo the sorting of an array whose last axis is that of the outputs."""
        permute_dims = self.adapter.traced_xp.permute_dims
        *others, last = range(len(array.shape))
        members = len(self.places.shape) - 1
        axes = *others[:members], last, *others[members:]
        restored = self.restore(permute_dims(array, axes))
        return permute_dims(restored, tuple(np.argsort(axes).tolist()))


def _take(array: Array, indices: Array) -> Array:
    """Index the leading axis, or with a matrix of `indices` the second axis of each member."""
    if len(indices.shape) == 1:
        return array[indices]
    return array[np.arange(indices.shape[0])[:, None], indices]
