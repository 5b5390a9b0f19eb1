"""How a solve becomes a function of its framework."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from math import prod
from typing import Any, NamedTuple

from rkadjoint._typing import Array, Arrays

UNSEEN_FOOTPRINT = 4
"""The arrays that a function is taken to compute on the way to its result, if nobody counts."""


class Captured(NamedTuple):
    """A user's function made pure, and what one call of it showed.

    Attributes:
        function: Takes the original arguments, then `arrays`.
        arrays: What the function closes over and needs as arguments, such as traced values.
        shape: Of its result.
        footprint: How many array elements a call computes from its first two arguments.
        fault: Why it must not be differentiated, as a message.
        key: Equal for functions that compute the same. It must come from a recording, never from
            a look at the Python object. With None, no compiled code is kept.
        reusable: Whether `rka.jit` may keep all this for later calls.
        again: For a function that is random or keeps statistics: what to call in its place
            outside the forward pass. It leaves no trace, and repeats what `function` drew.
        best_lanes: How many lanes to pull back together, if few are quicker than many.
        fleeting: It closes over what may be gone by the reverse pass, such as a cache. So it is
            not called there for the sake of speed alone.
        best_workers: How many threads should share the lanes, even if the caller asks for fewer.
    """

    function: Callable[..., Array]
    arrays: Arrays
    shape: tuple[int, ...]
    footprint: int
    fault: str | None = None
    key: Hashable = None
    reusable: bool = False
    again: Callable[..., Array] | None = None
    best_lanes: int | None = None
    fleeting: bool = False
    best_workers: int = 1


class Registration:
    """Makes `solve` differentiable by a framework. With the defaults it gives plain values."""

    compiles_by_default = False
    """What `compile` is if it is not given."""

    def hold(self, f: Any) -> Any:
        """`f`, in the form in which a result may hold on to it."""
        return f

    def capture(self, function: Callable[..., Array], arguments: Arrays, compile: bool) -> Captured:
        """Try `function` out on `arguments`: a time, a state and parameters.

        Override it along with `apply`. The default finds no traced value that the function closes
        over, so that the derivative by that value would be lost.
        """
        shape = tuple(function(*arguments).shape)
        return Captured(function, (), shape, UNSEEN_FOOTPRINT * prod(shape))

    def sample(self, array: Array) -> Array:
        """An array like it, which is valid wherever the trial of a function runs."""
        return array

    def aside(self) -> AbstractContextManager[Any]:
        """Inside the trial of a function, a context for work that is no part of that function."""
        return nullcontext()

    def capture_subject(self, subject: Any) -> Captured:
        """`capture`, for a framework that builds the requested function in its own way."""
        return self.capture(subject.build(), subject.arguments, subject.compile)

    def attempt(self, act: Callable[[], Any], differentiates: bool) -> Any:
        """`act()`, which is one whole call on the framework's engine. It may be repeated."""
        return act()

    def native_engine(self, optional: bool) -> Any:
        """An `Engine` for one call, or None if this framework's functions cannot be recorded."""
        return None

    def program(self, function: Callable[..., Any], key: Hashable, compile: bool) -> Any:
        """A function of nested tuples of arrays, compiled. Equal keys, None aside, may share it."""
        return function

    def apply(self, operation: Any, operands: Arrays, compile: bool) -> Arrays:
        """Run an `Operation` so that the framework knows its derivatives.

        With no traced operand, this is `operation.run(operands)`. Otherwise `operation.record`
        gives the results from plain arrays, `Pull` their VJP and `Push` their JVP.
        """
        return operation.run(operands)

    def running(self, on_a_worker: bool = False) -> AbstractContextManager[Any]:
        """The state that the framework must be in, on this thread, while the core runs.

        On a worker, which is one of several threads, its kernels should use no others.
        """
        return nullcontext()
