"""Forward sensitivities: the same Runge-Kutta steps, taken on the state and its tangents.

A step of `(y, v)' = (f, df v)` is exactly the derivative of a step of `y' = f`. So the tangent of a
solve is the solve of this lifted ODE, and its adjoint gives exact second derivatives.
"""

from collections.abc import Callable
from dataclasses import replace
from math import nan

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.operation import add
from rkadjoint._derivatives.adjoint import Adjoint, moving_rows, output_slopes, reached
from rkadjoint._events import saltation
from rkadjoint._events.firing import spans_of
from rkadjoint._forward.integrate import integrate
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.run import Run
from rkadjoint._problem.equation import Ode
from rkadjoint._problem.inputs import Inputs, Wrt, replaced, selected
from rkadjoint._typing import Array, Arrays, Rhs


def lift(adapter: Adapter, ode: Ode, slope: Rhs, wrt: Wrt, lanes: int) -> Ode:
    """The ODE for the state and `lanes` tangents. Those of the inputs are further parameters."""
    xp, size, count, wanted = adapter.traced_xp, ode.size, ode.param_count, wrt.params
    events, sloped = ode.events, replace(ode, rhs=slope)

    def rhs(t: Array, z: Array, *arrays: Array) -> Array:
        params, dots = arrays[:count], arrays[count : count + len(wanted)]
        value, tangents = adapter.jvp(
            lambda y, *chosen: ode.rhs(t, y, *replaced(params, wanted, chosen)),
            (z[:size], *selected(params, wanted)),
            (xp.reshape(z[size:], (lanes, size)), *dots),
        )
        return xp.concat([value, xp.reshape(tangents, (-1,))])

    def hold(t: Array, z: Array, on: bool, *arrays: Array) -> Array:
        return xp.concat([events.hold(t, z[:size], on, *arrays[:count]), z[size:]])  # type: ignore[misc]

    families = tuple(
        saltation.lifted(adapter, sloped, family, wanted, lanes, span if wrt.jumps else None)
        for family, span in zip(events.families, spans_of(events.families), strict=True)
    )
    return Ode(
        rhs,
        (1 + lanes) * size,
        count + len(wanted) + wrt.jumps,
        (1 + 2 * lanes) * ode.footprint,
        ode.controlled,
        ode.key and (ode.key, wrt, lanes),
        events=events._replace(families=families, hold=events.hold and hold),
        parent=ode,
    )


class Lifted:
    """The tangents of the outputs, given those of the inputs in `wrt`, and their derivatives.

    With `steers`, the tangents share in the error control: continuous forward sensitivities.
    """

    def __init__(self, base: Ivp, wrt: Wrt, tangents: Arrays, steers: bool = False) -> None:
        self.base, self.adapter, self.wrt = base, base.adapter, wrt
        self.lanes, self.size, self.dots = tangents[0].shape[0], base.ode.size, wrt.named(tangents)
        self.inputs = base.inputs._replace(params=base.f.params)
        ode = lift(self.adapter, base.ode, base.slope.rhs, wrt, self.lanes)
        self.ode = replace(ode, controlled=ode.size) if steers else ode

    def _ivp(self, wrt: Wrt) -> Ivp:
        dots = *selected(self.dots.params, self.wrt.params), *[self.dots.jumps] * self.wrt.jumps
        inputs = self.inputs._replace(
            y0=self._enter(self.inputs), params=(*self.inputs.params, *dots)
        )
        return Ivp(self.adapter, self.ode, self.base.options, inputs, wrt)

    def _edge_times(self, inputs: Inputs) -> tuple[Array, Array]:
        leaving, arriving = self.base.timeline.edge_times()
        if inputs.times is self.inputs.times:
            return leaving, arriving
        # Zero, but it carries the derivative by the times.
        shift = inputs.times - self.inputs.times
        return leaving + shift[0], arriving + shift[1:]

    def _enter(self, inputs: Inputs) -> Array:
        """The lifted initial state."""
        xp, (_, time_dots, _, tangents, _) = self.adapter.traced_xp, self.dots
        tangents = self.base.loops.zeros((self.lanes, self.size)) if tangents is None else tangents
        if time_dots is not None:
            slope = self.base.slope.rhs(self._edge_times(inputs)[0], inputs.y0, *inputs.params)
            tangents = tangents - time_dots[:, :1] * slope
        return xp.concat([inputs.y0, xp.reshape(tangents, (-1,))])

    def _leave(self, run: Run, outer: Wrt) -> Callable[..., Array]:
        """From the lifted outputs and the `outer` inputs to tangents, with lanes first."""
        xp, first = self.adapter.traced_xp, self.base.ode.events.rows
        moving = moving_rows(self.base, run) if self.wrt.times else None

        def leave(outputs: Array, *picked: Array) -> Array:
            tangents = xp.reshape(outputs[:, self.size :], (-1, self.lanes, self.size))
            tangents, inputs = xp.permute_dims(tangents, (1, 0, 2)), outer.put(self.inputs, picked)
            if moving is None:
                return tangents
            slopes = output_slopes(self.base, moving, self._edge_times(inputs), outputs, inputs)
            timed = tangents[:, first:, :] + self.dots.times[:, 1:, None] * slopes
            return xp.concat([tangents[:, :first, :], timed], axis=1) if first else timed

        return leave

    def run(self) -> tuple[Array, Run]:
        run = integrate(self._ivp(self.wrt), resolved=self.base.ode)
        return self._leave(run, Wrt())(run.outputs), run

    def _require_differentiable(self, outer: Wrt) -> None:
        moves = any(wrt.times or wrt.jumps for wrt in (self.wrt, outer))
        if self.base.constraints and (
            moves or any(x.action or x.condition for x in self.base.ode.events.families)
        ):
            raise NotImplementedError(
                "A DAE has no second derivatives if it has events, or if its times are "
                "differentiated. Take differences of its gradient."
            )

    def pull(self, outer: Wrt, bars: Array) -> Arrays:
        self._require_differentiable(outer)
        adapter, inner, picked = self.adapter, outer._replace(y0=True), outer.pick(self.inputs)
        with Adjoint(self._ivp(inner), bars.shape[0]) as adjoint:
            run = adjoint.run
            _, leave_pullback = adapter.vjp(self._leave(run, outer), run.outputs, *picked)
            output_bars, *at_outputs = adapter.map_lanes(leave_pullback, bars)
            through = inner.named(adjoint.pull(output_bars))
        _, enter_pullback = adapter.vjp(lambda *x: self._enter(outer.put(self.inputs, x)), *picked)
        at_start = adapter.map_lanes(enter_pullback, through.y0)
        return tuple(
            map(add, outer.pick(through._replace(y0=None)), map(add, at_start, at_outputs))
        )

    def push(self, outer: Wrt, tangents: Arrays) -> Array:
        self._require_differentiable(outer)
        adapter, xp, picked = self.adapter, self.adapter.xp, outer.pick(self.inputs)
        _, start = adapter.jvp(lambda *x: self._enter(outer.put(self.inputs, x)), picked, tangents)
        inner = outer._replace(y0=True)
        dots = inner.pick(outer.named(tangents)._replace(y0=start))
        output_dots, run = Lifted(self._ivp(inner), inner, dots).run()
        primals = run.outputs[:, : self.ode.size], *picked
        _, result = adapter.jvp(self._leave(run, outer), primals, (output_dots, *tangents))
        return xp.where(reached(self.base, run), result, xp.full_like(result, nan))
