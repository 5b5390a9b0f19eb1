"""A forward solution that can be read at any time."""

from typing import Any

from rkadjoint import _memory
from rkadjoint._contract.loops import Buffer
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.run import Run
from rkadjoint._forward.stepper import Stepper
from rkadjoint._methods.catalogue import method_of
from rkadjoint._methods.method import Step
from rkadjoint._typing import Array, Mask, Scalar


class DenseTrajectory:
    """Records each step's state, and the whole step if the method has an interpolant."""

    wanted: Mask = ()

    def __init__(self, ivp: Ivp) -> None:
        self.ivp, self.loops, self.timeline = ivp, ivp.loops, ivp.timeline
        self.method = method_of(ivp.loops, ivp.options.method, ivp.ode, interpolates=True)
        self.capacity = ivp.options.max_steps
        if not self.loops.grows:
            rows = 2 + 2 * len(self.method.nodes) if self.method.interpolates else 1
            step_bytes = rows * ivp.ode.size * self.loops.itemsize
            self.capacity = max(min(self.capacity, _memory.STAGE_BUDGET // step_bytes), 1)

    def keeps_pullbacks_of(self, step: Scalar) -> bool:
        return False

    def begin(self) -> Buffer:
        y = self.ivp.y0
        return self.loops.shelf(self.capacity, lambda: self._record(y, self.method.blank(y)))

    def _record(self, y: Array, taken: Step) -> tuple[Array, Step | None]:
        return y, taken if self.method.interpolates else None

    def keep(self, trajectory: Buffer, step: Scalar, y: Array, taken: Any) -> Buffer:
        return self.loops.put(trajectory, step, self._record(y, taken))

    def _step_at(self, run: Run, position: Scalar) -> Scalar:
        """The last step that starts at or before `position`, by bisection."""
        loops, where = self.loops, self.loops.scalars.where

        def halve(ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            low, high = ends
            middle = loops.integer((low + high) / 2)
            passed = self.ivp.timeline.direction * loops.scalar(run.grid[middle]) <= position
            return where(passed, middle, low), where(passed, high, middle)

        steps = 0, loops.integer(run.counts.accepted)
        return loops.while_loop(lambda ends: ends[1] - ends[0] > 1, halve, steps)[0]

    def state(self, run: Run, t: Array) -> Array:
        """By the interpolant, or without one by a shorter step from the last state before `t`."""
        loops, timeline = self.loops, self.timeline
        position = timeline.direction * loops.scalar(t)

        def within_a_step(_: Array) -> Array:
            step = self._step_at(run, position)
            (s, s_next, _, h), (y, taken) = (
                timeline.accepted_step(run.grid, step),
                loops.get(run.trajectory, step),
            )
            if taken:
                theta = loops.host.asarray([(position - s) / (s_next - s)])
                return self.method.interpolate(h, theta, y, taken)[0, :]
            shorter = timeline.stage_times(s, position), timeline.direction * (position - s)
            return Stepper(self.ivp, (), compact=True).retake(*shorter, y).y_next

        return loops.when(run.counts.accepted > 0, within_a_step, self.ivp.y0)
