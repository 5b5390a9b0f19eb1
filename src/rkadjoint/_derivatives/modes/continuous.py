"""The continuous adjoints: an ODE of their own, solved from `t1` back to `t0`.

    y_bar' = -y_bar . df/dy        params_bar' = -y_bar . df/dparams

The two differ in where `y` comes from: the stored forward solution, or `y' = f` run backwards.
"""

from dataclasses import replace
from itertools import accumulate, pairwise
from math import nan, prod
from typing import NamedTuple

from rkadjoint._contract.adapter import inner_product
from rkadjoint._derivatives.adjoint import input_bars
from rkadjoint._derivatives.modes.dense import DenseTrajectory
from rkadjoint._derivatives.modes.objectives import Answer, Objectives, trouble_rows
from rkadjoint._derivatives.modes.reverse import by_objectives
from rkadjoint._events.firing import Bars
from rkadjoint._forward.integrate import integrate
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.run import Run
from rkadjoint._problem.equation import Ode
from rkadjoint._problem.events import Events, ScheduledEvent
from rkadjoint._problem.inputs import Inputs, selected
from rkadjoint._results import Status
from rkadjoint._typing import Array, Arrays, Scalar

DRIFT_ALLOWANCE = 100
"""How many tolerances from `y0` a backsolve may end."""

FIXED_STEP_RTOL = 1e-4
"""What stands in for the tolerance that fixed steps lack, when that drift is judged."""


def continuous_adjoint(objectives: Objectives) -> Answer:
    """The continuous adjoint, along the stored forward solution."""
    dense = DenseTrajectory(objectives.ivp)
    return _answer(objectives, integrate(objectives.ivp, dense), dense)


def backsolve(objectives: Objectives) -> Answer:
    """The continuous adjoint, with the state integrated backwards beside it."""
    return _answer(objectives, integrate(objectives.ivp), None)


def _answer(objectives: Objectives, run: Run, dense: DenseTrajectory | None) -> Answer:
    def pull(output_bars: Array) -> Arrays:
        backward = _BackwardProblem(objectives, run, dense, output_bars.shape[0])
        bars = input_bars(objectives.ivp, objectives.wrt, run, output_bars, backward.solve)
        return *bars, backward.trouble

    return by_objectives(objectives, run, pull)


class _BackwardState(NamedTuple):
    """The parts of the backward problem's state. The cotangents lead with lanes; None is zero."""

    y_bar: Array | None = None
    jump_bars: Array | None = None
    param_bars: Arrays = ()
    y: Array | None = None
    """The state itself in a backsolve. Otherwise it is empty."""


class _BackwardProblem:
    """The adjoint ODE for one group of lanes. Its state is the `_BackwardState`, in one vector.

    Attributes:
        trouble: The `trouble_rows` of the solve, once that is done.
    """

    trouble: Array
    _output_bars: Array

    def __init__(
        self, objectives: Objectives, run: Run, dense: DenseTrajectory | None, lanes: int
    ) -> None:
        self.ivp = ivp = objectives.ivp
        self.run = run
        self.dense = dense
        self.lanes = lanes
        self.loops = ivp.loops
        self.xp = ivp.loops.xp
        self.wanted = objectives.wrt.params
        self.params = selected(ivp.f.params, self.wanted)
        differentiated = ivp.y0, ivp.timeline.jumps, *self.params
        self.shapes = [(lanes, *array.shape) for array in differentiated]
        self.shapes.append((ivp.ode.size if dense is None else 0,))
        self.edges = list(accumulate(map(prod, self.shapes), initial=0))

    def pack(self, parts: _BackwardState) -> Array:
        """The parts as one vector."""
        xp = self.xp
        param_bars = parts.param_bars if parts.param_bars else (None,) * len(self.params)
        arrays = parts.y_bar, parts.jump_bars, *param_bars, parts.y

        def flat(array: Array | None, shape: tuple[int, ...]) -> Array:
            if array is None or not prod(shape):
                return self.loops.zeros((prod(shape),))
            return xp.reshape(xp.astype(array, self.loops.dtype), (-1,))

        return xp.concat([flat(*pair) for pair in zip(arrays, self.shapes, strict=True)])

    def unpack(self, z: Array) -> _BackwardState:
        """The parts of one vector."""
        places = zip(pairwise(self.edges), self.shapes, strict=True)
        arrays = [self.xp.reshape(z[start:stop], shape) for (start, stop), shape in places]
        y_bar, jump_bars, *param_bars, y = arrays
        return _BackwardState(y_bar, jump_bars, tuple(param_bars), y)

    def _y_bar(self, z: Array) -> Array:
        return self.xp.reshape(z[: self.edges[1]], self.shapes[0])

    def _state(self, t: Array, z: Array) -> Array:
        """The state of the forward problem at `t`."""
        return z[self.edges[-2] :] if self.dense is None else self.dense.state(self.run, t)

    def rhs(self, t: Array, z: Array) -> Array:
        """The right-hand side at the top of this module."""
        slope, pullback = self.ivp.f._replace(wanted=self.wanted).vjp(t, self._state(t, z))
        y_rate, *param_rates = self.ivp.adapter.map_lanes(pullback, -self._y_bar(z))
        return self.pack(_BackwardState(y_bar=y_rate, param_bars=tuple(param_rates), y=slope))

    def at_output(self, times: Array, z: Array, entry: Array) -> Array:
        """The action at an output time, where that output's cotangent joins the state's."""
        y_bar = self.loops.read(self._output_bars, self.loops.integer(entry), 1, axis=1)
        return z + self.pack(_BackwardState(y_bar=y_bar))

    def at_jump(self, times: Array, z: Array, entry: Array) -> Array:
        """The action at a jump. A later jump lets the earlier slope act for longer."""
        ivp = self.ivp
        if ivp.wrt is None or not ivp.wrt.jumps:
            return z
        loops = self.loops
        xp = self.xp
        timeline = ivp.timeline
        t = times[0]
        s = timeline.direction * loops.scalar(t)
        counts = ivp.ode.events.jumps.count_at_end(loops, ivp.f.params, loops.scalar(t))
        y = self._state(t, z)
        shifts = timeline.shifts_around(s, beyond_ends=counts)
        earlier, later = (ivp.f(t + timeline.on_device(shift), y) for shift in shifts)
        T_bar = inner_product(ivp.adapter, self._y_bar(z), earlier - later)
        # Of several jumps at one time, none can be credited with the change in `f`.
        is_shared = loops.to_device(loops.host.sum(timeline.jumps == s) > 1, xp.bool)
        jumps = xp.max(xp.abs(earlier - later)) > loops.eps ** (1 / 3) * xp.max(xp.abs(earlier))
        T_bar = xp.where(is_shared & jumps, xp.full_like(T_bar, nan), T_bar)[:, None]
        is_entry = loops.host.arange(timeline.jumps.shape[0]) == loops.integer(entry)
        is_entry = loops.to_device(is_entry[None, :], xp.bool)
        return z + self.pack(
            _BackwardState(jump_bars=xp.where(is_entry, T_bar, xp.zeros_like(T_bar)))
        )

    def _events(self) -> Events:
        """The outputs and the jumps, as actions at known times."""
        at_outputs = ScheduledEvent(self.ivp.output_count, self.at_output)
        at_jumps = ScheduledEvent(self.ivp.ode.events.jumps.count, self.at_jump)
        return Events(tuple(event for event in (at_outputs, at_jumps) if event.count))

    def _inputs(self, z: Array) -> Inputs:
        """The inputs of the backward solve from the state `z`, with the tightest tolerances."""
        host = self.loops.host
        timeline = self.ivp.timeline
        forward = self.ivp.settings
        estimated_first_step = 0.0 * forward.first_step
        tolerances = host.min(forward.rtol), host.min(forward.atol)
        limits = forward.max_step, forward.max_steps
        numbers = host.asarray([forward.dt, estimated_first_step, *limits, *tolerances])
        settings = host.concat([numbers, timeline.direction * host.flip(timeline.grid)])
        # After a failure nothing is swept, and the caller makes the derivatives NaN.
        start = self.loops.scalars.where(self.run.counts.status == 0, timeline.end, timeline.start)
        times = timeline.direction * host.asarray([start, timeline.start])
        known_times = timeline.direction * host.concat([timeline.outputs, timeline.jumps])
        return Inputs(settings, times, known_times, z, ())

    def _backward_ivp(self, z: Array) -> Ivp:
        options = replace(
            self.ivp.options,
            rtol_size=1,
            atol_size=1,
            error_control="state",
            compile=self.ivp.options.compile and self.loops.compiled,
        )
        size = z.shape[0]
        ode = Ode(
            self.rhs, size, param_count=0, footprint=size, controlled=size, events=self._events()
        )
        return Ivp(self.ivp.adapter, ode, options, self._inputs(z))

    def solve(self, output_bars: Array, steps: Scalar) -> Bars:
        """Carry cotangents of shape `(lanes, outputs, size)` back to `t0`, in steps of its own."""
        xp = self.xp
        where = self.loops.scalars.where
        self._output_bars = output_bars
        at_t1 = self.pack(_BackwardState(y_bar=output_bars[:, -1, :], y=self.run.outputs[-1, :]))
        backward = integrate(self._backward_ivp(at_t1))

        status = backward.counts.status
        if self.dense is not None:
            overflowed = self.run.counts.accepted > self.dense.capacity
            status = where(overflowed, Status.TOO_MANY_STEPS.value, status)
        failed = (status != 0) | (self.run.counts.status != 0)
        at_t0 = self.unpack(backward.outputs[-1, :] * self.loops.scalar(where(failed, xp.nan, 1.0)))
        drift = self._drift(at_t0.y) if self.dense is None else 0.0
        self.trouble = trouble_rows(self.ivp, self.lanes, status, drift)

        param_bars = tuple(
            bar if xp.isdtype(param.dtype, "complex floating") else xp.real(bar)
            for bar, param in zip(at_t0.param_bars, self.params, strict=True)
        )
        return Bars(at_t0.y_bar, None, param_bars, xp.real(at_t0.jump_bars))

    def _drift(self, y0: Array) -> Scalar:
        """How far from the initial state a backsolve ended. Above 1 it did not get back."""
        ivp = self.ivp
        xp = self.xp
        rtol = ivp.tolerance.rtol if ivp.options.stepping == "adaptive" else FIXED_STEP_RTOL
        size = xp.maximum(xp.max(xp.abs(ivp.y0)), xp.max(xp.abs(self.run.outputs)))
        allowed = DRIFT_ALLOWANCE * (ivp.tolerance.atol + rtol * size)
        return self.loops.scalar(xp.max(xp.abs(y0 - ivp.y0) / allowed))
