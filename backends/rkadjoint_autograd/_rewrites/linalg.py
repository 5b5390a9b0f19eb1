"""Linear systems and decompositions, for the arguments at which autograd's own rules fail."""

from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, defvjp_argnums, primitive

from rkadjoint.backend import Array
from rkadjoint_autograd._internals import getval, primitive_vjps
from rkadjoint_autograd._rewrites.arrays import alike, as_array, broadcast_to, where


def _transposed(a: Array) -> Array:
    return anp.swapaxes(a, -1, -2)


def _require_real(name: str, a: Array) -> None:
    if anp.iscomplexobj(a):
        raise NotImplementedError(
            f"{name} has no derivative for complex matrices. Write it with solve, or on the real "
            "and imaginary parts."
        )


def _result_of(function: Callable[..., Any], *parts: Array) -> tuple[Array, ...]:
    """Return the parts in the named tuple that one of NumPy's functions returns."""
    return type(function(np.eye(1)))(*parts)


def _solve(a: Any, b: Any) -> Array:
    """Solve with both sides alike in kind, and with their stacks broadcast beforehand."""
    a, b = alike([as_array(a), as_array(b)])
    if b.ndim == 1:
        return _solve(a, b[:, None])[..., 0]
    stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    return anp.linalg.solve(*(broadcast_to(x, stack + x.shape[-2:]) for x in (a, b)))


def _det(a: Array) -> Array:
    """Expand a singular matrix by minors, since autograd's rule would invert it."""
    if np.all(np.linalg.det(getval(a))):
        return anp.linalg.det(a)
    size = a.shape[-1]
    if size == 1:
        return a[..., 0, 0]
    other_columns = [np.delete(np.arange(size), k) for k in range(size)]
    minors = anp.swapaxes(a[..., 1:, np.array(other_columns)], -2, -3)
    cofactors = _det(minors) * (-1) ** np.arange(size)
    return anp.sum(a[..., 0, :] * cofactors, axis=-1)


def _slogdet(a: Array) -> tuple[Array, ...]:
    det = anp.linalg.det(a)
    return _result_of(np.linalg.slogdet, det / anp.abs(det), anp.log(anp.abs(det)))


# Eigenvalues


def _hermitian(a: Array, triangle: str) -> Array:
    """Return the matrix that the lower ("L") or upper ("U") triangle of `a` stands for."""
    below = np.tri(a.shape[-1], k=-1, dtype=bool)
    half = where(below if triangle.upper() == "L" else below.T, a, 0.0)
    return half + anp.conj(_transposed(half)) + where(below | below.T, 0.0, anp.real(a))


@primitive
def _eigenvalues(a: Array, triangle: Any) -> Array:
    """Return the eigenvalues of a matrix that is Hermitian as a whole."""
    return np.linalg.eigh(a, triangle).eigenvalues


@primitive
def _eigenvectors(a: Array, triangle: Any) -> Array:
    """Return the eigenvectors of a matrix that is Hermitian as a whole."""
    return np.linalg.eigh(a, triangle).eigenvectors


def _eigenvalues_vjp(_: Array, a: Array, triangle: str) -> Callable[[Array], Array]:
    vectors = _eigenvectors(a, triangle)
    return lambda bar: (anp.conj(vectors) * bar[..., None, :]) @ _transposed(vectors)


def _eigenvectors_vjp(vectors: Array, a: Array, triangle: str) -> Callable[[Array], Array]:
    values = _eigenvalues(a, triangle)
    gaps = values[..., None, :] - values[..., :, None]
    diagonal = np.eye(a.shape[-1], dtype=bool)

    def vjp(bar: Array) -> Array:
        # autograd's rule skips a cotangent that is zero, and so the derivative of that too.
        mixing = anp.where(diagonal, 0.0, _transposed(vectors) @ bar)
        idle = anp.logical_and(gaps == 0, mixing == 0)
        return anp.conj(vectors) @ (mixing / (gaps + idle)) @ _transposed(vectors)

    return vjp


defvjp(_eigenvalues, _eigenvalues_vjp)
defvjp(_eigenvectors, _eigenvectors_vjp)


def _with_real_entries(vectors: Array, rows: Any) -> Array:
    """Keep each complex eigenvector real in the row where LAPACK made it so, in derivatives too."""
    if not anp.iscomplexobj(vectors):
        return vectors
    is_chosen = np.arange(vectors.shape[-2])[:, None] == rows
    entries = anp.sum(vectors * is_chosen, axis=-2, keepdims=True)
    entries = where(getval(entries) == 0, 1.0, entries)
    turned = entries * np.conj(getval(entries))
    return vectors * anp.conj(turned) / anp.abs(turned)


def _eigh(a: Array, UPLO: str = "L") -> tuple[Array, ...]:
    a = _hermitian(a, UPLO)
    real_row = 0 if UPLO.upper() == "L" else a.shape[-1] - 1
    vectors = _with_real_entries(_eigenvectors(a, UPLO), real_row)
    return _result_of(np.linalg.eigh, _eigenvalues(a, UPLO), vectors)


def _unrewritten(wrapped: Any) -> Callable[..., Any]:
    """Make a primitive that has the rule of one of autograd's, and is not rewritten again."""
    twin = primitive(lambda *args, **kwargs: wrapped(*args, **kwargs))
    defvjp_argnums(twin, lambda *call: primitive_vjps[wrapped](*call))
    return twin


_raw_eig = _unrewritten(anp.linalg.eig)
_raw_cholesky = _unrewritten(anp.linalg.cholesky)


def _eig(a: Array) -> tuple[Array, ...]:
    values, vectors = _raw_eig(a)
    real_rows = np.argmax(np.abs(getval(vectors)), axis=-2, keepdims=True)
    return _result_of(np.linalg.eig, values, _with_real_entries(vectors, real_rows))


# Other decompositions


def _cholesky(a: Array, *, upper: bool = False) -> Array:
    _require_real("cholesky", a)
    factor = _raw_cholesky(_hermitian(a, "U" if upper else "L"))
    return _transposed(factor) if upper else factor


def _pinv(a: Array, *args: Any, hermitian: bool = False, **kwargs: Any) -> Array:
    _require_real("pinv", a)
    if hermitian:
        a = _hermitian(a, "L")
    if not np.allclose(np.linalg.pinv(getval(a)), np.linalg.pinv(getval(a), *args, **kwargs)):
        raise NotImplementedError("pinv has no derivative where it cuts off. Write it with svd.")
    return anp.linalg.pinv(a)


def _svd(
    a: Array, full_matrices: bool = True, compute_uv: bool = True, hermitian: bool = False
) -> Any:
    if not (compute_uv or hermitian):
        return anp.linalg.svd(a, compute_uv=False)
    _require_real("svd", a)
    if hermitian or a.shape[-1] != a.shape[-2]:
        raise NotImplementedError(
            "svd has no derivative with these options. Give full_matrices=False, hermitian=False."
        )
    return anp.linalg.svd(a, full_matrices=False)


REWRITES: dict[Any, Callable[..., Any]] = {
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
