"""PEtab problems against AMICI: `python -m asv_benchmarks.biology [--publish] YAML ...`.

It needs `amici[petab]` beside `rkadjoint[petab]`, and AMICI needs a C++ compiler and SWIG. Each
library runs on one core, in a process of its own, and compiles from nothing.
"""

import argparse
import logging
import os
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import chart, pages
from .timing import best_times, duration, in_a_new_process

AMICI_TOLERANCES = (1e-8, 1e-12)
OUR_TOLERANCES = (1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10)
"""We take the loosest `rtol` that matches AMICI's error."""
REFERENCE_TOLERANCE = 1e-12
ALLOWED_ERROR_RATIO = 2
REPEATS = 3
OFFSET = -0.001
"""How far from the nominal values the gradient is taken. At them, it is nearly zero.

In the other direction, the solution of Crauste's model blows up.
"""


class Gradient(NamedTuple):
    """A library's gradient of a problem, and how long it took."""

    first_seconds: float
    warm_seconds: float
    error: float


def _error(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


def _reference(path):
    """Return the point, by name, and the gradient there at a tight tolerance."""
    import rkadjoint.petab

    problem = rkadjoint.petab.load(path, rtol=REFERENCE_TOLERANCE)
    x = problem.nominal + OFFSET * np.cos(np.arange(len(problem.names)))
    x = np.clip(x, *problem.bounds.T)
    gradient = _without_priors(problem)(x)
    if not np.isfinite(gradient).all():
        raise SystemExit(f"{path} cannot be solved near its nominal values.")
    return dict(zip(problem.names, x, strict=True)), gradient


def _without_priors(problem):
    """Return the gradient of the likelihood alone, which is what AMICI gives."""

    def priors(x):
        return problem.value(x) - problem.nll(x)

    def gradient(x):
        found = problem.value_and_grad(x)[1]
        if priors(x) == 0:
            return found
        moves = 1e-5 * np.eye(len(x))
        return found - [(priors(x + move) - priors(x - move)) / 2e-5 for move in moves]

    return gradient


def _amici(path, point, expected):
    """Time AMICI's solver alone, in the quicker of its two modes."""
    from amici.importers.petab.v1 import import_petab_problem
    from amici.sim.sundials import SensitivityMethod, SensitivityOrder
    from amici.sim.sundials.petab.v1 import simulate_petab
    from petab.v1 import Problem

    logging.disable(logging.INFO)

    def simulate(method):
        solver = model.create_solver()
        solver.set_relative_tolerance(AMICI_TOLERANCES[0])
        solver.set_absolute_tolerance(AMICI_TOLERANCES[1])
        solver.set_max_steps(1_000_000)
        solver.set_sensitivity_order(SensitivityOrder.first)
        solver.set_sensitivity_method(method)
        scales = {"scaled_parameters": True, "scaled_gradients": True}
        return simulate_petab(
            problem, amici_model=model, solver=solver, problem_parameters=point, **scales
        )

    def warm(method):
        runs = [simulate(method) for _ in range(REPEATS)]
        milliseconds = min(sum(x.cpu_time_total for x in run["rdatas"]) for run in runs)
        if runs[0]["sllh"] is None:
            return np.inf, np.inf
        gradient = -np.array([runs[0]["sllh"][name] for name in point])
        return milliseconds / 1000, _error(gradient, expected)

    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        problem = Problem.from_yaml(path)
        model = import_petab_problem(problem, output_dir=folder, verbose=logging.ERROR)
        simulate(SensitivityMethod.forward)
        first = time.perf_counter() - start
        return Gradient(
            first, *min(map(warm, (SensitivityMethod.forward, SensitivityMethod.adjoint)))
        )


def _ours(path, point, expected, allowed_error):
    """Time the whole call, at first with the default tolerances."""
    import rkadjoint.petab

    x = np.array(list(point.values()))
    start = time.perf_counter()
    rkadjoint.petab.load(path).value_and_grad(x)
    first = time.perf_counter() - start
    for rtol in OUR_TOLERANCES:
        problem = rkadjoint.petab.load(path, rtol=rtol)
        error = _error(_without_priors(problem)(x), expected)
        if error <= allowed_error:
            break
    (warm,), _ = best_times([lambda: problem.value_and_grad(x)])
    return Gradient(first, warm, error)


def row(path):
    """Return the line of the table for one problem."""
    point, expected = in_a_new_process(_reference, path)
    peer = in_a_new_process(_amici, path, point, expected)
    ours = in_a_new_process(_ours, path, point, expected, ALLOWED_ERROR_RATIO * peer.error)
    cells = [
        Path(path).stem.partition("_")[0],
        duration(ours.first_seconds),
        duration(peer.first_seconds),
        f"{peer.first_seconds / ours.first_seconds:.3g}",
        duration(ours.warm_seconds),
        f"{ours.error:.0e}",
        "AMICI",
        duration(peer.warm_seconds),
        f"{peer.error:.0e}",
        f"{peer.warm_seconds / ours.warm_seconds:.3g}",
    ]
    return f"| {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(prog=f"python -m {__spec__.name}", description=__doc__)
    parser.add_argument("problems", nargs="+", help="their YAML files")
    parser.add_argument("--publish", action="store_true", help="write the manual and the README")
    arguments = parser.parse_args()
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

    lines = [
        "| workload | first gradient | AMICI's | ratio | warm gradient | error "
        "| peer | time | error | times quicker |",
        "|---" * 10 + "|",
    ]
    print(*lines, sep="\n")
    for path in arguments.problems:
        lines.append(row(path))
        print(lines[-1], flush=True)
    if arguments.publish:
        pages.fill(chart.PAGE, "biology", "\n".join(lines))
        chart.update_readme()


if __name__ == "__main__":
    main()
