"""Components that cannot be negative stay so: by themselves, or on request."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rkadjoint as rka
from frameworks import assert_close


@pytest.mark.parametrize("method", ["dopri5", "tsit5", "dop853", "rodas5p", "auto"])
def test_saturated_elimination_stops_at_zero(native, method):
    sol = rka.solve(lambda t, y, km: -y / (km + y), (0, 10.2), [10.0], 1e-4, method=method)
    assert abs(sol.y_final[0]) < 1e-7


def test_monod_growth_ends_with_its_substrate(backend):
    def monod(t, y):
        growth = y[1] * y[0] / (1e-3 + y[0])
        return rka.namespace(y).stack([-2 * growth, growth])

    sol = rka.solve(monod, (0, 3.95), backend.array([10.0, 0.1]), rtol=1e-3, atol=1e-6)
    right = solve_ivp(monod, (0, 3.95), [10, 0.1], method="LSODA", rtol=1e-9, atol=1e-12)
    assert_close(sol.y_final, right.y[:, -1], 1e-4)


def test_a_component_that_can_cross_zero_does_so_on_the_same_steps(native):
    def falling(t, y):
        return [y[1], -y[0]]

    above, through = (rka.solve(falling, (0, 9), [x, 0.0], atol=1e-12) for x in (-1.0, 1.0))
    np.testing.assert_array_equal(above.grid, through.grid)


def store(t, y, rate):
    """A store that is drawn on until it is empty, and refills from t = rate; and its integral."""
    return rka.namespace(y).stack([t - rate + 0 * y[0], y[0]])


def emptied(y0, rate):
    """The sum of both at t = 4."""
    when = rate - (rate**2 - 2 * y0) ** 0.5
    before = y0 * when - rate * when**2 / 2 + when**3 / 6
    return (4 - rate) ** 2 / 2 + before + (4 - rate) ** 3 / 6


def test_derivatives_of_a_store_that_runs_empty_and_refills(route):
    options = {"nonnegative": [True, False], "rtol": 1e-7, "atol": 1e-8}
    found = route(store, (0.0, 4.0), [1.0, 0.0], 2.0, **options)
    assert found.value == pytest.approx(emptied(1, 2), rel=1e-5)
    assert found.y0[0] == pytest.approx(emptied(1 + 1e-20j, 2).imag / 1e-20, rel=2e-3)
    assert found.params == pytest.approx(emptied(1, 2 + 1e-20j).imag / 1e-20, rel=2e-3)


@pytest.mark.parametrize("mode", ["adjoint", "tangent"])
@pytest.mark.parametrize("options", [{}, {"method": "rodas5p"}, {"method": "rk4", "dt": 0.1}])
def test_outputs_rest_at_zero_without_a_derivative(native, mode, options):
    options = {
        "t_eval": [0.25, 0.75, 3],
        "cost": "ys",
        "nonnegative": True,
        "mode": mode,
        **options,
    }
    found = rka.sensitivities(lambda t, y, k: -k, (0, 3), 1.0, 2.0, **options)
    assert found.solution.ys.tolist() == found.value.tolist() == [pytest.approx(0.5), 0, 0]
    assert found.d_params.tolist() == [pytest.approx(-0.25), 0, 0]


def test_kinetics_that_stay_positive_keep_their_derivatives(native):
    def chain(t, y, k):
        return k * (np.concatenate([[0], y[:-1]]) - y)

    y0 = np.eye(8)[0]
    free, held = (rka.sensitivities(chain, (0, 3), y0, 1.5, nonnegative=x) for x in (False, True))
    assert_close(held.d_params, free.d_params, 1e-6)
    # The stages of the first steps dip below zero, where f does not depend on them.
    assert_close(held.d_y0, free.d_y0, 2e-3)


def test_the_backward_modes_refuse_it():
    with pytest.raises(ValueError, match="no nonnegative"):
        rka.sensitivities(store, (0, 1), [1.0, 0.0], 2.0, nonnegative=True, mode="backsolve")


@pytest.mark.parametrize("mask", [[0, 1], [True] * 3, "yes"])
def test_a_bad_mask_is_refused(mask):
    with pytest.raises((TypeError, ValueError), match="nonnegative"):
        rka.solve(store, (0, 1), [1.0, 0.0], 2.0, nonnegative=mask)
