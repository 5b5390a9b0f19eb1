"""Trying a user's function out on NumPy arrays before it is integrated."""

from collections.abc import Callable
from typing import Any

import numpy as np
from autograd.tracer import getval, isbox, trace_stack

from rkadjoint.backend import Array, Arrays, Captured, CaptureRequest
from rkadjoint_autograd._closures import Closure
from rkadjoint_autograd._conversions import CONVERSIONS
from rkadjoint_autograd._graph import UNTRACEABLE, record

NOT_A_FUNCTION = (
    "The model is random or stateful: two calls with the same arguments need not agree, so it "
    "has no gradient. Draw any noise beforehand and pass it in params."
)
WRITES_TO_ARGUMENT = "The model writes to one of its arguments. Return a new array instead."
HIDDEN_BOX = (
    "The model closes over a value that autograd is differentiating, where it cannot be reached. "
    "Pass it in params."
)


def capture(
    function: Callable[..., Array], arguments: Arrays, subject: CaptureRequest | None = None
) -> Captured:
    """Given its `subject`, a function that autograd cannot trace is translated."""
    if subject is None:
        function, _, arrays, samples = _made_pure(function, arguments)
        footprint, fault = _trace(function, samples)
    else:
        function, arrays, samples, footprint, fault = _tried_out(subject, function)
    with np.errstate(all="ignore"):
        first = first_call(function, samples)
        kept = np.array(first)
        second = function(*samples)
    if not np.array_equal(kept, second, equal_nan=True):
        fault = NOT_A_FUNCTION
    if np.may_share_memory(first, second):
        function = _copying(function)
    return Captured(function, arrays, kept.shape, footprint or kept.size, fault)


def _made_pure(function: Any, arguments: Arrays) -> tuple[Any, list[Any], Arrays, Arrays]:
    """The function, the boxes that it closes over, their arrays, and values for its arguments."""
    boxes: list[Any] = []
    arrays: Arrays = ()
    if trace_stack.top >= 0:
        function, boxes, arrays = _without_closed_over_boxes(function, len(arguments))
    return function, boxes, arrays, tuple(read_only(getval(x)) for x in (*arguments, *arrays))


def _tried_out(
    subject: CaptureRequest, function: Any, is_new: bool = True
) -> tuple[Any, Arrays, Arrays, int, str | None]:
    # It loads LLVM, with the native engine's package, so that waits for the first solve.
    from rkadjoint_autograd._model import READS_WHAT_IT_STORED, Model

    arity = len(subject.arguments)
    pure, boxes, arrays, samples = _made_pure(function, subject.arguments)
    model = Model(subject, pure, boxes)
    with np.errstate(all="ignore"):
        footprint, fault = model.try_out(samples)
        caches = is_new and boxes and fault == READS_WHAT_IT_STORED
        if caches and not model.try_out(samples, arity)[1]:
            # It keeps only what it makes of closed-over boxes. Once it has, it closes over that.
            first_call(function, samples[:arity])
            return _tried_out(subject, function, is_new=False)
    return model, arrays, samples, footprint, fault


def read_only(array: Any) -> Any:
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def first_call(function: Callable[..., Array], samples: Arrays) -> Array:
    try:
        return function(*samples)
    except ValueError as error:
        if "read-only" in str(error):
            raise ValueError(WRITES_TO_ARGUMENT) from error
        raise


def _trace(function: Callable[..., Array], samples: Arrays) -> tuple[int, str | None]:
    """How many elements a call computes from the state, and why it cannot be traced."""
    try:
        with np.errstate(all="ignore"):
            graph = record(lambda y: [function(samples[0], y, *samples[2:])], samples[1:2])
    except UNTRACEABLE as error:
        return 0, f"autograd cannot trace the model as it is: {error!r}."
    return sum(getattr(op.value, "size", 1) for op in graph.nodes), None


def _copying(function: Callable[..., Array]) -> Callable[..., Array]:
    """For a function that returns the same buffer every time."""
    return lambda *arguments: function(*arguments) * 1


def _without_closed_over_boxes(
    function: Callable[..., Array], arity: int
) -> tuple[Any, list[Any], Arrays]:
    """A function that takes what it closed over as further arguments; that; and its arrays."""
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

    return pure, closure.boxes, tuple(arrays)


def _lowest_trace(arguments: Arrays) -> float:
    lowest = np.inf
    for argument in arguments:
        while isbox(argument):
            lowest, argument = min(lowest, argument._trace), argument._value
    return lowest
