"""The result of a comparison."""

from collections.abc import Iterator
from dataclasses import dataclass

_HEADINGS = ("backend", "mode", "first call", "steady", "steps", "error", "")
_ALIGNMENTS = "<<>>>><"


@dataclass(frozen=True)
class Row:
    """One mode on one backend. If it did not run, `note` says why and the figures are None."""

    backend: str
    mode: str
    first_call: float | None = None
    steady: float | None = None
    steps: int | None = None
    error: float | None = None
    note: str = ""


@dataclass(frozen=True, repr=False)
class Comparison:
    """Rows that print as a table."""

    rows: tuple[Row, ...]

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        lines = [_HEADINGS, *map(_cells, self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(_aligned(line, widths) for line in lines)


def _cells(row: Row) -> tuple[str, ...]:
    error = "-" if row.error is None else f"{row.error:.1e}"
    steps = "-" if row.steps is None else str(row.steps)
    times = (_duration(row.first_call), _duration(row.steady))
    return row.backend, row.mode, *times, steps, error, row.note


def _aligned(cells: tuple[str, ...], widths: list[int]) -> str:
    columns = zip(cells, _ALIGNMENTS, widths, strict=True)
    return "  ".join(f"{cell:{side}{width}}" for cell, side, width in columns).rstrip()


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    milliseconds = 1000 * seconds
    return f"{seconds:.2f} s" if round(milliseconds) >= 1000 else f"{milliseconds:.3g} ms"
