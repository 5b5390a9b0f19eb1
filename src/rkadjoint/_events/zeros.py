"""The zeros on which a step has landed, and the sides that the triggers are on around them."""

from typing import NamedTuple

import numpy as np

from rkadjoint._events.firing import FiringMap
from rkadjoint._events.location import Armed, Finding, Locator, SearchedStep
from rkadjoint._events.modes import ModeEditor
from rkadjoint._events.saltation import moved_params
from rkadjoint._problem.switches import Grip
from rkadjoint._typing import Array, Scalar

NEAR = 16
"""A distance from a zero that is hardly one, in resolutions of time."""
BACK = 4
"""The factor by which a look back before a zero grows, and its margin once it gets there."""
FAR_BACK = 1e-3
"""The share of a step over which a condition's change shows whether it jumps at its zero."""


class Zeros(NamedTuple):
    """The zeros at the end of a step. The vectors but `back` are on the host."""

    crossed: Array
    """The marks of the watched triggers that are at or just past zero."""
    fires: Array
    """Those of the conditions among them that have crossed in the direction of their events."""
    values: Array
    sides: Array
    """The values of all the watched triggers, and the sides that they came from."""
    slack: Array
    """How far from zero each may lie after a firing, and still count as at zero."""
    back: Array
    """The shift of the time and of the state to just before the zeros."""
    is_stepped: Scalar = False
    """Whether a condition that fires has jumped to its zero."""


class _LookBack(NamedTuple):
    """A point shortly before the zeros at the end of a step."""

    way: Scalar
    y: Array
    values: Array
    times_behind: Scalar
    """How many looks have found every trigger on the side that it came from."""


class Surveyor:
    """Looks at the watched triggers just before their zeros, and just after.

    `scale` is everywhere the length of the steps that the solution takes when nothing cuts them.
    """

    def __init__(
        self,
        firings: FiringMap,
        locator: Locator,
        editor: ModeEditor | None,
        is_differentiated: bool,
    ) -> None:
        self.loops = loops = firings.loops
        self.timeline = firings.timeline
        self.locator = locator
        self.editor = editor
        self.ode = firings.ode.primal
        self.slope = firings.primal_slope
        self._is_differentiated = is_differentiated
        events = firings.events
        watched = events.watched_events
        self._has_conditions = bool(watched)
        self._has_actions = any(event.action for event in events.declared)
        # A jump of `f` at a zero is none of the conditions' business if it is located.
        self._f_may_jump = not events.are_located or any(x.marks_switch for x in watched)

        counts = [events.first_condition, *(event.count for event in watched)]

        def for_each(of_margins: float, of_events: list[float]) -> Array:
            return loops.to_host(np.repeat([of_margins, *of_events], counts).astype(float))

        self.is_margin = for_each(1, [0] * len(watched)) > 0
        self._acts = for_each(0, [not event.marks_switch for event in watched]) > 0
        self._directions = for_each(0, [event.direction for event in watched])

    # Before the zeros

    def zeros(self, step: SearchedStep, found: Finding, scale: Scalar, last: Scalar) -> Zeros:
        """The zeros that were `found` at the end of a step. The crossing before was at `last`."""
        loops = self.loops
        host = loops.host
        xp = loops.xp
        landed, sides, _ = found.armed
        fires = found.crossed & ~self.is_margin & (self._directions * sides <= 0)
        near = NEAR * self.timeline.resolution(step.s_next, scale)
        if not self._has_conditions:
            return Zeros(
                found.crossed, fires, landed, sides, 0 * landed, self._if_loose(step, near)
            )

        behind = self._look_back(step, found, scale)
        rates = (landed - behind.values) / behind.way
        slack = host.where(found.crossed, BACK * abs(landed) + near * abs(rates), 0.0)
        if self._f_may_jump:
            back = self._shift(behind.way, behind.y - step.taken.y_next)
            has_crossed = loops.to_device(host.any(found.crossed), xp.bool)
            back = xp.where(has_crossed, back, xp.zeros_like(back))
        else:
            back = self._if_loose(step, near)
        zeros = Zeros(found.crossed, fires, landed, sides, slack, back)
        if not self._is_differentiated:
            return zeros

        if self._f_may_jump:
            is_alone = step.s_next - last > 2 * behind.way
            back = self._only_if_needed(back, step.s_next, step.taken.y_next, is_alone)
        if self.ode.events.are_located:
            return zeros._replace(back=back)
        is_stepped = loops.rarely(
            NEAR * behind.way < FAR_BACK * scale,
            lambda _: self._jumps_to_zero(step, zeros, behind, FAR_BACK * scale),
            False,
        )
        return zeros._replace(back=back, is_stepped=is_stepped)

    def closing_at_end(self, step: SearchedStep, armed: Armed, crossed: Array) -> Array:
        """The marks `crossed` of the last step, with those of the margins that close just at `t1`.

        So a switch there is crossed within the span, however its comparison is spelled.
        """
        beyond = self.locator.at(self.timeline.beyond_end(), step.taken.y_next)
        closes = self.is_margin & (beyond < 0)
        return crossed | (closes if armed.muted is None else closes & ~armed.muted)

    def _shift(self, way: Scalar, state_shift: Array) -> Array:
        """The shift of the time by `way` backwards, and then that of the state, as one vector."""
        loops = self.loops
        time = loops.to_device(-self.timeline.direction * way, loops.dtype)
        return loops.xp.concat([loops.xp.reshape(time, (1,)), state_shift[: self.ode.size]])

    def _if_loose(self, step: SearchedStep, way: Scalar) -> Array:
        """No shift, since a held branch can be called beyond its switch; unless it is loose."""
        if self.editor is None:
            return self.loops.zeros((1 + self.ode.size,))
        scalars = self.loops.scalars
        is_loose = self.editor.read(step.y, "grip") == Grip.LOOSE.value
        way = scalars.where(is_loose, scalars.minimum(way, step.size), 0.0)
        return self._shift(way, (way / step.size) * (step.y - step.taken.y_next))

    def _look_back(self, step: SearchedStep, found: Finding, scale: Scalar) -> _LookBack:
        """A point that is safely before the zeros at the end of a step, and yet near them."""
        loops = self.loops
        scalars = loops.scalars
        landed, sides, _ = found.armed

        def further(point: _LookBack) -> _LookBack:
            way = scalars.minimum(BACK * point.way, step.size)
            y = self.locator.state_at(step, 1 - way / step.size)
            values = self.locator.at(step.s_next - way, y)
            is_behind = loops.flag(loops.host.all(~found.crossed | (sides * values > 0)))
            times_behind = point.times_behind + scalars.where(is_behind, 1, 0)
            return _LookBack(way, y, values, scalars.where(way < step.size, times_behind, 2))

        start = _LookBack(self.timeline.resolution(step.s_next, scale), step.y, landed, 0)
        return loops.while_loop(lambda point: point.times_behind < 2, further, start)

    def _jumps_to_zero(
        self, step: SearchedStep, zeros: Zeros, behind: _LookBack, far: Scalar
    ) -> Scalar:
        """Whether a condition that fires has made most of its change since `far` back in the last
        instant, at a time that may move."""
        loops = self.loops
        host = loops.host
        at = self.locator.at
        y = step.taken.y_next
        y_far = y + (far / behind.way) * (behind.y - y)
        change = abs(zeros.values - at(step.s_next - far, y_far))
        is_sudden = zeros.fires & (2 * abs(zeros.values - behind.values) > change)

        def may_move(_: Scalar) -> Scalar:
            # A jump at a fixed time stays there, whatever the state and the parameters are.
            params = moved_params(loops.adapter, self.slope.params, FAR_BACK)
            is_before = zeros.sides * at(step.s_next - behind.way, y, params) > 0
            is_after = zeros.sides * at(step.s_next, y_far, params) <= 0
            return loops.flag(host.any(is_sudden & ~(is_before & is_after)))

        return loops.rarely(loops.flag(host.any(is_sudden)), may_move, False)

    def _only_if_needed(self, back: Array, s: Scalar, y: Array, is_alone: Scalar) -> Array:
        """`back` without its shift of the state, if `f` is continuous across the zeros at `y`.

        The shift biases the derivative of each firing a little, and a cycle compounds that. The
        test reaches twice as far back, so the zeros must be alone there.
        """
        loops = self.loops
        xp = loops.xp
        ode = self.ode
        t = self.timeline.on_device(self.timeline.time_before(s)) + xp.real(back[0])
        multiples = loops.to_device(loops.to_host(np.array([[2.0], [1.0], [-1.0]])), loops.dtype)
        slopes = loops.adapter.vmap(
            lambda y, t, *params: ode.rhs(t, y, *params),
            (y[None, : ode.size] + multiples * back[None, 1:],),
            (t, *self.slope.params),
        )
        far, before, after = (slopes[k, :] for k in range(3))
        smooth = BACK * (xp.abs(far - before) + loops.eps * xp.abs(before))
        is_smooth = xp.all(xp.abs(after - before) <= smooth) & loops.to_device(is_alone, xp.bool)
        return xp.concat([back[:1], xp.where(is_smooth, xp.zeros_like(back[1:]), back[1:])])

    # After them

    def _ahead(self, s: Scalar, y: Array, scale: Scalar) -> Array:
        """The triggers a little further along the tangent."""
        scalars = self.loops.scalars
        timeline = self.timeline
        look = self.loops.eps**0.5 * scale + NEAR * timeline.resolution(s, scale)
        way = scalars.minimum(scalars.maximum(look, timeline.smallest_step(s)), timeline.end - s)
        y = y[: self.ode.size]
        slope = self.slope(timeline.on_device(timeline.time_after(s)), y)
        return self.locator.at(s + way, y + (timeline.direction * way) * slope)

    def armed_at_start(self, y: Array, scale: Scalar) -> Armed:
        """The triggers at `t0`. A condition that is zero there is on the side where it heads."""
        host = self.loops.host
        s = self.timeline.start
        values = self.locator.at(s, y)
        heading = self._ahead(s, y, scale) if self._has_conditions else values
        sides = self.locator.sign(host.where(values == 0, heading, values))
        slides = self.editor is not None and self.editor.switches.slides
        muted = self.is_margin & False if slides else None
        return Armed(values, host.where(self.is_margin, 1.0, sides), muted)

    def rearmed(
        self, s: Scalar, y: Array, zeros: Zeros, muted: Array | None, scale: Scalar
    ) -> Armed:
        """The triggers after a crossing.

        A condition that its action leaves at zero stays on the side that it came from, unless it
        goes on through. So a ball that stops dead fires again, and does not sink.
        """
        host = self.loops.host
        sign = self.locator.sign
        values = self.locator.at(s, y)
        unmoved = host.where(zeros.crossed, -zeros.sides, zeros.sides)
        sides = host.where(values == zeros.values, unmoved, sign(values))
        if self._has_conditions and self._has_actions:
            heading = sign(self._ahead(s, y, scale) - values)
            is_at_zero = zeros.fires & self._acts & (abs(values) <= zeros.slack)
            kept = host.where(heading == -zeros.sides, heading, zeros.sides)
            sides = host.where(is_at_zero, kept, host.where(sides == 0, heading, sides))
        if muted is not None and self.editor is not None:
            muted = (muted | (zeros.crossed & self.is_margin)) & self.editor.is_sliding(y)
        return Armed(values, host.where(self.is_margin, 1.0, sides), muted)
