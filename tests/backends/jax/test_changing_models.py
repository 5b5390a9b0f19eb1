"""A program is kept for as long as the model computes the same, and never longer."""

import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import rkadjoint as rka
from frameworks import assert_close
from rkadjoint._contract.registry import load

ONE_STEP = {"method": "euler", "dt": 1.0, "backend": "jax"}
SETTINGS = types.ModuleType("settings")


def slope(f, y0=1.0):
    """`f(0, y0)`, by way of a solve."""
    return rka.solve(f, (0, 1), y0, **ONE_STEP).y_final - y0


class Field(eqx.Module):
    def __call__(self, t, y):
        return SETTINGS.rate * y


class WithProperty:
    rate = property(lambda self: SETTINGS.rate)

    def __call__(self, t, y):
        return self.rate * y


def with_attribute(t, y):
    return with_attribute.rate * y


TABLE = np.zeros(3)
FRAME = pd.DataFrame({"rate": [0.0]})
READERS = {
    "data frame": lambda t, y: FRAME.loc[0, "rate"] * y,
    "global in a module": Field(),
    "property": WithProperty(),
    "attribute of the function": with_attribute,
    "array changed in place": lambda t, y: jnp.dot(TABLE, jnp.ones(3)) * y,
    "fresh jit": lambda t, y: jax.jit(lambda x: SETTINGS.rate * x)(y),
    "array in a fresh jit": lambda t, y: jax.jit(lambda x: jnp.dot(TABLE, jnp.full(3, x)))(y),
    "branch": lambda t, y: jax.lax.cond(t < 5, lambda: SETTINGS.rate * y, lambda: y),
    "length of a loop": lambda t, y: jax.lax.fori_loop(
        0, int(SETTINGS.rate), lambda _, x: x + y, 0 * y
    ),
    "index": lambda t, y: jnp.arange(5.0)[int(SETTINGS.rate)] * y,
}


@pytest.mark.parametrize("reader", READERS)
def test_a_changed_number_is_seen_wherever_it_is_kept(reader, engine):
    for rate in (1.0, 2.0):
        SETTINGS.rate = with_attribute.rate = TABLE[1] = FRAME.loc[0, "rate"] = rate
        assert slope(READERS[reader]) == rate


def test_a_traced_value_on_an_attribute_has_its_gradient(engine):
    def loss(rate):
        with_attribute.rate = rate
        return slope(with_attribute, 3.0)

    assert (loss(1.0), jax.grad(loss)(1.0), loss(2.0), jax.jit(jax.grad(loss))(2.0)) == (3, 3, 6, 3)


def test_new_numbers_and_fresh_functions_compile_nothing(engine, compilations):
    def derivative(scale):
        weights = np.array([scale, 1.0])
        options = {"rtol": 1e-6 * scale, "atol": 1e-9 * scale, "t_eval": [scale / 2]}

        def f(t, y, rate):
            return -rate * jax.nn.relu(y) * (weights[0] / scale) * jnp.asarray(weights)[1]

        return rka.sensitivities(f, (0, scale), scale, scale, backend="jax", **options).d_y0

    derivative(1.0)
    count = len(compilations)
    assert count
    assert_close(derivative(1.5), np.exp(-2.25), 1e-5)
    assert len(compilations) == count


def test_jit_spares_the_trace_and_freezes_the_model(engine):
    traces, rate = [], np.ones(1)
    f = rka.jit(lambda t, y: traces.append(1) or rate * y)
    assert slope(f, np.ones(1)) == 1
    rate[0] = 2
    assert (slope(f, np.ones(1)), len(traces)) == (1, 1)


class Scaled:
    """The identity, with a rule that scales its derivative by `factor`."""

    def __init__(self, kind, factor):
        self.factor = factor
        self.identity = getattr(jax, kind)(lambda x: x)
        if kind == "custom_jvp":
            self.identity.defjvp(lambda x, dot: (x[0], self.factor * dot[0]))
        else:
            self.identity.defvjp(lambda x: (x, None), lambda _, bar: (self.factor * bar,))

    def __call__(self, t, y):
        return self.identity(y)


@pytest.mark.parametrize("kind", ["custom_jvp", "custom_vjp"])
def test_a_changed_derivative_rule_is_seen(kind):
    first = Scaled(kind, 2.0)
    assert slope(first) == 1
    first.factor = 3.0
    for model in (Scaled(kind, 2.0), first):
        assert jax.grad(lambda y0, f=model: slope(f, y0))(1.0) == model.factor


def test_a_changed_rule_of_a_rule_is_seen():
    inner, outer = Scaled("custom_jvp", 0.0), jax.custom_jvp(lambda x: x * x / 2)
    outer.defjvp(lambda x, dot: (x[0] * x[0] / 2, inner.identity(x[0]) * dot[0]))
    for inner.factor in (2.0, 3.0):
        assert jax.hessian(lambda y0: slope(lambda t, y: outer(y), y0))(1.0) == inner.factor


def test_each_callback_is_the_one_that_is_called():
    for rate in (1.0, 2.0):

        def f(t, y, rate=rate):
            return jax.pure_callback(lambda x: rate * x, jax.ShapeDtypeStruct((), y.dtype), y)

        assert slope(f) == rate


def test_the_kept_programs_are_bounded(monkeypatch):
    monkeypatch.setattr("rkadjoint_jax.policy.KEPT_PROGRAMS", 2)
    adapter = type(load("jax"))()
    for power in range(2, 6):
        rka.solve(lambda t, y, n=power: y**n, (0, 1), 1.0, **{**ONE_STEP, "backend": adapter})
    assert len(adapter.registration.programs) == 2


def test_a_write_is_an_error_and_python_noise_is_drawn_once():
    def writing(t, y):
        y[0] = 1.0
        return y

    with pytest.raises(TypeError, match="immutable"):
        rka.solve(writing, (0, 2), [0.0, 1.0], backend="jax")
    random = np.random.default_rng(0)
    found = rka.sensitivities(lambda t, y: -random.random() * y, (0, 1), 1.0, backend="jax")
    assert_close(found.d_y0, found.value, 1e-13)


def test_a_mutable_array_is_refused():
    rate = jax.new_ref(1.0)
    with pytest.raises(TypeError, match=r"Pass its value, ref\[\.\.\.\]"):
        slope(lambda t, y: rate[...] * y)
