"""Which step states to hold when there is room for only a few. Pure integer arithmetic.

With a known number of steps this is the binomial schedule of Griewank and Walther (2000). With an
unknown number, the forward pass follows Wang, Moin and Iaccarino (2009), and the reverse pass is
binomial between the checkpoints that it left.
"""

from typing import NamedTuple

from rkadjoint._contract.loops import Buffer, Loops
from rkadjoint._typing import Array, Scalar

# The columns of the table.
STEP = 0
PLACE = 1
LEVEL = 2

NOWHERE = -1
"""The place of a state that is not held."""


class Holdings(NamedTuple):
    """Which step's state is held in which place."""

    table: Buffer
    """A stack of the checkpoints in the order of their steps, and then the free places.

    Its shape is `(room, 3)`. Steps and places are stored less the number of their row, so that
    the table starts as untouched zeros.
    """
    depth: Scalar
    """The number of checkpoints."""
    pending: Scalar
    """The next step that the forward pass holds or, with an unknown length, this step's level."""


class _Reach(NamedTuple):
    """The most steps that can be reversed if none is taken more than `repetitions` times."""

    repetitions: Scalar
    steps: Scalar


class Schedule:
    """The decisions on which states to hold, over `length` steps or None if that is not known."""

    def __init__(self, loops: Loops, room: int, length: Scalar | None) -> None:
        self._loops = loops
        self._scalars = loops.scalars
        self.room = room
        self._length = length

    def begin(self) -> Holdings:
        """The holdings before the first step, with every place free."""
        host = self._loops.host
        return Holdings(Buffer(host.zeros((self.room, 3), dtype=host.int32)), 0, 0)

    def _entry(self, held: Holdings, row: Scalar, column: int) -> Scalar:
        """The step or the place in a row of the table."""
        return self._loops.integer(held.table.content[row, column]) + row

    def _row(self, row: Scalar, step: Scalar, place: Scalar, level: Scalar) -> Array:
        """A row as the table stores it, of shape `(1, 3)`."""
        return self._loops.host.asarray([[step - row, place - row, level]])

    def _push(self, held: Holdings, step: Scalar) -> tuple[Holdings, Scalar]:
        """Hold the state of `step` in the first free place, and give that place."""
        place = self._entry(held, held.depth, PLACE)
        table = self._loops.write(held.table, held.depth, self._row(held.depth, step, place, 0))
        return Holdings(table, held.depth + 1, held.pending), place

    # The forward pass

    def place(self, held: Holdings, step: Scalar) -> tuple[Holdings, Scalar]:
        """The place for the state at the start of `step`, or `NOWHERE`."""
        loops = self._loops
        has_room = held.depth < self.room
        if self._length is not None:
            due = has_room & (step == held.pending)
            return loops.rarely(due, lambda _: self._place_binomial(held, step), (held, NOWHERE))
        # Until the room runs out, the table as it began is already right.
        place = self._scalars.where(has_room, step, NOWHERE)
        held = held._replace(depth=self._scalars.minimum(held.depth + 1, self.room))

        def evict(carry: tuple[Holdings, Scalar]) -> tuple[Holdings, Scalar]:
            held, _ = carry
            return self._evict(held, step)

        return loops.rarely(self._scalars.logical_not(has_room), evict, (held, place))

    def _place_binomial(self, held: Holdings, step: Scalar) -> tuple[Holdings, Scalar]:
        """Hold the state of `step`, and note the next step that is to be held."""
        stride = self._stride(self._length - step, self.room - held.depth)
        held, place = self._push(held, step)
        return held._replace(pending=step + stride), place

    def _evict(self, held: Holdings, step: Scalar) -> tuple[Holdings, Scalar]:
        """Give up the latest checkpoint that a later one outranks, or else the current state."""
        loops = self._loops
        host = loops.host
        table = held.table.content
        order = host.arange(self.room)
        levels = table[:, LEVEL]
        outranked = levels < host.concat([levels[1:], host.asarray([held.pending])])
        victim = loops.integer(host.max(host.where(outranked & (order > 0), order, NOWHERE)))
        found = victim != NOWHERE
        place = self._entry(held, victim, PLACE)
        last = self._row(self.room - 1, step, place, held.pending)
        # A row that moves down by one stores its step and its place as one more.
        moved_down = host.concat([table[1:] + self._row(0, 1, 1, 0), last])
        table = host.where((found & (order >= victim))[:, None], moved_down, table)
        level = self._scalars.where(found, 0, held.pending + 1)
        held = Holdings(loops.write(held.table, 0, table), held.depth, level)
        return held, self._scalars.where(found, place, NOWHERE)

    # The reverse pass

    def skip_to(self, held: Holdings, step: Scalar) -> Holdings:
        """Free all the checkpoints after `step`, if the steps between were never asked for."""
        depth = self._loops.while_loop(
            lambda depth: (depth > 1) & (self._entry(held, depth - 1, STEP) > step),
            lambda depth: depth - 1,
            held.depth,
        )
        return held._replace(depth=depth)

    def latest(self, held: Holdings, step: Scalar) -> tuple[Holdings, Scalar, Scalar]:
        """Free the checkpoint after `step`, and give the step and place of the one before."""
        spent = self._entry(held, held.depth - 1, STEP) > step
        held = held._replace(depth=self._scalars.where(spent, held.depth - 1, held.depth))
        top = held.depth - 1
        return held, self._entry(held, top, STEP), self._entry(held, top, PLACE)

    def next_stop(self, held: Holdings, start: Scalar, step: Scalar) -> Scalar:
        """How far to recompute from the latest checkpoint, at `start`, on the way to `step`."""
        return start + self._stride(step + 1 - start, self.room - held.depth + 1)

    def hold(self, held: Holdings, reached: Scalar, step: Scalar) -> tuple[Holdings, Scalar]:
        """The place for a state recomputed on the way to `step`, or `NOWHERE`."""
        useful = (reached < step) & (held.depth < self.room)
        return self._loops.when(useful, lambda _: self._push(held, reached), (held, NOWHERE))

    def _stride(self, length: Scalar, room: Scalar) -> Scalar:
        """The best distance to the next checkpoint, to reverse `length` steps in that `room`."""
        loops = self._loops
        scalars = self._scalars
        # A compiler may run this ahead of the test that there is a place, and it must still end.
        room = scalars.maximum(room, 1)

        # With r repetitions, c places reverse reach(c, r) = binomial(c + r, c) steps.
        def grown(reach: _Reach) -> _Reach:
            repetitions = reach.repetitions + 1
            steps = reach.steps * (room + repetitions) / repetitions
            return _Reach(repetitions, scalars.floor(steps + 0.5))

        zero = loops.scalar(0.0)
        repetitions, reach = loops.while_loop(
            lambda reach: grown(reach).steps < length, grown, _Reach(zero, zero + 1)
        )
        with_one_place_less = scalars.floor(reach * room / (room + repetitions) + 0.5)
        stride = scalars.minimum(reach, length - with_one_place_less)
        return loops.integer(scalars.maximum(stride, 1))
