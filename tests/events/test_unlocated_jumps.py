"""A jump in `f` that the steps do not land on gives a warning, and nothing else does."""

import math
import warnings

import autograd.numpy as anp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import rkadjoint as rka
from frameworks import BACKENDS, FRAMEWORKS, assert_close
from rkadjoint_jax import policy as jax_policy
from rkadjoint_native import policy

TWO_STEPS = {"dt": 1.0, "method": "euler"}


def where(condition, a, b, y):
    xp = rka.namespace(y)
    return xp.where(condition, a + 0 * y, b + 0 * y)


def at_a_fixed_time(t, y, p):
    return where(t < 0.7, 2.0, 0.5, y) - y


def at_a_parameter(t, y, p):
    return where(t < p[0], 2.0, 0.5, y) - y


def on_the_state(t, y, p):
    return -where(y > p[0], 2.0, 0.5, y)


def by_rounding(t, y, p):
    return rka.namespace(y).floor(t) - y


def kinked(t, y, p):
    xp = rka.namespace(y)
    return -xp.where(y > p[0], y - p[0], xp.zeros_like(y)) - xp.sign(y) * y**2 + (t > 1) * (t - 1)


def guarded(t, y, p):
    xp = rka.namespace(y)
    return -xp.where(xp.abs(y) < 1e-9, xp.ones_like(y), y / (1 - xp.exp(-y)))


def solve(name, f, **options):
    """Two Euler steps on a framework's own engine."""
    y0, p = BACKENDS[name].array(([2.0, 3.0], [0.9]))
    return rka.solve(f, (0, 2), y0, p, **{"engine": "framework", **TWO_STEPS, **options})


@pytest.mark.parametrize("name", FRAMEWORKS)
@pytest.mark.parametrize(
    ("f", "place"),
    [
        (at_a_fixed_time, "at t = 0.7"),
        (at_a_parameter, "at some time"),
        (on_the_state, "as the state crosses"),
        (by_rounding, "at some time"),
    ],
)
def test_the_frameworks_engine_warns_of_a_jump(name, f, place):
    with pytest.warns(rka.AccuracyWarning, match=f"f may jump {place}") as caught:
        solve(name, f)
    (warning,) = caught
    assert warning.filename == __file__
    assert f"in {f.__name__}\n" in str(warning.message)


@pytest.mark.parametrize("name", FRAMEWORKS)
@pytest.mark.parametrize("f", [kinked, guarded])
def test_a_kink_or_a_guard_gives_no_warning(name, f):
    assert solve(name, f).success


@pytest.mark.parametrize("name", ["autograd", "torch"])
def test_a_declared_jump_gives_no_warning(name):
    assert solve(name, at_a_fixed_time, jumps=[0.7]).success
    assert solve(name, at_a_parameter, jumps=lambda p: p).success
    assert solve(name, on_the_state, events=rka.Event(lambda t, y, p: y[0] - p[0])).success


@pytest.mark.parametrize(
    ("f", "options"),
    [
        (at_a_fixed_time, {"jumps": [1.5]}),
        (on_the_state, {"jumps": [0.7]}),
        (at_a_parameter, {"events": rka.Scheduled([0.5], lambda t, y, p, i: y + 1)}),
        (on_the_state, {"events": rka.Event(lambda t, y, p: y[0] + 9, terminal=True)}),
    ],
)
def test_declaring_something_else_does_not_silence_it(f, options):
    with pytest.warns(rka.AccuracyWarning, match="f may jump"):
        solve("autograd", f, **options)


def valve_and_pump(t, y, p):
    return on_the_state(t, y, p) + (t < p[1])


VALVE = rka.Event(lambda t, y, p: y - p[0])
PUMP = rka.Event(lambda t, y, p: t - p[1])


def differentiate_valve_and_pump(**options):
    problem = valve_and_pump, (0, 2), 3.0, np.array([1.0, 0.5])
    return rka.sensitivities(*problem, engine="framework", **options)


@pytest.mark.parametrize(
    "options", [{"events": VALVE}, {"events": PUMP}, {"events": VALVE, "jumps": [1.7]}]
)
def test_a_derivative_finds_the_jump_that_the_declarations_leave_out(options):
    with pytest.warns(rka.AccuracyWarning, match="f jumps as the state"):
        differentiate_valve_and_pump(**options)


@pytest.mark.parametrize("options", [{"events": [VALVE, PUMP]}, {"events": VALVE, "jumps": [0.5]}])
def test_it_finds_none_if_they_leave_none_out(options):
    assert_close(differentiate_valve_and_pump(**options).d_params, np.array([0.75, 0.25]), 1e-5)


def test_a_jump_outside_the_span_gives_no_warning():
    assert rka.solve(at_a_fixed_time, (1, 2), [1.0], [0.0], engine="framework").success


@pytest.mark.parametrize(
    ("options", "cause"),
    [(TWO_STEPS, "Fixed steps"), ({"mode": "continuous_adjoint"}, "solves backwards")],
)
def test_the_native_engine_warns_where_it_does_not_locate(options, cause):
    with pytest.warns(rka.AccuracyWarning, match=cause):
        rka.sensitivities(at_a_parameter, (0, 2), [1.0], [0.9], engine="native", **options)


HOURS = np.arange(100.0)
SHOWER = 5.0 * (HOURS == 60)


def rained(name, table, **options):
    def f(t, y, table):
        return (jnp if name == "jax" else np).interp(t, HOURS, table)

    def solve(y0):
        return rka.solve(f, (0, 99), y0, table, engine="framework", **options).y_final

    return jax.eval_shape(solve, jnp.zeros(())) if name == "jax" else solve(0.0)


@pytest.mark.parametrize("name", ["autograd", "jax"])
def test_a_short_pulse_in_a_table_gives_a_warning(name):
    with pytest.warns(rka.AccuracyWarning, match=r"(?s)short pulses.*interp\(t, HOURS"):
        rained(name, SHOWER)


@pytest.mark.parametrize(
    ("table", "options"),
    [(SHOWER, {"jumps": HOURS}), (SHOWER, {"max_step": 1.0}), (np.cumsum(SHOWER), {})],
)
def test_a_table_that_the_steps_cannot_miss_gives_none(table, options):
    assert_close(rained("autograd", table, **options), np.trapezoid(table), 1e-3)


# JAX


def test_under_jit_and_vmap_the_warning_comes_while_the_call_is_traced(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def final(p):
        return rka.solve(on_the_state, (0, 1), jnp.ones(1), p).y_final[0]

    with pytest.warns(rka.AccuracyWarning, match="(?s)as the state crosses.*not a CPU"):
        jax.eval_shape(jax.jit(jax.vmap(final)), jnp.ones((2, 1)))


def trace_on_jax(f, **options):
    return jax.eval_shape(
        lambda y0: rka.solve(f, (0, 2), y0, engine="framework", **options).y_final, jnp.ones(4)
    )


def uses_a_callback(x):
    """A function that the native engine cannot record, so that the sketch alone must judge."""
    return jax.pure_callback(np.sin, x, jax.lax.stop_gradient(x))


JAX_ACTIVATIONS = "relu relu6 leaky_relu elu celu selu gelu silu softplus mish hard_tanh hard_silu"


def test_jaxs_activations_and_library_give_no_warning():
    def f(t, y):
        for name in (*JAX_ACTIVATIONS.split(), "softmax", "log_sigmoid", "standardize"):
            y = getattr(jax.nn, name)(jnp.ones((4, 4)) @ y)
        y = jnp.linalg.solve(jnp.eye(4) + jnp.outer(y, y), jnp.sort(y))
        y = jax.lax.fori_loop(0, 3, lambda k, x: jnp.where(k < 1, x, jnp.tanh(x)), y)
        y = jax.lax.cond(t > 1, lambda: (t - 1) * y, lambda: 0 * y)
        forcing = jnp.interp(t, jnp.arange(3.0), jnp.arange(3.0) ** 2)
        return uses_a_callback(y) + forcing + jax.scipy.special.gammaln(jnp.abs(y))

    assert trace_on_jax(f).shape == (4,)


@pytest.mark.parametrize(
    "switch",
    [
        lambda t, y: jax.lax.cond(t > 1, lambda: y, lambda: -y),
        lambda t, y: jnp.arange(4.0)[t.astype(int)] - y,
        lambda t, y: jnp.arange(4.0)[jnp.argmax(y)] - y,
        lambda t, y: jnp.arange(4.0)[jnp.argsort(y)],
        lambda t, y: jax.lax.scan(lambda x, start: (x + (t > start), None), y, jnp.arange(3.0))[0],
        lambda t, y: jnp.interp(y, jnp.arange(3.0), jnp.arange(3.0), right=0.0),
    ],
)
def test_a_jump_is_seen_in_any_form_on_jax(switch):
    with pytest.warns(rka.AccuracyWarning, match="f may jump"):
        trace_on_jax(lambda t, y: switch(t, y) + uses_a_callback(y))


def test_without_compiling_an_if_on_the_time_warns_and_one_on_a_parameter_does_not():
    assert solve("jax", lambda t, y, p: -y if p[0] > 0 else y, compile=False).success
    with pytest.warns(rka.AccuracyWarning, match="at some time"):
        solve("jax", lambda t, y, p: -y if t > p[0] else y, compile=False)


@pytest.mark.parametrize("limit", ["LARGEST_TRIED", "WORK_PER_CALL"])
def test_jax_never_declines_a_model_with_a_jump_for_speed(limit, monkeypatch):
    monkeypatch.setattr("rkadjoint_jax._engine.JaxEngine.work_per_operation", 0)
    monkeypatch.setattr(jax_policy, limit, 0 if limit == "LARGEST_TRIED" else 10**9)

    def engine_of(f):
        return jax.eval_shape(lambda y0: rka.solve(f, (0, 2), y0, jnp.ones(1)), jnp.ones(2)).engine

    assert engine_of(kinked) == "jax"
    assert engine_of(at_a_parameter) == "native"


# PyTorch


def test_pytorchs_activations_give_no_warning():
    names = "ReLU LeakyReLU PReLU ELU SELU GELU SiLU Softplus Mish Hardtanh Hardswish Softshrink"
    layers = [getattr(torch.nn, name)() for name in names.split()]
    network = torch.nn.Sequential(torch.nn.Linear(2, 2), *layers, torch.nn.LayerNorm(2)).double()

    def f(t, y, p):
        x = network(y) * math.sin(t)
        x = torch.where(x > 0, x, 0.1 * x) + x * (x > 0).double() + x.masked_fill(x < 0, 0)
        x[x < 0] = 0
        return x + y.max(0).values + torch.sort(y).values

    assert solve("torch", f).success


@pytest.mark.parametrize(
    "f",
    [
        lambda t, y, p: -y if t > p else y,
        lambda t, y, p: -y if float(t) > 1 else y,
        lambda t, y, p: [1.0, 2.0, 3.0][int(t)] * y,
        lambda t, y, p: y * (t % 1),
        lambda t, y, p: torch.nn.functional.threshold(y, 1.0, 0.0),
        lambda t, y, p: torch.tensor([0.0, 1.0])[y.argmax()] - y,
    ],
)
def test_a_jump_is_seen_in_any_form_on_pytorch(f):
    with pytest.warns(rka.AccuracyWarning, match="f may jump"):
        solve("torch", f)


def test_the_warning_comes_under_pytorchs_transforms():
    def final(p):
        y0 = torch.ones(1, dtype=torch.float64)
        return rka.solve(at_a_parameter, (0, 2), y0, p, engine="framework", **TWO_STEPS).y_final[0]

    with pytest.warns(rka.AccuracyWarning, match="at some time"):
        torch.func.vmap(torch.func.grad(final))(torch.ones(2, 1, dtype=torch.float64))


# NumPy


def root(x):
    """A function that the native engine cannot record."""
    return brentq(lambda z: z**3 + z - float(x), -100, 100)


def filling(t, y, p):
    slope = np.zeros(2)
    slope[0] = root(y[0])
    slope[1] = 1.0 if math.sin(t) > 0.5 else 0.0
    return slope


@pytest.mark.parametrize(
    "f",
    [
        lambda t, y, p: root(y[0]) - y if t > p[0] else -y,
        lambda t, y, p: root(y[0]) - anp.where(np.asarray(y) > 1, 2.0, 0.5),
        lambda t, y, p: [1.0, 2.0, 3.0][int(t)] * y,
        filling,
    ],
)
def test_a_numpy_model_that_cannot_be_recorded_gets_both_warnings(f):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve("autograd", f, engine="auto")
    assert [x.category for x in caught] == [rka.AccuracyWarning, rka.EngineWarning]


def test_a_kink_written_with_an_if_gives_no_warning_on_numpy():
    assert solve("autograd", lambda t, y, p: -y * (t - p[0] if t > p[0] else 0.0)).success


def test_a_network_that_is_too_large_to_record_gives_no_warning(monkeypatch):
    monkeypatch.setattr(policy, "MOST_WORK", 100)
    weights = np.ones((100, 2))

    def f(t, y, p):
        hidden = weights @ y
        return -anp.dot(weights.T, anp.where(hidden > 0, hidden, 0.01 * hidden)) / 100

    assert solve("autograd", f, engine="auto").engine == "autograd"


def test_an_eager_framework_never_declines_a_model_with_a_jump_for_speed(monkeypatch):
    monkeypatch.setattr("rkadjoint_native.NativeEngine.work_per_operation", 0)
    y0 = np.ones(2, np.float32)

    def engine_of(f):
        return rka.solve(lambda t, y, p: f(t, np.eye(2) @ y, p), (0, 2), y0, [0.9]).engine

    assert engine_of(kinked) == "autograd"
    assert engine_of(at_a_parameter) == "native"
