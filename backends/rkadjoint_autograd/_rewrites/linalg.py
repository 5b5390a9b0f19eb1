"""Norms, linear systems and decompositions."""

from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.core import primitive_vjps
from autograd.extend import defvjp, defvjp_argnums, primitive
from autograd.tracer import getval

from rkadjoint_autograd._rewrites.arrays import alike, as_array, broadcast_to, where
from rkadjoint_autograd._rewrites.numbers import root, squared


def _transposed(a: Any) -> Any:
    return anp.swapaxes(a, -1, -2)


def _require_real(name: str, a: Any) -> None:
    if anp.iscomplexobj(a):
        raise NotImplementedError(
            f"{name} has no derivative for complex matrices. Write it with solve, or on the real "
            "and imaginary parts."
        )


def _vector_norm(x: Any, *, axis: Any = None, keepdims: bool = False, ord: Any = 2) -> Any:
    if ord == 0:
        return np.linalg.vector_norm(getval(x), axis=axis, keepdims=keepdims, ord=0)
    if ord in (np.inf, -np.inf, 1):
        reduce = {np.inf: anp.max, -np.inf: anp.min, 1: anp.sum}[ord]
        return reduce(anp.abs(x), axis=axis, keepdims=keepdims)
    powers = squared(x) if ord == 2 else anp.abs(x) ** ord
    return root(anp.sum(powers, axis=axis, keepdims=keepdims), ord)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord in (None, "fro"):
        return _vector_norm(x, axis=axis, keepdims=keepdims)
    if (x.ndim if axis is None else np.size(axis)) == 1:
        return _vector_norm(x, axis=axis, keepdims=keepdims, ord=ord)
    axes = axis or (0, 1)
    matrices = anp.moveaxis(x, axes, (-2, -1))
    if ord in ("nuc", 2, -2):
        parts = anp.linalg.svd(matrices, compute_uv=False)
    else:
        parts = anp.sum(anp.abs(matrices), axis=-2 if abs(ord) == 1 else -1)
    result = (anp.sum if ord == "nuc" else anp.max if ord > 0 else anp.min)(parts, axis=-1)
    return anp.expand_dims(result, axes) if keepdims else result


def _solve(a: Any, b: Any) -> Any:
    a, b = alike([as_array(a), as_array(b)])
    if b.ndim == 1:
        return _solve(a, b[:, None])[..., 0]
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    return anp.linalg.solve(*(broadcast_to(x, batch + x.shape[-2:]) for x in (a, b)))


def _is_plain_system(a: Any, b: Any) -> bool:
    if not (hasattr(a, "ndim") and hasattr(b, "ndim")):
        return False
    stacked_alike = a.shape[:-2] == b.shape[:-2]
    return stacked_alike and anp.iscomplexobj(a) == anp.iscomplexobj(b)


def _det(a: Any) -> Any:
    """By minors, for a singular matrix, which autograd's rule would invert."""
    size = a.shape[-1]
    if np.all(np.linalg.det(getval(a))):
        return anp.linalg.det(a)
    if size == 1:
        return a[..., 0, 0]
    minors = a[..., 1:, [[j for j in range(size) if j != k] for k in range(size)]]
    cofactors = _det(anp.swapaxes(minors, -2, -3)) * (-1) ** np.arange(size)
    return anp.sum(a[..., 0, :] * cofactors, axis=-1)


def _slogdet(a: Any) -> Any:
    det = anp.linalg.det(a)
    return _like(np.linalg.slogdet, det / anp.abs(det), anp.log(anp.abs(det)))


def _like(function: Any, *parts: Any) -> Any:
    """The named tuple that `function` returns."""
    return type(function(np.eye(1)))(*parts)


def _hermitian(a: Any, triangle: str) -> Any:
    """The matrix that one triangle of `a` stands for."""
    below = np.tri(a.shape[-1], k=-1, dtype=bool)
    half = where(below if triangle.upper() == "L" else below.T, a, 0.0)
    return half + anp.conj(_transposed(half)) + where(below | below.T, 0.0, anp.real(a))


def _inner_eigh(part: int) -> Any:
    return primitive(lambda a, triangle: np.linalg.eigh(a, triangle)[part])


_eigenvalues, _eigenvectors = _inner_eigh(0), _inner_eigh(1)


def _eigenvalues_vjp(_: Any, a: Any, triangle: str) -> Any:
    vectors = _eigenvectors(a, triangle)
    return lambda bar: (anp.conj(vectors) * bar[..., None, :]) @ _transposed(vectors)


def _eigenvectors_vjp(vectors: Any, a: Any, triangle: str) -> Any:
    values, diagonal = _eigenvalues(a, triangle), np.eye(a.shape[-1], dtype=bool)
    gaps = values[..., None, :] - values[..., :, None]

    def vjp(bar: Any) -> Any:
        # autograd's rule skips a cotangent that is zero, and so the derivative of that too.
        mixing = anp.where(diagonal, 0.0, _transposed(vectors) @ bar)
        idle = anp.logical_and(gaps == 0, mixing == 0)
        return anp.conj(vectors) @ (mixing / (gaps + idle)) @ _transposed(vectors)

    return vjp


defvjp(_eigenvalues, _eigenvalues_vjp)
defvjp(_eigenvectors, _eigenvectors_vjp)


def _with_real_entries(vectors: Any, rows: Any) -> Any:
    """LAPACK makes one entry of each complex eigenvector real, which the derivative must keep."""
    if not anp.iscomplexobj(vectors):
        return vectors
    chosen = np.arange(vectors.shape[-2])[:, None] == rows
    entries = anp.sum(vectors * chosen, axis=-2, keepdims=True)
    entries = where(getval(entries) == 0, 1.0, entries)
    turned = entries * np.conj(getval(entries))
    return vectors * anp.conj(turned) / anp.abs(turned)


def _eigh(a: Any, UPLO: str = "L") -> Any:
    a = _hermitian(a, UPLO)
    row = 0 if UPLO.upper() == "L" else a.shape[-1] - 1
    vectors = _with_real_entries(_eigenvectors(a, UPLO), row)
    return _like(np.linalg.eigh, _eigenvalues(a, UPLO), vectors)


def _twin(wrapped: Any) -> Any:
    """A primitive with the rule of `wrapped`, which is not rewritten again."""
    twin = primitive(lambda *args, **kwargs: wrapped.fun(*args, **kwargs))
    defvjp_argnums(twin, primitive_vjps[wrapped])
    return twin


_raw_eig, _raw_cholesky = _twin(anp.linalg.eig), _twin(anp.linalg.cholesky)


def _eig(a: Any) -> Any:
    values, vectors = _raw_eig(a)
    largest = np.argmax(np.abs(getval(vectors)), axis=-2, keepdims=True)
    return _like(np.linalg.eig, values, _with_real_entries(vectors, largest))


def _cholesky(a: Any, *, upper: bool = False) -> Any:
    _require_real("cholesky", a)
    factor = _raw_cholesky(_hermitian(a, "U" if upper else "L"))
    return _transposed(factor) if upper else factor


def _pinv(a: Any, *args: Any, hermitian: bool = False, **kwargs: Any) -> Any:
    _require_real("pinv", a)
    a = _hermitian(a, "L") if hermitian else a
    if not np.allclose(np.linalg.pinv(getval(a)), np.linalg.pinv(getval(a), *args, **kwargs)):
        raise NotImplementedError("pinv has no derivative where it cuts off. Write it with svd.")
    return anp.linalg.pinv(a)


def _svd(
    a: Any, full_matrices: bool = True, compute_uv: bool = True, hermitian: bool = False
) -> Any:
    if not (compute_uv or hermitian):
        return anp.linalg.svd(a, compute_uv=False)
    _require_real("svd", a)
    if hermitian or a.shape[-1] != a.shape[-2]:
        raise NotImplementedError(
            "svd has no derivative with these options. Give full_matrices=False, hermitian=False."
        )
    return anp.linalg.svd(a, full_matrices=False)


def _is_plain_svd(
    a: Any, full_matrices: bool = True, compute_uv: bool = True, *args: Any, **kwargs: Any
) -> bool:
    return not (args or kwargs) and not (compute_uv and (full_matrices or anp.iscomplexobj(a)))


REWRITES: dict[Any, Callable[..., Any]] = {
    np.linalg.norm: _norm,
    np.linalg.vector_norm: _vector_norm,
    np.linalg.solve: _solve,
    np.linalg.det: _det,
    np.linalg.slogdet: _slogdet,
    np.linalg.eigh: _eigh,
    np.linalg.eigvalsh: lambda a, UPLO="L": _eigenvalues(_hermitian(a, UPLO), UPLO),
    np.linalg.eig: _eig,
    np.linalg.eigvals: lambda a: _raw_eig(a)[0],
    np.linalg.cholesky: _cholesky,
    np.linalg.pinv: _pinv,
    np.linalg.svd: _svd,
}

SOUND: dict[Any, Callable[..., bool]] = {
    np.linalg.norm: lambda x, *args, **kwargs: not (args or kwargs) and bool(np.any(getval(x))),
    np.linalg.solve: _is_plain_system,
    np.linalg.det: lambda a: bool(np.all(np.linalg.det(getval(a)))),
    np.linalg.slogdet: lambda a: not anp.iscomplexobj(a),
    np.linalg.pinv: lambda a, *args, **kwargs: not (args or kwargs or anp.iscomplexobj(a)),
    np.linalg.svd: _is_plain_svd,
}
