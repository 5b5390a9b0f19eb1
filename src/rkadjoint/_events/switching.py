"""The change of the mode in one firing: a switch flips, a slide starts or ends, a DAE settles."""

from collections.abc import Callable
from typing import NamedTuple

from rkadjoint._events.agenda import Agenda, Cue
from rkadjoint._events.firing import FiringMap
from rkadjoint._events.log import NONE
from rkadjoint._events.modes import ModeEditor
from rkadjoint._problem.constraints import Constraints
from rkadjoint._typing import Array, Scalar

SETTLING_ROUNDS = 8
"""How often, beyond once for each switch, a DAE may choose its branches and solve again."""


class SwitchPoint(NamedTuple):
    """The place of a crossing, as its switches see it."""

    s: Scalar
    t: Array
    """The time at which the margins are evaluated."""
    crossed: Array | None
    """The marks of the watched triggers that have crossed there, or None at `t0`."""
    surface: Scalar
    """The margin along which the state starts to slide, or `NONE`."""


class _Settling(NamedTuple):
    """The state of the loop in which a DAE chooses its branches and is solved again."""

    y: Array
    rounds_left: Scalar


class Switcher:
    """Keeps the branches that a state holds right, from one firing to the next."""

    def __init__(self, firings: FiringMap, editor: ModeEditor, agenda: Agenda) -> None:
        self.firings = firings
        self.loops = firings.loops
        self.events = events = firings.events
        self.editor = editor
        self.agenda = agenda
        self.count = editor.switches.count
        self._constraints = Constraints.of(self.loops, firings.ode.primal)
        conditions = [False] * (events.first_timed - events.first_condition)
        kinks = [*editor.switches.is_kink, *conditions, *editor.switches.is_timed_kink, False]
        self._is_kink = agenda.table(kinks) > 0

    def is_kink(self, trigger: Scalar) -> Scalar:
        """Whether a trigger is the margin of a kink, or the exit from a slide."""
        return self.loops.flag(self.agenda.look_up(self._is_kink, trigger))

    def surface(self, t: Array, y: Array, crossed: Array, is_alone: Scalar) -> Scalar:
        """The margin along which the state starts to slide, of those `crossed`; or `NONE`.

        Unless they are alone, it does not start. The state then comes back to the switch at once.
        """
        editor = self.editor
        if not editor.switches.slides:
            return NONE
        scalars = self.loops.scalars
        crossed = crossed[: self.count]
        surface = self.agenda.first_of(crossed & ~self._is_kink[: self.count])
        may_start = is_alone & (surface < self.count) & scalars.logical_not(editor.is_sliding(y))
        starts = self.loops.rarely(
            may_start, lambda _: editor.would_slide(t, y, crossed, surface), False
        )
        return scalars.where(starts, surface, NONE)

    def switched(
        self, point: SwitchPoint, cue: Cue, acts: Scalar, act: Callable[[Array], Array], y: Array
    ) -> Array:
        """The state after a firing's action `act`, with the branches that are then right."""
        editor = self.editor
        loops = self.loops
        scalars = loops.scalars
        count = self.count
        own = scalars.where(cue.is_carried, NONE, cue.trigger)
        is_switch = (cue.event == NONE) & (own < self.events.first_known)
        # If the slide is to go on, the state comes back to its switch at once, and starts anew.
        y = editor.without_slide(y, ends=acts | is_switch, to_far_side=own == count)
        before = editor.margins(point.t, y) if count else None

        y = act(y)
        if self.events.timed_count:
            passed = loops.scalar(own - self.events.first_timed)
            last = scalars.where(is_switch & (passed >= 0), passed, editor.read(y, "last_passed"))
            y = editor.written(y, last_passed=last)
        if before is None:
            return y

        crossed = self.agenda.only(NONE, count) if point.crossed is None else point.crossed[:count]
        # A switch that has crossed has a firing of its own, unless an action comes after that.
        is_exempt = crossed & scalars.logical_not(acts)

        def wrong_in(y: Array) -> Array:
            margins = editor.margins(point.t, y)
            return (margins < 0) & (margins != before) & ~is_exempt

        y_held = editor.chosen(point.t, y, self.agenda.only(own, count) | wrong_in(y))
        if editor.switches.slides and point.crossed is not None:
            starts = (own == point.surface) & (own != NONE)
            return loops.rarely(starts, lambda _: editor.sliding(point.t, y, crossed, own), y_held)
        return self._settled(point, wrong_in, y_held)

    def _settled(self, point: SwitchPoint, wrong_in: Callable[[Array], Array], y: Array) -> Array:
        """The state with the branches held that suit the algebraic components of a DAE.

        Those components follow the branches, and may in turn carry other switches across.
        """
        constraints = self._constraints
        if constraints is None:
            return y
        editor = self.editor
        loops = self.loops
        t = self.firings.constraint_time(point.s)

        def settle(state: _Settling) -> _Settling:
            consistent = constraints.consistent(t, state.y, editor.params)
            wrong = wrong_in(consistent)
            goes_on = loops.flag(loops.host.any(wrong))
            rounds_left = loops.scalars.where(goes_on, state.rounds_left - 1, 0)
            return _Settling(editor.chosen(point.t, consistent, wrong), rounds_left)

        start = _Settling(editor.primal(y), self.count + SETTLING_ROUNDS)
        settled = loops.while_loop(lambda state: state.rounds_left > 0, settle, start)
        return editor.copied(y, settled.y)
