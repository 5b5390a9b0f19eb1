"""A guard against a model that changes between the forward pass and a later sweep."""

from typing import NamedTuple

from rkadjoint._derivatives.recording import edge_times
from rkadjoint._forward.integrate import Run
from rkadjoint._problem import Problem
from rkadjoint._typing import Array

CHANGED = (
    "f has changed since the forward pass, so the reverse pass cannot repeat its steps: something "
    "that it closes over has a new value. Pass that value in params."
)


class Witness(NamedTuple):
    """One slope of the forward pass, at its end."""

    t: Array
    y: Array
    slope: Array

    @staticmethod
    def of(problem: Problem, run: Run) -> "Witness":
        leaving, arriving = edge_times(problem)
        t, y = (leaving, problem.y0) if run.report[0] else (arriving[-1], run.outputs[-1, :])
        return Witness(t, y, problem.ode.rhs(t, y, *problem.params))

    def check(self, problem: Problem) -> None:
        xp, slope = problem.control.xp, problem.ode.rhs(self.t, self.y, *problem.params)
        # Parallel sums need not repeat to the last bit.
        allowed = problem.control.eps**0.5 * xp.max(xp.abs(self.slope))
        if xp.max(xp.abs(slope - self.slope)) > allowed:
            raise ValueError(CHANGED)
