"""`estimate_error` and `error_control="global"`, against closed forms."""

import jax
import numpy as np
import pytest

import rkadjoint as rka
from frameworks import to_numpy

TIMES = np.array([3.0, 7.0])
LOOSE = {"rtol": 1e-3, "atol": 1e-5}


def spring(t, y, w):
    return rka.namespace(y).stack([w * y[1], -w * y[0]])


def turned(angle):
    return np.stack([np.cos(angle), -np.sin(angle)], axis=-1)


def assert_estimates(estimate, found, right):
    ratio = np.max(to_numpy(estimate)) / np.max(np.abs(to_numpy(found) - right))
    assert 1 / 1.5 < ratio < 1.5


@pytest.mark.parametrize(
    "options",
    [LOOSE, {"method": "rodas5p", **LOOSE}, {"method": "heun", "dt": 0.02}, {"max_step": 0.05}],
    ids=["explicit", "stiff", "fixed", "capped"],
)
def test_estimates_of_values_and_derivatives(native, options):
    options = {"t_eval": TIMES, "estimate_error": True, **options}
    found = rka.sensitivities(spring, (0, 10), [1.0, 0], 2.0, **options)
    assert_estimates(found.errors.value, found.value, turned(20))
    assert_estimates(found.errors.d_params, found.d_params, 10 * turned(20 + np.pi / 2))
    assert_estimates(found.errors.d_y0[:, 0], found.d_y0[:, 0], turned(20))
    assert_estimates(found.solution.errors.ys, found.solution.ys, turned(2 * TIMES))


def test_estimates_across_an_event(backend):
    halved = rka.Event(lambda t, y, k: y - 2, action=lambda t, y, k: y / 2)
    options = {"events": halved, "estimate_error": True, "method": "bs3", **LOOSE}
    found = rka.sensitivities(lambda t, y, k: k * y, (0, 2), backend.array(1.0), 1.0, **options)
    assert_estimates(found.errors.value, found.value, np.exp(2) / 4)
    assert_estimates(found.errors.d_params, found.d_params, np.exp(2) / 2)


def test_estimates_are_laid_out_like_the_state_and_pass_through_jit():
    def solved(y0):
        return rka.solve(lambda t, y: {"a": -y["a"]}, (0, 3), y0, estimate_error=True, **LOOSE)

    sol = jax.jit(solved)({"a": 1.0})
    assert_estimates(sol.errors.y_final["a"], sol.y_final["a"], np.exp(-3))
    assert sol.errors.ys is None
    assert rka.solve(lambda t, y: -y, (0, 1), 1.0).errors is None


def test_an_estimate_that_runs_out_of_steps_says_so(native):
    with pytest.warns(rka.AccuracyWarning, match="repeat failed"):
        sol = rka.solve(spring, (0, 10), [1.0, 0], 2.0, estimate_error=True, max_steps=40, **LOOSE)
    assert np.isnan(sol.errors.y_final).all()


def assert_meets(found, right, rtol=1e-3, atol=1e-5):
    np.testing.assert_allclose(to_numpy(found), right, rtol=rtol, atol=atol)


def test_global_control_of_a_gradient(backend):
    def position(w):
        y0 = backend.array([1.0, 0])
        return rka.solve(spring, (0, 6), y0, w, error_control="global", **LOOSE).y_final[1]

    value, slope = backend.value_and_grad(position, 2.0)
    assert_meets(value, -np.sin(12))
    assert_meets(slope, -6 * np.cos(12))


def test_global_control_of_sensitivities(native):
    found = rka.sensitivities(spring, (0, 60), [1.0, 0], 2.0, error_control="global", **LOOSE)
    assert_meets(found.value, turned(120))
    assert_meets(found.d_params, 60 * turned(120 + np.pi / 2))


def test_global_control_of_each_member_and_of_second_derivatives(native):
    rates = np.array([0.1, 20.0])
    options = {"error_control": "global", **LOOSE}
    sol = rka.solve(spring, (0, 10), [1.0, 0], rates, batch="params", **options)
    assert_meets(sol.y_final, turned(10 * rates))
    position = lambda w: rka.solve(spring, (0, 10), [1.0, 0], w, **options).y_final[0]  # noqa: E731
    assert_meets(native.hessian(position, 2.0), -100 * np.cos(20))


def test_global_control_says_that_it_cannot_follow_chaos(native):
    def lorenz(t, y):
        return [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]

    with pytest.warns(rka.AccuracyWarning, match="could not meet"):
        sol = rka.solve(lorenz, (0, 80), [1.0, 1, 1], error_control="global")
    assert np.isfinite(sol.y_final).all()


@pytest.mark.parametrize(
    "options", [{"estimate_error": True, "grid": [0, 1.0]}, {"error_control": "global", "dt": 0.1}]
)
def test_fixed_steps_that_cannot_be_refined_are_refused(options):
    with pytest.raises(ValueError, match="fixes the steps"):
        rka.solve(lambda t, y: -y, (0, 1), 1.0, **options)
