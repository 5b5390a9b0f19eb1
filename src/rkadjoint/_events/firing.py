"""The parts of one firing, each beside its adjoint: it arrives, reports, acts and departs.

`saltation.py` has the formulas. Going forwards, only tangents that the state carries need to arrive
and depart. Going backwards, the cotangents always do.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from rkadjoint._contract.adapter import astype, inner_product
from rkadjoint._contract.loops import Buffer, Loops
from rkadjoint._contract.operation import add
from rkadjoint._events.log import FINAL, NONE, Firing, Log, firings_before
from rkadjoint._events.saltation import Cause, Sides, delay, nudged, slope_beside, trigger_of
from rkadjoint._problem.constraints import Constraints, slope_of
from rkadjoint._problem.equation import Field, Ode, pull
from rkadjoint._problem.events import Action
from rkadjoint._problem.inputs import replaced, selected
from rkadjoint._problem.timeline import Timeline
from rkadjoint._typing import Array, Arrays, Pullback, Scalar


class Bars(NamedTuple):
    """The cotangents that a sweep carries, each after any axis of lanes. None is zero."""

    y: Array
    y_first: Array
    """That of the state before any action, while the firings at one time are undone."""
    params: Arrays
    jumps: Array | None
    """That of the known times, if it is wanted. In a sweep it is a `Buffer` with a row for each."""


class _InFlight(NamedTuple):
    """The cotangents between a firing's arrival and its departure."""

    times: Array
    y: Array
    params: Arrays


class FiringMap:
    """The firings of the events of `ode`, whose slope is `f`, at positions `s` on a timeline."""

    def __init__(self, loops: Loops, ode: Ode, f: Field, timeline: Timeline) -> None:
        self.loops = loops
        self.xp = loops.xp
        self.ode = ode
        self.events = ode.events
        self.f = f
        self.timeline = timeline
        self.constraints = Constraints.of(loops, ode)
        primal = ode.primal
        self.primal_slope = Field(
            f.adapter, slope_of(loops, primal), f.params[: primal.param_count]
        )
        self._time_count = ode.size // ode.primal.size
        """The length of `times`: one for the state, and one for each of its tangents."""
        self._actions = {
            k: event.action for k, event in enumerate(self.events.declared) if event.action
        }

    def time(self, s: Scalar) -> Array:
        """The time at a position, on the device."""
        return self.timeline.on_device(self.timeline.direction * s)

    def constraint_time(self, s: Scalar) -> Array:
        """The time at which the constraints of a DAE must hold after a firing."""
        loops = self.loops
        timeline = self.timeline
        after = loops.scalar(timeline.time_after(s))
        before = loops.scalar(timeline.time_before(s))
        return timeline.on_device(loops.scalars.where(s < timeline.end, after, before))

    def no_sides(self) -> Sides:
        """Sides that shift nothing."""
        width = self.ode.primal.size if self.events.first_timed else 0
        zeros = self.loops.zeros((1 + width,))
        return Sides(zeros, zeros, zeros)

    def inert(self, y: Array, y_after: Array) -> Firing:
        """The firing that stands for a mere change of the mode."""
        y_acted = y if self.ode.lifts else None
        return Firing(NONE, NONE, 0, NONE, False, True, self.no_sides(), y, y, y_acted, y_after)

    def _cause(self, firing: Firing) -> Cause:
        host = self.loops.host
        on_device = self.timeline.on_device
        which = None
        if self.events.first_known:
            is_trigger = host.arange(self.events.first_known) == firing.trigger
            which = on_device(host.where(is_trigger, 1.0, 0.0))
        weight = self.loops.scalars.where(firing.is_kink, 0.0, 1.0)
        return Cause(which, on_device(weight), firing.sides)

    def _nudged(self, firing: Firing) -> Field:
        return nudged(self.f, self.ode, firing.sides.nudge)

    def _params(self, firing: Firing) -> Arrays:
        """The parameters, with the tangents of the known times cut down to that of the trigger."""
        loops = self.loops
        index = firing.trigger - self.events.first_known
        is_known = loops.to_device(index >= 0, self.xp.bool)
        index = loops.scalars.maximum(index, 0)
        delays = []
        for tangents in selected(self.f.params, self.events.delay_params):
            column = loops.read(tangents, index, 1, axis=1)[:, 0]
            delays.append(self.xp.where(is_known, column, self.xp.zeros_like(column)))
        return replaced(self.f.params, self.events.delay_params, tuple(delays))

    def _pullback(
        self, function: Callable[..., Array], primals: Arrays, params: Arrays
    ) -> tuple[Array, Pullback]:
        """The value of `function(*primals, *params)`, and its pullback to the primals and to the
        wanted parameters."""
        wanted = self.f.wanted or ()
        count = len(primals)

        def of_moved(*moved: Array) -> Array:
            return function(*moved[:count], *replaced(params, wanted, moved[count:]))

        return self.f.adapter.vjp(of_moved, *primals, *selected(params, wanted))

    def _pulled(
        self, function: Callable[..., Array], times: Array, y: Array, bars: _InFlight
    ) -> _InFlight:
        """The cotangents before `function(times, y, *params)` made a new state."""
        _, pullback = self._pullback(function, (times, y), self.f.params)
        times_bar, y_bar, *param_bars = pull(self.f.adapter, pullback, bars.y)
        return _InFlight(
            add(bars.times, times_bar),
            self.xp.zeros_like(bars.y) if y_bar is None else y_bar,
            tuple(map(add, bars.params, param_bars)),
        )

    # Arriving

    def arrive(self, s: Scalar, firing: Firing) -> tuple[Array, Array]:
        """The `times` of a firing, and the state with its tangents at that moving time."""
        t = self.time(s)
        if self.events.arrive is None:
            return self.xp.reshape(t, (1,)), firing.y
        cause = self._cause(firing)
        return self._parted(
            self.events.arrive(t, firing.y_first, firing.y, cause, *self._params(firing))
        )

    def _parted(self, joined: Array) -> tuple[Array, Array]:
        return self.xp.real(joined[: self._time_count]), joined[self._time_count :]

    def _arrive_with_pullback(
        self, s: Scalar, firing: Firing
    ) -> tuple[Array, Array, Pullback | None]:
        arrive = self.events.arrive
        if arrive is None:
            return *self.arrive(s, firing), None
        cause = self._cause(firing)

        def of_states(t: Array, y_first: Array, y: Array, *params: Array) -> Array:
            return arrive(t, y_first, y, cause, *params)

        primals = self.time(s), firing.y_first, firing.y
        joined, pullback = self._pullback(of_states, primals, self._params(firing))
        return *self._parted(joined), pullback

    def _arrive_adjoint(
        self, s: Scalar, firing: Firing, pullback: Pullback | None, flight: _InFlight, bars: Bars
    ) -> Bars:
        adapter = self.f.adapter
        t = self.time(s)
        f_first = slope_beside(self.f, t, firing.y_first, firing.sides.first)
        if pullback is None:
            T_bar = flight.times[..., 0]
            bars = bars._replace(y=flight.y, params=flight.params)
        else:
            times_bar = astype(adapter, flight.times, flight.y.dtype)
            joined = self.xp.concat([times_bar, flight.y], axis=flight.y.ndim - 1)
            t_bar, y_first_bar, y_bar, *param_bars = pull(adapter, pullback, joined)
            T_bar = t_bar
            if y_first_bar is not None:
                T_bar = add(T_bar, inner_product(adapter, y_first_bar, f_first))
            params = tuple(map(add, flight.params, param_bars))
            bars = Bars(y_bar, add(bars.y_first, y_first_bar), params, bars.jumps)
        slope = slope_beside(self._nudged(firing), t, firing.y, firing.sides.arriving)
        T_bar = self.xp.asarray(add(T_bar, inner_product(adapter, bars.y, slope)))

        index = firing.trigger - self.events.first_known
        if bars.jumps is not None:
            add_delay = partial(self._add_to_known_time, index, T_bar)
            bars = bars._replace(jumps=self.loops.when(index >= 0, add_delay, bars.jumps))
        if not self.events.first_known:
            return bars
        moves = (firing.trigger != NONE) & (index < 0)
        if not self.ode.lifts:
            moves = moves & self.loops.scalars.logical_not(firing.is_kink)
        return self.loops.when(moves, partial(self._delay_adjoint, t, firing, f_first, T_bar), bars)

    def _add_to_known_time(self, index: Scalar, T_bar: Array, jump_bars: Buffer) -> Buffer:
        loops = self.loops
        index = loops.scalars.maximum(index, 0)
        row = loops.read(jump_bars.content, index, 1)
        return loops.write(jump_bars, index, row + T_bar[None, ...])

    def _delay_adjoint(
        self, t: Array, firing: Firing, f_first: Array, T_bar: Array, bars: Bars
    ) -> Bars:
        """Add what the cotangent of a zero's time gives the state and the parameters."""
        xp = self.xp
        adapter = self.f.adapter
        g = trigger_of(adapter, self.events, self._cause(firing).which)
        value, pullback = self._pullback(g, (t, firing.y_first), self.f.params)
        g_t, g_y, *g_p = pullback(xp.full_like(value, 1.0))
        rate = add(g_t, None if g_y is None else inner_product(adapter, g_y, f_first))
        if rate is None:
            return bars
        g_bar = xp.asarray(delay(T_bar, rate))

        def times_g_bar(x: Array | None) -> Array | None:
            if x is None:
                return None
            # What the trigger does not depend on gets zero, even if the slope is not finite.
            return xp.where(x != 0, xp.reshape(g_bar, (*g_bar.shape, *[1] * x.ndim)), x) * x

        return bars._replace(
            y_first=add(bars.y_first, times_g_bar(g_y)),
            params=tuple(map(add, bars.params, map(times_g_bar, g_p))),
        )

    # Reporting

    def _column(self, offset: int, size: int) -> Array:
        """The unit vector of one of the `REPORT_COLUMNS`."""
        unit = np.arange(size) == self.events.report_column + offset
        return self.loops.to_device(unit.astype(float), self.loops.dtype)

    def report(self, times: Array, y: Array, entry: Scalar) -> Array:
        """The row that reports a firing: the state, with the time and the entry written into it."""
        xp = self.xp
        loops = self.loops
        times = astype(self.f.adapter, times, loops.dtype)
        with_times = times[:, None] * self._column(0, self.ode.primal.size)[None, :]
        with_entry = loops.to_device(entry, loops.dtype) * self._column(1, self.ode.size)
        is_time = self._column(0, self.ode.primal.size)[None, :] != 0
        rows = xp.where(is_time, with_times, xp.reshape(y, with_times.shape))
        return xp.reshape(rows, y.shape) + with_entry

    def _report_adjoint(self, row_bar: Array, flight: _InFlight) -> _InFlight:
        times_bar = row_bar[..., self.events.report_column :: self.ode.primal.size]
        return flight._replace(times=flight.times + self.xp.real(times_bar), y=flight.y + row_bar)

    # Acting

    def act(self, firing: Firing, times: Array, y: Array) -> Array:
        """The state after the action of the firing's event, if it has one."""
        entry = self.timeline.on_device(firing.entry)
        params = self.f.params

        def acted(action: Action, y: Array) -> Array:
            return action(times, y, entry, *params)

        for k, action in self._actions.items():
            y = self.loops.rarely(firing.event == k, partial(acted, action), y)
        return y

    def _act_adjoint(self, firing: Firing, times: Array, y: Array, flight: _InFlight) -> _InFlight:
        entry = self.timeline.on_device(firing.entry)

        def undone(action: Action, flight: _InFlight) -> _InFlight:
            def of_entry(times: Array, y: Array, *params: Array) -> Array:
                return action(times, y, entry, *params)

            return self._pulled(of_entry, times, y, flight)

        for k, action in self._actions.items():
            flight = self.loops.rarely(firing.event == k, partial(undone, action), flight)
        return flight

    # Departing

    def depart(self, s: Scalar, firing: Firing, times: Array, y: Array) -> Array:
        """The state after a firing: with its tangents at a fixed time again, and consistent."""
        if self.events.depart is not None:
            y = self.events.depart(times, y, firing.sides, *self.f.params)
        if self.constraints is not None:
            y = self.constraints.consistent(self.constraint_time(s), y, self.f.params)
        return y

    def _depart_adjoint(
        self, s: Scalar, firing: Firing, times: Array, flight: _InFlight
    ) -> _InFlight:
        y_bar = flight.y
        param_bars = flight.params
        if self.constraints is not None:
            rhs = self.f._replace(rhs=self.ode.rhs)
            y_bar, param_bars = self.constraints.consistent_adjoint(
                rhs, self.constraint_time(s), firing.y_after, y_bar, param_bars
            )
        sides = firing.sides
        slope = slope_beside(self._nudged(firing), self.time(s), firing.y_after, sides.departing)
        T_bar = self.xp.asarray(-inner_product(self.f.adapter, y_bar, slope))
        first = self.loops.to_device(np.eye(1, self._time_count)[0], self.loops.real_dtype)
        flight = _InFlight(T_bar[..., None] * first, y_bar, param_bars)
        depart = self.events.depart
        if depart is None:
            return flight

        def of_sides(times: Array, y: Array, *params: Array) -> Array:
            return depart(times, y, sides, *params)

        return self._pulled(of_sides, times, firing.y_acted, flight)

    # Whole firings, backwards

    def undo(
        self,
        log: Log,
        step: Scalar,
        s: Scalar,
        bars: Bars,
        output_bars: Array,
        seen_bar: Callable[[], Array | None],
    ) -> Bars:
        """The cotangents before the firings at `s`, the start of `step`.

        `seen_bar()` is what the outputs at `s` add. They see the state after an action, and are
        taken off again before it, where the caller adds them.
        """
        loops = self.loops
        xp = self.xp
        first, mark = firings_before(loops, log, step)

        def if_seen(seen: Array | None, condition: Scalar) -> Array | None:
            if seen is None:
                return None
            return xp.where(loops.to_device(condition, xp.bool), seen, xp.zeros_like(seen))

        def undo_all(bars: Bars) -> Bars:
            seen = seen_bar()

            def undo_last(state: tuple[Scalar, Bars]) -> tuple[Scalar, Bars]:
                count, bars = state
                firing = loops.get(log.firings, count - 1)
                bars = bars._replace(y=add(bars.y, if_seen(seen, count == mark.seen)))
                matters = loops.scalars.logical_not(firing.is_inert)
                undo_one = partial(self._undone, s, firing, output_bars)
                return count - 1, loops.when(matters, undo_one, bars)

            start = mark.total, bars._replace(y_first=xp.zeros_like(bars.y))
            _, bars = loops.while_loop(lambda state: state[0] > first, undo_last, start)
            y_bar = bars.y + bars.y_first
            if seen is not None:
                y_bar = y_bar - if_seen(seen, mark.seen > first)
            return bars._replace(y=y_bar, y_first=None)

        return loops.rarely(mark.total > first, undo_all, bars)

    def _undone(self, s: Scalar, firing: Firing, output_bars: Array, bars: Bars) -> Bars:
        """The cotangents before one firing."""
        loops = self.loops
        xp = self.xp
        times, y, arrive_pullback = self._arrive_with_pullback(s, firing)
        no_times = loops.zeros((*bars.y.shape[:-1], self._time_count), loops.real_dtype)
        flight = _InFlight(no_times, bars.y, bars.params)

        def resumed(flight: _InFlight) -> _InFlight:
            flight = self._depart_adjoint(s, firing, times, flight)
            return self._act_adjoint(firing, times, y, flight)

        flight = loops.when(firing.row != FINAL, resumed, flight)
        if self.events.rows:
            zeros = xp.zeros_like(bars.y)
            row_bar = loops.read(output_bars, loops.scalars.maximum(firing.row, 0), 1)[0, ...]
            row_bar = xp.where(loops.to_device(firing.row >= 0, xp.bool), row_bar, zeros)
            # The final state is the report itself.
            is_final = loops.to_device(firing.row == FINAL, xp.bool)
            flight = flight._replace(y=xp.where(is_final, zeros, flight.y))
            flight = self._report_adjoint(xp.where(is_final, bars.y, row_bar), flight)
        return self._arrive_adjoint(s, firing, arrive_pullback, flight, bars)
