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
from rkadjoint._plan.plan import Plan
from rkadjoint._plan.signature import Signature
from rkadjoint._plan.sources import NotPlain
from rkadjoint._plan.verification import check_along_solution
from rkadjoint._typing import Array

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
    report: Array


def first_call(
    given: GivenCall,
    make_plan: Callable[[Captures], Plan],
    finish: Finish[Result],
    differentiates: bool = False,
) -> Result:
    """Check a call, plan it and run it. Keep the plan if it can serve later calls."""
    require_reasonable({"y0": given.y0, "params": given.params, "t_span": given.t_span})
    require_reasonable(given.options)
    values_only = bool(given.options.get("_values_only"))
    attempts: list[_Attempt] = []

    def attempt(captures: Captures) -> Result:
        plan = make_plan(captures)
        operands = captures.call.operands(captures.closed_over)
        if values_only:
            operands = operands.as_constants(plan.outline.adapter)
        plan = plan.for_times(operands.times)
        outcome = plan.run(operands)
        check_along_solution(captures, outcome)
        attempts.append(_Attempt(captures, plan, operands, outcome.report))
        return finish(plan, operands, outcome)

    warnings_before = _warnings.count()
    f, t_span, y0, params, options, signature, leaves = given
    result = with_engine(f, t_span, y0, params, options, attempt, differentiates)

    captures, plan, operands, report = attempts[-1]
    # A kept plan would not repeat a warning that was given while it was made.
    is_quiet = _warnings.count() == warnings_before
    # It also relies on the solver's own checks, whose verdict a compiler's trace does not show.
    has_run = values_of(plan.outline.adapter, report) is not None
    if signature is not None and is_quiet and has_run and not values_only:
        with suppress(NotPlain):
            _store(signature, KeptPlan(captures, plan, finish, operands, given.arguments(), leaves))
    return result


def _store(signature: Signature, kept: KeptPlan[Any]) -> None:
    """Keep a plan, in place of the oldest if the table is full. Other threads may do the same."""
    PLANS[signature] = kept
    for oldest in list(PLANS)[: -policy.MOST_PLANS]:
        PLANS.pop(oldest, None)
