"""Directions in which to try a model out."""

import numpy as np

from rkadjoint._contract.loops import Loops
from rkadjoint._typing import Array

GOLDEN_RATIO = (1 + 5**0.5) / 2
"""The number whose multiples have the most evenly spread fractional parts."""


def irregular(size: int) -> Array:
    """A NumPy vector with entries of size 1/2 to 1, in no pattern that a model could cancel."""
    spread = np.sin(np.arange(1.0, size + 1) ** 2)
    return (np.sign(spread) + spread) / 2


def irregular_positive(loops: Loops, size: int) -> Array:
    """A vector of irregular numbers from 1/2 to 1.

    It is made on the device, since there may be as many as a network has weights.
    """
    xp = loops.xp
    turns = GOLDEN_RATIO * xp.astype(xp.arange(size, device=loops.device), loops.real_dtype)
    return 1 - (turns - xp.floor(turns)) / 2


def irregular_matrix(loops: Loops, rows: int, columns: int) -> Array:
    """A matrix of irregular numbers from -1 to 1, whose number of rows need not be known yet."""
    of_rows = loops.xp.astype(4 * irregular_positive(loops, rows) - 3, loops.dtype)
    return of_rows[:, None] * loops.to_device(irregular(columns)[None, :], loops.dtype)
