"""Seeded random models of large arrays, compiled as loops, against NumPy and complex steps."""

import numpy as np
import pytest
import scipy.sparse

import rkadjoint as rka
from frameworks import assert_close
from rkadjoint import problems
from rkadjoint_native._llvm.assembly import Assembly

pytestmark = pytest.mark.usefixtures("native")


def laplacian(u):
    return u[:-2, 1:-1] + u[2:, 1:-1] + u[1:-1, :-2] + u[1:-1, 2:] - 4 * u[1:-1, 1:-1]


def interleaved(a, b):
    return np.stack([a.ravel()[::2] * b.ravel()[1::2], -a.ravel()[1::2]], 1).reshape(a.shape)


def sparse_product(a, density):
    matrix = scipy.sparse.random(a.size, a.size, density, "csr", random_state=a.size)
    return (matrix @ a.ravel()).reshape(a.shape) / 4


def shuffled(a):
    return a.ravel()[np.random.default_rng(0).integers(a.size, size=a.shape)]


def relu(x):
    return np.where(x.real > 0, x, 0)


def repeated(a, b):
    for _ in range(70):
        a = 0.9 * a + 0.1 * b
    return a


# Of two grids, and a square matrix with as many columns.
OPERATIONS = [
    lambda a, b, w: a * b - a / (2 + b**2),
    lambda a, b, w: np.exp(-(a**2)) * np.sin(b) + np.tanh(a) ** 3,
    lambda a, b, w: np.roll(a, 1, 0) + np.roll(a, -1, 1) * np.roll(b, (2, 1), (0, 1)),
    lambda a, b, w: laplacian(np.pad(a, 1)) * w[0, 0],
    lambda a, b, w: laplacian(np.pad(a * b, 1, "edge")) / 4,
    lambda a, b, w: np.pad(laplacian(a), 1) - b[::-1],
    lambda a, b, w: interleaved(a, b),
    lambda a, b, w: a * b.mean(axis=0) + (a * b).mean(axis=1, keepdims=True),
    lambda a, b, w: a * np.sin(np.mean(a * b)) + np.cos(a[1, 2] * b[0, 1]),
    lambda a, b, w: a * np.array([np.sin(x) for x in b[0]]),
    lambda a, b, w: a @ w,
    lambda a, b, w: np.tanh(a @ w.T + w[0]) @ w,
    lambda a, b, w: relu(a @ w) @ w.T,
    lambda a, b, w: a * (w @ b[0]) + b[1] @ w,
    lambda a, b, w: a @ (b.T @ a) / a.size,
    lambda a, b, w: np.einsum("ij,ij,kj->ik", a, b, w),
    lambda a, b, w: a @ np.tri(len(w), k=-2) / len(w),
    lambda a, b, w: sparse_product(a, 0.02) + sparse_product(b, 0.2),
    lambda a, b, w: shuffled(a) * b,
    lambda a, b, w: np.where(a.real > 0.1, np.sqrt(a), b),
    lambda a, b, w: repeated(a, b),
]


def random_model(seed):
    """Each operation is in some model, whatever the draw."""
    random = np.random.default_rng(seed)
    shape = random.choice([4, 6, 10, 14]), random.choice([5, 9, 13, 18, 27])
    chosen = [OPERATIONS[seed % len(OPERATIONS)], *random.choice(OPERATIONS, 3)]
    steps = [(operation, k + 1, random.integers(k + 2)) for k, operation in enumerate(chosen)]

    def f(t, y, params):
        values = [params[0] * t, y]
        for operation, a, b in steps:
            values.append(operation(values[a], values[b], params[1]))
        return np.tanh(values[-1] / 4) + values[2] / 8

    y0, field = random.normal(size=(2, *shape))
    return f, y0, (field, random.normal(size=(shape[1], shape[1])) / shape[1] ** 0.5)


def euler(f, y, params, steps):
    for k in range(steps):
        y = y + f(1 + k / steps, y, params) / steps
    return y


def assert_matches_complex_steps(f, y0, params, steps=2, **options):
    """In a random direction, for every output."""
    found = rka.sensitivities(f, (1, 2), y0, params, method="euler", dt=1 / steps, **options)
    random = np.random.default_rng(0)
    directions = [random.normal(size=x.shape) for x in (y0, *params)]
    y, *moved = (x + 1e-30j * dx for x, dx in zip((y0, *params), directions, strict=True))
    with np.errstate(invalid="ignore"):
        right = euler(f, y, moved, steps)
    derivatives = zip((found.d_y0, *found.d_params), directions, strict=True)
    assert_close(found.value, right.real, 1e-12)
    assert_close(
        sum(np.tensordot(d, dx, dx.ndim) for d, dx in derivatives), right.imag * 1e30, 1e-11
    )


@pytest.mark.parametrize("seed", range(len(OPERATIONS)))
@pytest.mark.steps_over_a_jump
def test_values_lanes_and_tangents(seed):
    mode, lanes = "tangent" if seed % 4 == 3 else "adjoint", [1, 7, None, 13, 3][seed % 5]
    assert_matches_complex_steps(*random_model(seed), mode=mode, lanes=lanes)


@pytest.mark.parametrize("seed", [4, 11, 12])
@pytest.mark.steps_over_a_jump
def test_second_derivatives(native, seed):
    f, y0, (field, w) = random_model(seed)
    u, v = np.random.default_rng(seed).normal(size=(2, *w.shape))

    def loss(c):
        params = field, w + c[0] * u + c[1] * v
        return rka.solve(f, (1, 2), y0, params, method="euler", dt=1).y_final[1, 1]

    def slope(w):
        with np.errstate(invalid="ignore"):
            return euler(f, y0 + 0j, (field, w + 1e-30j * u), 1)[1, 1].imag * 1e30

    right = [(slope(w + 1e-6 * x) - slope(w - 1e-6 * x)) / 2e-6 for x in (u, v)]
    assert_close(native.hessian(loss, np.zeros(2))[0], np.array(right), 1e-6)


@pytest.mark.parametrize("lanes", [1, 6])
@pytest.mark.steps_over_a_jump
def test_a_product_behind_a_gate_may_be_nan(lanes):
    def f(t, y, params):
        return np.where(y[0].real > 5, params[0] @ np.log(y - 5), -y * params[0][0])

    random = np.random.default_rng(0)
    assert_matches_complex_steps(f, random.random(20), (random.random((20, 20)),), lanes=lanes)


@pytest.mark.parametrize(("problem", "sizes"), [("heat", (22, 38)), ("glv", (48, 96))])
def test_code_does_not_grow_with_the_state(monkeypatch, problem, sizes):
    lines, compile = [], Assembly.compile

    def counted(code, parameters):
        lines[-1] += str(code.lines).count("\n")
        return compile(code, parameters)

    monkeypatch.setattr(Assembly, "compile", counted)
    for size in sizes:
        lines.append(0)
        getattr(problems, problem)(size).sensitivities(t_span=(0, 1e-3), lanes=8, engine="native")
    assert 0 < lines[1] < 1.2 * lines[0]


def network(t, y, params):
    """Its weights are stretches of one vector, and one matrix is used twice."""
    (vector, square), rows = params, y.shape[-1]
    first, bias, last = np.split(vector, [rows * 21, rows * 21 + 21])
    hidden = relu(y @ first.reshape(rows, 21) + bias) @ square
    return np.tanh(hidden @ square) @ last.reshape(rows, 21).T


def network_problem(shape):
    random = np.random.default_rng(1)
    sizes = 21 * (2 * shape[-1] + 1), (21, 21)
    return network, random.normal(size=shape), tuple(random.normal(0, 0.3, n) for n in sizes)


@pytest.mark.parametrize(("shape", "lanes"), [((11,), None), ((11,), 1), ((2, 9), 5)])
def test_products_that_wait_for_many_stages(shape, lanes):
    assert_matches_complex_steps(*network_problem(shape), steps=110, lanes=lanes)


def test_products_in_single_precision():
    f, y0, params = network_problem((11,))
    options = {"t_span": (0, 1), "method": "rk4", "dt": 0.25}
    right = rka.sensitivities(f, y0=y0, params=params, **options, engine="framework")
    single = {"y0": np.float32(y0), "params": tuple(map(np.float32, params))}
    found = rka.sensitivities(f, **single, **options)
    assert found.d_params[0].dtype == np.float32
    assert_close((found.d_y0, found.d_params), (right.d_y0, right.d_params), 1e-5)


def test_products_of_no_stage_are_zero():
    glv = problems.glv(24)
    assert glv.sensitivities().d_params[1].any()
    assert not glv.sensitivities(t_span=(0.0, 0.0)).d_params[1].any()


@pytest.fixture
def three_processors(monkeypatch):
    monkeypatch.setattr("rkadjoint_native._llvm.host.usable_cores", lambda: 3)


@pytest.mark.usefixtures("three_processors")
@pytest.mark.parametrize("options", [{}, {"checkpoints": 3}, {"mode": "tangent", "wrt": "y0"}])
def test_workers_give_the_same_bits(options):
    glv = problems.glv(23)
    alone, shared = (glv.sensitivities(lanes=4, workers=n, **options) for n in (1, 3))
    assert_close((shared.d_y0, shared.d_params), (alone.d_y0, alone.d_params), 0)
    reference = glv.reference()
    assert_close(
        *((x.d_params if "wrt" not in options else x.d_y0) for x in (shared, reference)), 1e-4
    )


@pytest.mark.usefixtures("three_processors")
def test_workers_within_a_batch():
    glv = problems.glv(12)
    starts = glv.y0 * np.array([[1.0], [1.5]])
    for members in (starts, starts[1:]):
        found = glv.sensitivities(y0=members, batch="y0", lanes=4, workers=2).d_params[1]
        assert_close(found[-1], glv.sensitivities(y0=starts[1]).d_params[1], 1e-12)
