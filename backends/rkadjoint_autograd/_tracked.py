"""Arrays that hold autograd's boxes, and behave as NumPy's do in assignment and in views."""

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from rkadjoint.backend import Array
from rkadjoint_autograd._graph import shape_of
from rkadjoint_autograd._indexing import assigned
from rkadjoint_autograd._internals import ArrayBox, getval, isbox
from rkadjoint_autograd._rewrites.arrays import as_array, astype, holds_box
from rkadjoint_native import EmulatedArray, Emulation

NEEDS_A_VALUE = (
    "It needs the bare value of a number that is being differentiated, in a function that has no "
    "derivative or in an array that the model did not make"
)
WRITES_OUTSIDE = "It writes into an array that it did not make"


class Usage:
    """What one call of a model did with its tracked arrays."""

    def __init__(self) -> None:
        self.arrays: list[TrackedArray] = []
        self.changed_in_place = False

    def settle(self) -> None:
        """Leave plain numbers in whatever outlives the call."""
        for array in self.arrays:
            array.drop_boxes()
        self.arrays.clear()


usage: ContextVar[Usage | None] = ContextVar("usage", default=None)
"""Where the call that is being tried out notes its usage."""


class _SharedContent:
    """What an array and its views share. A write replaces the `content`, and never changes it."""

    __slots__ = ("content", "writeable")

    def __init__(self, content: Array, writeable: bool) -> None:
        self.content = content
        self.writeable = writeable


class TrackedArray(EmulatedArray):
    """A box or a NumPy array that can be assigned to, or a view of one.

    A view is a function of its memory's content, and is computed again once that has been replaced.
    """

    __slots__ = ("_memory", "_select", "_source", "_value", "emulation")
    emulation: Emulation
    ndim = property(lambda self: len(self.shape))  # type: ignore[assignment]
    size = property(lambda self: np.size(getval(self._value)))  # type: ignore[assignment]
    dtype = property(lambda self: np.result_type(getval(self._value)))  # type: ignore[assignment]
    flags = property(lambda self: getval(self._value).flags)

    def __init__(self, emulation: Emulation, content: Array, writeable: bool = True) -> None:
        self.emulation = emulation
        self._memory = _SharedContent(content, writeable)
        self._select: Callable[[Array], Array] | None = None
        self._source = content
        self._value = content
        current = usage.get()
        if current is not None:
            current.arrays.append(self)

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # type: ignore[override]
        # autograd makes arrays of no dimensions where NumPy makes numbers, which `+=` leaves alone.
        is_number = not self.shape and self._select is None
        return self.dtype.type if is_number else np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return shape_of(self._value)

    @shape.setter
    def shape(self, shape: Any) -> None:
        reshaped = self.value().reshape(shape)
        self.become_a_view(self, lambda whole: whole.reshape(shape))
        self._value = reshaped

    def become_a_view(self, whole: "TrackedArray", select: Callable[[Array], Array]) -> None:
        """Share the memory of `whole`, of which this array's present value is `select(whole)`."""
        outer = whole._select
        self._select = select if outer is None else lambda content: select(outer(content))
        self._memory = whole._memory
        self._source = whole._memory.content

    def value(self) -> Array:
        """Return the box or the NumPy array that it stands for now."""
        content = self._memory.content
        if content is not self._source:
            self._source = content
            self._value = content if self._select is None else self._select(content)
        return self._value

    def drop_boxes(self) -> None:
        """Keep only the numbers."""
        self._memory.content = getval(self._memory.content)
        self.value()

    def plain(self) -> Any:
        if isbox(self.value()):
            raise TypeError(NEEDS_A_VALUE)
        return read_only(self.value())

    def __getitem__(self, index: Any) -> Any:
        index = getval(unwrap(index))
        return wrap_part(self.value()[index], self, lambda whole: whole[index])

    def __setitem__(self, index: Any, values: Any) -> None:
        memory = self._memory
        if not memory.writeable:
            raise TypeError(WRITES_OUTSIDE)
        current = usage.get()
        if current is not None:
            current.changed_in_place = True
        index = getval(unwrap(index))
        values = astype(unwrap(values), self.dtype)
        if self._select is not None:
            shape = shape_of(memory.content)
            positions = self._select(np.arange(np.prod(shape, dtype=int)).reshape(shape))
            index = np.unravel_index(positions[index], shape)
        if index is Ellipsis and isbox(values) and values.shape == self.shape:
            # A copy, so that it is not taken for a view of another array.
            memory.content = values * 1
        else:
            memory.content = assigned(memory.content, index, values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        if not isbox(self.value()) or (dtype is not None and np.dtype(dtype) != object):
            return np.array(self.plain(), dtype, copy=True if copy else None)
        objects = np.empty(self.size, object)
        for position, entry in enumerate(self.ravel()):
            objects[position] = entry
        objects = objects.reshape(self.shape)
        objects.flags.writeable = bool(copy)
        return objects

    def __len__(self) -> int:
        return len(getval(self._value))

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    # What has no derivative is taken from the numbers.

    def __bool__(self) -> bool:
        return bool(getval(self.value()))

    def __int__(self) -> int:
        return int(getval(self.value()))

    def __round__(self, decimals: int | None = None) -> Any:
        return round(float(getval(self.value())), decimals)

    def __format__(self, specification: str) -> str:
        return format(getval(self.value()), specification)

    def __str__(self) -> str:
        return str(getval(self.value()))

    def __repr__(self) -> str:
        return repr(getval(self.value()))


def read_only(value: Any) -> Any:
    """Return a view of a NumPy array that cannot be written to, or anything else as it is."""
    if type(value) is np.ndarray:
        value = value.view()
        value.flags.writeable = False
    return value


def wrap(emulation: Emulation, value: Any, writeable: bool = True) -> Any:
    """Return a box, an array of floats or a sequence of them as tracked arrays."""
    kind = type(value)
    is_inexact = kind is np.ndarray and value.dtype.kind in "fc"
    if kind is ArrayBox or (is_inexact and (value.ndim or writeable)):
        return TrackedArray(emulation, value, writeable)
    if kind is np.ndarray and value.dtype.hasobject:
        traced = unwrap(value)
        return TrackedArray(emulation, traced) if isbox(traced) else value
    container = getval(value)
    if isinstance(container, tuple | list):
        items = [wrap(emulation, value[k], writeable) for k in range(len(container))]
        return getattr(container, "_make", type(container))(items)
    return value


def wrap_part(part: Any, whole: TrackedArray, select: Callable[[Array], Array]) -> Any:
    """Wrap `part`, which is `select(whole)`. If NumPy made a view, the result is one too."""
    result = wrap(whole.emulation, part)
    is_array = type(result) is TrackedArray and type(getval(part)) is np.ndarray
    if is_array and np.may_share_memory(getval(part), getval(whole.value())):
        result.become_a_view(whole, select)
    return result


def unwrap(value: Any) -> Any:
    """Return a tracked array, or nested lists of them, as boxes and read-only NumPy arrays."""
    kind = type(value)
    if kind is TrackedArray:
        return read_only(value.value())
    if kind is tuple or kind is list:
        return kind(map(unwrap, value))
    if kind is np.ndarray and value.dtype.hasobject:
        items = unwrap(value.tolist())
        return as_array(items) if holds_box([items]) else value
    return value
