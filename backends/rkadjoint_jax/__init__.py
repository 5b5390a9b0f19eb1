"""rkadjoint's adapter for JAX, and a stand-in for `jax.experimental.ode.odeint`."""

from rkadjoint_jax._adapter import JaxAdapter
from rkadjoint_jax._odeint import odeint

__all__ = ["JaxAdapter", "odeint"]
