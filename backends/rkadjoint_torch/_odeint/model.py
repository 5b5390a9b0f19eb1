"""The user's state and functions, under torchdiffeq's conventions."""

from collections.abc import Callable, Iterable
from functools import reduce
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from rkadjoint_torch._adapter import TorchAdapter
from rkadjoint_torch._weak import held

State: TypeAlias = Any
"""A tensor, or a tuple of tensors."""

_ADAPTER = TorchAdapter()


def parts_of(state: State) -> tuple[Tensor, ...]:
    return state if isinstance(state, tuple) else (state,)


def is_mapped(times: Tensor) -> bool:
    return torch.func.debug_unwrap(times).shape != times.shape


def values_of(times: Tensor) -> np.ndarray[Any, Any]:
    """Also under a transform of `torch.func`, where `tolist` fails."""
    if is_mapped(times):
        raise ValueError(
            "vmap maps the times, but these options need their values. Use rkadjoint.solve, with "
            "batch='t_eval'."
        )
    return np.asarray(_ADAPTER.to_numpy(times), np.float64)


def in_precision(tensor: Tensor, real: torch.dtype) -> Tensor:
    dtype = real.to_complex() if tensor.is_complex() else real
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


class Layout(NamedTuple):
    kind: Any
    """The type of the tuple, or None for one tensor."""
    shapes: tuple[torch.Size, ...]
    real: torch.dtype
    """The precision in which the user sees all parts."""
    device: torch.device

    @staticmethod
    def of(y0: State) -> "Layout":
        parts = parts_of(y0)
        if not (parts and all(isinstance(part, Tensor) for part in parts)):
            raise TypeError(f"y0 is {y0!r}. Give a tensor, or a tuple of tensors.")
        real = reduce(torch.promote_types, (part.dtype for part in parts)).to_real()
        if not real.is_floating_point:
            raise TypeError(f"y0 is of type {real}. Give floating-point numbers.")
        kind = type(y0) if isinstance(y0, tuple) else None
        return Layout(kind, tuple(part.shape for part in parts), real, parts[0].device)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(prod, self.shapes))

    def built(self, parts: Iterable[Any]) -> State:
        if self.kind is None:
            return next(iter(parts))
        return getattr(self.kind, "_make", tuple)(parts)

    def map(self, function: Callable[..., Any], *states: State) -> State:
        return self.built(map(function, *map(parts_of, states)))

    def cast(self, state: State, real: torch.dtype | None = None) -> State:
        """By default, to the user's precision."""
        return self.built([in_precision(part, real or self.real) for part in parts_of(state)])

    def split(self, flat: Tensor) -> State:
        """Any components that follow the state are dropped."""
        pieces = flat[: sum(self.sizes)].split(self.sizes)
        return self.built(map(torch.reshape, pieces, self.shapes))


class Function:
    """Calls a function of the user's in the user's precision, whatever that of the solve."""

    def __init__(self, function: Callable[..., Any], layout: Layout) -> None:
        # The native engine looks behind this name for the model, to remember what it found.
        self.__wrapped__, self.layout = held(function), layout

    def __call__(self, t: Tensor, y: State) -> Any:
        if t.dtype != self.layout.real:
            t, y = t.to(self.layout.real), self.layout.cast(y)
        return self.__wrapped__(t, y)


class Rate(Function):
    """Its slope may broadcast to the state. One that does not fit is left for `solve` to refuse."""

    def __call__(self, t: Tensor, y: State) -> Any:
        slope, shapes = super().__call__(t, y), self.layout.shapes
        if self.layout.kind is None:
            return _broadcast(slope, shapes[0], y)
        if not isinstance(slope, tuple | list) or len(slope) != len(shapes):
            return slope
        return self.layout.built(map(_fitted, slope, shapes, y))


def _fitted(slope: Any, shape: torch.Size, y: Tensor) -> Any:
    """torchdiffeq flattens the parts of a tuple, so only their sizes have to agree."""
    if isinstance(slope, Tensor) and slope.shape != shape and slope.numel() == prod(shape):
        return slope.reshape(shape)
    return _broadcast(slope, shape, y)


def _broadcast(slope: Any, shape: torch.Size, y: Tensor) -> Any:
    if isinstance(slope, float | int):
        return torch.full_like(y, slope)
    if not isinstance(slope, Tensor) or (own := slope.shape) == shape:
        return slope
    spare = max(len(own) - len(shape), 0)
    pairs = zip(reversed(own), reversed(shape), strict=False)
    if prod(own[:spare]) == 1 and all(given in (1, wanted) for given, wanted in pairs):
        return slope.reshape(own[spare:]).expand(shape)
    return slope


def counts_its_calls(func: Any) -> bool:
    """In `nfe`, as torchdiffeq's examples do. Machine code would not keep that count."""
    owner = getattr(func, "__self__", func)
    owners = owner.modules() if isinstance(owner, torch.nn.Module) else [owner]
    return any("nfe" in getattr(x, "__dict__", ()) or hasattr(type(x), "nfe") for x in owners)
