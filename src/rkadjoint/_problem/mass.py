"""The constant matrix `M` of `M y' = f`, and the matrices that follow from it."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rkadjoint._contract.loops import Loops
from rkadjoint._typing import Array

Floats = NDArray[np.floating[Any]]

MOST_DIAGONALS = 9
"""The most diagonals with which a matrix is applied one diagonal at a time."""
ROUNDINGS = 64
"""The roundings of the largest below which a singular value, or an entry of a projector, is 0."""


class ConstantMatrix:
    """A matrix, or a diagonal, that acts on the leading components of each block of a state.

    It multiplies the other components by `elsewhere`.
    """

    def __init__(self, values: Floats, elsewhere: float) -> None:
        self.values = values
        self.elsewhere = elsewhere
        self.diagonals = {0: values}
        """The diagonals that are not zero, by their offset, padded to an entry for each row."""
        if values.ndim == 2:
            rows, columns = np.nonzero(values)
            self.diagonals = {
                int(k): np.pad(np.diagonal(values, k), (max(-k, 0), max(k, 0)))
                for k in {0, *(columns - rows)}
            }

    def times(self, loops: Loops, width: int, x: Array, transposed: bool = False) -> Array:
        """The product with each block of that `width` along the last axis of `x`.

        `x` has the shape `(size,)` or `(lanes, size)`, and may be traced by the framework.
        """
        if len(self.diagonals) > MOST_DIAGONALS:
            return self._dense_times(loops, width, x, transposed)
        return self._banded_times(loops, width, x, transposed)

    def _dense_times(self, loops: Loops, width: int, x: Array, transposed: bool) -> Array:
        xp = loops.adapter.traced_xp
        count = len(self.values)
        matrix = np.diag(np.full(width, self.elsewhere, float))
        matrix[:count, :count] = self.values.T if transposed else self.values
        terms = xp.reshape(x, (-1, 1, width)) * loops.to_device(matrix[None], loops.dtype)
        return xp.reshape(xp.sum(terms, axis=2), x.shape)

    def _banded_times(self, loops: Loops, width: int, x: Array, transposed: bool) -> Array:
        xp = loops.adapter.traced_xp
        size = x.shape[-1]
        spare = width - len(self.values)

        def rolled(x: Array, k: int) -> Array:
            if k == 0:
                return x
            parts = [x[..., k:], x[..., :k]]
            return xp.concat(parts, axis=1) if x.ndim > 1 else xp.concat(parts)

        terms = []
        for k, diagonal in self.diagonals.items():
            diagonal = np.pad(diagonal, (0, spare), constant_values=0 if k else self.elsewhere)
            diagonal = np.tile(diagonal, size // width).reshape((1,) * (x.ndim - 1) + (size,))
            weights = loops.to_device(diagonal, loops.dtype)
            terms.append(rolled(weights * x, -k) if transposed else weights * rolled(x, k))
        return sum(terms[1:], terms[0])


class Mass:
    """A mass matrix, given whole or by its diagonal. It equals any other with the same entries."""

    def __init__(self, values: Floats) -> None:
        if values.ndim == 2 and np.count_nonzero(values) == np.count_nonzero(np.diagonal(values)):
            values = np.diagonal(values)
        self.values = np.array(values)
        self._key = self.values.shape, self.values.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mass) and self._key == other._key

    @cached_property
    def matrix(self) -> ConstantMatrix:
        """The matrix `M`, which leaves the components beyond the user's as they are."""
        return ConstantMatrix(self.values, 1.0)

    @cached_property
    def inverse(self) -> ConstantMatrix:
        """The inverse of a regular `M`."""
        values = 1 / self.values if self.values.ndim == 1 else np.linalg.inv(self.values)
        return ConstantMatrix(values, 1.0)

    @cached_property
    def freedoms(self) -> ConstantMatrix:
        """The projector onto the changes of `y` that leave `M y` as it is, for a singular `M`."""
        projector = Mass(self.values.T).constraints
        return ConstantMatrix(np.zeros(len(self.values)), 0.0) if projector is None else projector

    @cached_property
    def constraints(self) -> ConstantMatrix | None:
        """The projector onto the part of `f` that must be zero, or None if `M` is regular."""
        values = self.values
        eps = np.finfo(float).eps
        if values.ndim == 1:
            return None if values.all() else ConstantMatrix((values == 0) * 1.0, 0.0)
        # Units differ widely, as between the capacitances of a circuit, and must not set the rank.
        rows = np.abs(values).max(axis=1, keepdims=True)
        rows[rows == 0] = 1
        columns = np.abs(values / rows).max(axis=0)
        left, sizes, _ = np.linalg.svd(values / rows / np.where(columns == 0, 1, columns))
        null = sizes <= ROUNDINGS * eps * sizes[0]
        if not null.any():
            return None
        is_zero_row = ~values.any(axis=1)
        if null.sum() == is_zero_row.sum():
            return ConstantMatrix(is_zero_row.astype(float), 0.0)
        basis = np.linalg.qr(left[:, null] / rows).Q
        projector = basis @ basis.T
        return ConstantMatrix(np.where(np.abs(projector) < ROUNDINGS * eps, 0.0, projector), 0.0)
