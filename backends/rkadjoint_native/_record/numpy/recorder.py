"""One ordinary call of a model written for NumPy, and one recording of it."""

import builtins
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, NoReturn
from weakref import WeakSet

import numpy as np

from rkadjoint.backend import Adapter, Array, Arrays, CaptureRequest, Conversions, NotNative
from rkadjoint_native import policy
from rkadjoint_native._record.emulation.sandbox import ATOMS, Sandbox
from rkadjoint_native._record.joining.attempts import record_any_paths
from rkadjoint_native._record.lines import RAISES, describe
from rkadjoint_native._record.numpy.buffers import ClosedOverArrays
from rkadjoint_native._record.numpy.conversions import as_array, lifted, vector_of_doubles
from rkadjoint_native._record.numpy.libraries import IS_RANDOM, RECORDING
from rkadjoint_native._record.numpy.stand_ins import STAND_INS, has_unknown
from rkadjoint_native._record.numpy.trace import KEEPS_STATE, Trace, read_only
from rkadjoint_native._record.recorded import Recorded

_STATE = 1
"""The position of the state among the arguments. A model may write to its own copy of that."""


class _StandInConversions(Conversions):
    """The conversions of what a recorded model returns."""

    def dtype(self, dtype: np.dtype[Any], argument: str | None = None) -> Any:
        return dtype

    def numpy_dtype(self, array: Array) -> np.dtype[Any] | None:
        dtype = array.dtype
        return dtype if dtype.kind in "fc" else None

    def stack_numbers(self, items: Any) -> Array | None:
        vector = vector_of_doubles(items)
        if vector is not None:
            return vector
        are_numbers = all(isinstance(item, float | int) for item in items)
        return as_array(items) if are_numbers else None

    def asarray(self, value: Any, dtype: Any, like: Array | None) -> Array:
        return as_array(value).astype(dtype) if dtype is not None else as_array(value)


class _StandInAdapter(Adapter):
    """The adapter with which the core's wrappers around a model take stand-ins."""

    name = "autograd"
    xp = np
    traced_xp = RECORDING.array_api
    conversions = _StandInConversions(np)

    def owns(self, value: object) -> bool:
        return type(value) in STAND_INS

    def vjp(self, *_: Any) -> NoReturn:
        raise NotImplementedError("A recording is differentiated as a graph.")


_ADAPTER = _StandInAdapter()


class _WithBuffers(NamedTuple):
    """A recording, and whether the model writes to arrays that it closes over."""

    recorded: Recorded
    has_buffers: bool


class NumpyRecorder:
    """The recorder for a backend whose arrays are NumPy's. It runs a copy of the model."""

    def __init__(self, adapter: Adapter) -> None:
        self._adapter = adapter
        self._recorded_builders: WeakSet[Any] = WeakSet()

    def is_differentiating(self) -> bool:
        """Whether the model may close over traced values."""
        return False

    def redefined(self) -> frozenset[Any]:
        """Return NumPy's functions to which the user has given a derivative rule."""
        return frozenset()

    def call(self, subject: CaptureRequest, arguments: Arrays) -> Any:
        """Return the value of the function from an ordinary call."""
        values = [self._adapter.to_numpy(x) for x in arguments]
        if sum(x.size for x in values) > policy.MOST_BULK:
            raise NotNative(
                f"it is too large, with over {policy.MOST_BULK:,} numbers in its arguments."
            )
        if subject.build not in self._recorded_builders:
            self._refuse_a_cache(subject, arguments)
        # As from SciPy, a number is one that `+=` does not change for the caller.
        values = [read_only(x) if x.ndim else x[()] for x in values]
        try:
            with np.errstate(all="ignore"):
                return np.array(self._adapter.to_numpy(self._call(subject, values)))
        except Exception as error:
            if isinstance(error, ValueError) and "read-only" in str(error):
                error = ValueError("The model writes to one of its parameters. Write to a copy.")
            raise NotNative(describe(error)) from error

    def _call(self, subject: CaptureRequest, values: list[Any]) -> Any:
        """Call the model on plain values, in place of any traced ones that it cannot take."""
        try:
            return subject.build()(*_with_own_state(values))
        except Exception:
            if not self.is_differentiating():
                raise
        conversions = self._adapter.conversions

        def untraced(value: Any) -> Any:
            if conversions.is_container(value):
                return sandbox.enter(conversions.unwrap(value))
            return self._adapter.to_numpy(value)[()] if conversions.is_traced(value) else value

        sandbox = Sandbox(untraced, vars(builtins))
        return subject.build(None, sandbox.enter)(*_with_own_state(values))

    def _refuse_a_cache(self, subject: CaptureRequest, arguments: Arrays) -> None:
        """Refuse a model that may store its arguments, before a call makes those look constant.

        One that raises an error or draws random numbers may only be setting itself up.
        """
        try:
            self._record(subject, arguments, is_trial=True)
        except NotNative as error:
            if not error.reason.startswith((RAISES, IS_RANDOM)):
                raise

    def record(self, subject: CaptureRequest, arguments: Arrays) -> Recorded:
        """Record the function, or raise `NotNative`."""
        self._recorded_builders.add(subject.build)
        return self._record(subject, arguments, is_trial=False)

    def _record(self, subject: CaptureRequest, arguments: Arrays, is_trial: bool) -> Recorded:
        """Record the function, however many paths it has."""
        recorded, _ = record_any_paths(
            lambda: self._record_with_buffers(subject, arguments, is_trial),
            subject.build,
            lambda found: found.recorded.writes or found.has_buffers,
        )
        return recorded

    def _record_with_buffers(
        self, subject: CaptureRequest, arguments: Arrays, is_trial: bool
    ) -> _WithBuffers:
        """Record the function, and once more if it has buffers that need a check."""
        values = [self._adapter.to_numpy(x) for x in arguments]
        arrays = ClosedOverArrays(values)
        recorded = self._record_once(subject, arguments, arrays, is_trial)
        if not arrays.buffers:
            return _WithBuffers(recorded, False)
        marked = ClosedOverArrays(values, arrays)
        recorded = self._record_once(subject, arguments, marked, is_trial)
        if recorded.writes or not marked.are_scratch(recorded):
            raise NotNative(KEEPS_STATE)
        return _WithBuffers(recorded, True)

    def _record_once(
        self, subject: CaptureRequest, arguments: Arrays, arrays: ClosedOverArrays, is_trial: bool
    ) -> Recorded:
        trace = Trace(
            self._adapter, arguments, subject.dtype, self.redefined(), follows_dtypes=True
        )
        # What a model makes of closed-over boxes stays traced, so it is no cache to be refused.
        enter_traced = self._as_constant if is_trial else trace.closed_over
        copies = _ModelCopies(self._adapter.conversions, subject, trace, arrays, enter_traced)
        return trace.record(copies.run)._replace(writes=bool(copies.writes))

    def _as_constant(self, array: Array) -> Any:
        return lifted(read_only(self._adapter.to_numpy(array))[()])


def _with_own_state(arguments: Any) -> list[Any]:
    """Return the arguments with a copy of the state, which the model may clamp in place."""
    return [x.copy() if k == _STATE else x for k, x in enumerate(arguments)]


class _ModelCopies:
    """The runs of a model along one path after another, each in a sandbox of its own.

    Attributes:
        writes: A summary of what each path has changed outside itself, or None before the first.
    """

    def __init__(
        self,
        conversions: Conversions,
        subject: CaptureRequest,
        trace: Trace,
        arrays: ClosedOverArrays,
        enter_traced: Callable[[Array], Any],
    ) -> None:
        self.writes: set[Hashable] | None = None
        self._conversions = conversions
        self._subject = subject
        self._trace = trace
        self._arrays = arrays
        self._enter_traced = enter_traced
        self._unwrapped: dict[int, tuple[Any, Any]] = {}

    def run(self, *arguments: Any) -> Any:
        """Run a new copy of the model on stand-ins."""
        sandbox = self._sandbox = Sandbox(self._replace, RECORDING.builtins)
        try:
            output = self._subject.build(_ADAPTER, sandbox.enter)(*_with_own_state(arguments))
            writes: set[Hashable] = {
                (place, key, self._summary(value)) for place, key, value in sandbox.writes()
            }
        finally:
            sandbox.close()
            self._arrays.end_path()
        # What it writes on every path alike, such as a count of its calls, steers nothing.
        if self.writes is not None and writes != self.writes:
            self._trace.refuse(KEEPS_STATE)
        self.writes = writes
        return output

    def _summary(self, value: Any) -> Hashable:
        """Return a description of a value that the model has stored, which must be constant."""
        if isinstance(value, tuple | list | dict):
            return tuple(map(self._summary, value.values() if isinstance(value, dict) else value))
        if has_unknown(value):
            self._trace.refuse(KEEPS_STATE)
        is_data = type(value) in ATOMS or isinstance(value, np.ndarray | np.generic)
        return repr(value) if is_data else type(value).__qualname__

    def _replace(self, value: Any) -> Any:
        """Return what the copy sees in place of something that is not the model's own code."""
        if type(value) is np.ndarray:
            return self._arrays.enter(value)
        if type(value) in STAND_INS or not self._conversions.is_traced(value):
            return RECORDING.stand_in_for(value)
        if not self._conversions.is_container(value):
            return self._enter_traced(value)
        # Its items must be the same objects on each path, so that each is one input.
        if id(value) not in self._unwrapped:
            self._unwrapped[id(value)] = value, self._conversions.unwrap(value)
        return self._sandbox.enter(self._unwrapped[id(value)][1])
