"""Norms, linear systems and determinants."""

from typing import Any, NamedTuple

import numpy as np

from rkadjoint.backend import Array
from rkadjoint_native import policy
from rkadjoint_native._llvm.symbols import has_lapack
from rkadjoint_native._record.emulation.formulas.entrywise import root, squared_magnitude
from rkadjoint_native._record.emulation.formulas.table import Axes, FormulaTable
from rkadjoint_native._record.emulation.primitives import Primitives

FORMULAS = FormulaTable()
SCIPY_FORMULAS = FormulaTable(
    solve=lambda xp, a, b: xp.call(np.linalg.solve, a, b),
    inv=lambda xp, a: xp.call(np.linalg.inv, a),
    det=lambda xp, a: xp.call(np.linalg.det, a),
)
"""The formulas of `scipy.linalg`, by name."""


def _inexact(xp: Primitives, a: Any) -> Array:
    a = xp.asarray(a)
    return a if a.dtype.kind in "fc" else xp.asarray(a, float)


@FORMULAS.of(np.linalg.vector_norm)
def _vector_norm(
    xp: Primitives, x: Any, /, *, axis: Axes = None, keepdims: bool = False, ord: float = 2
) -> Array:
    x = _inexact(xp, x)
    if ord == np.inf:
        return xp.max(abs(x), axis=axis, keepdims=keepdims)
    if ord == -np.inf:
        return xp.min(abs(x), axis=axis, keepdims=keepdims)
    if ord == 0:
        return xp.sum(x != 0, axis, np.finfo(x.dtype).dtype, keepdims=keepdims)
    if ord == 1:
        return xp.sum(abs(x), axis=axis, keepdims=keepdims)
    powers = squared_magnitude(xp, x) if ord == 2 else abs(x) ** ord
    return root(xp, xp.sum(powers, axis=axis, keepdims=keepdims), ord)


@FORMULAS.of(np.linalg.norm)
@SCIPY_FORMULAS.of("norm")
def _norm(
    xp: Primitives, x: Any, ord: Any = None, axis: Axes = None, keepdims: bool = False
) -> Array:
    x = _inexact(xp, x)
    if ord in (None, "fro"):
        return _vector_norm(xp, x, axis=axis, keepdims=keepdims)
    if (x.ndim if axis is None else np.size(axis)) == 1:
        return _vector_norm(xp, x, axis=axis, keepdims=keepdims, ord=ord)
    axes = (0, 1) if axis is None else axis
    matrices = xp.moveaxis(x, axes, (-2, -1))
    if ord in ("nuc", 2, -2):
        parts = xp.call(np.linalg.svd, matrices, compute_uv=False)
    else:
        parts = xp.sum(abs(matrices), axis=-2 if abs(ord) == 1 else -1)
    if ord == "nuc":
        result = xp.sum(parts, axis=-1)
    else:
        result = xp.max(parts, axis=-1) if ord > 0 else xp.min(parts, axis=-1)
    return xp.expand_dims(result, axes) if keepdims else result


class _Echelon(NamedTuple):
    """What Gaussian elimination leaves of a stack of n rows.

    Attributes:
        rows: Row k, from its pivot on, with shape (..., columns - k).
        sign: The sign of the order in which they were taken, with shape (...).
    """

    rows: list[Array]
    sign: Array


def _eliminate(xp: Primitives, rest: Array) -> _Echelon:
    """Eliminate with partial pivoting in shape (..., n, columns), where there are n or more."""
    rows = []
    sign = 1.0
    while rest.shape[-2] > 1:
        # The result is smooth across a change of pivot, so no step need land on one.
        sizes = squared_magnitude(xp, xp.unlocated(rest[..., 0]))
        is_pivot = np.arange(sizes.shape[-1]) == xp.argmax(sizes, -1, keepdims=True)
        pivot_row = is_pivot[..., None, :] @ rest
        others = xp.where(is_pivot[..., 1:, None], rest[..., :1, :], rest[..., 1:, :])
        # The rows below a pivot of zero start with zeros already.
        pivot = xp.where(pivot_row[..., :1] == 0, 1.0, pivot_row[..., :1])
        rest = others[..., 1:] - others[..., :1] / pivot * pivot_row[..., 1:]
        rows.append(pivot_row[..., 0, :])
        sign = xp.where(is_pivot[..., 0], sign, -sign)
    return _Echelon([*rows, rest[..., 0, :]], sign)


@FORMULAS.of(np.linalg.solve)
def _solve(xp: Primitives, a: Any, b: Any) -> Array:
    a = _inexact(xp, a)
    b = xp.asarray(b)
    if b.ndim == 1:
        return _solve(xp, a, b[:, None])[..., 0]
    if not xp.varies(a):
        return xp.call(np.linalg.inv, a) @ b
    stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a, b = (xp.broadcast_to(x, stack + x.shape[-2:]) for x in (a, b))
    if a.shape[-1] <= policy.LARGEST_ELIMINATED or not b.size or not has_lapack():
        return _solve_by_elimination(xp, xp.concatenate([a, b], -1))
    flat_stacks = (xp.reshape(x, (-1, *x.shape[-2:])) for x in (a, b))
    return xp.reshape(xp.solve_systems(*flat_stacks), b.shape)


def _solve_by_elimination(xp: Primitives, augmented: Array) -> Array:
    """Solve systems whose right-hand sides are the further columns of shape (..., n, n + m)."""
    *rows, last = _eliminate(xp, augmented).rows
    solved = last[..., None, 1:] / last[..., None, :1]
    for row in reversed(rows):
        row = row[..., None, :]
        start = 1 + solved.shape[-2]
        unknown = (row[..., start:] - row[..., 1:start] @ solved) / row[..., :1]
        solved = xp.concatenate([unknown, solved], -2)
    return solved


@FORMULAS.of(np.linalg.inv)
def _inv(xp: Primitives, a: Any) -> Array:
    a = _inexact(xp, a)
    return xp.call(np.linalg.solve, a, np.eye(a.shape[-1], dtype=a.dtype))


@FORMULAS.of(np.linalg.det)
def _det(xp: Primitives, a: Any) -> Array:
    a = _inexact(xp, a)
    # These two have a derivative even where the matrix is singular.
    if a.shape[-1] == 2:
        return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] * a[..., 1, 0]
    if a.shape[-1] == 3:
        return xp.sum(a[..., 0, :] * xp.cross(a[..., 1, :], a[..., 2, :]), axis=-1)
    rows, sign = _eliminate(xp, a)
    return sign * xp.prod(xp.stack([row[..., 0] for row in rows], -1), axis=-1)
