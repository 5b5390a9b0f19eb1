"""The user's state and functions, under torchdiffeq's conventions."""

from collections.abc import Callable, Iterable
from functools import reduce
from math import prod
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from rkadjoint_torch._weak import held

TensorState: TypeAlias = Any
"""A tensor, or a tuple of tensors, which are then its *parts*."""


def parts_of(state: TensorState) -> tuple[Tensor, ...]:
    """The parts of a state. A single tensor is its only one."""
    return state if isinstance(state, tuple) else (state,)


def _in_precision(tensor: Tensor, real: torch.dtype) -> Tensor:
    dtype = real.to_complex() if tensor.is_complex() else real
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


class PartsLayout(NamedTuple):
    """How a state is made up of its parts."""

    container: type | None
    """The type of the tuple, or None for one tensor."""
    shapes: tuple[torch.Size, ...]
    real: torch.dtype
    """The precision in which the user sees all parts."""
    device: torch.device

    @staticmethod
    def of(y0: TensorState) -> "PartsLayout":
        """Check an initial state, and describe it."""
        parts = parts_of(y0)
        if not (parts and all(isinstance(part, Tensor) for part in parts)):
            raise TypeError(f"y0 is {y0!r}. Give a tensor, or a tuple of tensors.")
        real = reduce(torch.promote_types, (part.dtype for part in parts)).to_real()
        if not real.is_floating_point:
            raise TypeError(f"y0 is of type {real}. Give floating-point numbers.")
        container = type(y0) if isinstance(y0, tuple) else None
        return PartsLayout(container, tuple(part.shape for part in parts), real, parts[0].device)

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of entries in each part."""
        return tuple(map(prod, self.shapes))

    def built(self, parts: Iterable[Any]) -> TensorState:
        """Make a state of these parts. A named tuple stays one."""
        if self.container is None:
            return next(iter(parts))
        return getattr(self.container, "_make", tuple)(parts)

    def map(self, function: Callable[..., Any], *states: TensorState) -> TensorState:
        """Apply a function to the corresponding parts of some states."""
        return self.built(map(function, *map(parts_of, states)))

    def cast(self, state: TensorState, real: torch.dtype | None = None) -> TensorState:
        """Convert a state to a precision, by default the user's. A complex part stays complex."""
        precision = self.real if real is None else real
        return self.built([_in_precision(part, precision) for part in parts_of(state)])

    def split(self, flat: Tensor) -> TensorState:
        """Make a state of the leading entries of a vector."""
        pieces = flat[: sum(self.sizes)].split(self.sizes)
        return self.built(map(torch.reshape, pieces, self.shapes))


class InUsersPrecision:
    """A user's function of `(t, y)`, called in the user's precision whatever that of the solve."""

    def __init__(self, function: Callable[..., Any], layout: PartsLayout) -> None:
        # The native engine looks behind this name for the model, to remember what it found.
        self.__wrapped__ = held(function)
        self.layout = layout

    def __call__(self, t: Tensor, y: TensorState) -> Any:
        if t.dtype != self.layout.real:
            t = t.to(self.layout.real)
            y = self.layout.cast(y)
        return self.__wrapped__(t, y)


class Rate(InUsersPrecision):
    """The user's `func`, whose slope may broadcast to the state.

    A slope that does not fit is left for `solve` to refuse.
    """

    def __call__(self, t: Tensor, y: TensorState) -> Any:
        slope = super().__call__(t, y)
        shapes = self.layout.shapes
        if self.layout.container is None:
            return _broadcast(slope, shapes[0], y)
        if not isinstance(slope, (tuple, list)) or len(slope) != len(shapes):
            return slope
        return self.layout.built(map(_fitted, slope, shapes, y))


def _fitted(slope: Any, shape: torch.Size, y: Tensor) -> Any:
    """Give the slope of a part its shape. torchdiffeq flattens parts, so only sizes must agree."""
    if isinstance(slope, Tensor) and slope.shape != shape and slope.numel() == prod(shape):
        return slope.reshape(shape)
    return _broadcast(slope, shape, y)


def _broadcast(slope: Any, shape: torch.Size, y: Tensor) -> Any:
    """Broadcast a slope to the shape of `y` if that can be done, dropping leading axes of 1."""
    if isinstance(slope, (float, int)):
        return torch.full_like(y, slope)
    if not isinstance(slope, Tensor):
        return slope
    own = slope.shape
    if own == shape:
        return slope
    spare_axes = max(len(own) - len(shape), 0)
    pairs = zip(reversed(own), reversed(shape), strict=False)
    if prod(own[:spare_axes]) == 1 and all(given in (1, wanted) for given, wanted in pairs):
        return slope.reshape(own[spare_axes:]).expand(shape)
    return slope


def counts_its_calls(func: Callable[..., Any]) -> bool:
    """Whether a model has a counter `nfe`, as in torchdiffeq's examples."""
    owner = getattr(func, "__self__", func)
    owners = owner.modules() if isinstance(owner, torch.nn.Module) else [owner]
    return any("nfe" in getattr(x, "__dict__", ()) or hasattr(type(x), "nfe") for x in owners)
