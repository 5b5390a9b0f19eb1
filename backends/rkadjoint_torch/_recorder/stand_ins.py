"""What a model gets in place of tensors. They have ids on a tape, and no values.

A stand-in is a real `Tensor`, so that it passes every check of its type, but an empty one. All that
is asked of it goes to its recording, and an operator that reaches it by another way is refused.
A model that is written entry by entry spends its recording in indexing and in arithmetic on single
numbers, so those have short cuts here.
"""

from collections.abc import Callable, Iterator
from typing import Any, NoReturn, Protocol, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rkadjoint_torch._nested import tensors_in
from rkadjoint_torch._recorder.refusals import OUT_OF_SIGHT

Ids: TypeAlias = NDArray[np.int64]
"""The ids of a tensor's entries on the tape. A negative id is that of a known number."""

_NUMBERS = frozenset({float, int, np.float64, np.float32, np.int64})


class _StandInLedger(Protocol):
    """What a stand-in needs of its `Ledger`, which describes these."""

    tape: Any
    unrounded_dtypes: tuple[torch.dtype, ...]
    on_call: Any

    def stand_in(self, ids: Ids, dtype: torch.dtype) -> "TensorStandIn": ...

    def after_write(self) -> None: ...

    def refuse(self, reason: str) -> NoReturn: ...


def _arithmetic(op: str, name: str, reflected: bool = False) -> Callable[..., Any]:
    """Make the method `name`, which on two single numbers writes the tape's operation `op`."""
    general = getattr(Tensor, name)
    in_place = name.startswith("__i")

    def method(self: "TensorStandIn", other: Any) -> Any:
        if in_place and self.is_number:
            return getattr(self, name.replace("__i", "__"))(other)
        if not self.is_plain_number():
            return general(self, other)
        ledger = self.ledger
        if type(other) is TensorStandIn and other.kind is self.kind and not other.ids.ndim:
            operand = other.ids.item()
        elif type(other) in _NUMBERS:
            operand = ledger.tape.number(other)
        else:
            return general(self, other)
        own = self.ids.item()
        result = ledger.tape.scalar((op, operand, own) if reflected else (op, own, operand))
        if not in_place:
            new = ledger.stand_in(np.array(result), self.kind)
            if self.is_number:
                new.is_number = type(other) in _NUMBERS or other.is_number
            return new
        self.ids[()] = result
        ledger.after_write()
        return self

    return method


class TensorStandIn(Tensor):
    """A tensor whose entries are ids on a tape.

    Attributes:
        ids: They lie in memory as the tensor's entries would, and its views share them.
        kind: The dtype that it reports.
        ledger: The one that made it.
        is_number: Whether it stands for one of Python's numbers, which `+=` does not change.
    """

    ids: Ids
    kind: torch.dtype
    ledger: _StandInLedger
    is_number = False

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _ledger_among(args, kwargs).on_call(func, types, args, kwargs)

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        _ledger_among(args, kwargs).refuse(OUT_OF_SIGHT)

    @property
    def is_constant(self) -> bool:
        """Whether all its entries are known numbers."""
        ids = self.ids
        # The first entry usually settles it, without a pass over the others.
        return not ids.size or (ids.item(0) < 0 and ids.max() < 0)

    def is_plain_number(self) -> bool:
        """Whether arithmetic on it needs no more than one entry on the tape."""
        ids = self.ids
        return (
            not ids.ndim
            and ids.item() >= 0
            and self.kind in self.ledger.unrounded_dtypes
            and torch.is_grad_enabled()
        )

    @property
    def shape(self) -> torch.Size:  # type: ignore[override]
        return torch.Size(self.ids.shape)

    @property
    def dtype(self) -> torch.dtype:  # type: ignore[override]
        return self.kind

    @property
    def ndim(self) -> int:  # type: ignore[override]
        return self.ids.ndim

    @property
    def requires_grad(self) -> bool:  # type: ignore[override]
        # Code that attaches a hook asks this first, and must not skip the hook unseen.
        return self.kind.is_floating_point and not self.is_constant

    def __getitem__(self, index: Any) -> Any:
        if type(index) is int and torch.is_grad_enabled():
            return self.ledger.stand_in(self.ids[index, ...], self.kind)
        return Tensor.__getitem__(self, index)

    def __setitem__(self, index: Any, value: Any) -> None:
        is_alike = type(value) is TensorStandIn and value.kind is self.kind
        if type(index) is int and is_alike and value.is_plain_number():
            self.ids[index] = value.ids
            self.ledger.after_write()
        else:
            Tensor.__setitem__(self, index, value)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self.ids)))

    def __neg__(self) -> Any:
        if not self.is_plain_number():
            return torch.neg(self)
        result = self.ledger.tape.scalar(("negative", self.ids.item()))
        return self.ledger.stand_in(np.array(result), self.kind)

    def __pow__(self, exponent: Any) -> Any:  # type: ignore[override]
        is_small = type(exponent) in _NUMBERS and exponent in (2, 3, 4)
        if not (is_small and self.kind in self.ledger.unrounded_dtypes):
            return self._power(exponent)
        # These powers are quicker as products.
        square = self * self
        if exponent == 2:
            return square
        return square * self if exponent == 3 else square * square

    _power = _arithmetic("power", "__pow__")
    __add__ = _arithmetic("add", "__add__")
    __radd__ = _arithmetic("add", "__radd__", reflected=True)
    __iadd__ = _arithmetic("add", "__iadd__")
    __sub__ = _arithmetic("subtract", "__sub__")
    __rsub__ = _arithmetic("subtract", "__rsub__", reflected=True)
    __isub__ = _arithmetic("subtract", "__isub__")
    __mul__ = _arithmetic("multiply", "__mul__")
    __rmul__ = _arithmetic("multiply", "__rmul__", reflected=True)
    __truediv__ = _arithmetic("divide", "__truediv__")
    __rtruediv__ = _arithmetic("divide", "__rtruediv__", reflected=True)
    __itruediv__ = _arithmetic("divide", "__itruediv__")


def _ledger_among(args: Any, kwargs: Any) -> _StandInLedger:
    """The ledger of the first stand-in among the arguments of a call."""
    return next(x.ledger for x in tensors_in((args, kwargs)) if type(x) is TensorStandIn)
