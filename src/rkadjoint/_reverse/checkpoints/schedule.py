"""Which step states to hold when there is room for only a few. Pure integer arithmetic.

With a known number of steps this is the binomial schedule of Griewank and Walther (2000). With an
unknown number, the forward pass follows Wang, Moin and Iaccarino (2009), and the reverse pass is
binomial between the checkpoints that it left.
"""

from typing import NamedTuple

from rkadjoint._contract.loops import Buffer, Loops
from rkadjoint._typing import Array, Scalar

STEP, SLOT, LEVEL = range(3)
NOWHERE = -1


class Plan(NamedTuple):
    table: Buffer
    """A row for each slot: a stack of checkpoints in the order of their steps, then the free.

    Steps and slots are stored less their row, so that the table starts as untouched zeros.
    """
    depth: Scalar
    pending: Scalar
    """Forward only: the next step to hold or, with an unknown length, the current step's level."""


class Schedule:
    """Decisions for `slots` states, over `length` steps or None if that is not known."""

    def __init__(self, loops: Loops, slots: int, length: Scalar | None) -> None:
        self._loops, self._scalars = loops, loops.scalars
        self.slots = slots
        self._length = length

    def begin(self) -> Plan:
        host = self._loops.host
        return Plan(Buffer(host.zeros((self.slots, 3), dtype=host.int32)), 0, 0)

    def _entry(self, plan: Plan, row: Scalar, column: int) -> Scalar:
        return self._loops.integer(plan.table.content[row, column]) + row

    def _row(self, row: Scalar, step: Scalar, slot: Scalar, level: Scalar) -> Array:
        return self._loops.host.asarray([[step - row, slot - row, level]])

    def _push(self, plan: Plan, step: Scalar) -> tuple[Plan, Scalar]:
        slot = self._entry(plan, plan.depth, SLOT)
        table = self._loops.write(plan.table, plan.depth, self._row(plan.depth, step, slot, 0))
        return Plan(table, plan.depth + 1, plan.pending), slot

    # The forward pass

    def place(self, plan: Plan, step: Scalar) -> tuple[Plan, Scalar]:
        """The slot for the state at the start of `step`, or `NOWHERE`."""
        loops, has_room = self._loops, plan.depth < self.slots
        if self._length is not None:
            due = has_room & (step == plan.pending)
            return loops.rarely(due, lambda _: self._place_binomial(plan, step), (plan, NOWHERE))
        # Until the slots run out, the table as it began is already right.
        slot = self._scalars.where(has_room, step, NOWHERE)
        plan = plan._replace(depth=self._scalars.minimum(plan.depth + 1, self.slots))
        full = self._scalars.logical_not(has_room)
        return loops.rarely(full, lambda state: self._evict(state[0], step), (plan, slot))

    def _place_binomial(self, plan: Plan, step: Scalar) -> tuple[Plan, Scalar]:
        stride = self._stride(self._length - step, self.slots - plan.depth)
        plan, slot = self._push(plan, step)
        return plan._replace(pending=step + stride), slot

    def _evict(self, plan: Plan, step: Scalar) -> tuple[Plan, Scalar]:
        """Give up the latest checkpoint that a later one outranks, or else the current state."""
        loops, host, table = self._loops, self._loops.host, plan.table.content
        order = host.arange(self.slots)
        levels = table[:, LEVEL]
        outranked = levels < host.concat([levels[1:], host.asarray([plan.pending])])
        victim = loops.integer(host.max(host.where(outranked & (order > 0), order, NOWHERE)))
        found = victim != NOWHERE
        slot = self._entry(plan, victim, SLOT)
        last = self._row(self.slots - 1, step, slot, plan.pending)
        moved_down = host.concat([table[1:] + self._row(0, 1, 1, 0), last])
        table = host.where((found & (order >= victim))[:, None], moved_down, table)
        level = self._scalars.where(found, 0, plan.pending + 1)
        plan = Plan(loops.write(plan.table, 0, table), plan.depth, level)
        return plan, self._scalars.where(found, slot, NOWHERE)

    # The reverse pass

    def skip_to(self, plan: Plan, step: Scalar) -> Plan:
        """Free all the checkpoints after `step`, if the steps between were never asked for."""
        depth = self._loops.while_loop(
            lambda depth: (depth > 1) & (self._entry(plan, depth - 1, STEP) > step),
            lambda depth: depth - 1,
            plan.depth,
        )
        return plan._replace(depth=depth)

    def latest(self, plan: Plan, step: Scalar) -> tuple[Plan, Scalar, Scalar]:
        """Free the checkpoint after `step`, and give the step and slot of the one before."""
        spent = self._entry(plan, plan.depth - 1, STEP) > step
        plan = plan._replace(depth=self._scalars.where(spent, plan.depth - 1, plan.depth))
        return (
            plan,
            self._entry(plan, plan.depth - 1, STEP),
            self._entry(plan, plan.depth - 1, SLOT),
        )

    def next_stop(self, plan: Plan, start: Scalar, step: Scalar) -> Scalar:
        """How far to recompute from the latest checkpoint, at `start`, on the way to `step`."""
        return start + self._stride(step + 1 - start, self.slots - plan.depth + 1)

    def hold(self, plan: Plan, reached: Scalar, step: Scalar) -> tuple[Plan, Scalar]:
        """The slot for a state recomputed on the way to `step`, or `NOWHERE`."""
        useful = (reached < step) & (plan.depth < self.slots)
        return self._loops.when(useful, lambda _: self._push(plan, reached), (plan, NOWHERE))

    def _stride(self, length: Scalar, slots: Scalar) -> Scalar:
        """The best distance to the next checkpoint, to reverse `length` steps with `slots`."""
        loops, scalars = self._loops, self._scalars
        # A compiler may run this ahead of the test that there is a slot, and it must still end.
        slots = scalars.maximum(slots, 1)

        # With r repetitions, c slots reverse reach(c, r) = binomial(c + r, c) steps.
        def grown(state: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            repetitions, reach = state[0] + 1, state[1]
            return repetitions, scalars.floor(reach * (slots + repetitions) / repetitions + 0.5)

        zero = loops.scalar(0.0)
        repetitions, reach = loops.while_loop(
            lambda state: grown(state)[1] < length, grown, (zero, zero + 1)
        )
        with_one_slot_less = scalars.floor(reach * slots / (slots + repetitions) + 0.5)
        stride = scalars.minimum(reach, length - with_one_slot_less)
        return loops.integer(scalars.maximum(stride, 1))
