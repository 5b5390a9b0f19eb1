"""`solve` under each framework's own transformations."""

import numpy as np

import rkadjoint as rka
from frameworks import assert_close
from models import PARAMS, SPAN, TIGHT, Y0, decay, pendulum
from oracle import complex_step, frozen_solve

GRID = np.linspace(*SPAN, 7)
T_EVAL = [0.5, 1.7]


def outputs(x):
    return rka.solve(pendulum, SPAN, x[:2], x[2:], grid=GRID, t_eval=T_EVAL).ys


def frozen_outputs(x):
    return frozen_solve(pendulum, "dopri5", GRID, x[:2], x[2:], T_EVAL)[1]


X = np.concatenate([Y0, PARAMS])


def test_jacobian_and_jvp(backend):
    right, direction = complex_step(frozen_outputs, X), np.arange(5.0) - 1
    assert_close(backend.jacobian(outputs, X), right, 1e-11)
    assert_close(backend.jvp(outputs, X, direction), right @ direction, 1e-11)


def test_the_hessian_is_exact_for_the_frozen_steps(backend):
    def loss(solver):
        return lambda x: rka.namespace(x).sum(solver(x) ** 3) * x[4]

    def gradient(x):
        return complex_step(loss(frozen_outputs), x)

    # An eighth-order difference of the complex-step gradient.
    weights, h = np.array([4 / 5, -1 / 5, 4 / 105, -1 / 280]), 0.01
    right = [
        sum(
            w * (gradient(X + k * h * e) - gradient(X - k * h * e))
            for k, w in enumerate(weights, 1)
        )
        / h
        for e in np.eye(5)
    ]
    assert_close(backend.hessian(loss(outputs), X), np.array(right), 1e-10)


def test_second_derivatives_by_the_times(backend):
    def solved(x):
        solution = rka.solve(
            lambda t, y, k: -k * t * y,
            (x[0], x[2]),
            x[3],
            x[4],
            t_eval=x[1:2],
            **TIGHT,
            **backend.short_code,
        )
        return solution.ys[0] * solution.y_final

    def closed_form(x):
        return x[3] ** 2 * rka.namespace(x).exp(-x[4] * (x[1] ** 2 + x[2] ** 2 - 2 * x[0] ** 2) / 2)

    x = np.array([0.3, 0.7, 1.2, 1.5, 0.8])
    assert_close(backend.hessian(solved, x), backend.hessian(closed_form, x), 1e-7)


def test_values_that_f_closes_over(backend):
    def final(x):
        rates = {"decay": [x]}
        y0 = backend.array(1.0)
        return rka.solve(
            lambda t, y: -rates["decay"][0] * y, (0, 9.9), y0, checkpoints=2, **TIGHT
        ).y_final

    assert_close(backend.grad(final, 0.01), -8.9668528, 1e-8)
    assert_close(backend.jvp(final, 0.01, 1.0), -8.9668528, 1e-8)
    assert_close(backend.hessian(final, 0.01), 9.9 * 8.9668528, 1e-8)


def test_a_value_that_only_a_later_branch_closes_over(eager):
    def final(x):
        def f(t, y):
            return -y if t < 1 else -x * y

        return rka.solve(f, (0, 2), eager.array(1.0), jumps=[1], **TIGHT).y_final

    assert_close(eager.grad(final, 0.5), -np.exp(-1.5), 1e-8)


def test_one_solve_after_another(backend):
    def final(rate):
        middle = rka.solve(decay, (0, 1), 2.0, rate, **TIGHT).y_final
        return rka.solve(decay, (1, 3), middle**2, rate, **TIGHT).y_final

    assert_close(backend.grad(final, 0.5), -16 * np.exp(-2), 1e-8)
