"""The stiff method with the rest of the library, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from scipy.linalg import expm

import rkadjoint as rka
from frameworks import assert_close, to_numpy
from oracle import complex_step
from rkadjoint._methods.rodas5p import RODAS5P
from stiff_models import robertson, stacked, van_der_pol

STIFF = {"method": "rodas5p", "rtol": 1e-8, "atol": 1e-10}
RATES = np.array([1e4, 0.5, 2.0])


def absorbed(t, y, p):
    return stacked(y, -p[0] * y[0], p[0] * y[0] - p[1] * y[1])


def level(t, p):
    """After a unit dose at time zero."""
    return p[0] / (p[0] - p[1]) * (np.exp(-p[1] * t) - np.exp(-p[0] * t))


@pytest.mark.parametrize("mode", ["adjoint", "tangent"])
@pytest.mark.parametrize("method", ["rodas5p", "auto"])
def test_costs_outputs_and_a_dose_at_a_fitted_time(native, method, mode):
    def right(p):
        areas = [level(t, p) / -p[1] + (1 - np.exp(-p[0] * t)) / p[1] for t in (4, 4 - p[2])]
        return level(1, p) + level(3, p) + level(3 - p[2], p) + sum(areas)

    dose = rka.Scheduled(lambda p: p[2:], lambda t, y, p, i: y + np.array([1.0, 0]))
    cost = rka.Cost(running=lambda t, y, p: y[1], observed=lambda ts, ys, p: ys[:, 1].sum())
    options = {**STIFF, "method": method, "cost": cost, "events": dose, "t_eval": [1, 3]}
    found = rka.sensitivities(absorbed, (0, 4), [1.0, 0.0], RATES, mode=mode, **options)
    assert found.solution.stats.accepted < 700
    assert_close(found.value, right(RATES), 1e-7)
    assert_close(found.d_params * RATES, complex_step(right, RATES) * RATES, 1e-6)


@pytest.mark.parametrize("backend", ["autograd", "native"], indirect=True)
def test_the_time_of_an_event(backend):
    def falls_to_a_third(p):
        event = rka.Event(lambda t, y: y[1] - 1 / 3, direction=-1, terminal=True)
        return rka.solve(absorbed, (0, 9), [1.0, 0.0], p, events=event, **STIFF).t_final

    right = complex_step(lambda p: np.log(3 * p[0] / (p[0] - p[1])) / p[1], RATES)
    assert_close(backend.grad(falls_to_a_third, RATES) * RATES, right * RATES, 1e-6)


def test_outputs_keep_the_tolerance_where_the_state_only_follows(native):
    def f(t, y):
        return -1e9 * (y - np.sin(t))

    times = np.linspace(1, 20, 97)
    found = rka.solve(f, (0, 20), 0.0, t_eval=times, method="rodas5p")
    assert_close(found.ys, np.sin(times), 1e-5)


def test_the_default_is_not_fooled_at_rest(native):
    def f(t, y, p):
        return stacked(y, -1e5 * (y[0] - y[1]), -y[0] + p * np.sin(20 * t))

    right = (np.sin(100) - 20 * np.cos(100) + 20 * np.exp(-5)) / 401
    found = rka.sensitivities(f, (0, 5), np.zeros(2), 0.0, method="rodas5p", wrt="params")
    assert found.d_params[1] == pytest.approx(right, rel=1e-3)


@pytest.mark.parametrize("backend", ["autograd", "native"], indirect=True)
def test_a_derivative_that_is_infinite_at_the_start(backend):
    def f(t, y, p):
        return stacked(y, 1 + 0 * y[0], p * (y[0] ** 1.5 + rka.namespace(y).sqrt(t)))

    found = rka.sensitivities(f, (0, 1), np.zeros(2), 3.0, method="rodas5p", wrt="params")
    assert_close(found.d_params, np.array([0, 1 / 2.5 + 1 / 1.5]), 1e-5)


def test_a_singular_stage_matrix_rejects_the_step(backend):
    rate = 1 / RODAS5P.gamma
    options = {"first_step": 1.0, "method": "rodas5p", "error_control": "state"}
    found = rka.sensitivities(lambda t, y, p: p * y, (0, 1), backend.array(1.0), rate, **options)
    assert found.solution.stats.rejected > 0
    assert_close(found.d_params, np.exp(rate), 1e-5)


@pytest.mark.parametrize("every_engine", ["torch", "torch-native", "jax-native"], indirect=True)
def test_members_take_their_own_turns(every_engine):
    rates = np.array([[1e4, 0.5], [2.0, 1.0]])

    def total(p):
        options = {"method": "auto", "batch": "params"}
        return rka.solve(absorbed, (0, 4), [1.0, 0.0], p, **options).y_final[:, 1].sum()

    right = np.stack([complex_step(lambda p: level(4, p), p) for p in rates])
    assert_close(every_engine.grad(total, rates) * rates, right * rates, 1e-5)


@pytest.mark.parametrize(
    ("every_engine", "method"),
    [("jax", "rodas5p"), ("jax-native", "auto")],
    indirect=["every_engine"],
)
def test_under_jit_and_vmap(every_engine, method):
    rates = np.array([[1e4, 0.5], [2.0, 1.0]])

    def final(p):
        return rka.solve(absorbed, (0, 4), jnp.array([1.0, 0.0]), p, method=method).y_final[1]

    right = np.stack([complex_step(lambda p: level(4, p), p) for p in rates])
    assert_close(to_numpy(jax.jit(jax.vmap(jax.grad(final)))(rates)) * rates, right * rates, 1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_the_sparse_factors_of_any_pattern(native, seed):
    """Large entries off the diagonal call for exchanges of rows."""
    random, size = np.random.default_rng(seed), (5, 24, 60)[seed % 3]
    links = np.abs(np.subtract(*np.indices((size, size)))) <= 2 if seed > 2 else 0
    links = links | (random.random((size, size)) < (seed <= 2) * 2 / size)
    order = random.permutation(size)
    matrix = links * random.normal(size=links.shape) * 10.0 ** random.integers(0, 5, links.shape)
    matrix = (matrix - matrix.T - np.eye(size))[order][:, order]
    problem = (lambda t, y: matrix @ y), (0, 1), random.normal(size=size)
    ours, dense = (
        rka.sensitivities(*problem, method="rodas5p", dt=1, engine=engine)
        for engine in ("native", "framework")
    )
    assert_close((ours.value, ours.d_y0), (dense.value, dense.d_y0), 1e-8)
    tame = rka.solve(lambda t, y: matrix @ y, (0, 1e-4), problem[2], **STIFF).y_final
    assert_close(tame, expm(1e-4 * matrix) @ problem[2], 1e-7)


# method="auto"


def test_a_problem_that_is_not_stiff_takes_the_defaults_steps(eager):
    problem = van_der_pol, (0, 20), eager.array([2.0, 0.0]), eager.array([1.0])
    auto, default = rka.solve(*problem, method="auto"), rka.solve(*problem)
    assert_close(auto.grid, default.grid, 1e-12)
    assert default.stats.f_evals < auto.stats.f_evals < 1.05 * default.stats.f_evals


@pytest.mark.parametrize("checkpoints", ["auto", 5])
def test_it_changes_to_stiff_steps_and_back(native, checkpoints):
    def f(t, y, p):
        stiffness = 1e6 * np.exp(-20 * (t - 1.5) ** 2)
        return -stiffness * (y - p * np.sin(5 * t)) + 5 * p * np.cos(5 * t)

    found = rka.sensitivities(f, (0, 40), 0.0, 2.0, method="auto", checkpoints=checkpoints)
    assert_close(found.d_params, np.sin(200), 1e-4)
    accepted, rejected, calls = found.solution.stats
    assert accepted < 1000
    assert 6 < calls / (accepted + rejected) < 7.5


@pytest.mark.parametrize("backend", ["autograd", "jax"], indirect=True)
def test_so_it_does_on_the_frameworks_engines(backend):
    options = {"method": "auto", "error_control": "state", "wrt": "params"}
    found = rka.sensitivities(absorbed, (0, 4), [1.0, 0.0], backend.array(RATES), **options)
    assert found.solution.stats.accepted < 300
    assert_close(found.d_params[1], complex_step(lambda p: level(4, p), RATES), 1e-5)


# What is refused


@pytest.mark.parametrize("name", ["Radau", "BDF", "LSODA"])
def test_scipys_stiff_methods_point_here(name):
    with pytest.raises(ValueError, match=r"rodas5p.*auto"):
        rka.solve(robertson, (0, 1), [1.0, 0, 0], RATES, method=name)


@pytest.mark.parametrize("mode", ["continuous_adjoint", "backsolve"])
def test_the_backward_modes_refuse(mode):
    with pytest.raises(ValueError, match="has no stiff method"):
        rka.sensitivities(absorbed, (0, 1), [1.0, 0.0], RATES, mode=mode, method="auto")


def test_a_complex_state_with_a_mass_is_refused():
    with pytest.raises(ValueError, match="real and imaginary"):
        rka.solve(lambda t, y: -y, (0, 1), 1j, method="rodas5p", mass=[2.0])


def test_so_is_a_random_model():
    with pytest.raises(ValueError, match="random or keeps statistics"):
        rka.solve(
            lambda t, y: -torch.dropout(y, 0.5, True),
            (0, 1),
            torch.ones(9),
            **STIFF | {"rtol": 1e-3},
        )
