"""The result of `solve_ivp`, laid out as SciPy lays it out."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

import rkadjoint as rka
from rkadjoint.backend import Array
from rkadjoint.scipy._arrays import CallArrays
from rkadjoint.scipy._dense import ConstantStates, DenseSolution
from rkadjoint.scipy._events import Watched

FAILED = -1
FINISHED = 0
STOPPED = 1

MESSAGES = {
    FINISHED: "The solver successfully reached the end of the integration interval.",
    STOPPED: "A termination event occurred.",
    FAILED: "Required step size is less than spacing between numbers.",
}

OTHER_FAILURES = {
    rka.Status.TOO_MANY_EVENTS: "An event fired without end, or its firings piled up at one time.",
    rka.Status.TOO_MANY_STEPS: "The solver took more steps than it can count.",
    rka.Status.STIFF: "The problem is too stiff for this method. Use 'Radau' or 'LSODA'.",
}
"""The messages for failures that SciPy does not have."""


class OdeResult(OptimizeResult):
    """The result of `solve_ivp`: a dict whose entries are also attributes."""


class IvpCall(NamedTuple):
    """What the result needs to know of a call. `method` is the name of ours that runs."""

    t0: Any
    t1: Any
    y0: Array
    t_eval: Array | None
    dense_output: bool
    events: list[Watched] | None
    method: str

    @property
    def stops_at_start(self) -> bool:
        """Whether a terminal event fires at `t0`."""
        return self.events is not None and any(event.stops_at_start for event in self.events)


class _Trajectory(NamedTuple):
    """Times, and the states at them in rows."""

    t: Array
    y: Array


def result_of(call: IvpCall, solution: rka.Solution) -> OdeResult:
    """Lay out a solution. Under `jit` or `vmap` its status is traced, and its shapes are fixed."""
    firings = _firings(call, solution)
    stats = solution.stats
    factorisations = stats.accepted + stats.rejected if call.method == "rodas5p" else 0
    status: Any
    if isinstance(solution.status, rka.Status):
        status = _status(call, solution, firings)
        message = OTHER_FAILURES.get(solution.status, MESSAGES[status])
        trajectory = _reached(call, solution, status)
    else:
        xp = rka.namespace(solution.y_final)
        status = xp.where(solution.success, xp.where(solution.t_final == call.t1, 0, 1), FAILED)
        message = "The solve is being traced, so only its status says how it ended."
        trajectory = _traced(call, solution)
    dense = DenseSolution(solution.at, solution.grid) if call.dense_output else None
    return _bunch(trajectory, dense, firings, status, message, stats.f_evals, factorisations)


def result_at_rest(call: IvpCall) -> OdeResult:
    """Lay out a solve that takes no step: it has no span or no state, or it stops at the start."""
    status = STOPPED if call.stops_at_start else FINISHED
    arrays = CallArrays(call.t0, call.t1, call.t_eval)
    ends = arrays.vector([call.t0, call.t0 if call.stops_at_start else call.t1])
    states = ConstantStates(call.y0)
    t = ends
    if call.t_eval is not None:
        t = call.t_eval[call.t_eval == call.t0] if call.stops_at_start else call.t_eval
    dense = DenseSolution(states, ends) if call.dense_output else None
    firings = _firings(call, None)
    return _bunch(_Trajectory(t, states(t)), dense, firings, status, MESSAGES[status], 1, 0)


def _bunch(
    trajectory: _Trajectory,
    dense: DenseSolution | None,
    firings: list[_Trajectory] | None,
    status: Any,
    message: str,
    calls: Any,
    factorisations: Any,
) -> OdeResult:
    # SciPy leaves its two lists as they are if no output time was reached.
    is_empty = trajectory.t.shape[0] == 0
    return OdeResult(
        t=[] if is_empty else trajectory.t,
        y=[] if is_empty else trajectory.y.T,
        sol=dense,
        t_events=None if firings is None else [each.t for each in firings],
        y_events=None if firings is None else [each.y for each in firings],
        nfev=calls,
        njev=factorisations,
        nlu=factorisations,
        status=status,
        message=message,
        success=status >= 0,
    )


def _status(call: IvpCall, solution: rka.Solution, firings: list[_Trajectory] | None) -> int:
    if not solution.success:
        return FAILED
    if call.events is None or firings is None:
        return FINISHED
    pairs = zip(call.events, firings, strict=True)
    has_stopped = any(0 < event.last_firing <= fired.t.shape[0] for event, fired in pairs)
    return STOPPED if has_stopped else FINISHED


def _reached(call: IvpCall, solution: rka.Solution, status: int) -> _Trajectory:
    """The outputs, up to where the solve ended."""
    if call.t_eval is None:
        return _at_steps(call, solution, status)
    if call.t_eval.shape[0] == 0:
        return _Trajectory(call.t_eval, call.t_eval)
    t = call.t_eval if isinstance(solution.ts, np.ndarray) else solution.ts
    if status == FINISHED:
        return _Trajectory(t, solution.ys)
    states = CallArrays(solution.ys).known(solution.ys)
    assert states is not None and t is not None
    count = int(np.isfinite(states).all(axis=1).sum())
    return _Trajectory(t[:count], solution.ys[:count])


def _at_steps(call: IvpCall, solution: rka.Solution, status: int) -> _Trajectory:
    """The states at the steps. Of their times, only the two ends can have derivatives."""
    grid = solution.grid
    arrays = CallArrays(solution.y_final, solution.t_final, call.t0)
    if status == FAILED or not arrays.adapter.conversions.is_traced(solution.y_final):
        return _Trajectory(grid, solution.at(grid))
    ends = _traced(call, solution)
    if grid.shape[0] <= 2:
        return ends
    xp = arrays.adapter.traced_xp
    inner = grid[1:-1]
    t = xp.concat([ends.t[:1], inner, ends.t[1:]])
    return _Trajectory(t, xp.concat([ends.y[:1], solution.at(inner), ends.y[1:]]))


def _traced(call: IvpCall, solution: rka.Solution) -> _Trajectory:
    """The outputs whose number is known beforehand: those at `t_eval`, or else the two ends."""
    if call.t_eval is not None:
        return _Trajectory(solution.ts, solution.ys)
    arrays = CallArrays(solution.y_final, solution.t_final, call.t0)
    xp = arrays.adapter.traced_xp
    t = xp.stack([arrays.like(time, solution.grid) for time in (call.t0, solution.t_final)])
    return _Trajectory(t, xp.stack([arrays.like(call.y0, solution.y_final), solution.y_final]))


def _firings(call: IvpCall, solution: rka.Solution | None) -> list[_Trajectory] | None:
    """The times and states at which each event fired, with any firing at the start."""
    if call.events is None:
        return None
    found = []
    for k, event in enumerate(call.events):
        if solution is None or solution.t_events is None or solution.y_events is None:
            fired = _Trajectory(np.zeros(0), call.y0[None, :][:0])
        else:
            fired = _Trajectory(solution.t_events[k], solution.y_events[k])
        if event.fires_at_start:
            fired = _with_start(call, fired)
        # With no firings, SciPy's states have the shape of the times.
        found.append(fired if fired.t.shape[0] else _Trajectory(fired.t, fired.t))
    return found


def _with_start(call: IvpCall, fired: _Trajectory) -> _Trajectory:
    arrays = CallArrays(fired, call.t0, call.y0)
    xp = arrays.adapter.traced_xp
    times = arrays.like(fired.t, call.y0) if fired.t.shape[0] == 0 else fired.t
    t = xp.concat([xp.reshape(arrays.like(call.t0, times), (1,)), times])
    return _Trajectory(t, xp.concat([arrays.like(call.y0, fired.y)[None, :], fired.y]))
