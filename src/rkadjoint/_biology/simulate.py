"""`rkadjoint simulate`, which writes the time course of an SBML model."""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np

import rkadjoint
from rkadjoint._biology import common

ABOUT = "Simulate an SBML model, and write its time course as CSV or draw it."
MOST_IN_A_LEGEND = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of the subcommand."""
    add = parser.add_argument
    add("model", type=Path, help="the SBML file")
    add("--until", type=float, default=100.0, metavar="TIME", help="the end (default: 100)")
    add("--steps", type=int, default=100, help="the intervals between the rows (default: 100)")
    add("--set", action="append", default=[], metavar="ID=VALUE", help="change a parameter")
    add("--show", nargs="+", metavar="ID", help="the symbols (default: the species and states)")
    add("--output", type=Path, metavar="FILE", help="write the CSV here, and do not print it")
    add("--plot", type=Path, metavar="FILE", help="draw a picture, and do not print the CSV")
    common.add_tolerances(parser)


def run(arguments: argparse.Namespace) -> int:
    """Run the subcommand, and return its exit status."""
    if not 0 < arguments.until < np.inf or arguments.steps < 1:
        raise ValueError("--until and --steps must be positive and finite.")
    changes = dict(map(_read_change, arguments.set))
    model = common.import_extra("rkadjoint.sbml", "petab").load(arguments.model)
    common.check_outputs([arguments.model], [arguments.output], [arguments.plot])
    start = model.simulate([0.0], changes)
    shown = [name for name in start if name in start.amounts or name in model.states]
    shown = arguments.show or shown or list(start)
    for name in shown:
        if name not in start:
            raise ValueError(f"--show names {name!r}, which is not a symbol of the model.")
    times = arguments.until * np.arange(arguments.steps + 1) / arguments.steps
    try:
        course = model.simulate(times, changes, **common.tolerances(arguments))
    except rkadjoint.SolverError as error:
        print(f"rkadjoint: {error}", file=sys.stderr)
        return 1

    rows = np.column_stack([times, *(course[name] for name in shown)]).tolist()
    text = "".join(f"{','.join(map(str, row))}\n" for row in [["time", *shown], *rows])
    if arguments.output is not None:
        arguments.output.write_text(text, encoding="utf-8")
    elif arguments.plot is None:
        print(text, end="")
    if arguments.plot is not None:
        common.save_figure(_drawn(course, shown), arguments.plot)
    return 0


def _read_change(change: str) -> tuple[str, float]:
    name, _, value = change.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise ValueError(f"--set is {change!r}. Give an id and a number, as in k=0.5.") from None


def _drawn(course: Any, shown: list[str]) -> Any:
    figure, axes = common.import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    lines = [axes.plot(course.times, course[name])[0] for name in shown]
    axes.set_xlabel("time")
    if 0 < len(shown) <= MOST_IN_A_LEGEND:
        axes.legend(lines, [name.lstrip("_") for name in shown])
    return figure
