"""NumPy for plain arrays and boxes alike, with the array API's meanings where the two differ."""

from types import ModuleType
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import isbox

from rkadjoint_autograd._rewrites import arrays, differentiable


class _Module:
    def __init__(self, module: ModuleType, wrapped: ModuleType) -> None:
        self._module, self._wrapped = module, wrapped

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        value = getattr(self._module, name, None)
        if callable(value) and not isinstance(value, type):
            value = differentiable(value)
        elif hasattr(self._wrapped, name) or not hasattr(self._module, name):
            value = getattr(self._wrapped, name)
        setattr(self, name, value)
        return value


class Namespace(_Module):
    linalg, fft = _Module(np.linalg, anp.linalg), _Module(np.fft, anp.fft)
    __name__, __array_api_version__ = anp.__name__, np.__array_api_version__
    __array_namespace_info__ = staticmethod(np.__array_namespace_info__)

    def __init__(self) -> None:
        super().__init__(np, anp)

    @staticmethod
    def asarray(value: Any, dtype: Any = None, device: Any = None, copy: Any = None) -> Any:
        if arrays.holds_box([value]):
            return arrays.astype(value, dtype)
        return np.asarray(value, dtype=dtype, device=device, copy=copy)

    @staticmethod
    def astype(x: Any, dtype: Any, copy: bool = True) -> Any:
        return arrays.astype(x, dtype) if isbox(x) else np.asarray(x).astype(dtype)

    @staticmethod
    def unstack(x: Any, axis: int = 0) -> tuple[Any, ...]:
        x = anp.moveaxis(x, axis, 0) if axis else x
        return tuple(x[i, ...] for i in range(x.shape[0]))

    @staticmethod
    def clip(x: Any, min: Any = None, max: Any = None) -> Any:
        x = x if min is None else anp.maximum(x, min)
        return x if max is None else anp.minimum(x, max)

    @staticmethod
    def flip(x: Any, axis: Any = None) -> Any:
        ndim = anp.ndim(x)
        axes = range(ndim) if axis is None else np.ravel(axis) % ndim
        return x[tuple(slice(None, None, -1 if a in axes else 1) for a in range(ndim))]

    @staticmethod
    def matrix_transpose(x: Any) -> Any:
        return anp.swapaxes(x, -1, -2)
