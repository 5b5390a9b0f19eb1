"""A problem's steps, as kernels that a backend may compile one by one."""

from typing import Any, NamedTuple

from rkadjoint._contract.loops import Loops
from rkadjoint._forward_pass.error import error_ratio
from rkadjoint._problem import Problem
from rkadjoint._runge_kutta.step import Stages, step
from rkadjoint._typing import Array, Arrays, Mask, Pullback, Scalar


class Slope(NamedTuple):
    value: Array
    pullback: Pullback | None = None


class Step(NamedTuple):
    y_next: Array
    stages: Stages
    pullbacks: tuple[Any, ...] | None
    """One for each stage, if the step was linearised as it was taken."""


class Stepper:
    """Takes steps, on request with pullbacks to the state and the `wanted` parameters."""

    def __init__(
        self, problem: Problem, wanted: Mask, loops: Loops | None = None, first: bool = False
    ) -> None:
        self.rhs = (first and problem.ode.first_rhs) or problem.ode.rhs
        self.problem = problem
        self.wanted = wanted
        self._loops = loops = loops or problem.loops
        options = problem.options
        details = options.stepping, type(options.controller)
        self._fused_attempt = loops.fuse(problem.kernel_key("attempt", *details), self._attempt)
        self._fused_retake = loops.fuse(problem.kernel_key("retake"), self._retake)

    def slope(self, s: Scalar, y: Array, linearise: bool) -> Slope:
        problem = self.problem
        t = problem.on_device(problem.timeline.time_after(s))
        if linearise:
            return Slope(*problem.linearise(t, y, problem.params, self.wanted, self.rhs))
        return Slope(self.rhs(t, y, *problem.params))

    def attempt(
        self, times: Array, h: Scalar, y: Array, first: Slope | None, linearise: bool
    ) -> tuple[Step, Scalar]:
        """A trial step and its error ratio. A fixed step's is 0, or NaN if it is not finite."""
        problem = self.problem
        tolerances = problem.settings.rtol, problem.atol
        taken, error = self._fused_attempt(
            times, h, y, first, problem.params, *tolerances, linearise
        )
        return taken, self._loops.scalar(error)

    def retake(self, times: Array, h: Scalar, y: Array, linearise: bool) -> Step:
        """An accepted step again, without the stages that only served its error estimate."""
        return self._fused_retake(times, h, y, self.problem.params, linearise)

    def _attempt(
        self,
        times: Array,
        h: Scalar,
        y: Array,
        first: Slope | None,
        params: Arrays,
        rtol: Scalar,
        atol: Array,
        linearise: bool,
    ) -> tuple[Step, Array]:
        problem, xp = self.problem, self._loops.xp
        taken = self._step(times, h, y, first, params, problem.scheme.stages, linearise)
        if problem.options.stepping != "adaptive":
            return taken, xp.sum(0 * xp.abs(taken.y_next))
        return taken, error_ratio(problem, h, y, taken.y_next, taken.stages.slopes, rtol, atol)

    def _retake(self, times: Array, h: Scalar, y: Array, params: Arrays, linearise: bool) -> Step:
        return self._step(times, h, y, None, params, self.problem.scheme.live_stages, linearise)

    def _step(
        self,
        times: Array,
        h: Scalar,
        y: Array,
        first: Slope | None,
        params: Arrays,
        count: int,
        linearise: bool,
    ) -> Step:
        problem, times = self.problem, self.problem.on_device(times)
        pullbacks = [] if first is None else [first.pullback]

        def slope_at(m: Scalar, state: Array) -> Array:
            if not linearise:
                return self.rhs(times[m], state, *params)
            slope, pullback = problem.linearise(times[m], state, params, self.wanted, self.rhs)
            pullbacks.append(pullback)
            return slope

        first_slope = None if first is None else first.value
        y_next, stages = step(self._loops, problem.scheme, slope_at, h, y, first_slope, count)
        return Step(y_next, stages, tuple(pullbacks) if linearise else None)

    def across(self, s: Scalar, y: Array) -> Array:
        """The state with which the step after `s` starts, given that with which one ended."""
        problem, kick = self.problem, self.problem.ode.kick
        if kick is None or not problem.timeline.has_jumps:
            return y
        return self._loops.rarely(
            problem.timeline.is_jump(s),
            lambda y: kick(*problem.timeline.crossing(s), y, *problem.params),
            y,
        )
