"""The oracle for PyTorch's models: Heun's steps written out, and left to autograd."""

import torch

import rkadjoint as rka

STEPS = 4


def unrolled(f, y, *params):
    h = 1 / STEPS
    for t in torch.arange(STEPS, dtype=y.dtype) * h:
        first = f(t, y, *params)
        y = y + h / 2 * (first + f(t + h, y + h * first, *params))
    return y


def solver(**options):
    def solved(f, y, *params):
        return rka.solve(f, (0, 1), y, *params, method="heun", dt=1 / STEPS, **options).y_final

    return solved


WAYS = {
    "default": solver(),
    "stages": solver(engine="framework"),
    "one checkpoint": solver(engine="framework", checkpoints=1),
    "deferred": solver(engine="framework", _route="deferred"),
}
