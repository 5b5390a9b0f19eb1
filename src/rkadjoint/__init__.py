"""Derivatives of ODE solutions by the vectorised discrete adjoint of Runge-Kutta methods."""

from time import time as _time

from rkadjoint import problems, testing
from rkadjoint._compare.run import compare
from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.registry import namespace
from rkadjoint._fit.experiment import Experiment
from rkadjoint._fit.likelihood import Likelihood, fit
from rkadjoint._fit.parameter import Parameter
from rkadjoint._fit.result import Fit
from rkadjoint._jit import jit
from rkadjoint._methods.tableau import Tableau
from rkadjoint._plan.arguments.cost import Cost
from rkadjoint._plan.arguments.events import Event, Scheduled
from rkadjoint._results import Sensitivities, Solution, SolverError, Status
from rkadjoint._reverse.checkpoints.disk import Disk
from rkadjoint._sensitivities import sensitivities
from rkadjoint._solve import solve
from rkadjoint._steady_state import steady_state
from rkadjoint._warnings import AccuracyWarning, EngineWarning

_IMPORTED_AT = _time()
"""When the source was read. If it has changed since, no compiled code is kept in its name."""

__all__ = [
    "AccuracyWarning",
    "Adapter",
    "Cost",
    "Disk",
    "EngineWarning",
    "Event",
    "Experiment",
    "Fit",
    "Likelihood",
    "Parameter",
    "Scheduled",
    "Sensitivities",
    "Solution",
    "SolverError",
    "Status",
    "Tableau",
    "compare",
    "fit",
    "jit",
    "namespace",
    "problems",
    "sensitivities",
    "solve",
    "steady_state",
    "testing",
]
