"""`rkadjoint fit`, which estimates the parameters of a PEtab problem."""

import argparse
import sys
from pathlib import Path

import rkadjoint
from rkadjoint._biology import common

ABOUT = "Fit a PEtab problem, and print the estimates."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of the subcommand."""
    add = parser.add_argument
    add("problem", type=Path, help="the problem's YAML file")
    add("--starts", type=int, default=1, help="how many searches; the first is from nominalValue")
    add("--seed", type=int, help="the seed from which the other starts are drawn")
    add("--estimates", type=Path, metavar="FILE", help="write the fitted table of parameters")
    add("--simulations", type=Path, metavar="FILE", help="write the table of simulations")
    add("--plot", type=Path, metavar="FILE", help="draw the data and the fitted curves")
    add("--plot-starts", type=Path, metavar="FILE", help="draw the sorted values of the starts")
    common.add_tolerances(parser)


def run(arguments: argparse.Namespace) -> int:
    """Run the subcommand, and return its exit status."""
    petab = common.import_extra("rkadjoint.petab", "petab")
    problem = petab.load(arguments.problem, **common.tolerances(arguments))
    tables = arguments.estimates, arguments.simulations
    common.check_outputs(problem.files, tables, [arguments.plot, arguments.plot_starts])
    try:
        result = problem.fit(starts=arguments.starts, seed=arguments.seed, progress=True)
    except rkadjoint.SolverError as error:
        print(f"rkadjoint: {error}", file=sys.stderr)
        return 1
    print(result)
    if arguments.estimates is not None:
        arguments.estimates.write_text(problem.parameter_table(result.x), encoding="utf-8")
    if arguments.simulations is not None:
        arguments.simulations.write_text(problem.simulation_table(result.x), encoding="utf-8")
    if arguments.plot_starts is not None:
        common.save_figure(result.starts.plot(), arguments.plot_starts)
    if arguments.plot is not None:
        common.save_figure(result.plot(), arguments.plot)
    return 0
