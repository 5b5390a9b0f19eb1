"""Test problems with their right answers, each written once for every backend.

Their arrays are NumPy's; `backend=` converts them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from rkadjoint._contract.registry import namespace
from rkadjoint._plan.arguments.checks import positive_integer
from rkadjoint._plan.arguments.cost import Cost
from rkadjoint._results import Sensitivities
from rkadjoint._sensitivities import sensitivities
from rkadjoint._solve import solve
from rkadjoint._typing import Array

__all__ = ["Problem", "Reference", "glv", "heat", "lynx_hare", "van_der_pol"]


class Reference(NamedTuple):
    """A right answer, laid out as in `Sensitivities`. What is not known is None."""

    value: Any
    d_y0: Any
    d_params: Any


@dataclass(frozen=True, eq=False)
class Problem:
    """The arguments of `sensitivities`, kept together.

    Attributes:
        options: The keyword arguments, such as `cost`, `wrt` and the tolerances.
        reference: A function that computes the right answer, without differentiating the solver.
    """

    f: Callable[..., Any]
    t_span: tuple[float, float]
    y0: Any
    params: Any = None
    options: Mapping[str, Any] = field(default_factory=dict)
    reference: Callable[[], Reference] | None = None

    def sensitivities(self, **changes: Any) -> Sensitivities:
        """Call `sensitivities`, with any arguments replaced by those given."""
        arguments = {"t_span": self.t_span, "y0": self.y0, "params": self.params, **self.options}
        return sensitivities(self.f, **{**arguments, **changes})


def _heat_rate(t: Array, u: Array, diffusivity: Array) -> Array:
    """The five-point Laplacian of `u`, of shape `(size, size)`, with zeros on the boundary."""
    xp = namespace(u)
    per_area = (u.shape[0] - 1) ** 2
    neighbours = u[:-2, 1:-1] + u[2:, 1:-1] + u[1:-1, :-2] + u[1:-1, 2:]
    inner = (diffusivity * per_area) * (neighbours - 4 * u[1:-1, 1:-1])
    side = xp.zeros_like(u[1:-1, :1])
    edge = xp.zeros_like(u[:1, :])
    return xp.concat([edge, xp.concat([side, inner, side], axis=1), edge])


def heat(size: int = 10) -> Problem:
    """The heat equation on `size x size` points of the unit square, with a fixed boundary.

    It starts from `sin(pi x) sin(pi y)` and runs to 0.01 in RK4 steps of 5e-5, which are stable up
    to a size of 84. The parameter is the diffusivity, 1. The reference is the PDE's solution.
    """
    if positive_integer("size", size) < 3:
        raise ValueError(f"size is {size}, which leaves no interior point. Give at least 3.")
    end = 0.01
    wave = np.sin(np.linspace(0, np.pi, size))
    u0 = np.outer(wave, wave)
    exponent = -2 * np.pi**2 * end

    def reference() -> Reference:
        return Reference(u0 * np.exp(exponent), None, u0 * exponent * np.exp(exponent))

    options = {"method": "rk4", "dt": 5e-5, "wrt": "params"}
    return Problem(_heat_rate, (0.0, end), u0, np.array(1.0), options, reference)


def _van_der_pol_rate(t: Array, y: Array, mu: Array) -> Array:
    x, v = y[0], y[1]
    return namespace(y).stack([v, mu * ((1 - x * x) * v - x)])


def van_der_pol() -> Problem:
    """Van der Pol's oscillator with `mu = 1000`, on its slow manifold, to `t = 0.5`.

    The reference was found by complex step through SciPy's DOP853.
    """
    mu = 1000.0
    y0 = np.array([2.0, -2 / 3 + 10 / (81 * mu) - 292 / (2187 * mu**2)])

    def reference() -> Reference:
        return Reference(
            np.array([1.59698077866, -1.029103015879]),
            np.array([[1.543654492074, 5.146086994213e-4], [2.270070276148, 7.567742123655e-4]]),
            np.array([-2.1157776578e-7, -1.28208465605e-6]),
        )

    options = {"rtol": 1e-8, "atol": 1e-8}
    return Problem(_van_der_pol_rate, (0.0, 0.5), y0, np.array(mu), options, reference)


def _glv_rate(t: Array, y: Array, params: Any) -> Array:
    growth, interaction = params
    return y * (growth + interaction @ y)


def glv(size: int = 10, seed: int = 0) -> Problem:
    """Generalised Lotka-Volterra for `size` species, `y' = y (r + A y)`, from 0 to 10.

    `r` and `y0` are 0.1. `A` has -10 on its diagonal; half its other entries are zero and the rest
    normal, with deviation `min(1, 5 / sqrt(size / 2))`. The parameters are `(r, A)`. The reference
    integrates the adjoint ODE with a Jacobian written by hand.
    """
    size = positive_integer("size", size)
    random = np.random.default_rng(seed)
    interaction = random.normal(0, min(1, 5 / np.sqrt(size / 2)), (size, size))
    interaction *= random.random((size, size)) < 0.5
    np.fill_diagonal(interaction, -10.0)
    end = 10.0
    y0 = np.full(size, 0.1)
    params = (np.full(size, 0.1), interaction)
    options = {"rtol": 1e-8, "atol": 1e-8, "first_step": 1e-3, "wrt": "params"}
    return Problem(
        _glv_rate, (0.0, end), y0, params, options, lambda: _glv_reference(y0, params, end)
    )


def _glv_reference(y0: Any, params: Any, end: float) -> Reference:
    """The sensitivities by Gauss quadrature of `d y(end) / d y(t)` times `df / d params`."""
    growth, interaction = params
    nodes, weights = legendre.leggauss(64)
    times = (nodes + 1) * end / 2
    weights = weights * end / 2
    tight: dict[str, Any] = {"method": "dop853", "rtol": 1e-13, "atol": 1e-15}
    forward = solve(_glv_rate, (0.0, end), y0, params, t_eval=times, **tight)
    series = legendre.legfit(nodes, forward.ys, len(nodes) - 1)

    def adjoint_rate(t: Array, adjoint: Array) -> Array:
        y = legendre.legval(2 * t / end - 1, series)
        return -(adjoint * (growth + interaction @ y) + (adjoint * y) @ interaction)

    back = solve(adjoint_rate, (end, 0.0), np.eye(len(y0)), t_eval=times[::-1], **tight)
    weighted = back.ys[::-1] * (weights[:, None] * forward.ys)[:, None, :]
    d_growth = weighted.sum(axis=0)
    d_interaction = np.tensordot(weighted, forward.ys, (0, 0))
    return Reference(forward.y_final, back.y_final, (d_growth, d_interaction))


# The Hudson's Bay Company's pelts in thousands, 1900 to 1920, as tabulated in the Stan case study
# on Lotka-Volterra dynamics.
_HARE = (
    "30.0 47.2 70.2 77.4 36.3 20.6 18.1 21.4 22.0 25.4 27.1 40.3 57.0 76.6 52.3 19.5 11.2 7.6 14.6 "
    "16.2 24.7"
)
_LYNX = (
    "4.0 6.1 9.8 35.2 59.4 41.7 19.0 13.0 8.3 9.1 7.4 8.0 12.3 19.5 45.7 51.1 29.7 15.8 9.7 "
    "10.1 8.6"
)
_LOG_PELTS = np.log(np.array([_HARE.split(), _LYNX.split()], dtype=float).T)


def _lynx_hare_rate(t: Array, y: Array, rates: Array) -> Array:
    hare, lynx = y[0], y[1]
    return namespace(y).stack(
        [hare * (rates[0] - rates[1] * lynx), lynx * (rates[3] * hare - rates[2])]
    )


def _log_residuals(ts: Array, ys: Array, rates: Array) -> Array:
    xp = namespace(ys)
    return xp.sum((xp.log(ys) - xp.asarray(_LOG_PELTS, dtype=ys.dtype)) ** 2)


def lynx_hare() -> Problem:
    """The fit of `H' = H (a - b L), L' = L (d H - c)` to the Hudson's Bay Company's pelt counts.

    The parameters are `(a, b, c, d)`, and the cost is the sum of squared log residuals over 21
    years. The reference is the cost and its gradient at the starting guess. The least cost is
    2.01866116.
    """

    def reference() -> Reference:
        d_rates = np.array([-36.1318459, -192.1845473, -47.6138823, 155.1991235])
        return Reference(np.array(5.96997768), np.array([-0.2205373, -3.5554845]), d_rates)

    options = {
        "cost": Cost(observed=_log_residuals),
        "t_eval": np.arange(21.0),
        "rtol": 1e-8,
        "atol": 1e-8,
    }
    y0 = np.array([30.0, 4.0])
    rates = np.array([0.5, 0.03, 0.8, 0.03])
    return Problem(_lynx_hare_rate, (0.0, 20.0), y0, rates, options, reference)
