"""Some calls of the forward pass, to tell whether a model has changed when it is run again.

An ensemble's reverse pass and a second derivative call the model afresh, and keep no graph of it.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from rkadjoint.backend import Arrays
from rkadjoint_torch._lockstep.members import Members, current, for_all_members
from rkadjoint_torch._transforms import is_wrapped

CHANGED = (
    "f has changed since the forward pass, so its derivative cannot repeat it: it is random or "
    "stateful, or something that it closes over has a new value. Pass that value in params."
)
MOST_CALLS = 16
MOST_NUMBERS = 2**18


def differs(value: Tensor, expected: Tensor, y: Tensor) -> bool:
    """By more than rounding. What is not finite is no evidence."""
    gap, size, state = (
        torch.nan_to_num(x.detach().abs(), 0, 0).max() if x.numel() else 0
        for x in (value - expected, expected, y)
    )
    eps = torch.finfo(value.dtype).eps
    return bool(gap > eps**0.5 * size + 64 * eps * state)


class _Witness(NamedTuple):
    tensors: Arrays
    """The value, the time, the state and the parameters."""
    mapped: tuple[bool, ...]
    """Which of them have an axis of members."""


class Witnesses:
    """They are spread evenly over the calls, however many those turn out to be."""

    def __init__(self) -> None:
        self._kept: list[_Witness] = []
        self._calls, self._stride = 0, 1

    def note(self, *tensors: Tensor) -> None:
        self._calls += 1
        if self._calls < self._stride:
            return
        members, mapped = current.get(None), tuple(map(is_wrapped, tensors))
        if any(mapped):
            if members is None or members.depth or mapped != tuple(map(members.differs, tensors)):
                return
            pairs = zip(tensors, mapped, strict=True)
            tensors = tuple(members.whole(x) if flag else x for x, flag in pairs)
        own = (x.detach().clone() if i < 3 else x.detach() for i, x in enumerate(tensors))
        self._kept.append(_Witness(tuple(own), mapped))
        self._calls = 0
        if len(self._kept) > min(MOST_CALLS, 1 + MOST_NUMBERS // (1 + tensors[2].numel())):
            self._kept, self._stride = self._kept[1::2], 2 * self._stride

    def require_same(self, model: Callable[..., Tensor]) -> None:
        for witness in self._kept:
            (expected, *arguments), mapped = witness
            found = expected
            if not any(mapped):
                found = model(*arguments)
            else:
                count = len(witness.tensors[mapped.index(True)])
                # The forward pass may have found later that the members need a loop.
                with suppress(RuntimeError):
                    found = for_all_members(count, partial(_together, model, witness))
            if differs(found, expected, arguments[1]):
                raise ValueError(CHANGED)


def _together(model: Callable[..., Tensor], witness: _Witness, members: Members) -> Tensor:
    pairs = zip(witness.tensors[1:], witness.mapped[1:], strict=True)
    return members.whole(model(*(members.each(x) if flag else x for x, flag in pairs)))
