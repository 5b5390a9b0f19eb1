"""The `Solution` of a call, with its errors and warnings."""

from typing import Any

import numpy as np

from rkadjoint._contract.adapter import astype
from rkadjoint._plan.arguments.call import Operands
from rkadjoint._plan.arguments.numbers import values_of
from rkadjoint._plan.dense import Dense, DenseSource
from rkadjoint._plan.estimates import Repeat
from rkadjoint._plan.failure import failure
from rkadjoint._plan.packing import Firings
from rkadjoint._plan.plan import Outcome, Plan
from rkadjoint._results import Report, Solution, Stats, Status
from rkadjoint._typing import Array, NumpyArray
from rkadjoint._warnings import warn

DOUBTS = {
    "grazed": (
        "An event's condition touched zero without clearly crossing it. Such a grazing contact may "
        "or may not fire, and the solution has no derivative there. Move its threshold a little."
    ),
    "ignored": (
        "An action carried the condition of another event across zero, and that event did not "
        "fire. Give it across_actions=True if it should, or across_actions=False if it should not."
    ),
    "stepped": (
        "An event's condition jumps across zero, as a step function does, so the time of the event "
        "has no derivative. Return a number that goes through zero, such as y[0] - c."
    ),
    "coincided": (
        "Switches, jumps or events came at one time, and what they do depends on their order. "
        "Unless their times always move together, the solution has no derivative there, and you "
        "get that for one order. Move one of them a little."
    ),
    "chattered": (
        "The state slides along several switches at once, or chatters between them. From there on "
        "the switches on the state were not located, so the result may be less accurate, and the "
        "derivatives miss their movement. Smooth all but one of those switches."
    ),
    "unlocated": (
        "f jumps as the state crosses some value or at an undeclared time, and the "
        "derivatives miss any movement of that switch. Mark it with events=rka.Event(condition), "
        "list its time in jumps, or make f continuous."
    ),
    "unresolved": (
        "The derivatives spike so high on the way that their rounding errors may swamp the result, "
        "as in the jumps of a relaxation oscillator. Use float64, or a shorter span."
    ),
    "unmet": (
        "error_control='global' could not meet the tolerances: the results still changed by more "
        "when the precision or max_steps ran out. You get the best that was found. Loosen rtol and "
        "atol, raise max_steps or use float64. If the solution is chaotic, shorten the span."
    ),
}
"""The warning that each flag of a `Report` calls for."""

_FIRST_DOUBT = Report._fields.index("grazed")


def solution(plan: Plan, operands: Operands, outcome: Outcome) -> Solution:
    """The solution that a run of `plan` found.

    Unless a compiler is tracing the run, a failure raises and a doubt gives a warning.
    """
    outline = plan.outline
    states = outcome.states
    reports = values_of(outline.adapter, outcome.report)
    details: _Details
    if reports is None or plan.mapped:
        details = _PaddedDetails(plan, operands.times, outcome, reports)
    else:
        details = _SingleDetails(plan, operands.times, outcome, reports)

    tree_of = outline.layout.tree_of
    found = Solution(
        tree_of(states.y_final),
        states.ts,
        None if states.ys is None else tree_of(states.ys),
        details.grid,
        details.stats,
        details.status,
        plan.engine.name,
        details.t_final,
        fallback_reason=plan.fallback_reason,
    )
    if outline.has_events:
        found.t_events = details.t_events
        found.y_events = details.y_events
        found.i_events = details.i_events
    # The estimates of sensitivities come from one repeat, which serves the solution too.
    if outline.options.estimates_error and plan.extension is None:
        found.errors = Repeat(plan, operands, outcome).solution_errors()
    if outline.dense_output:
        found._dense = Dense(DenseSource.of(plan, operands, outcome), operands, states.y_final)
    if not isinstance(states.y_final[0], np.ndarray):
        details.settle_what_is_traced(found)
    return found


class _Details:
    """The parts of a solution that are seldom read. Each is worked out when it is asked for.

    Attributes:
        counts: The report of the forward pass.
        status: What `sol.status` holds.
    """

    __slots__ = ("counts", "outcome", "plan", "status", "times")

    plan: Plan
    times: Array
    outcome: Outcome
    counts: Report
    status: Status | Array

    def grid(self) -> Array:
        raise NotImplementedError

    def t_final(self) -> Array:
        raise NotImplementedError

    def stats(self) -> Stats:
        counts = self.counts
        return Stats(counts.accepted, counts.rejected, counts.f_evals)

    def t_events(self) -> list[Array]:
        return [self._fired(firings).times for firings in self.outcome.states.events]

    def y_events(self) -> list[Any]:
        tree_of = self.plan.outline.layout.tree_of
        return [tree_of(self._fired(firings).states) for firings in self.outcome.states.events]

    def i_events(self) -> list[Array]:
        adapter = self.plan.outline.adapter
        xp = adapter.traced_xp
        index_dtype = self._as_array(np.zeros((), int), None).dtype
        lists = []
        for firings in self.outcome.states.events:
            entries = self._fired(firings).entries
            known = values_of(adapter, entries)
            if known is None:
                lists.append(xp.astype(xp.where(xp.isnan(entries), -1, entries), index_dtype))
            else:
                lists.append(self._as_array(np.nan_to_num(known, nan=-1).astype(int), None))
        return lists

    def settle_what_is_traced(self, found: Solution) -> None:
        """Work out now what may have a derivative. Later, the framework may not be watching."""
        outline = self.plan.outline
        if outline.has_events:
            found.t_events = self.t_events()
            found.y_events = self.y_events()
            found.i_events = self.i_events()
        if outline.has_events or outline.adapter.conversions.is_traced(self.times):
            found.t_final = self.t_final()

    def _fired(self, firings: Firings) -> Firings:
        """The firings without the rows that are blank in every member, if those are known."""
        times = values_of(self.plan.outline.adapter, firings.times)
        if times is None:
            return firings
        most = int(np.isfinite(times).sum(axis=-1).max())
        members = (slice(None),) * (times.ndim - 1)
        rows = (*members, slice(most))
        return Firings(
            firings.times[rows], firings.entries[rows], tuple(leaf[rows] for leaf in firings.states)
        )

    def _as_array(self, values: NumpyArray, dtype: np.dtype[Any] | None) -> Array:
        """NumPy values as an array of the framework, on the device of the state."""
        conversions = self.plan.outline.adapter.conversions
        own_dtype = None if dtype is None else conversions.dtype(dtype)
        return conversions.asarray(values, own_dtype, self.outcome.states.y_final[0])


class _SingleDetails(_Details):
    """The details of one solve whose report is known. Its counts are Python's numbers."""

    __slots__ = ()

    def __init__(self, plan: Plan, times: Array, outcome: Outcome, report: NumpyArray) -> None:
        self.plan = plan
        self.times = times
        self.outcome = outcome
        self.counts = counts = Report(*report.tolist())
        self.status = Status(counts.status) if counts.status else Status.SUCCESS
        if counts.status or any(counts[_FIRST_DOUBT:]):
            grid = values_of(plan.outline.adapter, outcome.grid)
            _complain(plan, times, report[None], grid[None])

    def grid(self) -> Array:
        outline = self.plan.outline
        padded = values_of(outline.adapter, self.outcome.grid)
        return self._as_array(padded[: self.counts.accepted + 1], outline.real)

    def t_final(self) -> Array:
        if self.status is Status.SUCCESS and self.counts.stopped:
            return self.outcome.states.t_stop
        conversions = self.plan.outline.adapter.conversions
        if self.status is Status.SUCCESS and conversions.is_traced(self.times):
            return self.times[-1]
        return self.grid()[-1]


class _PaddedDetails(_Details):
    """The details of a batch, or of a solve that a compiler is tracing. Its counts are arrays."""

    __slots__ = ()

    def __init__(
        self, plan: Plan, times: Array, outcome: Outcome, reports: NumpyArray | None
    ) -> None:
        self.plan = plan
        self.times = times
        self.outcome = outcome
        adapter = plan.outline.adapter
        if reports is None:
            self.counts = Report.of(outcome.report)
        else:
            if reports[:, 0].any() or reports[:, _FIRST_DOUBT:].any():
                _complain(plan, times, reports, values_of(adapter, outcome.grid))
            self.counts = Report.of(self._as_array(reports, None))
        self.status = self.counts.status

    def grid(self) -> Array:
        outline = self.plan.outline
        adapter = outline.adapter
        reports = values_of(adapter, self.outcome.report)
        if reports is None:
            return astype(adapter, self.outcome.grid, adapter.conversions.dtype(outline.real))
        longest = Report.of(reports).accepted.max() + 1
        return self._as_array(values_of(adapter, self.outcome.grid)[:, :longest], outline.real)

    def t_final(self) -> Array:
        outline = self.plan.outline
        adapter = outline.adapter
        counts = self.counts
        times = self.times if adapter.owns(self.times) else self._as_array(self.times, outline.real)
        end = times[..., -1]
        t_stop = self.outcome.states.t_stop
        if t_stop is not None:
            end = adapter.traced_xp.where(counts.stopped != 0, t_stop, end)

        index_dtype = self._as_array(np.zeros((), int), None).dtype
        last_step = astype(adapter, counts.accepted, index_dtype)[..., None]
        reached = adapter.xp.take_along_axis(self.grid(), last_step, axis=-1)[..., 0]
        return adapter.traced_xp.where(counts.status == 0, end, reached)


def _complain(plan: Plan, times: Array, reports: NumpyArray, grids: NumpyArray) -> None:
    """Raise for the first member that failed, or warn of doubts about those that did not.

    `reports` and `grids` have a row for each member. A single solve is one member.
    """
    outline = plan.outline
    counts = Report.of(reports)
    failed = np.flatnonzero(counts.status)
    if failed.size and outline.throw:
        member = int(failed[0])
        reached = float(grids[member, counts.accepted[member]])
        known_times = values_of(outline.adapter, times)
        t1 = None if known_times is None else float(np.atleast_2d(known_times)[member, -1])
        error = failure(outline, Status(counts.status[member]), reached, t1)
        if plan.mapped:
            summary = f"{failed.size} of {len(reports)} members failed."
            error.args = (f"{summary} Member {member}: {error}",)
        raise error

    for name, message in DOUBTS.items():
        if np.any((getattr(counts, name) != 0) & (counts.status == 0)):
            warn(message)
