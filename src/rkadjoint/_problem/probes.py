"""Directions in which to try a model out."""

import numpy as np

from rkadjoint._contract.loops import Loops
from rkadjoint._typing import Array

GOLDEN_RATIO = (1 + 5**0.5) / 2
"""The fractional parts of its multiples are spread more evenly than any other number's."""


def irregular(size: int) -> Array:
    """Numbers of size 1/2 to 1 and either sign, with no pattern that a model could cancel."""
    spread = np.sin(np.arange(1.0, size + 1) ** 2)
    return (np.sign(spread) + spread) / 2


def irregular_positive(loops: Loops, size: int) -> Array:
    """The like, made on the device: there may be as many as a network has weights."""
    xp = loops.xp
    turns = GOLDEN_RATIO * xp.astype(xp.arange(size, device=loops.device), loops.real_dtype)
    return 1 - (turns - xp.floor(turns)) / 2
