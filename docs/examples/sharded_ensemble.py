"""The gradient over an ensemble of pendulums, sharded across devices and processes with JAX.

Alone, it uses this process's devices. For two processes, run it twice, with RANK 0 and 1:

    python sharded_ensemble.py --coordinator 127.0.0.1:9911 --processes 2 --rank RANK
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import rkadjoint as rka


def pendulum(t, y, params):
    return jnp.stack([y[1], -params[0] * jnp.sin(y[0]) - params[1] * y[1]])


def energy(params, starts):
    def final(y0):
        return rka.solve(pendulum, (0, 5), y0, params).y_final

    return jnp.sum(jax.vmap(final)(starts) ** 2)


def inputs(members):
    return np.array([2.0, 0.1]), np.stack([np.linspace(0.1, 3, members), np.zeros(members)], axis=1)


def sharded_gradient(members):
    mesh, by_member = jax.sharding.Mesh(jax.devices(), "members"), jax.P("members")
    params, starts = inputs(members)
    sharding = jax.NamedSharding(mesh, by_member)
    starts = jax.make_array_from_callback(starts.shape, sharding, lambda rows: starts[rows])

    @jax.shard_map(mesh=mesh, in_specs=(jax.P(), by_member), out_specs=jax.P())
    def total_energy(params, starts):
        return jax.lax.psum(energy(params, starts), "members")

    return jax.jit(jax.grad(total_energy))(params, starts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", help="the address and port of rank 0")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--rank", type=int, default=0)
    parser.add_argument("--members", type=int, default=1000)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if address := arguments.coordinator:
        jax.distributed.initialize(
            address, arguments.processes, arguments.rank, coordinator_bind_address=address
        )
    print(sharded_gradient(arguments.members).tolist())
