"""What only JAX offers."""

from dataclasses import make_dataclass
from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.ode import odeint as jax_odeint

import rkadjoint as rka
import rkadjoint_jax
from frameworks import assert_close
from models import PARAMS, SHORT_CODE, SPAN, TIGHT, Y0, decay, observed, pendulum
from rkadjoint_jax import policy


def final(y0, rate, end):
    return rka.solve(decay, (0.0, end), y0, rate, **SHORT_CODE, **TIGHT).y_final


def closed_form(y0, rate, end):
    return y0 * jnp.exp(-rate * end)


Y0S, RATES, ENDS = jnp.array([1.0, 2.0]), jnp.array([0.1, 1.0, 5.0]), jnp.array([0.5, -1.0, 2.0])
NESTINGS = {
    "vmap_vmap_grad": lambda g: jax.vmap(
        jax.vmap(jax.grad(g, (0, 1, 2)), (None, 0, 0)), (0, None, None)
    )(Y0S, RATES, ENDS),
    "grad_vmap_shared": lambda g: jax.grad(
        lambda k: jax.vmap(g, (None, None, 0))(2.0, k, ENDS).sum()
    )(0.7),
    "jacrev_vmap": lambda g: jax.jit(jax.jacrev(jax.vmap(g, (None, 0, 0)), 1))(2.0, RATES, ENDS),
    "vmap_jacfwd": lambda g: jax.vmap(jax.jacfwd(g), (None, 0, None))(Y0S, RATES, 1.0),
    "vmap_grad_grad": lambda g: jax.vmap(jax.grad(jax.grad(g, 1), 1), (None, 0, None))(
        1.0, RATES, 1.0
    ),
    "jacfwd_jacfwd": lambda g: jax.jacfwd(jax.jacfwd(g, 1), 2)(1.0, 0.7, 1.5),
    "grad_jacfwd": lambda g: jax.grad(jax.jacfwd(g, 1), 0)(1.0, 0.7, 1.5),
    "grad_scan": lambda g: jax.grad(
        lambda k: jax.lax.scan(lambda y, t: (g(y, k, t), y), 1.0, ENDS)[1].sum()
    )(0.7),
    "grad_checkpoint": lambda g: jax.grad(jax.checkpoint(g), 1)(1.0, 0.7, 1.5),
}


@cache
def by_closed_form(nesting):
    return jax.jit(lambda: NESTINGS[nesting](closed_form))()


@pytest.mark.parametrize("nesting", NESTINGS)
def test_transformations_in_any_nesting(nesting, engine):
    assert_close(NESTINGS[nesting](final), by_closed_form(nesting), 1e-7)


def test_each_member_takes_its_own_steps_in_blocks(monkeypatch, engine):
    monkeypatch.setattr(policy, "BLOCK_BUDGET", 200_000)

    def member(rate):
        return rka.sensitivities(
            decay, (0, 2), 1.0, rate, t_eval=[1.0], checkpoints=3, **SHORT_CODE
        )

    batch = jax.vmap(member)(RATES)
    for i, rate in enumerate(RATES):
        alone = member(rate)
        steps = alone.solution.stats.accepted
        assert batch.solution.stats.accepted[i] == steps
        assert_close(batch.solution.grid[i, : steps + 1], alone.solution.grid, 1e-8)
        assert np.all(batch.solution.grid[i, steps:] == 2)
        assert_close(batch.d_params[i], alone.d_params, 1e-12)


def test_jacrev_is_one_sweep_over_lanes(engine):
    jaxpr = str(
        jax.make_jaxpr(jax.jacrev(lambda p: rka.solve(pendulum, SPAN, Y0, p).y_final))(PARAMS)
    )
    assert jaxpr.count("rkadjoint[") == 2
    assert "f64[2,1,2]" in jaxpr
    assert "while" not in jaxpr
    assert "callback" not in jax.jit(jax.grad(final)).lower(1.0, 1.0, 1.0).as_text()


def test_an_equinox_module_as_params_and_as_f(engine):
    class Field(eqx.Module):
        network: eqx.nn.MLP

        def __call__(self, t, y):
            return self.network(y)

    field = Field(eqx.nn.MLP(2, 2, 4, 1, jnp.tanh, key=jax.random.key(0)))
    options = {"method": "euler", "dt": 0.5}

    def by_hand(field):
        y = Y0 + 0.5 * field(0, Y0)
        return jnp.sum(y + 0.5 * field(0, y))

    right = eqx.filter_grad(by_hand)(field)
    assert_close(
        eqx.filter_grad(lambda g: rka.solve(g, (0, 1), Y0, **options).y_final.sum())(field),
        right,
        1e-13,
    )
    cost = rka.Cost(terminal=lambda y0, y, g: y.sum())
    assert_close(
        rka.sensitivities(
            lambda t, y, g: g(t, y), (0, 1), Y0, field, cost=cost, **options
        ).d_params,
        right,
        1e-13,
    )


@jax.custom_vjp
def negated(y):
    return -y


negated.defvjp(lambda y: (-y, None), lambda _, bar: (-bar,))


def through_a_rule(y0, **options):
    return rka.solve(lambda t, y: negated(y), (0, 1), y0, **options).y_final


def test_a_custom_vjp_in_f():
    assert_close(jax.grad(through_a_rule)(1.0), 1 / np.e, 1e-5)


@pytest.mark.parametrize("method", ["rodas5p", "auto"])
def test_a_custom_vjp_gives_the_stiff_method_no_jacobian(method):
    with pytest.raises(TypeError, match=r"rodas5p.*jax\.custom_jvp"):
        jax.grad(through_a_rule)(1.0, method=method)
    with pytest.raises(ValueError, match="derivative rule of its own"):
        jax.grad(through_a_rule)(1.0, method=method, engine="native")


def test_a_failed_member_is_not_swept():
    pulled = []

    def backward(_, bar):
        jax.debug.callback(lambda _: pulled.append(1), bar)
        return (bar,)

    counted = jax.custom_vjp(lambda y: y)
    counted.defvjp(lambda y: (y, None), backward)

    def last(rate):
        problem = (lambda y, t, k: -k * counted(y)), 1.0, jnp.array([0.0, 4.0]), rate
        return rkadjoint_jax.odeint(*problem, mxstep=100, error_control="state")[-1]

    slopes, counts = jax.jit(jax.vmap(jax.grad(last))), []
    for second in (0.4, 1e6):
        found = np.asarray(slopes(jnp.array([0.4, second])))
        jax.effects_barrier()
        counts.append(len(pulled) - sum(counts))
    np.testing.assert_allclose(found, [-4 * np.exp(-1.6), np.nan], rtol=1e-6)
    assert counts[0] == counts[1] > 0


@pytest.mark.parametrize("by", ["grad", "sensitivities"])
def test_a_failed_member_is_swept_from_the_last_output_that_matters(by):
    """The second member turns stiff at t = 2, and runs out of steps before the last output."""
    pulled = []

    def backward(_, bar):
        jax.debug.callback(lambda _: pulled.append(1), bar)
        return (bar,)

    counted = jax.custom_vjp(lambda y: y)
    counted.defvjp(lambda y: (y, None), backward)

    def f(t, y, p):
        return -p[0] * counted(y) - p[1] * jnp.maximum(t - 2, 0) ** 3 * (y - jnp.cos(t))

    times = jnp.array([0.0, 1.0, 4.0])
    options = {"t_eval": times, "max_steps": 300, "checkpoints": 4, "error_control": "state"}
    options |= {"throw": False, "engine": "framework", **SHORT_CODE}

    def slope(p):
        if by == "grad":
            return jax.grad(lambda p: jnp.nansum(rka.solve(f, (0, 4), 1.0, p, **options).ys))(p)
        cost = rka.Cost(observed=lambda ts, ys, p: jnp.nansum(ys))
        return rka.sensitivities(f, (0, 4), 1.0, p, cost=cost, mode="adjoint", **options).d_params

    slopes = jax.jit(jax.vmap(slope))
    counts = []
    for stiffness in (0.0, 1e9):
        found = np.asarray(slopes(jnp.array([[0.4, 0.0], [0.4, stiffness]])))
        jax.effects_barrier()
        counts.append(len(pulled) - sum(counts))
    early = -np.exp(-0.4)
    np.testing.assert_allclose(found[:, 0], [early - 4 * np.exp(-1.6), early], rtol=1e-4)
    assert counts[0] == counts[1] > 0


def test_each_member_has_its_own_random_key():
    def f(t, y, key):
        return jax.random.uniform(key)

    keys = jax.random.split(jax.random.key(0), 2)
    found = rka.solve(f, (0, 1), 0.0, keys, batch="params", method="euler", dt=1.0)
    assert_close(found.y_final, jax.vmap(jax.random.uniform)(keys), 1e-15)


@pytest.mark.parametrize("record", [pd.Series, lambda x: make_dataclass("Rates", x)(**x)])
def test_parameters_in_a_record_have_derivatives_laid_out_alike(record, engine):
    params, options = record({"rate": 2.0, "inflow": 3.0}), {"method": "euler", "dt": 1.0}
    problem = (lambda t, y, p: p.inflow - p.rate * y), (0, 1), jnp.array(5.0), params
    found = rka.sensitivities(*problem, **options).d_params
    assert (type(found), found.rate, found.inflow) == (type(params), -5, 1)


def test_the_frameworks_engine_can_be_exported():
    def step(rate):
        return rka.solve(decay, (0, 1), 1.0, rate, method="euler", dt=1.0, engine="framework")

    assert jax.export.export(jax.jit(jax.grad(lambda k: step(k).y_final)))(1.0).call(2.0) == -1


def test_what_f_closes_over_decides_the_backend(engine):
    found = jax.jit(jax.grad(lambda x: rka.solve(lambda t, y: -x * y, (0, 9.9), 1.0).y_final))(0.01)
    assert_close(found, -8.9668528, 1e-6)


def test_without_compilation_f_may_branch():
    def f(t, y, k):
        return -k * y if t < 1 else 0 * y

    options = {"jumps": [1], "method": "euler", "dt": 0.5, "compile": False}
    found = jax.grad(lambda k: rka.solve(f, (0, 1.5), 1.0, k, **options).y_final)(0.2)
    assert_close(found, -0.9, 1e-14)
    with pytest.raises(TypeError, match="compile=False"):
        rka.solve(f, (0, 2), 1.0, jnp.array(0.2))


def test_single_precision_by_default_without_x64(engine):
    with jax.enable_x64(False):
        found = jax.grad(lambda k: rka.solve(decay, (0, 1), [1, 2], k, t_eval=[0.5]).ys.sum())(1.0)
    assert found.dtype == np.float32
    assert_close(found, -1.5 * np.exp(-0.5), 1e-3)


def test_a_long_inner_product_in_the_model():
    def final(weights):
        return rka.solve(lambda t, y, w: -(w @ w) * y, (0, 1), jnp.ones(2), weights).y_final[0]

    weights = jnp.full(4096, 1 / 64)
    assert_close(final(weights), np.exp(-1), 1e-5)
    assert_close(jax.grad(final)(weights), -2 * np.exp(-1) * weights, 1e-5)


@pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16])
def test_a_sum_in_half_precision_keeps_growing(half):
    def mean(t, y, matrix):
        return (matrix.astype(half) @ y.astype(half)).astype(y.dtype)

    y0, matrix = jnp.ones(500, "float32"), jnp.full((500, 500), 1 / 500, "float32")
    final = rka.solve(mean, (0, 1), y0, matrix, method="euler", dt=0.05).y_final
    np.testing.assert_allclose(final, 1.05**20, rtol=2e-3)


def test_odeint_stands_in_for_jaxs(engine):
    def rate(y, t, p, scale):
        return {"state": scale * pendulum(t, y["state"], p)}

    def loss(odeint, y0, ts, p):
        ys = odeint(rate, {"state": y0}, ts, p, 0.9, rtol=1e-11, atol=1e-11)["state"]
        return observed(ts, ys, p).sum(), ys

    arguments = jnp.asarray(Y0), jnp.linspace(*SPAN, 4), jnp.asarray(PARAMS)
    ours, theirs = (
        jax.jit(jax.grad(loss, (1, 2, 3), has_aux=True), static_argnums=0)(o, *arguments)
        for o in (rkadjoint_jax.odeint, jax_odeint)
    )
    assert_close(ours, theirs, 1e-8)
    single = rkadjoint_jax.odeint(lambda y, t: -y, jnp.float32(1), jnp.array([0.0, 1.0]))
    assert_close(single, np.float32([1, 1 / np.e]), 1e-5)
