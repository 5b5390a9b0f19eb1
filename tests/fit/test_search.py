"""The search for the best fit: failures, stiffness, starts, executors, progress and Ctrl-C."""

import multiprocessing
import signal
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import rkadjoint as rka
from rkadjoint._fit import descent, workers

TIMES = np.linspace(0, 1.9, 8)


def explosion(t, y, p):
    """It blows up at t = 1 / k."""
    return p["k"] * y**2


EXPLOSION = rka.Experiment(TIMES, 1 / (1 - 0.5 * TIMES), y0=1, sigma=0.1, name="flask")


def growth(t, y, p):
    return p["rate"] * y * (1 - y / p["capacity"])


def growth_problem(**options):
    times = np.arange(10.0)
    data = 9 / (1 + 17 * np.exp(-0.8 * times)) + np.random.default_rng(0).normal(0, 0.2, 10)
    experiment = rka.Experiment(times, data, y0=lambda p: p["start"])
    params = {
        "rate": rka.Parameter(0.3, scale="log", bounds=(0.01, 10)),
        "capacity": 5,
        "start": rka.Parameter(1.0, bounds=(0, None), **options),
    }
    return growth, experiment, params


@pytest.mark.parametrize("most_lanes", [128, -1], ids=["Gauss-Newton", "quasi-Newton"])
def test_a_failed_solve_is_a_rejected_step_and_a_failed_start_is_a_row(monkeypatch, most_lanes):
    monkeypatch.setattr(descent, "MOST_GAUSS_NEWTON_LANES", most_lanes)
    params = {"k": rka.Parameter(0.3, bounds=(0, 1))}
    result = rka.fit(explosion, EXPLOSION, params, starts=8, seed=1)
    assert result.success and result.params["k"] == pytest.approx(0.5, rel=1e-6)
    assert len(result.starts) == 8 and not result.starts[-1].success
    for start in result.starts:
        assert start.success == (start.guess[0] < 1 / 1.9) == np.isfinite(start.value)
        assert start.x[0] == pytest.approx(0.5, rel=1e-5) or "flask failed" in start.message


def test_if_every_start_fails_the_error_says_where():
    with pytest.raises(rka.SolverError, match=r"Experiment flask failed.* t = 0\.5"):
        rka.fit(explosion, EXPLOSION, {"k": 2.0})


def test_a_stiff_model_needs_no_option():
    def robertson(t, y, p):
        slow = p["k1"] * y[0] - p["k3"] * y[1] * y[2]
        fast = p["k2"] * y[1] ** 2
        return [-slow, slow - fast, fast]

    truth = {"k1": 0.04, "k2": 3e7, "k3": 1e4}
    times = np.logspace(-3, 4, 15)
    options = {"t_eval": times, "method": "rodas5p", "rtol": 1e-10, "atol": 1e-14}
    data = rka.solve(robertson, (0, 1e4), [1, 0, 0], truth, **options).ys
    experiment = rka.Experiment(times, data, y0=[1, 0, 0], sigma=0.03 * data)
    guesses = {"k1": 0.4, "k2": 1e6, "k3": 1e3}
    params = {name: rka.Parameter(value, scale="log") for name, value in guesses.items()}
    result = rka.fit(robertson, experiment, params)
    assert result.success and result.params == pytest.approx(truth, rel=1e-4)


def test_tiny_units_and_exact_data():
    times = np.linspace(0, 4e6, 9)
    experiment = rka.Experiment(times, 3e-12 * np.exp(-1e-6 * times), y0=lambda p: p["start"])
    result = rka.fit(lambda t, y, p: -p["k"] * y, experiment, {"k": 1e-5, "start": 1e-12})
    assert result.success and result.params == pytest.approx({"k": 1e-6, "start": 3e-12}, 1e-6, 0)


def test_many_parameters_use_the_adjoint(monkeypatch):
    modes = set()
    original = rka.sensitivities

    def noting(*arguments, **options):
        modes.add(options["mode"])
        return original(*arguments, **options)

    rates = np.linspace(0.2, 2, 155)
    times = np.array([0.5, 1.5])
    experiment = rka.Experiment(times, np.exp(-np.outer(times, rates)), y0=np.ones(155), sigma=0.01)
    likelihood = rka.Likelihood(lambda t, y, p: -p["k"] * y, experiment, {"k": np.ones(155)})
    monkeypatch.setattr(rka, "sensitivities", noting)
    objective = likelihood._objective
    found = descent.descend(objective, lambda value: None, likelihood.nominal)
    assert modes == {"adjoint"} and found.success
    np.testing.assert_allclose(found.x, rates, rtol=1e-4)


def test_the_draws_follow_the_scales_and_the_bounds():
    guesses = np.array(rka.Likelihood(*growth_problem())._guesses(2000, 0))
    assert guesses[0] == pytest.approx([np.log(0.3), 5, 1])
    rates = np.exp(guesses[1:, 0])
    assert 0.01 < rates.min() < 0.011 and 9 < rates.max() < 10
    assert np.mean(rates < 0.1) == pytest.approx(1 / 3, abs=0.03)
    assert (guesses[:, 1:] > 0).all() and np.median(guesses[:, 1]) == pytest.approx(5, rel=0.1)


def test_any_executor_gives_the_same_result_for_the_same_seed():
    def outcome(executor):
        result = rka.fit(*growth_problem(), starts=4, seed=7, executor=executor)
        rows = [(*start.x, *start.guess, start.evaluations) for start in result.starts]
        return rows, result.profile("rate", executor=executor).interval

    alone = outcome(None)
    with ThreadPoolExecutor(1) as threads:
        assert outcome(threads) == alone
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        assert outcome(processes) == alone


@pytest.mark.parametrize("starts", [1, 50])
def test_ctrl_c_keeps_the_best_so_far(starts):
    calls = iter(range(10**9))
    main_thread = threading.get_ident()

    def prior(value):
        if next(calls) == 30:
            signal.pthread_kill(main_thread, signal.SIGINT)
        return 0.0

    likelihood = rka.Likelihood(*growth_problem(prior=prior))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = likelihood.fit(starts=starts, seed=0)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not result.success and result.message == "interrupted" and len(result.starts) < 50
    assert likelihood.value(result.x) == pytest.approx(result.starts[0].value)
    assert result.nll < likelihood.value(likelihood.nominal)


def test_ctrl_c_while_a_search_is_handed_out_keeps_that_search():
    calls = iter(range(10**9))
    is_under_way = threading.Event()

    def prior(value):
        if next(calls) == 30:
            is_under_way.set()
        return 0.0

    class Interrupted(ThreadPoolExecutor):
        def submit(self, *arguments):
            super().submit(*arguments)
            assert is_under_way.wait(60)
            raise KeyboardInterrupt

    likelihood = rka.Likelihood(*growth_problem(prior=prior))
    with Interrupted() as executor:
        try:
            result = likelihood.fit(starts=5, seed=0, executor=executor)
        except KeyboardInterrupt:
            pytest.fail("The search was lost.")
    assert result.message == "interrupted" and len(result.starts) == 1
    assert result.nll < likelihood.value(likelihood.nominal)


def test_only_long_work_shows_a_progress_bar(capsys, monkeypatch):
    likelihood = rka.Likelihood(*growth_problem())
    for seconds, progress, is_shown in [
        (1e9, None, 0),
        (0, None, 1),
        (0, False, 0),
        (1e9, True, 1),
    ]:
        monkeypatch.setattr(workers, "QUIET_SECONDS", seconds)
        likelihood.fit(starts=3, seed=0, progress=progress)
        assert ("0/3" in capsys.readouterr().err) == is_shown


def test_trial_points_give_no_warnings_but_the_best_one_does():
    def switched(t, y, p):
        return np.where(y > p["level"], -2.0, -1.0)

    experiment = rka.Experiment([0.5, 1.0], [2.1, 1.5], y0=lambda p: p["start"], sigma=0.1)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        filters = list(warnings.filters)
        rka.fit(switched, experiment, {"start": 3.0, "level": 2.0}, dt=0.1, starts=3, seed=0)
        assert warnings.filters == filters
    assert [warning.category for warning in seen] == [rka.AccuracyWarning]


def test_quasi_newton_steps_finish_what_gauss_newton_leaves(monkeypatch):
    monkeypatch.setattr("rkadjoint._fit.descent.MOST_JACOBIANS", 2)
    times = np.arange(1.0, 5.0)
    decay = rka.Experiment(times, np.exp(-0.7 * times), y0=1.0, sigma=0.1)
    result = rka.fit(lambda t, y, p: -p["k"] * y, decay, {"k": 3.0})
    assert result.success and result.params["k"] == pytest.approx(0.7, rel=1e-4)


def test_the_two_kinds_of_step_take_turns_where_gauss_newton_crawls():
    """Brown and Dennis's function, whose residuals are so large that their curvature matters."""
    times = np.arange(1, 21) / 5

    def observe(t, y, p):
        a, b, c, d = p["x"]
        return (a + t * b - np.exp(t)) ** 2 + (c + d * np.sin(t) - np.cos(t)) ** 2

    experiment = rka.Experiment(times, 0 * times, y0=0.0, observe=observe, sigma=10.0)
    result = rka.fit(lambda t, y, p: 0 * y, experiment, {"x": np.array([25.0, 5, -5, -1])})
    least_squares = np.sum(observe(times, None, result.params) ** 2)
    assert result.success and least_squares == pytest.approx(85822.2016, rel=1e-8)
    assert result.starts[0].evaluations < 100
