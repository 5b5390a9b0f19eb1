"""Keeps the interpolant of each accepted step, for `sol.at`.

A polynomial of degree `d` is known from `d + 1` of its values. So a step is kept as the user's
state at that many fractions of it, whatever the method. Of a method without an interpolant, only
the states at the two ends are kept.
"""

from typing import NamedTuple

import numpy as np

from rkadjoint._contract.loops import Buffer
from rkadjoint._forward.error import leading
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.monitors.monitor import ForwardPass, Monitor, Trial
from rkadjoint._forward.step_size import Search
from rkadjoint._typing import Array, NumpyArray, Scalar

ENDS_ALONE = 2
"""The number of samples that says that the method has no interpolant."""

FIXED_ROOM = 2**21
"""The numbers for which a compiler that needs fixed shapes sets room aside.

If the steps do not fit, `sol.at` repeats the solve.
"""


def sample_fractions(count: int) -> NumpyArray:
    """Chebyshev's points from 0 to 1, through which a polynomial is well determined."""
    return (1 - np.cos(np.linspace(0, np.pi, count))) / 2


class KeptSamples(NamedTuple):
    """A shelf with the samples of each accepted step, as real numbers on the host."""

    shelf: Buffer


class InterpolantKeeper(Monitor[KeptSamples]):
    """Samples each accepted step. A complex state is kept as its real parts, then its imaginary."""

    def __init__(self, ivp: Ivp, forward_pass: ForwardPass) -> None:
        super().__init__(ivp, forward_pass)
        self._fractions = sample_fractions(_sample_count(ivp))

    @staticmethod
    def applies(ivp: Ivp, forward_pass: ForwardPass) -> bool:
        return ivp.options.keeps_interpolant

    def begin(self, y: Array) -> KeptSamples:
        blank = self._on_host(self.loops.zeros((len(self._fractions), self.ivp.ode.coupled)))
        room = min(self.ivp.options.step_room, max(FIXED_ROOM // blank.shape[0], 1))
        return KeptSamples(self.loops.shelf(room, lambda: blank))

    def review(
        self, notes: KeptSamples, trial: Trial, kept: Scalar, search: Search
    ) -> tuple[KeptSamples, Search]:
        def keep(shelf: Buffer) -> Buffer:
            return self.loops.put(shelf, trial.start.accepted, self._samples(trial))

        return KeptSamples(self.loops.when(kept, keep, notes.shelf)), search

    def _samples(self, trial: Trial) -> Array:
        """The states at the fractions of a step, one after another in a vector."""
        y = trial.start.y
        rows = [y[None, :], trial.taken.y_next[None, :]]
        if len(self._fractions) > ENDS_ALONE:
            inner = self.loops.to_host(self._fractions[1:-1])
            rows.insert(1, self.ivp.method.interpolate(trial.h, inner, y, trial.taken))
        return self._on_host(leading(self.loops.xp.concat(rows), self.ivp.ode.coupled))

    def _on_host(self, states: Array) -> Array:
        xp = self.loops.xp
        if self.loops.dtype != self.loops.real_dtype:
            states = xp.concat([xp.real(states), xp.imag(states)], axis=1)
        return self.loops.to_host(xp.reshape(states, (-1,)))


def _sample_count(ivp: Ivp) -> int:
    """How many samples determine the interpolant: the same for two methods that take turns."""
    if not ivp.method.interpolates:
        return ENDS_ALONE
    return max(ivp.interpolant_degree, ENDS_ALONE) + 1
