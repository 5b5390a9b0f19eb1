"""Networks at the sizes of training, in single precision, against torchdiffeq's `odeint`."""

import time
from importlib import import_module
from itertools import pairwise

from .on_torch import error

OURS, THEIRS = "rkadjoint_torch", "torchdiffeq"
TOLERANCE = 1e-5
SCALES = (8, 4, 2, 1, 0.5, 0.25, 0.125)
"""The multiples of torchdiffeq's tolerance that ours may be."""

NETWORKS = {
    "2-32-32-2 tanh, 50 rows": ((2, 32, 32, 2), "Tanh", 50),
    "8-64-64-8 softplus, 100 rows": ((8, 64, 64, 8), "Softplus", 100),
    "16-128-128-16 ReLU, 300 rows": ((16, 128, 128, 16), "ReLU", 300),
    "32-200-200-32 GELU, 400 rows": ((32, 200, 200, 32), "GELU", 400),
    "64-512-512-64 tanh, 400 rows": ((64, 512, 512, 64), "Tanh", 400),
}
"""The widths, the activation and the number of rows."""


def gradient(network, library, scale=1.0, double=False, **keywords):
    """A call that gives the gradient by the weights, at `scale` times the tolerance."""
    import torch

    widths, activation, rows = network
    torch.manual_seed(0)
    layers = []
    for inputs, outputs in pairwise(widths):
        layers += [torch.nn.Linear(inputs, outputs), getattr(torch.nn, activation)()]
        torch.nn.init.normal_(layers[-2].weight, std=inputs**-0.5)
    net, y0 = torch.nn.Sequential(*layers[:-1]), torch.randn(rows, widths[0])
    if double:
        net, y0 = net.double(), y0.double()
    times = torch.tensor([0.0, 2.0], dtype=y0.dtype)
    solve = import_module(library).odeint
    options = {"rtol": scale * TOLERANCE, "atol": scale * TOLERANCE, **keywords}

    def rate(t, y):
        return net(y)

    def call():
        loss = solve(rate, y0, times, **options)[-1].square().mean()
        return torch.autograd.grad(loss, list(net.parameters()))

    return call


def exact(network):
    return gradient(network, THEIRS, 1e-3, double=True)()


def within(allowed_error, right, network):
    """Return our call at the loosest tolerance that meets an error, its error, and its scale."""
    for scale in SCALES:
        call = gradient(network, OURS, scale)
        found = error(call(), right)
        if found <= allowed_error:
            break
    return call, found, scale


def first_time(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


class Gradient:
    """asv. `setup` makes the first call, so that compilation is not timed."""

    params = (list(NETWORKS),)
    param_names = ("network",)
    timeout = 600

    def setup(self, name):
        self.call = gradient(NETWORKS[name], OURS)
        self.result = self.call()

    def time_steady(self, name):
        self.call()

    def track_error(self, name):
        return error(self.result, exact(NETWORKS[name]))

    track_error.unit = "relative error"
