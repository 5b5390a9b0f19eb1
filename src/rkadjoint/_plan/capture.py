"""The user's functions as one engine has captured them, and the arrays that they close over.

To capture a function is to try it out, and to turn whatever it closes over into arguments.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeAlias

from rkadjoint._contract.adapter import is_inexact
from rkadjoint._contract.engine import CaptureRequest, Engine, NotNative
from rkadjoint._contract.registration import Captured
from rkadjoint._jit import Jitted
from rkadjoint._plan.arguments.call import CheckedCall
from rkadjoint._plan.arguments.model import FlatModel
from rkadjoint._plan.arguments.numbers import values_of
from rkadjoint._plan.side_effects import SideEffectCheck
from rkadjoint._typing import Array, Arrays, NumpyArray

Builder: TypeAlias = Callable[[FlatModel], Callable[..., Array]]
"""What makes a function of flat arrays out of some of the user's functions."""

_RATES = ("f", "running")
"""The roles of the functions that are integrated."""

_IMMUTABLE = frozenset({int, bool, str, type(None)})
"""The types of the leaves of `params` that cannot change, and so can be part of a key."""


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
        mode_locates: Whether the derivatives are taken in a mode that can locate switches.
        closed_over: The arrays of all of those, which follow the call's own among the parameters.
    """

    def __init__(
        self, call: CheckedCall, engine: Engine, fallback_reason: str | None = None
    ) -> None:
        self.call = call
        self.engine = engine
        self.fallback_reason = fallback_reason
        self.all: list[Captured] = []
        self.rates: list[Captured] = []
        self.mode_locates = True
        self.closed_over: Arrays = ()
        self._side_effects: SideEffectCheck | None = None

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
        recordings = self._recordings_of(functions)
        key = None if recordings is None else self._recording_key(role, functions, leading, lanes)
        captured = None if recordings is None else recordings.get(key)
        if isinstance(captured, str):
            raise NotNative(captured)
        if captured is None:
            try:
                captured = self._capture_anew(role, functions, build, leading, lanes)
            except NotNative as refusal:
                # A refusal with a cause is the user's own error, which other values may not raise.
                if recordings is not None and refusal.__cause__ is None:
                    recordings[key] = refusal.reason
                raise
            if recordings is not None and captured.reusable:
                recordings[key] = captured

        first = self.array_count
        self.all.append(captured)
        if role in _RATES:
            self.rates.append(captured)
        self.closed_over += captured.arrays
        return Bound(captured, len(self.call.arrays), slice(first, self.array_count))

    def capture_action(
        self, role: Hashable, action: Any, build: Builder, leading: tuple[NumpyArray, ...] = ()
    ) -> Bound:
        """Capture an event's action, and make sure that it changes nothing which `f` reads."""
        check = self._side_effects
        if check is None:
            return self.capture(role, (action,), build, leading)

        def build_with_check(model: FlatModel) -> Callable[..., Array]:
            # What a recorder's copy of the action does stays in that copy.
            return check.after(build(model)) if model is self.call.model else build(model)

        with check.during_a_trial():
            return self.capture(role, (action,), build_with_check, leading)

    def _capture_anew(
        self,
        role: Hashable,
        functions: tuple[Any, ...],
        build: Builder,
        leading: tuple[NumpyArray, ...],
        lanes: int,
    ) -> Captured:
        call = self.call
        samples = map(call.sample, leading if leading else self.start())
        request = CaptureRequest(
            functions,
            lambda *recorder: build(call.model.entered(*recorder)),
            (*samples, *call.arrays),
            call.precision.real,
            lanes,
            call.options.compile,
            call.outline.members,
            call.differentiates,
            call.options.stepping == "adaptive",
            y0=call.state.leaves,
            is_rate=role in _RATES,
        )
        captured = self.engine.capture(request)
        if role == "f" and call.events and captured.again is None:
            self._side_effects = SideEffectCheck(call.adapter, self.engine, request, captured)
        return captured

    # What `rka.jit` keeps

    def _recordings_of(self, functions: tuple[Any, ...]) -> dict[Hashable, Captured | str] | None:
        """The earlier captures and refusals of these functions, or None if none may be reused.

        `rka.jit` freezes what a function closes over, but nothing that it is passed.
        """
        if set(map(type, functions)) != {Jitted}:
            return None
        if not _IMMUTABLE.issuperset(map(type, self.call.model.params.leaves)):
            return None
        return functions[0].recordings

    def _recording_key(
        self,
        role: Hashable,
        functions: tuple[Jitted, ...],
        leading: tuple[NumpyArray, ...],
        lanes: int,
    ) -> Hashable:
        """All that a capture depends on, beside what the first of the functions closes over."""
        call = self.call
        outline = call.outline
        params = call.model.params
        return (
            role,
            functions[1:],
            (self.engine.name, outline.engine_choice, call.options.compile, lanes, outline.members),
            tuple(array.shape for array in leading),
            call.layout,
            (params, tuple(map(type, params.leaves)), call.model.spread),
            tuple((x.shape, x.dtype, self._integers(x)) for x in call.arrays),
        )

    def _integers(self, array: Array) -> bytes | None:
        """The values of an array of integers, which a recording may have used as indices."""
        adapter = self.call.adapter
        values = None if is_inexact(adapter, array) else values_of(adapter, array)
        return None if values is None else values.tobytes()
