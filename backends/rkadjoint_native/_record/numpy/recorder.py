"""One ordinary call of a model written for NumPy, and one recording of it."""

import builtins
from collections.abc import Callable
from typing import Any, NoReturn
from weakref import WeakSet

import numpy as np

from rkadjoint.backend import Adapter, Array, Arrays, CaptureRequest, Conversions, NotNative
from rkadjoint_native import policy
from rkadjoint_native._engine import Recorded
from rkadjoint_native._record.numpy.libraries import ARRAY_API, BUILTINS, stand_in_for
from rkadjoint_native._record.numpy.sandbox import ATOMS, Sandbox
from rkadjoint_native._record.numpy.stand_ins import (
    NUMBERS,
    STAND_INS,
    Symbol,
    has_unknown,
    identify,
    ids_of,
    lifted,
    wrap,
)
from rkadjoint_native._record.numpy.trace import KEEPS_STATE, Trace, read_only
from rkadjoint_native._record.paths import describe

_SCALARS = NUMBERS | {Symbol}


class _StandInConversions(Conversions):
    def dtype(self, dtype: np.dtype[Any], argument: str | None = None) -> Any:
        return dtype

    def numpy_dtype(self, array: Array) -> np.dtype[Any] | None:
        return array.dtype if array.dtype.kind == "f" else None

    def stack_numbers(self, items: Any) -> Array | None:
        plain = _SCALARS.issuperset(map(type, items))
        return wrap(np.array([identify(item) for item in items])) if plain else None

    def asarray(self, value: Any, dtype: Any, like: Array | None) -> Array:
        return wrap(identify(value))


class _StandInAdapter(Adapter):
    """With it, the core's wrappers around the model take stand-ins."""

    name, xp, traced_xp, conversions = "autograd", np, ARRAY_API, _StandInConversions(np)

    def owns(self, value: object) -> bool:
        return type(value) in STAND_INS

    def vjp(self, *_: Any) -> NoReturn:
        raise NotImplementedError("A recording is differentiated as a graph.")


_ADAPTER = _StandInAdapter()


class NumpyRecorder:
    """For a backend whose arrays are NumPy's. It runs a copy of the model, with another `np`."""

    def __init__(self, adapter: Adapter) -> None:
        self._adapter = adapter
        self._recorded: WeakSet[Any] = WeakSet()
        """The builders of the subjects that have been recorded."""

    def is_differentiating(self) -> bool:
        """Whether the model may close over traced values."""
        return False

    def redefined(self) -> frozenset[Any]:
        """NumPy's functions to which the user has given a derivative rule."""
        return frozenset()

    def call(self, subject: CaptureRequest, arguments: Arrays) -> Any:
        values = [self._adapter.to_numpy(x) for x in arguments]
        if sum(x.size for x in values) > policy.MOST_WORK:
            raise NotNative(
                f"it is too large, with over {policy.MOST_WORK:,} numbers in its arguments."
            )
        if subject.build not in self._recorded:
            self._refuse_a_cache(subject, arguments)
        # As from SciPy, a number is one that `+=` does not change for the caller.
        values = [read_only(x) if x.ndim else x[()] for x in values]
        try:
            with np.errstate(all="ignore"):
                return self._adapter.to_numpy(self._call(subject, values))
        except Exception as error:
            if isinstance(error, ValueError) and "read-only" in str(error):
                error = ValueError("The model writes to one of its arguments. Return a new array.")
            raise NotNative(describe(error)) from error

    def _refuse_a_cache(self, subject: CaptureRequest, arguments: Arrays) -> None:
        """After its first call, what a model has stored of its arguments passes for a constant."""
        try:
            trace = Trace(self._adapter, arguments, subject.dtype, self.redefined())
            # What it makes of closed-over boxes stays traced, and is found by the next recording.
            trace.record(_Paths(self._adapter.conversions, subject, trace, self._values).run)
        except NotNative as error:
            if error.reason.startswith(KEEPS_STATE):
                raise

    def _values(self, array: Array) -> Any:
        return lifted(self._adapter.to_numpy(array))

    def _call(self, subject: CaptureRequest, values: list[Any]) -> Any:
        try:
            return subject.build()(*values)
        except Exception:
            if not self.is_differentiating():
                raise
        adapter = self._adapter

        def untraced(value: Any) -> Any:
            if adapter.conversions.is_container(value):
                return sandbox.enter(adapter.conversions.unwrap(value))
            return adapter.to_numpy(value)[()] if adapter.conversions.is_traced(value) else value

        # A model written for SciPy cannot take the traced values that it closes over.
        sandbox = Sandbox(untraced, vars(builtins))
        return subject.build(None, sandbox.enter)(*values)

    def record(self, subject: CaptureRequest, arguments: Arrays) -> Recorded:
        self._recorded.add(subject.build)
        trace = Trace(self._adapter, arguments, subject.dtype, self.redefined())
        paths = _Paths(self._adapter.conversions, subject, trace, trace.closed_over)
        return trace.record(paths.run)._replace(writes=bool(paths.writes))


class _Paths:
    """Runs the model along one path after another, each in a sandbox of its own."""

    def __init__(
        self,
        conversions: Conversions,
        subject: CaptureRequest,
        trace: Trace,
        closed_over: Callable[[Array], Any],
    ) -> None:
        self.closed_over = closed_over
        self.conversions, self.subject, self.trace = conversions, subject, trace
        self.containers: dict[int, tuple[Any, Any]] = {}
        self.writes: set[Any] | None = None

    def run(self, *arguments: Any) -> Any:
        sandbox = self.sandbox = Sandbox(self.replace, BUILTINS)
        try:
            output = ids_of(self.subject.build(_ADAPTER, sandbox.enter)(*arguments))
            writes = {(place, key, self.summary(value)) for place, key, value in sandbox.writes()}
        finally:
            sandbox.close()
        # What it writes on every path alike, such as a count of its calls, steers nothing.
        if self.writes is not None and writes != self.writes:
            self.trace.refuse(KEEPS_STATE)
        self.writes = writes
        return wrap(output)

    def summary(self, value: Any) -> Any:
        if isinstance(value, tuple | list | dict):
            return tuple(map(self.summary, value.values() if isinstance(value, dict) else value))
        if has_unknown(value):
            self.trace.refuse(KEEPS_STATE)
        plain = type(value) in ATOMS or isinstance(value, np.ndarray | np.generic)
        return repr(value) if plain else type(value)

    def replace(self, value: Any) -> Any:
        kind = type(value)
        if kind is np.ndarray:
            return (
                lifted(read_only(value))
                if value.size <= policy.LARGEST_LIFTED
                else read_only(value)
            )
        if kind in STAND_INS or not self.conversions.is_traced(value):
            return stand_in_for(value)
        if not self.conversions.is_container(value):
            return self.closed_over(value)
        if id(value) not in self.containers:
            self.containers[id(value)] = value, self.conversions.unwrap(value)
        return self.sandbox.enter(self.containers[id(value)][1])
