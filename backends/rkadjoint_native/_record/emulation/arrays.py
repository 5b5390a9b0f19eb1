"""The operators and methods of NumPy's arrays, for a class that emulates them."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

_METHODS_WITH_A_FUNCTION = frozenset(
    {"all", "any", "argmax", "argmin", "argpartition", "argsort", "choose", "clip", "cumprod"}
    | {"cumsum", "diagonal", "dot", "max", "mean", "min", "nonzero", "prod", "ravel", "repeat"}
    | {"round", "searchsorted", "squeeze", "std", "sum", "swapaxes", "take", "trace", "var"}
)
"""The methods for which `a.name(...)` is `np.name(a, ...)`."""


class Caller(Protocol):
    """What an emulated array hands NumPy's functions to. `Emulation` is one."""

    array_api: Any

    def call(self, function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        """Call a library's function on arguments among which are emulated arrays."""


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    """Make the special method of an operator, which stands for `ufunc`."""

    def method(self: "EmulatedArray", *other: Any) -> Any:
        # This is how a class such as a sparse matrix asks NumPy's arrays to give way to it.
        if other and getattr(type(other[0]), "__array_ufunc__", True) is None:
            return NotImplemented
        return self._operate(ufunc, (*other, self) if reflected else (self, *other))

    return method


def _in_place(ufunc: np.ufunc) -> Callable[..., Any]:
    """Make the special method of an augmented assignment, such as `+=`."""

    def method(self: "EmulatedArray", other: Any) -> Any:
        if not isinstance(self, np.ndarray):
            # A number cannot be changed, so Python goes on to the plain operator.
            return NotImplemented
        return self.emulation.call(ufunc, (self, other), {"out": self})

    return method


def _part(function: Callable[..., Any]) -> property:
    """Make a property such as `real`, which is a view that can be assigned to."""

    def read(self: "EmulatedArray") -> Any:
        return self._apply(function)

    def write(self: "EmulatedArray", values: Any) -> None:
        read(self)[...] = values

    return property(read, write)


class EmulatedArray:
    """A base for arrays and numbers that turn all that is done to them into NumPy's functions.

    A subclass supplies the attributes below, indexing and `plain`. Its `__class__` should be the
    type that it stands for: `isinstance` believes that, while C code does not and finds no value.
    """

    __slots__ = ()

    emulation: Caller
    shape: tuple[int, ...]
    ndim: int
    size: int
    dtype: np.dtype[Any]
    device = "cpu"
    # A masked array gives way to an operand with a higher priority.
    __array_priority__ = 100.0

    def plain(self) -> Any:
        """Return the value as NumPy's own read-only array or number, or raise if it is hidden."""
        raise NotImplementedError

    def __getitem__(self, index: Any) -> Any:
        raise NotImplementedError

    def __setitem__(self, index: Any, values: Any) -> None:
        raise NotImplementedError

    def _apply(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        return self.emulation.call(function, (self, *arguments), options)

    def _operate(self, ufunc: np.ufunc, operands: tuple[Any, ...]) -> Any:
        return self.emulation.call(ufunc, operands, {})

    # NumPy's protocols

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        function = ufunc if method == "__call__" else getattr(ufunc, method)
        return self.emulation.call(function, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return self.emulation.call(function, arguments, options)

    def __array_namespace__(self, api_version: str | None = None) -> Any:
        return self.emulation.array_api

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not (hasattr(np.ndarray, name) or hasattr(np, name)):
            raise AttributeError(f"An array has no attribute {name!r}.")
        function: Any = getattr(np, name, None)
        # A ufunc looks for a method of its own name on each entry of an array of objects.
        if name in _METHODS_WITH_A_FUNCTION or isinstance(function, np.ufunc):
            return lambda *arguments, **options: self._apply(function, *arguments, **options)
        if not hasattr(np.ndarray, name):
            raise AttributeError(f"An array has no attribute {name!r}.")
        return getattr(self.plain(), name)

    # Attributes and methods that differ from NumPy's functions

    real = _part(np.real)
    imag = _part(np.imag)

    @property
    def T(self) -> Any:
        return self._apply(np.transpose)

    @property
    def mT(self) -> Any:
        return self._apply(np.matrix_transpose)

    @property
    def flat(self) -> "FlatIterator":
        return FlatIterator(self)

    @flat.setter
    def flat(self, values: Any) -> None:
        FlatIterator(self)[:] = values

    def astype(self, dtype: Any, order: str = "K", *, copy: bool = True, **_: Any) -> Any:
        converted = self._apply(np.array, dtype, order=order, copy=True if copy else None)
        return converted if isinstance(self, np.ndarray) else converted[()]

    def conjugate(self) -> Any:
        return self._apply(np.conjugate) if self.dtype.kind == "c" else self

    conj = conjugate

    def copy(self, order: str = "C") -> Any:
        return self._apply(np.copy, order=order) if isinstance(self, np.ndarray) else self

    def fill(self, value: Any) -> None:
        self[...] = value

    def flatten(self, order: str = "C") -> Any:
        return self._apply(np.ravel, order).copy()

    def reshape(self, *shape: Any, **options: Any) -> Any:
        return self._apply(np.reshape, shape[0] if len(shape) == 1 else shape, **options)

    def sort(self, *arguments: Any, **options: Any) -> None:
        self[...] = self._apply(np.sort, *arguments, **options)

    def partition(self, *arguments: Any, **options: Any) -> None:
        self[...] = self._apply(np.partition, *arguments, **options)

    def put(self, *arguments: Any, **options: Any) -> None:
        self._apply(np.put, *arguments, **options)

    def transpose(self, *axes: Any) -> Any:
        return (
            self._apply(np.transpose, axes) if len(axes) > 1 else self._apply(np.transpose, *axes)
        )

    def view(self, *arguments: Any, **options: Any) -> Any:
        if arguments or options:
            raise NotImplementedError("An array cannot be viewed as another type. Use astype.")
        return self[...]

    def item(self, *index: Any) -> Any:
        if len(index) > 1:
            return self[index]
        if not index and self.size != 1:
            raise ValueError("can only convert an array of size 1 to a Python scalar")
        return self._apply(np.ravel)[index[0] if index else 0]

    def tolist(self) -> Any:
        if not self.ndim:
            return self.item()
        return [self[k].tolist() for k in range(self.shape[0])]

    # Python's protocols

    def __copy__(self) -> Any:
        return self.copy("K")

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy("K")

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.plain().__reduce_ex__(protocol)

    def __float__(self) -> float:
        return float(self.plain())

    def __complex__(self) -> complex:
        return complex(self.plain())

    def __hash__(self) -> int:
        return hash(self.plain())

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __rdivmod__(self, other: Any) -> tuple[Any, Any]:
        return other // self, other % self

    __add__ = _operator(np.add)
    __radd__ = _operator(np.add, reflected=True)
    __iadd__ = _in_place(np.add)
    __sub__ = _operator(np.subtract)
    __rsub__ = _operator(np.subtract, reflected=True)
    __isub__ = _in_place(np.subtract)
    __mul__ = _operator(np.multiply)
    __rmul__ = _operator(np.multiply, reflected=True)
    __imul__ = _in_place(np.multiply)
    __truediv__ = _operator(np.divide)
    __rtruediv__ = _operator(np.divide, reflected=True)
    __itruediv__ = _in_place(np.divide)
    __floordiv__ = _operator(np.floor_divide)
    __rfloordiv__ = _operator(np.floor_divide, reflected=True)
    __ifloordiv__ = _in_place(np.floor_divide)
    __mod__ = _operator(np.remainder)
    __rmod__ = _operator(np.remainder, reflected=True)
    __imod__ = _in_place(np.remainder)
    __pow__ = _operator(np.power)
    __rpow__ = _operator(np.power, reflected=True)
    __ipow__ = _in_place(np.power)
    __matmul__ = _operator(np.matmul)
    __rmatmul__ = _operator(np.matmul, reflected=True)
    __imatmul__ = _in_place(np.matmul)
    __and__ = _operator(np.bitwise_and)
    __rand__ = _operator(np.bitwise_and, reflected=True)
    __iand__ = _in_place(np.bitwise_and)
    __or__ = _operator(np.bitwise_or)
    __ror__ = _operator(np.bitwise_or, reflected=True)
    __ior__ = _in_place(np.bitwise_or)
    __xor__ = _operator(np.bitwise_xor)
    __rxor__ = _operator(np.bitwise_xor, reflected=True)
    __ixor__ = _in_place(np.bitwise_xor)
    __neg__ = _operator(np.negative)
    __pos__ = _operator(np.positive)
    __abs__ = _operator(np.absolute)
    __invert__ = _operator(np.invert)
    __lt__ = _operator(np.less)
    __le__ = _operator(np.less_equal)
    __gt__ = _operator(np.greater)
    __ge__ = _operator(np.greater_equal)
    __eq__ = _operator(np.equal)
    __ne__ = _operator(np.not_equal)


class FlatIterator:
    """The `flat` of an emulated array: its entries in C order, to read or to assign to."""

    def __init__(self, array: EmulatedArray) -> None:
        self._array = array

    def __len__(self) -> int:
        return self._array.size

    def __iter__(self) -> Iterator[Any]:
        return map(self._array.__getitem__, np.ndindex(self._array.shape))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.asarray(self.copy(), dtype)

    def copy(self) -> Any:
        return self._array.flatten()

    def __getitem__(self, index: Any) -> Any:
        return self.copy()[index]

    def __setitem__(self, index: Any, values: Any) -> None:
        array = self._array
        positions = np.ravel(np.arange(array.size)[index])
        if isinstance(values, EmulatedArray) and np.may_share_memory(array, values):
            raise NotImplementedError("An array is assigned to its own flat. Assign a copy.")
        # NumPy repeats the values, or cuts them short, to fit.
        values = array.emulation.call(np.resize, (values, positions.size), {})
        array[None][np.unravel_index(positions, (1, *array.shape))] = values
