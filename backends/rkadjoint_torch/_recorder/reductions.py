"""Formulas for PyTorch's reductions, norms and searches."""

from collections.abc import Callable
from math import inf
from typing import Any, TypeAlias

import numpy as np
import torch

from rkadjoint_torch._recorder.formulas import (
    Gives,
    TorchFormula,
    as_formulas,
    primitive,
    require,
    unlocated,
)

Dims: TypeAlias = int | tuple[int, ...] | list[int] | None
"""PyTorch's argument `dim`. None, or an empty sequence, means all the axes."""

Comparing: TypeAlias = Callable[[Any, Any], Any]


def _reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give a NumPy reduction the arguments of PyTorch's."""

    def reduced(x: Any, dim: Dims = None, keepdim: bool = False) -> Any:
        if not x.ndim:
            # PyTorch lets a single number be reduced along an axis.
            return np.reshape(function(np.reshape(x, (1,)), None, keepdims=False), ())
        if isinstance(dim, (tuple, list)):
            dim = tuple(dim) if dim else None
        return function(x, dim, keepdims=keepdim)

    return reduced


_sum = _reduction(np.sum)
mean = _reduction(np.mean)

# The largest and the smallest


def _extreme(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `amax` or `amin` from NumPy's, so that ties share the derivative equally."""

    def extreme(x: Any, axis: Dims, keepdims: bool) -> Any:
        best = function(x, axis, keepdims=True)
        ties = x == best
        count = np.sum(ties, axis, keepdims=keepdims)
        best = np.reshape(best, count.shape)
        # This is zero, with the derivative of `x`.
        motion = x - primitive("stop_gradient", x)
        shared_motion = np.sum(np.where(ties, motion, 0.0), axis, keepdims=keepdims) / count
        return np.where(count > 1, primitive("stop_gradient", best) + shared_motion, best)

    return _reduction(extreme)


_amax = _extreme(np.max)
_amin = _extreme(np.min)


def _first_best(is_better: Comparing, x: Any, dim: int, keepdim: bool) -> list[Any]:
    """The best entries along an axis, and their indices.

    Of equal entries the first is taken, with all of the derivative. NaN beats every number.
    """
    if not x.ndim:
        return [x, 0]
    x = np.moveaxis(x, dim, 0)
    value = x[0]
    index: Any = np.zeros(x.shape[1:])
    for k in range(1, len(x)):
        is_first_nan = (x[k] != x[k]) & (value == value)
        wins = is_better(x[k], value) | is_first_nan
        value = np.where(wins, x[k], value)
        index = np.where(wins, k, index)
    return [np.expand_dims(part, dim) if keepdim else part for part in (value, index)]


def _arg_best(is_better: Comparing) -> Callable[..., Any]:
    """Make `argmax` or `argmin`."""

    def arg_best(x: Any, dim: int | None = None, keepdim: bool = False) -> Any:
        if dim is None:
            require(not keepdim, "keepdim without dim")
            x = np.ravel(x)
            dim = 0
        _, index = _first_best(is_better, x, dim, keepdim)
        return index

    return arg_best


def _max_or_min(
    of_all: Callable[[Any], Any], of_two: Comparing, is_better: Comparing, pair_class: Any
) -> Callable[..., Any]:
    """Make `max` or `min`, whose second argument is missing, an axis or another tensor."""

    def function(x: Any, dim: Any = None, keepdim: bool = False) -> Any:
        if dim is None:
            return of_all(x)
        if type(dim) is int:
            return pair_class(_first_best(is_better, x, dim, keepdim))
        return of_two(x, dim)

    return function


# Spreads and norms


def _variance(
    x: Any,
    dim: Dims = None,
    unbiased: bool = True,
    keepdim: bool = False,
    *,
    correction: float | None = None,
) -> Any:
    if type(dim) is bool:
        # PyTorch also has the form `var(x, unbiased)`.
        unbiased = dim
        dim = None
    if correction is None:
        correction = int(unbiased)
    centred = x - mean(x, dim, keepdim=True)
    total = _sum(centred * centred, dim, keepdim)
    count = x.size // total.size
    return total / max(count - correction, 0)


def _root(x: Any, order: float = 2) -> Any:
    """The root of a sum of powers. PyTorch takes its derivative as zero at zero."""
    root = np.sqrt(x) if order == 2 else x ** (1 / order)
    return np.where(x == 0, 0.0, root)


def _vector_norm(x: Any, ord: Any = 2, dim: Dims = None, keepdim: bool = False) -> Any:
    order = 2 if ord in (None, "fro") else ord
    require(order in (inf, -inf) or (type(order) in (int, float) and order >= 1), "this norm")
    if order in (1, inf, -inf):
        reduction = {1: _sum, inf: _amax, -inf: _amin}[order]
        return reduction(np.abs(x), dim, keepdim)
    powers = x * x if order == 2 else np.abs(x) ** order
    return _root(_sum(powers, dim, keepdim), order)


def _linalg_norm(x: Any, ord: Any = None, dim: Dims = None, keepdim: bool = False) -> Any:
    """`torch.linalg.norm`, which over two axes is a norm of matrices."""
    axes = x.ndim if dim is None else np.size(dim)
    require(axes == 1 or ord in (None, "fro"), "a matrix's norm")
    return _vector_norm(x, ord, dim, keepdim)


def _normalize(x: Any, p: float = 2.0, dim: Dims = 1, eps: float = 1e-12) -> Any:
    size = _vector_norm(x, p, dim, keepdim=True)
    return x / np.where(unlocated(size) < eps, eps, size)


# Exponentials


def _shift(x: Any, dim: Dims) -> Any:
    """The largest entries, with no derivative. Subtracting them keeps `exp` from overflowing."""
    return _reduction(np.max)(primitive("stop_gradient", x), dim, keepdim=True)


def _log_sum_exp(x: Any, dim: Dims, keepdim: bool = False) -> Any:
    shift = _shift(x, dim)
    result = np.log(_sum(np.exp(x - shift), dim, keepdim))
    return result + np.reshape(shift, result.shape)


def _softmax(x: Any, dim: int | None = None, _stacklevel: int = 0) -> Any:
    require(dim is not None, "softmax without dim")
    weights = np.exp(x - _shift(x, dim))
    return weights / _sum(weights, dim, keepdim=True)


def _log_softmax(x: Any, dim: int | None = None, _stacklevel: int = 0) -> Any:
    require(dim is not None, "log_softmax without dim")
    return x - _log_sum_exp(x, dim, keepdim=True)


def _search(table: Any, x: Any, *, right: bool = False, side: Any = None) -> Any:
    require(table.ndim == 1, "searchsorted in several sequences")
    if side is None:
        side = "right" if right else "left"
    return np.searchsorted(table, x, side)


_VALUES: dict[str, Callable[..., Any]] = {
    "sum": _sum,
    "mean": mean,
    "prod": _reduction(np.prod),
    "cumsum": lambda x, dim: np.cumsum(x, dim) if x.ndim else x,
    "cumprod": lambda x, dim: np.cumprod(x, dim) if x.ndim else x,
    "diff": lambda x, n=1, dim=-1, prepend=None, append=None: np.diff(x, n, dim, prepend, append),
    "trace": lambda x: np.trace(x),
    "vecdot": lambda x, y, *, dim=-1: _sum(x * y, dim),
    "amax": _amax,
    "amin": _amin,
    "max": _max_or_min(_amax, np.maximum, np.greater, torch.return_types.max),
    "min": _max_or_min(_amin, np.minimum, np.less, torch.return_types.min),
    "var": _variance,
    "std": lambda *arguments, **options: _root(_variance(*arguments, **options)),
    "norm": lambda x, p="fro", dim=None, keepdim=False: _vector_norm(x, p, dim, keepdim),
    "vector_norm": _vector_norm,
    "normalize": _normalize,
    "logsumexp": _log_sum_exp,
    "softmax": _softmax,
    "log_softmax": _log_softmax,
}

_INDICES: dict[str, Callable[..., Any]] = {
    "argmax": _arg_best(np.greater),
    "argmin": _arg_best(np.less),
    "searchsorted": _search,
    "bucketize": lambda x, boundaries, *, right=False: _search(boundaries, x, right=right),
}

REDUCTIONS = (
    as_formulas(_VALUES)
    | as_formulas(_INDICES, Gives.INDICES)
    | as_formulas({"any": _reduction(np.any), "all": _reduction(np.all)}, Gives.TRUTHS)
    | {torch.linalg.norm: TorchFormula(_linalg_norm)}
)
