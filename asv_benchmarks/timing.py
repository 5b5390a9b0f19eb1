"""Steady times, as the best of repeated calls."""

import gc
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

SETTLE = 0.15
"""Seconds for the previous library's threads to stop spinning."""


def best_times(calls, rounds=3, seconds=0.3):
    """The least time of each call, and its result. They take turns, to share the machine's moods.

    A call that times itself leaves that time in its attribute `seconds`.
    """
    results, best = [call() for call in calls], [float("inf")] * len(calls)
    # Otherwise a long call pays for scanning every library that this process has imported.
    gc.collect()
    gc.freeze()
    for _ in range(rounds):
        for i, call in enumerate(calls):
            time.sleep(SETTLE)
            deadline = time.perf_counter() + seconds
            while (start := time.perf_counter()) < deadline:
                call()
                best[i] = min(best[i], getattr(call, "seconds", time.perf_counter() - start))
    return best, results


def in_a_new_process(function, *arguments):
    """Call a function in a process that has imported and compiled nothing yet."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"
