"""Sums of products on the tape: matrix products, linear systems and the Fourier transform."""

from typing import Any

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import IdArray
from rkadjoint_native._record.emulation.sparse import Sparse
from rkadjoint_native._record.numpy.complex_numbers import bilinear, joined
from rkadjoint_native._record.numpy.conversions import (
    as_array,
    from_double,
    ids_as,
    in_double,
    lifted,
)
from rkadjoint_native._record.numpy.recording import active
from rkadjoint_native._record.numpy.stand_ins import STAND_INS, Array, has_unknown, wrap
from rkadjoint_native._record.tape import FALSE, TRUE

_DOUBLE = np.dtype(float)


def _in_dtype(total: Any, dtype: np.dtype[Any], may_be_huge: bool) -> Any:
    """Return a sum in `dtype`. A sum of truth values is whether any of them is true."""
    return total != 0 if dtype.kind == "b" else from_double(total, dtype, may_be_huge)


def _doubles(ids: IdArray) -> Any:
    return wrap(ids if ids.ndim else ids[()], np.float64)


def row_sums(rows: Array) -> Any:
    """Add up the last axis."""
    if rows.dtype.kind == "c":
        return from_double(joined(row_sums(rows.real), row_sums(rows.imag)), rows.dtype)
    total = _doubles(rows.tape.dot(rows.ids, np.array([TRUE])))
    return total if rows.kind is np.float64 else _in_dtype(total, rows.dtype, may_be_huge=False)


def _factor(a: Array) -> IdArray:
    """Return the ids of a factor. The zeros of a sparse constant get the id that products skip."""
    if a.size >= policy.SPARSE_FROM and a.ndim > 1 and a.is_constant:
        is_zero = a.tape.values(a.ids) == 0
        if 2 * is_zero.sum() > a.size:
            return np.where(is_zero, FALSE, a.ids)
    return a.ids


def _real_matmul(a: Array, b: Array) -> Any:
    left = _factor(a)
    right = _factor(b)
    if right.ndim > 1:
        right = right.swapaxes(-1, -2)
        if left.ndim > 1:
            left = left[..., None, :]
            right = right[..., None, :, :]
    return _doubles(a.tape.dot(left, right))


def matmul(a: Any, b: Any) -> Any:
    """Record `a @ b`."""
    a = as_array(a)
    b = as_array(b)
    if not (a.ndim and b.ndim) or a.shape[-1] != b.shape[-2 if b.ndim > 1 else 0]:
        raise ValueError(f"Shapes {a.shape} and {b.shape} do not fit in a matrix product.")
    dtype = np.result_type(a.dtype, b.dtype)
    a.tape.note_result(dtype, a.size)
    if a.kind is b.kind is np.float64:
        return _real_matmul(a, b)
    if dtype.kind == "c":
        return from_double(bilinear(_real_matmul, a, b), dtype)
    return _in_dtype(_real_matmul(a, b), dtype, may_be_huge=True)


def sum_into_bins(terms: Array, bins: Any, count: int) -> Any:
    """Return `count` sums, each of the real `terms` whose constant bin is its own."""
    order = np.argsort(bins, kind="stable")
    edges = np.searchsorted(bins[order], np.arange(count + 1))
    return _doubles(terms.tape.ragged_dot(edges, terms.ids[order], np.full(order.size, TRUE)))


def _sparse_product(rows: Any, data: Array, x: Array) -> Any:
    """Multiply real columns by a matrix with the pattern of `rows`, and these real entries."""
    columns = [
        x.tape.ragged_dot(rows.indptr, data.ids, column[rows.indices])
        for column in x.ids.reshape(rows.shape[1], -1).T
    ]
    return _doubles(np.stack(columns, axis=1).reshape(rows.shape[0], *x.shape[1:]))


class RecordedSparse(Sparse):
    """The stand-in for a sparse matrix in a model that is being recorded."""

    varies = staticmethod(has_unknown)
    lift = staticmethod(lifted)

    @staticmethod
    def plain(value: Any) -> Any:
        return value.plain() if type(value) in STAND_INS else value

    @staticmethod
    def product(matrix: Any, x: Any) -> Any:
        x = as_array(x)
        if x.is_constant:
            return lifted(matrix @ x.plain())
        rows = matrix.tocsr()
        data = as_array(rows.data)
        dtype = np.result_type(data.dtype, x.dtype)
        if dtype.kind == "c":
            return from_double(bilinear(lambda a, b: _sparse_product(rows, a, b), data, x), dtype)
        return _in_dtype(_sparse_product(rows, data, x), dtype, may_be_huge=True)


def solve_systems(a: Any, b: Any) -> Any:
    """Record the solutions of systems whose shapes are `(count, n, n)` and `(count, n, m)`."""
    a = as_array(a)
    b = as_array(b)
    dtype = np.result_type(a.dtype, b.dtype)
    if dtype.kind != "c":
        a.tape.note_result(dtype, a.size)
        return from_double(_doubles(a.tape.solve(a.ids, b.ids)), dtype)
    upper = np.concatenate([np.real(a), -np.imag(a)], axis=2)
    lower = np.concatenate([np.imag(a), np.real(a)], axis=2)
    parts = np.concatenate([np.real(b), np.imag(b)], axis=1)
    solved = solve_systems(np.concatenate([upper, lower], axis=1), parts)
    rows = b.shape[1]
    return from_double(joined(solved[:, :rows], solved[:, rows:]), dtype)


def fourier(x: Any) -> Any:
    """Return the discrete Fourier transform of the last axis, by Cooley and Tukey's method.

    Its short transforms are matrix products, so the recording grows only as the logarithm.
    """
    n = x.shape[-1]
    factors = [factor for factor in range(2, policy.LARGEST_RADIX + 1) if n % factor == 0]
    if n <= policy.LARGEST_RADIX or (not factors and n <= policy.LARGEST_DIRECT_TRANSFORM):
        return x @ _roots_of_unity(n, n, n)
    if not factors:
        return _transform_by_convolution(x)
    radix = factors[-1]
    length = n // radix
    # Row r then holds what the transform of the last axis turns into every radix-th frequency.
    rows = _roots_of_unity(radix, radix, radix) @ np.reshape(x, (*x.shape[:-1], radix, length))
    spectra = fourier(rows * _roots_of_unity(n, radix, length))
    return np.reshape(np.swapaxes(spectra, -1, -2), x.shape)


def _roots_of_unity(n: int, rows: int, columns: int) -> Any:
    """Return the matrix of `exp(-2 pi i j k / n)`, for each row `j` and column `k`."""
    return np.exp(-2j * np.pi / n * (np.outer(np.arange(rows), np.arange(columns)) % n))


def _transform_by_convolution(x: Any) -> Any:
    """Transform by Bluestein's method, which turns any length into a power of two."""
    n = x.shape[-1]
    padded_length = 1 << (2 * n - 2).bit_length()
    chirp = np.exp(-1j * np.pi / n * (np.arange(n) ** 2 % (2 * n)))
    kernel = np.zeros(padded_length, complex)
    kernel[np.arange(1 - n, n)] = np.conjugate(chirp)[abs(np.arange(1 - n, n))]

    zeros = np.zeros((*x.shape[:-1], padded_length - n))
    spectrum = fourier(np.concatenate([x * chirp, zeros], axis=-1)) * np.fft.fft(kernel)
    convolution = np.conjugate(fourier(np.conjugate(spectrum)))
    return convolution[..., :n] * (chirp / padded_length)


def searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    """Record `np.searchsorted`."""
    if side == "left":
        return len(a) - searchsorted(-in_double(a, _DOUBLE)[::-1], -in_double(v, _DOUBLE), "right")
    found = active.get().look_up("search", ids_as(a, _DOUBLE), np.asarray(ids_as(v, _DOUBLE)))
    return wrap(found if found.ndim else found[()], np.intp)
