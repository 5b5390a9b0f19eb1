"""The derivatives of one firing, whose time `T` moves with the state and the parameters.

    the delay   dT = -(g_y S + g_p) / (g_t + g_y f-)
    arrive      S = S + f- dT
    act         S = r_y S + r_p + r_t dT
    depart      S = S - f+ dT

Here `g` is the trigger, `r` the action, `S` a tangent, and `f-` and `f+` the slopes before and
after. A known time has its `dT` given. Between arriving and departing the tangents are those of the
state at `T`, wherever that moves, so an action or a report is differentiated as any function is.

`lifted` puts these into the events of the ODE with tangents. `firing.py` has their transpose.
"""

from collections.abc import Callable
from math import prod
from typing import NamedTuple

from rkadjoint._contract.adapter import Adapter, astype
from rkadjoint._problem.equation import Field, Ode
from rkadjoint._problem.events import Action, Events
from rkadjoint._problem.inputs import Wrt, replaced, selected
from rkadjoint._problem.probes import irregular
from rkadjoint._typing import Array, Arrays, Scalar


class Sides(NamedTuple):
    """Where `f` is called around a firing, so that it is on the right side of any jump.

    Each side is a vector: a shift of the time, and then one of the state if there are conditions.
    """

    first: Array
    """Before all the firings at this time."""
    arriving: Array
    departing: Array
    nudge: Scalar = 0.0
    """How far the parameters move for those two, to part a declared switch from others."""


class Cause(NamedTuple):
    """The trigger of a firing, on the device."""

    which: Array | None
    """The vector that has a 1 for it among `Events.triggers`. It is all zeros for a known time."""
    weight: Array
    """What the delay of the first derivatives is multiplied by: 0 at a kink, and else 1."""
    sides: Sides


def slope_beside(f: Field, t: Array, y: Array, side: Array) -> Array:
    """The slope at the time and the state that are shifted by one of the `Sides`."""
    xp = f.adapter.traced_xp
    count = side.shape[0] - 1
    if count == y.shape[0]:
        y = y + side[1:]
    elif count:
        y = xp.concat([y[:count] + side[1:], y[count:]])
    return f(t + xp.real(side[0]), y)


def direction_of(adapter: Adapter, x: Array) -> Array:
    """An irregular direction in which each entry moves by about its own size, or a zero by 1."""
    shares = adapter.conversions.asarray(irregular(prod(x.shape)).reshape(x.shape), x.dtype, x)
    return shares * adapter.traced_xp.where(x == 0, x + 1, x)


def moved_params(adapter: Adapter, params: Arrays, nudge: Scalar) -> Arrays:
    """The parameters, of which the real ones have moved so far in their `direction_of`."""

    def moved(param: Array) -> Array:
        if not adapter.xp.isdtype(param.dtype, "real floating"):
            return param
        return astype(adapter, param + nudge * direction_of(adapter, param), param.dtype)

    return tuple(map(moved, params))


def nudged(f: Field, ode: Ode, nudge: Scalar) -> Field:
    """The field of `ode` with the user's parameters moved, but not their tangents."""
    if not ode.events.markers_may_meet or (type(nudge) is float and nudge == 0):
        return f
    count = ode.primal.param_count
    return f._replace(params=(*moved_params(f.adapter, f.params[:count], nudge), *f.params[count:]))


def trigger_of(adapter: Adapter, events: Events, which: Array) -> Callable[..., Array]:
    """The function `g(t, y, *params)` of the one trigger that `which` marks."""
    xp = adapter.traced_xp
    triggers = events.triggers
    assert triggers is not None

    def trigger(*arguments: Array) -> Array:
        values = triggers(*arguments)
        return xp.sum(xp.where(which != 0, values, xp.zeros_like(values)), axis=0)

    return trigger


def delay(change: Array, rate: Array) -> Array:
    """The shift of a zero, from the `change` of the trigger and its `rate` along the solution.

    A trigger with no rate does not move: it has jumped to zero, or the state is at rest on it.
    """
    return -change * (rate != 0) / (rate + (rate == 0))


def lifted(adapter: Adapter, ode: Ode, wrt: Wrt, lanes: int) -> Events:
    """The events of the ODE for the state and `lanes` tangents. `ode.rhs` is the slope `y'`."""
    if ode.events.is_empty:
        return ode.events
    return _Lifting(adapter, ode, wrt, lanes).events()


class _Lifting:
    """The functions of a firing, for a state `z` that is `y` and then its tangents `S`.

    Their arrays are the parameters of `ode`, then the tangents of the wanted ones, and then, if
    the known times have tangents, those of the one that fires. `times` is laid out as `z` is.
    """

    def __init__(self, adapter: Adapter, ode: Ode, wrt: Wrt, lanes: int) -> None:
        self.adapter = adapter
        self.xp = adapter.traced_xp
        self.ode = ode
        self.wrt = wrt
        self.lanes = lanes

    def events(self) -> Events:
        """The lifted events. Those of their functions that only search stay with the primal."""
        events = self.ode.events
        declared = tuple(
            event if event.action is None else event._replace(action=self._action(event.action))
            for event in events.declared
        )
        delay_params = events.delay_params
        if self.wrt.jumps:
            delay_params += (self.ode.param_count + len(self.wrt.params),)
        triggers = None if events.all_triggers is None else self._triggers
        return events._replace(
            declared=declared,
            triggers=triggers,
            all_triggers=triggers,
            arrive=self._arrive,
            depart=self._depart,
            delay_params=delay_params,
        )

    def _split(self, z: Array) -> tuple[Array, Array]:
        """The leading part of a vector, and its tangents with an axis of lanes."""
        size = z.shape[0] // (1 + self.lanes)
        return z[:size], self.xp.reshape(z[size:], (self.lanes, size))

    def _joined(self, value: Array, tangents: Array) -> Array:
        return self.xp.concat([value, self.xp.reshape(tangents, (-1,))])

    def _slope(self, arrays: Arrays) -> Field:
        return Field(self.adapter, self.ode.rhs, arrays[: self.ode.param_count])

    def _pushed(
        self, function: Callable[..., Array], primals: Arrays, tangents: Arrays, arrays: Arrays
    ) -> tuple[Array, Array]:
        """The value and the tangents of `function(*primals, *params)`."""
        wanted = self.wrt.params
        params = arrays[: self.ode.param_count]
        dots = arrays[self.ode.param_count :][: len(wanted)]
        count = len(primals)

        def of_moved(*moved: Array) -> Array:
            return function(*moved[:count], *replaced(params, wanted, moved[count:]))

        return self.adapter.jvp(of_moved, (*primals, *selected(params, wanted)), (*tangents, *dots))

    def _triggers(self, t: Array, z: Array, *arrays: Array) -> Array:
        triggers = self.ode.events.all_triggers
        assert triggers is not None
        return triggers(t, z[: self.ode.size], *arrays[: self.ode.param_count])

    def _action(self, action: Action) -> Action:
        def lifted_action(times: Array, z: Array, entry: Array, *arrays: Array) -> Array:
            times, time_dots = self._split(times)
            y, S = self._split(z)

            def of_entry(times: Array, y: Array, *params: Array) -> Array:
                return action(times, y, entry, *params)

            return self._joined(*self._pushed(of_entry, (times, y), (time_dots, S), arrays))

        return lifted_action

    def _arrive(self, t: Array, z_first: Array, z: Array, cause: Cause, *arrays: Array) -> Array:
        """The `times` of a firing and then the state at it, as one vector.

        The trigger is differentiated at `z_first`, the state before any action at this time.
        """
        xp = self.xp
        f = self._slope(arrays)
        y_first, S_first = self._split(z_first)
        y, S = self._split(z)
        f_first = slope_beside(f, t, y_first, cause.sides.first)
        dT = self._delay(t, y_first, S_first, f_first, cause, arrays)
        beside = nudged(f, self.ode, cause.sides.nudge)
        S = S + dT[:, None] * slope_beside(beside, t, y, cause.sides.arriving)

        inner = self.ode.events.arrive
        if inner is None:
            times = xp.concat([xp.reshape(t, (1,)), dT])
            return xp.concat([astype(self.adapter, times, z.dtype), self._joined(y, S)])

        def inner_arrive(t: Array, y_first: Array, y: Array, *params: Array) -> Array:
            return inner(t, y_first, y, cause, *params)

        S_first = S_first + dT[:, None] * f_first
        x, X = self._pushed(inner_arrive, (t, y_first, y), (dT, S_first, S), arrays)
        count = x.shape[0] - self.ode.size
        times = self._joined(x[:count], X[:, :count])
        return xp.concat([times, self._joined(x[count:], X[:, count:])])

    def _delay(
        self, t: Array, y: Array, S: Array, slope: Array, cause: Cause, arrays: Arrays
    ) -> Array:
        """The `dT` of each lane."""
        xp = self.xp
        dT = arrays[-1] if self.wrt.jumps else xp.zeros_like(xp.real(S[:, 0]))
        if cause.which is not None:
            g = trigger_of(self.adapter, self.ode.events, cause.which)
            params = arrays[: self.ode.param_count]
            _, change = self._pushed(lambda y, *params: g(t, y, *params), (y,), (S,), arrays)
            along = xp.reshape(0 * t + 1, (1,)), xp.reshape(slope, (1, -1))
            _, rate = self.adapter.jvp(lambda t, y: g(t, y, *params), (t, y), along)
            dT = dT + delay(change, rate)
        if self.ode.lifts:
            return dT
        return xp.where(cause.weight != 0, dT, xp.zeros_like(dT))

    def _depart(self, times: Array, z: Array, sides: Sides, *arrays: Array) -> Array:
        """The state after a firing, with its tangents at a fixed time again."""
        times, time_dots = self._split(times)
        y, S = self._split(z)
        inner = self.ode.events.depart
        if inner is not None:

            def inner_depart(times: Array, y: Array, *params: Array) -> Array:
                return inner(times, y, sides, *params)

            y, S = self._pushed(inner_depart, (times, y), (time_dots, S), arrays)
        beside = nudged(self._slope(arrays), self.ode, sides.nudge)
        slope = slope_beside(beside, times[0], y, sides.departing)
        return self._joined(y, S - time_dots[:, :1] * slope)
