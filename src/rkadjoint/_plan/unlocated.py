"""The warning that `f` may jump where the steps do not land, and the user has not said so."""

import numpy as np

from rkadjoint._contract.registration import Discontinuity
from rkadjoint._plan.arguments.call import CheckedCall
from rkadjoint._plan.arguments.events import Event
from rkadjoint._plan.capture import Captures
from rkadjoint._warnings import warn

_SAME_TIME = 16
"""By how many rounding errors a declared time may differ from that of the jump."""


def warn_of_unlocated_jumps(captures: Captures) -> None:
    """Warn of the first jump, in `f` or a running cost, that is neither located nor declared."""
    cause = _why_not_located(captures)
    if cause is None:
        return
    for rate in captures.rates:
        for jump in rate.discontinuities():
            if _is_undeclared(captures.call, jump):
                warn(_message(jump, cause))
                return


def may_warn_of_jumps(captures: Captures) -> bool:
    """Whether `warn_of_unlocated_jumps` could warn of these functions, given other numbers."""
    if _why_not_located(captures) is None or any(map(_may_mark_a_jump, captures.call.events)):
        return False
    return any(rate.discontinuities() for rate in captures.rates)


def _why_not_located(captures: Captures) -> str | None:
    """A sentence on why the steps do not land on the switches by themselves, or None if they do."""
    if not captures.engine.locates_switches:
        if captures.fallback_reason is None:
            return "Only the native engine locates jumps by itself, and it was not asked to run."
        return f"Only the native engine locates jumps by itself. {captures.fallback_reason}"
    if captures.call.options.stepping != "adaptive":
        return "Fixed steps do not locate jumps by themselves."
    if not captures.mode_locates:
        return "A mode that solves backwards does not locate jumps by itself."
    return None


def _is_undeclared(call: CheckedCall, jump: Discontinuity) -> bool:
    """Whether nothing in a call makes the steps see a jump or a pulse."""
    if jump.is_pulse:
        is_free = call.options.stepping == "adaptive" and not call.bounds_its_steps
        return is_free and _is_undeclared_time(call, None)
    if any(map(_may_mark_a_jump, call.events)):
        return False
    return jump.on_state or _is_undeclared_time(call, jump.time)


def _may_mark_a_jump(event: object) -> bool:
    """Whether an event has a condition, anywhere, after which the solve goes on."""
    return isinstance(event, Event) and event.terminal != 1


def _is_undeclared_time(call: CheckedCall, time: float | None) -> bool:
    """Whether a jump on the time may lie inside the span, apart from all the known times.

    If its time or those declared are not known numbers, a declaration is taken to cover it. Doses
    at fixed times are none, since they are given for their own sake.
    """
    declared = [times.numbers for times in call.known if times.numbers.size]
    if time is None:
        jumps, *doses = call.known
        may_move = any(x.function is not None or x.numbers.traced is not None for x in doses)
        return not (jumps.numbers.size or may_move)
    span = call.times.span
    if span is not None and not call.maps("t_span") and not min(span) < time < max(span):
        return False
    if any(numbers.known is None for numbers in declared):
        return False
    slack = _SAME_TIME * call.precision.eps * abs(time)
    return not any(np.any(np.abs(numbers.known - time) <= slack) for numbers in declared)


def _message(jump: Discontinuity, cause: str) -> str:
    if jump.is_pulse:
        return (
            "f interpolates a table that has short pulses, and the steps may pass over them. List "
            f"its knots in jumps, or give a max_step below their width.{jump.line}\n{cause}"
        )
    if jump.on_state:
        place = "as the state crosses some value"
        remedy = "Mark it with events=rka.Event(condition), or make f continuous."
    elif jump.time is None:
        place = "at some time"
        remedy = "List the times in jumps, as a function of params if they depend on those."
    else:
        place = f"at t = {jump.time:g}"
        remedy = "List that time in jumps."
    return (
        f"f may jump {place}, and the steps do not land there. So a short pulse may be missed, "
        f"and the derivatives leave out the movement of the jump. {remedy}{jump.line}\n{cause}"
    )
