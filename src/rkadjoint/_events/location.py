"""Finding the first zero of any watched trigger within a step.

The step's interpolant is scanned from its start, in *windows*. A window in which a trigger might
dip to zero between two samples is halved, so a condition is resolved however long the step is.

A step that holds a zero is cut short and tried again, until one ends just past it. So the zero lies
on the solution itself, however rough the interpolant that found it.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import numpy as np

from rkadjoint._events.dips import GRAZING, SAMPLES, dips_and_grazes, is_rough
from rkadjoint._events.roots import RootBracket, first_time_past, narrowed
from rkadjoint._methods.method import Method, Step
from rkadjoint._problem.equation import Field, Ode
from rkadjoint._problem.probes import irregular
from rkadjoint._problem.timeline import Timeline
from rkadjoint._typing import Array, Arrays, Scalar

MOST_WINDOWS = 200
"""The most windows that are tried in one step. Two resolve each binary digit of a sharp corner."""
ROUGH_WINDOWS = 24
"""The most windows that are tried for a trigger that is only rough, as a corner or noise is."""
NARROWEST = 8
"""The narrowest window that is halved, in resolutions of time."""
APPROACH = 0.98
"""The share of the way to a declared switch that a step goes. The stages of one that went all the
way would stray across it."""
SHORTEST_APPROACH = 2
"""The distance from a declared switch, in resolutions of time, from which a step crosses it."""
USUAL_MISSES = 3
"""The tries to land on a zero that the error of the interpolant accounts for."""
APPROACH_AS_MISS = 0.25
"""What an approach counts as. Many mean that the state is too slow to move in so short a step."""
MOST_WIDENINGS = 64
"""The most doublings of the resolution, which by then is longer than any step."""


class Armed(NamedTuple):
    """The watched triggers at one position. Each field is a host vector with an entry for each."""

    values: Array
    sides: Array
    """The side of zero that each is taken to be on: 1, -1, or 0 until it has left zero."""
    muted: Array | None = None
    """Which are not watched, because the state slides along them. None if it never slides."""


class Finding(NamedTuple):
    """What the search of a step has found."""

    cut: Scalar
    """The position at which the step must end instead, or infinity. It is NaN if a trigger is."""
    armed: Armed
    """The triggers at the end of the step, on the sides that they came from."""
    crossed: Array
    """Which of them are at or just past zero there."""
    grazes: Scalar
    """Whether a condition touches zero without clearly crossing it."""
    aims: Scalar
    """1 if the cut is meant to end just past a zero, and less if only to come nearer to one."""
    clear: Scalar
    """Whether all the conditions that crossed had been clear of zero."""


class SearchedStep(NamedTuple):
    """A step from `y` at `s` to `s_next`."""

    s: Scalar
    s_next: Scalar
    y: Array
    taken: Step

    @property
    def size(self) -> Scalar:
        """The length of the step."""
        return self.s_next - self.s


class _Gauge(NamedTuple):
    """What turns the values of the triggers into *clearances*: positive until they cross."""

    sides: Array
    floor: Array
    """The level that counts as zero. One that has just fired may still be on the far side, on its
    way back, and then crosses only if it goes deeper."""


class _Scan(NamedTuple):
    """The state of the loop over the windows. Their ends are fractions of the step."""

    start: Scalar
    stop: Scalar
    armed: Armed
    """The triggers at `start`."""
    gauge: _Gauge
    clearances: Array
    """Those in the window that was tried last, of shape `(len(SAMPLES), triggers)`."""
    last_values: Array
    """The values at the end of that window."""
    windows: Scalar
    is_done: Scalar
    is_nan: Scalar
    grazes: Scalar


class Locator:
    """The search for the zeros of the watched triggers of `ode`, whose slope is `f`."""

    def __init__(
        self, method: Method, ode: Ode, f: Field, timeline: Timeline, rtol: Scalar
    ) -> None:
        self.method = method
        self.loops = method.loops
        self.timeline = timeline
        self.rtol = rtol
        self.adapter = f.adapter
        self._primal = ode.primal
        self._params = f.params[: ode.primal.param_count]

        events = ode.events
        counts = [events.first_condition, *(event.count for event in events.watched_events)]
        marking = [False, *(event.marks_switch for event in events.watched_events)]
        self._marks_switch = self.loops.to_host(np.repeat(marking, counts).astype(float)) > 0
        order = np.arange(float(events.first_timed))
        self._is_condition = self.loops.to_host(order) >= events.first_condition
        self._has_conditions = bool(events.watched_events)

    def _values(self, t: Array, y: Array, *params: Array) -> Array:
        watched = self._primal.events.watched
        assert watched is not None
        size = self._primal.size
        return watched(t, y if y.shape[0] == size else y[:size], *params)

    def at(self, s: Scalar, y: Array, params: Arrays | None = None) -> Array:
        """The values of the watched triggers, on the host; perhaps with other parameters."""
        params = self._params if params is None else params
        t = self.timeline.on_device(self.timeline.condition_time(s))
        return self.loops.to_host(self._values(t, y, *params))

    def state_at(self, step: SearchedStep, theta: Scalar) -> Array:
        """The interpolated state at a fraction of a step."""
        h = self.timeline.direction * step.size
        fractions = self.loops.host.asarray([theta])
        return self.method.interpolate(h, fractions, step.y, step.taken)[0, :]

    def sign(self, values: Array) -> Array:
        """1, -1 or 0 for each value. That of NaN is 0."""
        where = self.loops.host.where
        return where(values > 0, 1.0, where(values < 0, -1.0, 0.0))

    def inspect(self, step: SearchedStep, armed: Armed, scale: Scalar, misses: Scalar) -> Finding:
        """Search a step, at whose start the triggers are `armed`.

        `scale` is the length of the steps that the solution takes when nothing cuts them. After
        several `misses`, the state changes too slowly for its rounding, and the aim widens.
        """
        loops = self.loops
        host = loops.host
        scalars = loops.scalars
        widenings = scalars.minimum(misses - USUAL_MISSES, MOST_WIDENINGS)
        snap = self.timeline.resolution(step.s_next, scale)
        snap = loops.when(widenings > 0, lambda snap: snap * 2.0**widenings, snap)

        scan = self._scan(step, armed, snap)
        crossed = self._crossed(scan.clearances)
        # If the windows ran out, the rest of the step is searched as the next one.
        unsearched = scalars.where(scan.is_done, inf, step.s + scan.start * step.size)
        cut, aims = loops.rarely(
            loops.flag(host.any(crossed)) & scan.is_done,
            lambda _: self._cut_at_root(step, scan, scale, snap, misses),
            (unsearched, 0.0),
        )
        was_clear = host.max(scan.clearances, axis=0) + scan.gauge.floor > 0
        return Finding(
            cut=scalars.where(scan.is_nan, host.nan, cut),
            armed=scan.armed._replace(values=scan.last_values),
            crossed=crossed[-1, :],
            grazes=scan.grazes & (cut == inf),
            aims=aims,
            clear=loops.flag(host.all(~crossed[-1, :] | was_clear | ~self._is_condition)),
        )

    # The scan

    def _clearances(self, gauge: _Gauge, values: Array) -> Array:
        return self.loops.host.where(gauge.sides == 0, 1.0, gauge.sides * values - gauge.floor)

    @staticmethod
    def _crossed(clearances: Array) -> Array:
        """Which triggers have crossed at each sample but the first."""
        later = clearances[1:, :]
        return (later < 0) | ((later == 0) & (clearances[0, :] > 0))

    def _sampled(self, step: SearchedStep, start: Scalar, stop: Scalar) -> Array:
        """The values at each sample of a window but the first, one in each row."""
        loops = self.loops
        host = loops.host
        timeline = self.timeline
        theta = start + (stop - start) * loops.to_host(SAMPLES[1:])
        states = self.method.interpolate(timeline.direction * step.size, theta, step.y, step.taken)
        times = timeline.direction * (step.s + theta * step.size)
        # The end of the step is exact, so that what crosses there is known for the state itself.
        is_end = (loops.to_host(SAMPLES[1:]) == 1) & (stop == 1)
        times = host.where(is_end, timeline.condition_time(step.s_next), times)
        is_end = loops.to_device(is_end[:, None], loops.xp.bool)
        states = loops.xp.where(is_end, step.taken.y_next[None, :], states)
        batched = timeline.on_device(times), states
        return loops.to_host(self.adapter.vmap(self._values, batched, self._params))

    def _scan(self, step: SearchedStep, armed: Armed, snap: Scalar) -> _Scan:
        """Go through a step until a window holds a zero, or ends with the step."""
        loops = self.loops
        host = loops.host
        scalars = loops.scalars
        where = scalars.where
        narrowest = scalars.maximum(NARROWEST * snap / step.size, NARROWEST * loops.eps)
        # A trigger that cannot be resolved even so far is noise.
        least_progress = loops.eps**0.5

        def try_window(scan: _Scan) -> _Scan:
            values = self._sampled(step, scan.start, scan.stop)
            sides = scan.armed.sides
            sides = host.where(sides == 0, self.sign(values[0, :]), sides)
            gauge = self._gauge(sides, scan.armed, values[0, :])
            all_values = host.concat([scan.armed.values[None, :], values])
            clearances = self._clearances(gauge, all_values)
            crossed = self._crossed(clearances)

            width = scan.stop - scan.start

            def is_inside_band(theta: Scalar, rounding: Array) -> Array:
                return self._is_past(step, gauge, scan.start + theta * width, rounding)

            least = host.min(clearances, axis=0)
            spread = host.max(clearances, axis=0) - least
            is_near = loops.flag(host.any(least < spread))
            # A step that is cut at an early zero is searched again in any case.
            is_cut_early = loops.flag(host.any(crossed[:-1, :]))
            may_halve = (width > narrowest) & scalars.logical_not(is_cut_early)
            may_dip, grazes = loops.rarely(
                may_halve & is_near & (scan.windows < MOST_WINDOWS),
                lambda _: dips_and_grazes(
                    loops, clearances, self._is_condition, narrowest / width, is_inside_band
                ),
                (False, False),
            )
            may_hide_bump = is_rough(loops, clearances, least, spread)
            may_dip = may_dip | (may_halve & may_hide_bump & (scan.windows < ROUGH_WINDOWS))
            is_nan = loops.flag(host.any(host.isnan(values)))
            is_last = loops.flag(host.any(crossed)) | (scan.stop == 1)
            is_done = is_nan | (is_last & scalars.logical_not(may_dip))
            moves_on = scalars.logical_not(is_done | may_dip)

            start = where(moves_on, scan.stop, scan.start)
            stop = start + where(may_dip, width / 2, 2 * width)
            gives_up = (scan.windows + 1 >= MOST_WINDOWS) & (start < least_progress)
            stop = where((stop > 1 - narrowest / 4) | gives_up, 1.0, stop)
            return _Scan(
                start=start,
                stop=where(is_done, scan.stop, stop),
                armed=scan.armed._replace(
                    values=host.where(moves_on, values[-1, :], scan.armed.values),
                    sides=host.where(may_dip, scan.armed.sides, sides),
                ),
                gauge=gauge,
                clearances=clearances,
                last_values=values[-1, :],
                windows=scan.windows + 1,
                is_done=is_done,
                is_nan=is_nan,
                grazes=scan.grazes | grazes,
            )

        def goes_on(scan: _Scan) -> Scalar:
            has_windows = (scan.windows < MOST_WINDOWS) | (scan.start < least_progress)
            return scalars.logical_not(scan.is_done) & has_windows

        blank = host.broadcast_to(armed.values, (len(SAMPLES), *armed.values.shape))
        gauge = _Gauge(armed.sides, armed.values)
        first = _Scan(0.0, 1.0, armed, gauge, blank, armed.values, 0, False, False, False)
        return loops.while_loop(goes_on, try_window, first)

    def _gauge(self, sides: Array, armed: Armed, first_sample: Array) -> _Gauge:
        host = self.loops.host
        if armed.muted is not None:
            sides = host.where(armed.muted, 0.0, sides)
        # Once it is back, zero counts again, or each firing would lie deeper than the last.
        is_back = sides * first_sample > 0
        return _Gauge(sides, host.where(is_back, 0.0, host.minimum(sides * armed.values, 0.0)))

    def _is_past(self, step: SearchedStep, gauge: _Gauge, theta: Scalar, rounding: Array) -> Array:
        """Which triggers are past zero at a fraction of a step, by more than their `rounding`.

        A condition must also stay so if the state is a little off, or else it only grazes.
        """
        loops = self.loops
        xp = loops.xp
        y = self.state_at(step, theta)
        way = xp.abs(y - step.y) + xp.abs(step.taken.y_next - y)
        blur = GRAZING * loops.to_device(irregular(y.shape[0]), loops.dtype) * way
        s = step.s + theta * step.size
        clearances = self._clearances(gauge, self.at(s, y))
        change = abs(self._clearances(gauge, self.at(s, y + blur)) - clearances)
        return clearances < -(rounding + loops.host.where(self._is_condition, change, 0.0))

    # The root

    def _cut_at_root(
        self, step: SearchedStep, scan: _Scan, scale: Scalar, snap: Scalar, misses: Scalar
    ) -> tuple[Scalar, Scalar]:
        """The `cut` and the `aims` of a `Finding`, for the first zero in the scan's last window."""
        loops = self.loops
        host = loops.host
        scalars = loops.scalars
        where = scalars.where
        crossed = self._crossed(scan.clearances)
        rows = host.arange(len(SAMPLES) - 1)
        row = loops.integer(host.min(host.where(host.any(crossed, axis=1), rows, rows[-1])))
        among = crossed[row, :]
        before = scan.clearances[row, :]
        after = scan.clearances[row + 1, :]
        drops = host.where(before > after, before - after, 1.0)

        def nearest(clearances: Array) -> Scalar:
            return loops.scalar(host.min(host.where(among, clearances / drops, inf)))

        def nearest_at(s: Scalar, y: Array) -> Scalar:
            return nearest(self._clearances(scan.gauge, self.at(s, y)))

        def along_step(theta: Scalar) -> Scalar:
            return nearest_at(step.s + theta * step.size, self.state_at(step, theta))

        nodes = scan.start + (scan.stop - scan.start) * loops.to_host(SAMPLES)
        bracket = RootBracket(
            loops.scalar(nodes[row]), nearest(before), loops.scalar(nodes[row + 1]), nearest(after)
        )
        reach = step.size * narrowed(loops, along_step, bracket, snap / (2 * step.size)).high
        cut = where(step.size - reach <= 2 * snap, inf, step.s + reach + snap / 2)
        if self._has_conditions:
            cut = loops.when(
                misses <= USUAL_MISSES,
                lambda cut: self._exact(step, lambda s: nearest_at(s, step.y), reach, snap, cut),
                cut,
            )

        # The step that crosses a switch is so short that it does not matter where its stages lie.
        short = scalars.maximum(self.rtol * scale / 10, SHORTEST_APPROACH * snap)
        approaches = loops.flag(host.any(among & self._marks_switch)) & (reach > short)
        cut = where(approaches, step.s + APPROACH * reach, cut)
        return cut, where(approaches, APPROACH_AS_MISS, 1.0)

    def _exact(
        self,
        step: SearchedStep,
        with_state_frozen: Callable[[Scalar], Scalar],
        reach: Scalar,
        snap: Scalar,
        cut: Scalar,
    ) -> Scalar:
        """The `cut`, or the very time of the zero at `reach` if that depends on the time alone."""
        loops = self.loops
        scalars = loops.scalars
        zero = step.s + reach
        slack = 2 * snap + self.timeline.smallest_step(zero)
        low = loops.representable(scalars.maximum(zero - slack, step.s))
        high = loops.representable(scalars.minimum(zero + slack, step.s_next))

        def exact(_: Scalar) -> Scalar:
            position = first_time_past(loops, with_state_frozen, low, high)
            is_usable = position > step.s
            position = scalars.where(position < step.s_next, position, inf)
            return scalars.where(is_usable, position, cut)

        def exact_if_positive_before(cut: Scalar) -> Scalar:
            return loops.rarely(with_state_frozen(low) > 0, exact, cut)

        return loops.rarely(with_state_frozen(high) <= 0, exact_if_positive_before, cut)
