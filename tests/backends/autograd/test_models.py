"""Models as NumPy's, SciPy's and autograd's users write them: right on both engines, or refused."""

import math
from functools import cached_property
from unittest.mock import Mock

import autograd
import autograd.numpy as anp
import autograd.scipy.special
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.special
from autograd.extend import defvjp, primitive
from autograd.tracer import isbox

import rkadjoint as rka
from frameworks import assert_close
from oracle import frozen_solve

XP = rka.namespace(0.0)
Y0, PARAMS, GRID = np.array([0.9, -0.4, 0.3]), np.array([0.7, 1.3, 0.45]), np.linspace(0, 1, 4)
MATRIX = np.array([[-1.0, 0.5, 0.0], [0.25, -2.0, 0.5], [0.0, 0.75, -0.5]])
SPARSE, OLD_SPARSE = sp.csr_array(MATRIX), sp.csc_matrix(MATRIX)

on_both_engines = pytest.mark.parametrize("engine", ["auto", "framework"])
even_if_declined = pytest.mark.parametrize(
    "engine", [pytest.param("auto", marks=pytest.mark.falls_back), "framework"]
)


def differences(function, x, h=1e-6):
    return np.stack([(function(x + d) - function(x - d)) / (2 * h) for d in h * np.eye(len(x))], -1)


def aliased(t, y, p):
    def add_forcing(dy):
        dy += t * p

    dy = -p * y
    add_forcing(dy)
    return dy


def in_a_late_branch(t, y, p):
    if t < 0.5:
        return -p * y
    return np.array([[-p[0], 0, 0], [p[0], -p[1], 0], [0, p[1], 0]]) @ y


def with_out(t, y, p):
    dy = np.empty_like(y)
    np.multiply(p, y, out=dy)
    np.negative(dy[1:], out=dy[1:])
    return dy


def through_split_views(t, y, p):
    dy = np.zeros(3)
    head, tail = np.split(dy, [1])
    head[:], tail[:] = -p[0] * y[0], p[1:] * y[:2]
    return dy


def swapped(t, y, p):
    x = p * y
    x[0], x[1] = x[1], x[0]
    x[1:] = x[:-1]
    return x


@primitive
def skips_zeros(x):
    return np.sin(x)


defvjp(skips_zeros, lambda _, x: lambda bar: bar * anp.cos(x) if anp.any(bar) else anp.zeros(3))

MODELS = {
    **{f.__name__: f for f in (aliased, in_a_late_branch, with_out, through_split_views, swapped)},
    "eigenvectors": lambda t, y, p: XP.linalg.eigh(XP.diag(y) + XP.outer(p, p))[1][:, 0] ** 2,
    "a rule that skips zeros": lambda t, y, p: -skips_zeros(p * y),
    "padded fft": lambda t, y, p: -p * anp.fft.irfft(anp.fft.rfft(y, n=8), n=8)[:3],
    "repeat": lambda t, y, p: -anp.repeat(anp.outer(y, p), 3, axis=-1)[:, 4],
    "pad": lambda t, y, p: p * XP.diff(XP.pad(y, 1), 2),
    "interp": lambda t, y, p: XP.interp(t, [0.0, 0.4, 1], p) - anp.interp(y, [-1.0, 0, 1], p),
    "concatenate": lambda t, y, p: XP.concatenate([(p * y)[1:], [0.0]]) + anp.append(y[1:], p[0]),
    "full_like": lambda t, y, p: -anp.full_like(y, p[0]) * y,
    "a keyword": lambda t, y, p: -anp.clip(y, a_min=p[2] - 0.3, a_max=p[0]),
    "lists": lambda t, y, p: anp.dot([[p[0], 0, 0], [0, p[1], 1], [1, 0, p[2]]], y),
    "a list summed": lambda t, y, p: -anp.sum([p * y, y**2], axis=0) * anp.prod([p[0], y[0]]),
    "an array of objects": lambda t, y, p: anp.exp(-y) * np.array([p[0], 1.0, p[2]]),
    "an array returned": lambda t, y, p: np.array([y[1], -p[0] * y[0], 1.0]),
    "integers": lambda t, y, p: -(3 * p).astype(int) * p * y,
    "numpy's where": lambda t, y, p: np.where(y > 0, -p * y, y**2),
    "gradient": lambda t, y, p: -p * np.gradient(y, 0.5),
    "vectorize": lambda t, y, p: np.vectorize(lambda a, b: a * b if a > 0 else -b)(y, p),
    "piecewise": lambda t, y, p: np.piecewise(y, [y < 0, y >= 0], [lambda x: -x, np.sin]) * p,
    "softmax": lambda t, y, p: scipy.special.softmax(p * y) - scipy.special.logsumexp(y),
    "bessel": lambda t, y, p: scipy.special.j0(p * y) * scipy.special.gamma(p),
    "broadcast beta": lambda t, y, p: -autograd.scipy.special.beta(p[0], 1 + y**2) * y,
    "a potential": lambda t, y, p: -autograd.grad(lambda x: anp.sum(p * x**4))(y),
    "complex inside": lambda t, y, p: (p * np.exp(1j * y)).imag + abs(complex(y[0], p[0])),
    "rounding": lambda t, y, p: -p * y * (math.floor(3 * p[0]) + round(p[1]) + int(p[1])),
    "formatted": lambda t, y, p: -p * y * len(f"{y[0]:.1f}"[:1]),
    "a copied constant": lambda t, y, p: (lambda a: a.__setitem__((0, 0), -p[0]) or a @ y)(
        MATRIX.copy()
    ),
    "sparse": lambda t, y, p: SPARSE @ (p * y) + OLD_SPARSE.dot(y) + y @ SPARSE,
    "sparse sums": lambda t, y, p: (p[0] * SPARSE - SPARSE.T / p[1] + sp.eye_array(3)) @ y,
    "sparse diagonals": lambda t, y, p: sp.diags([p, -y[:2]], [0, 1]).tocsr() @ y,
    "sparse products": lambda t, y, p: -(OLD_SPARSE.T * sp.diags(p) * OLD_SPARSE) * y,
    "sparse triplets": lambda t, y, p: sp.csr_array((p, ([0, 2, 0], [1, 0, 1])), (3, 3)).T @ y,
    "sparse on columns": lambda t, y, p: (sp.diags_array(p) @ SPARSE @ np.outer(y, p))[:, 1],
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.steps_over_a_jump
def test_a_model_on_the_frameworks_engine(name):
    check(MODELS[name], "framework")


@pytest.mark.parametrize("name", [name for name in MODELS if "sparse" in name] + ["gradient"])
def test_a_model_on_the_native_engine(name):
    check(MODELS[name], "native", modes=["adjoint"])


def check(f, engine, modes=("adjoint", "tangent")):
    options = {"method": "rk4", "grid": GRID, "engine": engine}

    def final(y0=Y0, p=PARAMS):
        return frozen_solve(lambda *x: np.asarray(f(*x)), "rk4", GRID, y0, p)[0]

    for mode in modes:
        found = rka.sensitivities(f, (0, 1), Y0, PARAMS, mode=mode, **options)
        assert_close(found.value, final(), 1e-13)
        assert_close(found.d_y0, differences(final, Y0), 1e-7)
        assert_close(found.d_params, differences(lambda p: final(p=p), PARAMS), 1e-7)


@pytest.mark.parametrize("name", ["eigenvectors", "in_a_late_branch", "with_out", "sparse sums"])
@pytest.mark.parametrize("closed_over", [False, True])
@pytest.mark.steps_over_a_jump
def test_a_hessian(name, closed_over):
    def loss(p):
        f = (lambda t, y, _: MODELS[name](t, y, p)) if closed_over else MODELS[name]
        return rka.solve(f, (0, 1), Y0, p, method="heun", dt=0.5, engine="framework").y_final[1]

    assert_close(autograd.grad(loss)(PARAMS), differences(loss, PARAMS), 1e-7)
    assert_close(autograd.hessian(loss)(PARAMS), differences(autograd.grad(loss), PARAMS), 1e-7)


@on_both_engines
def test_a_sparse_matrix_in_params(engine):
    def f(t, y, params):
        return params["k"] * (params["matrix"] @ y)

    found, dense = (
        rka.sensitivities(f, (0, 1), Y0, {"k": 0.5, "matrix": matrix}, dt=0.25, engine=engine)
        for matrix in (SPARSE, MATRIX)
    )
    right = scipy.linalg.expm(0.5 * MATRIX)
    assert_close(found.d_y0, right, 1e-6)
    assert_close(found.d_params["k"], MATRIX @ right @ Y0, 1e-5)
    assert found.d_params["matrix"] is None
    assert_close(found.value, dense.value, 1e-14)


@on_both_engines
def test_a_list_joined_to_the_product_with_a_large_parameter(engine):
    def f(t, y, weights):
        return XP.concatenate([XP.tanh(weights @ y[:20]), [0.0]])

    random = np.random.default_rng(0)
    weights, direction, y0 = *random.normal(size=(2, 20, 20)) / 5, random.normal(size=21)
    found = rka.sensitivities(f, (0, 1), y0, weights, method="rk4", grid=GRID, engine=engine)
    right = frozen_solve(f, "rk4", GRID, y0 + 0j, weights + 1e-30j * direction)[0].imag / 1e-30
    assert_close(np.tensordot(found.d_params, direction), right, 1e-12)


def test_a_large_model_written_for_scipy():
    size = 200
    line = sp.diags([1.0, -2, 1], [-1, 0, 1], (size, size))
    laplacian = sp.kronsum(line, line).tocsr()

    def f(t, u, k):
        du = np.zeros(size * size)
        du += k * (laplacian @ u)
        du.reshape(size, size)[0] -= 0 * k
        return du

    wave = np.sin(np.pi * 50 * np.arange(1, size + 1) / (size + 1))
    u0, rate = np.outer(wave, wave).ravel(), 4 * np.cos(np.pi * 50 / (size + 1)) - 4
    found = autograd.grad(lambda k: rka.solve(f, (0, 1), u0, k).y_final[0])(0.1)
    assert_close(found, rate * np.exp(0.1 * rate) * u0[0], 1e-5)


# Gradients that would be lost


@even_if_declined
@pytest.mark.parametrize("store", ["dict", "attribute"])
def test_a_cached_function_of_the_parameters_is_refused(engine, store):
    def loss(k):
        cache = {}

        def f(t, y, k):
            kept = cache if store == "dict" else vars(f)
            if "rate" not in kept:
                kept["rate"] = 2 * k
            return -kept["rate"] * y

        return rka.solve(f, (0, 1), 1.0, k, engine=engine).y_final

    assert_close(loss(0.5), np.exp(-1), 1e-5)
    with pytest.raises(ValueError, match="uses it in a later call"):
        autograd.grad(loss)(0.5)


@on_both_engines
@pytest.mark.parametrize("store", ["dict", "property"])
def test_a_cached_function_of_what_is_closed_over(engine, store):
    def loss(k):
        class Model:
            def __init__(self):
                self.k = k

            @cached_property
            def rate(self):
                return 2 * self.k

        def cached():
            if not cache:
                cache["rate"] = 2 * k
            return cache["rate"]

        cache, model = {}, Model()
        f = (lambda t, y: -cached() * y) if store == "dict" else (lambda t, y: -model.rate * y)
        return rka.solve(f, (0, 1), 1.0, engine=engine).y_final

    assert_close(autograd.grad(loss)(0.5), -2 / np.e, 1e-5)


@even_if_declined
@pytest.mark.parametrize("checkpoints", ["stages", "steps"])
def test_a_side_output_cannot_join_the_loss(engine, checkpoints):
    def loss(k):
        def f(t, y, k):
            costs.append(anp.sum(k * y))
            return -k * y

        costs = []
        options = {"engine": engine, "checkpoints": checkpoints}
        return rka.solve(f, (0, 1), 1.0, k, **options).y_final + costs[-1]

    with pytest.raises(ValueError, match="stored during a solve"):
        autograd.grad(loss)(1.0)


@even_if_declined
def test_a_log_holds_plain_numbers_however_long(engine):
    log = []

    def f(t, y, k):
        log.append({"y": y})
        return -k * y

    for earlier in (0, 2000):
        log[:] = [{"y": np.ones(1)}] * earlier
        rka.solve(f, (0, 1), [1.0], 1.0, engine=engine)
        found = rka.sensitivities(f, (0, 1), [1.0], 1.0, engine=engine)
        assert_close(found.d_params, np.array([-1 / np.e]), 1e-5)
        assert {type(entry["y"]) for entry in log} == {np.ndarray}


def test_a_plain_solve_leaves_no_box_in_a_librarys_object():
    spy = Mock()
    rka.solve(lambda t, y: spy(y) and -y, (0, 1), [1.0], engine="framework")
    states = [call.args[0] for call in spy.call_args_list]
    assert not any(map(isbox, states))
    assert np.array(states).dtype == float


@pytest.mark.falls_back
def test_a_logging_model_has_a_gradient():
    log = []

    def slope(f):
        return autograd.grad(lambda k: rka.solve(f, (0, 1), [1.0], k).y_final[0])(1.0)

    assert_close(slope(lambda t, y, k: log.append(y) or -k * y), -1 / np.e, 1e-5)
    with pytest.warns(UserWarning, match="no gradient"):
        found = slope(lambda t, y, k: log.append(y) or [-k * math.fabs(y[0])])
    assert_close(found, -1 / np.e, 1e-5)


def test_a_translation_that_disagrees_is_not_used():
    def f(t, y, k):
        return [-math.fabs(k) * y[0] * (1 if type(y) is np.ndarray else 2)]

    with pytest.warns(rka.AccuracyWarning, match="finite differences.*another result"):
        found = rka.sensitivities(f, (0, 1), [1.0], 1.0, engine="framework")
    assert_close(found.d_params, np.array([-1 / np.e]), 1e-5)


def test_a_batch_whose_model_changes_before_the_reverse_pass_is_refused():
    def loss(y0, engine):
        total = 0
        for rate in (1.0, 2.0):
            sol = rka.solve(lambda t, y: -rate * y, (0, 1), y0, batch="y0", engine=engine)  # noqa: B023
            total = total + sol.y_final.sum()
        return total

    assert_close(autograd.grad(loss)(np.ones(1), "native"), np.exp([-1]) + np.exp([-2]), 1e-5)
    with pytest.raises(ValueError, match="f has changed since the forward pass"):
        autograd.grad(loss)(np.ones(1), "framework")
