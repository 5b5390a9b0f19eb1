"""A crossing: all the firings at one time, carried out one after another."""

from functools import partial
from itertools import accumulate
from typing import NamedTuple

from rkadjoint._contract.loops import Buffer
from rkadjoint._events.agenda import Agenda, Cue, Pending
from rkadjoint._events.cascade import Cascade, Levels
from rkadjoint._events.firing import FiringMap
from rkadjoint._events.log import FINAL, NONE, Firing, Log, inert, logged
from rkadjoint._events.modes import ModeEditor
from rkadjoint._events.saltation import Sides
from rkadjoint._events.timetable import Passage, Timetable
from rkadjoint._problem.constraints import Constraints
from rkadjoint._problem.events import WatchedEvent
from rkadjoint._problem.inputs import Wrt
from rkadjoint._problem.switches import Grip
from rkadjoint._typing import Array, Scalar

SETTLING_ROUNDS = 8
"""How often, beyond once for each switch, a DAE may choose its branches and solve again."""


class Zeros(NamedTuple):
    """The zeros at the end of a step. All but `back` are vectors on the host."""

    crossed: Array
    """The marks of the watched triggers that are at or just past zero."""
    values: Array
    sides: Array
    """The values of all of them, and the sides that they came from."""
    slack: Array
    """How far from zero each may lie after a firing, and still count as at zero."""
    back: Array
    """On the device: the shift of the time and of the state to just before the zeros."""


class Ledger(NamedTuple):
    """What the firings add to, over a whole solve."""

    outputs: Buffer | None
    log: Log | None
    counts: Array | None
    """How often each of the user's events has fired, as a vector on the host."""
    ignored: Scalar = False
    """Whether an action has carried a condition across zero that might be meant to fire."""
    coincided: Scalar = False
    """Whether firings have come together whose derivatives depend on their order."""


class Crossed(NamedTuple):
    """The result of a crossing."""

    y: Array
    """The state that the solve goes on with, or the final one if it has `stopped`."""
    y_seen: Array
    """The state that an output at this time sees, if an action has `acted`."""
    ledger: Ledger
    acted: Scalar
    stopped: Scalar


class _Scene(NamedTuple):
    """What is the same for all the firings of one crossing."""

    s: Scalar
    t: Array
    """The time that conditions and margins see."""
    zeros: Zeros | None
    before: Array
    after: Array
    beyond: Array
    """Three of the `Sides`. `beyond` shifts the state past a declared switch too."""
    markers: Scalar
    """How many declared jumps and switches there are, to which any jump in `f` belongs."""
    surface: Scalar
    """The margin along which the state starts to slide, or `NONE`."""
    is_pinned: Scalar
    """Whether the time is an end of the span that may itself move with a switch there."""


class _Round(NamedTuple):
    """The state of the loop over the firings."""

    pending: Pending
    y: Array
    y_first: Array
    ledger: Ledger
    levels: Levels | None
    acted: Scalar = False
    has_flipped: Scalar = False
    """Whether a firing has taken any jump in `f` that is not located."""
    stopper: Scalar = NONE
    """The trigger of the terminal event, once there is one."""
    is_over: Scalar = False


class Crosser:
    """Carries out the crossings of a forward pass, which is differentiated by `wrt`, if at all."""

    def __init__(self, firings: FiringMap, wrt: Wrt | None) -> None:
        self.firings = firings
        self.loops = loops = firings.loops
        self.timeline = timeline = firings.timeline
        self.events = events = firings.events
        ode = firings.ode
        self.wrt = wrt
        self.editor = self.timetable = self.cascade = None
        if events.switches is not None:
            self.editor = ModeEditor(
                loops, ode, events.switches, firings.f.params, timeline.direction
            )
            if events.timed_count:
                self.timetable = Timetable(self.editor, timeline)
        self.agenda = agenda = Agenda(loops, events, timeline, self.timetable)
        if agenda.has_conditions:
            self.cascade = Cascade(agenda, ode, firings.f.params)
        self._primal_constraints = Constraints.of(loops, ode.primal)
        self._moving_ends = [bool(wrt and wrt.times and traced) for traced in events.traced_ends]

        declared = events.declared
        if declared:
            self.rows = agenda.table([event.rows for event in declared])
            self.terminals = agenda.table(
                [event.terminal if isinstance(event, WatchedEvent) else 0 for event in declared]
            )
            self._first_rows = agenda.table([0, *accumulate(event.rows for event in declared)])
            self._has_action = agenda.table([event.action is not None for event in declared]) > 0
        if agenda.has_conditions:
            marking = [event.marks_switch for event in events.watched_events]
            self._marks_switch = agenda.for_each_condition(marking) > 0
        if events.switches is not None:
            switches = events.switches
            conditions = [False] * (events.first_timed - events.first_condition)
            kinks = [*switches.is_kink, *conditions, *switches.is_timed_kink, False]
            self._is_kink = agenda.table(kinks) > 0
        if events.jumps.count:
            self._sorted_jumps = loops.host.sort(timeline.jumps[: events.jumps.count])

    def cross(
        self, s: Scalar, y: Array, ledger: Ledger, zeros: Zeros | None, passes_timed: Scalar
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

        state = _Round(pending, y, y, ledger, self._first_levels(scene, y))
        state = loops.while_loop(
            lambda state: scalars.logical_not(state.is_over), next_round, state
        )

        y_seen = self._closed(s, state.y, passage)
        log = state.ledger.log
        if log is not None:
            if self.editor is not None:
                log = logged(loops, log, self.inert(y_before, y_seen))
            assert log is not None
            seen = scalars.where(state.acted, log.latest.total, log.latest.seen)
            log = log._replace(latest=log.latest._replace(seen=seen))
        y = y_seen
        stopped = state.stopper != NONE
        if any(event.terminal for event in self.events.watched_events):
            y, log = loops.rarely(stopped, partial(self._stopped, scene, state), (y, log))
        return Crossed(y, y_seen, state.ledger._replace(log=log), state.acted, stopped)

    def inert(self, y: Array, y_after: Array) -> Firing:
        """The firing that logs a mere change of the mode."""
        return inert(y, y_after, self.firings.no_sides(), self.firings.ode.lifts > 0)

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
        at_ends = s == timeline.start, s == timeline.end
        is_pinned = (self._moving_ends[0] & at_ends[0]) | (self._moving_ends[1] & at_ends[1])

        next_known, stop_known = timeline.jumps_at(s) if timeline.has_jumps else (0, 0)
        markers = 0
        if events.jumps.count:
            jumps = self._sorted_jumps
            due = loops.count_up_to(jumps, s) - timeline.count_before(jumps, s)
            params = self.firings.f.params[: self.firings.ode.primal.param_count]
            counts = loops.rarely(
                at_ends[0] | at_ends[1],
                lambda _: events.jumps.count_at_end(loops, params, timeline.direction * s),
                True,
            )
            are_skipped = is_pinned | scalars.logical_not(counts)
            next_known = next_known + scalars.where(are_skipped, due, 0)
            markers = scalars.where(are_skipped, 0, due)
        early, late = timeline.shifts_around(s, beyond_ends=markers > 0)

        margins = conditions = carried = None
        surface = NONE
        if self.cascade is not None:
            carried = self.cascade.directions > 1
        if zeros is not None and self.cascade is not None:
            own = slice(events.first_condition, None)
            conditions = zeros.crossed[own] & (self.cascade.directions * zeros.sides[own] <= 0)
            markers = markers + loops.integer(host.sum(conditions & self._marks_switch))
        if zeros is not None and events.first_condition:
            # The slope at the end of the span is that of the branches which led there.
            margins = zeros.crossed[: events.first_condition] & (s < timeline.end)
            is_alone = scalars.logical_not(passes_timed) & (next_known == stop_known)
            surface = self._surface(t, y, margins, is_alone)
            only_surface = self.agenda.only(surface, events.first_condition)
            margins = host.where(surface == NONE, margins, only_surface)

        back = self.firings.no_sides().first if zeros is None else zeros.back
        before = self._side(early, back)
        beyond = self._side(late, -back)
        after = loops.xp.concat([beyond[:1], loops.xp.zeros_like(back[1:])])
        scene = _Scene(s, t, zeros, before, after, beyond, markers, surface, is_pinned)
        next_timed = scalars.where(passes_timed, 0, events.timed_count)
        return scene, Pending(next_timed, margins, next_known, stop_known, conditions, carried)

    def _side(self, time_shift: Scalar, shift: Array) -> Array:
        loops = self.loops
        time = shift[:1] + loops.to_device(time_shift, loops.dtype)
        return loops.xp.concat([time, shift[1:]])

    def _surface(self, t: Array, y: Array, margins: Array, is_alone: Scalar) -> Scalar:
        """The margin along which the state starts to slide, or `NONE`.

        Beside other changes it does not start. The state then comes back to the switch at once.
        """
        editor = self.editor
        assert editor is not None
        if not editor.switches.slides:
            return NONE
        loops = self.loops
        count = editor.switches.count
        crossed = margins[:count]
        surface = self.agenda.first_of(crossed & ~self._is_kink[:count])
        may_start = is_alone & (surface < count) & loops.scalars.logical_not(editor.is_sliding(y))
        starts = loops.rarely(
            may_start, lambda _: editor.would_slide(t, y, crossed, surface), False
        )
        return loops.scalars.where(starts, surface, NONE)

    def _first_levels(self, scene: _Scene, y: Array) -> Levels | None:
        """The conditions before the firings, if any of these can change them."""
        events = self.events
        has_actions = any(event.action for event in events.declared)
        can_change = has_actions or events.switches or self.firings.constraints
        if self.cascade is None or not can_change:
            return None
        if scene.zeros is None:
            return self.cascade.at_start(scene.t, y)
        own = slice(events.first_condition, None)
        values = scene.zeros.values[own]
        is_at_zero = scene.zeros.crossed[own] | (values == 0)
        return Levels(values, self.loops.host.where(is_at_zero, 0.0, scene.zeros.sides[own]))

    def _stopped(
        self, scene: _Scene, state: _Round, ending: tuple[Array, Log | None]
    ) -> tuple[Array, Log | None]:
        """The final state, which is the one at the moving time of the terminal event."""
        y, log = ending
        firing = self.inert(y, y)._replace(
            trigger=state.stopper,
            row=FINAL,
            is_inert=False,
            sides=Sides(scene.before, scene.after, scene.after),
            y_first=state.y_first,
        )
        y = self.firings.report(*self.firings.arrive(scene.s, firing), 0)
        return y, logged(self.loops, log, firing._replace(y_after=y))

    # One firing

    def _fired(self, scene: _Scene, cue: Cue, state: _Round) -> _Round:
        """The state of the loop after one more firing."""
        loops = self.loops
        scalars = loops.scalars
        firings = self.firings
        acts = False
        if self.events.declared:
            acts = (cue.event != NONE) & loops.flag(
                self.agenda.look_up(self._has_action, cue.event)
            )
        firing, state = self._firing(scene, cue, state)

        times, y = firings.arrive(scene.s, firing)
        firing, state = self._counted(firing, cue, times, y, state)
        if self.editor is None:
            y = firings.act(firing, times, y)
        else:
            y = self._acted_with_modes(scene, cue, firing, acts, times, y)
        y_after = firings.depart(scene.s, firing, times, y)

        if state.ledger.log is not None:
            y_acted = None if firing.y_acted is None else y
            firing = firing._replace(y_acted=y_acted, y_after=y_after)
            keep = partial(logged, loops, firing=firing)
            log = loops.when(scalars.logical_not(firing.is_inert), keep, state.ledger.log)
            state = state._replace(ledger=state.ledger._replace(log=log))
        state = state._replace(y=y_after, acted=state.acted | acts)
        return self._with_carried(scene, cue, acts, state)

    def _firing(self, scene: _Scene, cue: Cue, state: _Round) -> tuple[Firing, _Round]:
        """The firing of a cue, as far as it is known beforehand."""
        loops = self.loops
        xp = loops.xp
        scalars = loops.scalars
        events = self.events

        def either(condition: Scalar, one: Array, other: Array) -> Array:
            return xp.where(loops.to_device(condition, xp.bool), one, other)

        is_own = scalars.logical_not(cue.is_carried)
        is_timed = (cue.trigger >= events.first_timed) & (cue.trigger < events.first_known)
        is_jump = (cue.trigger >= events.first_known) & (cue.event == NONE)
        marks_switch = is_jump
        if self.cascade is not None:
            own = self.agenda.only(
                cue.trigger - events.first_condition, self._marks_switch.shape[0]
            )
            marks_switch = is_jump | (is_own & loops.flag(loops.host.any(own & self._marks_switch)))
        y_first = state.y_first
        if self.timetable is not None:
            # A timed margin is what it is only once those before it have passed.
            y_first = either(is_timed & is_own, state.y, y_first)

        # Any jump in `f` belongs to the first declared switch, or without one to the first firing.
        flips = state.has_flipped | (scene.markers == 0) | marks_switch
        after = either(marks_switch, scene.beyond, scene.after)
        sides = Sides(
            first=scene.before,
            arriving=either(state.has_flipped, after, scene.before),
            departing=either(flips, after, scene.before),
        )
        trigger = scalars.where(is_timed & scene.is_pinned, NONE, cue.trigger)
        is_kink = False
        if self.editor is not None:
            is_kink = is_own & loops.flag(self.agenda.look_up(self._is_kink, cue.trigger))
        firing = self.inert(state.y, state.y)._replace(
            trigger=trigger,
            event=cue.event,
            entry=cue.entry,
            is_kink=is_kink,
            is_inert=self._is_inert(trigger, cue.event, is_jump, is_kink),
            sides=sides,
            y_first=y_first,
        )
        return firing, state._replace(y_first=y_first, has_flipped=flips)

    def _is_inert(self, trigger: Scalar, event: Scalar, is_jump: Scalar, is_kink: Scalar) -> Scalar:
        """Whether a firing changes no derivative, so that a sweep can do without it."""
        if self.firings.constraints is not None:
            return False
        is_still = trigger == NONE
        if not (self.wrt and self.wrt.jumps) and not self.events.delay_params:
            is_still = is_still | is_jump
        if not self.firings.ode.lifts:
            is_still = is_still | is_kink
        return is_still & (event == NONE)

    def _counted(
        self, firing: Firing, cue: Cue, times: Array, y: Array, state: _Round
    ) -> tuple[Firing, _Round]:
        """Count a firing of the user's, report it if there is room, and see if it is terminal."""
        counts = state.ledger.counts
        if counts is None:
            return firing, state
        loops = self.loops
        scalars = loops.scalars
        look_up = self.agenda.look_up
        is_event = cue.event != NONE
        earlier = loops.scalar(look_up(counts, cue.event))
        has_room = is_event & (earlier < loops.scalar(look_up(self.rows, cue.event)))
        row = loops.integer(loops.scalar(look_up(self._first_rows, cue.event)) + earlier)
        outputs = state.ledger.outputs
        if outputs is not None and self.events.rows:

            def write(outputs: Buffer) -> Buffer:
                report = self.firings.report(times, y, cue.entry)
                return loops.write(outputs, scalars.where(has_room, row, 0), report[None, :])

            outputs = loops.when(has_room, write, outputs)
        counts = loops.host.where(self.agenda.only(cue.event, counts.shape[0]), counts + 1, counts)
        is_last = is_event & (earlier + 1 == loops.scalar(look_up(self.terminals, cue.event)))
        state = state._replace(
            ledger=state.ledger._replace(outputs=outputs, counts=counts),
            stopper=scalars.where(is_last & (state.stopper == NONE), cue.trigger, state.stopper),
        )
        return firing._replace(row=scalars.where(has_room, row, NONE)), state

    def _with_carried(self, scene: _Scene, cue: Cue, acts: Scalar, state: _Round) -> _Round:
        """The state of the loop, with the conditions pending that a firing has set off."""
        cascade = self.cascade
        ledger = state.ledger
        if cascade is None or state.levels is None or ledger.counts is None:
            return state
        loops = self.loops
        values = cascade.values(scene.t, state.y)
        slack = 0.0 if scene.zeros is None else scene.zeros.slack[self.events.first_condition :]
        carried = cascade.after(cue, acts, state.levels, values, slack)
        # Events that set each other off without end stop once one has no room left.
        goes_on = loops.flag(loops.host.all((ledger.counts <= self.rows) | (self.rows == 0)))
        if scene.zeros is None:
            # A switch at `t0` is not crossed within the span.
            goes_on = goes_on & acts
        return state._replace(
            pending=state.pending._replace(
                carried=(state.pending.carried | carried.fires) & goes_on
            ),
            levels=carried.levels,
            ledger=ledger._replace(ignored=ledger.ignored | carried.is_ignored),
        )

    # Its change of the mode

    def _acted_with_modes(
        self, scene: _Scene, cue: Cue, firing: Firing, acts: Scalar, times: Array, y: Array
    ) -> Array:
        """The state after a firing's action, with the branches held that are right from then on."""
        editor = self.editor
        assert editor is not None
        loops = self.loops
        scalars = loops.scalars
        events = self.events
        count = editor.switches.count
        own = scalars.where(cue.is_carried, NONE, cue.trigger)
        is_switch = (cue.event == NONE) & (own < events.first_known)
        # If the slide is to go on, the state comes back to its switch at once, and starts anew.
        y = editor.without_slide(y, ends=acts | is_switch, to_far_side=own == count)
        margins = editor.margins(scene.t, y) if count else None

        y = self.firings.act(firing, times, y)
        if self.timetable is not None:
            passed = loops.scalar(own - events.first_timed)
            last = editor.read(y, "last_passed")
            y = editor.written(
                y, last_passed=scalars.where(is_switch & (passed >= 0), passed, last)
            )
        if margins is None:
            return y

        crossed = margins > margins if scene.zeros is None else scene.zeros.crossed[:count]
        # A switch that has crossed has a firing of its own, unless an action comes after that.
        is_exempt = crossed & scalars.logical_not(acts)

        def wrong_in(y: Array) -> Array:
            new = editor.margins(scene.t, y)
            return (new < 0) & (new != margins) & ~is_exempt

        y_held = editor.chosen(scene.t, y, self.agenda.only(own, count) | wrong_in(y))
        if editor.switches.slides and scene.zeros is not None:
            starts = (own == scene.surface) & (own != NONE)
            y_held = loops.rarely(
                starts, lambda _: editor.sliding(scene.t, y, crossed, own), y_held
            )
        if self._primal_constraints is None:
            return y_held
        constraints = self._primal_constraints
        t = self.firings.constraint_time(scene.s)

        def settle(state: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
            rounds_left, z = state
            z = constraints.consistent(t, z, editor.params)
            wrong = wrong_in(z)
            rounds_left = scalars.where(loops.flag(loops.host.any(wrong)), rounds_left - 1, 0)
            return rounds_left, editor.chosen(scene.t, z, wrong)

        start = count + SETTLING_ROUNDS, editor.primal(y_held)
        _, settled = loops.while_loop(lambda state: state[0] > 0, settle, start)
        return editor.copied(y_held, settled)
