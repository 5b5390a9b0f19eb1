"""The result of a comparison."""

from collections.abc import Iterator
from dataclasses import dataclass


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
        lines = [("backend", "mode", "first call", "steady", "steps", "error", "")]
        for row in self.rows:
            error = "-" if row.error is None else f"{row.error:.1e}"
            steps = "-" if row.steps is None else str(row.steps)
            lines.append(
                (
                    row.backend,
                    row.mode,
                    _duration(row.first_call),
                    _duration(row.steady),
                    steps,
                    error,
                    row.note,
                )
            )
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join(
                f"{cell:{side}{width}}"
                for cell, side, width in zip(line, "<<>>>><", widths, strict=True)
            ).rstrip()
            for line in lines
        )


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    return f"{seconds:.2f} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"
