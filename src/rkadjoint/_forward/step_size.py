"""The size of each trial step, and whether there is any point in another."""

from math import inf
from typing import NamedTuple

from rkadjoint._forward.ivp import Ivp
from rkadjoint._problem.controllers import NOT_ZERO, SMALLEST_FACTOR
from rkadjoint._results import Status
from rkadjoint._typing import Scalar

RUNNING = Status.SUCCESS.value
"""The status of a solve that has not failed so far."""
CUT_SHORT = 0.5
"""The share of the size that was asked for, below which a step counts as cut short by a stop."""


class Search(NamedTuple):
    """The search for the next step: all that a trial step changes, even if it is rejected."""

    size: Scalar
    """The size that the controller asks for."""
    status: Scalar
    error: Scalar = 1.0
    """The error ratio of the previous trial."""
    attempts: Scalar = 0
    """The number of trial steps so far."""
    cut: Scalar = inf
    """Where the step must end, if it is being tried again to land on an event."""


class StepSizes:
    """The rules that place each trial step, and that judge it by its error ratio."""

    def __init__(self, ivp: Ivp) -> None:
        options = ivp.options
        self.method = ivp.method
        self.loops = ivp.loops
        self.scalars = ivp.loops.scalars
        self.timeline = ivp.timeline
        self.options = options
        self.settings = ivp.settings
        self.limit = ivp.step_limit
        self.adaptive = options.stepping == "adaptive"
        self.min_step = getattr(options.controller, "min_step", 0.0)

    def bounded(self, search: Search, s: Scalar) -> Search:
        """The search, with its size between the shortest and the longest step from `s`."""
        size = self.scalars.minimum(search.size, self.settings.max_step)
        if self.min_step:
            size = self.scalars.maximum(size, self.min_step)
        return search._replace(size=self.scalars.maximum(size, self.timeline.smallest_step(s)))

    def target(self, s: Scalar, size: Scalar) -> Scalar:
        """The position at which the step from `s` would end, if no event cut it short."""
        if self.adaptive:
            return self.timeline.after_step(s, size)
        if self.options.stepping == "dt":
            return self.timeline.after_fixed_step(s, self.settings.dt)
        return self.timeline.next_stop(s)

    def passes(self, search: Search, error: Scalar) -> Scalar:
        """Whether a step keeps the tolerance, or is as short as the controller allows."""
        if self.min_step:
            return (error <= 1) | ((search.size <= self.min_step) & self.scalars.isfinite(error))
        return error <= 1

    def judge(
        self,
        search: Search,
        s: Scalar,
        s_next: Scalar,
        error: Scalar,
        passed: Scalar,
        cut: Scalar | None,
    ) -> Search:
        """The search after a trial from `s` to `s_next`.

        `cut` is where it must end if it is to be tried again for an event's sake, or infinity. It
        is None in a solve without conditions.
        """
        scalars = self.scalars
        where = scalars.where
        is_finite = scalars.isfinite(error)
        error = where(is_finite, scalars.maximum(error, NOT_ZERO), inf)
        size = s_next - s
        is_stuck = scalars.logical_not(passed)
        if self.adaptive:
            # Rounding may lengthen a step, which must not undo its shrinking for ever.
            size = where(passed, size, scalars.minimum(size, search.size))
            shortest = scalars.maximum(self.timeline.smallest_step(s), self.min_step)
            is_stuck = is_stuck & (size <= shortest)
            size = self._proposed(search, size, error, is_finite, passed)

        has_arrived = passed & (s_next >= self.timeline.end)
        next_cut = inf
        if cut is not None:
            # A step that is tried again for an event's sake tells the controller nothing.
            is_repeated = passed & (cut < inf)
            size = where(is_repeated, search.size, size)
            error = where(is_repeated, search.error, error)
            next_cut = where(is_repeated, cut, inf)
            has_arrived = has_arrived & (cut == inf)

        attempts = search.attempts + 1
        is_exhausted = (attempts >= self.limit) & scalars.logical_not(has_arrived)
        status = where(is_exhausted, Status.TOO_MANY_STEPS.value, RUNNING)
        cause = where(is_finite, Status.STEP_UNDERFLOW.value, Status.NON_FINITE.value)
        return Search(size, where(is_stuck, cause, status), error, attempts, next_cut)

    def _proposed(
        self, search: Search, size: Scalar, error: Scalar, is_finite: Scalar, passed: Scalar
    ) -> Scalar:
        """The size that the controller asks for after a step of that `size`."""
        scalars = self.scalars
        factor = self.options.controller.step_factor(
            scalars, error, search.error, self.method.order, self.method.error_order
        )
        proposed = size * scalars.where(is_finite, factor, SMALLEST_FACTOR)
        # A step that a stop cut short says little about the size that would have done.
        was_cut_short = passed & (size < CUT_SHORT * search.size)
        return scalars.where(was_cut_short, scalars.maximum(proposed, search.size), proposed)
