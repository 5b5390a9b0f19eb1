"""The log of a forward pass's firings, from which a sweep undoes them."""

from typing import NamedTuple

from rkadjoint._contract.loops import Buffer, Loops
from rkadjoint._events.saltation import Sides
from rkadjoint._typing import Array, Scalar

NONE = -1
"""What stands for no trigger, no event or no row."""
FINAL = -2
"""The row of the firing that reports the final state, after a terminal event."""


class Firing(NamedTuple):
    """One change between two steps: that of a switch, a jump or an event."""

    trigger: Scalar
    """What sets its time, as `Events` numbers them; or `NONE` if the time does not move."""
    event: Scalar
    """The one of `Events.declared` that fires, or `NONE`."""
    entry: Scalar
    """Which of that event's times or conditions it is."""
    row: Scalar
    """The output that reports it, or `NONE`, or `FINAL`."""
    is_kink: Scalar
    """Whether neither the state nor its slope jumps, so that first derivatives do not either."""
    is_inert: Scalar
    """Whether it changes only the mode, and no derivative at all."""
    sides: Sides
    y_first: Array
    """The state at which the trigger is differentiated, before any action at this time."""
    y: Array
    y_acted: Array | None
    """The state after the action, before its tangents depart. None if there are no tangents."""
    y_after: Array


class Mark(NamedTuple):
    """How far the log has come at one time of the grid."""

    total: Scalar
    """The number of firings so far."""
    seen: Scalar
    """That number when outputs last saw the result of an action."""


class Log(NamedTuple):
    """The firings so far, and a `Mark` for each time of the grid."""

    firings: Buffer
    marks: Buffer
    latest: Mark


def open_log(loops: Loops, example: Firing, most_firings: int, most_steps: int) -> Log:
    """An empty log, for firings like the `example`."""
    firings = loops.shelf(most_firings, lambda: example)
    return Log(firings, loops.shelf(most_steps + 1, lambda: Mark(0, 0)), Mark(0, 0))


def logged(loops: Loops, log: Log | None, firing: Firing) -> Log | None:
    """The log, if there is one, with a further firing."""
    if log is None:
        return None
    total = log.latest.total
    return Log(
        loops.put(log.firings, total, firing), log.marks, log.latest._replace(total=total + 1)
    )


def marked(loops: Loops, log: Log | None, step: Scalar) -> Log | None:
    """The log, if there is one, with all its firings set down as coming before `step`."""
    if log is None:
        return None
    return log._replace(marks=loops.put(log.marks, step, log.latest))


def firings_before(loops: Loops, log: Log, step: Scalar) -> tuple[Scalar, Mark]:
    """The first of the firings at the start of `step`, and the mark after the last."""
    scalars = loops.scalars
    earlier = loops.get(log.marks, scalars.maximum(step - 1, 0)).total
    return scalars.where(step > 0, earlier, 0), loops.get(log.marks, step)


def state_before(loops: Loops, log: Log, step: Scalar, y: Array) -> Array:
    """The state with which `step` starts, given that with which the one before ended."""
    first, mark = firings_before(loops, log, step)
    last = mark.total - 1
    return loops.rarely(last >= first, lambda _: loops.get(log.firings, last).y_after, y)


def state_after(loops: Loops, log: Log, step: Scalar, y: Array) -> Array:
    """The state with which `step` ended, given that with which the next starts."""
    first, mark = firings_before(loops, log, step + 1)
    return loops.rarely(mark.total > first, lambda _: loops.get(log.firings, first).y, y)
