"""Stand-ins that outlive their recording, as in a model's log of its arguments.

Each becomes a proxy for the value that it would have had in the first call, so that the program
which reads the log still works.
"""

import gc
from collections.abc import Callable
from typing import Any

import numpy as np

from rkadjoint_native._function import evaluate
from rkadjoint_native._record.numpy.stand_ins import STAND_INS, NumpyRecording, Slots, StandIn

_FORWARDED = (
    "add radd sub rsub mul rmul truediv rtruediv floordiv rfloordiv mod rmod pow rpow matmul "
    "rmatmul and rand or ror xor rxor lt le gt ge eq ne neg pos abs invert bool int float complex "
    "hash round repr str format array reduce_ex len iter getitem setitem"
)


def _forwarded(name: str) -> Callable[..., Any]:
    def method(self: StandIn, *arguments: Any, **options: Any) -> Any:
        return getattr(self.ids, name)(*map(_value, arguments), **options)

    return method


def _value(x: Any) -> Any:
    return x.ids if type(x) in (_Number, _Array) else x


def _proxy_class(name: str, like: Any) -> type:
    """Its `ids` hold the value."""
    names = (f"__{name}__" for name in _FORWARDED.split())
    special = {name: _forwarded(name) for name in names if hasattr(like, name)}
    own = {
        "__slots__": (),
        "__class__": property(lambda self: type(self.ids)),
        "__getattr__": lambda self, name: getattr(self.ids, name),
    }
    return type(name, (Slots,), special | own)


_Number, _Array = _proxy_class("Number", 1.0), _proxy_class("Array", np.ndarray)
_set_class = vars(object)["__class__"].__set__


def find(tape: NumpyRecording) -> list[StandIn]:
    gc.collect()
    return [x for x in gc.get_referrers(tape) if type(x) in STAND_INS]


def settle(tape: NumpyRecording, leftovers: list[StandIn], inputs: list[Any]) -> None:
    graph = tape.graph(np.concatenate([x.ids for x in leftovers], axis=None))
    values = iter(evaluate(graph, [*inputs, tape.numbers]))  # type: ignore[arg-type]
    for leftover in leftovers:
        value = np.fromiter(values, leftover.dtype, leftover.size).reshape(leftover.shape)
        _set_class(leftover, _Array if value.ndim else _Number)
        leftover.ids, leftover.tape = value[()], None  # type: ignore[assignment]
