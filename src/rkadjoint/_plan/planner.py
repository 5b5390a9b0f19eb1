"""Plan once and run many times: the table of kept plans, and the first call that makes one."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from rkadjoint import _warnings
from rkadjoint._plan import policy
from rkadjoint._plan.arguments.call import Operands
from rkadjoint._plan.arguments.numbers import values_of
from rkadjoint._plan.arguments.sizes import require_reasonable
from rkadjoint._plan.capture import Captures
from rkadjoint._plan.engines import with_engine
from rkadjoint._plan.kept import Finish, KeptPlan, Result
from rkadjoint._plan.plan import Outcome, Plan
from rkadjoint._plan.signature import Signature
from rkadjoint._plan.sources import NotPlain
from rkadjoint._plan.verification import check_along_solution
from rkadjoint._results import Report, Status
from rkadjoint._typing import NumpyArray

PLANS: dict[Signature | None, KeptPlan[Any]] = {}
"""The kept plans, oldest first. A call without a signature has none."""


class GivenCall(NamedTuple):
    """A call as it came, with what `sign` found of it."""

    f: Any
    t_span: Any
    y0: Any
    params: Any
    options: Mapping[str, Any]
    signature: Signature | None
    leaves: list[Any]

    def arguments(self) -> dict[str, Any]:
        """The arguments that may hold data, by name."""
        params = self.options.get("args") if self.params is None else self.params
        t_eval = self.options.get("t_eval")
        return {"t_span": self.t_span, "y0": self.y0, "t_eval": t_eval, "params": params}


class _Attempt(NamedTuple):
    """What one engine made of a call."""

    captures: Captures
    plan: Plan
    operands: Operands
    outcome: Outcome

    @property
    def reports(self) -> NumpyArray | None:
        """The report of each member, or None if a compiler is tracing the run."""
        return values_of(self.plan.outline.adapter, self.outcome.report)


def first_call(
    given: GivenCall,
    make_plan: Callable[[Captures], Plan],
    finish: Finish[Result],
    differentiates: bool = False,
) -> Result:
    """Check a call, plan it and run it. Keep the plan if it can serve later calls."""
    f, t_span, y0, params, options, signature, leaves = given
    require_reasonable({"y0": y0, "params": params, "t_span": t_span, **options})
    values_only = bool(options.get("_values_only"))
    attempts: list[_Attempt] = []

    def on_one_engine(captures: Captures) -> Result:
        attempt = _with_room_for_events(captures, make_plan, values_only)
        check_along_solution(attempt.captures, attempt.outcome)
        attempts.append(attempt)
        return finish(attempt.plan, attempt.operands, attempt.outcome)

    warnings_before = _warnings.count()
    result = with_engine(f, t_span, y0, params, options, on_one_engine, differentiates)

    last = attempts[-1]
    # A kept plan would not repeat a warning that was given while it was made.
    is_quiet = _warnings.count() == warnings_before
    # It also relies on the solver's own checks, whose verdict a compiler's trace does not show.
    if signature is not None and is_quiet and last.reports is not None and not values_only:
        with suppress(NotPlain):
            arguments = given.arguments()
            kept = KeptPlan(last.captures, last.plan, finish, last.operands, arguments, leaves)
            _store(signature, kept)
    return result


def _with_room_for_events(
    captures: Captures, make_plan: Callable[[Captures], Plan], values_only: bool
) -> _Attempt:
    """Plan and run a call, with more and more room until all its firings fit."""
    call = captures.call
    *smaller_rooms, full_room = policy.event_rooms(captures.engine, call.outline)
    for room in smaller_rooms:
        call.event_room = room
        attempt = _plan_and_run(captures, make_plan, values_only)
        reports = attempt.reports
        if reports is not None and Status.TOO_MANY_EVENTS not in Report.of(reports).status:
            return attempt
        captures = Captures(call, captures.engine, captures.fallback_reason)
    call.event_room = full_room
    return _plan_and_run(captures, make_plan, values_only)


def _plan_and_run(
    captures: Captures, make_plan: Callable[[Captures], Plan], values_only: bool
) -> _Attempt:
    plan = make_plan(captures)
    operands = captures.call.operands(captures.closed_over)
    if values_only:
        operands = operands.as_constants(plan.outline.adapter)
    plan = plan.for_times(operands.times)
    return _Attempt(captures, plan, operands, plan.run(operands))


def _store(signature: Signature, kept: KeptPlan[Any]) -> None:
    """Keep a plan, in place of the oldest if the table is full. Other threads may do the same."""
    PLANS[signature] = kept
    work = 0
    for age, (earlier, plan) in enumerate(reversed(PLANS.copy().items())):
        work += plan.work
        if age >= policy.MOST_PLANS or work > policy.LARGEST_KEPT:
            PLANS.pop(earlier, None)
