"""What the native engine makes of a JAX model, against JAX's own values and derivatives."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

import rkadjoint as rka
from frameworks import assert_close
from rkadjoint_jax._record.rules import RULES

POINTS = np.array([[0.3, -0.7, 1.6, 0.45, -2.2, 2.9], [0.0, 1.0, 1.0, 1.0, -1.0, 0.0]])
"""The second lies on kinks and ties."""
TABLE = np.cos(np.arange(12.0)).reshape(4, 3)


def whole(x):
    return x.astype(jnp.int32)


def elementary(x):
    unit, positive = 0.3 * x, 1.5 + x * x
    anywhere = "sin cos tan sinh cosh tanh arctan arcsinh exp exp2 expm1 square negative sinc"
    return (
        [getattr(jnp, name)(x) for name in anywhere.split()],
        [getattr(jnp, name)(positive) for name in ("log", "log1p", "log10", "sqrt", "cbrt")],
        [jnp.arcsin(unit), jnp.arccos(unit), jnp.arctanh(unit), jnp.arccosh(positive)],
        [lax.rsqrt(positive), positive**x, x**5, positive**-3, x**0, jnp.arctan2(x, positive)],
        [special.erf(x), special.erfc(x), special.ndtr(x), special.logit(0.5 + unit / 2)],
        [special.gammaln(positive), special.digamma(positive)],
        [special.xlogy(x, positive), jnp.hypot(x, 2.0), jnp.copy(x)],
        [jnp.log2(positive), jnp.hypot(x, positive), stats.expon.logcdf(positive)],
        [
            stats.cauchy.ppf(0.5 + unit / 3),
            jax.grad(lambda x: jnp.sum(special.erf(jnp.tanh(x))))(x),
        ],
        [getattr(lax, name, jnp.sin)(x) for name in ("sinpi", "cospi")],
    )


def kinks(x):
    return (
        [jnp.abs(x), jnp.sign(x), jnp.maximum(x, 0), jnp.minimum(x, x[::-1]), jnp.clip(x, 0, 1)],
        [lax.clamp(0.0, x, 1.0), jnp.floor(x), jnp.ceil(x), jnp.round(x / 2), lax.round(x / 2)],
        [x % 0.8, jnp.fmod(x, 0.8), jnp.max(x), jnp.min(x.reshape(2, 3), axis=0)],
        [jnp.where((x > 0) & ~(x >= 1) | (x == -1) ^ (x != 0), x, 2), jnp.nan_to_num(x)],
        [jnp.where(jnp.any(x < -2) | jnp.all(x <= 1), x, 0), x * lax.stop_gradient(x)],
        [
            x[jnp.argmax(x)],
            x[jnp.argmin(x)],
            jnp.heaviside(x, 0.5),
            jnp.where(jnp.isfinite(x), x, 0),
        ],
    )


def activations(x):
    names = "relu relu6 softplus sigmoid log_sigmoid silu gelu elu selu leaky_relu mish softmax"
    others = "log_softmax logsumexp hard_tanh soft_sign squareplus standardize"
    return [getattr(jax.nn, name)(x) for name in f"{names} {others}".split()], [
        jax.nn.sigmoid(900 * x),
        jax.nn.softplus(900 * x) / 900,
        jnp.logaddexp(x, x[0]),
        jax.vmap(jax.nn.softmax, 1)(x.reshape(2, 3)),
    ]


def rearranged(x):
    matrix = x.reshape(2, 3)
    return (
        [jnp.roll(x, 2), x[::-2], matrix.T, jnp.tile(x, 2), jnp.repeat(x, 2), jnp.diff(x)],
        [
            jnp.pad(matrix, 1),
            jnp.pad(x, 2, "wrap"),
            lax.pad(matrix, x[0], [(1, -1, 2), (-1, 2, 1)]),
        ],
        [jnp.stack([x, -x], 1), jnp.split(x, [1, 4]), jnp.unstack(matrix, axis=1), jnp.diag(x)],
        [jnp.triu(matrix), lax.reshape(matrix, (6,), (1, 0)), jnp.array([x[0], 2.0])],
        [jax.device_put(x), lax.optimization_barrier(x), jax.checkpoint(jnp.sin)(x)],
        [jnp.empty(6).at[:].set(x), jnp.sort(jnp.cos(jnp.arange(6.0))) * x],
    )


def indexed(x):
    matrix, places, k = x.reshape(2, 3), np.array([4, 1, 1, 9, -2]), whole(2 * x[2])
    return (
        [
            x[places],
            matrix[:, places % 3],
            matrix[[1, 0], [2, 2]],
            x.at[places].get(fill_value=7.0),
        ],
        [jnp.take(x, places, mode="fill", fill_value=7), jnp.take(x, whole(3 * x), fill_value=7)],
        [x.at[places].add(x[:5]), x.at[1:3].set(x[4:]), matrix.at[:, 1].subtract(x[:2])],
        [x.at[2].multiply(x[0]), jnp.zeros(3).at[places].add(x[1], mode="clip")],
        [x[k], x[-k], x[9 * k], jnp.asarray(TABLE)[k], jnp.asarray(TABLE)[whole(x), 1]],
        [x.at[k].set(x[0]), x.at[whole(4 * x)].add(x), lax.dynamic_update_slice(x, x[:4], [k])],
        [
            jnp.take_along_axis(matrix, np.array([[2], [0]]), 1),
            jax.vmap(lambda row: row[k])(matrix),
        ],
        [jax.vmap(lambda row, i: row.at[i].add(row[0]))(matrix, np.array([2, 1]))],
        [
            jnp.interp(x, jnp.linspace(-1, 1, 5), x[:5]),
            jnp.interp(x[0], np.arange(4.0), TABLE[:, 0]),
        ],
    )


def integers(x):
    k = whole(5 * x)
    found = k // 3, k % 3, lax.div(k, -2 + 0 * k), whole(1e12 * x), whole(1e9 * x) * 1000
    counts = jnp.sum(x > 0), k.astype(jnp.uint8), jnp.searchsorted(np.arange(3.0), x)
    return [jnp.sin(i.astype(float)) * x[1] for i in (*found, *counts)]


def algebra(x):
    matrix, cube = (
        jnp.outer(x[:3], x[3:]) + 4 * jnp.eye(3),
        jnp.sin(jnp.tile(x, 2)).reshape(2, 3, 2),
    )
    image = cube.reshape(1, 2, 6)
    return (
        [TABLE @ matrix, x @ x, jnp.einsum("bij,bkj->bki", cube, cube), jnp.cross(x[:3], x[3:])],
        [cube.sum((0, 2)), x.prod(), x.mean(), jnp.cumsum(x), lax.cumprod(cube, 1, reverse=True)],
        [jnp.linalg.norm(x), jnp.linalg.solve(matrix, x[:3]), jnp.linalg.inv(matrix)],
        [jnp.linalg.det(matrix), jnp.polyval(x[:3], x), jnp.convolve(x, x[:3], "same")],
        [lax.conv_general_dilated(image, cube.mT, (2,), [(1, 2)], (2,), (2,))],
        [
            lax.conv_general_dilated(
                image, image.reshape(4, 1, 3), (1,), "SAME", feature_group_count=2
            )
        ],
    )


def control_flow(x):
    return (
        lax.cond(x[0] > 0, jnp.log, jnp.sin, x[0]),
        lax.switch(whole(x[2]), [jnp.sin, jnp.cos, jnp.exp], x),
        lax.scan(lambda total, row: (total * row + 1, total), x[0], x, reverse=True),
        lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, jnp.sin(s[1])), (0, x))[1],
        jax.grad(lambda q: jnp.sum(jnp.cos(q[1:] - q[:-1]) * q[0]))(x),
    )


GROUPS = elementary, kinks, activations, rearranged, indexed, integers, algebra, control_flow


def mixed(group):
    """A model that depends on every entry that `group` computes."""

    def f(t, y):
        entries = jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(group(y))])
        return np.sin(np.arange(6.0 * entries.size) ** 2).reshape(6, -1) @ entries

    return f


@pytest.mark.steps_over_a_jump
@pytest.mark.parametrize("group", GROUPS)
def test_values_and_derivatives_are_jaxs(group):
    f, options = mixed(group), {"method": "euler", "dt": 1.0, "engine": "native"}
    by_jax = jax.jit(lambda y: (y + f(0, y), jnp.eye(6) + jax.jacfwd(f, 1)(0, y)))
    for y0 in POINTS:
        found = rka.sensitivities(f, (0, 1), jnp.asarray(y0), **options)
        assert_close((found.value, found.d_y0), by_jax(y0), 1e-12)


def test_second_derivatives_of_the_functions_with_rules_are_jaxs():
    def f(t, y):
        return jax.nn.softplus(y) * jax.nn.relu(y[::-1]) * jnp.max(y) + jax.nn.sigmoid(y)

    def step(y0):
        return rka.solve(f, (0, 1), y0, method="euler", dt=1.0, engine="native").y_final

    ours, theirs = (jax.jit(jax.hessian(g)) for g in (step, lambda y: f(0, y)))
    for y0 in POINTS:
        assert_close(ours(y0), theirs(y0), 1e-13)


def test_every_rule_is_reached_by_those_models(monkeypatch):
    reached = set()
    for name, rule in RULES.items():
        monkeypatch.setitem(
            RULES, name, lambda *x, _n=name, _r=rule, **p: reached.add(_n) or _r(*x, **p)
        )
    monkeypatch.setattr("rkadjoint_jax._engine.JaxEngine.captured", lambda *_: 1 / 0)
    for group in GROUPS:
        with pytest.raises(ZeroDivisionError):
            rka.solve(mixed(group), (0, 1), jnp.asarray(POINTS[0]), engine="native")
    identities = {"name", "real", "conj", "pvary", "reshard", "sharding_constraint"}
    since = {
        (0, 10): {"tile", "stack", "unstack"},
        (0, 11): {"empty"},
        (0, 12): {"log2", "polynomial", "one_minus_square", "sinpi", "cospi", "tanpi"},
    }
    too_new = {
        name for first, names in since.items() if jax.__version_info__ < first for name in names
    }
    assert RULES.keys() - reached <= identities | too_new


@jax.custom_jvp
def relu(x):
    """It has the name and the values of JAX's."""
    return jnp.maximum(x, 0)


relu.defjvp(lambda x, dot: (relu(*x), 3 * dot[0]))


@jax.custom_jvp
def _softmax(x):
    """So has this."""
    return jnp.exp(x) / jnp.sum(jnp.exp(x))


_softmax.defjvp(lambda x, dot: (_softmax(*x), 3 * dot[0]))
DECLINED = {
    "a derivative rule": (_softmax, 3),
    "derivative rule of its own": (relu, 3),
    "random": (lambda y: y * (jax.random.uniform(jax.random.key(0)) < 2).astype(float), 1),
    "converts to float32": (lambda y: y.astype("float32").astype(float), 1),
    "bessel_i0e": (lambda y: y + 0 * special.i0e(y), 1),
}


@pytest.mark.parametrize("reason", DECLINED)
def test_what_cannot_be_recorded_is_left_to_jax(reason):
    function, derivative = DECLINED[reason]
    problem = (lambda t, y: function(y)), (0, 1), jnp.array(1.0)
    found = rka.sensitivities(*problem, method="euler", dt=1.0)
    assert (found.solution.engine, found.d_y0) == ("jax", 1 + derivative)
    with pytest.raises(ValueError, match=rf"{reason}[\s\S]*test_recording\.py"):
        rka.solve(*problem, engine="native")


@pytest.mark.parametrize("activation", [jax.nn.relu, jax.nn.softplus, jax.nn.relu6, relu])
def test_under_vmap_only_the_rules_of_jax_itself_are_recorded(activation):
    network = eqx.nn.MLP(3, 3, 8, 1, activation=activation, key=jax.random.key(0))
    rows, y0 = jax.vmap(network), jax.random.normal(jax.random.key(1), (4, 3))
    found = rka.sensitivities(lambda t, y: rows(y), (0, 1), y0, method="euler", dt=1.0)
    assert found.solution.engine == ("jax" if activation is relu else "native")
    assert_close(found.d_y0, jax.jacrev(lambda y: y + rows(y))(y0), 1e-13)


def test_networks_are_native_unless_they_are_huge():
    def engine(width, rows=1):
        network = eqx.filter_eval_shape(eqx.nn.MLP, 2, 2, width, 2, key=jax.random.key(0))
        solve = eqx.Partial(rka.solve, lambda t, y, g: jax.vmap(g)(y), (0, 1), jnp.ones((rows, 2)))
        return eqx.filter_eval_shape(solve, network).engine

    assert [engine(width) for width in (16, 256, 2048)] == ["native", "native", "jax"]
    assert engine(64, rows=300) == "native"


@pytest.mark.parametrize(
    ("rate", "dtype", "at_64", "at_128"),
    [
        (lambda y, matrix: y * (matrix @ y), "float64", "native", "native"),
        (lambda y, matrix: y * (matrix @ y), "float32", "native", "native"),
        (lambda y, matrix: jnp.sin(matrix * y[None]).sum(1), "float64", "jax", "jax"),
    ],
)
def test_plain_arithmetic_on_larger_arrays_is_native(rate, dtype, at_64, at_128):
    solve = eqx.Partial(rka.solve, lambda t, y, matrix: rate(y, matrix), (0, 1))
    for n, expected in ((64, at_64), (128, at_128)):
        arrays = (jax.ShapeDtypeStruct(shape, dtype) for shape in [(n,), (n, n)])
        assert jax.eval_shape(solve, *arrays).engine == expected
