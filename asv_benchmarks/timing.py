"""Steady time, as the best of repeated calls."""

import time

SETTLE = 0.2
"""Seconds for the previous library's threads to stop spinning."""


def best_time(call, seconds=1.5):
    """The least time of at least three calls over about `seconds`, and the call's result."""
    result = call()
    time.sleep(SETTLE)
    best, calls, deadline = float("inf"), 0, time.perf_counter() + seconds
    while calls < 3 or time.perf_counter() < deadline:
        start = time.perf_counter()
        call()
        best, calls = min(best, getattr(call, "seconds", time.perf_counter() - start)), calls + 1
    return best, result
