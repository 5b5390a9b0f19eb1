"""The events of one forward pass: what it asks about each step, and does between two steps."""

from math import inf
from typing import NamedTuple

import numpy as np

from rkadjoint._contract.loops import Buffer
from rkadjoint._events.crossing import Crossed, Crosser, Ledger, Zeros
from rkadjoint._events.firing import FiringMap
from rkadjoint._events.location import Armed, Finding, Locator, SearchedStep
from rkadjoint._events.log import Log, logged, marked, open_log
from rkadjoint._methods.method import Method
from rkadjoint._problem.inputs import Wrt
from rkadjoint._problem.switches import Grip
from rkadjoint._typing import Array, Scalar

QUICK = 16
"""A gap between two crossings that is hardly one, in resolutions of time."""
CHATTER = 1e-8
"""The like for switches, as a share of the longest step. Their two sides may differ in speed."""
MOST_QUICK = 16
"""So many such gaps in a row, and two more for each trigger, are firings that pile up."""
BACK = 4
"""The factor by which a look back before a zero grows, and its margin once it gets there."""
FAR_BACK = 256
"""How many times further back a condition is looked at, to see whether it jumps at its zero."""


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


class _LookBack(NamedTuple):
    """A point shortly before the zeros at the end of a step."""

    way: Scalar
    y: Array
    values: Array
    times_behind: Scalar
    """How many looks have found every trigger on the side that it came from."""


class Tracker:
    """The events of a forward pass by `method`, which is differentiated by `wrt`, if at all."""

    def __init__(self, firings: FiringMap, method: Method, rtol: Scalar, wrt: Wrt | None) -> None:
        self.firings = firings
        self.loops = firings.loops
        self.timeline = firings.timeline
        self.f = firings.f
        self.events = events = firings.events
        self.crosser = Crosser(firings, wrt)
        self.editor = self.crosser.editor
        self.timetable = self.crosser.timetable
        self.locator = None
        if events.first_timed:
            self.locator = Locator(method, firings.ode, self.f, self.timeline, rtol)
        self.most_quick = MOST_QUICK + 2 * events.first_timed
        self._is_differentiated = wrt is not None
        self._has_conditions = bool(events.watched_events)
        self._has_actions = any(event.action for event in events.declared)

        order = np.arange(float(events.first_timed))
        self._is_margin = self.loops.to_host(order) < events.first_condition
        counts = [events.first_condition, *(event.count for event in events.watched_events)]
        acting = [False, *(not event.marks_switch for event in events.watched_events)]
        directions = [0, *(event.direction for event in events.watched_events)]
        self._acts = self.loops.to_host(np.repeat(acting, counts).astype(float)) > 0
        self._directions = self.loops.to_host(np.repeat(directions, counts).astype(float))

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
            log = open_log(loops, self.crosser.inert(y, y), room, logged_steps)
        counts = self.crosser.agenda.table([0] * len(events.declared)) if events.declared else None

        just_before = loops.representable(s - 2 * timeline.smallest_step(s))
        next_switch = inf
        if self.timetable is not None:
            y = self.timetable.held_at(y, just_before)
        if self.editor is not None:
            times = (self.firings.time(position) for position in (s, just_before))
            y = self.editor.first_held(*times, y)
        if self.timetable is not None:
            next_switch = self.timetable.next_switch(y)

        start = Tracked(y, y, outputs, Track(log, counts, False, None, next_switch), False)
        if timeline.has_jumps or self.timetable is not None:
            is_due = self.is_crossing(start.track, s, None)
            start = loops.rarely(is_due, lambda start: self._crossed(start, s, None), start)
        return start._replace(track=self.marked(start.track, 0))

    def arm(self, track: Track, y: Array, size: Scalar) -> Track:
        """The track with its triggers armed at `t0`, for a first step of that size.

        A condition that is zero there does not fire. Its side is where it heads.
        """
        locator = self.locator
        if locator is None:
            return track
        host = self.loops.host
        values = locator.at(self.timeline.start, y)
        heading = self._ahead(self.timeline.start, y, size) if self._has_conditions else values
        sides = locator.sign(host.where(values == 0, heading, values))
        slides = self.editor is not None and self.editor.switches.slides
        muted = values > values if slides else None
        return track._replace(armed=Armed(values, host.where(self._is_margin, 1.0, sides), muted))

    def _ahead(self, s: Scalar, y: Array, scale: Scalar) -> Array:
        """The triggers a little further along the tangent."""
        assert self.locator is not None
        timeline = self.timeline
        look = self.loops.eps**0.5 * scale + QUICK * timeline.resolution(s, scale)
        look = self.loops.scalars.maximum(look, timeline.smallest_step(s))
        way = self.loops.scalars.minimum(look, timeline.end - s)
        slope = self.f(timeline.on_device(timeline.time_after(s)), y)
        return self.locator.at(s + way, y + (timeline.direction * way) * slope)

    # Each step

    def landing(self, track: Track, target: Scalar) -> Scalar:
        """Where a step to `target` must end."""
        if self.timetable is None:
            return target
        return self.timetable.landing(track.next_switch, target)

    def inspect(self, track: Track, step: SearchedStep, passed: Scalar) -> Finding | None:
        """Search a step that has `passed` for zeros, if any trigger is watched."""
        locator = self.locator
        armed = track.armed
        if locator is None or armed is None:
            return None
        scale = self.loops.scalars.maximum(track.scale, step.size)
        nothing = Finding(inf, armed, armed.sides > 1, False, 0.0, True)
        return self.loops.rarely(
            passed, lambda _: locator.inspect(step, armed, scale, track.misses), nothing
        )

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
        if self.firings.constraints is None:
            return is_due
        # The algebraic components at `t1` are those of the branches which led there.
        return is_due & (s < self.timeline.end)

    # A crossing

    def _crossed(self, before: Tracked, s: Scalar, zeros: Zeros | None) -> Tracked:
        """All that is due at `s` carried out, but with the triggers not yet armed again."""
        loops = self.loops
        track = before.track
        doubts = track.doubts
        ledger = Ledger(before.outputs, track.log, track.counts, doubts.ignored, doubts.coincided)
        passes_timed = self._passes_timed(track, s)
        after: Crossed = self.crosser.cross(s, before.y, ledger, zeros, passes_timed)
        ledger = after.ledger
        has_switched = passes_timed
        if zeros is not None:
            has_switched = has_switched | loops.flag(
                loops.host.any(zeros.crossed & self._is_margin)
            )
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
        if found is None:
            return self._crossed(before, s, None)
        loops = self.loops
        scalars = loops.scalars
        track = before.track
        resolution = self.timeline.resolution(s, track.scale)
        if self._has_conditions:
            zeros, stepped = self._zeros_of_conditions(track, step, found)
        else:
            zeros = self._zeros_of_switches(step, found, QUICK * resolution)
            stepped = False

        after = self._crossed(before, s, zeros)
        has_switched = after.track.switches > track.switches
        least_gap = QUICK * resolution + scalars.where(has_switched, CHATTER * track.scale, 0.0)
        is_quick = (s - track.last <= least_gap) | scalars.logical_not(found.clear)
        doubts = after.track.doubts
        track = after.track._replace(
            armed=self._rearmed(s, after.y_seen, found, zeros, track.scale),
            doubts=doubts._replace(stepped=doubts.stepped | stepped),
            last=s,
            quick=scalars.where(is_quick, track.quick + 1, 0),
            misses=0.0,
        )
        return after._replace(track=track)

    def _shift(self, way: Scalar, state_shift: Array) -> Array:
        """The shift of the time by `way` backwards, and then that of the state, as one vector."""
        loops = self.loops
        time = loops.to_device(-self.timeline.direction * way, loops.dtype)
        size = self.firings.ode.primal.size
        return loops.xp.concat([loops.xp.reshape(time, (1,)), state_shift[:size]])

    def _zeros_of_switches(self, step: SearchedStep, found: Finding, way: Scalar) -> Zeros:
        """The zeros of margins alone. A held branch is called right there, unless it may not be
        defined beyond its switch."""
        assert self.editor is not None
        scalars = self.loops.scalars
        is_loose = self.editor.read(step.y, "grip") == Grip.LOOSE.value
        way = scalars.where(is_loose, scalars.minimum(way, step.size), 0.0)
        back = self._shift(way, (way / step.size) * (step.y - step.taken.y_next))
        values = found.armed.values
        return Zeros(found.crossed, values, found.armed.sides, 0 * values, back)

    def _zeros_of_conditions(
        self, track: Track, step: SearchedStep, found: Finding
    ) -> tuple[Zeros, Scalar]:
        """The zeros, and whether a condition jumps to its zero."""
        loops = self.loops
        host = loops.host
        xp = loops.xp
        s = step.s_next
        landed = found.armed.values
        behind = self._look_back(step, found, track.scale)
        rates = (landed - behind.values) / behind.way
        slack = BACK * host.abs(landed) + QUICK * self.timeline.resolution(s, track.scale) * abs(
            rates
        )

        back = self._shift(behind.way, behind.y - step.taken.y_next)
        back = xp.where(
            loops.to_device(host.any(found.crossed), xp.bool), back, xp.zeros_like(back)
        )
        stepped = False
        if self._is_differentiated:
            is_alone = s - track.last > 2 * behind.way
            back = self._only_if_needed(back, s, step.taken.y_next, is_alone)
            stepped = loops.rarely(
                FAR_BACK * BACK * behind.way < track.scale,
                lambda _: self._jumps_to_zero(step, found, behind),
                False,
            )
        slack = host.where(found.crossed, slack, 0.0)
        return Zeros(found.crossed, landed, found.armed.sides, slack, back), stepped

    def _look_back(self, step: SearchedStep, found: Finding, scale: Scalar) -> _LookBack:
        """A point that is safely before the zeros at the end of a step, and yet near them."""
        locator = self.locator
        assert locator is not None
        loops = self.loops
        scalars = loops.scalars

        def further(point: _LookBack) -> _LookBack:
            way = scalars.minimum(BACK * point.way, step.size)
            y = locator.state_at(step, 1 - way / step.size)
            values = locator.at(step.s_next - way, y)
            is_behind = loops.flag(
                loops.host.all(~found.crossed | (found.armed.sides * values > 0))
            )
            times_behind = point.times_behind + scalars.where(is_behind, 1, 0)
            return _LookBack(way, y, values, scalars.where(way < step.size, times_behind, 2))

        start = _LookBack(
            self.timeline.resolution(step.s_next, scale), step.y, found.armed.values, 0
        )
        return loops.while_loop(lambda point: point.times_behind < 2, further, start)

    def _jumps_to_zero(self, step: SearchedStep, found: Finding, behind: _LookBack) -> Scalar:
        """Whether a condition that fires has made most of its recent change in the last instant."""
        assert self.locator is not None
        host = self.loops.host
        y = step.taken.y_next
        landed = found.armed.values
        far = self.locator.at(step.s_next - FAR_BACK * behind.way, y + FAR_BACK * (behind.y - y))
        is_sudden = 2 * host.abs(landed - behind.values) > host.abs(landed - far)
        return self.loops.flag(host.any(self._fires(found) & is_sudden))

    def _fires(self, found: Finding) -> Array:
        """The marks of the conditions that have crossed in the direction of their events."""
        return found.crossed & ~self._is_margin & (self._directions * found.armed.sides <= 0)

    def _only_if_needed(self, back: Array, s: Scalar, y: Array, is_alone: Scalar) -> Array:
        """`back` without its shift of the state, if `f` is continuous across the zeros at `y`.

        The shift biases the derivative of each firing a little, and a cycle compounds that. The
        test reaches twice as far back, so the zeros must be alone there.
        """
        loops = self.loops
        xp = loops.xp
        ode = self.firings.ode.primal
        t = self.timeline.on_device(self.timeline.time_before(s)) + xp.real(back[0])
        multiples = loops.to_device(loops.to_host(np.array([[2.0], [1.0], [-1.0]])), loops.dtype)
        slopes = self.f.adapter.vmap(
            lambda y, t, *params: ode.rhs(t, y, *params),
            (y[None, : ode.size] + multiples * back[None, 1:],),
            (t, *self.f.params[: ode.param_count]),
        )
        far, before, after = (slopes[k, :] for k in range(3))
        smooth = BACK * (xp.abs(far - before) + loops.eps * xp.abs(before))
        is_continuous = xp.all(xp.abs(after - before) <= smooth) & loops.to_device(
            is_alone, xp.bool
        )
        return xp.concat([back[:1], xp.where(is_continuous, xp.zeros_like(back[1:]), back[1:])])

    def _rearmed(self, s: Scalar, y: Array, found: Finding, zeros: Zeros, scale: Scalar) -> Armed:
        """The triggers after a crossing.

        A condition that its action leaves at zero stays on the side that it came from, unless it
        goes on through. So a ball that stops dead fires again, and does not sink.
        """
        locator = self.locator
        assert locator is not None
        host = self.loops.host
        landed, sides, muted = found.armed
        values = locator.at(s, y)
        unmoved = host.where(found.crossed, -sides, sides)
        new = host.where(values == landed, unmoved, locator.sign(values))
        if self._has_conditions and self._has_actions:
            heading = locator.sign(self._ahead(s, y, scale) - values)
            is_at_zero = self._fires(found) & self._acts & (host.abs(values) <= zeros.slack)
            goes_through = heading == -sides
            new = host.where(new == 0, heading, new)
            new = host.where(is_at_zero, host.where(goes_through, -sides, sides), new)
        if muted is not None:
            assert self.editor is not None
            muted = (muted | (found.crossed & self._is_margin)) & self.editor.is_sliding(y)
        return Armed(values, host.where(self._is_margin, 1.0, new), muted)

    # Trouble

    def has_piled_up(self, track: Track) -> Scalar:
        """Whether firings follow one another without end."""
        return track.quick > self.most_quick

    def is_out_of_room(self, track: Track) -> Scalar:
        """Whether an event has fired more often than there are rows to report."""
        if track.counts is None or not self._has_conditions:
            return False
        crosser = self.crosser
        has_ended = (crosser.terminals > 0) & (crosser.terminals <= crosser.rows)
        is_over = (track.counts > crosser.rows) & ~has_ended
        return self.loops.flag(self.loops.host.any(is_over))

    def with_grip(
        self, track: Track, step: Scalar, s: Scalar, y: Array, grip: Scalar
    ) -> tuple[Array, Track]:
        """The state and the track, with the branches held less firmly from `step` on."""
        editor = self.editor
        assert editor is not None
        new = editor.written(editor.without_slide(y, True, False), grip=grip)
        log = logged(self.loops, track.log, self.crosser.inert(y, new))
        armed = track.armed
        if self.locator is not None and armed is not None:
            muted = None if armed.muted is None else armed.muted & False
            armed = Armed(self.locator.at(s, new), armed.sides, muted)
        return new, self.marked(track._replace(log=log, armed=armed, quick=0), step)
