"""The arrays of a program that is being traced. Each operation on them writes its code at once.

A number is a `Register`. Anything with axes is a `Strided` view of memory, which is never
written again unless it is a buffer's. Where a program runs several members side by side, a value
that differs between them has a `width`: each of its numbers is a SIMD vector, with a lane for each.
"""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from math import prod
from typing import Any

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._kernels import numbers
from rkadjoint_native._kernels.instructions import COMPARISONS
from rkadjoint_native._kernels.numbers import BOOL, DOUBLE, ELEMENTS, INT, Number
from rkadjoint_native._llvm.compiler import vector_bytes
from rkadjoint_native._operators import Operators
from rkadjoint_native._program.code import current
from rkadjoint_native._program.nests import loops_over, walk
from rkadjoint_native._program.trees import map_leaves

Shape = tuple[int, ...]

_OF_DOUBLES = ("power", "hypot")
"""These call a function, one number at a time."""

common_shape = lru_cache(1024)(np.broadcast_shapes)


class Value(Operators):
    dtype: np.dtype[Any]
    shape: Shape
    width: int
    device = None
    __array_ufunc__ = None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def operate(self, name: str, *operands: Any) -> Any:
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
    """Inside `fill`, its lanes may hold neighbouring elements instead of members."""

    shape = ()

    def __init__(self, number: Number) -> None:
        self.number, self.kind = number, number.kind
        self.name, self.dtype, self.width = number


@dataclass(eq=False)
class Storage:
    is_buffer: bool = False
    is_zero: bool = False
    is_read: bool = False
    is_rewritten: bool = False


@dataclass(eq=False)
class Strided(Value):
    dtype: np.dtype[Any]
    shape: Shape
    strides: Shape
    """In elements."""
    base: str
    offset: int
    storage: Storage
    width: int = 1

    __hash__ = object.__hash__  # type: ignore[assignment]

    @property
    def nbytes(self) -> int:
        return prod(self.shape) * self.dtype.itemsize * self.width

    @property
    def mT(self) -> "Strided":
        return self.permuted((*range(self.ndim - 2), self.ndim - 1, self.ndim - 2))

    def permuted(self, axes: Sequence[int]) -> "Strided":
        shape, strides = (tuple(sizes[k] for k in axes) for sizes in (self.shape, self.strides))
        return replace(self, shape=shape, strides=strides)

    def broadcast(self, shape: Shape) -> "Strided":
        if shape == self.shape:
            return self
        assert common_shape(self.shape, shape) == shape
        kept = (
            0 if size == 1 else stride
            for size, stride in zip(self.shape, self.strides, strict=True)
        )
        return replace(self, shape=tuple(shape), strides=(*[0] * (len(shape) - self.ndim), *kept))

    def window(self, axis: int, start: Any, count: int) -> "Strided":
        """`count` entries along `axis`. A traced `start` is kept within the array.

        If each member has its own `start`, they are a copy.
        """
        shape, step = (*self.shape[:axis], count, *self.shape[axis + 1 :]), self.step(axis)
        if not isinstance(start, Value):
            return replace(self, shape=shape, offset=self.offset + int(start) * step)
        if start.width > 1:
            return lane_by_lane(lambda own, start: own.window(axis, start, count), self, start)
        index = current().clamp(number(start, INT).name, self.shape[axis] - count)
        return replace(self, shape=shape, base=current().offset(self.base, index, step))

    def step(self, axis: int) -> int:
        return self.strides[axis] * self.dtype.itemsize * self.width

    def in_lane(self) -> "Strided":
        """The part of the member that `Code.each_lane` has reached."""
        if self.width == 1:
            return self
        base = current().offset(self.base, current().lane, self.dtype.itemsize)
        strides = tuple(stride * self.width for stride in self.strides)
        return replace(self, base=base, strides=strides, width=1)

    def has_strides(self, strides: Shape) -> bool:
        return all(
            n == 1 or a == b for n, a, b in zip(self.shape, self.strides, strides, strict=True)
        )

    def pointer(self) -> str:
        self.storage.is_read = True
        return current().offset(self.base, self.offset)


# Making them


def row_major(shape: Shape) -> Shape:
    return tuple(prod(shape[k + 1 :]) for k in range(len(shape)))


def lanes_first(shape: Shape) -> Shape:
    """The usual layout. The leading axis, where lanes are, runs fastest, so that SIMD covers it."""
    return (1, *(shape[0] * stride for stride in row_major(shape[1:])))[: len(shape)]


def allocate(
    shape: Shape,
    dtype: np.dtype[Any],
    strides: Shape | None = None,
    lasting: bool = False,
    width: int | None = None,
) -> Strided:
    """Only a `lasting` array is sure to start as zeros, and to be there after the run."""
    code = current()
    width = width or code.width
    size = prod(shape) * dtype.itemsize * width
    in_arena = lasting or size < policy.LARGE_BYTES
    place = ("%arena", code.reserve(size)) if in_arena else ("%work", code.reserve_work(size))
    return Strided(dtype, tuple(shape), strides or lanes_first(shape), *place, Storage(), width)


def widest(*values: Any) -> int:
    return max((x.width for x in values if isinstance(x, Value)), default=1)


def temporary(shape: Shape, dtype: np.dtype[Any]) -> Strided:
    """Once no view of it is left, its memory serves the next, which keeps a step in the cache."""
    code = current()
    size = prod(shape) * dtype.itemsize * code.width
    spares, blocks = code.spares.setdefault(size, []), list(code.blocks)
    if spares:
        array = Strided(dtype, shape, lanes_first(shape), *spares.pop(), Storage(), code.width)
    else:
        array = allocate(shape, dtype)

    def release(place: tuple[str, int]) -> None:
        # A loop that has begun since would read it again in its next round.
        if code.blocks == blocks[: len(code.blocks)]:
            spares.append(place)

    weakref.finalize(array.storage, release, (array.base, array.offset)).atexit = False
    array.storage.is_rewritten = True
    return array


def supported(dtype: Any) -> np.dtype[Any]:
    return INT if np.dtype(dtype).kind in "iu" else np.dtype(dtype)


def as_value(given: Any) -> Value:
    if isinstance(given, Value):
        return given
    array = np.asarray(given)
    array = array.astype(supported(array.dtype))
    if array.ndim:
        storage = Storage(is_zero=not array.any())
        return Strided(
            array.dtype, array.shape, row_major(array.shape), current().table(array), 0, storage
        )
    return Register(numbers.constant(array))


def number(given: Any, dtype: np.dtype[Any] | None = None) -> Register:
    """Of one element."""
    value = as_value(given)
    assert prod(value.shape) == 1
    if not isinstance(value, Register):
        value = load(value.dtype, in_memory(value).pointer(), value.width)
    return value if dtype is None else cast(value, dtype)


def in_memory(given: Any) -> Strided:
    value = as_value(given)
    return value if isinstance(value, Strided) else copied(value)


def copied(value: Value) -> Strided:
    return copy(allocate(value.shape, value.dtype, width=value.width), value)


def laid_out(given: Any, dtype: np.dtype[Any], layout: Callable[[Shape], Shape]) -> Strided:
    value = as_value(given)
    strides = layout(value.shape)
    if isinstance(value, Strided) and value.dtype == dtype and value.has_strides(strides):
        return value
    return copy(allocate(value.shape, dtype, strides, width=value.width), value)


def settled(view: Strided) -> Value:
    """A view with no axes is read now."""
    return view if view.ndim else number(view)


def _indexed(view: Strided, index: tuple[Any, ...]) -> Value:
    named = sum(part is not None and part is not Ellipsis for part in index)
    axis = 0
    for part in index:
        shape, strides = list(view.shape), list(view.strides)
        if part is Ellipsis:
            axis += view.ndim - axis - named
            continue
        if part is None:
            shape.insert(axis, 1)
            strides.insert(axis, 0)
        elif isinstance(part, slice):
            chosen = range(shape[axis])[part]
            view = view.window(axis, chosen.start, len(chosen))
            shape[axis], strides[axis] = len(chosen), strides[axis] * chosen.step
        else:
            view = view.window(
                axis, part if isinstance(part, Value) else range(shape[axis])[part], 1
            )
            strides = list(view.strides)
            del shape[axis], strides[axis]
        view = replace(view, shape=tuple(shape), strides=tuple(strides))
        axis += part is None or isinstance(part, slice)
        named -= part is not None
    return settled(view)


def lane_by_lane(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function that is written for one member. What it writes to is that member's alone."""
    code = current()
    width = code.width
    if width == 1:
        return function(*arguments)

    def gathered(own: Any) -> Strided:
        whole = allocate(own.shape, own.dtype, width=width)
        copy(whole.in_lane(), own)
        return whole

    stored = map_leaves(lambda x: in_memory(x) if widest(x) > 1 else x, arguments)
    with code.each_lane():
        own = map_leaves(lambda x: x.in_lane() if isinstance(x, Strided) else x, stored)
        return map_leaves(gathered, function(*own))


# Single numbers


def load(dtype: np.dtype[Any], pointer: str, width: int) -> Register:
    return Register(numbers.load(current(), dtype, pointer, width))


def store(value: Register, pointer: str) -> None:
    numbers.store(current(), value.number, pointer)


def cast(value: Register, dtype: np.dtype[Any], width: int = 1) -> Register:
    converted = numbers.cast(current(), value.number, dtype, width)
    return value if converted is value.number else Register(converted)


def compute(name: str, dtype: np.dtype[Any], *operands: Register) -> Register:
    return Register(numbers.compute(current(), name, dtype, *(x.number for x in operands)))


# Whole arrays


def common_dtype(operands: Sequence[Any]) -> np.dtype[Any]:
    """As in PyTorch: a number never widens an array of its own kind, nor does Python's a number."""
    return _promoted(*map(_kind_of, operands))


def _kind_of(operand: Any) -> tuple[int, np.dtype[Any]]:
    """How much say it has in the precision, and its dtype."""
    if isinstance(operand, Value):
        return 2 if operand.shape else 1, operand.dtype
    array = np.asarray(operand)
    return 2 if array.ndim else 0, array.dtype


@cache
def _promoted(*kinds: tuple[int, np.dtype[Any]]) -> np.dtype[Any]:
    if reals := [(say, dtype.itemsize) for say, dtype in kinds if dtype.kind == "f"]:
        return np.dtype(f"f{max(reals)[1]}")
    return max((supported(dtype) for _, dtype in kinds), key=list(ELEMENTS).index)


def operate(name: str, *operands: Any) -> Any:
    """An entrywise operation, with broadcasting."""
    dtype = common_dtype(operands[name == "where" :])
    if name in ("divide", "sqrt", *_OF_DOUBLES) and dtype.kind != "f":
        dtype = DOUBLE
    if name in _OF_DOUBLES:
        return each(lambda *x: cast(compute(name, DOUBLE, *x), dtype), dtype, *operands, simd=False)
    return each(
        lambda *x: compute(name, dtype, *x), BOOL if name in COMPARISONS else dtype, *operands
    )


def each(
    function: Callable[..., Any], dtype: np.dtype[Any], *operands: Any, simd: bool = True
) -> Any:
    """One loop that applies `function` to registers."""
    values = [as_value(x) for x in operands]
    if not any(value.ndim for value in values):
        return function(
            *(value if isinstance(value, Register) else number(value) for value in values)
        )
    shape = common_shape(*(value.shape for value in values))
    return fill(allocate(shape, dtype, width=widest(*values)), function, values, simd)


def copy(target: Strided, source: Any) -> Strided:
    return fill(target, lambda x: x, [as_value(source)])


def fill(
    target: Strided, function: Callable[..., Any], operands: Sequence[Value], simd: bool = True
) -> Strided:
    if 0 in target.shape:
        return target
    assert widest(*operands) <= target.width
    code = current()
    arrays = [target, *(x.broadcast(target.shape) for x in operands if isinstance(x, Strided))]
    *outer, (count, steps) = loops_over(arrays)
    adjacent = [step == x.dtype.itemsize for step, x in zip(steps, arrays, strict=True)]
    width = 1
    if (
        simd
        and target.width == 1
        and adjacent[0]
        and all(near or not step for near, step in zip(adjacent, steps, strict=True))
    ):
        width = min(
            vector_bytes() // max(x.dtype.itemsize for x in arrays), 1 << count.bit_length() - 1
        )
    for start in walk([x.pointer() for x in arrays], outer):
        for first in code.chunks(count, width, *([1] if outer else [])):
            places = [
                code.offset(pointer, first, step)
                for pointer, step in zip(start, steps, strict=True)
            ]
            loaded = (
                load(x.dtype, place, x.width * (width if step else 1))
                for x, place, step in zip(arrays[1:], places[1:], steps[1:], strict=True)
            )
            result = function(*(next(loaded) if isinstance(x, Strided) else x for x in operands))
            store(cast(result, target.dtype, target.width * width), places[0])
    return target
