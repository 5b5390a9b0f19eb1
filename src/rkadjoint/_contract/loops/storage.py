"""Large data that a loop fills: arrays that are written by rows, and shelves of whole items."""

from collections.abc import Callable, MutableMapping
from math import nan
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._contract.loops.host import HostAndDevice
from rkadjoint._contract.rows import MatrixRows, Rows
from rkadjoint._typing import Array, Scalar


class Buffer(NamedTuple):
    """Large data that a loop updates in place, through the methods of `Loops` alone."""

    content: Any


class Storage(HostAndDevice):
    """The storage of a solve. A *shelf* is a `Buffer` whose items are nested tuples of arrays."""

    grows = True
    """Whether a shelf grows as it is filled, and is changed in place. Otherwise it is a value."""

    keeps_pullbacks = True
    """Whether a stage's pullback can outlive the step that made it."""

    keeps_activations = False
    """Whether arrays from inside `f` can be kept in its stead, by `Adapter.vjp_to_keep`."""

    spare_bytes = 0
    """The bytes for keeping whole steps beside `checkpoints=n`. At most `n` of them are kept."""

    def empty(self, shape: tuple[int, ...], dtype: Any = None) -> Array:
        """Allocate an array, by default of the states' dtype."""
        return self.xp.empty(shape, dtype=self._or_own(dtype), device=self.device)

    def zeros(self, shape: tuple[int, ...], dtype: Any = None) -> Array:
        """Allocate an array of zeros, by default of the states' dtype."""
        return self.xp.zeros(shape, dtype=self._or_own(dtype), device=self.device)

    def _or_own(self, dtype: Any) -> Any:
        return self.dtype if dtype is None else dtype

    def accumulator(self, shape: tuple[int, ...], dtype: Any = None) -> Array | None:
        """Start a sum for a loop to carry: None, or zeros where a carry must keep its shape."""
        return self.zeros(shape, dtype) if self.compiled else None

    def rows(self, count: int, like: Array) -> Rows:
        """Make room for `count` arrays of the shape of `like`, which will be summed."""
        return MatrixRows(self, count, like)

    def read(self, array: Array, start: Scalar, count: int, axis: int = 0) -> Array:
        """Take `count` entries along `axis`, from `start` on."""
        leading = (slice(None),) * axis
        return array[*leading, start : start + count, ...]

    def write(self, buffer: Buffer, start: Scalar, block: Array) -> Buffer:
        """Write `block` over the rows of an array, from `start` on."""
        buffer.content[start : start + block.shape[0], ...] = block
        return buffer

    def blank_matrix(self, rows: int, columns: int) -> Buffer:
        """Make a matrix of NaN, whose rows are written but not read until `written_matrix`."""
        blanks = self.xp.broadcast_to(self.zeros((columns,)) + nan, (rows, columns))
        return self.write(Buffer(self.empty(blanks.shape)), 0, blanks)

    def written_matrix(self, buffer: Buffer) -> Array:
        """Take such a matrix, once all has been written."""
        return buffer.content

    def filled(self, buffer: Buffer, count: Scalar, idle: Array | None) -> Array:
        """Take the first `count` rows. With fixed shapes, the rest follow as `idle` or zero."""
        return buffer.content[:count, ...]

    def shelf(self, size: int, example: Callable[[], Any]) -> Buffer:
        """Make room for `size` items like `example()`. An eager shelf grows as it is filled."""
        return Buffer({})

    def put(self, shelf: Buffer, index: Scalar, item: Any) -> Buffer:
        """Store an item on a shelf."""
        content: MutableMapping[int, Any] = shelf.content
        content[index] = item
        return shelf

    def get(self, shelf: Buffer, index: Scalar) -> Any:
        """Fetch an item from a shelf."""
        return shelf.content[index]

    def as_vector(self, shelf: Buffer) -> Array:
        """Stack the items of a shelf, which are scalars or `host` vectors, as a `host` array."""
        return np.array(list(shelf.content.values()))
