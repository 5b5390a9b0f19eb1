"""A neural ODE learns a spiral, trained with Equinox and Optax. Each start takes its own steps."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import rkadjoint as rka


def train(iterations=200, width=32):
    data_key, model_key = jax.random.split(jax.random.key(0))
    times, starts = jnp.linspace(0, 2, 9), jax.random.normal(data_key, (16, 2))
    spiral = jnp.array([[-0.2, 1.5], [-1.5, -0.2]])
    targets = starts @ jax.scipy.linalg.expm(times[:, None, None] * spiral)

    def loss(network):
        def path(y0):
            return rka.solve(lambda t, y, net: net(y), (0, 2), y0, network, t_eval=times).ys

        return jnp.mean((jax.vmap(path, out_axes=1)(starts) - targets) ** 2)

    @eqx.filter_jit
    def step(network, state):
        value, gradient = eqx.filter_value_and_grad(loss)(network)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(network, updates), state, value

    network, optimiser, losses = (
        eqx.nn.MLP(2, 2, width, 1, jnp.tanh, key=model_key),
        optax.adam(0.02),
        [],
    )
    state = optimiser.init(eqx.filter(network, eqx.is_array))
    for _ in range(iterations):
        network, state, value = step(network, state)
        losses.append(float(value))
    return losses


if __name__ == "__main__":
    losses = train()
    print(f"loss {losses[0]:.4f} -> {losses[-1]:.4f}")
