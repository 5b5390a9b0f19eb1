"""Formulas for PyTorch's reductions and products."""

import string
from collections.abc import Callable
from math import inf, prod
from typing import Any

import numpy as np
import torch

from rkadjoint_torch._recorder.formulas import (
    Formula,
    active,
    as_formulas,
    primitive,
    require,
    unlocated,
)

# Reductions


def _reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    def reduced(x: Any, dim: Any = None, keepdim: bool = False) -> Any:
        if not x.ndim:
            return np.reshape(function(np.reshape(x, (1,)), None, keepdims=False), ())
        axis = tuple(dim) or None if isinstance(dim, tuple | list) else dim
        return function(x, axis, keepdims=keepdim)

    return reduced


def _extreme(function: Callable[..., Any]) -> Callable[..., Any]:
    """Ties share the derivative equally."""

    def extreme(x: Any, axis: Any, keepdims: bool) -> Any:
        best = function(x, axis, keepdims=True)
        ties, moved = x == best, x - primitive("stop_gradient", x)
        count = np.sum(ties, axis, keepdims=keepdims)
        best = np.reshape(best, count.shape)
        share = np.sum(np.where(ties, moved, 0.0), axis, keepdims=keepdims) / count
        return np.where(count > 1, primitive("stop_gradient", best) + share, best)

    return _reduction(extreme)


_sum, mean = _reduction(np.sum), _reduction(np.mean)
_amax, _amin = _extreme(np.max), _extreme(np.min)


def _first_best(better: Callable[[Any, Any], Any], x: Any, dim: int, keepdim: bool) -> Any:
    """Its value and its index. Of equal entries, the first has all of the derivative."""
    x = np.moveaxis(x, dim, 0)
    value, index = x[0], np.zeros(x.shape[1:])
    for k in range(1, len(x)):
        wins = better(x[k], value) | ((x[k] != x[k]) & (value == value))
        value, index = np.where(wins, x[k], value), np.where(wins, k, index)
    return [np.expand_dims(part, dim) if keepdim else part for part in (value, index)]


def _arg_best(better: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def index(x: Any, dim: int | None = None, keepdim: bool = False) -> Any:
        require(dim is not None or not keepdim, "keepdim without dim")
        return _first_best(better, np.ravel(x) if dim is None else x, dim or 0, keepdim)[1]

    return index


def _max_or_min(whole: Any, of_two: Any, better: Any, pair: Any) -> Callable[..., Any]:
    def function(x: Any, dim: Any = None, keepdim: bool = False) -> Any:
        if type(dim) is int:
            return pair(_first_best(better, x, dim, keepdim))
        return whole(x) if dim is None else of_two(x, dim)

    return function


def _variance(
    x: Any, dim: Any = None, unbiased: bool = True, keepdim: bool = False, *, correction: Any = None
) -> Any:
    if type(dim) is bool:
        dim, unbiased = None, dim
    centred = x - mean(x, dim, True)
    total = _sum(centred * centred, dim, keepdim)
    return total / (x.size // total.size - (unbiased if correction is None else correction))


def _root(x: Any, order: float = 2) -> Any:
    """PyTorch takes the derivative of a norm as zero at zero."""
    return np.where(x == 0, 0.0, np.sqrt(x) if order == 2 else x ** (1 / order))


def _vector_norm(x: Any, ord: Any = 2, dim: Any = None, keepdim: bool = False) -> Any:
    order = 2 if ord in (None, "fro") else ord
    require(order in (inf, -inf) or (type(order) in (int, float) and order >= 1), "this norm")
    if order in (1, inf, -inf):
        return {1: _sum, inf: _amax, -inf: _amin}[order](np.abs(x), dim, keepdim)
    return _root(_sum(x * x if order == 2 else np.abs(x) ** order, dim, keepdim), order)


def _linalg_norm(x: Any, ord: Any = None, dim: Any = None, keepdim: bool = False) -> Any:
    axes = x.ndim if dim is None else np.size(dim)
    require(axes == 1 or ord in (None, "fro"), "a matrix's norm")
    return _vector_norm(x, ord, dim, keepdim)


def _log_sum_exp(x: Any, dim: Any, keepdim: bool = False) -> Any:
    shift = _shift(x, dim)
    result = np.log(_sum(np.exp(x - shift), dim, keepdim))
    return result + np.reshape(shift, result.shape)


def _shift(x: Any, dim: Any) -> Any:
    return _reduction(np.max)(primitive("stop_gradient", x), dim, True)


def _softmax(x: Any, dim: int | None = None, _stacklevel: int = 0) -> Any:
    require(dim is not None, "softmax without dim")
    weights = np.exp(x - _shift(x, dim))
    return weights / _sum(weights, dim, True)


def _normalize(x: Any, p: float = 2.0, dim: Any = 1, eps: float = 1e-12) -> Any:
    size = _vector_norm(x, p, dim, True)
    return x / np.where(unlocated(size) < eps, eps, size)


# Products


def einsum(equation: str, *operands: Any) -> Any:
    """One pair after another, each summed over the labels that nothing later needs."""
    operands = tuple(operands[0]) if isinstance(operands[0], tuple | list) else operands
    given, arrow, result = equation.replace(" ", "").partition("->")
    terms, spare = given.split(","), "".join(c for c in string.ascii_letters if c not in equation)
    extents = [x.ndim - len(term) + 3 for term, x in zip(terms, operands, strict=True)]
    leading = spare[: max((n for n, t in zip(extents, terms, strict=True) if "." in t), default=0)]
    terms = [
        term.replace("...", leading[len(leading) - n :])
        for term, n in zip(terms, extents, strict=True)
    ]
    if not arrow:
        result = "..." + "".join(sorted(c for c in given if c.isalpha() and given.count(c) == 1))
    result = result.replace("...", leading)
    recording, labels, total = active.get(), "", 1.0
    for k, (term, operand) in enumerate(zip(terms, operands, strict=True)):
        present, later = "".join(dict.fromkeys(labels + term)), result + "".join(terms[k + 1 :])
        kept = result if k == len(terms) - 1 else "".join(c for c in present if c in later)
        order = kept + "".join(c for c in present if c not in kept)
        left, right = np.broadcast_arrays(
            _aligned(recording.ids_of_array(total), labels, order),
            _aligned(recording.ids_of_array(operand), term, order),
        )
        shape = *left.shape[: len(kept)], prod(left.shape[len(kept) :])
        products = recording.tape.dot(left.reshape(shape), right.reshape(shape))
        labels, total = kept, recording.array(products)
    return total


def _aligned(ids: Any, labels: str, order: str) -> Any:
    """With an axis for each label in `order`."""
    own = "".join(c for c in order if c in labels)
    missing = [k for k, c in enumerate(order) if c not in labels]
    return np.expand_dims(np.einsum(f"{labels}->{own}", ids), missing)


def linear(x: Any, weight: Any, bias: Any = None) -> Any:
    product = np.matmul(x, weight.T)
    return product if bias is None else product + bias


def _cross(x: Any, other: Any, dim: int | None = None) -> Any:
    return np.cross(x, other, axis=x.shape.index(3) if dim is None else dim)


def _solve(matrix: Any, right: Any) -> Any:
    return np.linalg.solve(matrix, right)


_PROMOTED: dict[str, Callable[..., Any]] = {
    "amax": _amax,
    "amin": _amin,
    "max": _max_or_min(_amax, np.maximum, np.greater, torch.return_types.max),
    "min": _max_or_min(_amin, np.minimum, np.less, torch.return_types.min),
    "diff": lambda x, n=1, dim=-1, prepend=None, append=None: np.diff(x, n, dim, prepend, append),
    "matmul mm bmm mv dot __matmul__": lambda x, other: np.matmul(x, other),
    "__rmatmul__": lambda x, other: np.matmul(other, x),
    "inner": lambda x, other: np.inner(x, other),
    "outer ger": lambda x, vec2: np.outer(x, vec2),
    "vecdot": lambda x, y, *, dim=-1: _sum(x * y, dim),
    "addmm addmv": lambda x, left, right, *, alpha=1: x + alpha * np.matmul(left, right),
    "tensordot": lambda a, b, dims=2: np.tensordot(a, b, dims),
    "einsum": einsum,
    "linear": linear,
    "cross": _cross,
}

_FLOATING: dict[str, Callable[..., Any]] = {
    "mean": mean,
    "var": _variance,
    "std": lambda *arguments, **options: _root(_variance(*arguments, **options)),
    "norm": lambda x, p="fro", dim=None, keepdim=False: _vector_norm(x, p, dim, keepdim),
    "vector_norm": _vector_norm,
    "normalize": _normalize,
    "logsumexp": _log_sum_exp,
    "softmax": _softmax,
    "log_softmax": lambda x, dim, _stacklevel=0: x - _log_sum_exp(x, dim, True),
    "solve": _solve,
    "inv inverse": lambda x: np.linalg.inv(x),
    "det": lambda x: np.linalg.det(x),
}

_SUMMED: dict[str, Callable[..., Any]] = {
    "sum": _sum,
    "prod": _reduction(np.prod),
    "cumsum": lambda x, dim: np.cumsum(x, dim),
    "cumprod": lambda x, dim: np.cumprod(x, dim),
    "trace": lambda x: np.trace(x),
}


def _search(table: Any, x: Any, *, right: bool = False, side: str | None = None) -> Any:
    require(table.ndim == 1, "searchsorted in several sequences")
    return np.searchsorted(table, x, "right" if right else side or "left")  # type: ignore[call-overload]


_INDICES: dict[str, Callable[..., Any]] = {
    "argmax": _arg_best(np.greater),
    "argmin": _arg_best(np.less),
    "searchsorted": _search,
    "bucketize": lambda x, boundaries, *, right=False: _search(boundaries, x, right=right),
}

ALGEBRA = (
    as_formulas(_PROMOTED, "promoted")
    | as_formulas(_FLOATING, "floating")
    | as_formulas(_SUMMED, "summed")
    | as_formulas(_INDICES, "index")
    | as_formulas({"any": _reduction(np.any), "all": _reduction(np.all)}, "truth")
    | {
        torch.linalg.norm: Formula(_linalg_norm, "floating"),
        torch.linalg.cross: Formula(lambda x, other, *, dim=-1: _cross(x, other, dim), "promoted"),
    }
)
