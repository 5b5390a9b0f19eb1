"""Gradients of stiff models, beside CasADi's CVODES and Diffrax's Kvaerno5.

The models are written entry by entry, so that one text serves every library. The objective is the
first component of the final state.
"""

import resource
from functools import cache

import numpy as np

import rkadjoint as rka

from .on_jax import timed
from .workloads import gradient_call, on_backend

RTOL, ATOL_SHARE = 1e-6, 1e-4
LOOSEST_SCALE = 64
"""Of the peer's tolerances: where the search for ours begins."""


def robertson():
    def rate(t, y, k):
        slow, fast = k[2] * y[1] * y[2] - k[0] * y[0], k[1] * y[1] ** 2
        return [slow, -slow - fast, fast]

    return rate, 40.0, [1, 0, 0], [0.04, 3e7, 1e4]


def mass_action(network, size, source=None):
    """Each reaction is its reactants and its products, with the species counted from 1."""

    def rate(t, y, k):
        dy = [0.0 if source is None else k[source]] + [0.0] * (size - 1)
        for constant, reactants, products in network:
            flux = k[constant]
            for species in reactants:
                flux = flux * y[species - 1]
            for sign, side in ((-1, reactants), (1, products)):
                for species in side:
                    dy[species - 1] = dy[species - 1] + sign * flux
        return dy

    return rate


def hires():
    """Schaefer's model of how light drives the growth of plants."""
    changes = [(0, 1, 2), (1, 2, 1), (2, 2, 4), (5, 3, 1), (0, 3, 4), (1, 4, 3), (3, 4, 6)]
    changes += [(4, 5, 3), (0, 5, 6), (1, 6, 5)]
    network = [(k, [a], [b]) for k, a, b in changes]
    network += [(6, [6, 8], [7]), (1, [7], [5, 8]), (7, [7], [6, 8]), (8, [7], [8])]
    rates = [1.71, 0.43, 8.32, 0.69, 0.035, 8.32, 280, 0.69, 0.69, 0.0007]
    return mass_action(network, 8, source=9), 321.8122, [1, 0, 0, 0, 0, 0, 0, 0.0057], rates


_POLLUTION = """
    0.35 1>2+3; 26.6 2+4>1; 1.23e4 5+2>1+6; 8.6e-4 7>5+5+8; 8.2e-4 7>8; 1.5e4 7+6>5+8;
    1.3e-4 9>5+8+10; 2.4e4 9+6>11; 1.65e4 11+2>1+10+12; 9e3 11+1>13; 0.022 13>1+11;
    1.2e4 10+2>1+14; 1.88 14>5+7; 1.63e4 1+6>15; 4.8e6 3>4; 3.5e-4 4>16; 0.0175 4>3; 1e8 16>6+6;
    4.44e11 16>3; 1.24e3 17+6>5+18; 2.1 19>2; 5.78 19>1+3; 0.0474 1+4>19; 1.78e3 19+1>20;
    3.12 20>1+19
"""


def pollution():
    """Verwer's air pollution model, of 25 reactions among 20 species."""
    rates, reactions = zip(*(entry.split() for entry in _POLLUTION.split(";")), strict=True)
    network = [
        (j, *(list(map(int, side.split("+"))) for side in reaction.split(">")))
        for j, reaction in enumerate(reactions)
    ]
    start = np.zeros(20)
    start[[1, 3, 6, 7, 8, 16]] = 0.2, 0.04, 0.1, 0.3, 0.01, 0.007
    return mass_action(network, 20), 60.0, start, list(map(float, rates))


def brusselator(points=100):
    """Reaction and diffusion along a line. The two species alternate in the state."""

    def rate(t, y, p):
        u, v = np.concatenate([[1.0], y[0::2], [1.0]]), np.concatenate([[3.0], y[1::2], [3.0]])
        a, b, alpha = p[:, None]
        diffusion, reaction = alpha * (points + 1) ** 2, (u * u * v - b * u)[1:-1]
        du = a - u[1:-1] + reaction + np.diff(u, 2) * diffusion
        return np.stack([du, np.diff(v, 2) * diffusion - reaction], axis=1).ravel()

    u = 1 + 0.5 * np.sin(2 * np.pi * np.arange(1, points + 1) / (points + 1))
    return rate, 10.0, np.stack([u, 3 + 0 * u], axis=1).ravel(), [1, 3, 0.02]


MODELS = {model.__name__: model for model in (robertson, hires, pollution, brusselator)}
ROOM = {"robertson": 512, "hires": 2048, "pollution": 512}
"""Diffrax is quickest with a checkpoint for every step, and few more."""
SMALL_MODELS = tuple(ROOM)


class Contest:
    """Each library's method gives a call for the gradient, at `scale` times the tolerances."""

    def __init__(self, name, *size):
        self.key = name, *size
        self.rate, self.end, *arrays = MODELS[name](*size)
        self.y0, self.params = (np.array(x, float) for x in arrays)

    def _loss(self, f, y0, scale, **options):
        options |= {"rtol": scale * RTOL, "atol": scale * RTOL * ATOL_SHARE}
        options.setdefault("method", "rodas5p")
        return lambda p: rka.solve(f, (0, self.end), y0, p, **options).y_final[0]

    def on_numpy(self, scale=1, **options):
        loss = self._loss(rka.jit(self.rate), self.y0, scale, **options)
        return gradient_call("autograd", loss, self.params)

    def _on_jax(self):
        import jax.numpy as jnp

        y0, params = on_backend("jax", (self.y0, self.params))
        return lambda t, y, p: jnp.stack(self.rate(t, y, p)), y0, params

    def ours(self, scale=1):
        f, y0, params = self._on_jax()
        return gradient_call("jax", self._loss(f, y0, scale), params)

    def diffrax(self, scale=1):
        import diffrax

        f, y0, params = self._on_jax()
        problem = diffrax.ODETerm(f), diffrax.Kvaerno5(), 0, self.end, None, y0
        room = ROOM[self.key[0]] * (1 if scale >= 1 else 4)
        options = {
            "stepsize_controller": diffrax.PIDController(scale * RTOL, scale * RTOL * ATOL_SHARE),
            "adjoint": diffrax.RecursiveCheckpointAdjoint(checkpoints=room),
            "max_steps": room,
        }
        return gradient_call(
            "jax", lambda p: diffrax.diffeqsolve(*problem, p, **options).ys[-1, 0], params
        )

    def casadi(self, scale=1):
        """Without `quad_err_con`, its gradient is not held to the tolerances."""
        import casadi

        y, p = casadi.SX.sym("y", self.y0.size), casadi.SX.sym("p", self.params.size)
        entries = (np.fromiter(casadi.vertsplit(vector), object) for vector in (y, p))
        ode = {"x": y, "p": p, "ode": casadi.vertcat(*self.rate(0, *entries))}
        options = {"reltol": scale * RTOL, "abstol": scale * RTOL * ATOL_SHARE}
        options |= {"quad_err_con": True, "max_num_steps": 100_000}
        flow = casadi.integrator("flow", "cvodes", ode, 0, self.end, options)
        params = casadi.MX.sym("p", self.params.size)
        gradient = casadi.gradient(flow(x0=self.y0, p=params)["xf"][0], params)
        function = casadi.Function("gradient", [params], [gradient])
        return lambda: function(self.params).full().ravel()

    def error(self, gradient):
        """With each derivative scaled by its parameter, since those differ by many orders."""
        exact = _exact(*self.key) * self.params
        return float(np.abs(np.asarray(gradient) * self.params - exact).max() / np.abs(exact).max())


@cache
def _exact(*key):
    return Contest(*key).on_numpy(1e-5, error_control="sensitivity")()


def print_growth(points):
    """In a fresh process: the times of the first and a later call, and the peak's rise in MB."""
    Contest("robertson").on_numpy()()
    call, before = Contest("brusselator", points).on_numpy(), _peak()
    print(timed(call)[0], min(timed(call)[0] for _ in range(3)), _peak() - before)


def _peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


class Stiff:
    params = (list(MODELS), ["on_numpy", "casadi"])
    param_names = ("model", "library")

    def setup(self, model, library):
        self.contest = Contest(model)
        self.call = getattr(self.contest, library)()
        self.result = self.call()

    def time_gradient(self, *_):
        self.call()

    def track_error(self, *_):
        return self.contest.error(self.result)

    track_error.unit = "relative error"
