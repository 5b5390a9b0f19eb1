"""A forward solution that can be read at any time."""

from rkadjoint import _memory
from rkadjoint._checkpoints.keeper import step_times
from rkadjoint._contract.loops import Buffer
from rkadjoint._forward_pass.integrate import Run
from rkadjoint._forward_pass.stepper import Step, Stepper
from rkadjoint._problem import Problem
from rkadjoint._runge_kutta.interpolant import interpolate
from rkadjoint._typing import Array, Mask, Scalar


class Dense:
    """Records each step's state, and its slopes if the method has an interpolant."""

    wanted: Mask = ()

    def __init__(self, problem: Problem) -> None:
        self.problem, self.loops = problem, problem.loops
        self.interpolates = problem.options.tableau.interpolant is not None
        self.rows = 1 + self.interpolates * problem.scheme.stages
        self.capacity = problem.options.max_steps
        if not self.loops.grows:
            step_bytes = self.rows * problem.ode.size * self.loops.itemsize
            self.capacity = max(min(self.capacity, _memory.STAGE_BUDGET // step_bytes), 1)

    def keeps_pullbacks_of(self, step: Scalar) -> bool:
        return False

    def begin(self) -> Buffer:
        loops = self.loops
        return loops.shelf(self.capacity, lambda: loops.zeros((self.rows, self.problem.ode.size)))

    def keep(self, trajectory: Buffer, step: Scalar, y: Array, taken: Step) -> Buffer:
        xp, record = self.loops.xp, y[None, :]
        if self.interpolates:
            record = xp.concat([record, taken.stages.slopes.stacked(xp)])
        return self.loops.put(trajectory, step, record)

    def _step_at(self, run: Run, position: Scalar) -> Scalar:
        """The last step that starts at or before `position`, by bisection."""
        loops, where = self.loops, self.loops.scalars.where

        def halve(ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            low, high = ends
            middle = loops.integer((low + high) / 2)
            passed = self.problem.timeline.direction * loops.scalar(run.grid[middle]) <= position
            return where(passed, middle, low), where(passed, high, middle)

        steps = 0, loops.integer(run.report[1])
        return loops.while_loop(lambda ends: ends[1] - ends[0] > 1, halve, steps)[0]

    def state(self, run: Run, t: Array) -> Array:
        """By the interpolant, or without one by a shorter step from the last state before `t`."""
        problem, loops, timeline = self.problem, self.loops, self.problem.timeline
        if not loops.compiled and not run.report[1]:
            return problem.y0
        position = timeline.direction * loops.scalar(t)
        step = self._step_at(run, position)
        s, s_next, _, h = step_times(problem, run.grid, step)
        record = loops.get(run.trajectory, step)
        if self.interpolates:
            theta = loops.host.asarray([(position - s) / (s_next - s)])
            return interpolate(loops, problem.scheme, h, theta, record[0, :], record[1:, :])[0, :]
        times = timeline.stage_times(problem.scheme, s, position)
        stepper = Stepper(problem, (), loops.compact())
        return stepper.retake(
            times, timeline.direction * (position - s), record[0, :], False
        ).y_next
