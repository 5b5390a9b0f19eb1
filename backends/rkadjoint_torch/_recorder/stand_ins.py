"""What a model gets in place of tensors. They have ids on a tape, and no values.

A stand-in is a real `Tensor`, so that it passes every check of its type, but an empty one. All that
is asked of it goes to its recording, and an operator that reaches it by another way is refused.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray

Ids: TypeAlias = NDArray[np.int64]

NUMBERS = frozenset({float, int, np.float64, np.float32, np.int64})
OUT_OF_SIGHT = (
    "it runs an operator where that cannot be recorded: in TorchScript, an extension or a "
    "transform of torch.func. Call PyTorch's functions directly."
)
_PRODUCTS = (2, 3, 4)
"""Powers that are quicker as products."""


def _arithmetic(op: str, name: str, reflected: bool = False) -> Callable[..., Any]:
    """A model that is written entry by entry spends its recording in these."""
    general, in_place = getattr(torch.Tensor, name), name.startswith("__i")

    def method(self: "StandIn", other: Any) -> Any:
        ids, kind, recording = self.ids, type(other), self.recording
        if not self.is_plain_number():
            return general(self, other)
        if kind is StandIn and other.kind is self.kind and not other.ids.ndim:
            operand = other.ids.item()
        elif kind in NUMBERS:
            operand = recording.tape.number(other)
        else:
            return general(self, other)
        own = ids.item()
        index = recording.tape.scalar((op, operand, own) if reflected else (op, own, operand))
        if not in_place:
            return recording.stand_in(np.array(index), self.kind)
        ids[()] = index
        return self

    return method


class StandIn(torch.Tensor):
    """Its ids are a NumPy array, whose views share them as a tensor's views share its memory.

    A negative id is that of a known number.
    """

    ids: Ids
    kind: torch.dtype
    recording: Any

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        own = next(x for x in tensors_in((args, kwargs)) if type(x) is cls)
        return own.recording.__torch_function__(func, types, args, kwargs)  # type: ignore[attr-defined]

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        own = next(x for x in tensors_in((args, kwargs)) if type(x) is cls)
        own.recording.refuse(OUT_OF_SIGHT)  # type: ignore[attr-defined]

    @property
    def is_constant(self) -> bool:
        ids = self.ids
        return not ids.size or (ids.item(0) < 0 and ids.max() < 0)

    def is_plain_number(self) -> bool:
        """Whether arithmetic on it needs no more than an entry on the tape."""
        ids = self.ids
        return (
            not ids.ndim
            and ids.item() >= 0
            and self.kind.is_floating_point
            and torch.is_grad_enabled()
        )

    shape = property(lambda self: torch.Size(self.ids.shape))  # type: ignore[assignment]
    dtype = property(lambda self: self.kind)  # type: ignore[assignment]
    ndim = property(lambda self: self.ids.ndim)  # type: ignore[assignment]
    # Code that attaches a hook asks this first, and must not skip the hook unseen.
    requires_grad = property(  # type: ignore[assignment]
        lambda self: self.kind.is_floating_point and not self.is_constant
    )

    def __repr__(self, *, tensor_contents: Any = None) -> Any:  # type: ignore[override]
        return "<recorded>"

    def __format__(self, format_spec: str) -> str:
        return repr(self)

    def __getitem__(self, index: Any) -> Any:
        if type(index) is int and torch.is_grad_enabled():
            return self.recording.stand_in(self.ids[index, ...], self.kind)
        return torch.Tensor.__getitem__(self, index)

    def __setitem__(self, index: Any, value: Any) -> None:
        is_entry = type(index) is int and type(value) is StandIn and value.kind is self.kind
        if is_entry and value.is_plain_number():
            self.ids[index] = value.ids
        else:
            torch.Tensor.__setitem__(self, index, value)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self.ids)))

    def __neg__(self) -> Any:
        if not self.is_plain_number():
            return torch.neg(self)
        index = self.recording.tape.scalar(("negative", self.ids.item()))
        return self.recording.stand_in(np.array(index), self.kind)

    def __pow__(self, exponent: Any) -> Any:  # type: ignore[override]
        if type(exponent) in NUMBERS and exponent in _PRODUCTS and self.kind.is_floating_point:
            square = self * self
            return square if exponent == 2 else square * (self if exponent == 3 else square)
        return self._power(exponent)

    _power = _arithmetic("power", "__pow__")
    __add__, __radd__ = _arithmetic("add", "__add__"), _arithmetic("add", "__radd__", True)
    __sub__ = _arithmetic("subtract", "__sub__")
    __rsub__ = _arithmetic("subtract", "__rsub__", True)
    __mul__ = _arithmetic("multiply", "__mul__")
    __rmul__ = _arithmetic("multiply", "__rmul__", True)
    __truediv__ = _arithmetic("divide", "__truediv__")
    __rtruediv__ = _arithmetic("divide", "__rtruediv__", True)
    __iadd__, __isub__ = _arithmetic("add", "__iadd__"), _arithmetic("subtract", "__isub__")


def tensors_in(value: Any) -> list[torch.Tensor]:
    """Those in nested tuples, lists and dicts."""
    found = []
    for item in value.values() if isinstance(value, dict) else value:
        if isinstance(item, torch.Tensor):
            found.append(item)
        elif isinstance(item, tuple | list | dict):
            found += tensors_in(item)
    return found


def map_tensors(function: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return function(value)
    kind = type(value)
    if kind is dict:
        return {name: map_tensors(function, item) for name, item in value.items()}
    if kind in (tuple, list) or kind.__module__ == "torch.return_types":
        return kind([map_tensors(function, item) for item in value])
    return value
