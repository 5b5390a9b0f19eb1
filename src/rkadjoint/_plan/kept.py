"""A plan that is kept for later calls with the same signature.

Such a call is not read and checked again. Its numbers go straight into the operands, and the solver
itself finds out if any is invalid. Whenever a run is not plainly in order, the kept plan gives up,
and the call is made as if it were the first. So both give the same results and the same errors.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from math import inf, prod
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from rkadjoint._contract.engine import NotNative
from rkadjoint._plan import policy
from rkadjoint._plan.arguments.call import CheckedCall, Operands
from rkadjoint._plan.arguments.layout import ForeignArrayError
from rkadjoint._plan.arguments.model import Template
from rkadjoint._plan.arguments.numbers import Precision, values_of
from rkadjoint._plan.arguments.options import fixed_step_count
from rkadjoint._plan.arguments.times import checked_span
from rkadjoint._plan.capture import Captures
from rkadjoint._plan.direct import DirectRun, can_run_directly
from rkadjoint._plan.plan import Outcome, Plan
from rkadjoint._plan.recapture import Recapture, new_engine
from rkadjoint._plan.signature import ATOMS
from rkadjoint._plan.sources import NotPlain, find_sources
from rkadjoint._plan.unlocated import may_warn_of_jumps
from rkadjoint._results import Sensitivities, Solution, SolverError, Status
from rkadjoint._typing import Array, Arrays

Result = TypeVar("Result", Solution, Sensitivities)

Finish: TypeAlias = Callable[[Plan, Operands, Outcome], Result]
"""What makes the user's result out of a run."""

_DOUBLE = np.dtype(np.float64)
_SUCCESS = Status.SUCCESS


class _SpanRule:
    """The spans for which a plan holds.

    Attributes:
        is_free: Whether it holds for every finite span.
        is_shared: False if the members of a batch have spans of their own.

    Raises:
        NotPlain: The plan holds for this call's values alone.
    """

    def __init__(self, call: CheckedCall, operands: Operands) -> None:
        self._precision = Precision(call.adapter, call.precision.real, None)
        self._first = call.times.span
        self._dt = None
        if call.options.stepping == "dt":
            self._dt = float(operands.settings[0])
        self.is_free = call.precision.real == _DOUBLE and self._dt is None
        self.is_shared = not call.maps("t_span")
        if self._first is None or not self.admits(*self._first):
            raise NotPlain
        if not (self.is_shared or self.is_free):
            raise NotPlain

    def admits(self, t0: float, t1: float) -> bool:
        """Whether the plan holds for this span."""
        try:
            span = checked_span(self._precision.real, t0, t1)
            if span == self._first:
                return True
            return abs(t1 - t0) < inf and (self._dt is None or self._has_room(self._dt, span))
        except ValueError:
            return False

    def _has_room(self, dt: float, span: tuple[float, float]) -> bool:
        """Whether the span takes no more fixed steps than the one that the plan was made for."""
        assert self._first is not None
        room = fixed_step_count(self._precision, dt, self._first)
        return fixed_step_count(self._precision, dt, span) <= room


class KeptPlan(Generic[Result]):
    """The plan of a first call, and the way to its operands from the leaves of a later one.

    It holds none of the first call's functions, and no array of the caller's.

    Attributes:
        work: The operations and constants in its functions.

    Raises:
        NotPlain: The plan of this call cannot be kept.
    """

    def __init__(
        self,
        captures: Captures,
        plan: Plan,
        finish: Finish[Result],
        operands: Operands,
        arguments: Mapping[str, Any],
        leaves: list[Any],
    ) -> None:
        call = captures.call
        self.work = _work_of(captures)
        if not _holds_for_other_values(captures, plan) or self.work > policy.LARGEST_KEPT:
            raise NotPlain
        self._sources = sources = find_sources(call, operands, arguments, leaves)
        if not all(_is_accounted_for(captures, leaf) for leaf in leaves[sources.f + 1 :]):
            raise NotPlain
        self._span_rule = _SpanRule(call, operands)
        self._plan = replace(plan, engine=new_engine(plan.outline, plan.engine.name))
        self._finish: Finish[Result] = finish
        self._suspect_statuses = {Status.INVALID_INPUT}
        if call.event_room < call.max_events:
            self._suspect_statuses.add(Status.TOO_MANY_EVENTS)
        self._settings = operands.settings
        self._jumps = operands.jumps
        self._widest = call.adapter.conversions.dtype(_DOUBLE)
        self._may_run_directly = captures.are_frozen and can_run_directly(plan, sources)
        self._idle: list[DirectRun] = []
        """The direct runs that no thread is using. A call that finds none makes one for later."""
        self._recapture = None
        self._closed_over = captures.closed_over
        if not captures.are_frozen:
            # What `f` returns may have chosen the backend, and may be otherwise next time.
            if sources.like is None and call.adapter.xp is not np:
                raise NotPlain
            self._recapture = Recapture(captures, sources, leaves)
            self._closed_over = ()

    def run(self, t_span: Any, leaves: list[Any]) -> Result | None:
        """The result of a call with these leaves, or None if it must be made as a first call."""
        rule = self._span_rule
        if rule.is_shared:
            t0 = float(t_span[0])
            t1 = float(t_span[1])
            if not ((rule.is_free and abs(t1 - t0) < inf) or rule.admits(t0, t1)):
                return None
        try:
            direct = self._idle.pop()
        except IndexError:
            direct = None

        plan = self._plan
        try:
            run = self._run_through_framework(leaves) if direct is None else direct(leaves)
            if run is None:
                return None
            result = self._finish(plan, *run)
        except (NotNative, ForeignArrayError):
            return None
        except SolverError as error:
            if plan.mapped or error.status is Status.INVALID_INPUT:
                return None
            raise
        finally:
            if direct is not None:
                self._idle.append(direct)
        status = result.status if isinstance(result, Solution) else result.solution.status
        return result if status is _SUCCESS or self._is_valid(status) else None

    def _run_through_framework(self, leaves: list[Any]) -> tuple[Operands, Outcome] | None:
        """Make the operands and run the plan, or return None if it does not hold for them."""
        plan = self._plan
        operands = self._operands(leaves)
        if operands is None:
            return None
        if not self._span_rule.is_shared:
            times = values_of(plan.outline.adapter, operands.times)
            if not np.isfinite(times).all():
                return None
        if self._may_run_directly:
            self._add_direct_run(operands)
        return operands, plan.run(operands)

    def _add_direct_run(self, operands: Operands) -> None:
        direct = DirectRun.of(self._plan, self._sources, operands)
        if direct is None:
            self._may_run_directly = False
        else:
            self._idle.append(direct)

    def _operands(self, leaves: list[Any]) -> Operands | None:
        """The operands of a call with these leaves, or None if the plan does not hold for it."""
        adapter = self._plan.outline.adapter
        # JAX's double precision can be turned on and off.
        if adapter.conversions.dtype(_DOUBLE) != self._widest:
            return None
        sources = self._sources
        like = None if sources.like is None else leaves[sources.like]
        y0_leaves = tuple([source.operand(adapter, leaves, like) for source in sources.y0_leaves])
        params = tuple([source.operand(adapter, leaves, like) for source in sources.params])
        closed_over: Arrays | None = self._closed_over
        if self._recapture is not None:
            closed_over = self._recapture.closed_over(leaves, params, y0_leaves, like)
        if closed_over is None:
            return None
        times = sources.times.on_host(adapter, leaves)
        if self._plan.mapped:
            times = adapter.conversions.as_operand(times, None, like)
        return Operands(self._settings, times, self._jumps, y0_leaves, params + closed_over)

    def _is_valid(self, status: Status | Array) -> bool:
        """Whether the solver is known to have had valid inputs, and room enough for events."""
        known = values_of(self._plan.outline.adapter, status)
        return known is not None and self._suspect_statuses.isdisjoint(known.ravel().tolist())


def _holds_for_other_values(captures: Captures, plan: Plan) -> bool:
    """Whether nothing in the plan follows from the values of the data, or may change unseen."""
    call = captures.call
    # An eager framework calls the user's functions themselves.
    is_compiled = plan.engine.name == "native" or call.adapter.registration.compiles_by_default
    return (
        is_compiled
        and plan.operation_key is not None
        and _is_one_leaf(call.model.f)
        and all(times.function is None for times in call.known)
        and not plan.follows_t_eval
        and not may_warn_of_jumps(captures)
    )


def _is_one_leaf(f: Template) -> bool:
    """Whether `f` is no tree of the framework's, such as a module with arrays in it."""
    return len(f.leaves) == 1 and not f.holes and f.tree.unflatten(f.leaves) is f.leaves[0]


def _work_of(captures: Captures) -> int:
    work = sum(captured.footprint for captured in captures.all)
    return work + sum(prod(array.shape) for array in captures.closed_over)


def _is_accounted_for(captures: Captures, leaf: Any) -> bool:
    """Whether a leaf of an option counts by value, or is a function that was captured."""
    if type(leaf) in ATOMS or isinstance(leaf, int | float | complex | np.generic):
        return True
    functions = (function for _, used in captures.tasks for function in used)
    return type(leaf) is np.ndarray or any(leaf is function for function in functions)
