"""Formulas for PyTorch's products and linear algebra."""

import string
from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np
import torch

from rkadjoint_torch._recorder.formulas import TorchFormula, as_formulas, require
from rkadjoint_torch._recorder.ledger import active_ledger
from rkadjoint_torch._recorder.stand_ins import Ids

_ELLIPSIS = "..."


def einsum(equation: str, *operands: Any) -> Any:
    """Multiply one operand after another, and sum over each label once nothing later needs it."""
    if isinstance(operands[0], (tuple, list)):
        operands = tuple(operands[0])
    terms, result = _explicit_labels(equation, [x.ndim for x in operands])
    ledger = active_ledger.get()
    total = 1.0
    labels = ""
    for k, (term, operand) in enumerate(zip(terms, operands, strict=True)):
        present = "".join(dict.fromkeys(labels + term))
        needed_later = result + "".join(terms[k + 1 :])
        is_last = k == len(terms) - 1
        kept = result if is_last else "".join(c for c in present if c in needed_later)
        order = kept + "".join(c for c in present if c not in kept)
        left = _aligned(ledger.ids_of_array(total), labels, order)
        right = _aligned(ledger.ids_of_array(operand), term, order)
        summed = np.broadcast_shapes(left.shape, right.shape)[len(kept) :]
        total = ledger.array(ledger.tape.dot(_as_rows(left, summed), _as_rows(right, summed)))
        labels = kept
    return total


def _as_rows(ids: Ids, summed: tuple[int, ...]) -> Ids:
    """Broadcast the last axes, which are summed over, to that shape, and make one axis of them."""
    kept = ids.shape[: ids.ndim - len(summed)]
    return np.broadcast_to(ids, kept + summed).reshape(*kept, prod(summed))


def _explicit_labels(equation: str, ndims: Sequence[int]) -> tuple[list[str], str]:
    """The labels of each operand and of the result, with letters in the place of any ellipsis."""
    given, arrow, result = equation.replace(" ", "").partition("->")
    if not arrow:
        used_once = [c for c in given if c.isalpha() and given.count(c) == 1]
        result = _ELLIPSIS + "".join(sorted(used_once))
    terms = given.split(",")
    unnamed_axes = [
        ndim - len(term.replace(_ELLIPSIS, "")) for term, ndim in zip(terms, ndims, strict=True)
    ]
    spare_letters = "".join(c for c in string.ascii_letters if c not in equation)
    leading = spare_letters[: max(unnamed_axes)]
    terms = [
        term.replace(_ELLIPSIS, leading[len(leading) - count :])
        for term, count in zip(terms, unnamed_axes, strict=True)
    ]
    return terms, result.replace(_ELLIPSIS, leading)


def _aligned(ids: Ids, labels: str, order: str) -> Ids:
    """Give ids an axis for each label in `order`, which has length 1 if they lack that label."""
    own = "".join(c for c in order if c in labels)
    missing = [k for k, c in enumerate(order) if c not in labels]
    return np.expand_dims(np.einsum(f"{labels}->{own}", ids), missing)


def linear(x: Any, weight: Any, bias: Any = None) -> Any:
    """A linear layer from `(..., inputs)` to `(..., outputs)`, by weights `(outputs, inputs)`."""
    product = np.matmul(x, weight.T)
    return product if bias is None else product + bias


def _cross(x: Any, other: Any, dim: int | None = None) -> Any:
    """`torch.cross`, which by default works along the first axis of length 3."""
    return np.cross(x, other, axis=x.shape.index(3) if dim is None else dim)


def _require_uncaught() -> None:
    """Refuse a model that could catch PyTorch's error for a singular matrix, as we raise none."""
    require(not active_ledger.get().trace.is_caught(), "a linear system inside a try")


def _inverse(matrix: Any) -> Any:
    _require_uncaught()
    return np.linalg.inv(matrix)


def _solve(matrix: Any, right: Any) -> Any:
    """`torch.linalg.solve`, which takes a stack of vectors where NumPy would see a matrix."""
    _require_uncaught()
    if right.ndim > 1 and right.shape == matrix.shape[:-1]:
        return np.linalg.solve(matrix, right[..., None])[..., 0]
    return np.linalg.solve(matrix, right)


_PRODUCTS: dict[str, Callable[..., Any]] = {
    "matmul mm bmm mv dot __matmul__": lambda x, other: np.matmul(x, other),
    "__rmatmul__": lambda x, other: np.matmul(other, x),
    "inner": lambda x, other: np.inner(x, other),
    "outer ger": lambda x, vec2: np.outer(x, vec2),
    "addmm addmv": lambda x, left, right, *, alpha=1: x + alpha * np.matmul(left, right),
    "tensordot": lambda a, b, dims=2: np.tensordot(a, b, dims),
    "einsum": einsum,
    "linear": linear,
    "cross": _cross,
    "solve": _solve,
    "inv inverse": _inverse,
    "det": lambda x: np.linalg.det(x),
}

ALGEBRA = as_formulas(_PRODUCTS) | {
    torch.linalg.cross: TorchFormula(lambda x, other, *, dim=-1: _cross(x, other, dim))
}
