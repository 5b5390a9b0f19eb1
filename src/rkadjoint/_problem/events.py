"""The kinds of event, and all that happens on the way of a solve.

A *trigger* is what sets the time of a firing. Triggers are numbered in this order:

    the margins of the switches, and the exits of a slide  |  searched for by a root finder
    the entries of the user's conditions                   |
    the timed margins, whose zeros are computed
    the known times, as they stand in `Inputs.jumps`
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

from rkadjoint._contract.loops import Loops
from rkadjoint._problem.switches import Switches
from rkadjoint._typing import Array, Arrays, Mask, Rhs, Scalar

Action: TypeAlias = Callable[..., Array]
"""`action(times, y, entry, *params)`: the state after a firing.

`times` is a vector of the time of the firing and then its tangents, if `y` has tangents too.
`entry` says which of the event's times or conditions has fired, as a real number.
"""

REPORT_COLUMNS = 2
"""The components of the state that are there to report a firing: its time, and its entry."""


class DeclaredJumps(NamedTuple):
    """The known times at which `f` may jump. They come first among the known times."""

    count: int  # type: ignore[assignment]
    are_numbers: bool = False
    """Whether `sensitivities` has got them as plain numbers, which may or may not be parameters."""
    times: Rhs | None = None
    """`times(t, y, *params)`, if they are a function of the parameters, and so may meet."""

    @property
    def need_links(self) -> bool:
        """Whether it must be found out which parameters are their times."""
        return self.are_numbers and self.count > 0

    def count_at_end(self, loops: Loops, params: Arrays, t: Scalar) -> Scalar:
        """Whether a jump at `t`, an end of the span, counts.

        It has `f` called beyond the span, so it counts only if it may be moving.
        """
        if not self.are_numbers:
            return True
        xp = loops.xp
        may_move = False
        for param in params:
            if xp.isdtype(param.dtype, "real floating"):
                may_move = may_move | loops.flag(xp.any(param == loops.to_device(t, param.dtype)))
        return may_move


class ScheduledEvent(NamedTuple):
    """An action at `count` known times."""

    count: int  # type: ignore[assignment]
    action: Action
    rows: int = 0
    """How many firings there is room to report."""


class WatchedEvent(NamedTuple):
    """What happens where one of `count` conditions crosses zero."""

    count: int  # type: ignore[assignment]
    action: Action | None
    rows: int
    """How many firings there is room to report."""
    direction: int
    terminal: int
    """The firing that ends the solve, counted from 1; or 0."""
    across_actions: bool | None

    @property
    def marks_switch(self) -> bool:
        """Whether `f` may jump at a zero, while the state goes on as it is."""
        return self.action is None and self.terminal != 1


class Events(NamedTuple):
    """All that happens on the way of a solve. Its functions take `(t, y, *params)`."""

    declared: tuple[ScheduledEvent | WatchedEvent, ...] = ()
    """The user's events. Those at one time fire in this order, after any switches and jumps."""
    jumps: DeclaredJumps = DeclaredJumps(0)
    switches: Switches | None = None
    conditions: Rhs | None = None
    """The entries of all the user's conditions."""
    watched: Rhs | None = None
    """The values of all the triggers that are searched for."""
    triggers: Rhs | None = None
    """Those and then the timed margins, as far as the first derivatives of this ODE need them."""
    all_triggers: Rhs | None = None
    """The same in full, as higher derivatives need them."""
    report_column: int = 0
    """Where the `REPORT_COLUMNS` begin, if any event has rows."""
    are_located: bool = False
    """Whether the engine locates the jumps of `f` by itself."""
    are_tallied: bool = False
    """Whether the parameters of the solve end in *tallies*: a vector for each group of known times,
    with an entry for each time, and then any of the grid. So one program serves any counts."""
    traced_ends: tuple[bool, bool] = (False, False)
    """Whether the framework traces `t0` and `t1`, so that a switch there may move with them."""

    arrive: Callable[..., Array] | None = None
    depart: Callable[..., Array] | None = None
    """What takes any tangents in the state to the moving time of a firing, and back again. See
    `saltation.py`."""
    delay_params: Mask = ()
    """The parameters that hold tangents of the known times, of shape `(lanes, times)`."""

    @property
    def rows(self) -> int:
        """The number of outputs that report firings. They come before all others."""
        return sum(event.rows for event in self.declared)

    @property
    def known_counts(self) -> list[int]:
        """The number of times in each group of known ones: any jumps, and each scheduled event."""
        scheduled = [event.count for event in self.declared if isinstance(event, ScheduledEvent)]
        return [self.jumps.count, *scheduled] if self.jumps.count else scheduled

    def with_known_counts(self, counts: Iterable[int]) -> "Events":
        """The same events, with so many times in each of those groups."""
        left = iter(counts)
        jumps = self.jumps._replace(count=next(left)) if self.jumps.count else self.jumps
        declared = list(self.declared)
        for k, event in enumerate(declared):
            if isinstance(event, ScheduledEvent):
                count = next(left)
                declared[k] = event._replace(count=count, rows=count)
        return self._replace(declared=tuple(declared), jumps=jumps)

    @property
    def watched_events(self) -> list[WatchedEvent]:
        """The events that have conditions."""
        return [event for event in self.declared if isinstance(event, WatchedEvent)]

    @property
    def is_empty(self) -> bool:
        """Whether nothing at all happens."""
        return not (self.declared or self.jumps.count or self.switches)

    @property
    def markers_may_meet(self) -> bool:
        """Whether a jump of `f` that is not located may be shared by several declared switches."""
        conditions = sum(event.count for event in self.watched_events if event.marks_switch)
        markers = conditions + self.jumps.count
        # A program for any number of jumps cannot say `markers > 1`. It finds them to be neither.
        return not self.are_located and markers not in (0, 1)

    @property
    def jumps_may_meet(self) -> bool:
        """Whether a located jump may come together with another, or with an action."""
        switches = self.switches
        if switches is None:
            return False
        jumps = int((~switches.is_kink).sum() + (~switches.is_timed_kink).sum())
        return jumps > 1 or (jumps == 1 and any(event.action for event in self.declared))

    @property
    def timed_count(self) -> int:
        """The number of timed margins."""
        return 0 if self.switches is None else self.switches.timed

    @property
    def first_condition(self) -> int:
        """The first trigger that is a condition of the user's."""
        return 0 if self.switches is None else self.switches.count + self.switches.exits

    @property
    def first_timed(self) -> int:
        """The first trigger that is a timed margin."""
        return self.first_condition + sum(event.count for event in self.watched_events)

    @property
    def first_known(self) -> int:
        """The first trigger that is a known time."""
        return self.first_timed + self.timed_count
