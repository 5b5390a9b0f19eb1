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
        self._states = objectives.states(outputs)
        self._unread_rows = outputs.shape[0] - self._states.shape[0]
        self._adapter = objectives.ivp.adapter
        self.value, self._pullback = self._adapter.vjp(
            self._gated, self._states, *objectives.direct_inputs()
        )

    def _gated(self, states: Array, *direct: Array) -> Array:
        """The objectives behind a `where`, before which the native engine takes 0 * NaN as 0."""
        value = self._objectives.at(states, *direct)
        if not self._objectives.reads_inputs:
            return value
        return self._adapter.traced_xp.where(value == value, value, value)

    def __call__(self, seeds: Array) -> tuple[Array, Arrays]:
        """The cotangents of the outputs and of the direct inputs, for unit `seeds`.

        The seeds have the shape `(lanes, M)`, and the first result `(lanes, outputs, size)`.
        """
        loops = self._objectives.ivp.loops
        state_bars, *direct_bars = self._adapter.map_lanes(self._pullback, seeds)
        if state_bars is None:
            state_bars = loops.zeros((seeds.shape[0], *self._states.shape))
        elif not loops.compiled and loops.dtype == loops.real_dtype:
            state_bars = self._mended(seeds, state_bars)
        return self._of_all_outputs(state_bars), tuple(direct_bars)

    def _of_all_outputs(self, state_bars: Array) -> Array:
        """The cotangents, after zeros for the outputs that no objective reads."""
        if self._unread_rows == 0:
            return state_bars
        loops = self._objectives.ivp.loops
        lanes, _, size = state_bars.shape
        zeros = loops.zeros((lanes, self._unread_rows, size), state_bars.dtype)
        return loops.xp.concat([zeros, state_bars], axis=1)

    def _mended(self, seeds: Array, state_bars: Array) -> Array:
        """The cotangents, with those that are NaN found again in forward mode.

        There an objective meets no partial derivatives but its own, and a `where` drops what it
        does not take.
        """
        loops = self._objectives.ivp.loops
        xp = loops.xp
        is_spoiled = xp.any(xp.isnan(state_bars), axis=0) & xp.isfinite(self._states)
        if not xp.any(is_spoiled):
            return state_bars
        direct = self._objectives.direct_inputs()
        for row, column in np.argwhere(loops.to_host(xp.astype(is_spoiled, loops.real_dtype))):
            unit = np.zeros((1, *self._states.shape))
            unit[0, row, column] = 1
            tangent = loops.to_device(unit, loops.dtype)
            _, slopes = self._adapter.jvp(
                lambda states: self._objectives.at(states, *direct), (self._states,), (tangent,)
            )
            by_lane = xp.sum(xp.where(seeds != 0, slopes, xp.zeros_like(slopes)), axis=1)
            state_bars = xp.where(tangent != 0, by_lane[:, None, None], state_bars)
        return state_bars
