"""The reverse sweep: the adjoint of each accepted step, from the last to the first."""

from typing import Any, NamedTuple

from rkadjoint._checkpoints.keeper import Keeper, step_times
from rkadjoint._contract.operation import add
from rkadjoint._forward_pass.integrate import Run
from rkadjoint._forward_pass.outputs import end_outputs_adjoint, step_outputs_adjoint
from rkadjoint._forward_pass.stepper import Step, Stepper
from rkadjoint._problem import Problem, selected
from rkadjoint._progress import FINISHED, ProgressBar
from rkadjoint._reverse_sweep.deferred import Deferral, Waiting, pays_to_defer
from rkadjoint._reverse_sweep.jumps import cross_adjoint
from rkadjoint._reverse_sweep.stages import step_adjoint_kernel
from rkadjoint._reverse_sweep.witness import Witness
from rkadjoint._typing import Array, Arrays, Mask, Scalar


class Bars(NamedTuple):
    """Cotangents of the state, the wanted parameters and the jump times. None is zero."""

    y: Array
    params: Arrays
    jumps: Array | None


class _Place(NamedTuple):
    remaining: Scalar
    trajectory: Any
    bars: Bars
    waiting: Waiting | None


def sweep(
    problem: Problem,
    keeper: Keeper,
    run: Run,
    output_bars: Array,
    wanted: Mask,
    jumps: bool,
    doubts_records: bool,
) -> Bars:
    """Pull `output_bars`, of shape `(outputs, size)` or `(outputs, lanes, size)`, to the start."""
    witness = None if problem.loops.compiled else Witness(problem, run, doubts_records)
    return _Sweep(problem, keeper, run, output_bars, wanted, witness).run(jumps)


class _Sweep:
    def __init__(
        self,
        problem: Problem,
        keeper: Keeper,
        run: Run,
        output_bars: Array,
        wanted: Mask,
        witness: Witness | None,
    ) -> None:
        self.witness = witness
        self.problem, self.loops, self.keeper = problem, problem.loops, keeper
        self.forward, self.output_bars, self.wanted = run, output_bars, wanted
        self.lanes = tuple(output_bars.shape[1:-1])
        self.accepted = self.loops.integer(run.report[1])
        self.deferral = None
        if pays_to_defer(problem, wanted, self.lanes[0] if self.lanes else 1):
            self.deferral = Deferral(problem, wanted, self.lanes)
        self.stepper = Stepper(problem, () if self.deferral else wanted)
        key = problem.kernel_key("adjoint", self.stepper.wanted, self.deferral is None)
        adjoint = step_adjoint_kernel(problem, self.stepper.wanted, bool(self.deferral))
        self.fused_adjoint = self.loops.fuse(key, adjoint)
        self.bar = ProgressBar("reverse") if problem.options.progress else None

    def run(self, jumps: bool) -> Bars:
        problem, loops = self.problem, self.loops
        start_bar, y_bar = end_outputs_adjoint(problem, self.output_bars)
        param_bars = tuple(
            loops.accumulator(self.lanes + param.shape, param.dtype)
            for param in selected(problem.params, self.wanted)
        )
        jump_bars = None
        if jumps:
            jump_bars = loops.zeros(self.lanes + problem.timeline.jumps.shape, loops.real_dtype)
        waiting = self.deferral.begin() if self.deferral else None
        place = _Place(
            self.accepted, self.forward.trajectory, Bars(y_bar, param_bars, jump_bars), waiting
        )
        body = self.reverse_chunk if self.deferral else self.reverse_step
        place = loops.while_loop(lambda place: place.remaining > 0, body, place)
        if self.witness:
            self.witness.check_waiting()
        if self.bar:
            loops.notify(self.bar, FINISHED, after=place.remaining)
        return place.bars._replace(y=add(place.bars.y, start_bar))

    def reverse_chunk(self, place: _Place) -> _Place:
        deferral = self.deferral
        assert deferral is not None

        def unfinished(place: Any) -> Scalar:
            return (place.remaining > 0) & (place.waiting.count < deferral.capacity)

        remaining, trajectory, bars, waiting = self.loops.while_loop(
            unfinished, self.reverse_step, place
        )
        assert waiting is not None
        bars = bars._replace(params=deferral.pull(waiting, bars.params))
        return _Place(remaining, trajectory, bars, waiting._replace(count=0))

    def reverse_step(self, place: _Place) -> _Place:
        problem, n, bars, waiting = self.problem, place.remaining - 1, place.bars, place.waiting
        s, s_next, times, h = step_times(problem, self.forward.grid, n)
        trajectory, taken = self.recall(place.trajectory, n, times, h)
        if self.witness:
            self.witness.check(times, h, taken, recomputed=n >= self.keeper.recorded)

        if problem.timeline.has_jumps:
            bars = Bars(*cross_adjoint(problem, self.wanted, s_next, taken.y_next, *bars))
        y_bar = direct_slope_bars = y_next_bar = None
        if problem.output_count:
            y_bar, direct_slope_bars, y_next_bar = step_outputs_adjoint(
                problem, self.output_bars, s, s_next
            )
        y_next_bar = add(bars.y, y_next_bar)
        through_step, slope_bars, param_bars = self.fused_adjoint(
            times,
            h,
            taken.stages.states,
            taken.pullbacks,
            problem.params,
            y_next_bar,
            direct_slope_bars,
            () if self.deferral else bars.params,
        )
        if self.deferral and waiting is not None:
            waiting = self.deferral.enqueue(waiting, times, taken.stages.states, slope_bars)
            param_bars = bars.params
        if self.bar:
            self.loops.notify(self.bar, 1 - n / self.accepted)
        return _Place(
            n, trajectory, Bars(add(through_step, y_bar), param_bars, bars.jumps), waiting
        )

    def recall(self, trajectory: Any, n: Scalar, times: Array, h: Scalar) -> tuple[Any, Step]:
        """Step `n`, from its record if there is one, and else recomputed from its state."""
        loops, keeper = self.loops, self.keeper

        def recomputed(state: tuple[Any, Any]) -> tuple[Any, Step]:
            updated, y = keeper.state_at(state[0], self.forward.grid, n)
            return updated, self.stepper.retake(times, h, y, self.problem.keeps_pullbacks)

        if not keeper.recorded:
            return recomputed((trajectory, None))
        taken = loops.get(trajectory.records, loops.scalars.minimum(n, keeper.recorded - 1))
        if keeper.wanted != self.stepper.wanted:
            taken = taken._replace(pullbacks=None)
        if keeper.recorded == self.problem.options.max_steps:
            return trajectory, taken
        return loops.rarely(n >= keeper.recorded, recomputed, (trajectory, taken))
