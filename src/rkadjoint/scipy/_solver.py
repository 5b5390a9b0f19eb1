"""A call of `rkadjoint.solve` that behaves as SciPy's solvers do."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import rkadjoint as rka
from rkadjoint.backend import Array, Scalar
from rkadjoint.scipy._arrays import CallArrays

LEAST_RTOL = 100
"""The smallest relative tolerance, in units of the spacing of the numbers. It is SciPy's."""

ENDLESS = 10**9
"""The `max_steps` that stands for no limit."""

FIRST_ROOM = 100_000
"""The steps for which a compiling backend, which sets room aside for them, first makes room."""

FIRST_FIRINGS = 256
"""The firings of each event for which room is first made."""

GROWTH = 16
"""The factor by which room for steps or for firings grows when it has run out."""

MOST_FIRINGS = FIRST_FIRINGS * GROWTH**4
"""The firings of one event at which a solve fails. Firings that pile up would fill any room."""

OUT_OF_STEPS = (rka.Status.TOO_MANY_STEPS, rka.Status.STIFF)


@dataclass(frozen=True)
class ElementaryController:
    """The controller of Hairer, Norsett and Wanner (II.4), which SciPy's explicit methods use."""

    frozen = True

    SAFETY = 0.9
    SMALLEST_FACTOR = 0.2
    LARGEST_FACTOR = 10.0

    def step_factor(
        self, xp: Any, error: Scalar, previous_error: Scalar, order: int, error_order: int
    ) -> Scalar:
        """The ratio of the next step to this one. A step does not grow right after a rejection."""
        factor = self.SAFETY * error ** (-1 / (error_order + 1))
        largest = xp.where(previous_error > 1, 1.0, self.LARGEST_FACTOR)
        return xp.minimum(xp.maximum(factor, self.SMALLEST_FACTOR), largest)


def positive_tolerances(rtol: Any, atol: Any, eps: float) -> dict[str, Any]:
    """The options `rtol` and `atol`, raised to what a precision of `eps` allows.

    SciPy takes an `atol` of zero. It becomes one that only keeps a component at zero from 0/0.
    """
    negligible = eps**4
    if isinstance(rtol, float) and isinstance(atol, float):
        return {"rtol": max(rtol, LEAST_RTOL * eps), "atol": atol if atol > 0 else negligible}
    return {
        "rtol": np.maximum(rtol, LEAST_RTOL * eps),
        "atol": np.where(np.asarray(atol) > 0, atol, negligible),
    }


def fitted(slope: Any, y: Array) -> Any:
    """What a model returned, in the shape of `y`. SciPy also takes a number, a row or a column."""
    if isinstance(slope, list | tuple) or getattr(slope, "shape", ()) == y.shape:
        return slope
    if getattr(slope, "ndim", 0) > 1:
        return slope.reshape(-1)
    return slope + 0 * y


@dataclass(frozen=True)
class ModelArguments:
    """How a user's functions get their `args`.

    They close over plain ones, which so reach them as the very objects that the user gave. A
    framework's arrays go through `solve` as its parameters.
    """

    closed_over: tuple[Any, ...]
    passed: tuple[Any, ...]

    @staticmethod
    def of(arrays: CallArrays, args: tuple[Any, ...]) -> "ModelArguments":
        return ModelArguments((), args) if arrays.holds_own(args) else ModelArguments(args, ())

    def model(self, call: Callable[..., Any], function: Callable[..., Any]) -> Callable[..., Any]:
        """`call(function, closed_over, t, y, *passed)` as a function of `(t, y, *passed)`."""
        # A recorder looks for the user's code in a partial, but not in a closure of rkadjoint's.
        return partial(call, function, self.closed_over)


def solve_without_limits(
    arrays: CallArrays,
    f: Callable[..., Any],
    t_span: tuple[Any, Any],
    y0: Array,
    args: tuple[Any, ...],
    options: dict[str, Any],
) -> rka.Solution:
    """Solve with no limit on events, nor on steps unless `options` has one, and never raise."""
    limits: dict[str, Any] = {"max_steps": ENDLESS}
    if arrays.adapter.registration.compiles_by_default:
        limits["max_steps"] = FIRST_ROOM
    if "events" in options:
        limits["max_events"] = FIRST_FIRINGS
    if args:
        options = {**options, "args": args}
    while True:
        solution = rka.solve(f, t_span, y0, throw=False, **(limits | options))
        status = solution.status
        may_go_on = "max_steps" not in options and limits["max_steps"] < ENDLESS
        if not isinstance(status, rka.Status):
            return solution
        if status in OUT_OF_STEPS and may_go_on:
            limits["max_steps"] *= GROWTH
        elif status is rka.Status.TOO_MANY_EVENTS and _is_full(solution, limits["max_events"]):
            limits["max_events"] *= GROWTH
        else:
            return solution


def _is_full(solution: rka.Solution, room: int) -> bool:
    """Whether an event has used up its `room`, and that may still grow."""
    assert solution.t_events is not None
    return room < MOST_FIRINGS and any(times.shape[0] >= room for times in solution.t_events)
