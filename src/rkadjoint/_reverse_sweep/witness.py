"""A guard, for eager sweeps, against an `f` that no longer gives what the forward pass got."""

from rkadjoint._forward_pass.integrate import Run
from rkadjoint._forward_pass.stepper import Step
from rkadjoint._problem import Problem
from rkadjoint._typing import Array

CHANGED = (
    "f has changed since the forward pass, so the reverse pass cannot repeat its steps: it is "
    "random, or something that it closes over has a new value. Pass that value in params."
)
BATCH_ELEMENTS = 2**16


class Witness:
    """Sees the steps from the last to the first. Parallel sums need not repeat to the last bit."""

    def __init__(self, problem: Problem, run: Run, doubts_records: bool) -> None:
        self._problem, self._doubts_records = problem, doubts_records
        self._following_state = run.outputs[-1, :]
        self._waiting: list[tuple[float, float, Array, Array]] = []
        """The step size, and the time, state and slope of one stage, of each doubted record."""
        # Beside compiled steps, an eager call of `f` for each is slow, so they are batched.
        work = problem.ode.size + problem.ode.footprint
        self._batch = BATCH_ELEMENTS // work if problem.options.compile else 1

    def check(self, times: Array, h: float, taken: Step, recomputed: bool) -> None:
        problem, (states, slopes) = self._problem, taken.stages
        start = states.get(0)
        if recomputed and problem.ode.kick is None:
            self._require_same(taken.y_next, self._following_state, start)
        elif self._doubts_records:
            m = problem.scheme.live_stages // 2
            self._waiting.append((h, times[m], states.get(m), slopes.get(m)))
            if len(self._waiting) >= self._batch:
                self.check_waiting()
        self._following_state = start

    def check_waiting(self) -> None:
        problem, waiting, self._waiting = self._problem, self._waiting, []
        if not waiting:
            return
        if len(waiting) == 1:
            h, t, y, recorded = waiting[0]
            slope = problem.ode.rhs(problem.on_device(t), y, *problem.params)
        else:
            sizes, times, states, slopes = zip(*waiting, strict=True)
            h, t = problem.on_device(sizes)[:, None], problem.on_device(times)
            y, recorded = map(problem.loops.xp.stack, (states, slopes))
            slope = problem.adapter.vmap(problem.ode.rhs, (t, y), problem.params)
        # Near a steady state a slope is all rounding, so it is judged by its effect.
        self._require_same(y + h * slope, y + h * recorded, y)

    def _require_same(self, found: Array, expected: Array, origin: Array) -> None:
        """Of each row. NaN, from a failed run, is no evidence of a change."""
        xp, eps = self._problem.loops.xp, self._problem.loops.eps
        difference = xp.abs(found - expected)
        if float(xp.max(difference)) != 0:
            gap, size, change = (
                xp.max(xp.abs(x), axis=-1) for x in (difference, expected, expected - origin)
            )
            if xp.any(gap > 64 * eps * size + eps**0.5 * change):
                raise ValueError(CHANGED)


def require_same_outputs(problem: Problem, found: Array, expected: Array) -> None:
    """Of two runs, whose rounding may have led to other steps."""
    xp, precision = problem.loops.xp, problem.loops.eps**0.5
    allowed = problem.atol + max(problem.settings.rtol, precision) * xp.max(xp.abs(expected))
    if xp.any(xp.abs(found - expected) > 100 * allowed):
        raise ValueError(CHANGED)
