"""The continuous adjoints: an ODE of their own, solved from `t1` back to `t0`.

    y_bar' = -y_bar . df/dy        params_bar' = -y_bar . df/dparams

The two differ in where `y` comes from: the stored forward solution, or `y' = f` run backwards.
"""

from dataclasses import replace
from itertools import accumulate
from math import prod

from rkadjoint._contract.adapter import inner_product
from rkadjoint._contract.operation import add
from rkadjoint._forward_pass.integrate import Run, integrate
from rkadjoint._forward_pass.outputs import end_outputs_adjoint
from rkadjoint._jvp_vjp.recording import input_bars, wanted_params
from rkadjoint._problem import Ode, Problem, selected
from rkadjoint._results import Status
from rkadjoint._reverse_sweep.sweep import Bars
from rkadjoint._sensitivity_modes.dense import Dense
from rkadjoint._sensitivity_modes.forward import trouble
from rkadjoint._sensitivity_modes.reverse import by_objectives
from rkadjoint._sensitivity_modes.task import Answer, Task
from rkadjoint._typing import Array, Arrays

DRIFT_ALLOWANCE = 100
"""How many tolerances from `y0` a backsolve may end."""
FIXED_STEP_RTOL = 1e-4
"""Stands in for the tolerance that fixed steps lack."""


def continuous_adjoint(task: Task) -> Answer:
    dense = Dense(task.problem)
    return _answer(task, integrate(task.problem, dense, differentiating=True), dense)


def backsolve(task: Task) -> Answer:
    return _answer(task, integrate(task.problem, differentiating=True), None)


def _answer(task: Task, run: Run, dense: Dense | None) -> Answer:
    def pull(output_bars: Array) -> Arrays:
        backward = _Backward(task, run, dense, output_bars.shape[0])
        return *input_bars(
            task.problem, run, task.mask, output_bars, backward.solve
        ), backward.trouble

    return by_objectives(task, run, pull)


class _Backward:
    """Its state is one vector: the cotangents of `y`, the jumps and the parameters, then `y`."""

    def __init__(self, task: Task, run: Run, dense: Dense | None, lanes: int) -> None:
        self.problem, self.run, self.dense, self.lanes = task.problem, run, dense, lanes
        problem = self.problem
        self.loops, self.xp = problem.loops, problem.loops.xp
        self.wanted = wanted_params(task.mask)
        self.params = selected(problem.params, self.wanted)
        shapes = [problem.y0.shape, problem.timeline.jumps.shape, *(p.shape for p in self.params)]
        self.shapes = [(lanes, *shape) for shape in shapes] + [(0 if dense else problem.ode.size,)]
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
        problem = self.problem
        slope, pullback = problem.linearise(t, self.state(t, z), problem.params, self.wanted)
        y_rate, *param_rates = problem.adapter.map_lanes(pullback, -self.unpack(z)[0])
        return self.pack(y_rate, None, *param_rates, slope)

    def kick(self, later: Array, earlier: Array, which: Array, z: Array) -> Array:
        """At a jump of `f`, its time's cotangent; at an output time, the cost's."""
        problem, xp, jump_count = self.problem, self.xp, self.shapes[1][1]
        here = xp.astype(which != 0, self.loops.real_dtype)
        y_bar = jump_bars = None
        if problem.output_count:
            y_bar = xp.sum(here[jump_count:, None] * self.output_bars[:, :-1, :], axis=1)
        if jump_count:
            y, rhs, jumps = self.state(earlier, z), problem.ode.rhs, here[:jump_count]
            change = rhs(earlier, y, *problem.params) - rhs(later, y, *problem.params)
            jumps = xp.where(xp.sum(jumps) * jumps > 1, xp.full_like(jumps, xp.nan), jumps)
            jump_bars = inner_product(problem.adapter, self.unpack(z)[0], change)[:, None] * jumps
        return z + self.pack(y_bar, jump_bars, *[None] * (len(self.params) + 1))

    def reversed_problem(self, z: Array) -> Problem:
        problem, host, timeline = self.problem, self.loops.host, self.problem.timeline
        settings = problem.settings._replace(first_step=0.0 * problem.settings.first_step)
        grid = timeline.direction * host.flip(timeline.grid)
        numbers = host.concat([host.asarray([*settings, host.min(problem.host_atol)]), grid])
        # After a failure nothing is swept, and the caller makes the derivatives NaN.
        start = self.loops.scalars.where(self.run.report[0] == 0, timeline.end, timeline.start)
        times = timeline.direction * host.asarray([start, timeline.start])
        kicks = timeline.direction * host.concat([timeline.jumps, timeline.outputs])
        options = replace(
            problem.options,
            atol_size=1,
            error_control="state",
            compile=problem.options.compile and self.loops.compiled,
        )
        ode = Ode(self.rhs, z.shape[0], 0, z.shape[0], kick=self.kick)
        return Problem(problem.adapter, ode, options, (numbers, times, kicks, z))

    def solve(self, output_bars: Array) -> Bars:
        problem, xp, scalars = self.problem, self.xp, self.loops.scalars
        self.output_bars = output_bars
        start_bar, end_bar = end_outputs_adjoint(problem, xp.permute_dims(output_bars, (1, 0, 2)))
        z = self.pack(end_bar, *[None] * (len(self.params) + 1), self.run.outputs[-1, :])
        back = integrate(self.reversed_problem(z))
        status = back.report[0]
        if self.dense:
            overflowed = self.run.report[1] > self.dense.capacity
            status = scalars.where(overflowed, Status.TOO_MANY_STEPS.value, status)
        broken = (status != 0) | (self.run.report[0] != 0)
        z = back.outputs[-1, :] * self.loops.scalar(scalars.where(broken, xp.nan, 1.0))
        y_bar, jump_bars, *param_bars, y0 = self.unpack(z)
        self.trouble = trouble(problem, self.lanes, status, 0.0 if self.dense else self.drift(y0))
        param_bars = [
            bar if xp.isdtype(param.dtype, "complex floating") else xp.real(bar)
            for bar, param in zip(param_bars, self.params, strict=True)
        ]
        return Bars(add(y_bar, start_bar), tuple(param_bars), xp.real(jump_bars))

    def drift(self, y0: Array) -> Array:
        """Above 1 if the backsolve did not get back to the initial state."""
        problem, xp = self.problem, self.xp
        adaptive = problem.options.stepping == "adaptive"
        rtol = problem.settings.rtol if adaptive else FIXED_STEP_RTOL
        size = xp.maximum(xp.max(xp.abs(problem.y0)), xp.max(xp.abs(self.run.outputs)))
        allowed = DRIFT_ALLOWANCE * (problem.atol + rtol * size)
        return self.loops.scalar(xp.max(xp.abs(y0 - problem.y0) / allowed))
