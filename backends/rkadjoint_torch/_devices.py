"""What differs between devices: whether they have double precision, and their random generators.

Every tensor that this package makes is given its device by name, so that PyTorch's default device
never moves a solve away from the tensors that it was given.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

CPU = torch.device("cpu")

_TYPES_WITH_DOUBLES = ("cpu", "cuda")
"""Apple's GPUs lack double precision, as do some of Intel's, so no other device is trusted."""
_IN_SINGLE = {torch.float64: torch.float32, torch.complex128: torch.complex64}


def fitting_dtype(dtype: torch.dtype, device: torch.device, in_use: torch.dtype) -> torch.dtype:
    """`dtype`, or its counterpart in single precision if the device may lack double precision.

    Args:
        dtype: The one that is wanted.
        device: Where the tensor is to lie.
        in_use: The dtype of a tensor that lies there already, which may show that doubles work.
    """
    if device.type in _TYPES_WITH_DOUBLES or in_use in _IN_SINGLE:
        return dtype
    return _IN_SINGLE.get(dtype, dtype)


def default_device_for(dtype: torch.dtype) -> torch.device:
    """The device for numbers that come with no tensor: the default one, if it has their dtype."""
    device = torch.get_default_device()
    return device if fitting_dtype(dtype, device, torch.float32) == dtype else CPU


def moved(tensor: Tensor, device: torch.device, in_use: torch.dtype) -> Tensor:
    """Move a tensor to a device, in the `fitting_dtype`."""
    return tensor.to(fitting_dtype(tensor.dtype, device, in_use)).to(device)


def beside(values: Any, like: Tensor) -> Tensor:
    """Copy a NumPy array or a number to the device of `like`, in the `fitting_dtype`."""
    return moved(torch.from_numpy(np.array(values)), like.device, like.dtype)


def on_the_host(values: Any) -> Tensor:
    """Convert a tensor, an array or numbers to double precision on the CPU. A graph is kept."""
    if isinstance(values, Tensor):
        # It is moved first, since its device may be unable to convert it.
        return values.to(device="cpu", copy=True).double()
    return torch.as_tensor(values, dtype=torch.float64, device="cpu")


class DeviceGenerator(NamedTuple):
    """The default generator of an accelerator, which not every kind offers as an object."""

    device: torch.device

    def get_state(self) -> Tensor:
        return getattr(torch, self.device.type).get_rng_state(self.device)

    def set_state(self, state: Tensor) -> None:
        getattr(torch, self.device.type).set_rng_state(state, self.device)


Generator: TypeAlias = torch.Generator | DeviceGenerator


def default_generators(device: torch.device) -> list[Generator]:
    """The generators from which a model on a device draws, unless it names one."""
    generators: list[Generator] = [torch.default_generator]
    if device.type != "cpu" and hasattr(getattr(torch, device.type, None), "get_rng_state"):
        generators.append(DeviceGenerator(device))
    return generators
