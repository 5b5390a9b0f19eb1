"""Conversions between values and stand-ins, and between dtypes.

The tape holds only real numbers in double precision. A truth value is 0 or 1, an integer is a whole
number that must stay in its range, and single precision is a rounding after each operation.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native import policy
from rkadjoint_native._record.numpy.recording import active
from rkadjoint_native._record.numpy.stand_ins import (
    PAIR,
    STAND_INS,
    Array,
    Scalar,
    as_objects,
    has_unknown,
    holds_stand_in,
    wrap,
)
from rkadjoint_native._record.tape import FALSE

Ids = Any
"""One id, one `PAIR`, or an array of either."""

REAL_NUMBERS = frozenset({float, int, bool, np.float64, np.float32, np.int64, np.int32, np.bool})
LARGEST_EXACT = 2**53
"""The size from which a double no longer holds every whole number."""

_ORDERINGS = ("less", "less_equal")
_DOUBLES = frozenset({float, np.float64})
_FLOATS = frozenset({"f", "d", "F", "D"})
"""The codes of the floating-point dtypes that can be recorded."""


def record(op: str, *operands: Ids) -> Ids:
    """Put an entrywise operation on the tape, and lay its result out as a ufunc would."""
    tape = active.get()
    arrays = [ids for ids in operands if type(ids) is np.ndarray and ids.ndim]
    if not arrays:
        entry: Any = (op, *map(int, operands))
        index = tape.scalar(entry)
        if op in _ORDERINGS:
            tape.comparisons[index] = entry
        return index
    result = tape.apply(op, *[ids if getattr(ids, "ndim", 0) else int(ids) for ids in operands])
    return in_the_order_of(result, arrays) if result.ndim > 1 else result


def in_the_order_of(result: NDArray[Any], operands: list[NDArray[Any]]) -> NDArray[Any]:
    """Return the ids of an entrywise result in the memory order that NumPy gives it."""
    if all(operand.flags.c_contiguous for operand in operands):
        return result
    dtypes = [operand.dtype for operand in operands] + [result.dtype]
    ordered = np.nditer([*operands, None], ["zerosize_ok"], op_dtypes=dtypes).operands[-1]
    ordered[...] = result
    return ordered


def paired(real: Ids, imag: Ids) -> Ids:
    """Return the ids of complex numbers, from those of their parts."""
    pairs = np.empty(np.broadcast_shapes(np.shape(real), np.shape(imag)), PAIR)
    pairs["real"] = real
    pairs["imag"] = imag
    if pairs.ndim < 2:
        return pairs if pairs.ndim else pairs[()]
    return in_the_order_of(pairs, [part for part in (real, imag) if np.ndim(part)])


# From values to stand-ins


def _constant(values: NDArray[Any]) -> NDArray[Any]:
    """Put known numbers on the tape, and return ids with their shape and memory order."""
    tape = active.get()
    if values.dtype.kind == "c":
        ids = np.empty_like(values, PAIR)
        ids["real"] = tape.constant(values.real)
        ids["imag"] = tape.constant(values.imag)
        return ids
    if values.flags.c_contiguous:
        return tape.constant(values)
    ids = np.empty_like(values, np.int64)
    ids[...] = tape.constant(values)
    return ids


def _fits_a_double(values: NDArray[Any]) -> bool:
    """Whether the tape can hold these numbers exactly."""
    if values.dtype.kind in "iu":
        return not values.size or -LARGEST_EXACT <= values.min() <= values.max() <= LARGEST_EXACT
    return values.dtype.kind == "b" or values.dtype.char in _FLOATS


def as_array(value: Any) -> Array:
    """Return a stand-in for what `np.asarray` makes of a number, an array or nested lists."""
    kind = type(value)
    if kind is Array:
        return value
    if kind is Scalar:
        return Array(value.tape, np.array(value.ids).copy(), value.dtype.type)
    if issubclass(kind, tuple | list):
        vector = vector_of_doubles(value)
        if vector is not None:
            return vector
        if holds_stand_in(value):
            return _stacked(value)
    tape = active.get()
    if tape.is_traced(value):
        tape.refuse(
            "it closes over a value that is being differentiated, out of reach. "
            "Pass that in params."
        )
    if issubclass(kind, np.ndarray) and kind is not np.ndarray:
        tape.refuse(f"it computes with a {kind.__name__}. Convert that with np.asarray.")
    values = np.asarray(value)
    if values.dtype == object and all(
        isinstance(x, int | float | complex | np.generic) for x in values.flat
    ):
        return (
            as_array(values.tolist())
            if has_unknown(values)
            else as_array(np.array(values.tolist()))
        )
    if not _fits_a_double(values):
        what = (
            f"numbers of type {values.dtype}"
            if values.dtype.kind in "iufc"
            else f"a {kind.__name__}"
        )
        tape.refuse(f"it computes with {what}. Use floats and NumPy arrays.")
    ids = _constant(values)
    ids.flags.writeable = values.flags.writeable
    return wrap(ids, values.dtype.type)


def vector_of_doubles(items: Any) -> Array | None:
    """Return the array of a list of doubles of which some vary, or None for any other list."""
    tape = None
    for item in items:
        if type(item) is Scalar and item.kind in _DOUBLES:
            tape = item.tape
        elif type(item) not in _DOUBLES:
            return None
    if tape is None:
        return None
    ids = [item.ids if type(item) is Scalar else tape.number(item) for item in items]
    return wrap(np.array(ids), np.float64)


def _stacked(items: Any) -> Array:
    """Return the array of a list that holds stand-ins."""
    arrays = [as_array(item) for item in items]
    dtype = np.result_type(*(array.dtype for array in arrays))
    return wrap(np.array([ids_as(array, dtype) for array in arrays]), dtype.type)


def lifted(value: Any) -> Any:
    """Return a result of NumPy's in a form that the model can go on to write stand-ins into."""
    kind = type(value)
    if kind is tuple or kind is list:
        return kind(map(lifted, value))
    if kind is not np.ndarray:
        return value
    if value.dtype == object:
        return as_array(value) if has_unknown(value) else value
    if value.dtype.kind in "iub":
        # A long table of integers is most likely indices, which the tape has no use for.
        is_wanted = active.get().follows_dtypes and value.size <= policy.LARGEST_LIFTED
        return as_array(value) if is_wanted and _fits_a_double(value) else value
    return as_array(value) if _fits_a_double(value) else value


def plain(value: Any) -> Any:
    """Return constants as their values, and the rest as arrays of objects. All are read-only."""
    kind = type(value)
    if kind is tuple or kind is list:
        return kind(map(plain, value))
    if kind is not Array:
        return value
    if value.is_constant:
        return value.plain()
    objects = as_objects(value)
    objects.flags.writeable = False
    return objects


# Between dtypes


def ids_as(value: Any, dtype: np.dtype[Any]) -> Ids:
    """Return the ids of a number, an array or nested lists, converted to `dtype`."""
    tape = active.get()
    if type(value) in REAL_NUMBERS and dtype.char == "d":
        return tape.number(value)
    if type(value) not in STAND_INS:
        if isinstance(value, int | float | complex) and tape.follows_dtypes:
            value = np.array(value, dtype)
        value = as_array(value)
    if value.kind is dtype.type or value.dtype == dtype:
        return value.ids
    if value.is_constant and tape.follows_dtypes and not np.can_cast(value.dtype, dtype):
        return as_array(value.plain().astype(dtype)).ids
    return _converted(value.ids, value.dtype, dtype)


def _converted(ids: Ids, old: np.dtype[Any], new: np.dtype[Any]) -> Ids:
    """Convert numbers that vary from one dtype to another."""
    if old.kind == "c":
        part = np.finfo(old).dtype
        if new.kind == "b":
            return record(
                "maximum", *(_converted(ids[name], part, new) for name in ("real", "imag"))
            )
        if new.kind != "c":
            return _converted(ids["real"], part, new)
        return paired(
            *(_converted(ids[name], part, np.finfo(new).dtype) for name in ("real", "imag"))
        )
    if new.kind == "c":
        return paired(_converted(ids, old, np.finfo(new).dtype), FALSE)
    if new.kind == "b":
        return ids if old.kind == "b" else record("not_equal", ids, FALSE)
    if new.kind in "iu" and old.kind == "f":
        ids = record("trunc", ids)
    return ids if np.can_cast(old, new) and new.char != "e" else held_in(ids, new)


def held_in(ids: Ids, dtype: np.dtype[Any], may_be_huge: bool = False) -> Ids:
    """Return what `dtype` makes of real numbers that were computed in double precision.

    An integer of 64 bits is checked only if it `may_be_huge`, as a product may be.
    """
    if dtype.char == "d" or dtype.kind == "b":
        return ids
    tape = active.get()
    if not tape.follows_dtypes:
        return ids
    if dtype.kind in "iu":
        if may_be_huge or dtype != np.int64:
            _trap_overflow(ids, dtype)
        return ids
    if dtype.char != "f":
        tape.refuse(f"it computes in {dtype}. Keep to the precision of y0.")
    # A solve in single precision evaluates its model in double, and rounds the result.
    return ids if tape.dtype == dtype else record("to_single", ids)


def _trap_overflow(ids: Ids, dtype: np.dtype[Any]) -> None:
    """Stop the solve where an integer would wrap around, or is too large for a double."""
    tape = active.get()
    limits = np.iinfo(dtype)
    below = record("less", ids, tape.number(max(limits.min, 1 - LARGEST_EXACT)))
    above = record("less", tape.number(min(limits.max, LARGEST_EXACT - 1)), ids)
    trap_if_any(record("maximum", below, above), f"an integer overflows {dtype}.")


def trap_if_any(conditions: Ids, hazard: str) -> None:
    """Stop the solve, with a sentence about the model, if any of these truth values is true."""
    tape = active.get()
    conditions = np.ravel(conditions)
    if conditions.size > 1:
        conditions = tape.dot(conditions, conditions)
    if conditions.size:
        tape.trap_if(int(conditions.item()), hazard)


def in_double(value: Any, dtype: np.dtype[Any]) -> Any:
    """Convert to `dtype`, and return a stand-in on which all further work is in double."""
    ids = ids_as(value, dtype)
    if not np.ndim(ids):
        ids = np.asarray(ids)[()]
    return wrap(ids, np.complex128 if dtype.kind == "c" else np.float64)


def from_double(value: Any, dtype: np.dtype[Any], may_be_huge: bool = False) -> Any:
    """Return a new stand-in of `dtype` for a result in double, which is whole if `dtype` is."""
    if dtype.kind == "c":
        ids = ids_as(value, np.dtype(complex))
        part = np.finfo(dtype).dtype
        return wrap(paired(held_in(ids["real"], part), held_in(ids["imag"], part)), dtype.type)
    ids = held_in(ids_as(value, np.dtype(float)), dtype, may_be_huge)
    return wrap(np.array(ids, order="K") if np.ndim(ids) else int(ids), dtype.type)
