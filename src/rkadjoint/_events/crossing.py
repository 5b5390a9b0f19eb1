"""A crossing: all the firings at one time, carried out one after another."""

from functools import partial
from typing import NamedTuple

from rkadjoint._events.agenda import Agenda, Cue, Pending
from rkadjoint._events.cascade import Cascade, Levels
from rkadjoint._events.coincidence import Coincidences, Passing
from rkadjoint._events.firing import FiringMap
from rkadjoint._events.ledger import Bookkeeper, FiringLedger
from rkadjoint._events.log import FINAL, NONE, Firing, Log, logged
from rkadjoint._events.modes import ModeEditor
from rkadjoint._events.saltation import Sides
from rkadjoint._events.switching import Switcher, SwitchPoint
from rkadjoint._events.timetable import Passage, Timetable
from rkadjoint._events.zeros import Zeros
from rkadjoint._problem.inputs import Wrt
from rkadjoint._problem.switches import Grip
from rkadjoint._typing import Array, Scalar


class Crossed(NamedTuple):
    """The result of a crossing."""

    y: Array
    """The state that the solve goes on with, or the final one if it has `stopped`."""
    y_seen: Array
    """The state that an output at this time sees, if an action has `acted`."""
    ledger: FiringLedger
    acted: Scalar
    stopped: Scalar


class _Scene(NamedTuple):
    """What is the same for all the firings of one crossing."""

    point: SwitchPoint
    zeros: Zeros | None
    before: Array
    after: Array
    beyond: Array
    """Three of the `Sides`. `beyond` shifts the state past a declared switch too."""
    markers: Scalar
    """How many declared jumps and switches there are, to which any jump in `f` belongs."""
    marking: Array | None
    """The marks of the conditions among those."""
    is_pinned: Scalar
    """Whether the time is an end of the span that may itself move with a switch there."""


class _Round(NamedTuple):
    """The state of the loop over the firings."""

    pending: Pending
    y: Array
    y_first: Array
    ledger: FiringLedger
    levels: Levels | None
    first_jump: Passing | None
    """The first located jump that has passed, if coincidences with it are checked."""
    acted: Scalar = False
    has_flipped: Scalar = False
    """Whether a firing has taken any jump in `f` that is not located."""
    stopper: Scalar = NONE
    """The trigger of the terminal event, once there is one."""
    is_over: Scalar = False


class Crosser:
    """Carries out the crossings of a forward pass, which is differentiated by `wrt`, if at all.

    Attributes:
        passes_at_end: Whether every kind of switch at `t1` is passed, for the derivative by its
            time. The state then goes back to the branches that led there.
    """

    def __init__(self, firings: FiringMap, wrt: Wrt | None) -> None:
        self.firings = firings
        self.loops = loops = firings.loops
        self.timeline = timeline = firings.timeline
        self.events = events = firings.events
        ode = firings.ode
        params = firings.f.params
        self.editor = self.timetable = None
        if events.switches is not None:
            self.editor = ModeEditor(loops, ode, events.switches, params, timeline.direction)
            if events.timed_count:
                self.timetable = Timetable(self.editor, timeline)
        self.agenda = agenda = Agenda(loops, events, timeline, self.timetable)
        self.switcher = None if self.editor is None else Switcher(firings, self.editor, agenda)
        self.bookkeeper = Bookkeeper(firings, agenda) if events.declared else None
        self.cascade = Cascade(agenda, ode, params) if events.watched_events else None
        self.coincidences = None if wrt is None else Coincidences(firings, wrt)

        switches = events.switches
        has_jump = switches is not None and not (
            switches.is_kink.all() and switches.is_timed_kink.all()
        )
        self.passes_at_end = wrt is not None and has_jump
        self._moving_ends = [bool(wrt and wrt.times and traced) for traced in events.traced_ends]
        self._moves_known_times = bool(wrt and wrt.jumps) or bool(events.delay_params)
        if events.watched_events:
            marking = [event.marks_switch for event in events.watched_events]
            self._marks_switch = agenda.for_each_condition(marking) > 0
        if events.jumps.count:
            self._sorted_jumps = loops.host.sort(timeline.leading_jumps(events.jumps.count))

    def cross(
        self, s: Scalar, y: Array, ledger: FiringLedger, zeros: Zeros | None, passes_timed: Scalar
    ) -> Crossed:
        """Fire all that is due at `s`: its known times, any `zeros`, and perhaps timed switches.

        There are no `zeros` at `t0`, or if no trigger is watched.
        """
        loops = self.loops
        scalars = loops.scalars
        y_before = y
        y, passage = self._prepared(s, y, passes_timed)
        scene, pending = self._opened(s, y, zeros, passes_timed)

        def next_round(state: _Round) -> _Round:
            cue, pending = self.agenda.next(state.pending, state.y)
            state = state._replace(pending=pending, is_over=cue.trigger == NONE)
            return loops.rarely(cue.trigger != NONE, partial(self._fired, scene, cue), state)

        checks_order = self.coincidences is not None and self.events.jumps_may_meet
        first_jump = Passing(NONE, y) if checks_order else None
        state = _Round(pending, y, y, ledger, self._first_levels(scene, y), first_jump)
        state = loops.while_loop(lambda x: scalars.logical_not(x.is_over), next_round, state)

        y_seen = self._closed(s, state.y, passage)
        log = state.ledger.log
        if self.passes_at_end and (self.events.first_condition or self.firings.constraints):
            turn_back = partial(self._turned_back, scene, state, y_before)
            y_seen, log = loops.rarely(s == self.timeline.end, turn_back, (y_seen, log))
        if self.editor is not None:
            log = logged(loops, log, self.firings.inert(y_before, y_seen))
        if log is not None:
            seen = scalars.where(state.acted, log.latest.total, log.latest.seen)
            log = log._replace(latest=log.latest._replace(seen=seen))
        y = y_seen
        stopped = state.stopper != NONE
        if any(event.terminal for event in self.events.watched_events):
            y, log = loops.rarely(stopped, partial(self._stopped, scene, state), (y, log))
        return Crossed(y, y_seen, state.ledger._replace(log=log), state.acted, stopped)

    # Before and after the firings

    def _prepared(self, s: Scalar, y: Array, passes_timed: Scalar) -> tuple[Array, Passage | None]:
        """The state with its branches held firmly, ready for any timed switches to pass."""
        editor = self.editor
        timetable = self.timetable
        if editor is None:
            return y, None
        grip = editor.read(y, "grip")
        grip = self.loops.scalars.where(grip == Grip.LOOSE.value, float(Grip.FIRM), grip)
        y = editor.written(y, grip=grip)
        if timetable is None:
            return y, None
        held = self.timeline.direction * editor.read(y, "later")
        passage = self.loops.rarely(
            passes_timed, lambda _: timetable.passage(y, s), Passage(held, held)
        )
        return timetable.entered(y, passage), passage

    def _closed(self, s: Scalar, y: Array, passage: Passage | None) -> Array:
        """The state after the passage. At `t1` its slope stays the one that led there."""
        if self.timetable is None or passage is None:
            return y
        position = self.loops.scalars.where(s < self.timeline.end, passage.later, passage.earlier)
        return self.timetable.held_at(y, position)

    def _turned_back(
        self, scene: _Scene, state: _Round, y_before: Array, ending: tuple[Array, Log | None]
    ) -> tuple[Array, Log | None]:
        """The state at `t1` on the branches that led there, unless an action has chosen others.

        In a DAE that is one more firing, at a fixed time, which solves the algebraic equations.
        """
        assert self.editor is not None
        firings = self.firings
        y, log = ending
        y_held = self._either(state.acted, y, self.editor.copied(y, y_before))
        if firings.constraints is None:
            return y_held, log
        firing = firings.inert(y_held, y_held)._replace(is_inert=False)
        y = firings.depart(scene.point.s, firing, *firings.arrive(scene.point.s, firing))
        return y, logged(self.loops, log, firing._replace(y_after=y))

    def _declared_jumps(self, s: Scalar, is_pinned: Scalar) -> tuple[Scalar, Scalar]:
        """How many declared jumps at `s` count, and how many do not, as at an end of the span."""
        jumps = self.events.jumps
        if not jumps.count:
            return 0, 0
        loops = self.loops
        scalars = loops.scalars
        timeline = self.timeline
        due = loops.count_up_to(self._sorted_jumps, s) - timeline.count_before(
            self._sorted_jumps, s
        )
        params = self.firings.f.params[: self.firings.ode.primal.param_count]
        count = loops.rarely(
            (s == timeline.start) | (s == timeline.end),
            lambda _: jumps.count_at_end(loops, params, timeline.direction * s),
            True,
        )
        counted = scalars.where(count & scalars.logical_not(is_pinned), due, 0)
        return counted, due - counted

    def _opened(
        self, s: Scalar, y: Array, zeros: Zeros | None, passes_timed: Scalar
    ) -> tuple[_Scene, Pending]:
        """The scene of a crossing, and all that is due in it."""
        loops = self.loops
        host = loops.host
        scalars = loops.scalars
        timeline = self.timeline
        events = self.events
        t = timeline.on_device(timeline.condition_time(s))
        start_moves, end_moves = self._moving_ends
        is_pinned = (start_moves & (s == timeline.start)) | (end_moves & (s == timeline.end))
        first_known, stop_known = timeline.jumps_at(s) if timeline.has_jumps else (0, 0)
        markers, skipped = self._declared_jumps(s, is_pinned)
        early, late = timeline.shifts_around(s, beyond_ends=markers > 0)

        conditions = marking = carried = None
        if self.cascade is not None:
            carried = self.agenda.only(NONE, events.first_timed - events.first_condition)
        if zeros is not None and self.cascade is not None:
            conditions = zeros.fires[events.first_condition :]
            marking = conditions & self._marks_switch
            markers = markers + loops.integer(host.sum(marking))

        margins = None
        surface = NONE
        margin_time = t
        if zeros is not None and self.switcher is not None and events.first_condition:
            is_inside = s < timeline.end
            passes = is_inside | (self.passes_at_end & scalars.logical_not(is_pinned))
            margins = zeros.crossed[: events.first_condition] & passes
            if self.passes_at_end:
                beyond_end = timeline.on_device(timeline.direction * timeline.beyond_end())
                margin_time = self._either(is_inside, t, beyond_end)
            is_alone = is_inside & scalars.logical_not(passes_timed) & (first_known == stop_known)
            surface = self.switcher.surface(t, y, margins, is_alone)
            only_surface = self.agenda.only(surface, events.first_condition)
            margins = host.where(surface == NONE, margins, only_surface)

        back = self.firings.no_sides().first if zeros is None else zeros.back
        beyond = self._side(late, -back)
        scene = _Scene(
            point=SwitchPoint(s, margin_time, None if zeros is None else zeros.crossed, surface),
            zeros=zeros,
            before=self._side(early, back),
            after=loops.xp.concat([beyond[:1], loops.xp.zeros_like(back[1:])]),
            beyond=beyond,
            markers=markers,
            marking=marking,
            is_pinned=is_pinned,
        )
        next_timed = scalars.where(passes_timed, 0, events.timed_count)
        pending = Pending(
            next_timed, margins, first_known + skipped, stop_known, conditions, carried
        )
        return scene, pending

    def _side(self, time_shift: Scalar, shift: Array) -> Array:
        """A shift of the time and the state, with a further one of the time."""
        loops = self.loops
        time = shift[:1] + loops.to_device(time_shift, loops.dtype)
        return loops.xp.concat([time, shift[1:]])

    def _first_levels(self, scene: _Scene, y: Array) -> Levels | None:
        """The conditions before the firings, if any of these can change them."""
        events = self.events
        has_actions = any(event.action for event in events.declared)
        can_change = has_actions or events.switches or self.firings.constraints
        if self.cascade is None or not can_change:
            return None
        if scene.zeros is None:
            return self.cascade.at_start(scene.point.t, y)
        own = slice(events.first_condition, None)
        values = scene.zeros.values[own]
        is_at_zero = scene.zeros.crossed[own] | (values == 0)
        return Levels(values, self.loops.host.where(is_at_zero, 0.0, scene.zeros.sides[own]))

    def _stopped(
        self, scene: _Scene, state: _Round, ending: tuple[Array, Log | None]
    ) -> tuple[Array, Log | None]:
        """The final state, which is the one at the moving time of the terminal event."""
        y, log = ending
        firing = self.firings.inert(y, y)._replace(
            trigger=state.stopper,
            row=FINAL,
            is_inert=False,
            sides=Sides(scene.before, scene.after, scene.after),
            y_first=state.y_first,
        )
        y = self.firings.report(*self.firings.arrive(scene.point.s, firing), 0)
        return y, logged(self.loops, log, firing._replace(y_after=y))

    # One firing

    def _fired(self, scene: _Scene, cue: Cue, state: _Round) -> _Round:
        """The state of the loop after one more firing."""
        loops = self.loops
        scalars = loops.scalars
        firings = self.firings
        s = scene.point.s
        firing, state = self._firing(scene, cue, state)
        times, y = firings.arrive(s, firing)

        acts = False
        if self.bookkeeper is not None:
            acts = self.bookkeeper.acts(cue)
            ledger, row, is_terminal = self.bookkeeper.counted(state.ledger, cue, times, y)
            stopper = scalars.where(
                is_terminal & (state.stopper == NONE), cue.trigger, state.stopper
            )
            state = state._replace(ledger=ledger, stopper=stopper)
            firing = firing._replace(row=row)

        act = partial(firings.act, firing, times)
        y = (
            act(y)
            if self.switcher is None
            else self.switcher.switched(scene.point, cue, acts, act, y)
        )
        y_acted = None if firing.y_acted is None else y
        firing = firing._replace(y_acted=y_acted, y_after=firings.depart(s, firing, times, y))

        def keep(ledger: FiringLedger) -> FiringLedger:
            return ledger._replace(log=logged(loops, ledger.log, firing))

        if state.ledger.log is not None:
            ledger = loops.when(scalars.logical_not(firing.is_inert), keep, state.ledger)
            state = state._replace(ledger=ledger)
        state = self._with_order_checked(scene, cue, firing, state)
        state = state._replace(y=firing.y_after, acted=state.acted | acts)
        return self._with_carried(scene, cue, acts, state)

    def _either(self, condition: Scalar, one: Array, other: Array) -> Array:
        xp = self.loops.xp
        return xp.where(self.loops.to_device(condition, xp.bool), one, other)

    def _firing(self, scene: _Scene, cue: Cue, state: _Round) -> tuple[Firing, _Round]:
        """The firing of a cue, as far as it is known beforehand."""
        scalars = self.loops.scalars
        events = self.events
        is_own = scalars.logical_not(cue.is_carried)
        is_timed = (cue.trigger >= events.first_timed) & (cue.trigger < events.first_known)
        is_jump = (cue.trigger >= events.first_known) & (cue.event == NONE)
        if self.timetable is not None:
            # A timed margin is what it is only once those before it have passed.
            state = state._replace(y_first=self._either(is_timed & is_own, state.y, state.y_first))
        sides, state = self._sides(scene, cue, is_jump, state)

        trigger = scalars.where(is_timed & scene.is_pinned, NONE, cue.trigger)
        is_kink = False if self.switcher is None else is_own & self.switcher.is_kink(cue.trigger)
        is_still = trigger == NONE
        if not self._moves_known_times:
            is_still = is_still | is_jump
        if not self.firings.ode.lifts:
            is_still = is_still | is_kink
        is_inert = is_still & (cue.event == NONE) & (self.firings.constraints is None)
        firing = self.firings.inert(state.y, state.y)._replace(
            trigger=trigger,
            event=cue.event,
            entry=cue.entry,
            is_kink=is_kink,
            is_inert=is_inert,
            sides=sides,
            y_first=state.y_first,
        )
        return firing, state

    def _sides(
        self, scene: _Scene, cue: Cue, is_jump: Scalar, state: _Round
    ) -> tuple[Sides, _Round]:
        """The sides of a firing. Any jump in `f` that is not located belongs to the declared
        switches, or without those to the first firing."""
        loops = self.loops
        marks_switch = is_jump
        if scene.marking is not None:
            own = self.agenda.only(
                cue.trigger - self.events.first_condition, scene.marking.shape[0]
            )
            is_marking = loops.flag(loops.host.any(own & scene.marking))
            marks_switch = is_jump | (is_marking & loops.scalars.logical_not(cue.is_carried))
        flips = state.has_flipped | (scene.markers == 0) | marks_switch
        after = self._either(marks_switch, scene.beyond, scene.after)
        sides = Sides(
            first=scene.before,
            arriving=self._either(state.has_flipped, after, scene.before),
            departing=self._either(flips, after, scene.before),
        )
        state = state._replace(has_flipped=flips)
        coincidences = self.coincidences
        if coincidences is None or not self.events.markers_may_meet:
            return sides, state

        across_all = Sides(scene.before, scene.before, scene.beyond)
        sides, in_doubt = loops.rarely(
            marks_switch & (scene.markers > 1),
            lambda _: coincidences.apart(
                scene.point.s, cue.trigger, scene.marking, state.y, across_all
            ),
            (sides, False),
        )
        ledger = state.ledger._replace(coincided=state.ledger.coincided | in_doubt)
        return sides, state._replace(ledger=ledger)

    def _with_order_checked(self, scene: _Scene, cue: Cue, firing: Firing, state: _Round) -> _Round:
        """The state of the loop, which notes if a firing interferes with a jump before it."""
        coincidences = self.coincidences
        editor = self.editor
        first = state.first_jump
        if coincidences is None or editor is None or first is None:
            return state
        scalars = self.loops.scalars
        s = scene.point.s
        own = Passing(firing.trigger, firing.y_first)
        counts = scalars.logical_not(firing.is_kink | cue.is_carried)
        # At an end of the span, the derivative is the one from inside in any case.
        is_inside = (s > self.timeline.start) & (s < self.timeline.end)
        t = self.timeline.on_device(self.timeline.time_after(s))
        in_doubt = self.loops.rarely(
            counts & is_inside & (first.trigger != NONE),
            lambda _: coincidences.depends_on_order(
                editor, t, first, own, firing.y, firing.y_after
            ),
            False,
        )
        is_switch = (cue.event == NONE) & (cue.trigger < self.events.first_known)
        is_first = counts & is_switch & (first.trigger == NONE)
        first_jump = Passing(
            scalars.where(is_first, own.trigger, first.trigger),
            self._either(is_first, own.y, first.y),
        )
        ledger = state.ledger._replace(coincided=state.ledger.coincided | in_doubt)
        return state._replace(first_jump=first_jump, ledger=ledger)

    def _with_carried(self, scene: _Scene, cue: Cue, acts: Scalar, state: _Round) -> _Round:
        """The state of the loop, with the conditions pending that a firing has set off."""
        cascade = self.cascade
        ledger = state.ledger
        if cascade is None or self.bookkeeper is None or state.levels is None:
            return state
        values = cascade.values(scene.point.t, state.y)
        slack = 0.0 if scene.zeros is None else scene.zeros.slack[self.events.first_condition :]
        carried = cascade.after(cue, acts, state.levels, values, slack)
        fires = carried.fires
        if scene.zeros is None:
            # A switch at `t0` is not crossed within the span.
            fires = fires & acts
        elif self.passes_at_end:
            # Nor does one fire anything that is passed at `t1` only for the sake of its derivative.
            is_timed = (cue.trigger >= self.events.first_timed) & (self.firings.constraints is None)
            fires = fires & (acts | is_timed | (scene.point.s < self.timeline.end))
        # Events that set each other off without end stop once one has no room left.
        pending = (state.pending.carried | fires) & self.bookkeeper.has_room(ledger.counts)
        return state._replace(
            pending=state.pending._replace(carried=pending),
            levels=carried.levels,
            ledger=ledger._replace(ignored=ledger.ignored | carried.is_ignored),
        )
