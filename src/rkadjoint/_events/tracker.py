"""The events of one forward pass: what it asks about each step, and does between two steps."""

from functools import partial
from math import inf
from typing import NamedTuple

from rkadjoint._contract.loops import Buffer
from rkadjoint._events.crossing import Crosser
from rkadjoint._events.firing import FiringMap
from rkadjoint._events.ledger import FiringLedger
from rkadjoint._events.location import Armed, Finding, Locator, SearchedStep
from rkadjoint._events.log import Log, logged, marked, open_log
from rkadjoint._events.zeros import NEAR, Surveyor, Zeros
from rkadjoint._methods.method import Method
from rkadjoint._problem.inputs import Wrt
from rkadjoint._typing import Array, Scalar

CHATTER = 1e-8
"""A gap between two switches that is hardly one, as a share of the longest step."""
MOST_QUICK = 16
"""So many such gaps in a row, and two more for each trigger, are firings that pile up."""


class Doubts(NamedTuple):
    """What the events have met that calls for a warning, under the names of a `Report`."""

    grazed: Scalar = False
    ignored: Scalar = False
    stepped: Scalar = False
    coincided: Scalar = False


class Track(NamedTuple):
    """What the events remember along the solution."""

    log: Log | None
    counts: Array | None
    """How often each of the user's events has fired, as a vector on the host."""
    stopped: Scalar
    armed: Armed | None
    next_switch: Scalar
    """The position of the next timed switch, or infinity."""
    doubts: Doubts = Doubts()
    scale: Scalar = 0.0
    """The longest step so far."""
    last: Scalar = -inf
    """The position of the latest crossing."""
    quick: Scalar = 0
    """How many crossings in a row have come with hardly a gap."""
    misses: Scalar = 0.0
    """How often a step has been aimed at the next zero."""
    non_finite: Scalar = 0
    """How many trial steps since the latest crossing have not been finite."""
    switches: Scalar = 0
    """At how many times switches have been located."""


class Tracked(NamedTuple):
    """The state, the outputs and the track after a crossing."""

    y: Array
    y_seen: Array
    """The state that an output at this time sees, if an action has `acted`."""
    outputs: Buffer | None
    track: Track
    acted: Scalar


class Tracker:
    """The events of a forward pass by `method`, which is differentiated by `wrt`, if at all."""

    def __init__(self, firings: FiringMap, method: Method, rtol: Scalar, wrt: Wrt | None) -> None:
        self.firings = firings
        self.loops = firings.loops
        self.timeline = firings.timeline
        self.events = events = firings.events
        self.crosser = Crosser(firings, wrt)
        self.editor = self.crosser.editor
        self.timetable = self.crosser.timetable
        self.bookkeeper = self.crosser.bookkeeper
        self.surveyor = None
        if events.first_timed:
            locator = Locator(method, firings.ode, firings.f, self.timeline, rtol)
            self.surveyor = Surveyor(firings, locator, self.editor, wrt is not None)

    # The start

    def begin(self, y: Array, outputs: Buffer | None, logged_steps: int | None) -> Tracked:
        """Hold the branches, and fire what is due at `t0`.

        With `logged_steps`, the firings of up to so many steps are kept for a sweep.
        """
        loops = self.loops
        timeline = self.timeline
        events = self.events
        s = timeline.start
        log = None
        if logged_steps is not None:
            room = events.rows + events.jumps.count + len(events.declared) + 1
            log = open_log(loops, self.firings.inert(y, y), room, logged_steps)
        counts = None if self.bookkeeper is None else self.bookkeeper.no_counts()

        just_before = loops.representable(s - 2 * timeline.smallest_step(s))
        next_switch = inf
        if self.timetable is not None:
            y = self.timetable.held_at(y, just_before)
        if self.editor is not None:
            y = self.editor.first_held(self.firings.time(s), self.firings.time(just_before), y)
        if self.timetable is not None:
            next_switch = self.timetable.next_switch(y)

        start = Tracked(y, y, outputs, Track(log, counts, False, None, next_switch), False)
        if timeline.has_jumps or self.timetable is not None:
            is_due = self.is_crossing(start.track, s, None)
            start = loops.rarely(is_due, lambda start: self._crossed(start, s, None), start)
        return start._replace(track=self.marked(start.track, 0))

    def arm(self, track: Track, y: Array, size: Scalar) -> Track:
        """The track with its triggers armed at `t0`, for a first step of that size."""
        if self.surveyor is None:
            return track
        return track._replace(armed=self.surveyor.armed_at_start(y, size))

    # Each step

    def landing(self, track: Track, target: Scalar) -> Scalar:
        """Where a step to `target` must end."""
        if self.timetable is None:
            return target
        return self.timetable.landing(track.next_switch, target)

    def inspect(self, track: Track, step: SearchedStep, passed: Scalar) -> Finding | None:
        """Search a step that has `passed` for zeros, if any trigger is watched."""
        armed = track.armed
        surveyor = self.surveyor
        if surveyor is None or armed is None:
            return None
        locator = surveyor.locator
        scale = self.loops.scalars.maximum(track.scale, step.size)
        nothing = Finding(inf, armed, armed.sides > 1, False, 0.0, True)

        def search(_: Finding) -> Finding:
            found = locator.inspect(step, armed, scale, track.misses)
            if not (self.crosser.passes_at_end and self.events.first_condition):
                return found
            is_last = step.s_next == self.timeline.end
            closing = partial(surveyor.closing_at_end, step, armed)
            return found._replace(crossed=self.loops.rarely(is_last, closing, found.crossed))

        return self.loops.rarely(passed, search, nothing)

    def advance(self, track: Track, size: Scalar, found: Finding | None) -> Track:
        """The track after an accepted step, before any crossing at its end."""
        scale = self.loops.scalars.maximum(track.scale, size)
        return track._replace(armed=None if found is None else found.armed, scale=scale)

    def marked(self, track: Track, step: Scalar) -> Track:
        """The track with all its firings logged as coming before `step`."""
        return track._replace(log=marked(self.loops, track.log, step))

    def is_crossing(self, track: Track, s: Scalar, found: Finding | None) -> Scalar:
        """Whether anything is due at `s`, the end of a step in which this was `found`."""
        is_due = self._passes_timed(track, s)
        if found is not None:
            is_due = is_due | self.loops.flag(self.loops.host.any(found.crossed))
        if self.timeline.has_jumps:
            is_due = is_due | self.timeline.is_jump(s)
        return is_due

    def _passes_timed(self, track: Track, s: Scalar) -> Scalar:
        if self.timetable is None:
            return False
        is_due = self.timetable.is_due(track.next_switch, s)
        if self.firings.constraints is None or self.crosser.passes_at_end:
            return is_due
        # The algebraic components at `t1` are those of the branches which led there.
        return is_due & (s < self.timeline.end)

    # A crossing

    def _crossed(self, before: Tracked, s: Scalar, zeros: Zeros | None) -> Tracked:
        """All that is due at `s` carried out, but with the triggers not yet armed again."""
        loops = self.loops
        track = before.track
        doubts = track.doubts
        ledger = FiringLedger(
            before.outputs, track.log, track.counts, doubts.ignored, doubts.coincided
        )
        passes_timed = self._passes_timed(track, s)
        after = self.crosser.cross(s, before.y, ledger, zeros, passes_timed)
        ledger = after.ledger
        has_switched = passes_timed
        if zeros is not None and self.events.first_condition:
            margins = zeros.crossed[: self.events.first_condition]
            has_switched = has_switched | loops.flag(loops.host.any(margins))
        next_switch = track.next_switch
        if self.timetable is not None:
            next_switch = self.timetable.next_switch(after.y)
        track = track._replace(
            log=ledger.log,
            counts=ledger.counts,
            stopped=after.stopped,
            next_switch=next_switch,
            doubts=doubts._replace(ignored=ledger.ignored, coincided=ledger.coincided),
            switches=track.switches + loops.scalars.where(has_switched, 1, 0),
        )
        return Tracked(after.y, after.y_seen, ledger.outputs, track, after.acted)

    def cross(self, before: Tracked, step: SearchedStep, found: Finding | None) -> Tracked:
        """Carry out all that is due at the end of an accepted step."""
        s = step.s_next
        surveyor = self.surveyor
        if found is None or surveyor is None:
            return self._crossed(before, s, None)
        scalars = self.loops.scalars
        track = before.track
        zeros = surveyor.zeros(step, found, track.scale, track.last)
        after = self._crossed(before, s, zeros)

        has_switched = after.track.switches > track.switches
        least_gap = NEAR * self.timeline.resolution(s, track.scale)
        least_gap = least_gap + scalars.where(has_switched, CHATTER * track.scale, 0.0)
        is_quick = (s - track.last <= least_gap) | scalars.logical_not(found.clear)
        doubts = after.track.doubts
        track = after.track._replace(
            armed=surveyor.rearmed(s, after.y_seen, zeros, found.armed.muted, track.scale),
            doubts=doubts._replace(stepped=doubts.stepped | zeros.is_stepped),
            last=s,
            quick=scalars.where(is_quick, track.quick + 1, 0),
            misses=0.0,
        )
        return after._replace(track=track)

    # Trouble

    def has_piled_up(self, track: Track) -> Scalar:
        """Whether firings follow one another without end."""
        return track.quick > MOST_QUICK + 2 * self.events.first_timed

    def is_out_of_room(self, track: Track) -> Scalar:
        """Whether an event has fired more often than there are rows to report."""
        if self.bookkeeper is None or not self.events.watched_events:
            return False
        return self.bookkeeper.is_overrun(track.counts)

    def with_grip(
        self, track: Track, step: Scalar, s: Scalar, y: Array, grip: Scalar
    ) -> tuple[Array, Track]:
        """The state and the track, with the branches held less firmly from `step` on."""
        editor = self.editor
        assert editor is not None
        new = editor.written(editor.without_slide(y, True, False), grip=grip)
        log = logged(self.loops, track.log, self.firings.inert(y, new))
        armed = track.armed
        if self.surveyor is not None and armed is not None:
            muted = None if armed.muted is None else armed.muted & False
            armed = Armed(self.surveyor.locator.at(s, new), armed.sides, muted)
        return new, self.marked(track._replace(log=log, armed=armed, quick=0), step)
