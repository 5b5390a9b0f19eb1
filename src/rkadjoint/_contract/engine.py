"""Who runs and differentiates the user's functions: their framework, or the native engine."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.operation import Operation
from rkadjoint._contract.registration import Captured
from rkadjoint._typing import Array, Arrays


class NotNative(ValueError):
    """The error by which the native engine declines a call: it cannot run it, or is slower."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"The native engine cannot take the model: {reason}")
        self.reason = reason

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.reason,)


class CaptureRequest(NamedTuple):
    """A request that an engine capture a function of arrays, which is made out of the user's.

    Attributes:
        functions: The user's functions.
        build: `build()` makes the function. `build(adapter, enter)` makes it for a recorder,
            which has arrays of its own, and calls `enter(x)` in place of each function or object.
        arguments: The arrays to try it out on: a time, a state and parameters.
        dtype: The precision of the solve.
        lanes: Roughly how many derivatives will be taken together.
        compile: The option of that name.
        members: How many members the batch has.
        differentiates: Whether the call is one of `sensitivities`.
        adaptive: Whether the solver chooses the steps.
        y0: The leaves of the initial state, which show the device that the solve will run on.
        is_rate: Whether the function is `f` or a running cost, whose jumps matter to the steps.
    """

    functions: tuple[Any, ...]
    build: Callable[..., Callable[..., Array]]
    arguments: Arrays
    dtype: np.dtype[Any]
    lanes: int
    compile: bool
    members: int = 1
    differentiates: bool = False
    adaptive: bool = True
    y0: Arrays = ()
    is_rate: bool = False


class Branches(NamedTuple):
    """A recorded function of `(t, y, *arrays)` whose branches can be held within a step.

    Attributes:
        size: The length of the vector `held`. Its first entry is 1, or 0 to let the function
            choose freely.
        conditions: How many margins there are.
        value: `value(held, t, y, *arrays)`.
        margins: `margins(held, t, y, *arrays)`: each is positive while its branch is the right one.
        choose: `choose(held, which, t, y, *arrays)`: `held`, with the branches of the margins that
            `which` marks chosen anew, and those that depend on them.
        timed: How many further margins there are that are affine in `t`, and do not depend on `y`.
            If there are any, `held` goes on after its `size` with two times and a mark for each.
            A switch is held as it is at the second time if it is marked, and else as at the first.
        timed_margins: `timed_margins(held, t, y, *arrays)`. Each comes after those it depends on.
        kinks: A byte for each margin and then each timed one, which is 1 if the function is
            continuous there. It is empty if that is not known.
        may_slide: Whether a state whose slope it is might slide along a jump. Each margin must
            then belong to one entry of `held`.
        key: A key that is equal where equal functions have the same branches.
    """

    size: int
    conditions: int
    value: Callable[..., Array]
    margins: Callable[..., Array]
    choose: Callable[..., Array]
    timed: int = 0
    timed_margins: Callable[..., Array] | None = None
    kinks: bytes = b""
    may_slide: bool = False
    key: Hashable = None


class Engine:
    """What runs the user's functions in one call. This base class is the framework's own engine.

    Attributes:
        adapter: The adapter that the core runs under.
        name: What `sol.engine` says.
        locates_switches: Whether adaptive steps land on every jump of a function that it takes.
    """

    locates_switches = False

    def __init__(self, adapter: Adapter) -> None:
        self.adapter = adapter
        self.name = adapter.name

    def capture(self, subject: CaptureRequest) -> Captured:
        """Try out the requested function, or raise `NotNative` to hand it to the framework."""
        return self.adapter.registration.capture_subject(subject)

    def check_along(self, points: Iterable[tuple[float, Any]]) -> None:
        """Check what was captured at some times and flat NumPy states of its first solution.

        Raise `NotNative` if it does not hold there. The points are found only if they are read.
        """

    def abandon(self) -> None:
        """Hear that no solution will follow, along which to check what was captured."""

    def is_missed(self, reason: str) -> bool:
        """Whether a model that it has declined for this reason is far slower without it."""
        return False

    def branches(self, captured: Captured, of_state: bool) -> Branches | None:
        """The branches of a function of a time and a state, or None if there are none to locate.

        Those that depend on the state count only with `of_state`.
        """
        return None

    def fused(self, function: Callable[..., Array], leading: int) -> Callable[..., Array]:
        """A function that the core has made out of captured ones, in its quickest form.

        Its `leading` arguments are real arrays, and the others are the parameters of a solve.
        """
        return function

    def runnable(
        self, operation: Operation, captured: Sequence[Captured], key: Hashable
    ) -> Operation:
        """An operation made of what was captured, in the form that takes the backend's arrays.

        Operations with equal keys compute the same.
        """
        return operation
