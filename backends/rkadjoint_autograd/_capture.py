"""Trying a user's function out on NumPy arrays before it is integrated."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rkadjoint.backend import Array, Arrays, Captured, CaptureRequest
from rkadjoint_autograd._closures import ClosedOverBoxes
from rkadjoint_autograd._conversions import CONVERSIONS
from rkadjoint_autograd._copies import ModelCopier, with_own_state
from rkadjoint_autograd._differences import NOT_A_FUNCTION
from rkadjoint_autograd._graph import UNTRACEABLE, outermost_trace, record
from rkadjoint_autograd._internals import getval, is_differentiating, isbox
from rkadjoint_autograd._model import DifferentiableModel
from rkadjoint_autograd._tracked import read_only

WRITES_TO_ARGUMENT = (
    "The model writes to one of its parameters, so it has no derivative by them. Write to a copy, "
    "or make any buffer inside the model."
)
HIDDEN_BOX = (
    "The model closes over a value that autograd is differentiating, where it cannot be reached. "
    "Pass it in params."
)
READS_WHAT_IT_STORED = (
    "The model stores a value that depends on y or the parameters, and uses it in a later call, "
    "where its gradient would be lost. Compute it afresh in every call, or beforehand and pass it "
    "in params."
)


class _Pure(NamedTuple):
    """A function that closes over no traced value, and takes those as further arguments instead.

    Attributes:
        boxes: The traced values, some of which may be whole tuples or dicts.
        arrays: The arrays in them.
        samples: Plain, read-only values for all the function's arguments.
    """

    function: Callable[..., Array]
    boxes: list[Any]
    arrays: Arrays
    samples: Arrays


def capture(function: Callable[..., Array], arguments: Arrays) -> Captured:
    """Capture a function of a time, a state and parameters, to be traced just as it is."""
    pure = _made_pure(function, arguments)
    time, state, *params = pure.samples
    try:
        with np.errstate(all="ignore"):
            graph = record(lambda y: [pure.function(time, y, *params)], [state])
    except UNTRACEABLE as error:
        return _checked(pure, 0, f"autograd cannot trace the model as it is: {error!r}.")
    return _checked(pure, sum(getattr(op.value, "size", 1) for op in graph.nodes), None)


def capture_request(subject: CaptureRequest) -> Captured:
    """Capture a requested function, which may have been written for NumPy and SciPy alone."""
    function = subject.build()
    arity = len(subject.arguments)
    with np.errstate(all="ignore"):
        pure = _made_pure(function, subject.arguments)
        copier = ModelCopier(subject, pure.boxes)
        findings = copier.try_out(pure.samples)
        if findings.reads_what_it_stored and pure.boxes and findings.obstacle is None:
            by_own_arguments = copier.try_out(pure.samples, arity)
            if not by_own_arguments.reads_what_it_stored:
                # It keeps only what it makes of closed-over boxes, and then closes over that too.
                function(*with_own_state(pure.samples[:arity]))
                pure = _made_pure(function, subject.arguments)
                copier = ModelCopier(subject, pure.boxes)
                findings = copier.try_out(pure.samples)
    model = DifferentiableModel(subject, pure.function, copier, findings)
    fault = READS_WHAT_IT_STORED if findings.reads_what_it_stored else None
    return _checked(pure._replace(function=model), findings.footprint, fault)


def _checked(pure: _Pure, footprint: int, fault: str | None) -> Captured:
    """Call a function twice, for its shape, and to see that it repeats itself in a new array."""
    function = pure.function
    samples = pure.samples
    with np.errstate(all="ignore"):
        try:
            first = function(*samples)
        except ValueError as error:
            if "read-only" not in str(error):
                raise
            samples = tuple(sample.copy() for sample in samples)
            fault = WRITES_TO_ARGUMENT
            first = function(*samples)
        kept = np.array(first)
        second = function(*samples)
    if not np.array_equal(kept, second, equal_nan=True):
        fault = NOT_A_FUNCTION
    if np.may_share_memory(first, second):
        function = _copying(function)
    return Captured(function, pure.arrays, kept.shape, footprint if footprint else kept.size, fault)


def _copying(function: Callable[..., Array]) -> Callable[..., Array]:
    """Wrap a function that returns the same buffer every time, so that it returns a copy."""
    return lambda *arguments: function(*arguments) * 1


def _made_pure(function: Callable[..., Array], arguments: Arrays) -> _Pure:
    """Turn the traced values that a function closes over into further arguments."""
    if not is_differentiating():
        return _Pure(function, [], (), _samples(arguments))
    closure = ClosedOverBoxes(function)
    arrays, tree = CONVERSIONS.flatten(closure.boxes)
    rebuild = closure.rebuild
    arity = len(arguments)

    def pure(*given: Array) -> Array:
        current = function if rebuild is None else rebuild(tree.unflatten(given[arity:]))
        result = current(*given[:arity])
        if isbox(result) and outermost_trace([result]) < outermost_trace(given):
            raise ValueError(HIDDEN_BOX)
        return result

    return _Pure(pure, closure.boxes, tuple(arrays), _samples((*arguments, *arrays)))


def _samples(arguments: Arrays) -> Arrays:
    return tuple(read_only(np.asarray(getval(x))) for x in arguments)
