"""The estimates of the global error that `estimate_error=True` asks for.

Each is the size of the difference from a repeat with tighter tolerances and shorter steps.
"""

from typing import Any

import numpy as np

from rkadjoint._methods.catalogue import Auto
from rkadjoint._plan.arguments.call import Operands
from rkadjoint._plan.arguments.numbers import values_of
from rkadjoint._plan.plan import Outcome, Plan
from rkadjoint._results import Report, SolutionErrors
from rkadjoint._trust import tightening
from rkadjoint._typing import Array
from rkadjoint._warnings import warn

NO_ESTIMATE = (
    "estimate_error repeats the solve with tighter tolerances, and that repeat failed, so the "
    "errors are NaN. Raise max_steps, or use float64."
)


class Repeat:
    """A run of a plan with tighter tolerances and shorter steps than gave the `outcome`."""

    def __init__(self, plan: Plan, operands: Operands, outcome: Outcome) -> None:
        self._plan = plan
        self._first = outcome
        self.outcome = plan.run(operands._replace(settings=_tighter(plan, operands, outcome)))
        options = plan.solve.options
        self._weight = 1.0
        if options.stepping == "dt":
            # Halved steps keep this share of the error (Richardson's extrapolation).
            assert not isinstance(options.method, Auto)
            self._weight = 1 / (1 - 2.0**-options.method.order)
        reports = [values_of(plan.outline.adapter, x.report) for x in (outcome, self.outcome)]
        if all(report is not None for report in reports):
            first, second = (Report.of(report).status for report in reports)
            if np.any((first == 0) & (second != 0)):
                warn(NO_ESTIMATE)

    def errors(self, first: Any, second: Any) -> Any:
        """The errors of a nesting of lists of arrays, given the same of the repeat."""
        if isinstance(first, list | tuple):
            return [self.errors(*pair) for pair in zip(first, second, strict=True)]
        return None if first is None else self._weight * abs(first - second)

    def solution_errors(self) -> SolutionErrors:
        """The errors of the states, laid out like them."""
        tree_of = self._plan.outline.layout.tree_of
        first = self._first.states
        second = self.outcome.states
        ys = None if first.ys is None else tree_of(self.errors(first.ys, second.ys))
        return SolutionErrors(tree_of(self.errors(first.y_final, second.y_final)), ys)


def _tighter(plan: Plan, operands: Operands, outcome: Outcome) -> Array:
    """The settings of the repeat."""
    adapter = plan.outline.adapter
    options = plan.solve.options
    settings = values_of(adapter, operands.settings)
    if settings is None:
        return tightening.scaled(adapter.xp, options, operands.settings, tightening.TIGHTER)
    eps = float(np.finfo(plan.outline.real).eps)
    finest = eps / float(tightening.rtols_of(options, settings).min())
    settings = tightening.scaled(np, options, settings, max(tightening.TIGHTER, finest))
    return tightening.with_shorter_steps(settings, _longest_step(plan, outcome))


def _longest_step(plan: Plan, outcome: Outcome) -> float:
    """The longest step that any member took, or infinity if that is not known."""
    grids = values_of(plan.outline.adapter, outcome.grid)
    reports = values_of(plan.outline.adapter, outcome.report)
    if grids is None or reports is None:
        return np.inf
    is_taken = np.arange(grids.shape[-1] - 1) < Report.of(reports).accepted[..., None]
    longest = float(np.abs(np.diff(grids)).max(where=is_taken, initial=0))
    return longest if longest > 0 else np.inf
