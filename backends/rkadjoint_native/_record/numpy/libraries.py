"""What a recorded model sees in place of NumPy, `math`, autograd, SciPy and Python's built-ins."""

import builtins
import random
import sys
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from rkadjoint import namespace
from rkadjoint_native._record.numpy.class_like import class_like
from rkadjoint_native._record.numpy.entrywise import where
from rkadjoint_native._record.numpy.sandbox import Sandbox
from rkadjoint_native._record.numpy.scipy_objects import RecordedSparse, stand_in_for_scipy
from rkadjoint_native._record.numpy.stand_ins import (
    IMPLEMENTATIONS,
    STAND_INS,
    active,
    dispatch,
    has_unknown,
)

_NUMERICAL = ("numpy", "math", "scipy")
_MODULES = (*_NUMERICAL, "autograd", "random", "rkadjoint")
_WRAPPED_BY_AUTOGRAD = ("numpy", "numpy.linalg", "scipy.special")
_NUMPY_NAMESPACE = namespace(0.0)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class Library:
    """A module whose functions take stand-ins, and make arrays that can hold them."""

    __slots__ = ("module",)

    def __init__(self, module: ModuleType) -> None:
        self.module = module

    def __getattribute__(self, name: str) -> Any:
        return stand_in_for(getattr(object.__getattribute__(self, "module"), name))


class _ArrayApi:
    """What `rka.namespace` gives."""

    def __getattr__(self, name: str) -> Any:
        return stand_in_for(getattr(np, name))

    @staticmethod
    def clip(x: Any, min: Any = None, max: Any = None) -> Any:
        x = x if min is None else np.maximum(x, min)
        return x if max is None else np.minimum(x, max)


ARRAY_API = _ArrayApi()
IMPLEMENTATIONS[namespace] = lambda _: ARRAY_API


class _Random:
    def __getattr__(self, name: str) -> Any:
        active.get().refuse("it is random. Draw any noise beforehand, and pass it in params.")

    def __call__(self, *_: Any, **__: Any) -> Any:
        return self.draw


class _Joiner:
    """`np.r_`."""

    def __getitem__(self, parts: Any) -> Any:
        parts = parts if isinstance(parts, tuple) else (parts,)
        return dispatch(
            np.concatenate,
            ([np.atleast_1d(np.r_[x] if isinstance(x, slice) else x) for x in parts],),
            {},
        )


def _conversion(real: type) -> type:
    def convert(*arguments: Any, **options: Any) -> Any:
        if not has_unknown(arguments):
            return real(*arguments, **options)
        return dispatch(
            np.array, (arguments[0].item() if real in (float, int) else arguments[0], real), {}
        )

    return class_like(real, convert)


def _type(*arguments: Any) -> Any:
    if len(arguments) != 1:
        return type(*arguments)
    return _CLASSES.get(arguments[0].__class__, arguments[0].__class__)


_CLASSES: dict[type, Any] = {
    real: _conversion(real) for real in (float, int, np.float64, np.float32, np.int64)
}
_CLASSES[type] = class_like(type, _type)


def _extreme(real: Callable[..., Any], beats: Any) -> Callable[..., Any]:
    """`min` or `max` without a branch. As in Python, the first of two equals wins."""

    def extreme(*arguments: Any, **options: Any) -> Any:
        items = list(arguments[0]) if len(arguments) == 1 else arguments
        if options or not has_unknown(items) or any(isinstance(x, tuple | list) for x in items):
            return real(items, **options)
        return reduce(lambda best, x: where(beats(x, best), x, best), items)

    return extreme


BUILTINS = {
    **vars(builtins),
    **{real.__name__: _CLASSES[real] for real in (float, int, type)},
    "min": _extreme(min, np.less),
    "max": _extreme(max, np.greater),
}


def stand_in_for(value: Any) -> Any:
    """For something of a library's. Most things stand for themselves."""
    kind = type(value)
    if kind is float or kind is np.ufunc or kind in STAND_INS:
        return value
    if kind is ModuleType:
        return Library(value) if value.__name__.partition(".")[0] in _MODULES else value
    if value is _NUMPY_NAMESPACE:
        return ARRAY_API
    if value is np.r_:
        return _Joiner()
    if callable(value) and hasattr(value, "__name__") and RecordedSparse.is_maker(value):
        return RecordedSparse.maker(value)
    if isinstance(value, type):
        return _CLASSES.get(value, value)
    if callable(value) and hasattr(value, "__name__"):
        return _stand_in_for_function(value)
    return _Random() if isinstance(value, _GENERATORS) else stand_in_for_scipy(value)


def _stand_in_for_function(function: Any) -> Any:
    owner = getattr(function, "__self__", None)
    if owner is not None and type(owner) is not ModuleType:
        return _Random() if isinstance(owner, _GENERATORS) else function
    home = (getattr(function, "__module__", None) or "").partition(".")[0]
    if home == "autograd" or hasattr(function, "_is_autograd_primitive"):
        plain = _unwrapped(function)
        return function if plain is None else stand_in_for(plain)
    if function is namespace:
        return IMPLEMENTATIONS[namespace]
    return _function(function) if home in _NUMERICAL else function


@lru_cache(maxsize=1024)
def _function(function: Any) -> Callable[..., Any]:
    def call(*arguments: Any, **options: Any) -> Any:
        return stand_in_for_scipy(dispatch(function, arguments, options))

    return call


def _by_source(function: Any, *arguments: Any, **options: Any) -> Any:
    """NumPy's own code, for a function that fills an array of floats which it makes itself."""
    sandbox = Sandbox(stand_in_for, BUILTINS)
    try:
        return sandbox.copy_of(function.__wrapped__)(*arguments, **options)
    finally:
        sandbox.close()


IMPLEMENTATIONS[np.gradient] = partial(_by_source, np.gradient)


def _unwrapped(function: Any) -> Any:
    """The function of NumPy's or SciPy's of which this is autograd's version, if it is one."""
    own_name = function.__name__
    for name in _WRAPPED_BY_AUTOGRAD:
        wrapped: Any = sys.modules.get(f"autograd.{name}")
        if getattr(wrapped, own_name, None) is function:
            return getattr(import_module(name), own_name, None)
    return None
