"""Making, indexing and rearranging arrays. NumPy does each to the ids, and the tape sees none."""

from collections.abc import Callable
from operator import getitem, setitem
from typing import Any

import numpy as np

from rkadjoint_native._record.numpy.entrywise import apply, truth_of, where
from rkadjoint_native._record.numpy.stand_ins import (
    IMPLEMENTATIONS,
    ON_CONSTANTS_TOO,
    STAND_INS,
    Array,
    Mask,
    StandIn,
    Symbol,
    active,
    has_unknown,
    identify,
    ids_of,
    is_truth,
    lifted,
    real_arguments,
    wrap,
)
from rkadjoint_native._record.tape import FALSE, TRUE

WRITES_OUTSIDE = (
    "it writes into an array that it did not make. Make a new one inside the model, with "
    "np.zeros or copy."
)
_PADS_THAT_COPY = ("constant", "edge", "wrap", "reflect", "symmetric")


def _holds_stand_in(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return any(map(_holds_stand_in, value))
    return type(value) in STAND_INS or has_unknown(value)


def _implements(*functions: Any) -> Callable[[Callable[..., Any]], None]:
    """For a function of NumPy's, which is passed first. With no stand-in about, that one runs."""

    def register(implementation: Callable[..., Any]) -> None:
        def bound(function: Any) -> Callable[..., Any]:
            def call(*arguments: Any, **options: Any) -> Any:
                if _holds_stand_in((*arguments, *options.values())):
                    return implementation(function, *arguments, **options)
                return lifted(function(*arguments, **options))

            return call

        IMPLEMENTATIONS.update({function: bound(function) for function in functions})
        ON_CONSTANTS_TOO.update(functions)

    return register


def _wrap_all(ids: Any, truth: bool) -> Any:
    return (
        type(ids)(wrap(x, truth) for x in ids)
        if isinstance(ids, tuple | list)
        else wrap(ids, truth)
    )


# Making


def _converted(value: Any, dtype: Any) -> Any:
    kind = None if dtype is None else np.dtype(dtype).kind
    if kind in (None, "O") or (
        kind == "f" and np.dtype(dtype).itemsize >= active.get().dtype.itemsize
    ):
        return wrap(value.ids) if kind == "f" and type(value) in STAND_INS else value
    if not has_unknown(value):
        return lifted(np.array(value, dtype))
    if kind not in ("b", "i", "u"):
        active.get().refuse(f"it converts to {np.dtype(dtype)}. Keep to the precision of y0.")
    return truth_of(value) if kind == "b" else apply("trunc", value)


@_implements(np.array, np.asarray, np.asanyarray, np.ascontiguousarray, np.copy, np.astype)
def _array(
    function: Any, value: Any, dtype: Any = None, *, ndmin: int = 0, copy: Any = None, **_: Any
) -> Any:
    ids = ids_of(value)
    copies = copy or (copy is None and function in (np.array, np.copy, np.astype))
    return _converted(wrap(np.array(ids, ndmin=ndmin, copy=copies or None), is_truth(value)), dtype)


def _filled(shape: Any, value: Any, dtype: Any) -> Any:
    dtype = dtype or (float if _holds_stand_in(value) else None)
    if np.dtype(dtype or type(np.ravel(value)[0])).kind not in "fO" and not has_unknown(value):
        return np.full(shape, value, dtype)
    return _converted(wrap(np.full(shape, identify(value))), dtype)


def _of_known_number(index: int) -> Callable[..., Any]:
    def make(shape: Any, dtype: Any = float, order: str = "C", **_: Any) -> Any:
        if np.dtype(dtype).kind not in "fO" or shape == ():
            return np.full(shape, index == TRUE, dtype)
        active.get().require_room(int(np.prod(shape)) if type(shape) is not int else shape)
        return wrap(np.full(shape, index, order=order))  # type: ignore[call-overload]

    return make


def _like(make: Callable[..., Any], values: int = 0) -> Callable[..., Any]:
    def like(a: Any, *arguments: Any, dtype: Any = None, shape: Any = None, **_: Any) -> Any:
        a = a if hasattr(a, "dtype") else IMPLEMENTATIONS[np.asarray](a)
        dtype = arguments[values] if len(arguments) > values else dtype
        return make(
            a.shape if shape is None else shape,
            *arguments[:values],
            a.dtype if dtype is None else dtype,
        )

    return like


_zeros, _ones = _of_known_number(FALSE), _of_known_number(TRUE)
_MAKERS: dict[Any, Any] = {
    **dict.fromkeys((np.zeros, np.empty), _zeros),
    **dict.fromkeys((np.zeros_like, np.empty_like), _like(_zeros)),
    np.ones: _ones,
    np.ones_like: _like(_ones),
    np.full: lambda shape, fill_value, dtype=None, **_: _filled(shape, fill_value, dtype),
    np.full_like: _like(_filled, 1),
}
IMPLEMENTATIONS.update(_MAKERS)
ON_CONSTANTS_TOO.update(_MAKERS)


# Rearranging


@_implements(np.shape, np.ndim, np.size)
def _measure(function: Any, a: Any, *arguments: Any, **options: Any) -> Any:
    return function(identify(a), *arguments, **options)


@_implements(np.result_type, np.iscomplexobj, np.isrealobj)
def _of_types(function: Any, *arguments: Any) -> Any:
    return function(*(x.dtype.type(0) if type(x) in STAND_INS else x for x in arguments))


@_implements(np.isscalar)
def _isscalar(function: Any, x: Any) -> Any:
    return function(x)


@_implements(
    *(np.reshape, np.ravel, np.transpose, np.matrix_transpose, np.swapaxes, np.moveaxis),
    *(np.squeeze, np.expand_dims, np.broadcast_to, np.roll, np.flip, np.fliplr, np.flipud),
    *(np.rot90, np.tile, np.repeat, np.diagonal, np.take, np.take_along_axis, np.delete),
    *(np.split, np.array_split, np.hsplit, np.vsplit, np.unstack),
)
def _rearrange(function: Any, a: Any, *arguments: Any, **options: Any) -> Any:
    if has_unknown((*arguments, *options.values())):
        active.get().refuse(
            f"it gives np.{function.__name__} an index or a count that varies. Index with []."
        )
    return _wrap_all(function(ids_of(a), *arguments, **options), is_truth(a))


@_implements(np.atleast_1d, np.atleast_2d, np.broadcast_arrays, np.meshgrid)
def _rearrange_each(function: Any, *arrays: Any, **options: Any) -> Any:
    return _wrap_all(function(*map(ids_of, arrays), **options), is_truth(arrays))


@_implements(np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack, np.dstack)
def _join(function: Any, arrays: Any, *arguments: Any, dtype: Any = None, **options: Any) -> Any:
    arrays = list(arrays)
    return _converted(
        wrap(function([*map(ids_of, arrays)], *arguments, **options), is_truth(arrays)), dtype
    )


@_implements(np.append)
def _append(function: Any, arr: Any, values: Any, axis: int | None = None) -> Any:
    return wrap(function(ids_of(arr), ids_of(values), axis))


@_implements(np.insert)
def _insert(function: Any, arr: Any, obj: Any, values: Any, axis: int | None = None) -> Any:
    return wrap(function(ids_of(arr), obj, ids_of(values), axis))


@_implements(np.diag, np.diagflat, np.triu, np.tril)
def _among_zeros(function: Any, a: Any, k: int = 0) -> Any:
    return wrap(function(ids_of(a) - FALSE, k) + FALSE)


@_implements(np.pad)
def _pad(function: Any, array: Any, pad_width: Any, mode: Any = "constant", **options: Any) -> Any:
    if mode not in _PADS_THAT_COPY or options.get("reflect_type") == "odd":
        return lifted(function(real_arguments(array), pad_width, mode, **options))
    if mode == "constant":
        options["constant_values"] = identify(options["constant_values"]) if options else FALSE
    return wrap(function(ids_of(array), pad_width, mode, **options))


# Indexing


def _parts(index: Any) -> tuple[tuple[Any, ...], list[int]]:
    """The parts of an index, and the positions of those that vary."""
    parts = index if isinstance(index, tuple) else (index,)
    varying = [
        k for k, part in enumerate(parts) if type(part) in STAND_INS and not part.is_constant
    ]
    return tuple(
        part if k in varying else real_arguments(part) for k, part in enumerate(parts)
    ), varying


def _getitem(array: StandIn, index: Any) -> Any:
    ids = np.asarray(array.ids)
    if type(index) is slice:
        return wrap(ids[index], array.is_truth)
    parts, varying = _parts(index)
    if not varying:
        return wrap(ids[parts], array.is_truth)
    tape, k = array.tape, varying[0]
    if parts[k].is_truth:
        tape.refuse(
            "it picks entries by a mask that varies, so their number is unknown. Use np.where."
        )
    if not all(
        isinstance(part, int | np.integer | slice) for part in (*parts[:k], *parts[k + 1 :])
    ):
        tape.refuse(
            "it mixes an index that varies with other arrays of indices. Index in two steps."
        )
    axis = sum(isinstance(part, slice) for part in parts[:k])
    table = np.moveaxis(ids[(*parts[:k], slice(None), *parts[k + 1 :])], axis, -1)
    size, position = table.shape[-1], parts[k]
    outside = np.any(~((position >= -size) & (position < size)))
    tape.trap_if(identify(outside), f"an index is out of range for an axis of size {size}.")
    keys = ids_of(where(position < 0, position + size, position))
    rows = [tape.look_up("take", row, keys) for row in table.reshape(-1, size)]
    found = np.reshape(rows, (*table.shape[:-1], *keys.shape))
    return wrap(
        np.moveaxis(found, range(-keys.ndim, 0), range(axis, axis + keys.ndim)), array.is_truth
    )


def _setitem(array: Array, index: Any, value: Any) -> None:
    if not array.ids.flags.writeable:
        array.tape.refuse(WRITES_OUTSIDE)
    value = truth_of(value) if array.is_truth else value
    parts, varying = _parts(index)
    if not varying:
        array.ids[parts] = identify(value)
    elif type(index) is Symbol:
        hit = np.equal(np.arange(len(array)), where(index < 0, index + len(array), index))
        array.tape.trap_if(identify(~np.any(hit)), "an index is out of range.")
        array[...] = where(hit.reshape(-1, *[1] * (array.ndim - 1)), value, array)
    elif type(index) is Mask and index.shape == array.shape[: index.ndim] and not np.ndim(value):
        array[...] = where(
            index.reshape(index.shape + (1,) * (array.ndim - index.ndim)), value, array
        )
    else:
        array.tape.refuse("it assigns through a mask or indices that vary. Use np.where.")


IMPLEMENTATIONS.update({getitem: _getitem, setitem: _setitem})


@_implements(np.copyto)
def _copyto(_: Any, dst: Any, src: Any) -> None:
    dst[...] = src


@_implements(np.fill_diagonal)
def _fill_diagonal(_: Any, a: Any, val: Any) -> None:
    a[(np.arange(min(a.shape)),) * a.ndim] = val


@_implements(np.add.at, np.subtract.at)
def _at(function: Any, a: Any, indices: Any, b: Any) -> None:
    places = np.arange(a.size).reshape(a.shape)[real_arguments(indices)]
    order, terms = (
        np.argsort(places, axis=None, kind="stable"),
        np.broadcast_to(ids_of(b), places.shape),
    )
    edges = np.searchsorted(places.ravel()[order], np.arange(a.size + 1))
    sums = active.get().ragged_dot(edges, terms.ravel()[order], np.full(order.size, TRUE))
    a[...] = function.__self__(a, wrap(sums.reshape(a.shape)))
