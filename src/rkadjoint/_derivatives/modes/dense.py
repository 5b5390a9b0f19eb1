"""A forward solution that can be read at any time."""

from typing import NamedTuple

from rkadjoint import _memory
from rkadjoint._contract.loops import Buffer
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.run import Run
from rkadjoint._forward.stepper import Stepper
from rkadjoint._methods.catalogue import method_of
from rkadjoint._methods.method import Step
from rkadjoint._typing import Array, Mask, Scalar


class _StepRange(NamedTuple):
    """Two numbers of steps, between whose starts a position lies."""

    low: Scalar
    high: Scalar


class DenseTrajectory:
    """What a forward pass hands its steps to, if the state will be needed between them.

    It keeps each step's starting state, and the whole step if the method has an interpolant.

    Attributes:
        capacity: How many steps it has room for.
    """

    wanted: Mask = ()

    def __init__(self, ivp: Ivp) -> None:
        self.ivp = ivp
        self.loops = ivp.loops
        self.timeline = ivp.timeline
        self.method = method_of(ivp.loops, ivp.options.method, ivp.ode, interpolates=True)
        self.capacity = ivp.options.step_room
        if not self.loops.grows:
            rows = 2 + 2 * len(self.method.nodes) if self.method.interpolates else 1
            step_bytes = rows * ivp.ode.size * self.loops.itemsize
            self.capacity = max(min(self.capacity, _memory.STAGE_BUDGET // step_bytes), 1)

    def keeps_pullbacks_of(self, step: Scalar) -> bool:
        return False

    def begin(self) -> Buffer:
        y = self.ivp.y0
        return self.loops.shelf(self.capacity, lambda: self._record(y, self.method.blank(y)))

    def _record(self, y: Array, taken: Step | None) -> tuple[Array, Step | None]:
        return y, taken if self.method.interpolates else None

    def keep(self, trajectory: Buffer, step: Scalar, y: Array, taken: Step | None) -> Buffer:
        return self.loops.put(trajectory, step, self._record(y, taken))

    def _step_at(self, run: Run, position: Scalar) -> Scalar:
        """The last step that starts at or before `position`, by bisection."""
        loops = self.loops
        where = loops.scalars.where

        def is_wide(bracket: _StepRange) -> Scalar:
            return bracket.high - bracket.low > 1

        def halve(bracket: _StepRange) -> _StepRange:
            middle = loops.integer((bracket.low + bracket.high) / 2)
            passed = self.timeline.direction * loops.scalar(run.grid[middle]) <= position
            return _StepRange(
                where(passed, middle, bracket.low), where(passed, bracket.high, middle)
            )

        return loops.while_loop(
            is_wide, halve, _StepRange(0, loops.integer(run.counts.accepted))
        ).low

    def state(self, run: Run, t: Array) -> Array:
        """The state at `t`: by the interpolant, or else by a shorter step from the last state."""
        loops = self.loops
        timeline = self.timeline
        position = timeline.direction * loops.scalar(t)

        def within_a_step(_: Array) -> Array:
            step = self._step_at(run, position)
            s, s_next, _, h = timeline.accepted_step(run.grid, step)
            y, taken = loops.get(run.trajectory, step)
            if taken is not None:
                theta = loops.host.asarray([(position - s) / (s_next - s)])
                return self.method.interpolate(h, theta, y, taken)[0, :]
            stage_times = timeline.stage_times(s, position)
            shorter_h = timeline.direction * (position - s)
            return Stepper(self.ivp, (), compact=True).retake(stage_times, shorter_h, y).y_next

        return loops.when(run.counts.accepted > 0, within_a_step, self.ivp.y0)
