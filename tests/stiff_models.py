"""Classic stiff problems, written for any namespace."""

import json
from pathlib import Path

import numpy as np

import rkadjoint as rka

REFERENCES = json.loads((Path(__file__).parent / "stiff/data/references.json").read_text())


def stacked(y, *entries):
    return rka.namespace(y).stack(entries)


def robertson(t, y, k):
    slow, fast = -k[0] * y[0] + k[2] * y[1] * y[2], k[1] * y[1] * y[1]
    return stacked(y, slow, -slow - fast, fast)


def robertson_dae(t, y, k):
    slope = robertson(t, y, k)
    return stacked(y, slope[0], slope[1], y[0] + y[1] + y[2] - 1)


def hires(t, y, p):
    k1, k2, k3, k4, k5, k6, k7, k8, k9, source = (p[i] for i in range(10))
    binding = k7 * y[5] * y[7] - (k2 + k8 + k9) * y[6]
    return stacked(
        y,
        -k1 * y[0] + k2 * y[1] + k6 * y[2] + source,
        k1 * y[0] - (k2 + k3) * y[1],
        -(k6 + k1) * y[2] + k2 * y[3] + k5 * y[4],
        k3 * y[1] + k1 * y[2] - (k4 + k2) * y[3],
        -(k5 + k1) * y[4] + k2 * (y[5] + y[6]),
        -k7 * y[5] * y[7] + k8 * y[3] + k1 * y[4] - k2 * y[5] + k8 * y[6],
        binding,
        -binding,
    )


def van_der_pol(t, y, p):
    return stacked(y, y[1], p[0] * (1 - y[0] * y[0]) * y[1] - y[0])


def oregonator(t, y, p):
    s, q, w = p[0], p[1], p[2]
    first = s * (y[1] + y[0] * (1 - q * y[0] - y[1]))
    return stacked(y, first, (y[2] - (1 + y[0]) * y[1]) / s, w * (y[0] - y[2]))


def prothero_robinson(t, y, p):
    xp = rka.namespace(y)
    return p[0] * (y - p[1] * xp.sin(p[2] * t)) + p[1] * p[2] * xp.cos(p[2] * t)


def square_root(t, y, p):
    return stacked(y, -p[0] * y[1], y[1] * y[1] - p[1] * y[0])


def brusselator(t, y, p):
    xp, u, v = rka.namespace(y), y[0::2], y[1::2]
    diffusion, reaction = p[2] * (u.shape[0] + 1) ** 2, u * u * v - p[1] * u

    def curvature(x, edge):
        padded = xp.concat([0 * x[:1] + edge, x, 0 * x[:1] + edge])
        return padded[:-2] - 2 * x + padded[2:]

    du, dv = (
        p[0] - u + reaction + diffusion * curvature(u, 1),
        diffusion * curvature(v, 3) - reaction,
    )
    return xp.reshape(xp.stack([du, dv], axis=1), (-1,))


def brusselator_start(points):
    u = 1 + 0.5 * np.sin(2 * np.pi * np.arange(1, points + 1) / (points + 1))
    return np.stack([u, 3 + 0 * u], axis=1).ravel()


MODELS = {
    "robertson_40": (robertson, None),
    "robertson_dae_40": (robertson_dae, [1, 1, 0]),
    "robertson_1e5": (robertson, None),
    "hires": (hires, None),
    "vanderpol_1000": (van_der_pol, None),
    "oregonator": (oregonator, None),
    "prothero_robinson": (prothero_robinson, None),
    "dae_nonlinear": (square_root, [1, 0]),
}
