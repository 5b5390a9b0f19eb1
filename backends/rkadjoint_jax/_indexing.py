"""XLA's gathers and scatters, as places in a flattened array. The indices may be stand-ins."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np
from jax import lax

from rkadjoint_native import STAND_INS, Trace

_Mode = lax.GatherScatterMode


def is_known(value: Any) -> bool:
    return type(value) not in STAND_INS or value.is_constant


def _window(shape: Sequence[int], sizes: Sequence[int], starts: dict[int, Any]) -> tuple[Any, Any]:
    """The places of windows of `sizes`, each moved to lie inside `shape`; and which already did.

    `starts` has their corners along some axes. The windows' own axes come last.
    """
    corner: Any = 0
    inside: Any = np.True_
    for axis, start in starts.items():
        last = shape[axis] - sizes[axis]
        start = np.asarray(start, np.int64) if is_known(start) else start
        corner = corner + np.minimum(np.maximum(start, 0), last) * prod(shape[axis + 1 :])
        inside = inside & (start >= 0) & (start <= last)
    offsets = np.arange(prod(shape)).reshape(shape)[tuple(map(slice, sizes))]
    corner, inside = (np.reshape(x, np.shape(x) + (1,) * len(shape)) for x in (corner, inside))
    return corner + offsets, inside


def _places(
    shape: Sequence[int], indices: Any, sizes: Sequence[int], dimensions: Sequence[Any]
) -> tuple[Any, Any]:
    """Laid out as the result of a gather, or as the updates of a scatter."""
    window_axes, dropped, indexed, own_batch, index_batch = dimensions
    batch = np.shape(indices)[:-1]
    starts = {axis: indices[..., k] for k, axis in enumerate(indexed)}
    counters = np.indices(batch)
    starts |= {own: counters[other] for own, other in zip(own_batch, index_batch, strict=True)}
    kept = [size for axis, size in enumerate(sizes) if axis not in (*dropped, *own_batch)]

    def laid_out(x: Any) -> Any:
        x = np.reshape(np.broadcast_to(x, (*batch, *sizes)), (*batch, *kept))
        return np.moveaxis(x, range(len(batch), len(batch) + len(kept)), window_axes)

    places, inside = _window(shape, sizes, starts)
    return laid_out(places), laid_out(inside)


def _take(trace: Trace, operand: Any, places: Any) -> Any:
    if is_known(places):
        return np.ravel(operand)[np.asarray(places, np.int64)]
    return np.ravel(trace.constant(operand) if is_known(operand) else operand)[places]


def _put(trace: Trace, operand: Any, places: Any, inside: Any, updates: Any, combine: Any) -> Any:
    """Entry by entry: `combine(old, update)`."""
    places, updates = np.ravel(places), np.ravel(updates)
    inside = np.broadcast_to(np.ravel(inside), np.shape(places))
    flat = np.ravel(operand)
    if not (is_known(places) and is_known(inside)):
        for k in range(len(places)):
            hit = (np.arange(len(flat)) == places[k]) & inside[k]
            flat = np.where(hit, combine(flat, updates[k]), flat)
        return np.reshape(flat, np.shape(operand))
    flat = trace.constant(flat) if is_known(flat) and not is_known(updates) else flat.copy()
    places, left = np.asarray(places, np.int64), np.flatnonzero(np.asarray(inside))
    while left.size:
        # Updates of one place take turns.
        turn = np.unique(places[left], return_index=True)[1]
        now, left = left[turn], np.delete(left, turn)
        flat[places[now]] = combine(flat[places[now]], updates[now])
    return np.reshape(flat, np.shape(operand))


def second(_: Any, update: Any) -> Any:
    return update


def dynamic_slice(trace: Trace, operand: Any, *starts: Any, slice_sizes: Any, **_: Any) -> Any:
    return _take(trace, operand, _window(operand.shape, slice_sizes, dict(enumerate(starts)))[0])


def dynamic_update_slice(trace: Trace, operand: Any, update: Any, *starts: Any, **_: Any) -> Any:
    places = _window(operand.shape, update.shape, dict(enumerate(starts)))[0]
    return _put(trace, operand, places, True, update, second)


def gather(trace: Trace, operand: Any, indices: Any, **params: Any) -> Any:
    sizes, dimensions = params["slice_sizes"], params["dimension_numbers"]
    places, inside = _places(operand.shape, indices, sizes, dimensions)
    found = _take(trace, operand, places)
    fills = params["mode"] not in (_Mode.CLIP, _Mode.PROMISE_IN_BOUNDS)
    return np.where(inside, found, params["fill_value"]) if fills else found


def scatter(combine: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def rule(trace: Trace, operand: Any, indices: Any, updates: Any, **params: Any) -> Any:
        if combine is second and params["update_jaxpr"] is not None and params["update_jaxpr"].eqns:
            trace.refuse("it uses .at[].apply. Use .at[].set.")
        window_axes, dropped, _, own_batch, _ = dimensions = params["dimension_numbers"]
        spans = (updates.shape[axis] for axis in window_axes)
        sizes = [1 if k in (*dropped, *own_batch) else next(spans) for k in range(operand.ndim)]
        places, inside = _places(operand.shape, indices, sizes, dimensions)
        inside = True if params["mode"] == _Mode.CLIP else inside
        return _put(trace, operand, places, inside, updates, combine)

    return rule
