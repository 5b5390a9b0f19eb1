"""The constant matrix `M` of `M y' = f`, and the matrices that follow from it."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rkadjoint._contract.loops import Loops
from rkadjoint._typing import Array

Floats = NDArray[np.floating[Any]]

MOST_DIAGONALS = 9
"""A matrix with no more is applied one diagonal at a time."""
ROUNDINGS = 64
"""Below this share of the largest, a singular value or an entry of a projector is zero."""


class Constant:
    """A matrix, or a diagonal, that acts on the leading components of each block of a state.

    It multiplies the other components by `elsewhere`.
    """

    def __init__(self, values: Floats, elsewhere: float) -> None:
        self.values, self.elsewhere, self.diagonals = values, elsewhere, {0: values}
        if values.ndim == 2:
            rows, columns = np.nonzero(values)
            self.diagonals = {
                int(k): np.pad(np.diagonal(values, k), (max(-k, 0), max(k, 0)))
                for k in {0, *(columns - rows)}
            }

    def times(self, loops: Loops, width: int, x: Array, transposed: bool = False) -> Array:
        """Along the last axis of `x`, whose blocks are of that `width`. It may be traced."""
        xp, spare, size = loops.adapter.traced_xp, width - len(self.values), x.shape[-1]
        if len(self.diagonals) > MOST_DIAGONALS:
            matrix = np.diag(np.full(width, self.elsewhere, float))
            matrix[: width - spare, : width - spare] = self.values.T if transposed else self.values
            terms = xp.reshape(x, (-1, 1, width)) * loops.to_device(matrix[None], loops.dtype)
            return xp.reshape(xp.sum(terms, axis=2), x.shape)

        def rolled(x: Array, k: int) -> Array:
            axis = {"axis": 1} if x.ndim > 1 else {}
            return xp.concat([x[..., k:], x[..., :k]], **axis) if k else x

        terms = []
        for k, diagonal in self.diagonals.items():
            diagonal = np.pad(diagonal, (0, spare), constant_values=0 if k else self.elsewhere)
            diagonal = np.tile(diagonal, size // width).reshape((1,) * (x.ndim - 1) + (size,))
            weights = loops.to_device(diagonal, loops.dtype)
            terms.append(rolled(weights * x, -k) if transposed else weights * rolled(x, k))
        return sum(terms[1:], terms[0])


class Mass:
    """From a square matrix or its diagonal. It is equal to any other with the same entries."""

    def __init__(self, values: Floats) -> None:
        if values.ndim == 2 and np.count_nonzero(values) == np.count_nonzero(np.diagonal(values)):
            values = np.diagonal(values)
        self.values = np.array(values)
        self._key = self.values.shape, self.values.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Mass) and self._key == other._key

    @cached_property
    def matrix(self) -> Constant:
        return Constant(self.values, 1.0)

    @cached_property
    def inverse(self) -> Constant:
        return Constant(
            1 / self.values if self.values.ndim == 1 else np.linalg.inv(self.values), 1.0
        )

    @cached_property
    def constraints(self) -> Constant | None:
        """If `M` is singular: the projector onto the part of `f` that must be zero."""
        values, eps = self.values, np.finfo(float).eps
        if values.ndim == 1:
            return None if values.all() else Constant((values == 0) * 1.0, 0.0)
        # Units differ widely, as between the capacitances of a circuit, and must not set the rank.
        rows = np.abs(values).max(axis=1, keepdims=True)
        rows[rows == 0] = 1
        columns = np.abs(values / rows).max(axis=0)
        left, sizes, _ = np.linalg.svd(values / rows / np.where(columns == 0, 1, columns))
        null = sizes <= ROUNDINGS * eps * sizes[0]
        if not null.any():
            return None
        if null.sum() == (~values.any(axis=1)).sum():
            return Constant(np.where(values.any(axis=1), 0.0, 1.0), 0.0)
        basis = np.linalg.qr(left[:, null] / rows).Q
        projector = basis @ basis.T
        return Constant(np.where(np.abs(projector) < ROUNDINGS * eps, 0.0, projector), 0.0)
