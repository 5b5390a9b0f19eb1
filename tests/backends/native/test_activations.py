"""The sweep reads a network's activations where they fit the budget, and is right either way."""

from itertools import chain

import autograd
import autograd.numpy as anp
import jax
import numpy as np
import pytest
import torch

import rkadjoint as rka
from frameworks import assert_close
from rkadjoint import _memory
from rkadjoint_native import _adapter, policy
from rkadjoint_native._operation import PROGRAMS

ROWS, STATES, WIDTH = 6, 12, 24
RANDOM = np.random.default_rng(0)
Y0 = RANDOM.normal(size=(ROWS, STATES))
WEIGHTS = tuple(
    RANDOM.normal(size=shape) / np.sqrt(shape[0])
    for shape in [(STATES, WIDTH), (WIDTH, WIDTH), (WIDTH, STATES)]
)
STAGE_BYTES = 2 * ROWS * WIDTH * 8
"""The activations of the two hidden layers of tanh."""

ACTIVATIONS = {
    "tanh": anp.tanh,
    "softplus": lambda x: anp.log1p(anp.exp(x)),
    "silu": lambda x: x / (1 + anp.exp(-x)),
    "sine": anp.sin,
    "square": lambda x: x * x / 4,
}


def network(activation):
    def f(t, y, weights):
        first, second, third = weights
        return activation(activation(y @ first + t) @ second) @ third - y

    return f


TANH = network(anp.tanh)


@pytest.fixture(autouse=True)
def _forget_programs(monkeypatch):
    """A program is kept without regard to the budget that it was made for."""
    monkeypatch.setattr(PROGRAMS, "items", type(PROGRAMS.items)())


@pytest.fixture
def sweeps(monkeypatch):
    """The graph of each stage's pullback that reads activations."""
    graphs = []
    kept_pullback = _adapter.TracingAdapter.kept_pullback

    def spy(*arguments):
        pullback = kept_pullback(*arguments)
        graphs.append(pullback.graph)
        return pullback

    monkeypatch.setattr(_adapter.TracingAdapter, "kept_pullback", spy)
    return graphs


def gradient(engine, f=TANH, **options):
    def loss(y0, weights):
        solution = rka.solve(f, (0, 1), y0, weights, engine=engine, **options)
        return anp.sum((solution.ys if "t_eval" in options else solution.y_final) ** 2)

    by_y0, by_weights = autograd.grad(loss, (0, 1))(Y0, WEIGHTS)
    return np.concatenate([x.ravel() for x in (by_y0, *by_weights)])


def test_the_sweep_has_no_tanh_and_only_the_products_of_the_derivative(sweeps):
    gradient("native")
    (graph,) = set(sweeps)
    needed = graph.needed_for(chain(*graph.outputs))
    blocks = [block for block in graph.blocks if needed[block.first]]
    assert not any(block.op == "tanh" for block in blocks)
    products = [x for x in blocks if x.op == "product" and x.detail.is_matrix_product]
    assert len(products) == 2 * len(WEIGHTS)


@pytest.mark.parametrize("name", ACTIVATIONS)
def test_each_activation_gives_the_gradient_of_autograd(sweeps, name):
    options = {"f": network(ACTIVATIONS[name]), "method": "rk4", "dt": 0.25}
    assert_close(gradient("native", **options), gradient("framework", **options), 1e-12)
    assert sweeps


@pytest.mark.parametrize(
    "options",
    [
        {"method": "dop853", "t_eval": [0.3, 0.6]},
        {"method": "auto"},
        {"checkpoints": 2},
        {"events": rka.Scheduled([0.4], lambda t, y, weights, i: 0.5 * y), "jumps": [0.7]},
    ],
    ids=["own stages", "two methods", "few states", "events"],
)
def test_other_options_give_the_gradient_of_autograd(sweeps, options):
    options = {"rtol": 1e-9, "atol": 1e-11, **options}
    assert_close(gradient("native", **options), gradient("framework", **options), 1e-7)
    assert sweeps


@pytest.mark.parametrize(
    ("stages_that_fit", "are_read"),
    [(5, False), (6, True), (40, True)],
    ids=["no step", "one retaken step", "the first steps"],
)
def test_the_budget_changes_no_number(monkeypatch, sweeps, stages_that_fit, are_read):
    options = {"method": "dopri5", "dt": 0.1}
    expected = gradient("framework", **options)
    monkeypatch.setattr(_memory, "STAGE_BUDGET", stages_that_fit * STAGE_BYTES)
    assert_close(gradient("native", **options), expected, 1e-12)
    assert bool(sweeps) == are_read


@pytest.mark.parametrize("xp", [torch, jax.numpy], ids=["torch", "jax"])
def test_a_network_in_single_precision_keeps_them_on_the_other_backends(sweeps, xp):
    y0, *weights = (xp.asarray(x.astype(np.float32)) for x in (Y0, *WEIGHTS))
    cost = rka.Cost(terminal=lambda y0, y, weights: (y**2).sum())
    options = {"method": "rk4", "dt": 0.25}
    found = rka.sensitivities(
        network(xp.tanh), (0, 1), y0, weights, cost=cost, engine="native", **options
    )
    flat = np.concatenate([np.asarray(x).ravel() for x in (found.d_y0, *found.d_params)])
    assert flat.dtype == np.float32 and sweeps
    assert_close(flat, gradient("framework", **options), 1e-5)


@pytest.mark.parametrize("lanes", [2, 16])
def test_all_lanes_read_the_same_activations(sweeps, lanes):
    options = {"method": "rk4", "dt": 0.5, "mode": "adjoint", "lanes": lanes, "wrt": "y0"}
    found, expected = (
        rka.sensitivities(TANH, (0, 1), Y0, WEIGHTS, engine=engine, **options).d_y0
        for engine in ("native", "framework")
    )
    assert_close(found, expected, 1e-12)
    assert sweeps


def test_trajectories_that_are_alive_together_do_not_share_the_spare_memory():
    steps = 4 * policy.LEAST_SPARE_BUFFER // STAGE_BYTES
    y0 = np.tile(Y0, (20, 1))

    def final(y0):
        options = {"method": "euler", "dt": 20 / steps, "engine": "native"}
        return anp.sum(rka.solve(TANH, (0, 1), y0, WEIGHTS, **options).y_final ** 2)

    apart = autograd.grad(final)(y0) + 2 * autograd.grad(final)(2 * y0)
    assert_close(autograd.grad(lambda y0: final(y0) + final(2 * y0))(y0), apart, 1e-13)


def test_keeping_all_stages_keeps_no_activations_and_is_not_refused_for_them(monkeypatch, sweeps):
    monkeypatch.setattr(_memory, "_physical_memory", lambda: _memory.STAGE_BUDGET)
    options = {"method": "rk4", "dt": 0.1, "checkpoints": "stages"}
    assert_close(gradient("native", **options), gradient("framework", **options), 1e-12)
    assert not sweeps
