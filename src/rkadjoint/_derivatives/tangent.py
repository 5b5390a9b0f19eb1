"""Forward sensitivities: the same Runge-Kutta steps, taken on the state and its tangents.

A step of `(y, v)' = (f, df v)` is exactly the derivative of a step of `y' = f`. So the tangent of a
solve is the solve of this lifted ODE, and its adjoint gives exact second derivatives.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import nan

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.operation import add
from rkadjoint._derivatives.adjoint import Adjoint, moving_rows, output_slopes, reached
from rkadjoint._events import saltation
from rkadjoint._forward.integrate import integrate
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.run import Run
from rkadjoint._problem.equation import Ode
from rkadjoint._problem.inputs import Inputs, Wrt, replaced, selected
from rkadjoint._typing import Array, Arrays, Rhs


def lift(adapter: Adapter, ode: Ode, slope: Rhs, wrt: Wrt, lanes: int) -> Ode:
    """The ODE for the state and `lanes` tangents of it, one after another in one vector.

    The tangents of the parameters in `wrt`, and then those of the known times, are further
    parameters. `slope` gives `y'`, which differs from `ode.rhs` where there is a mass matrix.
    """
    xp = adapter.traced_xp
    size = ode.size
    count = ode.param_count
    wanted = wrt.params

    def rhs(t: Array, z: Array, *arrays: Array) -> Array:
        params = arrays[:count]
        param_dots = arrays[count : count + len(wanted)]
        value, tangents = adapter.jvp(
            lambda y, *chosen: ode.rhs(t, y, *replaced(params, wanted, chosen)),
            (z[:size], *selected(params, wanted)),
            (xp.reshape(z[size:], (lanes, size)), *param_dots),
        )
        return xp.concat([value, xp.reshape(tangents, (-1,))])

    return Ode(
        rhs=rhs,
        size=(1 + lanes) * size,
        param_count=count + len(wanted) + wrt.jumps,
        footprint=(1 + 2 * lanes) * ode.footprint,
        controlled=ode.controlled,
        key=None if ode.key is None else (ode.key, wrt, lanes),
        events=saltation.lifted(adapter, replace(ode, rhs=slope), wrt, lanes),
        parent=ode,
        moved=wanted,
    )


class Lifted:
    """The tangents of the outputs of a solve, as a function that can be differentiated in turn.

    `tangents` has one of shape `(lanes, *input.shape)` for each input in `wrt`. With `steers`, they
    share in the error control, which gives continuous forward sensitivities.

    The function has three parts: `_enter` makes the lifted initial state, the lifted ODE is solved,
    and `_leave` reads the tangents off its outputs.
    """

    def __init__(self, base: Ivp, wrt: Wrt, tangents: Arrays, steers: bool = False) -> None:
        self.base = base
        self.adapter = base.adapter
        self.wrt = wrt
        self.lanes = tangents[0].shape[0]
        self.size = base.ode.size
        self.dots = wrt.named(tangents)
        self.inputs = base.inputs._replace(params=base.f.params)
        ode = lift(self.adapter, base.ode, base.slope.rhs, wrt, self.lanes)
        self.ode = replace(ode, controlled=ode.size) if steers else ode

    def run(self) -> tuple[Array, Run]:
        """The tangents, of shape `(lanes, outputs, size)`, and the run of the lifted ODE."""
        run = integrate(self._ivp(self.wrt), resolved=self.base.ode)
        return self._leave(run, Wrt())(run.outputs), run

    def pull(self, outer: Wrt, bars: Array) -> Arrays:
        """Pull cotangents of the tangents back to the inputs in `outer`."""
        self._require_differentiable(outer)
        adapter = self.adapter
        picked = outer.pick(self.inputs)
        # The lifted initial state depends on all the inputs.
        inner = outer._replace(y0=True)
        with Adjoint(self._ivp(inner), bars.shape[0]) as adjoint:
            run = adjoint.run
            output_bars, *through_leave = self._pull_leave(run, outer, bars)
            solve_bars = inner.named(adjoint.pull(output_bars))
        _, enter_pullback = adapter.vjp(partial(self._enter_with, outer), *picked)
        through_enter = adapter.map_lanes(enter_pullback, solve_bars.y0)
        through_solve = outer.pick(solve_bars._replace(y0=None))
        return tuple(map(add, through_solve, map(add, through_enter, through_leave)))

    def push(self, outer: Wrt, tangents: Arrays) -> Array:
        """Push tangents of the inputs in `outer` forward to tangents of the tangents."""
        self._require_differentiable(outer)
        adapter = self.adapter
        picked = outer.pick(self.inputs)
        _, start_dots = adapter.jvp(partial(self._enter_with, outer), picked, tangents)
        inner = outer._replace(y0=True)
        dots = inner.pick(outer.named(tangents)._replace(y0=start_dots))
        output_dots, run = Lifted(self._ivp(inner), inner, dots).run()
        if self.wrt.times:
            primals = run.outputs[:, : self.ode.size], *picked
            _, result = adapter.jvp(self._leave(run, outer), primals, (output_dots, *tangents))
        else:
            result = self._tangents_in(output_dots)
        return adapter.xp.where(reached(self.base, run), result, adapter.xp.full_like(result, nan))

    def _ivp(self, wrt: Wrt) -> Ivp:
        """The lifted problem, which is itself differentiated by `wrt`."""
        params = *self.inputs.params, *selected(self.dots.params, self.wrt.params)
        if self.wrt.jumps:
            params = *params, self.dots.jumps
        inputs = self.inputs._replace(y0=self._enter(self.inputs), params=params)
        return Ivp(self.adapter, self.ode, self.base.options, inputs, wrt)

    def _edge_times(self, inputs: Inputs) -> tuple[Array, Array]:
        """The times of `Timeline.edge_times`, as functions of those in `inputs`."""
        leaving, arriving = self.base.timeline.edge_times()
        if inputs.times is self.inputs.times:
            return leaving, arriving
        # This is zero, but it carries the derivative by the times.
        shift = inputs.times - self.inputs.times
        return leaving + shift[0], arriving + shift[1:]

    def _enter(self, inputs: Inputs) -> Array:
        """The lifted initial state. A later start shifts the solution back along its slope."""
        xp = self.adapter.traced_xp
        tangents = self.dots.y0
        if tangents is None:
            tangents = self.base.loops.zeros((self.lanes, self.size))
        if self.dots.times is not None:
            leaving, _ = self._edge_times(inputs)
            slope = self.base.slope.rhs(leaving, inputs.y0, *inputs.params)
            tangents = tangents - self.dots.times[:, :1] * slope
        return xp.concat([inputs.y0, xp.reshape(tangents, (-1,))])

    def _enter_with(self, outer: Wrt, *picked: Array) -> Array:
        """The lifted initial state as a function of the inputs in `outer` alone."""
        return self._enter(outer.put(self.inputs, picked))

    def _leave(self, run: Run, outer: Wrt) -> Callable[..., Array]:
        """The function from the lifted outputs, and the inputs in `outer`, to the tangents."""
        xp = self.adapter.traced_xp
        event_rows = self.base.ode.events.rows
        moving = moving_rows(self.base, run) if self.wrt.times else None

        def leave(outputs: Array, *picked: Array) -> Array:
            tangents = self._tangents_in(outputs)
            if moving is None:
                return tangents
            # A later output lies further along its slope.
            inputs = outer.put(self.inputs, picked)
            slopes = output_slopes(self.base, moving, self._edge_times(inputs), outputs, inputs)
            at_times = tangents[:, event_rows:, :] + self.dots.times[:, 1:, None] * slopes
            if not event_rows:
                return at_times
            return xp.concat([tangents[:, :event_rows, :], at_times], axis=1)

        return leave

    def _tangents_in(self, outputs: Array) -> Array:
        """The tangents within some lifted outputs, of shape `(..., lanes, outputs, size)`."""
        xp = self.adapter.traced_xp
        leading = range(outputs.ndim - 2)
        shape = *outputs.shape[:-1], self.lanes, self.size
        tangents = xp.reshape(outputs[..., self.size :], shape)
        rows = len(leading)
        return xp.permute_dims(tangents, (*leading, rows + 1, rows, rows + 2))

    def _pull_leave(self, run: Run, outer: Wrt, bars: Array) -> Arrays:
        """Pull cotangents of the tangents back to the lifted outputs, and the inputs in `outer`."""
        adapter = self.adapter
        picked = outer.pick(self.inputs)
        if self.wrt.times:
            _, pullback = adapter.vjp(self._leave(run, outer), run.outputs, *picked)
            return adapter.map_lanes(pullback, bars)
        # This transpose of `_tangents_in` needs no recording, and so suits any number of rows.
        xp = adapter.xp
        outer_lanes, _, rows, _ = bars.shape
        of_state = self.base.loops.zeros((outer_lanes, rows, self.size), bars.dtype)
        by_rows = xp.permute_dims(bars, (0, 2, 1, 3))
        of_tangents = xp.reshape(by_rows, (outer_lanes, rows, self.lanes * self.size))
        return xp.concat([of_state, of_tangents], axis=2), *[None] * len(picked)

    def _require_differentiable(self, outer: Wrt) -> None:
        if self.base.constraints is None:
            return
        moves_times = any(wrt.times or wrt.jumps for wrt in (self.wrt, outer))
        events = self.base.ode.events
        if moves_times or events.declared or events.switches is not None:
            raise NotImplementedError(
                "A DAE has no second derivatives if it has events or switches, or if its times are "
                "differentiated. Take differences of its gradient."
            )
