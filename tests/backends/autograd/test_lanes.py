"""Batching autograd's pullbacks, against autograd's own Jacobian."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from autograd.extend import defvjp, primitive

from frameworks import assert_close
from rkadjoint._contract.registry import load
from rkadjoint_autograd import _batch_rules

ADAPTER = load("autograd")
RANDOM = np.random.default_rng(0)
X, MATRIX, CUBE = (
    RANDOM.random((3, 4)) + 0.5,
    RANDOM.normal(size=(4, 3)),
    RANDOM.normal(size=(2, 4, 3)),
)

BATCHED = {
    "elementwise": lambda x: (
        anp.tanh(x) ** 2 / anp.exp(x[0]) - anp.maximum(x, 1) * anp.sqrt(x[:, :1])
    ),
    "linear and diagonal": lambda x: (
        anp.sin(x) ** x / (2 - x[::-1] * 0.1)
        + (x[0] - MATRIX.T)
        - anp.sum(-x, axis=0, keepdims=True)
    ),
    "where": lambda x: anp.where(x > 1, x**2, -x),
    "sum": lambda x: anp.sum(x, axis=0) * anp.sum(x) + anp.mean(x, axis=-1, keepdims=True),
    "other reductions": lambda x: (
        anp.max(x, axis=0) * anp.prod(x[0]) + anp.var(x) + anp.linalg.norm(x)
    ),
    "cumsum and diff": lambda x: anp.diff(anp.cumsum(x**2, axis=1), axis=0),
    "matmul": lambda x: (x @ MATRIX @ x) * (x[0] @ x.T @ x) + x[0] @ x[1] + (x @ x[2])[:, None],
    "stacked matmul": lambda x: (x @ CUBE) @ x + (x[0] @ CUBE)[..., None],
    "dot": lambda x: anp.dot(x, CUBE) * anp.dot(x[0], x[1]) + anp.dot(x[0, 0], anp.dot(x, x[1])),
    "outer": lambda x: anp.outer(x[0], x[:, 1]),
    "einsum": lambda x: anp.einsum("ij,...jk,kl->...il", x, CUBE, x),
    "slices": lambda x: x[1:, ::-2] * x[None, 0, :2] + x[-1, -1],
    "index arrays": lambda x: (
        x[[0, 0, 2], [1, 1, 3]] * x[..., np.array([3, 3, 0])] + x[x > 1].sum()
    ),
    "reshape and transpose": lambda x: (
        anp.transpose(x.reshape(2, 3, 2), (1, 2, 0)).ravel() * anp.swapaxes(x, 0, 1).ravel()
    ),
    "roll": lambda x: anp.roll(x, 1, axis=1) * anp.roll(x, -5),
    "pad": lambda x: anp.pad(x**2, ((1, 0), (2, 1)), "constant"),
    "concatenate": lambda x: anp.concatenate([x, MATRIX.T, x**2], axis=-1),
    "stack and array": lambda x: anp.stack([x[0], x[1] ** 2], axis=1) * anp.array([x[0, 0], 2.0]),
}


@primitive
def opaque(x):
    return np.sin(x)


defvjp(opaque, lambda _, x: lambda bar: np.array(bar, dtype=float) * np.cos(x))

LOOPED = {
    "solve": lambda x: anp.linalg.solve(x[:, :3], x[:, 3]),
    "fft": lambda x: anp.real(anp.fft.fft(x)) * x,
    "split": lambda x: anp.split(x, 2, axis=1)[0] ** 2,
    "tensordot and tile": lambda x: anp.tile(anp.tensordot(x, x, 2) * x, (2, 1)),
    "a NumPy rule": lambda x: opaque(x) * x,
    "an inner gradient": lambda x: autograd.grad(lambda x: x[0, 0] * x[1, 1] ** 2 + anp.sum(x**3))(
        x
    ),
}


def refuse(*arguments):
    raise AssertionError(f"looped over lanes: {arguments}")


@pytest.mark.parametrize("name", BATCHED | LOOPED)
def test_lanes_tangents_and_members(monkeypatch, name):
    function = (BATCHED | LOOPED)[name]
    if name in BATCHED:
        monkeypatch.setattr(_batch_rules, "loop", refuse)
        monkeypatch.setattr("rkadjoint.Adapter.map_lanes", refuse)
        monkeypatch.setattr("rkadjoint.Adapter.vmap", refuse)
    jacobian = autograd.jacobian(function)(X)
    value, pullback = ADAPTER.vjp(function, X)
    seeds, tangents = RANDOM.normal(size=(5, *value.shape)), RANDOM.normal(size=(5, *X.shape))
    assert_close(
        ADAPTER.map_lanes(pullback, seeds)[0], np.tensordot(seeds, jacobian, value.ndim), 1e-12
    )
    assert_close(
        ADAPTER.jvp(function, (X,), (tangents,))[1],
        np.tensordot(tangents, jacobian, ((1, 2), (-2, -1))),
        1e-12,
    )

    # Scales this close to 1 leave every mask as it is.
    scales = 1 + 1e-3 * RANDOM.random(5)
    _, pullback = ADAPTER.vjp(
        lambda x: ADAPTER.vmap(lambda s, x: function(s * x), (scales,), (x,)), X
    )
    right = autograd.grad(
        lambda x: sum(anp.sum(w * function(s * x)) for s, w in zip(scales, seeds, strict=True))
    )(X)
    assert_close(
        ADAPTER.map_lanes(pullback, np.stack([seeds, -seeds]))[0], np.stack([right, -right]), 1e-12
    )


SQUARE = RANDOM.normal(size=(4, 4))
UNRECORDED = {
    "products": lambda x: anp.dot(x * (SQUARE @ x), SQUARE) - anp.dot(SQUARE, x @ SQUARE),
    "functions": lambda x: anp.tanh(-x) * anp.exp(anp.sin(x)) + anp.log(anp.sqrt(x)) * 2.0,
    "more functions": lambda x: anp.square(anp.cos(x)) * X[1],
    "nothing": lambda x: x,
}
RECORDED = {
    "a broadcast": lambda x: x * SQUARE,
    "a traced matrix": lambda x: (x * SQUARE) @ x,
    "an inner product": lambda x: (x @ X[1]) * x,
    "a promotion": lambda x: anp.real((x * 1j) * x * 1j),
}


@pytest.mark.parametrize("name", UNRECORDED | RECORDED)
def test_lanes_go_straight_through_a_simple_graph(monkeypatch, name):
    """As many lanes as components, so that a wrong axis is no error of shape."""
    function = (UNRECORDED | RECORDED)[name]
    value, pullback = ADAPTER.vjp(function, X[0])
    if name in UNRECORDED:
        monkeypatch.setattr("rkadjoint_autograd._adapter.record", refuse)
    seeds = RANDOM.normal(size=(4, *value.shape))
    right = np.tensordot(seeds, autograd.jacobian(function)(X[0]), value.ndim)
    assert_close(ADAPTER.map_lanes(pullback, seeds)[0], right, 1e-12)


def test_where_with_broadcasting():
    _, pullback = ADAPTER.vjp(
        lambda x: anp.where(np.array([True, False, True]), x, 0.0), np.array(2.0)
    )
    assert_close(pullback(np.array([1.0, 10.0, 100.0]))[0], 101.0, 0)
