"""The checkpoint policies: what the forward pass keeps, and how the sweep gets it back.

Every policy is the same mechanism with different numbers. The first `recorded` steps are kept
whole. The states are kept in `slots`, under a `Schedule` if there may be more steps than that.
"""

from functools import partial
from typing import Any, NamedTuple

from rkadjoint import _memory
from rkadjoint._contract.loops import Buffer
from rkadjoint._forward.crossings import firings_of
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.run import Run
from rkadjoint._forward.stepper import Stepper
from rkadjoint._methods.method import Step
from rkadjoint._problem.options import Options
from rkadjoint._reverse.checkpoints.disk import Disk, DiskShelf
from rkadjoint._reverse.checkpoints.schedule import NOWHERE, Plan, Schedule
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


def _capacity(ivp: Ivp) -> tuple[int, int]:
    """How many states, and how many whole steps, the policy keeps."""
    loops, policy, most = ivp.loops, ivp.options.checkpoints, ivp.options.max_steps
    state_bytes = ivp.ode.size * loops.itemsize
    stage_bytes = 2 * state_bytes
    if ivp.loops.keeps_pullbacks:
        stage_bytes += ivp.ode.footprint * loops.itemsize + PULLBACK_BYTES
    step_bytes = len(ivp.method.nodes) * stage_bytes
    slots = _affordable_slots(ivp.options, state_bytes)
    recorded = min(most, _memory.STAGE_BUDGET // step_bytes)
    if isinstance(policy, int):
        if not loops.grows:
            what = f"checkpoints={policy}, of {ivp.ode.size} numbers each,"
            _memory.require(min(policy, most) * state_bytes, what, "Keep fewer states.")
        return min(policy, most), min(policy, recorded, loops.spare_bytes // step_bytes)
    if policy == "auto" and loops.grows:
        return slots, recorded if loops.keeps_steps else 0
    if policy == "auto":
        return compiled_slots(ivp.options, state_bytes), 0
    if not loops.grows:
        return slots, recorded if policy == "stages" else 0
    if ivp.options.stepping != "adaptive" and not isinstance(policy, Disk):
        # With fixed steps, `max_steps` is under twice their number.
        steps = most // 2
        what = f"checkpoints={policy!r}, over {steps} steps of {ivp.ode.size} numbers,"
        size = steps * (step_bytes if policy == "stages" else state_bytes)
        _memory.require(size, what, "Use checkpoints='auto', a number of states or rka.Disk.")
    return most, most if policy == "stages" else 0


def _known_length(ivp: Ivp) -> Scalar | None:
    stepping = ivp.options.stepping
    if stepping == "adaptive" or any(family.condition for family in ivp.ode.events.families):
        return None
    return ivp.timeline.fixed_step_count(ivp.settings.dt if stepping == "dt" else None)


class Checkpoints:
    """Runs a policy. Kept pullbacks reach the state and the `wanted` parameters."""

    def __init__(self, ivp: Ivp, wanted: Mask) -> None:
        self.ivp, self.loops = ivp, ivp.loops
        self.wanted = wanted
        self.slots, self.recorded = _capacity(ivp)
        self.schedule = None
        if self.slots < ivp.options.max_steps:
            self.schedule = Schedule(self.loops, self.slots, _known_length(ivp))
        self.firings = firings_of(ivp) if ivp.ode.events.families else None
        self._disk: DiskShelf | None = None

    def keeps_pullbacks_of(self, step: Scalar) -> bool:
        return self.ivp.loops.keeps_pullbacks and step < self.recorded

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
        if self._disk is not None:
            self._disk.close()

    # The forward pass

    def begin(self) -> Trajectory:
        ivp, loops, y0 = self.ivp, self.loops, self.ivp.y0
        if isinstance(ivp.options.checkpoints, Disk):
            self._disk = DiskShelf(ivp.options.checkpoints, loops)
        states = loops.shelf(self.slots, lambda: y0) if self._disk is None else Buffer(self._disk)
        records = (
            loops.shelf(self.recorded, lambda: ivp.method.blank(y0)) if self.recorded else None
        )
        if self.schedule is None:
            return Trajectory(states, records, None, None)
        return Trajectory(states, records, self.schedule.begin(), (0, y0))

    def keep(
        self, trajectory: Trajectory, step: Scalar, y: Array, taken: Step | None
    ) -> Trajectory:
        loops, (states, records, plan, _) = self.loops, trajectory
        if records is not None:
            taken = taken or self.ivp.method.blank(y)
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

    def state_at(self, trajectory: Trajectory, run: Run, step: Scalar) -> tuple[Any, Array]:
        """The state at the start of `step`. Steps must be asked for in descending order."""
        loops, schedule = self.loops, self.schedule
        if schedule is None or trajectory.plan is None:
            return trajectory, loops.get(trajectory.states, step)
        # Between stiff steps, the explicit ones may have come from their records.
        skips = self.ivp.stiff and self.recorded
        plan = schedule.skip_to(trajectory.plan, step) if skips else trajectory.plan
        plan, start, slot = schedule.latest(plan, step)
        last, nearest = trajectory.last, (start, loops.get(trajectory.states, slot))
        assert last is not None
        nearest = loops.when(step == last[0], lambda _: last, nearest)

        def to_next_checkpoint(state: tuple[Any, ...]) -> tuple[Any, ...]:
            plan, states, start, y = state
            stop = schedule.next_stop(plan, start, step)
            y = self._recompute(run, start, stop, y)
            plan, slot = schedule.hold(plan, stop, step)
            return plan, self._hold(states, slot, y), stop, y

        plan, states, _, y = loops.while_loop(
            lambda state: state[2] < step,
            to_next_checkpoint,
            (plan, trajectory.states, *nearest),
        )
        return Trajectory(states, trajectory.records, plan, last), y

    def _recompute(self, run: Run, start: Scalar, stop: Scalar, y: Array) -> Array:
        def retaken(ivp: Ivp, step: Scalar, y: Array) -> Array:
            _, _, times, h = ivp.timeline.accepted_step(run.grid, step)
            return Stepper(ivp, (), compact=True).retake(times, h, y).y_next

        def advance(state: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
            (step, y), loops, ivp = state, self.loops, self.ivp
            if ivp.stiff and run.stiff_steps:
                is_stiff = loops.get(run.stiff_steps, step)
                y = loops.rarely(is_stiff, partial(retaken, ivp.stiff, step), y)
                y = loops.rarely(
                    loops.scalars.logical_not(is_stiff), partial(retaken, ivp, step), y
                )
            else:
                y = retaken(ivp, step, y)
            if self.firings and run.log:
                y = self.firings.state_before(run.log, step + 1, y)
            return step + 1, y

        return self.loops.while_loop(lambda state: state[0] < stop, advance, (start, y))[1]
