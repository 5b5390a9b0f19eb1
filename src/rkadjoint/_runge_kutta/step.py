"""One explicit Runge-Kutta step and its adjoint: Algorithm 1 of Martins and Lakshtanov.

    step                                  step_adjoint
    Y_m    = y + h sum_j a_mj k_j         k_m_bar = h (b_m y_next_bar + sum_j a_jm Y_j_bar)
    k_m    = f(t_m, Y_m, p)               Y_m_bar, p_bar += k_m_bar . df(t_m, Y_m, p)
    y_next = y + h sum_m b_m k_m          y_bar   = y_next_bar + sum_m Y_m_bar

A cotangent has the shape of its state, after a leading axis of lanes if there are several.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from rkadjoint._contract.loops import Loops
from rkadjoint._contract.rows import Rows
from rkadjoint._runge_kutta.scheme import Scheme
from rkadjoint._typing import Array, Arrays, Scalar


class Stages(NamedTuple):
    states: Rows
    slopes: Rows


SlopeAt: TypeAlias = Callable[[Scalar, Array], Array]
"""`slope_at(m, state)`: `f` at stage `m`."""

PullAt: TypeAlias = Callable[[Scalar, Array, Arrays], tuple[Array, Arrays]]
"""`pull_at(m, slope_bar, param_bars)`: its VJP, as the state's cotangent and new `param_bars`."""


def step(
    loops: Loops,
    scheme: Scheme,
    slope_at: SlopeAt,
    h: Scalar,
    y: Array,
    first_slope: Array | None,
    count: int,
) -> tuple[Array, Stages]:
    """Advance `y` by `h` with the first `count` stages, reusing `first_slope` if it is known."""

    def stage(m: Scalar, stages: Stages) -> Stages:
        state = stages.slopes.combine(scheme.a, m, h, y)
        return Stages(stages.states.put(m, state), stages.slopes.put(m, slope_at(m, state)))

    stages = Stages(loops.items(scheme.stages, y), loops.rows(scheme.stages, y))
    if first_slope is not None:
        stages = Stages(stages.states.put(0, y), stages.slopes.put(0, first_slope))
    stages = loops.each_stage(range(int(first_slope is not None), count), stage, stages)
    if scheme.tableau.fsal and count == scheme.stages:
        return stages.states.get(count - 1), stages
    return stages.slopes.combine(scheme.a, scheme.stages, h, y), stages


def step_adjoint(
    loops: Loops,
    scheme: Scheme,
    pull_at: PullAt,
    h: Scalar,
    y_next_bar: Array,
    direct_slope_bars: Array | None,
    param_bars: Arrays,
) -> tuple[Array, Rows, Arrays]:
    """Pull `y_next_bar` back through the step: `y_bar`, the slopes' cotangents, `param_bars`.

    `direct_slope_bars[m]` is what slope `m` contributes by another way, such as the interpolant.
    """
    count = scheme.live_stages

    def stage_adjoint(m: Scalar, bars: tuple[Rows, Rows, Arrays]) -> Any:
        state_bars, slope_bars, param_bars = bars
        direct = None if direct_slope_bars is None else direct_slope_bars[m, ...]
        slope_bar = state_bars.combine(scheme.a_transposed, m, h, direct)
        state_bar, param_bars = pull_at(m, slope_bar, param_bars)
        return state_bars.put(m, state_bar), slope_bars.put(m, slope_bar), param_bars

    state_bars = loops.rows(count + 1, y_next_bar).put(count, y_next_bar)
    bars = (state_bars, loops.items(count, y_next_bar), param_bars)
    state_bars, slope_bars, param_bars = loops.each_stage(range(count)[::-1], stage_adjoint, bars)
    return state_bars.combine(scheme.total, 0, 1.0, None), slope_bars, param_bars
