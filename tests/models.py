"""Small models for every backend."""

import numpy as np

import rkadjoint as rka

Y0 = np.array([0.8, -0.3])
PARAMS = np.array([1.3, 0.4, 0.7])
SPAN = (0.2, 1.7)
TIGHT = {"rtol": 1e-10, "atol": 1e-12}
SHORT_CODE = {"method": "bs3", "error_control": "state"}
"""For tests in which XLA takes longer to compile the steps than to run any number of them."""


def pendulum(t, y, p):
    """Damped and forced, so that it is nonlinear in the state and the parameters, and uses t."""
    xp = rka.namespace(y)
    return xp.stack([y[1], -p[0] * xp.sin(y[0]) - p[1] ** 2 * y[1] + p[2] * xp.cos(2 * t) * y[0]])


def terminal(y0, y_final, p):
    return y_final * y_final * p[0] + y0[0] * y_final


def running(t, y, p):
    return t * y * y * p[1]


def observed(ts, ys, p):
    return rka.namespace(ys).sum(ts[:, None] * ys**3, axis=0) * p[2]


def decay(t, y, rate):
    return -rate * y
