"""Products of arrays, in terms of `matmul` and of entrywise products."""

from collections.abc import Sequence
from math import prod
from string import ascii_letters, ascii_lowercase, ascii_uppercase
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from rkadjoint.backend import Array
from rkadjoint_native._record.emulation.formulas.table import FormulaTable
from rkadjoint_native._record.emulation.primitives import Primitives

FORMULAS = FormulaTable()


def _conjugate(xp: Primitives, a: Any) -> Array:
    return xp.conjugate(a) if xp.iscomplexobj(a) else xp.asarray(a)


@FORMULAS.of(np.tensordot)
def _tensordot(xp: Primitives, a: Any, b: Any, axes: Any = 2) -> Array:
    a = xp.asarray(a)
    b = xp.asarray(b)
    if np.isscalar(axes):
        axes = range(-int(axes), 0), range(int(axes))  # type: ignore[arg-type]
    a_summed = normalize_axis_tuple(axes[0], a.ndim)
    b_summed = normalize_axis_tuple(axes[1], b.ndim)
    a_kept = [k for k in range(a.ndim) if k not in a_summed]
    b_kept = [k for k in range(b.ndim) if k not in b_summed]
    product = _as_matrices(xp, a, a_kept, a_summed) @ _as_matrices(xp, b, b_summed, b_kept)
    return xp.reshape(product, [a.shape[k] for k in a_kept] + [b.shape[k] for k in b_kept])


def _as_matrices(xp: Primitives, a: Array, *groups: Sequence[int]) -> Array:
    """Return `a` with one axis for each group of its axes."""
    order = [axis for group in groups for axis in group]
    shape = [prod(a.shape[axis] for axis in group) for group in groups]
    return xp.reshape(xp.transpose(a, order), shape)


@FORMULAS.of(np.dot)
def _dot(xp: Primitives, a: Any, b: Any) -> Array:
    a = xp.asarray(a)
    b = xp.asarray(b)
    if not (a.ndim and b.ndim):
        return a * b
    return a @ b if b.ndim < 3 else _tensordot(xp, a, b, (-1, -2))


@FORMULAS.of(np.inner)
def _inner(xp: Primitives, a: Any, b: Any) -> Array:
    return _tensordot(xp, a, b, (-1, -1)) if xp.ndim(a) and xp.ndim(b) else _dot(xp, a, b)


@FORMULAS.of(np.outer)
def _outer(xp: Primitives, a: Any, b: Any) -> Array:
    return xp.ravel(a)[:, None] * xp.ravel(b)


@FORMULAS.of(np.vdot)
def _vdot(xp: Primitives, a: Any, b: Any) -> Array:
    return xp.ravel(_conjugate(xp, a)) @ xp.ravel(b)


@FORMULAS.of(np.vecdot)
def _vecdot(xp: Primitives, a: Any, b: Any, axis: int = -1) -> Array:
    terms = xp.moveaxis(_conjugate(xp, a), axis, -1) * xp.moveaxis(b, axis, -1)
    return xp.sum(terms, -1, terms.dtype)


@FORMULAS.of(np.kron)
def _kron(xp: Primitives, a: Any, b: Any) -> Array:
    ndim = max(xp.ndim(a), xp.ndim(b))
    a = xp.array(a, ndmin=ndim)
    b = xp.array(b, ndmin=ndim)
    blocks = xp.expand_dims(a, tuple(range(1, 2 * ndim, 2)))
    within_blocks = xp.expand_dims(b, tuple(range(0, 2 * ndim, 2)))
    return xp.reshape(blocks * within_blocks, np.multiply(a.shape, b.shape).tolist())


@FORMULAS.of(np.cross, np.linalg.cross)
def _cross(xp: Primitives, a: Any, b: Any, *, axis: int = -1) -> Array:
    u = xp.moveaxis(a, axis, -1)
    v = xp.moveaxis(b, axis, -1)
    if u.shape[-1] == v.shape[-1] == 2:
        return u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0]
    following = [1, 2, 0]
    preceding = [2, 0, 1]
    product = u[..., following] * v[..., preceding] - u[..., preceding] * v[..., following]
    return xp.moveaxis(product, -1, axis)


@FORMULAS.of(np.convolve)
def _convolve(xp: Primitives, a: Any, v: Any, mode: str = "full") -> Array:
    """Multiply the shorter array by a matrix whose rows are windows on the longer."""
    short, long = sorted((xp.atleast_1d(a), xp.atleast_1d(v)), key=len)
    overhang = len(short) - 1
    window_starts = {
        "full": np.arange(len(long) + overhang),
        "same": np.arange(len(long)) + overhang // 2,
        "valid": np.arange(overhang, len(long)),
    }[mode]
    padded = xp.pad(long, [(overhang, overhang)], "constant")
    return padded[window_starts[:, None] + np.arange(overhang, -1, -1)] @ short


@FORMULAS.of(np.correlate)
def _correlate(xp: Primitives, a: Any, v: Any, mode: str = "valid") -> Array:
    a = xp.asarray(a)
    v = _conjugate(xp, v)
    if len(a) >= len(v):
        return _convolve(xp, a, v[::-1], mode)
    return _convolve(xp, a[::-1], v, mode)[::-1]


@FORMULAS.of(np.polyval)
def _polyval(xp: Primitives, p: Any, x: Any) -> Array:
    x = xp.asarray(x)
    total = xp.zeros_like(x)
    for coefficient in xp.asarray(p):
        total = total * x + coefficient
    return total


@FORMULAS.of(np.bincount)
def _bincount(xp: Primitives, x: Any, weights: Any = None, minlength: int = 0) -> Array:
    if xp.varies(x):
        raise NotImplementedError("np.bincount is given bins that vary. Use np.where and np.sum.")
    bins = np.asarray(xp.plain(x))
    return xp.sum_into_bins(xp.asarray(weights, float), bins, max(bins.max() + 1, minlength))


# einsum


class _Factor(NamedTuple):
    """An operand of `einsum`, with a different letter for each of its axes."""

    array: Array
    letters: str

    def axes(self, letters: Sequence[str]) -> list[int]:
        return [self.letters.index(letter) for letter in letters]


def _spelled(labels: Sequence[Any]) -> str:
    """Return the subscripts that a list of integers and ellipses stands for."""
    alphabet = ascii_uppercase + ascii_lowercase
    return "".join("..." if label is Ellipsis else alphabet[label] for label in labels)


def _read_subscripts(xp: Primitives, operands: Sequence[Any]) -> tuple[list[str], str, list[Array]]:
    """Return the subscripts of each operand and of the result, with no ellipsis, and the arrays."""
    if isinstance(operands[0], str):
        subscripts, *arrays = operands
    else:
        count = len(operands) // 2
        arrays = list(operands[0 : 2 * count : 2])
        subscripts = ",".join(map(_spelled, operands[1 : 2 * count : 2]))
        if len(operands) % 2:
            subscripts += "->" + _spelled(operands[-1])
    arrays = [xp.asarray(array) for array in arrays]
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    if not arrow:
        output = "..." + "".join(sorted(x for x in inputs if x.isalpha() and inputs.count(x) == 1))
    terms = inputs.split(",")
    elided = [x.ndim - len(term.replace("...", "")) for term, x in zip(terms, arrays, strict=True)]
    spare = "".join(letter for letter in ascii_letters if letter not in subscripts)[: max(elided)]
    terms = [
        term.replace("...", spare[len(spare) - n :]) for term, n in zip(terms, elided, strict=True)
    ]
    return terms, output.replace("...", spare), arrays


def _summed_to(xp: Primitives, factor: _Factor, wanted: str) -> _Factor:
    """Sum a factor over the letters that are not wanted."""
    unwanted = [letter for letter in factor.letters if letter not in wanted]
    if not unwanted:
        return factor
    total = xp.sum(factor.array, tuple(factor.axes(unwanted)), factor.array.dtype)
    return _Factor(total, "".join(letter for letter in factor.letters if letter in wanted))


def _contracted(xp: Primitives, a: _Factor, b: _Factor, wanted: str) -> _Factor:
    """Multiply two factors as stacks of matrices, summing over the letters that are not wanted."""
    a = _summed_to(xp, a, wanted + b.letters)
    b = _summed_to(xp, b, wanted + a.letters)
    stacked = [x for x in a.letters if x in b.letters and x in wanted]
    summed = [x for x in a.letters if x in b.letters and x not in wanted]
    rows = [x for x in a.letters if x not in b.letters]
    columns = [x for x in b.letters if x not in a.letters]
    left = _as_matrices(xp, a.array, a.axes(stacked), a.axes(rows), a.axes(summed))
    right = _as_matrices(xp, b.array, b.axes(stacked), b.axes(summed), b.axes(columns))
    shape = [a.array.shape[k] for k in a.axes(stacked + rows)]
    shape += [b.array.shape[k] for k in b.axes(columns)]
    return _Factor(xp.reshape(left @ right, shape), "".join(stacked + rows + columns))


def _diagonal_of(xp: Primitives, array: Array, term: str, sizes: dict[str, int]) -> _Factor:
    """Take the diagonals for letters that repeat, and stretch axes of length 1 to their sizes."""
    letters = "".join(dict.fromkeys(term))
    if letters != term:
        array = xp.rearranged(lambda labels: np.einsum(f"{term}->{letters}", labels), array)
    shape = tuple(sizes[letter] for letter in letters)
    return _Factor(array if array.shape == shape else xp.broadcast_to(array, shape), letters)


@FORMULAS.of(np.einsum)
def _einsum(xp: Primitives, *operands: Any, optimize: Any = False) -> Array:
    """Contract the operands one by one, from left to right."""
    terms, output, arrays = _read_subscripts(xp, operands)
    dtype = np.result_type(*(array.dtype for array in arrays))
    sizes: dict[str, int] = {}
    for term, array in zip(terms, arrays, strict=True):
        for letter, size in zip(term, array.shape, strict=True):
            sizes[letter] = max(sizes.get(letter, 0), size)
    result, *others = (
        _diagonal_of(xp, xp.asarray(array, dtype), term, sizes)
        for array, term in zip(arrays, terms, strict=True)
    )
    for done, factor in enumerate(others, 2):
        result = _contracted(xp, result, factor, output + "".join(terms[done:]))
    result = _summed_to(xp, result, output)
    return xp.transpose(result.array, result.axes(output))
