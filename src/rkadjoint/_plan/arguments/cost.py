"""`Cost`, and its terms as functions of the flat outputs of a solve."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from math import prod
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._plan.arguments.layout import to_array
from rkadjoint._plan.arguments.model import FlatModel
from rkadjoint._typing import Array, Rhs


@dataclass(frozen=True)
class Cost:
    """The sum of the terms given, each a real scalar or an array of M objectives.

    Where there are no parameters, a term may leave `params` out of its signature.

    Attributes:
        terminal: `terminal(y0, y_final, params)`.
        running: `running(t, y, params)`, integrated over the span with the same Runge-Kutta steps
            and under the same error control as the state.
        observed: `observed(ts, ys, params)`, of the states at `t_eval`.
    """

    terminal: Callable[..., Any] | None = None
    running: Callable[..., Any] | None = None
    observed: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        terms = {field.name: getattr(self, field.name) for field in fields(self)}
        if all(term is None for term in terms.values()):
            raise ValueError("Cost has no term. Give terminal, running or observed, or omit cost.")
        for name, term in terms.items():
            if term is not None and not callable(term):
                raise TypeError(f"Cost: {name} is {term!r}. Give a function.")


def _real_term(model: FlatModel, name: str, function: Any, *leading: str) -> Callable[..., Array]:
    """One term as `term(like, first, second, *arrays)`, in the precision of the array `like`."""
    adapter = model.layout.adapter
    call = model.of_params(name, function, *leading)

    def term(like: Array, first: Any, second: Any, *arrays: Array) -> Array:
        value = to_array(adapter, name, call((first, second), arrays), like)
        if adapter.xp.isdtype(value.dtype, "complex floating"):
            raise TypeError(
                f"{name} returned complex numbers. Return real objectives, such as the real and "
                "imaginary parts stacked."
            )
        return value

    return term


def running_rate(model: FlatModel, running: Any) -> Rhs:
    """The running term as `rate(t, y, *arrays)`, of a flat state."""
    term = _real_term(model, "running", running, "t", "y")
    return lambda t, y, *arrays: term(t, t, model.layout.unflatten(y), *arrays)


class CostForm(NamedTuple):
    """All about the sum of a cost's terms but the user's functions."""

    names: tuple[str, ...]
    """Which of `"terminal"` and `"observed"` it has."""
    running_shape: tuple[int, ...] | None
    """The shape of the running term, if there is one."""
    places: tuple[int, ...] | None
    """Where each output time went, if they were sorted for the solver."""


def objective(form: CostForm, model: FlatModel, *functions: Any) -> Callable[..., Array]:
    """The sum of the terms as `total(times, outputs, y0, *arrays)`, in the shape that they have.

    `outputs` has a row for each time but `t0`. In it the running term's integral follows the state.
    """
    layout = model.layout
    xp = layout.adapter.traced_xp
    places = form.places
    given = dict(zip(form.names, functions, strict=True))
    terminal = observed = None
    if "terminal" in given:
        terminal = _real_term(model, "terminal", given["terminal"], "y0", "y_final")
    if "observed" in given:
        observed = _real_term(model, "observed", given["observed"], "ts", "ys")

    def total(times: Array, outputs: Array, y0: Array, *arrays: Array) -> Array:
        terms = {}
        if terminal is not None:
            y_final = layout.unflatten(outputs[-1, :])
            terms["terminal"] = terminal(times, layout.unflatten(y0), y_final, *arrays)
        if observed is not None:
            ts = times[1:-1] if places is None else times[1 + np.array(places)]
            ys = outputs[:-1, :] if places is None else outputs[np.array(places)]
            terms["observed"] = observed(times, ts, layout.unflatten(ys), *arrays)
        if form.running_shape is not None:
            terms["running"] = xp.reshape(xp.real(outputs[-1, layout.size :]), form.running_shape)
        shapes = {name: tuple(term.shape) for name, term in terms.items()}
        if len({shape for shape in shapes.values() if prod(shape) != 1}) > 1:
            raise ValueError(
                f"The terms of cost have shapes {shapes}, which cannot be added. "
                "Return a scalar or the same M objectives from each."
            )
        first, *others = terms.values()
        return sum(others, first)

    return total
