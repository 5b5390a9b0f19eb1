"""`Event` and `Scheduled`, and their functions on flat arrays."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from inspect import Parameter, signature
from math import isnan, prod
from numbers import Integral, Real
from typing import Any

import numpy as np

from rkadjoint._jit import Jitted
from rkadjoint._plan.arguments.layout import to_array
from rkadjoint._plan.arguments.model import FlatModel
from rkadjoint._plan.arguments.unread import never_reads
from rkadjoint._typing import Array, Arrays, Rhs

MOST_UNROLLED = 32
"""The most times, or entries of a condition, for which an action gets `i` as a Python `int` on
every engine. It is called for each of them. With more, `i` is an array."""
FEWEST_PADDED = 8
"""Up to so many scheduled times, all numbers of them share the recording of an action."""
KEEP_IT_IN_THE_STATE = (
    "An action can change only the state that it returns. Keep the value in a further component "
    "of the state, whose slope is zero, and let the action set that."
)

_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


@dataclass(frozen=True)
class Event:
    """Something that happens where a function of the time and the state crosses zero.

    Where there are no parameters, or a function needs none, it may leave `params` out.

    Attributes:
        condition: `condition(t, y, params)`, a real number; or an array, of which each entry is a
            condition. A zero at the start, or just after its own action, is no crossing.
        action: `action(t, y, params)` is the new state. It may take the index `i` of the entry that
            fired as a last argument. With no action, the event only reports its time, and marks a
            place where `f` may switch.
        direction: 1 for crossings from below alone, -1 for those from above, and 0 for both. As in
            SciPy, that is in the order of integration.
        terminal: Whether it ends the solve; or, as in SciPy, at which firing.
        across_actions: Whether it also fires when an action carries it across zero. By default it
            does not, and you get a warning if that happens to an event which acts or stops.
    """

    condition: Callable[..., Any]
    action: Callable[..., Any] | None = None
    _: KW_ONLY
    direction: float = 0
    terminal: bool | int = False
    across_actions: bool | None = None

    def __post_init__(self) -> None:
        _require_function("Event: condition", self.condition)
        if self.action is not None:
            _require_function("Event: action", self.action)
        if not isinstance(self.direction, Real) or isnan(self.direction):
            raise TypeError(f"Event: direction is {self.direction!r}. Give 1, -1 or 0.")
        if not isinstance(self.terminal, Integral | np.bool) or self.terminal < 0:
            raise TypeError(f"Event: terminal is {self.terminal!r}. Give True, False or a count.")
        if not isinstance(self.across_actions, bool | np.bool | None):
            raise TypeError(
                f"Event: across_actions is {self.across_actions!r}. Give True, False or None."
            )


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


def _require_function(name: str, value: object) -> None:
    if not callable(value):
        raise TypeError(f"{name} is {value!r}. Give a function.")


def read_events(events: object) -> tuple[Event | Scheduled, ...]:
    """The option `events`, as a tuple in which SciPy's plain functions have become `Event`s."""
    if events is None:
        return ()
    return tuple(map(_read_event, events if isinstance(events, tuple | list) else [events]))


def has_terminal_event(events: object) -> bool:
    """Whether the option `events` holds one that can end the solve."""
    return any(isinstance(event, Event) and event.terminal for event in read_events(events))


def _read_event(event: object) -> Event | Scheduled:
    if isinstance(event, Event | Scheduled):
        return event
    if not callable(event):
        raise TypeError(
            f"events holds {event!r}. Give an rka.Event, an rka.Scheduled, a function of t and "
            "y as for SciPy, or a list of these."
        )
    inner = event.__wrapped__ if isinstance(event, Jitted) else None
    direction = getattr(event, "direction", getattr(inner, "direction", 0))
    terminal = getattr(event, "terminal", getattr(inner, "terminal", None))
    return Event(event, direction=direction, terminal=False if terminal is None else terminal)


def flat_condition(model: FlatModel, function: Callable[..., Any]) -> Rhs:
    """The user's condition as `condition(t, y, *arrays)`, which gives a real vector."""
    adapter = model.layout.adapter
    call = model.of_params("condition", function, "t", "y")

    def condition(t: Array, y: Array, *arrays: Array) -> Array:
        value = call((t, model.layout.unflatten(y)), arrays)
        if any(map(_is_boolean, value if isinstance(value, tuple | list) else [value])):
            raise TypeError(
                "An event's condition returned a boolean, which has no zero to find. Return a "
                "number that changes sign at the event: y[0] - c in place of y[0] > c."
            )
        value = to_array(adapter, "condition", value, t)
        if not prod(value.shape) or value.dtype != t.dtype:
            raise ValueError(
                f"An event's condition returned {value.dtype} of shape {tuple(value.shape)}. "
                "Return a real number, or an array of one or more."
            )
        return adapter.traced_xp.reshape(value, (-1,))

    return condition


def _is_boolean(value: object) -> bool:
    return type(value) is bool or "bool" in str(getattr(value, "dtype", ""))


def takes_entry(model: FlatModel, action: Callable[..., Any], count: int) -> bool:
    """Whether the action of a condition with `count` entries wants the index of the one that fired.

    It does if it needs an argument after the parameters, or calls its last argument `i`.
    """
    try:
        parameters = signature(action).parameters.values()
    except (TypeError, ValueError):
        return False
    needed = [x.name for x in parameters if x.kind in _POSITIONAL and x.default is Parameter.empty]
    after_state = needed[2:]
    for_params = 1 if model.spread is None else model.spread
    if for_params == 0 and count == 1:
        # Where there are no parameters, a function may still take `params`, and gets None.
        for_params = 1
    if len(after_state) > for_params:
        return True
    return count > 1 and after_state[-1:] == ["i"]


def flat_action(model: FlatModel, function: Callable[..., Any]) -> Rhs:
    """The user's action as `action(t, y, *arrays)`."""
    return _on_flat_arrays(model, function, model.trailing("action", function, ("t", "y")))


def flat_numbered_action(
    model: FlatModel, function: Callable[..., Any], count: int, pads: bool
) -> Rhs:
    """The user's action as `action(t, y, entry, *arrays)`, for `entry` below `count`.

    An action that ignores the entry records the same formulas for any count. Any other does so for
    nearby counts if it `pads`: the last entry is then repeated up to a power of two.
    """
    branches = max(1 << (count - 1).bit_length(), FEWEST_PADDED) if pads else count
    xp = model.layout.adapter.traced_xp
    leading = "t", "y"
    trailing = model.trailing("action", function, leading, "i")
    flat = _on_flat_arrays(model, function, trailing)

    def action(t: Array, y: Array, entry: Array, *arrays: Array) -> Array:
        if never_reads(function, len(leading) + len(trailing(arrays))):
            return flat(t, y, *arrays, last=(None,))
        if count > MOST_UNROLLED:
            index = xp.astype(entry, xp.int64 if entry.dtype == xp.float64 else xp.int32)
            return flat(t, y, *arrays, last=(index,))
        chosen = flat(t, y, *arrays, last=(0,))
        for i in range(1, branches):
            own = flat(t, y, *arrays, last=(min(i, count - 1),))
            chosen = xp.where(entry == i, own, chosen)
        return chosen

    return action


def _on_flat_arrays(
    model: FlatModel, function: Callable[..., Any], trailing: Callable[[Arrays], Any]
) -> Rhs:
    """The user's action on a flat state. It is given `trailing(arrays)`, and then any `last`."""
    layout = model.layout
    entered = model.enter(function)

    def identities(params: object) -> list[int]:
        leaves, _ = layout.adapter.conversions.flatten(params)
        return list(map(id, leaves))

    def action(t: Array, y: Array, *arrays: Array, last: tuple[Any, ...] = ()) -> Array:
        params = tuple(trailing(arrays))
        # The leaves are kept, so that no other object can come to have their identities.
        leaves, _ = layout.adapter.conversions.flatten(params)
        # An action may change its state in place, where its framework allows that at all.
        state = entered(t, layout.unflatten(y * 1), *params, *last)
        if identities(params) != list(map(id, leaves)):
            raise ValueError(f"An event's action changes params. {KEEP_IT_IN_THE_STATE}")
        return layout.flatten_like(state, y, "action")

    return action
