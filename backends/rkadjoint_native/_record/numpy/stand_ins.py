"""What a model gets in place of numbers and arrays. They have ids on a tape, and no values.

An array may hold constants too, whose values are known. One of those comes out as a real number,
and a function of nothing else is simply called.
"""

import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from operator import getitem, setitem
from typing import Any, NoReturn

import numpy as np

from rkadjoint import namespace
from rkadjoint_native._record.paths import Recording
from rkadjoint_native._record.tape import IdArray


class NumpyRecording(Recording):
    def __init__(
        self,
        dtype: np.dtype[Any],
        redefined: frozenset[Any] = frozenset(),
        is_traced: Callable[[Any], bool] = lambda _: False,
    ) -> None:
        super().__init__()
        self.dtype, self.is_traced = dtype, is_traced
        self.redefined = redefined
        """NumPy's functions to which the user has given a derivative rule."""
        self._references = 0

    def mark_references(self) -> None:
        self._references = sys.getrefcount(self)

    def has_stand_ins(self) -> bool:
        """Whether more refers to it than at the mark. Every stand-in does."""
        return sys.getrefcount(self) > self._references


active: ContextVar[NumpyRecording] = ContextVar("recording")

IMPLEMENTATIONS: dict[Any, Callable[..., Any]] = {}
"""Of NumPy's functions, for arguments that have no value. Under `np.ufunc` is a function that
finds one for another library's."""
ON_CONSTANTS_TOO: set[Any] = set()
"""Those that make, share or change the memory of an array."""

NUMBERS = frozenset({float, int, bool, np.float64, np.float32, np.int64, np.int32, np.bool})
NEEDS_A_VALUE = (
    "it needs the value of a number that depends on t, y or the parameters, in a function that "
    "cannot be recorded or in an array that it did not make. Write that step with NumPy's or "
    "math's elementary functions, and make the result inside the model."
)


def _operator(function: Any, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "StandIn", *other: Any) -> Any:
        if other and getattr(type(other[0]), "__array_ufunc__", True) is None:
            return NotImplemented
        return dispatch(function, (*other, self) if reflected else (self, *other), {})

    return method


def _method(function: Any) -> Callable[..., Any]:
    return lambda *arguments, **options: dispatch(function, arguments, options)


def _rearranging(name: str) -> Callable[..., Any]:
    def method(self: "StandIn", *arguments: Any, **options: Any) -> Any:
        return wrap(getattr(np.asarray(self.ids), name)(*arguments, **options), self.is_truth)

    return method


def _reading(convert: Callable[[Any], Any]) -> Callable[..., Any]:
    return lambda self: convert(self.value())


class Slots:
    __slots__ = ("ids", "tape")


class StandIn(Slots):
    __slots__ = ()
    is_truth = False
    device = "cpu"

    def __init__(self, tape: NumpyRecording, ids: Any) -> None:
        self.tape = tape
        self.ids = ids

    @property
    def is_constant(self) -> bool:
        return False

    def value(self) -> Any:
        if not self.is_constant:
            self.tape.refuse(NEEDS_A_VALUE)
        values = self.tape.values(self.ids).astype(
            bool if self.is_truth else np.float64, copy=False
        )
        # A write to this copy would be lost.
        values.flags.writeable = False
        return values

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(bool) if self.is_truth else self.tape.dtype

    @property
    def _trace(self) -> NoReturn:
        """Every primitive of autograd's asks a `Box` for this, and `getval` for `_value`."""
        self.tape.refuse(
            "it uses autograd itself, or a function with a derivative rule of its own. Write all "
            "of it with autograd.numpy."
        )

    _value = _trace

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        out = options.pop("out", None)
        if not options.get("where", True) is True:  # noqa: E714
            self.tape.refuse("it passes where= to a function. Use np.where.")
        result = dispatch(
            ufunc if method == "__call__" else getattr(ufunc, method), inputs, options
        )
        if out is None:
            return result
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return dispatch(function, arguments, options)

    def __array_namespace__(self, api_version: str | None = None) -> Any:
        return IMPLEMENTATIONS[namespace](self)

    def __getattr__(self, name: str) -> Any:
        """NumPy's functions look for methods of their own name on the objects of an array."""
        function = getattr(np, name, None) if not name.startswith("_") else None
        if self.is_constant and not name.startswith("__"):
            return getattr(self.value(), name)
        if (
            function is None
            or not (isinstance(function, np.ufunc) or hasattr(np.ndarray, name))
            or name in ("sort", "resize", "partition", "put")
        ):
            raise AttributeError(f"A recorded array has no attribute {name!r}.")
        return lambda *arguments, **options: dispatch(function, (self, *arguments), options)

    def __repr__(self) -> str:
        return repr(self.value()) if self.is_constant else "<recorded>"

    def __format__(self, _: str) -> str:
        return repr(self)

    def __copy__(self, _: Any = None) -> Any:
        return self.copy()

    __deepcopy__ = __copy__

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.value().__reduce_ex__(protocol)

    def __getitem__(self, index: Any) -> Any:
        return IMPLEMENTATIONS[getitem](self, index)

    def astype(self, dtype: Any, **_: Any) -> Any:
        return dispatch(np.array, (self, dtype), {})

    def __round__(self, decimals: int | None = None) -> Any:
        return dispatch(np.round, (self, decimals or 0), {})

    def __divmod__(self, other: Any) -> Any:
        return self // other, self % other

    def item(self, *index: Any) -> Any:
        return wrap(np.asarray(self.ids).item(*index), self.is_truth)

    def tolist(self) -> Any:
        return [self[k].tolist() for k in range(self.shape[0])] if self.ndim else self

    real = property(lambda self: self)
    T = property(_rearranging("transpose"))
    mT = property(lambda self: self.swapaxes(-1, -2))
    flat = property(_rearranging("flatten"))
    reshape, ravel, flatten = map(_rearranging, ("reshape", "ravel", "flatten"))
    copy, transpose, swapaxes = map(_rearranging, ("copy", "transpose", "swapaxes"))
    squeeze, repeat, diagonal = map(_rearranging, ("squeeze", "repeat", "diagonal"))
    sum, dot, mean, clip = map(_method, (np.sum, np.dot, np.mean, np.clip))
    __float__, __int__, __complex__ = _reading(float), _reading(int), _reading(complex)
    __index__, __hash__ = _reading(lambda x: x.__index__()), _reading(hash)

    __add__, __radd__ = _operator(np.add), _operator(np.add, True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, True)
    __floordiv__, __rfloordiv__ = _operator(np.floor_divide), _operator(np.floor_divide, True)
    __mod__, __rmod__ = _operator(np.remainder), _operator(np.remainder, True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, True)
    __matmul__, __rmatmul__ = _operator(np.matmul), _operator(np.matmul, True)
    __and__ = __rand__ = _operator(np.bitwise_and)
    __or__ = __ror__ = _operator(np.bitwise_or)
    __xor__ = __rxor__ = _operator(np.bitwise_xor)
    __neg__, __pos__, __abs__ = map(_operator, (np.negative, np.positive, np.absolute))
    __invert__, __floor__, __ceil__, __trunc__ = map(
        _operator, (np.invert, np.floor, np.ceil, np.trunc)
    )
    __lt__, __le__, __gt__, __ge__ = map(
        _operator, (np.less, np.less_equal, np.greater, np.greater_equal)
    )
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)


def _quick(op: str, reflected: bool = False) -> Callable[..., Any]:
    """A model that is written entry by entry spends its recording in these."""
    general = _operator(getattr(np, op), reflected)

    def method(self: "Symbol", other: Any) -> Any:
        tape, kind = self.tape, type(other)
        if kind is Symbol:
            operand = other.ids
        elif kind in NUMBERS:
            operand = tape.number(other)
        else:
            return general(self, other)
        count = tape.count
        index = tape.entries.setdefault(
            (op, operand, self.ids) if reflected else (op, self.ids, operand), count
        )
        if index == count:
            tape.count = count + 1
        return Symbol(tape, index)

    return method


class _Scalar(StandIn):
    __slots__ = ()
    shape, ndim, size = (), 0, 1
    # isinstance believes this. NumPy's and Python's C code does not, and so finds no value.
    __class__ = property(lambda self: self.dtype.type)  # type: ignore[assignment]

    def __iter__(self) -> NoReturn:
        raise TypeError("A number is not iterable.")


class Symbol(_Scalar):
    __slots__ = ()

    def __bool__(self) -> bool:
        return bool(self != 0)

    __add__, __radd__ = _quick("add"), _quick("add", True)
    __sub__, __rsub__ = _quick("subtract"), _quick("subtract", True)
    __mul__, __rmul__ = _quick("multiply"), _quick("multiply", True)
    __truediv__, __rtruediv__ = _quick("divide"), _quick("divide", True)
    __pow__, __rpow__ = _quick("power"), _quick("power", True)

    def __neg__(self) -> "Symbol":
        return Symbol(self.tape, self.tape.scalar(("negative", self.ids)))


class Truth(_Scalar):
    __slots__ = ()
    is_truth = True

    def __bool__(self) -> bool:
        return self.tape.decide(self.ids)


def _in_place(function: Any) -> Callable[..., Any]:
    def method(self: "Array", other: Any) -> "Array":
        self[...] = dispatch(function, (self, other), {})
        return self

    return method


class Array(StandIn):
    """Its ids are a NumPy array, so views and assignment behave as they do in NumPy."""

    __slots__ = ()
    __class__ = property(lambda self: np.ndarray)  # type: ignore[assignment]
    shape = property(lambda self: self.ids.shape)
    ndim = property(lambda self: self.ids.ndim)
    size = property(lambda self: self.ids.size)

    @property
    def is_constant(self) -> bool:
        ids = self.ids
        return not ids.size or (ids.item(0) < 0 and ids.max() < 0)

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self.ids)))

    def __bool__(self) -> bool:
        return bool(self.item())

    def __getitem__(self, index: Any) -> Any:
        if type(index) is int and self.ids.ndim == 1 and not self.is_truth:
            found = self.ids.item(index)
            return Symbol(self.tape, found) if found >= 0 else np.float64(self.tape.numbers[~found])
        return IMPLEMENTATIONS[getitem](self, index)

    def __setitem__(self, index: Any, value: Any) -> None:
        if (
            type(index) is int
            and type(value) is Symbol
            and self.ids.flags.writeable
            and not self.is_truth
        ):
            self.ids[index] = value.ids
        else:
            IMPLEMENTATIONS[setitem](self, index, value)

    def fill(self, value: Any) -> None:
        self[...] = value

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if self.is_constant or (dtype is not None and np.dtype(dtype) != object):
            return np.array(self.value(), dtype, copy=copy or None)
        objects = as_objects(self)
        objects.flags.writeable = bool(copy)
        return objects

    __iadd__, __isub__, __imul__ = map(_in_place, (np.add, np.subtract, np.multiply))
    __itruediv__, __ipow__, __imod__ = map(_in_place, (np.divide, np.power, np.remainder))
    __ifloordiv__, __imatmul__ = map(_in_place, (np.floor_divide, np.matmul))
    __iand__, __ior__, __ixor__ = map(_in_place, (np.bitwise_and, np.bitwise_or, np.bitwise_xor))


class Mask(Array):
    __slots__ = ()
    is_truth = True


STAND_INS = frozenset({Symbol, Truth, Array, Mask})
"""The types of all that can stand in for a number or an array."""


def wrap(ids: Any, is_truth: bool = False) -> Any:
    tape = active.get()
    if type(ids) is np.ndarray and ids.ndim:
        return (Mask if is_truth else Array)(tape, ids)
    index = int(ids)
    if index < 0:
        return (np.bool if is_truth else np.float64)(tape.numbers[~index])
    return (Truth if is_truth else Symbol)(tape, index)


def identify(value: Any) -> Any:
    """The id of a number, or the ids of an array or of nested lists."""
    kind = type(value)
    if kind in STAND_INS:
        return value.ids
    tape = active.get()
    if kind in NUMBERS:
        return tape.number(value)
    if issubclass(kind, tuple | list) and has_unknown(value):
        return np.array([identify(item) for item in value])
    if tape.is_traced(value):
        tape.refuse(
            "it closes over a value that is being differentiated, out of reach. "
            "Pass that in params."
        )
    if issubclass(kind, np.ndarray) and kind is not np.ndarray:
        tape.refuse(f"it computes with a {kind.__name__}. Convert that with np.asarray.")
    array = np.asarray(value)
    if array.dtype == object and all(type(x) in STAND_INS | NUMBERS for x in array.flat):
        return identify(array.tolist()) if has_unknown(array) else tape.constant(array)
    if array.dtype.kind not in "fiub":
        what = "complex numbers" if array.dtype.kind == "c" else f"a {kind.__name__}"
        tape.refuse(f"it computes with {what}. Use real numbers and NumPy arrays.")
    return tape.constant(array) if array.ndim else tape.number(array.item())


def ids_of(value: Any) -> IdArray:
    return np.asarray(identify(value))


def has_unknown(value: Any) -> bool:
    """Whether anything in it has no value."""
    kind = type(value)
    if kind in STAND_INS:
        return not value.is_constant
    if issubclass(kind, tuple | list):
        return any(map(has_unknown, value))
    return kind is np.ndarray and value.dtype == object and any(map(has_unknown, value.flat))


def is_truth(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return bool(value) and all(map(is_truth, value))
    return type(value) is bool or getattr(value, "dtype", None) == np.bool


def as_objects(value: StandIn) -> Any:
    objects = np.empty(value.size, object)
    for position, index in enumerate(np.ravel(value.ids).tolist()):
        objects[position] = wrap(index, value.is_truth)
    return objects.reshape(value.shape)


def lifted(value: Any) -> Any:
    """A result of NumPy's, in a form that the model can go on to write stand-ins into."""
    if type(value) is np.ndarray and value.dtype == object and has_unknown(value):
        return wrap(identify(value), is_truth(value.ravel().tolist()))
    if type(value) is np.ndarray and value.dtype.kind == "f" and value.ndim:
        ids = active.get().constant(value)
        ids.flags.writeable = value.flags.writeable
        return wrap(ids)
    return type(value)(map(lifted, value)) if type(value) in (tuple, list) else value


def real_arguments(value: Any) -> Any:
    """Constants as their values, and the rest as arrays of objects, which NumPy often takes."""
    kind = type(value)
    if kind in STAND_INS:
        objects = value.value() if value.is_constant else as_objects(value)
        objects.flags.writeable = False
        return objects
    return kind(map(real_arguments, value)) if kind in (tuple, list) else value


def dispatch(function: Any, arguments: Any, options: dict[str, Any]) -> Any:
    """Call one of NumPy's, SciPy's or math's functions on stand-ins."""
    implementation = IMPLEMENTATIONS.get(function)
    if has_unknown(arguments) or (options and has_unknown([*options.values()])):
        if function in active.get().redefined:
            active.get().refuse(
                f"it calls {function.__name__}, whose derivative rule is your own. "
                "Write all of it with autograd.numpy."
            )
        if implementation is None and isinstance(function, np.ufunc):
            implementation = IMPLEMENTATIONS[np.ufunc](function)
    elif function not in ON_CONSTANTS_TOO:
        implementation = None
    if implementation is not None:
        return implementation(*arguments, **options)
    options = {name: real_arguments(value) for name, value in options.items()}
    return lifted(function(*real_arguments(tuple(arguments)), **options))
