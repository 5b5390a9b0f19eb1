"""One ordinary call of a model, and one recording of it along all its paths."""

import builtins
import gc
from typing import Any, NoReturn

import numpy as np
from autograd.core import primitive_vjps
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import getval, isbox, trace_stack

from rkadjoint._adapters.base import Adapter
from rkadjoint._adapters.engine import NotNative, Subject
from rkadjoint._typing import Array, Arrays
from rkadjoint_autograd._containers import unwrap
from rkadjoint_autograd._probe import first_call, read_only
from rkadjoint_autograd._recorder import leftovers
from rkadjoint_autograd._recorder.libraries import ARRAY_API, BUILTINS, stand_in_for
from rkadjoint_autograd._recorder.sandbox import ATOMS, Sandbox
from rkadjoint_autograd._recorder.stand_ins import (
    NUMBERS,
    STAND_INS,
    NumpyRecording,
    Symbol,
    active,
    has_unknown,
    identify,
    ids_of,
    lifted,
    wrap,
)
from rkadjoint_native._engine import Recorded
from rkadjoint_native._graph.paths import MOST_WORK, describe
from rkadjoint_native._graph.tape import IdArray

LARGEST_LIFTED = 4096
"""A larger array that the model closes over is put on the tape only in the parts that it uses."""
KEEPS_STATE = (
    "it keeps state from one call to the next: it stores what depends on t, y or the parameters. "
    "Keep such values in local variables, and compute any log afterwards from sol.ys."
)
_SCALARS = NUMBERS | {Symbol}


class _StandInAdapter(Adapter):
    """With it, the core's wrappers around the model take stand-ins."""

    name, xp, traced_xp = "autograd", np, ARRAY_API

    def owns(self, value: object) -> bool:
        return type(value) in STAND_INS

    def vjp(self, *_: Any) -> NoReturn:
        raise NotImplementedError("A recording is differentiated as a graph.")

    def _dtype(self, dtype: np.dtype[Any], argument: str | None) -> Any:
        return dtype

    def _numpy_dtype(self, array: Array) -> np.dtype[Any] | None:
        return array.dtype if array.dtype.kind == "f" else None

    def _astype(self, array: Array, dtype: Any) -> Array:
        return array

    def _stack_numbers(self, items: Any) -> Array | None:
        plain = _SCALARS.issuperset(map(type, items))
        return wrap(np.array([identify(item) for item in items])) if plain else None

    def _convert(self, value: Any, dtype: Any, like: Array | None) -> Array:
        return wrap(identify(value))


_ADAPTER = _StandInAdapter()


class NumpyRecorder:
    def __init__(self) -> None:
        self._rules: dict[Any, Any] = {}
        self._redefined: frozenset[Any] = frozenset()

    def call(self, subject: Subject, arguments: Arrays) -> Any:
        values = [np.asarray(getval(x)) for x in arguments]
        if sum(x.size for x in values) > MOST_WORK:
            raise NotNative(f"it is too large, with over {MOST_WORK:,} numbers in its arguments.")
        # As from SciPy, a number is one that `+=` does not change for the caller.
        values = [read_only(x) if x.ndim else x[()] for x in values]
        try:
            with np.errstate(all="ignore"):
                return np.asarray(getval(_call(subject, values)))
        except Exception as error:
            raise NotNative(describe(error)) from error

    def record(self, subject: Subject, arguments: Arrays) -> Recorded:
        if self._rules != primitive_vjps:
            self._redefined, self._rules = _redefined(), dict(primitive_vjps)
        return _Run(subject, arguments, self._redefined).record()


def _call(subject: Subject, values: list[Any]) -> Any:
    try:
        return first_call(subject.build(subject.model), values)
    except Exception:
        if trace_stack.top < 0:
            raise
    # A model written for SciPy cannot take the traced values that it closes over.
    sandbox = Sandbox(getval, vars(builtins))
    model = subject.model.entered(subject.model.layout.adapter, sandbox.enter)
    return first_call(subject.build(model), values)


def _redefined() -> frozenset[Any]:
    """The functions behind the primitives whose rules are not autograd's own."""

    def is_foreign(rule: Any) -> bool:
        parts = [cell.cell_contents for cell in getattr(rule, "__closure__", None) or ()]
        makers = [x for part in parts for x in (part.values() if type(part) is dict else [part])]
        homes = [getattr(x, "__globals__", {}).get("__name__") for x in (rule, *makers)]
        return any(home and not home.startswith(("autograd", "rkadjoint")) for home in homes)

    return frozenset(
        p.fun for p, rule in primitive_vjps.items() if hasattr(p, "fun") and is_foreign(rule)
    )


class _Run:
    def __init__(self, subject: Subject, arguments: Arrays, redefined: frozenset[Any]) -> None:
        self.subject, self.arrays, self.count = subject, list(arguments), len(arguments)
        self.tape = NumpyRecording(subject.model.layout.dtype, redefined)
        self.positions: list[int] = []
        self.boxes: dict[int, tuple[Any, Any]] = {}
        self.writes: set[Any] | None = None

    def record(self) -> Recorded:
        tape, token = self.tape, active.set(self.tape)
        self.inputs = [self.input(k) for k in range(self.count)]
        tape.mark_references()
        try:
            with np.errstate(all="ignore"):
                output, trap = tape.explore(self.path)
            refusal = None
        except NotNative as error:
            # Its traceback would keep stand-ins alive.
            refusal = error.reason
        if tape.has_stand_ins():
            # Most often they are only in a young cycle of the model's own.
            gc.collect(0)
        kept = leftovers.find(tape) if tape.has_stand_ins() else []
        active.reset(token)
        if kept:
            leftovers.settle(tape, kept, [getval(self.arrays[k]) for k in self.positions])
        if refusal or kept:
            raise NotNative(refusal or KEEPS_STATE)
        return Recorded(
            tape,
            output,
            trap,
            tuple(self.positions),
            tuple(self.arrays[self.count :]),
            bool(self.writes),
        )

    def input(self, position: int) -> IdArray | None:
        """None for an array of integers, which the model gets as it is."""
        array = self.arrays[position]
        if array.dtype.kind not in "fc":
            return None
        if array.dtype.char not in "fd":
            self.tape.refuse(f"it has a parameter in {array.dtype}. Use float32 or float64.")
        self.positions.append(position)
        return read_only(self.tape.input(position, array.shape))

    def path(self) -> IdArray:
        sandbox = self.sandbox = Sandbox(self.replace, BUILTINS)
        try:
            function = self.subject.build(self.subject.model.entered(_ADAPTER, sandbox.enter))
            pairs = zip(self.arrays, self.inputs, strict=False)
            output = ids_of(
                function(*(read_only(x) if ids is None else wrap(ids) for x, ids in pairs))
            )
            writes = {(place, key, self.summary(value)) for place, key, value in sandbox.writes()}
        finally:
            sandbox.close()
        # What it writes on every path alike, such as a count of its calls, steers nothing.
        if self.writes is not None and writes != self.writes:
            self.tape.refuse(KEEPS_STATE)
        self.writes = writes
        return output

    def summary(self, value: Any) -> Any:
        if isinstance(value, tuple | list | dict):
            return tuple(map(self.summary, value.values() if isinstance(value, dict) else value))
        if has_unknown(value):
            self.tape.refuse(KEEPS_STATE)
        return (
            repr(value)
            if type(value) in ATOMS or isinstance(value, np.ndarray | np.generic)
            else type(value)
        )

    def replace(self, value: Any) -> Any:
        kind = type(value)
        if kind is np.ndarray:
            return lifted(read_only(value)) if value.size <= LARGEST_LIFTED else read_only(value)
        if kind in STAND_INS or not isbox(value):
            return stand_in_for(value)
        if id(value) not in self.boxes:
            if kind is ArrayBox:
                self.arrays.append(value)
            self.boxes[id(value)] = (
                value,
                self.input(len(self.arrays) - 1) if kind is ArrayBox else unwrap(value),
            )
        found = self.boxes[id(value)][1]
        return wrap(found) if kind is ArrayBox else self.sandbox.enter(found)
