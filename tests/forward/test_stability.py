"""Derivatives stay right where a solution settles, and stability limits its explicit steps."""

import numpy as np
import pytest

import rkadjoint as rka
from frameworks import assert_close

LOOSE = {"rtol": 1e-3, "atol": 1e-5}


def test_a_steady_state_at_loose_tolerances(route):
    found = route(lambda t, y, k: 1 - k * y, (0.0, 10.0), 1.0, 32.0, **LOOSE)
    assert found.params == pytest.approx(-1 / 32**2, rel=1e-6)


def test_a_state_that_settles_to_its_last_bit(backend):
    y0 = backend.array(np.float32(0.1))
    found = rka.sensitivities(lambda t, y, k: 10 * y * (1 - y / k), (0, 50), y0, 2.0, atol=1e-8)
    assert float(found.d_params) == pytest.approx(1, rel=1e-5)
    assert abs(float(found.d_y0)) < 1e-6


@pytest.mark.parametrize("method", ["bs3", "dopri5", "tsit5", "dop853", "auto"])
def test_a_nonlinear_one_whose_steps_would_be_chaotic(native, method):
    def dripping(t, y, k):
        return 0.01 - k * np.sqrt(y)

    found = rka.sensitivities(dripping, (0, 30), 1.0, 0.8, method=method, rtol=3e-4, atol=3e-6)
    assert found.d_params == pytest.approx(-2e-4 / 0.8**3, rel=1e-5)


@pytest.mark.parametrize("damping", [20.0, 60.0, 150.0, 200.0])
def test_a_damped_spring_whose_components_differ_in_scale(native, damping):
    def spring(t, y, k):
        return [y[1], 1e4 - k * y[0] - damping * y[1]]

    found, plain = (
        rka.sensitivities(spring, (0, 10), [0.0, 1.0], 1e4, error_control=control, **LOOSE)
        for control in (None, "state")
    )
    assert_close(1e4 * found.d_params, np.array([-1.0, 0.0]), 1e-6)
    assert found.solution.stats.f_evals < 1.5 * plain.solution.stats.f_evals


@pytest.mark.parametrize("power", [0.3, 0.5])
def test_a_tank_that_runs_empty(native, power):
    def tank(t, y, k):
        return [-k * max(y[0], 0) ** power, y[0]]

    found = rka.sensitivities(tank, (0, 5), [1.0, 0.0], 0.8, rtol=1e-6, atol=1e-8)
    assert_close(found.d_params, np.array([0, -1 / ((2 - power) * 0.8**2)]), 1e-5)
