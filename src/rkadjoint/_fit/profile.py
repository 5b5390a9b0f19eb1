"""The profile of a parameter: the best fit for each value at which it is held."""

from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._fit import plots
from rkadjoint._fit.descent import INTERRUPTED, descend
from rkadjoint._fit.numbers import Floats
from rkadjoint._fit.objective import Objective

STRIDE = 0.4
"""The rise that a step aims at, in standard errors."""
STRIDE_CHANGE = (0.5, 2.0)
LEAP = 3 * STRIDE
"""A step that rises by more may have lost the valley, and is taken again more shortly."""
MOST_RETREATS = 6
MOST_STEPS = 100
LONGEST_LOG_STEP = 1.0
"""In e-foldings."""
FARTHEST_LOG = 14.0
"""In e-foldings: how far a profile is followed before it counts as open."""
FARTHEST_LINEAR = 1e6
"""The same on a linear scale, as a multiple of the parameter's size."""
CROSSING_TOLERANCE = 1e-4
"""Of the last step: how closely the end of the interval is found."""


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """The best fit for each value of one parameter.

    Attributes:
        name: The parameter.
        values: The values at which it was held, in order and on the linear scale.
        nll: The least negative log-likelihood for each, with the priors.
        threshold: The level of that which bounds the 95% interval.
        interval: That interval, on the linear scale. An end that the data leave open is the
            parameter's bound, or infinite. It is NaN if the model could not be solved that far.
    """

    name: str
    values: Floats
    nll: Floats
    threshold: float
    interval: tuple[float, float]
    _is_log: bool

    def plot(self, ax: Any = None) -> Any:
        """Draw the profile with its interval, on new or given axes, and return the figure."""
        return plots.profile(
            ax, self.name, self.values, self.nll, self.threshold, self.interval, self._is_log
        )

    def __repr__(self) -> str:
        low, high = self.interval
        return f"Profile of {self.name}: 95% interval from {low:.4g} to {high:.4g}"


class ProfilePoint(NamedTuple):
    """A best fit with one entry of `x` held."""

    x: Floats
    value: float


class Side(NamedTuple):
    """The points on one side of the best fit, and the end of the interval on the scale of `x`."""

    points: list[ProfilePoint]
    end: float


def walk(
    objective: Objective,
    report: Callable[[float], None],
    best: ProfilePoint,
    position: int,
    first_step: Floats,
    rise: float,
) -> Side:
    """Follow a profile from the best fit until it has risen by `rise`.

    `first_step` is a change of all of `x`, whose entry at `position` gives the direction.
    """
    walker = _Walker(objective, report, best, position, rise)
    try:
        end = walker.end_of_interval(first_step)
    except KeyboardInterrupt:
        end = np.nan
    return Side(walker.points, end)


class _Walker:
    """Steps along one side of a profile, and keeps the points that it finds."""

    def __init__(
        self,
        objective: Objective,
        report: Callable[[float], None],
        best: ProfilePoint,
        position: int,
        rise: float,
    ) -> None:
        self._objective = objective
        self._report = report
        self._best = best
        self._position = position
        self._target = sqrt(2 * rise)
        self.points: list[ProfilePoint] = []

    def end_of_interval(self, step: Floats) -> float:
        """Walk until the profile crosses the threshold, and return where it does."""
        space = self._objective.space
        k = self._position
        bound = (space.upper if step[k] > 0 else space.lower)[k]
        size = max(abs(self._best.x[k]), space.units[k])
        farthest = FARTHEST_LOG * space.units[k] if space.is_log[k] else FARTHEST_LINEAR * size
        last = self._best
        retreats = 0
        for _ in range(MOST_STEPS):
            if last.x[k] == bound or abs(last.x[k] - self._best.x[k]) > farthest:
                return float(bound)
            if space.is_log[k]:
                step = step * min(1, LONGEST_LOG_STEP * space.units[k] / abs(step[k]))
            point = self._refit(last.x + step, last)
            if self._leaps(last, point) and retreats < MOST_RETREATS:
                step = step / 4
                retreats += 1
                continue
            if point is None:
                break
            retreats = 0
            self.points.append(point)
            if self._height(point) >= self._target:
                return self._crossing(last, point)
            climb = abs(self._height(point) - self._height(last))
            step = (point.x - last.x) * np.clip(STRIDE / max(climb, STRIDE / 10), *STRIDE_CHANGE)
            last = point
        return np.nan

    def _height(self, point: ProfilePoint) -> float:
        """Return the rise in standard errors, which is nearly linear along the profile."""
        return sqrt(2 * max(point.value - self._best.value, 0.0))

    def _leaps(self, last: ProfilePoint, point: ProfilePoint | None) -> bool:
        return point is None or self._height(point) > self._height(last) + LEAP

    def _refit(self, guess: Floats, last: ProfilePoint) -> ProfilePoint | None:
        """Fit with the parameter held as in `guess`, from there or else from the last point."""
        space = self._objective.space
        guess = np.clip(guess, space.lower, space.upper)
        cautious = last.x.copy()
        cautious[self._position] = guess[self._position]
        found = None
        for start in (guess, cautious):
            outcome = descend(self._objective, self._report, start, self._position)
            if outcome.message == INTERRUPTED:
                raise KeyboardInterrupt
            if outcome.value < (np.inf if found is None else found.value):
                found = ProfilePoint(outcome.x, outcome.value)
            if not self._leaps(last, found):
                break
        return found

    def _crossing(self, inside: ProfilePoint, outside: ProfilePoint) -> float:
        from scipy.optimize import brentq

        def excess(share: float) -> float:
            point: ProfilePoint | None = {0.0: inside, 1.0: outside}.get(share)
            if point is None:
                point = self._refit(inside.x + share * (outside.x - inside.x), inside)
                self.points += [] if point is None else [point]
            return self._target if point is None else self._height(point) - self._target

        share = brentq(excess, 0.0, 1.0, xtol=CROSSING_TOLERANCE)
        return float((inside.x + share * (outside.x - inside.x))[self._position])
