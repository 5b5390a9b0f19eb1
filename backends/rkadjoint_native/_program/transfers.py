"""Copies between members side by side, and memory in which each member has a place of its own.

Side by side, a vector holds one entry of all members. In a member's own place its entries lie in a
row. So a copy transposes, a few entries at a time and with no branch for any member.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from rkadjoint_native._kernels.numbers import Number
from rkadjoint_native._kernels.registers import chunk_width
from rkadjoint_native._llvm.assembly import vector_of, width_of
from rkadjoint_native._program.code import current
from rkadjoint_native._program.extents import Extent
from rkadjoint_native._program.nests import Walkable, loops_over, moved, walk


class Addressable(Walkable, Protocol):
    """An array in memory."""

    def pointer(self) -> str:
        """Return the place of its first element."""


class _Piece(NamedTuple):
    """Some adjacent entries of all members.

    Attributes:
        vectors: The place of the vector for each entry.
        rows: The place of the first entry for each member.
    """

    vectors: list[str]
    rows: list[str]


def gather(together: Addressable, own: Addressable, distances: Number) -> None:
    """Fill each slot of an array from a view like `own`, but that slot's distance further on."""
    code = current()
    element = _element_of(own.dtype)
    for piece in _pieces(together, own, distances):
        count = len(piece.vectors)
        kind = f"<{count} x {element}>"
        rows = [code.load(kind, place) for place in piece.rows]
        while len(rows) > count:
            doubled = range(2 * width_of(kind))
            rows = [_shuffled(kind, *pair, doubled) for pair in _neighbours(rows)]
            kind = vector_of(element, len(doubled))
        for _ in range(count.bit_length() - 1):
            rows = _unzipped(kind, rows)
        for vector, place in zip(rows, piece.vectors, strict=True):
            code.store(kind, vector, place)


def scatter(together: Addressable, own: Addressable, distances: Number) -> None:
    """Write each slot of an array to a view like `own`, but that slot's distance further on."""
    code = current()
    element = _element_of(own.dtype)
    kind = vector_of(element, together.width)
    for piece in _pieces(together, own, distances):
        count = len(piece.vectors)
        vectors = [code.load(kind, place) for place in piece.vectors]
        for _ in range(count.bit_length() - 1):
            vectors = _zipped(kind, vectors)
        for slot, place in enumerate(piece.rows):
            which, first = divmod(slot * count, together.width)
            row = _shuffled(kind, vectors[which], "poison", range(first, first + count))
            code.store(f"<{count} x {element}>", row, place)


def _pieces(together: Addressable, own: Addressable, distances: Number) -> Iterator[_Piece]:
    """Write the loops that cover two arrays of one shape. The last piece may overlap another."""
    if 0 in own.shape:
        return
    code = current()
    slots = range(together.width)
    each = [code.emit(f"extractelement {distances.kind} {distances.name}, i32 {k}") for k in slots]
    *outer, inner = loops_over([own, together])
    own_step, vector_step = inner.steps
    count = 1
    if own_step == own.dtype.itemsize and not isinstance(inner.length, Extent):
        count = chunk_width(inner.length, together.width)
    for starts in walk([own.pointer(), together.pointer()], outer):
        for first in code.chunks(inner.length, count, unroll=1):
            row, vector = moved(starts, first, inner.steps)
            vectors = [code.offset(vector, entry, vector_step) for entry in range(count)]
            yield _Piece(vectors, [code.offset(row, distance) for distance in each])


def _element_of(dtype: np.dtype[Any]) -> str:
    """Return the kind of an element in memory."""
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return f"i{8 * dtype.itemsize}"


def _zipped(kind: str, vectors: list[str]) -> list[str]:
    """Interleave the slots of the first half of some vectors with those of the second half."""
    width = width_of(kind)
    half = len(vectors) // 2
    slots = [slot + offset for slot in range(width) for offset in (0, width)]
    pairs = zip(vectors[:half], vectors[half:], strict=True)
    return [
        _shuffled(kind, *pair, part) for pair in pairs for part in (slots[:width], slots[width:])
    ]


def _unzipped(kind: str, vectors: list[str]) -> list[str]:
    """Undo `_zipped`: put the even slots of some vectors first, and then the odd ones."""
    stop = 2 * width_of(kind)
    pairs = _neighbours(vectors)
    return [_shuffled(kind, *pair, range(first, stop, 2)) for first in (0, 1) for pair in pairs]


def _neighbours(vectors: list[str]) -> list[tuple[str, str]]:
    return list(zip(vectors[::2], vectors[1::2], strict=True))


def _shuffled(kind: str, first: str, second: str, slots: Iterable[int]) -> str:
    """Pick slots of two vectors. Those of the second count on from the first's."""
    picks = [f"i32 {slot}" for slot in slots]
    mask = f"<{len(picks)} x i32> <{', '.join(picks)}>"
    return current().emit(f"shufflevector {kind} {first}, {kind} {second}, {mask}")
