"""Fourier transforms, from the unscaled complex one along the last axis."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from rkadjoint.backend import Array
from rkadjoint_native._record.emulation.formulas.table import Formula, FormulaTable
from rkadjoint_native._record.emulation.primitives import Primitives

_FORWARD_POWERS = {None: 0.0, "backward": 0.0, "ortho": 0.5, "forward": 1.0}
"""The power of n that divides the forward transform, for each `norm`. The inverse has the rest."""


def _resized(xp: Primitives, a: Any, n: int | None, axis: int) -> Array:
    """Return `a` with `axis` last, and cut or padded with zeros to length `n`."""
    a = xp.swapaxes(a, axis, -1)
    if n is None or n <= a.shape[-1]:
        return a[..., :n]
    return xp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, n - a.shape[-1])], "constant")


def _scaled(spectrum: Array, power: float) -> Array:
    return spectrum * spectrum.shape[-1] ** -power if power else spectrum


def _fft(
    xp: Primitives, a: Any, n: int | None = None, axis: int = -1, norm: str | None = None
) -> Array:
    spectrum = xp.fourier(_resized(xp, a, n, axis))
    return xp.swapaxes(_scaled(spectrum, _FORWARD_POWERS[norm]), axis, -1)


def _ifft(
    xp: Primitives, a: Any, n: int | None = None, axis: int = -1, norm: str | None = None
) -> Array:
    values = xp.conjugate(xp.fourier(xp.conjugate(_resized(xp, a, n, axis))))
    return xp.swapaxes(_scaled(values, 1 - _FORWARD_POWERS[norm]), axis, -1)


def _rfft(
    xp: Primitives, a: Any, n: int | None = None, axis: int = -1, norm: str | None = None
) -> Array:
    spectrum = _fft(xp, _resized(xp, a, n, axis), norm=norm)
    return xp.swapaxes(spectrum[..., : spectrum.shape[-1] // 2 + 1], axis, -1)


def _irfft(
    xp: Primitives, a: Any, n: int | None = None, axis: int = -1, norm: str | None = None
) -> Array:
    if n is None:
        n = 2 * (xp.shape(a)[axis] - 1)
    half = _resized(xp, a, n // 2 + 1, axis)
    # Each frequency but zero and Nyquist's stands for its mirror image too.
    weights = np.where(2 * np.arange(n // 2 + 1) % n == 0, 1, 2).astype(np.int8)
    return xp.swapaxes(xp.real(_ifft(xp, half * weights, n, norm=norm)), axis, -1)


def _over_axes(
    each: Formula,
    last: Formula,
    xp: Primitives,
    a: Any,
    s: Sequence[int] | None = None,
    axes: Sequence[int] | None = None,
    norm: str | None = None,
) -> Array:
    """Transform along several axes: by `last` along the last of them, and by `each` elsewhere."""
    if axes is None:
        axes = range(-(xp.ndim(a) if s is None else len(s)), 0)
    sizes = [None] * len(axes) if s is None else s
    transforms = [each] * (len(axes) - 1) + [last]
    steps = list(zip(transforms, sizes, axes, strict=True))
    # A transform of real numbers comes first, and one to real numbers comes last.
    for transform, n, axis in steps if last is _irfft else reversed(steps):
        a = transform(xp, a, xp.shape(a)[axis] if n == -1 else n, axis, norm)
    return a


def _over_two_axes(
    each: Formula,
    last: Formula,
    xp: Primitives,
    a: Any,
    s: Sequence[int] | None = None,
    axes: Sequence[int] | None = (-2, -1),
    norm: str | None = None,
) -> Array:
    return _over_axes(each, last, xp, a, s, axes, norm)


SCIPY_FORMULAS = FormulaTable(fft=_fft, ifft=_ifft, rfft=_rfft, irfft=_irfft)
"""The formulas of `scipy.fft`, by name. NumPy's functions of those names have the same."""
for _name, _each in {"fft": _fft, "ifft": _ifft, "rfft": _fft, "irfft": _ifft}.items():
    SCIPY_FORMULAS[f"{_name}2"] = partial(_over_two_axes, _each, SCIPY_FORMULAS[_name])
    SCIPY_FORMULAS[f"{_name}n"] = partial(_over_axes, _each, SCIPY_FORMULAS[_name])

FORMULAS = FormulaTable({getattr(np.fft, name): SCIPY_FORMULAS[name] for name in SCIPY_FORMULAS})


def _spectral_derivative(
    xp: Primitives, x: Any, order: int = 1, period: float | None = None
) -> Array:
    """Differentiate a periodic sequence as `scipy.fftpack.diff` does, or integrate it."""
    x = xp.asarray(x)
    if order == 0:
        return x
    n = len(x)
    wavenumbers = np.fft.fftfreq(n, 1 / n) * (1 if period is None else 2 * np.pi / period)
    factors = np.concatenate([[0], (1j * wavenumbers[1:]) ** order])
    if order % 2 and n % 2 == 0:
        factors[n // 2] = 0
    derivative = _ifft(xp, _fft(xp, x) * factors)
    return derivative if xp.iscomplexobj(x) else xp.real(derivative)


FFTPACK_FORMULAS = FormulaTable(
    fft=lambda xp, x, n=None, axis=-1: _fft(xp, x, n, axis),
    ifft=lambda xp, x, n=None, axis=-1: _ifft(xp, x, n, axis),
    fft2=lambda xp, x: _over_two_axes(_fft, _fft, xp, x),
    ifft2=lambda xp, x: _over_two_axes(_ifft, _ifft, xp, x),
    diff=_spectral_derivative,
)
"""The formulas of `scipy.fftpack`, by name."""
