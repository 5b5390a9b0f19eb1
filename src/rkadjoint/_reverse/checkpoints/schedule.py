"""Which step states to hold when there is room for only a few. Pure integer arithmetic.

With a known number of steps this is the binomial schedule of Griewank and Walther (2000). With an
unknown number, the forward pass follows Wang, Moin and Iaccarino (2009), and the reverse pass is
binomial between the checkpoints that it left.
"""

from functools import partial
from typing import NamedTuple

from rkadjoint._contract.loops import Buffer, Loops
from rkadjoint._typing import Scalar

NOWHERE = -1
"""The place of a state that is not held."""

FIRST_PLACE = 0
"""The place of the initial state, which is never given up."""


class Holdings(NamedTuple):
    """Which step's state is held in which place.

    The places form a doubly linked list: a stack of the checkpoints in the order of their steps,
    and above that the free places. So no decision takes longer if there is more room.
    """

    table: Buffer
    """A `_Link` for each place, of shape `(room, 4)`. It stores the differences from `_first_link`,
    so that it starts as untouched zeros."""
    depth: Scalar
    """The number of checkpoints."""
    top: Scalar
    """The place of the latest checkpoint."""
    pending: Scalar
    """The next step that the forward pass holds or, with an unknown length, this step's level."""
    riser: Scalar
    """The place of the latest checkpoint with a level above 0. No other outranks the one below."""


class _Link(NamedTuple):
    """What a place holds, and its neighbours in the list."""

    step: Scalar
    level: Scalar
    """Its rank in the forward pass. It may be given up once a later checkpoint has a higher one."""
    below: Scalar
    above: Scalar


def _first_link(place: Scalar) -> _Link:
    """The link of a place when each step has been held in turn, and none given up."""
    return _Link(step=place, level=0, below=place - 1, above=place + 1)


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
        table = Buffer(host.zeros((self.room, len(_Link._fields)), dtype=host.int32))
        return Holdings(table, depth=0, top=FIRST_PLACE, pending=0, riser=FIRST_PLACE)

    def _link(self, held: Holdings, place: Scalar) -> _Link:
        """Read the link of a place."""
        # A member of a batch that is masked out may ask for a place past the last.
        row = held.table.content[self._scalars.minimum(place, self.room - 1), :]
        first = _first_link(place)
        return _Link(*(self._loops.integer(row[k]) + first[k] for k in range(len(first))))

    def _changed(self, held: Holdings, place: Scalar, **fields: Scalar) -> Holdings:
        """Change some fields in the link of a place."""
        link = self._link(held, place)._replace(**fields)
        row = [value - first for value, first in zip(link, _first_link(place), strict=True)]
        table = self._loops.write(held.table, place, self._loops.host.asarray([row]))
        return held._replace(table=table)

    def _push(self, held: Holdings, step: Scalar) -> tuple[Holdings, Scalar]:
        """Hold the state of `step` in the first free place, and give that place."""
        place = self._scalars.where(held.depth > 0, self._link(held, held.top).above, FIRST_PLACE)
        held = self._changed(held, place, step=step)
        return held._replace(depth=held.depth + 1, top=place), place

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
        held = held._replace(
            depth=self._scalars.minimum(held.depth + 1, self.room),
            top=self._scalars.where(has_room, step, held.top),
        )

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
        where = self._scalars.where
        # A state with a level can only outrank the top. Any other leaves that to the riser.
        has_level = held.pending > 0
        riser = self._link(held, held.riser)
        rank = where(has_level, held.pending, riser.level)
        victim = where(has_level, held.top, self._scalars.maximum(riser.below, FIRST_PLACE))
        found = (victim != FIRST_PLACE) & (self._link(held, victim).level < rank)

        def take_over(held: Holdings) -> Holdings:
            held = self._loops.rarely(victim != held.top, partial(self._to_top, victim), held)
            held = self._changed(held, victim, step=step, level=held.pending)
            return held._replace(riser=where(has_level, victim, held.riser))

        held = self._loops.rarely(found, take_over, held)
        held = held._replace(pending=where(found, 0, held.pending + 1))
        return held, where(found, victim, NOWHERE)

    def _to_top(self, place: Scalar, held: Holdings) -> Holdings:
        """Move a place from within a full stack to its top."""
        link = self._link(held, place)
        held = self._changed(held, link.below, above=link.above)
        held = self._changed(held, link.above, below=link.below)
        held = self._changed(held, held.top, above=place)
        return self._changed(held, place, below=held.top)._replace(top=place)

    # The reverse pass

    def skip_to(self, held: Holdings, step: Scalar) -> Holdings:
        """Free all the checkpoints after `step`, if the steps between were never asked for."""

        def is_after(held: Holdings) -> Scalar:
            return (held.depth > 1) & (self._link(held, held.top).step > step)

        def popped(held: Holdings) -> Holdings:
            return held._replace(depth=held.depth - 1, top=self._link(held, held.top).below)

        return self._loops.while_loop(is_after, popped, held)

    def latest(self, held: Holdings, step: Scalar) -> tuple[Holdings, Scalar, Scalar]:
        """Free the checkpoint after `step`, and give the step and place of the one before."""
        where = self._scalars.where
        link = self._link(held, held.top)
        spent = link.step > step
        top = where(spent, link.below, held.top)
        held = held._replace(depth=where(spent, held.depth - 1, held.depth), top=top)
        return held, self._link(held, top).step, top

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
