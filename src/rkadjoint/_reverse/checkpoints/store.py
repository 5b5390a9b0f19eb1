"""The checkpoint policies: what the forward pass keeps, and how the sweep gets it back.

Every policy is the same mechanism with different numbers. The first `recorded` steps are kept
whole. There is `room` for some states, under a `Schedule` if there may be more steps than that.
"""

import sys
from functools import partial
from typing import NamedTuple

from rkadjoint import _memory
from rkadjoint._contract.loops import Buffer
from rkadjoint._events.log import state_before
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.run import Run
from rkadjoint._forward.stepper import Stepper
from rkadjoint._methods.catalogue import Auto
from rkadjoint._methods.method import Step
from rkadjoint._problem.options import Options
from rkadjoint._reverse.checkpoints.activations import Activations
from rkadjoint._reverse.checkpoints.disk import Disk, DiskShelf
from rkadjoint._reverse.checkpoints.schedule import NOWHERE, Holdings, Schedule
from rkadjoint._typing import Array, Mask, Scalar

LEAST_COMPILED_ROOM = 256
MOST_COMPILED_ROOM = 2048
"""The bounds on the states under a schedule. A compiled loop pays for room that it never fills."""
LEAST_ROOM = 4
"""The states that are kept however large they are."""
NEGLIGIBLE_BYTES = 160 * 1024
"""Room that costs a compiled loop no more than a few steps do."""
PULLBACK_BYTES = 8000
"""Roughly what a framework spends on the graph of one stage, beside its arrays."""
STATES_PER_STAGE = 2
"""The size of a stage that is kept, which has a state and a slope."""
LEAST_THRESHOLD = 10_000
"""The fewest whole steps for which a program goes without the code that retakes them. Where fewer
fit, the state is so large that this code is soon needed."""


class Checkpoint(NamedTuple):
    """The state at the start of a step."""

    step: Scalar
    y: Array


class Trajectory(NamedTuple):
    """All that a forward pass keeps of its steps."""

    states: Buffer
    records: Buffer | None
    """The first steps, kept whole."""
    held: Holdings | None
    """Which of the states are held, if there is a schedule."""
    last: Checkpoint | None
    """The latest step, with which the sweep will begin, if there is a schedule."""


class _Recomputation(NamedTuple):
    """The way from the latest checkpoint to a step that is asked for."""

    held: Holdings
    states: Buffer
    reached: Checkpoint


class _Capacity(NamedTuple):
    """The numbers of states and of whole steps that a policy keeps."""

    states: int
    steps: int


def affordable_room(most_steps: int, state_bytes: int) -> int:
    """The number of states that fit into the budget, or that there can be."""
    affordable = _memory.STATE_BUDGET // (state_bytes + _memory.OBJECT_BYTES)
    return min(most_steps, max(affordable, LEAST_ROOM))


def compiled_room(options: Options, state_bytes: int) -> int:
    """The number of states that `"auto"` sets aside in a compiled loop."""
    room = affordable_room(options.step_room, state_bytes)
    # Fixed steps have a max_steps to match their number.
    if options.stepping != "adaptive" or room * state_bytes <= NEGLIGIBLE_BYTES:
        return room
    return min(room, MOST_COMPILED_ROOM, max(LEAST_COMPILED_ROOM, NEGLIGIBLE_BYTES // state_bytes))


def step_thresholds(options: Options, state_bytes: int) -> list[int]:
    """The values of `max_steps` past which growing storage needs code that it did not before."""
    policy = options.checkpoints
    if isinstance(policy, int):
        return [policy]
    method = options.method.explicit if isinstance(options.method, Auto) else options.method
    whole_steps = _memory.STAGE_BUDGET // (len(method.c) * STATES_PER_STAGE * state_bytes)
    if policy != "auto":
        return [whole_steps]
    # Only half as many fit beside a tangent, or beside activations that are as large as they.
    notable = [steps for steps in (whole_steps // 2, whole_steps) if steps >= LEAST_THRESHOLD]
    return [*notable, affordable_room(sys.maxsize, state_bytes)]


def _step_bytes(ivp: Ivp, activations: Activations | None) -> int:
    """Roughly the size of a whole step, with its pullbacks or its `activations`."""
    loops = ivp.loops
    stage_bytes = STATES_PER_STAGE * ivp.ode.size * loops.itemsize
    if loops.keeps_pullbacks:
        stage_bytes += ivp.ode.footprint * loops.itemsize + PULLBACK_BYTES
    step_bytes = len(ivp.method.nodes) * stage_bytes
    return step_bytes if activations is None else step_bytes + activations.step_bytes


def _capacity(ivp: Ivp, step_bytes: int) -> _Capacity:
    """What the policy `checkpoints=` keeps. It raises if that cannot fit into memory."""
    loops = ivp.loops
    policy = ivp.options.checkpoints
    most = ivp.most_steps
    state_bytes = ivp.ode.size * loops.itemsize
    room = affordable_room(most, state_bytes)
    recorded = min(most, _memory.STAGE_BUDGET // step_bytes)
    if isinstance(policy, int):
        if not loops.grows:
            what = f"checkpoints={policy}, of {ivp.ode.size} numbers each,"
            _memory.require(min(policy, most) * state_bytes, what, "Keep fewer states.")
        return _Capacity(min(policy, most), min(policy, recorded, loops.spare_bytes // step_bytes))
    if policy == "auto" and loops.grows:
        return _Capacity(room, recorded if loops.keeps_steps else 0)
    if policy == "auto":
        return _Capacity(compiled_room(ivp.options, state_bytes), 0)
    if not loops.grows:
        return _Capacity(room, recorded if policy == "stages" else 0)
    if ivp.options.stepping != "adaptive" and not isinstance(policy, Disk):
        # Unless they fit into the budget, the room for fixed steps is under twice their number.
        steps = most // 2
        what = f"checkpoints={policy!r}, over {steps} steps of {ivp.ode.size} numbers,"
        size = steps * (step_bytes if policy == "stages" else state_bytes)
        _memory.require(size, what, "Use checkpoints='auto', a number of states or rka.Disk.")
    return _Capacity(most, most if policy == "stages" else 0)


def _known_length(ivp: Ivp) -> Scalar | None:
    """The number of steps, if it is known before they are taken."""
    stepping = ivp.options.stepping
    if stepping == "adaptive" or ivp.ode.events.watched_events:
        return None
    return ivp.timeline.fixed_step_count(ivp.settings.dt if stepping == "dt" else None)


class Checkpoints:
    """The `StepKeeper` of a policy. Its pullbacks reach the state and the `wanted` parameters."""

    def __init__(self, ivp: Ivp, wanted: Mask) -> None:
        self.ivp = ivp
        self.loops = ivp.loops
        self.wanted = wanted
        self.activations = Activations.of(ivp, wanted)
        self.room, self.recorded = _capacity(ivp, _step_bytes(ivp, self.activations))
        self.schedule = None
        if self.room < ivp.most_steps:
            self.schedule = Schedule(self.loops, self.room, _known_length(ivp))
        self._disk: DiskShelf | None = None

    def keeps_pullbacks_of(self, step: Scalar) -> bool:
        if self.activations is not None:
            # One compiled loop takes all the steps, whether or not they will be recorded.
            return self.recorded > 0
        return self.loops.keeps_pullbacks and step < self.recorded

    def survives_a_sweep(self, accepted: Scalar) -> bool:
        """Whether the trajectory can be swept again. A schedule overwrites its shelf."""
        if self.schedule is None or not self.loops.grows:
            return True
        return not (self.loops.compiled or self.ivp.stiff) and accepted <= self.recorded

    def adopt(self, trajectory: Trajectory) -> None:
        """Take over what another began, so as to close it."""
        if isinstance(trajectory.states.content, DiskShelf):
            self._disk = trajectory.states.content

    def close(self) -> None:
        """Remove the scratch file, if there is one."""
        if self._disk is not None:
            self._disk.close()

    # The forward pass

    def begin(self) -> Trajectory:
        ivp = self.ivp
        if isinstance(ivp.options.checkpoints, Disk):
            self._disk = DiskShelf(ivp.options.checkpoints, self.loops)
            states = Buffer(self._disk)
        else:
            states = self.loops.shelf(self.room, lambda: ivp.y0)
        records = None
        if self.recorded:
            records = self.loops.shelf(self.recorded, lambda: self._record(ivp.y0, None))
        if self.schedule is None:
            return Trajectory(states, records, None, None)
        return Trajectory(states, records, self.schedule.begin(), Checkpoint(0, ivp.y0))

    def keep(
        self, trajectory: Trajectory, step: Scalar, y: Array, taken: Step | None
    ) -> Trajectory:
        loops = self.loops
        states, records, held, _ = trajectory
        if records is not None:
            record = self._record(y, taken)
            records = loops.when(
                step < self.recorded, lambda shelf: loops.put(shelf, step, record), records
            )
        if self.schedule is None or held is None:
            return Trajectory(loops.put(states, step, y), records, None, None)
        held, place = self.schedule.place(held, step)
        return Trajectory(self._hold(states, place, y), records, held, Checkpoint(step, y))

    def _record(self, y: Array, taken: Step | None) -> Step:
        """A step as it is recorded. A blank stands for one that is None."""
        record = self.ivp.method.blank(y) if taken is None else taken
        return record if self.activations is None else self.activations.in_record(record)

    def _hold(self, states: Buffer, place: Scalar, y: Array) -> Buffer:
        """Put `y` in its place among the states, unless that is `NOWHERE`."""
        loops = self.loops
        return loops.when(place != NOWHERE, lambda shelf: loops.put(shelf, place, y), states)

    # The reverse pass

    def up_to(self, trajectory: Trajectory, step: Scalar) -> Trajectory:
        """The trajectory for a sweep that begins with `step`, and not with the last one."""
        if self.schedule is None or trajectory.held is None:
            return trajectory
        return trajectory._replace(held=self.schedule.skip_to(trajectory.held, step))

    def state_at(self, trajectory: Trajectory, run: Run, step: Scalar) -> tuple[Trajectory, Array]:
        """The trajectory as it is left, and the state at the start of `step`.

        Steps must be asked for in descending order.
        """
        loops = self.loops
        schedule = self.schedule
        held = trajectory.held
        last = trajectory.last
        if schedule is None or held is None or last is None:
            return trajectory, loops.get(trajectory.states, step)
        if self.ivp.stiff is not None and self.recorded:
            # Between stiff steps, the explicit ones may have come from their records.
            held = schedule.skip_to(held, step)
        held, start, place = schedule.latest(held, step)
        nearest = Checkpoint(start, loops.get(trajectory.states, place))
        nearest = loops.when(step == last.step, lambda _: last, nearest)

        def to_next_checkpoint(way: _Recomputation) -> _Recomputation:
            stop = schedule.next_stop(way.held, way.reached.step, step)
            y = self._recompute(run, way.reached, stop)
            held, place = schedule.hold(way.held, stop, step)
            return _Recomputation(held, self._hold(way.states, place, y), Checkpoint(stop, y))

        way = _Recomputation(held, trajectory.states, nearest)
        way = loops.while_loop(lambda way: way.reached.step < step, to_next_checkpoint, way)
        return Trajectory(way.states, trajectory.records, way.held, last), way.reached.y

    def _recompute(self, run: Run, start: Checkpoint, stop: Scalar) -> Array:
        """The state at the start of step `stop`, by taking the steps from `start` again."""
        loops = self.loops
        ivp = self.ivp

        def retaken(ivp: Ivp, step: Scalar, y: Array) -> Array:
            _, _, times, h = ivp.timeline.accepted_step(run.grid, step)
            return Stepper(ivp, (), compact=True).retake(times, h, y).y_next

        def advance(checkpoint: Checkpoint) -> Checkpoint:
            step, y = checkpoint
            if ivp.stiff is None or run.stiff_steps is None:
                y = retaken(ivp, step, y)
            else:
                is_stiff = loops.get(run.stiff_steps, step)
                is_explicit = loops.scalars.logical_not(is_stiff)
                y = loops.rarely(is_stiff, partial(retaken, ivp.stiff, step), y)
                y = loops.rarely(is_explicit, partial(retaken, ivp, step), y)
            if run.log is not None:
                y = state_before(self.loops, run.log, step + 1, y)
            return Checkpoint(step + 1, y)

        return loops.while_loop(lambda checkpoint: checkpoint.step < stop, advance, start).y
