"""How the sweep gets each step: from its record, or by taking it again from a checkpoint."""

from typing import Any

from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.run import Run
from rkadjoint._forward.stepper import Stepper
from rkadjoint._methods.method import Step
from rkadjoint._problem.options import Tolerance
from rkadjoint._reverse.checkpoints.store import Checkpoints
from rkadjoint._typing import Array, Mask, Scalar

CHANGED = (
    "f has changed since the forward pass, so the reverse pass cannot repeat its steps: it is "
    "random, or something that it closes over has a new value. Pass that value in params."
)
BATCH_ELEMENTS = 2**16
"""Of the calls of `f` that are checked together beside compiled steps, where each is slow."""
ROUNDINGS = 64
"""By which a step may differ when it is repeated, as parallel sums do."""
OTHER_STEPS = 100
"""In tolerances: by which a solve may differ, if rounding has led it to other steps."""


class Recall:
    """Steps are asked for from the last to the first. Their pullbacks reach the `wanted`."""

    def __init__(self, ivp: Ivp, checkpoints: Checkpoints, run: Run, wanted: Mask) -> None:
        self.loops, self.checkpoints, self.run = ivp.loops, checkpoints, run
        self.stepper, self.most_steps = Stepper(ivp, wanted), ivp.options.max_steps
        self.recorded = 0 if ivp.is_second else checkpoints.recorded

    def step(self, trajectory: Any, n: Scalar, times: Array, h: Scalar) -> tuple[Any, Step]:
        loops, recorded = self.loops, self.recorded
        if not recorded:
            return self._retaken(trajectory, n, times, h)
        taken = loops.get(trajectory.records, loops.scalars.minimum(n, recorded - 1))
        if self.checkpoints.wanted != self.stepper.wanted:
            taken = taken._replace(pullbacks=None)
        if recorded == self.most_steps:
            return trajectory, taken
        return loops.rarely(
            n >= recorded, lambda x: self._retaken(x[0], n, times, h), (trajectory, taken)
        )

    def _retaken(self, trajectory: Any, n: Scalar, times: Array, h: Scalar) -> tuple[Any, Step]:
        trajectory, y = self.checkpoints.state_at(trajectory, self.run, n)
        taken = self.stepper.retake(times, h, y, self.loops.keeps_pullbacks)
        self._check_retaken(n, y, taken)
        return trajectory, taken

    def _check_retaken(self, n: Scalar, y: Array, taken: Step) -> None:
        """A compiled `f` cannot change."""

    def finish(self) -> None:
        """After the first step."""


class GuardedRecall(Recall):
    """For an eager sweep, whose `f` may no longer give what the forward pass got.

    Retaken steps are checked in any case, and records if it `doubts` them.
    """

    def __init__(
        self, ivp: Ivp, checkpoints: Checkpoints, run: Run, wanted: Mask, doubts: bool
    ) -> None:
        super().__init__(ivp, checkpoints, run, wanted)
        self._f, self._method, self._timeline = ivp.f, ivp.method, ivp.timeline
        self._doubts, self._following = doubts, (int(run.counts.accepted), run.outputs[-1, :])
        """The step that was last retaken, and its state."""
        self._waiting: list[tuple[float, float, Array, Array]] = []
        """The step size, and the time, state and slope of one stage, of each doubted record."""
        work = ivp.ode.size + ivp.ode.footprint
        self._batch = BATCH_ELEMENTS // work if ivp.options.compile else 1

    def step(self, trajectory: Any, n: Scalar, times: Array, h: Scalar) -> tuple[Any, Step]:
        trajectory, taken = super().step(trajectory, n, times, h)
        if self._doubts and n < self.recorded:
            node, y, slope = self._method.one_call(taken)
            self._waiting.append((h, times[node], y, slope))
            if len(self._waiting) >= self._batch:
                self.finish()
        return trajectory, taken

    def _check_retaken(self, n: Scalar, y: Array, taken: Step) -> None:
        (following, expected), self._following = self._following, (n, y)
        if (firings := self.checkpoints.firings) and self.run.log:
            expected = firings.state_after(self.run.log, n, expected)
        if following == n + 1:
            self._require_same(taken.y_next, expected, y)

    def finish(self) -> None:
        f, on_device, waiting, self._waiting = self._f, self._timeline.on_device, self._waiting, []
        if not waiting:
            return
        if len(waiting) == 1:
            h, t, y, recorded = waiting[0]
            slope = f(on_device(t), y)
        else:
            sizes, times, states, slopes = zip(*waiting, strict=True)
            h, (y, recorded) = on_device(sizes)[:, None], map(self.loops.xp.stack, (states, slopes))
            slope = f.adapter.vmap(f.rhs, (on_device(times), y), f.params)
        # Near a steady state a slope is all rounding, so it is judged by its effect.
        self._require_same(y + h * slope, y + h * recorded, y)

    def _require_same(self, found: Array, expected: Array, origin: Array) -> None:
        """Of each row. NaN, from a failed run, is no evidence of a change."""
        xp, eps = self.loops.xp, self.loops.eps
        difference = xp.abs(found - expected)
        if float(xp.max(difference)) != 0:
            parts = difference, expected, expected - origin
            gap, size, change = (xp.max(xp.abs(x), axis=-1) for x in parts)
            if xp.any(gap > ROUNDINGS * eps * size + eps**0.5 * change):
                raise ValueError(CHANGED)


def require_same_outputs(ivp: Ivp, found: Array, expected: Array) -> None:
    """Of two runs."""
    xp, (rtol, atol) = ivp.loops.xp, Tolerance.least(ivp.loops, ivp.settings)
    sizes = xp.abs(xp.where(xp.isfinite(expected), expected, xp.zeros_like(expected)))
    allowed = max(atol, float(ivp.settings.atol.max())) + max(rtol, ivp.loops.eps**0.5) * xp.max(
        sizes
    )
    if xp.any(xp.abs(found - expected) > OTHER_STEPS * allowed):
        raise ValueError(CHANGED)
