"""Mass matrices and algebraic equations, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.linalg import expm

import rkadjoint as rka
from frameworks import assert_close
from oracle import complex_step
from stiff_models import square_root, stacked

DAE = {"method": "rodas5p", "mass": [1, 0], "rtol": 1e-9, "atol": 1e-11}


def flow(t, start, p):
    root = np.sqrt(start) - p[0] * np.sqrt(p[1]) * t / 2
    return np.array([root**2, np.sqrt(p[1]) * root])


X = np.array([2.0, 7.0, 0.5, 4.5, 0.3, 0.8])
"""The start, which is not consistent, the parameters, and two times."""


@pytest.mark.parametrize("backend", ["autograd", "native"], indirect=True)
def test_the_start_is_made_consistent_and_the_times_move(backend):
    def outputs(x):
        times = rka.namespace(x).stack([x[4], x[5]])
        return rka.solve(square_root, (x[4], 1), x[:2], x[2:4], t_eval=times, **DAE).ys

    def right(x):
        return np.stack([flow(t - x[4], x[0], x[2:4]) for t in x[4:]])

    assert_close(outputs(X), right(X), 1e-8)
    assert_close(backend.jacobian(outputs, X), complex_step(right, X), 1e-7)
    assert_close(backend.jvp(outputs, X, X), complex_step(right, X) @ X, 1e-7)


@pytest.mark.parametrize("backend", ["autograd", "torch", "native"], indirect=True)
@pytest.mark.parametrize("mode", ["adjoint", "tangent"])
def test_so_is_the_state_after_each_action(backend, mode):
    """The condition and the action both read the algebraic component."""

    def right(p):
        hit = 2 * (np.sqrt(2) - p[2] / np.sqrt(p[1])) / (p[0] * np.sqrt(p[1]))
        return flow(1 - hit, p[2] ** 2 / p[1] + p[2], p)

    refill = rka.Event(lambda t, y, p: y[1] - p[2], lambda t, y: [y[0] + y[1], y[1]])
    p, options = np.array([0.5, 4.5, 2.4]), {**DAE, "events": refill, "mode": mode, "rtol": 1e-8}
    found = rka.sensitivities(
        square_root, (0, 1), [2.0, 1.0], backend.array(p), wrt="params", **options
    )
    assert_close((found.value, found.d_params), (right(p), complex_step(right, p)), 1e-7)


@pytest.mark.parametrize("jumps", [None, lambda p: p[1:]], ids=["located", "declared"])
def test_a_constraint_that_jumps(native, jumps):
    def f(t, y, p):
        return [y[1] - y[0], y[1] - np.where(t < p[1], p[0], 0)]

    p = np.array([2.0, 0.4])
    found = rka.sensitivities(f, (0, 1), np.zeros(2), p, jumps=jumps, **DAE)
    right = complex_step(lambda p: np.array([p[0] * (np.exp(p[1]) - 1) / np.e, 0]), p)
    assert_close(found.d_params, right, 1e-7)


@pytest.mark.parametrize("mode", ["adjoint", "tangent"])
def test_a_short_pulse_is_located(native, mode):
    def f(t, y, p):
        return [(1.0 if p < t < p + 1e-3 else 0.0) - y[1], y[1] - y[0]]

    found = rka.sensitivities(f, (0, 2), np.zeros(2), 1.0, mode=mode, **DAE)
    right = np.full(2, np.expm1(1e-3) / np.e)
    assert_close((found.value, found.d_params), (right, right), 1e-6)


def test_a_singular_matrix_in_general_form(native):
    rows, columns = np.array([[1.0, 2], [3e-6, -1e-6]]), np.array([[1.0, -1], [0.5, 2]])

    def f(t, x, p):
        return rows @ square_root(t, columns @ x, p)

    start, mass = np.linalg.solve(columns, X[:2]), rows @ np.diag([1, 0]) @ columns
    found = rka.sensitivities(f, (0, 1), start, X[2:4], **{**DAE, "mass": mass})
    assert_close(columns @ found.value, flow(1, 2, X[2:4]), 1e-8)
    assert_close(columns @ found.d_params, complex_step(lambda p: flow(1, 2, p), X[2:4]), 1e-7)


@pytest.mark.parametrize("band", [1, 11])
def test_a_regular_matrix_banded_or_dense(native, band):
    near = np.abs(np.subtract(*np.indices((12, 12)))) <= band
    mass = 4 * np.eye(12) + near * np.random.default_rng(0).random((12, 12))
    options = {**DAE, "mass": sparse.csr_array(mass), "wrt": ("y0", "t1")}
    found = rka.sensitivities(lambda t, y: -y, (0, 2), np.ones(12), **options)
    right = expm(-2 * np.linalg.inv(mass))
    assert_close((found.d_y0, found.d_t1), (right, -np.linalg.solve(mass, right.sum(axis=1))), 1e-8)


def test_newtons_method_is_damped(native):
    def f(t, y):
        return [-y[0], np.arctan(y[1] - y[0]), np.exp(40 * y[2]) - 1 - y[0]]

    found = rka.solve(f, (0, 1), [1.0, 30.0, 2.0], **{**DAE, "mass": [1, 0, 0]})
    assert_close(found.y_final, np.array([1 / np.e, 1 / np.e, np.log1p(1 / np.e) / 40]), 1e-8)


def test_second_derivatives(native):
    def final(p, **options):
        return rka.solve(square_root, (0, 1), X[:2], p, **DAE, **options).y_final[1]

    assert_close(
        native.hessian(final, X[2:4]), np.array([[0, -0.5], [-0.5, -(2**0.5) / 4 / 4.5**1.5]]), 1e-7
    )
    with pytest.raises(NotImplementedError, match="A DAE has no second derivatives if"):
        native.hessian(lambda p: final(p, events=lambda t, y: y[1] - 2), X[2:4])


UNSOLVABLE = {
    "index 2": (lambda t, y: stacked(y, y[1], y[0] - 1 - t), [1.0, 1.0]),
    "no root": (lambda t, y: stacked(y, -y[0], y[1] * y[1] + y[0]), [1.0, 0.7]),
}


@pytest.mark.parametrize("name", UNSOLVABLE)
@pytest.mark.parametrize("backend", ["autograd", "torch", "native"], indirect=True)
def test_what_has_no_consistent_state(backend, name):
    f, start = UNSOLVABLE[name]
    with pytest.raises(rka.SolverError, match=r"no consistent state.*index is higher") as raised:
        rka.solve(f, (0, 1), backend.array(start), **DAE)
    assert (raised.value.status, raised.value.t) == (rka.Status.INCONSISTENT, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "dopri5"}, "Give method='rodas5p'"),
        ({"mass": [1, 0, 0]}, "2 by 2 matrix, or its diagonal"),
        ({"mass": [1, np.nan]}, "not finite"),
        ({"mass": lambda t, y: np.eye(2)}, "must be constant"),
        ({"mass": torch.ones(2, requires_grad=True), "backend": "torch"}, "must be constant"),
    ],
)
def test_a_bad_mass(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rka.solve(square_root, (0, 1), X[:2], X[2:4], **{**DAE, **options})


def test_a_traced_mass_is_refused():
    def final(mass):
        return rka.solve(square_root, (0, 1), jnp.ones(2), X[2:4], **{**DAE, "mass": mass}).y_final

    with pytest.raises(TypeError, match="must be constant"):
        jax.jit(final)(jnp.ones(2))
