"""SciPy's event functions as rkadjoint's events."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import rkadjoint as rka
from rkadjoint.backend import Array
from rkadjoint.scipy._arrays import CallArrays
from rkadjoint.scipy._solver import ModelArguments

FIRST_MOVE = 1e-6
"""The share of the span, or of 1 if that is less, over which a condition is seen to leave zero."""

LOOK_BACK = 1e-9
"""The share of the time, or of 1 if that is more, over which a condition's rate is taken."""


class Watched(NamedTuple):
    """One of the user's event functions.

    Attributes:
        condition: `condition(t, y, *passed)`, a number.
        direction: 1 for crossings from below alone, -1 for those from above, and 0 for both.
        last_firing: The firing that ends the solve, counted from 1; or 0 if none does.
        fires_at_start: Whether it starts at zero and leaves in its direction. SciPy counts that.
    """

    condition: Callable[..., Any]
    direction: float
    last_firing: int
    fires_at_start: bool = False

    @property
    def stops_at_start(self) -> bool:
        return self.fires_at_start and self.last_firing == 1

    def as_event(self) -> rka.Event:
        """The event for the firings after the start."""
        remaining = max(self.last_firing - self.fires_at_start, 0)
        return rka.Event(self.condition, direction=self.direction, terminal=remaining)


def read_events(events: Any, binding: ModelArguments) -> list[Watched]:
    """Read the argument `events`: a function, or a sequence of them."""
    functions = [events] if callable(events) else events
    return [_read_event(function, binding) for function in functions]


def _condition(
    function: Callable[..., Any], closed_over: tuple[Any, ...], t: Array, y: Array, *passed: Any
) -> Any:
    """Call an event function. SciPy also takes its value in an array or a list of one."""
    value = function(t, y, *closed_over, *passed)
    if isinstance(value, list | tuple):
        (value,) = value
    return value.reshape(()) if getattr(value, "ndim", 0) else value


def _read_event(function: Callable[..., Any], binding: ModelArguments) -> Watched:
    terminal = getattr(function, "terminal", None)
    if terminal is None:
        terminal = 0
    if terminal < 0 or int(terminal) != terminal:
        raise ValueError(
            "The `terminal` attribute of each event must be a boolean or positive integer."
        )
    direction = float(np.sign(getattr(function, "direction", 0)))
    return Watched(binding.model(_condition, function), direction, int(terminal))


def with_firings_at_start(
    events: Sequence[Watched],
    arrays: CallArrays,
    f: Callable[..., Any],
    t_span: tuple[float, float],
    y0: Array,
    passed: tuple[Any, ...],
) -> list[Watched]:
    """Mark the events that fire at the start, as far as the values are known."""
    t0, t1 = t_span
    h = float(FIRST_MOVE * np.clip(t1 - t0, -1, 1))

    def at(t: float) -> Array:
        """A time as the functions get it: a number, or an array of the framework."""
        return t if arrays.adapter.name == "autograd" else arrays.like(t, abs(y0))

    def value(event: Watched, t: float, y: Array) -> Any:
        found = event.condition(at(t), y, *passed)
        return CallArrays(found).known(found)

    def fires(event: Watched) -> bool:
        # A function may write to its argument, so each gets a copy.
        if value(event, t0, 1 * y0) != 0:
            return False
        slope = f(at(t0), 1 * y0, *passed)
        later = value(event, t0 + h, y0 + h * CallArrays(slope).vector(slope))
        return later is not None and bool(event.direction * later >= 0)

    return [event._replace(fires_at_start=fires(event)) for event in events]


def states_at_zero(
    event: Watched, f: Callable[..., Any], times: NDArray[Any], states: NDArray[Any]
) -> NDArray[Any]:
    """Move the `states` of an event's firings onto the zero of its condition, by a secant step.

    The solver lands some roundings past the zero, to be sure of the crossing. SciPy reports the
    state at which the condition vanishes.
    """
    moved = np.array(states)
    for k, (t, y) in enumerate(zip(times, states, strict=True)):
        back = LOOK_BACK * max(abs(t), 1)
        way = back * np.asarray(f(t, y.copy()))
        landed = event.condition(t, y.copy())
        change = landed - event.condition(t - back, y - way)
        if abs(landed) < abs(change):
            moved[k] -= way * (landed / change)
    return moved
