"""Random programs in JAX, rich in dtypes, indices and loops, against XLA's own results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from random_programs import Fuzzer, seeds, split

EXPRESSIONS = """
    {a} + {b}; {a} - {b}; {a} * {b}; {a} + {k}; {k} - {a}; {a} * {k}; {a} / {k}; -{a}; {a} ** {n}
    {a} / (1 + {b} * {b}); {a} // {k}; {a} % {k}; jnp.fmod({a}, {k}); 2 ** jnp.clip({a}, -3, 3)
    {a} // {b}; {a} % {b}; lax.div({a}, {b}); lax.rem({a}, {b}); jnp.square({a})
    jnp.sin({a}); jnp.tanh({a}); nn.sigmoid({a}); abs({a}); jnp.sign({a}); nn.relu({a})
    nn.softplus({a}); nn.gelu({a}); nn.softmax({a}, {d}); nn.logsumexp({a}, {d}); nn.one_hot({i}, 2)
    jnp.floor({a}); jnp.round({a}); jnp.clip({a}, {k}, 3); jnp.maximum({a}, {b})
    jnp.minimum({a}, {k}); jnp.hypot({a}, {b}); jnp.heaviside({a}, {b}); jnp.copysign({a}, {k})
    {a} > {k}; {a} <= {b}; {a} == {b}; {a} & {b}; {a} | {b}; {a} ^ {b}; ~{a}; jnp.logical_not({a})
    jnp.where({a} > 0, {b}, {c}); jnp.where({a} > 0, {k}, {b}); jnp.where({a} > 0, 1, {k})
    {a}.astype(int); {a}.astype("int32"); {a}.astype(bool); {a}.astype("float32"); {a}.astype(float)
    ({a} * 3).astype(int); ({a} * 90).astype("int8"); ({a} * 90).astype("uint8")
    {a}.astype({b}.dtype); abs({a}).astype("uint32"); {a} << 1
    {a}.sum(); {a}.sum({d}); {a}.mean({d}, keepdims=True); {a}.prod({d}); {a}.cumsum({d})
    {a}.cumprod({d}); {a}.any({d}); {a}.all(); {a}.max({d}); {a}.min(); jnp.diff({a}, axis={d})
    {a}.argmax(); {a}.argmin({d}); {a}.var(); jnp.trace({a}); {a} @ {b}; {a} @ {b}.T
    jnp.outer({a}, {b}); jnp.einsum("...i,...i", {a}, {b}); jnp.convolve({a}, {b})
    jnp.linalg.inv({a} @ {a}.T + jnp.eye(len({a}))); jnp.polyval(W[0], {a})
    jnp.interp({a}, W.ravel(), W.ravel() ** 2); jnp.searchsorted(W.ravel(), {a})
    {a}.T; jnp.flip({a}, {d}); jnp.roll({a}, {n}, {d}); jnp.roll({a}, {i}); jnp.tile({a}, 2)
    {a}.ravel(); {a}.reshape(-1, 2); {a}.reshape(-1, order="F"); jnp.repeat({a}, 2, {d})
    {a}[0]; {a}[-1]; {a}[1:]; {a}[::-2]; {a}[..., 0]; {a}[:, 1:]; {a}[None]; {a}[0, 1]
    {a}[{i}]; {a}[:, {i}]; {a}[5 * {i} - 2]; {a}[{i}, jnp.array([1, 0])]; {a}[{b}]; {a}[:, {b}]
    jnp.take({a}, {b}, mode="wrap"); {a}.at[{b}].get(mode="fill", fill_value=1)
    lax.dynamic_slice_in_dim({a}, 3 * {i} - 1, 1, {d}); jnp.take_along_axis({a}, {b}, {d}, "clip")
    {a}.at[0].set({k}); {a}.at[-1].set({b}); {a}.at[{i}].set({k}); {a}.at[4 * {i}].add({k})
    {a}.at[{b}].add(1); {a}.at[:, {i}].mul({k}); {a}.at[jnp.array([0, 0])].add({b})
    lax.dynamic_update_index_in_dim({a}, {b}, 3 * {i}, 0); jnp.diag({a}); jnp.tril({a})
    jnp.pad({a}, 1, constant_values={k}); jnp.pad({a}, (1, 0), "edge"); lax.stop_gradient({a})
    jnp.concatenate([{a}, {b}], {d}); jnp.stack([{a}, {b}], {d}); jnp.broadcast_to({a}, {b}.shape)
    jnp.zeros_like({a}); jnp.full_like({a}, {k}); jnp.arange(3); jnp.array({k}); W; W[{i}]
    lax.cond({b}.sum() > 0, lambda: {a}, lambda: {a} + {a}); jax.vmap(lambda r: r * r[0])({a})
    lax.switch(3 * {i} - 1, [lambda: {a}, lambda: -{a}]); lax.select({a} > 0, {b}, {c})
    lax.fori_loop(0, {n}, lambda k, s: s + {a}, {a})
    jax.grad(lambda z: jnp.sin(z * {b}).sum())({a})
    lax.scan(lambda s, r: (s + r, s), {a}[0], {a}, reverse={n} > 1)[1]
"""


class JaxFuzzer(Fuzzer):
    templates = [f"{{v}} = {x}" for x in split(EXPRESSIONS)]  # noqa: RUF012
    varying_index = "(x[{}, {}] > 0).astype(int)"

    def namespace(self):
        weights = jnp.asarray(np.linspace(-1, 2, 6).reshape(3, 2))
        return {"jax": jax, "jnp": jnp, "lax": jax.lax, "nn": jax.nn, "W": weights}

    def variables(self, function):
        x = jax.ShapeDtypeStruct((2, 3), jnp.float64)
        return jax.eval_shape(lambda x: jax.jvp(function, (x,), (x,))[0], x)

    def plain(self, function):
        compiled = jax.jit(lambda x, direction: jax.jvp(function, (x,), (direction,)))
        return lambda x, direction: map(np.asarray, compiled(x, direction))

    def joined(self, variables):
        return jnp.concatenate([x.astype(float).ravel() for x in variables])

    def asarray(self, values):
        return jnp.asarray(values)


@pytest.mark.steps_over_a_jump
def test_a_recording_is_exact_or_is_refused():
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        JaxFuzzer().check(seeds(in_ci=12))
