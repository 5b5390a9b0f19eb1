"""One recording of a function, on stand-ins that take NumPy's functions."""

import gc
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from rkadjoint.backend import Adapter, Array, Arrays, NotNative
from rkadjoint_native._graph.graph import IdArray
from rkadjoint_native._record.numpy import leftovers
from rkadjoint_native._record.numpy.conversions import as_array, lifted
from rkadjoint_native._record.numpy.joins import NumpyJoins
from rkadjoint_native._record.numpy.libraries import RECORDING
from rkadjoint_native._record.numpy.recording import NumpyRecording, active
from rkadjoint_native._record.numpy.stand_ins import wrap
from rkadjoint_native._record.numpy.texts import Texts
from rkadjoint_native._record.recorded import Recorded

KEEPS_STATE = (
    "it keeps state from one call to the next: it stores what depends on t, y or the parameters. "
    "Keep such values in local variables, and compute any log afterwards from sol.ys."
)


def read_only(array: Any) -> Any:
    """Return a view of a NumPy array that cannot be written to."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


class Trace:
    """The recorder of one function that is written with NumPy's functions.

    Args:
        adapter: That of the framework whose arrays the `arguments` are.
        arguments: Samples, for their shapes and dtypes.
        dtype: The precision of the solve.
        redefined: NumPy's functions that have derivative rules of the user's, and are refused.
        follows_dtypes: Whether each result has the dtype that NumPy gives it. Otherwise a stand-in
            is a truth value or has `dtype`, and the caller keeps track of any other dtype.
    """

    def __init__(
        self,
        adapter: Adapter,
        arguments: Arrays,
        dtype: np.dtype[Any],
        redefined: frozenset[Any] = frozenset(),
        follows_dtypes: bool = False,
    ) -> None:
        self._adapter = adapter
        self._arrays = list(arguments)
        self._argument_count = len(arguments)
        is_traced = adapter.conversions.is_traced
        self._tape = NumpyRecording(RECORDING, dtype, follows_dtypes, redefined, is_traced)
        if follows_dtypes:
            self._tape.stand_ins = NumpyJoins()
        self._positions: list[int] = []
        self._closed_over: dict[int, Callable[[], Any]] = {}

    def record(self, function: Callable[..., Any]) -> Recorded:
        """Call `function` on a stand-in for each argument, once along each path of its branches.

        An array of integers whose values are known is passed as those values.
        """
        tape = self._tape
        token = active.set(tape)
        # Both counts go through the attribute. From Python 3.14, a call on a local counts one less.
        self._tape.mark_references()
        refusal = None
        try:
            output, trap = self._explore(function)
        except NotNative as error:
            # Its traceback would keep stand-ins alive.
            refusal = error.reason
        finally:
            kept = self._leftovers()
            active.reset(token)
        if kept:
            values = [self._adapter.to_numpy(self._arrays[k]) for k in self._positions]
            leftovers.settle(tape, kept, values)
            raise NotNative(KEEPS_STATE if refusal is None else refusal)
        if refusal is not None:
            raise NotNative(refusal)
        closed_over = tuple(self._arrays[self._argument_count :])
        return Recorded(tape, output, trap, tuple(self._positions), closed_over, False)

    def _explore(self, function: Callable[..., Any]) -> tuple[IdArray, int]:
        """Return the ids of the function's result over all its paths, and of their trap."""
        makers = [self._input(k) for k in range(self._argument_count)]

        def run() -> IdArray:
            result = as_array(self._tape.run_path(function, *(make() for make in makers)))
            if result.dtype.kind == "c":
                self.refuse("it returns complex numbers.")
            return result.ids

        with np.errstate(all="ignore"):
            return self._tape.explore(run)

    def _leftovers(self) -> list[Any]:
        """Return the stand-ins that the function has kept."""
        if self._tape.has_stand_ins():
            # Most often they are only in a young cycle of the model's own.
            gc.collect(0)
        return leftovers.find(self._tape) if self._tape.has_stand_ins() else []

    def _input(self, position: int) -> Callable[[], Any]:
        """Make one of the arrays an input of the tape, and return what makes its stand-in."""
        array = self._arrays[position]
        dtype = self._adapter.conversions.numpy_dtype(array)
        if dtype is None:
            values = self._adapter.to_numpy(array)
            if values is not None:
                return lambda: lifted(read_only(values))
        elif dtype.char not in "fd":
            self.refuse(f"it has a parameter in {array.dtype}. Use float32 or float64.")
        self._positions.append(position)
        ids = read_only(self._tape.input(position, tuple(array.shape)))
        kind = None if dtype is None else dtype.type
        return lambda: wrap(ids if ids.ndim else ids[()], kind)

    # For use while it records

    def closed_over(self, array: Array) -> Any:
        """Return the stand-in for an array of the framework, which becomes a further input."""
        if id(array) not in self._closed_over:
            self._arrays.append(array)
            self._closed_over[id(array)] = self._input(len(self._arrays) - 1)
        return self._closed_over[id(array)]()

    def constant(self, values: Any) -> Any:
        """Return known numbers in an array that stand-ins can be written into."""
        ids = np.array(as_array(values).ids)
        return wrap(ids if ids.ndim else ids[()])

    def stop_gradient(self, x: Any) -> Any:
        """Return `x` without its derivative. No step lands on a comparison of the result."""
        return RECORDING.xp.unlocated(x)

    @property
    def texts(self) -> Texts:
        """The source of placeholders for the text of a number that has no value."""
        return self._tape.texts

    def is_caught(self) -> bool:
        """Whether the function would catch an error that was raised now."""
        return self._tape.is_caught()

    def refuse(self, reason: str) -> NoReturn:
        """Give up, with a sentence about "it", the model. This stands even if that catches it."""
        self._tape.refuse(reason)
