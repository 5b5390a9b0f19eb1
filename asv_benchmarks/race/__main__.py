"""Runs the race, and prints its tables: `python -m asv_benchmarks.race [options] [name ...]`.

The names are those of models, jobs and peers. Where none of a kind is given, all of that kind run.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from itertools import chain, product
from pathlib import Path

from .. import chart, pages
from . import models, tables
from .contenders import CONTENDERS, OURS
from .measure import timings_in

ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "NUMBA", "RAYON")}


def measure(contender, model, jobs_and_variants, folder, seconds):
    """Measure in a process of its own, so that a peer that crashes or hangs loses only its own."""
    if find_spec(CONTENDERS[contender].module) is None:
        return "absent"
    command = [sys.executable, "-m", f"{__package__}.measure", contender, model]
    command += chain(*jobs_and_variants)
    paths = os.pathsep.join([str(pages.ROOT), *sys.path])
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": paths}
    before = sum(os.times()[:4])
    try:
        done = subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, text=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        return f"stopped after {seconds} s"
    if done.returncode:
        return f"failed: {done.stderr[-300:].strip()}"
    return f"took {sum(os.times()[:4]) - before:.0f} s"


def race(names, folder, seconds, leaders_only):
    """Measure all that the names pick, and return all the timings that are in the folder."""

    def picked(choices):
        return [choice for choice in choices if choice in names] or list(choices)

    left_out = tables.outclassed(timings_in(folder)) if leaders_only else set()
    for name, contender in product(picked(models.NAMES), picked(CONTENDERS)):
        model = models.model(name)
        jobs_and_variants = [
            (job, variant)
            for job in picked(models.JOBS)
            for variant in CONTENDERS[contender].variants(model, job)
            if job in model.jobs and (contender, variant, name, job) not in left_out
        ]
        if jobs_and_variants:
            outcome = measure(contender, name, jobs_and_variants, folder, seconds)
            print(f"{name}, {contender}: {outcome}", file=sys.stderr)
    return timings_in(folder)


def main():
    parser = argparse.ArgumentParser(prog=f"python -m {__package__}", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"such as hires, gradient, heyoka or {OURS}")
    parser.add_argument("--publish", action="store_true", help="write the manual and the README")
    parser.add_argument("--folder", type=Path, help="keep the timings here, and add to those there")
    parser.add_argument("--seconds", type=int, default=300, help="for one library on one model")
    parser.add_argument(
        "--leaders", action="store_true", help="leave out what was far behind in that folder"
    )
    arguments = parser.parse_args()
    unknown = set(arguments.names) - {*models.NAMES, *models.JOBS, *CONTENDERS}
    if unknown:
        parser.error(f"these are no models, jobs or peers: {', '.join(sorted(unknown))}")

    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        timings = race(arguments.names, folder, arguments.seconds, arguments.leaders)
    text = tables.tables(timings)
    print(text)
    print(chart.race_summary(chart.race_results(text)))
    if arguments.publish:
        pages.fill(chart.PAGE, "race", text)
        chart.update_readme()


if __name__ == "__main__":
    main()
