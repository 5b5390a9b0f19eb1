"""Stand-ins that outlive their recording, as in a model's log of its arguments.

Each becomes a proxy for the value that it would have had in the first call, so that the program
which reads the log still works.
"""

import gc
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native._kernels.evaluation import evaluate
from rkadjoint_native._record.numpy.recording import NumpyRecording
from rkadjoint_native._record.numpy.stand_ins import STAND_INS, StandIn, StandInSlots

_FORWARDED = (
    "add radd sub rsub mul rmul truediv rtruediv floordiv rfloordiv mod rmod pow rpow matmul "
    "rmatmul and rand or ror xor rxor lt le gt ge eq ne neg pos abs invert bool int float complex "
    "hash round repr str format array reduce_ex len iter getitem setitem"
)
"""The special methods that a settled stand-in hands on to its value."""


def _forwarding(name: str) -> Callable[..., Any]:
    def method(self: StandIn, *arguments: Any, **options: Any) -> Any:
        values = [x.ids if type(x) in (_SettledNumber, _SettledArray) else x for x in arguments]
        return getattr(self.ids, name)(*values, **options)

    return method


def _settled_class(name: str, example: object) -> type:
    """Make a class whose `ids` hold a value, with the special methods that `example` has."""
    names = [f"__{name}__" for name in _FORWARDED.split()]
    members: dict[str, Any] = {name: _forwarding(name) for name in names if hasattr(example, name)}
    members["__slots__"] = ()
    members["__class__"] = property(lambda self: type(self.ids))
    members["__getattr__"] = lambda self, name: getattr(self.ids, name)
    return type(name, (StandInSlots,), members)


_SettledNumber = _settled_class("Number", 1.0)
_SettledArray = _settled_class("Array", np.ndarray)
_set_class = vars(object)["__class__"].__set__


def find(tape: NumpyRecording) -> list[StandIn]:
    """Return the stand-ins of a tape that are still alive."""
    gc.collect()
    return [x for x in gc.get_referrers(tape) if type(x) in STAND_INS]


def settle(tape: NumpyRecording, leftovers: list[StandIn], inputs: list[NDArray[Any]]) -> None:
    """Turn stand-ins into proxies for the values that they have at these inputs of the tape."""
    # A complex number is two ids in a row.
    ids = [np.ascontiguousarray(x.ids).view(np.int64).ravel() for x in leftovers]
    values = evaluate(tape.graph(np.concatenate(ids)), [*inputs, tape.numbers])
    assert values is not None
    parts = np.split(values, np.cumsum([len(part) for part in ids[:-1]], dtype=int))
    for leftover, part in zip(leftovers, parts, strict=True):
        numbers = part.view(complex) if leftover.dtype.kind == "c" else part
        with np.errstate(invalid="ignore"):
            value = numbers.astype(leftover.dtype).reshape(leftover.shape)
        _set_class(leftover, _SettledArray if value.ndim else _SettledNumber)
        leftover.ids = value[()]
        del leftover.tape
