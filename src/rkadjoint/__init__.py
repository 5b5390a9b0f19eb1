"""Derivatives of ODE solutions by the vectorised discrete adjoint of Runge-Kutta methods."""

from rkadjoint import problems, testing
from rkadjoint._arguments.cost import Cost
from rkadjoint._arguments.events import Event, Scheduled
from rkadjoint._checkpoints.disk import Disk
from rkadjoint._compare.run import compare
from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.registry import namespace
from rkadjoint._jit import jit
from rkadjoint._results import Sensitivities, Solution, SolverError, Status
from rkadjoint._runge_kutta.tableau import Tableau
from rkadjoint._sensitivities import sensitivities
from rkadjoint._solve import solve

__all__ = [
    "Adapter",
    "Cost",
    "Disk",
    "Event",
    "Scheduled",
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
