"""Timing one contender on one model, at the tolerances that give it each target error.

`python -m asv_benchmarks.race.measure CONTENDER MODEL JOB VARIANT...` appends a line of JSON for
each timing to a file. It runs in a folder of scratch files, which all the contenders share.
"""

import json
import math
import os
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import models
from .contenders import CONTENDERS, OURS, ours

TARGETS = (1e-4, 1e-8)
"""The errors at which the libraries are compared."""

CLOSE_ENOUGH = (0.4, 1.5)
"""The errors, as multiples of the target, at which the search for a tolerance ends."""

TOLERANCES = (2e-14, 3e-2)
TRIES = 6
LARGEST_MOVE = 100
"""The most by which one try changes the tolerance."""

CHECKED_MEMBERS = 16
ROUND_SECONDS = 2e-3
ROUNDS = 20
TIMING_SECONDS = 0.3
TIMINGS = Path("timings.jsonl")


class Timing(NamedTuple):
    """The processor time of one call, and the error of its result."""

    contender: str
    variant: str
    model: str
    job: str
    target: float
    error: float
    seconds: float
    tolerance: float | None = None

    @property
    def entry(self):
        """The contender, variant, model and job."""
        return self[:4]


def timings_in(folder):
    """Read the timings. A later one replaces an earlier one of the same thing."""
    file = Path(folder, TIMINGS)
    lines = file.read_text().splitlines() if file.exists() else []
    timings = [Timing(*json.loads(line)) for line in lines]
    return list({(timing.entry, timing.target): timing for timing in timings}.values())


def reference(model, job):
    """Return our own result at a tight tolerance. A peer that comes near it confirms it."""
    file = Path(f"{model.name}-{job}.npy")
    if not file.exists():
        variant = CONTENDERS[OURS].variants(model, job)[-1]
        is_large = model.y0.size > 100
        tolerance = 1e-11 if is_large else 1e-12 if model.is_stiff else 1e-13
        result = ours(model, job, variant)(tolerance)()
        np.save(file, result[:CHECKED_MEMBERS] if job == "batch" else result)
    return np.load(file)


def error(model, job, result, expected):
    """Return the largest error, relative to each state's size or to the largest derivative."""
    if job == "batch":
        pairs = zip(result, expected, strict=False)
        return float(np.median([error(model, "solve", *pair) for pair in pairs]))
    if job == "solve":
        sizes = abs(expected).max(axis=0) + 1e-4 * abs(expected).max()
        largest = (abs(result - expected) / sizes).max()
    else:
        # These are the derivatives by the logarithms of the parameters.
        largest = abs((result - expected) * model.params).max() / abs(expected * model.params).max()
    return float(largest) if np.isfinite(largest) else 1.0


def search(error_at, target, tolerance):
    """Return the loosest tolerance tried whose error is near the target, or else the best one."""
    least, most = (share * target for share in CLOSE_ENOUGH)
    errors = {}
    while len(errors) < TRIES and tolerance not in errors:
        found = errors[tolerance] = error_at(tolerance)
        if least <= found <= most:
            break
        move = np.clip(0.8 * target / max(found, 1e-16), 1 / LARGEST_MOVE, LARGEST_MOVE)
        tolerance = float(np.clip(tolerance * move, *TOLERANCES))
        too_tight = [tried for tried, value in errors.items() if value <= target]
        too_loose = [tried for tried, value in errors.items() if value > target]
        if too_tight and too_loose and not max(too_tight) < tolerance < min(too_loose):
            tolerance = math.sqrt(max(too_tight) * min(too_loose))
    accurate = [tried for tried, value in errors.items() if value <= most]
    return max(accurate) if accurate else min(errors, key=errors.get)


def _round_of(call):
    """Repeat a call for a round, and return the processor time of one."""
    count = 0
    start = time.thread_time()
    end = time.perf_counter() + ROUND_SECONDS
    while not count or time.perf_counter() < end:
        call()
        count += 1
    return (time.thread_time() - start) / count


def best_time(call):
    """Return the processor time of a call that has been made before: the lower quartile of rounds.

    The least of single calls will not do, since a virtual machine's clock sometimes skips.
    """
    times = [_round_of(call)]
    while len(times) < ROUNDS and sum(times) < TIMING_SECONDS:
        times.append(_round_of(call))
    return sorted(times)[len(times) // 4]


def timings(name, model, job, variant):
    """Yield a timing for each target. A batch takes the tolerance that suits a single solve.

    A peer that has been timed in this folder keeps its tolerances, since most compile for each.
    """
    earlier = [] if name == OURS else timings_in(".")
    entry = name, variant, model.name, job
    known = {timing.target: timing.tolerance for timing in earlier if timing.entry == entry}
    contender = CONTENDERS[name]
    searched_job = "solve" if job == "batch" else job
    searched = contender.build(model, searched_job, variant)
    timed = searched
    if job == "batch" or contender.build_for_timing:
        timed = (contender.build_for_timing or contender.build)(model, job, variant)

    def error_at(tolerance):
        expected = reference(model, searched_job)
        try:
            return error(model, searched_job, searched(tolerance)(), expected)
        except Exception as failure:
            # Each library has errors of its own for a solve that a loose tolerance makes fail.
            print(f"{name} fails at {tolerance:.0e}: {failure!r}", file=sys.stderr)
            return 1.0

    share = 1 / 3
    for target in TARGETS:
        first = max(share * target, TOLERANCES[0])
        tolerance = known.get(target) or search(error_at, target, first)
        share = tolerance / target
        call = timed(tolerance)
        achieved = error(model, job, call(), reference(model, job))
        yield Timing(*entry, target, achieved, best_time(call), tolerance)


def main(name, model_name, *jobs_and_variants):
    """Time a contender's variants, and write down each timing as it is made."""
    warnings.simplefilter("ignore")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    model = models.model(model_name)
    for job, variant in zip(jobs_and_variants[::2], jobs_and_variants[1::2], strict=True):
        for timing in timings(name, model, job, variant):
            with TIMINGS.open("a") as file:
                print(json.dumps(timing), file=file)


if __name__ == "__main__":
    main(*sys.argv[1:])
