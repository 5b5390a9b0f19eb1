"""`autograd.numpy`, with the array API's names and signatures where it lacks them."""

from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import isbox


class _Linalg:
    def __getattr__(self, name: str) -> Any:
        return getattr(anp.linalg, name)

    @staticmethod
    def vector_norm(x: Any, axis: Any = None, keepdims: bool = False, ord: float = 2) -> Any:
        if ord in (np.inf, -np.inf):
            return (anp.max if ord > 0 else anp.min)(anp.abs(x), axis=axis, keepdims=keepdims)
        return anp.sum(anp.abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)


class Namespace:
    linalg = _Linalg()

    def __getattr__(self, name: str) -> Any:
        value = getattr(anp, name, None)
        value = getattr(np, name) if value is None else value
        setattr(self, name, value)
        return value

    @staticmethod
    def asarray(value: Any, dtype: Any = None, device: Any = None, copy: Any = None) -> Any:
        if not isbox(value) and not isinstance(value, tuple | list):
            return np.asarray(value, dtype=dtype, device=device, copy=copy)
        array = anp.array(value)
        return array if dtype is None else Namespace.astype(array, dtype)

    @staticmethod
    def astype(x: Any, dtype: Any, copy: bool = True) -> Any:
        return anp.astype(x if anp.ndim(x) else anp.array(x), dtype)

    @staticmethod
    def concat(arrays: Any, axis: int | None = 0) -> Any:
        if axis is None:
            return anp.concatenate([anp.ravel(array) for array in arrays])
        return anp.concatenate(arrays, axis)

    @staticmethod
    def stack(arrays: Any, axis: int = 0) -> Any:
        if not any(map(isbox, arrays)):
            return np.stack(arrays, axis)
        stacked = anp.array_from_args((), {}, *arrays)
        return anp.moveaxis(stacked, 0, axis) if axis else stacked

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

    @staticmethod
    def vecdot(x1: Any, x2: Any, axis: int = -1) -> Any:
        return anp.sum(anp.conj(x1) * x2, axis=axis)

    @staticmethod
    def cumulative_sum(x: Any, axis: int | None = None) -> Any:
        return anp.cumsum(x, axis=axis)
