"""The checkpoint policies: what the forward pass keeps, and how the sweep gets it back.

Every policy is the same mechanism with different numbers. The first `recorded` steps are kept
whole. The states are kept in `slots`, under a `Schedule` if there may be more steps than that.
"""

from typing import Any, NamedTuple, Protocol

from rkadjoint import _memory
from rkadjoint._checkpoints.disk import Disk, DiskShelf
from rkadjoint._checkpoints.schedule import NOWHERE, Plan, Schedule
from rkadjoint._contract.loops import Buffer
from rkadjoint._forward_pass.stepper import Step, Stepper
from rkadjoint._problem import Options, Problem
from rkadjoint._runge_kutta.step import Stages
from rkadjoint._typing import Array, Mask, Scalar

COMPILED_SLOTS = (256, 2048)
"""The least and the most under a schedule. A compiled loop pays for slots that it never fills."""
NEGLIGIBLE_BYTES = 160 * 1024
"""Room that costs a compiled loop no more than a few steps do."""
PULLBACK_BYTES = 8000
"""Roughly what a framework spends on the graph of one stage, beside its arrays."""


class Trajectory(NamedTuple):
    states: Buffer
    records: Buffer | None
    plan: Plan | None
    last: tuple[Scalar, Array] | None
    """Under a schedule, the latest step and its state, with which the sweep will begin."""


class Recorder(Protocol):
    """What the forward pass hands its accepted steps to."""

    wanted: Mask

    def keeps_pullbacks_of(self, step: Scalar) -> bool: ...

    def begin(self) -> Any: ...

    def keep(self, trajectory: Any, step: Scalar, y: Array, taken: Step) -> Any: ...


def _affordable_slots(options: Options, state_bytes: int) -> int:
    affordable = _memory.STATE_BUDGET // (state_bytes + _memory.OBJECT_BYTES)
    return min(options.max_steps, max(affordable, 4))


def compiled_slots(options: Options, state_bytes: int) -> int:
    """What `"auto"` sets aside in a compiled loop. Fixed steps have a `max_steps` to match."""
    slots = _affordable_slots(options, state_bytes)
    if options.stepping != "adaptive" or slots * state_bytes <= NEGLIGIBLE_BYTES:
        return slots
    least, most = COMPILED_SLOTS
    return min(slots, most, max(least, NEGLIGIBLE_BYTES // state_bytes))


def _capacity(problem: Problem) -> tuple[int, int]:
    """How many states, and how many whole steps, the policy keeps."""
    loops, policy, most = problem.loops, problem.options.checkpoints, problem.options.max_steps
    state_bytes = problem.ode.size * loops.itemsize
    stage_bytes = 2 * state_bytes
    if problem.keeps_pullbacks:
        stage_bytes += problem.ode.footprint * loops.itemsize + PULLBACK_BYTES
    step_bytes = problem.scheme.stages * stage_bytes
    slots = _affordable_slots(problem.options, state_bytes)
    recorded = min(most, _memory.STAGE_BUDGET // step_bytes)
    if isinstance(policy, int):
        if not loops.grows:
            what = f"checkpoints={policy}, of {problem.ode.size} numbers each,"
            _memory.require(min(policy, most) * state_bytes, what, "Keep fewer states.")
        return min(policy, most), 0
    if policy == "auto":
        return (
            (slots, recorded) if loops.grows else (compiled_slots(problem.options, state_bytes), 0)
        )
    if not loops.grows:
        return slots, recorded if policy == "stages" else 0
    if problem.options.stepping != "adaptive" and not isinstance(policy, Disk):
        # With fixed steps, `max_steps` is under twice their number.
        steps = most // 2 if loops.compiled else _known_length(problem) or 0
        what = f"checkpoints={policy!r}, over {steps} steps of {problem.ode.size} numbers,"
        size = steps * (step_bytes if policy == "stages" else state_bytes)
        _memory.require(size, what, "Use checkpoints='auto', a number of states or rka.Disk.")
    return most, most if policy == "stages" else 0


def _known_length(problem: Problem) -> Scalar | None:
    stepping = problem.options.stepping
    if stepping == "adaptive":
        return None
    return problem.timeline.fixed_step_count(problem.settings.dt if stepping == "dt" else None)


class Keeper:
    """Runs a policy. Kept pullbacks reach the state and the `wanted` parameters."""

    def __init__(self, problem: Problem, wanted: Mask) -> None:
        self.problem, self.loops = problem, problem.loops
        self.wanted = wanted
        self.slots, self.recorded = _capacity(problem)
        self.schedule = None
        if self.slots < problem.options.max_steps:
            self.schedule = Schedule(self.loops, self.slots, _known_length(problem))
        self._disk: DiskShelf | None = None

    def keeps_pullbacks_of(self, step: Scalar) -> bool:
        return self.problem.keeps_pullbacks and step < self.recorded

    def survives_a_sweep(self, accepted: Scalar) -> bool:
        """Whether the trajectory can be swept again. A schedule overwrites its shelf."""
        if self.schedule is None or not self.loops.grows:
            return True
        return not self.loops.compiled and accepted <= self.recorded

    def adopt(self, trajectory: Trajectory) -> None:
        """Take over what another keeper began, so as to close it."""
        if isinstance(trajectory.states.content, DiskShelf):
            self._disk = trajectory.states.content

    def close(self) -> None:
        if self._disk is not None:
            self._disk.close()

    # The forward pass

    def begin(self) -> Trajectory:
        problem, loops, y0 = self.problem, self.loops, self.problem.y0
        if isinstance(problem.options.checkpoints, Disk):
            self._disk = DiskShelf(problem.options.checkpoints, loops)
        states = loops.shelf(self.slots, lambda: y0) if self._disk is None else Buffer(self._disk)

        def blank_step() -> Step:
            rows = loops.items(problem.scheme.stages, y0)
            for m in range(problem.scheme.stages):
                rows = rows.put(m, y0)
            return Step(y0, Stages(rows, rows), None)

        records = loops.shelf(self.recorded, blank_step) if self.recorded else None
        if self.schedule is None:
            return Trajectory(states, records, None, None)
        return Trajectory(states, records, self.schedule.begin(), (0, y0))

    def keep(self, trajectory: Trajectory, step: Scalar, y: Array, taken: Step) -> Trajectory:
        loops, (states, records, plan, _) = self.loops, trajectory
        if records is not None:
            records = loops.when(
                step < self.recorded, lambda shelf: loops.put(shelf, step, taken), records
            )
        if self.schedule is None or plan is None:
            return Trajectory(loops.put(states, step, y), records, None, None)
        plan, slot = self.schedule.place(plan, step)
        return Trajectory(self._hold(states, slot, y), records, plan, (step, y))

    def _hold(self, states: Buffer, slot: Scalar, y: Array) -> Buffer:
        loops = self.loops
        return loops.when(slot != NOWHERE, lambda shelf: loops.put(shelf, slot, y), states)

    # The reverse pass

    def state_at(self, trajectory: Trajectory, grid: Array, step: Scalar) -> tuple[Any, Array]:
        """The state at the start of `step`. Steps must be asked for in descending order."""
        loops, schedule = self.loops, self.schedule
        if schedule is None or trajectory.plan is None:
            return trajectory, loops.get(trajectory.states, step)
        plan, start, slot = schedule.latest(trajectory.plan, step)
        last, nearest = trajectory.last, (start, loops.get(trajectory.states, slot))
        assert last is not None
        nearest = loops.when(step == last[0], lambda _: last, nearest)

        def to_next_checkpoint(state: tuple[Any, ...]) -> tuple[Any, ...]:
            plan, states, start, y = state
            stop = schedule.next_stop(plan, start, step)
            y = self._recompute(grid, start, stop, y)
            plan, slot = schedule.hold(plan, stop, step)
            return plan, self._hold(states, slot, y), stop, y

        plan, states, _, y = loops.while_loop(
            lambda state: state[2] < step,
            to_next_checkpoint,
            (plan, trajectory.states, *nearest),
        )
        return Trajectory(states, trajectory.records, plan, last), y

    def _recompute(self, grid: Array, start: Scalar, stop: Scalar, y: Array) -> Array:
        stepper = Stepper(self.problem, (), self.loops.compact())

        def advance(state: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
            step, y = state
            _, s_next, times, h = step_times(self.problem, grid, step)
            return step + 1, stepper.across(s_next, stepper.retake(times, h, y, False).y_next)

        return self.loops.while_loop(lambda state: state[0] < stop, advance, (start, y))[1]


def step_times(problem: Problem, grid: Array, step: Scalar) -> tuple[Scalar, Scalar, Array, Scalar]:
    """The two positions, the stage times and the signed size of an accepted step."""
    loops, timeline = problem.loops, problem.timeline
    s = timeline.direction * loops.scalar(grid[step])
    s_next = timeline.direction * loops.scalar(grid[step + 1])
    times = timeline.stage_times(problem.scheme, s, s_next)
    return s, s_next, times, timeline.direction * (s_next - s)
