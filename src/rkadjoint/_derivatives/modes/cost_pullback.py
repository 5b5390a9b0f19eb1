"""The cotangents that the objectives give the outputs, in which no objective spoils another.

A pullback multiplies the zero cotangent of each other objective by that objective's partial
derivatives. If those are NaN or infinite, as for a missing sample or `log(0)`, so is the product.
"""

import numpy as np

from rkadjoint._derivatives.modes.objectives import Objectives
from rkadjoint._typing import Array, Arrays


class CostPullback:
    """The `value` of the objectives at the `outputs` of a run, and their pullback."""

    def __init__(self, objectives: Objectives, outputs: Array) -> None:
        self._objectives = objectives
        self._outputs = outputs
        self._adapter = objectives.ivp.adapter
        self.value, self._pullback = self._adapter.vjp(
            self._gated, outputs, *objectives.direct_inputs()
        )

    def _gated(self, outputs: Array, *direct: Array) -> Array:
        """The objectives behind a `where`, before which the native engine takes 0 * NaN as 0."""
        value = self._objectives.at(outputs, *direct)
        if not self._objectives.reads_inputs:
            return value
        return self._adapter.traced_xp.where(value == value, value, value)

    def __call__(self, seeds: Array) -> tuple[Array, Arrays]:
        """The cotangents of the outputs and of the direct inputs, for unit `seeds`.

        The seeds have the shape `(lanes, M)`, and the first result `(lanes, outputs, size)`.
        """
        loops = self._objectives.ivp.loops
        output_bars, *direct_bars = self._adapter.map_lanes(self._pullback, seeds)
        if output_bars is None:
            output_bars = loops.zeros((seeds.shape[0], *self._outputs.shape))
        elif not loops.compiled and loops.dtype == loops.real_dtype:
            output_bars = self._mended(seeds, output_bars)
        return output_bars, tuple(direct_bars)

    def _mended(self, seeds: Array, output_bars: Array) -> Array:
        """The cotangents, with those that are NaN found again in forward mode.

        There an objective meets no partial derivatives but its own, and a `where` drops what it
        does not take.
        """
        loops = self._objectives.ivp.loops
        xp = loops.xp
        is_spoiled = xp.any(xp.isnan(output_bars), axis=0) & xp.isfinite(self._outputs)
        if not xp.any(is_spoiled):
            return output_bars
        direct = self._objectives.direct_inputs()
        for row, column in np.argwhere(loops.to_host(xp.astype(is_spoiled, loops.real_dtype))):
            unit = np.zeros((1, *self._outputs.shape))
            unit[0, row, column] = 1
            tangent = loops.to_device(unit, loops.dtype)
            _, slopes = self._adapter.jvp(
                lambda outputs: self._objectives.at(outputs, *direct), (self._outputs,), (tangent,)
            )
            by_lane = xp.sum(xp.where(seeds != 0, slopes, xp.zeros_like(slopes)), axis=1)
            output_bars = xp.where(tangent != 0, by_lane[:, None, None], output_bars)
        return output_bars
