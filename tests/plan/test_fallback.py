"""What the user learns when the native engine does not take a call."""

import pickle
import warnings
from importlib.metadata import version

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import rkadjoint as rka
from frameworks import BACKENDS, FRAMEWORKS, assert_close
from models import decay
from rkadjoint_native import policy

TWO_STEPS = {"dt": 0.5, "method": "euler"}


def implicit(t, y):
    return -brentq(lambda z: z**3 + z - float(y), -10, 10)


def test_a_numpy_model_that_cannot_be_recorded_warns_once_with_its_line():
    with pytest.warns(rka.EngineWarning, match="hundreds of times slower") as caught:
        solution = rka.solve(implicit, (0, 1), 1.0)
    (warning,) = caught
    assert warning.filename == __file__
    assert "z**3 + z - float(y)" in solution.fallback_reason
    assert solution.fallback_reason in str(warning.message)
    assert pickle.loads(pickle.dumps(solution)).fallback_reason == solution.fallback_reason


@pytest.mark.parametrize(("f", "engine"), [(implicit, "framework"), (lambda t, y: -y, "auto")])
def test_there_is_no_reason_and_no_warning_where_nothing_fell_back(f, engine):
    assert rka.solve(f, (0, 1), 1.0, engine=engine).fallback_reason is None


@pytest.mark.parametrize("name", FRAMEWORKS)
def test_an_option_that_rules_the_native_engine_out_is_named_without_a_warning(name):
    solution = rka.solve(decay, (0, 1), BACKENDS[name].array(np.float16(1)), 1.0, **TWO_STEPS)
    assert "half precision" in solution.fallback_reason


def test_the_reason_comes_out_of_jit():
    def f(t, y):
        return jax.pure_callback(np.negative, y, y)

    solution = jax.eval_shape(jax.jit(lambda y0: rka.solve(f, (0, 1), y0)), 1.0)
    assert "pure_callback" in solution.fallback_reason
    assert __file__ in solution.fallback_reason


@pytest.mark.parametrize("name", FRAMEWORKS)
@pytest.mark.parametrize("broken", ["Trace.record", "_record.tape.GraphTape.input"])
def test_a_fault_of_the_recorder_is_a_fallback_that_names_the_version(name, broken, monkeypatch):
    def fail(*arguments):
        raise AttributeError("a name has moved")

    monkeypatch.setattr(f"rkadjoint_native.{broken}", fail)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rka.EngineWarning)
        solution = rka.solve(lambda t, y: -y, (0, 1), BACKENDS[name].array(1.0), **TWO_STEPS)
    assert_close(solution.y_final, 0.25, 1e-15)
    assert "a name has moved" in solution.fallback_reason
    assert f"{name} {version(name)}" in solution.fallback_reason


@pytest.mark.parametrize("name", FRAMEWORKS)
@pytest.mark.parametrize("engine", ["auto", "native"])
def test_an_error_of_the_users_own_surfaces_as_it_is(name, engine):
    def f(t, y):
        raise ValueError("mine")

    with pytest.raises(ValueError, match=r"^mine\b") as caught:
        rka.solve(f, (0, 1), BACKENDS[name].array(1.0), engine=engine)
    assert not any("native" in note for note in getattr(caught.value, "__notes__", ()))


# What does not take f off the native engine

NATIVE = ["native", *(f"{name}-native" for name in FRAMEWORKS[1:])]


@pytest.mark.parametrize("every_engine", NATIVE, indirect=True)
def test_integers_and_booleans_may_differ_between_the_members(every_engine):
    def f(t, y, p):
        xp = rka.namespace(y)
        rate = p["rates"][p["group"]] * xp.where(p["doubled"], 2.0, 1.0)
        return xp.where(t > p["lag"], rate, 0 * rate) + 0 * y

    rates = np.tile([1.0, 10.0, 100.0], (5, 1))
    group = np.array([0, 2, 1, 2, -3])
    doubled = np.array([True, False, False, True, False])
    p = {"lag": np.full(5, 0.25), "rates": rates, "group": group, "doubled": doubled}
    found = rka.sensitivities(f, (0, 1), *every_engine.array((0.0, p)), batch="params")
    right = rates[0, group] * (1 + doubled)
    assert_close((found.value, found.d_params["lag"]), (0.75 * right, -right), 1e-9)
    assert found.d_params["group"] is None


@pytest.mark.parametrize("every_engine", NATIVE, indirect=True)
@pytest.mark.parametrize("members", [(), (2,)])
def test_a_cost_that_cannot_be_recorded_runs_on_the_framework(every_engine, members, monkeypatch):
    """An infusion that stops at `p[0]`, and a dose at `p[1]`, both into a store."""
    monkeypatch.setattr(policy, "MOST_WORK", 500)
    weights = every_engine.array(np.full(1000, 1e-3))

    def f(t, y, p):
        return rka.namespace(y).where(t < p[0], 1 + 0 * y, 0 * y)

    def observed(ts, ys, p):
        total = (weights * ys[-1] ** 2).sum() + p[0] * ts[0]
        return rka.namespace(ys).stack([total, ys[0]])

    dose = rka.Scheduled(lambda p: p[1:], lambda t, y, p, i: y + t)
    p = np.broadcast_to([0.75, 1.5], (*members, 2))
    for _ in range(2):
        found = rka.sensitivities(
            f,
            (0, 2),
            *every_engine.array((0.25, p)),
            t_eval=[0.5, 2.0],
            events=dose,
            cost=rka.Cost(observed=observed),
            wrt=("y0", "params", "t_eval"),
            batch=("params",) if members else None,
        )
        assert found.solution.engine == "native"
        right = [6.625, 0.75], [5, 1], [[5.5, 5], [0, 0]], [[0.75, 0], [1, 0]]
        right = tuple(np.broadcast_to(x, members + np.shape(x)) for x in right)
        assert_close((found.value, found.d_y0, found.d_params, found.d_t_eval), right, 1e-9)
