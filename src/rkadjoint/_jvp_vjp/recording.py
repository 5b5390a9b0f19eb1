"""A forward pass kept for sweeping, and the cotangents of its inputs."""

from collections.abc import Callable
from math import nan
from typing import Self

from rkadjoint._checkpoints.keeper import Keeper
from rkadjoint._contract.adapter import astype, inner_product
from rkadjoint._forward_pass.integrate import Run, integrate
from rkadjoint._problem import JUMPS, PARAMS, TIMES, Y0, Problem
from rkadjoint._reverse_sweep.deferred import pays_to_defer
from rkadjoint._reverse_sweep.sweep import Bars, sweep
from rkadjoint._typing import Array, Arrays, Mask


def wanted_params(mask: Mask) -> Mask:
    return tuple(i - PARAMS for i in mask if i >= PARAMS)


class Recording:
    """Integrates, unless given the `run`. As a context, it frees any scratch file at the end."""

    def __init__(self, problem: Problem, mask: Mask, lanes: int, run: Run | None = None) -> None:
        self.problem, self.mask, self._resumed = problem, mask, run is not None
        wanted = wanted_params(mask)
        self.keeper = Keeper(problem, () if pays_to_defer(problem, wanted, lanes) else wanted)
        if run:
            self.run = run
            self.keeper.adopt(run.trajectory)
            return
        try:
            self.run = integrate(problem, self.keeper, differentiating=True)
        except BaseException:
            self.keeper.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.keeper.close()

    @property
    def reusable(self) -> bool:
        return self.keeper.survives_a_sweep(self.run.report[1])

    def _needs_f_again(self, lanes: int) -> bool:
        """Whether a sweep will call `f`, beside any steps that it recomputes."""
        wanted = wanted_params(self.mask)
        if TIMES in self.mask or JUMPS in self.mask or pays_to_defer(self.problem, wanted, lanes):
            return True
        return not self.problem.keeps_pullbacks or self.keeper.wanted != wanted

    def pull(self, output_bars: Array) -> Arrays:
        """From cotangents of shape `(lanes, outputs, size)`, those of the inputs in the mask."""
        problem, xp, wanted = self.problem, self.problem.loops.xp, wanted_params(self.mask)
        doubts = self._resumed and self._needs_f_again(output_bars.shape[0])

        def swept(bars: Array) -> Bars:
            return sweep(problem, self.keeper, self.run, bars, wanted, JUMPS in self.mask, doubts)

        def discrete_adjoint(bars: Array) -> Bars:
            if bars.shape[0] > 1:
                return swept(xp.permute_dims(bars, (1, 0, 2)))
            y, params, jump_bars = swept(bars[0, ...])
            return Bars(_lane(y), tuple(map(_lane, params)), _lane(jump_bars))

        return input_bars(problem, self.run, self.mask, output_bars, discrete_adjoint)


def _lane(bar: Array | None) -> Array | None:
    return None if bar is None else bar[None, ...]


def input_bars(
    problem: Problem, run: Run, mask: Mask, output_bars: Array, adjoint: Callable[[Array], Bars]
) -> Arrays:
    """The cotangents of the inputs in `mask`, by an `adjoint` of the state.

    A lane that depends on an output that was not reached is NaN; the other lanes stay right.
    """
    loops, xp, lanes = problem.loops, problem.loops.xp, output_bars.shape[0]
    failed, given_bars = run.report[0] != 0, output_bars
    output_bars = loops.when(
        failed, lambda bars: xp.where(reached(problem, run), bars, xp.zeros_like(bars)), output_bars
    )
    bars = adjoint(output_bars)
    found = {Y0: bars.y, JUMPS: bars.jumps}
    found.update(zip((i for i in mask if i >= PARAMS), bars.params, strict=True))
    if TIMES in mask:
        found[TIMES] = _time_bars(problem, run, output_bars, bars.y)

    def like_input(i: int) -> Array:
        dtype = loops.real_dtype if i < Y0 else problem.inputs[i].dtype
        if found[i] is None:
            return loops.zeros((lanes, *problem.inputs[i].shape), dtype)
        return astype(problem.adapter, found[i], dtype)

    def poison(results: Arrays) -> Arrays:
        lost = xp.any((given_bars != 0) & ~reached(problem, run), axis=(1, 2))
        return tuple(
            xp.where(xp.reshape(lost, (lanes,) + (1,) * (r.ndim - 1)), xp.full_like(r, nan), r)
            for r in results
        )

    return loops.rarely(failed, poison, tuple(map(like_input, mask)))


def reached(problem: Problem, run: Run) -> Array:
    """A column that marks the outputs which the run got to."""
    return problem.loops.xp.isfinite(run.outputs[:, :1])


def edge_times(problem: Problem) -> tuple[Array, Array]:
    """When `f` gives the slope with which the solution leaves `t0` and arrives at each output."""
    timeline = problem.timeline
    leaving, arriving = (
        timeline.time_after(timeline.start),
        timeline.time_before(timeline.positions[1:]),
    )
    return problem.on_device(leaving), problem.on_device(arriving)


def _time_bars(problem: Problem, run: Run, output_bars: Array, y0_bar: Array) -> Array:
    """A later output lies further along its slope. A later start shifts the solution back."""
    adapter, xp, rhs = problem.adapter, problem.loops.xp, problem.ode.rhs
    leaving, arriving = edge_times(problem)
    good = reached(problem, run)
    states = xp.where(good, run.outputs, problem.y0)
    slopes = adapter.vmap(rhs, (xp.where(good[:, 0], arriving, leaving), states), problem.params)
    t0_bar = -inner_product(adapter, y0_bar, rhs(leaving, problem.y0, *problem.params))
    return xp.concat([t0_bar[:, None], inner_product(adapter, output_bars, slopes)], axis=1)
