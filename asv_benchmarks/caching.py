"""What the cache on disk saves a new process: `python -m asv_benchmarks.caching`."""

import subprocess
import sys
import tempfile

import numpy as np

from .timing import duration

CALLS = {
    "a solve": "rka.solve(f, (0, end), y0, params, t_eval=times)",
    "a gradient": "grad(lambda p: rka.solve(f, (0, end), y0, p, t_eval=times).ys[-1, 0])(params)",
    "a stiff Jacobian": "rka.sensitivities(f, (0, end), y0, params, method='rodas5p')",
}
ROUNDS = 2

_SCRIPT = """
import os, time, numpy as np, rkadjoint as rka
from autograd import grad
from asv_benchmarks import mechanistic
os.environ["RKADJOINT_CACHE_DIR"] = {folder!r}
f, end, y0, params = mechanistic.epidemic(np)
y0, params, times = np.array(y0), np.array(params), np.linspace(0, end, 50)
start = time.perf_counter()
import llvmlite.binding, rkadjoint_autograd
imported = time.perf_counter()
{call}
print(imported - start, time.perf_counter() - imported)
"""


def _first_call_seconds(call, folder):
    """Return the time of a first call with the imports that it sets off, and without them."""
    script = _SCRIPT.format(call=call, folder=folder)
    imports, rest = map(float, subprocess.check_output([sys.executable, "-c", script]).split())
    return imports + rest, rest


def disk_cache():
    """Print the time of a process's first call, which includes importing the engine and LLVM."""
    print("| first call | empty cache | filled cache | gain | gain apart from imports |")
    print("|---|---|---|---|---|")
    for name, call in CALLS.items():
        cold = []
        warm = []
        for _ in range(ROUNDS):
            with tempfile.TemporaryDirectory() as folder:
                cold.append(_first_call_seconds(call, folder))
                warm.append(_first_call_seconds(call, folder))
        best_cold = np.min(cold, axis=0)
        best_warm = np.min(warm, axis=0)
        times = f"{duration(best_cold[0])} | {duration(best_warm[0])}"
        gain, gain_apart_from_imports = best_cold / best_warm
        print(f"| {name} | {times} | {gain:.2g} | {gain_apart_from_imports:.2g} |")


if __name__ == "__main__":
    disk_cache()
