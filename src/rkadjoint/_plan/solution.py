"""The `Solution` of a call, with its errors and warnings."""

from functools import partial
from typing import Any

import numpy as np

from rkadjoint._contract.adapter import astype
from rkadjoint._derivatives.operation import SolveOperation
from rkadjoint._plan.arguments.call import CheckedCall, Operands
from rkadjoint._plan.arguments.numbers import values_of
from rkadjoint._plan.dense import Dense, Resolver
from rkadjoint._plan.failure import failure
from rkadjoint._plan.plan import Plan, States
from rkadjoint._results import Report, Solution, Stats, Status
from rkadjoint._typing import Array
from rkadjoint._warnings import warn

GRAZED = (
    "An event's condition touched zero without clearly crossing it. Such a grazing contact may or "
    "may not fire, and the solution has no derivative there. Move its threshold a little."
)
UNLOCATED = (
    "f jumps as the state crosses some value, and the derivatives miss the movement of that "
    "switch. Mark it with events=rka.Event(condition), or make f continuous. A state that slides "
    "along a switch needs a mode of its own."
)
UNRESOLVED = (
    "The derivatives spike so high on the way that their rounding errors may swamp the result, as "
    "in the jumps of a relaxation oscillator. Use float64, or a shorter span."
)


def solution(
    call: CheckedCall,
    program: Plan,
    flow: SolveOperation,
    operands: Operands,
    states: States,
    report: Array,
    grid: Array,
) -> Solution:
    """Raises for a failure, if that is known."""
    adapter, tree_of, like = call.adapter, call.layout.tree_of, states.y_final[0]
    real, known = adapter.conversions.dtype(call.precision.real), values_of(adapter, report)
    asarray, ys = partial(adapter.conversions.asarray, like=like), states.ys and tree_of(states.ys)
    t1: Any = operands.vectors[1]

    if known is not None and not call.batch:
        counts = Report(*known.tolist())
        if counts.status or counts.grazed or counts.unlocated or counts.unresolved:
            _complain(call, known[None], values_of(adapter, grid)[None])
        counts = counts._replace(status=Status(counts.status))
        steps: Any = lambda: asarray(values_of(adapter, grid)[: counts.accepted + 1], real)  # noqa: E731
        t_final: Any = lambda: steps()[-1]  # noqa: E731
        if counts.status is Status.SUCCESS and (counts.stopped or call.times.all.traced):
            t_final = states.t_stop if counts.stopped else t1[-1]
    else:
        if known is not None:
            _complain(call, known, grid := values_of(adapter, grid))
            report, grid = (
                asarray(known, None),
                asarray(grid[:, : Report.of(known).accepted.max() + 1], real),
            )
        counts, steps, xp = Report.of(report), astype(adapter, grid, real), adapter.traced_xp
        t1 = t1 if adapter.owns(t1) else asarray(t1, real)

        def t_final() -> Array:  # type: ignore[no-redef]
            reached = adapter.xp.take_along_axis(
                steps, astype(adapter, counts.accepted, asarray(0, None).dtype)[..., None], axis=-1
            )[..., 0]
            end = (
                t1[..., -1]
                if states.t_stop is None
                else xp.where(counts.stopped != 0, states.t_stop, t1[..., -1])
            )
            return xp.where(counts.status == 0, end, reached)

        t_final = t_final() if call.events else t_final

    t_events = y_events = None
    if call.has_events:
        fired = [_fired(call, times, leaves) for times, leaves in states.events]
        t_events, y_events = [times for times, _ in fired], [tree_of(leaves) for _, leaves in fired]
    dense = (
        Dense(Resolver(program, flow, call.precision._replace(like=None)), operands, states.y_final)
        if call.dense_output
        else None
    )
    stats = Stats(counts.accepted, counts.rejected, counts.f_evals)
    fields = tree_of(states.y_final), states.ts, ys, steps, stats, counts.status
    return Solution(*fields, program.engine.name, t_final, t_events, y_events, dense)


def _fired(call: CheckedCall, times: Array, leaves: Any) -> tuple[Array, Any]:
    """Without the rows that are blank in every member, if that is known."""
    known = values_of(call.adapter, times)
    if known is None:
        return times, leaves
    rows = (*[slice(None)] * (known.ndim - 1), slice(int(np.isfinite(known).sum(axis=-1).max())))
    return times[rows], [leaf[rows] for leaf in leaves]


def _complain(call: CheckedCall, reports: Any, grids: Any) -> None:
    """Of the members, or of one solve as a single member."""
    counts = Report.of(reports)
    failed = np.flatnonzero(counts.status)
    if failed.size and call.throw:
        k = int(failed[0])
        error = failure(call, Status(counts.status[k]), float(grids[k, counts.accepted[k]]))
        if call.batch:
            error.args = (f"{failed.size} of {len(reports)} members failed. Member {k}: {error}",)
        raise error
    doubts = counts.grazed, counts.unlocated, counts.unresolved
    for flags, message in zip(doubts, (GRAZED, UNLOCATED, UNRESOLVED), strict=True):
        if np.any((flags != 0) & (counts.status == 0)):
            warn(message)
