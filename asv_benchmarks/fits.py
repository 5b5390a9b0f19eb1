"""Whole fits by `rkadjoint.fit`, beside SciPy's `least_squares` around `solve_ivp`.

The peer takes its Jacobian by differences. Both start at one guess and move the same logarithms.
"""

import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import rkadjoint as rka

from .pages import ROOT
from .timing import best_times, duration

SAME_OPTIMUM = 0.05
"""In standard errors: how near the peer's estimates must come to ours."""


class Task(NamedTuple):
    """One fit, as each side writes it."""

    f: Callable
    experiments: list
    parameters: dict
    residuals: Callable
    """Of the logarithms of the parameters, and of the options of `solve_ivp`."""
    races: list
    """The peer's method, and `rtol` for both sides: our default, and then the peer's quickest."""
    atol_share: float = 1e-2
    diff_step: float | None = None
    """With the default, the error of LSODA or BDF may swamp the peer's differences."""


def _logarithmic(guesses, **options):
    return {name: rka.Parameter(x, scale="log", **options) for name, x in guesses.items()}


def lynx_hare():
    hares = "30 47.2 70.2 77.4 36.3 20.6 18.1 21.4 22 25.4 27.1 40.3 57 76.6 52.3 19.5 11.2 7.6 "
    hares += "14.6 16.2 24.7"
    lynxes = "4 6.1 9.8 35.2 59.4 41.7 19 13 8.3 9.1 7.4 8 12.3 19.5 45.7 51.1 29.7 15.8 9.7 "
    lynxes += "10.1 8.6"
    years = np.arange(21.0)
    data = np.log(np.array([hares.split(), lynxes.split()], float).T)
    guesses = {"a": 0.5, "b": 0.03, "c": 0.8, "d": 0.03, "H0": 30.0, "L0": 4.0}

    def f(t, y, p):
        return [y[0] * (p["a"] - p["b"] * y[1]), y[1] * (p["d"] * y[0] - p["c"])]

    def residuals(x, options):
        p = dict(zip(guesses, np.exp(x), strict=True))
        y = solve_ivp(f, (0, 20), [p["H0"], p["L0"]], t_eval=years, args=(p,), **options).y
        return (np.log(y.T) - data).ravel()

    experiment = rka.Experiment(
        years, data, y0=lambda p: [p["H0"], p["L0"]], observe=lambda t, y, p: np.log(y)
    )
    races = [("RK45", 1e-8), ("LSODA", 1e-5)]
    return Task(f, [experiment], _logarithmic(guesses), residuals, races)


def theophylline():
    rows = np.genfromtxt(ROOT / "docs/data/theophylline.csv", delimiter=",", names=True)
    runs = rka.Experiment.from_table(
        {name: rows[name] for name in rows.dtype.names},
        time="time",
        data="concentration",
        by="subject",
        y0=lambda p: [p["dose"], 0],
        observe=lambda t, y, p: y[1] / p["V"],
    )

    def f(t, y, p):
        return [-p["ka"] * y[0], p["ka"] * y[0] - p["ke"] * y[1]]

    def residuals(x, options):
        values = np.exp(x)
        parts = []
        for run, ka, ke in zip(runs, values[:12], values[12:24], strict=True):
            problem = f, (0, run.times[-1]), [run.constants["dose"], 0]
            y = solve_ivp(*problem, t_eval=run.times, args=({"ka": ka, "ke": ke},), **options).y
            parts.append(y[1] / values[24] - run.data)
        return np.concatenate(parts)

    params = _logarithmic({"ka": 1.5, "ke": 0.1}, each=True) | _logarithmic({"V": 0.5})
    return Task(f, runs, params, residuals, [("LSODA", 1e-8), ("LSODA", 1e-5)], diff_step=1e-4)


def robertson():
    def f(t, y, p):
        slow = p["k1"] * y[0] - p["k3"] * y[1] * y[2]
        fast = p["k2"] * y[1] ** 2
        return [-slow, slow - fast, fast]

    times = np.logspace(-3, 5, 25)
    guesses = {"k1": 0.4, "k2": 1e6, "k3": 1e3}

    def solved(values, options):
        p = dict(zip(guesses, values, strict=True))
        return solve_ivp(f, (0, 1e5), [1, 0, 0], t_eval=times, args=(p,), **options).y.T

    exact = solved([0.04, 3e7, 1e4], {"method": "LSODA", "rtol": 1e-11, "atol": 1e-13})
    data = exact * np.random.default_rng(0).lognormal(0, 0.03, exact.shape)

    def residuals(x, options):
        return ((solved(np.exp(x), options) - data) / (0.03 * data)).ravel()

    experiment = rka.Experiment(times, data, y0=[1, 0, 0], sigma=0.03 * data)
    races = [("BDF", 1e-8), ("LSODA", 1e-4)]
    return Task(f, [experiment], _logarithmic(guesses), residuals, races, 1e-6, 1e-3)


TASKS = {make.__name__: cache(make) for make in (lynx_hare, theophylline, robertson)}


def ours(task, **options):
    return rka.fit(task.f, task.experiments, task.parameters, progress=False, **options)


def peer(task, options):
    """Return the peer's estimates, on their logarithmic scale."""
    guess = rka.Likelihood(task.f, task.experiments, task.parameters).nominal
    return least_squares(task.residuals, guess, diff_step=task.diff_step, args=(options,)).x


def distance(result, x):
    """Return how far estimates are from those of a fit, in its standard errors."""
    return float(np.max(np.abs(x - result.x) / np.sqrt(np.diag(result.covariance))))


def print_cold_time(name):
    """Print the seconds of the first fit of this process."""
    task = TASKS[name]()
    start = time.perf_counter()
    ours(task)
    print(time.perf_counter() - start)


def _cold_time(name):
    code = (
        "import os; os.environ['RKADJOINT_CACHE_DIR'] = ''; "
        f"from {__name__} import print_cold_time; print_cold_time({name!r})"
    )
    return float(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT))


def whole_fits():
    """Print the table of the performance page."""
    print("\n| workload | time | peer | time | times quicker |\n|---|---|---|---|---|")
    for name, task in TASKS.items():
        for method, rtol in task().races:
            print_row(name, method, rtol)
    print_cold_times()


def print_row(name, method, rtol):
    task = TASKS[name]()
    tolerances = {"rtol": rtol, "atol": rtol * task.atol_share}
    options = {"method": method, **tolerances}
    (seconds,), (result,) = best_times([lambda: ours(task, **tolerances)], rounds=2)
    start = time.perf_counter()
    x = peer(task, options)
    theirs = time.perf_counter() - start
    assert distance(result, x) < SAME_OPTIMUM, (name, method)
    if theirs < 1:
        (theirs,), _ = best_times([lambda: peer(task, options)], rounds=2)
    cells = f"`{name}`, `rtol={rtol:.0e}`", duration(seconds), f"SciPy's {method}", duration(theirs)
    print(f"| {' | '.join(cells)} | {theirs / seconds:.3g} |", flush=True)


def print_cold_times():
    times = ", ".join(f"{duration(_cold_time(name))} for `{name}`" for name in TASKS)
    print(f"\nThe first fit of a process, with nothing compiled, takes {times}.")


class WholeFit:
    params = (list(TASKS),)
    param_names = ("task",)
    timeout = 600

    def setup(self, name):
        self.task = TASKS[name]()
        ours(self.task)

    def time_warm(self, name):
        ours(self.task)
