"""The tables of the race: our quickest variant beside the quickest peer."""

import math
from collections import defaultdict
from itertools import product

from . import models
from .contenders import OURS
from .measure import TARGETS

ALLOWED_ERROR = 3
"""The multiple of the target beyond which a timing does not count."""

FAR_BEHIND = 1.5
"""The multiple of the quickest time that no noise of the machine makes up for."""


def _duration(seconds):
    if seconds < 0.9995e-3:
        return f"{1e6 * seconds:.3g} µs"
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def _quickest(timings):
    accurate = [timing for timing in timings if timing.error <= ALLOWED_ERROR * timing.target]
    return min(accurate, key=lambda timing: timing.seconds, default=None)


def outclassed(timings):
    """Return the entries that were far behind another on their own side, at every target."""
    sides = defaultdict(list)
    for timing in timings:
        sides[timing.model, timing.job, timing.target, timing.contender == OURS].append(timing)
    leading = set()
    for rivals in sides.values():
        leader = _quickest(rivals)
        longest = math.inf if leader is None else FAR_BEHIND * leader.seconds
        leading |= {timing.entry for timing in rivals if timing.seconds <= longest}
    return {timing.entry for timing in timings} - leading


def _row(timings):
    """Return the cells for the timings of one race, or None if no peer has reached its target."""
    ours = _quickest([timing for timing in timings if timing.contender == OURS])
    peer = _quickest([timing for timing in timings if timing.contender != OURS])
    if peer is None:
        return None
    workload = f"`{peer.model}`, {peer.target:.0e}".replace("e-0", "e-")
    theirs = peer.contender, f"`{peer.variant}`", _duration(peer.seconds)
    if ours is None:
        return workload, "not reached", "", *theirs, ""
    ratio = f"{peer.seconds / ours.seconds:.3g}"
    return workload, f"`{ours.variant}`", _duration(ours.seconds), *theirs, ratio


def tables(timings):
    """Return a table in Markdown for each job, with a row for each model and target."""
    columns = (
        "workload",
        "method",
        "time",
        "quickest peer",
        "its method",
        "its time",
        "times quicker",
    )
    lines = []
    for job, title in models.JOBS.items():
        rows = []
        for race in product([job], models.NAMES, TARGETS):
            row = _row([x for x in timings if (x.job, x.model, x.target) == race])
            if row is not None:
                rows.append(row)
        if rows:
            lines += [f"### {title}", ""]
            lines += [f"| {' | '.join(row)} |" for row in (columns, ["---"] * len(columns), *rows)]
            lines.append("")
    return "\n".join(lines)
