"""NumPy's and SciPy's functions on boxes: by autograd's rule if that is right, else rewritten."""

import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from inspect import signature
from typing import Any

import autograd.numpy as anp
import numpy as np

from rkadjoint.backend import Array
from rkadjoint_autograd._graph import CONSTANT_FUNCTIONS
from rkadjoint_autograd._indexing import scatter
from rkadjoint_autograd._internals import getval, primitive_vjps, primitives
from rkadjoint_autograd._rewrites import arrays, linalg, special
from rkadjoint_autograd._rewrites.arrays import holds_box
from rkadjoint_autograd._rewrites.soundness import IS_SOUND
from rkadjoint_native import Emulation, Primitives

NO_DERIVATIVE = (
    "autograd has no derivative for {name}. Write the function with other operations, or define "
    "one with autograd.extend.defvjp."
)

_REWRITES: dict[Any, Callable[..., Any]] = {**arrays.REWRITES, **linalg.REWRITES}
_UFUNC_OPTIONS = frozenset({"dtype", "subok", "order", "casting"})
_TAKE_SEQUENCES = (
    np.concatenate,
    np.stack,
    np.hstack,
    np.vstack,
    np.dstack,
    np.column_stack,
    np.select,
)
"""The functions to which a list is several arrays, and not one."""
_REDUCTIONS = {np.add: anp.sum, np.maximum: anp.max, np.minimum: anp.min}


def has_rule(function: Any) -> bool:
    """Whether autograd has a derivative for one of NumPy's or SciPy's functions, right or not."""
    wrapped = primitives.get(function)
    return wrapped in primitive_vjps or wrapped in CONSTANT_FUNCTIONS


def is_always_sound(function: Any) -> bool:
    """Whether autograd's own version of a function is right for all arguments."""
    return function not in _REWRITES and function not in IS_SOUND and has_rule(function)


def _load_rules_for(function: Any) -> None:
    """Import autograd's rules for `scipy.special` if this is one of its functions. That is slow."""
    if "autograd.scipy.special" not in sys.modules:
        name = getattr(function, "__name__", "")
        if getattr(sys.modules.get("scipy.special"), name, None) is function:
            import_module("autograd.scipy.special")


class TracedNumpy(Primitives):
    """The functions of the libraries, and the operations that formulas are made of, on boxes.

    Args:
        run_source: Runs the Python code of one of NumPy's functions on boxes.
    """

    def __init__(self, run_source: Callable[..., Any]) -> None:
        self._run_source = run_source

    def rewrite_of(
        self, function: Any, args: Any, kwargs: dict[str, Any]
    ) -> Callable[..., Any] | None:
        """Return what to differentiate in place of this call, or None to leave it to autograd."""
        if kwargs and isinstance(function, np.ufunc) and kwargs.keys() <= _UFUNC_OPTIONS:
            return partial(self._call_with_dtype, function)
        if "scipy.special" in sys.modules and function in special.rewrites():
            return special.rewrites()[function]
        if is_always_sound(function):
            return None
        if function in IS_SOUND and has_rule(function) and IS_SOUND[function](*args, **kwargs):
            return None
        if function in _REWRITES:
            return _REWRITES[function]
        formula = Emulation.formula_for(function, tuple(args), kwargs)
        if formula is not None:
            return partial(formula, self)
        if Emulation.source_of(function) is not None:
            return partial(self._run_source, function)
        return None

    def _call_with_dtype(self, ufunc: np.ufunc, *args: Any, dtype: Any = None, **_: Any) -> Array:
        return arrays.astype(self.call(ufunc, *args), dtype)

    def call(self, function: Any, /, *arguments: Any, **options: Any) -> Any:
        has_traced_option = bool(options) and holds_box(options.values())
        if not (has_traced_option or holds_box(arguments)):
            return function(*arguments, **options)
        _load_rules_for(function)
        is_wrapped = function in primitives
        if has_traced_option and is_wrapped and not isinstance(function, np.ufunc):
            # autograd looks for boxes among positional arguments alone.
            bound = signature(function).bind(*arguments, **options)
            arguments = bound.args
            options = bound.kwargs
        if (function in _REWRITES or has_rule(function)) and function not in _TAKE_SEQUENCES:
            arguments = tuple(
                arrays.as_array(x) if type(x) in (tuple, list) and holds_box(x) else x
                for x in arguments
            )
        rewrite = self.rewrite_of(function, arguments, options)
        if rewrite is not None:
            return rewrite(*arguments, **options)
        if is_wrapped and not has_rule(function):
            raise NotImplementedError(NO_DERIVATIVE.format(name=function.__name__))
        return primitives.get(function, function)(*arguments, **options)

    # The primitives

    unlocated = staticmethod(getval)
    rearranged = staticmethod(arrays.rearranged)

    def varies(self, value: Any) -> bool:
        return holds_box([value])

    def plain(self, value: Any) -> Any:
        return value

    def reduce_rows(self, ufunc: np.ufunc, rows: Array) -> Array:
        if not holds_box([rows]):
            return ufunc.reduce(rows, -1, rows.dtype)
        if ufunc in _REDUCTIONS:
            return _REDUCTIONS[ufunc](rows, axis=-1)
        # A product is taken in pairs, since autograd's rule divides by each factor.
        while rows.shape[-1] > 1:
            half = rows.shape[-1] // 2
            pairs = rows[..., :half] * rows[..., half : 2 * half]
            rows = arrays.concatenate([pairs, rows[..., 2 * half :]], -1)
        return rows[..., 0]

    def sum_into_bins(self, terms: Array, bins: Any, count: int) -> Array:
        return scatter(terms, bins, (count,))

    def look_up(self, table: Array, keys: Array) -> Array:
        return table[keys]

    def solve_systems(self, a: Array, b: Array) -> Array:
        return anp.linalg.solve(a, b)

    def fourier(self, x: Array) -> Array:
        return anp.fft.fft(x)

    def forbid(self, condition: Array, message: str) -> None:
        if np.any(condition):
            raise ValueError(message)
