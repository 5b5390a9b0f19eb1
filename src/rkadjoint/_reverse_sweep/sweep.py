"""The reverse sweep: the adjoint of each accepted step, from the last to the first."""

from functools import partial
from typing import Any, NamedTuple

from rkadjoint._contract.operation import add
from rkadjoint._events.saltation import Bars
from rkadjoint._forward_pass.integrate import Run, firings_of
from rkadjoint._forward_pass.outputs import Outputs
from rkadjoint._forward_pass.stepper import kernel_key
from rkadjoint._ivp import Ivp
from rkadjoint._ode.inputs import Wrt, selected
from rkadjoint._progress import FINISHED, ProgressBar
from rkadjoint._reverse_sweep.parameters import AtEachStage
from rkadjoint._reverse_sweep.recall import Recall
from rkadjoint._runge_kutta.method import Step
from rkadjoint._typing import Array, Arrays, Scalar


class _Place(NamedTuple):
    waiting: Any
    """What the strategy for the parameters has put off."""
    bars: Bars
    remaining: Scalar
    trajectory: Any


class Sweep:
    """Pulls `output_bars`, of shape `(outputs, size)` or `(outputs, lanes, size)`, to the start.

    `recall` gives it the steps, and `parameters` pulls their stages back to the parameters.
    """

    def __init__(
        self,
        ivp: Ivp,
        wrt: Wrt,
        run: Run,
        recall: Recall,
        parameters: AtEachStage,
        output_bars: Array,
    ) -> None:
        self.loops, self.method, self.timeline = ivp.loops, ivp.method, ivp.timeline
        self.run, self.recall, self.parameters = run, recall, parameters
        self.params, self.wrt, self.output_bars = ivp.f.params, wrt, output_bars
        self.outputs = Outputs(ivp.method, ivp.timeline, ivp.ode.events.rows)
        self.firings = firings_of(ivp, wrt.params) if run.log else None
        key = kernel_key(ivp, "adjoint", type(parameters), wrt.params)
        self.step_adjoint = self.loops.fuse(key, self._step_adjoint)
        self.bar = ProgressBar("reverse") if ivp.options.progress else None

    def over(self, steps: Scalar) -> Bars:
        """All the run's steps, or none."""
        loops, lanes, self.steps = self.loops, tuple(self.output_bars.shape[1:-1]), steps
        start_bar, y_bar = self.outputs.finish_adjoint(self.output_bars)
        chosen = selected(self.params, self.wrt.params)
        param_bars = tuple(loops.accumulator(lanes + p.shape, p.dtype) for p in chosen)
        jump_bars = None
        if self.wrt.jumps:
            jump_bars = loops.zeros(lanes + self.timeline.jumps.shape, loops.real_dtype)
        bars = Bars(y_bar, None, param_bars, jump_bars)
        place = _Place(self.parameters.begin(), bars, steps, self.run.trajectory)
        place = self.parameters.loop(lambda place: place.remaining > 0, self._reverse_step, place)
        self.recall.finish()
        if self.bar:
            loops.notify(self.bar, FINISHED, after=place.remaining)
        bars = place.bars
        if self.firings and self.run.log and self.timeline.has_jumps:
            undone = self.run.log, 0, self.timeline.start, bars, self.output_bars, lambda: start_bar
            bars = self.firings.undo(*undone)
        return bars._replace(y=add(bars.y, start_bar))

    def _reverse_step(self, place: _Place) -> _Place:
        (waiting, bars, remaining, trajectory), output_bars = place, self.output_bars
        s, s_next, times, h = self.timeline.accepted_step(self.run.grid, remaining - 1)
        trajectory, taken = self.recall.step(trajectory, remaining - 1, times, h)
        if self.firings and self.run.log:
            seen = partial(self.outputs.overwrite_adjoint, output_bars, s_next)
            bars = self.firings.undo(self.run.log, remaining, s_next, bars, output_bars, seen)

        y_bar = stage_bars = y_next_bar = None
        if self.outputs.count:
            y_bar, stage_bars, y_next_bar = self.outputs.fill_adjoint(output_bars, s, s_next)
        sofar = self.parameters.open(bars.params)
        through_step, sofar = self.step_adjoint(
            times, h, taken, self.params, add(bars.y, y_next_bar), stage_bars, sofar
        )
        waiting, param_bars = self.parameters.close(waiting, bars.params, sofar)
        if self.bar:
            self.loops.notify(self.bar, 1 - (remaining - 1) / self.steps)
        bars = Bars(add(through_step, y_bar), None, param_bars, bars.jumps)
        return _Place(waiting, bars, remaining - 1, trajectory)

    def _step_adjoint(
        self, times: Array, h: Scalar, taken: Step, params: Arrays, *bars: Any
    ) -> tuple[Array, Any]:
        pull_at, t = self.parameters.pull_at(params), self.timeline.on_device(times)
        return self.method.step_adjoint(pull_at, t, h, taken, *bars)
