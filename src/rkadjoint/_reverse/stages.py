"""Pulling a cotangent through `f`: by a stage's own pullback, by a recorded one, or anew."""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any, NamedTuple

from rkadjoint._forward.derivative_error import irregular
from rkadjoint._forward.integrate import Run
from rkadjoint._methods.step import step_adjoint
from rkadjoint._problem import Mask, Problem, add
from rkadjoint._typing import Array, Arrays, Pullback, Scalar

PullAnew = Callable[..., Arrays]
"""`pull_anew(t, y, slope_bar, *params)`: the cotangents of `y` and of the wanted parameters."""


class Replay(NamedTuple):
    """The pullback of `f` as it was in the forward pass, for any stage."""

    wanted: Mask
    lanes: tuple[int, ...]
    pull_anew: PullAnew


def _pull(problem: Problem, pullback: Pullback, slope_bar: Array) -> Arrays:
    has_lanes = slope_bar.ndim > 1
    return problem.adapter.map_lanes(pullback, slope_bar) if has_lanes else pullback(slope_bar)


def _pull_anew(
    problem: Problem, wanted: Mask, t: Array, y: Array, slope_bar: Array, *params: Array
) -> Arrays:
    """Through a stage that kept no pullback."""
    return _pull(problem, problem.linearise(t, y, params, wanted)[1], slope_bar)


def replay_for(problem: Problem, run: Run, wanted: Mask, lanes: tuple[int, ...]) -> Replay | None:
    """The run's own if it fits, or else one recorded at one end and checked at the other."""
    if run.replay is not None and run.replay[:2] == (wanted, lanes):
        return run.replay
    if not problem.ode.replays:
        return None
    control, timeline = problem.control, problem.timeline
    by_lane = irregular(prod(lanes)).reshape(*lanes, 1)
    bar = control.to_device(by_lane * irregular(problem.ode.size), control.dtype)
    start = problem.on_device(timeline.time_after(timeline.start)), problem.y0, bar
    end = problem.on_device(timeline.time_before(timeline.end)), run.outputs[-1, :], -bar
    function = partial(_pull_anew, problem, wanted)
    recorded = control.recorded(function, (*start, *problem.params), (*end, *problem.params))
    return None if recorded is None else Replay(wanted, lanes, recorded)


def step_adjoint_kernel(
    problem: Problem, wanted: Mask, replay: Replay | None, gives_slope_bars: bool
) -> Any:
    pull_anew = replay.pull_anew if replay else partial(_pull_anew, problem, wanted)
    return _StepAdjoint(problem, pull_anew, gives_slope_bars)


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
        problem, control = self.problem, self.problem.control
        times = problem.on_device(times) if pullbacks is None else None

        def pull_at(m: Scalar, slope_bar: Array, param_bars: Arrays) -> tuple[Array, Arrays]:
            if pullbacks is None:
                state_bar, *bars = self.pull_anew(times[m], states.get(m), slope_bar, *params)
            else:
                state_bar, *bars = _pull(problem, pullbacks[m], slope_bar)
            state_bar = control.zeros(slope_bar.shape) if state_bar is None else state_bar
            return state_bar, tuple(map(add, param_bars, bars))

        y_bar, slope_bars, param_bars = step_adjoint(
            control, problem.scheme, pull_at, h, y_next_bar, direct_slope_bars, param_bars
        )
        return y_bar, slope_bars if self.gives_slope_bars else None, param_bars
