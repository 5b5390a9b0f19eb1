"""Small models and ensembles on PyTorch, against CasADi and torchode."""

from functools import partial
from itertools import pairwise

import numpy as np

import rkadjoint as rka

from . import mechanistic, workloads
from .peers import casadi_of_entries

MEMBERS = 256
LOOSEST_DOUBLINGS = 3
"""Of our tolerances, where the search for the peer's error starts."""


class Mechanistic:
    """The gradient of a model of `mechanistic.py`, written with PyTorch's functions."""

    peer_name = "CasADi CVODES"

    def __init__(self, name):
        self.name = name

    def ours(self, scale=1):
        import torch

        problem = mechanistic.problem(self.name, torch)
        tolerances = {key: scale * problem.options[key] for key in ("rtol", "atol")}
        return workloads.ours(problem, "torch", **tolerances)

    def peer(self):
        return casadi_of_entries(self.name)

    def exact(self):
        return workloads.exact(self.name)


def _network(*widths):
    import torch

    torch.manual_seed(0)
    layers = []
    for inputs, outputs in pairwise(widths):
        layers += [torch.nn.Linear(inputs, outputs), torch.nn.Tanh()]
    return torch.nn.Sequential(*layers[:-1])


def _gradient(final, leaves):
    import torch

    return lambda: torch.autograd.grad(final().square().mean(), leaves)


class _Ensemble:
    """Members with their own steps. torchode differentiates through its steps, as we do."""

    peer_name = "torchode"

    def ours(self, scale=1, **changes):
        options = {"rtol": scale * self.tolerance, "atol": scale * self.tolerance, **changes}
        solve = partial(rka.solve, self.rate, (0, self.end), self.y0, self.params, batch=self.batch)
        return _gradient(lambda: solve(**options).y_final, self.leaves)

    def peer(self):
        import torch
        import torchode

        term = torchode.ODETerm(lambda t, y: self.rate(t, y, self.params))
        controller = torchode.IntegralController(self.tolerance, self.tolerance, term=term)
        solver = torchode.AutoDiffAdjoint(
            torchode.Dopri5(term=term), controller, backprop_through_step_size_control=False
        )
        start = torch.zeros(MEMBERS, dtype=self.y0.dtype)
        problem = torchode.InitialValueProblem(self.y0, start, start + self.end)
        return _gradient(lambda: solver.solve(problem).ys[:, -1], self.leaves)


class VanDerPol(_Ensemble):
    end, tolerance, batch = 10.0, 1e-6, ("y0", "params")

    def __init__(self):
        import torch

        self.y0 = torch.tensor(np.random.default_rng(0).uniform(-2, 2, (MEMBERS, 2)))
        self.params = torch.linspace(0.5, 5, MEMBERS, dtype=torch.float64, requires_grad=True)
        self.leaves = [self.params]

    @staticmethod
    def rate(t, y, mu):
        import torch

        x, v = y[..., 0], y[..., 1]
        return torch.stack([v, mu * (1 - x**2) * v - x], dim=-1)

    def exact(self):
        return self.ours(1e-5)()


class Networks(_Ensemble):
    end, tolerance, batch, params = 5.0, 1e-5, "y0", None

    def __init__(self):
        import torch

        self.net = _network(16, 128, 128, 16)
        with torch.no_grad():
            for layer in self.net[::2]:
                layer.weight *= 2.5
        self.y0, self.leaves = torch.randn(MEMBERS, 16), list(self.net.parameters())

    def rate(self, t, y, params=None):
        return self.net(y)

    def exact(self):
        double = Networks()
        double.net.double()
        solve = partial(rka.solve, double.rate, (0, self.end), double.y0.double())
        return _gradient(lambda: solve(rtol=1e-9, atol=1e-9).y_final, double.leaves)()


CONTESTS = {
    **{name: partial(Mechanistic, name) for name in mechanistic.MODELS},
    "van_der_pol": VanDerPol,
    "networks": Networks,
}


def error(found, exact):
    """The largest, relative to the largest derivative."""
    found, exact = (
        np.concatenate([np.asarray(leaf).ravel() for leaf in workloads.leaves(tree)])
        for tree in (found, exact)
    )
    return float(np.abs(found - exact).max() / np.abs(exact).max())


class Gradient:
    """asv. `setup` makes the first call, so that compilation is not timed."""

    params = (list(CONTESTS),)
    param_names = ("workload",)
    timeout = 600

    def setup(self, name):
        self.contest = CONTESTS[name]()
        self.call = self.contest.ours()
        self.result = self.call()

    def time_steady(self, name):
        self.call()

    def track_error(self, name):
        return error(self.result, self.contest.exact())

    track_error.unit = "relative error"
