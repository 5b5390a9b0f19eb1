"""Central differences, for the priors and the noise.

Those are cheap formulas that people take from `scipy.stats`, which nothing can record. Their
differences are good to about 1e-10, which is below the error of the solve.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

RELATIVE_STEP = 6e-6
"""The cube root of the rounding unit, at which the two errors of a central difference are equal."""


def slope(function: Callable[[Any], Any], point: Any, value: Any, step: Any) -> Any:
    """Return the derivative of `function`, which has that `value` at `point`.

    Where one side lies outside the function's domain, the difference is taken on the other.
    """
    above = function(point + step)
    below = function(point - step)
    central = (above - below) / (2 * step)
    if np.isfinite(central).all():
        return central
    one_sided = np.where(np.isfinite(above), above - value, value - below) / step
    return np.where(np.isfinite(central), central, one_sided)
