"""A later call with the same signature runs a kept plan, and nothing about it is ever stale."""

import copy
import gc
import pickle
import sys
import weakref
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import autograd
import numpy as np
import pytest

import rkadjoint as rka
from frameworks import FRAMEWORKS, Backend, assert_close, to_numpy
from models import TIGHT, decay
from rkadjoint._plan import planner
from rkadjoint_native import NativeEngine

TIMES = np.linspace(0, 1, 50)
Rates = namedtuple("Rates", "fast slow")


@pytest.fixture
def first_calls(monkeypatch):
    """A list with an entry for each call that was read and checked in full."""
    calls = []
    with_engine = planner.with_engine
    monkeypatch.setattr(planner, "with_engine", lambda *x: calls.append(1) or with_engine(*x))
    return calls


def chain(t, y, p):
    return [-p[0] * y[0], p[0] * y[0] - p[1] * y[1], p[1] * y[1] - p[2] * y[2], p[3] * y[2]]


def python_calls(call):
    for _ in range(3):
        call()
    files = []
    sys.setprofile(
        lambda frame, event, _: event == "call" and files.append(frame.f_code.co_filename)
    )
    try:
        call()
    finally:
        sys.setprofile(None)
    # Once PyTorch's compiler has been imported, it wraps our entry.
    return len([file for file in files[1:] if "torch" not in file])


def test_a_warm_solve_makes_few_python_calls():
    call = partial(rka.solve, rka.jit(chain), (0.0, 1.0), np.ones(4), np.ones(4), t_eval=TIMES)
    assert python_calls(lambda: call()) <= 30


def test_a_warm_gradient_makes_few_python_calls():
    cost = rka.Cost(observed=rka.jit(lambda ts, ys, p: (ys * ys).sum()))
    problem = rka.jit(chain), (0.0, 1.0), np.ones(4), np.ones(4)
    assert python_calls(lambda: rka.sensitivities(*problem, t_eval=TIMES, cost=cost)) <= 45


def by_name(t, y, p):
    return -(p["fast"] + 2 * p["slow"]) * y


FORMS = {
    "numbers": lambda a: {"y0": a, "params": a},
    "whole numbers": lambda a: {"y0": [round(a), 2], "t_span": (0, round(a)), "params": 1.0},
    "nested lists": lambda a: {"y0": [[a, 1.0], [2.0, 3 * a]], "params": np.float64(a)},
    "a span as an array": lambda a: {"t_span": np.array([a, -a]), "t_eval": [a / 2, 0.0]},
    "single precision": lambda a: {"y0": np.float32([a, 1]), "t_span": (0.1, a)},
    "a dict out of order": lambda a: {"f": by_name, "params": {"slow": a, "fast": 1 / a}},
    "a named tuple": lambda a: {"f": lambda t, y, p: -p.fast * y + p.slow, "params": Rates(a, 1.0)},
    "a state in parts": lambda a: {
        "f": lambda t, y, p: {"b": -p * y["b"], "a": y["a"] * y["b"]},
        "y0": {"b": a, "a": np.eye(2) * a},
    },
    "args": lambda a: {"f": lambda t, y, k, c: c - k * y, "params": None, "args": (a, 2 * a)},
    "fixed steps": lambda a: {"t_span": (a, a + 3 / a), "method": "rk4", "dt": 0.1},
    "unsorted times": lambda a: {"t_eval": np.array([1 / a, 0.1, 0.4])},
    "a batch": lambda a: {"params": np.array([a, 2.0]), "batch": "params", "t_eval": TIMES / a},
    "a batch of spans": lambda a: {"t_span": (0, np.array([a, 2.0])), "batch": "t_span"},
    "a batch of columns": lambda a: {"y0": [np.array([a, 2.0, 3.0]), a], "batch": "y0"},
}


@pytest.mark.parametrize("wrap", [rka.jit, lambda f: f], ids=["jit", "plain"])
@pytest.mark.parametrize("form", FORMS)
def test_a_kept_plan_gives_what_a_first_call_gives(first_calls, form, wrap):
    def arguments(a):
        return {"f": decay, "t_span": (0, 1), "y0": 1.0, "params": 1.0} | FORMS[form](a)

    def results(a):
        sol = rka.solve(**arguments(a) | {"f": f})
        return to_numpy([sol.y_final, sol.ts, sol.ys, sol.grid, sol.t_final, sol.stats, sol.status])

    f = wrap(arguments(1.0)["f"])
    warm = [results(a) for a in (1.0, 1.5, 2.0, 3.0)]
    assert len(first_calls) == 1
    for a, found in zip((1.0, 1.5, 2.0, 3.0), warm, strict=True):
        planner.PLANS.clear()
        assert_close(found, results(a), 0)


def test_gradients_by_a_kept_plan(first_calls, every_engine):
    f = rka.jit(by_name)
    for slow in (1.0, 2.0, 0.5):
        params = every_engine.array({"slow": slow, "fast": 0.5})
        found = rka.sensitivities(f, (0, 1), every_engine.array(1.0), params, **TIGHT)
        value = np.exp(-0.5 - 2 * slow)
        assert_close(found.d_params, {"slow": -2 * value, "fast": -value}, 1e-8)
    assert len(first_calls) == (3 if every_engine.is_eager else 1)


@pytest.mark.parametrize("batch", [None, "params"])
@pytest.mark.parametrize("name", FRAMEWORKS)
def test_a_frameworks_gradient_by_a_kept_plan(first_calls, name, batch):
    backend = Backend(name)
    f = rka.jit(decay)
    y0 = backend.array([1.0, 1.0])

    def loss(rates):
        return rka.solve(f, (0, 1), y0, rates, batch=batch, **TIGHT).y_final.sum()

    for rates in np.array([[1.0, 2.0], [3.0, 0.5], [0.1, 0.2]]):
        assert_close(backend.grad(loss, rates), -np.exp(-rates) * (2 if batch else 1), 1e-8)
    assert len(first_calls) == 1


def test_solves_that_wait_for_their_sweeps_keep_tapes_of_their_own():
    f = rka.jit(decay)

    def loss(rates):
        return sum(rka.solve(f, (0, 1), 1.0, rate, **TIGHT).y_final for rate in rates)

    for rates in np.linspace(0.5, 3, 12).reshape(3, 4):
        assert_close(autograd.grad(loss)(rates), -np.exp(-rates), 1e-8)


@pytest.mark.parametrize("throw", [True, False])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y0": np.float32([1, np.nan])}, "y0 holds nan"),
        ({"t_eval": np.array([0.5, 1.5])}, "t_eval holds 1.5"),
        ({"t_eval": np.array([0.5, np.nan])}, "t_eval holds NaN"),
        ({"t_span": (0.0, np.nan)}, "t_span is"),
        ({"t_span": (1e8, 1e8 + 1)}, "rounds to"),
    ],
)
def test_bad_values_are_refused_on_a_warm_call(first_calls, changes, message, throw):
    call = partial(rka.solve, rka.jit(decay), params=1.0, throw=throw)
    good = {"t_span": (0.0, 1.0), "y0": np.float32([1, 1]), "t_eval": np.array([0.5, 1.0])}
    for _ in range(3):
        call(**good)
    assert len(first_calls) == 1
    with pytest.raises(ValueError, match=message):
        call(**good | changes)
    assert call(**good).success


def test_a_failure_is_raised_on_a_warm_call():
    call = partial(rka.solve, rka.jit(lambda t, y: y * y), (0, 2))
    for _ in range(3):
        call(0.1)
    with pytest.raises(rka.SolverError, match="short of t1 = 2"):
        call(1.0)


def test_no_call_overwrites_an_earlier_result():
    f = rka.jit(decay)
    times = np.empty(2)
    solutions = []
    for end in (1.0, 2.0, 3.0, 4.0):
        times[:] = end / 2, end
        solutions.append(rka.solve(f, (0.0, end), np.ones(1), 1.0, t_eval=times, **TIGHT))
    for end, sol in enumerate(solutions, start=1):
        assert_close(sol.ys[:, 0], np.exp(-sol.ts), 1e-8)
        assert (sol.ts[1], sol.grid[-1], sol.t_final) == (end, end, end)


def test_threads_share_a_plan():
    f = rka.jit(decay)
    rates = np.linspace(0.1, 3, 400)
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda rate: rka.solve(f, (0, 1), 1.0, rate, **TIGHT).y_final, rates)
    assert_close(np.array(list(found)), np.exp(-rates), 1e-8)


class Decay:
    rate = 1.0

    @rka.jit
    def f(self, t, y):
        return -self.rate * y


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_of_an_object_with_a_jitted_method_is_its_own_model(first_calls, duplicate):
    first = Decay()
    for _ in range(2):
        rka.solve(first.f, (0, 1), 1.0)
    assert len(first_calls) == 1
    second = duplicate(first)
    second.rate = 3.0
    assert_close(rka.solve(second.f, (0, 1), 1.0).y_final, np.exp(-3.0), 1e-5)
    assert_close(rka.solve(duplicate(second.f), (0, 1), 1.0).y_final, np.exp(-3.0), 1e-5)


@pytest.mark.parametrize("batch", [None, "params"])
@pytest.mark.parametrize("name", FRAMEWORKS)
def test_a_buffer_that_is_refilled_does_not_change_the_gradient(name, batch):
    # JAX takes an aligned array of NumPy's without a copy.
    memory = np.zeros(32)
    rates = memory[-memory.ctypes.data % 64 // 8 :][:2]

    def loss(y0):
        total = 0.0
        for rate in (1.0, 2.0, 3.0):
            rates[:] = rate
            total = total + rka.solve(decay, (0, 1), y0, rates, batch=batch, **TIGHT).y_final.sum()
        return total

    expected = np.exp([-1.0, -2.0, -3.0]).sum() * (2 if batch else 1)
    assert_close(Backend(name).grad(loss, [1.0, 1.0]), np.full(2, expected), 1e-8)


def test_a_plain_function_is_followed_as_it_changes(first_calls):
    settings = SimpleNamespace(rate=1.0, squares=False)

    def f(t, y):
        return -settings.rate * (y * y if settings.squares else y)

    for settings.rate in (1.0, 2.0, 3.0):
        assert_close(rka.solve(f, (0, 1), 1.0).y_final, np.exp(-settings.rate), 1e-5)
    assert len(first_calls) == 1
    settings.squares = True
    assert_close(rka.solve(f, (0, 1), 1.0).y_final, 1 / 4, 1e-5)


def test_objects_in_params_and_functions_in_options_are_those_of_each_call(first_calls):
    for level in (0.5, 0.25, 0.75):
        stop = rka.Event(lambda t, y, p, level=level: y - level, terminal=True)
        params = SimpleNamespace(rate=1 + level)
        sol = rka.solve(lambda t, y, p: -p.rate * y, (0, 9), 1.0, params, events=stop, **TIGHT)
        assert_close(sol.t_final, -np.log(level) / (1 + level), 1e-8)
    assert len(first_calls) == 1


def test_what_counts_by_value_is_never_taken_from_an_earlier_call():
    f = rka.jit(lambda t, y, p: -p["rates"][p["which"]][0] * y)
    dose = rka.jit(lambda t, y, p, i: y + 1)
    which = np.zeros(1, int)
    times = np.zeros(1)
    for which[0], times[0] in [(0, 0.5), (0, 0.5), (1, 0.5), (1, 0.25), (0, 0.5)]:
        params = {"rates": np.array([1.0, 2.0]), "which": which}
        sol = rka.solve(f, (0, 1), 0.0, params, events=rka.Scheduled(times, dose), **TIGHT)
        assert_close(sol.y_final, np.exp(-(1 + which[0]) * (1 - times[0])), 1e-8)


@pytest.mark.parametrize("wrap", [rka.jit, lambda f: f], ids=["jit", "plain"])
def test_a_kept_plan_holds_nothing_of_the_callers(wrap):
    def call():
        held = Decay()
        y0 = np.ones(2)
        event = rka.Event(wrap(lambda t, y: y[0] - held.rate / 2), wrap(lambda t, y: y * held.rate))
        cost = rka.Cost(wrap(lambda y0, y: y * held.rate), wrap(lambda t, y: y * held.rate))
        rka.sensitivities(wrap(lambda t, y: -held.rate * y), (0, 1), y0, cost=cost, events=event)
        return weakref.ref(held), weakref.ref(y0)

    references = call()
    gc.collect()
    assert len(planner.PLANS) == 1
    assert [reference() for reference in references] == [None, None]


def test_the_oldest_plans_are_dropped(first_calls, monkeypatch):
    monkeypatch.setattr("rkadjoint._plan.policy.MOST_PLANS", 2)
    f = rka.jit(decay)
    for rtol in (1e-3, 1e-4, 1e-5, 1e-4, 1e-3):
        rka.solve(f, (0, 1), 1.0, 1.0, rtol=rtol)
    assert (len(first_calls), len(planner.PLANS)) == (4, 2)


@pytest.mark.parametrize(
    "limit", ["rkadjoint._plan.policy.LARGEST_KEPT", "rkadjoint_native.policy.LARGEST_BLOCK"]
)
def test_the_limits_on_what_is_kept_change_no_number(monkeypatch, limit):
    def third_result():
        f = rka.jit(decay)
        return [rka.solve(f, (0, 1), 1.0, rate, t_eval=TIMES).ys for rate in (1.0, 2.0, 3.0)][-1]

    within = third_result()
    monkeypatch.setattr(limit, 0)
    assert_close(third_result(), within, 0)


def test_the_oldest_plans_are_dropped_when_all_together_are_too_large(monkeypatch):
    monkeypatch.setattr("rkadjoint._plan.planner.PLANS", plans := {})
    f = rka.jit(decay)
    rka.solve(f, (0, 1), 1.0, 1.0, rtol=1e-3)
    (first,) = plans.values()
    monkeypatch.setattr("rkadjoint._plan.policy.LARGEST_KEPT", 2 * first.work)
    rka.solve(f, (0, 1), 1.0, 1.0, rtol=1e-4)
    assert first in plans.values()
    rka.solve(f, (0, 1), 1.0, 1.0, rtol=1e-5)
    assert len(plans) == 2 and first not in plans.values()


def test_a_recording_that_turns_out_new_is_checked_along_its_solution(monkeypatch):
    settings = SimpleNamespace(power=False)

    def f(t, y):
        return -y * (y if settings.power else 1)

    rka.solve(f, (0, 1), 1.0)
    times = []
    monkeypatch.setattr(NativeEngine, "_agrees_at", lambda _, t, *rest: not times.append(t))
    rka.solve(f, (0, 1), 1.0)
    assert not times
    settings.power = True
    rka.solve(f, (0, 1), 1.0)
    assert times


@pytest.mark.parametrize("throw", [True, False])
def test_a_large_batch_makes_room_for_as_many_firings_as_it_has(monkeypatch, first_calls, throw):
    monkeypatch.setattr("rkadjoint._plan.policy.LARGEST_EVENT_REPORTS", 0)
    f = rka.jit(lambda t, y, rate: rate)
    event = rka.Event(rka.jit(lambda t, y: y - 1), rka.jit(lambda t, y: 0 * y))
    call = partial(rka.solve, f, (0, 1), 0.0, events=event, max_events=200, batch="params")
    for firings, room in [(3, 8), (8, 8), (9, 128), (150, 200)]:
        sol = call(np.array([1.5, firings + 0.5]), throw=throw)
        assert np.isfinite(sol.t_events[0]).sum(axis=1).tolist() == [1, firings]
        assert [kept._plan.packing.event_rows for kept in planner.PLANS.values()] == [(room,)]
    assert len(first_calls) == 3
    with pytest.raises(rka.SolverError, match="max_events=200"):
        call(np.array([1.5, 300.5]))


def test_each_warm_solution_has_its_own_dense_output():
    f = rka.jit(decay)
    rates = np.array([1.0, 2.0, 3.0, 4.0])
    solutions = [rka.solve(f, (0, 1), np.ones(2), k, dense_output=True, **TIGHT) for k in rates]
    assert_close(np.array([sol.at(0.5)[1] for sol in solutions]), np.exp(-rates / 2), 1e-8)
