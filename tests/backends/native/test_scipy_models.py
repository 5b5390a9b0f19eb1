"""Models written for `solve_ivp` run unchanged, and agree with SciPy and with differences of it."""

import math
from collections import namedtuple
from dataclasses import dataclass
from functools import partial
from math import exp, sin
from types import SimpleNamespace

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from numpy import cos, zeros
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline, interp1d

import rkadjoint as rka
from frameworks import assert_close
from oracle import frozen_solve

Y0, PARAMS, SPAN = np.array([0.9, -0.4, 0.3]), np.array([0.7, 1.3, 0.45]), (0.0, 2.0)
MATRIX = np.array([[-1.0, 0.5, 0.0], [0.25, -2.0, 0.5], [0.0, 0.75, -0.5]])
KNOTS, HEIGHTS = [0.0, 0.5, 1.2, 1.7], [1.0, -1.0, 0.5, 2.0]
SPARSE, OLD_SPARSE = scipy.sparse.csr_array(MATRIX), scipy.sparse.csc_matrix(MATRIX)
SPLINE, LINE = CubicSpline(KNOTS, HEIGHTS), interp1d(KNOTS, HEIGHTS, fill_value="extrapolate")


def assigned(t, y, p):
    dy = np.zeros(len(y))
    dy[0] = -p[0] * y[0] + math.sin(t)
    dy[1:] = y[:-1] - p[1] * y[1:]
    dy[-1] += p[2] * math.exp(-y[0])
    dy *= 2
    return dy


def imported_names(t, y, p):
    dy = zeros(3)
    for i in range(3):
        dy[i] = exp(-(y[i] ** 2)) * sin(p[i] * t) - cos(y[i - 1])
    return dy


def imports_inside(t, y, p):
    from math import tanh

    import numpy

    dy = numpy.empty_like(y)
    dy[:] = [tanh(float(x)) for x in p * y[::-1]]
    return dy


def branches(t, y, p):
    if t < 0.5:
        drive = p[0]
    elif t < 1.5 and y[0] > 0.7:
        drive = -math.sqrt(y[0] - 0.7)
    else:
        drive = 0
    return [drive - max(y[0], 0.5), min(y[1], p[1] * y[2], 0.1), abs(y[1]) - p[2] * y[2]]


def doses(t, y, p):
    inflow = 0.0
    for start in np.arange(0.05, 2, 0.1):
        if start <= t < start + 0.05:
            inflow += p[0]
    return np.array([inflow, y[0], y[1]]) - p[1] * y


def changes_its_own_time(t, y, p):
    t %= 0.75
    return (p[0] if t < 0.4 else -p[1]) * y


def guarded(t, y, p):
    assert np.all(np.isfinite(y))
    if y[0] > 100:
        raise ValueError("The population has exploded.")
    return -p * y


def views(t, y, p):
    dy = np.ones((2, 2))
    top, flat = dy[0], dy.ravel()
    top *= p[:2] * y[1:]
    flat[2] = -y[0] * p[2]
    return flat[:3]


def masks(t, y, p):
    flux = p * y
    flux[flux < 0] = 0
    return -flux + np.where((y > 0.5) | (t > 1), 0.1, y**2) + (y[0] > 0.6) * p[0]


def matrix_of_expressions(t, y, p):
    rates = np.array([[-p[0], 0, y[2]], [p[0], -p[1], 0], [0, p[1], -p[2]]], dtype=float)
    return rates.dot(y)


def scattered(t, y, p):
    dy, coupling = np.zeros(3), np.eye(3)
    np.add.at(dy, [0, 2, 0], p * y)
    np.fill_diagonal(coupling, -p)
    return coupling @ dy


class Cell:
    leak = 0.2

    def __init__(self):
        self.gains = {"slow": np.array([1.0, 0.5, 0.25])}

    @property
    def gain(self):
        return self.gains["slow"]

    @staticmethod
    def opening(v):
        return 1 / (1 + math.exp(-v))

    def current(self, y):
        dy = self.gain.copy()
        dy[0] *= self.opening(y[0])
        return dy


class DrivenCell(Cell):
    def current(self, y):
        return super().current(y) + math.cos(y[1]) * Cell.opening(y[2])

    def __call__(self, t, y, p):
        return p * self.current(y) - self.leak * y


@dataclass(frozen=True)
class Reaction:
    source: int
    law: object

    def rate(self, y):
        return self.law(y[self.source])


REACTIONS = [Reaction(2, math.atan), Reaction(0, lambda x: math.log(2 + x)), Reaction(1, abs)]
Rates = namedtuple("Rates", "a b c")
LAWS = SimpleNamespace(decay=lambda x: -math.tanh(x))


def with_a_keyword(t, y, p, *, scale):
    rates = Rates(*p)
    return scale * rates.a * y[0], -rates.b * y[1], math.hypot(rates.c, y[2])


MODELS = {
    **{
        f.__name__: f
        for f in (
            *(assigned, imported_names, imports_inside, branches, doses, changes_its_own_time),
            *(guarded, views, masks, matrix_of_expressions, scattered),
        )
    },
    "an object": DrivenCell(),
    "a method": DrivenCell().__call__,
    "a partial": partial(with_a_keyword, scale=-0.5),
    "objects in a list": lambda t, y, p: [
        -k * r.rate(y) for k, r in zip(p, REACTIONS, strict=True)
    ],
    "functions in a namespace": lambda t, y, p: p * [LAWS.decay(x) for x in y],
    "interp": lambda t, y, p: np.interp(t, KNOTS, HEIGHTS) * p - np.interp(y, KNOTS, HEIGHTS),
    "interp of parameters": lambda t, y, p: np.interp(t, [0.2, 1, 1.6], p, right=0.1) - y,
    "splines": lambda t, y, p: SPLINE(t) * p - LINE(y) + SPLINE(y[0], 1),
    "an index that varies": lambda t, y, p: p[int(t)] * np.array(HEIGHTS)[int(1.9 * t)] - y,
    "searchsorted": lambda t, y, p: p[np.searchsorted([0.6, 1.1], t)] * y,
    "dot and outer": lambda t, y, p: np.dot(MATRIX, y) - np.outer(y, p).sum(axis=0) * np.dot(y, p),
    "diff and pad": lambda t, y, p: p * np.diff(np.pad(y, 1), 2) + np.diff(y, prepend=t),
    "clip": lambda t, y, p: -np.clip(p * y, -0.3, 0.4) - y.clip(0, None) ** 2,
    "cross and norm": lambda t, y, p: np.cross(y, p) - y / np.linalg.norm(y),
    "solve": lambda t, y, p: np.linalg.solve(np.diag(y) + np.roll(np.diag(4 + p), 1, 0), -y),
    "inv and det": lambda t, y, p: (
        np.linalg.inv(MATRIX - np.diag(p)) @ y * np.linalg.det(np.diag([*p, t]) + 0.1)
    ),
    "sparse": lambda t, y, p: p[0] * SPARSE @ y + OLD_SPARSE * (p * y) + (y @ SPARSE.T) * p[1],
    "sparse made inside": lambda t, y, p: scipy.sparse.diags([1.0, -2, 1], [-1, 0, 1], (3, 3)).dot(
        p * y
    ),
    "special": lambda t, y, p: scipy.special.expit(p * y) - scipy.special.erf(y),
    "joining": lambda t, y, p: np.r_[y[1:], -p[0]] + np.append(t, p[1:]) * np.hstack([y[2], y[:2]]),
    "reductions": lambda t, y, p: (
        np.cumsum(p * y) * y.mean() - np.prod(y) + y.max() - np.std(p * y) - y
    ),
    "polynomials": lambda t, y, p: -np.polyval(p, y) + np.convolve(y, [0.1, 0.2, 0.1], "same"),
    "einsum": lambda t, y, p: np.einsum("ij,j,i->i", MATRIX, y, p),
    "select": lambda t, y, p: np.select([y < 0, y < 0.5], [p, -y], t) * np.heaviside(t - 0.3, 0.5),
    "sorting": lambda t, y, p: -p * sorted(y) + np.argmax(y),
    "autograd.numpy": lambda t, y, p: anp.array([anp.sin(y[1]), *anp.tanh(p * y)[:2]]),
}


def differences(function, x, h=1e-6):
    return np.stack([(function(x + d) - function(x - d)) / (2 * h) for d in h * np.eye(len(x))], -1)


@pytest.mark.parametrize("engine", ["native", "framework"])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.steps_over_a_jump
def test_values_and_derivatives_on_one_grid(name, engine):
    f, grid = MODELS[name], np.linspace(*SPAN, 14)

    def final(y0=Y0, p=PARAMS):
        return frozen_solve(lambda *x: np.asarray(f(*x)), "rk4", grid, y0, p)[0]

    found = rka.sensitivities(f, SPAN, Y0, PARAMS, method="rk4", grid=grid, engine=engine)
    assert_close(found.value, final(), 1e-13)
    assert_close(found.d_y0, differences(final, Y0), 1e-7)
    assert_close(found.d_params, differences(lambda p: final(p=p), PARAMS), 1e-7)


def lorenz(t, y, sigma, rho, beta):
    x, v, z = y
    return np.array([sigma * (v - x), x * (rho - z) - v, x * v - beta * z])


def test_scipys_args():
    arguments, tight = (lorenz, (0, 1), [1, 1, 1]), {"rtol": 1e-11, "atol": 1e-11}

    def by_scipy(args):
        return solve_ivp(*arguments, args=tuple(args), method="DOP853", **tight).y[:, -1]

    args = np.array([10.0, 28.0, 8 / 3])
    right = differences(by_scipy, args, 1e-4)
    found = rka.sensitivities(*arguments, args=tuple(args), **tight)
    assert_close(found.value, by_scipy(args), 1e-8)
    assert_close(np.stack(found.d_params, -1), right, 1e-6)
    gradient = autograd.grad(lambda p: rka.solve(*arguments, args=p, **tight).y_final[2])
    assert_close(gradient(args), right[2], 1e-6)
    assert_close(np.array(gradient(tuple(args))), right[2], 1e-6)


@pytest.mark.parametrize(
    "terminal",
    [lambda y0, y, k, c: c * y, lambda y0, y, args: args[1] * y],
    ids=["spread", "whole"],
)
def test_costs_and_jumps_take_args_too(backend, terminal):
    found = rka.sensitivities(
        lambda t, y, k, c: -k * y,
        (0, 1),
        backend.array(1.0),
        args=(1.0, 2.0),
        cost=rka.Cost(terminal),
        jumps=lambda k, c: [k / c],
    )
    assert_close(found.d_params, (-2 / np.e, 1 / np.e), 1e-5)


def test_a_cost_written_for_scipy_over_many_outputs():
    times = np.linspace(0, 2, 3000)
    data = np.cos(times)

    def misfit(ts, ys, k):
        return np.sum((ys[:, 0] - data) ** 2) + math.log(k)

    cost = rka.Cost(observed=misfit, running=lambda t, y, k: math.fabs(y[0]))
    found = rka.sensitivities(
        lambda t, y, k: [-k * y[0]], (0, 2), [1.0], 0.5, t_eval=times, cost=cost, rtol=1e-10
    )
    y = np.exp(-0.5 * times)
    assert found.solution.engine == "native"
    assert_close(found.d_params, np.sum(-2 * (y - data) * times * y) + 2 + 8 / np.e - 4, 1e-7)


@pytest.mark.parametrize(
    "kind", ["previous", "next", "nearest", "nearest-up", "zero", "slinear", "cubic"]
)
@pytest.mark.parametrize("fill", ["extrapolate", (3.0, 4.0)])
@pytest.mark.steps_over_a_jump
def test_every_kind_of_interp1d(kind, fill):
    curve = interp1d(KNOTS, HEIGHTS, kind, bounds_error=False, fill_value=fill)
    points = np.array([-0.5, 0.25, 0.7, 1.6, 2.0, *KNOTS])
    points = points[np.isfinite(curve(points))]
    options = {"method": "euler", "dt": 1.0, "engine": "native"}
    found = rka.solve(lambda t, y: curve(y), (0, 1), points, **options).y_final
    assert_close(found - points, curve(points), 1e-13)
