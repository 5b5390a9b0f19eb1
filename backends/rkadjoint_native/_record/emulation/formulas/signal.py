"""The periodic waves of `scipy.signal`."""

from typing import Any

import numpy as np

from rkadjoint.backend import Array
from rkadjoint_native._record.emulation.formulas.table import FormulaTable
from rkadjoint_native._record.emulation.primitives import Primitives

SCIPY_FORMULAS = FormulaTable()
"""The formulas of `scipy.signal`, by name."""


def _if_a_fraction(xp: Primitives, fraction: Array, wave: Array) -> Array:
    """Return the wave, or NaN where its duty or width is outside [0, 1]."""
    return xp.where((fraction < 0) | (fraction > 1), np.nan, wave)


@SCIPY_FORMULAS.of("square")
def _square(xp: Primitives, t: Any, duty: Any = 0.5) -> Array:
    duty = xp.asarray(duty)
    phase = xp.remainder(t, 2 * np.pi)
    return _if_a_fraction(xp, duty, xp.where(phase < duty * 2 * np.pi, 1.0, -1.0))


@SCIPY_FORMULAS.of("sawtooth")
def _sawtooth(xp: Primitives, t: Any, width: Any = 1.0) -> Array:
    width = xp.asarray(width)
    phase = xp.remainder(t, 2 * np.pi)
    is_rising = phase < width * 2 * np.pi
    rising = phase / (np.pi * xp.where(width == 0, 1.0, width)) - 1
    falling = (np.pi * (width + 1) - phase) / (np.pi * xp.where(width == 1, 1.0, 1 - width))
    return _if_a_fraction(xp, width, xp.where(is_rising, rising, falling))
