"""The pictures of a fit, a profile and the starts. They need Matplotlib."""

from collections.abc import Sequence
from math import ceil, sqrt
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._fit.numbers import Floats

PANEL_INCHES = (3.4, 2.9)
LONE_PANEL_INCHES = (7.0, 4.6)
MOST_IN_A_LEGEND = 8
STEADY_STATE_PLACE = 1.08
"""Where a measurement of the steady state is drawn, as a share of the finite times' span."""


class Series(NamedTuple):
    """One measured quantity of one experiment: its data and residuals, and its fitted curve."""

    label: str
    times: Floats
    data: Floats
    residuals: Floats
    curve_times: Floats
    curve: Floats
    lower: Floats
    upper: Floats


class Panel(NamedTuple):
    """Series that share their axes."""

    title: str
    time_label: str
    value_label: str
    has_log_time: bool
    series: list[Series]


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError('Plots need Matplotlib. Run pip install "rkadjoint[plot]".') from None
    return plt


def fit(panels: Sequence[Panel], residual_label: str) -> Any:
    """Draw each panel above its residuals, and return the figure."""
    columns = ceil(sqrt(len(panels)))
    rows = ceil(len(panels) / columns)
    size = (PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows)
    figure = _pyplot().figure(figsize=np.maximum(size, LONE_PANEL_INCHES), layout="constrained")
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 1] * rows)
    first_below = None
    for k, panel in enumerate(panels):
        row, column = divmod(k, columns)
        above = figure.add_subplot(grid[2 * row, column])
        below = figure.add_subplot(grid[2 * row + 1, column], sharex=above, sharey=first_below)
        first_below = first_below or below
        _draw_panel(panel, above, below)
        if column == 0:
            below.set_ylabel(residual_label)
    return figure


def _draw_panel(panel: Panel, above: Any, below: Any) -> None:
    finite = panel.series[0].curve_times[np.isfinite(panel.series[0].curve_times)]
    end = finite[0] + STEADY_STATE_PLACE * (np.ptp(finite) or 1.0)
    below.axhline(0, color="grey", linewidth=0.8)
    for k, series in enumerate(panel.series):
        colour = f"C{k}"
        is_curve = np.isfinite(series.curve_times)
        band = series.curve_times[is_curve], series.lower[is_curve], series.upper[is_curve]
        above.fill_between(*band, color=colour, alpha=0.25, linewidth=0)
        above.plot(band[0], series.curve[is_curve], color=colour, label=_literal(series.label))
        if not is_curve.all():
            reach = series.upper[-1] - series.curve[-1]
            above.errorbar(end, series.curve[-1], reach, marker="_", markersize=14, color=colour)
        times = np.where(np.isinf(series.times), end, series.times)
        above.plot(times, series.data, "o", color=colour, markersize=4)
        below.plot(times, series.residuals, "o", color=colour, markersize=3)
    has_steady_state = np.isinf(panel.series[0].curve_times).any()
    time_label = panel.time_label + ", and at the right the steady state" * int(has_steady_state)
    above.set_title(_literal(panel.title), fontsize="medium")
    above.set_ylabel(_literal(panel.value_label))
    above.tick_params(labelbottom=False)
    below.set_xlabel(_literal(time_label))
    below.margins(y=0.15)
    if panel.has_log_time:
        below.set_xscale("log")
    if 1 < len(panel.series) <= MOST_IN_A_LEGEND:
        above.legend(fontsize="small")


def _literal(text: str) -> str:
    """Escape a name from the data, so that Matplotlib does not read it as a formula."""
    return text.replace("$", r"\$")


def _axes(ax: Any) -> Any:
    return _pyplot().subplots(figsize=(5, 3.4), layout="constrained")[1] if ax is None else ax


def profile(
    ax: Any,
    name: str,
    values: Floats,
    nll: Floats,
    threshold: float,
    interval: tuple[float, float],
    is_log: bool,
) -> Any:
    """Draw a profile with its threshold and interval, and return the figure."""
    ax = _axes(ax)
    least = nll.min()
    ends = np.clip(np.where(np.isnan(interval), values[[0, -1]], interval), values[0], values[-1])
    ax.axvspan(*ends, color="C0", alpha=0.15, linewidth=0, label="95% interval")
    ax.axhline(threshold - least, color="grey", linestyle="--", linewidth=1)
    ax.plot(values, nll - least, "C0.-")
    ax.set(xlabel=_literal(name), ylabel="rise in negative log-likelihood")
    ax.set_ylim(-0.05 * (threshold - least), 1.6 * (threshold - least))
    if is_log and values[-1] > 10 * values[0]:
        ax.set_xscale("log")
    ax.legend(loc="upper center")
    return ax.figure


def starts(ax: Any, values: Floats, converged: Any) -> Any:
    """Draw the sorted values of the starts above the best, and return the figure."""
    ax = _axes(ax)
    ranks = np.arange(1, len(values) + 1)
    failed = np.isinf(values)
    gaps = values - values[0]
    ax.plot(ranks[converged], gaps[converged], "C0o", label="converged")
    unfinished = ~converged & ~failed
    if unfinished.any():
        ax.plot(ranks[unfinished], gaps[unfinished], "C1o", fillstyle="none", label="not converged")
    if failed.any():
        at_top = np.full(failed.sum(), 0.96)
        ax.plot(ranks[failed], at_top, "C3x", transform=ax.get_xaxis_transform(), label="failed")
    ax.set_yscale("symlog", linthresh=1)
    ax.set_ylim(-0.1, 3 * max(gaps[~failed].max(), 1))
    ax.set(xlim=(0, len(values) + 1), xlabel="starts, from best to worst")
    ax.set_ylabel("negative log-likelihood above the best")
    ax.locator_params(axis="x", integer=True)
    if not converged.all():
        ax.legend(loc="lower right", frameon=True)
    return ax.figure
