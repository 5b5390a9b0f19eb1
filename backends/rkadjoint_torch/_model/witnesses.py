"""Some calls of the forward pass, kept to tell whether a model has changed when it is run again.

An ensemble's reverse pass and a second derivative call the model afresh, and keep no graph of it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from rkadjoint.backend import Arrays
from rkadjoint_torch import policy
from rkadjoint_torch._lockstep.members import LockstepMembers, current_members, for_all_members
from rkadjoint_torch._transforms import is_wrapped

CHANGED = (
    "f has changed since the forward pass, so its derivative cannot repeat it: it is random or "
    "stateful, or something that it closes over has a new value. Pass that value in params."
)

_STATE_ROUNDINGS = 64
"""Near a steady state a slope is all rounding: up to this many roundings of the state."""


def differs(value: Tensor, expected: Tensor, y: Tensor) -> bool:
    """Whether two values of a model at the state `y` differ by more than rounding."""
    eps = torch.finfo(value.dtype).eps
    allowed = eps**0.5 * _largest(expected) + _STATE_ROUNDINGS * eps * _largest(y)
    return bool(_largest(value - expected) > allowed)


def _largest(tensor: Tensor) -> Tensor | float:
    """The largest size among the finite entries. What is not finite is no evidence."""
    if not tensor.numel():
        return 0.0
    return torch.nan_to_num(tensor.detach().abs(), nan=0, posinf=0).max()


class _Witness(NamedTuple):
    """One call of the model."""

    tensors: Arrays
    """The value, the time, the state and the parameters."""
    mapped: tuple[bool, ...]
    """Which of them have a leading axis of members."""


class Witnesses:
    """A few of a model's calls, spread evenly over all of them, however many those turn out."""

    def __init__(self) -> None:
        self._kept: list[_Witness] = []
        self._stride = 1
        """One call in so many is kept."""
        self._calls_since_kept = 0

    def note(self, *tensors: Tensor) -> None:
        """Count a call, given by its value, time, state and parameters, and perhaps keep it."""
        self._calls_since_kept += 1
        if self._calls_since_kept < self._stride:
            return
        mapped = tuple(map(is_wrapped, tensors))
        if any(mapped):
            members = current_members.get(None)
            if members is None or members.depth or mapped != tuple(map(members.differs, tensors)):
                # A further transform has wrapped them, and cannot be repeated.
                return
            tensors = tuple(members.whole(x) if is_wrapped(x) else x for x in tensors)
        value, t, y, *parameters = (x.detach() for x in tensors)
        self._kept.append(_Witness((value.clone(), t.clone(), y.clone(), *parameters), mapped))
        self._calls_since_kept = 0
        affordable = 1 + policy.MOST_WITNESSED_NUMBERS // (1 + y.numel())
        if len(self._kept) > min(policy.MOST_WITNESSES, affordable):
            self._kept = self._kept[1::2]
            self._stride *= 2

    def require_same(self, model: Callable[..., Tensor]) -> None:
        """Raise if `model(t, y, *parameters)` no longer gives the values that were kept."""
        for witness in self._kept:
            expected, t, y, *parameters = witness.tensors
            if any(witness.mapped):
                count = len(witness.tensors[witness.mapped.index(True)])
                try:
                    value = for_all_members(count, partial(_call_for_members, model, witness))
                except RuntimeError:
                    # The forward pass may have found later that the members need a loop.
                    continue
            else:
                value = model(t, y, *parameters)
            if differs(value, expected, y):
                raise ValueError(CHANGED)


def _call_for_members(
    model: Callable[..., Tensor], witness: _Witness, members: LockstepMembers
) -> Tensor:
    """Repeat the call of an ensemble. The value has a leading axis of members."""
    pairs = zip(witness.tensors[1:], witness.mapped[1:], strict=True)
    arguments = [members.each(x) if is_mapped else x for x, is_mapped in pairs]
    return members.whole(model(*arguments))
