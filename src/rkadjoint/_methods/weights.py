"""A tableau laid out as the weighted sums that a step and its adjoint take."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from math import factorial
from typing import NamedTuple

import numpy as np

from rkadjoint._contract.rows import Weights
from rkadjoint._methods import high_order
from rkadjoint._methods.order_conditions import TOLERANCE, Floats, OrderConditions
from rkadjoint._methods.tableau import Tableau
from rkadjoint._problem.controllers import NOT_ZERO
from rkadjoint._typing import Array, Namespace

COARSE_SHARE = 0.1
"""The weight of the coarser of two blended estimates, as in Hairer's DOP853."""
FINE_GUARD_SIZE = 0.003
COARSE_GUARD_SIZE = 0.1
"""The factors that give the two estimates of a guard the sizes that DOP853's have."""
DOP853_ERROR_ORDER = 7
"""The order at which the blend of its two estimates behaves."""
SAMPLES_PER_STAGE = 400
"""The points at which the stability function is sampled along the negative real axis."""


class Estimator(NamedTuple):
    """An error estimate, by its row of `TableauWeights.errors`.

    With a `coarse` row, the two are blended as in DOP853.
    """

    fine: int
    coarse: int | None = None


class TableauWeights:
    """The sums of a tableau's first `stages`, of which the outputs depend on the first `live`."""

    def __init__(self, tableau: Tableau, stages: int, live: int) -> None:
        self.tableau = tableau
        self.stages = stages
        self.live = live
        a = tableau.a[:stages, :stages]
        b = tableau.b[:stages]
        self.end_stage = next((m for m in range(stages) if np.array_equal(a[m], b)), None)
        """The stage that is taken at the solution, and is the first of the next step, or None."""
        # The solution is formed like one more stage, with b as its row of a.
        self.a = Weights(np.vstack([a, b]))
        self.a_T = Weights(np.vstack([a[:live], b])[:, :live].T)
        self.ones = Weights(np.ones((1, live + 1)))
        rows, self.estimators, self.error_order = _error_estimates(tableau)
        errors = np.reshape(rows, (len(rows), judged_stages(tableau)))
        self.errors = Weights(np.pad(errors, ((0, 0), (0, stages - errors.shape[1]))))

    def worst(
        self, xp: Namespace, size_of: Callable[[int], Array], as_published: bool = False
    ) -> Array:
        """The largest of the estimates, where `size_of(row)` measures one row of `errors`."""
        estimators = self.estimators[:1] if as_published else self.estimators
        worst = None
        for fine, coarse in estimators:
            estimate = size_of(fine)
            if coarse is not None:
                blend = xp.hypot(estimate, COARSE_SHARE * size_of(coarse))
                estimate = estimate * (estimate / (blend + NOT_ZERO))
            worst = estimate if worst is None else xp.maximum(worst, estimate)
        return worst

    @cached_property
    def interpolant(self) -> Floats:
        """The tableau's interpolant, or else Hermite's cubic, of shape `(stages, degree)`."""
        tableau = self.tableau
        if tableau.interpolant is not None and self.stages == len(tableau.b):
            return tableau.interpolant
        # The weights of the slopes at the two ends. Without a stage at the end, it is a parabola.
        b = tableau.b[: self.stages]
        c = tableau.c[: self.stages]
        units = np.eye(self.stages)
        first = units[0]
        latest = np.flatnonzero(c == c.max())[-1]
        last = units[latest] if c[latest] == 1 else 2 * b - first
        return np.stack([first, 3 * b - 2 * first - last, first + last - 2 * b], axis=1)

    @cached_property
    def stability_limit(self) -> float:
        """How far `h * eigenvalue` can go along the negative real axis."""
        a = self.tableau.a
        b = self.tableau.b
        s = judged_stages(self.tableau)
        terms = [1.0] + [np.sum(b @ np.linalg.matrix_power(a, k)) for k in range(s)]
        # No explicit method of s stages is stable beyond 2 s^2.
        reach = np.linspace(0.01, 2 * s**2 + 1, SAMPLES_PER_STAGE * s)
        is_unstable = np.abs(np.polyval(terms[::-1], -reach)) > 1
        return float(reach[np.argmax(is_unstable)])


def _stages_under(weights: Floats | None) -> int:
    """The number of stages up to the last that has a weight."""
    return 0 if weights is None else int(np.flatnonzero(weights)[-1]) + 1


def judged_stages(tableau: Tableau) -> int:
    """The number of stages that the solution and its error estimate take."""
    return max(_stages_under(tableau.b), _stages_under(tableau.b_embedded))


@lru_cache(maxsize=64)
def weights_of(tableau: Tableau, interpolates: bool) -> TableauWeights:
    """The sums of a step, with the stages of the interpolant or without. They are laid out once."""
    if interpolates:
        return TableauWeights(tableau, len(tableau.b), len(tableau.b))
    return TableauWeights(tableau, judged_stages(tableau), _stages_under(tableau.b))


@lru_cache(maxsize=64)
def estimate_weights_of(tableau: Tableau) -> TableauWeights:
    """The sums of a step whose error estimate is differentiated, as well as its solution."""
    return TableauWeights(tableau, judged_stages(tableau), judged_stages(tableau))


@lru_cache(maxsize=64)
def _error_estimates(tableau: Tableau) -> tuple[list[Floats], list[Estimator], int]:
    """Weights of the judged stages, the estimators made of them, and the order of those."""
    if tableau.b_embedded is None or tableau.embedded_order is None:
        return [], [], tableau.order
    s = judged_stages(tableau)
    published = (tableau.b - tableau.b_embedded)[:s]
    if tableau.name == "dop853" and _has_stages_of_dop853(tableau):
        coarse = tableau.b[:s] - high_order.DOP853_THIRD_ORDER
        return [published, coarse], [Estimator(fine=0, coarse=1)], DOP853_ERROR_ORDER
    order = min(tableau.order, tableau.embedded_order)
    moments = [published @ tableau.c[:s] ** power for power in range(s)]
    if np.max(np.abs(moments)) > TOLERANCE:
        return [published], [Estimator(0)], order
    guard = _quadrature_guard(tableau, order)
    second = Estimator(fine=1, coarse=2 if len(guard) > 1 else None)
    return [published, *guard], [Estimator(0), second], order


def _has_stages_of_dop853(tableau: Tableau) -> bool:
    rows = high_order.DOP853["a"][: len(high_order.DOP853_THIRD_ORDER) - 1]
    return judged_stages(tableau) == len(rows) + 1 and all(
        np.array_equal(tableau.a[m, :m], row) for m, row in enumerate(rows, 1)
    )


def _quadrature_guard(tableau: Tableau, order: int) -> list[Floats]:
    """A second estimate, for a pair like Fehlberg 7(8) that is blind when `f` depends on `t`."""
    s = judged_stages(tableau)
    conditions = OrderConditions(tableau.a[:s, :s])
    for fine_order in range(order, 0, -1):
        fine = conditions.error_weights(fine_order)
        if fine is None:
            continue
        coarse = conditions.error_weights(fine_order - 2) if 2 < fine_order < order - 1 else None
        if coarse is None:
            return [fine / factorial(fine_order)]
        return [FINE_GUARD_SIZE * fine, COARSE_GUARD_SIZE * coarse]
    raise ValueError(
        f"method is {tableau!r}, whose stages cannot estimate an error. Give dt or grid."
    )
