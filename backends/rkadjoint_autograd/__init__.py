"""rkadjoint's adapter for autograd, and so for plain NumPy."""

from rkadjoint_autograd._adapter import AutogradAdapter

__all__ = ["AutogradAdapter"]
