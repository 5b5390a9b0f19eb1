"""Derivatives of ODE solutions by the vectorised discrete adjoint of Runge-Kutta methods."""

from rkadjoint import problems, testing
from rkadjoint._adapters.base import Adapter
from rkadjoint._adapters.registry import namespace
from rkadjoint._arguments.cost import Cost
from rkadjoint._compare.run import compare
from rkadjoint._jit import jit
from rkadjoint._methods.tableau import Tableau
from rkadjoint._results import Sensitivities, Solution, SolverError, Status
from rkadjoint._sensitivities import sensitivities
from rkadjoint._solve import solve
from rkadjoint._trajectory.disk import Disk

__all__ = [
    "Adapter",
    "Cost",
    "Disk",
    "Sensitivities",
    "Solution",
    "SolverError",
    "Status",
    "Tableau",
    "compare",
    "jit",
    "namespace",
    "problems",
    "sensitivities",
    "solve",
    "testing",
]
