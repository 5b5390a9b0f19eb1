"""The members that are being run, and which of them the present branch concerns."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch._C._functorch import _add_batch_dim, _remove_batch_dim, maybe_get_level
from torch.overrides import TorchFunctionMode

Result = TypeVar("Result")
Flags = NDArray[np.bool]

current: ContextVar["Members"] = ContextVar("members")


class Members:
    """Inside `vmap` a tensor is one member's. Its `whole` has a leading axis of all of them.

    PyTorch has no public way between the two that is quick enough for every step.
    """

    def __init__(self, count: int, level: int) -> None:
        self.count, self.level = count, level
        self.active: Flags = np.ones(count, bool)
        self.depth = 0
        """How many linearisations are under way."""
        self.summing: Any = None
        """What pulls a stage back to the shared parameters for all members at once, if anything."""

    def whole(self, x: torch.Tensor) -> torch.Tensor:
        return _remove_batch_dim(x, self.level, self.count, 0)

    def each(self, whole: torch.Tensor) -> torch.Tensor:
        return _add_batch_dim(whole, 0, self.level)

    def differs(self, x: torch.Tensor) -> bool:
        """Whether it may differ between members."""
        return maybe_get_level(x) == self.level

    def values(self, scalar: Any) -> NDArray[Any]:
        if isinstance(scalar, torch.Tensor):
            return self.whole(scalar).numpy(force=True)
        return np.full(self.count, scalar)

    def among_active(self, condition: Any) -> Flags:
        return np.logical_and(self.active, self.values(condition))

    @contextmanager
    def only(self, active: Flags) -> Iterator[None]:
        """The others compute too, but nothing that they compute is kept."""
        outer, self.active = self.active, active
        try:
            yield
        finally:
            self.active = outer


class _OwnIndices(TorchFunctionMode):
    """For `x[i]` and `x[i, ...]`, where older versions of PyTorch want one `i` for all members."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.Tensor.__getitem__:
            x, index = args
            first, *rest = index if type(index) is tuple and index else (index,)
            is_number = torch.is_tensor(first) and not first.ndim and first.dtype is not torch.bool
            if is_number and maybe_get_level(first) >= 0:
                return x[first[None]][0][tuple(rest)]
        return func(*args, **(kwargs or {}))


def for_all_members(count: int, function: Callable[[Members], Result]) -> Result:
    results = []

    def inside(marker: torch.Tensor) -> torch.Tensor:
        members = Members(count, maybe_get_level(marker))
        token = current.set(members)
        try:
            with _OwnIndices() if torch.__version__ < "2.13" else nullcontext():
                results.append(function(members))
        finally:
            current.reset(token)
        return marker

    torch.func.vmap(inside)(torch.empty(count))
    return results[0]
