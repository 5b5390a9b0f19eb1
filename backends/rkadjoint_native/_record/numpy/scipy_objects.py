"""SciPy's sparse matrices and piecewise polynomials, whose own code reads values."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from rkadjoint_native._record.numpy.entrywise import where
from rkadjoint_native._record.numpy.sparse import Sparse
from rkadjoint_native._record.numpy.stand_ins import (
    STAND_INS,
    active,
    has_unknown,
    ids_of,
    lifted,
    real_arguments,
    wrap,
)


def stand_in_for_scipy(value: Any) -> Any:
    """SciPy is not imported for this: if the model has not done so, it holds none of these."""
    if Sparse.takes(value):
        return RecordedSparse(value)
    interpolate = sys.modules.get("scipy.interpolate")
    if interpolate and isinstance(value, interpolate.PPoly) and value.axis == 0:
        return _Curve(value, _piecewise_polynomial)
    if interpolate and type(value) is interpolate.interp1d and value.y.ndim == 1:
        return _Curve(value, _interp1d)
    return value


def _result(value: Any) -> Any:
    return lifted(stand_in_for_scipy(value))


class RecordedSparse(Sparse):
    varies, lift = staticmethod(has_unknown), staticmethod(lifted)

    @staticmethod
    def plain(value: Any) -> Any:
        return value.value() if type(value) in STAND_INS else value

    @staticmethod
    def product(matrix: Any, x: Any) -> Any:
        tape, rows, ids = active.get(), matrix.tocsr(), ids_of(x)
        data = ids_of(rows.data)
        columns = [
            tape.ragged_dot(rows.indptr, data, column[rows.indices])
            for column in ids.reshape(rows.shape[1], -1).T
        ]
        return wrap(np.stack(columns, axis=1).reshape(rows.shape[0], *ids.shape[1:]))


class _Curve:
    def __init__(self, original: Any, evaluate: Callable[..., Any]) -> None:
        self._original, self._evaluate = original, evaluate

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._original, name)
        if not callable(found):
            return found
        return lambda *arguments, **options: _result(found(*real_arguments(arguments), **options))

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


def _inside(curve: Any, x: Any) -> Any:
    """An `interp1d` between its knots, and beyond them as it extrapolates."""
    kind, knots, values = curve._kind, lifted(curve.x), lifted(curve.y.astype(float))
    if kind == "linear":
        piece = _piece(knots, x)
        return values[piece] + (np.diff(values) / np.diff(knots))[piece] * (x - knots[piece])
    if kind == "spline":
        t, c, k = curve._spline.tck
        pieces = sys.modules["scipy.interpolate"].PPoly.from_spline((t, c.ravel(), k))
        return _piecewise_polynomial(pieces, x)
    if kind.startswith("nearest"):
        middles = (knots[1:] + knots[:-1]) / 2
        return values[np.searchsorted(middles, x, "left" if kind == "nearest" else "right")]
    if kind == "previous":
        return lifted(np.r_[np.nan, curve.y])[np.searchsorted(knots, x, "right")]
    return lifted(np.r_[curve.y, np.nan])[np.searchsorted(knots, x, "left")]


def _interp1d(curve: Any, x: Any) -> Any:
    knots, inside = curve.x, _inside(curve, x)
    if isinstance(curve.fill_value, str):
        return inside
    below, above = x < knots[0], x > knots[-1]
    if curve.bounds_error:
        active.get().trap_if(
            int(ids_of(np.any(below | above))), "interp1d is called outside its range."
        )
    fills = curve.fill_value if isinstance(curve.fill_value, tuple) else (curve.fill_value,) * 2
    return where(below, fills[0], where(above, fills[1], inside))
