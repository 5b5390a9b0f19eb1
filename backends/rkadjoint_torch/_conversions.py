"""How the core reads PyTorch's tensors, dtypes and modules, and makes tensors of its own."""

from typing import Any

import numpy as np
import torch

from rkadjoint.backend import Array, Conversions
from rkadjoint_torch import _containers, _devices, _transforms

TRACED = (
    "torch.jit.trace cannot record a solve, whose steps depend on the data. Call it without "
    "tracing (in Pyro, with jit_compile=False)."
)
_TORCH_DTYPES: dict[np.dtype[Any], torch.dtype] = {
    np.dtype("float32"): torch.float32,
    np.dtype("float64"): torch.float64,
    np.dtype("complex64"): torch.complex64,
    np.dtype("complex128"): torch.complex128,
}
_NUMPY_DTYPES = {dtype: numpy_dtype for numpy_dtype, dtype in _TORCH_DTYPES.items()}


class TorchConversions(Conversions):
    """The conversions for tensors. A module counts as a container of its parameters."""

    def is_container(self, value: object) -> bool:
        return isinstance(value, torch.nn.Module)

    def flatten(self, tree: Any) -> tuple[list[Any], Any]:
        if torch.jit.is_tracing():  # type: ignore[attr-defined]
            raise NotImplementedError(TRACED)
        return _containers.expanded(*super().flatten(tree))

    def is_traced(self, array: Array) -> bool:
        return isinstance(array, torch.Tensor) and _transforms.is_traced(array)

    def dtype(self, dtype: np.dtype[Any], argument: str | None = None) -> Any:
        return _TORCH_DTYPES[dtype]

    def numpy_dtype(self, array: Array) -> np.dtype[Any] | None:
        if array.dtype in _NUMPY_DTYPES:
            return _NUMPY_DTYPES[array.dtype]
        if array.dtype.is_floating_point or array.dtype.is_complex:
            return np.dtype("float16")
        return None

    def asarray(self, value: Any, dtype: Any, like: Array | None) -> Array:
        tensor = torch.tensor(np.array(value), dtype=dtype, device="cpu")
        if like is None:
            return tensor.to(_devices.default_device_for(tensor.dtype))
        if not isinstance(like, torch.Tensor) or like.is_cpu:
            return tensor
        return _devices.moved(tensor, like.device, like.dtype)

    def adopt(self, array: Any, like: Array) -> Array:
        tensor = torch.from_numpy(array)
        return tensor if like.is_cpu else _devices.moved(tensor, like.device, like.dtype)
