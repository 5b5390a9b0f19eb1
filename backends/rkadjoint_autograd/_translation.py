"""Differentiating code that was written for NumPy and SciPy, on autograd's engine.

A copy of the code runs with another `np` and `math`, whose arrays are tracked ones.
"""

import builtins
import math
import sys
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from importlib import import_module
from inspect import unwrap as unwrapped
from types import FunctionType, ModuleType
from typing import Any, NoReturn

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive
from autograd.tracer import getval, isbox

from rkadjoint import namespace
from rkadjoint.backend import Adapter, Array, Conversions
from rkadjoint_autograd._conversions import CONVERSIONS
from rkadjoint_autograd._namespace import Namespace
from rkadjoint_autograd._rewrites.arrays import holds_box
from rkadjoint_autograd._tracked import Tracked, call, unwrap, wrap
from rkadjoint_native import Sandbox, Sparse, class_like

_LIBRARIES = ("numpy", "math", "scipy", "autograd", "rkadjoint")
_WRAPPED_BY_AUTOGRAD = ("numpy", "numpy.linalg", "numpy.fft")
_SPLINES = ("PPoly", "BPoly", "BSpline", "UnivariateSpline")
"""Each is called with a point and the order of a derivative."""


def _varies(value: Any) -> bool:
    return holds_box([unwrap(value)])


class _Library:
    """A module whose functions take tracked arrays, and make them."""

    def __init__(self, module: Any) -> None:
        self.__dict__["__module"] = module

    def __getattr__(self, name: str) -> Any:
        value = getattr(self.__dict__["__module"], name)
        return value if name.startswith("__") else translated(value)


ARRAY_API = _Library(Namespace())


class _Joiner:
    """`np.r_`."""

    def __getitem__(self, parts: Any) -> Any:
        parts = parts if type(parts) is tuple else (parts,)
        pieces = [np.r_[x] if type(x) is slice else call(np.atleast_1d, (x,), {}) for x in parts]
        return call(np.concatenate, (pieces,), {})


# SciPy


@primitive
def _sparse_product(matrix: Any, x: Any) -> Any:
    return matrix @ x


defvjp(_sparse_product, None, lambda _, matrix, x: partial(_sparse_product, matrix.T))


class _Sparse(Sparse):
    varies, lift = staticmethod(_varies), staticmethod(wrap)

    @staticmethod
    def plain(value: Any) -> Any:
        return value.bare() if type(value) is Tracked else value

    @staticmethod
    def product(matrix: Any, x: Any) -> Any:
        return wrap(_sparse_product(matrix, unwrap(x)))


@primitive
def _spline_at(spline: Any, x: Any, order: int) -> Any:
    return spline(x, order)


def _spline_vjp(value: Any, spline: Any, x: Any, order: int) -> Any:
    trailing = tuple(range(anp.ndim(x), anp.ndim(value)))
    return lambda bar: anp.sum(bar * _spline_at(spline, x, order + 1), axis=trailing)


defvjp(_spline_at, None, _spline_vjp)


class _Curve:
    def __init__(self, original: Any, evaluate: Callable[..., Any]) -> None:
        self._original, self._evaluate = original, evaluate

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def __call__(self, x: Any, *arguments: Any, **options: Any) -> Any:
        evaluate = partial(self._evaluate, self._original) if _varies(x) else self._original
        return wrap(evaluate(unwrap(x), *arguments, **options))


def _broken_line(line: Any, x: Any) -> Any:
    """SciPy gives the value, and so raises its errors. Within a piece, the slope is all else."""
    at = getval(x)
    piece = np.clip(np.searchsorted(line.x, at, "right") - 1, 0, len(line.x) - 2)
    moves = isinstance(line.fill_value, str) | ((line.x[0] <= at) & (at <= line.x[-1]))
    return line(at) + moves * (np.diff(line.y) / np.diff(line.x))[piece] * (x - at)


def _of_scipy(value: Any) -> Any:
    if Sparse.takes(value):
        return _Sparse(value)
    curves: Any = sys.modules.get("scipy.interpolate")
    if curves is None:
        return value
    is_spline = isinstance(value, tuple(getattr(curves, name) for name in _SPLINES))
    if is_spline and not getattr(value, "axis", 0):
        return _Curve(value, lambda spline, x, nu=0: _spline_at(spline, x, nu))
    is_line = type(value) is curves.interp1d and value._kind == "linear" and value.y.ndim == 1
    return _Curve(value, _broken_line) if is_line else value


def _special(name: str) -> Any:
    """autograd's version of a function of `scipy.special`, or None."""
    return getattr(import_module("autograd.scipy.special"), name, None)


# Python's own functions

_MATH: dict[str, Any] = {
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "hypot": lambda *sides: reduce(np.hypot, sides, 0.0),
    "remainder": lambda a, b: a - b * np.rint(a / b),
    "floor": lambda x: int(np.floor(x)),
    "ceil": lambda x: int(np.ceil(x)),
    "isclose": lambda *x, **options: math.isclose(*map(getval, unwrap(x)), **options),
    "erf": lambda x: call(_special("erf"), (x,), {}),
    "erfc": lambda x: call(_special("erfc"), (x,), {}),
    "fsum": sum,
    "prod": math.prod,
}


def _of_math(function: Any, *arguments: Any, **options: Any) -> Any:
    if function not in (math.fsum, math.prod) and not _varies(arguments):
        return function(*arguments, **options)
    name = function.__name__
    return (_MATH.get(name) or getattr(np, name, function))(*arguments, **options)


def _conversion(real: type) -> Any:
    def convert(*arguments: Any, **options: Any) -> Any:
        if not _varies(arguments):
            return real(*arguments, **options)
        (x,) = arguments
        return call(np.asarray, (x.item() if real is float else x, real), {})

    return class_like(real, convert)


_CLASSES: dict[type, Any] = {real: _conversion(real) for real in (float, np.float64, np.float32)}
_CLASSES[complex] = class_like(
    complex, lambda *x: x[0] + 1j * sum(x[1:]) if _varies(x) else complex(*x)
)
BUILTINS = {**vars(builtins), "float": _CLASSES[float], "complex": _CLASSES[complex]}


def translated(value: Any) -> Any:
    """What the copy sees in place of something of a library's. Most things stand for themselves."""
    kind = type(value)
    if kind is np.ndarray:
        return wrap(value, writeable=False)
    if kind is ModuleType:
        return _Library(value) if value.__name__.partition(".")[0] in _LIBRARIES else value
    if kind is Namespace or value is namespace:
        return ARRAY_API if kind is Namespace else lambda _: ARRAY_API
    if any(value is module for module in (Namespace.linalg, Namespace.fft)):
        return _Library(value)
    if value is np.r_ or value is anp.r_:
        return _Joiner()
    if not (callable(value) and hasattr(value, "__name__")) or kind is Tracked:
        return _of_scipy(value)
    if Sparse.is_maker(value):
        return _Sparse.maker(value)
    if isinstance(value, type):
        return _CLASSES.get(value, value)
    if type(getattr(value, "__self__", math)) is not ModuleType:
        return value
    return _ufunc(value) if kind is np.ufunc else _function(value)


def _ufunc(ufunc: np.ufunc) -> Any:
    """It finds tracked arrays by itself, but autograd's rules for SciPy's must be loaded."""
    if getattr(sys.modules.get("scipy.special"), ufunc.__name__, None) is ufunc:
        _special(ufunc.__name__)
    return ufunc


@lru_cache(maxsize=1024)
def _function(function: Any) -> Any:
    name, home = function.__name__, getattr(function, "__module__", None) or ""
    if home == "math":
        return partial(_of_math, function)
    if not (
        home.partition(".")[0] in (*_LIBRARIES, "rkadjoint_autograd") or hasattr(function, "fun")
    ):
        return function
    # autograd's and the namespace's versions wrap NumPy's functions, which wrap their own code.
    for module in _WRAPPED_BY_AUTOGRAD:
        public = getattr(sys.modules[module], name, None)
        is_autograds = getattr(sys.modules[f"autograd.{module}"], name, None) is function
        if public is not None and (is_autograds or unwrapped(public) is unwrapped(function)):
            function = public
    if home.startswith("scipy.special") and _special(name):
        function = _special(name)
    elif home.startswith("scipy"):
        return lambda *arguments, **options: _of_scipy(wrap(function(*arguments, **options)))
    if isinstance(function, np.ufunc):
        return function
    return lambda *arguments, **options: _of_scipy(call(function, arguments, options))


def run_numpy_source(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Differentiate one of NumPy's functions by running its Python code on tracked arrays."""
    source = getattr(function, "__wrapped__", function)
    if type(source) is not FunctionType:
        raise NotImplementedError(
            f"autograd has no derivative for {function.__name__}. Write the function with other "
            "operations, or define one with autograd.extend.defvjp."
        )
    sandbox = Sandbox(translated, BUILTINS)
    try:
        options = {name: wrap(value, writeable=False) for name, value in kwargs.items()}
        return unwrap(sandbox.copy_of(source)(*wrap(tuple(args), writeable=False), **options))
    finally:
        sandbox.close()


class _TrackedConversions(Conversions):
    dtype, numpy_dtype = staticmethod(CONVERSIONS.dtype), staticmethod(CONVERSIONS.numpy_dtype)

    def stack_numbers(self, items: Any) -> Array | None:
        are_numbers = all(type(x) is not Tracked and np.isscalar(x) for x in items)
        return np.array(items) if are_numbers else None


class _TrackedAdapter(Adapter):
    """With it, the core's wrappers around the model take tracked arrays."""

    name, xp, traced_xp, conversions = "autograd", np, ARRAY_API, _TrackedConversions(np)

    def owns(self, value: object) -> bool:
        return isinstance(value, Tracked | np.ndarray | np.number) or isbox(value)

    def vjp(self, *_: Any) -> NoReturn:
        raise NotImplementedError("What tracked arrays hold is differentiated by autograd.")


ADAPTER = _TrackedAdapter()
