"""A guard, for eager sweeps, against an `f` that no longer gives what the forward pass got."""

from rkadjoint._forward.integrate import Run
from rkadjoint._forward.stepper import Step
from rkadjoint._problem import Problem
from rkadjoint._typing import Array

CHANGED = (
    "f has changed since the forward pass, so the reverse pass cannot repeat its steps: it is "
    "random, or something that it closes over has a new value. Pass that value in params."
)


class Witness:
    """Sees the steps from the last to the first. Parallel sums need not repeat to the last bit."""

    def __init__(self, problem: Problem, run: Run, doubts_records: bool) -> None:
        self._problem, self._doubts_records = problem, doubts_records
        self._following_state = run.outputs[-1, :]
        # An equal key means the same compiled steps, so one look tells whether these are stale.
        self._looks_once = run.model_key is not None and run.model_key == problem.model_key

    def check(self, times: Array, h: float, taken: Step, recomputed: bool) -> None:
        problem, (states, slopes) = self._problem, taken.stages
        if recomputed and problem.ode.kick is None:
            self._require_same(taken.y_next, self._following_state, states.get(0))
        elif self._doubts_records:
            m = problem.scheme.live_stages // 2
            y = states.get(m)
            slope = problem.ode.rhs(problem.on_device(times[m]), y, *problem.params)
            # Near a steady state a slope is all rounding, so it is judged by its effect.
            self._require_same(y + h * slope, y + h * slopes.get(m), y)
            self._doubts_records = not self._looks_once
        self._following_state = states.get(0)

    def _require_same(self, found: Array, expected: Array, origin: Array) -> None:
        """NaN, from a failed run, is no evidence of a change."""
        xp, eps = self._problem.control.xp, self._problem.control.eps
        difference = float(xp.max(xp.abs(found - expected)))
        if difference > 0:
            size, change = (float(xp.max(xp.abs(x))) for x in (expected, expected - origin))
            if difference > 64 * eps * size + eps**0.5 * change:
                raise ValueError(CHANGED)


def require_same_outputs(problem: Problem, found: Array, expected: Array) -> None:
    """Of two runs, whose rounding may have led to other steps."""
    xp, precision = problem.control.xp, problem.control.eps**0.5
    allowed = problem.atol + max(problem.settings.rtol, precision) * xp.max(xp.abs(expected))
    if xp.any(xp.abs(found - expected) > 100 * allowed):
        raise ValueError(CHANGED)
