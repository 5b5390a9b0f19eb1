"""Carrying out the events at one time, in their order; and the log from which they are undone."""

from functools import partial
from itertools import accumulate
from math import nan
from typing import Any, NamedTuple

from rkadjoint._contract.loops import Buffer, Loops
from rkadjoint._events import saltation
from rkadjoint._events.saltation import AFTER, BEFORE, CHOICE, Bars, Point, slope_beside
from rkadjoint._problem.constraints import Constraints
from rkadjoint._problem.equation import EventGroup, Field, Ode
from rkadjoint._problem.inputs import Wrt
from rkadjoint._problem.timeline import Timeline
from rkadjoint._typing import Array, Scalar

NO_ROW, FINAL = -1, -2
"""Where the record of a firing goes, if not to a row of its own."""
NO_FAMILY = -1
"""For a change of the state that has no derivative."""


class Firing(NamedTuple):
    family: Scalar
    member: Scalar
    weight: Scalar
    """1, or NaN if two switches coincide, so that neither can be credited with the jump in `f`."""
    row: Scalar
    y_first: Array
    y: Array
    y_after: Array
    sides: Array


class Log(NamedTuple):
    firings: Buffer
    totals: Buffer
    """For each time of the grid: how many firings there have been, and whether one acted there."""
    total: Scalar


class Crossing(NamedTuple):
    """What the firings at one time change."""

    y: Array
    outputs: Buffer | None
    log: Log | None
    counts: tuple[Scalar, ...]
    """How often each family has fired."""
    acted: Scalar
    """Whether an action of the user's has run, which an output at this time then sees."""
    stopped: Scalar


class Firings:
    """For the families of `ode`, whose slope is `f`, when it is differentiated by `wrt`."""

    def __init__(
        self, loops: Loops, ode: Ode, f: Field, timeline: Timeline, wrt: Wrt | None
    ) -> None:
        self.loops, self.f, self.timeline, self.ode = loops, f, timeline, ode
        self.families, self.moves_jumps = ode.events.families, bool(wrt and wrt.jumps)
        self.rows = list(accumulate((family.rows for family in self.families), initial=0))
        self.spans = spans_of(self.families)
        self.watched = tuple(family for family in self.families if family.condition)
        self.width = 1 + (ode.primal.size if self.watched else 0)
        self.constraints = Constraints.of(loops, ode)
        moving = bool(wrt and wrt.times)
        self.fixed_ends = [not (moving and traced) for traced in ode.events.traced_ends]

    def matters(self, family: EventGroup) -> bool:
        """A jump whose time has no derivative only restarts the steps."""
        acts = family.action or family.record or self.constraints
        return bool(acts or family.condition or self.moves_jumps)

    def _time_beside(self, s: Scalar) -> Array:
        """At which the constraints must hold after the firings at `s`."""
        timeline, where = self.timeline, self.loops.scalars.where
        after, before = (
            self.loops.scalar(x(s)) for x in (timeline.time_after, timeline.time_before)
        )
        return timeline.on_device(where(s < timeline.end, after, before))

    def due(self, s: Scalar, crossed: Array | None) -> list[Array]:
        """For each family, which members fire at `s`, given the conditions that do."""
        timeline, found = self.timeline, []
        for family, span in zip(self.families, self.spans, strict=True):
            if family.condition:
                # The slope at the end of the span is that of the branches which led there.
                fires = not family.is_located or s < timeline.end
                found.append(None if crossed is None else crossed[span] & fires)
                continue
            fires = timeline.jumps[span] == s
            for k, end in enumerate((timeline.start, timeline.end)):
                if not family.at_ends[k] or (family.marks_switch and not self.fixed_ends[k]):
                    fires = fires & (s != end)
            found.append(fires)
        return found

    # Forwards

    def open_log(self, y: Array, most_steps: int) -> Log:
        loops, sides = self.loops, self.no_sides()
        room = sum(family.rows or family.count for family in self.families) + 1
        firings = loops.shelf(room, lambda: Firing(0, 0, 1.0, 0, y, y, y, sides))
        return Log(firings, loops.shelf(most_steps + 1, lambda: (0, False)), 0)

    def logged(self, log: Log | None, firing: Firing) -> Log | None:
        return log and Log(
            self.loops.put(log.firings, log.total, firing), log.totals, log.total + 1
        )

    def marked(self, log: Log | None, step: Scalar, acted: Scalar) -> Log | None:
        return log and log._replace(totals=self.loops.put(log.totals, step, (log.total, acted)))

    def _which(self, family: EventGroup, member: Scalar, weight: Scalar) -> Array:
        host = self.loops.host
        return self.timeline.on_device(host.where(host.arange(family.count) == member, weight, 0.0))

    def fire(self, s: Scalar, due: list[Array], back: Array, crossing: Crossing) -> Crossing:
        """`back` shifts the time and the state to just before the zeros that were found."""
        loops, host, scalars = self.loops, self.loops.host, self.loops.scalars
        t, y_first = self.timeline.on_device(self.timeline.direction * s), crossing.y
        present = [k for k, fires in enumerate(due) if fires is not None]
        switches = sum(
            loops.integer(host.sum(due[k])) for k in present if self.families[k].marks_switch
        )
        weight = self._weight(s, y_first, back, switches)
        # Any jump in f belongs to the first switch, or without one to the first event.
        state, stops = (crossing, False), []
        for k in present:
            family, order = self.families[k], host.arange(self.families[k].count)

            def next_member(after: Scalar, k: int = k, order: Array = order) -> Scalar:
                later = due[k] & (order > after)
                return loops.integer(host.min(host.where(later, order, order.shape[0])))

            def is_due(loop: Any, count: int = family.count) -> Scalar:
                return loop[0] < count

            def fire_one(loop: Any, k: int = k, family: EventGroup = family) -> Any:
                member, (crossing, flipped) = loop
                flips = flipped | (switches == 0) | family.marks_switch
                sides = self._sides(s, y_first, family, back, flipped, flips)
                own_weight = weight if family.marks_switch else 1.0
                firing = Firing(k, member, own_weight, NO_ROW, y_first, crossing.y, None, sides)
                return next_member(member), (self._fired(s, t, firing, crossing), flips)

            if self.matters(family):
                _, state = loops.while_loop(is_due, fire_one, (next_member(-1), state))
            else:
                state = state[0], state[1] | loops.flag(host.any(due[k]))
            stops += [k] * bool(family.terminal)
        crossing = state[0]
        for k in stops:
            ends = (crossing.counts[k] >= self.families[k].terminal) & scalars.logical_not(
                crossing.stopped
            )
            sides = self._sides(s, y_first, self.families[k], back, True, True)
            stop = Firing(k, 0, 1.0, FINAL, y_first, crossing.y, None, sides)
            crossing = loops.rarely(ends, partial(self._stopped, t, stop), crossing)
        return crossing

    def no_sides(self) -> Array:
        return self.loops.zeros((CHOICE + 1, self.width))

    def _sides(
        self, s: Scalar, y: Array, family: EventGroup, back: Array, flipped: Scalar, flips: Scalar
    ) -> Array:
        loops, xp, timeline = self.loops, self.loops.xp, self.timeline

        def shift(time: Scalar, state: Array) -> Array:
            return xp.concat([xp.reshape(loops.to_device(time, loops.dtype), (1,)), state])

        early, late = timeline.shifts_around(s, beyond_ends=family.marks_switch)
        still = xp.zeros_like(back[1:])
        choice = shift(timeline.shifts_around(s, beyond_ends=False)[1], still)
        if family.is_located:
            return xp.stack([xp.zeros_like(back)] * CHOICE + [choice])
        behind, ahead = back[1:], -back[1:] if family.marks_switch else still
        if self.ode.events.hold and family.marks_switch and not family.condition:
            # No held branch changes at an end of the span, so there `f` must choose for itself.
            at_end = loops.to_device((s == timeline.start) | (s == timeline.end), xp.bool)
            holds = xp.arange(self.width - 1, device=loops.device) >= self.ode.events.first_held
            behind, ahead = (
                xp.where(at_end & holds, -y[: self.width - 1], x) for x in (behind, ahead)
            )
        before, after = shift(early + back[0], behind), shift(late - back[0], ahead)
        sides = (
            xp.where(loops.to_device(flag, xp.bool), after, before) for flag in (flipped, flips)
        )
        return xp.stack([before, *sides, choice])

    def _weight(self, s: Scalar, y: Array, back: Array, switches: Scalar) -> Scalar:
        loops, xp = self.loops, self.loops.xp
        marking = [x for x in self.families if x.marks_switch]
        if sum(x.count for x in marking) < 2 or not any(map(self.matters, marking)):
            return 1.0

        def unless_f_jumps(_: Scalar) -> Scalar:
            t = self.timeline.on_device(self.timeline.direction * s)
            sides = self._sides(s, y, marking[0], back, False, True)
            before, after = (slope_beside(self.f, t, y, sides[k, :]) for k in (BEFORE, AFTER))
            jumps = xp.max(xp.abs(before - after)) > loops.eps ** (1 / 3) * xp.max(xp.abs(before))
            return loops.scalars.where(loops.flag(jumps), nan, 1.0)

        return loops.rarely(switches > 1, unless_f_jumps, 1.0)

    def _call(self, function: Any, t: Array, firing: Firing) -> Array:
        which = self._which(self.families[firing.family], firing.member, firing.weight)
        return function(t, firing.y_first, firing.y, which, firing.sides, *self.f.params)

    def _fired(self, s: Scalar, t: Array, firing: Firing, crossing: Crossing) -> Crossing:
        k, (y, outputs, log, counts, acted, stopped) = firing.family, crossing
        family = self.families[k]
        if family.rows and outputs is not None:
            row = self.rows[k] + self.loops.scalars.minimum(counts[k], family.rows - 1)
            record = self._call(family.record, t, firing)[None, :]
            room = counts[k] < family.rows
            outputs = self.loops.when(room, lambda x: self.loops.write(x, row, record), outputs)
            firing = firing._replace(row=self.loops.scalars.where(room, row, NO_ROW))
        y = self._call(family.action, t, firing) if family.action else y
        if self.constraints:
            y = self.constraints.consistent(self._time_beside(s), y, self.f.params)
        acts = not (family.marks_switch or family.is_located)
        counts = (*counts[:k], counts[k] + 1, *counts[k + 1 :])
        log = self.logged(log, firing._replace(y_after=y))
        return Crossing(y, outputs, log, counts, acted | acts, stopped)

    def _stopped(self, t: Array, firing: Firing, crossing: Crossing) -> Crossing:
        y = self._call(self.families[firing.family].record, t, firing)
        log = self.logged(crossing.log, firing._replace(y_after=y))
        return crossing._replace(y=y, log=log, stopped=True)

    # Again, and backwards

    def _range(self, log: Log, step: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """The firings at the time before `step`, and whether one acted."""
        loops, scalars = self.loops, self.loops.scalars
        earlier = loops.get(log.totals, scalars.maximum(step - 1, 0))[0]
        return scalars.where(step > 0, earlier, 0), *loops.get(log.totals, step)

    def state_before(self, log: Log, step: Scalar, y: Array) -> Array:
        """The state with which `step` starts, given that with which the one before ended."""
        first, stop, _ = self._range(log, step)
        return self.loops.rarely(
            stop > first, lambda _: self.loops.get(log.firings, stop - 1).y_after, y
        )

    def state_after(self, log: Log, step: Scalar, y: Array) -> Array:
        """The state with which `step` ended, given that with which the next starts."""
        first, stop, _ = self._range(log, step + 1)
        return self.loops.rarely(stop > first, lambda _: self.loops.get(log.firings, first).y, y)

    def undo(
        self, log: Log, step: Scalar, s: Scalar, bars: Bars, output_bars: Array, seen_bar: Any
    ) -> Bars:
        """The cotangents before the firings at `s`, the time before `step`.

        `seen_bar()` is what outputs at `s` add. They see the state after an action, and are taken
        off again before it, where the caller adds them.
        """
        loops, xp, (first, stop, acted) = self.loops, self.loops.xp, self._range(log, step)

        def undo_all(bars: Bars) -> Bars:
            seen = seen_bar()
            seen = (
                0
                if seen is None
                else xp.where(loops.to_device(acted, xp.bool), seen, xp.zeros_like(seen))
            )
            _, bars = loops.while_loop(
                lambda x: x[0] > first,
                lambda x: (
                    x[0] - 1,
                    self._undone(loops.get(log.firings, x[0] - 1), s, x[1], output_bars),
                ),
                (stop, bars._replace(y=bars.y + seen, y_first=xp.zeros_like(bars.y))),
            )
            return bars._replace(y=bars.y + bars.y_first - seen, y_first=None)

        return loops.rarely(stop > first, undo_all, bars)

    def _undone(self, firing: Firing, s: Scalar, bars: Bars, output_bars: Array) -> Bars:
        loops, xp, host = self.loops, self.loops.xp, self.loops.host
        t, zeros = self.timeline.on_device(self.timeline.direction * s), xp.zeros_like(bars.y)
        states = firing.y_first, firing.y, firing.y_after
        slopes = [slope_beside(self.f, t, y, firing.sides[k, :]) for k, y in enumerate(states)]
        final, has_row = (
            loops.to_device(x, xp.bool) for x in (firing.row == FINAL, firing.row >= 0)
        )
        row_bar = loops.read(output_bars, loops.scalars.maximum(firing.row, 0), 1)[0, ...]
        record_bar = xp.where(final, bars.y, xp.where(has_row, row_bar, zeros))
        bars = bars._replace(y=xp.where(final, zeros, bars.y))
        slopes[AFTER] = xp.where(final, xp.zeros_like(firing.y), slopes[AFTER])
        if self.constraints:
            at = self.f._replace(rhs=self.ode.rhs), self._time_beside(s), firing.y_after
            y_bar, param_bars = self.constraints.consistent_adjoint(*at, bars.y, bars.params)
            bars = bars._replace(y=y_bar, params=param_bars)

        def undo_family(k: int, family: EventGroup, bars: Bars) -> Bars:
            which, delays = self._which(family, firing.member, firing.weight), None
            if bars.jumps is not None and not family.condition:
                entry = host.arange(bars.jumps.shape[-1]) == self.spans[k].start + firing.member
                delays = self.timeline.on_device(host.where(entry, firing.weight, 0.0))
            at = Point(t, firing.y_first, firing.y, which, firing.sides, tuple(slopes))
            return saltation.adjoint(self.f, family, at, bars, record_bar, delays)

        for k, family in enumerate(self.families):
            if self.matters(family):
                bars = loops.rarely(firing.family == k, partial(undo_family, k, family), bars)
        return bars


def spans_of(families: tuple[EventGroup, ...]) -> list[slice]:
    """Where the members of each stand: among the conditions, or among the known times."""
    spans, starts = [], {False: 0, True: 0}
    for family in families:
        start = starts[family.condition is None]
        starts[family.condition is None] += family.count
        spans.append(slice(start, start + family.count))
    return spans
