"""Sums, products, tables and small linear algebra.

Whatever is not here, such as `np.polyval` or `np.convolve`, is NumPy's own code on objects.
"""

from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import IdArray
from rkadjoint_native._record.numpy.entrywise import apply, truth_of, unlocated, where
from rkadjoint_native._record.numpy.stand_ins import (
    IMPLEMENTATIONS,
    active,
    has_unknown,
    ids_of,
    is_truth,
    wrap,
)
from rkadjoint_native._record.tape import FALSE, TRUE


def _stand_in(a: Any) -> Any:
    return wrap(ids_of(a), is_truth(a))


# Reductions


def _reduction(combine: Callable[[IdArray], IdArray], truth: bool = False) -> Callable[..., Any]:
    """`combine` reduces the last axis."""

    def reduced(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Any:
        ids = ids_of(truth_of(_stand_in(a)) if truth else a)
        axes = tuple(range(ids.ndim)) if axis is None else normalize_axis_tuple(axis, ids.ndim)
        kept = [k for k in range(ids.ndim) if k not in axes]
        rows = ids.transpose(*kept, *axes).reshape(*[ids.shape[k] for k in kept], -1)
        return wrap(np.expand_dims(combine(rows), axes) if keepdims else combine(rows), truth)

    return reduced


def _in_pairs(op: str, rows: IdArray) -> IdArray:
    while (half := rows.shape[-1] // 2) > 0:
        paired = active.get().apply(op, rows[..., :half], rows[..., half : 2 * half])
        rows = np.concatenate([paired, rows[..., 2 * half :]], axis=-1)
    return rows[..., 0]


_sum = _reduction(lambda rows: active.get().dot(rows, np.array([TRUE])))
_prod, _max, _min = (
    _reduction(partial(_in_pairs, op)) for op in ("multiply", "maximum", "minimum")
)


def _mean(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Any:
    total = _sum(a, axis, keepdims=keepdims)
    return total / (np.size(a) // total.size)


def _var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    total = _sum(np.square(a - _mean(a, axis, keepdims=True)), axis, keepdims=keepdims)
    return total / (np.size(a) // total.size - ddof)


def _running(op: str) -> Callable[..., Any]:
    def running(a: Any, axis: int | None = None) -> Any:
        a = wrap(ids_of(a).ravel() if axis is None else np.moveaxis(ids_of(a), axis, 0))
        return np.stack(list(accumulate(a, partial(apply, op))), axis or 0)

    return running


def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    ids = ids_of(a)
    edge = tuple(1 if k == axis % ids.ndim else size for k, size in enumerate(ids.shape))
    parts = [ids_of(x) for x in (prepend, a, append) if x is not None]
    ids = np.concatenate([x if x.ndim else np.full(edge, x) for x in parts], axis).swapaxes(axis, 0)
    for _ in range(n):
        ids = active.get().apply("subtract", ids[1:], ids[:-1])
    return wrap(ids.swapaxes(axis, 0))


# Products


def _factor(a: Any) -> IdArray:
    ids = ids_of(a)
    if ids.size >= policy.SPARSE_FROM and ids.ndim > 1 and not has_unknown(a):
        zeros = active.get().values(ids) == 0
        return np.where(zeros, FALSE, ids) if 2 * zeros.sum() > ids.size else ids
    return ids


def _matmul(a: Any, b: Any) -> Any:
    left, right = _factor(a), _factor(b)
    if left.shape[-1] != right.shape[-2 if right.ndim > 1 else 0]:
        raise ValueError(f"Shapes {left.shape} and {right.shape} do not fit in a matrix product.")
    if right.ndim > 1:
        right = right.swapaxes(-1, -2)
        left, right = (
            (left[..., None, :], right[..., None, :, :]) if left.ndim > 1 else (left, right)
        )
    return wrap(active.get().dot(left, right))


def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    left, right = _factor(a), _factor(b)
    own, other = (range(-axes, 0), range(axes)) if isinstance(axes, int) else map(np.ravel, axes)
    count = len(own)
    left, right = (
        np.moveaxis(left, own, range(-count, 0)),
        np.moveaxis(right, other, range(-count, 0)),
    )
    outer, inner = left.shape[: left.ndim - count], right.shape[: right.ndim - count]
    return wrap(
        active.get().dot(left.reshape(*outer, *[1] * len(inner), -1), right.reshape(*inner, -1))
    )


def _dot(a: Any, b: Any) -> Any:
    if not (np.ndim(a) and np.ndim(b)):
        return apply("multiply", a, b)
    return _matmul(a, b) if np.ndim(b) < 3 else _tensordot(a, b, (-1, -2))


def _cross(a: Any, b: Any, axis: int = -1) -> Any:
    u, v = (wrap(np.moveaxis(ids_of(x), axis, -1)) for x in (a, b))
    if u.shape[-1] == v.shape[-1] == 2:
        return u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0]
    after, before = [1, 2, 0], [2, 0, 1]
    return np.moveaxis(u[..., after] * v[..., before] - u[..., before] * v[..., after], -1, axis)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = _stand_in(x)
    if ord not in (None, "fro") and (x.ndim if axis is None else np.size(axis)) > 1:
        active.get().refuse(f"it takes a matrix's norm of order {ord}. Write it with sum and max.")
    if ord in (np.inf, -np.inf, 1, 0):
        reduce = {np.inf: _max, -np.inf: _min}.get(ord, _sum)
        return reduce(x != 0 if ord == 0 else abs(x), axis, keepdims=keepdims)
    euclidean = ord in (None, "fro", 2)
    total = _sum(x * x if euclidean else abs(x) ** ord, axis, keepdims=keepdims)
    # The derivative at zero is taken as zero, so that of the drag |v| v is right at rest.
    return where(total == 0, 0, np.sqrt(total) if euclidean else total ** (1 / ord))


# Linear systems


def _eliminated(matrix: Any, size: int) -> tuple[list[Any], Any]:
    """The rows after Gaussian elimination with partial pivoting, and the sign of their order."""
    if matrix.ndim != 2 or size > policy.LARGEST_SYSTEM:
        active.get().refuse(
            f"it solves a linear system that is not one matrix of up to {policy.LARGEST_SYSTEM} "
            "rows. Write it with autograd.numpy."
        )
    rows, sign = list(matrix), 1.0
    for k in range(size):
        for i in range(k + 1, size):
            swap = abs(unlocated(rows[i][k])) > abs(unlocated(rows[k][k]))
            rows[k], rows[i] = where(swap, rows[i], rows[k]), where(swap, rows[k], rows[i])
            sign = where(swap, -sign, sign)
        for i in range(k + 1, size):
            rows[i] = rows[i] - rows[i][k] / rows[k][k] * rows[k]
    return rows, sign


def _solve(a: Any, b: Any) -> Any:
    if not has_unknown(a):
        return _matmul(np.linalg.inv(np.asarray(a)), b)
    size = len(a)
    rows, _ = _eliminated(np.column_stack([_stand_in(a), b]), size)
    solution: list[Any] = []
    for k in reversed(range(size)):
        known = rows[k][k + 1 : size] @ np.stack(solution) if solution else 0.0
        solution.insert(0, (rows[k][size:] - known) / rows[k][k])
    return np.stack(solution).reshape(np.shape(b))


def _det(a: Any) -> Any:
    a = _stand_in(a)
    # These two have a derivative even where the matrix is singular.
    if a.shape == (2, 2):
        return a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0]
    if a.shape == (3, 3):
        return a[0] @ np.cross(a[1], a[2])
    rows, sign = _eliminated(a, len(a))
    return _prod([sign, *(row[k] for k, row in enumerate(rows))])


# Tables


def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    if side == "left":
        return len(a) - _searchsorted(-_stand_in(a)[::-1], np.negative(v), "right")
    return wrap(active.get().look_up("search", ids_of(a), ids_of(v)))


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, knots, values = map(_stand_in, (x, xp, fp))
    inside = values[0]
    if len(knots) > 1:
        piece = wrap(
            active.get().look_up("search", knots.ids[1:-1], ids_of(x))
            if len(knots) > 2
            else np.full(x.shape, FALSE)
        )
        x0, x1, y0, y1 = (
            wrap(active.get().look_up("take", ids, ids_of(piece)))
            for ids in (knots.ids[:-1], knots.ids[1:], values.ids[:-1], values.ids[1:])
        )
        inside = (y1 - y0) / (x1 - x0) * (x - x0) + y0
    beyond = values[-1] if right is None else where(x > knots[-1], right, values[-1])
    return where(
        x < knots[0], values[0] if left is None else left, where(x >= knots[-1], beyond, inside)
    )


def _outer(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda a, b: ufunc(wrap(ids_of(a).reshape(np.shape(a) + (1,) * np.ndim(b))), b)


_FUNCTIONS: dict[Any, Any] = {
    np.sum: _sum,
    np.add.reduce: lambda a, axis=0, **options: _sum(a, axis, **options),
    np.prod: _prod,
    np.max: _max,
    np.amax: _max,
    np.min: _min,
    np.amin: _min,
    np.any: _reduction(partial(_in_pairs, "maximum"), truth=True),
    np.all: _reduction(partial(_in_pairs, "multiply"), truth=True),
    np.mean: _mean,
    np.var: _var,
    np.std: lambda *arguments, **options: np.sqrt(_var(*arguments, **options)),
    np.trace: lambda a, *where, **options: _sum(np.diagonal(a, *where, **options), -1),
    np.ptp: lambda a, *axis, **options: _max(a, *axis, **options) - _min(a, *axis, **options),
    np.cumsum: _running("add"),
    np.cumulative_sum: _running("add"),
    np.cumprod: _running("multiply"),
    np.diff: _diff,
    np.matmul: _matmul,
    np.dot: _dot,
    np.tensordot: _tensordot,
    np.inner: lambda a, b: _tensordot(a, b, (-1, -1)) if np.ndim(a) and np.ndim(b) else _dot(a, b),
    np.vdot: lambda a, b: _matmul(np.ravel(a), np.ravel(b)),
    np.vecdot: lambda a, b, axis=-1: _sum(np.multiply(a, b), axis),
    np.outer: lambda a, b: wrap(ids_of(a).reshape(-1, 1)) * wrap(ids_of(b).ravel()),
    np.add.outer: _outer(np.add),
    np.subtract.outer: _outer(np.subtract),
    np.multiply.outer: _outer(np.multiply),
    np.cross: _cross,
    np.linalg.cross: _cross,
    np.linalg.norm: _norm,
    np.linalg.vector_norm: lambda x, *, axis=None, keepdims=False, ord=2: _norm(
        x if axis is not None or keepdims else np.ravel(x),
        None if ord == 2 else ord,
        axis,
        keepdims,
    ),
    np.linalg.solve: _solve,
    np.linalg.inv: lambda a: _solve(a, np.eye(len(a))),
    np.linalg.det: _det,
    np.searchsorted: _searchsorted,
    np.interp: _interp,
}
IMPLEMENTATIONS.update(_FUNCTIONS)
