"""The few arrays of one step, and their weighted sums."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from rkadjoint._typing import Array, Arrays, Namespace, Scalar


class Weights:
    """A constant table, each row of which weights a sum. Its zeros cost nothing."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.terms = [[(int(j), float(row[j])) for j in np.flatnonzero(row)] for row in matrix]
        self._whole: dict[Any, list[Array]] = {}
        self._on_device: dict[Any, list[tuple[slice, Array] | None]] = {}

    def __getitem__(self, m: Scalar) -> "_Sum":
        """`weights[m] @ rows * scale + base` is one call of `rows.combine`.

        The `+` makes that call, so a sum without a base ends in `+ None`.
        """
        return _Sum(self, m)

    def whole_rows(self, loops: Any) -> list[Array]:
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


class _Sum:
    __slots__ = ("m", "rows", "scale", "weights")
    __array_ufunc__ = None

    def __init__(self, weights: Weights, m: Scalar) -> None:
        self.weights, self.m, self.scale = weights, m, 1.0

    def __matmul__(self, rows: "Rows") -> "_Sum":
        self.rows = rows
        return self

    def __mul__(self, scale: Scalar) -> "_Sum":
        self.scale = scale
        return self

    def __add__(self, base: Array | None) -> Array:
        return self.rows.combine(self.weights, self.m, self.scale, base)


class Rows(Protocol):
    """Arrays of one shape, filled in one by one."""

    def put(self, m: Scalar, value: Array) -> "Rows": ...

    def get(self, m: Scalar) -> Array: ...

    def combine(self, weights: Weights, m: Scalar, scale: Scalar, base: Array | None) -> Array:
        """`base + scale * sum_j weights[m, j] * row_j`, where a `base` of None is zero."""

    def stacked(self, xp: Namespace) -> Array:
        """The rows that are filled, along a leading axis."""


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
        rows = self._flat[trimmed[0], ...]
        if len(self._shape) == 1:
            return loops.contract(trimmed[1], rows, scale, base)
        reshape = loops.xp.reshape
        flat_base = None if base is None else reshape(base, (-1,))
        return reshape(loops.contract(trimmed[1], rows, scale, flat_base), self._shape)

    def stacked(self, xp: Namespace) -> Array:
        return self._matrix
