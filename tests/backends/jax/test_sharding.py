"""Solves on several devices."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import rkadjoint as rka
from frameworks import assert_close

RATES = jnp.array([0.5, 4.0])


def on_each_device(function, *specs):
    mesh, sharded = jax.sharding.Mesh(jax.devices(), "devices"), jax.P("devices")
    return jax.jit(
        jax.shard_map(function, mesh=mesh, in_specs=(sharded, *specs), out_specs=sharded)
    )


def test_closed_over_values_of_one_device_and_of_all(engine):
    def final(rate, scale):
        def f(t, y):
            return -jnp.where(rate > 0, scale, y) * rate * y

        return rka.solve(f, (0, 1), jnp.ones(1)).y_final

    found = jax.grad(lambda *x: on_each_device(final, jax.P())(*x).sum(), (0, 1))(RATES, 1.0)
    assert_close(found, (-np.exp(-RATES), -RATES @ np.exp(-RATES)), 1e-5)


def swapping(y0, **options):
    def f(t, y):
        return lax.ppermute(y, "devices", [(0, 1), (1, 0)])

    return rka.solve(f, (0, 1), y0, **options).y_final


def test_devices_exchange_values_on_fixed_steps():
    final = on_each_device(partial(swapping, method="euler", dt=1 / 3))
    assert_close(jax.grad(lambda y0: final(y0)[0])(RATES), np.array([36, 28]) / 27, 1e-14)


@pytest.mark.parametrize("mapped", [on_each_device, partial(jax.vmap, axis_name="devices")])
def test_members_with_their_own_steps_cannot(mapped):
    with pytest.raises(ValueError, match="each take their own steps"):
        mapped(swapping)(RATES)
