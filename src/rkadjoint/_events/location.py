"""Finding the first zero of any condition within a step.

A step that holds one is cut short and tried again, until one ends just past it. So the zero lies on
the solution itself, however rough the interpolant that found it.
"""

from math import inf
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from rkadjoint._methods.method import Method, Step
from rkadjoint._problem.equation import EventGroup, Field
from rkadjoint._problem.timeline import Timeline
from rkadjoint._typing import Array, Scalar

SAMPLES = (1 - np.cos(np.linspace(0, np.pi, 7))) / 2
"""The fractions of a step at which the conditions are evaluated. A polynomial through them is of a
higher degree than an interpolant, so it is exact for a condition that is linear in the state."""
FINE = (1 - np.cos(np.linspace(0, np.pi, 25))) / 2 * 1.001
"""Where that polynomial is searched for minima. One at the very end is not to be missed."""
UNRESOLVED = 0.02
"""Of a condition's range in a step: the size of its last coefficients that halves the step."""
SHORTEST_HALVED = 2.0**-14
"""Of the span. A condition that jumps is never resolved."""
APPROACH = 0.98
"""Of the way to a switch. The stages of a step that went all the way would stray across it."""
GRAZING = 1e-7
"""Of a condition's range in a step: how near to zero a turn counts as touching it."""
USUAL_MISSES = 3
"""The error of the interpolant accounts for so many."""
APPROACH_AS_MISS = 0.25
"""A few approaches are usual. Many mean that the state is too slow to move in so short a step."""
MOST_WIDENINGS = 64
"""Each doubles the resolution, which by then is longer than any step."""
BISECT_EVERY = 4
"""Rounds of the root finder, so that it ends whatever the function."""

_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(2 * SAMPLES - 1, len(SAMPLES) - 1))
_TO_VALUES = chebyshev.chebval(2 * FINE - 1, _TO_COEFFICIENTS).T
_TO_SLOPES = chebyshev.chebval(2 * FINE - 1, 2 * chebyshev.chebder(_TO_COEFFICIENTS)).T


class Armed(NamedTuple):
    """The conditions at the start of a step, on the host."""

    values: Array
    sides: Array
    """The side of zero that each is taken to be on: 1, -1, or 0 until it has left zero."""


class Finding(NamedTuple):
    cut: Scalar
    """The length to which the step must be cut, or infinity. NaN if a condition is."""
    armed: Armed
    """At the end of the step, on the sides that they came from."""
    crossed: Array
    grazes: Scalar
    aims: Scalar
    """1 if the cut is meant to end just past a zero, and less if only to come nearer to one."""
    clear: Scalar
    """Whether all that crossed had been clear of zero."""


class Locator:
    def __init__(
        self,
        method: Method,
        f: Field,
        timeline: Timeline,
        families: tuple[EventGroup, ...],
        rtol: Scalar,
    ) -> None:
        self.method, self.loops, self.timeline, self.rtol = method, method.loops, timeline, rtol
        self.adapter, self.params, self.families = f.adapter, f.params, families
        self._marks_switch, self._declared = (
            self.loops.to_host(np.repeat(flags, [x.count for x in families]).astype(float)) > 0
            for flags in ([x.marks_switch for x in families], [not x.is_located for x in families])
        )

    def _conditions(self, t: Array, y: Array, *params: Array) -> Array:
        values = [x.condition(t, y, *params) for x in self.families if x.condition]
        return values[0] if len(values) == 1 else self.loops.xp.concat(values)

    def at(self, s: Scalar, y: Array) -> Array:
        """At a jump the conditions see the time that `f` sees after it, and so fire with it."""
        t = self.timeline.on_device(self.timeline.time_after(s))
        return self.loops.to_host(self._conditions(t, y, *self.params))

    def sign(self, values: Array) -> Array:
        where = self.loops.host.where
        return where(values > 0, 1.0, where(values < 0, -1.0, 0.0))

    def inspect(
        self,
        s: Scalar,
        s_next: Scalar,
        y: Array,
        taken: Step,
        armed: Armed,
        scale: Scalar,
        misses: Scalar,
    ) -> Finding:
        """`scale` is the length of the steps that the solution takes when nothing cuts them.

        After several `misses`, the state changes too slowly for its rounding, and the aim widens.
        """
        loops, host, scalars, size = self.loops, self.loops.host, self.loops.scalars, s_next - s
        h, theta = self.timeline.direction * size, loops.to_host(SAMPLES[1:-1])
        last = host.asarray([self.timeline.time_after(s_next)])
        times = host.concat([self.timeline.direction * (s + theta * size), last])
        states = loops.xp.concat(
            [self.method.interpolate(h, theta, y, taken), taken.y_next[None, :]]
        )
        values = loops.to_host(
            self.adapter.vmap(
                self._conditions, (self.timeline.on_device(times), states), self.params
            )
        )
        sides = host.where(armed.sides == 0, self.sign(values[0, :]), armed.sides)
        # One that has just fired may still be on the far side, on its way back.
        # Once it is back, zero counts again, or each firing would lie deeper than the last.
        floor = host.where(sides * values[0, :] > 0, 0.0, host.minimum(sides * armed.values, 0.0))

        def margins(values: Array) -> Array:
            return host.where(sides == 0, 1.0, sides * values - floor)

        samples = margins(host.concat([armed.values[None, :], values]))
        crossed = (samples[1:, :] < 0) | ((samples[1:, :] == 0) & (samples[0, :] > 0))

        def margins_at(theta: Scalar) -> Array:
            y_theta = self.method.interpolate(h, host.asarray([theta]), y, taken)[0, :]
            return margins(self.at(s + theta * size, y_theta))

        # Nothing is told apart that lies closer than this.
        widening = 2.0 ** scalars.minimum(scalars.maximum(misses - USUAL_MISSES, 0), MOST_WIDENINGS)
        snap = self.timeline.resolution(s_next, scale) * widening
        cut, aims = loops.rarely(
            loops.flag(host.any(crossed)),
            lambda _: self._cut_at_root(samples, crossed, margins_at, size, scale, snap),
            (inf, 0.0),
        )
        least, most = host.min(samples, axis=0), host.max(samples, axis=0)
        near = least < most - least
        cut, grazes = loops.rarely(
            loops.flag(host.any(near)) & (cut == inf),
            lambda _: self._cut_at_turn(samples, near, most - least, size, snap),
            (cut, False),
        )
        cut = scalars.where(loops.flag(host.any(host.isnan(values))), host.nan, cut)
        clear = loops.flag(host.all(~crossed[-1, :] | (most + floor > 0) | ~self._declared))
        return Finding(cut, Armed(values[-1, :], sides), crossed[-1, :], grazes, aims, clear)

    def _cut_at_root(
        self,
        samples: Array,
        crossed: Array,
        margins_at: Any,
        size: Scalar,
        scale: Scalar,
        snap: Scalar,
    ) -> tuple[Scalar, Scalar]:
        loops, host, scalars = self.loops, self.loops.host, self.loops.scalars
        rows, nodes = host.arange(len(SAMPLES) - 1), loops.to_host(SAMPLES)
        row = loops.integer(host.min(host.where(host.any(crossed, axis=1), rows, rows[-1])))
        among, drop = crossed[row, :], samples[row, :] - samples[row + 1, :]

        def nearest(margins: Array) -> Scalar:
            return loops.scalar(
                host.min(host.where(among, margins / host.where(drop > 0, drop, 1.0), inf))
            )

        low, high = ((loops.scalar(nodes[k]), nearest(samples[k, :])) for k in (row, row + 1))
        reach = size * self._root(
            lambda theta: nearest(margins_at(theta)), low, high, snap / (2 * size)
        )
        cut = scalars.where(size - reach <= 2 * snap, inf, reach + snap / 2)
        # The step that crosses a switch is so short that it does not matter where its stages lie.
        short = scalars.maximum(self.rtol * scale / 10, 8 * snap)
        cautious = loops.flag(host.any(among & self._marks_switch))
        approaches = cautious & (reach > short)
        cut = scalars.where(approaches, APPROACH * reach, cut)
        return cut, scalars.where(approaches, APPROACH_AS_MISS, 1.0)

    def _root(self, function: Any, low: Any, high: Any, width: Scalar) -> Scalar:
        """The Illinois method, from a positive end and one that is not. It gives the latter."""
        scalars = self.loops.scalars

        def narrow(state: Any) -> Any:
            rounds, was_low, (a, g_a), (b, g_b) = state
            secant = (rounds < BISECT_EVERY) & (g_a > 0) & scalars.isfinite(g_a - g_b)
            share = scalars.where(secant, g_a / scalars.where(secant, g_a - g_b, 1.0), 0.5)
            x = scalars.minimum(scalars.maximum(a + share * (b - a), a + width / 2), b - width / 2)
            g = function(x)
            is_low = (g > 0) | ((g == 0) & (g_b < 0))
            damping = scalars.where((rounds > 1) & (is_low == was_low), 0.5, 1.0)
            a, g_a = scalars.where(is_low, x, a), scalars.where(is_low, g, damping * g_a)
            b, g_b = scalars.where(is_low, b, x), scalars.where(is_low, damping * g_b, g)
            return scalars.where(rounds < BISECT_EVERY, rounds + 1, 1), is_low, (a, g_a), (b, g_b)

        width = scalars.maximum(width, 4 * self.loops.eps)
        start = 1, False, low, high
        return self.loops.while_loop(lambda x: x[3][0] - x[2][0] > width, narrow, start)[3][0]

    def _cut_at_turn(
        self, samples: Array, near: Array, spread: Array, size: Scalar, snap: Scalar
    ) -> tuple[Scalar, Scalar]:
        """Between two samples a condition may cross and come back. The step then ends there."""
        loops, host, scalars = self.loops, self.loops.host, self.loops.scalars
        values, slopes, tail = (
            host.matmul(loops.to_host(matrix), samples)
            for matrix in (_TO_VALUES, _TO_SLOPES, _TO_COEFFICIENTS[-2:])
        )
        doubt, fine = host.sum(host.abs(tail), axis=0), loops.to_host(FINE[:, None])
        falling, rising = slopes[:-1, :], slopes[1:, :]
        turns = near & (falling < 0) & (rising >= 0)
        gap = (fine[1:, :] - fine[:-1, :]) * falling / host.where(turns, falling - rising, 1.0)
        lowest, theta = values[:-1, :] + falling * gap / 2, fine[:-1, :] + gap
        inside = (theta * size > 8 * snap) & (theta < FINE[-2])
        cut = size * loops.scalar(
            host.min(host.where(turns & inside & (lowest < doubt), theta, inf))
        )

        rough = loops.flag(host.any(near & (doubt > UNRESOLVED * spread)))
        rough = rough & (size > scalars.maximum(SHORTEST_HALVED * self.timeline.span, 8 * snap))
        touches = turns & (theta * size > 8 * snap) & (host.abs(lowest) + doubt < GRAZING * spread)
        grazes = loops.flag(host.any(touches & self._declared))
        return scalars.where(rough, scalars.minimum(cut, size / 2), cut), grazes
