"""What the two subcommands share: their tolerances, their extras and the files that they write."""

import argparse
from collections.abc import Iterable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

PICTURE_SUFFIXES = (".png", ".pdf", ".svg")


def add_tolerances(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `tolerances` reads."""
    parser.add_argument("--rtol", type=float, help="the relative tolerance (default: 1e-8)")
    parser.add_argument("--atol", type=float, help="the absolute one (default: at most 1e-12)")


def tolerances(arguments: argparse.Namespace) -> dict[str, float]:
    """Return the tolerances that were given, as options of `solve`."""
    given = {"rtol": arguments.rtol, "atol": arguments.atol}
    return {name: value for name, value in given.items() if value is not None}


def import_extra(module: str, extra: str) -> Any:
    """Import a module that needs an extra. Its absence is a mistake in the call."""
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(f'This needs an extra. Run pip install "rkadjoint[{extra}]".') from None


def check_outputs(
    inputs: Sequence[Path], tables: Iterable[Path | None], pictures: Iterable[Path | None]
) -> None:
    """Refuse, before any work is done, outputs that cannot or must not be written."""
    drawn = list(filter(None, pictures))
    for picture in drawn:
        import_extra("matplotlib", "plot").use("agg")
        if picture.suffix.lower() not in PICTURE_SUFFIXES:
            raise ValueError(f"{picture} must end in one of {', '.join(PICTURE_SUFFIXES)}.")
    earlier: list[Path] = []
    for output in (*filter(None, tables), *drawn):
        if any(_is_same_file(output, path) for path in inputs):
            raise ValueError(
                f"{output} is an input, which is never overwritten. Give another name."
            )
        if any(_is_same_file(output, path) for path in earlier):
            raise ValueError(f"{output} is given for two outputs. Give each a name of its own.")
        if output.is_dir() or not output.parent.is_dir():
            raise ValueError(f"{output} cannot be written. Name a file in a folder that exists.")
        earlier.append(output)


def save_figure(figure: Any, path: Path) -> None:
    """Write a figure to a file, and close it."""
    figure.savefig(path)
    import_extra("matplotlib.pyplot", "plot").close(figure)


def _is_same_file(one: Path, other: Path) -> bool:
    if one.exists() and other.exists():
        return one.samefile(other)
    return one.resolve() == other.resolve()
