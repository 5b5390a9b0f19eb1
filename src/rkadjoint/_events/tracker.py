"""The events of one forward pass: what it asks about each step, and does between two steps."""

from functools import partial
from math import inf
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._contract.loops import Buffer
from rkadjoint._events.firing import NO_FAMILY, NO_ROW, Crossing, Firing, Firings, Log
from rkadjoint._events.location import Armed, Finding, Locator
from rkadjoint._methods.method import Method, Step
from rkadjoint._typing import Array, Scalar

QUICK = 16
"""In resolutions of time: a gap between two crossings that is hardly one."""
MOST_QUICK = 16
"""So many such gaps in a row, and two more for each condition, are events that pile up."""
BACK = 4
"""The factor by which a look back before a zero grows, and its margin once it gets there."""


class Track(NamedTuple):
    """What the events remember along the solution."""

    log: Log | None
    counts: tuple[Scalar, ...]
    stopped: Scalar
    armed: Armed | None
    scale: Scalar
    """The longest step so far."""
    last: Scalar
    """Where a condition last crossed zero."""
    quick: Scalar
    holding: Scalar
    """Whether the branches of `f` are held."""
    slid: Scalar = False
    """Whether they were released because the state slides along a switch."""
    misses: Scalar = 0.0
    """How often a step has been aimed at the next zero."""


class Crossed(NamedTuple):
    y: Array
    outputs: Buffer | None
    track: Track
    acted: Scalar


class Tracker:
    def __init__(self, firings: Firings, method: Method, rtol: Scalar) -> None:
        self.firings, self.method, self.loops = firings, method, firings.loops
        self.f, self.timeline, self.hold = firings.f, firings.timeline, firings.ode.events.hold
        watched = firings.watched
        self.locator = Locator(method, self.f, self.timeline, watched, rtol) if watched else None
        counts = [family.count for family in watched]
        self.most_quick = MOST_QUICK + 2 * sum(counts)
        self._directions, self._acts = (
            self.loops.to_host(np.repeat(np.array(x, float), counts))
            for x in (
                [family.direction for family in watched],
                [not (family.marks_switch or family.is_located) for family in watched],
            )
        )

    def _time(self, s: Scalar) -> Array:
        return self.timeline.on_device(self.timeline.time_after(s))

    def begin(self, y: Array, outputs: Buffer | None, logged_steps: int | None) -> Crossed:
        """After any events at `t0`. With `logged_steps`, the firings are kept for a sweep."""
        loops, firings, s = self.loops, self.firings, self.timeline.start
        log = None if logged_steps is None else firings.open_log(y, logged_steps)
        y = self.hold(self._time(s), y, True, *self.f.params) if self.hold else y
        crossing = Crossing(y, outputs, log, (0,) * len(firings.families), False, False)
        if self.timeline.has_jumps:
            due, back = firings.due(s, None), loops.zeros((firings.width,))
            fire = partial(firings.fire, s, due, back)
            crossing = loops.rarely(self.timeline.is_jump(s), fire, crossing)
        y, outputs, log, counts, acted, _ = crossing
        log, holding = firings.marked(log, 0, acted), self.hold is not None
        return Crossed(y, outputs, Track(log, counts, False, None, 0.0, -inf, 0, holding), acted)

    def arm(self, track: Track, y: Array, size: Scalar) -> Track:
        """A condition that is zero at the start does not fire. Its side is where it heads."""
        if self.locator is None:
            return track
        values = self.locator.at(self.timeline.start, y)
        ahead = self._ahead(self.timeline.start, y, size)
        sides = self.locator.sign(self.loops.host.where(values == 0, ahead, values))
        return track._replace(armed=Armed(values, sides))

    def _ahead(self, s: Scalar, y: Array, scale: Scalar) -> Array:
        """The conditions a little further along the tangent."""
        assert self.locator is not None
        way = self.loops.scalars.minimum(self._look(s, scale), self.timeline.end - s)
        slope = self.f(self.timeline.on_device(self.timeline.time_after(s)), y)
        return self.locator.at(s + way, y + (self.timeline.direction * way) * slope)

    def _look(self, s: Scalar, scale: Scalar) -> Scalar:
        return self.loops.eps**0.5 * scale + QUICK * self.timeline.resolution(s, scale)

    def inspect(
        self, track: Track, s: Scalar, s_next: Scalar, y: Array, taken: Step, passed: Scalar
    ) -> Finding | None:
        if self.locator is None or track.armed is None:
            return None
        locator, armed = self.locator, track.armed
        scale = self.loops.scalars.maximum(track.scale, s_next - s)
        nothing = Finding(inf, armed, armed.sides > 1, False, 0.0, True)
        return self.loops.rarely(
            passed,
            lambda _: locator.inspect(s, s_next, y, taken, armed, scale, track.misses),
            nothing,
        )

    def is_crossing(self, s: Scalar, found: Finding | None) -> Scalar:
        at_zero = found is not None and self.loops.flag(self.loops.host.any(found.crossed))
        return self.timeline.is_jump(s) | at_zero if self.timeline.has_jumps else at_zero

    def advance(self, track: Track, size: Scalar, found: Finding | None) -> Track:
        """Over an accepted step."""
        scale = self.loops.scalars.maximum(track.scale, size)
        return track._replace(armed=found and found.armed, scale=scale)

    def cross(
        self,
        start: Crossed,
        s: Scalar,
        s_next: Scalar,
        y: Array,
        taken: Step,
        found: Finding | None,
    ) -> Crossed:
        """The events at the end of the step from `y`."""
        loops, firings, track = self.loops, self.firings, start.track
        crossing = Crossing(start.y, start.outputs, track.log, track.counts, False, False)
        fires, back = None, loops.zeros((firings.width,))
        if found is not None:
            fires = found.crossed & (self._directions * found.armed.sides <= 0)
            way, back, earlier = self._back(s, s_next, y, taken, found, track.scale)
            if track.log or firings.ode.lifts:
                back = self._only_if_needed(back, s_next, start.y, s_next - track.last > 2 * way)
        y, outputs, log, counts, acted, stopped = firings.fire(
            s_next, firings.due(s_next, fires), back, crossing
        )
        track = track._replace(log=log, counts=counts, stopped=stopped)
        if found is not None:
            is_quick = s_next - track.last <= QUICK * self.timeline.resolution(s_next, track.scale)
            rates = (found.armed.values - earlier) / way
            track = track._replace(
                armed=self._rearmed(s_next, y, found, fires, rates, track.scale),
                last=s_next,
                misses=0.0,
                quick=loops.scalars.where(
                    is_quick | loops.scalars.logical_not(found.clear), track.quick + 1, 0
                ),
            )
        return Crossed(y, outputs, track, acted)

    def _back(
        self, s: Scalar, s_next: Scalar, y: Array, taken: Step, found: Finding, scale: Scalar
    ) -> tuple[Scalar, Array, Array]:
        """A point shortly before the zeros: how far back, the shift there, and the conditions."""
        loops, host, locator, size = self.loops, self.loops.host, self.locator, s_next - s
        assert locator is not None

        def look(state: Any) -> Any:
            way = loops.scalars.minimum(BACK * state[0], size)
            theta = host.asarray([1 - way / size])
            y_back = self.method.interpolate(self.timeline.direction * size, theta, y, taken)[0, :]
            values = locator.at(s_next - way, y_back)
            behind = loops.flag(host.all(~found.crossed | (found.armed.sides * values > 0)))
            return way, y_back, values, loops.scalars.where(way < size, state[3] + behind, 2)

        start = self.timeline.resolution(s_next, scale), y, found.armed.values, 0
        way, y_back, values, _ = loops.while_loop(lambda state: state[3] < 2, look, start)
        xp, count = loops.xp, self.firings.width - 1
        shift = xp.reshape(loops.to_device(-self.timeline.direction * way, loops.dtype), (1,))
        back = xp.concat([shift, y_back[:count] - taken.y_next[:count]])
        return (
            way,
            xp.where(loops.to_device(host.any(found.crossed), xp.bool), back, xp.zeros_like(back)),
            values,
        )

    def _only_if_needed(self, back: Array, s: Scalar, y: Array, alone: Scalar) -> Array:
        """`back` without its shift of the state, if `f` is continuous across the zeros at `y`.

        The shift biases the derivative of each firing a little, and a cycle compounds that. The
        test reaches twice as far back, so the zeros must be `alone` there.
        """
        loops, xp, ode = self.loops, self.loops.xp, self.firings.ode.primal
        t = self.timeline.on_device(self.timeline.time_before(s)) + xp.real(back[0])
        multiples = loops.to_device(loops.to_host(np.array([[2.0], [1.0], [-1.0]])), loops.dtype)
        slopes = self.f.adapter.vmap(
            lambda y, t, *params: ode.rhs(t, y, *params),
            (y[None, : ode.size] + multiples * back[None, 1:],),
            (t, *self.f.params[: ode.param_count]),
        )
        far, before, after = (slopes[k, :] for k in range(3))
        smooth = BACK * (xp.abs(far - before) + loops.eps * xp.abs(before))
        continuous = xp.all(xp.abs(after - before) <= smooth) & loops.to_device(alone, xp.bool)
        return xp.concat([back[:1], xp.where(continuous, xp.zeros_like(back[1:]), back[1:])])

    def _rearmed(
        self, s: Scalar, y: Array, found: Finding, fires: Array, rates: Array, scale: Scalar
    ) -> Armed:
        """A condition that its action leaves at zero stays on the side that it came from, unless
        it goes on through. So a ball that stops dead fires again, and does not sink."""
        host, locator, (landed, sides) = self.loops.host, self.locator, found.armed
        assert locator is not None
        values = locator.at(s, y)
        new = host.where(
            values == landed, host.where(found.crossed, -sides, sides), locator.sign(values)
        )
        if not any(
            x.action and not (x.marks_switch or x.is_located) for x in self.firings.families
        ):
            return Armed(values, new)
        heading = locator.sign(self._ahead(s, y, scale) - values)
        slack = QUICK * self.timeline.resolution(s, scale) * host.abs(rates)
        at_zero = fires & (self._acts > 0) & (host.abs(values) <= BACK * host.abs(landed) + slack)
        through = (heading == -sides) | (rates == 0)
        new = host.where(new == 0, heading, new)
        return Armed(values, host.where(at_zero, host.where(through, -sides, sides), new))

    def is_overrun(self, track: Track) -> Scalar:
        """Whether events have piled up, or passed the room for them."""
        overrun = (track.quick > self.most_quick) & self.loops.scalars.logical_not(track.holding)
        for family, count in zip(self.firings.families, track.counts, strict=True):
            overrun = overrun | (count > family.rows) if family.rows else overrun
        return overrun

    def release(self, track: Track, step: Scalar, s: Scalar, y: Array) -> tuple[Array, Track]:
        """From `step` on, let `f` choose its branches at every stage."""
        assert self.hold is not None and self.locator is not None and track.armed is not None
        loops, firings, log = self.loops, self.firings, track.log
        y = self.hold(self._time(s), y, False, *self.f.params)
        if log:
            acted = loops.get(log.totals, step)[1]
            log = firings.logged(
                log, Firing(NO_FAMILY, 0, 1.0, NO_ROW, y, y, y, firings.no_sides())
            )
            log = firings.marked(log, step, acted)
        armed = track.armed._replace(values=self.locator.at(s, y))
        return y, track._replace(
            log=log, armed=armed, quick=0, holding=False, slid=track.quick > self.most_quick
        )
