"""The subcommand `rkadjoint compare`."""

import argparse
import json
import math
import runpy
import sys
from collections.abc import Sequence
from dataclasses import asdict
from inspect import signature
from pathlib import Path
from typing import Any

import rkadjoint as rka
from rkadjoint import problems
from rkadjoint._compare import plot
from rkadjoint._compare.run import TRIVIAL, compare, contestants
from rkadjoint._compare.table import Comparison

ABOUT = "Time the derivatives of one problem on several backends and in several modes."
BUILT_IN = ("glv", "heat", "lynx_hare", "van_der_pol")
PLOT_TOLERANCES = (1e-3, 1e-5, 1e-7, 1e-9)
TIGHTEST_TOLERANCE = 1e-15

Tables = dict[float | None, Comparison]
"""A table for each tolerance. None stands for the problem's own."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the subcommand's arguments."""
    add = parser.add_argument
    add(
        "problem",
        help=f"{', '.join(BUILT_IN)}; or file.py:name, where name is a rkadjoint.problems.Problem, "
        "a tuple (f, t_span, y0, params), or a function that returns either",
    )
    add("--size", type=int, help="for glv, heat, or a function that takes size")
    add("--backends", nargs="+", metavar="NAME", help="default: all, and native")
    add("--modes", nargs="+", metavar="MODE", default=["adjoint"], help="default: adjoint")
    add("--method", help="default: the problem's")
    add(
        "--tolerance",
        nargs="+",
        type=float,
        metavar="TOL",
        help="rtol and atol; one table for each",
    )
    add("--repeats", type=int, default=3, help="timed calls after the first (default: 3)")
    add("--json", action="store_true", help="print a list of rows instead of tables")
    add("--plot", type=Path, metavar="FILE", help="draw time against error, over the tolerances")


def run(arguments: argparse.Namespace) -> int:
    """Print the comparison, and return the exit status: 0, or 1 if nothing ran."""
    if arguments.plot:
        plot.check_can_plot(arguments.plot)
    tables = _tables(arguments)
    rows = [row for table in tables.values() for row in table]
    if arguments.plot:
        plot.work_precision(rows, arguments.problem, arguments.plot)
    print(_as_json(tables) if arguments.json else _as_text(tables))
    return 0 if any(row.steady is not None for row in rows) else 1


def _as_json(tables: Tables) -> str:
    records = []
    for tolerance, table in tables.items():
        for row in table:
            record = {"tolerance": tolerance, **asdict(row)}
            # JSON has no NaN.
            if row.error is not None and not math.isfinite(row.error):
                record["error"] = None
            records.append(record)
    return json.dumps(records, indent=2)


def _as_text(tables: Tables) -> str:
    if len(tables) == 1:
        (table,) = tables.values()
        return str(table)
    return "\n\n".join(f"tolerance {tolerance:g}\n{table}" for tolerance, table in tables.items())


def _names(values: Sequence[str]) -> list[str]:
    """Split names that are separated by commas as well as by spaces."""
    return [name for value in values for name in value.split(",")]


def _backends(given: Sequence[str] | None) -> list[str]:
    known = contestants()
    names = known if given is None else _names(given)
    for name in names:
        if name not in known:
            raise ValueError(f"--backends is {name!r}. Give one of {', '.join(map(repr, known))}.")
    return names


def _tables(arguments: argparse.Namespace) -> Tables:
    """Check all the arguments, and then run the comparisons."""
    backends = _backends(arguments.backends)
    problem = _problem(arguments.problem, arguments.size)
    tolerances = arguments.tolerance
    if tolerances is None:
        tolerances = PLOT_TOLERANCES if arguments.plot else [None]
    options = {
        tolerance: _options(problem, arguments.method, tolerance) for tolerance in tolerances
    }
    common: dict[str, Any] = {
        "backends": backends,
        "modes": _names(arguments.modes),
        "repeats": arguments.repeats,
    }
    return {
        tolerance: compare(
            problem.f, problem.t_span, problem.y0, problem.params, **common, **options[tolerance]
        )
        for tolerance in options
    }


def _is_adaptive(method: Any) -> bool:
    """Whether a method can choose its own steps. One that is unknown is an error."""
    rka.solve(*TRIVIAL, method=method, engine="framework", dt=1.0)
    try:
        rka.solve(*TRIVIAL, method=method, engine="framework")
    except ValueError:
        return False
    return True


def _options(
    problem: problems.Problem, method: str | None, tolerance: float | None
) -> dict[str, Any]:
    """The problem's options, with the method and the tolerance of the command line."""
    options = {"method": "dopri5", **problem.options}
    if method is not None:
        options["method"] = method
    if tolerance is not None:
        if not TIGHTEST_TOLERANCE <= tolerance < math.inf:
            raise ValueError(
                f"--tolerance is {tolerance}. Give a finite number from {TIGHTEST_TOLERANCE} up."
            )
        options.update(rtol=tolerance, atol=tolerance, dt=None, grid=None)
        if method is None and not _is_adaptive(options["method"]):
            options["method"] = "dopri5"
    has_fixed_steps = options.get("dt") is not None or options.get("grid") is not None
    if not _is_adaptive(options["method"]) and not has_fixed_steps:
        raise ValueError(
            f"the method {options['method']} cannot adapt its steps to a tolerance. "
            "Choose an adaptive one, such as dopri5."
        )
    return options


def _problem(name: str, size: int | None) -> problems.Problem:
    """The problem that the command line names."""
    found = getattr(problems, name) if name in BUILT_IN else _from_file(name)
    if size is not None and not (callable(found) and "size" in signature(found).parameters):
        raise ValueError(f"--size is given, but {name} has no size. Omit it.")
    if callable(found):
        try:
            found = found() if size is None else found(size=size)
        except Exception as error:
            raise ValueError(f"{name} did not return a problem: {error}") from error
    if isinstance(found, tuple) and len(found) in (3, 4):
        return problems.Problem(*found)
    if not isinstance(found, problems.Problem):
        raise TypeError(
            f"{name} is a {type(found).__name__}. Make it a rkadjoint.problems.Problem, or a tuple "
            "(f, t_span, y0, params)."
        )
    return found


def _from_file(name: str) -> Any:
    """Run the file of `file.py:name`, and return its variable `name`."""
    file, _, variable = name.rpartition(":")
    if not file:
        raise ValueError(
            f"the problem {name!r} is unknown. Give {', '.join(BUILT_IN)} or file.py:name."
        )
    if not Path(file).is_file():
        raise ValueError(f"{file} is not a file. Give the problem as file.py:name.")
    # As when Python runs a script, it may import its neighbours.
    sys.path.insert(0, str(Path(file).resolve().parent))
    try:
        variables = runpy.run_path(file)
    except Exception as error:
        raise ValueError(f"{file} raised {type(error).__name__}: {error}") from error
    if variable not in variables:
        raise ValueError(f"{file} does not define {variable!r}. Name one of its variables.")
    return variables[variable]
