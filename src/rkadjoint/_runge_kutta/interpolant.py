"""The solution inside a step, `y + h sum_m b_m(theta) k_m`, and its adjoint."""

from rkadjoint._contract.loops import Loops
from rkadjoint._runge_kutta.scheme import Scheme
from rkadjoint._typing import Array, Scalar


def _weights(loops: Loops, scheme: Scheme, h: Scalar, theta: Array) -> Array:
    """`h b_m(theta_j)`, one row for each `theta_j`."""
    assert scheme.tableau.interpolant is not None
    weights = 0.0
    for coefficients in scheme.tableau.interpolant.T[::-1]:
        weights = (weights + loops.to_host(coefficients)) * theta[:, None]
    return loops.to_device(h * weights, loops.dtype)


def interpolate(
    loops: Loops, scheme: Scheme, h: Scalar, theta: Array, y: Array, slopes: Array
) -> Array:
    """The states at the fractions `theta` of the step, one in each row."""
    return y + loops.matmul(_weights(loops, scheme, h, theta), slopes)


def interpolate_adjoint(
    loops: Loops, scheme: Scheme, h: Scalar, theta: Array, state_bars: Array
) -> tuple[Array, Array]:
    """From the cotangents of those rows, the cotangents of `y` and of the slopes."""
    slope_bars = loops.matmul(_weights(loops, scheme, h, theta).mT, state_bars)
    return loops.xp.sum(state_bars, axis=0), slope_bars
