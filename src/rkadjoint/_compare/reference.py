"""The accurate derivatives against which a comparison measures its errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

import rkadjoint as rka
from rkadjoint._compare.arrays import Positional, derivatives_of, values_of
from rkadjoint.backend import Adapter

_TIGHT: dict[str, Any] = {"method": "dop853", "rtol": 1e-11, "atol": 1e-13, "max_steps": 200_000}

_AGREEMENT = 1e-9
"""How little halving the steps must change the derivatives, relative to the largest."""

_DEFINING = ("cost", "wrt", "t_eval", "jumps", "events", "args")
"""The options that say what the problem is. The others say how to solve it."""


def accurate_derivatives(
    adapter: Adapter, arguments: Positional, options: Mapping[str, Any]
) -> NDArray[Any]:
    """Compute the derivatives of a problem in NumPy's arrays, to about 1e-11, as one vector."""
    defining = {name: options[name] for name in _DEFINING if name in options}
    with adapter.conversions.double_precision():
        converted = arguments.on(adapter, double=True)

        def tightly(**changes: Any) -> rka.Sensitivities:
            return rka.sensitivities(*converted, backend=adapter, **(_TIGHT | defining | changes))

        # Tight steps for the state will do if halving them changes nothing, and cost far less.
        first = tightly(error_control="state")
        grid = values_of(first.solution.grid, adapter)
        midpoints = (grid[:-1] + grid[1:]) / 2
        halved = np.insert(grid, range(1, len(grid)), midpoints)
        coarse = derivatives_of(adapter, first)
        fine = derivatives_of(adapter, tightly(grid=halved))
        if np.abs(fine - coarse).max(initial=0) <= _AGREEMENT * np.abs(fine).max(initial=0):
            return fine
        return derivatives_of(adapter, tightly(error_control="sensitivity"))
