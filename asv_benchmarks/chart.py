"""The README's chart, its summary of the race and its other losses, from the performance page.

It measures nothing: `python -m asv_benchmarks.chart`.
"""

from itertools import groupby
from statistics import geometric_mean
from typing import NamedTuple

from . import pages

README, PAGE = pages.ROOT / "README.md", pages.ROOT / "docs/performance.md"


class Result(NamedTuple):
    topic: str
    """The heading that its table is under."""
    peer: str
    workload: str
    ratio: float


def results(text, peer_column="peer"):
    """Read each row that names a peer in that column, and has a figure for `times quicker`."""
    found, topic, columns = [], "", None
    for line in text.splitlines():
        topic = line.lstrip("# ") if line.startswith("#") else topic
        cells = [cell.strip() for cell in line.split("|")[1:-1]] if line.startswith("|") else None
        columns = cells and (columns or cells)
        row = dict(zip(columns, cells, strict=True)) if cells else {}
        if peer_column in row and row.get("times quicker", "")[:1].isdigit():
            workload = row["workload"] + (f", on {row['backend']}" if "backend" in row else "")
            peer = row[peer_column].replace("`", "")
            found.append(Result(topic, peer, workload, float(row["times quicker"])))
    return found


def race_results(text):
    """Read the rows of the race, each of which is against the quickest peer."""
    return results(text, "quickest peer")


def race_summary(found):
    """Return a table with a row for each job of the race."""
    lines = [
        "| against the quickest peer | won | times quicker, geometric mean | worst |",
        "|---|---|---|---|",
    ]
    for job, group in groupby(found, lambda result: result.topic):
        races = list(group)
        won = sum(race.ratio >= 1 for race in races)
        mean = geometric_mean(race.ratio for race in races)
        worst = min(races, key=lambda race: race.ratio)
        against = f"{_figure(worst.ratio)}, against {worst.peer} on {worst.workload}"
        lines.append(f"| {job} | {won} of {len(races)} | {_figure(mean)} | {against} |")
    return "\n".join(lines)


def losses(found):
    rows = [f"| {x.topic} | {x.workload} | {x.peer} | {x.ratio:g} |" for x in found if x.ratio < 1]
    if not rows:
        return "rkadjoint is the quicker in each of these."
    heading = "| task | workload | peer | times quicker |\n|---|---|---|---|"
    return "\n".join(["rkadjoint is the slower in these:\n", heading, *rows])


def _figure(ratio):
    return f"{float(f'{ratio:.2g}'):,g}" if abs(ratio - 1) > 0.05 else f"{ratio:.2f}"


def draw(found, path):
    """A line for each topic and peer, with a dot for each of its workloads."""
    from matplotlib.figure import Figure

    lines = []
    for topic, rows in groupby(found, lambda x: x.topic):
        by_peer = {}
        for row in rows:
            by_peer.setdefault(row.peer, []).append(row.ratio)
        lines += [(topic, None), *by_peer.items()]

    figure = Figure(figsize=(7.5, 0.8 + 0.235 * len(lines)), layout="constrained")
    axes = figure.subplots()
    for y, (_, ratios) in enumerate(lines):
        if ratios is None:
            continue
        low, high = min(ratios), max(ratios)
        axes.plot([low, high], [y, y], color="0.8", linewidth=2)
        colours = ["C0" if ratio >= 1 else "C3" for ratio in ratios]
        axes.scatter(ratios, [y] * len(ratios), 24, colours, zorder=3)
        label = " to ".join(dict.fromkeys(map(_figure, (low, high))))
        axes.annotate(label, (high, y), (7, 0), textcoords="offset points", va="center", size=9)

    axes.set_xscale("log")
    axes.set_yticks(
        range(len(lines)), [name if x is None else f"against {name}" for name, x in lines]
    )
    for label, (_, ratios) in zip(axes.get_yticklabels(), lines, strict=True):
        label.set(size=9, weight="bold" if ratios is None else "normal")
    least, most = (extreme(x.ratio for x in found) for extreme in (min, max))
    axes.set(xlim=(min(least, 1) / 1.5, 4 * most), ylim=(len(lines) - 0.4, -0.6))
    axes.set_xlabel("how many times quicker rkadjoint is")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.grid(axis="x", alpha=0.3)
    axes.tick_params(left=False)
    axes.spines[["left", "top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def update_readme():
    text = PAGE.read_text()
    race = race_results(text)
    draw(race, pages.ROOT / "docs/figures/speed.png")
    pages.fill(README, "race", race_summary(race))
    pages.fill(README, "losses", losses(results(text)))


if __name__ == "__main__":
    update_readme()
