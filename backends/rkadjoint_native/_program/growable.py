"""Storage that grows with the steps taken. It is what the core's shelves are in a program."""

from dataclasses import dataclass, replace
from typing import Any, Self

from rkadjoint_native._kernels.numbers import INT
from rkadjoint_native._llvm.assembly import WORD, pointers
from rkadjoint_native._program.code import current
from rkadjoint_native._program.extents import Size, known, typical
from rkadjoint_native._program.shapes import element_count, lanes_first
from rkadjoint_native._program.trees import leaves_of, map_leaves
from rkadjoint_native._program.values import (
    Contents,
    Strided,
    as_value,
    copy,
    in_memory,
    number,
    settled,
)
from rkadjoint_native._runtime import runtime

ITEMS = 0
"""The offset of the pointer to the items, in the header that is `%buffer` in runtime.ll."""
ROOM = WORD
"""The offset there of the number of items that fit."""
FILLED = 2 * WORD
"""The offset there of the number of items."""
HEADER_BYTES = 5 * WORD


def reserve(arena: str, header: str, index: str, item_bytes: int, expected: Size = 0) -> str:
    """Return the place of an item, for which a buffer grows. It is null if there is no memory.

    The buffer sets no room aside beyond the `expected` number of items, until it needs that.
    """
    sizes = [("i64", str(size)) for size in (index, item_bytes, typical(expected))]
    return current().call("ptr", runtime.function("reserve"), *pointers(arena, header), *sizes)


@dataclass(eq=False)
class GrowableBuffer:
    """A list of items of one structure, on the heap. A list of numbers also serves as a vector.

    Attributes:
        arena: The arena that holds the header: this run's, or the tape's.
        offset: The offset of the header there.
        item: A tree of views, placed as if the item began at address zero.
        item_bytes: The size of an item.
        size: The most items that are expected, and their number where shapes must be fixed.
        blank: The item with which such a caller pads it.
    """

    arena: str
    offset: int
    item: Any
    item_bytes: int
    size: Size
    blank: Any

    @classmethod
    def like(cls, example: Any, size: Size) -> Self:
        """Start an empty buffer for items like `example`, which is a tree of arrays."""
        item_bytes = 0

        def placed(leaf: Any) -> Strided:
            nonlocal item_bytes
            value = as_value(leaf)
            strides = lanes_first(value.shape)
            contents = Contents(is_on_shelf=True)
            view = Strided(value.dtype, value.shape, strides, "null", item_bytes, contents)
            item_bytes += known(element_count(value.shape)) * value.dtype.itemsize
            return view

        item = map_leaves(placed, example)
        blank = map_leaves(in_memory, example)
        buffer = cls("%arena", 0, item, item_bytes, size, blank)
        buffer.start()
        return buffer

    def start(self) -> None:
        """Set its header aside, and empty it. In a loop it keeps the memory that it has."""
        code = current()
        self.offset = code.reserve(HEADER_BYTES)
        code.store("i64", "0", self._field(FILLED))

    def items_and_length(self) -> tuple[str, str]:
        """Return the place of the items, and how many there are."""
        code = current()
        return code.load("ptr", self._field(ITEMS)), code.load("i64", self._field(FILLED))

    def _field(self, offset: int) -> str:
        """Return the place of a word in the header."""
        return current().offset(self.arena, self.offset + offset)

    def put(self, index: Any, item: Any) -> None:
        """Replace an item, or append one if `index` is beyond the last."""
        code = current()
        filled = code.load("i64", self._field(FILLED))
        # No gap is ever left, so that all that can be read has been written.
        position = code.clamp(number(index, INT).name, filled)
        place = reserve(self.arena, self._field(ITEMS), position, self.item_bytes, self.size)
        with code.unless_out_of_memory(place):
            for view, leaf in zip(leaves_of(self.item), leaves_of(item), strict=True):
                copy(replace(view, base=place), leaf)
            end = code.emit(f"add i64 {position}, 1")
            code.store("i64", code.larger(filled, end), self._field(FILLED))

    def __getitem__(self, index: Any) -> Any:
        """View the item nearest to `index`, until the next `put`. An empty buffer gives zeros."""
        code = current()
        items, filled = self.items_and_length()
        position = code.clamp(number(index, INT).name, code.emit(f"sub i64 {filled}, 1"))
        stored = code.offset(items, position, self.item_bytes)
        zeros = code.offset("%arena", code.reserve(self.item_bytes))
        is_empty = code.emit(f"icmp eq i64 {filled}, 0")
        place = code.emit(f"select i1 {is_empty}, ptr {zeros}, ptr {stored}")
        return map_leaves(lambda view: settled(replace(view, base=place)), self.item)
