"""Models that the native engine holds as arrays: networks, and whatever else is very large."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import rkadjoint as rka
from rkadjoint_native import _engine, policy
from rkadjoint_native._graph.graph import Graph
from rkadjoint_native._linear import system

STEPS = {"method": "heun", "dt": 0.5}
SQUARES = rka.Cost(terminal=lambda y0, y, p: np.sum(y * y))


def _by_hand(f, y, weights):
    """The same two steps of Heun's method, in NumPy alone."""
    for t in (0.0, 0.5):
        k = f(t, y, weights)
        y = y + 0.25 * (k + f(t + 0.5, y + 0.5 * k, weights))
    return y


def _complex_step(f, y0, weights, directions):
    moved = [np.float64(x) + 1e-30j * d for x, d in zip((y0, *weights), directions, strict=True)]
    return _by_hand(f, moved[0], moved[1:]).imag / 1e-30


def _random(*shapes, dtype=np.float64):
    random = np.random.default_rng(0)
    return [(random.normal(size=s) / np.sqrt(s[0] if s else 1)).astype(dtype) for s in shapes]


def _relu(x):
    return np.where(x.real > 0, x, 0)


def _layers(t, y, w):
    return _relu(np.tanh(y @ w[0] + w[1]) @ w[2].T) @ w[3] - w[4] * t * y


def _with_time_joined(t, y, w):
    def joined(x):
        return np.concatenate([x, np.ones_like(x[:, :1]) * t], axis=1)

    return joined(np.sin(joined(y) @ w[0])) @ w[1]


def _normalised_and_gated(t, y, w):
    value, gate = np.split(y @ w[0], 2, axis=1)
    centred = value - value.mean(axis=1, keepdims=True)
    scaled = centred / np.sqrt((centred * centred).mean(axis=1, keepdims=True) + 0.1)
    return (scaled / (1 + np.exp(-gate))) @ w[1]


def _attention(t, y, w):
    scores = np.exp((y @ w[0]) @ (y @ w[1]).T)
    return (scores / scores.sum(axis=1, keepdims=True)) @ y


def _flat_weights(t, y, w):
    first, second = w[0][:240].reshape(6, 40), w[0][240:480].reshape(40, 6)
    hidden = np.tanh(y @ first + w[0][480:])
    return hidden[:, ::-1] @ second + np.tanh(hidden[:, [3, 1, 4, 1, 5, 9]]) + hidden @ first.T


def _batched(t, y, w):
    return np.einsum("bij,bj->bi", w[0], np.tanh(np.einsum("bji,bj->bi", w[0], y)))


MODELS = {
    "one row": (_layers, [(21,), (21, 40), (40,), (37, 40), (37, 21), ()]),
    "rows": (_layers, [(61, 5), (5, 70), (70,), (300, 70), (300, 5), ()]),
    "time joined": (_with_time_joined, [(30, 3), (4, 50), (51, 3)]),
    "normalised and gated": (_normalised_and_gated, [(9, 4), (4, 36), (18, 4)]),
    "attention": (_attention, [(13, 7), (7, 5), (7, 5)]),
    "flat weights": (_flat_weights, [(3, 6), (520,)]),
    "batched": (_batched, [(5, 9), (5, 9, 9)]),
}


def _require_right(f, y0, weights, tolerance, **options):
    found = rka.sensitivities(f, (0, 1), y0, weights, engine="native", **STEPS, **options)
    random = np.random.default_rng(1)
    directions = [random.normal(size=np.shape(x)) for x in (y0, *weights)]
    tangent = _complex_step(f, y0, weights, directions)
    pairs = zip((found.d_y0, *found.d_params), directions, strict=True)
    terms = [np.tensordot(derivative, d, d.ndim) for derivative, d in pairs]
    if "cost" in options:
        tangent = 2 * np.sum(_by_hand(f, np.float64(y0), weights) * tangent)
    size = max(np.abs(term).max() for term in terms)
    np.testing.assert_allclose(sum(terms), tangent, rtol=0, atol=tolerance * size)


@pytest.fixture
def graphs(monkeypatch):
    """The graph of each function that the engine takes on."""
    found, graph_of = [], _engine._graph_of

    def noting(*arguments):
        found.append(graph_of(*arguments))
        return found[-1]

    monkeypatch.setattr(_engine, "_graph_of", noting)
    return found


@pytest.mark.parametrize("name", MODELS)
def test_gradient(name):
    f, shapes = MODELS[name]
    y0, *weights = _random(*shapes)
    _require_right(f, y0, weights, 1e-12, cost=SQUARES)


@pytest.mark.parametrize("name", ["one row", "rows"])
def test_gradient_in_single_precision(name, graphs):
    f, shapes = MODELS[name]
    y0, *weights = _random(*shapes, dtype=np.float32)
    _require_right(f, y0, weights, 2e-5, cost=SQUARES)
    assert {array.single for array in graphs[0].arrays.values()} == {True}


@pytest.mark.parametrize("mode", ["adjoint", "tangent"])
def test_whole_matrix(mode):
    y0, *weights = _random((3, 3), (3, 12), (12,), (13, 12), (13, 3), ())
    _require_right(_layers, y0, weights, 1e-12, mode=mode)


def test_double_precision_within_a_single_solve_is_kept():
    def f(t, y, w):
        return (((y @ w).astype(np.float64) + 1e9) - 1e9).astype(np.float32)

    y0, w = _random((8, 8), (8, 8), dtype=np.float32)
    found = rka.solve(f, (0, 1), y0, w, engine="native", **STEPS).y_final
    np.testing.assert_allclose(found, _by_hand(f, y0, w), atol=1e-5)


def test_graph_does_not_grow_with_the_arrays(graphs):
    for rows, width in ((210, 50), (400, 300)):
        y0, *weights = _random((rows, 5), (5, width), (width,), (width, width), (width, 5), ())
        rka.solve(_layers, (0, 0.1), y0, weights, engine="native", method="euler", dt=0.1)
    assert len(graphs[0].blocks) == len(graphs[-1].blocks) < 30


def test_threads_give_the_same_bits():
    f, shapes = MODELS["rows"]
    y0, *weights = _random(*shapes)
    shared = rka.sensitivities(f, (0, 1), y0, weights, cost=SQUARES, **STEPS)
    with threadpool_limits(1):
        alone = rka.sensitivities(f, (0, 1), y0, weights, cost=SQUARES, **STEPS)
    for a, b in zip(shared.d_params, alone.d_params, strict=True):
        np.testing.assert_array_equal(a, b)


def test_a_jump_behind_a_product_is_located():
    """Each of 40 clocks runs until it reaches 1, so the first gets there at t = 1 / k."""

    def f(t, y, k):
        return np.where(np.full((40, 40), 1 / 40) @ y < 1, k, 0.5 * k) * np.ones(40)

    s = rka.sensitivities(f, (0, 1), np.zeros(40), 2.0, cost=SQUARES, engine="native")
    np.testing.assert_allclose(s.solution.y_final, 1.5, rtol=1e-6)
    np.testing.assert_allclose(s.d_params, 40 * 2 * 1.5 * 0.5, rtol=1e-6)


def test_a_switch_in_time_beside_a_network_is_located(graphs):
    def f(t, y, p):
        return np.tanh(y @ p[0]) @ p[1] * 1e-12 + (1.0 if t > p[2] else 0.0)

    y0, *weights = _random((4, 3), (3, 40), (40, 3))
    cost = rka.Cost(terminal=lambda y0, y, p: np.sum(y))
    s = rka.sensitivities(f, (0, 1), y0, (*weights, 0.3), cost=cost, engine="native")
    np.testing.assert_allclose(s.d_params[2], -12, rtol=1e-8)
    assert len(graphs[0].arrays) > 5


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_root_that_is_squared_in_an_array_is_not_silently_zero(dtype):
    def f(t, y, w):
        return np.sqrt(y @ w) ** 2

    y0, w = np.ones((8, 8), dtype), np.zeros((8, 8), dtype)
    with pytest.warns(RuntimeWarning):
        s = rka.sensitivities(f, (0, 1), y0, w, cost=SQUARES, engine="native", **STEPS)
    assert not np.isfinite(s.d_params).any()


def test_the_rows_of_a_network_are_not_coupled_in_its_jacobian(monkeypatch):
    patterns, sparsity = [], system.sparsity

    def noting(graph: Graph):
        patterns.append(sparsity(graph))
        return patterns[-1]

    monkeypatch.setattr(system, "sparsity", noting)
    f, shapes = MODELS["normalised and gated"]
    y0, *weights = _random(*shapes)
    tight = {"rtol": 1e-8, "atol": 1e-8}
    stiff = rka.solve(f, (0, 1), y0, weights, method="rodas5p", engine="native", **tight)
    plain = rka.solve(f, (0, 1), y0, weights, engine="framework", **tight)
    np.testing.assert_allclose(stiff.y_final, plain.y_final, atol=1e-6)
    assert list(patterns[0].lists()) == [list(range(i - i % 4, i - i % 4 + 4)) for i in range(36)]


def test_a_cost_too_large_for_single_numbers_is_arrays(monkeypatch):
    monkeypatch.setattr(policy, "MOST_WITHOUT_ARRAYS", 2000)
    monkeypatch.setattr(policy, "MOST_WORK", 2000)
    ts, data = np.linspace(0.1, 1, 30), np.random.default_rng(0).normal(size=(30, 100))
    cost = rka.Cost(observed=lambda ts, ys, p: np.sum((ys - data) ** 2))
    options = {"t_eval": ts, "cost": cost, "engine": "native", "rtol": 1e-10, "atol": 1e-10}
    s = rka.sensitivities(lambda t, y, p: -p * y, (0, 1), np.ones(100), 1.0, **options)
    ys = np.exp(-ts)[:, None]
    np.testing.assert_allclose(s.d_params, np.sum(-2 * (ys - data) * ts[:, None] * ys), rtol=1e-7)


def test_arrays_past_the_limit_are_refused(monkeypatch):
    monkeypatch.setattr(policy, "MOST_BULK", 2000)
    f, shapes = MODELS["time joined"]
    y0, *weights = _random(*shapes)
    assert "too large" in rka.solve(f, (0, 1), y0, weights, **STEPS).fallback_reason
