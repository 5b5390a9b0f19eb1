"""Small mechanistic models, most of them written entry by entry, as for SciPy.

Each takes the module of functions to use, so that one text serves every library. The objective is
the first component of the final state.
"""

import math

import numpy as np

import rkadjoint as rka
from rkadjoint.problems import Problem

FOR_SCIPY = {"epidemic": math, "neuron": np, "reactions": np, "bodies": math, "ring": np}
"""The functions that each model has on NumPy arrays."""


def epidemic(xp):
    """Susceptible, exposed, infectious and recovered, with seasonal contacts, over two years."""

    def rate(t, y, p):
        s, e, i, r = y
        contact, season, onset, recovery, waning = p
        infection = contact * (1 + season * xp.cos(2 * math.pi * t / 365)) * s * i
        return [
            waning * r - infection,
            infection - onset * e,
            onset * e - recovery * i,
            recovery * i - waning * r,
        ]

    return rate, 730.0, [0.98, 0.01, 0.01, 0.0], [0.4, 0.2, 0.2, 0.14, 0.005]


def neuron(xp):
    """Hodgkin and Huxley's axon, driven to spike seven times."""

    def gate(x, opening, closing):
        return opening * (1 - x) - closing * x

    def rate(t, y, p):
        v, m, h, n = y
        drive, sodium, potassium, leak = p
        ionic = sodium * m**3 * h * (v - 50) + potassium * n**4 * (v + 77) + leak * (v + 54.4)
        return [
            drive - ionic,
            gate(m, 0.1 * (v + 40) / (1 - xp.exp(-(v + 40) / 10)), 4 * xp.exp(-(v + 65) / 18)),
            gate(h, 0.07 * xp.exp(-(v + 65) / 20), 1 / (1 + xp.exp(-(v + 35) / 10))),
            gate(n, 0.01 * (v + 55) / (1 - xp.exp(-(v + 55) / 10)), xp.exp(-(v + 65) / 80) / 8),
        ]

    return rate, 100.0, [-65.0, 0.05, 0.6, 0.32], [10.0, 120.0, 36.0, 0.3]


def reactions(xp):
    """Eighty random reactions A + B -> C + D among thirty species, by mass action."""
    random = np.random.default_rng(0)
    network = [random.choice(30, 4, replace=False).tolist() for _ in range(80)]

    def rate(t, y, k):
        dy = [0.0] * 30
        for j, (a, b, c, d) in enumerate(network):
            flux = k[j] * y[a] * y[b]
            dy[a] -= flux
            dy[b] -= flux
            dy[c] += flux
            dy[d] += flux
        return dy

    return rate, 10.0, random.uniform(0.5, 1.5, 30), random.uniform(0.1, 1, 80)


def bodies(xp):
    """The Pleiades problem of Hairer, Norsett and Wanner: seven stars in a plane."""

    def rate(t, y, masses):
        ax, ay = [0.0] * 7, [0.0] * 7
        for i in range(7):
            for j in range(i):
                dx, dy = y[j] - y[i], y[7 + j] - y[7 + i]
                pull = (dx**2 + dy**2) ** -1.5
                ax[i], ay[i] = ax[i] + masses[j] * pull * dx, ay[i] + masses[j] * pull * dy
                ax[j], ay[j] = ax[j] - masses[i] * pull * dx, ay[j] - masses[i] * pull * dy
        return [*y[14:], *ax, *ay]

    places = [3, 3, -1, -3, 2, -2, 2, 3, -3, 2, 0, 0, -4, 4]
    speeds = [0, 0, 0, 0, 0, 1.75, -1.5, 0, 0, 0, -1.25, 1, 0, 0]
    return rate, 3.0, places + speeds, np.arange(1.0, 8)


def ring(xp):
    """Lorenz's 1996 model of the air round a latitude, with a forcing for each of forty sites."""

    def rate(t, y, forcing):
        return (xp.roll(y, -1) - xp.roll(y, 2)) * xp.roll(y, 1) - y + forcing

    return rate, 2.0, 2 + 3 * np.sin(np.arange(40.0) ** 2), np.full(40, 8.0)


MODELS = {model.__name__: model for model in (epidemic, neuron, reactions, bodies, ring)}


def first(y0, y_final, params):
    return y_final[0]


def problem(name, xp=None):
    rate, end, y0, params = MODELS[name](xp or FOR_SCIPY[name])
    options = {"rtol": 1e-8, "atol": 1e-8, "wrt": "params", "cost": rka.Cost(terminal=first)}
    return Problem(rate, (0.0, end), np.array(y0, float), np.array(params), options)
