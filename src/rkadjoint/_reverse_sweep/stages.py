"""Pulling a cotangent through `f`: by a stage's own pullback, by a recorded one, or anew."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from rkadjoint._contract.operation import add
from rkadjoint._problem import Problem
from rkadjoint._runge_kutta.step import step_adjoint
from rkadjoint._typing import Array, Arrays, Mask, Pullback, Scalar

PullAnew = Callable[..., Arrays]
"""`pull_anew(t, y, slope_bar, *params)`: the cotangents of `y` and of the wanted parameters."""


def _pull(problem: Problem, pullback: Pullback, slope_bar: Array) -> Arrays:
    has_lanes = slope_bar.ndim > 1
    return problem.adapter.map_lanes(pullback, slope_bar) if has_lanes else pullback(slope_bar)


def _pull_anew(
    problem: Problem, wanted: Mask, t: Array, y: Array, slope_bar: Array, *params: Array
) -> Arrays:
    """Through a stage that kept no pullback."""
    return _pull(problem, problem.linearise(t, y, params, wanted)[1], slope_bar)


def step_adjoint_kernel(problem: Problem, wanted: Mask, gives_slope_bars: bool) -> Any:
    return _StepAdjoint(problem, partial(_pull_anew, problem, wanted), gives_slope_bars)


class _StepAdjoint(NamedTuple):
    """`step_adjoint` for a problem's `f`, as a kernel that a backend may compile."""

    problem: Problem
    pull_anew: PullAnew
    gives_slope_bars: bool

    def __call__(
        self,
        times: Array,
        h: Scalar,
        states: Any,
        pullbacks: Any,
        params: Arrays,
        y_next_bar: Array,
        direct_slope_bars: Array | None,
        param_bars: Arrays,
    ) -> tuple[Array, Any, Arrays]:
        problem, loops = self.problem, self.problem.loops
        times = problem.on_device(times) if pullbacks is None else None

        def pull_at(m: Scalar, slope_bar: Array, param_bars: Arrays) -> tuple[Array, Arrays]:
            if pullbacks is None:
                state_bar, *bars = self.pull_anew(times[m], states.get(m), slope_bar, *params)
            else:
                state_bar, *bars = _pull(problem, pullbacks[m], slope_bar)
            state_bar = loops.zeros(slope_bar.shape) if state_bar is None else state_bar
            return state_bar, tuple(map(add, param_bars, bars))

        y_bar, slope_bars, param_bars = step_adjoint(
            loops, problem.scheme, pull_at, h, y_next_bar, direct_slope_bars, param_bars
        )
        return y_bar, slope_bars if self.gives_slope_bars else None, param_bars
