"""SciPy's `solve_ivp` and `odeint`, compiled and differentiable.

A script needs no change but `from rkadjoint.scipy import solve_ivp, odeint`.
"""

from rkadjoint.scipy._odeint import odeint
from rkadjoint.scipy._solve_ivp import solve_ivp

__all__ = ["odeint", "solve_ivp"]
