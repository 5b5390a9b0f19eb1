"""The steps resolve the derivatives where the state's error hides them, and only there."""

import numpy as np
import pytest
import torch
from torch import nn

import rkadjoint as rka
from frameworks import assert_close
from rkadjoint import problems


def near(value, tolerance):
    return pytest.approx(value, rel=tolerance)


def forced(t, y, p):
    return -y + p * rka.namespace(y).sin(20 * t)


FORCED_DERIVATIVE = (np.sin(100) - 20 * np.cos(100) + 20 * np.exp(-5)) / 401


def test_the_default_is_not_fooled_at_an_equilibrium(route):
    assert route(forced, (0.0, 5.0), 0.0, 0.0).params == near(FORCED_DERIVATIVE, 1e-3)


@pytest.mark.parametrize(
    ("y0", "p"), [(0, 1e-9), (0, 1e-5), (1e-9, 0), (1e-3, 0), (1, 0), (1, 1e-7)]
)
def test_nor_near_one_nor_by_a_control_that_starts_at_zero(backend, y0, p):
    result = rka.sensitivities(forced, (0, 5), float(y0), float(p), backend=backend.name)
    assert float(result.d_params) == near(FORCED_DERIVATIVE, 1e-3)


def test_nor_by_a_warm_start(backend):
    def f(t, y, p):
        return forced(t, y - 1, p - 2)

    result = rka.sensitivities(f, (0, 5), 1 + 1e-6, 2.0, backend=backend.name)
    assert float(result.d_params) == near(FORCED_DERIVATIVE, 1e-3)


def test_nor_by_an_equilibrium_beside_a_moving_component(backend):
    def f(t, y, p):
        return [forced(t, y[0] - 3, p), -0.1 * y[1]]

    result = rka.sensitivities(f, (0, 5), backend.array([3.0, 1.0]), 0.0)
    assert float(result.d_params[0]) == near(FORCED_DERIVATIVE, 1e-3)


def test_with_sensitivity_control_the_error_follows_the_tolerance(route):
    for tolerance in (1e-4, 1e-7, 1e-10):
        options = {"rtol": tolerance, "atol": tolerance, "error_control": "sensitivity"}
        options |= route.backend.few_steps if tolerance < 1e-7 else {}
        assert (
            abs(route(forced, (0.0, 5.0), 0.0, 0.0, **options).params - FORCED_DERIVATIVE)
            < 10 * tolerance
        )


def test_ordinary_problems_take_the_same_steps_by_default():
    for problem in (problems.glv(10), problems.lynx_hare(), problems.van_der_pol()):
        grids = [problem.sensitivities(error_control=c).solution.grid for c in (None, "state")]
        assert_close(*grids, 0)


@pytest.mark.parametrize("backend", ["autograd", "native"], indirect=True)
def test_nor_by_one_zero_in_a_matrix(backend):
    def f(t, y, a):
        return a @ rka.namespace(y).stack([y[0], y[1], rka.namespace(y).sin(20 * t)])

    matrix = np.array([[-1.0, 0.0, 0.0], [0.3, -0.5, 0.0]])
    result = rka.sensitivities(f, (0, 5), np.ones(2), matrix)
    assert result.d_params[0, 0, 2] == near(FORCED_DERIVATIVE, 1e-3)


@pytest.mark.parametrize("backend", ["autograd", "native"], indirect=True)
def test_nor_in_a_second_derivative_at_rest(backend):
    def final(p):
        return rka.solve(lambda t, y, p: forced(t, y, p * p), (0, 5), 0.0, p).y_final

    assert backend.hessian(final, 0.0) == near(2 * FORCED_DERIVATIVE, 1e-3)


NETWORKS = {
    "relu": lambda: [nn.ReLU()],
    "layer norm": lambda: [nn.LayerNorm(64), nn.ReLU()],
    "group norm": lambda: [nn.GroupNorm(8, 64), nn.ReLU()],
    "tanh": lambda: [nn.Tanh()],
}


@pytest.mark.parametrize("name", NETWORKS)
def test_a_networks_kinks_are_not_chased(name):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(8, 64), *NETWORKS[name](), nn.Linear(64, 8))
    nn.init.zeros_(network[0].bias)
    y0, calls = torch.randn(64, 8), []
    network.register_forward_hook(lambda *_: calls.append(1))

    def count(control):
        calls.clear()
        options = {"rtol": 1e-5, "atol": 1e-5, "error_control": control, "engine": "framework"}
        rka.solve(lambda t, y: network(y), (0, 1), y0, **options).y_final.sum().backward()
        return len(calls)

    assert 20 < count(None) <= 2 * count("state")
