"""Derivatives and batching: the one part of the contract that every backend writes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from array_api_compat import array_namespace, is_array_api_obj

from rkadjoint._contract.conversions import Conversions
from rkadjoint._contract.loops import Loops
from rkadjoint._contract.registration import Registration
from rkadjoint._typing import Array, Arrays, Namespace, Pullback


class Adapter(ABC):
    """What rkadjoint needs of an AD framework.

    A working adapter sets `name` and `xp` and defines `vjp`. It may also override `owns`,
    `vmap`, `map_lanes`, `jvp` and `to_numpy`, whose defaults are loops and DLPack, and the parts
    `conversions`, `loops` and `registration`, which `rkadjoint.backend` describes.

    Attributes:
        name: What `backend=` and messages call it.
        xp: The array API namespace of its arrays.
        conjugates: Whether cotangents pair with tangents as Re(conj(a) b) rather than Re(a b).
    """

    name: str
    xp: Namespace
    conjugates = False

    @property
    def traced_xp(self) -> Namespace:
        """The namespace for arrays that the framework may be tracing. It takes plain ones too."""
        return self.xp

    @abstractmethod
    def vjp(self, function: Callable[..., Array], *primals: Array) -> tuple[Array, Pullback]:
        """Evaluate `function(*primals)`, and return the result and its pullback.

        The pullback maps a cotangent of the result to a tuple with one cotangent for each primal,
        in which None stands for zero. It may be called many times.
        """

    def vjp_to_keep(self, function: Callable[..., Array], *primals: Array) -> tuple[Array, Any]:
        """Evaluate `function(*primals)`, and return the result and what to keep for its pullback.

        That is the pullback itself, unless the loops `keeps_activations`. It is then a tuple of
        arrays, which may be empty.
        """
        return self.vjp(function, *primals)

    def kept_pullback(self, kept: Any, function: Callable[..., Array], *primals: Array) -> Pullback:
        """The pullback, from what `vjp_to_keep` gave for that function and those primals."""
        return kept

    def owns(self, value: object) -> bool:
        """Whether `value` is an array of this framework, traced or not."""
        return is_array_api_obj(value) and array_namespace(value) is self.xp

    def to_numpy(self, array: Array) -> Any:
        """The values of `array` as a NumPy array, or None while they are not known.

        It is given traced arrays too.
        """
        return np.from_dlpack(array)

    def vmap(self, function: Callable[..., Array], batched: Arrays, shared: Arrays) -> Array:
        """Stack `function(*members, *shared)` over the leading axis of the `batched` arrays."""
        members = zip(*map(self.traced_xp.unstack, batched), strict=True)
        return self.traced_xp.stack([function(*member, *shared) for member in members])

    def map_lanes(self, linear: Callable[..., Arrays], *lanes: Array) -> Arrays:
        """Apply a linear function, such as a pullback, along the leading axis of `lanes`."""
        xp = self.traced_xp
        each_lane = zip(*map(xp.unstack, lanes), strict=True)
        results = [linear(*lane) for lane in each_lane]
        each_result = zip(*results, strict=True)
        return tuple(None if parts[0] is None else xp.stack(parts) for parts in each_result)

    def jvp(
        self, function: Callable[..., Array], primals: Arrays, tangents: Arrays
    ) -> tuple[Array, Array]:
        """Evaluate `function(*primals)` and its derivatives along `tangents`.

        Each tangent, and the derivative, has a leading axis of lanes. The default builds the whole
        Jacobian from pullbacks.
        """
        xp = self.traced_xp
        value, pullback = self.vjp(function, *primals)
        size = int(np.prod(value.shape))
        lanes = tangents[0].shape[0]
        unit_vectors = np.eye(size).reshape(size, *value.shape)
        basis = self.conversions.asarray(unit_vectors, value.dtype, value)

        def along(seeds: Array) -> Array:
            total = self.conversions.asarray(np.zeros((lanes, size)), value.dtype, value)
            for rows, tangent in zip(self.map_lanes(pullback, seeds), tangents, strict=True):
                if rows is not None:
                    rows = xp.reshape(rows, (1, size, -1))
                    total = total + inner_product(self, rows, xp.reshape(tangent, (lanes, 1, -1)))
            return total

        derivative = along(basis)
        if self.xp.isdtype(value.dtype, "complex floating"):
            imaginary_seed = 1j if self.conjugates else -1j
            derivative = derivative + 1j * along(basis * imaginary_seed)
        return value, xp.reshape(derivative, (lanes, *value.shape))

    def has_forward_derivative(self, function: Callable[..., Array], primals: Arrays) -> bool:
        """Whether `jvp` is as quick as `vjp` for this function, and is sure to agree with it.

        That is not so if the function has a backward rule of the user's. Only where it is true may
        `mode="auto"` choose the tangent.
        """
        return False

    @cached_property
    def conversions(self) -> Conversions:
        """The part that reads the arguments."""
        return Conversions(self.xp)

    @cached_property
    def registration(self) -> Registration:
        """The part that joins `solve` to the framework's own transformations."""
        return Registration()

    def loops(self, dtype: Any, device: Any, compile: bool) -> Loops:
        """Make the part that runs the solver's loops, for states of one dtype on one device."""
        if compile:
            raise ValueError(
                f"compile is True, but backend {self.name!r} has no compiler. "
                "Leave compile unset, or use backend='jax' or 'torch'."
            )
        return Loops(self, dtype, device)


def inner_product(adapter: Adapter, cotangents: Array, tangents: Array) -> Array:
    """The real inner product over the last axis, by the framework's convention for conjugates."""
    xp = adapter.traced_xp
    if adapter.conjugates:
        cotangents = xp.conj(cotangents)
    return xp.sum(xp.real(cotangents * tangents), axis=-1)


def is_inexact(adapter: Adapter, array: Array) -> bool:
    """Whether `array` holds real or complex floating-point numbers."""
    return adapter.conversions.numpy_dtype(array) is not None


def astype(adapter: Adapter, array: Array, dtype: Any) -> Array:
    """Convert `array` to `dtype`, without a copy if it has that already."""
    return array if array.dtype == dtype else adapter.traced_xp.astype(array, dtype)
