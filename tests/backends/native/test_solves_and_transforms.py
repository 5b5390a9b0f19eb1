"""Linear systems and Fourier transforms in a model, which stay whole in its graph."""

import numpy as np
import pytest

import rkadjoint as rka
from frameworks import assert_close
from oracle import complex_step
from rkadjoint_native import policy

PARAMS = np.array([0.7, 1.3])
ONE_STEP = {"method": "euler", "dt": 1.0, "engine": "native"}


def table(*shape):
    """Numbers without a pattern, which make a matrix that needs pivoting."""
    return np.cos(np.arange(np.prod(shape)) ** 2.0).reshape(shape)


def matrix_of(y, p):
    n = len(y)
    return table(n, n) / n + p[0] * np.roll(np.diag(2 + y**2), 1, 0) + p[1] * np.outer(y, y) / n


SYSTEMS = {
    "a vector": lambda y, p: np.linalg.solve(matrix_of(y, p), np.sin(p[0] * y)),
    "a constant side": lambda y, p: np.linalg.solve(matrix_of(y, p), table(len(y))),
    "one number for a side": lambda y, p: np.linalg.solve(
        matrix_of(y, p), np.stack([y[0]] * len(y))
    ),
    "several sides": lambda y, p: (
        np.linalg.solve(matrix_of(y, p).T, np.outer(y, p))[:, 1] * np.cos(y)
    ),
    "two solves": lambda y, p: np.linalg.solve(
        matrix_of(y, p), np.linalg.solve(matrix_of(y, p), y)
    ),
    "an inverse": lambda y, p: y @ np.linalg.inv(matrix_of(y, p)),
    "a stack": lambda y, p: np.linalg.solve(
        np.stack([matrix_of(y, p), matrix_of(2 * y, p[::-1])]), np.outer(y, p)
    ).sum(axis=(0, 2)),
}


def slope_and_derivatives(function, y, mode, **options):
    def f(t, y, p):
        return function(y, p)

    found = rka.sensitivities(f, (0, 1), y, PARAMS, mode=mode, **ONE_STEP | options)
    return found.value - y, found.d_y0 - np.eye(len(y)), found.d_params


def by_complex_step(function, y):
    by_y = complex_step(lambda y: function(y, PARAMS), y)
    return function(y, PARAMS), by_y, complex_step(lambda p: function(y, p), PARAMS)


@pytest.mark.parametrize("mode", ["adjoint", "tangent"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_a_system_and_its_derivatives(name, mode):
    y = table(11)
    found = slope_and_derivatives(SYSTEMS[name], y, mode)
    assert_close(found, by_complex_step(SYSTEMS[name], y), 1e-12)


@pytest.mark.parametrize("rows", [policy.LARGEST_ELIMINATED, policy.LARGEST_ELIMINATED + 1, 120])
def test_on_both_sides_of_elimination(rows):
    y = table(rows)
    found = slope_and_derivatives(SYSTEMS["a vector"], y, "adjoint")
    assert_close(found, by_complex_step(SYSTEMS["a vector"], y), 1e-12)


def test_a_complex_system():
    def in_complex_numbers(y, p):
        solved = np.linalg.solve(matrix_of(y, p) + 1j * np.diag(y), y - 2j * p[0])
        return solved.real * solved.imag

    def in_real_numbers(y, p):
        matrix = np.block([[matrix_of(y, p), -np.diag(y)], [np.diag(y), matrix_of(y, p)]])
        solved = np.linalg.solve(matrix, np.concatenate([y, -2 * p[0] + 0 * y]))
        return solved[: len(y)] * solved[len(y) :]

    y = table(9)
    found = slope_and_derivatives(in_complex_numbers, y, "adjoint")
    assert_close(found, by_complex_step(in_real_numbers, y), 1e-12)


def relaxation(t, y, p):
    return np.linalg.solve(matrix_of(y, p), np.roll(-y, 1))


@pytest.mark.parametrize("method", ["dopri5", "rodas5p"])
def test_a_whole_solve_agrees_with_autograd(method):
    options = {"method": method, "dt": 0.25}
    found, right = (
        rka.sensitivities(relaxation, (0, 1), table(8), PARAMS, engine=engine, **options)
        for engine in ("native", "framework")
    )
    assert_close((found.d_y0, found.d_params), (right.d_y0, right.d_params), 1e-11)


def test_members_side_by_side_have_their_own_factors(monkeypatch):
    monkeypatch.setattr(policy, "MOST_SIDE_BY_SIDE", 10_000)
    monkeypatch.setattr(policy, "FEWEST_MEMBERS", 0)
    members = PARAMS + 0.2 * table(9, 2)

    def derivatives(params, **options):
        options |= {"dt": 0.5, "method": "rk4", "engine": "native"}
        cost = rka.Cost(terminal=lambda t, y, p: np.sum(y**2))
        return rka.sensitivities(
            relaxation, (0, 1), table(8), params, cost=cost, **options
        ).d_params

    right = np.array([derivatives(params) for params in members])
    assert_close(derivatives(members, batch="params"), right, 1e-12)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_system_in_each_framework(every_engine, dtype):
    rows = 10
    matrix, y0 = every_engine.array((table(rows, rows).astype(dtype), table(rows).astype(dtype)))

    def f(t, y, p):
        xp = rka.namespace(y)
        return xp.linalg.solve(p + 9 * xp.eye(rows, dtype=y.dtype), -y)

    def exact(p):
        return table(rows) - np.linalg.solve(p + 9 * np.eye(rows), table(rows))

    found = rka.sensitivities(f, (0, 1), y0, matrix, method="euler", dt=1.0)
    right = complex_step(exact, table(rows, rows))
    assert_close(found.d_params, right, 100 * np.finfo(dtype).eps)


def test_a_singular_matrix_fails_the_solve():
    def f(t, y):
        return np.linalg.solve(np.diag(y) * np.maximum(0.5 - t, 0), -y)

    with pytest.raises(rka.SolverError):
        rka.solve(f, (0, 1), np.ones(8), dt=0.25, method="euler", engine="native")


LENGTHS = [
    policy.LARGEST_RADIX,
    policy.LARGEST_RADIX + 1,
    90,
    251,
    policy.LARGEST_DIRECT_TRANSFORM + 1,
    2 * 263,
    2**14,
]


@pytest.mark.parametrize("length", LENGTHS)
def test_a_spectral_filter_and_its_gradient(length):
    gains = np.exp(-np.linspace(0, 3, length // 2 + 1) + 0.4j)
    weights = np.sin(np.arange(length) / 7)

    def filtered(y, gains):
        return np.fft.irfft(gains * np.fft.rfft(y), length)

    y0 = table(length)
    cost = rka.Cost(terminal=lambda t, y, p: np.sum(weights * y))
    found = rka.sensitivities(
        lambda t, y, p: p * filtered(y, gains), (0, 1), y0, 2.0, cost=cost, **ONE_STEP
    )
    assert_close(found.solution.y_final, y0 + 2 * filtered(y0, gains), 1e-13)
    # The transpose of a filter has the conjugate gains.
    assert_close(found.d_y0, weights + 2 * filtered(weights, gains.conj()), 1e-13)
