"""NumPy's and SciPy's entrywise functions on stand-ins. NumPy says in which dtypes each is done."""

import sys
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from rkadjoint_native._graph.rules import PARTIALS
from rkadjoint_native._record.emulation.formulas import formula_for
from rkadjoint_native._record.emulation.primitives import Primitives
from rkadjoint_native._record.numpy.complex_numbers import COMPLEX_UFUNCS
from rkadjoint_native._record.numpy.conversions import (
    REAL_NUMBERS,
    Ids,
    as_array,
    from_double,
    held_in,
    ids_as,
    in_double,
    paired,
    record,
    trap_if_any,
)
from rkadjoint_native._record.numpy.recording import active
from rkadjoint_native._record.numpy.stand_ins import STAND_INS, Array, Scalar, has_unknown, wrap
from rkadjoint_native._record.tape import FALSE
from rkadjoint_native._special import SPECIAL_SLOPES

_BOOL = np.dtype(bool)
_WEAK = (int, float, complex)
"""Python's numbers, which take on the precision of whatever they meet."""


def _same(ids: Ids) -> Ids:
    return np.array(ids, order="K") if np.ndim(ids) else int(ids)


_ON_REALS: dict[np.ufunc, Callable[..., Ids]] = {
    **{
        getattr(np, op): partial(record, op)
        for op in PARTIALS
        if isinstance(getattr(np, op, None), np.ufunc)
    },
    np.greater: lambda a, b: record("less", b, a),
    np.greater_equal: lambda a, b: record("less_equal", b, a),
    np.positive: _same,
    np.conjugate: _same,
}
"""The ufuncs that are operations of the graph, as functions of ids."""

_ON_TRUTHS: dict[np.ufunc, Callable[..., Ids]] = {
    **_ON_REALS,
    **dict.fromkeys((np.add, np.logical_or, np.bitwise_or), partial(record, "maximum")),
    **dict.fromkeys((np.logical_and, np.bitwise_and), partial(record, "multiply")),
    **dict.fromkeys((np.logical_xor, np.bitwise_xor), partial(record, "not_equal")),
    **dict.fromkeys((np.logical_not, np.invert), lambda a: record("equal", a, FALSE)),
}
"""The same for truth values, of which NumPy's sum is their `or`."""

_IN_DOUBLE: dict[np.ufunc, type] = {
    ufunc: np.bool if f"{'d' * ufunc.nin}->?" in ufunc.types else np.float64
    for ufunc in _ON_REALS
    if ufunc not in (np.positive, np.conjugate)
}
"""The kind of result that each of the graph's operations has for doubles."""

_LOGICAL = (np.logical_or, np.logical_and, np.logical_xor, np.logical_not)
_MAY_BE_HUGE = (np.multiply, np.power, np.square, np.floor_divide)
"""The operations whose result may be an integer that a double cannot hold, or infinite."""
_SPECIAL_OPS = ("erf", "erfc", *SPECIAL_SLOPES)
"""The functions of `scipy.special` that are operations of the graph."""


class _Loop(NamedTuple):
    """The dtypes in which a ufunc takes its operands, and those of its results."""

    operands: tuple[np.dtype[Any], ...]
    results: tuple[np.dtype[Any], ...]


@cache
def _loop(ufunc: np.ufunc, kinds: tuple[type, ...], dtype: Any) -> _Loop:
    """Ask NumPy for the dtypes of a call, given the option `dtype` or None."""
    if ufunc in _LOGICAL:
        return _Loop((_BOOL,) * ufunc.nin, (_BOOL,))
    are_all_weak = all(kind in _WEAK for kind in kinds)
    given = [kind if kind in _WEAK and not are_all_weak else np.dtype(kind) for kind in kinds]
    results = [None if dtype is None else np.dtype(dtype)] * ufunc.nout
    signature = (*[None] * ufunc.nin, *results)
    dtypes = ufunc.resolve_dtypes((*given, *[None] * ufunc.nout), signature=signature)
    return _Loop(dtypes[: ufunc.nin], dtypes[ufunc.nin :])


def _as_operand(value: Any) -> Any:
    kind = type(value)
    return (
        value if kind in STAND_INS or kind in REAL_NUMBERS or kind is complex else as_array(value)
    )


def _kind_of(operand: Any) -> type:
    return operand.kind if type(operand) in STAND_INS else type(operand)


def _ids_of_doubles(operands: Sequence[Any]) -> list[Ids] | None:
    """Return the ids of operands that meet in double precision and that vary, or else None."""
    varies = False
    for x in operands:
        if type(x) is Scalar or type(x) is Array:
            if x.kind is not np.float64 and x.kind is not float:
                return None
            varies = varies or type(x) is Scalar or (x.ids.size > 0 and x.ids.item(0) >= 0)
        elif type(x) not in (float, int, np.float64):
            return None
    if not varies:
        return None
    return [x.ids if type(x) in STAND_INS else active.get().number(x) for x in operands]


def apply_to_doubles(function: Any, operands: Sequence[Any]) -> Any:
    """Record the commonest calls by a short cut, or return None for any other.

    A model is recorded in every call, and would spend most of that time finding out dtypes.
    """
    if function not in _IN_DOUBLE or function in active.get().redefined:
        return None
    first = operands[0]
    if len(operands) == 1 and type(first) is Scalar and first.kind is np.float64:
        return Scalar(first.tape, first.tape.scalar((function.__name__, first.ids)), np.float64)
    ids = _ids_of_doubles(operands)
    if ids is None:
        return None
    result = wrap(_ON_REALS[function](*ids), _IN_DOUBLE[function])
    if type(result) is Array:
        result.tape.note_result(result.dtype, result.size)
    return result


def apply_ufunc(xp: Primitives, ufunc: np.ufunc, operands: Sequence[Any], dtype: Any = None) -> Any:
    """Record an entrywise function of operands, some of which vary."""
    if ufunc in (np.equal, np.not_equal) and any(x is None or type(x) is str for x in operands):
        return np.full(np.broadcast_shapes(*map(np.shape, operands)), ufunc is np.not_equal)[()]
    operands = [_as_operand(x) for x in operands]
    loop = _loop(ufunc, tuple(map(_kind_of, operands)), dtype)
    family = loop.operands[-1].kind
    if family == "c":
        return _apply_complex(ufunc, operands, loop)
    if family in "iu" and ufunc in (np.remainder, np.fmod) and has_unknown(operands[1]):
        trap_if_any(np.equal(operands[1], 0).ids, "an integer is divided by zero.")
    operation = (_ON_TRUTHS if family == "b" else _ON_REALS).get(ufunc) or _special_op(ufunc)
    if operation is None:
        return _apply_formula(xp, ufunc, operands, loop)
    (result,) = loop.results
    ids = operation(*map(ids_as, operands, loop.operands))
    if active.get().follows_dtypes:
        active.get().note_result(result, np.size(ids))
    return wrap(held_in(ids, result, ufunc in _MAY_BE_HUGE), result.type)


def _special_op(ufunc: np.ufunc) -> Callable[..., Ids] | None:
    """Return the graph's operation for a function of `scipy.special`, if it has one."""
    special = sys.modules.get("scipy.special")
    for op in _SPECIAL_OPS:
        if getattr(special, op, None) is ufunc:
            return partial(_of_last_argument, op)
    return None


def _of_last_argument(op: str, *operands: Ids) -> Ids:
    """Record a function that has a derivative by its last argument alone."""
    if any(np.any(ids >= 0) for ids in operands[:-1]):
        active.get().refuse(f"it calls {op} with an order that varies. Give a constant one.")
    return record(op, *operands)


def _apply_formula(xp: Primitives, ufunc: np.ufunc, operands: Sequence[Any], loop: _Loop) -> Any:
    """Record a composite function of real numbers."""
    is_integer = loop.operands[0].kind in "iu"
    if ufunc is np.invert and loop.operands[0].kind == "i":
        return -1 - operands[0]
    formula = formula_for(ufunc)
    if formula is None or (is_integer and ufunc is np.reciprocal):
        active.get().refuse(
            f"it calls {ufunc.__name__} on numbers of type {loop.operands[0]}, which has no "
            "recording. Write it with elementary functions, or tabulate it for np.interp."
        )
    results = formula(xp, *map(in_double, operands, loop.operands))
    if ufunc.nout == 1:
        return from_double(results, loop.results[0], ufunc in _MAY_BE_HUGE)
    return tuple(map(from_double, results, loop.results))


def _apply_complex(ufunc: np.ufunc, operands: Sequence[Any], loop: _Loop) -> Any:
    if ufunc not in COMPLEX_UFUNCS:
        active.get().refuse(
            f"it calls {ufunc.__name__} on complex numbers, which has no recording. Write it with "
            "exp and log, or on the real and imaginary parts."
        )
    # A real factor stays real, which halves the work of a product.
    dtypes = [
        dtype if np.iscomplexobj(x) or ufunc.nin == 1 else np.finfo(dtype).dtype
        for x, dtype in zip(operands, loop.operands, strict=True)
    ]
    return from_double(COMPLEX_UFUNCS[ufunc](*map(in_double, operands, dtypes)), loop.results[0])


@cache
def _common_dtype(*kinds: type) -> np.dtype[Any]:
    return np.result_type(*(kind() if kind in _WEAK else kind for kind in kinds))


def where(condition: Any, a: Any, b: Any) -> Any:
    """Record `np.where`, and return a single number as such."""
    a = _as_operand(a)
    b = _as_operand(b)
    dtype = _common_dtype(_kind_of(a), _kind_of(b))
    choices = ids_as(a, dtype), ids_as(b, dtype)
    if not has_unknown(condition):
        chosen: Ids = np.where(np.asarray(condition), choices[0], choices[1])
        return wrap(chosen if chosen.ndim else chosen[()], dtype.type)
    truth = ids_as(condition, _BOOL)
    if dtype.kind != "c":
        return wrap(record("select", truth, *choices), dtype.type)
    real, imag = (record("select", truth, *(x[part] for x in choices)) for part in ("real", "imag"))
    return wrap(paired(real, imag), dtype.type)
