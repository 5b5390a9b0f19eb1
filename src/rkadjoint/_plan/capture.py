"""The user's functions as one engine has captured them, and the arrays that they close over."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from rkadjoint._contract.adapter import is_inexact
from rkadjoint._contract.engine import CaptureRequest, Engine, NotNative
from rkadjoint._contract.registration import Captured
from rkadjoint._jit import Jitted
from rkadjoint._plan.arguments.call import CheckedCall
from rkadjoint._plan.arguments.model import FlatModel
from rkadjoint._plan.arguments.numbers import values_of
from rkadjoint._plan.side_effects import SideEffectCheck
from rkadjoint._typing import Array, Arrays

_FROZEN = frozenset({int, bool, str, type(None)})
"""The leaves of `params` that cannot change, and so can be part of a key."""


class Bound(NamedTuple):
    """A captured function, and where its arrays stand among the parameters of a solve."""

    captured: Captured
    shared: int
    own: slice

    def arrays(self, params: Arrays) -> Arrays:
        return *params[: self.shared], *params[self.own]

    def __call__(self, leading: Arrays, params: Arrays, first_pass: bool = False) -> Array:
        function = (
            self.captured.function if first_pass else self.captured.again or self.captured.function
        )
        return function(*leading, *self.arrays(params))


class Captures:
    """The `fallback_reason` is why the native engine did not take the call."""

    def __init__(
        self, call: CheckedCall, engine: Engine, fallback_reason: str | None = None
    ) -> None:
        self.call, self.engine, self._excuse = call, engine, fallback_reason
        self.all: list[Captured] = []
        self.closed_over: Arrays = ()
        self._watch: SideEffectCheck | None = None

    @property
    def array_count(self) -> int:
        return len(self.call.arrays) + len(self.closed_over)

    @property
    def key(self) -> Hashable:
        """Of all that has been captured so far, or None if some has none."""
        keys = tuple([captured.key for captured in self.all])
        return None if None in keys else keys

    @property
    def fault(self) -> str | None:
        fault = next((captured.fault for captured in self.all if captured.fault), None)
        return f"{fault}\n{self._excuse}" if fault and self._excuse else fault

    def capture(
        self,
        role: Hashable,
        functions: tuple[Any, ...],
        build: Callable[[FlatModel], Callable[..., Array]],
        leading: tuple[Any, ...] = (),
        lanes: int = 1,
    ) -> Bound:
        """Try out a function of `leading` NumPy values, or else `t0` and `y0`, and the arrays.

        It is built from the user's `functions`, in the way that `role` names.
        """
        call, members = self.call, self.call.batch.size if self.call.batch else 1
        asked = self.engine.name, call.engine_choice, call.options.compile, lanes, members
        memo, key = self._memo(functions, role, asked, *[x.shape for x in leading])
        captured = memo.get(key)
        if isinstance(captured, str):
            raise NotNative(captured)
        if captured is None:
            subject = CaptureRequest(
                functions,
                lambda *recorder: build(call.model.entered(*recorder)),
                (*map(call.sample, leading or self.start()), *call.arrays),
                call.precision.real,
                lanes,
                call.options.compile,
                members,
                call.differentiates,
                call.options.stepping == "adaptive",
            )
            try:
                captured = self.engine.capture(subject)
            except NotNative as refusal:
                if not refusal.__cause__:
                    memo[key] = refusal.reason
                raise
            if captured.reusable:
                memo[key] = captured
            if role == "f" and call.events and not captured.again:
                self._watch = SideEffectCheck(call.adapter, self.engine, subject, captured)
        first = self.array_count
        self.all.append(captured)
        self.closed_over += captured.arrays
        return Bound(captured, len(call.arrays), slice(first, self.array_count))

    def capture_action(
        self,
        role: Hashable,
        action: Any,
        build: Callable[[FlatModel], Callable[..., Array]],
        leading: tuple[Any, ...] = (),
    ) -> Bound:
        if (watch := self._watch) is None:
            return self.capture(role, (action,), build, leading)

        def watched(model: FlatModel) -> Callable[..., Array]:
            # What a recorder's copy of the action does stays in that copy.
            return watch.after(build(model)) if model is self.call.model else build(model)

        with watch.during_a_trial():
            return self.capture(role, (action,), watched, leading)

    def start(self) -> tuple[Any, Any]:
        times = self.call.times
        return self.call.precision.real.type(
            times.span[0] if times.span else 0
        ), self.call.state.sample()

    def _memo(
        self, functions: tuple[Any, ...], *details: Any
    ) -> tuple[dict[Hashable, Any], Hashable]:
        """`rka.jit` freezes what a function closes over, but nothing that it is passed."""
        call, (tree, leaves, holes) = self.call, self.call.model.params
        if set(map(type, functions)) != {Jitted} or not _FROZEN.issuperset(map(type, leaves)):
            return {}, None
        arrays = [(x.shape, x.dtype, self._integers(x)) for x in call.arrays]
        params = tree, leaves, tuple(map(type, leaves)), holes, call.model.spread
        return functions[0].recordings, (*details, *functions[1:], call.layout, params, *arrays)

    def _integers(self, array: Array) -> bytes | None:
        """A recording may have used them, as indices."""
        adapter = self.call.adapter
        values = None if is_inexact(adapter, array) else values_of(adapter, array)
        return None if values is None else values.tobytes()
