"""The reverse sweep: the adjoint of each accepted step, from the last to the first."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from rkadjoint._contract.operation import add
from rkadjoint._events.saltation import Bars
from rkadjoint._forward.crossings import firings_of
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.outputs import Outputs
from rkadjoint._forward.run import Run
from rkadjoint._forward.stepper import kernel_key
from rkadjoint._methods.method import Step
from rkadjoint._problem.inputs import Wrt, selected
from rkadjoint._progress import FINISHED, ProgressBar
from rkadjoint._reverse.parameters import AtEachStage
from rkadjoint._reverse.recall import Recall
from rkadjoint._typing import Array, Arrays, Scalar


class _Place(NamedTuple):
    waiting: Any
    """What the strategy for the parameters has put off."""
    bars: Bars
    remaining: Scalar
    trajectory: Any

    def with_param_bars(self, param_bars: Arrays) -> "_Place":
        return self._replace(bars=self.bars._replace(params=param_bars))


def sweep(ivp: Ivp, wrt: Wrt, parts: Sequence["Reverse"], steps: Scalar) -> Bars:
    """Over all the run's steps, or none. There is one of the `parts` for each of its methods."""
    first, loops, timeline = parts[0], ivp.loops, ivp.timeline
    run, output_bars, lanes = first.run, first.output_bars, tuple(first.output_bars.shape[1:-1])
    start_bar, y_bar = first.outputs.finish_adjoint(output_bars)

    def no_param_bars() -> Arrays:
        chosen = selected(ivp.f.params, wrt.params)
        return tuple(loops.accumulator(lanes + p.shape, p.dtype) for p in chosen)

    jump_bars = loops.zeros(lanes + timeline.jumps.shape, loops.real_dtype) if wrt.jumps else None
    place = _Place(None, Bars(y_bar, None, no_param_bars(), jump_bars), steps, run.trajectory)
    bar = ProgressBar("reverse") if ivp.options.progress else None

    def each_in_turn(place: _Place) -> _Place:
        for part in parts:
            earlier, place = place.bars.params, place.with_param_bars(no_param_bars())
            place = part.over_own_steps(place, bar, steps)
            place = place.with_param_bars(tuple(map(add, earlier, place.bars.params)))
        return place

    if len(parts) > 1:
        place = loops.while_loop(lambda place: place.remaining > 0, each_in_turn, place)
    else:
        place = first.over_own_steps(place, bar, steps)
    if bar:
        loops.notify(bar, FINISHED, after=place.remaining)
    bars = place.bars
    if first.firings and run.log and timeline.has_jumps:
        bars = first.firings.undo(run.log, 0, timeline.start, bars, output_bars, lambda: start_bar)
    y_bar, param_bars = add(bars.y, start_bar), bars.params
    if ivp.constraints:
        t = timeline.on_device(timeline.time_after(timeline.start))
        at = ivp.f._replace(wanted=wrt.params), t, ivp.consistent_start()
        y_bar, param_bars = ivp.constraints.consistent_adjoint(*at, y_bar, param_bars)
    return Bars(y_bar, None, param_bars, bars.jumps)


class Reverse:
    """Takes the steps of one method backwards.

    `recall` gives it the steps, and `parameters` pulls their stages back to the parameters. The
    `output_bars` have the shape `(outputs, size)` or `(outputs, lanes, size)`.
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
        self.params, self.output_bars = ivp.f.params, output_bars
        self.outputs = Outputs(ivp.method, ivp.timeline, ivp.ode.events.rows)
        self.firings = firings_of(ivp, wrt.params) if run.log else None
        self._key = kernel_key(ivp, "adjoint", type(parameters), wrt.params)

    def _has_next(self, place: _Place) -> Scalar:
        if self.run.stiff_steps is None:
            return place.remaining > 0
        step = self.loops.scalars.maximum(place.remaining - 1, 0)
        is_own = self.loops.get(self.run.stiff_steps, step) == self.method.implicit
        return (place.remaining > 0) & is_own

    def over_own_steps(self, place: _Place, bar: ProgressBar | None, steps: Scalar) -> _Place:
        """The parameters' cotangents must start empty, as a `running_total` does."""

        def step(place: _Place) -> _Place:
            if bar:
                self.loops.notify(bar, 1 - (place.remaining - 1) / steps)
            return self._reverse_step(place)

        place = place._replace(waiting=self.parameters.begin())
        place = self.parameters.loop(self._has_next, step, place)
        self.recall.finish()
        return place._replace(waiting=None)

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
        # Kept on self, the kernel would make a cycle, and the trajectory would outlive the sweep.
        through_step, sofar = self.loops.fuse(self._key, self._step_adjoint)(
            times, h, taken, self.params, add(bars.y, y_next_bar), stage_bars, sofar
        )
        waiting, param_bars = self.parameters.close(waiting, bars.params, sofar)
        bars = Bars(add(through_step, y_bar), None, param_bars, bars.jumps)
        return _Place(waiting, bars, remaining - 1, trajectory)

    def _step_adjoint(
        self, times: Array, h: Scalar, taken: Step, params: Arrays, *bars: Any
    ) -> tuple[Array, Any]:
        pull_at, t = self.parameters.pull_at(params), self.timeline.on_device(times)
        return self.method.step_adjoint(pull_at, t, h, taken, *bars)
