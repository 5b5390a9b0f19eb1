"""Switches, jumps and events that come at one time, although their times may move apart.

The solution has a derivative there if their effects add up, whichever comes first. To tell, and to
tell them apart, each trigger is given a *speed*: how its time moves as the state and the parameters
move in one irregular direction. Triggers of equal speed move together, and need no order.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

from rkadjoint._events.firing import FiringMap
from rkadjoint._events.modes import ModeEditor
from rkadjoint._events.saltation import Sides, delay, direction_of, nudged, slope_beside
from rkadjoint._problem.equation import Field
from rkadjoint._problem.inputs import Wrt, replaced, selected
from rkadjoint._typing import Array, Mask, Scalar

GAP = 8
"""How far declared switches are parted, in multiples of the distance at which `f` is called."""
LARGEST_NUDGE = 1e-2
"""The most that the state and the parameters are moved for that, relatively."""


class Passing(NamedTuple):
    """A trigger, with the state at which it is differentiated."""

    trigger: Scalar
    y: Array


class Coincidences:
    """The checks of the coincidences in a forward pass that is differentiated by `wrt`."""

    def __init__(self, firings: FiringMap, wrt: Wrt) -> None:
        self.loops = loops = firings.loops
        self.timeline = firings.timeline
        self.ode = ode = firings.ode.primal
        self.events = ode.events
        self.f = Field(loops.adapter, ode.rhs, firings.f.params[: ode.param_count])
        self._slope = firings.primal_slope
        self._tolerance = loops.eps ** (1 / 3)
        self._moves_known_times = wrt.jumps or bool(firings.events.delay_params)
        self._real = tuple(
            k for k, p in enumerate(self.f.params) if loops.xp.isdtype(p.dtype, "real floating")
        )
        self._wanted = tuple(k for k in self._real if k in wrt.params or firings.ode.lifts > 1)

    def _state_direction(self, y: Array) -> Array:
        """The irregular direction of the state, which leaves all but the user's components."""
        xp = self.loops.xp
        count = self.ode.coupled
        return xp.concat([direction_of(self.loops.adapter, y[:count]), xp.zeros_like(y[count:])])

    def _speeds(
        self, function: Callable[..., Array], t: Array, y: Array, slope: Array, moved: Mask
    ) -> Array:
        """The speeds of the zeros of `function(t, y, *params)`, on the host."""
        xp = self.loops.xp
        params = self.f.params
        chosen = selected(params, moved)
        directions = (direction_of(self.loops.adapter, p) for p in chosen)
        lanes = (
            self.timeline.on_device([1.0, 0.0]),
            xp.stack([slope, self._state_direction(y)]),
            *(xp.stack([xp.zeros_like(x), x]) for x in directions),
        )
        _, changes = self.loops.adapter.jvp(
            lambda t, y, *chosen: function(t, y, *replaced(params, moved, chosen)),
            (t, y, *chosen),
            lanes,
        )
        return self.loops.to_host(delay(changes[1, :], changes[0, :]))

    def _are_apart(self, one: Array, other: Array) -> Array:
        return abs(one - other) > self._tolerance * (abs(one) + abs(other))

    def _differ(self, one: Array, other: Array, slopes: Array) -> Scalar:
        """Whether two jumps of `f` differ by more than the rounding of the `slopes` around them."""
        xp = self.loops.xp
        sizes = xp.max(xp.abs(slopes), axis=0)
        floor = self._tolerance * xp.max(sizes)
        return self.loops.flag(xp.any(xp.abs(one - other) > self._tolerance * (sizes + floor)))

    # Switches that are located

    def depends_on_order(
        self,
        editor: ModeEditor,
        t: Array,
        earlier: Passing,
        later: Passing,
        y: Array,
        y_after: Array,
    ) -> Scalar:
        """Whether a `later` firing, from `y` to `y_after`, changes the jump of an `earlier` switch
        whose time can move apart from its own."""
        xp = self.loops.xp
        y = editor.primal(y)
        y_after = editor.primal(y_after)
        y_open = editor.primal(earlier.y)
        later_alone = editor.with_change_alone(y_open, y, y_after)
        states = xp.stack([y, editor.copied(y, y_open), y_after, later_alone])
        slopes = self.f.adapter.vmap(
            lambda y, t, *params: self.ode.rhs(t, y, *params), (states,), (t, *self.f.params)
        )
        interact = self._differ(slopes[0, :] - slopes[1, :], slopes[2, :] - slopes[3, :], slopes)

        def are_apart(_: Scalar) -> Scalar:
            is_known = later.trigger >= self.events.first_known
            one, other = (self._speed(editor, t, passing) for passing in (earlier, later))
            return self._are_apart(one, other) | (is_known & self._moves_known_times)

        return self.loops.rarely(interact, are_apart, False)

    def _speed(self, editor: ModeEditor, t: Array, passing: Passing) -> Scalar:
        """The speed of a trigger. That of a known time is taken to be zero."""
        assert self.events.triggers is not None
        host = self.loops.host
        y = editor.primal(passing.y)
        speeds = self._speeds(self.events.triggers, t, y, self._slope(t, y), self._wanted)
        is_own = host.arange(speeds.shape[0]) == passing.trigger
        return self.loops.scalar(host.sum(host.where(is_own, speeds, 0.0)))

    # Switches that are declared

    def apart(
        self, s: Scalar, trigger: Scalar, marking: Array | None, y: Array, sides: Sides
    ) -> tuple[Sides, Scalar]:
        """The sides of one of several declared switches at `s`, and whether its jump is in doubt.

        `f` cannot be looked into, so it is called where the state and the parameters have moved
        just so far that this switch comes alone. `marking` marks the conditions among them, and
        `sides` lead across them all.
        """
        loops = self.loops
        host = loops.host
        xp = loops.xp
        where = loops.scalars.where
        t = self.timeline.on_device(self.timeline.direction * s)
        y = y[: self.ode.size]
        slope = slope_beside(self._slope, t, y, sides.arriving)
        speeds, is_due, own, is_unknown = self._declared(s, trigger, marking, t, y, slope)

        order = host.arange(speeds.shape[0])
        speed = loops.scalar(host.sum(host.where(order == own, speeds, 0.0)))
        is_apart = self._are_apart(speeds, speed)
        nearest = loops.scalar(host.min(host.where(is_due & is_apart, abs(speeds - speed), inf)))
        width = loops.scalar(xp.abs(sides.departing[0] - sides.arriving[0]))
        nudge = GAP * width / nearest
        # Of those that move together, the first takes the whole jump.
        is_taken = loops.flag(host.any(is_due & ~is_apart & (order < own)))

        shift = xp.reshape(loops.to_device(speed, loops.dtype), (1,))
        if sides.first.shape[0] > 1:
            shift = xp.concat([shift, self._state_direction(y) + speed * slope])

        def moved(nudge: Scalar) -> Sides:
            offset = nudge * shift
            return Sides(sides.first, sides.arriving + offset, sides.departing + offset, nudge)

        def slopes_of(sides: Sides) -> list[Array]:
            f = nudged(self.f, self.ode, sides.nudge)
            return [slope_beside(f, t, y, side) for side in (sides.arriving, sides.departing)]

        # Moved the other way, the switches come in the other order.
        is_too_close = nudge > LARGEST_NUDGE
        nudge = where(is_too_close, 0.0, nudge)
        alone = moved(nudge)
        slopes = xp.stack([*slopes_of(alone), *slopes_of(moved(-nudge))])
        jump = slopes[0, :] - slopes[1, :]
        in_doubt = self._differ(jump, slopes[2, :] - slopes[3, :], slopes)
        in_doubt = in_doubt | is_unknown | (is_too_close & self._differ(jump, 0 * jump, slopes))
        arriving = xp.where(loops.to_device(is_taken, xp.bool), alone.departing, alone.arriving)
        return alone._replace(arriving=arriving), in_doubt

    def _declared(
        self, s: Scalar, trigger: Scalar, marking: Array | None, t: Array, y: Array, slope: Array
    ) -> tuple[Array, Array, Scalar, Scalar]:
        """The speeds of all the conditions and jumps, which of them are due, the place of the
        `trigger` among them, and whether two jumps are due whose speeds are not known."""
        loops = self.loops
        host = loops.host
        events = self.events
        speeds = []
        marks = []
        own = trigger - events.first_condition
        is_unknown = False
        if marking is not None and events.conditions is not None:
            speeds.append(self._speeds(events.conditions, t, y, slope, self._real))
            marks.append(marking)
        if events.jumps.count:
            positions = self.timeline.leading_jumps(events.jumps.count)
            times = events.jumps.times
            if times is None:
                speeds.append(host.zeros_like(positions))
                is_unknown = self._moves_known_times & loops.flag(host.sum(positions == s) > 1)
            else:
                speeds.append(self._speeds(lambda t, *x: t - times(t, *x), t, y, slope, self._real))
            marks.append(positions == s)
            first_jump = sum(x.shape[0] for x in marks[:-1])
            index = trigger - events.first_known
            own = loops.scalars.where(index >= 0, first_jump + index, own)
        return host.concat(speeds), host.concat(marks), own, is_unknown
