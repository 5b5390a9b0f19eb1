"""A tableau laid out as the weighted sums that a step and its adjoint take."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from math import factorial
from typing import NamedTuple

import numpy as np

from rkadjoint._contract.rows import Weights
from rkadjoint._methods import coefficients
from rkadjoint._methods.order_conditions import TOLERANCE, Floats, OrderConditions
from rkadjoint._methods.tableau import Tableau
from rkadjoint._problem.controllers import NOT_ZERO
from rkadjoint._typing import Array, Namespace

COARSE_SHARE = 0.1
"""The weight of the coarser of two blended estimates, as in Hairer's DOP853."""
GUARD_SIZES = (0.003, 0.1)
"""These give the two estimates of a guard the sizes that DOP853's have."""


class Estimator(NamedTuple):
    """Rows of `TableauWeights.errors`. With a `coarse` row, the two are blended as in DOP853."""

    fine: int
    coarse: int | None = None


class TableauWeights:
    """The sums of one tableau, for a solve that uses its interpolant or for one that does not."""

    def __init__(self, tableau: Tableau, interpolates: bool) -> None:
        self.tableau, self.stages = tableau, len(tableau.b)
        # The last stage of an FSAL method reaches the solution only through the interpolant.
        self.live = live = self.stages - (tableau.fsal and not interpolates)
        # The solution is formed like one more stage, with b as its row of a.
        self.a = Weights(np.vstack([tableau.a, tableau.b]))
        self.a_T = Weights(np.vstack([tableau.a[:live], tableau.b])[:, :live].T)
        self.ones = Weights(np.ones((1, live + 1)))
        rows, self.estimators, self.error_order = _error_estimates(tableau)
        self.errors = Weights(np.reshape(rows, (len(rows), self.stages)))

    def worst(
        self, xp: Namespace, size_of: Callable[[int], Array], as_published: bool = False
    ) -> Array:
        """The largest of the estimates, where `size_of(row)` measures one row of `errors`."""
        worst = None
        for fine, coarse in self.estimators[: 1 if as_published else None]:
            estimate = size_of(fine)
            if coarse is not None:
                blend = xp.hypot(estimate, COARSE_SHARE * size_of(coarse))
                estimate = estimate * (estimate / (blend + NOT_ZERO))
            worst = estimate if worst is None else xp.maximum(worst, estimate)
        return worst

    @cached_property
    def interpolant(self) -> Floats:
        """The tableau's, or else Hermite's cubic, with the latest stage as its last slope."""
        tableau = self.tableau
        if tableau.interpolant is not None:
            return tableau.interpolant
        first, last = np.eye(self.stages)[[0, self.stages - 1 - int(np.argmax(tableau.c[::-1]))]]
        if tableau.c.max() != 1:
            last = 2 * tableau.b - first
        return np.stack(
            [first, 3 * tableau.b - 2 * first - last, first + last - 2 * tableau.b], axis=1
        )

    @cached_property
    def stability_limit(self) -> float:
        """How far `h * eigenvalue` can go along the negative real axis."""
        a, b = self.tableau.a, self.tableau.b
        terms = [1.0] + [np.sum(b @ np.linalg.matrix_power(a, k)) for k in range(self.stages)]
        reach = np.linspace(0.01, 2 * self.stages**2 + 1, 400 * self.stages)
        return float(reach[np.argmax(np.abs(np.polyval(terms[::-1], -reach)) > 1)])


@lru_cache(maxsize=64)
def weights_of(tableau: Tableau, interpolates: bool) -> TableauWeights:
    return TableauWeights(tableau, interpolates)


def _error_estimates(tableau: Tableau) -> tuple[list[Floats], list[Estimator], int]:
    """Error weights, the estimators made of them, and the order at which these behave."""
    if tableau.b_embedded is None or tableau.embedded_order is None:
        return [], [], tableau.order
    published = tableau.b - tableau.b_embedded
    if tableau.name == "dop853" and tableau == Tableau(**coefficients.DOP853, name="dop853"):
        return [published, tableau.b - coefficients.DOP853_THIRD_ORDER], [Estimator(0, 1)], 7
    order = min(tableau.order, tableau.embedded_order)
    moments = [published @ tableau.c**power for power in range(len(tableau.c))]
    if np.max(np.abs(moments)) > TOLERANCE:
        return [published], [Estimator(0)], order
    guard = _quadrature_guard(tableau, order)
    return [published, *guard], [Estimator(0), Estimator(1, 2 if len(guard) > 1 else None)], order


def _quadrature_guard(tableau: Tableau, order: int) -> list[Floats]:
    """A second estimate, for a pair like Fehlberg 7(8) that is blind when `f` depends on `t`."""
    conditions = OrderConditions(tableau.a)
    for fine_order in range(order, 0, -1):
        fine = conditions.error_weights(fine_order)
        if fine is None:
            continue
        coarse = conditions.error_weights(fine_order - 2) if 2 < fine_order < order - 1 else None
        if coarse is None:
            return [fine / factorial(fine_order)]
        return [GUARD_SIZES[0] * fine, GUARD_SIZES[1] * coarse]
    raise ValueError(
        f"method is {tableau!r}, whose stages cannot estimate an error. Give dt or grid."
    )
