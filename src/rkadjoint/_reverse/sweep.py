"""The reverse sweep: the adjoint of each accepted step, from the last to the first."""

from collections.abc import Sequence
from functools import partial

from rkadjoint._contract.loops import Buffer
from rkadjoint._contract.operation import add
from rkadjoint._events.firing import Bars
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
from rkadjoint._reverse.state import SweepState
from rkadjoint._typing import Array, Arrays, Scalar


def sweep(ivp: Ivp, wrt: Wrt, parts: Sequence["Reverse"], steps: Scalar) -> Bars:
    """The cotangents of the inputs in `wrt`, from a sweep over all the run's `steps`, or over none.

    There is one of the `parts` for each method that took steps.
    """
    loops = ivp.loops
    timeline = ivp.timeline
    first = parts[0]
    run = first.run
    lanes = tuple(first.output_bars.shape[1:-1])
    progress = ProgressBar("reverse") if ivp.options.progress else None

    def empty_p_bar() -> Arrays:
        chosen = selected(ivp.f.params, wrt.params)
        return tuple(loops.accumulator(lanes + p.shape, p.dtype) for p in chosen)

    def each_in_turn(state: SweepState) -> SweepState:
        for part in parts:
            earlier = state.bars.params
            state = part.over_own_steps(state.with_p_bar(empty_p_bar()), progress, steps)
            state = state.with_p_bar(tuple(map(add, earlier, state.bars.params)))
        return state

    start_bar, y_bar = first.outputs.finish_adjoint(first.output_bars)
    jump_bars = None
    if wrt.jumps:
        jump_bars = Buffer(loops.zeros((*timeline.jumps.shape, *lanes), loops.real_dtype))
    state = SweepState(Bars(y_bar, None, empty_p_bar(), jump_bars), steps, run.trajectory)
    if len(parts) > 1:
        state = loops.while_loop(lambda state: state.remaining > 0, each_in_turn, state)
    else:
        state = first.over_own_steps(state, progress, steps)
    if progress is not None:
        loops.notify(progress, FINISHED, after=state.remaining)
    return _before_the_steps(ivp, wrt, first, state.bars, start_bar)


def _before_the_steps(
    ivp: Ivp, wrt: Wrt, part: "Reverse", bars: Bars, start_bar: Array | None
) -> Bars:
    """Take the cotangents back through any events at `t0`, and through a DAE's consistent start.

    `start_bar` is the cotangent of the state that the outputs at `t0` show.
    """
    timeline = ivp.timeline
    log = part.run.log
    may_fire = timeline.has_jumps or ivp.ode.events.timed_count
    if part.firings is not None and log is not None and may_fire:
        bars = part.firings.undo(log, 0, timeline.start, bars, part.output_bars, lambda: start_bar)
    y_bar = add(bars.y, start_bar)
    p_bar = bars.params
    if ivp.constraints is not None:
        f = ivp.f._replace(wanted=wrt.params)
        t = timeline.on_device(timeline.time_after(timeline.start))
        y = ivp.consistent_start()
        y_bar, p_bar = ivp.constraints.consistent_adjoint(f, t, y, y_bar, p_bar)
    if bars.jumps is None:
        return Bars(y_bar, None, p_bar, None)
    rows = bars.jumps.content
    return Bars(y_bar, None, p_bar, rows.mT if rows.ndim > 1 else rows)


class Reverse:
    """The part of the sweep that takes the steps of one method backwards.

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
        self.loops = ivp.loops
        self.method = ivp.method
        self.timeline = ivp.timeline
        self.params = ivp.f.params
        self.nonnegative = ivp.nonnegative
        self.run = run
        self.recall = recall
        self.parameters = parameters
        self.output_bars = output_bars
        self.outputs = Outputs(ivp.method, ivp.timeline, ivp.ode.events.rows)
        self.firings = None if run.log is None else firings_of(ivp, wrt.params)
        self._key = kernel_key(ivp, "adjoint", type(parameters), wrt.params)

    def over_own_steps(
        self, state: SweepState, progress: ProgressBar | None, steps: Scalar
    ) -> SweepState:
        """Sweep until a step of another method comes. The parameters' cotangents start empty."""

        def step(state: SweepState) -> SweepState:
            if progress is not None:
                self.loops.notify(progress, 1 - (state.remaining - 1) / steps)
            return self._reverse_step(state)

        state = self.parameters.loop(self._has_next, step, state)
        self.recall.finish()
        return state

    def _has_next(self, state: SweepState) -> Scalar:
        """Whether a step is left, and the next one is of this method."""
        if self.run.stiff_steps is None:
            return state.remaining > 0
        step = self.loops.scalars.maximum(state.remaining - 1, 0)
        is_own = self.loops.get(self.run.stiff_steps, step) == self.method.implicit
        return (state.remaining > 0) & is_own

    def _reverse_step(self, state: SweepState) -> SweepState:
        """Go back through the events at the end of the next step, its outputs, and the step."""
        step = state.remaining - 1
        s, s_next, times, h = self.timeline.accepted_step(self.run.grid, step)
        trajectory, taken = self.recall.step(state.trajectory, step, times, h)

        bars = state.bars
        if self.firings is not None and self.run.log is not None:
            seen = partial(self.outputs.overwrite_adjoint, self.output_bars, s_next)
            bars = self.firings.undo(
                self.run.log, state.remaining, s_next, bars, self.output_bars, seen
            )
        state = SweepState(bars, step, trajectory, state.waiting)

        y_bar = stage_bars = y_next_bar = None
        if self.outputs.count:
            y_bar, stage_bars, y_next_bar = self.outputs.fill_adjoint(self.output_bars, s, s_next)
        y_next_bar = add(bars.y, y_next_bar)
        if self.nonnegative is not None:
            y_next_bar = self.nonnegative.settled_adjoint(taken.y_next, y_next_bar)

        # Kept on self, the kernel would make a cycle, and the trajectory would outlive the sweep.
        step_adjoint = self.loops.fuse(self._key, self._step_adjoint)
        p_bar = self.parameters.open(state)
        through, p_bar = step_adjoint(times, h, taken, self.params, y_next_bar, stage_bars, p_bar)
        state = state._replace(bars=Bars(add(through, y_bar), None, bars.params, bars.jumps))
        return self.parameters.close(state, p_bar)

    def _step_adjoint(
        self,
        times: Array,
        h: Scalar,
        taken: Step,
        params: Arrays,
        y_next_bar: Array,
        stage_bars: Array | None,
        p_bar: Arrays,
    ) -> tuple[Array, Arrays]:
        """The method's adjoint of one step, as a kernel that a backend may compile by itself."""
        pull_at = self.parameters.pull_at(params)
        t = self.timeline.on_device(times)
        return self.method.step_adjoint(pull_at, t, h, taken, y_next_bar, stage_bars, p_bar)
