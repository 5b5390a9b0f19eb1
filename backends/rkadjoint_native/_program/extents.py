"""Sizes that are known only when the program runs, such as the number of outputs.

A program may take some *counts*, which are whole numbers from zero up. While it is traced, a size
that depends on them is an `Extent`. Whatever would need the value of one raises an error, and the
program is then traced again with plain integers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from numbers import Integral
from typing import Any, NamedTuple, NoReturn, TypeAlias

_TYPICAL_COUNT = 2**20


class NeedsCount(TypeError):
    """The code that is being traced depends on the value of a count."""


@dataclass(frozen=True)
class Extent:
    """The size `constant + factors[0] * counts[0] + factors[1] * counts[1] + ...`.

    It is equal only to an extent that is the same for all counts. Any other comparison is answered
    if all counts give the same answer, and raises `NeedsCount` otherwise.
    """

    constant: int
    factors: tuple[int, ...]

    __array_ufunc__ = None

    @staticmethod
    def of_count(index: int, least: int) -> "Extent":
        """Return the size `least + counts[index]`."""
        return Extent(least, (0,) * index + (1,))

    def __add__(self, other: "Size") -> "Size":
        if isinstance(other, Integral):
            return Extent(self.constant + int(other), self.factors)
        if not isinstance(other, Extent):
            return NotImplemented
        factors = [a + b for a, b in zip_longest(self.factors, other.factors, fillvalue=0)]
        return _size(self.constant + other.constant, factors)

    def __mul__(self, other: "Size") -> "Size":
        if isinstance(other, Extent):
            raise NeedsCount("The product of two extents is not linear in the counts.")
        if not isinstance(other, Integral):
            return NotImplemented
        return _size(self.constant * int(other), [factor * int(other) for factor in self.factors])

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Size":
        return self * -1

    def __sub__(self, other: "Size") -> "Size":
        if not isinstance(other, Integral | Extent):
            return NotImplemented
        return self + -other

    def __rsub__(self, other: int) -> "Size":
        if not isinstance(other, Integral):
            return NotImplemented
        return -self + other

    def __floordiv__(self, other: "Size") -> "Size":
        """Divide, if that leaves no remainder for any counts."""
        quotient: Size
        if isinstance(other, Extent):
            quotient = self.factors[-1] // other.factors[-1]
        else:
            quotient = _size(self.constant // other, [factor // other for factor in self.factors])
        if quotient * other != self:
            raise NeedsCount(f"{self} is not a multiple of {other}.")
        return quotient

    def __gt__(self, other: "Size") -> bool:
        if not isinstance(other, Integral | Extent):
            return NotImplemented
        return _is_positive(self - other)

    def __lt__(self, other: "Size") -> bool:
        if not isinstance(other, Integral | Extent):
            return NotImplemented
        return _is_positive(other - self)

    def __ge__(self, other: "Size") -> bool:
        return (self + 1).__gt__(other)  # type: ignore[operator]

    def __le__(self, other: "Size") -> bool:
        return (self - 1).__lt__(other)  # type: ignore[operator]

    def __bool__(self) -> bool:
        return self > 0 or self < 0

    def __index__(self) -> NoReturn:
        raise NeedsCount(f"{self} has no value while the program is traced.")

    def __array__(self, *arguments: object, **options: object) -> NoReturn:
        raise NeedsCount(f"{self} cannot be part of a NumPy array.")


Size: TypeAlias = int | Extent
Shape: TypeAlias = tuple[Size, ...]


def _size(constant: int, factors: list[int]) -> Size:
    """Return a size in its one form: an integer if it can be, and else with no trailing zeros."""
    while factors and factors[-1] == 0:
        factors.pop()
    return Extent(constant, tuple(factors)) if factors else constant


def _is_positive(size: Size) -> bool:
    if not isinstance(size, Extent):
        return size > 0
    if size.constant > 0 and min(size.factors) >= 0:
        return True
    if size.constant <= 0 and max(size.factors) <= 0:
        return False
    raise NeedsCount(f"The sign of {size} depends on the counts.")


def known(size: Size) -> int:
    """Return a size that must not depend on the counts."""
    if isinstance(size, Extent):
        raise NeedsCount(f"{size} has no value while the program is traced.")
    return size


def size_at(size: Size, counts: Sequence[int]) -> int:
    """Evaluate a size for the given counts."""
    if not isinstance(size, Extent):
        return size
    return size.constant + sum(factor * counts[k] for k, factor in enumerate(size.factors))


def shape_at(shape: Shape, counts: Sequence[int]) -> tuple[int, ...]:
    """Evaluate a shape for the given counts."""
    return tuple([size_at(size, counts) for size in shape])


def typical(size: Size) -> int:
    """Guess a size, for a choice that affects only the speed. Counts are taken to be large."""
    if not isinstance(size, Extent):
        return size
    return size.constant + _TYPICAL_COUNT * sum(size.factors)


def is_counted(shape: Shape) -> bool:
    """Tell whether a shape depends on the counts."""
    return any(isinstance(size, Extent) for size in shape)


def rounded_up(size: Size, multiple: int) -> Size:
    """Return a size that is at least `size`, and a multiple of `multiple` for all counts."""
    if not isinstance(size, Extent):
        return size + -size % multiple
    factors = [factor + -factor % multiple for factor in size.factors]
    return _size(size.constant + -size.constant % multiple, factors)


class CountSource(NamedTuple):
    """Where a count comes from: it is the length of one operand's last axis, less `least`."""

    operand: int
    least: int


def count_sources(shapes: Sequence[Shape]) -> tuple[CountSource, ...]:
    """Find the source of each count, in order, among the shapes of a program's operands."""
    sources: list[CountSource] = []
    for operand, shape in enumerate(shapes):
        length = shape[-1] if shape else None
        if isinstance(length, Extent) and length == Extent.of_count(len(sources), length.constant):
            sources.append(CountSource(operand, length.constant))
    return tuple(sources)


def counts_of(sources: Sequence[CountSource], operands: Sequence[Any]) -> list[int]:
    """Read the counts off some operands, which may have a leading axis of members."""
    return [operands[operand].shape[-1] - least for operand, least in sources]
