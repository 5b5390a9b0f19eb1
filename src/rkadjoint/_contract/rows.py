"""The few arrays of one step, and their weighted sums."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from rkadjoint._typing import Array, Arrays, Namespace, Scalar


class Weights:
    """A constant table, each row of which weights a sum. Its zeros cost nothing."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.terms = [[(int(j), float(row[j])) for j in np.flatnonzero(row)] for row in matrix]
        """The columns and the weights of the entries in each row that are not zero."""
        self._whole: dict[Any, list[Array]] = {}
        self._on_device: dict[Any, list[tuple[slice, Array] | None]] = {}

    def whole_rows(self, loops: Any) -> list[Array]:
        """Each row, on the device of `loops`."""
        if loops not in self._whole:
            self._whole[loops] = [loops.to_device(row, loops.dtype) for row in self.matrix]
        return self._whole[loops]

    def trimmed_rows(self, loops: Any) -> list[tuple[slice, Array] | None]:
        """Each row between its first and last nonzero entry, on the device of `loops`."""
        if loops not in self._on_device:
            spans = [
                slice(terms[0][0], terms[-1][0] + 1) if terms else None for terms in self.terms
            ]
            self._on_device[loops] = [
                None if span is None else (span, loops.to_device(row[span], loops.dtype))
                for span, row in zip(spans, self.matrix, strict=True)
            ]
        return self._on_device[loops]


class Rows(Protocol):
    """Arrays of one shape, filled in one by one."""

    def put(self, m: Scalar, value: Array) -> "Rows":
        """The rows with `value` as row `m`. The old ones must not be used again."""

    def get(self, m: Scalar) -> Array:
        """Row `m`."""

    def combine(self, weights: Weights, m: Scalar, scale: Scalar, base: Array | None) -> Array:
        """The sum `base + scale * sum_j weights[m, j] * row_j`, where a `base` of None is zero."""

    def stacked(self, xp: Namespace) -> Array:
        """The rows that are filled, along a leading axis."""


def weighted_sum(
    weights: Weights, m: Scalar, rows: Rows, scale: Scalar = 1.0, plus: Array | None = None
) -> Array:
    """The sum `scale * sum_j weights[m, j] * row_j`, `plus` an array if one is given."""
    return rows.combine(weights, m, scale, plus)


class SeparateRows(NamedTuple):
    """Rows that stay separate arrays: nothing is copied, and a compiler fuses their sums."""

    values: Arrays

    def put(self, m: int, value: Array) -> "SeparateRows":
        return SeparateRows((*self.values[:m], value, *self.values[m + 1 :]))

    def get(self, m: int) -> Array:
        return self.values[m]

    def combine(self, weights: Weights, m: int, scale: Scalar, base: Array | None) -> Array:
        terms = [weight * self.values[j] for j, weight in weights.terms[m]]
        if not terms:
            return 0 * self.values[-1] if base is None else base
        total = scale * sum(terms[1:], terms[0])
        return total if base is None else base + total

    def stacked(self, xp: Namespace) -> Array:
        return xp.stack([value for value in self.values if value is not None])


class MatrixRows:
    """Rows of one matrix, written in place, so that an eager sum is a single contraction."""

    __slots__ = ("_flat", "_loops", "_matrix", "_shape")

    def __init__(self, loops: Any, count: int, like: Array) -> None:
        self._loops = loops
        self._shape = like.shape
        self._flat = self._matrix = loops.empty((count, *like.shape))
        if like.ndim != 1:
            self._flat = loops.xp.reshape(self._matrix, (count, -1))

    def put(self, m: int, value: Array) -> "MatrixRows":
        self._matrix[m, ...] = value
        return self

    def get(self, m: int) -> Array:
        return self._matrix[m, ...]

    def combine(self, weights: Weights, m: int, scale: float, base: Array | None) -> Array:
        loops = self._loops
        trimmed = weights.trimmed_rows(loops)[m]
        if trimmed is None:
            return loops.zeros(self._shape) if base is None else base
        span, row_weights = trimmed
        rows = self._flat[span, ...]
        if len(self._shape) == 1:
            return loops.contract(row_weights, rows, scale, base)
        reshape = loops.xp.reshape
        flat_base = None if base is None else reshape(base, (-1,))
        return reshape(loops.contract(row_weights, rows, scale, flat_base), self._shape)

    def stacked(self, xp: Namespace) -> Array:
        return self._matrix
