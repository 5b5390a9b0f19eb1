"""Derivatives that exist are finite and right, although a partial derivative is not."""

import autograd
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rkadjoint as rka
from frameworks import assert_close, to_numpy

BOTH_MODES = pytest.mark.parametrize("mode", ["adjoint", "tangent"])
TIMES = np.array([1.0, 2.0, 3.0])


def falling(t, v, drag):
    return np.array([0, -9.81]) - drag * np.sqrt(v[0] ** 2 + v[1] ** 2) * v


@BOTH_MODES
def test_a_norm_at_rest(native, mode):
    found = rka.sensitivities(falling, (0, 1), [0.0, 0.0], 0.2, mode=mode).d_y0
    slowing = 1 / np.cosh(np.sqrt(9.81 * 0.2))
    assert_close(found, np.diag([slowing, slowing**2]), 1e-5)


def test_second_derivatives_of_a_norm_at_rest(native):
    def speed(drag):
        return rka.solve(falling, (0, 1), [0.0, 0.0], drag, rtol=1e-9).y_final[1]

    def exact(drag):
        return -((9.81 / drag) ** 0.5) * autograd.numpy.tanh((9.81 * drag) ** 0.5)

    found, right = (autograd.hessian(function)(0.2) for function in (speed, exact))
    assert found == pytest.approx(right, rel=1e-6)


@BOTH_MODES
@pytest.mark.parametrize(
    "switch",
    [
        lambda x: 1 / (1 + np.exp(-x)),
        lambda x: (1 + 1.0 * np.exp(-x)) ** -1.0,
        lambda x: 1 - np.exp(-np.log(2) * np.exp(x)) + 0 / np.cosh(x),
    ],
    ids=["logistic", "power", "gompertz"],
)
def test_a_saturated_sigmoid(native, mode, switch):
    # The state spends one more unit of time at the slope 1, where it would have had the slope 2.
    found = rka.sensitivities(
        lambda t, y, p: 1 + switch(100 * (y - p)), (0, 15), 0.0, 10.0, mode=mode
    )
    assert found.d_params == pytest.approx(-1, rel=1e-4)


@BOTH_MODES
def test_a_root_that_the_solution_leaves_at_once(backend, mode):
    def filling(t, y):
        return 1 - 0.5 * y**0.5

    with np.errstate(divide="ignore"):
        found = rka.sensitivities(filling, (0, 1), backend.array(0.0), mode=mode)
    # In one dimension, the derivative is the last slope over the first.
    assert float(found.d_y0) == pytest.approx(float(filling(1, found.value)), rel=2e-5)


@BOTH_MODES
def test_a_power_that_stays_at_zero_until_a_dose(native, mode):
    def effect(t, y, p):
        drive = y[1] ** p[2]
        return [-p[1] * y[0], p[1] * y[0] - 0.3 * y[1], drive / (1 + drive) - y[2]]

    def final(p):
        shifted = solve_ivp(lambda t, y: effect(t, abs(y), p), (p[0], 4), [1, 0, 0], **tight)
        return shifted.y[2, -1]

    tight = {"rtol": 1e-11, "atol": 1e-13}
    params = np.array([1.0, 1.0, 0.8])
    right = [(final(params + 1e-4 * x) - final(params - 1e-4 * x)) / 2e-4 for x in np.eye(3)]
    dose = rka.Scheduled(lambda p: [p[0]], lambda t, y, p, i: [y[0] + 1, y[1], y[2]])
    found = rka.sensitivities(
        effect, (0, 4), [0.0] * 3, params, events=dose, wrt="params", mode=mode
    )
    assert_close(found.d_params[2], np.array(right), 1e-3)


@BOTH_MODES
def test_a_root_beside_a_factor_that_vanishes_by_itself(native, mode):
    found = rka.sensitivities(lambda t, y, k: k * np.sqrt(k) + k, (0, 2), 0.0, 0.0, mode=mode)
    assert found.d_params == pytest.approx(2)


def weir(t, y, p):
    return [1 + np.sin(t) - p[0] * np.sqrt(max(y[0] - p[1], 0)) - 0.3 * y[0], y[0]]


def valve(t, y, p):
    drop = 2 * np.sin(t) - y[0]
    return [p[0] * np.sign(drop) * np.sqrt(abs(drop)) - p[1] * y[0], y[0]]


@pytest.mark.parametrize("f", [weir, valve])
def test_a_root_whose_foot_is_crossed_again_and_again(native, f):
    def final(p):
        return solve_ivp(f, (0, 10), [0.5, 0], args=(p,), rtol=1e-11, atol=1e-13).y[:, -1]

    params = np.array([1.5, 1.2])
    right = [(final(params + 1e-4 * x) - final(params - 1e-4 * x)) / 2e-4 for x in np.eye(2)]
    found = rka.sensitivities(f, (0, 10), [0.5, 0.0], params, wrt="params")
    assert_close(found.d_params, np.transpose(right), 2e-4)


@pytest.mark.parametrize("engine", ["native", "framework"])
def test_a_missing_sample_spoils_only_its_own_row(engine):
    data = np.array([0.5, np.nan, 0.3])
    cost = rka.Cost(observed=lambda ts, ys, k: (ys - data) * (ys - data))
    options = {"t_eval": TIMES, "cost": cost, "mode": "adjoint", "engine": engine}
    found = rka.sensitivities(lambda t, y, k: -k * y, (0, 3), 1.0, 0.5, **options)
    curve = np.exp(-0.5 * TIMES)
    np.testing.assert_allclose(found.d_params, -2 * (curve - data) * TIMES * curve, rtol=1e-4)


def test_the_logarithm_of_zero_spoils_only_its_own_row(native):
    cost = rka.Cost(observed=lambda ts, ys, k: np.log(ys))
    options = {"t_eval": [0.0, *TIMES], "cost": cost, "mode": "adjoint"}
    found = rka.sensitivities(lambda t, y, k: k, (0, 3), 0.0, 0.5, **options)
    np.testing.assert_allclose(found.d_params[1:], 2, rtol=1e-6)


def test_a_sum_that_skips_missing_samples(eager):
    data = eager.array(np.array([0.5, np.nan, 0.3]))

    def misfit(ts, ys, k):
        xp = rka.namespace(ys)
        squares = (ys - data) ** 2
        return xp.sum(xp.where(data == data, squares, xp.zeros_like(squares)))

    options = {"t_eval": TIMES, "cost": rka.Cost(observed=misfit), "mode": "adjoint"}
    found = rka.sensitivities(lambda t, y, k: -k * y, (0, 3), eager.array(1.0), 0.5, **options)
    curve = np.exp(-0.5 * TIMES)
    right = np.nansum(-2 * (curve - to_numpy(data)) * TIMES * curve)
    assert float(found.d_params) == pytest.approx(right, rel=1e-4)
