"""The linear algebra of a residual `r(y)` near one of its zeros, for one member, in NumPy.

A conserved total makes the Jacobian `A` of the residual singular. With `V` and `W` as bases of its
right and left null spaces, and the mass matrix `M`, Newton's step `-K r` solves

    [ A      M V ] [ step ]     [ r ]
    [ W' M    0  ] [ rest ] = - [ 0 ],

so it leaves each total `W' M y` as it is. The derivative of `y - K r(y)` at a zero is then that of
the implicit function theorem, with the totals taken from `y`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

SMALLEST_OVERLAP = 1e-8
"""The least singular value of `W' M V` for which the totals still say where the state rests."""


class Linearisation(NamedTuple):
    """What the Jacobian of a residual of `n` components says of a zero nearby.

    Attributes:
        newton: The matrix `K`, of shape `(n, n)`. It is zero if Newton's method does not apply.
        conserved: The projector, of shape `(n, n)`, onto the part of a residual that no step can
            remove, because it changes the totals.
        eigenvalues: Those of the Jacobian, without the zeros of the totals.
    """

    newton: Floats
    conserved: Floats
    eigenvalues: NDArray[np.complex128]


def linearise(
    jacobian: Floats, sizes: Floats, rounding: float, least_row: float, mass: Floats | None = None
) -> Linearisation:
    """Split a Jacobian into the directions that are conserved and those that are not.

    Args:
        jacobian: Of shape `(n, n)`.
        sizes: The typical size of each component, of shape `(n,)`, which removes its units.
        rounding: The singular value of the scaled matrix below which a direction is conserved.
        least_row: The size below which a row may be all rounding, and so is not scaled up.
        mass: Of shape `(n, n)`, or None for the identity.
    """
    from scipy.linalg import eigvals

    size = len(jacobian)
    nothing = np.zeros((size, size))
    if not np.isfinite(jacobian).all():
        return Linearisation(nothing, nothing, np.zeros(0, complex))
    rows = np.maximum(np.abs(jacobian * sizes).max(axis=1), least_row * sizes)
    rows = np.where(rows > 0, rows, sizes)
    scaling = sizes / rows[:, None]
    scaled = jacobian * scaling
    scaled_mass = (np.eye(size) if mass is None else mass) * scaling

    left, singular_values, right = np.linalg.svd(scaled)
    is_null = singular_values <= rounding
    eigenvalues = eigvals(jacobian, mass)
    eigenvalues = eigenvalues[np.argsort(np.abs(eigenvalues))][np.count_nonzero(is_null) :]
    eigenvalues = eigenvalues[np.isfinite(eigenvalues)]

    totals = _orthonormal(scaled_mass.T @ left[:, is_null])
    at_rest = right[is_null].T
    if is_null.any() and np.linalg.svd(totals.T @ at_rest)[1].min() < SMALLEST_OVERLAP:
        return Linearisation(nothing, nothing, eigenvalues)
    drifts = _orthonormal(scaled_mass @ at_rest)
    corner = np.zeros((totals.shape[1],) * 2)
    inverse = np.linalg.inv(np.block([[scaled, drifts], [totals.T, corner]]))
    newton = sizes[:, None] * inverse[:size, :size] / rows
    conserved = rows[:, None] * (drifts @ inverse[size:, :size]) / rows
    return Linearisation(newton, conserved, eigenvalues)


def _orthonormal(columns: Floats) -> Floats:
    return np.linalg.qr(columns).Q if columns.size else columns


def fastest_rate(jacobians: Floats) -> float:
    """Estimate the largest eigenvalue of any of `(members, n, n)` Jacobians, or give 1 for none.

    Products of opposite entries do not depend on the units of the components.
    """
    finite = np.where(np.isfinite(jacobians), jacobians, 0.0)
    roots = np.sqrt(np.abs(finite))
    rate = float(np.max(roots * roots.mT))
    return rate if rate > 0 else 1.0
