"""The size of each trial step, and whether there is any point in another."""

from math import inf
from typing import NamedTuple

from rkadjoint._methods.method import Method
from rkadjoint._problem.controllers import NOT_ZERO, SMALLEST_FACTOR
from rkadjoint._problem.options import Options, Settings
from rkadjoint._problem.timeline import Timeline
from rkadjoint._results import Status
from rkadjoint._typing import Scalar

RUNNING = Status.SUCCESS.value


class Search(NamedTuple):
    """What every trial step changes."""

    size: Scalar
    """What the controller asks for."""
    status: Scalar
    error: Scalar = 1.0
    attempts: Scalar = 0
    cut: Scalar = inf
    """What an event allows."""


class StepSizes:
    def __init__(
        self, method: Method, timeline: Timeline, options: Options, settings: Settings
    ) -> None:
        self.method, self.loops, self.scalars = method, method.loops, method.loops.scalars
        self.timeline, self.options, self.settings = timeline, options, settings
        self.adaptive = options.stepping == "adaptive"
        self.min_step = getattr(options.controller, "min_step", 0.0)

    def bounded(self, search: Search, s: Scalar) -> Search:
        size = self.scalars.minimum(search.size, self.settings.max_step)
        size = self.scalars.maximum(size, self.min_step) if self.min_step else size
        return Search(self.scalars.maximum(size, self.timeline.smallest_step(s)), *search[1:])

    def target(self, s: Scalar, size: Scalar) -> Scalar:
        if self.adaptive:
            return self.timeline.after_step(s, size)
        if self.options.stepping == "dt":
            return self.timeline.after_fixed_step(s, self.settings.dt)
        return self.timeline.next_stop(s)

    def cut(self, search: Search, s: Scalar, target: Scalar) -> Scalar:
        return self.scalars.where(
            s + search.cut < target, self.loops.representable(s + search.cut), target
        )

    def passes(self, search: Search, error: Scalar) -> Scalar:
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
        scalars, method, size = self.scalars, self.method, s_next - s
        finite, attempts = scalars.isfinite(error), search.attempts + 1
        error = scalars.where(finite, scalars.maximum(error, NOT_ZERO), inf)
        stuck = scalars.logical_not(passed)
        if self.adaptive:
            factor = self.options.controller.step_factor(
                scalars, error, search.error, method.order, method.error_order
            )
            # Rounding may lengthen a step, which must not undo its shrinking for ever.
            size = scalars.where(passed, size, scalars.minimum(size, search.size))
            proposed = size * scalars.where(finite, factor, SMALLEST_FACTOR)
            # A step that a stop cut short says little about the size that would have done.
            cut_short = passed & (size < 0.5 * search.size)
            stuck = stuck & (size <= scalars.maximum(self.timeline.smallest_step(s), self.min_step))
            size = scalars.where(cut_short, scalars.maximum(proposed, search.size), proposed)
        arrived = passed & (s_next >= self.timeline.end)
        if cut is not None:
            # A step that is tried again for an event's sake tells the controller nothing.
            again = passed & (cut < inf)
            size, error = (
                scalars.where(again, search.size, size),
                scalars.where(again, search.error, error),
            )
            arrived, cut = arrived & (cut == inf), scalars.where(again, cut, inf)
        exhausted = (attempts >= self.options.max_steps) & scalars.logical_not(arrived)
        cause = scalars.where(finite, Status.STEP_UNDERFLOW.value, Status.NON_FINITE.value)
        status = scalars.where(exhausted, Status.TOO_MANY_STEPS.value, RUNNING)
        status = scalars.where(stuck, cause, status)
        return Search(size, status, error, attempts, inf if cut is None else cut)
