"""The arrays of a program that is being traced. Each operation on them writes its code at once.

A number is a `Register`. Anything with axes is a `Strided` view of memory, which is never written
again unless it is a buffer's. Where a program runs several members side by side, a value that
differs between them has a `width`: each of its numbers is a SIMD vector, with a slot for each.
"""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rkadjoint_native._kernels import numbers
from rkadjoint_native._kernels.instructions import COMPARISONS
from rkadjoint_native._kernels.numbers import BOOL, DOUBLE, INT, Number
from rkadjoint_native._operators import Operators
from rkadjoint_native._program.code import Address, current
from rkadjoint_native._program.extents import Extent, Shape, Size
from rkadjoint_native._program.nests import (
    StridedLoop,
    loops_over,
    neighbours_at_once,
    walk_in_vectors,
)
from rkadjoint_native._program.promotion import Say, Vote, promoted, supported
from rkadjoint_native._program.shapes import (
    common_shape,
    element_count,
    lanes_first,
    position_in,
    row_major,
    sliced,
)
from rkadjoint_native._program.tiles import is_transposition, transpose
from rkadjoint_native._program.transfers import gather
from rkadjoint_native._program.trees import map_leaves

_LIBRARY_CALLS = ("power", "hypot")
"""The operations that call a function of doubles, one number at a time."""


class Value(Operators):
    """An array or a number of the program. Its `width` is 1 if all members share it."""

    dtype: np.dtype[Any]
    shape: Shape
    width: int
    device = None
    __array_ufunc__ = None

    @property
    def ndim(self) -> int:
        """The number of its axes."""
        return len(self.shape)

    def operate(self, name: str, *operands: Any) -> Any:
        """Apply an operator, unless the other operand is a taped array, which then does."""
        if any(isinstance(x, Operators) and not isinstance(x, Value) for x in operands):
            return NotImplemented
        return operate(name, *operands)

    def __bool__(self) -> bool:
        raise TypeError("A traced value has no truth value. Branch through Loops.")

    def __getitem__(self, index: Any) -> "Value":
        if isinstance(index, Value) and index.ndim:
            return each(self.__getitem__, self.dtype, index, simd=False)
        return _indexed(in_memory(self), index if isinstance(index, tuple) else (index,))


class Register(Value):
    """A number in a register. Inside `fill`, its slots may hold neighbours instead of members."""

    shape = ()

    def __init__(self, number: Number) -> None:
        self.number = number
        self.name = number.name
        self.kind = number.kind
        self.dtype = number.dtype
        self.width = number.width


@dataclass(eq=False)
class Contents:
    """What is known of the memory behind an array. All views of the array share this object.

    Attributes:
        is_buffer: Whether it belongs to a `Buffer`, and so is written in place.
        is_zero: Whether it is a constant of zeros.
        is_read: Whether any code reads it. If not, the code that fills it may be left out.
        is_rewritten: Whether it will be given other values later.
        is_on_shelf: Whether it is an item of a shelf, which stays as it is until the next `put`.
    """

    is_buffer: bool = False
    is_zero: bool = False
    is_read: bool = False
    is_rewritten: bool = False
    is_on_shelf: bool = False


@dataclass(eq=False)
class Strided(Value):
    """A view of the memory from `offset` bytes beyond the pointer `base`.

    Its `strides` count elements, each of which is `width` numbers.
    """

    dtype: np.dtype[Any]
    shape: Shape
    strides: Shape
    base: str
    offset: Size
    contents: Contents
    width: int = 1

    __hash__ = object.__hash__  # type: ignore[assignment]

    @staticmethod
    def at(pointer: str, shape: Shape, dtype: np.dtype[Any]) -> "Strided":
        """View the memory at `pointer` as an array in row-major order."""
        return Strided(dtype, shape, row_major(shape), pointer, 0, Contents())

    @property
    def nbytes(self) -> Size:
        """The bytes that a copy of it takes up."""
        return element_count(self.shape) * self.dtype.itemsize * self.width

    @property
    def mT(self) -> "Strided":
        """The view with its last two axes exchanged."""
        return self.permuted((*range(self.ndim - 2), self.ndim - 1, self.ndim - 2))

    def permuted(self, axes: Sequence[int]) -> "Strided":
        """View it with its axes in another order."""
        shape = tuple(self.shape[axis] for axis in axes)
        strides = tuple(self.strides[axis] for axis in axes)
        return replace(self, shape=shape, strides=strides)

    def broadcast(self, shape: Shape) -> "Strided":
        """View it as an array of a shape to which it broadcasts."""
        if shape == self.shape:
            return self
        if common_shape(self.shape, shape) != shape:
            raise ValueError(f"An array of shape {self.shape} does not broadcast to {shape}.")
        strides: list[Size] = [0] * (len(shape) - self.ndim)
        for size, stride in zip(self.shape, self.strides, strict=True):
            strides.append(0 if size == 1 else stride)
        return replace(self, shape=tuple(shape), strides=tuple(strides))

    def window(self, axis: int, start: Any, length: Size) -> "Strided":
        """View `length` entries along `axis`. A traced `start` is kept within the array.

        If each member has its own `start`, the result is a copy.
        """
        shape = (*self.shape[:axis], length, *self.shape[axis + 1 :])
        if not isinstance(start, Value):
            first = start if isinstance(start, Extent) else int(start)
            return replace(self, shape=shape, offset=self.offset + first * self.step(axis))
        if start.width > 1:
            return self._own_windows(axis, number(start, INT), shape)
        code = current()
        index = code.clamp(number(start, INT).name, code.integer(self.shape[axis] - length))
        return replace(self, shape=shape, base=code.offset(self.base, index, self.step(axis)))

    def _own_windows(self, axis: int, starts: "Register", shape: Shape) -> "Strided":
        """Copy a window of that shape for each member, from its own start."""
        starts = operate("minimum", starts, self.shape[axis] - shape[axis])
        distances = operate("maximum", starts, 0) * self.step(axis)
        if self.width > 1:
            distances = distances + slot_numbers() * self.dtype.itemsize
        strides = tuple(stride * self.width for stride in self.strides)
        result = allocate(shape, self.dtype)
        gather(result, replace(self, shape=shape, strides=strides, width=1), distances.number)
        return result

    def step(self, axis: int) -> Size:
        """Return the bytes between neighbouring entries along an axis."""
        return self.strides[axis] * self.dtype.itemsize * self.width

    def in_slot(self) -> "Strided":
        """View the part of the member that `Code.each_member` has reached."""
        if self.width == 1:
            return self
        code = current()
        base = code.offset(self.base, code.slot, self.dtype.itemsize)
        strides = tuple(stride * self.width for stride in self.strides)
        return replace(self, base=base, strides=strides, width=1)

    def has_strides(self, strides: Shape) -> bool:
        """Tell whether it is laid out with those strides. That of a single entry does not count."""
        triples = zip(self.shape, self.strides, strides, strict=True)
        return all(size == 1 or own == other for size, own, other in triples)

    def pointer(self) -> str:
        """Return the place of its first element, and count it as being read."""
        self.contents.is_read = True
        return current().offset(self.base, self.offset)


# Making them


def allocate(
    shape: Shape,
    dtype: np.dtype[Any],
    strides: Shape | None = None,
    lasting: bool = False,
    width: int | None = None,
) -> Strided:
    """Reserve an array, by default laid out with `lanes_first` and with a slot for each member.

    Only a `lasting` array is sure to start as zeros, and to be there after the run.
    """
    code = current()
    if width is None:
        width = code.width
    if strides is None:
        strides = lanes_first(shape)
    address = code.reserve_array(element_count(shape) * dtype.itemsize * width, lasting)
    return Strided(dtype, tuple(shape), strides, *address, Contents(), width)


def temporary(shape: Shape, dtype: np.dtype[Any]) -> Strided:
    """Reserve an array whose memory serves the next one, once no view of it is left.

    That keeps a step in the processor's cache.
    """
    code = current()
    spares = code.spares.setdefault(element_count(shape) * dtype.itemsize * code.width, [])
    if spares:
        array = Strided(dtype, shape, lanes_first(shape), *spares.pop(), Contents(), code.width)
    else:
        array = allocate(shape, dtype)
    array.contents.is_rewritten = True
    open_blocks = list(code.blocks)

    def release(address: Address) -> None:
        # A loop that has begun since would read it again in its next round.
        if code.blocks == open_blocks[: len(code.blocks)]:
            spares.append(address)

    weakref.finalize(array.contents, release, Address(array.base, array.offset)).atexit = False
    return array


def as_value(given: Any) -> Value:
    """Convert a Python number, an extent or a NumPy array to a value, if it is not one."""
    if isinstance(given, Value):
        return given
    if isinstance(given, Extent):
        return Register(Number(str(current().integer(given)), INT))
    array = np.asarray(given)
    array = array.astype(supported(array.dtype))
    if not array.ndim:
        return Register(numbers.constant(array))
    table = Strided.at(current().table(array), array.shape, array.dtype)
    table.contents.is_zero = not array.any()
    return table


def number(given: Any, dtype: np.dtype[Any] | None = None) -> Register:
    """Read the only element of an array, and convert it to `dtype` if that is given."""
    value = as_value(given)
    assert element_count(value.shape) == 1
    if not isinstance(value, Register):
        value = load(value.dtype, in_memory(value).pointer(), value.width)
    return value if dtype is None else cast(value, dtype)


def in_memory(given: Any) -> Strided:
    """Return a value as a view, for which a number is stored."""
    value = as_value(given)
    return value if isinstance(value, Strided) else copied(value)


def copied(value: Value) -> Strided:
    """Copy a value into a new array."""
    return copy(allocate(value.shape, value.dtype, width=value.width), value)


def laid_out(given: Any, dtype: np.dtype[Any], layout: Callable[[Shape], Shape]) -> Strided:
    """Return a value with that dtype and the strides `layout(shape)`. It is copied if need be."""
    value = as_value(given)
    strides = layout(value.shape)
    if isinstance(value, Strided) and value.dtype == dtype and value.has_strides(strides):
        return value
    return copy(allocate(value.shape, dtype, strides, width=value.width), value)


def settled(view: Strided) -> Value:
    """Return a view as it is, unless it has no axes. It is then read into a register now."""
    return view if view.ndim else number(view)


def widest(*values: Any) -> int:
    """Return the largest `width` among those that are values of the program."""
    return max((value.width for value in values if isinstance(value, Value)), default=1)


def _indexed(view: Strided, index: tuple[Any, ...]) -> Value:
    """Apply an index of integers, traced integers, slices, None and an ellipsis."""
    indexed_axes = sum(part is not None and part is not Ellipsis for part in index)
    skipped_axes = view.ndim - indexed_axes
    axis = 0
    for part in index:
        if part is Ellipsis:
            axis += skipped_axes
        elif part is None:
            view = _spliced(view, axis, 0, sizes=(1,), strides=(0,))
            axis += 1
        elif isinstance(part, slice):
            start, length, step = sliced(view.shape[axis], part)
            view = view.window(axis, start, length)
            view = _spliced(view, axis, 1, sizes=(length,), strides=(view.strides[axis] * step,))
            axis += 1
        else:
            entry = part if isinstance(part, Value) else position_in(view.shape[axis], part)
            view = _spliced(view.window(axis, entry, 1), axis, 1, sizes=(), strides=())
    return settled(view)


def _spliced(view: Strided, axis: int, removed: int, sizes: Shape, strides: Shape) -> Strided:
    """Replace so many axes of a view, from `axis` on, by others."""
    return replace(
        view,
        shape=(*view.shape[:axis], *sizes, *view.shape[axis + removed :]),
        strides=(*view.strides[:axis], *strides, *view.strides[axis + removed :]),
    )


def slot_numbers() -> Register:
    """Return a vector that holds the number of each slot."""
    width = current().width
    listed = ", ".join(f"i64 {slot}" for slot in range(width))
    return Register(Number(f"<{listed}>", INT, width))


def member_by_member(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function that is written for a single member, for each that has come this way.

    Its arguments and results may be trees. What it writes to an argument is that member's alone.
    """
    code = current()
    width = code.width
    if width == 1:
        return function(*arguments)

    def stored(leaf: Any) -> Any:
        return in_memory(leaf) if widest(leaf) > 1 else leaf

    def own_part(leaf: Any) -> Any:
        return leaf.in_slot() if isinstance(leaf, Strided) else leaf

    def gathered(own: Value) -> Strided:
        whole = allocate(own.shape, own.dtype, width=width)
        copy(whole.in_slot(), own)
        return whole

    arguments = map_leaves(stored, arguments)
    with code.each_member():
        return map_leaves(gathered, function(*map_leaves(own_part, arguments)))


# Single numbers


def load(dtype: np.dtype[Any], place: str, width: int) -> Register:
    """Read `width` adjacent numbers into a register."""
    return Register(numbers.load(current(), dtype, place, width))


def store(value: Register, place: str) -> None:
    """Write a register to memory."""
    numbers.store(current(), value.number, place)


def cast(value: Register, dtype: np.dtype[Any], width: int = 1) -> Register:
    """Convert a register to `dtype`, and repeat a single number in `width` slots."""
    converted = numbers.cast(current(), value.number, dtype, width)
    return value if converted is value.number else Register(converted)


def compute(name: str, dtype: np.dtype[Any], *operands: Register) -> Register:
    """Apply an operation to registers, which are first converted to `dtype`."""
    return Register(numbers.compute(current(), name, dtype, *(x.number for x in operands)))


# Whole arrays


def common_dtype(operands: Sequence[Any]) -> np.dtype[Any]:
    """Return the dtype in which some operands are combined."""
    return promoted(*map(_vote_of, operands))


def _vote_of(operand: Any) -> Vote:
    if isinstance(operand, Value):
        return Vote(Say.ARRAY if operand.shape else Say.TRACED_NUMBER, operand.dtype)
    if isinstance(operand, Extent):
        return Vote(Say.PYTHON_NUMBER, INT)
    array = np.asarray(operand)
    return Vote(Say.ARRAY if array.ndim else Say.PYTHON_NUMBER, array.dtype)


def operate(name: str, *operands: Any) -> Any:
    """Apply the entrywise operation that NumPy calls `name`, with broadcasting."""
    dtype = common_dtype(operands[1:] if name == "where" else operands)
    if name in ("divide", "sqrt", *_LIBRARY_CALLS) and dtype.kind != "f":
        dtype = DOUBLE
    if name == "power" and _is_root_side_by_side(*operands):
        # The step size waits for these, and loses only the last few bits in this quicker way.
        base, exponent = operands
        return operate("exp", exponent * operate("log", base))
    if name in _LIBRARY_CALLS:
        return each(lambda *x: cast(compute(name, DOUBLE, *x), dtype), dtype, *operands, simd=False)
    return each(partial(compute, name, dtype), BOOL if name in COMPARISONS else dtype, *operands)


def _is_root_side_by_side(base: Any, exponent: Any) -> bool:
    """Tell whether members side by side are raised to a constant power between -1 and 1."""
    is_root = isinstance(exponent, float) and 0 < abs(exponent) < 1
    return is_root and widest(base) > 1 and base.dtype.kind == "f"


def each(
    function: Callable[..., Any], dtype: np.dtype[Any], *operands: Any, simd: bool = True
) -> Any:
    """Apply a function of registers to the elements of the operands, for a result of `dtype`."""
    values = [as_value(operand) for operand in operands]
    if not any(value.ndim for value in values):
        return function(*map(number, values))
    shape = common_shape(*(value.shape for value in values))
    result = allocate(shape, dtype, _layout_like(values, shape), width=widest(*values))
    return fill(result, function, values, simd)


def _layout_like(operands: Sequence[Value], shape: Shape) -> Shape:
    """Return the strides for a result of that shape, with which its loop can take SIMD vectors."""
    whole = [x for x in operands if isinstance(x, Strided) and x.shape == shape]
    has_rows = any(x.strides[-1] == 1 for x in whole)
    has_lanes = any(x.strides[0] == 1 for x in whole)
    return row_major(shape) if has_rows and not has_lanes else lanes_first(shape)


def copy(target: Strided, source: Any) -> Strided:
    """Write `source`, converted and broadcast, to `target`, and return that."""
    value = as_value(source)
    if isinstance(value, Strided) and 0 not in target.shape:
        arrays = target, value.broadcast(target.shape)
        loops = loops_over(arrays)
        if is_transposition(arrays, loops):
            transpose([array.pointer() for array in arrays], loops)
            return target
    return fill(target, lambda element: element, [value])


def fill(
    target: Strided, function: Callable[..., Any], operands: Sequence[Value], simd: bool = True
) -> Strided:
    """Write one nest of loops that sets each element of `target` to `function` of the operands'.

    With `simd`, the function may get several neighbouring elements in the slots of one register.
    """
    if 0 in target.shape:
        return target
    assert widest(*operands) <= target.width
    sources = [x.broadcast(target.shape) for x in operands if isinstance(x, Strided)]
    arrays = [target, *sources]
    loops = loops_over(arrays)
    most = neighbours_at_once(arrays, loops[-1]) if simd else 1
    pointers = [array.pointer() for array in arrays]
    for (target_place, *places), neighbours in walk_in_vectors(pointers, loops, most):
        loaded = load_neighbours(sources, places, loops[-1], neighbours)
        result = function(*(loaded.pop(0) if isinstance(x, Strided) else x for x in operands))
        store(cast(result, target.dtype, target.width * neighbours), target_place)
    return target


def load_neighbours(
    sources: Sequence[Strided], places: Sequence[str], loop: StridedLoop, neighbours: int
) -> list[Register]:
    """Read so many rounds of a loop, whose first array is its target, from each of the others."""
    triples = zip(sources, places, loop.steps[1:], strict=True)
    return [
        load(source.dtype, place, source.width if step == 0 else source.width * neighbours)
        for source, place, step in triples
    ]
