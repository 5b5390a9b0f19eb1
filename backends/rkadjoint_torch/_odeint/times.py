"""Reading and checking the times of a call."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rkadjoint_torch._adapter import TorchAdapter
from rkadjoint_torch._devices import fitting_dtype, on_the_host
from rkadjoint_torch._transforms import is_mapped

_ADAPTER = TorchAdapter()


def values_of(times: Tensor) -> NDArray[np.float64]:
    """The values of some times, also under a transform of `torch.func`, where `tolist` fails."""
    if is_mapped(times):
        raise ValueError(
            "vmap maps the times, but these options need their values. Use rkadjoint.solve, with "
            "batch='t_eval'."
        )
    return np.asarray(_ADAPTER.to_numpy(times), np.float64)


def read_times(t: Any) -> Tensor:
    """Check the argument `t`, and return it as a real vector in single or double precision."""
    times = t if isinstance(t, Tensor) else on_the_host(t)
    if times.ndim != 1 or not len(times):
        raise ValueError(f"t has shape {tuple(times.shape)}. Give a vector of one or more times.")
    if times.is_complex():
        times = times.real
    if not times.is_floating_point():
        times = times.to(fitting_dtype(torch.float64, times.device, times.dtype))
    if times.dtype.itemsize < torch.float32.itemsize:
        times = times.float()
    require_monotonic("t", times)
    return times


def require_monotonic(name: str, times: Tensor) -> None:
    """Raise unless the times are finite and run one way. Those that `vmap` maps are let pass."""
    if is_mapped(times):
        return
    values = values_of(times)
    gaps = np.diff(values)
    runs_one_way = (gaps >= 0).all() or (gaps <= 0).all()
    if not (np.isfinite(values).all() and runs_one_way):
        raise ValueError(f"{name} is {values}. Give finite times that increase or decrease.")


def as_jumps(step_t: Any, jump_t: Any) -> Any:
    """Join these two options in the `jumps` of `rka.solve`. Only `jump_t` keeps its gradient."""
    if step_t is None:
        return jump_t
    steps = on_the_host(step_t).detach().reshape(-1)
    if jump_t is None:
        return steps
    jumps = on_the_host(jump_t).reshape(-1)
    if torch.isin(steps, jumps.detach()).any():
        raise ValueError("step_t and jump_t have a time in common. List it in jump_t alone.")
    return torch.cat([steps, jumps])
