"""XLA's gathers and scatters, as places in a flattened array. The indices may be stand-ins."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np
from jax import lax

from rkadjoint.backend import Array
from rkadjoint_native import STAND_INS, Trace

_Mode = lax.GatherScatterMode

Combine = Callable[[Array, Array], Array]
"""`combine(old, update)` gives the new entries."""


def is_known(value: Array) -> bool:
    """Whether `value` is the same at every call of the model."""
    return type(value) not in STAND_INS or value.is_constant


def _window(
    shape: Sequence[int], sizes: Sequence[int], starts: dict[int, Array]
) -> tuple[Array, Array]:
    """Find the entries of windows of `sizes`, each moved to lie inside an array of `shape`.

    Args:
        shape: The shape of the array.
        sizes: The shape of one window.
        starts: For some axes, the windows' corners. They broadcast to the shape `batch`.

    Returns:
        The places in the flattened array, of shape `(*batch, *sizes)`, and whether each window lay
        inside before it was moved.
    """
    corner: Array = 0
    inside: Array = np.True_
    for axis, start in starts.items():
        last = shape[axis] - sizes[axis]
        start = np.asarray(start, np.int64) if is_known(start) else start
        corner = corner + np.minimum(np.maximum(start, 0), last) * prod(shape[axis + 1 :])
        inside = inside & (start >= 0) & (start <= last)
    offsets = np.arange(prod(shape)).reshape(shape)[tuple(map(slice, sizes))]
    window_axes = (1,) * len(shape)
    corner = np.reshape(corner, np.shape(corner) + window_axes)
    return corner + offsets, np.reshape(inside, np.shape(inside) + window_axes)


def _places(
    shape: Sequence[int], indices: Array, sizes: Sequence[int], dimensions: Sequence[Any]
) -> tuple[Array, Array]:
    """The `_window`s of a gather or a scatter, laid out as its result or its updates."""
    window_axes, dropped, indexed, own_batch, index_batch = dimensions
    batch = np.shape(indices)[:-1]
    starts = {axis: indices[..., k] for k, axis in enumerate(indexed)}
    counters = np.indices(batch)
    starts |= {own: counters[other] for own, other in zip(own_batch, index_batch, strict=True)}
    kept = [size for axis, size in enumerate(sizes) if axis not in (*dropped, *own_batch)]

    def laid_out(x: Array) -> Array:
        x = np.reshape(np.broadcast_to(x, (*batch, *sizes)), (*batch, *kept))
        return np.moveaxis(x, range(len(batch), len(batch) + len(kept)), window_axes)

    places, inside = _window(shape, sizes, starts)
    return laid_out(places), laid_out(inside)


def _take(trace: Trace, operand: Array, places: Array) -> Array:
    """Read the entries at `places` in the flattened operand."""
    if is_known(places):
        return np.ravel(operand)[np.asarray(places, np.int64)]
    return np.ravel(trace.constant(operand) if is_known(operand) else operand)[places]


def _put(
    trace: Trace, operand: Array, places: Array, inside: Array, updates: Array, combine: Combine
) -> Array:
    """Combine the `updates` that are `inside` with the entries at `places`, in a copy."""
    places = np.ravel(places)
    updates = np.ravel(updates)
    inside = np.broadcast_to(np.ravel(inside), np.shape(places))
    flat = np.ravel(operand)
    if not (is_known(places) and is_known(inside)):
        for k in range(len(places)):
            hit = (np.arange(len(flat)) == places[k]) & inside[k]
            flat = np.where(hit, combine(flat, updates[k]), flat)
        return np.reshape(flat, np.shape(operand))
    flat = trace.constant(flat) if is_known(flat) and not is_known(updates) else flat.copy()
    places = np.asarray(places, np.int64)
    waiting = np.flatnonzero(np.asarray(inside))
    while waiting.size:
        # Updates of one place take turns.
        _, first_for_each_place = np.unique(places[waiting], return_index=True)
        now = waiting[first_for_each_place]
        waiting = np.delete(waiting, first_for_each_place)
        flat[places[now]] = combine(flat[places[now]], updates[now])
    return np.reshape(flat, np.shape(operand))


def overwrite(_old: Array, update: Array) -> Array:
    """The way in which `.at[].set` combines entries."""
    return update


def dynamic_slice(
    trace: Trace, operand: Array, *starts: Array, slice_sizes: Any, **_: Any
) -> Array:
    """The rule for `lax.dynamic_slice`."""
    places, _inside = _window(operand.shape, slice_sizes, dict(enumerate(starts)))
    return _take(trace, operand, places)


def dynamic_update_slice(
    trace: Trace, operand: Array, update: Array, *starts: Array, **_: Any
) -> Array:
    """The rule for `lax.dynamic_update_slice`."""
    places, _inside = _window(operand.shape, update.shape, dict(enumerate(starts)))
    return _put(trace, operand, places, True, update, overwrite)


def gather(trace: Trace, operand: Array, indices: Array, **params: Any) -> Array:
    """The rule for `lax.gather`."""
    dimensions = params["dimension_numbers"]
    places, inside = _places(operand.shape, indices, params["slice_sizes"], dimensions)
    found = _take(trace, operand, places)
    fills = params["mode"] not in (_Mode.CLIP, _Mode.PROMISE_IN_BOUNDS)
    return np.where(inside, found, params["fill_value"]) if fills else found


def scatter(combine: Combine) -> Callable[..., Any]:
    """The rule for the scatter that combines entries in this way."""

    def rule(trace: Trace, operand: Array, indices: Array, updates: Array, **params: Any) -> Array:
        applied = params["update_jaxpr"]
        if combine is overwrite and applied is not None and applied.eqns:
            trace.refuse("it uses .at[].apply. Use .at[].set.")
        dimensions = params["dimension_numbers"]
        window_axes, dropped, _, own_batch, _ = dimensions
        spans = (updates.shape[axis] for axis in window_axes)
        sizes = [1 if k in (*dropped, *own_batch) else next(spans) for k in range(operand.ndim)]
        places, inside = _places(operand.shape, indices, sizes, dimensions)
        if params["mode"] == _Mode.CLIP:
            inside = True
        return _put(trace, operand, places, inside, updates, combine)

    return rule
