"""torchdiffeq's three functions, as translations into calls of `rka.solve`."""

from rkadjoint_torch._odeint.interface import odeint, odeint_adjoint, odeint_event

__all__ = ["odeint", "odeint_adjoint", "odeint_event"]
