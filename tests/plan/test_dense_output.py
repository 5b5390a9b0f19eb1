"""`sol.at` evaluates what the solve stored, and agrees with the outputs at `t_eval`."""

import numpy as np
import pytest

import rkadjoint as rka
from frameworks import assert_close

TIMES = [0.0, 0.3, 1.1, 1.9, 2.0]


def spring(t, y, k):
    return rka.namespace(y).stack([y[1], -k * y[0]])


def exact(t):
    return np.stack([np.cos(2 * np.asarray(t)), -2 * np.sin(2 * np.asarray(t))], axis=-1)


@pytest.fixture
def never_repeats(monkeypatch):
    monkeypatch.delattr("rkadjoint._plan.dense.Dense._solved_again")


def test_it_is_the_interpolant_of_t_eval(every_engine, never_repeats):
    problem = spring, (0, 2), every_engine.array([1.0, 0.0]), 4.0
    found = rka.solve(*problem, method="bs3", rtol=1e-3, t_eval=TIMES, dense_output=True)
    assert_close(found.at(TIMES[::-1]), np.asarray(found.ys)[::-1], 1e-14)
    assert_close(found.at(1.1), found.ys[2], 1e-14)


@pytest.mark.parametrize("method", ["dopri5", "tsit5", "rodas5p", "auto", "vern9", "fehlberg78"])
@pytest.mark.parametrize("end", [2.0, -2.0])
def test_each_method_keeps_its_tolerance(method, end, never_repeats):
    options = {"method": method, "rtol": 1e-10, "atol": 1e-12, "dense_output": True}
    found = rka.solve(spring, (0, end), [1.0, 0.0], 4.0, **options)
    times = np.linspace(0, end, 50)
    assert_close(found.at(times), exact(times), 1e-8)
    assert_close(found.at(end / 3), exact(end / 3), 1e-8)
    assert_close(found.at(found.grid)[-1], found.y_final, 0)


def test_a_method_without_an_interpolant_steps_on_each_backend(backend, never_repeats):
    problem = spring, (0, 2), backend.array([1.0, 0.0]), 4.0
    found = rka.solve(*problem, method="fehlberg78", rtol=1e-8, dense_output=True)
    assert_close(found.at(TIMES), exact(TIMES), 1e-7)


@pytest.mark.parametrize("method", ["dopri5", "dop853", "fehlberg78"])
def test_at_a_dose_it_is_the_state_after_it(method, never_repeats):
    doses = rka.Scheduled([0.0, 1.0, 2.0], lambda t, y, k, i: y + 1)
    options = {"method": method, "rtol": 1e-9, "events": doses, "dense_output": True}
    found = rka.solve(lambda t, y, k: -k * y, (0, 2), 0.0, 1.0, **options)
    times = np.array([0, 1e-3, 0.999, 1, 1.001, 2])
    right = sum(np.where(times >= given, np.exp(given - times), 0) for given in range(3))
    assert_close(found.at(times), right, 1e-7)


def test_after_a_terminal_event_or_a_failure_it_is_nan(never_repeats):
    stop = rka.Event(lambda t, y: y - 2, terminal=True)
    for options in ({"events": stop}, {"throw": False}):
        found = rka.solve(lambda t, y: y * y, (0, 2), 1.0, dense_output=True, **options)
        assert_close(found.at(0.25), 4 / 3, 1e-5)
        assert np.isfinite(found.at(found.t_final)) and np.isnan(found.at(1.5))


@pytest.mark.parametrize("engine", ["native", "framework"])
def test_a_tree_of_real_and_complex_leaves(engine, never_repeats):
    def f(t, y):
        return {"phase": 1j * y["phase"], "size": -y["size"]}

    y0 = {"phase": np.ones(2, complex), "size": 1.0}
    found = rka.solve(f, (0, 1), y0, dense_output=True, engine=engine).at([0.5])
    right = {"phase": np.full((1, 2), np.exp(0.5j)), "size": np.exp([-0.5])}
    assert_close(found, right, 1e-5)


def test_steps_that_do_not_fit_a_fixed_room_are_taken_again(monkeypatch):
    monkeypatch.setattr("rkadjoint._forward.monitors.interpolant.FIXED_ROOM", 30)
    found = rka.solve(spring, (0, 2), [1.0, 0.0], 4.0, dense_output=True, backend="jax", rtol=1e-7)
    assert found._dense.source.steps is None
    assert_close(found.at(TIMES), exact(TIMES), 1e-5)
