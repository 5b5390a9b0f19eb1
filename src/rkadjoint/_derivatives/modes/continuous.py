"""The continuous adjoints: an ODE of their own, solved from `t1` back to `t0`.

    y_bar' = -y_bar . df/dy        params_bar' = -y_bar . df/dparams

The two differ in where `y` comes from: the stored forward solution, or `y' = f` run backwards.
"""

from dataclasses import replace
from itertools import accumulate
from math import prod

from rkadjoint._contract.adapter import inner_product
from rkadjoint._derivatives.adjoint import input_bars
from rkadjoint._derivatives.modes.dense import DenseTrajectory
from rkadjoint._derivatives.modes.forward import trouble
from rkadjoint._derivatives.modes.objectives import Answer, Objectives
from rkadjoint._derivatives.modes.reverse import by_objectives
from rkadjoint._events.saltation import AFTER, BEFORE, Bars
from rkadjoint._forward.integrate import integrate
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.run import Run
from rkadjoint._problem.equation import EventGroup, Events, Ode
from rkadjoint._problem.inputs import Inputs, selected
from rkadjoint._results import Status
from rkadjoint._typing import Array, Arrays, Scalar

DRIFT_ALLOWANCE = 100
"""How many tolerances from `y0` a backsolve may end."""
FIXED_STEP_RTOL = 1e-4
"""Stands in for the tolerance that fixed steps lack."""


def continuous_adjoint(objectives: Objectives) -> Answer:
    dense = DenseTrajectory(objectives.ivp)
    return _answer(objectives, integrate(objectives.ivp, dense), dense)


def backsolve(objectives: Objectives) -> Answer:
    return _answer(objectives, integrate(objectives.ivp), None)


def _answer(objectives: Objectives, run: Run, dense: DenseTrajectory | None) -> Answer:
    def pull(output_bars: Array) -> Arrays:
        backward = _Backward(objectives, run, dense, output_bars.shape[0])
        return *input_bars(
            objectives.ivp, objectives.wrt, run, output_bars, backward.solve
        ), backward.trouble

    return by_objectives(objectives, run, pull)


class _Backward:
    """Its state is one vector: the cotangents of `y`, the jumps and the parameters, then `y`."""

    def __init__(
        self, objectives: Objectives, run: Run, dense: DenseTrajectory | None, lanes: int
    ) -> None:
        self.ivp, self.run, self.dense, self.lanes = objectives.ivp, run, dense, lanes
        ivp = self.ivp
        self.loops, self.xp = ivp.loops, ivp.loops.xp
        self.wanted = objectives.wrt.params
        self.params = selected(ivp.f.params, self.wanted)
        shapes = [ivp.y0.shape, ivp.timeline.jumps.shape, *(p.shape for p in self.params)]
        self.shapes = [(lanes, *shape) for shape in shapes] + [(0 if dense else ivp.ode.size,)]
        self.edges = list(accumulate(map(prod, self.shapes), initial=0))

    def pack(self, *parts: Array | None) -> Array:
        xp, zeros = self.xp, self.loops.zeros
        return xp.concat(
            [
                zeros((prod(shape),))
                if part is None or not prod(shape)
                else xp.reshape(xp.astype(part, self.loops.dtype), (-1,))
                for part, shape in zip(parts, self.shapes, strict=True)
            ]
        )

    def unpack(self, z: Array) -> list[Array]:
        spans = zip(self.edges, self.edges[1:], self.shapes, strict=False)
        return [self.xp.reshape(z[start:stop], shape) for start, stop, shape in spans]

    def state(self, t: Array, z: Array) -> Array:
        return self.dense.state(self.run, t) if self.dense else z[self.edges[-2] :]

    def rhs(self, t: Array, z: Array) -> Array:
        ivp = self.ivp
        slope, pullback = ivp.f._replace(wanted=self.wanted).vjp(t, self.state(t, z))
        y_rate, *param_rates = ivp.adapter.map_lanes(pullback, -self.unpack(z)[0])
        return self.pack(y_rate, None, *param_rates, slope)

    def at_output(self, t: Array, _: Array, z: Array, which: Array, sides: Array) -> Array:
        y_bar = self.xp.sum(which[:, None] * self.output_bars[:, :-1, :], axis=1)
        return z + self.pack(y_bar, *[None] * (len(self.params) + 2))

    def at_jump(self, t: Array, _: Array, z: Array, which: Array, sides: Array) -> Array:
        xp, f, y = self.xp, self.ivp.f, self.state(t, z)
        later, earlier = (f(t + xp.real(sides[k, 0]), y) for k in (BEFORE, AFTER))
        jump_bars = inner_product(f.adapter, self.unpack(z)[0], earlier - later)[:, None] * which
        jump_bars = xp.where(which != 0, jump_bars, xp.zeros_like(jump_bars))
        return z + self.pack(None, jump_bars, *[None] * (len(self.params) + 1))

    def reversed_ivp(self, z: Array) -> Ivp:
        ivp, host, timeline = self.ivp, self.loops.host, self.ivp.timeline
        dt, first_step, max_step, rtol, atol, _ = ivp.settings
        numbers = host.asarray([dt, 0.0 * first_step, max_step, host.min(rtol), host.min(atol)])
        settings = host.concat([numbers, timeline.direction * host.flip(timeline.grid)])
        # After a failure nothing is swept, and the caller makes the derivatives NaN.
        start = self.loops.scalars.where(self.run.counts.status == 0, timeline.end, timeline.start)
        times = timeline.direction * host.asarray([start, timeline.start])
        kicks = timeline.direction * host.concat([timeline.outputs, timeline.jumps])
        families = [EventGroup(ivp.output_count, action=self.at_output)] * (ivp.output_count > 0)
        for jumps in ivp.ode.events.families:
            action = self.at_jump if ivp.wrt and ivp.wrt.jumps else None
            families.append(jumps._replace(action=action, at_ends=jumps.at_ends[::-1]))
        compile = ivp.options.compile and self.loops.compiled
        options = replace(
            ivp.options, rtol_size=1, atol_size=1, error_control="state", compile=compile
        )
        size = z.shape[0]
        ode = Ode(self.rhs, size, 0, size, size, events=Events(tuple(families)))
        return Ivp(ivp.adapter, ode, options, Inputs(settings, times, kicks, z, ()))

    def solve(self, output_bars: Array, steps: Scalar) -> Bars:
        ivp, xp, scalars = self.ivp, self.xp, self.loops.scalars
        self.output_bars = output_bars
        z = self.pack(
            output_bars[:, -1, :], *[None] * (len(self.params) + 1), self.run.outputs[-1, :]
        )
        back = integrate(self.reversed_ivp(z))
        status = back.counts.status
        if self.dense:
            overflowed = self.run.counts.accepted > self.dense.capacity
            status = scalars.where(overflowed, Status.TOO_MANY_STEPS.value, status)
        broken = (status != 0) | (self.run.counts.status != 0)
        z = back.outputs[-1, :] * self.loops.scalar(scalars.where(broken, xp.nan, 1.0))
        y_bar, jump_bars, *param_bars, y0 = self.unpack(z)
        self.trouble = trouble(ivp, self.lanes, status, 0.0 if self.dense else self.drift(y0))
        param_bars = [
            bar if xp.isdtype(param.dtype, "complex floating") else xp.real(bar)
            for bar, param in zip(param_bars, self.params, strict=True)
        ]
        return Bars(y_bar, None, tuple(param_bars), xp.real(jump_bars))

    def drift(self, y0: Array) -> Array:
        """Above 1 if the backsolve did not get back to the initial state."""
        ivp, xp = self.ivp, self.xp
        adaptive = ivp.options.stepping == "adaptive"
        rtol = ivp.tolerance.rtol if adaptive else FIXED_STEP_RTOL
        size = xp.maximum(xp.max(xp.abs(ivp.y0)), xp.max(xp.abs(self.run.outputs)))
        allowed = DRIFT_ALLOWANCE * (ivp.tolerance.atol + rtol * size)
        return self.loops.scalar(xp.max(xp.abs(y0 - ivp.y0) / allowed))
