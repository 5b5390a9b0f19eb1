"""One recording of a function, on stand-ins that take NumPy's functions."""

import gc
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from rkadjoint.backend import Adapter, Array, Arrays, NotNative
from rkadjoint_native._engine import Recorded
from rkadjoint_native._record.numpy import algebra, arrays, entrywise, leftovers  # noqa: F401
from rkadjoint_native._record.numpy.stand_ins import NumpyRecording, active, identify, ids_of, wrap
from rkadjoint_native._record.tape import IdArray

KEEPS_STATE = (
    "it keeps state from one call to the next: it stores what depends on t, y or the parameters. "
    "Keep such values in local variables, and compute any log afterwards from sol.ys."
)


def read_only(array: Any) -> Any:
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


class Trace:
    """Records a function of `arguments`, which are arrays of the `adapter`, in precision `dtype`.

    NumPy's functions in `redefined` have derivative rules of the user's, and are refused.
    """

    def __init__(
        self,
        adapter: Adapter,
        arguments: Arrays,
        dtype: np.dtype[Any],
        redefined: frozenset[Any] = frozenset(),
    ) -> None:
        self._adapter, self._arrays, self._count = adapter, list(arguments), len(arguments)
        self._tape = NumpyRecording(dtype, redefined, adapter.conversions.is_traced)
        self._positions: list[int] = []
        self._closed_over: dict[int, Any] = {}

    def record(self, function: Callable[..., Any]) -> Recorded:
        """Call `function` on a stand-in for each argument, once along each path of its branches.

        An array of integers whose values are known is passed as those values.
        """
        tape, token = self._tape, active.set(self._tape)
        tape.mark_references()
        try:
            inputs = [self._input(k) for k in range(self._count)]
            with np.errstate(all="ignore"):
                output, trap = tape.explore(lambda: ids_of(function(*(make() for make in inputs))))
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
            values = [self._adapter.to_numpy(self._arrays[k]) for k in self._positions]
            leftovers.settle(tape, kept, values)
        if refusal or kept:
            raise NotNative(refusal or KEEPS_STATE)
        closed_over = tuple(self._arrays[self._count :])
        return Recorded(tape, output, trap, tuple(self._positions), closed_over, False)

    def _input(self, position: int) -> Callable[[], Any]:
        """What makes its stand-in."""
        array = self._arrays[position]
        dtype = self._adapter.conversions.numpy_dtype(array)
        if dtype is None and (values := self._adapter.to_numpy(array)) is not None:
            return lambda: read_only(values)
        if dtype is not None and dtype.char not in "fd":
            self.refuse(f"it has a parameter in {array.dtype}. Use float32 or float64.")
        self._positions.append(position)
        ids: IdArray = read_only(self._tape.input(position, tuple(array.shape)))
        return lambda: wrap(ids)

    # For use while it records

    def closed_over(self, array: Array) -> Any:
        """The stand-in for an array of the framework, which becomes a further input."""
        if id(array) not in self._closed_over:
            self._arrays.append(array)
            self._closed_over[id(array)] = self._input(len(self._arrays) - 1)
        return self._closed_over[id(array)]()

    def constant(self, values: Any) -> Any:
        """Known numbers, in an array that stand-ins can be written into."""
        return wrap(identify(values))

    def stop_gradient(self, x: Any) -> Any:
        return entrywise.apply("stop_gradient", x)

    def refuse(self, reason: str) -> NoReturn:
        """Give up, with a sentence about "it", the model. This stands even if that catches it."""
        self._tape.refuse(reason)
