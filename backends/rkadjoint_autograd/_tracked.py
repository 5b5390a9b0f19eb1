"""Arrays that hold autograd's boxes, and behave as NumPy's do in assignment and in views."""

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from inspect import signature
from operator import getitem
from typing import Any

import numpy as np
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import getval, isbox

from rkadjoint_autograd._indexing import assigned, scatter
from rkadjoint_autograd._rewrites import call_traced
from rkadjoint_autograd._rewrites.arrays import as_array, astype, broadcast_to, holds_box

NEEDS_A_VALUE = (
    "It needs the bare value of a number that is being differentiated, in a function that has no "
    "derivative or in an array that the model did not make"
)
WRITES_OUTSIDE = "It writes into an array that it did not make"
_NOT_GIVEN = signature(np.sum).parameters["initial"].default
"""NumPy's functions hand it on to each other for an option that was left out."""


class Usage:
    """What one call did with its arrays."""

    def __init__(self) -> None:
        self.arrays: list[Tracked] = []
        self.changed_in_place = False

    def settle(self) -> None:
        """Whatever outlives the call holds plain numbers."""
        for array in self.arrays:
            array.content = getval(array.content)
        self.arrays.clear()


usage: ContextVar[Usage | None] = ContextVar("usage", default=None)


def _operator(ufunc: Any, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Tracked", *other: Any) -> Any:
        if other and getattr(type(other[0]), "__array_ufunc__", True) is None:
            return NotImplemented
        return call(ufunc, (*other, self) if reflected else (self, *other), {})

    return method


def _in_place(ufunc: Any) -> Callable[..., Any]:
    def method(self: "Tracked", other: Any) -> Any:
        result = call(ufunc, (self, other), {})
        if not self.ndim and self.base is None:
            return result
        self[...] = result
        return self

    return method


def _reading(convert: Callable[[Any], Any]) -> Callable[..., Any]:
    return lambda self: convert(self.bare())


def _gathering(function: Any) -> Callable[..., Any]:
    """For the methods that take a tuple or its items."""

    def method(self: "Tracked", *items: Any, **options: Any) -> Any:
        return call(function, (self, *([items] if len(items) > 1 else items)), options)

    return method


class Tracked:
    """Its `content` is a box or a NumPy array, and is replaced rather than changed.

    A view is `select(base)`, and is computed again once what it views has been assigned to.
    """

    __slots__ = ("base", "content", "select", "source", "writeable")
    # isinstance believes this. NumPy's C code does not.
    __class__ = property(lambda self: type(getval(self.content)))  # type: ignore[assignment]
    shape = property(lambda self: np.shape(getval(self.content)))
    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: np.size(getval(self.content)))
    dtype = property(lambda self: np.result_type(getval(self.content)))

    def __init__(self, content: Any, writeable: bool = True) -> None:
        self.content, self.writeable = content, writeable
        self.base: Tracked | None = None
        if isbox(content) and (current := usage.get()):
            current.arrays.append(self)

    def view(self, base: "Tracked", select: Callable[[Any], Any]) -> None:
        self.base, self.select, self.source = base, select, base.content

    def value(self) -> Any:
        if self.base is not None and (source := self.base.value()) is not self.source:
            self.content, self.source = self.select(source), source
        return self.content

    def bare(self) -> Any:
        if isbox(self.value()):
            raise TypeError(NEEDS_A_VALUE)
        return _read_only(self.content)

    def _positions(self) -> tuple["Tracked", Any]:
        """The array that owns the memory, and where in it the entries are."""
        if self.base is None:
            return self, np.arange(self.size).reshape(self.shape)
        owner, positions = self.base._positions()
        return owner, self.select(positions)

    def __getitem__(self, index: Any) -> Any:
        index, value = getval(unwrap(index)), self.value()
        return _wrap_part(value[index], self, lambda x: getitem(x, index))

    def __setitem__(self, index: Any, values: Any) -> None:
        index, values = getval(unwrap(index)), astype(unwrap(values), self.dtype)
        if current := usage.get():
            current.changed_in_place = True
        if self.base is not None:
            owner, positions = self._positions()
            owner[np.unravel_index(positions[index], owner.shape)] = values
        elif not self.writeable:
            raise TypeError(WRITES_OUTSIDE)
        elif index is Ellipsis and isbox(values) and values.shape == self.shape:
            # A copy, so that it is not taken for a view of another array.
            self.content = values * 1
        else:
            self.content = assigned(self.content, index, values)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return call(ufunc if method == "__call__" else getattr(ufunc, method), inputs, options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return call(function, arguments, options)

    def __array_namespace__(self, api_version: str | None = None) -> Any:
        from rkadjoint_autograd._translation import ARRAY_API

        return ARRAY_API

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if not isbox(self.value()) or (dtype is not None and np.dtype(dtype) != object):
            return np.array(self.bare(), dtype, copy=copy or None)
        objects = np.empty(self.size, object)
        for k, entry in enumerate(self.flat):
            objects[k] = entry
        objects = objects.reshape(self.shape)
        objects.flags.writeable = bool(copy)
        return objects

    def __getattr__(self, name: str) -> Any:
        """NumPy's functions look for methods of their own name on the objects of an array."""
        if name.startswith("_") or name in self.__slots__:
            raise AttributeError(name)
        function = getattr(np, name, None)
        if name in ("sort", "partition"):
            return lambda *x, **y: self.__setitem__(..., call(function, (self, *x), y))
        is_method = hasattr(np.ndarray, name) and name not in ("resize", "put", "compress")
        if callable(function) and (is_method or isinstance(function, np.ufunc)):
            return lambda *arguments, **options: call(function, (self, *arguments), options)
        return getattr(getval(self.content) if name in ("flags", "device") else self.bare(), name)

    def __len__(self) -> int:
        return len(getval(self.content))

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.value())

    def __int__(self) -> int:
        return int(getval(self.value()))

    def __round__(self, decimals: int | None = None) -> Any:
        return round(float(getval(self.value())), decimals)

    def __format__(self, specification: str) -> str:
        return format(getval(self.value()), specification)

    def __repr__(self) -> str:
        return repr(getval(self.value()))

    def __copy__(self, _: Any = None) -> Any:
        return self.copy()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.bare().__reduce_ex__(protocol)

    def __divmod__(self, other: Any) -> Any:
        return self // other, self % other

    def fill(self, value: Any) -> None:
        self[...] = value

    def flatten(self, order: Any = "C") -> Any:
        return self.ravel(order).copy()

    def item(self, *index: Any) -> Any:
        return self[index] if len(index) > 1 else self.ravel()[index[0] if index else 0]

    def tolist(self) -> Any:
        return (
            [np.asarray(x).tolist() if type(x) is not Tracked else x.tolist() for x in self]
            if self.ndim
            else self
        )

    __deepcopy__ = __copy__
    reshape, transpose = _gathering(np.reshape), _gathering(np.transpose)
    T, mT, real, imag = (
        property(_operator(f)) for f in (np.transpose, np.matrix_transpose, np.real, np.imag)
    )
    flat = property(lambda self: self.ravel())
    __float__, __complex__, __hash__ = _reading(float), _reading(complex), _reading(hash)
    __neg__, __pos__, __abs__ = map(_operator, (np.negative, np.positive, np.absolute))
    __lt__, __le__, __gt__, __ge__, __eq__, __ne__ = map(
        _operator, (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
    )


_ARITHMETIC: dict[str, Any] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
}
_ARITHMETIC |= {"floordiv": np.floor_divide, "mod": np.mod, "pow": np.power, "matmul": np.matmul}
for _name, _ufunc in _ARITHMETIC.items():
    setattr(Tracked, f"__{_name}__", _operator(_ufunc))
    setattr(Tracked, f"__r{_name}__", _operator(_ufunc, reflected=True))
    setattr(Tracked, f"__i{_name}__", _in_place(_ufunc))


def _read_only(value: Any) -> Any:
    if type(value) is np.ndarray:
        value = value.view()
        value.flags.writeable = False
    return value


def wrap(value: Any, writeable: bool = True) -> Any:
    kind = type(value)
    if kind is ArrayBox or (
        kind is np.ndarray and value.dtype.kind in "fc" and (value.ndim or writeable)
    ):
        return Tracked(value, writeable)
    if kind is np.ndarray and value.dtype.hasobject:
        return Tracked(traced) if isbox(traced := unwrap(value)) else value
    container = getval(value)
    if isinstance(container, tuple | list):
        items = [wrap(value[k], writeable) for k in range(len(container))]
        return getattr(container, "_make", type(container))(items)
    return value


def unwrap(value: Any) -> Any:
    kind = type(value)
    if kind is Tracked:
        return _read_only(value.value())
    if kind is tuple or kind is list:
        return kind(map(unwrap, value))
    if (
        kind is np.ndarray
        and value.dtype.hasobject
        and holds_box([items := unwrap(value.tolist())])
    ):
        return as_array(items)
    return value


def _wrap_part(part: Any, whole: Any, select: Callable[[Any], Any]) -> Any:
    """As a view, if NumPy made one."""
    result = wrap(part)
    if type(whole) is not Tracked or type(result) is not Tracked:
        return result
    if type(getval(part)) is np.ndarray and np.may_share_memory(
        getval(part), getval(whole.content)
    ):
        result.view(whole, select)
    return result


def _at(ufunc: Any, a: Any, indices: Any, b: Any) -> None:
    indices = unwrap(indices)
    terms = broadcast_to(unwrap(b), np.empty(a.shape, bool)[indices].shape)
    a[...] = ufunc(a, wrap(scatter(terms, indices, a.shape)))


def _copyto(dst: Any, src: Any, casting: Any = None, where: Any = True) -> None:
    dst[...] = src if where is True else call(np.where, (where, src, dst), {})


def _fill_diagonal(a: Any, val: Any) -> None:
    a[(np.arange(min(a.shape)),) * a.ndim] = val


_WRITERS: dict[Any, Callable[..., None]] = {
    **{ufunc.at: partial(_at, ufunc) for ufunc in (np.add, np.subtract)},
    np.copyto: _copyto,
    np.fill_diagonal: _fill_diagonal,
}


def _outer(ufunc: Any, a: Any, b: Any) -> Any:
    a, b = as_array(unwrap(a)), as_array(unwrap(b))
    return call(ufunc, (a[(..., *[None] * b.ndim)] if a.ndim else a, b), {})


def _plain_call(function: Any, arguments: Any, options: dict[str, Any]) -> Any:
    if holds_box(arguments) or (options and holds_box([*options.values()])):
        return call_traced(function, arguments, options)
    return function(*arguments, **options)


def call(function: Any, arguments: Any, options: dict[str, Any]) -> Any:
    """One of NumPy's functions, or a primitive of autograd's, on tracked arrays."""
    owner = getattr(function, "__self__", None)
    if function in _WRITERS and type(arguments[0]) is Tracked:
        return _WRITERS[function](*arguments, **options)
    if isinstance(owner, np.ufunc) and function.__name__ == "outer":
        return _outer(owner, *arguments, **options)
    if options and (out := options.pop("out", None)) is not None:
        out, mask = out[0] if type(out) is tuple else out, True
        if isinstance(function, np.ufunc):
            mask = options.pop("where", True)
        _copyto(out, call(function, arguments, options), where=mask)
        return out
    values = unwrap(tuple(arguments))
    options = {name: unwrap(x) for name, x in options.items() if x is not _NOT_GIVEN}
    result = _plain_call(function, values, options)
    if isinstance(function, np.ufunc) or not arguments:
        return wrap(result)
    if result is values[0] and type(arguments[0]) is Tracked:
        return arguments[0]

    def select(x: Any) -> Any:
        return _plain_call(function, (x, *values[1:]), options)

    if type(result) in (tuple, list):
        parts = enumerate(result)
        return type(result)(
            _wrap_part(x, arguments[0], partial(_item, select, k)) for k, x in parts
        )
    return _wrap_part(result, arguments[0], select)


def _item(select: Callable[[Any], Any], k: int, x: Any) -> Any:
    return select(x)[k]
