"""The `rkadjoint` command."""

import argparse
import json
import math
import runpy
import sys
from collections.abc import Sequence
from dataclasses import asdict
from inspect import signature
from pathlib import Path
from typing import Any, NoReturn

from rkadjoint import problems
from rkadjoint._compare import plot
from rkadjoint._compare.run import compare, contestants
from rkadjoint._compare.table import Comparison
from rkadjoint._methods.catalogue import find_method
from rkadjoint._plan.arguments.checks import one_of

BUILT_IN = ("glv", "heat", "lynx_hare", "van_der_pol")
PLOT_TOLERANCES = (1e-3, 1e-5, 1e-7, 1e-9)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"rkadjoint: error: {' '.join(message.split())}\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="rkadjoint", description="Derivatives of ODE solutions.", allow_abbrev=False
    )
    about = "Time the derivatives of one problem on several backends and in several modes."
    command = parser.add_subparsers(dest="command", required=True).add_parser(
        "compare", help=about, description=about, allow_abbrev=False
    )
    add = command.add_argument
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
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status is 0, or 1 if nothing ran, or 2 for a mistake in the call."""
    parser = _parser()
    arguments = parser.parse_args(argv)
    try:
        tables = _tables(arguments)
        if arguments.plot:
            rows = [row for table in tables.values() for row in table]
            plot.work_precision(rows, arguments.problem, arguments.plot)
    except (ValueError, TypeError, OSError) as error:
        parser.error(str(error))
    if arguments.json:
        records = [{"tolerance": t, **asdict(row)} for t, table in tables.items() for row in table]
        for record in records:
            # JSON has no NaN.
            record["error"] = record["error"] if math.isfinite(record["error"] or 0) else None
        print(json.dumps(records, indent=2))
    else:
        headed = len(tables) > 1
        print(
            "\n\n".join(
                f"tolerance {t:g}\n{table}" if headed else str(table) for t, table in tables.items()
            )
        )
    return 0 if any(row.steady for table in tables.values() for row in table) else 1


def _names(values: Sequence[str]) -> list[str]:
    return [name for value in values for name in value.split(",")]


def _tables(arguments: argparse.Namespace) -> dict[float | None, Comparison]:
    if arguments.plot:
        plot.check_can_plot(arguments.plot.suffix)
        if not arguments.plot.parent.is_dir():
            raise ValueError(
                f"--plot is in {arguments.plot.parent}, which is not a folder. Create it."
            )
    backends = arguments.backends and [
        one_of("--backends", n, contestants()) for n in _names(arguments.backends)
    ]
    problem = _problem(arguments.problem, arguments.size)
    tolerances = arguments.tolerance or (PLOT_TOLERANCES if arguments.plot else [None])
    settings = {t: _options(problem, arguments.method, t) for t in tolerances}
    common = {"backends": backends, "modes": _names(arguments.modes), "repeats": arguments.repeats}
    return {
        tolerance: compare(
            problem.f, problem.t_span, problem.y0, problem.params, **common, **options
        )
        for tolerance, options in settings.items()
    }


def _options(
    problem: problems.Problem, method: str | None, tolerance: float | None
) -> dict[str, Any]:
    options = dict(problem.options)
    options["method"] = find_method(method or options.get("method", "dopri5"))
    adaptive = options["method"].b_embedded is not None
    if tolerance is not None:
        if not 1e-15 <= tolerance < math.inf:
            raise ValueError(f"--tolerance is {tolerance}. Give a finite number of at least 1e-15.")
        options.update(rtol=tolerance, atol=tolerance, dt=None, grid=None)
        if not adaptive and not method:
            options["method"], adaptive = "dopri5", True
    if not adaptive and options.get("dt") is None and options.get("grid") is None:
        raise ValueError(
            f"the method {options['method'].name} cannot adapt its steps to a tolerance. "
            "Choose an adaptive one, such as dopri5."
        )
    return options


def _problem(name: str, size: int | None) -> problems.Problem:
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
