"""Storage of which each member side by side has its own piece, and fills it at its own pace."""

from dataclasses import dataclass, replace
from typing import Any

from rkadjoint_native._kernels.numbers import INT
from rkadjoint_native._program import namespace
from rkadjoint_native._program.code import current
from rkadjoint_native._program.copies import lazy_copy_by, overwrite
from rkadjoint_native._program.extents import Shape, known
from rkadjoint_native._program.growable import HEADER_BYTES, ITEMS, ROOM, GrowableBuffer, reserve
from rkadjoint_native._program.shapes import row_major
from rkadjoint_native._program.slot_code import slot_code
from rkadjoint_native._program.transfers import gather, scatter
from rkadjoint_native._program.trees import leaves_of, map_leaves
from rkadjoint_native._program.values import (
    Register,
    Strided,
    allocate,
    as_value,
    copy,
    member_by_member,
    number,
    settled,
    slot_numbers,
)


def _scatter_value(own: Strided, distances: Register, given: Any) -> None:
    """Write a value to each slot's distance from `own`."""
    value = as_value(given)
    fits = value.width > 1 and value.dtype == own.dtype and value.shape == own.shape
    if not (fits and isinstance(value, Strided)):
        value = copy(allocate(own.shape, own.dtype, own.strides), value)
    scatter(value, own, distances.number)


class SlotBuffers(GrowableBuffer):
    """A growable buffer for each slot. One that is started again keeps its memory.

    What the headers say is also kept side by side, so that a `put` takes no branch for any member.
    """

    def start(self) -> None:
        """Set memory aside, and empty the buffers of the members that start here."""
        code = slot_code()
        self.offset = code.reserve(HEADER_BYTES * code.width)
        self._distances = allocate((), INT, lasting=True)
        """How far each slot's items are from the arena."""
        self._rooms = allocate((), INT, lasting=True)
        self._lengths = allocate((), INT, lasting=True)
        self._zeros = code.reserve(self.item_bytes)
        self._discarded = code.reserve(self.item_bytes)
        """The offset of an item that takes what must not be written."""
        with code.writing_own_storage():
            overwrite(self._lengths, 0)

    def put(self, index: Any, item: Any) -> None:
        """Replace an item, or append one if `index` is beyond the last."""
        code = slot_code()
        with code.writing_own_storage() as mask:
            lengths = number(self._lengths)
            # No gap is ever left, so that all that can be read has been written.
            position = number(namespace.clip(number(index, INT), 0, lengths))
            with code.branch((position >= number(self._rooms)).number, is_rare=True):
                member_by_member(self._grow, position)
            # Without memory, a buffer has not grown and the program is about to stop.
            writes = mask & (position < number(self._rooms))
            distances = number(
                namespace.where(writes, self._distance_of(position), self._discarded)
            )
            for view, leaf in zip(leaves_of(self.item), leaves_of(item), strict=True):
                _scatter_value(replace(view, base="%arena"), distances, leaf)
            copy(
                self._lengths, namespace.where(writes & (position == lengths), lengths + 1, lengths)
            )

    def __getitem__(self, index: Any) -> Any:
        """Copy the item nearest to `index`. An empty buffer gives zeros."""
        code = slot_code()
        code.note_read_of_own_storage()
        if code.width == 1:
            return super().__getitem__(index)
        lengths = number(self._lengths)
        position = namespace.clip(number(index, INT), 0, lengths - 1)
        distances = number(namespace.where(lengths > 0, self._distance_of(position), self._zeros))

        def gathered(view: Strided) -> Any:
            together = allocate(view.shape, view.dtype)
            gather(together, replace(view, base="%arena"), distances.number)
            return settled(together)

        return map_leaves(gathered, self.item)

    def items_and_length(self) -> tuple[str, str]:
        """Return the place of the items of the member that is being served, and their number."""
        items = current().offset("%arena", number(self._distances.in_slot()).name)
        return items, number(self._lengths.in_slot()).name

    def _distance_of(self, position: Any) -> Any:
        return number(self._distances) + position * self.item_bytes

    def _grow(self, position: Strided) -> None:
        """Make room in the buffer of the member that is being served."""
        code = current()
        header = code.offset(code.offset("%arena", self.offset), code.slot, HEADER_BYTES)
        place = reserve("%arena", header, number(position).name, self.item_bytes, self.size)
        with code.unless_out_of_memory(place):
            items = code.load("i64", code.offset(header, ITEMS))
            arena = code.emit("ptrtoint ptr %arena to i64")
            distance = code.emit(f"sub i64 {items}, {arena}")
            code.store("i64", distance, self._distances.in_slot().pointer())
            code.store(
                "i64", code.load("i64", code.offset(header, ROOM)), self._rooms.in_slot().pointer()
            )


@dataclass(eq=False)
class SlotMatrices:
    """A matrix for each slot, in one piece, which is written a row at a time and read at the end.

    `stacked` has the shape `(slots, rows + 1, columns)`. The further row takes what must not be
    written.
    """

    stacked: Strided

    @staticmethod
    def full(shape: Shape, dtype: Any, value: float) -> "SlotMatrices":
        """Set memory aside, and fill the matrices of the members that start here."""
        code = slot_code()
        rows, columns = shape
        padded = code.width, rows + 1, columns
        matrices = SlotMatrices(allocate(padded, dtype, row_major(padded), width=1))
        with code.writing_own_storage():
            member_by_member(lambda: matrices._fill(value))
        return matrices

    def _fill(self, value: float) -> None:
        copy(self.own(), value)

    def own(self) -> Strided:
        """View the matrix of the member that is being served."""
        code = current()
        return self._of_slot(code.offset(self.stacked.base, code.slot, self.stacked.step(0)))

    def _of_slot(self, base: str) -> Strided:
        _, rows, columns = self.stacked.shape
        strides = self.stacked.strides[1:]
        return replace(self.stacked, base=base, shape=(rows - 1, columns), strides=strides)

    def _starts(self) -> Register:
        """Return how far each slot's matrix is from the first."""
        return slot_numbers() * self.stacked.step(0)

    def write(self, start: Any, block: Any) -> None:
        """Overwrite some rows."""
        first = self._of_slot(self.stacked.base)
        rows = first.shape[0]
        with slot_code().writing_own_storage() as mask:
            for k in range(known(block.shape[0])):
                row = namespace.where(mask, namespace.clip(start + k, 0, rows - 1), rows)
                distances = self._starts() + row * first.step(0)
                _scatter_value(first.window(0, 0, 1), distances, block[k : k + 1])

    def side_by_side(self) -> Strided:
        """Return the matrices as an ordinary array. It is filled only if the program reads it."""
        code = slot_code()
        code.note_read_of_own_storage()
        first = self._of_slot(self.stacked.base)
        together = allocate(first.shape, first.dtype, first.strides)
        code.origins[together] = self
        return lazy_copy_by(together, lambda target: gather(target, first, self._starts().number))
