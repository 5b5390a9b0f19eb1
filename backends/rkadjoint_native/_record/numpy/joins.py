"""Merging the numbers and arrays of a NumPy model where two of its paths meet again."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native._record.numpy.conversions import as_array
from rkadjoint_native._record.numpy.recording import active
from rkadjoint_native._record.numpy.stand_ins import Array, Scalar

_REAL_KINDS = bool, int, float, np.bool, np.integer, np.floating


class NumpyJoins:
    """The `StandIns` of NumPy's recorder."""

    def memory(self, value: object) -> NDArray[Any] | None:
        return value.ids if type(value) is Array else None

    def select(self, condition: int, a: Any, b: Any) -> Scalar | Array | None:
        if type(a) is Array and type(b) is Array:
            if a.kind is not b.kind or a.shape != b.shape:
                return None
            return Array(a.tape, a.tape.selected(condition, a.ids, b.ids), a.kind)
        # A stand-in gives the class of the number that it stands for.
        kind = _common_kind(a.__class__, b.__class__)
        if kind is None:
            return None
        tape = active.get()
        taken, other = (x.ids if type(x) is Scalar else as_array(x).ids.item() for x in (a, b))
        return Scalar(tape, tape.scalar(("select", condition, taken, other)), kind)


def _common_kind(first: type, second: type) -> type | None:
    """The type of number that can stand for two, as a float does for the 0 that starts a sum."""
    if not (issubclass(first, _REAL_KINDS) and issubclass(second, _REAL_KINDS)):
        return None
    if first is second:
        return first
    # Truth values add up otherwise in Python than in NumPy.
    if {first, second} & {bool, np.bool}:
        return None
    return type(first(1) + second(1))
