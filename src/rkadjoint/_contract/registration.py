"""The part of an adapter that makes a solve a function of its framework."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from math import prod
from typing import Any, NamedTuple

from rkadjoint._typing import Array, Arrays

UNSEEN_FOOTPRINT = 4
"""The arrays that a function is taken to compute on the way to its result, if nobody counts."""


class Discontinuity(NamedTuple):
    """A place at which a function of a time and a state may jump.

    Attributes:
        on_state: Whether the place depends on the state, and not on the time and parameters alone.
        time: Its time, if that is one known constant.
        line: The user's line as a traceback shows it, if that is known.
        is_pulse: Whether it is no jump, but a short pulse in a table that is interpolated in time.
            Adaptive steps can pass over that as they can over two jumps.
    """

    on_state: bool
    time: float | None = None
    line: str = ""
    is_pulse: bool = False


class Captured(NamedTuple):
    """A user's function made pure, and what one call of it showed.

    Attributes:
        function: Takes the original arguments, then `arrays`.
        arrays: What the function closes over and needs as arguments, such as traced values.
        shape: The shape of its result.
        footprint: How many array elements a call computes from its first two arguments.
        fault: Why it must not be differentiated, as a message.
        key: A value that is equal for functions that compute the same. It must come from a
            recording, never from a look at the Python object. With None, no compiled code is
            kept.
        reusable: Whether `rka.jit` may keep all this for later calls.
        again: What to call outside the forward pass, in place of a function that is random or
            keeps statistics. It leaves no trace, and repeats what `function` drew.
        best_lanes: How many lanes to pull back together, if few are quicker than many.
        fleeting: Whether it closes over what may be gone by the reverse pass, such as a cache. If
            so, it is not called there for the sake of speed alone.
        best_workers: How many threads should share the lanes, even if the caller asks for fewer.
        has_cusp: Whether its slope by the state is known to be infinite at a switch, as that of
            `sqrt(max(y, 0))` is. Explicit steps then always resolve the derivatives.
        discontinuities: What finds the places at which it may jump, for a warning if they are not
            located. The default finds none.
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
    discontinuities: Callable[[], tuple[Discontinuity, ...]] = tuple
    has_cusp: bool = False


class Registration:
    """Makes `solve` differentiable by a framework. With the defaults it gives plain values."""

    compiles_by_default = False
    """What `compile` is if it is not given."""

    def hold(self, f: Any) -> Any:
        """Return `f` in the form in which a result may hold on to it."""
        return f

    def capture(self, function: Callable[..., Array], arguments: Arrays, compile: bool) -> Captured:
        """Try `function` out on `arguments`: a time, a state and parameters.

        Override it along with `apply`. The default finds no traced value that the function closes
        over, so that the derivative by that value would be lost.
        """
        shape = tuple(function(*arguments).shape)
        return Captured(function, (), shape, UNSEEN_FOOTPRINT * prod(shape))

    def sample(self, array: Array) -> Array:
        """Return an array like `array` that is valid wherever the trial of a function runs."""
        return array

    def aside(self) -> AbstractContextManager[Any]:
        """A context, inside the trial of a function, for work that is no part of that function."""
        return nullcontext()

    def capture_subject(self, subject: Any) -> Captured:
        """Build the function of a `CaptureRequest` and `capture` it, unless overridden."""
        return self.capture(subject.build(), subject.arguments, subject.compile)

    def attempt(self, act: Callable[[], Any], differentiates: bool) -> Any:
        """Run `act()`, which is one whole call on the framework's engine. It may be repeated."""
        return act()

    def native_engine(self, optional: bool) -> Any:
        """Make an `Engine` for one call, or return None if this framework has no recorder.

        If it is `optional`, it may leave to the framework what that runs more quickly.
        """
        return None

    def program(self, function: Callable[..., Any], key: Hashable, compile: bool) -> Any:
        """Compile a function of nested tuples of arrays. Equal keys, None aside, may share code."""
        return function

    def audited(self, function: Callable[..., Any], audit: Callable[..., None]) -> Any:
        """Wrap a `program`, so that the core can check the gradients that are pulled through it.

        Only a backend whose `Pull` runs inside that program needs this. Others give their `Pull`
        the `forward` results. The function takes the settings first, and its result has the fields
        `states` and `report`. `audit` takes the fields of a `PulledGradient` by name.
        """
        return function

    def apply(self, operation: Any, operands: Arrays, compile: bool) -> Arrays:
        """Run an `Operation` so that the framework knows its derivatives.

        With no traced operand, this is `operation.run(operands)`. Otherwise `operation.record`
        gives the results from plain arrays, `Pull` their VJP and `Push` their JVP.
        """
        return operation.run(operands)

    def running(self, on_a_worker: bool = False) -> AbstractContextManager[Any]:
        """A context with the state that the framework must be in while the core runs.

        On a worker, which is one of several threads, its kernels should use no others.
        """
        return nullcontext()
