"""All that a backend needs of rkadjoint.

An `Adapter` gives derivatives and batching, and is enough for `sensitivities`. It names three
further parts, each of which has a default: `Conversions` read the arguments, `Loops` run the
solver's loops and hold its storage, and a `Registration` makes `solve` a function of the framework.
"""

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.conversions import Conversions
from rkadjoint._contract.engine import Branches, CaptureRequest, Engine, NotNative
from rkadjoint._contract.ensemble import Ensemble
from rkadjoint._contract.linear_solver import LinearSolver
from rkadjoint._contract.loops import Buffer, Loops
from rkadjoint._contract.operation import ArrayType, Linear, Operation, Pull, Push, Tape
from rkadjoint._contract.registration import Captured, Discontinuity, Registration
from rkadjoint._contract.registry import find_adapter
from rkadjoint._contract.rows import Rows, Weights
from rkadjoint._results import flatten_solution, unflatten_solution
from rkadjoint._typing import Array, Arrays, Mask, Pullback, Scalar
from rkadjoint._untraced import untraced
from rkadjoint._warnings import trial_run, warn

Subject = CaptureRequest
"""The earlier name of `CaptureRequest`."""

__all__ = [
    "Adapter",
    "Array",
    "ArrayType",
    "Arrays",
    "Branches",
    "Buffer",
    "CaptureRequest",
    "Captured",
    "Conversions",
    "Discontinuity",
    "Engine",
    "Ensemble",
    "Linear",
    "LinearSolver",
    "Loops",
    "Mask",
    "NotNative",
    "Operation",
    "Pull",
    "Pullback",
    "Push",
    "Registration",
    "Rows",
    "Scalar",
    "Subject",
    "Tape",
    "Weights",
    "find_adapter",
    "flatten_solution",
    "trial_run",
    "unflatten_solution",
    "untraced",
    "warn",
]
