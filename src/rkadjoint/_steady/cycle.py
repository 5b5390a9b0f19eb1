"""The search for the cycle on which a periodically driven solve settles."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rkadjoint._results import Solution
from rkadjoint._solve import solve
from rkadjoint._steady.linearisation import Floats, Linearisation, linearise
from rkadjoint._steady.search import ESCAPE, NEWTON_STEPS, SettlingSearch

MOST_ROUNDS = 12
"""Each has twice the periods of the last, so that there are 4,096 in all."""
ROUNDING_EXPONENT = 2 / 3
"""A multiplier this power of the rounding unit from 1 belongs to a conserved total."""
NEARLY_LINEAR = 0.25
"""The most that a second Newton step may be of the first, if that is to skip the periods on the
way. The solve then contracts all along it, and so has no other cycle to go to."""
LEAST_DAMPING = 10.0
"""In units of `rtol`: the least that an oscillation must lose in a period. The method's own error
damps one that never dies by less."""
DRIFT_PERIODS = 1000.0
"""Over this many periods, a conserved total may drift by no more than the tolerance."""
OUTPUT_OPTIONS = ("t_eval", "dense_output")
"""They matter only in the last period."""


class CycleSearch(SettlingSearch):
    """Repeats the period, and skips ahead by Newton's method where that cannot go astray."""

    def __init__(
        self, f: Callable[..., Any], y0: Any, params: Any, period: Any, options: Mapping[str, Any]
    ) -> None:
        self._t_span = 0.0, period
        self._outputs = {name: options[name] for name in OUTPUT_OPTIONS if name in options}
        options = {name: options[name] for name in options if name not in OUTPUT_OPTIONS}
        if options.get("dt") is None and options.get("grid") is None:
            options.setdefault("method", "auto")
        super().__init__(f, params, options, solve(f, self._t_span, y0, params, **options))

    def run(self) -> Solution:
        """Find the periodic state of each member, and solve one period from it."""
        has_skipped = np.zeros(self.rows.members, bool)
        for round_number in range(MOST_ROUNDS):
            periods = 2**round_number
            for _ in range(periods):
                if self.failed.all():
                    return self.result()
                changes = self.advance(self._t_span)
            residuals, jacobians, linearisations = self._linearise(self.values)
            steps = _applied([x.newton for x in linearisations], residuals)
            drifts = _applied([x.conserved for x in linearisations], residuals)
            growth = np.array([_growth(x) for x in linearisations])

            # The solver's own error, magnified by a slow mode, may keep the step from shrinking.
            is_near = self._is_small(steps) | has_skipped
            is_still = (changes.max(axis=1) <= 1) & self._is_small(DRIFT_PERIODS * drifts)
            is_unstable = growth > LEAST_DAMPING * self.rows.rtol.max()
            may_leave = is_unstable & (growth * periods < ESCAPE)
            unsettled = ~(is_near & is_still & ~may_leave) & ~self.failed
            if not unsettled.any():
                break
            has_skipped = self._skip_ahead(steps, jacobians, linearisations)
        else:
            count = 2**MOST_ROUNDS
            reached = count * float(self.rows.known(self._t_span[1]))
            self.give_up(unsettled, changes, f"after {count} periods", reached)
        for _ in range(NEWTON_STEPS):
            matrices = np.array([x.newton for x in linearisations])
            self.newton_step(matrices, self._t_span, self.options)
        self.warn_of_unstable(is_unstable)
        self.advance(self._t_span, **self._outputs)
        return self.result()

    def _is_small(self, changes: Floats) -> Any:
        return self.rows.in_tolerances(changes, self.values).max(axis=1) <= 1

    def _linearise(self, values: Floats) -> tuple[Floats, Floats, list[Linearisation]]:
        """Return the change over one period from `values`, its Jacobians, and what these say."""
        ends, monodromies = self.end_and_jacobian(values, self._t_span, self.options)
        jacobians = monodromies - np.eye(self.rows.size)
        rounding = self.rows.eps**ROUNDING_EXPONENT
        linearisations = [
            linearise(jacobian, sizes, rounding, 1.0)
            for jacobian, sizes in zip(jacobians, self.rows.sizes(values), strict=True)
        ]
        return ends - values, jacobians, linearisations

    def _skip_ahead(self, steps: Floats, jacobians: Floats, here: list[Linearisation]) -> Any:
        """Take Newton's step for the members that it suits, and return which those are."""
        rows = self.rows
        least_decay = -LEAST_DAMPING * rows.rtol.max()
        suits = np.array([_growth(x) < least_decay for x in here]) & ~self.failed
        if not suits.any():
            return suits
        targets = np.where(suits[:, None], self.values - steps, self.values)
        residuals, far_jacobians, there = self._linearise(targets)
        for k in np.flatnonzero(suits):
            bend = far_jacobians[k] - jacobians[k]
            if not np.isfinite(bend).all() or _growth(there[k]) >= least_decay:
                suits[k] = False
                continue
            first = rows.in_tolerances(steps[k], targets[k]).max()
            second = rows.in_tolerances(here[k].newton @ residuals[k], targets[k]).max()
            contraction = np.abs(np.linalg.eigvals(here[k].newton @ bend)).max()
            # Totals that are not linear in the state would not survive a long step.
            lost = rows.in_tolerances(here[k].conserved @ bend @ steps[k], targets[k]).max()
            is_linear = contraction < NEARLY_LINEAR and second < max(NEARLY_LINEAR * first, 1)
            suits[k] = is_linear and lost <= 1
        matrices = np.array([x.newton for x in here]) * suits[:, None, None]
        self.newton_step(matrices, self._t_span, self.options)
        return suits


def _applied(matrices: list[Floats], vectors: Floats) -> Floats:
    return np.einsum("mij,mj->mi", np.array(matrices), vectors)


def _growth(linearisation: Linearisation) -> float:
    """Return the logarithm of the largest multiplier of a period, beside those of the totals."""
    largest = np.abs(1 + linearisation.eigenvalues).max(initial=np.finfo(float).tiny)
    return float(np.log(largest))
