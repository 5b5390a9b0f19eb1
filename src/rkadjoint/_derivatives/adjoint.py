"""A forward pass kept for sweeping, and the cotangents of its inputs."""

from collections.abc import Callable
from math import nan
from typing import Self

from rkadjoint._contract.adapter import astype, inner_product
from rkadjoint._events.saltation import Bars
from rkadjoint._forward.integrate import integrate
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.run import Run
from rkadjoint._problem.inputs import Inputs, Wrt
from rkadjoint._reverse.checkpoints.store import Checkpoints
from rkadjoint._reverse.parameters import pays_to_defer, strategy_for
from rkadjoint._reverse.recall import GuardedRecall, Recall
from rkadjoint._reverse.sweep import Reverse, sweep
from rkadjoint._typing import Array, Arrays, Scalar


class Adjoint:
    """Integrates, unless given the `run`. As a context, it frees any scratch file at the end."""

    def __init__(self, ivp: Ivp, lanes: int, run: Run | None = None) -> None:
        self.ivp, self.wrt, self._resumed = ivp, ivp.wrt or Wrt(), run is not None
        wanted = self.wrt.params
        self.checkpoints = Checkpoints(ivp, () if pays_to_defer(ivp, wanted, lanes) else wanted)
        if run:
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
        return self.checkpoints.survives_a_sweep(self.run.counts.accepted)

    def _reverse(self, ivp: Ivp, output_bars: Array) -> Reverse:
        wrt, run, checkpoints = self.wrt, self.run, self.checkpoints
        parameters = strategy_for(ivp, wrt.params, tuple(output_bars.shape[1:-1]))
        recalled = ivp, checkpoints, run, parameters.wanted
        if ivp.loops.compiled:
            return Reverse(ivp, wrt, run, Recall(*recalled), parameters, output_bars)
        kept = ivp.loops.keeps_pullbacks and checkpoints.wanted == parameters.wanted == wrt.params
        calls_f = not (kept and ivp.method.keeps_pullbacks) or wrt.times or run.log is not None
        recall = GuardedRecall(*recalled, self._resumed and calls_f)
        return Reverse(ivp, wrt, run, recall, parameters, output_bars)

    def _swept(self, output_bars: Array, steps: Scalar) -> Bars:
        parts = [self._reverse(ivp, output_bars) for ivp in (self.ivp, self.ivp.stiff) if ivp]
        return sweep(self.ivp, self.wrt, parts, steps)

    def pull(self, output_bars: Array) -> Arrays:
        """From cotangents of shape `(lanes, outputs, size)`, those of the inputs in `wrt`."""

        def discrete_adjoint(bars: Array, steps: Scalar) -> Bars:
            if bars.shape[0] > 1:
                return self._swept(self.ivp.loops.xp.permute_dims(bars, (1, 0, 2)), steps)
            y, _, params, jump_bars = self._swept(bars[0, ...], steps)
            return Bars(_lane(y), None, tuple(map(_lane, params)), _lane(jump_bars))

        return input_bars(self.ivp, self.wrt, self.run, output_bars, discrete_adjoint)


def _lane(bar: Array | None) -> Array | None:
    return None if bar is None else bar[None, ...]


def input_bars(
    ivp: Ivp, wrt: Wrt, run: Run, output_bars: Array, adjoint: Callable[[Array, Scalar], Bars]
) -> Arrays:
    """The cotangents of the inputs in `wrt`, by an `adjoint` of the state over some steps.

    After a failure, a lane that depends on an output that was not reached is NaN. The other lanes
    stay right. Outputs that an event has left blank count for nothing.
    """
    loops, xp, lanes = ivp.loops, ivp.loops.xp, output_bars.shape[0]
    failed, given_bars, steps = (
        run.counts.status != 0,
        output_bars,
        loops.integer(run.counts.accepted),
    )
    output_bars = loops.when(
        True if ivp.ode.events.rows else failed,
        lambda bars: xp.where(reached(ivp, run), bars, xp.zeros_like(bars)),
        output_bars,
    )

    def lost() -> Array:
        return xp.any((given_bars != 0) & ~reached(ivp, run), axis=(1, 2))

    def steps_worth_sweeping(steps: Scalar) -> Scalar:
        useful = xp.any(xp.any(output_bars != 0, axis=(1, 2)) & ~lost())
        return loops.scalars.where(loops.flag(useful), steps, 0)

    bars = adjoint(output_bars, loops.rarely(failed, steps_worth_sweeping, steps))
    time_bars = _time_bars(ivp, run, output_bars, bars.y) if wrt.times else None
    found = Wrt(wrt.times, wrt.jumps, wrt.y0).pick(Inputs(None, time_bars, bars.jumps, bars.y, ()))

    def like_input(bar: Array | None, x: Array, dtype: object) -> Array:
        return (
            loops.zeros((lanes, *x.shape), dtype)
            if bar is None
            else astype(ivp.adapter, bar, dtype)
        )

    def poison(results: Arrays) -> Arrays:
        bad = lost()
        return tuple(
            xp.where(xp.reshape(bad, (lanes,) + (1,) * (r.ndim - 1)), xp.full_like(r, nan), r)
            for r in results
        )

    results = map(like_input, (*found, *bars.params), wrt.pick(ivp.inputs), dtypes_of(ivp, wrt))
    return loops.rarely(failed, poison, tuple(results))


def dtypes_of(ivp: Ivp, wrt: Wrt) -> Arrays:
    """The framework's, although times may have come as NumPy's."""
    real, params = ivp.loops.real_dtype, tuple(param.dtype for param in ivp.inputs.params)
    return wrt.pick(Inputs(None, real, real, ivp.y0.dtype, params))


def reached(ivp: Ivp, run: Run) -> Array:
    """A column that marks the outputs which the run got to."""
    return ivp.loops.xp.isfinite(run.outputs[:, :1])


def moving_rows(ivp: Ivp, run: Run) -> Array:
    """A column that marks those of the outputs at given times which move with their time."""
    loops, good = ivp.loops, reached(ivp, run)[ivp.ode.events.rows :, :]
    if not ivp.ode.events.rows:
        return good
    at_t1 = loops.to_device(run.counts.stopped == 0, loops.xp.bool)
    return loops.xp.concat([good[:-1, :], good[-1:, :] & at_t1])


def output_slopes(ivp: Ivp, moving: Array, edges: Arrays, outputs: Array, inputs: Inputs) -> Array:
    """The slopes with which the solution arrives at those outputs, and zero for the others."""
    xp, (leaving, arriving) = ivp.adapter.traced_xp, edges
    states = xp.where(moving, outputs[ivp.ode.events.rows :, : ivp.ode.size], inputs.y0)
    where = xp.where(moving[:, 0], arriving, leaving), states
    slopes = ivp.adapter.vmap(ivp.slope.rhs, where, inputs.params[: ivp.ode.param_count])
    return xp.where(moving, slopes, xp.zeros_like(slopes))


def _time_bars(ivp: Ivp, run: Run, output_bars: Array, y0_bar: Array) -> Array:
    """A later output lies further along its slope. A later start shifts the solution back."""
    adapter, edges = ivp.adapter, ivp.timeline.edge_times()
    slopes = output_slopes(ivp, moving_rows(ivp, run), edges, run.outputs, ivp.inputs)
    t0_bar = -inner_product(adapter, y0_bar, ivp.slope(edges[0], ivp.y0))
    others = inner_product(adapter, output_bars[:, ivp.ode.events.rows :, :], slopes)
    return ivp.loops.xp.concat([t0_bar[:, None], others], axis=1)
