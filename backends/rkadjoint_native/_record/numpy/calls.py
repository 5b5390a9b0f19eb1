"""A call of one of NumPy's or SciPy's functions on stand-ins, and the ways of recording it.

In order of preference, a function is recorded by a rule of the recorder's own, by its formula, by
running its Python code on stand-ins, or by running it on arrays of objects.
"""

from collections.abc import Callable
from operator import getitem, setitem
from typing import Any

import numpy as np

from rkadjoint_native._record.emulation.formulas import rearranging
from rkadjoint_native._record.emulation.formulas.table import Formula
from rkadjoint_native._record.emulation.libraries import Emulation
from rkadjoint_native._record.emulation.primitives import Primitives
from rkadjoint_native._record.numpy import products
from rkadjoint_native._record.numpy.arrays import ARRAY_RULES, MAKERS
from rkadjoint_native._record.numpy.conversions import (
    as_array,
    ids_as,
    lifted,
    plain,
    record,
    trap_if_any,
)
from rkadjoint_native._record.numpy.indexing import get_item, set_item, take
from rkadjoint_native._record.numpy.python_numbers import apply_operator
from rkadjoint_native._record.numpy.recording import active
from rkadjoint_native._record.numpy.stand_ins import (
    Array,
    Scalar,
    has_unknown,
    holds_stand_in,
    python_operator,
    wrap,
)
from rkadjoint_native._record.numpy.templates import arrays_in, dummy, in_the_form_of, is_view_of
from rkadjoint_native._record.numpy.ufuncs import apply_to_doubles, apply_ufunc, where

_RULES_FOR_MEMORY: dict[Any, Callable[..., Any]] = {
    **ARRAY_RULES,
    getitem: get_item,
    setitem: set_item,
}
"""The rules that apply to constant stand-ins too, which may be written to later."""
_DEPEND_ON_THE_ALGORITHM = (np.partition, np.argpartition)
"""Functions whose result is not defined exactly, and differs between objects and numbers."""


class RecordingPrimitives(Primitives):
    """The operations that formulas are made of, on stand-ins.

    Args:
        run_source: Runs the Python code of one of NumPy's functions on stand-ins.
    """

    def __init__(self, run_source: Callable[[Any, tuple[Any, ...], dict[str, Any]], Any]) -> None:
        self._run_source = run_source

    def call(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
        result = None if options else apply_to_doubles(function, arguments)
        if result is not None:
            return result
        # Only the outermost formula need give its result in just the form that NumPy does.
        return self.compute(function, arguments, options, exact_form=False)

    def compute(
        self, function: Any, arguments: tuple[Any, ...], options: dict[str, Any], exact_form: bool
    ) -> Any:
        """Record a call. With `exact_form`, a formula's result has NumPy's dtype and layout."""
        given = (*arguments, *options.values()) if options else arguments
        if type(function) is not np.ufunc:
            if function in _RULES_FOR_MEMORY and holds_stand_in(given):
                return _RULES_FOR_MEMORY[function](*arguments, **options)
            if function in MAKERS:
                return MAKERS[function](*arguments, **options)
            if function is python_operator:
                return apply_operator(self, *arguments)
        varies = has_unknown(given)
        if varies and function in active.get().redefined:
            active.get().refuse(
                f"it calls {function.__name__}, whose derivative rule is your own. "
                "Write all of it with autograd.numpy."
            )
        if varies and type(function) is np.ufunc and function.signature is None:
            if not options.keys() <= {"dtype", "subok"}:
                active.get().refuse(f"it gives {function.__name__} the options {list(options)}.")
            return apply_ufunc(self, function, arguments, options.get("dtype"))
        if function in rearranging.FORMULAS and holds_stand_in(given):
            formula = Emulation.formula_for(function, arguments, options)
            if formula is not None:
                return _refusing_errors(function, formula, self, *arguments, **options)
        if not varies:
            return _call_on_values(function, arguments, options)
        return self._compute_varying(function, arguments, options, exact_form)

    def _compute_varying(
        self, function: Any, arguments: tuple[Any, ...], options: dict[str, Any], exact_form: bool
    ) -> Any:
        """Record a function that computes new numbers from some that vary."""
        if function is np.where and len(arguments) == 3:
            return as_array(where(*arguments)) if exact_form else where(*arguments)
        if function is np.matmul and not options:
            return products.matmul(*arguments)
        if function is np.searchsorted and options.get("sorter") is None:
            return _refusing_errors(function, _searchsorted, *arguments, **options)
        formula = Emulation.formula_for(function, arguments, options)
        if formula is None:
            return _refusing_errors(function, self._without_a_formula, function, arguments, options)
        result = _refusing_errors(function, formula, self, *arguments, **options)
        if not exact_form:
            return result
        return _refusing_errors(function, _as_numpy_gives_it, result, function, arguments, options)

    def _without_a_formula(
        self, function: Any, arguments: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        if function in _DEPEND_ON_THE_ALGORITHM:
            active.get().refuse(f"it calls np.{function.__name__}. Use np.sort.")
        # The code of a function such as `np.nonzero` only calls the method, which comes back here.
        is_a_method = hasattr(np.ndarray, getattr(function, "__name__", ""))
        if Emulation.source_of(function) is None or is_a_method:
            return _call_on_values(function, arguments, options)
        return self._run_source(function, arguments, options)

    def evaluate(
        self, formula: Formula, arguments: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        """Apply the formula of one of SciPy's objects to stand-ins."""
        return _refusing_errors(None, formula, self, *arguments, **options)

    # The primitives

    varies = staticmethod(has_unknown)
    plain = staticmethod(plain)
    fourier = staticmethod(products.fourier)
    solve_systems = staticmethod(products.solve_systems)
    sum_into_bins = staticmethod(products.sum_into_bins)

    def unlocated(self, x: Any) -> Any:
        if not has_unknown(x):
            return x
        x = x if type(x) is Scalar else as_array(x)
        if x.dtype.kind == "c":
            return self.unlocated(x.real) + 1j * self.unlocated(x.imag)
        return wrap(record("stop_gradient", x.ids), x.dtype.type)

    def rearranged(self, move: Callable[..., Any], *arrays: Any) -> Any:
        operands = [as_array(array) for array in arrays]
        kinds = {operand.kind for operand in operands}
        dtype = np.dtype(*kinds) if len(kinds) == 1 else np.result_type(*kinds)
        moved = move(*(np.asarray(ids_as(operand, dtype)) for operand in operands))
        if isinstance(moved, tuple | list):
            return type(moved)(wrap(part, dtype.type) for part in moved)
        if type(arrays[0]) is Scalar and not np.ndim(moved):
            # NumPy's numbers stay numbers, which nothing can write to.
            return wrap(moved[()], dtype.type)
        return operands[0] if moved is operands[0].ids else wrap(moved, dtype.type)

    def reduce_rows(self, ufunc: np.ufunc, rows: Any) -> Any:
        if not has_unknown(rows):
            return lifted(ufunc.reduce(plain(rows), -1, rows.dtype))
        if ufunc is np.add and rows.dtype != bool:
            return products.row_sums(rows)
        while rows.shape[-1] > 1:
            half = rows.shape[-1] // 2
            pairs = ufunc(rows[..., :half], rows[..., half : 2 * half])
            rows = self.concatenate([pairs, rows[..., -1:]], -1) if rows.shape[-1] % 2 else pairs
        return rows[..., 0][()]

    def look_up(self, table: Any, keys: Any) -> Any:
        if not has_unknown(keys):
            return as_array(table)[np.asarray(keys, np.intp)]
        table = as_array(table)
        key_ids = np.asarray(keys.ids)
        columns = [take(column, key_ids) for column in table.ids.reshape(len(table), -1).T]
        found = columns[0] if len(columns) == 1 else np.stack(columns, axis=-1)
        found = found.reshape(key_ids.shape + table.shape[1:])
        return wrap(found if found.ndim else found[()], table.kind)

    def forbid(self, condition: Any, message: str) -> None:
        if has_unknown(condition):
            trap_if_any(condition.ids, message)
        elif np.any(condition):
            raise ValueError(message)


def _searchsorted(a: Any, v: Any, side: str = "left", sorter: None = None) -> Any:
    return products.searchsorted(a, v, side)


def _refusing_errors(
    called: Any, function: Callable[..., Any], /, *arguments: Any, **options: Any
) -> Any:
    """Record what the model has `called` by a function of ours, whose errors no model may catch."""
    try:
        return function(*arguments, **options)
    except Exception as error:
        problem = repr(error)
    name = getattr(called, "__name__", "a function")
    active.get().refuse(
        f"it calls {name} in a way that has no recording ({problem}). Write that step with NumPy's "
        "elementary functions."
    )


def _as_numpy_gives_it(
    result: Any, function: Any, arguments: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    """Return the result of a formula in the form in which the function itself returns it."""
    if not active.get().follows_dtypes:
        return result[()] if type(result) is Array and not result.ndim else result
    dummies = dummy(arguments)
    template = function(*dummies, **{name: dummy(value) for name, value in options.items()})
    if not is_view_of(template, dummies):
        return in_the_form_of(template, result)
    if not is_view_of(result, arguments):
        active.get().refuse(
            f"it has {function.__name__} write into an argument. Assign the result."
        )
    return result


def _call_on_values(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Call the function itself, on the values of constants and on objects for what varies."""
    given = (*arguments, *options.values())
    try:
        result = function(*plain(arguments), **{name: plain(x) for name, x in options.items()})
    except ValueError as error:
        if "read-only" in str(error) and holds_stand_in(given):
            active.get().refuse(f"it has {function.__name__} write into an array. Assign to it.")
        raise
    if type(result) is np.ndarray and result.base is None and result.flags.writeable:
        return result if any(result is x for x in given) else lifted(result)
    if is_view_of(result, [x for x in given if type(x) is np.ndarray and x.flags.writeable]):
        # A stand-in would not see what is written to that array.
        return result
    if any(not array.flags.writeable for array in arrays_in(result)):
        # It may be a view of the copy that stood for an argument.
        for array in arrays_in(given):
            if type(array) is Array:
                active.get().keep_unchanged(array.ids)
    return lifted(result)
