"""A solve that has no end but its event."""

from collections.abc import Callable, Iterator
from math import copysign
from typing import Any

import torch
from torch import Tensor

import rkadjoint as rka
from rkadjoint_torch._model.closure import upstream
from rkadjoint_torch._odeint.controller import Failure
from rkadjoint_torch._odeint.fixed import step_size_of
from rkadjoint_torch._odeint.methods import warn
from rkadjoint_torch._odeint.model import Function, Layout, State, values_of
from rkadjoint_torch._odeint.problem import Problem

GROWTH = 16
"""Each span that is searched is so many times longer than the one before."""
MOST_FIXED_STEPS = 20_000
"""As in torchdiffeq."""


class Condition(Function):
    """Positive until the first of the values of `event_fn` has left its initial sign."""

    def __init__(self, event_fn: Callable[..., Any], layout: Layout, t0: Tensor, y0: State) -> None:
        super().__init__(event_fn, layout)
        with torch.no_grad():
            self.signs = self._values(t0, y0).detach().sign()

    def _values(self, t: Tensor, y: State) -> Tensor:
        values = super().__call__(t, y)
        if not (isinstance(values, Tensor) and values.is_floating_point() and values.numel()):
            raise TypeError(
                f"event_fn returned {values!r}. Return a real tensor that changes sign."
            )
        return values.reshape(-1)

    def __call__(self, t: Tensor, y: State) -> Tensor:
        margins = self._values(t, y) * self.signs
        return margins if len(margins) == 1 else margins.min()


def leaves_behind(problem: Problem, event_fn: Callable[..., Any]) -> list[Tensor]:
    """Those that `event_fn` closes over, or that went into what it closes over."""
    start = problem.t[0].detach().to(problem.layout.device)
    value = Function(event_fn, problem.layout)(start, problem.layout.map(Tensor.detach, problem.y0))
    edges = upstream(value.clone()) if isinstance(value, Tensor) else ()
    return [node.variable for node, _ in edges if hasattr(node, "variable")]


def until_event(problem: Problem, event_fn: Callable[..., Any]) -> tuple[Tensor, State]:
    """The time of the event, and the states at the start and there."""
    t, layout = problem.t, problem.layout
    if len(t) != 2:
        raise ValueError(
            f"t holds {len(t)} times, but with event_fn we require len(t) == 2. Give the start, "
            "and any time in the direction in which to solve."
        )
    # In single precision the state would end many roundings past the zero, and after a bounce it
    # would meet that zero again.
    problem.widen()
    more = _fixed_steps(problem) if problem.method.is_fixed else {}
    time, y = t[0], problem.y0
    condition = Condition(event_fn, layout, time.to(layout.device), y)
    if condition.signs.all():
        event = rka.Event(condition, direction=-1, terminal=True)
        for end in _ends(problem, more.get("dt")):
            solution = problem.solve(problem.rate, (time, end), y, events=event, **more)
            time, y = solution.t_final, solution.y_final
            if len(solution.t_events[0]):
                break
            time = end
        else:
            raise Failure(
                f"event_fn has not changed sign by t = {float(time):.8g}. Add a last time to it, "
                "as a further value such as t_max - t.",
                rka.Status.TOO_MANY_STEPS,
                float(time),
            )
    return time.to(t), problem.after_y0(y)


def _fixed_steps(problem: Problem) -> dict[str, float]:
    if (size := step_size_of(problem)) is None:
        raise ValueError("event_fn with a fixed-step method needs step_size. Give it in options.")
    if problem.options.get("perturb"):
        warn("perturb is ignored with event_fn. Use an adaptive method with jump_t.")
    if "interp" in problem.options:
        warn("interp is ignored with event_fn: the last step is shortened to end at the event.")
    return {"dt": float(size)}


def _ends(problem: Problem, step_size: float | None) -> Iterator[Any]:
    """A span far longer than the solution needs would blur the times near its start."""
    start, towards = values_of(problem.t).tolist()
    if step_size is not None:
        yield start + copysign(MOST_FIXED_STEPS * step_size, towards - start)
        return
    length = copysign(max(GROWTH * abs(towards - start), abs(start)) or 1, towards - start)
    while abs(length) < torch.finfo(torch.float32).max ** 0.5:
        yield start + length
        length *= GROWTH
