"""How the cost of a model grows with its doses, knots, events and switches."""

import os
import time
from pathlib import Path

import numpy as np

import rkadjoint as rka

from .timing import best_times, duration, in_a_new_process

FEW, MANY = 2000, 20_000


def doses(count):
    """A call for the gradient through so many boluses."""
    given = rka.Scheduled(np.arange(count) + 0.5, lambda t, y, rate, i: y + 1)
    return lambda: rka.sensitivities(
        lambda t, y, rate: -rate * y, (0, count), 1.0, 1.0, events=given
    )


def knots(count):
    """A call for the gradient through a forcing that is interpolated between so many knots."""
    times = np.arange(float(count))
    forcing = np.random.default_rng(0).uniform(size=count)

    def f(t, y, rate):
        return np.interp(t, times, forcing) - rate * y

    return lambda: rka.sensitivities(f, (0, count - 1), 1.0, 0.3)


def events(count):
    """A call that solves with so many events, each of which resets its own component."""

    def reset_of(k):
        def reset(t, y):
            y[k] = 0
            return y

        return rka.Event(lambda t, y: y[k] - 1, reset)

    rates = np.linspace(1, 2, count)
    resets = [reset_of(k) for k in range(count)]
    return lambda: rka.solve(lambda t, y: rates - 0.1 * y, (0, 2), np.zeros(count), events=resets)


def ifs(count):
    """A call that solves a model with so many independent `if`s on the state."""

    def f(t, y):
        slope = -y
        for k in range(count):
            if y[k] > 0.7:
                slope[k] -= 0.1
        return slope

    return lambda: rka.solve(f, (0, 1), np.linspace(0.8, 1.5, count))


def _first_call(model, count):
    os.environ["RKADJOINT_CACHE_DIR"] = ""
    rka.solve(lambda t, y: -y, (0, 1), 1.0)
    call = model(count)
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def _peak_kilobytes():
    """The peak memory of this process alone. `getrusage` would start from that of its parent."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0])


def _added_kilobytes(model, count):
    model(count // 100)()
    before = _peak_kilobytes()
    model(count)()
    return _peak_kilobytes() - before


def growth_with_counts():
    """Print the time and the memory of a gradient, for few and for many doses and knots."""
    print(f"| gradient through | {FEW:,} | {MANY:,} | times as long | peak memory added |")
    print("|---|---|---|---|---|")
    for model in (doses, knots):
        (few, many), _ = best_times([model(FEW), model(MANY)], rounds=2)
        sizes = (in_a_new_process(_added_kilobytes, model, count) for count in (FEW, MANY))
        memory = " and ".join(f"{size / 1024:.0f} MB" for size in sizes)
        cells = model.__name__, duration(few), duration(many), f"{many / few:.1f}", memory
        print(f"| {' | '.join(cells)} |")


def first_calls_with_switches(count=64):
    """Print the time of a first call, which compiles, in a process that has solved before."""
    print("| model | first call |\n|---|---|")
    for label, model in (("events", events), ("independent `if`s", ifs)):
        print(f"| {count} {label} | {duration(in_a_new_process(_first_call, model, count))} |")
