"""The twelve models of the race, and the four jobs that are done on each."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from .. import mechanistic, stiff

JOBS = {
    "solve": "A solve with 100 outputs",
    "gradient": "The gradient of a sum of squares",
    "jacobian": "The Jacobian of all the outputs",
    "batch": "1,000 sets of parameters",
}
"""Their results have the shapes `(outputs, states)`, `(params,)`, `(outputs, states, params)` and
`(members, outputs, states)`."""

OUTPUTS = 100
MEMBERS = 1000
LINE_POINTS = 500
GRID_SIDE = 32


class RaceModel(NamedTuple):
    """An initial value problem.

    Attributes:
        rate_with: From a module of functions such as `exp` to the right-hand side `f(t, y, p)`.
        times: The output times, of which the last ends the solve.
        atol_share: The absolute tolerance as a share of the relative one.
        band: For a PDE, how far an entry of its Jacobian can be from the diagonal.
        rate_in_place: For a PDE, `f(t, y, dy, p)` in plain loops, as Numba is quickest with.
    """

    name: str
    rate_with: Callable
    y0: np.ndarray
    params: np.ndarray
    times: np.ndarray
    is_stiff: bool
    atol_share: float
    band: int | None = None
    rate_in_place: Callable | None = None

    @property
    def times_from_zero(self):
        """The start, and then the output times."""
        return np.r_[0.0, self.times]

    @property
    def data(self):
        """What the outputs are compared with, in the sum of squares."""
        return np.tile(self.y0 / 2, (OUTPUTS, 1))

    @property
    def batch(self):
        """The parameters of the members, each within a tenth of the model's own."""
        spread = np.random.default_rng(0).uniform(0.9, 1.1, (MEMBERS, self.params.size))
        return self.params * spread

    @property
    def jobs(self):
        """The jobs that are raced. On the large models, the others take the peers minutes."""
        if self.band is not None:
            return ("solve",)
        return ("solve", "gradient") if self.y0.size > 100 else tuple(JOBS)


def predator_and_prey(xp):
    """Lotka and Volterra's two species."""

    def rate(t, y, p):
        prey, predators = y
        return [prey * (p[0] - p[1] * predators), predators * (p[3] * prey - p[2])]

    return rate, 10.0, [1, 1], [1.5, 1, 3, 1]


def enzymes():
    """A hundred random reactions E + S <> ES > E + P among fifty proteins: 150 species in all."""
    proteins, reactions = 50, 100
    random = np.random.default_rng(3)
    network = []
    rates = []
    for reaction in range(reactions):
        substrate = reaction % proteins
        others = (substrate + 1 + random.choice(proteins - 1, 2, replace=False)) % proteins
        # The network counts its species from 1.
        s, e, p, es = (int(k) + 1 for k in (substrate, *others, proteins + reaction))
        for reactants, products, decades in (
            ([s, e], [es], (1, 4)),
            ([es], [s, e], (2, 5)),
            ([es], [p, e], (-1, 1)),
        ):
            network.append((len(rates), reactants, products))
            rates.append(10 ** random.uniform(*decades))
    y0 = np.r_[random.uniform(0.1, 1, proteins), np.zeros(reactions)]
    return stiff.mass_action(network, y0.size), 100.0, y0, rates


def _line_in_place(t, y, dy, p):
    diffusion = p[2] * (LINE_POINTS + 1) ** 2
    for k in range(0, 2 * LINE_POINTS, 2):
        u, v = y[k], y[k + 1]
        u_left, v_left = (y[k - 2], y[k - 1]) if k > 0 else (1.0, 3.0)
        u_right, v_right = (y[k + 2], y[k + 3]) if k < 2 * LINE_POINTS - 2 else (1.0, 3.0)
        reaction = u * u * v - p[1] * u
        dy[k] = p[0] - u + reaction + diffusion * (u_left + u_right - 2 * u)
        dy[k + 1] = diffusion * (v_left + v_right - 2 * v) - reaction


_X, _Z = np.meshgrid(*[(np.arange(GRID_SIDE) + 0.5) / GRID_SIDE] * 2, indexing="ij")
_SOURCE = 1 + 5 * np.exp(-((_X - 0.3) ** 2 + (_Z - 0.6) ** 2) / 0.01)


def brusselator_on_a_grid():
    """Reaction and diffusion on a square with closed edges. The species alternate in the state."""

    def laplacian(w):
        rows = np.concatenate([w[:1], w, w[-1:]])
        columns = np.concatenate([w[:, :1], w, w[:, -1:]], axis=1)
        return GRID_SIDE**2 * (rows[2:] + rows[:-2] + columns[:, 2:] + columns[:, :-2] - 4 * w)

    def rate(t, y, p):
        u, v = (y[k::2].reshape(GRID_SIDE, GRID_SIDE) for k in (0, 1))
        reaction = u * u * v - p[1] * u
        du = p[0] * _SOURCE - u + reaction + p[2] * laplacian(u)
        return np.stack([du, p[2] * laplacian(v) - reaction], axis=2).ravel()

    y0 = np.stack([22 * (_Z * (1 - _Z)) ** 1.5, 27 * (_X * (1 - _X)) ** 1.5], axis=2).ravel()
    return rate, 10.0, y0, [1, 3.4, 1]


def _grid_in_place(t, y, dy, p):
    diffusion = p[2] * GRID_SIDE**2
    row = 2 * GRID_SIDE
    for i in range(GRID_SIDE):
        for j in range(GRID_SIDE):
            k = row * i + 2 * j
            up = k - row if i > 0 else k
            down = k + row if i < GRID_SIDE - 1 else k
            left = k - 2 if j > 0 else k
            right = k + 2 if j < GRID_SIDE - 1 else k
            u, v = y[k], y[k + 1]
            reaction = u * u * v - p[1] * u
            around_u = y[up] + y[down] + y[left] + y[right]
            around_v = y[up + 1] + y[down + 1] + y[left + 1] + y[right + 1]
            dy[k] = p[0] * _SOURCE[i, j] - u + reaction + diffusion * (around_u - 4 * u)
            dy[k + 1] = diffusion * (around_v - 4 * v) - reaction


_NOT_STIFF = {"predators": predator_and_prey, **mechanistic.MODELS}
_STIFF = {
    "robertson": stiff.robertson,
    "hires": stiff.hires,
    "pollution": stiff.pollution,
    "enzymes": enzymes,
    "line": lambda: stiff.brusselator(LINE_POINTS),
    "grid": brusselator_on_a_grid,
}
NAMES = (*_NOT_STIFF, *_STIFF)


@cache
def model(name):
    """Return the model of that name."""
    is_stiff = name in _STIFF
    make = (lambda xp: _STIFF[name]()) if is_stiff else _NOT_STIFF[name]
    _, end, y0, params = make(np)
    found = RaceModel(
        name,
        lambda xp: make(xp)[0],
        np.array(y0, float),
        np.array(params, float),
        times=np.linspace(0, end, OUTPUTS + 1)[1:],
        is_stiff=is_stiff,
        atol_share=1e-4 if is_stiff else 1e-2,
    )
    if name == "robertson":
        return found._replace(times=np.logspace(-3, 5, OUTPUTS))
    if name == "line":
        return found._replace(atol_share=1.0, band=2, rate_in_place=_line_in_place)
    if name == "grid":
        return found._replace(atol_share=1.0, band=2 * GRID_SIDE, rate_in_place=_grid_in_place)
    return found
