"""rkadjoint's adapter for PyTorch, and a stand-in for torchdiffeq's `odeint`."""

from rkadjoint_torch._adapter import TorchAdapter
from rkadjoint_torch._odeint import odeint

__all__ = ["TorchAdapter", "odeint"]
