"""A program for the members of a batch that runs on NumPy arrays."""

from collections.abc import Sequence
from math import ceil, inf, prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rkadjoint.backend import Arrays, ArrayType
from rkadjoint_native import policy
from rkadjoint_native._llvm import host
from rkadjoint_native._llvm.assembly import pointers
from rkadjoint_native._program.code import current
from rkadjoint_native._program.extents import counts_of, shape_at
from rkadjoint_native._program.groups import movable
from rkadjoint_native._program.growable import GrowableBuffer
from rkadjoint_native._program.members import MemberProgram, array_of
from rkadjoint_native._program.values import as_value, copy
from rkadjoint_native._runtime import runtime
from rkadjoint_native._runtime.arena import address_of
from rkadjoint_native._runtime.jobs import Job

_PARCEL = ArrayType((2,), np.dtype(np.int64))
"""The `%parcel` of members.ll: the address of a copy of a buffer's items, and their bytes."""


class Parcelled(NamedTuple):
    """A result that is a list of such items, whose length differs between the members.

    Each member leaves its list in a parcel, since the longest is not known until all have run.
    """

    item: ArrayType


class NumpyBatchProgram(MemberProgram):
    """A program for members, whose operands and results are NumPy arrays."""

    _seconds_per_member = inf
    """What the last run suggests of the next one's cost."""

    def write(self, position: int, result: Any) -> ArrayType | Parcelled:
        """Write one member's result, or a parcel of it, to the job's array at `position`."""
        if isinstance(result, GrowableBuffer):
            return _write_parcel(position, result)
        value = as_value(result)
        member_type = ArrayType(value.shape, value.dtype)  # type: ignore[arg-type]
        groups = movable(value)
        if groups is None:
            copy(array_of(position, member_type), value)
        else:
            groups.send(lambda: array_of(position, member_type).pointer())
        return member_type

    def __call__(self, operands: Sequence[NDArray[Any]], mapped: Sequence[bool]) -> Arrays:
        """Run all the members. The `mapped` operands, and all results, have a leading axis of them.

        A result whose length differs between the members is padded with its last entry.
        """
        layout = self.layout
        members = len(operands[mapped.index(True)])
        counts = counts_of(layout.counts, operands)
        outputs = []
        for result in layout.results:
            shape, dtype = _PARCEL if isinstance(result, Parcelled) else result
            outputs.append(np.zeros((members, *shape_at(shape, counts)), dtype))
        arrays = [_as_one_block(operand) for operand in operands] + outputs
        flags = [*mapped, *[True] * len(outputs)]

        job = Job(self.function, layout.arena_bytes, layout.width, counts, arrays, flags)
        threads = self._threads_for(members)
        pairs = list(zip(layout.results, outputs, strict=True))
        try:
            job.run(threads)
            self._seconds_per_member = job.own_seconds * threads / members
            return tuple(
                _unpacked(output, result.item) if isinstance(result, Parcelled) else output
                for result, output in pairs
            )
        except BaseException:
            for result, output in pairs:
                if isinstance(result, Parcelled):
                    _unpack(output, None)
            raise

    def _threads_for(self, members: int) -> int:
        """Return how many threads should share so many members."""
        is_short = members * self._seconds_per_member < policy.LEAST_SHARED_SECONDS
        if is_short or not self.layout.is_threaded:
            return 1
        return min(ceil(members / self.layout.width), host.usable_cores())


def _as_one_block(array: NDArray[Any]) -> NDArray[Any]:
    """Return the array, or a copy of it, in row-major order and aligned."""
    flags = array.flags
    return array if flags.c_contiguous and flags.aligned else np.array(array, order="C")


def _write_parcel(position: int, buffer: GrowableBuffer) -> Parcelled:
    code = current()
    parcel = array_of(position, _PARCEL).pointer()
    items, length = buffer.items_and_length()
    size = code.emit(f"mul i64 {length}, {buffer.item_bytes}")
    pack = runtime.function("pack", "members")
    code.call("void", pack, *pointers("%arena", parcel, items), ("i64", size))
    return Parcelled(ArrayType(buffer.item.shape, buffer.item.dtype))


def _unpack(parcels: NDArray[np.int64], rows: NDArray[Any] | None) -> None:
    """Free the parcels, after filling a row from each if there are `rows`.

    Parcels that have been freed may be freed again.
    """
    unpack = runtime.from_python("unpack", 5, "members")
    if rows is None:
        unpack(address_of(parcels), len(parcels), None, 0, 0)
    else:
        sizes = rows[0].nbytes, rows[0, :1].nbytes
        unpack(address_of(parcels), len(parcels), address_of(rows), *sizes)


def _unpacked(parcels: NDArray[np.int64], item: ArrayType) -> NDArray[Any]:
    """Return the parcels' lists as one array, of shape `(members, longest, *item.shape)`."""
    members = len(parcels)
    lengths = parcels[:, 1] // (prod(item.shape) * item.dtype.itemsize)
    longest = lengths.max()
    rows = np.zeros((members, longest, *item.shape), item.dtype)
    _unpack(parcels, rows)
    if len(item.shape) > 1:
        # In a buffer, the leading axis of an item runs fastest.
        as_stored = rows.reshape(members, longest, *item.shape[1:], item.shape[0])
        rows = np.moveaxis(as_stored, -1, 2)
    return rows
