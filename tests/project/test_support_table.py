"""Each cell of the manual's table of what works on which backend and engine."""

import tempfile
from pathlib import Path

import autograd.extend
import jax
import numpy as np
import pytest
import torch

import rkadjoint as rka
from frameworks import Backend, assert_close
from models import decay

PAGE = Path(__file__).parents[2] / "docs/frameworks.md"
NAMES = {"NumPy": "autograd", "JAX": "jax", "PyTorch": "torch"}


def solved(b, k, f=decay, y0=1.0, end=1.0, **options):
    """Fixed steps of few stages compile quickly."""
    options = {"method": "rk4", "dt": 0.25, "engine": b.engine, "backend": b.name, **options}
    return rka.solve(f, (0.0, end), y0, k, **options)


def slope(b, **options):
    return -b.grad(lambda k: solved(b, k, **options).y_final, 1.0)


def gradients(b):
    def final(x):
        return solved(b, x[0], lambda t, y, k: -k * x[1] * y, x[2], x[3]).y_final

    return b.grad(final, np.ones(4)) * [-1, -1, 1, -1]


def second_derivative(b):
    return b.jvp(b.grad_transform(lambda k: solved(b, k).y_final), 1.0, 1.0)


def sensitivities(b, k=None):
    problem = (lambda t, y, k: {"a": -k * y["a"]}), (0, 1), {"a": 1.0}
    k = b.array(1.0) if k is None else k
    return -rka.sensitivities(*problem, k, method="rk4", dt=0.25, engine=b.engine).d_params["a"]


def after_a_reset(b):
    def final(level):
        reset = rka.Event(lambda t, y: t - 0.5, lambda t, y, level: level)
        options = {"events": reset, "max_events": 1, "dense_output": True}
        return solved(b, level, lambda t, y, _: -y, end=2.0, **options).at(1.5)

    return b.grad(final, 1.0)


def with_a_constraint(b):
    def f(t, y, k):
        return rka.namespace(y).stack([-y[1], y[1] - k * y[0]])

    options = {"y0": np.ones(2), "method": "rodas5p", "mass": [1.0, 0.0]}
    return -b.grad(lambda k: solved(b, k, f, **options).y_final[0], 1.0)


def in_a_batch(b):
    return -b.grad(lambda k: solved(b, k, batch="params").y_final.sum(), np.ones(2))


def under_vmap(b):
    vmap = {"jax": jax, "torch": torch}[b.name].vmap
    return vmap(lambda k: solved(b, k).y_final)(b.array([1.0, 1.0]))


def across_a_switch(b, **options):
    def f(t, y, k):
        return rka.namespace(y).where(y > 0.5, -k, -k / np.e)

    options = {"method": "bs3", "dt": None, "error_control": "state", **options}
    return b.grad(lambda y0: solved(b, 1.0, f, y0, **options).y_final, 1.0)


class Doubled(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.clone())
    backward = staticmethod(lambda ctx, bar: 2 * bar)


def with_a_rule(b):
    """The rule says that the derivative of the identity is 2."""
    doubled = Doubled.apply
    if b.name == "autograd":
        doubled = autograd.extend.primitive(lambda x: x)
        autograd.extend.defvjp(doubled, lambda *_: lambda bar: 2 * bar)
    elif b.name == "jax":
        doubled = jax.custom_vjp(lambda x: x)
        doubled.defvjp(lambda x: (x, None), lambda _, bar: (2 * bar,))
    return slope(b, f=lambda t, y, k: -doubled(k) * y) / 2


def with_noise(b):
    draw = (lambda: torch.rand(())) if b.name == "torch" else np.random.default_rng(0).random
    return slope(b, f=lambda t, y, k: -k * y + 1e-6 * draw())


def complex_state(b):
    return -b.grad(lambda k: abs(solved(b, k, y0=1j).y_final), 1.0)


def on_disk(b):
    with tempfile.TemporaryDirectory() as folder:
        return slope(b, checkpoints=rka.Disk(folder))


def third_derivative(b):
    grad = b.grad_transform
    return -grad(grad(grad(lambda k: solved(b, k).y_final)))(b.array(1.0))


# Each gives 1/e where it works.
FEATURES = {
    "gradients by the state, parameters and times, and by what `f` closes over": gradients,
    "forward mode and second derivatives": second_derivative,
    "`sensitivities`, of a tuple or dict state too": sensitivities,
    "events and dense output": after_a_reset,
    "stiff problems and `mass=`": with_a_constraint,
    "`batch=`": in_a_batch,
    "`vmap`": under_vmap,
    "switches on the state": across_a_switch,
    "a Python `if` on `t` or `y`": lambda b: slope(b, f=lambda t, y, k: -k * y if t < 2 else y),
    "a derivative rule of your own in `f`": with_a_rule,
    "random numbers drawn in `f`": with_noise,
    "a complex state": complex_state,
    "`checkpoints=Disk`": on_disk,
    "third derivatives": third_derivative,
    "derivatives of the result of `sensitivities`": lambda b: b.grad_transform(
        lambda k: -sensitivities(b, k)
    )(b.array(1.0)),
}
REMEDIES = {
    "a Python `if` on `t` or `y`": "where|compile=False",
    "a derivative rule of your own in `f`": "rule|Function|primitive",
    "random numbers drawn in `f`": "random",
    "a complex state": "real and imaginary parts",
    "`checkpoints=Disk`": "Give a number of states",
    "third derivatives": "Take finite differences",
    "derivatives of the result of `sensitivities`": "Differentiate solve",
}


def cells():
    heading, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in PAGE.read_text().splitlines()
        if line.startswith("|")
    )
    assert [row[0] for row in rows] == list(FEATURES)
    columns = [title.split(", ") for title in heading[1:]]
    return [
        pytest.param(feature, Backend(NAMES[name], engine), claim, id=f"{feature}-{name}-{engine}")
        for feature, *claims in rows
        for (name, engine), claim in zip(columns, claims, strict=True)
        if claim != "-"
    ]


@pytest.mark.parametrize(("feature", "b", "claim"), cells())
def test_a_cell(feature, b, claim):
    if claim == "no":
        with pytest.raises((ValueError, TypeError, NotImplementedError), match=REMEDIES[feature]):
            FEATURES[feature](b)
        return
    options = {"yes": {}, "declared": {"events": lambda t, y: y - 0.5, "max_events": 1}}[claim]
    found = np.asarray(FEATURES[feature](b, **options))
    assert_close(found, np.full(found.shape, 1 / np.e), 1e-3)
