"""The `rkadjoint` command, which hands its arguments to one of its subcommands."""

import argparse
from collections.abc import Sequence
from typing import NoReturn

from rkadjoint._biology import fit, simulate
from rkadjoint._compare import command as compare

MISTAKE = 2
"""The exit status after a mistake in the call."""


class _OneLineParser(argparse.ArgumentParser):
    """A parser that reports a mistake on one line, without the usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(MISTAKE, f"rkadjoint: error: {' '.join(message.split())}\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The exit status is 0, or 1 if nothing ran, or 2 for a mistake."""
    parser = _OneLineParser(
        prog="rkadjoint", description="Derivatives of ODE solutions.", allow_abbrev=False
    )
    subcommands = parser.add_subparsers(dest="command", required=True)
    for name, module in {"compare": compare, "fit": fit, "simulate": simulate}.items():
        subparser = subcommands.add_parser(
            name, help=module.ABOUT, description=module.ABOUT, allow_abbrev=False
        )
        module.add_arguments(subparser)
        subparser.set_defaults(run=module.run)
    arguments = parser.parse_args(argv)
    try:
        return arguments.run(arguments)
    except (ValueError, TypeError, OSError) as error:
        parser.error(str(error))
