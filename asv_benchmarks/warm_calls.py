"""What a warm call costs beside its steps, for a model of four states with 50 outputs.

The span is so short that a solve takes a step or two, so nearly all of the time is Python's. To set
this version against another, in turns: `python -m asv_benchmarks.warm_calls OTHER_CHECKOUT`.
"""

import itertools
import os
import subprocess
import sys
import timeit
from pathlib import Path

import autograd
import numpy as np

import rkadjoint as rka

ROOT = Path(__file__).parents[1]
SPAN = 0.0, 1e-3
TIMES = np.linspace(*SPAN, 50)
Y0 = np.array([0.9, 0.05, 0.05, 0.0])
RATES = np.array([1.5, 1.0, 0.5, 0.1])

ROUNDS = 20
"""How many turns each version gets."""

REPEATS = 20
"""How many calls it makes in a turn."""


def epidemic(t, y, p):
    infections = p[0] * y[0] * y[2]
    return [
        -infections,
        infections - p[1] * y[1],
        p[1] * y[1] - p[2] * y[2],
        p[2] * y[2] - p[3] * y[3],
    ]


def _through_torch():
    # It takes seconds to import, and only this call needs it.
    import torch

    f = rka.jit(lambda t, y, p: torch.stack(epidemic(t, y, p)))
    y0 = torch.tensor(Y0)
    times = torch.tensor(TIMES)
    rates = torch.tensor(RATES, requires_grad=True)
    return lambda: torch.autograd.grad(rka.solve(f, SPAN, y0, rates, t_eval=times).ys.sum(), rates)


def calls():
    """Yield the name of each kind of call, and a function that makes one."""
    f = rka.jit(epidemic)
    cost = rka.Cost(observed=rka.jit(lambda ts, ys, p: (ys**2).sum()))
    pair = np.stack([RATES, 1.1 * RATES])
    clock = itertools.count(0.0, SPAN[1])

    def control_step():
        t = next(clock)
        return rka.sensitivities(f, (t, t + SPAN[1]), Y0, RATES)

    gradient = autograd.grad(lambda rates: rka.solve(f, SPAN, Y0, rates, t_eval=TIMES).ys.sum())
    yield "`solve`", lambda: rka.solve(f, SPAN, Y0, RATES, t_eval=TIMES)
    yield "`sensitivities`", lambda: rka.sensitivities(f, SPAN, Y0, RATES, t_eval=TIMES, cost=cost)
    yield "`solve` without `rka.jit`", lambda: rka.solve(epidemic, SPAN, Y0, RATES, t_eval=TIMES)
    yield "a step of a control loop, with both Jacobians", control_step
    yield "a batch of two", lambda: rka.solve(f, SPAN, Y0, pair, t_eval=TIMES, batch="params")
    yield "a gradient through autograd", lambda: gradient(RATES)
    yield "a gradient through PyTorch", _through_torch()


def python_calls(call):
    """How many functions written in Python one call enters."""
    events = []
    sys.setprofile(lambda frame, event, _: events.append(event))
    try:
        call()
    finally:
        sys.setprofile(None)
    return events.count("call") - 1


def microseconds(call, repeats):
    """The least time of a call."""
    return 1e6 * min(timeit.repeat(call, number=1, repeat=repeats))


def warm_calls():
    """Print the table of this version."""
    print("\n| warm call | time | Python calls |\n|---|---|---|")
    for name, call in calls():
        print(f"| {name} | {microseconds(call, ROUNDS * REPEATS):.0f} µs | {python_calls(call)} |")


def serve():
    """Time each call whose name comes on the standard input."""
    by_name = dict(calls())
    for line in sys.stdin:
        print(microseconds(by_name[line.strip()], REPEATS), flush=True)


def _server(checkout):
    """A process that runs `serve` with the library of that checkout."""
    path = os.pathsep.join(str(x) for x in (checkout / "src", checkout / "backends", ROOT))
    command = sys.executable, "-c", "from asv_benchmarks.warm_calls import serve; serve()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=os.environ | {"PYTHONPATH": path}, **pipes)


def _ask(server, name):
    print(name, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def against(other):
    """Print the times of this version and of the one in the folder `other`, which take turns."""
    print("\n| warm call | this version | the other | ratio |\n|---|---|---|---|")
    with _server(ROOT) as first, _server(other) as second:
        for name, _ in calls():
            turns = [(_ask(first, name), _ask(second, name)) for _ in range(ROUNDS)]
            ours, theirs = np.min(turns, axis=0)
            print(f"| {name} | {ours:.0f} µs | {theirs:.0f} µs | {ours / theirs:.3f} |")


if __name__ == "__main__":
    against(Path(sys.argv[1]))
