"""The states at the output times, and their adjoint.

The outputs of a solve are one matrix: a row for each time in `t_eval`, and a last one for `t1`.
"""

from math import nan

from rkadjoint._contract.loops import Buffer
from rkadjoint._contract.operation import add
from rkadjoint._forward_pass.stepper import Step
from rkadjoint._problem import Problem
from rkadjoint._runge_kutta.interpolant import interpolate, interpolate_adjoint
from rkadjoint._typing import Array, Scalar


def _fractions(problem: Problem, s: Scalar, s_next: Scalar, first: Scalar, count: int) -> Array:
    return (problem.loops.read(problem.timeline.outputs, first, count) - s) / (s_next - s)


def _at_ends(problem: Problem) -> tuple[Array, Array]:
    """Columns that mark the outputs at the start and at the end of the span."""
    loops, timeline = problem.loops, problem.timeline
    positions = timeline.positions[1:, None]
    at_end = positions == timeline.end
    at_start = (positions == timeline.start) & ~at_end
    return loops.to_device(at_start, loops.xp.bool), loops.to_device(at_end, loops.xp.bool)


def blank_outputs(problem: Problem) -> Buffer | None:
    if not problem.output_count:
        return None
    return Buffer(problem.loops.zeros((problem.output_count + 1, problem.ode.size)) + nan)


def step_outputs(
    problem: Problem, outputs: Buffer, s: Scalar, s_next: Scalar, y: Array, taken: Step
) -> Buffer:
    """Fill in the outputs that fall within a step."""
    loops, xp = problem.loops, problem.loops.xp

    def fill(first: Scalar, count: int, outputs: Buffer) -> Buffer:
        if not problem.scheme.interpolates:
            return loops.write(outputs, first, xp.broadcast_to(taken.y_next, (count, *y.shape)))
        h, theta = (
            problem.timeline.direction * (s_next - s),
            _fractions(problem, s, s_next, first, count),
        )
        states = interpolate(loops, problem.scheme, h, theta, y, taken.stages.slopes.stacked(xp))
        return loops.write(outputs, first, states)

    return loops.each_block(*problem.timeline.outputs_within(s, s_next), fill, outputs)


def step_outputs_adjoint(
    problem: Problem, output_bars: Array, s: Scalar, s_next: Scalar
) -> tuple[Array | None, Array | None, Array | None]:
    """What those outputs add to the cotangents of `y`, of the slopes and of `y_next`."""
    loops, xp, scheme = problem.loops, problem.loops.xp, problem.scheme
    shape = output_bars.shape[1:]

    def gather(first: Scalar, count: int, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        bars = loops.read(output_bars, first, count)
        if not scheme.interpolates:
            return None, None, add(totals[2], xp.sum(bars, axis=0))
        h, theta = (
            problem.timeline.direction * (s_next - s),
            _fractions(problem, s, s_next, first, count),
        )
        y_bar, slope_bars = interpolate_adjoint(
            loops, scheme, h, theta, xp.reshape(bars, (count, -1))
        )
        y_bar, slope_bars = xp.reshape(y_bar, shape), xp.reshape(slope_bars, (-1, *shape))
        return add(totals[0], y_bar), add(totals[1], slope_bars), None

    totals: tuple[Array, ...] = (None, None, loops.accumulator(shape))
    if scheme.interpolates:
        totals = (loops.accumulator(shape), loops.accumulator((scheme.stages, *shape)), None)
    y_bar, slope_bars, y_next_bar = loops.each_block(
        *problem.timeline.outputs_within(s, s_next), gather, totals
    )
    return y_bar, slope_bars, y_next_bar


def end_outputs(problem: Problem, outputs: Buffer | None, y_start: Array, y_final: Array) -> Array:
    """The whole matrix, with the rows at either end of the span set exactly."""
    if outputs is None:
        return y_final[None, ...]
    where, (at_start, at_end) = problem.loops.xp.where, _at_ends(problem)
    return where(at_start, y_start, where(at_end, y_final, outputs.content))


def end_outputs_adjoint(problem: Problem, output_bars: Array) -> tuple[Array | None, Array]:
    """The cotangents that those rows give the first and the final state."""
    if not problem.output_count:
        return None, output_bars[0, ...]
    loops, xp = problem.loops, problem.loops.xp
    marks = xp.astype(xp.concat(_at_ends(problem), axis=1).mT, loops.dtype)
    sums = loops.matmul(marks, xp.reshape(output_bars, (output_bars.shape[0], -1)))
    sums = xp.reshape(sums, (2, *output_bars.shape[1:]))
    return sums[0, ...], sums[1, ...]
