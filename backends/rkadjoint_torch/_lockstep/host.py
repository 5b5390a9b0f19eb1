"""The array API for times and counters, which mixes tensors with numbers and NumPy's arrays."""

from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Any

import array_api_compat.torch as xp
import numpy as np
import torch

_MEASURING = frozenset({"arange", "eye", "finfo", "full", "linspace", "ones", "zeros"})
"""Their leading arguments are not arrays."""
_JOINING = frozenset({"concat", "stack"})
_ONE_ARRAY = frozenset(
    {"astype", "broadcast_to", "expand_dims", "full_like", "repeat", "reshape", "roll", "tile"}
)


@lru_cache(maxsize=256)
def _number(value: float, dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    return torch.tensor(value, dtype=dtype, device=device)


class Host:
    """A float that is not yet a tensor takes the precision `real`."""

    def __init__(self, real: torch.dtype, device: torch.device) -> None:
        self._real, self._device = real, device

    def tensor(self, value: Any) -> torch.Tensor:
        if isinstance(value, torch.Tensor):
            return value
        if type(value) in (float, int):
            return _number(value, self._real if type(value) is float else torch.int64, self._device)
        if isinstance(value, tuple | list) and value:
            items = [self.tensor(item) for item in value]
            dtype = reduce(torch.promote_types, (item.dtype for item in items))
            return torch.stack([item.to(dtype) for item in items])
        array = np.array(value)
        real = self._real if array.dtype.kind == "f" else None
        return torch.as_tensor(array, dtype=real, device=self._device)

    def asarray(self, value: Any, dtype: Any = None) -> torch.Tensor:
        return self.tensor(value).to(self._device, dtype)

    # The quickest forms of those that every step calls

    def where(self, condition: Any, a: Any, b: Any) -> torch.Tensor:
        return torch.where(self.tensor(condition), self.tensor(a), self.tensor(b))

    def minimum(self, a: Any, b: Any) -> torch.Tensor:
        return torch.minimum(self.tensor(a), self.tensor(b))

    def maximum(self, a: Any, b: Any) -> torch.Tensor:
        return torch.maximum(self.tensor(a), self.tensor(b))

    def isfinite(self, x: Any) -> torch.Tensor:
        return self.tensor(x).abs() < np.inf

    def clip(self, x: Any, min: Any = None, max: Any = None) -> torch.Tensor:
        x = x if min is None else self.maximum(x, min)
        return x if max is None else self.minimum(x, max)

    def searchsorted(self, ascending: Any, values: Any, *, side: str = "left") -> torch.Tensor:
        ascending, values = self.tensor(ascending), self.tensor(values)[..., None]
        return (ascending <= values if side == "right" else ascending < values).sum(-1)

    def __getattr__(self, name: str) -> Any:
        found = getattr(xp, name)
        return self._taking_numbers(name, found) if callable(found) else found

    def _taking_numbers(self, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            if name in _MEASURING:
                result = function(*arguments, **options)
                is_default = torch.is_tensor(result) and result.is_floating_point()
                if is_default and options.get("dtype") is None:
                    return function(*arguments, **{**options, "dtype": self._real})
                return result
            if name in _JOINING:
                return function([*map(self.tensor, arguments[0])], *arguments[1:], **options)
            count = 1 if name in _ONE_ARRAY else len(arguments)
            return function(*map(self.tensor, arguments[:count]), *arguments[count:], **options)

        return call
