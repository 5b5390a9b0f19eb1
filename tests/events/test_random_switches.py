"""Random models with switches, against tight solves by SciPy and their central differences.

A switch on one component drives only a later one, so that no state slides. Set `RANDOM_SWITCHES`
to try more models than a test run does.
"""

import os

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rkadjoint as rka

MODELS = int(os.environ.get("RANDOM_SWITCHES", "8"))
END = 4.0
SIZE = 3
BUMP = 1e-5


def step_with_where(margin):
    return np.where(margin > 0, 1.0, 0.0)


def step_with_if(margin):
    if margin <= 0:
        return 0.0
    return 1.0


STEPS = [
    step_with_where,
    step_with_if,
    lambda margin: 1.0 * (margin >= 0),
    lambda margin: (1 + np.sign(margin)) / 2,
    lambda margin: np.heaviside(margin, 0.5),
    lambda margin: (1 + np.copysign(1.0, margin)) / 2,
]
"""Ways to write the same jump."""


def random_term(random, source):
    """A function of `(t, y, p)` that switches. It reads only the component `source` of `y`."""
    step = STEPS[random.integers(len(STEPS))]
    k = random.integers(SIZE)
    time = random.uniform(0.2, END - 0.5)
    level = random.uniform(-0.3, 0.3)
    knots = np.sort(random.uniform(0, END, 12))
    heights = random.normal(size=13)
    on_time = [
        lambda t, y, p: step(t - time),
        lambda t, y, p: step(t - 2 * p[k]),
        lambda t, y, p: step(t - time) * step(time + p[k] / 4 - t),
        lambda t, y, p: step(np.sin(3 * p[k] * t + 1)),
        lambda t, y, p: step(p[k] / 2 - t % 1.3),
        lambda t, y, p: np.floor(p[k] * t) / 3,
        lambda t, y, p: np.interp(t - p[k], knots, heights[1:]),
        lambda t, y, p: np.take(heights, np.searchsorted(knots, p[k] * t)),
    ]
    on_state = [
        lambda t, y, p: step(y[source] - level),
        lambda t, y, p: step(y[source] - level * p[k]) * np.cos(t),
        lambda t, y, p: step(y[source] - np.cos(t) / 4) * step(t - p[k]),
        lambda t, y, p: step(0.3 * p[k] - abs(y[source])),
        lambda t, y, p: np.maximum(y[source], level * p[k]),
        lambda t, y, p: np.clip(3 * y[source], -p[k] / 2, 0.4),
        lambda t, y, p: np.round(2 * y[source] + level),
    ]
    terms = on_time if source is None or random.random() < 0.4 else on_state
    return terms[random.integers(len(terms))]


def random_model(random):
    """Driven decays, each with up to three switching terms."""
    terms = []
    for target in range(SIZE):
        for _ in range(random.integers(1, 4)):
            source = random.integers(target) if target else None
            terms.append((target, random.uniform(-1, 1), random_term(random, source)))

    def f(t, y, p):
        slope = np.sin(t * np.arange(2.0, 2 + SIZE)) - p * y
        for target, weight, term in terms:
            slope[target] += weight * term(t, y, p)
        return slope

    return f


def reference(f, y0, p):
    """The final state. The steps are short enough to miss no pulse."""
    options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-13, "max_step": 0.05}
    return solve_ivp(f, (0, END), y0, args=(p,), **options).y[:, -1]


@pytest.mark.parametrize("seed", range(MODELS))
def test_the_state_and_its_derivatives_are_right(seed, native):
    random = np.random.default_rng(seed)
    f = random_model(random)
    y0 = random.uniform(-1, 1, SIZE)
    p = random.uniform(0.5, 1.5, SIZE)
    method = ["dopri5", "tsit5", "dop853", "rodas5p"][seed % 4]
    mode = ["adjoint", "adjoint", "tangent"][seed % 3]
    found = rka.sensitivities(f, (0, END), y0, p, method=method, mode=mode, rtol=1e-9, atol=1e-10)

    y0_move, p_move = random.normal(size=(2, SIZE))
    above = reference(f, y0 + BUMP * y0_move, p + BUMP * p_move)
    below = reference(f, y0 - BUMP * y0_move, p - BUMP * p_move)
    np.testing.assert_allclose(found.value, (above + below) / 2, rtol=0, atol=1e-6)
    slope = found.d_y0 @ y0_move + found.d_params @ p_move
    np.testing.assert_allclose(slope, (above - below) / (2 * BUMP), rtol=1e-4, atol=1e-4)
