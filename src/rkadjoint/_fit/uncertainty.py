"""What the data say about the parameters near the best fit, and what they do not."""

from math import log1p, sqrt
from typing import NamedTuple

import numpy as np

import rkadjoint
from rkadjoint._fit.descent import LOST_IN_NOISE, distances_downhill
from rkadjoint._fit.noise import Misfit
from rkadjoint._fit.numbers import Flags, Floats
from rkadjoint._fit.objective import Objective

CONFIDENCE = 0.95
TOUCHING = 1e-8
"""In a parameter's units: the distance at which it lies on a bound, whatever the gradient."""
WIDEST_ERROR = 100.0
"""A standard error of so many times a parameter's size says only that it is not determined."""
WIDEST_LOG_ERROR = 10.0
"""The same on a logarithmic scale, in e-foldings."""
FEWEST_DEGREES = 0.5
"""With fewer degrees of freedom, the residuals say nothing of the noise."""
HESSIAN_STEP = 1e-4
ROUGHNESS = 0.1
"""The relative change of a curvature with the step, past which the likelihood has no curvature."""
UNSEEN_CHANGE = 1e-5
"""Of the largest prediction: the change along an undetermined direction that counts as none."""


class Resolution(NamedTuple):
    """How well a root of the information is known.

    Attributes:
        collinear: The relative singular value below which a direction is not determined.
        involved: The share of such a direction from which a parameter is part of it.
    """

    collinear: float
    involved: float


FROM_JACOBIAN = Resolution(1e-6, 1e-3)
FROM_DIFFERENCES = Resolution(1e-3, 3e-2)


class Uncertainty:
    """The linear approximation of the estimates' errors, on the scales of `x`.

    Attributes:
        misfit: That of the best fit.
        at_bound: Which entries of `x` lie on a bound.
        undetermined: Which of the others the data do not determine.
        is_smooth: Whether the likelihood has a curvature. If not, nothing has an error.
        covariance: With NaN for the entries that have no error.
        degrees: The degrees of freedom of the estimated sigma, or infinity if there is none.
        sigma: The estimate of that sigma, corrected for the degrees that the fit used up; or None.
    """

    def __init__(self, objective: Objective, x: Floats) -> None:
        space = objective.space
        self._sizes = np.where(space.is_log, space.units, np.maximum(np.abs(x), space.units))
        self._widest = np.where(space.is_log, WIDEST_LOG_ERROR, WIDEST_ERROR) * self._sizes
        self.is_smooth = True
        if objective.is_least_squares:
            matrix, gradient = self._fisher_root(objective, x)
            self._resolution = FROM_JACOBIAN
        else:
            matrix, gradient = self._hessian_root(objective, x)
            self._resolution = FROM_DIFFERENCES
        self.at_bound = _at_bound(objective, x, gradient, np.sum(matrix**2, axis=0))
        self._invert(matrix)

        self._count = objective.noise.estimated_count
        self.degrees = np.inf
        self.sigma: float | None = None
        if self.misfit.estimated_sigma is not None:
            self._allow_for_estimated_sigma(objective, matrix, self.misfit.estimated_sigma)
        self.covariance = self._root @ self._root.T
        self.undetermined |= np.sqrt(np.diag(self.covariance)) > self._widest
        has_no_error = self.undetermined | self.at_bound
        self.covariance[has_no_error, :] = np.nan
        self.covariance[:, has_no_error] = np.nan
        if not self.is_smooth:
            self.undetermined[:] = False
            self.covariance[:] = np.nan
            self._root[:] = np.nan

    def _fisher_root(self, objective: Objective, x: Floats) -> tuple[Floats, Floats]:
        """Return a root of Fisher's information with the priors' added, and the gradient."""
        score = objective.score(x)
        self.misfit: Misfit = score.misfit
        of_data = score.matrix[: len(score.matrix) - len(objective.space.priors)]
        of_priors = np.diag(np.sqrt(objective.space.prior_terms(x).curvature))
        return np.vstack([of_data, of_priors]), score.residuals @ score.matrix

    def _hessian_root(self, objective: Objective, x: Floats) -> tuple[Floats, Floats]:
        """Return a matrix whose square is the observed information, and the gradient."""
        self.misfit = objective.misfit(x)
        gradient = objective.value_and_grad(x)[1]
        steps = HESSIAN_STEP * objective.space.sizes(x)
        hessian = _hessian(objective, x, steps)
        coarser = _hessian(objective, x, 4 * steps)
        matters = np.abs(np.diag(hessian)) * self._widest**2 > 1
        changes = np.abs(np.diag(coarser - hessian))
        self.is_smooth = bool(np.isfinite(hessian).all()) and not np.any(
            matters & (changes > ROUGHNESS * np.abs(np.diag(hessian)))
        )
        hessian = np.nan_to_num(hessian)
        # The curvature across a bound need not be positive, and must not spoil that of the rest.
        is_inside = ~_at_bound(objective, x, gradient, np.abs(np.diag(hessian)))
        norms = np.sqrt(np.abs(np.diag(hessian)))
        inside = np.flatnonzero(is_inside & (norms > 0))
        scaled = hessian[np.ix_(inside, inside)] / np.outer(norms[inside], norms[inside])
        curvatures, directions = np.linalg.eigh(scaled)
        matrix = np.diag(norms)
        matrix[np.ix_(inside, inside)] = (
            np.sqrt(np.maximum(curvatures, 0))[:, None] * directions.T * norms[inside]
        )
        return matrix, gradient

    def _invert(self, matrix: Floats) -> None:
        """Find a root of the covariance, and the directions in which nothing is determined."""
        norms = np.linalg.norm(matrix, axis=0)
        has_effect = norms * self._widest > 1
        kept = np.flatnonzero(has_effect & ~self.at_bound)
        _, singular_values, directions = np.linalg.svd(
            matrix[:, kept] / norms[kept], full_matrices=False
        )
        is_seen = singular_values > self._resolution.collinear * singular_values.max(initial=0)
        in_x = np.zeros((len(norms), len(kept)))
        in_x[kept] = directions.T / norms[kept, None]
        self._root = in_x[:, is_seen] / singular_values[is_seen]

        self.undetermined: Flags = ~has_effect & ~self.at_bound
        unseen = np.hstack([in_x[:, ~is_seen], np.eye(len(norms))[:, self.undetermined]])
        self._unseen = unseen / np.linalg.norm(unseen / self._sizes[:, None], axis=0)
        shares = np.linalg.norm(directions[~is_seen], axis=0)
        self.undetermined[kept] = shares > self._resolution.involved

    def _allow_for_estimated_sigma(
        self, objective: Objective, matrix: Floats, sigma: float
    ) -> None:
        """Divide the residuals' squares by their degrees of freedom, and not by their number."""
        if not objective.is_least_squares:
            self.sigma = sigma
            return
        rows = np.flatnonzero(objective.noise.is_estimated)
        self.degrees = self._count - float(np.sum((matrix[rows] @ self._root) ** 2))
        if self.degrees < FEWEST_DEGREES:
            self.sigma = np.nan
            self._root[:] = np.nan
            return
        shrinkage = sqrt(self.degrees / self._count)
        self.sigma = sigma / shrinkage
        matrix = matrix.copy()
        matrix[rows] *= shrinkage
        self._invert(matrix)

    def quantile(self) -> float:
        """Return how many standard errors a 95% interval reaches to either side."""
        from scipy.special import ndtri, stdtrit

        level = (1 + CONFIDENCE) / 2
        if self.degrees < FEWEST_DEGREES:
            return np.nan
        return float(ndtri(level) if np.isinf(self.degrees) else stdtrit(self.degrees, level))

    def profile_threshold(self) -> float:
        """Return how far the objective rises at the ends of a 95% interval.

        With an estimated sigma this is the level at which a linear model gets Student's interval.
        """
        if np.isinf(self.degrees):
            return self.quantile() ** 2 / 2
        return self._count / 2 * log1p(self.quantile() ** 2 / self.degrees)

    def errors_of(self, values: Floats, jacobian: Floats) -> Floats:
        """Return the standard errors of predictions, or NaN for those that are not determined."""
        errors = np.linalg.norm(jacobian @ self._root, axis=1)
        changes = np.abs(jacobian @ self._unseen).max(axis=1, initial=0)
        return np.where(changes > UNSEEN_CHANGE * np.abs(values).max(), np.nan, errors)


def _at_bound(objective: Objective, x: Floats, gradient: Floats, curvatures: Floats) -> Flags:
    space = objective.space
    touches = np.minimum(x - space.lower, space.upper - x) <= TOUCHING * space.units
    distances = distances_downhill(x, gradient, space.lower, space.upper)
    with np.errstate(invalid="ignore"):
        is_blocked = distances * curvatures < np.abs(gradient)
        is_close = (distances * np.abs(gradient) < LOST_IN_NOISE) & (distances < space.units)
    return touches | (is_blocked & is_close)


def _hessian(objective: Objective, x: Floats, steps: Floats) -> Floats:
    """Return differences of the gradient, which stay within the bounds."""
    space = objective.space
    rows = np.full((len(x), len(x)), np.nan)
    for k, step in enumerate(np.diag(steps)):
        above = np.minimum(x + step, space.upper)
        below = np.maximum(x - step, space.lower)
        try:
            change = objective.value_and_grad(above)[1] - objective.value_and_grad(below)[1]
        except rkadjoint.SolverError:
            continue
        rows[k] = change / (above[k] - below[k])
    return (rows + rows.T) / 2
