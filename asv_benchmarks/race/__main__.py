"""Runs the race, and prints its tables: `python -m asv_benchmarks.race [options] [name ...]`.

The names are those of models, jobs and peers. Where none of a kind is given, all of that kind run.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from .. import chart, pages
from . import models, tables
from .contenders import CONTENDERS, OURS
from .measure import TIMINGS, Timing

ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "NUMBA", "RAYON")}


def measure(contender, model, jobs, folder, seconds):
    """Measure in a process of its own, so that a peer that crashes or hangs loses only its own."""
    command = [sys.executable, "-m", f"{__package__}.measure", contender, model, *jobs]
    paths = os.pathsep.join([str(pages.ROOT), *sys.path])
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": paths}
    try:
        done = subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, text=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        return f"stopped after {seconds} s"
    return f"failed: {done.stderr[-300:].strip()}" if done.returncode else "done"


def race(names, folder, seconds):
    """Measure all that the names pick, and return all the timings that are in the folder."""

    def picked(choices):
        return [choice for choice in choices if choice in names] or list(choices)

    for name in picked(models.NAMES):
        model = models.model(name)
        for contender in picked(CONTENDERS):
            module, _, variants, _ = CONTENDERS[contender]
            jobs = [
                job for job in picked(models.JOBS) if job in model.jobs and variants(model, job)
            ]
            if jobs:
                is_there = find_spec(module) is not None
                outcome = measure(contender, name, jobs, folder, seconds) if is_there else "absent"
                print(f"{name}, {contender}: {outcome}", file=sys.stderr)
    return timings_in(folder)


def timings_in(folder):
    """Read the timings. A later one replaces an earlier one of the same thing."""
    file = Path(folder, TIMINGS)
    lines = file.read_text().splitlines() if file.exists() else []
    timings = [Timing(*json.loads(line)) for line in lines]
    return list({timing._replace(error=0, seconds=0): timing for timing in timings}.values())


def main():
    parser = argparse.ArgumentParser(prog=f"python -m {__package__}", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"such as hires, gradient, heyoka or {OURS}")
    parser.add_argument("--publish", action="store_true", help="write the manual and the README")
    parser.add_argument("--folder", type=Path, help="keep the timings here, and add to those there")
    parser.add_argument("--seconds", type=int, default=300, help="for one library on one model")
    arguments = parser.parse_args()
    unknown = set(arguments.names) - {*models.NAMES, *models.JOBS, *CONTENDERS}
    if unknown:
        parser.error(f"these are no models, jobs or peers: {', '.join(sorted(unknown))}")

    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        text = tables.tables(race(arguments.names, folder, arguments.seconds))
    print(text)
    if arguments.publish:
        pages.fill(chart.PAGE, "race", text)
        chart.update_readme()


if __name__ == "__main__":
    main()
