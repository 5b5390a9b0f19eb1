"""The contract between the core and an AD framework."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from array_api_compat import array_namespace, is_array_api_obj

from rkadjoint._adapters import trees
from rkadjoint._adapters.control import Control, Function
from rkadjoint._typing import Array, Arrays, Namespace, Pullback

Built = TypeVar("Built")

NOT_A_FUNCTION = (
    "The model is random or stateful: two calls with the same arguments need not agree, so it "
    "has no gradient. Draw any noise beforehand and pass it in params, and put modules with "
    "dropout or batch norm in eval mode."
)
WRITES_TO_ARGUMENT = "The model writes to one of its arguments. Return a new array instead."


class Captured(NamedTuple):
    """A user's function made pure, and what one call of it showed."""

    function: Callable[..., Array]
    """Takes the original arguments, then `arrays`."""
    arrays: Arrays
    """What the function closes over and the framework is tracing."""
    shape: tuple[int, ...]
    footprint: int
    """How many array elements a call computes from its first two arguments."""
    fault: str | None = None
    """Why the function must not be differentiated."""
    replays: bool = False
    """Whether it is safe, and quicker, to record its pullback once for all stages."""
    best_lanes: int | None = None
    """How many lanes to pull back together, if few are quicker than many."""


class Adapter(ABC):
    """What rkadjoint needs of an AD framework.

    A working adapter sets `name` and `xp` and defines `vjp`. It may also override `owns`,
    `vmap`, `map_lanes`, `jvp` and `to_numpy`, whose defaults are loops and DLPack. The other
    methods serve the built-in adapters and are not part of the public interface.

    Attributes:
        name: What `backend=` and messages call it.
        xp: The array API namespace of its arrays.
    """

    name: str
    xp: Namespace

    @abstractmethod
    def vjp(self, function: Callable[..., Array], *primals: Array) -> tuple[Array, Pullback]:
        """Evaluate `function(*primals)`, and return the result and its pullback.

        The pullback maps a cotangent of the result to a tuple with one cotangent for each primal,
        in which None stands for zero. It may be called many times.
        """

    def owns(self, value: object) -> bool:
        """Whether `value` is an array of this framework."""
        return is_array_api_obj(value) and array_namespace(value) is self.xp

    def to_numpy(self, array: Array) -> Any:
        """The values of `array` as a NumPy array, or None while they are not known."""
        return np.from_dlpack(array)

    def vmap(self, function: Callable[..., Array], batched: Arrays, shared: Arrays) -> Array:
        """Stack `function(*members, *shared)` over the leading axis of the `batched` arrays."""
        members = zip(*map(self.traced_xp.unstack, batched), strict=True)
        return self.traced_xp.stack([function(*member, *shared) for member in members])

    def map_lanes(self, linear: Callable[..., Arrays], *lanes: Array) -> Arrays:
        """Apply a linear function, such as a pullback, along the leading axis of `lanes`."""
        results = [linear(*lane) for lane in zip(*map(self.traced_xp.unstack, lanes), strict=True)]
        columns = zip(*results, strict=True)
        return tuple(None if c[0] is None else self.traced_xp.stack(c) for c in columns)

    def jvp(
        self, function: Callable[..., Array], primals: Arrays, tangents: Arrays
    ) -> tuple[Array, Array]:
        """`function(*primals)` and its derivatives along `tangents`, which have a lane axis."""
        xp = self.traced_xp
        value, pullback = self.vjp(function, *primals)
        size, lanes = int(np.prod(value.shape)), tangents[0].shape[0]
        basis = self._convert(np.eye(size).reshape(size, *value.shape), value.dtype, value)

        def along(seeds: Array) -> Array:
            total = self._convert(np.zeros((lanes, size)), value.dtype, value)
            for rows, tangent in zip(self.map_lanes(pullback, seeds), tangents, strict=True):
                if rows is not None:
                    rows = xp.reshape(rows, (1, size, -1))
                    total = total + self._pair(rows, xp.reshape(tangent, (lanes, 1, -1)))
            return total

        derivative = along(basis)
        if self.xp.isdtype(value.dtype, "complex floating"):
            derivative = derivative + 1j * along(basis * (1j if self._conjugates else -1j))
        return value, xp.reshape(derivative, (lanes, *value.shape))

    # What follows is internal.

    _conjugates = False
    """Whether cotangents pair with tangents as Re(conj(a) b) rather than Re(a b)."""

    _deferral_threshold = 4096
    """The number of parameter cotangents below which deferring their pullback does not pay."""

    _compiles_by_default = False

    @property
    def traced_xp(self) -> Namespace:
        """The namespace for arrays that the framework may be tracing."""
        return self.xp

    def _jvp_by_transposition(
        self, value: Array, pullback: Pullback, tangents: Arrays
    ) -> tuple[Array, Array]:
        """For a framework whose pullbacks are differentiable: the pullback of the pullback."""
        zero = self.traced_xp.zeros_like(value)
        used, transposed = self._vjp_of_many(pullback, zero)
        derivative = None
        if used:
            (derivative,) = self.map_lanes(transposed, *(tangents[i] for i in used))
        if derivative is None:
            return value, self.xp.broadcast_to(zero, (tangents[0].shape[0], *value.shape))
        return value, derivative

    def _vjp_of_many(
        self, function: Callable[[Array], Arrays], primal: Array
    ) -> tuple[list[int], Callable[..., Arrays]]:
        """Which results depend on `primal`, and the pullback from the cotangents of those."""
        raise NotImplementedError

    def _pair(self, cotangents: Array, tangents: Array) -> Array:
        """The real inner product over the last axis."""
        xp = self.traced_xp
        product = (xp.conj(cotangents) if self._conjugates else cotangents) * tangents
        return xp.sum(xp.real(product), axis=-1)

    def _is_inexact(self, dtype: Any) -> bool:
        return self.xp.isdtype(dtype, ("real floating", "complex floating"))

    def _control(self, dtype: Any, device: Any, compile: bool) -> Control:
        if compile:
            raise ValueError(
                f"compile is True, but backend {self.name!r} has no compiler. "
                "Leave compile unset, or use backend='jax' or 'torch'."
            )
        return cached_control(Control, self, dtype, device)

    def _device(self, array: Array) -> Any:
        return getattr(array, "device", None)

    def _dtype(self, dtype: np.dtype[Any], argument: str | None) -> Any:
        """The framework's version of a NumPy dtype, which `argument` has if it is no default."""
        return getattr(self.xp, dtype.name)

    def _numpy_dtype(self, array: Array) -> np.dtype[Any] | None:
        """The dtype of a floating-point array as NumPy's, and None for any other array."""
        for name in ("float64", "float32", "complex128", "complex64", "float16"):
            if array.dtype == getattr(self.xp, name, None):
                return np.dtype(name)
        return np.dtype("float16") if self._is_inexact(array.dtype) else None

    def _convert(self, value: Any, dtype: Any, like: Array | None) -> Array:
        """A NumPy array or a number as an array of the framework, on the device of `like`."""
        device = None if like is None else self._device(like)
        return self.xp.asarray(np.array(value), dtype=dtype, device=device)

    def _stack_numbers(self, items: Any) -> Array | None:
        """A list of plain real numbers as a vector, if there is a quick way."""
        return None

    def _as_input(self, value: Any, dtype: Any, like: Array | None) -> Array:
        """Like `_convert`, for a function from `_compile`, which may convert it more quickly."""
        return self._convert(value, dtype, like)

    def _claims(self, value: object) -> bool:
        """Whether `value` is an array, a container or a module of this framework."""
        return self.owns(value)

    def _astype(self, array: Array, dtype: Any) -> Array:
        return array if array.dtype == dtype else self.traced_xp.astype(array, dtype)

    def _is_traced(self, array: Array) -> bool:
        """Whether the framework is differentiating, batching or compiling `array`."""
        return False

    def _held(self, f: Any) -> Any:
        """`f`, in the form in which a result may hold on to it."""
        return f

    def _flatten(self, tree: Any) -> tuple[list[Any], Any]:
        return trees.flatten(tree)

    def _capture(
        self, function: Callable[..., Array], arguments: Arrays, compile: bool
    ) -> Captured:
        """Try `function` out on `arguments`: a time, a state and parameters."""
        value = function(*arguments)
        return Captured(function, (), tuple(value.shape), 4 * int(np.prod(value.shape)))

    def _native_engine(self, optional: bool) -> Any:
        """An `Engine` for one call, or None if this framework's functions have no recorder."""
        return None

    def _prepare(
        self, key: Callable[[], Hashable], build: Callable[[], tuple[Built, Arrays]]
    ) -> tuple[Built, Arrays]:
        """`build()`, or what it gave for an equal `key()` if the adapter keeps compiled code."""
        return build()

    def _fingerprint(self, value: Any) -> Hashable:
        """A key that changes whenever a function or object could behave differently."""
        raise NotImplementedError

    def _compile(self, function: Function, compile: bool) -> Function:
        """Make one program of a function of arrays."""
        return function

    def _running(self) -> AbstractContextManager[Any]:
        """The state that the framework must be in, on this thread, while the core runs."""
        return nullcontext()

    def _double_precision(self) -> AbstractContextManager[Any]:
        """A context in which the framework allows float64."""
        return nullcontext()

    def _wait_for(self, results: Any) -> None:  # noqa: B027
        """Return once a `Sensitivities` has been computed."""

    def _use_one_thread(self) -> None:  # noqa: B027
        """Keep the kernels that this worker thread calls on this thread."""

    def _apply(self, operation: Any, inputs: Arrays) -> Arrays:
        """Run an `Operation` so that the framework knows its derivatives."""
        return operation.run(inputs)


@lru_cache(maxsize=64)
def cached_control(kind: type[Control], adapter: Adapter, dtype: Any, device: Any) -> Control:
    return kind(adapter, dtype, device)
