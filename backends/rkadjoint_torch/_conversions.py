"""PyTorch's tensors, dtypes and modules."""

from typing import Any

import numpy as np
import torch

from rkadjoint.backend import Array, Conversions
from rkadjoint_torch import _containers, _transforms

TRACED = (
    "torch.jit.trace cannot record a solve, whose steps depend on the data. Call it without "
    "tracing (in Pyro, with jit_compile=False)."
)
_DTYPES = {
    np.dtype(name): getattr(torch, name)
    for name in ("float32", "float64", "complex64", "complex128")
}
_NUMPY_DTYPES = {dtype: numpy for numpy, dtype in _DTYPES.items()}


class TorchConversions(Conversions):
    def is_container(self, value: object) -> bool:
        return isinstance(value, torch.nn.Module)

    def flatten(self, tree: Any) -> tuple[list[Any], Any]:
        if torch.jit.is_tracing():  # type: ignore[attr-defined]
            raise NotImplementedError(TRACED)
        return _containers.expanded(*super().flatten(tree))

    def is_traced(self, array: Array) -> bool:
        return isinstance(array, torch.Tensor) and _transforms.is_traced(array)

    def dtype(self, dtype: np.dtype[Any], argument: str | None = None) -> Any:
        return _DTYPES[dtype]

    def numpy_dtype(self, array: Array) -> np.dtype[Any] | None:
        inexact = array.dtype.is_floating_point or array.dtype.is_complex
        return _NUMPY_DTYPES.get(array.dtype, np.dtype("float16") if inexact else None)

    def asarray(self, value: Any, dtype: Any, like: Array | None) -> Array:
        return torch.tensor(np.array(value), dtype=dtype, device=getattr(like, "device", None))

    def adopt(self, array: Any, like: Array) -> Array:
        return torch.from_numpy(array).to(like.device)
