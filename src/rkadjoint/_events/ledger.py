"""What the firings of a solve add to: the counts and the reports of the user's events."""

from itertools import accumulate
from typing import NamedTuple

from rkadjoint._contract.loops import Buffer
from rkadjoint._events.agenda import Agenda, Cue
from rkadjoint._events.firing import FiringMap
from rkadjoint._events.log import NONE, Log
from rkadjoint._problem.events import WatchedEvent
from rkadjoint._typing import Array, Scalar


class FiringLedger(NamedTuple):
    """What the firings add to, over a whole solve."""

    outputs: Buffer | None
    log: Log | None
    counts: Array | None
    """How often each of the user's events has fired, as a vector on the host."""
    ignored: Scalar = False
    """Whether an action has carried a condition across zero that might be meant to fire."""
    coincided: Scalar = False
    """Whether firings have come together whose derivatives depend on their order."""


class Counted(NamedTuple):
    """The result of counting a firing."""

    ledger: FiringLedger
    row: Scalar
    """The output that reports it, or `NONE`."""
    is_terminal: Scalar


class Bookkeeper:
    """Counts and reports the firings of the user's events, of which there must be some."""

    def __init__(self, firings: FiringMap, agenda: Agenda) -> None:
        self.firings = firings
        self.loops = firings.loops
        self.agenda = agenda
        declared = firings.events.declared
        self._rows = agenda.table([event.rows for event in declared])
        self._first_rows = agenda.table([0, *accumulate(event.rows for event in declared)])
        self._terminals = agenda.table(
            [event.terminal if isinstance(event, WatchedEvent) else 0 for event in declared]
        )
        self._has_action = agenda.table([event.action is not None for event in declared]) > 0

    def no_counts(self) -> Array:
        """The counts before any firing."""
        return 0 * self._rows

    def acts(self, cue: Cue) -> Scalar:
        """Whether a cue is that of an event with an action."""
        has_action = self.loops.flag(self.agenda.look_up(self._has_action, cue.event))
        return (cue.event != NONE) & has_action

    def counted(self, ledger: FiringLedger, cue: Cue, times: Array, y: Array) -> Counted:
        """Count a firing, and report its `times` and its state `y` if there is room."""
        loops = self.loops
        where = loops.scalars.where
        counts = ledger.counts
        assert counts is not None

        def of_event(table: Array) -> Scalar:
            return loops.scalar(self.agenda.look_up(table, cue.event))

        is_event = cue.event != NONE
        earlier = of_event(counts)
        has_room = is_event & (earlier < of_event(self._rows))
        row = loops.integer(of_event(self._first_rows) + earlier)

        def write(outputs: Buffer) -> Buffer:
            report = self.firings.report(times, y, cue.entry)
            return loops.write(outputs, where(has_room, row, 0), report[None, :])

        outputs = ledger.outputs
        if outputs is not None and self.firings.events.rows:
            outputs = loops.when(has_room, write, outputs)
        counts = loops.host.where(self.agenda.only(cue.event, counts.shape[0]), counts + 1, counts)
        return Counted(
            ledger._replace(outputs=outputs, counts=counts),
            row=where(has_room, row, NONE),
            is_terminal=is_event & (earlier + 1 == of_event(self._terminals)),
        )

    def has_room(self, counts: Array) -> Scalar:
        """Whether every firing so far has been reported."""
        return self.loops.flag(self.loops.host.all(counts <= self._rows))

    def is_overrun(self, counts: Array) -> Scalar:
        """Whether an event has fired more often than it may. One that ends the solve cannot."""
        can_end = (self._terminals > 0) & (self._terminals <= self._rows)
        return self.loops.flag(self.loops.host.any((counts > self._rows) & ~can_end))
