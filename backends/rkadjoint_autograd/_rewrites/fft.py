"""Fourier transforms, from the complex one of full length, whose matrix is symmetric."""

from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np


def _resized(a: Any, n: int | None, axis: int) -> Any:
    """Cut or padded to length `n`, with `axis` last."""
    a = anp.swapaxes(a, axis, -1)
    if n is None or n == a.shape[-1]:
        return a
    widths = [(0, 0)] * (a.ndim - 1) + [(0, max(n - a.shape[-1], 0))]
    return anp.pad(a[..., :n], widths, "constant")


def _complex(transform: Any) -> Callable[..., Any]:
    def along(a: Any, n: int | None = None, axis: int = -1, norm: Any = None) -> Any:
        return anp.swapaxes(transform(_resized(a, n, axis), norm=norm), axis, -1)

    return along


_fft, _ifft = _complex(anp.fft.fft), _complex(anp.fft.ifft)


def _rfft(a: Any, n: int | None = None, axis: int = -1, norm: Any = None) -> Any:
    full = anp.fft.fft(_resized(a, n, axis), norm=norm)
    return anp.swapaxes(full[..., : full.shape[-1] // 2 + 1], axis, -1)


def _irfft(a: Any, n: int | None = None, axis: int = -1, norm: Any = None) -> Any:
    n = 2 * (a.shape[axis] - 1) if n is None else n
    # Each frequency but zero and Nyquist's stands for its mirror image too.
    twice = 2 * np.arange(n)
    weights = ((twice <= n).astype(np.int8) + ((twice > 0) & (twice < n))).astype(np.int8)
    return anp.swapaxes(anp.real(anp.fft.ifft(_resized(a, n, axis) * weights, norm=norm)), axis, -1)


def _over_axes(each: Any, last: Any, usual_axes: Any = None) -> Callable[..., Any]:
    def transform(a: Any, s: Any = None, axes: Any = usual_axes, norm: Any = None) -> Any:
        if axes is None:
            axes = range(-(a.ndim if s is None else len(s)), 0)
        sizes = [None] * len(axes) if s is None else s
        steps = [(each, n, axis) for n, axis in zip(sizes, axes, strict=True)]
        steps[-1] = last, *steps[-1][1:]
        for step, n, axis in steps if last is _irfft else reversed(steps):
            a = step(a, a.shape[axis] if n == -1 else n, axis, norm)
        return a

    return transform


_KINDS = {
    "fft": (_fft, _fft),
    "ifft": (_ifft, _ifft),
    "rfft": (_fft, _rfft),
    "irfft": (_ifft, _irfft),
}

REWRITES: dict[Any, Callable[..., Any]] = {
    **{getattr(np.fft, name): last for name, (_, last) in _KINDS.items()},
    **{getattr(np.fft, f"{name}2"): _over_axes(*kind, (-2, -1)) for name, kind in _KINDS.items()},
    **{getattr(np.fft, f"{name}n"): _over_axes(*kind) for name, kind in _KINDS.items()},
}

SOUND: dict[Any, Callable[..., bool]] = dict.fromkeys(
    (np.fft.fft, np.fft.ifft), lambda a, n=None, *_, **__: n is None
)
