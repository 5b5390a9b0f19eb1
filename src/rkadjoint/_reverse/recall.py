"""How the sweep gets each step: from its record, or by taking it again from a checkpoint."""

from typing import NamedTuple

from rkadjoint._contract.linear_solver import finite_part
from rkadjoint._events.log import state_after
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.run import Run
from rkadjoint._forward.stepper import Stepper
from rkadjoint._methods.method import Step
from rkadjoint._problem.options import Tolerance
from rkadjoint._reverse.checkpoints.store import Checkpoints, Trajectory
from rkadjoint._typing import Array, Mask, Scalar

CHANGED = (
    "f has changed since the forward pass, so the reverse pass cannot repeat its steps: it is "
    "random, or something that it closes over has a new value. Pass that value in params."
)
BATCH_ELEMENTS = 2**16
"""The work of the calls of `f` that are checked together. Beside compiled steps, each is slow."""
ROUNDINGS = 64
"""The roundings by which a step may differ when it is repeated, as parallel sums do."""
OTHER_STEPS = 100
"""The tolerances by which a solve may differ, if rounding has led it to other steps."""


class Recall:
    """The source of the sweep's steps, which are asked for from the last to the first.

    Their pullbacks reach the `wanted` parameters.
    """

    def __init__(self, ivp: Ivp, checkpoints: Checkpoints, run: Run, wanted: Mask) -> None:
        self.loops = ivp.loops
        self.checkpoints = checkpoints
        self.run = run
        self.stepper = Stepper(ivp, wanted)
        self.most_steps = ivp.most_steps
        self.recorded = 0 if ivp.is_second else checkpoints.recorded
        """The number of leading steps that have a record."""

    def step(
        self, trajectory: Trajectory, n: Scalar, times: Array, h: Scalar
    ) -> tuple[Trajectory, Step]:
        """Step `n`, and the trajectory as fetching that step has left it."""
        loops = self.loops
        if trajectory.records is None or not self.recorded:
            return self._retaken(trajectory, n, times, h)
        taken = loops.get(trajectory.records, loops.scalars.minimum(n, self.recorded - 1))
        if self.checkpoints.wanted != self.stepper.wanted:
            taken = taken._replace(pullbacks=None)
        if self.recorded == self.most_steps:
            return trajectory, taken

        def retake(carry: tuple[Trajectory, Step]) -> tuple[Trajectory, Step]:
            trajectory, retaken = self._retaken(carry[0], n, times, h)
            return trajectory, retaken.stored()

        return loops.rarely(n >= self.recorded, retake, (trajectory, taken))

    def _retaken(
        self, trajectory: Trajectory, n: Scalar, times: Array, h: Scalar
    ) -> tuple[Trajectory, Step]:
        trajectory, y = self.checkpoints.state_at(trajectory, self.run, n)
        linearises = self.loops.keeps_pullbacks or self.checkpoints.activations is not None
        taken = self.stepper.retake(times, h, y, linearises)
        self._check_retaken(n, y, taken)
        return trajectory, taken

    def _check_retaken(self, n: Scalar, y: Array, taken: Step) -> None:
        """Check that step `n` came out as before. A compiled `f` cannot change, so it did."""

    def finish(self) -> None:
        """Make any checks that are still due."""


class _RecordedCall(NamedTuple):
    """One call of `f` in a recorded step of the size `h`."""

    h: float
    t: float
    y: Array
    slope: Array


class GuardedRecall(Recall):
    """A `Recall` for an eager sweep, whose `f` may no longer give what the forward pass got.

    Retaken steps are checked in any case, and records if it `doubts` them.
    """

    def __init__(
        self, ivp: Ivp, checkpoints: Checkpoints, run: Run, wanted: Mask, doubts: bool
    ) -> None:
        super().__init__(ivp, checkpoints, run, wanted)
        self._ivp = ivp
        self._doubts = doubts
        # The step that was last retaken, and its state. The one before it must end there.
        self._later_step = int(run.counts.accepted)
        self._later_state = run.outputs[-1, :]
        self._unchecked: list[_RecordedCall] = []
        work = ivp.ode.size + ivp.ode.footprint
        self._batch = BATCH_ELEMENTS // work if ivp.options.compile else 1

    def step(
        self, trajectory: Trajectory, n: Scalar, times: Array, h: Scalar
    ) -> tuple[Trajectory, Step]:
        trajectory, taken = super().step(trajectory, n, times, h)
        if self._doubts and n < self.recorded:
            node, y, slope = self._ivp.method.one_call(taken)
            self._unchecked.append(_RecordedCall(h, times[node], y, slope))
            if len(self._unchecked) >= self._batch:
                self.finish()
        return trajectory, taken

    def _check_retaken(self, n: Scalar, y: Array, taken: Step) -> None:
        if self._later_step == n + 1:
            expected = self._later_state
            if self.run.log is not None:
                expected = state_after(self.loops, self.run.log, n, expected)
            self._require_same(taken.y_next, expected, y)
        self._later_step = n
        self._later_state = y

    def finish(self) -> None:
        calls = self._unchecked
        if not calls:
            return
        self._unchecked = []
        f = self._ivp.f
        on_device = self._ivp.timeline.on_device
        if len(calls) == 1:
            h, t, y, recorded = calls[0]
            slope = f(on_device(t), y)
        else:
            sizes, times, states, slopes = zip(*calls, strict=True)
            h = on_device(sizes)[:, None]
            y = self.loops.xp.stack(states)
            recorded = self.loops.xp.stack(slopes)
            slope = f.adapter.vmap(f.rhs, (on_device(times), y), f.params)
        # Near a steady state a slope is all rounding, so it is judged by its effect.
        self._require_same(y + h * slope, y + h * recorded, y)

    def _require_same(self, found: Array, expected: Array, origin: Array) -> None:
        """Raise if two states, or two rows of states, that were reached from `origin` differ.

        NaN, from a failed run, is no evidence of a change.
        """
        xp = self.loops.xp
        eps = self.loops.eps
        difference = xp.abs(found - expected)
        if float(xp.max(difference)) == 0:
            return
        size = xp.max(xp.abs(expected), axis=-1)
        change = xp.max(xp.abs(expected - origin), axis=-1)
        if xp.any(xp.max(difference, axis=-1) > ROUNDINGS * eps * size + eps**0.5 * change):
            raise ValueError(CHANGED)


def require_same_outputs(ivp: Ivp, found: Array, expected: Array) -> None:
    """Raise if the outputs of two runs differ by more than their tolerance can explain."""
    xp = ivp.loops.xp
    rtol = max(Tolerance.least(ivp.loops, ivp.settings).rtol, ivp.loops.eps**0.5)
    atol = float(ivp.settings.atol.max())
    allowed = atol + rtol * xp.max(xp.abs(finite_part(xp, expected)))
    if xp.any(xp.abs(found - expected) > OTHER_STEPS * allowed):
        raise ValueError(CHANGED)
