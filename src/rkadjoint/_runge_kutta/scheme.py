"""A tableau laid out as the weighted sums that a step and its adjoint take."""

from functools import cached_property, lru_cache
from math import factorial
from typing import NamedTuple

import numpy as np

from rkadjoint._contract.rows import Weights
from rkadjoint._runge_kutta import coefficients
from rkadjoint._runge_kutta.catalogue import find_method
from rkadjoint._runge_kutta.order_conditions import TOLERANCE, Floats, OrderConditions
from rkadjoint._runge_kutta.tableau import Tableau


class Estimator(NamedTuple):
    """Rows of `Scheme.errors`. With a `coarse` row, the two are blended as in DOP853."""

    fine: int
    coarse: int | None = None


class Scheme:
    """The sums of one method, for a solve that interpolates or for one that does not."""

    def __init__(self, tableau: Tableau, interpolates: bool) -> None:
        self.tableau = tableau
        self.interpolates = interpolates
        self.stages = len(tableau.b)
        # The last stage of an FSAL method reaches the solution only through the interpolant.
        self.live_stages = self.stages - (tableau.fsal and not interpolates)
        self.late_nodes = tableau.c > 0.5
        self.node_offsets = tableau.c - self.late_nodes
        self.nodes_inside = bool(np.all((tableau.c >= 0) & (tableau.c <= 1)))

        # The solution is formed like one more stage, with b as its row of a.
        self.a = Weights(np.vstack([tableau.a, tableau.b]))
        live = self.live_stages
        self.a_transposed = Weights(np.vstack([tableau.a[:live], tableau.b])[:, :live].T)
        self.total = Weights(np.ones((1, live + 1)))

        rows, self.estimators, self.error_order = _error_estimates(tableau)
        self.errors = Weights(np.reshape(rows, (len(rows), self.stages)))

    @cached_property
    def stability_limit(self) -> float:
        """How far `h * eigenvalue` can go along the negative real axis."""
        a, b = self.tableau.a, self.tableau.b
        terms = [1.0] + [np.sum(b @ np.linalg.matrix_power(a, k)) for k in range(self.stages)]
        reach = np.linspace(0.01, 2 * self.stages**2 + 1, 400 * self.stages)
        return float(reach[np.argmax(np.abs(np.polyval(terms[::-1], -reach)) > 1)])


@lru_cache(maxsize=64)
def scheme_of(tableau: Tableau, interpolates: bool) -> Scheme:
    return Scheme(tableau, interpolates)


def _error_estimates(tableau: Tableau) -> tuple[list[Floats], list[Estimator], int]:
    """Error weights, the estimators made of them, and the order at which these behave."""
    if tableau.b_embedded is None or tableau.embedded_order is None:
        return [], [], tableau.order
    published = tableau.b - tableau.b_embedded
    if tableau.name == "dop853" and tableau == find_method("dop853"):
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
        # These give the two estimates the sizes that DOP853's have.
        return [0.003 * fine, 0.1 * coarse]
    raise ValueError(
        f"method is {tableau!r}, whose stages cannot estimate an error. Give dt or grid."
    )
