"""Trying a user's function out on NumPy arrays before it is integrated."""

from collections.abc import Callable
from typing import Any

import numpy as np
from autograd.tracer import getval, isbox, trace_stack

from rkadjoint.backend import Array, Arrays, Captured
from rkadjoint_autograd._closures import Closure
from rkadjoint_autograd._conversions import CONVERSIONS
from rkadjoint_autograd._graph import record

NOT_A_FUNCTION = (
    "The model is random or stateful: two calls with the same arguments need not agree, so it "
    "has no gradient. Draw any noise beforehand and pass it in params."
)
WRITES_TO_ARGUMENT = "The model writes to one of its arguments. Return a new array instead."
HIDDEN_BOX = (
    "The model closes over a value that autograd is differentiating, where it cannot be reached. "
    "Pass it in params."
)
NOT_TRACEABLE = (
    "autograd cannot differentiate the model: {error!r}. Write it with autograd.numpy or "
    "rka.namespace(y), and build its result with stack or concat, not by assigning to an array."
)


def capture(function: Callable[..., Array], arguments: Arrays) -> Captured:
    arrays: Arrays = ()
    if trace_stack.top >= 0:
        function, arrays = _without_closed_over_boxes(function, len(arguments))
    samples = [read_only(getval(array)) for array in (*arguments, *arrays)]
    with np.errstate(all="ignore"):
        first = first_call(function, samples)
        kept = np.array(first)
        second = function(*samples)
        footprint, fault = _trace(function, samples)
    if not np.array_equal(kept, second, equal_nan=True):
        fault = NOT_A_FUNCTION
    if np.may_share_memory(first, second):
        function = _copying(function)
    return Captured(function, arrays, kept.shape, footprint or kept.size, fault)


def read_only(array: Any) -> Any:
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def first_call(function: Callable[..., Array], samples: list[Any]) -> Array:
    try:
        return function(*samples)
    except ValueError as error:
        if "read-only" in str(error):
            raise ValueError(WRITES_TO_ARGUMENT) from error
        raise


def _trace(function: Callable[..., Array], samples: list[Any]) -> tuple[int, str | None]:
    """How many elements a call computes from the state, and why it cannot be traced."""
    try:
        graph = record(lambda y: [function(samples[0], y, *samples[2:])], samples[1:2])
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        return 0, NOT_TRACEABLE.format(error=error)
    return sum(getattr(op.value, "size", 1) for op in graph.nodes), None


def _copying(function: Callable[..., Array]) -> Callable[..., Array]:
    """For a function that returns the same buffer every time."""
    return lambda *arguments: function(*arguments) * 1


def _without_closed_over_boxes(function: Callable[..., Array], arity: int) -> tuple[Any, Arrays]:
    """A function that takes what it closed over as further arguments, and those arguments."""
    closure = Closure(function)
    (arrays, tree), rebuild = CONVERSIONS.flatten(closure.boxes), closure.rebuild

    def pure(*arguments: Array) -> Array:
        current = rebuild(tree.unflatten(arguments[arity:])) if rebuild else function
        result = inner = current(*arguments[:arity])
        while isbox(inner):
            if inner._trace < _lowest_trace(arguments):
                raise ValueError(HIDDEN_BOX)
            inner = inner._value
        return result

    return pure, tuple(arrays)


def _lowest_trace(arguments: Arrays) -> float:
    lowest = np.inf
    for argument in arguments:
        while isbox(argument):
            lowest, argument = min(lowest, argument._trace), argument._value
    return lowest
