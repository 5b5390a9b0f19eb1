"""The members that are being run together, and which of them the present branch concerns."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rkadjoint.backend import Scalar
from rkadjoint_torch import _internals
from rkadjoint_torch._interception import Interceptor
from rkadjoint_torch._transforms import is_wrapped

Result = TypeVar("Result")
Flags: TypeAlias = NDArray[np.bool]
"""A truth for each member."""

current_members: ContextVar["LockstepMembers"] = ContextVar("members")


class LockstepMembers:
    """The members of one `vmap`. In it a tensor is one member's, and its `whole` is all of theirs.

    PyTorch has no public way between the two that is quick enough for every step.

    Attributes:
        count: How many there are.
        level: The number of their `vmap` among the transforms that are active.
        active: Those whose results count in the present branch.
        depth: How many linearisations are under way.
    """

    def __init__(self, count: int, marker: Tensor) -> None:
        """`marker` is any tensor that the `vmap` maps."""
        self._add_batch_dim = _internals.find(_internals.ADD_BATCH_DIM)
        self._remove_batch_dim = _internals.find(_internals.REMOVE_BATCH_DIM)
        self._level_of = _internals.find(_internals.LEVEL_OF)
        self.count = count
        self.level: int = self._level_of(marker)
        self.active: Flags = np.ones(count, bool)
        self.depth = 0

    def whole(self, x: Tensor) -> Tensor:
        """Convert one member's tensor to that of all, of shape `(count, *x.shape)`."""
        return self._remove_batch_dim(x, self.level, self.count, 0)

    def each(self, whole: Tensor) -> Tensor:
        """Convert a tensor with a leading axis of members to one member's."""
        return self._add_batch_dim(whole, 0, self.level)

    def differs(self, x: Tensor) -> bool:
        """Whether a tensor may differ between the members."""
        return self._level_of(x) == self.level

    def values(self, scalar: Scalar) -> NDArray[Any]:
        """The value that a number has for each member, of shape `(count,)`."""
        if isinstance(scalar, Tensor):
            return self.whole(scalar).numpy(force=True)
        return np.full(self.count, scalar)

    def among_active(self, condition: Scalar) -> Flags:
        """The active members for which a condition holds."""
        return np.logical_and(self.active, self.values(condition))

    @contextmanager
    def only(self, active: Flags) -> Iterator[None]:
        """Make only these active. The others compute too, but nothing that they compute is kept."""
        outer = self.active
        self.active = active
        try:
            yield
        finally:
            self.active = outer


class _OwnIndices(Interceptor):
    """Lets each member have its own `i` in `x[i]`, which PyTorch before 2.13 does not."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__getitem__:
            x, index = args
            first, *rest = index if type(index) is tuple and index else (index,)
            is_number = torch.is_tensor(first) and not first.ndim and first.dtype is not torch.bool
            if is_number and is_wrapped(first):
                # A list of one index is allowed to differ.
                return x[first[None]][0][tuple(rest)]
        return func(*args, **kwargs) if kwargs else func(*args)


def for_all_members(count: int, function: Callable[[LockstepMembers], Result]) -> Result:
    """Call a function once, under a `vmap` over so many members."""
    results = []

    def inside(marker: Tensor) -> Tensor:
        members = LockstepMembers(count, marker)
        token = current_members.set(members)
        try:
            with _OwnIndices() if torch.__version__ < "2.13" else nullcontext():
                results.append(function(members))
        finally:
            current_members.reset(token)
        return marker

    torch.func.vmap(inside)(torch.empty(count, device="cpu"))
    return results[0]
