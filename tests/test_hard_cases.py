"""Inputs on which ODE libraries have failed their users, through every way to a gradient."""

import autograd
import jax
import numpy as np
import pytest
import torch

import rkadjoint as rka
from frameworks import ROUTES, assert_close, to_numpy
from models import TIGHT, decay

ALL = ("y0", "params", "t0", "t1", "t_eval")


def near(value, tolerance=1e-6):
    return pytest.approx(value, rel=tolerance, abs=1e-12)


@pytest.mark.steps_over_a_jump
def test_a_trial_step_into_nan_is_rejected(route):
    def f(t, y):
        xp = rka.namespace(y)
        return xp.where(y < 20, y, xp.nan * xp.ones_like(y))

    found = route(f, (0.0, np.log(19.9)), 1.0, rtol=1e-4, atol=1e-4)
    assert (found.value, found.y0) == near((19.9, 19.9), 1e-3)


def test_a_rejected_step_does_not_poison_the_gradient(route):
    found = route(
        lambda t, y, k: -k * rka.namespace(y).sqrt(y), (0.0, 1.9), 1.0, 1.0, first_step=1.9, **TIGHT
    )
    assert (found.value, found.params) == near((0.0025, -0.095))


def test_a_zero_error_estimate(route):
    for slope in (0.0, 1.0):
        found = route(lambda t, y, slope: slope + 0 * y, (0.0, 3.0), 1.0, slope)
        assert (found.value, found.y0, found.params) == near((1 + 3 * slope, 1, 3), 1e-14)


@pytest.mark.parametrize("end", [1e-4, -1e-4])
@pytest.mark.steps_over_a_jump
def test_f_is_never_called_outside_the_span(route, end):
    def f(t, y):
        outside = (t * end < 0) | (t * end > end * end)
        if route.backend.name == "jax":
            return 2 * y + rka.namespace(y).where(outside, np.nan, 0.0)
        assert not outside
        return 2 * y

    found = route(f, (0.0, end), 1.0, wrt=ALL)
    assert (found.value, found.t1) == near((np.exp(2 * end), 2 * np.exp(2 * end)), 1e-10)


def test_an_empty_span(route):
    found = route(lambda t, y: y, (0.0, 0.0), 1.0, wrt=ALL)
    assert (found.value, found.y0, found.t1, found.t0) == (1, 1, 1, -1)


@pytest.mark.parametrize("method", ["dopri5", "dop853"])
def test_repeated_output_times(route, method):
    found = route(decay, (0.0, 1.0), 1.0, 1.0, t_eval=[0.5, 0.5, 1.0], method=method, **TIGHT)
    assert (found.value, found.params) == near((1.5809408, -0.9744101))


def test_gradients_of_times(route):
    def f(t, y):
        return rka.namespace(t).cos(1.5 * t)

    found = route(f, (0.0, 1.1), 0.0, t_eval=[0.45, 1.1], wrt=ALL, **TIGHT)
    assert (found.t0, *found.t_eval, found.t1) == near((-2, 0.7807070, -0.0791209, 0))


def test_backwards_in_time(route):
    found = route(lambda t, y, p: p * t * y, (1.0, 0.0), 1.0, 1.0, wrt=ALL, **TIGHT)
    assert (found.value, found.params, found.t0) == near((0.6065307, -0.3032653, -0.6065307))


def test_tiny_times(route):
    found = route(lambda t, y, tau: -y / tau, (0.0, 1e-11), 1.0, 1e-11)
    assert (found.value, found.params) == near((1 / np.e, 1e11 / np.e), 1e-5)


def test_huge_times_in_single_precision(backend):
    y0 = backend.array(np.float32(1))
    with pytest.raises(rka.SolverError, match=r"float32.*measure time from t0"):
        rka.solve(lambda t, y: -y, (2.0**24, 2.0**24 + 8), y0)
    with pytest.raises(ValueError, match=r"float32.*rounds"):
        rka.solve(lambda t, y: -y, (2.0**24, 2.0**24 + 0.5), y0)


def test_unused_frozen_and_non_float_leaves(backend):
    def f(t, y, p):
        assert p["name"] == "drift"
        count = rka.namespace(p["counts"]).astype(p["counts"][0], y.dtype)
        return p["a"] * p["frozen"] * count * len(range(p["repeats"]))

    def params(a, unused):
        constants = backend.array({"frozen": 1.0, "counts": [1, 2]})
        return {"a": a, "unused": unused, "name": "drift", "repeats": 1, "none": None, **constants}

    varied = 2.0, np.eye(2)
    found = backend.grad(lambda x: rka.solve(f, (0, 3), 1.0, params(*x)).y_final, varied)
    assert_close(found, (3.0, np.zeros((2, 2))), 1e-14)
    found = rka.sensitivities(f, (0, 3), 1.0, params(*backend.array(varied))).d_params
    assert_close((found["a"], found["unused"]), (3.0, np.zeros((2, 2))), 1e-14)
    assert found["name"] is found["counts"] is found["repeats"] is None


def rotation(t, y, w):
    return -1j * rka.namespace(y).astype(w, y.dtype) * y


@pytest.mark.parametrize(
    "route",
    [
        pytest.param(name, marks=[] if name.startswith("native") else pytest.mark.falls_back)
        for name in ROUTES
    ],
    indirect=True,
)
def test_a_complex_state(route):
    found = route(rotation, (0.0, 1.0), 1 + 0j, 1.0, wrt=ALL, **TIGHT)
    assert not np.iscomplexobj(found.params)
    assert (found.params, found.t1) == near((-np.sin(1), -np.sin(1)))
    xp = rka.namespace(route.backend.array(1.0))
    assert found.y0 == near(
        route.backend.grad(lambda y0: xp.real(y0 * complex(np.exp(-1j))), 1 + 0j)
    )


@pytest.mark.parametrize("mode", ["adjoint", "tangent", "continuous_adjoint", "finite_difference"])
@pytest.mark.falls_back
def test_complex_parameters_follow_the_frameworks_convention(backend, mode):
    y0, w, xp = 1 + 0.5j, 1 - 0.2j, rka.namespace(backend.array(1.0))
    cost = rka.Cost(terminal=lambda y0, y, w: xp.imag(y))
    result = rka.sensitivities(
        rotation, (0, 1), *backend.array((y0, w)), cost=cost, mode=mode, **TIGHT
    )
    right = backend.grad(lambda x: xp.imag(x[0] * xp.exp(-1j * x[1])), (y0, w))
    assert_close((result.d_y0, result.d_params), right, 1e-6)


def test_single_precision_stays_single(route):
    found = route(decay, (0.0, 1.0), np.float32(1), np.float32(1), t_eval=[0.1, 1.0])
    assert found.value.dtype == found.params.dtype == np.float32
    assert found.params == near(-0.1 * np.exp(-0.1) - np.exp(-1), 1e-3)


@pytest.mark.parametrize(
    "y0",
    [[1, 2], (1.0, 2.0), np.array([1, 2]), [np.float64(1), 2]],
    ids=["list", "tuple", "ints", "mixed"],
)
def test_inputs_as_people_type_them(backend, y0):
    def f(t, y, k):
        return [-k * y[0], 1]

    options = {"t_eval": range(3), "method": "rk4", "dt": 0.03, "backend": backend.name}
    result = rka.sensitivities(f, [0, 2], y0, 1.0, **options)
    times = np.arange(3.0)
    assert_close(result.solution.ts, times, 0)
    assert_close(result.solution.ys, np.stack([np.exp(-times), 2 + times], axis=1), 1e-7)
    assert_close(result.d_params, np.array([-2 * np.exp(-2), 0]), 1e-6)


def test_a_list_of_traced_numbers_as_y0(backend):
    found = backend.grad(lambda a: rka.solve(decay, (0, 1), [a, 2], 1.0, **TIGHT).y_final[0], 3.0)
    assert found == near(1 / np.e)


@pytest.mark.parametrize("options", [{}, {"_route": "deferred"}, {"mode": "tangent"}], ids=str)
@pytest.mark.steps_over_a_jump
def test_python_control_flow(eager, options):
    def f(t, y, k):
        if t < 1:
            return -k[0] * y
        return -k[1] * y if y[0] > 0 else y

    result = rka.sensitivities(
        f, (0, 3), *eager.array(([1.0, 2.0], [0.5, 0.25])), jumps=[1], **options, **TIGHT
    )
    assert_close(result.d_params, -np.outer([1, 2], [1, 2]) / np.e, 1e-8)


def test_a_blind_error_estimate_still_keeps_the_tolerance(route):
    def f(t, y, w):
        return rka.namespace(t).cos(w * t)

    found = route(f, (0.0, 10.0), 1.0, 5.0, method="fehlberg78", rtol=1e-8, atol=1e-8)
    assert found.value == near(1 + np.sin(50) / 5, 1e-7)
    assert found.params == near(2 * np.cos(50) - np.sin(50) / 25, 1e-6)


@pytest.mark.falls_back
def test_f_that_differentiates_a_potential(route):
    gradient = {"autograd": autograd.grad, "jax": jax.grad, "torch": torch.func.grad}[
        route.backend.name
    ]
    found = route(
        lambda t, y, k: -gradient(lambda y: k * y**4 / 4)(y), (0.0, 1.0), 1.0, 1.0, **TIGHT
    )
    assert (found.value, found.params) == near((0.5773503, -0.1924501))


def test_the_callers_arrays_are_never_the_results(eager):
    y0 = eager.array([1.0, 2.0])
    solution = rka.solve(decay, (0, 0), y0, 1.0)
    assert not np.shares_memory(to_numpy(solution.y_final), to_numpy(y0))
