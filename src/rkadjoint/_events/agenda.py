"""The order of the firings at one time.

The timed switches pass first, then the other switches, the declared jumps, and the user's events as
they are listed. An event whose condition one of them carries across zero follows at once.
"""

from collections.abc import Sequence
from itertools import accumulate
from numbers import Real
from typing import NamedTuple

import numpy as np

from rkadjoint._contract.loops import Loops
from rkadjoint._events.log import NONE
from rkadjoint._events.timetable import Timetable
from rkadjoint._problem.events import Events, ScheduledEvent, WatchedEvent
from rkadjoint._problem.timeline import Timeline
from rkadjoint._typing import Array, Scalar


class Cue(NamedTuple):
    """What fires next."""

    trigger: Scalar
    """What sets its time, or `NONE` if nothing is left to fire."""
    event: Scalar = NONE
    entry: Scalar = 0
    is_carried: Scalar = False
    """Whether the firing before has set it off, and the trigger is that one's."""


class Pending(NamedTuple):
    """What is still to fire. The marks are boolean vectors on the host, or None if it has none."""

    next_timed: Scalar
    """The first timed margin that has not been looked at."""
    margins: Array | None
    """The margins and exits that have closed."""
    next_known: Scalar
    stop_known: Scalar
    """The range of the known times, among all of them in ascending order."""
    conditions: Array | None
    """The conditions that have crossed zero by themselves."""
    carried: Array | None
    """Those that a firing has carried across."""
    cause: Scalar = NONE
    """The trigger of the latest firing."""


class Agenda:
    """The choice of the next firing, and tables of the events for the loops to index."""

    def __init__(
        self, loops: Loops, events: Events, timeline: Timeline, timetable: Timetable | None
    ) -> None:
        self.loops = loops
        self.events = events
        self.timetable = timetable
        declared = list(enumerate(events.declared))
        watched = [(k, event) for k, event in declared if isinstance(event, WatchedEvent)]
        self._watched_counts = [event.count for _, event in watched]
        self.has_conditions = bool(watched)
        if watched:
            self.event_of_condition = self.for_each_condition([k for k, _ in watched])
            entries = np.concatenate([np.arange(float(count)) for count in self._watched_counts])
            self._entry_of_condition = loops.to_host(entries)

        self._known_order = None
        if timeline.has_jumps:
            self._known_order = loops.host.argsort(timeline.jumps, stable=True)
            scheduled = [(k, event) for k, event in declared if isinstance(event, ScheduledEvent)]
            counts = [events.jumps.count, *(event.count for _, event in scheduled)]
            self._known_starts = self.table([0, *accumulate(counts[:-1])])
            self._known_events = self.table([NONE, *(k for k, _ in scheduled)])

    def table(self, numbers: Sequence[float]) -> Array:
        """Numbers as a real vector on the host."""
        if all(isinstance(number, Real | np.bool) for number in numbers):
            return self.loops.to_host(np.array(numbers, float))
        # A program for any number of known times learns that number only when it runs.
        return self.loops.host.stack([self.loops.scalar(number) for number in numbers])

    def for_each_condition(self, numbers: Sequence[float]) -> Array:
        """A number for each event that has conditions, repeated for each of them."""
        return self.loops.to_host(np.repeat(np.array(numbers, float), self._watched_counts))

    def look_up(self, table: Array, index: Scalar) -> Scalar:
        """The entry of a table, or the nearest one if the index is out of its range."""
        scalars = self.loops.scalars
        return table[scalars.minimum(scalars.maximum(index, 0), table.shape[0] - 1)]

    def first_of(self, marks: Array) -> Scalar:
        """The index of the first mark, or the length of the vector if there is none."""
        host = self.loops.host
        count = marks.shape[0]
        return self.loops.integer(host.min(host.where(marks, host.arange(count), count)))

    def only(self, index: Scalar, count: int) -> Array:
        """The marks of one index among `count`, or none if it is out of their range."""
        return self.loops.host.arange(count) == index

    def next(self, pending: Pending, y: Array) -> tuple[Cue, Pending]:
        """What fires next in the state `y`, and what is pending after it."""
        events = self.events
        cue = self._known(pending)
        if pending.conditions is not None:
            own = self._condition(pending.conditions)
            comes_first = (cue.trigger == NONE) | (own.event < cue.event)
            cue = self._either((own.trigger != NONE) & comes_first, own, cue)
        if pending.margins is not None:
            margin = self.first_of(pending.margins)
            cue = self._either(margin < events.first_condition, Cue(margin), cue)
        if self.timetable is not None:
            timetable = self.timetable
            timed = self.loops.rarely(
                pending.next_timed < timetable.count,
                lambda first: timetable.next_to_pass(y, first),
                pending.next_timed,
            )
            pending = pending._replace(next_timed=timed)
            cue = self._either(timed < timetable.count, Cue(events.first_timed + timed), cue)
        if pending.carried is not None:
            own = self._condition(pending.carried)
            carried = own._replace(trigger=pending.cause, is_carried=True)
            cue = self._either(own.trigger != NONE, carried, cue)
            left = pending.carried & ~self.only(own.trigger - events.first_condition, self._count)
            pending = pending._replace(carried=left)
        return cue, self._without(pending, cue)

    @property
    def _count(self) -> int:
        """The number of conditions."""
        return sum(self._watched_counts)

    def _either(self, condition: Scalar, one: Cue, other: Cue) -> Cue:
        where = self.loops.scalars.where
        return Cue(*(where(condition, a, b) for a, b in zip(one, other, strict=True)))

    def _known(self, pending: Pending) -> Cue:
        """The cue of the next known time."""
        if self._known_order is None:
            return Cue(NONE)
        loops = self.loops
        index = loops.integer(self.look_up(self._known_order, pending.next_known))
        group = loops.count_up_to(self._known_starts, loops.scalar(index)) - 1
        cue = Cue(
            trigger=self.events.first_known + index,
            event=loops.integer(self.look_up(self._known_events, group)),
            entry=index - loops.integer(self.look_up(self._known_starts, group)),
        )
        return self._either(pending.next_known < pending.stop_known, cue, Cue(NONE))

    def _condition(self, marks: Array) -> Cue:
        """The cue of the first condition that is marked."""
        loops = self.loops
        index = self.first_of(marks)
        return Cue(
            trigger=loops.scalars.where(
                index < self._count, self.events.first_condition + index, NONE
            ),
            event=loops.integer(self.look_up(self.event_of_condition, index)),
            entry=loops.integer(self.look_up(self._entry_of_condition, index)),
        )

    def _without(self, pending: Pending, cue: Cue) -> Pending:
        """What is pending once the trigger of a cue has fired."""
        events = self.events
        where = self.loops.scalars.where
        own = where(cue.is_carried, NONE, cue.trigger)
        is_known = own >= events.first_known
        is_timed = (own >= events.first_timed) & (own < events.first_known)
        pending = pending._replace(
            next_timed=pending.next_timed + where(is_timed, 1, 0),
            next_known=pending.next_known + where(is_known, 1, 0),
            cause=cue.trigger,
        )
        if pending.margins is not None:
            left = pending.margins & ~self.only(own, events.first_condition)
            pending = pending._replace(margins=left)
        if pending.conditions is not None:
            left = pending.conditions & ~self.only(own - events.first_condition, self._count)
            pending = pending._replace(conditions=left)
        return pending
