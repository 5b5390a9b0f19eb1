"""Where a loop or a branch keeps what it carries."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any, NamedTuple

from rkadjoint.backend import Buffer
from rkadjoint_native._program import namespace
from rkadjoint_native._program.code import current
from rkadjoint_native._program.copies import overwrite
from rkadjoint_native._program.shelf import Shelf
from rkadjoint_native._program.totals import Total
from rkadjoint_native._program.trees import leaves_of, map_leaves
from rkadjoint_native._program.values import (
    Register,
    Storage,
    Strided,
    allocate,
    as_value,
    cast,
    copied,
    copy,
    number,
)


@dataclass(eq=False)
class Variable:
    place: str
    first: Register

    def load(self) -> Register:
        name = current().load(self.first.kind, self.place)
        return Register(self.first.number._replace(name=name))

    def store(self, new: Any) -> None:
        code, first = current(), self.first
        new = cast(number(new), first.dtype, first.width)
        if code.mask and first.width > 1:
            new = namespace.where(Register(code.mask), new, self.load())
        code.store(first.kind, new.name, self.place)


class _Either(NamedTuple):
    """A pointer to a large array, or to the one that a branch has put in its stead."""

    place: str
    first: Strided

    @staticmethod
    def suits(value: Strided) -> bool:
        storage, spans = value.storage, zip(value.shape, value.strides, strict=True)
        is_dense = min(value.strides) > 0 and sum((n - 1) * k for n, k in spans) < prod(value.shape)
        is_fixed = value.base == "%work" and not (storage.is_buffer or storage.is_rewritten)
        return is_fixed and is_dense and current().width == 1

    def load(self) -> Strided:
        base = current().load("ptr", self.place)
        return replace(self.first, base=base, offset=0, storage=Storage())

    def store(self, new: Any) -> None:
        own = allocate(self.first.shape, self.first.dtype, self.first.strides)
        current().store("ptr", copy(own, new).pointer(), self.place)


class Carried:
    """A place for each leaf of a `carry`."""

    def __init__(self, carry: Any, repeats: bool = True) -> None:
        self.carry = carry
        self.places = [self._place(leaf, repeats) for leaf in leaves_of(carry)]

    @staticmethod
    def _place(leaf: Any, repeats: bool) -> Any:
        if isinstance(leaf, Buffer):
            return writable(leaf)
        if isinstance(leaf, Total | Variable):
            return leaf
        value = as_value(leaf)
        if isinstance(value, Register):
            value = cast(value, value.dtype, current().width)
            return Variable(current().variable(value.kind, value.name), value)
        if not repeats and isinstance(value, Strided) and value.ndim and _Either.suits(value):
            return _Either(current().variable("ptr", value.pointer()), value)
        place = allocate(value.shape, value.dtype)
        place.storage.is_rewritten = True
        return copy(place, value)

    def load(self) -> Any:
        values = (x.load() if isinstance(x, Variable | _Either) else x for x in self.places)
        return map_leaves(lambda _: next(values), self.carry)

    def store(self, carry: Any) -> None:
        """Where `carry` has None, what was there stays."""
        news: list[Any] = []
        map_leaves(lambda _, new: news.append(new), self.carry, carry)
        moves = []
        for place, new in zip(self.places, news, strict=True):
            if isinstance(place, Buffer):
                place, new = place.content, new and new.content
            if new is not None and new is not place:
                moves.append((place, new))
        # A new value may be a view of a place that is about to be written.
        written = {id(place.storage) for place, _ in moves if isinstance(place, Strided)}
        for place, new in [(place, _apart_from(written, new)) for place, new in moves]:
            if isinstance(place, Variable | _Either):
                place.store(new)
            else:
                overwrite(place, new)


def _apart_from(storages: set[int], value: Any) -> Any:
    if isinstance(value, Strided) and id(value.storage) in storages:
        return copied(value)
    return value


def writable(buffer: Buffer) -> Buffer:
    content = buffer.content
    if isinstance(content, Shelf) or content.storage.is_buffer:
        return buffer
    own = allocate(content.shape, content.dtype, lasting=True)
    own.storage.is_buffer = True
    # Memory that is never touched costs nothing, and the arena starts as zeros.
    return Buffer(own if content.storage.is_zero and not current().depth else copy(own, content))
