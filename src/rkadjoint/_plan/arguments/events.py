"""`Event` and `Scheduled`, and their functions on flat arrays."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from rkadjoint._jit import Jitted
from rkadjoint._plan.arguments.layout import to_array
from rkadjoint._plan.arguments.model import FlatModel
from rkadjoint._typing import Array, Arrays, Rhs

MOST_UNROLLED = 32
"""Up to so many scheduled times, the action gets each number as a Python `int` on every engine."""
KEEP_IT_IN_THE_STATE = (
    "An action can change only the state that it returns. Keep the value in a further component "
    "of the state, whose slope is zero, and let the action set that."
)


@dataclass(frozen=True)
class Event:
    """Something that happens where a function of the time and the state crosses zero.

    Where there are no parameters, or a function needs none, it may leave `params` out.

    Attributes:
        condition: `condition(t, y, params)`, a real number. A zero at the start, or just after its
            own action, is no crossing.
        action: `action(t, y, params)` is the new state. With none, the event only reports its
            time, and marks a place where `f` may switch.
        direction: 1 for crossings from below alone, -1 for those from above, and 0 for both. As in
            SciPy, that is in the order of integration.
        terminal: Whether it ends the solve; or, as in SciPy, at which firing.
    """

    condition: Callable[..., Any]
    action: Callable[..., Any] | None = None
    _: KW_ONLY
    direction: float = 0
    terminal: bool | int = False

    def __post_init__(self) -> None:
        _require_function("Event: condition", self.condition)
        if self.action is not None:
            _require_function("Event: action", self.action)
        if not isinstance(self.direction, Real) or self.direction != self.direction:
            raise TypeError(f"Event: direction is {self.direction!r}. Give 1, -1 or 0.")
        if not isinstance(self.terminal, Integral | np.bool) or self.terminal < 0:
            raise TypeError(f"Event: terminal is {self.terminal!r}. Give True, False or a count.")


@dataclass(frozen=True, eq=False)
class Scheduled:
    """An action at times that are known beforehand, such as doses.

    Attributes:
        times: An array, or a function of `params` that gives one. Those outside the span do not
            fire, and those at its ends do.
        action: `action(t, y, params, i)` is the new state at time number `i`. With over 32 times,
            `i` may be a traced number, which indexes arrays but not lists.
    """

    times: Any
    action: Callable[..., Any]

    def __post_init__(self) -> None:
        _require_function("Scheduled: action", self.action)
        if self.times is None:
            raise TypeError("Scheduled: times is None. Give an array, or a function of params.")


def _require_function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} is {value!r}. Give a function.")


def read_events(events: Any) -> tuple[Event | Scheduled, ...]:
    def read(event: Any) -> Event | Scheduled:
        if isinstance(event, Event | Scheduled):
            return event
        if not callable(event):
            raise TypeError(
                f"events holds {event!r}. Give an rka.Event, an rka.Scheduled, a function of t and "
                "y as for SciPy, or a list of these."
            )
        inner = event.__wrapped__ if isinstance(event, Jitted) else None
        direction, terminal = (
            getattr(event, name, getattr(inner, name, 0)) for name in ("direction", "terminal")
        )
        return Event(event, direction=direction, terminal=terminal or False)

    if events is None:
        return ()
    return tuple(map(read, events if isinstance(events, tuple | list) else [events]))


def flat_condition(model: FlatModel, function: Any) -> Rhs:
    adapter, call = model.layout.adapter, model.of_params("condition", function, "t", "y")

    def condition(t: Array, y: Array, *arrays: Array) -> Array:
        value = call((t, model.layout.unflatten(y)), arrays)
        if type(value) is bool or "bool" in str(getattr(value, "dtype", "")):
            raise TypeError(
                "An event's condition returned a boolean, which has no zero to find. Return a "
                "number that changes sign at the event: y[0] - c in place of y[0] > c."
            )
        value = to_array(adapter, "condition", value, t)
        if np.prod(value.shape) != 1 or value.dtype != t.dtype:
            raise ValueError(
                f"An event's condition returned {value.dtype} of shape {tuple(value.shape)}. "
                "Return one real number, and give a list of events for several conditions."
            )
        return adapter.traced_xp.reshape(value, (1,))

    return condition


def flat_action(model: FlatModel, function: Any) -> Rhs:
    return _on_flat_arrays(model, function, model.trailing("action", function, ("t", "y")))


def flat_scheduled_action(model: FlatModel, function: Any, count: int) -> Rhs:
    """`action(t, y, number, *arrays)`, in which the number of the time is a real array."""
    xp, trailing = (
        model.layout.adapter.traced_xp,
        model.trailing("action", function, ("t", "y"), "i"),
    )
    flat = _on_flat_arrays(model, function, trailing)

    def action(t: Array, y: Array, number: Array, *arrays: Array) -> Array:
        def at(i: Any) -> Array:
            return flat(t, y, *arrays, number=(i,))

        if count > MOST_UNROLLED:
            return at(xp.astype(number, xp.int64 if number.dtype == xp.float64 else xp.int32))
        chosen = at(0)
        for i in range(1, count):
            chosen = xp.where(number == i, at(i), chosen)
        return chosen

    return action


def _on_flat_arrays(model: FlatModel, function: Any, trailing: Callable[[Arrays], Any]) -> Rhs:
    layout, entered = model.layout, model.enter(function)
    flatten = layout.adapter.conversions.flatten

    def action(t: Array, y: Array, *arrays: Array, number: tuple[Any, ...] = ()) -> Array:
        params = tuple(trailing(arrays))
        before = flatten(params)[0]
        # An action may change its state in place, where its framework allows that at all.
        state = entered(t, layout.unflatten(y * 1), *params, *number)
        if list(map(id, flatten(params)[0])) != list(map(id, before)):
            raise ValueError(f"An event's action changes params. {KEEP_IT_IN_THE_STATE}")
        return layout.flatten_like(state, y, "action")

    return action
