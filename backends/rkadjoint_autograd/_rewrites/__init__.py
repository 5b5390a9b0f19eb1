"""NumPy's functions in terms of those derivative rules of autograd's that are right.

Some of its rules hold only for the plainest arguments, and many functions have none. Such a call is
rewritten: by one of the tables here, or else by running NumPy's own Python code on traced arrays.
"""

from collections.abc import Callable
from functools import lru_cache, partial, wraps
from inspect import signature
from typing import Any

import numpy as np
from autograd.core import primitive_vjps
from autograd.tracer import trace_primitives_map

from rkadjoint_autograd._graph import CONSTANT_FUNCTIONS
from rkadjoint_autograd._rewrites import arrays, fft, linalg, numbers
from rkadjoint_autograd._rewrites.arrays import holds_box

_MODULES = (arrays, numbers, linalg, fft)
_REWRITES: dict[Any, Callable[..., Any]] = {k: v for m in _MODULES for k, v in m.REWRITES.items()}
_SOUND: dict[Any, Callable[..., bool]] = {k: v for m in _MODULES for k, v in m.SOUND.items()}
"""For which arguments autograd's rule is right. With no entry here: for all, unless rewritten."""
_UFUNC_OPTIONS = frozenset({"dtype", "subok", "order", "casting"})


def _is_numpys(function: Any) -> bool:
    home = getattr(function, "__module__", None) or ""
    return home.partition(".")[0] == "numpy" or function in _REWRITES


def _has_rule(function: Any) -> bool:
    wrapped = trace_primitives_map.get(function)
    return wrapped in primitive_vjps or wrapped in CONSTANT_FUNCTIONS


def rewrite_of(function: Any, args: Any, kwargs: dict[str, Any]) -> Callable[..., Any] | None:
    """What to differentiate in place of this call, or None if that is left to autograd."""
    if kwargs and isinstance(function, np.ufunc) and kwargs.keys() <= _UFUNC_OPTIONS:
        return lambda *args, dtype=None, **_: arrays.astype(call_traced(function, args, {}), dtype)
    if function in _SOUND:
        if _SOUND[function](*args, **kwargs):
            return None
    elif function not in _REWRITES and (_has_rule(function) or not _is_numpys(function)):
        return None
    return _REWRITES.get(function) or partial(_by_source, function)


def _by_source(function: Any, *args: Any, **kwargs: Any) -> Any:
    # The translation calls back into these tables.
    from rkadjoint_autograd._translation import run_numpy_source

    return run_numpy_source(function, args, kwargs)


def call_traced(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Call one of NumPy's functions on arguments that hold boxes."""
    if kwargs and holds_box([*kwargs.values()]) and not isinstance(function, np.ufunc):
        # autograd looks for boxes among positional arguments alone.
        bound = signature(function).bind(*args, **kwargs)
        args, kwargs = bound.args, bound.kwargs
    is_tabled = function in _REWRITES or function in _SOUND or _has_rule(function)
    if is_tabled and function not in arrays.TAKE_SEQUENCES and _is_numpys(function):
        args = [
            arrays.as_array(x) if type(x) in (tuple, list) and holds_box(x) else x for x in args
        ]
    rewrite = rewrite_of(function, args, kwargs)
    return (rewrite or trace_primitives_map.get(function, function))(*args, **kwargs)


@lru_cache(maxsize=1024)
def differentiable(function: Any) -> Callable[..., Any]:
    """A version of one of NumPy's functions that takes boxes."""
    if isinstance(function, np.ufunc) and function not in _REWRITES and _has_rule(function):
        return trace_primitives_map[function]

    @wraps(function)
    def version(*args: Any, **kwargs: Any) -> Any:
        if holds_box(args) or (kwargs and holds_box([*kwargs.values()])):
            return call_traced(function, args, kwargs)
        return function(*args, **kwargs)

    return version
