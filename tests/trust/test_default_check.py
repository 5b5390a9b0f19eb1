"""A gradient that is far off, or needlessly NaN, comes with a warning. A good one does not."""

from contextlib import nullcontext

import jax
import numpy as np
import pytest

import rkadjoint as rka
from rkadjoint._trust import suspicion

RIGHT = -0.78853
"""The derivative of the oscillator's position at t = 55 by a damping of 10."""


def van_der_pol(t, y, mu):
    return rka.namespace(y).stack([y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]])


def doubted():
    return pytest.warns(rka.AccuracyWarning, match="probably off")


@pytest.fixture(autouse=True)
def _nothing_is_cleared():
    suspicion.CLEARED.clear()


@pytest.mark.parametrize("mode", ["adjoint", "tangent"])
def test_a_relaxation_oscillator_at_loose_and_at_tight_tolerances(native, mode):
    def at(rtol):
        return rka.sensitivities(
            van_der_pol, (0, 55), [2.0, 0], 10.0, rtol=rtol, atol=1e-6, mode=mode
        )

    good = at(1e-6)
    assert good.doubtful is False
    assert good.d_params[0] == pytest.approx(RIGHT, rel=0.01)
    with doubted():
        bad = at(1e-4)
    assert bad.doubtful is True
    assert bad.d_params[0] != pytest.approx(RIGHT, rel=0.1)


def test_through_the_frameworks_own_gradient(every_engine):
    def position(mu, rtol):
        y0 = every_engine.array([2.0, 0])
        return rka.solve(van_der_pol, (0, 8), y0, mu, rtol=rtol, atol=1e-6).y_final[0]

    good = every_engine.grad(lambda mu: position(mu, 1e-5), 5.0)
    with doubted():
        bad = every_engine.grad(lambda mu: position(mu, 1e-2), 5.0)
    assert bad != pytest.approx(good, rel=0.1)


@pytest.mark.parametrize("engine", ["native", "framework"])
def test_each_member_has_a_flag_under_jit(engine):
    @jax.jit
    def flags(dampings):
        options = {"rtol": 1e-4, "atol": 1e-6, "batch": "params", "engine": engine, "wrt": "params"}
        return rka.sensitivities(van_der_pol, (0, 55), [2.0, 0], dampings, **options).doubtful

    assert flags(np.array([0.5, 10.0])).tolist() == [False, True]


def test_each_member_of_a_batch_has_a_flag(native):
    options = {"rtol": 1e-4, "atol": 1e-6, "batch": "params"}
    with doubted():
        found = rka.sensitivities(van_der_pol, (0, 55), [2.0, 0], np.array([0.5, 10.0]), **options)
    assert found.doubtful.tolist() == [False, True]


@pytest.mark.parametrize("max_steps", [None, 3500], ids=["with room", "without"])
def test_a_chaotic_average(native, max_steps):
    def lorenz(t, y, rho):
        return [10 * (y[1] - y[0]), y[0] * (rho - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]

    cost = rka.Cost(running=lambda t, y, rho: y[2] / 50)
    with doubted():
        rka.sensitivities(lorenz, (0, 50), [1.0, 1, 1], 28.0, cost=cost, max_steps=max_steps)


def test_the_gradient_at_a_perfect_fit_is_not_doubted(native):
    times = np.linspace(1, 10, 10)
    cost = rka.Cost(observed=lambda ts, ys, k: np.sum((ys - np.exp(-0.5 * times)) ** 2))
    found = rka.sensitivities(lambda t, y, k: -k * y, (0, 10), 1.0, 0.5, t_eval=times, cost=cost)
    assert abs(found.d_params) < 1e-5
    assert not found.doubtful


def test_an_optimiser_pays_for_few_repeats(native):
    for mu in np.linspace(3, 3.05, 20):
        rka.sensitivities(van_der_pol, (0, 20), [2.0, 0], mu, rtol=1e-5, wrt="params")
    assert 1 <= len(suspicion.CLEARED) <= 2


def test_a_network_in_training_is_not_repeated(native):
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(2, 32)), rng.normal(size=(32, 2)) / 6

    def loss(weights):
        field = lambda t, y, w: np.tanh(y @ w[0]) @ w[1]  # noqa: E731
        return rka.solve(field, (0, 3), np.ones((4, 2)), weights, rtol=1e-2).y_final.sum()

    assert np.isfinite(native.grad(loss, weights)[0]).all()
    assert not suspicion.CLEARED


def test_a_root_squared_at_zero_is_never_a_silent_zero(route):
    told = pytest.warns(rka.AccuracyWarning, match="NaN or infinite")
    # Under jit there is nobody to tell.
    with nullcontext() if "jit" in route.way else told, np.errstate(all="ignore"):
        found = route(lambda t, y, k: (k**0.5) ** 2 - y, (0.0, 1.0), 1.0, 0.0, wrt=("params",))
    assert not np.isfinite(found.params)
