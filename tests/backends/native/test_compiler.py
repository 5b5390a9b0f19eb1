"""Seeded random expressions, compiled, against NumPy and against complex steps through it."""

import numpy as np
import pytest

import rkadjoint as rka
from frameworks import assert_close
from oracle import complex_step
from rkadjoint.backend import find_adapter
from rkadjoint_native import Trace
from rkadjoint_native._kernels.evaluation import evaluate

pytestmark = pytest.mark.usefixtures("native")


def positive(x):
    return 1.5 + np.tanh(x)


def small(x):
    return 0.9 * np.tanh(x)


def real(x):
    """Branches look at this, so that a complex step goes the same way."""
    return x.real


OPERATIONS = [
    *(lambda a, b, f=f: f(a, b) for f in (np.add, np.subtract, np.multiply)),
    *(lambda a, b, f=f: f(small(a)) for f in (np.tan, np.arcsin, np.arccos, np.arctanh, np.exp)),
    *(lambda a, b, f=f: f(small(a)) for f in (np.sinh, np.cosh, np.expm1, np.exp2, np.square)),
    *(lambda a, b, f=f: f(positive(a)) for f in (np.sqrt, np.log, np.log2, np.log10, np.log1p)),
    *(lambda a, b, f=f: f(a) for f in (np.sin, np.cos, np.arctan, np.arcsinh, np.negative)),
    *(lambda a, b, n=n: positive(a) ** n for n in (-2, -1.5, -1, 0, 0.5, 1, 2, 3, 0.3, 9)),
    lambda a, b: np.arccosh(1 + positive(a)),
    lambda a, b: a / positive(b),
    lambda a, b: positive(a) ** small(b),
    lambda a, b: np.where(real(a) > 0.1, np.sqrt(a), b),
    lambda a, b: a if real(b[0]) < 0.2 else -b,
    lambda a, b: a - np.floor(real(a) + 0.123),
    lambda a, b: np.roll(a, 2) * b[::-1],
    lambda a, b: a * b[1] + a.mean(),
    lambda a, b: np.concatenate([a[1:], b[:1] * 0.5]),
    lambda a, b: np.cumsum(small(a)) / len(a),
    lambda a, b: np.outer(a, small(b)) @ small(a) / len(a),
    lambda a, b: np.tri(len(a), k=-1).T @ a / len(a),
]


def random_model(seed):
    random = np.random.default_rng(seed)
    steps = [
        (random.choice(OPERATIONS), *random.integers(max(k - 3, 0), k + 3, 2)) for k in range(14)
    ]

    def f(t, y, p):
        values = [y, p, y * t]
        for operation, a, b in steps:
            values.append(operation(values[a], values[b]))
        return np.tanh(values[-1] / 4) + np.sin(sum(values) / 20)

    return f, *random.normal(size=(2, random.choice([2, 5, 7, 16])))


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.steps_over_a_jump
def test_values_lanes_and_tangents(monkeypatch, seed):
    if seed % 2:
        monkeypatch.setattr("rkadjoint_native.policy.MOST_UNROLLED", 0)
        monkeypatch.setattr("rkadjoint_native.policy.SHORTEST_LOOP", 1)
    f, y0, p = random_model(seed)
    options = {"method": "euler", "dt": 1.0, "mode": "tangent" if seed % 3 == 0 else "adjoint"}
    found = rka.sensitivities(f, (0.5, 1.5), y0, p, lanes=16, **options)
    with np.errstate(invalid="ignore"):
        value = y0 + f(0.5, y0, p)
        exact = y0 + f(0.5, np.longdouble(y0), np.longdouble(p))
        # Some expressions magnify rounding, in NumPy's doubles as in ours.
        assert_close(found.value, exact, 1e-13 + 2 * np.abs(value - exact).max())
        assert_close(found.d_y0, complex_step(lambda y: y + f(0.5, y, p + 0j), y0), 1e-11)
        assert_close(found.d_params, complex_step(lambda p: f(0.5, y0 + 0j, p), p), 1e-11)


@pytest.mark.parametrize("seed", range(40, 46))
@pytest.mark.steps_over_a_jump
def test_second_derivatives(native, seed):
    f, y0, p = random_model(seed)
    found = native.hessian(
        lambda p: rka.solve(f, (0.5, 1.5), y0, p, method="euler", dt=1).y_final[0], p
    )
    with np.errstate(invalid="ignore"):
        rows = [
            [complex_step(lambda p: f(0.5, y0 + 0j, p)[0], p + h * unit) for unit in np.eye(len(p))]
            for h in (1e-5, -1e-5)
        ]
    assert_close(found, np.subtract(*rows) / 2e-5, 1e-6)


SPECIAL = np.array([-np.inf, -7.5, -2, -1, -0.5, -0.0, 0.0, 0.5, 1, 2, 2.5, 1e300, np.inf, np.nan])


BINARY = (
    "power maximum minimum fmax fmin remainder fmod hypot arctan2 copysign heaviside less "
    "greater_equal not_equal logical_and logical_xor logaddexp floor_divide"
)


@pytest.mark.parametrize("name", BINARY.split())
def test_special_values_go_as_in_numpy(name):
    a, b = (x.ravel() for x in np.meshgrid(SPECIAL, SPECIAL))
    if name in ("floor_divide", "logaddexp", "power"):
        a, b = (np.where(np.isinf(x), 3.0, x) for x in (a, b))
    assert_as_in_numpy(getattr(np, name), a, b)


def assert_as_in_numpy(function, *arrays, rtol=1e-14):
    tape, output, *_ = Trace(find_adapter("autograd"), arrays, np.dtype(float)).record(function)
    with np.errstate(all="ignore"):
        right = function(*arrays)
    found = evaluate(tape.graph(output), [*arrays, tape.numbers])
    np.testing.assert_allclose(found, right, rtol, atol=1e-323)


@pytest.mark.parametrize("function", [np.exp, np.tanh])
def test_functions_of_whole_vectors_are_right_to_a_few_ulps(function):
    sizes = np.r_[np.geomspace(1e-320, 1, 2000), np.linspace(0, 40, 4000), np.arange(700, 750, 0.1)]
    assert_as_in_numpy(function, np.r_[SPECIAL, sizes, -sizes], rtol=1e-15)


@pytest.mark.parametrize("exponent", [-8, -2.5, -1, 0, 0.3, 1, 1.5, 3, 8, 8.5, np.nan])
def test_one_exponent_for_a_whole_vector(exponent):
    bases = np.tile(SPECIAL[1:], 3)
    assert_as_in_numpy(np.power, bases, np.full(len(bases), float(exponent)))


@pytest.mark.parametrize("exponent", [-4, -1.5, -0.5, 0, 0.5, 1, 2, 2.5, 3, 4, 4.5, 5])
@pytest.mark.parametrize("size", [1, 39])
def test_a_constant_exponent_gives_the_bits_of_one_that_is_data(exponent, size):
    def values(function, *arrays):
        tape, output, *_ = Trace(find_adapter("autograd"), arrays, np.dtype(float)).record(function)
        return evaluate(tape.graph(output), [*arrays, tape.numbers])

    for bases in np.tile(SPECIAL[1:], 3).reshape(-1, size)[:13]:
        as_data = values(np.power, bases, np.full(size, float(exponent)))
        np.testing.assert_array_equal(values(lambda x: x**exponent, bases), as_data)


def test_a_new_exponent_that_the_model_closes_over_is_seen():
    def f(t, y, k):
        return -k * y**exponent

    for exponent in (2, 3, 1.5, 2.2, 2):
        found = rka.sensitivities(f, (0, 1), 1.0, 0.5, rtol=1e-10)
        inner = 1 + (exponent - 1) * 0.5
        assert_close(found.value, inner ** (1 / (1 - exponent)), 1e-8)
        assert_close(found.d_params, -(inner ** (exponent / (1 - exponent))), 1e-8)


@pytest.mark.parametrize(
    "hill", [lambda x, k: 1 / (1 + (k / x) ** 2), lambda x, k: 1 / (1 + k**2 / x**2)]
)
def test_a_whole_power_beside_a_pole_has_its_derivative(hill):
    def f(t, y, k):
        return np.array([-(y[0] ** 2), hill(y[0], k) - k * y[1]])

    with np.errstate(divide="ignore"):
        found = rka.sensitivities(f, (0, 1), np.array([0.0, 1.0]), 0.5, rtol=1e-10)
    assert_close(found.d_params, np.array([0, -np.exp(-0.5)]), 1e-8)
    assert_close(found.d_y0, np.diag([1, np.exp(-0.5)]), 1e-8)


@pytest.mark.parametrize("count", [2, 3, 11])
def test_like_functions_of_single_numbers_may_share_a_vector(count):
    def f(x):
        rates = [np.exp(x[k] / x[k - 1]) for k in range(count)]
        return [np.sin(rates[k]) + np.log(rates[k - 1]) * x[k] ** -1.5 for k in range(count)]

    assert_as_in_numpy(lambda x: np.array(f(x)), np.linspace(1, 2, count), rtol=1e-13)


def test_no_key_leads_a_loop_out_of_its_table():
    knots = np.linspace(-2, 2, 7)
    keys = np.tile([*SPECIAL, -1e300, 2.0**63], 4)
    assert_as_in_numpy(lambda x: np.interp(x, knots, np.exp(knots)), keys)
