"""The two ways in which a program keeps the stages of a step, and sums them with weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

from rkadjoint.backend import Array, Arrays, Buffer, Scalar, Weights
from rkadjoint_native import policy
from rkadjoint_native._program import namespace
from rkadjoint_native._program.copies import overwrite
from rkadjoint_native._program.extents import Shape, is_counted, known
from rkadjoint_native._program.shapes import common_shape, element_count, lanes_first
from rkadjoint_native._program.values import (
    Register,
    allocate,
    as_value,
    copy,
    each,
    fill,
    number,
    operate,
    temporary,
    widest,
)


def in_one_pass(formula: Callable[..., Register], dtype: Any, *arrays: Array) -> Array:
    """Apply a formula to each element. A large result takes memory that is still in the cache."""
    operands = list(map(as_value, arrays))
    shape = common_shape(*(operand.shape for operand in operands))
    if is_counted(shape) or known(element_count(shape)) * dtype.itemsize < policy.LARGE_BYTES:
        return each(formula, dtype, *operands)
    return fill(temporary(shape, dtype), formula, operands)


class FusedRows(NamedTuple):
    """Rows that are separate arrays, whose weighted sum is one loop."""

    values: Arrays

    def put(self, m: int, value: Array) -> "FusedRows":
        """Return the rows with `value` as number `m`."""
        return FusedRows((*self.values[:m], value, *self.values[m + 1 :]))

    def get(self, m: int) -> Array:
        """Return row `m`."""
        return self.values[m]

    def combine(self, weights: Weights, m: int, scale: Scalar, base: Array | None) -> Array:
        """Compute `base + scale * sum(weights[m, j] * row[j])`, where a `base` of None is zero."""
        if not weights.terms[m]:
            return namespace.zeros_like(self.values[-1]) if base is None else base
        rows, factors = zip(*weights.terms[m], strict=True)

        def element(scale: Register, *elements: Register) -> Register:
            total = factors[0] * elements[0]
            for k in range(1, len(factors)):
                total = operate("multiply_add", factors[k], elements[k], total)
            if base is None:
                return scale * total
            return operate("multiply_add", scale, total, elements[-1])

        arrays = [self.values[row] for row in rows]
        if base is not None:
            arrays.append(base)
        dtype = arrays[0].dtype
        return in_one_pass(element, dtype, number(scale, dtype), *arrays)

    @property
    def filled(self) -> list[Array]:
        """The rows that have been put."""
        return [value for value in self.values if value is not None]

    def stacked(self, xp: Any) -> Array:
        """Copy those into one array."""
        return namespace.stack(self.filled)


class BufferRows(NamedTuple):
    """Rows of one buffer, so that a loop over the stages can index them."""

    buffer: Buffer

    @staticmethod
    def zeros(count: int, shape: Shape, dtype: Any) -> "BufferRows":
        """Start so many rows of zeros, each of which is in one piece of memory."""
        rows = allocate((count, *shape), dtype, (element_count(shape), *lanes_first(shape)))
        rows.contents.is_buffer = True
        return BufferRows(Buffer(copy(rows, 0.0)))

    def put(self, m: Scalar, value: Array) -> "BufferRows":
        """Overwrite row `m`, which must be the same row for all members."""
        assert widest(m) == 1
        overwrite(self.buffer.content.window(0, m, 1), value)
        return self

    def get(self, m: Scalar) -> Array:
        """View row `m`."""
        return self.buffer.content[m, ...]

    def combine(self, weights: Weights, m: Scalar, scale: Scalar, base: Array | None) -> Array:
        """Compute `base + scale * sum(weights[m, j] * row[j])`, where a `base` of None is zero."""
        rows = self.buffer.content
        new_axes = (None,) * (rows.ndim - 1)
        column = namespace.asarray(weights.matrix, rows.dtype)[m, :, *new_axes]
        total = scale * namespace.sum_of_products(
            namespace.broadcast_to(column, rows.shape), rows, axes=(0,)
        )
        return total if base is None else base + total

    def stacked(self, xp: Any) -> Array:
        """View all the rows."""
        return self.buffer.content
