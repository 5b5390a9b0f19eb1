"""rkadjoint's adapter for PyTorch, and stand-ins for torchdiffeq's functions."""

from rkadjoint_torch._adapter import TorchAdapter
from rkadjoint_torch._odeint import odeint, odeint_adjoint, odeint_event

__all__ = ["TorchAdapter", "odeint", "odeint_adjoint", "odeint_event"]
