"""The Rosenbrock method itself: its orders, its stability, and the exactness of its adjoint."""

import autograd
import numpy as np
import pytest

import rkadjoint as rka
from frameworks import assert_close
from oracle import complex_step
from rkadjoint._methods.rodas5p import RODAS5P
from rkadjoint.backend import LinearSolver
from stiff_models import stacked

STIFF = {"method": "rodas5p"}


def logistic(t, y):
    return y * (1 - y) * np.cos(t)


def logistic_solution(t):
    return 1 / (1 + 4 * np.exp(-np.sin(t)))


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def test_it_converges_at_order_five(native):
    finals = [rka.solve(logistic, (0, 2), 0.2, dt=2.0**-k, **STIFF).y_final for k in (3, 4, 5)]
    assert orders(np.abs(finals - logistic_solution(2))) == pytest.approx([5, 5], abs=0.3)


def test_so_it_does_on_a_dae(native):
    def f(t, y):
        return [y[1] ** 3, y[1] ** 2 - y[0]]

    def error(dt):
        found = rka.solve(f, (0, 0.5), np.ones(2), mass=[1, 0], dt=dt, **STIFF).y_final
        return np.abs(found - [16 / 9, 4 / 3]).max()

    assert orders([error(2.0**-k) for k in (4, 5, 6)]) == pytest.approx([5, 5], abs=0.5)


def test_its_interpolant_is_of_order_four(native):
    def error(h):
        times = 0.5 + h * np.array([0.2, 0.5, 0.7])
        start = logistic_solution(0.5)
        found = rka.solve(logistic, (0.5, 0.5 + h), start, dt=h, t_eval=times, **STIFF)
        assert found.stats.accepted == 1
        return np.abs(found.ys - logistic_solution(times)).max()

    assert orders([error(2.0**-k) for k in (3, 4, 5)]) == pytest.approx([5, 5], abs=0.3)


def test_it_is_l_stable(native):
    def growth(z):
        spiral = np.array([[z.real, -z.imag], [z.imag, z.real]])
        found = rka.solve(lambda t, y, a: a @ y, (0, 1), np.array([1.0, 0]), spiral, dt=1, **STIFF)
        return np.hypot(*found.y_final)

    sizes, angles = np.logspace(-2, 6, 17), np.exp(1j * np.pi * np.array([0.5, 0.6, 0.8, 1]))
    assert max(growth(size * angle) for size in sizes for angle in angles) <= 1 + 1e-13
    assert growth(-1e9 + 0j) < 1e-7


def kinetics(t, y, p):
    forcing = rka.namespace(y).sin(p[2] * t)
    return stacked(y, p[1] * y[1] * y[1] - p[0] * y[0] * y[1], y[0] - y[1] * y[1] + forcing * y[1])


def by_hand(x, grid, mass, theta):
    """The published scheme, with derivatives of `kinetics` written out, for complex steps."""
    y, p, table, outputs = x[:2], x[2:], RODAS5P, []
    for t, h in zip(grid, np.diff(grid), strict=False):
        jacobian = [
            [-p[0] * y[1], 2 * p[1] * y[1] - p[0] * y[0]],
            [1, np.sin(p[2] * t) - 2 * y[1]],
        ]
        drift = np.array([0, p[2] * np.cos(p[2] * t) * y[1]])
        matrix, u = mass / (h * table.gamma) - np.array(jacobian), np.zeros((9, 2), x.dtype)
        for m in range(8):
            slope = kinetics(t + table.c[m] * h, y + table.a.matrix[m] @ u, p)
            coupled = mass @ (table.coupling.matrix[m] @ u) / h
            u[m] = np.linalg.solve(matrix, slope + coupled + h * table.d[m] * drift)
        outputs.append(y + table.interpolant @ theta ** np.arange(1, 5) @ u)
        y = y + table.a.matrix[9] @ u
    return np.stack([outputs[1], y])


X = np.array([1.0, 0.5, 40.0, 7.0, 3.0])
GRID = np.array([0, 0.05, 0.25, 0.3, 0.6])
MASS = np.array([[2.0, 0.5], [-0.3, 1.0]])


def on_the_grid(x, **options):
    frozen = {"grid": GRID, "t_eval": [0.11, 0.6], "mass": MASS}
    return rka.solve(kinetics, (0, 0.6), x[:2], x[2:], **frozen, **STIFF, **options).ys


def right_jacobian(x):
    return complex_step(lambda x: by_hand(x, GRID, MASS, 0.3), x)


def test_the_adjoint_is_exact(every_engine):
    assert_close(every_engine.jacobian(on_the_grid, X), right_jacobian(X), 1e-11)


def test_so_is_the_tangent(backend):
    assert_close(backend.jvp(on_the_grid, X, X), right_jacobian(X) @ X, 1e-11)


@pytest.mark.parametrize("mode", ["tangent", "continuous_forward"])
def test_and_so_are_several_at_once(native, mode):
    options = {"grid": GRID, "t_eval": [0.11, 0.6], "mass": MASS, "cost": "ys", "mode": mode}
    found = rka.sensitivities(kinetics, (0, 0.6), X[:2], X[2:], **options, **STIFF)
    assert_close(np.concatenate([found.d_y0, found.d_params], axis=-1), right_jacobian(X), 1e-11)


def test_the_tangent_that_controls_a_step_shares_its_factors(monkeypatch):
    matrices = []
    factorise = LinearSolver.factorise
    monkeypatch.setattr(LinearSolver, "factorise", lambda *x: matrices.append(x) or factorise(*x))
    options = {"engine": "framework", "error_control": "sensitivity", "rtol": 1e-2}
    stats = rka.solve(kinetics, (0, 0.05), X[:2], X[2:], **options, **STIFF).stats
    assert len(matrices) == stats.accepted + stats.rejected


@pytest.mark.parametrize("checkpoints", ["steps", 2])
def test_whatever_is_kept(native, checkpoints):
    found = autograd.jacobian(on_the_grid)(X, checkpoints=checkpoints)
    assert_close(found, right_jacobian(X), 1e-11)


@pytest.mark.parametrize("backend", ["autograd", "torch", "native"], indirect=True)
def test_second_derivatives(backend):
    def along(x):
        return backend.grad_transform(lambda x: on_the_grid(x)[1, 0])(x)[2]

    nudges = 1e-5 * np.diag(X)
    slopes = [right_jacobian(X + d)[1, 0, 2] - right_jacobian(X - d)[1, 0, 2] for d in nudges]
    assert_close(backend.jacobian(along, X), slopes / (2e-5 * X), 1e-7)
