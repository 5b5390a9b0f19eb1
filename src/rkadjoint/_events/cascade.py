"""Conditions that a firing carries across zero, by its action or by the switch that it flips."""

from typing import NamedTuple

from rkadjoint._events.agenda import Agenda, Cue
from rkadjoint._problem.equation import Ode
from rkadjoint._typing import Array, Arrays, Scalar


class Levels(NamedTuple):
    """The user's conditions between two firings at one time, as vectors on the host."""

    values: Array
    signs: Array
    """1 or -1; or 0 for one that is at zero, which no firing can carry across."""


class CarriedAcross(NamedTuple):
    """What a firing has done to the conditions."""

    levels: Levels
    fires: Array
    """The marks of those that it has set off."""
    is_ignored: Scalar
    """Whether it has carried one across that might have been meant to fire, and does not."""


class Cascade:
    """The rules by which one firing sets off another."""

    def __init__(self, agenda: Agenda, ode: Ode, params: Arrays) -> None:
        self.agenda = agenda
        self.loops = agenda.loops
        self._primal = ode.primal
        self._params = params[: ode.primal.param_count]
        events = ode.events.watched_events
        self.directions = agenda.for_each_condition([event.direction for event in events])
        self._across_actions = (
            agenda.for_each_condition([bool(event.across_actions) for event in events]) > 0
        )
        undecided = [x.across_actions is None and bool(x.action or x.terminal) for x in events]
        self._is_undecided = agenda.for_each_condition(undecided) > 0
        self._entries = agenda.table([k for event in events for k in range(event.count)])

    def values(self, t: Array, y: Array) -> Array:
        """The values of the conditions, on the host."""
        conditions = self._primal.events.conditions
        assert conditions is not None
        return self.loops.to_host(conditions(t, y[: self._primal.size], *self._params))

    def _sign(self, values: Array) -> Array:
        where = self.loops.host.where
        return where(values > 0, 1.0, where(values < 0, -1.0, 0.0))

    def at_start(self, t: Array, y: Array) -> Levels:
        """The levels before any firing at `t0`."""
        values = self.values(t, y)
        return Levels(values, self._sign(values))

    def after(
        self, cue: Cue, has_acted: Scalar, before: Levels, values: Array, slack: Array
    ) -> CarriedAcross:
        """The effect of a firing that has left the conditions at these `values`.

        One that is within its `slack` of zero is still at zero.
        """
        loops = self.loops
        host = loops.host
        signs = host.where(host.abs(values) <= slack, 0.0, self._sign(values))
        signs = host.where(values == before.values, before.signs, signs)
        is_own = (self.agenda.event_of_condition == loops.scalar(cue.event)) & (
            self._entries == loops.scalar(cue.entry)
        )
        has_crossed = (before.signs != 0) & (signs != before.signs) & ~is_own
        has_crossed = has_crossed & (self.directions * before.signs <= 0) & ~host.isnan(values)
        is_held_back = ~self._across_actions & has_acted
        is_ignored = loops.flag(host.any(has_crossed & is_held_back & self._is_undecided))
        return CarriedAcross(Levels(values, signs), has_crossed & ~is_held_back, is_ignored)
