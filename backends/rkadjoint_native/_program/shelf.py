"""Storage that grows with the steps taken."""

import ctypes
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from rkadjoint_native._kernels.numbers import INT
from rkadjoint_native._program.code import current
from rkadjoint_native._program.trees import leaves_of, map_leaves
from rkadjoint_native._program.values import (
    Storage,
    Strided,
    as_value,
    copy,
    in_memory,
    lane_by_lane,
    lanes_first,
    number,
    settled,
)
from rkadjoint_native._runtime import runtime

ITEMS, FILLED, HEADER_BYTES = 0, 16, 32
"""Of the `%shelf` of runtime.ll."""


@dataclass(eq=False)
class Shelf:
    """Items of one structure, on the heap. A shelf of numbers also serves as a vector.

    Members that run side by side fill it at their own pace, so each has its own header and items.
    """

    arena: str
    offset: int
    """Of its header."""
    item: Any
    """A tree of views, placed as if the item began at address zero."""
    item_bytes: int
    size: int
    """How many items it has for a caller that needs fixed shapes, who pads it with `blank`."""
    blank: Any

    @staticmethod
    def like(example: Any, most: int) -> "Shelf":
        code, size = current(), 0

        def place(leaf: Any) -> Strided:
            nonlocal size
            value, offset = as_value(leaf), size
            size += prod(value.shape) * value.dtype.itemsize
            return Strided(
                value.dtype, value.shape, lanes_first(value.shape), "null", offset, Storage()
            )

        item, example = map_leaves(place, example), map_leaves(in_memory, example)
        shelf = Shelf("%arena", code.reserve(HEADER_BYTES * code.width), item, size, most, example)
        # In a loop it is used again, with the memory that it has.
        lane_by_lane(lambda: code.store("i64", "0", shelf._field(FILLED)))
        return shelf

    def _field(self, offset: int) -> str:
        code = current()
        return code.offset(code.offset(self.arena, code.lane, HEADER_BYTES), self.offset + offset)

    def put(self, index: Any, item: Any) -> None:
        lane_by_lane(self._put, index, item)

    def _put(self, index: Any, item: Any) -> None:
        code = current()
        filled = code.load("i64", self._field(FILLED))
        # No gap is ever left, so that all that can be read has been written.
        position = code.clamp(number(index, INT).name, filled)
        arguments = f"ptr {self.arena}, ptr {self._field(0)}, i64 {position}, i64 {self.item_bytes}"
        place = code.emit(f"call ptr {runtime.function('reserve')}({arguments})")
        with code.when(code.emit(f"icmp eq ptr {place}, null")):
            code.store(
                "i64", str(runtime.Stop.NO_MEMORY.value), code.offset("%arena", runtime.STOP)
            )
        with code.when(code.emit(f"icmp ne ptr {place}, null")):
            for view, leaf in zip(leaves_of(self.item), leaves_of(item), strict=True):
                copy(replace(view, base=place), leaf)
            ends = ("i64", filled), ("i64", code.emit(f"add i64 {position}, 1"))
            code.store("i64", code.call("i64", "llvm.smax.i64", *ends), self._field(FILLED))

    def __getitem__(self, index: Any) -> Any:
        """Views of the nearest item, which hold until the next `put`. An empty shelf gives 0."""
        return map_leaves(settled, lane_by_lane(self._nearest, index))

    def _nearest(self, index: Any) -> Any:
        code = current()
        items, filled = self.contents()
        position = code.clamp(number(index, INT).name, code.emit(f"sub i64 {filled}, 1"))
        blank = code.offset("%arena", code.reserve(self.item_bytes))
        place, empty = (
            code.offset(items, position, self.item_bytes),
            code.emit(f"icmp eq i64 {filled}, 0"),
        )
        place = code.emit(f"select i1 {empty}, ptr {blank}, ptr {place}")
        return map_leaves(lambda view: replace(view, base=place), self.item)

    def contents(self) -> tuple[str, str]:
        """The pointer to the items, and how many there are."""
        return current().load("ptr", self._field(ITEMS)), current().load("i64", self._field(FILLED))

    def read(self, arena: Any) -> Any:
        """After the program has run: a shelf of numbers as a NumPy vector."""
        items, _, filled = np.ndarray(3, np.uint64, arena, self.offset).tolist()
        raw = bytearray(ctypes.string_at(items, filled * self.item_bytes))
        return np.frombuffer(raw, self.item.dtype)
