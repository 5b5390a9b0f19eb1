"""The user's functions as one engine has captured them, and the arrays that they close over."""

from collections.abc import Hashable
from typing import Any, NamedTuple

from rkadjoint._contract.engine import Engine
from rkadjoint._contract.registration import Captured
from rkadjoint._plan.arguments.call import CheckedCall
from rkadjoint._plan.array_subclasses import require_same_meaning
from rkadjoint._plan.trials import RATES, Builder, CaptureTask, Trials
from rkadjoint._typing import Array, Arrays, NumpyArray


def lasting_part(captured: Captured) -> Captured:
    """A capture without what may hold the arrays or the functions of one call."""
    return captured._replace(arrays=(), discontinuities=tuple)


class Bound(NamedTuple):
    """A captured function, and where its arrays stand among the parameters of a solve."""

    captured: Captured
    shared: int
    """How many leading parameters every function takes."""
    own: slice
    """The parameters that only this function closes over."""

    def arrays(self, params: Arrays) -> Arrays:
        """Pick the function's arguments from all the parameters of a solve."""
        return *params[: self.shared], *params[self.own]

    def __call__(self, leading: Arrays, params: Arrays, first_pass: bool = False) -> Array:
        """Call it on its `leading` arguments. Only in the `first_pass` may it leave a trace."""
        function = self.captured.function
        if not first_pass and self.captured.again is not None:
            function = self.captured.again
        return function(*leading, *self.arrays(params))


class Captures:
    """The functions of one call that one engine has captured so far.

    Attributes:
        fallback_reason: Why the native engine did not take the call, if it was offered.
        all: What was captured, in order.
        rates: Those of them that are `f` or a running cost.
        tasks: How each was captured, and from which of the user's functions.
        are_frozen: Whether `rka.jit` keeps all of them for later calls.
        mode_locates: Whether the derivatives are taken in a mode that can locate switches.
        trials: What does the capturing, and knows the forms of the results.
        closed_over: The arrays of all of them, which follow the call's own among the parameters.
    """

    def __init__(
        self, call: CheckedCall, engine: Engine, fallback_reason: str | None = None
    ) -> None:
        self.call = call
        self.engine = engine
        self.fallback_reason = fallback_reason
        self.all: list[Captured] = []
        self.rates: list[Captured] = []
        self.tasks: list[tuple[CaptureTask, tuple[Any, ...]]] = []
        self.are_frozen = True
        self.mode_locates = True
        self.closed_over: Arrays = ()
        self.trials = Trials(
            call.outline, engine, call.model, call.arrays, call.state.leaves, call.precision.like
        )

    @property
    def array_count(self) -> int:
        """How many parameters the solve has so far."""
        return len(self.call.arrays) + len(self.closed_over)

    @property
    def key(self) -> Hashable:
        """The cache key of the captured functions, or None if one of them cannot be cached."""
        keys = tuple(captured.key for captured in self.all)
        return None if None in keys else keys

    @property
    def fault(self) -> str | None:
        """Why one of the functions must not be differentiated, as a message; or None."""
        fault = next((captured.fault for captured in self.all if captured.fault), None)
        if fault is None or self.fallback_reason is None:
            return fault
        return f"{fault}\n{self.fallback_reason}"

    def start(self) -> tuple[NumpyArray, NumpyArray]:
        """The time and the flat state on which a function is tried out, unless others are given."""
        call = self.call
        t0 = 0.0 if call.times.span is None else call.times.span[0]
        return call.precision.real.type(t0), call.state.sample()

    def capture(
        self,
        role: Hashable,
        functions: tuple[Any, ...],
        build: Builder,
        leading: tuple[NumpyArray, ...] = (),
        lanes: int = 1,
    ) -> Bound:
        """Capture the function that `build` makes out of the user's `functions`.

        Args:
            role: Equal for builders that make the same out of the same functions.
            functions: Those of the user's that it calls.
            build: Makes the function, which takes `leading` and then the call's arrays.
            leading: The arguments to try it on. By default, a time and a state.
            lanes: Roughly how many derivatives will be taken together.
        """
        task = CaptureTask(role, build, leading if leading else self.start(), lanes)
        return self._add(task, functions)

    def capture_action(
        self, role: Hashable, action: Any, build: Builder, leading: tuple[NumpyArray, ...] = ()
    ) -> Bound:
        """Capture an event's action, and make sure that it changes nothing which `f` reads."""
        task = CaptureTask(role, build, leading if leading else self.start(), is_action=True)
        return self._add(task, (action,))

    def _add(self, task: CaptureTask, functions: tuple[Any, ...]) -> Bound:
        captured = self.trials.capture(task, functions)
        require_same_meaning(self.call, self.engine, task, functions, captured)
        first = self.array_count
        self.all.append(captured)
        if task.role in RATES:
            self.rates.append(captured)
        self.tasks.append((task, functions))
        # What is made of none of the user's functions cannot change.
        if functions and not (captured.reusable and self.trials.recordings_of(functions)):
            self.are_frozen = False
        self.closed_over += captured.arrays
        return Bound(lasting_part(captured), len(self.call.arrays), slice(first, self.array_count))
