"""SciPy's sparse matrices and piecewise polynomials, whose own code reads values."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from rkadjoint_native._numpy.entrywise import where
from rkadjoint_native._numpy.stand_ins import (
    active,
    has_unknown,
    ids_of,
    lifted,
    real_arguments,
    wrap,
)


def stand_in_for_scipy(value: Any) -> Any:
    """SciPy is not imported for this: if the model has not done so, it holds none of these."""
    sparse, interpolate = sys.modules.get("scipy.sparse"), sys.modules.get("scipy.interpolate")
    if sparse and sparse.issparse(value) and value.ndim == 2:
        return Sparse(value)
    if interpolate and isinstance(value, interpolate.PPoly) and value.axis == 0:
        return _Curve(value, _piecewise_polynomial)
    if (
        interpolate
        and type(value) is interpolate.interp1d
        and value._kind == "linear"
        and value.y.ndim == 1
    ):
        return _Curve(value, _broken_line)
    return value


class _Wrapper:
    def __init__(self, original: Any) -> None:
        self._original = original

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._original, name)
        if not callable(found):
            return stand_in_for_scipy(found)
        return lambda *arguments, **options: _result(found(*map(_original, arguments), **options))


def _original(value: Any) -> Any:
    if isinstance(value, Sparse) and value.factor is not None:
        active.get().refuse(
            "it scales a sparse matrix by a number that varies, and then combines it. "
            "Multiply each by its vector first."
        )
    return value._original if isinstance(value, _Wrapper) else real_arguments(value)


def _result(value: Any) -> Any:
    return lifted(stand_in_for_scipy(value))


def _of_constants(name: str) -> Callable[..., Any]:
    return lambda self, *others: _result(getattr(_original(self), name)(*map(_original, others)))


class Sparse(_Wrapper):
    """A constant matrix, perhaps times a `factor` that varies."""

    __array_ufunc__ = None

    def __init__(self, original: Any, factor: Any = None) -> None:
        super().__init__(original)
        self.factor = factor

    def __getattr__(self, name: str) -> Any:
        if name != "shape":
            _original(self)
        return super().__getattr__(name)

    @property
    def T(self) -> "Sparse":
        return Sparse(self._original.T, self.factor)

    def dot(self, other: Any) -> Any:
        if isinstance(other, Sparse):
            return _result(_original(self) @ _original(other))
        tape, rows, ids = active.get(), self._original.tocsr(), ids_of(other)
        data = ids_of(rows.data)
        columns = [
            tape.ragged_dot(rows.indptr, data, x[rows.indices])
            for x in ids.reshape(rows.shape[1], -1).T
        ]
        product = wrap(np.stack(columns, axis=1).reshape(rows.shape[0], *ids.shape[1:]))
        return product if self.factor is None else self.factor * product

    __matmul__ = dot

    def __rmatmul__(self, other: Any) -> Any:
        return self.T.dot(other.T).T

    def _times(self, other: Any, name: str, product: Callable[[Any], Any]) -> Any:
        if isinstance(other, Sparse) or np.ndim(other):
            is_matrix = sys.modules["scipy.sparse"].isspmatrix(self._original)
            return product(other) if is_matrix else _of_constants(name)(self, other)
        if not has_unknown(other):
            return Sparse(other * self._original, self.factor)
        return Sparse(self._original, other if self.factor is None else other * self.factor)

    def __mul__(self, other: Any) -> Any:
        return self._times(other, "__mul__", self.dot)

    def __rmul__(self, other: Any) -> Any:
        return self._times(other, "__rmul__", self.__rmatmul__)

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other)

    def __neg__(self) -> Any:
        return self * -1

    __add__, __radd__, __sub__, __rsub__, __getitem__ = map(
        _of_constants, ("__add__", "__radd__", "__sub__", "__rsub__", "__getitem__")
    )


class _Curve(_Wrapper):
    def __init__(self, original: Any, evaluate: Callable[..., Any]) -> None:
        super().__init__(original)
        self._evaluate = evaluate

    def __call__(self, x: Any, *arguments: Any, **options: Any) -> Any:
        if not has_unknown(x):
            return lifted(self._original(real_arguments(x), *arguments, **options))
        return self._evaluate(self._original, x, *arguments, **options)


def _piece(knots: Any, x: Any) -> Any:
    return np.clip(np.searchsorted(knots, x, "right") - 1, 0, len(knots) - 2)


def _piecewise_polynomial(curve: Any, x: Any, nu: int = 0) -> Any:
    curve = curve.derivative(nu) if nu else curve
    knots = lifted(curve.x)
    if knots[0] > knots[-1]:
        active.get().refuse("it uses a spline whose knots descend. Sort them.")
    if curve.extrapolate == "periodic":
        x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0])
    piece, trailing = _piece(knots, x), (..., *[None] * (curve.c.ndim - 2))
    offset, total = (x - knots[piece])[trailing], 0.0
    for coefficients in lifted(curve.c):
        total = total * offset + coefficients[piece]
    return (
        total
        if curve.extrapolate
        else where(((x < knots[0]) | (x > knots[-1]))[trailing], np.nan, total)
    )


def _broken_line(curve: Any, x: Any) -> Any:
    knots, values = lifted(curve.x), lifted(curve.y.astype(float))
    piece = _piece(knots, x)
    line = values[piece] + (np.diff(values) / np.diff(knots))[piece] * (x - knots[piece])
    if isinstance(curve.fill_value, str):
        return line
    below, above = x < knots[0], x > knots[-1]
    if curve.bounds_error:
        active.get().trap_if(
            int(ids_of(np.any(below | above))), "interp1d is called outside its range."
        )
    fills = curve.fill_value if isinstance(curve.fill_value, tuple) else (curve.fill_value,) * 2
    return where(below, fills[0], where(above, fills[1], line))
