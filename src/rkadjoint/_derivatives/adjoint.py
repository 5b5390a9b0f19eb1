"""A forward pass that is kept for sweeping, and the cotangents of its inputs."""

from collections.abc import Callable
from math import inf, nan
from typing import Any, Self

from rkadjoint._contract.adapter import astype, inner_product
from rkadjoint._events.firing import Bars
from rkadjoint._forward.integrate import integrate
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.run import Run
from rkadjoint._problem.inputs import Inputs, Wrt
from rkadjoint._reverse.checkpoints.store import Checkpoints
from rkadjoint._reverse.parameters import pays_to_defer, strategy_for
from rkadjoint._reverse.recall import GuardedRecall, Recall
from rkadjoint._reverse.sweep import Reverse, sweep
from rkadjoint._typing import Array, Arrays, Mask, Scalar


class Adjoint:
    """A forward pass with its checkpoints, from which cotangents can be pulled back.

    It integrates at once, unless it is given the `run` of an earlier one. `lanes` is how many
    cotangents will be swept together. As a context, it frees any scratch file at the end.
    """

    def __init__(self, ivp: Ivp, lanes: int, run: Run | None = None) -> None:
        self.ivp = ivp
        self.wrt = Wrt() if ivp.wrt is None else ivp.wrt
        self._resumed = run is not None
        defers = pays_to_defer(ivp, self.wrt.params, lanes)
        self.checkpoints = Checkpoints(ivp, () if defers else self.wrt.params)
        if run is not None:
            self.run = run
            self.checkpoints.adopt(run.trajectory)
            return
        try:
            self.run = integrate(ivp, self.checkpoints)
        except BaseException:
            self.checkpoints.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.checkpoints.close()

    @property
    def reusable(self) -> bool:
        """Whether it can be swept more than once."""
        return self.checkpoints.survives_a_sweep(self.run.counts.accepted)

    def pull(self, output_bars: Array) -> Arrays:
        """Pull cotangents of shape `(lanes, outputs, size)` back to the inputs in `wrt`."""
        return input_bars(self.ivp, self.wrt, self.run, output_bars, self._sweep_lanes)

    def _sweep_lanes(self, output_bars: Array, steps: Scalar) -> Bars:
        """Sweep with the lanes leading. The sweep has them second, or no axis for just one."""
        run = self.run
        if members_wait(self.ivp) and self.ivp.horizon is None and self.ivp.output_count:
            steps = self._steps_up_to(horizon_of(self.ivp, output_bars), steps)
            run = run._replace(trajectory=self.checkpoints.up_to(run.trajectory, steps - 1))
        if output_bars.shape[0] > 1:
            return self._sweep(run, self.ivp.loops.xp.permute_dims(output_bars, (1, 0, 2)), steps)
        bars = self._sweep(run, output_bars[0, ...], steps)
        return Bars(_as_lane(bars.y), None, tuple(map(_as_lane, bars.params)), _as_lane(bars.jumps))

    def _steps_up_to(self, horizon: Scalar, steps: Scalar) -> Scalar:
        """How many of the first `steps` begin at or before a position on the timeline."""
        loops = self.ivp.loops
        starts = self.ivp.timeline.direction * self.run.grid
        return loops.scalars.minimum(loops.count_up_to(starts, horizon), steps)

    def _sweep(self, run: Run, output_bars: Array, steps: Scalar) -> Bars:
        ivps = [self.ivp] if self.ivp.stiff is None else [self.ivp, self.ivp.stiff]
        parts = [self._reverse(ivp, run, output_bars) for ivp in ivps]
        return sweep(self.ivp, self.wrt, parts, steps)

    def _reverse(self, ivp: Ivp, run: Run, output_bars: Array) -> Reverse:
        """What the sweep does at the steps of one method."""
        parameters = strategy_for(ivp, self.wrt.params, tuple(output_bars.shape[1:-1]))
        wanted = parameters.wanted
        if ivp.loops.compiled:
            recall = Recall(ivp, self.checkpoints, run, wanted)
        else:
            # Between the passes, the user may have changed what `f` closes over.
            may_have_changed = self._resumed and self._calls_f(ivp, wanted)
            recall = GuardedRecall(ivp, self.checkpoints, run, wanted, may_have_changed)
        return Reverse(ivp, self.wrt, run, recall, parameters, output_bars)

    def _calls_f(self, ivp: Ivp, wanted: Mask) -> bool:
        """Whether a sweep that pulls the `wanted` parameters at each stage must call `f` again."""
        has_pullbacks = (
            ivp.loops.keeps_pullbacks
            and ivp.method.keeps_pullbacks
            and self.checkpoints.wanted == wanted == self.wrt.params
        )
        return not has_pullbacks or self.wrt.times or self.run.log is not None


def members_wait(ivp: Ivp) -> bool:
    """Whether the loops are a framework's compiled ones, in which a batch waits for each member.

    One that ran out of steps must then not go over those that lead to no output that matters.
    """
    return not ivp.loops.grows


def horizon_of(ivp: Ivp, output_bars: Array) -> Scalar:
    """The position of the last output with a cotangent, of those of shape `(lanes, outputs, size)`.

    An event and the final state may come at any time, so they count as infinitely late.
    """
    xp = ivp.loops.xp
    times = ivp.timeline.outputs
    late = xp.full((ivp.ode.events.rows + 1,), inf, dtype=times.dtype)
    positions = xp.concat([late[1:], times, late[:1]])
    return xp.max(xp.where(xp.any(output_bars != 0, axis=(0, 2)), positions, -inf))


def _as_lane(bar: Array | None) -> Array | None:
    return None if bar is None else bar[None, ...]


def input_bars(
    ivp: Ivp, wrt: Wrt, run: Run, given_bars: Array, adjoint: Callable[[Array, Scalar], Bars]
) -> Arrays:
    """The cotangents of the inputs in `wrt`, each of shape `(lanes, *input.shape)`.

    `given_bars`, of shape `(lanes, outputs, size)`, are the cotangents of the outputs.
    `adjoint(bars, steps)` carries them back over so many steps.

    After a failure, a lane that depends on an output that was not reached is NaN. The other lanes
    stay right. Outputs that an event has left blank count for nothing.
    """
    loops = ivp.loops
    xp = loops.xp
    lanes = given_bars.shape[0]
    failed = run.counts.status != 0

    def only_reached(bars: Array) -> Array:
        return xp.where(reached(ivp, run), bars, xp.zeros_like(bars))

    def lost_lanes() -> Array:
        return xp.any((given_bars != 0) & ~reached(ivp, run), axis=(1, 2))

    def unless_in_vain(steps: Scalar) -> Scalar:
        is_useful = xp.any(xp.any(output_bars != 0, axis=(1, 2)) & ~lost_lanes())
        return loops.scalars.where(loops.flag(is_useful), steps, 0)

    def with_nan_in_lost_lanes(results: Arrays) -> Arrays:
        is_lost = lost_lanes()
        columns = (xp.reshape(is_lost, (lanes,) + (1,) * (bar.ndim - 1)) for bar in results)
        pairs = zip(columns, results, strict=True)
        return tuple(xp.where(column, xp.full_like(bar, nan), bar) for column, bar in pairs)

    def like_input(bar: Array | None, array: Array, dtype: Any) -> Array:
        if bar is None:
            return loops.zeros((lanes, *array.shape), dtype)
        return astype(ivp.adapter, bar, dtype)

    has_blank_rows = True if ivp.ode.events.rows else failed
    output_bars = loops.when(has_blank_rows, only_reached, given_bars)
    steps = loops.rarely(failed, unless_in_vain, loops.integer(run.counts.accepted))
    bars = adjoint(output_bars, steps)

    time_bars = _time_bars(ivp, run, output_bars, bars.y) if wrt.times else None
    leading = wrt._replace(params=()).pick(Inputs(None, time_bars, bars.jumps, bars.y, ()))
    results = map(like_input, (*leading, *bars.params), wrt.pick(ivp.inputs), dtypes_of(ivp, wrt))
    return loops.rarely(failed, with_nan_in_lost_lanes, tuple(results))


def dtypes_of(ivp: Ivp, wrt: Wrt) -> tuple[Any, ...]:
    """The framework's dtypes of the inputs in `wrt`, although times may have come as NumPy's."""
    real = ivp.loops.real_dtype
    params = tuple(param.dtype for param in ivp.inputs.params)
    return wrt.pick(Inputs(None, real, real, ivp.y0.dtype, params))


def reached(ivp: Ivp, run: Run) -> Array:
    """A column, of shape `(outputs, 1)`, that marks the outputs which the run got to."""
    return ivp.loops.xp.isfinite(run.outputs[:, :1])


def moving_rows(ivp: Ivp, run: Run) -> Array:
    """A column, with a row for each time after `t0`, that marks the outputs which move with it."""
    loops = ivp.loops
    is_reached = reached(ivp, run)[ivp.ode.events.rows :, :]
    if not ivp.ode.events.rows:
        return is_reached
    # After a terminal event, the final state does not depend on `t1`.
    ends_at_t1 = loops.to_device(run.counts.stopped == 0, loops.xp.bool)
    return loops.xp.concat([is_reached[:-1, :], is_reached[-1:, :] & ends_at_t1])


def output_slopes(ivp: Ivp, moving: Array, edges: Arrays, outputs: Array, inputs: Inputs) -> Array:
    """The slopes with which the solution arrives at the `moving` outputs, and zero for the others.

    `edges` are the times of `Timeline.edge_times`. The result has a row for each time after `t0`.
    """
    xp = ivp.adapter.traced_xp
    leaving, arriving = edges
    # For the other rows `f` is called at the start, where it is known to be defined.
    times = xp.where(moving[:, 0], arriving, leaving)
    states = xp.where(moving, outputs[ivp.ode.events.rows :, : ivp.ode.size], inputs.y0)
    slopes = ivp.adapter.vmap(ivp.slope.rhs, (times, states), inputs.params[: ivp.ode.param_count])
    return xp.where(moving, slopes, xp.zeros_like(slopes))


def _time_bars(ivp: Ivp, run: Run, output_bars: Array, y0_bar: Array) -> Array:
    """The cotangents of `t0`, `t_eval` and `t1`, of shape `(lanes, times)`.

    A later output lies further along its slope. A later start shifts the solution back.
    """
    edges = ivp.timeline.edge_times()
    slopes = output_slopes(ivp, moving_rows(ivp, run), edges, run.outputs, ivp.inputs)
    t0_bar = -inner_product(ivp.adapter, y0_bar, ivp.slope(edges[0], ivp.y0))
    later_bars = inner_product(ivp.adapter, output_bars[:, ivp.ode.events.rows :, :], slopes)
    return ivp.loops.xp.concat([t0_bar[:, None], later_bars], axis=1)
