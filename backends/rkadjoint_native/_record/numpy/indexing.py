"""Reading and writing the entries of an array, by indices that may vary."""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native._record.numpy.conversions import (
    as_array,
    ids_as,
    paired,
    plain,
    trap_if_any,
)
from rkadjoint_native._record.numpy.recording import active
from rkadjoint_native._record.numpy.stand_ins import PAIR, Scalar, StandIn, has_unknown, wrap
from rkadjoint_native._record.numpy.ufuncs import where

WRITES_OUTSIDE = (
    "it writes into an array that it did not make, or into a view that cannot be followed. Make a "
    "new one inside the model, with np.zeros or copy."
)
_DOUBLE = np.dtype(float)


def _parts(index: Any) -> list[Any]:
    """Return the parts of an index: those that vary as stand-ins, and the rest as NumPy's own."""
    parts = index if isinstance(index, tuple) else (index,)
    return [_part(part) for part in parts]


def _part(part: Any) -> Any:
    if not has_unknown(part):
        return plain(part)
    return part if type(part) is Scalar else as_array(part)


def _axis_of(parts: list[Any], position: int, ndim: int) -> int:
    """Return the axis of an array with `ndim` axes to which one part of an index applies."""

    def axes_taken(part: Any) -> int:
        if part is None or part is Ellipsis:
            return 0
        is_mask = not isinstance(part, slice | StandIn) and np.asarray(part).dtype == bool
        return np.ndim(part) if is_mask else 1

    if any(part is Ellipsis for part in parts[:position]):
        return ndim - sum(map(axes_taken, parts[position:]))
    return sum(map(axes_taken, parts[:position]))


def _from_the_start(key: StandIn, size: int) -> Any:
    """Return an index as one that is not negative, and stop the solve if it is out of range."""
    key = wrap(ids_as(key, _DOUBLE), np.float64)
    is_outside = ~((key >= -size) & (key < size))
    trap_if_any(is_outside.ids, f"an index is out of range for an axis of size {size}.")
    return where(key < 0, key + size, key)


def take(table: NDArray[Any], keys: NDArray[np.int64]) -> NDArray[Any]:
    """Return the ids of `table[keys]`, for a table of shape (n,) and keys that are in range."""
    if table.dtype == PAIR:
        return np.asarray(paired(take(table["real"], keys), take(table["imag"], keys)))
    return active.get().look_up("take", table, keys)


def get_item(array: StandIn, index: Any) -> Any:
    """Record `array[index]`."""
    ids = as_array(array).ids
    parts = _parts(index)
    varying = [k for k, part in enumerate(parts) if isinstance(part, StandIn)]
    if not varying:
        return wrap(ids[tuple(parts)], array.dtype.type)
    if any(parts[k].dtype == bool for k in varying):
        array.tape.refuse(
            "it picks entries by a mask that varies, so their number is unknown. Use np.where."
        )
    found = _gathered(ids, parts, varying)
    if not found.ndim and not any(part is Ellipsis for part in parts):
        return wrap(found[()], array.kind)
    has_arrays = any(isinstance(part, np.ndarray | list) for part in parts)
    if not has_arrays:
        # NumPy would give a view, and this is a copy.
        found.flags.writeable = False
        array.tape.keep_unchanged(ids)
    return wrap(found, array.kind)


def _gathered(ids: NDArray[Any], parts: list[Any], varying: list[int]) -> NDArray[Any]:
    """Return the ids that an index picks, whose parts at the `varying` positions are integers.

    Each entry of the result is looked up in a table that runs over the axes of those parts. NumPy
    works out which table and which key that is, from an index of the same form.
    """
    axes = [_axis_of(parts, k, ids.ndim) for k in varying]
    key = _from_the_start(parts[varying[0]], ids.shape[axes[0]])
    for k, axis in zip(varying[1:], axes[1:], strict=True):
        key = key * ids.shape[axis] + _from_the_start(parts[k], ids.shape[axis])
    keys = np.asarray(key.ids)

    # Label each entry by its table and its key. The first varying axis now runs over the keys.
    table_shape = tuple(1 if axis in axes else size for axis, size in enumerate(ids.shape))
    table_numbers = np.arange(prod(table_shape)).reshape(table_shape)
    key_numbers = np.arange(keys.size).reshape(-1, *[1] * (ids.ndim - 1 - axes[0]))
    index = [0 if k in varying else part for k, part in enumerate(parts)]
    index[varying[0]] = np.arange(keys.size).reshape(keys.shape)[()]
    labels = np.asarray((table_numbers * keys.size + key_numbers)[tuple(index)])
    which_table, which_key = np.divmod(labels, keys.size)

    tables = np.moveaxis(ids, axes, range(-len(axes), 0)).reshape(table_numbers.size, -1)
    found = np.empty_like(labels, ids.dtype)
    for number in np.unique(which_table):
        is_here = which_table == number
        found[is_here] = take(tables[number], keys.ravel()[which_key[is_here]])
    return found


def set_item(array: StandIn, index: Any, values: Any) -> None:
    """Record `array[index] = values`."""
    if type(array) is Scalar:
        raise TypeError("A number does not support item assignment.")
    if not array.ids.flags.writeable:
        array.tape.refuse(WRITES_OUTSIDE)
    parts = _parts(index)
    varying = [k for k, part in enumerate(parts) if isinstance(part, StandIn)]
    if not varying:
        array.ids[tuple(parts)] = ids_as(values, array.dtype)
        return
    position, *others = varying
    key = parts[position]
    rest = parts[:position] + parts[position + 1 :]
    is_mask = key.dtype == bool
    is_simple = not np.ndim(values) if is_mask else not key.ndim
    if others or not is_simple or any(isinstance(part, np.ndarray | list) for part in rest):
        array.tape.refuse("it assigns through a mask or indices that vary. Use np.where.")

    # Every entry that might be meant is assigned to: the new value if it is, and else its own.
    count = key.ndim if is_mask else 1
    as_slices = parts[:position] + [slice(None)] * count + parts[position + 1 :]
    first_axis = _axis_of(as_slices, position, array.ndim)
    in_front = np.moveaxis(array.ids, range(first_axis, first_axis + count), range(count))
    if not any(part is Ellipsis for part in rest):
        # This keeps even a single entry a view.
        rest.append(Ellipsis)
    candidates = wrap(in_front[(*[slice(None)] * count, *rest)], array.kind)
    is_meant = key if is_mask else np.arange(len(in_front)) == _from_the_start(key, len(in_front))
    if is_meant.shape != candidates.shape[:count]:
        raise IndexError(f"A mask of shape {key.shape} does not fit an array of {array.shape}.")
    is_meant = np.reshape(is_meant, is_meant.shape + (1,) * (candidates.ndim - count))
    new = np.broadcast_to(ids_as(values, array.dtype), candidates.shape[count:])
    candidates.ids[...] = where(is_meant, wrap(new, array.kind), candidates).ids
