"""Checking a new recording along its first solution, since at `t0` most forcings are still zero."""

from collections.abc import Iterator

import numpy as np

from rkadjoint._contract.engine import NotNative
from rkadjoint._plan.arguments.call import CheckedCall
from rkadjoint._plan.arguments.numbers import values_of
from rkadjoint._plan.capture import Captures
from rkadjoint._plan.plan import Outcome
from rkadjoint._results import Report
from rkadjoint._typing import NumpyArray

FRACTIONS = (0.2361, 0.4721, 0.7082, 0.9443)
"""How far along the solution the checks are made. Few models switch at such a share of the span."""


def check_along_solution(captures: Captures, outcome: Outcome) -> None:
    """Have the engine check what it has captured, and raise `NotNative` if that does not hold."""
    try:
        captures.engine.check_along(_points(captures.call, outcome))
    except NotNative:
        # Otherwise `rka.jit` would use the recording again, without any check.
        for _, functions in captures.tasks:
            recordings = captures.trials.recordings_of(functions)
            if recordings is not None:
                recordings.clear()
        raise


def _points(call: CheckedCall, outcome: Outcome) -> Iterator[tuple[float, NumpyArray]]:
    """Some times that the solve passed, each with the nearest flat state that it has reported."""
    grid = values_of(call.adapter, outcome.grid)
    report = values_of(call.adapter, outcome.report)
    if grid is None or report is None:
        return
    # The first member of a batch stands for them all.
    accepted = Report(*np.atleast_2d(report)[0].tolist()).accepted
    passed = np.atleast_2d(grid)[0, : accepted + 1]
    states = outcome.states
    reported = states.y_final if states.ys is None else states.ys
    leaves = [values_of(call.adapter, leaf) for leaf in reported]
    # The rows run over the outputs, and over the members of a batch.
    rows = [
        leaf.reshape(-1, *shape)
        for leaf, shape in zip(leaves, call.layout.shapes, strict=True)
        if leaf is not None and leaf.size
    ]
    for fraction in FRACTIONS:
        state = call.state.sample()
        if len(rows) == len(leaves):
            row = [leaf[int(fraction * len(leaf))] for leaf in rows]
            if all(np.isfinite(part).all() for part in row):
                state = call.state._replace(values=row).sample()
        yield float(passed[0] + fraction * (passed[-1] - passed[0])), state
