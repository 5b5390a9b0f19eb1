"""Work-precision diagrams."""

from collections.abc import Iterable
from pathlib import Path

from rkadjoint._compare.table import Row

_MARKERS = "osD^vP"


def check_can_plot(file: Path) -> None:
    """Raise unless a diagram can be saved as `file`, so that no measurement is lost."""
    suffix = file.suffix
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError:
        raise ValueError("--plot needs Matplotlib. Install rkadjoint[plot].") from None
    if suffix.lstrip(".").lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"--plot ends in {suffix!r}. Give a file that ends in .png, .svg or .pdf.")
    if not file.parent.is_dir():
        raise ValueError(f"--plot is in {file.parent}, which is not a folder. Create it.")


def work_precision(rows: Iterable[Row], title: str, file: Path) -> None:
    """Draw the steady time against the error, with a line for each backend and mode."""
    from matplotlib.figure import Figure

    lines: dict[str, list[tuple[float, float]]] = {}
    for row in rows:
        if row.error and row.steady:
            lines.setdefault(f"{row.backend}, {row.mode}", []).append((row.error, row.steady))
    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    axes = figure.subplots()
    for i, (label, points) in enumerate(lines.items()):
        axes.loglog(*zip(*points, strict=True), marker=_MARKERS[i % len(_MARKERS)], label=label)
    axes.set(title=title, xlabel="relative error of the derivatives", ylabel="steady time (s)")
    axes.grid(alpha=0.3)
    if lines:
        figure.legend(loc="outside right upper")
    figure.savefig(file, dpi=130)
