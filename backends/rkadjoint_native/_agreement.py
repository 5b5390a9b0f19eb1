"""The check that a recording gives what an ordinary call of the function gives."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

ROUNDING_SLACK = 1000
"""By how many units in the last place the two may differ."""
NUDGES = 2
"""How many nearby points are tried, to see how large the rounding of the inputs can become."""

Evaluation: TypeAlias = Callable[[Sequence[NDArray[Any]]], NDArray[np.float64] | None]
"""The flat output of a recording at some inputs, or None if it traps there."""


def agrees(
    evaluate: Evaluation,
    inputs: Sequence[NDArray[Any]],
    found: NDArray[np.float64],
    expected: NDArray[Any],
) -> bool:
    """Whether what a recording has `found` at the inputs is `expected`, up to rounding."""
    slack = ROUNDING_SLACK * float(np.finfo(expected.dtype).eps)
    expected = expected.ravel()
    if found.shape != expected.shape:
        return False
    with np.errstate(all="ignore"):
        gap = np.abs(found - expected)
        allowed = slack * np.abs(expected)
        if (gap <= allowed).all():
            return True
        # Near a steady state a slope is all rounding, of a size that nudged inputs show.
        for turn in range(1, NUDGES + 1):
            nearby = evaluate(_nudged(inputs, slack, turn))
            if nearby is not None:
                allowed = np.fmax(allowed, np.abs(nearby - found))
        both_nan = np.isnan(found) & np.isnan(expected)
        return bool(((gap <= allowed) | (found == expected) | both_nan).all())


def _nudged(inputs: Sequence[NDArray[Any]], size: float, turn: int) -> list[NDArray[Any]]:
    """The inputs with relative changes of up to `size`, in a pattern that differs for each turn."""
    nudged = []
    for position, x in enumerate(inputs):
        pattern = np.sin(turn * (position + 1.0 + np.arange(x.size)) ** 2)
        nudged.append(x.ravel() * (1 + size * pattern))
    return nudged
