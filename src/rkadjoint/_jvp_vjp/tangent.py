"""Forward sensitivities: the same Runge-Kutta steps, taken on the state and its tangents.

A step of `(y, v)' = (f, df v)` is exactly the derivative of a step of `y' = f`. So the tangent of a
solve is the solve of this lifted ODE, and its adjoint gives exact second derivatives.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import nan

from rkadjoint._contract.operation import add
from rkadjoint._forward_pass.integrate import Run, integrate
from rkadjoint._jvp_vjp.recording import Recording, edge_times, reached, wanted_params
from rkadjoint._problem import JUMPS, PARAMS, TIMES, Y0, Ode, Problem, replaced, selected
from rkadjoint._reverse_sweep.jumps import cross
from rkadjoint._typing import Array, Arrays, Mask


def lift(problem: Problem, mask: Mask, lanes: int) -> Ode:
    """The ODE for the state and `lanes` tangents, with the tangents of the inputs as parameters."""
    adapter, ode, xp = problem.adapter, problem.ode, problem.adapter.traced_xp
    wanted, count = wanted_params(mask), ode.param_count

    def along(function: Callable[..., Array], z: Array, arguments: Arrays, *more: Arrays) -> Array:
        """`function(*more primals, y, *params)` and its tangents, as one lifted vector."""
        params, dots = arguments[:count], arguments[count : count + len(wanted)]
        value, tangents = adapter.jvp(
            lambda *x: function(*x[: len(more) + 1], *replaced(params, wanted, x[len(more) + 1 :])),
            (*(pair[0] for pair in more), z[: ode.size], *selected(params, wanted)),
            (*(pair[1] for pair in more), xp.reshape(z[ode.size :], (lanes, ode.size)), *dots),
        )
        return xp.concat([value, xp.reshape(tangents, (-1,))])

    def rhs(t: Array, z: Array, *arguments: Array) -> Array:
        return along(partial(ode.rhs, t), z, arguments)

    def kick(before: Array, after: Array, which: Array, z: Array, *arguments: Array) -> Array:
        if JUMPS not in mask:
            assert ode.kick is not None
            return along(partial(ode.kick, before, after, which), z, arguments)
        delay = (xp.zeros_like(which[0]), xp.sum(arguments[-1] * which, axis=1))
        return along(partial(cross, ode, before, after, which), z, arguments, delay)

    return Ode(
        rhs,
        (1 + lanes) * ode.size,
        count + len(wanted) + (JUMPS in mask),
        (1 + 2 * lanes) * ode.footprint,
        ode.key and (ode.key, mask, lanes),
        kick=kick if JUMPS in mask or ode.kick else None,
        primal=problem.steering,
    )


class Lifted:
    """The tangents of the outputs, given those of the inputs in `mask`, and their derivatives.

    With `steers`, the tangents share in the error control: continuous forward sensitivities.
    """

    def __init__(self, base: Problem, mask: Mask, tangents: Arrays, steers: bool = False) -> None:
        self.base, self.adapter = base, base.adapter
        self.lanes, self.size = tangents[0].shape[0], base.ode.size
        self.dots = dots = dict(zip(mask, tangents, strict=True))
        self.inputs = base.inputs[: PARAMS + base.ode.param_count]
        ode = lift(base, mask, self.lanes)
        constants = [dots[i] for i in mask if i >= PARAMS] + (
            [dots[JUMPS]] if JUMPS in dots else []
        )
        inputs = (*self.inputs[:Y0], self._enter(self.inputs), *base.params, *constants)
        ode = replace(ode, primal=None) if steers else ode
        self.problem = Problem(self.adapter, ode, base.options, inputs)

    def _edge_times(self, inputs: Arrays) -> tuple[Array, Array]:
        leaving, arriving = edge_times(self.base)
        if inputs[TIMES] is self.inputs[TIMES]:
            return leaving, arriving
        # Zero, but it carries the derivative by the times.
        shift = inputs[TIMES] - self.inputs[TIMES]
        return leaving + shift[0], arriving + shift[1:]

    def _enter(self, inputs: Arrays) -> Array:
        """The lifted initial state."""
        xp, y0 = self.adapter.traced_xp, inputs[Y0]
        tangents = self.dots.get(Y0, self.base.loops.zeros((self.lanes, self.size)))
        if TIMES in self.dots:
            slope = self.base.ode.rhs(self._edge_times(inputs)[0], y0, *inputs[PARAMS:])
            tangents = tangents - self.dots[TIMES][:, :1] * slope
        return xp.concat([y0, xp.reshape(tangents, (-1,))])

    def _leave(self, good: Array, outputs: Array, inputs: Arrays) -> Array:
        """The tangents of the outputs, of shape `(lanes, outputs, size)`, from the lifted ones."""
        xp = self.adapter.traced_xp
        tangents = xp.reshape(outputs[:, self.size :], (-1, self.lanes, self.size))
        tangents = xp.permute_dims(tangents, (1, 0, 2))
        if TIMES not in self.dots:
            return tangents
        leaving, arriving = self._edge_times(inputs)
        where = (
            xp.where(good[:, 0], arriving, leaving),
            xp.where(good, outputs[:, : self.size], inputs[Y0]),
        )
        slopes = self.adapter.vmap(self.base.ode.rhs, where, inputs[PARAMS:])
        return tangents + self.dots[TIMES][:, 1:, None] * slopes

    def _leave_function(self, run: Run, mask: Mask) -> Callable[..., Array]:
        good = reached(self.problem, run)
        return lambda outputs, *x: self._leave(good, outputs, replaced(self.inputs, mask, x))

    def _enter_function(self, mask: Mask) -> Callable[..., Array]:
        return lambda *x: self._enter(replaced(self.inputs, mask, x))

    def run(self) -> tuple[Array, Run]:
        run = integrate(self.problem, differentiating=True)
        return self._leave(reached(self.problem, run), run.outputs, self.inputs), run

    def pull(self, mask: Mask, bars: Array) -> Arrays:
        adapter, inner = self.adapter, tuple(sorted({*mask, Y0}))
        chosen = selected(self.inputs, mask)
        with Recording(self.problem, inner, bars.shape[0]) as recording:
            run = recording.run
            _, leave_pullback = adapter.vjp(self._leave_function(run, mask), run.outputs, *chosen)
            output_bars, *at_outputs = adapter.map_lanes(leave_pullback, bars)
            through = dict(zip(inner, recording.pull(output_bars), strict=True))
        _, enter_pullback = adapter.vjp(self._enter_function(mask), *chosen)
        at_start = adapter.map_lanes(enter_pullback, through.pop(Y0))
        parts = zip(mask, at_start, at_outputs, strict=True)
        return tuple(add(through.get(i), add(start, end)) for i, start, end in parts)

    def push(self, mask: Mask, tangents: Arrays) -> Array:
        adapter, xp, chosen = self.adapter, self.adapter.xp, selected(self.inputs, mask)
        dots = dict(zip(mask, tangents, strict=True))
        dots[Y0] = adapter.jvp(self._enter_function(mask), chosen, tangents)[1]
        inner = tuple(sorted(dots))
        output_dots, run = Lifted(self.problem, inner, tuple(dots[i] for i in inner)).run()
        outputs = run.outputs[:, : self.problem.ode.size]
        leave = self._leave_function(run, mask)
        result = adapter.jvp(leave, (outputs, *chosen), (output_dots, *tangents))[1]
        return xp.where(reached(self.problem, run), result, xp.full_like(result, nan))
