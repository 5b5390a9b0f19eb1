"""The native engine beside the frameworks' engines. Each function yields the rows of a table."""

import time
from dataclasses import replace

from rkadjoint.backend import NotNative

from .timing import best_times, duration
from .workloads import BACKENDS, ours, workload

CHOICES = [
    ("fit", None, {}),
    *[(name, size, {}) for name in ("gradient", "jacobian") for size in (10, 200)],
    ("heat", 20, {"dt": 5e-4}),
    ("neural", 8, {}),
    ("neural", 256, {}),
]
"""A workload, its size and changes to its options."""
TRIAL_SHARE = 0.05
"""Of the heat equation's span: enough to compile each engine, and to rank the frameworks."""


def _once(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def _over_a_share(problem, backend, **changes):
    """The time of a short solve, and how much longer the first one took."""
    span = 0.0, TRIAL_SHARE * problem.t_span[1]
    call = ours(replace(problem, t_span=span), backend, **changes)
    first, second = _once(call), _once(call)
    return second, max(first - second, 0)


def heat(size):
    """The frameworks take minutes, so only the quickest goes all the way, and only once."""
    problem = workload("heat", size)
    compiling = _over_a_share(problem, "autograd", engine="native")[1]
    trials = {name: _over_a_share(problem, name, engine="framework") for name in BACKENDS}
    backend = min(trials, key=trials.get)
    theirs = _once(ours(problem, backend, engine="framework"))
    yield f"{backend}, the quickest framework", duration(theirs), duration(trials[backend][1]), "1"
    for workers in (1, 2):
        call = ours(problem, "autograd", engine="native", workers=workers)
        mine = min(_once(call), _once(call))
        yield (
            f"native, `workers={workers}`",
            *map(duration, (mine, compiling)),
            f"{theirs / mine:.3g}",
        )


def choices():
    for name, size, changes in CHOICES:
        for backend in BACKENDS:
            calls = [
                ours(workload(name, size), backend, engine=engine, **changes)
                for engine in ("auto", "framework", "native")
            ]
            try:
                calls[-1]()
            except NotNative:
                calls.pop()
            (auto, *times), _ = best_times(calls, rounds=8, seconds=0.1)
            cells = [*map(duration, times), "too large"][:2]
            yield name, size, backend, *cells, f"{auto / min(times):.2f}"
