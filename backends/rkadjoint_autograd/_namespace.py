"""NumPy for plain arrays and boxes alike, with the array API's meanings where the two differ."""

from collections.abc import Callable
from functools import lru_cache, wraps
from types import ModuleType
from typing import Any

import autograd.numpy as anp
import numpy as np

from rkadjoint.backend import Array
from rkadjoint_autograd import policy
from rkadjoint_autograd._emulation import TRACKING
from rkadjoint_autograd._internals import isbox, primitive_vjps, primitives
from rkadjoint_autograd._rewrites import arrays
from rkadjoint_autograd._rewrites.traced_numpy import is_always_sound


@lru_cache(maxsize=policy.CACHED_FUNCTIONS)
def differentiable(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a version of one of NumPy's functions that takes boxes, and is right on them."""
    has_tables = bool(primitives) and bool(primitive_vjps)
    if has_tables and isinstance(function, np.ufunc) and is_always_sound(function):
        return primitives[function]

    @wraps(function)
    def version(*args: Any, **kwargs: Any) -> Any:
        return TRACKING.xp.call(function, *args, **kwargs)

    version.numpy_original = function  # type: ignore[attr-defined]
    return version


class _DifferentiableModule:
    """One of NumPy's modules with differentiable functions, and all else from autograd's version.

    Attributes:
        numpy_original: That module, by which a copy of a model recognises this one.
    """

    def __init__(self, module: ModuleType, autograds: ModuleType) -> None:
        self.numpy_original = module
        self._autograds = autograds

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        value = getattr(self.numpy_original, name, None)
        if callable(value) and not isinstance(value, type):
            value = differentiable(value)
        elif hasattr(self._autograds, name) or not hasattr(self.numpy_original, name):
            value = getattr(self._autograds, name)
        setattr(self, name, value)
        return value


class AutogradNamespace(_DifferentiableModule):
    """What `rka.namespace` gives for NumPy's arrays, and what the core uses on boxes."""

    __name__ = anp.__name__
    __array_api_version__ = np.__array_api_version__
    __array_namespace_info__ = staticmethod(np.__array_namespace_info__)
    linalg = _DifferentiableModule(np.linalg, anp.linalg)
    fft = _DifferentiableModule(np.fft, anp.fft)

    def __init__(self) -> None:
        super().__init__(np, anp)

    @staticmethod
    def asarray(value: Any, dtype: Any = None, device: Any = None, copy: Any = None) -> Array:
        if arrays.holds_box([value]):
            return arrays.astype(value, dtype)
        return np.asarray(value, dtype=dtype, device=device, copy=copy)

    @staticmethod
    def astype(x: Array, dtype: Any, copy: bool = True) -> Array:
        return arrays.astype(x, dtype) if isbox(x) else np.asarray(x).astype(dtype)

    @staticmethod
    def unstack(x: Array, axis: int = 0) -> tuple[Array, ...]:
        if axis:
            x = anp.moveaxis(x, axis, 0)
        return tuple(x[i, ...] for i in range(x.shape[0]))

    @staticmethod
    def clip(x: Array, min: Any = None, max: Any = None) -> Array:
        if min is not None:
            x = anp.maximum(x, min)
        return x if max is None else anp.minimum(x, max)

    @staticmethod
    def flip(x: Array, axis: Any = None) -> Array:
        ndim = anp.ndim(x)
        axes = range(ndim) if axis is None else np.ravel(axis) % ndim
        return x[tuple(slice(None, None, -1 if k in axes else 1) for k in range(ndim))]

    @staticmethod
    def matrix_transpose(x: Array) -> Array:
        return anp.swapaxes(x, -1, -2)
