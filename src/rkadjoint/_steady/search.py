"""What the searches for a steady and for a periodic state have in common."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rkadjoint._results import Solution, SolverError, Stats, Status
from rkadjoint._sensitivities import sensitivities
from rkadjoint._solve import solve
from rkadjoint._steady.linearisation import Floats
from rkadjoint._steady.states import StateRows
from rkadjoint._warnings import trial_run, warn

NEWTON_STEPS = 2
"""With a frozen matrix, one step makes the first derivatives exact, and a second the second."""
ESCAPE = 100.0
"""In e-foldings of growth. A state that stays at an unstable point so long is exactly on its
stable manifold, as an epidemic with nobody infected is."""
UNSTABLE = (
    "The solve stays at a steady state that is unstable, because y0 lies exactly on a path that "
    "leads there. Its derivatives hold only for changes that keep it on such a path."
)
CALLING_OPTIONS = ("args", "backend", "batch", "compile", "engine")
"""The options that say how `f` is called, which hold whatever the steps are."""


class SettlingSearch:
    """A chain of differentiable solves from `y0`, and the status of each member along it.

    The chain carries the derivatives of the conserved totals. All other derivatives come from the
    Newton steps at its end.

    Attributes:
        state: The end of the chain, laid out like `y0`.
        values: The same in NumPy, of shape `(members, n)`.
        statuses: The first failure of each member, or 0.
    """

    def __init__(
        self, f: Callable[..., Any], params: Any, options: Mapping[str, Any], first: Solution
    ) -> None:
        self.f = f
        self.params = params
        self.rows = StateRows(first.y_final, options)
        self.options = dict(options)
        if self.rows.is_batch:
            names = options["batch"]
            names = [names] if isinstance(names, str) else list(names)
            self.options["batch"] = ("y0", *(name for name in names if name != "y0"))
        self.statuses = np.zeros(self.rows.members, int)
        self._stats = Stats(0, 0, 0)
        self._extend(first)

    @property
    def failed(self) -> Any:
        """Whether each member has failed."""
        return self.statuses != 0

    def solve(self, state: Any, t_span: Any, options: Mapping[str, Any]) -> Solution:
        """Solve from `state`, beside the chain."""
        return solve(self.f, t_span, state, self.params, **options)

    def advance(self, t_span: Any, **more_options: Any) -> Floats:
        """Extend the chain, and return each component's change as a multiple of its tolerance."""
        before = self.values
        self._extend(self.solve(self.state, t_span, self.options | more_options))
        return self.rows.in_tolerances(self.values - before, self.values)

    def _extend(self, solution: Solution) -> None:
        self.last = solution
        self.state = solution.y_final
        self.values = self.rows.values(self.state)
        self.statuses = np.where(self.failed, self.statuses, self.rows.known(solution.status))
        self._stats = Stats(*(a + b for a, b in zip(self._stats, solution.stats, strict=True)))

    def end_and_jacobian(
        self, values: Floats, t_span: Any, options: Mapping[str, Any]
    ) -> tuple[Floats, Floats]:
        """Return where a solve from `values` ends, and the derivative of that by its start.

        They have the shapes `(members, n)` and `(members, n, n)`, and are NaN where it fails.
        """
        start = self.rows.split(self.rows.constant(values))
        options = {**options, "throw": False, "_values_only": True}
        with trial_run():
            found = sensitivities(self.f, t_span, start, self.params, wrt="y0", **options)
        return self.rows.values(found.value), self.rows.matrices(found.d_y0)

    def newton_step(self, matrices: Floats, t_span: Any, options: Mapping[str, Any]) -> None:
        """Extend the chain by `y - K (end - y)`, for the `(members, n, n)` matrices `K`."""
        if not matrices.any():
            return
        rows = self.rows
        xp = rows.adapter.traced_xp
        y = rows.join(self.state)
        with trial_run():
            residual = rows.join(self.solve(self.state, t_span, options).y_final) - y
        step = xp.sum(rows.constant(matrices) * residual[:, None, :], axis=2)
        self.state = rows.split(y - step)
        self.values = rows.values(self.state)

    def give_up(self, unsettled: Any, changes: Floats, when: str, t: float) -> None:
        """Fail the `unsettled` members, whose last `changes` were `(members, n)` tolerances."""
        if not unsettled.any():
            return
        if self.options.get("throw", True):
            member = int(np.argmax(unsettled))
            component = int(np.argmax(changes[member]))
            who = f"Member {member}" if self.rows.is_batch else "The model"
            raise SolverError(
                f"{who} does not settle: {when}, component {component} of its state is "
                f"{self.values[member, component]:.6g} and still changes. Leave out any component "
                "that only accumulates, and give the period of a model that is driven in cycles.",
                Status.TOO_MANY_STEPS,
                t,
            )
        self.statuses = np.where(unsettled, Status.TOO_MANY_STEPS, self.statuses)

    def warn_of_unstable(self, unstable: Any) -> None:
        """Warn if derivatives are being taken at a state from which the least push leads away."""
        if np.any(unstable & ~self.failed) and self.rows.is_traced(self.state):
            warn(UNSTABLE)

    def result(self) -> Solution:
        """Return the last solve, with the end, the work and the statuses of the whole chain."""
        rows = self.rows
        solution = self.last
        solution.y_final = self.state
        solution.stats = self._stats
        if self.failed.any():
            blanks = np.where(self.failed, np.nan, 0.0)[:, None]
            solution.y_final = rows.split(rows.join(self.state) + rows.constant(blanks))
        if rows.is_batch:
            like: Any = solution.status
            solution.status = rows.adapter.conversions.asarray(self.statuses, like.dtype, like)
        else:
            solution.status = Status(self.statuses[0])
        return solution
