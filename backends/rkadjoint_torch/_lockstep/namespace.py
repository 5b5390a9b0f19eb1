"""The array API for an ensemble's times and counters, which are tensors or plain numbers."""

from collections.abc import Callable
from functools import lru_cache, partial, reduce
from typing import Any

import array_api_compat.torch as xp
import numpy as np
import torch
from torch import Tensor

_CREATING = frozenset({"arange", "eye", "full", "linspace", "ones", "zeros"})
"""The functions that take no array."""
_JOINING = frozenset({"concat", "stack"})
"""The functions whose first argument is a sequence of arrays."""
_OF_ONE_ARRAY = frozenset(
    {"astype", "broadcast_to", "expand_dims", "full_like", "repeat", "reshape", "roll", "tile"}
)
"""The functions of which only the first argument is an array. Of all others, each is."""


@lru_cache(maxsize=256)
def _number(value: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(value, dtype=dtype, device=device)


class MemberNamespace:
    """PyTorch's array API, made to take numbers and NumPy's arrays too.

    Args:
        real: The precision of a float that is not yet a tensor.
        device: Where such a number is put.
    """

    finfo = staticmethod(xp.finfo)

    def __init__(self, real: torch.dtype, device: torch.device) -> None:
        self._real = real
        self._device = device

    def tensor(self, value: Any) -> Tensor:
        """Convert a number, a NumPy array or a list of such things or of tensors."""
        if isinstance(value, Tensor):
            return value
        if type(value) is float:
            return _number(value, self._real, self._device)
        if type(value) is int:
            return _number(value, torch.int64, self._device)
        if isinstance(value, (tuple, list)) and value:
            items = [self.tensor(item) for item in value]
            dtype = reduce(torch.promote_types, (item.dtype for item in items))
            return torch.stack([item.to(dtype) for item in items])
        array = np.array(value)
        real = self._real if array.dtype.kind == "f" else None
        return torch.as_tensor(array, dtype=real, device=self._device)

    def asarray(self, value: Any, dtype: torch.dtype | None = None) -> Tensor:
        return self.tensor(value).to(self._device, dtype)

    # The quickest forms of those that every step calls

    def where(self, condition: Any, a: Any, b: Any) -> Tensor:
        return torch.where(self.tensor(condition), self.tensor(a), self.tensor(b))

    def minimum(self, a: Any, b: Any) -> Tensor:
        return torch.minimum(self.tensor(a), self.tensor(b))

    def maximum(self, a: Any, b: Any) -> Tensor:
        return torch.maximum(self.tensor(a), self.tensor(b))

    def isfinite(self, x: Any) -> Tensor:
        return self.tensor(x).abs() < np.inf

    def clip(self, x: Any, min: Any = None, max: Any = None) -> Tensor:
        if min is not None:
            x = self.maximum(x, min)
        if max is not None:
            x = self.minimum(x, max)
        return x

    def searchsorted(self, ascending: Any, values: Any, *, side: str = "left") -> Tensor:
        entries = self.tensor(ascending)
        column = self.tensor(values)[..., None]
        is_before = entries <= column if side == "right" else entries < column
        return is_before.sum(-1)

    # All others

    def __getattr__(self, name: str) -> Any:
        found = getattr(xp, name)
        if not callable(found):
            return found
        if name in _CREATING:
            return partial(self._create, found)
        if name in _JOINING:
            return lambda arrays, **options: found([*map(self.tensor, arrays)], **options)
        if name in _OF_ONE_ARRAY:
            return lambda x, *rest, **options: found(self.tensor(x), *rest, **options)
        return lambda *arrays, **options: found(*map(self.tensor, arrays), **options)

    def _create(self, function: Callable[..., Tensor], *arguments: Any, **options: Any) -> Tensor:
        """Make a tensor on our device, and in our precision unless a dtype is given."""
        if options.get("dtype") is None:
            gives_floats = function(*arguments, **{**options, "device": "cpu"}).is_floating_point()
            options["dtype"] = self._real if gives_floats else None
        return function(*arguments, **{**options, "device": self._device})
