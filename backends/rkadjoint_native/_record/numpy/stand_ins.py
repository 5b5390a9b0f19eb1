"""What a model gets in place of numbers and arrays. They have ids on a tape, and no values.

The ids of an array are a NumPy array with its shape and memory order, so NumPy itself decides what
is a view of what. An array may hold constants too, whose ids are negative and whose values are
known. A single one of those comes out as a real number.
"""

from collections.abc import Callable, Iterator
from operator import getitem, setitem
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native._record.emulation.arrays import EmulatedArray
from rkadjoint_native._record.numpy.recording import NumpyRecording, active

PAIR = np.dtype([("real", np.int64), ("imag", np.int64)])
"""The dtype of the ids of complex numbers, each of which is two real ones on the tape."""
PYTHON_NUMBERS = frozenset({bool, int, float, complex})

NEEDS_A_VALUE = (
    "it needs the value of a number that depends on t, y or the parameters, in a function that "
    "cannot be recorded or in an array that it did not make. Write that step with NumPy's or "
    "math's elementary functions, and make the result inside the model."
)
USES_AUTOGRAD = (
    "it uses autograd itself, or a function with a derivative rule of its own. Write all of it "
    "with autograd.numpy."
)


def python_operator(ufunc: np.ufunc, *operands: Any) -> Any:
    """Apply an operator to Python's own numbers, some of which are stand-ins.

    This names the request that the emulation answers, as `getitem` and `setitem` name theirs.
    """
    raise TypeError(f"{ufunc.__name__} of {operands} is not being recorded.")


class StandInSlots:
    """The memory of a stand-in. A class with no more than this can take its place."""

    __slots__ = ("ids", "kind", "tape")


class StandIn(EmulatedArray, StandInSlots):
    """A number or an array on a tape.

    Attributes:
        ids: One id or an array of them, in which a complex number is a `PAIR`.
        kind: The type of its numbers, such as `np.float64`. For one number it may be Python's.
    """

    __slots__ = ()
    emulation = property(lambda self: self.tape.emulation)  # type: ignore[assignment]
    dtype = property(lambda self: np.dtype(self.kind))  # type: ignore[assignment]

    def __init__(self, tape: NumpyRecording, ids: Any, kind: type | None = None) -> None:
        self.tape = tape
        self.ids = ids
        self.kind: Any = tape.dtype.type if kind is None else kind

    @property
    def is_constant(self) -> bool:
        """Whether the values of all its entries are known."""
        return False

    def plain(self) -> Any:
        if not self.is_constant:
            self.tape.refuse(NEEDS_A_VALUE)
        values = _values(self.tape, self.ids, self.kind)
        # A write to this copy would be lost.
        values.flags.writeable = False
        return values

    def value(self) -> Any:
        """Return the values of a constant. This is the earlier name of `plain`."""
        return self.plain()

    @property
    def _trace(self) -> NoReturn:
        """Refuse autograd, whose primitives ask each box for this, and `getval` for `_value`."""
        self.tape.refuse(USES_AUTOGRAD)

    _value = _trace

    def __getitem__(self, index: Any) -> Any:
        return self._apply(getitem, index)

    def item(self, *index: Any) -> Any:
        return as_python_number(super().item(*index))

    def view(self, *arguments: Any, **options: Any) -> Any:
        if arguments or options:
            self.tape.refuse("it views an array as another type. Use astype, real or imag.")
        return super().view() if type(self) is Array else self

    def __repr__(self) -> str:
        return repr(self.plain()) if self.is_constant else self.tape.texts.placeholder()

    def __str__(self) -> str:
        return str(self.plain()) if self.is_constant else self.tape.texts.placeholder()

    def __format__(self, specification: str) -> str:
        if self.is_constant:
            return format(self.plain(), specification)
        return self.tape.texts.placeholder()

    def __int__(self) -> int:
        return int(self.plain())

    def __index__(self) -> int:
        return self.plain().__index__()

    def __round__(self, decimals: int | None = None) -> Any:
        if decimals is None:
            return as_python_number(self._apply(np.rint).astype(int))
        rounded = self._apply(np.round, decimals)
        return as_python_number(rounded) if self.kind in PYTHON_NUMBERS else rounded

    def __floor__(self) -> Any:
        return as_python_number(self._apply(np.floor).astype(int))

    def __ceil__(self) -> Any:
        return as_python_number(self._apply(np.ceil).astype(int))

    def __trunc__(self) -> Any:
        return as_python_number(self.astype(int))


_WITH_DOUBLE = (np.float64, float, int, np.int64)
_NUMPY_ARITHMETIC: dict[tuple[type, type], type] = {
    **{(np.float64, other): np.float64 for other in _WITH_DOUBLE},
    (float, np.float64): np.float64,
}
"""The kind of the result, by those of a stand-in and another number, where none is converted."""
_ANY_ARITHMETIC = {**_NUMPY_ARITHMETIC, (float, float): float, (float, int): float}
"""The same, for the operators that raise no error on Python's floats."""


def _quick(name: str, op: str, kinds: dict[tuple[type, type], type]) -> Callable[..., Any]:
    """Make a short cut for an operator, in which a model written entry by entry spends its time."""
    general = getattr(EmulatedArray, name)
    is_reflected = name.startswith("__r")

    def method(self: "Scalar", other: Any) -> Any:
        is_stand_in = type(other) is Scalar
        kind = kinds.get((self.kind, other.kind if is_stand_in else type(other)))
        if kind is None:
            return general(self, other)
        tape = self.tape
        operand = other.ids if is_stand_in else tape.number(other)
        entry = (op, operand, self.ids) if is_reflected else (op, self.ids, operand)
        return Scalar(tape, tape.scalar(entry), kind)

    return method


def _quick_ordering(name: str, op: str, swaps: bool = False) -> Callable[..., Any]:
    """Make the like for a comparison, which is `op` of the operands, or of those swapped."""
    general = getattr(EmulatedArray, name)

    def method(self: "Scalar", other: Any) -> Any:
        is_stand_in = type(other) is Scalar
        if (self.kind, other.kind if is_stand_in else type(other)) not in _NUMPY_ARITHMETIC:
            return general(self, other)
        tape = self.tape
        operand = other.ids if is_stand_in else tape.number(other)
        entry = (op, operand, self.ids) if swaps else (op, self.ids, operand)
        index = tape.scalar(entry)
        tape.comparisons[index] = entry
        return Scalar(tape, index, np.bool)

    return method


def _quick_on_vectors(name: str, op: str) -> Callable[..., Any]:
    """Make the like for an operator on a vector of doubles that varies."""
    general = getattr(EmulatedArray, name)
    is_reflected = name.startswith("__r")

    def method(self: "Array", other: Any) -> Any:
        tape = self.tape
        if not is_varying_vector(self):
            return general(self, other)
        if type(other) in _WITH_DOUBLE:
            operand = tape.number(other)
        elif is_varying_vector(other) or (type(other) is Scalar and other.kind is np.float64):
            operand = other.ids
        else:
            return general(self, other)
        operands = (operand, self.ids) if is_reflected else (self.ids, operand)
        return Array(tape, tape.apply(op, *operands), np.float64)

    return method


def is_varying_vector(value: Any) -> bool:
    """Whether it is a vector of doubles whose first entry varies, which the short cuts take."""
    if type(value) is not Array or value.kind is not np.float64:
        return False
    if value.tape.redefined or value.tape.dtype.type is not np.float64:
        return False
    ids = value.ids
    return bool(ids.ndim == 1 and ids.size and ids.item(0) >= 0)


class Scalar(StandIn):
    """A single number that varies, of one of NumPy's types or of one of Python's."""

    __slots__ = ()
    __class__ = property(lambda self: self.kind)  # type: ignore[assignment]
    shape = ()
    ndim = 0
    size = 1

    def __iter__(self) -> NoReturn:
        raise TypeError("A number is not iterable.")

    def __bool__(self) -> bool:
        if self.kind is bool or self.kind is np.bool:
            return self.tape.decide(self.ids)
        return bool(self != 0)

    def _operate(self, ufunc: np.ufunc, operands: tuple[Any, ...]) -> Any:
        is_integer = self.kind is bool or issubclass(self.kind, int | np.integer)
        if ufunc is np.multiply and is_integer and any(type(x) in (list, tuple) for x in operands):
            self.tape.refuse("it repeats a list a number of times that varies. Use an array.")
        if self.kind in PYTHON_NUMBERS and PYTHON_NUMBERS.issuperset(x.__class__ for x in operands):
            return self.emulation.call(python_operator, (ufunc, *operands), {})
        return self.emulation.call(ufunc, operands, {})

    def __neg__(self) -> Any:
        if self.kind is np.float64 or self.kind is float:
            return Scalar(self.tape, self.tape.scalar(("negative", self.ids)), self.kind)
        return self._operate(np.negative, (self,))

    __add__ = __iadd__ = _quick("__add__", "add", _ANY_ARITHMETIC)
    __radd__ = _quick("__radd__", "add", _ANY_ARITHMETIC)
    __sub__ = __isub__ = _quick("__sub__", "subtract", _ANY_ARITHMETIC)
    __rsub__ = _quick("__rsub__", "subtract", _ANY_ARITHMETIC)
    __mul__ = __imul__ = _quick("__mul__", "multiply", _ANY_ARITHMETIC)
    __rmul__ = _quick("__rmul__", "multiply", _ANY_ARITHMETIC)
    __truediv__ = _quick("__truediv__", "divide", _NUMPY_ARITHMETIC)
    __rtruediv__ = _quick("__rtruediv__", "divide", _NUMPY_ARITHMETIC)
    __pow__ = _quick("__pow__", "power", _NUMPY_ARITHMETIC)
    __rpow__ = _quick("__rpow__", "power", _NUMPY_ARITHMETIC)
    __lt__ = _quick_ordering("__lt__", "less")
    __le__ = _quick_ordering("__le__", "less_equal")
    __gt__ = _quick_ordering("__gt__", "less", swaps=True)
    __ge__ = _quick_ordering("__ge__", "less_equal", swaps=True)


class Array(StandIn):
    """An array, which may be written to unless its ids are read-only."""

    __slots__ = ()
    __class__ = property(lambda self: np.ndarray)  # type: ignore[assignment]
    ndim = property(lambda self: self.ids.ndim)  # type: ignore[assignment]
    size = property(lambda self: self.ids.size)  # type: ignore[assignment]

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.ids.shape

    @shape.setter
    def shape(self, shape: Any) -> None:
        self.ids = np.reshape(self.ids, shape, copy=False)

    @property
    def is_constant(self) -> bool:
        ids = self.ids
        if ids.dtype == PAIR:
            return _are_constants(ids["real"]) and _are_constants(ids["imag"])
        return _are_constants(ids)

    def copy(self, order: str = "C") -> "Array":
        return Array(self.tape, self.ids.copy(order), self.kind)

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self.ids)))

    def __contains__(self, value: Any) -> bool:
        return bool(np.any(self == value))

    def __bool__(self) -> bool:
        return bool(self.item())

    def __getitem__(self, index: Any) -> Any:
        if type(index) is int and self.kind is np.float64 and self.ids.ndim == 1:
            entry = self.ids.item(index)
            return Scalar(self.tape, entry, self.kind) if entry >= 0 else wrap(entry, self.kind)
        if type(index) is int or (type(index) is slice and _is_plain(index)):
            found = self.ids[index]
            if type(found) is np.ndarray:
                return Array(self.tape, found, self.kind)
            return wrap(found, self.kind)
        return self._apply(getitem, index)

    def __setitem__(self, index: Any, values: Any) -> None:
        is_alike = type(values) in STAND_INS and values.kind is self.kind
        is_basic = type(index) is int or (type(index) is slice and _is_plain(index))
        if is_alike and is_basic and self.ids.flags.writeable:
            self.ids[index] = values.ids
        else:
            self._apply(setitem, index, values)

    __add__ = _quick_on_vectors("__add__", "add")
    __radd__ = _quick_on_vectors("__radd__", "add")
    __sub__ = _quick_on_vectors("__sub__", "subtract")
    __rsub__ = _quick_on_vectors("__rsub__", "subtract")
    __mul__ = _quick_on_vectors("__mul__", "multiply")
    __rmul__ = _quick_on_vectors("__rmul__", "multiply")
    __truediv__ = _quick_on_vectors("__truediv__", "divide")
    __rtruediv__ = _quick_on_vectors("__rtruediv__", "divide")
    __pow__ = _quick_on_vectors("__pow__", "power")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        if self.is_constant or (dtype is not None and np.dtype(dtype) != object):
            return np.array(self.plain(), dtype, copy=True if copy else None)
        objects = as_objects(self)
        objects.flags.writeable = bool(copy)
        return objects


STAND_INS = frozenset({Scalar, Array})
"""The types of all that can stand in for a number or an array."""


def _is_plain(index: slice) -> bool:
    return Scalar not in (type(index.start), type(index.stop), type(index.step))


def _are_constants(ids: NDArray[np.int64]) -> bool:
    return not ids.size or (ids.item(0) < 0 and ids.max() < 0)


def _values(tape: NumpyRecording, ids: NDArray[Any], kind: type) -> NDArray[Any]:
    """Return the values of constants, in the memory order of their ids."""
    values: NDArray[Any] = np.empty_like(ids, _kind_of_values(tape, kind))
    if ids.dtype == PAIR:
        values.real = tape.values(ids["real"])
        values.imag = tape.values(ids["imag"])
    else:
        values[...] = tape.values(ids)
    return values


def _kind_of_values(tape: NumpyRecording, kind: type) -> type:
    """Return the type in which constants come out. One that is not followed must lose nothing."""
    return kind if tape.follows_dtypes or kind is not tape.dtype.type else np.float64


def wrap(ids: Any, kind: type | None = None) -> Any:
    """Return the stand-in for one id or an array of them, or else the value of one constant.

    The `kind` is by default the precision of the solve.
    """
    tape = active.get()
    if kind is None or not (tape.follows_dtypes or issubclass(kind, np.bool | np.complexfloating)):
        kind = tape.dtype.type
    if type(ids) is np.ndarray:
        return Array(tape, ids, kind)
    if type(ids) is np.void:
        # An entry of a structured array is a view of it.
        pair = np.array(ids).copy()
        if max(ids.item()) < 0:
            return _values(tape, pair, kind)[()]
        return Scalar(tape, pair[()], kind)
    index = int(ids)
    if index < 0:
        return _kind_of_values(tape, kind)(tape.numbers[~index])
    return Scalar(tape, index, kind)


_PYTHON_KINDS = {"b": bool, "i": int, "u": int, "f": float, "c": complex}


def as_python_number(number: Any) -> Any:
    """Return one of NumPy's numbers, or the stand-in for one, as Python's own kind of number."""
    if type(number) is Scalar:
        return Scalar(number.tape, number.ids, _PYTHON_KINDS[number.dtype.kind])
    return number.item() if isinstance(number, np.generic | np.ndarray) else number


def as_objects(value: StandIn) -> NDArray[np.object_]:
    """Return an array of objects that holds the single numbers of a stand-in."""
    objects = np.empty(value.size, object)
    for position, index in enumerate(np.ravel(value.ids)):
        objects[position] = wrap(index, value.dtype.type)
    return objects.reshape(value.shape)


def has_unknown(value: Any) -> bool:
    """Whether anything in an array, or in nested lists, has no value."""
    kind = type(value)
    if kind in STAND_INS:
        return not value.is_constant
    if issubclass(kind, tuple | list):
        return any(map(has_unknown, value))
    return kind is np.ndarray and value.dtype == object and any(map(has_unknown, value.flat))


def holds_stand_in(value: Any) -> bool:
    """Whether anything in nested lists is a stand-in, if only for constants."""
    kind = type(value)
    if issubclass(kind, tuple | list):
        return any(map(holds_stand_in, value))
    return kind in STAND_INS or has_unknown(value)
