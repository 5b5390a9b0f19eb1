"""Storage that grows with the steps taken. It is what the core's shelves are in a program."""

from dataclasses import dataclass, replace
from typing import Any

from rkadjoint_native._kernels.numbers import INT
from rkadjoint_native._llvm.assembly import WORD, pointers
from rkadjoint_native._program.code import current
from rkadjoint_native._program.extents import known
from rkadjoint_native._program.shapes import element_count, lanes_first
from rkadjoint_native._program.trees import leaves_of, map_leaves
from rkadjoint_native._program.values import (
    Contents,
    Strided,
    as_value,
    copy,
    in_memory,
    member_by_member,
    number,
    settled,
)
from rkadjoint_native._runtime import runtime

ITEMS = 0
"""The offset of the pointer to the items, in the header that is `%buffer` in runtime.ll."""
FILLED = 2 * WORD
"""The offset there of the number of items."""
HEADER_BYTES = 4 * WORD


@dataclass(eq=False)
class GrowableBuffer:
    """A list of items of one structure, on the heap. A list of numbers also serves as a vector.

    Members that run side by side fill it at their own pace, so each has its own header and items.

    Attributes:
        arena: The arena that holds the header: this run's, or the tape's.
        offset: The offset of the header there.
        item: A tree of views, placed as if the item began at address zero.
        item_bytes: The size of an item.
        size: The number of items for a caller that needs fixed shapes.
        blank: The item with which such a caller pads it.
    """

    arena: str
    offset: int
    item: Any
    item_bytes: int
    size: int
    blank: Any

    @staticmethod
    def like(example: Any, size: int) -> "GrowableBuffer":
        """Start an empty buffer for items like `example`, which is a tree of arrays."""
        code = current()
        item_bytes = 0

        def placed(leaf: Any) -> Strided:
            nonlocal item_bytes
            value = as_value(leaf)
            strides = lanes_first(value.shape)
            view = Strided(value.dtype, value.shape, strides, "null", item_bytes, Contents())
            item_bytes += known(element_count(value.shape)) * value.dtype.itemsize
            return view

        item = map_leaves(placed, example)
        blank = map_leaves(in_memory, example)
        headers = code.reserve(HEADER_BYTES * code.width)
        buffer = GrowableBuffer("%arena", headers, item, item_bytes, size, blank)
        # In a loop it is used again, with the memory that it has.
        member_by_member(lambda: code.store("i64", "0", buffer._field(FILLED)))
        return buffer

    def put(self, index: Any, item: Any) -> None:
        """Replace an item, or append one if `index` is beyond the last."""
        member_by_member(self._put_for_one_member, index, item)

    def __getitem__(self, index: Any) -> Any:
        """View the item nearest to `index`, until the next `put`. An empty buffer gives zeros."""
        return map_leaves(settled, member_by_member(self._get_for_one_member, index))

    def items_and_length(self) -> tuple[str, str]:
        """Return the place of one member's items, and how many there are."""
        code = current()
        return code.load("ptr", self._field(ITEMS)), code.load("i64", self._field(FILLED))

    def _field(self, offset: int) -> str:
        """Return the place of a word in the header of the member that is being served."""
        code = current()
        return code.offset(code.offset(self.arena, code.slot, HEADER_BYTES), self.offset + offset)

    def _put_for_one_member(self, index: Any, item: Any) -> None:
        code = current()
        filled = code.load("i64", self._field(FILLED))
        # No gap is ever left, so that all that can be read has been written.
        position = code.clamp(number(index, INT).name, filled)
        place = code.call(
            "ptr",
            runtime.function("reserve"),
            *pointers(self.arena, self._field(ITEMS)),
            ("i64", position),
            ("i64", str(self.item_bytes)),
        )
        with code.unless_out_of_memory(place):
            for view, leaf in zip(leaves_of(self.item), leaves_of(item), strict=True):
                copy(replace(view, base=place), leaf)
            end = code.emit(f"add i64 {position}, 1")
            code.store("i64", code.larger(filled, end), self._field(FILLED))

    def _get_for_one_member(self, index: Any) -> Any:
        code = current()
        items, filled = self.items_and_length()
        position = code.clamp(number(index, INT).name, code.emit(f"sub i64 {filled}, 1"))
        stored = code.offset(items, position, self.item_bytes)
        zeros = code.offset("%arena", code.reserve(self.item_bytes))
        is_empty = code.emit(f"icmp eq i64 {filled}, 0")
        place = code.emit(f"select i1 {is_empty}, ptr {zeros}, ptr {stored}")
        return map_leaves(lambda view: replace(view, base=place), self.item)
