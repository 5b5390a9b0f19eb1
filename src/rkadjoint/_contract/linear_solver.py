"""The linear systems of the stiff method. By default their matrices are dense."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from rkadjoint import _memory
from rkadjoint._typing import Array, Namespace, Scalar

Solve = Callable[[Array, bool], Array]
"""`solve(rows, transposed)`: the solutions of a linear system, for right-hand sides in rows."""

DENSE_SIZE = 40
"""The size at which a dense Jacobian and its factors cost one call of a vectorised `f`."""

DENSE_COPIES = 4
"""The matrices that a dense factorisation holds at once."""


def finite_part(xp: Namespace, x: Array) -> Array:
    """Replace the entries that are not finite by zero, as the slope of a square root at zero."""
    return xp.where(xp.isfinite(x), x, xp.zeros_like(x))


class _Arrays(Protocol):
    """What a linear solver needs of its `Loops`."""

    adapter: Any
    xp: Namespace
    dtype: Any
    device: Any
    itemsize: int

    def to_device(self, array: Array, dtype: Any) -> Array: ...

    def matmul(self, left: Array, right: Array) -> Array: ...


class LinearSolver:
    """Factorises the matrices of implicit steps. `Loops.linear_solver` gives a backend's own.

    A framework that has LU factors overrides `lu`. One that knows which entries of the Jacobian are
    zero overrides `factorise` and `cost`.
    """

    def __init__(self, loops: _Arrays) -> None:
        self.loops = loops

    def factorise(
        self, function: Callable[[Array], Array], x: Array, scale: Scalar, mass: Array | None
    ) -> Solve:
        """Factorise `mass - scale * J`. If it is singular, the solutions are not finite.

        Args:
            function: `J` is the finite part of its Jacobian at `x`.
            x: A vector, of shape `(n,)`.
            scale: A number.
            mass: A NumPy array of shape `(n, n)`, a diagonal `(n,)`, or None for the identity.
        """
        loops = self.loops
        size = x.shape[0]
        _memory.require(
            DENSE_COPIES * size**2 * loops.itemsize,
            f"The Jacobian of {size} states",
            "Use engine='native', which is sparse, or an explicit method.",
        )
        identity = loops.xp.eye(size, dtype=loops.dtype, device=loops.device)
        _, columns = loops.adapter.jvp(function, (x,), (identity,))
        jacobian = finite_part(loops.xp, columns.mT)
        if mass is None:
            return self.lu(identity - scale * jacobian)
        dense_mass = mass if mass.ndim == 2 else np.diag(mass)
        return self.lu(loops.to_device(dense_mass, loops.dtype) - scale * jacobian)

    def lu(self, matrix: Array) -> Solve:
        """Factorise a dense matrix of shape `(n, n)`.

        The array API has no factors to offer, so the default takes the inverse and refines once.
        """
        matmul = self.loops.matmul
        try:
            inverse = self.loops.xp.linalg.inv(matrix)
        except (ValueError, RuntimeError):
            inverse = matrix * math.nan

        def solve(rows: Array, transposed: bool) -> Array:
            # The unknowns are in rows, so the matrices multiply from the right.
            system = matrix if transposed else matrix.mT
            system_inverse = inverse if transposed else inverse.mT
            estimate = matmul(rows, system_inverse)
            residual = rows - matmul(estimate, system)
            return estimate + matmul(residual, system_inverse)

        return solve

    def cost(self, function: Callable[[Array], Array], x: Array) -> float:
        """Estimate the work of `factorise`, in calls of `function`."""
        return float(x.shape[0] / DENSE_SIZE) ** 2
