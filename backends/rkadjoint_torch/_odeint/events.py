"""A solve that has no end but its event."""

from collections.abc import Callable, Iterator
from math import copysign

import torch
from torch import Tensor

import rkadjoint as rka
from rkadjoint.backend import warn
from rkadjoint_torch import _internals, policy
from rkadjoint_torch._graphs.nodes import upstream
from rkadjoint_torch._odeint.controller import OdeintFailure
from rkadjoint_torch._odeint.fixed import step_size_of
from rkadjoint_torch._odeint.problem import OdeintProblem
from rkadjoint_torch._odeint.state import InUsersPrecision, PartsLayout, TensorState
from rkadjoint_torch._odeint.times import values_of

_LONGEST_SPAN = torch.finfo(torch.float32).max ** 0.5
"""The search ends before the square of a step could overflow."""


class SignChange(InUsersPrecision):
    """A condition that is positive until a value of `event_fn` has left its initial sign.

    Attributes:
        signs: Those of the values at `(t0, y0)`, as a vector.
    """

    def __init__(
        self, event_fn: Callable[..., Tensor], layout: PartsLayout, t0: Tensor, y0: TensorState
    ) -> None:
        super().__init__(event_fn, layout)
        with torch.no_grad():
            self.signs = self._values(t0, y0).detach().sign()

    def _values(self, t: Tensor, y: TensorState) -> Tensor:
        values = super().__call__(t, y)
        if not (isinstance(values, Tensor) and values.is_floating_point() and values.numel()):
            raise TypeError(
                f"event_fn returned {values!r}. Return a real tensor that changes sign."
            )
        return values.reshape(-1)

    def __call__(self, t: Tensor, y: TensorState) -> Tensor:
        margins = self._values(t, y) * self.signs
        return margins if len(margins) == 1 else margins.min()


def leaves_behind(problem: OdeintProblem, event_fn: Callable[..., Tensor]) -> list[Tensor]:
    """List the leaves that `event_fn` closes over, or that went into what it closes over."""
    t0 = problem.beside_state(problem.t[0].detach())
    y0 = problem.layout.map(Tensor.detach, problem.y0)
    value = InUsersPrecision(event_fn, problem.layout)(t0, y0)
    if not isinstance(value, Tensor):
        return []
    # The copy has an edge to the value even if that is a leaf.
    leaves = [_internals.leaf_of(node) for node, _ in upstream(value.clone())]
    return [leaf for leaf in leaves if leaf is not None]


def until_event(
    problem: OdeintProblem, event_fn: Callable[..., Tensor]
) -> tuple[Tensor, TensorState]:
    """Solve until the event. Return its time, and the states at the start and there."""
    t = problem.t
    if len(t) != 2:
        raise ValueError(
            f"t holds {len(t)} times, but with event_fn we require len(t) == 2. Give the start, "
            "and any time in the direction in which to solve."
        )
    # In single precision the state would end many roundings past the zero, and after a bounce it
    # would meet that zero again.
    problem.widen()
    step_size = _fixed_step_size(problem) if problem.method.is_fixed else None
    condition = SignChange(event_fn, problem.layout, problem.beside_state(t[0]), problem.y0)
    if not condition.signs.all():
        # The event is at the very start.
        return t[0], problem.stacked_after_y0(problem.y0)
    time, y = _search(problem, rka.Event(condition, direction=-1, terminal=True), step_size)
    return time.to(t), problem.stacked_after_y0(y)


def _search(
    problem: OdeintProblem, event: rka.Event, step_size: float | None
) -> tuple[Tensor, TensorState]:
    """Solve over one span after another until the event fires. Return the time and state there."""
    settings = {} if step_size is None else {"dt": step_size}
    start: Tensor | float = problem.t[0]
    y = problem.y0
    for end in _ends_of_spans(problem, step_size):
        solution = problem.solve(problem.rate, (start, end), y, events=event, **settings)
        y = solution.y_final
        assert solution.t_events is not None
        if len(solution.t_events[0]):
            return solution.t_final, y
        start = end
    raise OdeintFailure(
        f"event_fn has not changed sign by t = {float(start):.8g}. Add a last time to it, as a "
        "further value such as t_max - t.",
        rka.Status.TOO_MANY_STEPS,
        float(start),
    )


def _fixed_step_size(problem: OdeintProblem) -> float:
    """Return the option `step_size`, and warn of the options that an event makes useless."""
    size = step_size_of(problem)
    if size is None:
        raise ValueError("event_fn with a fixed-step method needs step_size. Give it in options.")
    if problem.options.get("perturb"):
        warn("perturb is ignored with event_fn. Use an adaptive method with jump_t.", UserWarning)
    if "interp" in problem.options:
        warn(
            "interp is ignored with event_fn: the last step is shortened to end at the event.",
            UserWarning,
        )
    return float(size)


def _ends_of_spans(problem: OdeintProblem, step_size: float | None) -> Iterator[float]:
    """The times up to which the event is sought, one after another."""
    start, towards = values_of(problem.t).tolist()
    direction = copysign(1, towards - start)
    if step_size is not None:
        yield start + direction * policy.MOST_FIXED_STEPS_TO_EVENT * step_size
        return
    length = max(policy.EVENT_SPAN_GROWTH * abs(towards - start), abs(start))
    if length == 0:
        length = 1
    while length < _LONGEST_SPAN:
        yield start + direction * length
        length *= policy.EVENT_SPAN_GROWTH
