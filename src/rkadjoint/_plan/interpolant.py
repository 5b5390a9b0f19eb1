"""The interpolant that a solve with `dense_output=True` stores, and its evaluation in NumPy."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from rkadjoint._contract.operation import Tape
from rkadjoint._derivatives.operation import SolveOperation, results_of
from rkadjoint._forward.integrate import integrate
from rkadjoint._forward.monitors.interpolant import ENDS_ALONE, sample_fractions
from rkadjoint._typing import Arrays, NumpyArray


class SamplingSolve(SolveOperation):
    """A solve whose last result is the samples of its steps. It is never differentiated."""

    @staticmethod
    def of(solve: SolveOperation) -> "SamplingSolve":
        options = replace(solve.options, keeps_interpolant=True)
        return SamplingSolve(solve.adapter, solve.ode, options)

    def run(self, operands: Arrays, tape: Tape | None = None) -> Arrays:
        with self.adapter.registration.running():
            run = integrate(self.ivp(operands, first=True))
        return *results_of(run), run.samples

    def result_types(self, operands: Sequence[Any]) -> None:  # type: ignore[override]
        """The shape of the samples is known only by running it."""


class StoredSteps:
    """The accepted steps of one solve. A time at which two meet belongs to the later one.

    Attributes:
        grid: The times between the steps, of shape `(steps + 1,)`.
        samples: The states at `sample_fractions` of each step, of shape `(steps, count, size)`.
        last: The state at the last time, after any action there.
    """

    def __init__(self, grid: NumpyArray, samples: NumpyArray, last: NumpyArray) -> None:
        self.grid = grid
        self.samples = samples
        self.last = last
        self.has_interpolant = samples.shape[1] > ENDS_ALONE
        self._direction = 1.0 if grid[-1] >= grid[0] else -1.0
        self._positions = self._direction * grid

    @cached_property
    def _coefficients(self) -> NumpyArray:
        """The coefficients of each step's polynomial in its fraction, from the constant up."""
        fractions = sample_fractions(self.samples.shape[1])
        start = self.samples[:, :1]
        powers = np.vander(fractions[1:], len(fractions), increasing=True)[:, 1:]
        return np.concatenate([start, np.linalg.inv(powers) @ (self.samples[:, 1:] - start)], 1)

    @cached_property
    def _position_list(self) -> list[float]:
        return self._positions.tolist()

    def interpolate_one(self, t: float) -> NumpyArray | None:
        """The state at one time, quickly; or None unless that lies before the end of the steps."""
        positions = self._position_list
        position = self._direction * t
        if not positions[0] <= position < positions[-1]:
            return None
        step = bisect_right(positions, position) - 1
        fraction = (position - positions[step]) / (positions[step + 1] - positions[step])
        coefficients = self._coefficients[step]
        return np.dot([fraction**power for power in range(len(coefficients))], coefficients)

    def steps_of(self, t: NumpyArray) -> NumpyArray:
        """The step in which each time lies. The last step takes the times after it too."""
        steps = np.searchsorted(self._positions, self._direction * t, "right") - 1
        return steps.clip(0, len(self.samples) - 1)

    def is_inside_a_step(self, t: NumpyArray) -> NumpyArray:
        """Whether each time was reached, and lies strictly between two times of the grid."""
        return (self._direction * t < self._positions[-1]) & (t != self.grid[self.steps_of(t)])

    def states(self, t: NumpyArray) -> NumpyArray:
        """The states at the times `t`, in rows, with NaN where the solve did not get to.

        If there is no interpolant, a time inside a step gets the state at the step's start.
        """
        steps = self.steps_of(t)
        states = self.samples[steps, 0]
        inside = np.flatnonzero(self.is_inside_a_step(t))
        if self.has_interpolant and inside.size:
            own = steps[inside]
            fractions = (t[inside] - self.grid[own]) / (self.grid[own + 1] - self.grid[own])
            powers = np.vander(fractions, self.samples.shape[1], increasing=True)
            states[inside] = (powers[:, None, :] @ self._coefficients[own])[:, 0]
        states[t == self.grid[-1]] = self.last
        states[self._direction * t > self._positions[-1]] = np.nan
        return states
