"""Arrays, loops and branches for the routines of this folder.

Code that uses them reads like plain loops over arrays, but running it only writes those loops.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rkadjoint_native._kernels import numbers
from rkadjoint_native._kernels.numbers import DOUBLE, INT, SHORT, Number
from rkadjoint_native._program.code import current
from rkadjoint_native._program.values import Register, cast, compute, number

Index: TypeAlias = Register | int


@dataclass(frozen=True)
class Memory:
    """An array in the code, whose items are `width` numbers and lie `stride` numbers apart."""

    pointer: str
    dtype: np.dtype[Any] = DOUBLE
    width: int = 1
    stride: int = 1

    def place(self, index: Index) -> str:
        """Return the place of an item."""
        position = index.name if isinstance(index, Register) else index
        return current().offset(self.pointer, position, self.dtype.itemsize * self.stride)

    def starting_at(self, index: Index) -> "Memory":
        """View the items from one on."""
        return replace(self, pointer=self.place(index))

    def in_vectors(self, width: int) -> "Memory":
        """View adjacent numbers as items of `width` each."""
        return replace(self, width=width, stride=width)

    def clear(self, count: Index) -> None:
        """Set the first `count` items to zero."""
        size = "i64", number(count * (self.dtype.itemsize * self.stride)).name
        arguments = ("ptr", self.pointer), ("i8", "0"), size, ("i1", "false")
        current().call("void", "llvm.memset.p0.i64", *arguments)

    def __getitem__(self, index: Index) -> Register:
        item = Register(numbers.load(current(), self.dtype, self.place(index), self.width))
        return cast(item, INT) if self.dtype == SHORT else item

    def __setitem__(self, index: Index, value: Register | float) -> None:
        converted = cast(number(value), self.dtype, self.width)
        numbers.store(current(), converted.number, self.place(index))


def table(values: ArrayLike) -> Memory:
    """Put constants beside the code. Integers take 32 bits, so that more stay in the cache."""
    array = np.asarray(values)
    array = array.astype(DOUBLE if array.dtype.kind == "f" else SHORT)
    return Memory(current().table(array), array.dtype)


def variable(first: Index) -> Memory:
    """Declare a variable, which is read and set as item 0."""
    value = number(first)
    return Memory(current().variable(value.kind, value.name), value.dtype, value.width)


def as_bits(mask: Number) -> Register:
    """Convert the slots of a mask to the bits of an integer."""
    code = current()
    bits = code.emit(f"bitcast {mask.kind} {mask.name} to i{mask.width}")
    return Register(Number(code.emit(f"zext i{mask.width} {bits} to i64"), INT))


def zeros(width: int) -> Register:
    """Return a vector of zeros."""
    return cast(number(0.0), DOUBLE, width)


def when(condition: Any, is_rare: bool = False) -> AbstractContextManager[None]:
    """Write the body of the caller's `with` as that of an `if` in the code."""
    return current().when(condition.name, is_rare=is_rare)


def between(start: Index, stop: Index) -> Iterator[Register]:
    """Write the body of the caller's `for` as that of a loop in the code."""
    with current().span(number(stop).name, number(start).name) as index:
        yield Register(Number(index, INT))


def backwards(stop: Index, start: Index = 0) -> Iterator[Register]:
    """Loop from `stop - 1` down to `start`."""
    code = current()
    counter = variable(stop)
    head = code.label()
    above = counter[0]
    with code.when((above > start).name, then_jump_to=head):
        counter[0] = index = above - 1
        yield index


def taking_bits(word: Memory) -> Iterator[Register]:
    """Loop over the positions of the bits of `word[0]`, from the lowest, and clear each first.

    The body may set further bits.
    """
    code = current()
    head = code.label()
    bits = word[0]
    with code.when((bits != 0).name, then_jump_to=head):
        word[0] = bits & (bits - 1)
        lowest = code.call("i64", "llvm.cttz.i64", ("i64", bits.name), ("i1", "true"))
        yield Register(Number(lowest, INT))


def plus_product(total: Register, a: Register, b: Register) -> Register:
    """Compute `total + a * b`."""
    return compute("multiply_add", DOUBLE, a, b, total)


def minus_product(total: Register, a: Register, b: Register) -> Register:
    """Compute `total - a * b`."""
    return plus_product(total, compute("negative", DOUBLE, a), b)


class Looped:
    """The style of code whose loops read tables, so that its length does not grow with them."""

    table: Any = staticmethod(table)
    variable: Any = staticmethod(variable)
    between: Any = staticmethod(between)
    backwards: Any = staticmethod(backwards)

    @staticmethod
    def zeroed(memory: Memory, count: int) -> Any:
        """Return an array of zeros to work in, which is `memory`."""
        memory.clear(count)
        return memory

    @staticmethod
    def scratch(memory: Memory, count: int) -> Any:
        """Return an array to work in, whose items are set before they are read."""
        return memory

    @staticmethod
    def keep(array: Any, memory: Memory) -> None:
        """Make sure that `memory` holds the array that stood for it."""


class Unrolled(Looped):
    """The style of straight-line code. Its loops run now, and its arrays are lists of registers."""

    table = staticmethod(lambda values: np.asarray(values).tolist())
    variable = staticmethod(lambda first: [first])
    between = staticmethod(range)
    backwards = staticmethod(lambda count: reversed(range(count)))

    @staticmethod
    def zeroed(memory: Memory, count: int) -> Any:
        return [zeros(memory.width)] * count

    scratch = zeroed

    @staticmethod
    def keep(array: Any, memory: Memory) -> None:
        for k, value in enumerate(array):
            memory[k] = value


class Triangle(NamedTuple):
    """The entries of a triangular factor that are off its diagonal, by rows or by columns.

    Line `k` has the entries from `starts[k]` to `stops[k]`. Each has an index along the line.
    """

    starts: Any
    stops: Any
    indices: Any
    values: Any
    style: type[Looped] = Looped

    def entries(self, k: Index) -> Iterator[Any]:
        """Loop over the numbers of the entries in line `k`."""
        return self.style.between(self.starts[k], self.stops[k])

    def subtract_multiple(self, x: Any, k: Index, factor: Register) -> None:
        """Subtract `factor` times line `k` from `x`."""
        for entry in self.entries(k):
            i = self.indices[entry]
            x[i] = minus_product(x[i], self.values[entry], factor)

    def remainder(self, total: Register, k: Index, x: Any) -> Register:
        """Compute `total` less the scalar product of line `k` and `x`."""
        left = self.style.variable(total)
        for entry in self.entries(k):
            left[0] = minus_product(left[0], self.values[entry], x[self.indices[entry]])
        return left[0]
