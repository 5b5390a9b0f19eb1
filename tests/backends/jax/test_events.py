"""Events, located switches and dense output under JAX's transformations."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import rkadjoint as rka
from frameworks import assert_close
from models import SHORT_CODE, TIGHT, decay

ONE = jnp.array(1.0)
BALLS = jnp.array([[5.0, 9.0, 0.8, 0.3, 1.4, 2.0], [3.0, 10.0, 0.9, -0.5, 1.5, 1.0]])
"""Height, gravity, restitution, floor, and the time and strength of a kick."""


def ball(x, **options):
    """All but the first two numbers are only closed over, by one condition or action each."""
    events = [
        rka.Event(lambda t, y: y[0] - x[3], lambda t, y: y.at[1].multiply(-x[2]), direction=-1),
        rka.Scheduled(x[4:5], lambda t, y, p, i: y.at[1].add(x[5])),
    ]
    y0, options = jnp.array([x[0], 0.0]), {"t_eval": [1.2], "max_events": 3, **TIGHT, **options}
    return rka.solve(lambda t, y, g: [y[1], -g], (0, 2), y0, x[1], events=events, **options)


def flight(x, **options):
    sol = ball(x, **options)
    return sol.y_final[0] * sol.t_events[0][0] + sol.ys[0, 1] * sol.y_events[1][0, 0]


def flight_by_hand(x):
    height, gravity, restitution, floor, kick_time, kick = x
    landing = jnp.sqrt(2 * (height - floor) / gravity)

    def at(t):
        return floor + (t - landing) * gravity * (restitution * landing - (t - landing) / 2)

    return (at(2.0) + kick * (2 - kick_time)) * landing + jax.grad(at)(1.2) * at(kick_time)


TRANSFORMATIONS = {
    "jit_vmap_grad": lambda g: jax.jit(jax.vmap(jax.grad(g)))(BALLS),
    "jit_grad": lambda g: jax.jit(jax.value_and_grad(g))(BALLS[0]),
    "vmap_jvp": lambda g: jax.vmap(lambda x: jax.jvp(g, (x,), (BALLS[0],)))(BALLS),
    "jit_hessian": lambda g: jax.jit(jax.hessian(g))(BALLS[0]),
}


@pytest.mark.parametrize(
    ("name", "engine"),
    [*((name, "native") for name in TRANSFORMATIONS), ("jit_vmap_grad", "framework")],
    indirect=["engine"],
)
def test_values_that_only_the_events_close_over(name, engine):
    right = jax.jit(lambda: TRANSFORMATIONS[name](flight_by_hand))()
    assert_close(TRANSFORMATIONS[name](partial(flight, **SHORT_CODE)), right, 1e-8)


def test_the_seams_of_smooth_functions_are_no_switches():
    def f(t, y):
        seams = jax.nn.sigmoid, jax.nn.softplus, jax.nn.log_sigmoid, jax.nn.softmax, jnp.sinc
        return -sum(seam(y) for seam in seams) * jnp.array([2, 0.1]) * jax.nn.logsumexp(y * y)

    free, watched = (
        rka.solve(g, (0, 2), jnp.array([1.0, 0.5]), engine="native", max_steps=50).grid
        for g in (f, lambda t, y: lax.stop_gradient(f(t, y)))
    )
    assert_close(free, watched, 0)


def test_a_switch_behind_stop_gradient_adds_no_derivative():
    def straight_through(t, y):
        return y + lax.stop_gradient(jnp.where(y > 0.5, -1.0, -2.0) - y)

    options = {"engine": "native", "error_control": "sensitivity", **TIGHT}
    with pytest.warns(RuntimeWarning, match="miss any movement of that switch"):
        found = rka.sensitivities(straight_through, (0, 1), ONE, **options)
    assert_close((found.value, found.d_y0), (-0.5, np.e), 1e-6)


def test_each_of_jaxs_ways_to_switch_is_located():
    def f(t, y, p):
        table = jnp.array([1.0, 0.0])
        return [
            lax.cond(t < p[0], lambda: 1.0, lambda: 0.0),
            jnp.heaviside(p[1] - t, 0.5),
            table[jnp.searchsorted(p[2:3], t)],
            1 - table[jnp.digitize(p[3], t[None])],
            table[jnp.argmax(jnp.array([p[4], t]))],
            table[(t / p[5]).astype(int)],
            (t % 2 < p[6]).astype(float),
            jnp.max(jnp.array([p[7] - t, 0, -1])) * 2 / p[7],
        ]

    times = jnp.linspace(0.55, 0.9, 8)
    found = rka.sensitivities(f, (0, 1), jnp.zeros(8), times, engine="native")
    assert_close((found.value, found.d_params), (times, np.eye(8)), 1e-9)


def dosed(rate, **options):
    dose = rka.Scheduled([0.5], lambda t, y, rate, i: 2 * y)
    return rka.solve(decay, (0, 2), ONE, rate, events=dose, dense_output=True, **options, **TIGHT)


def test_dense_output_at_traced_times_and_of_members():
    rates, times = jnp.array([1.0, 2.0]), jnp.array([1.5, 0.25])
    right = np.exp(-np.outer(rates, times)) * [2, 1]
    found = jax.jit(jax.grad(lambda k, t: dosed(k, batch="params").at(t).sum(), (0, 1)))(
        rates, times
    )
    assert_close(found, (-right @ times, -rates @ right), 1e-8)
    solutions = jax.vmap(dosed)(rates)
    assert_close(jax.vmap(lambda sol: sol.at(times))(solutions), right, 1e-8)
    with pytest.raises(ValueError, match="Map over them too"):
        solutions.at(times)
