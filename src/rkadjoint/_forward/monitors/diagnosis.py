"""The monitor that looks for a jump in `f` on which no step has landed.

Steps that cross a jump are rejected until they are very short. So if `f` jumps anywhere, it most
likely does within the shortest rejected step, which is searched once the solve has ended.

A jump is no news if it is that of an event's condition. So among conditions a rejected step counts
only once the solution has got well past it without a firing.
"""

from math import inf
from typing import NamedTuple

from rkadjoint._forward.error import leading
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.monitors.monitor import ForwardPass, Monitor, Trial
from rkadjoint._forward.run import Path
from rkadjoint._results import Report
from rkadjoint._typing import Array, Scalar

HALVINGS = {32: 10, 64: 30}
"""How closely a jump is pinned down before it is believed, by the bits of a real number."""
PERSISTS = 0.3
"""The share of the change in `f` along a step that a jump keeps, however short the bracket. A
smooth change falls below it in two halvings."""
REACH = 2.0
"""The length of the search in steps, since a stage may lie beyond the end of its step."""
CLEARANCE = 4.0
"""The length in steps over which no event may fire, for a rejected step to be none of its doing."""
LOW_END = -2
HIGH_END = -1
"""The rounds, before the halvings, that find `f` at the two ends. They share the loop so that
`f` is compiled only once."""


class RejectedStep(NamedTuple):
    """A step in which to look for a jump. Its size is infinite if there is none."""

    size: Scalar
    s: Scalar
    y: Array
    way: Array
    """The change of the state over the step, along its first slope."""


class ShortestRejectedSteps(NamedTuple):
    """The shortest rejected step that counts, and the shortest that an event may yet explain."""

    counted: RejectedStep
    pending: RejectedStep | None


class _Bracket(NamedTuple):
    """The part of that step which holds the larger change of `f`, in fractions of the step."""

    round: Scalar
    low: Scalar
    f_low: Array
    high: Scalar
    f_high: Array
    whole_gap: Scalar
    """The change of `f` between the ends of the first bracket."""


class JumpDiagnosis(Monitor[ShortestRejectedSteps]):
    """A monitor that reports a jump of `f` whose motion the derivatives miss.

    It minds jumps in time only if something is declared. Otherwise they have been warned of.
    """

    def __init__(self, ivp: Ivp, forward_pass: ForwardPass) -> None:
        super().__init__(ivp, forward_pass)
        self._ode = ivp.ode.primal
        events = ivp.ode.events
        self._minds_time = not (events.is_empty or events.are_located)

    @staticmethod
    def applies(ivp: Ivp, forward_pass: ForwardPass) -> bool:
        if ivp.options.stepping != "adaptive" or ivp.wrt is None:
            return False
        events = ivp.ode.events
        is_random = ivp.ode.first_rhs is not None
        return not (is_random or (events.are_located and events.watched_events))

    def begin(self, y: Array) -> ShortestRejectedSteps:
        y = leading(y, self._ode.size)
        none = RejectedStep(inf, 0.0, y, y)
        return ShortestRejectedSteps(none, none if self._ode.events.watched_events else None)

    def judge(
        self, steps: ShortestRejectedSteps, trial: Trial, error: Scalar
    ) -> tuple[ShortestRejectedSteps, Scalar]:
        counted, pending = steps
        if pending is None:
            return ShortestRejectedSteps(self._shorter(counted, trial, error), None), error
        is_cleared = trial.start.s > pending.s + CLEARANCE * pending.size
        counts = is_cleared & (pending.size < counted.size)
        counted = self.loops.rarely(counts, lambda _: pending, counted)
        size = self.loops.scalars.where(is_cleared | trial.start.was_set, inf, pending.size)
        shorter = self._shorter(pending._replace(size=size), trial, error)
        return ShortestRejectedSteps(counted, shorter), error

    def _shorter(self, step: RejectedStep, trial: Trial, error: Scalar) -> RejectedStep:
        """The `step`, or the `trial` if that is rejected and shorter."""

        def this_step(_: RejectedStep) -> RejectedStep:
            y = leading(trial.start.y, self._ode.size)
            slope = leading(self.ivp.method.first_slope(trial.taken), self._ode.size)
            return RejectedStep(abs(trial.h), trial.start.s, y, trial.h * slope)

        is_shorter = (error > 1) & (abs(trial.h) < step.size)
        if self._minds_time:
            # A jump at an event or at an end of the span has been landed on.
            is_on_edge = trial.start.was_set | (trial.s_next == self.ivp.timeline.end)
            is_shorter = is_shorter & self.loops.scalars.logical_not(is_on_edge)
        return self.loops.rarely(is_shorter, this_step, step)

    def report(self, steps: ShortestRejectedSteps, path: Path, report: Report) -> Report:
        step = steps.counted
        jumps = self.loops.rarely(step.size < inf, lambda _: self._jumps_in(step), False)
        return report._replace(unlocated=jumps)

    def _gap(self, a: Array, b: Array) -> Scalar:
        """The largest difference between two slopes."""
        xp = self.loops.xp
        return self.loops.scalar(xp.max(xp.abs(leading(a - b, self._ode.controlled))))

    def _time_along(self, step: RejectedStep, x: Scalar) -> Array:
        """The time at a fraction of a step. It never passes the step's end, or a known jump."""
        loops = self.loops
        timeline = self.ivp.timeline
        t = loops.scalar(timeline.time_after(step.s))
        if self._minds_time:
            last = loops.scalar(timeline.time_before(step.s + step.size))
            t = loops.scalars.where(x < 1, t + x * (last - t), last)
        return timeline.on_device(t)

    def _jumps_in(self, step: RejectedStep) -> Scalar:
        """Whether `f` jumps along the step, found by bisection."""
        loops = self.loops
        xp = loops.xp
        where = loops.scalars.where
        f = self.ivp.field_of(self._ode)
        if self._ode.free_rhs is not None:
            # The derivatives do follow the jump with which a component comes to rest at zero.
            f = f._replace(rhs=self._ode.free_rhs)
        halvings = HALVINGS[xp.finfo(loops.real_dtype).bits]

        def halve(bracket: _Bracket) -> _Bracket:
            round, low, f_low, high, f_high, whole_gap = bracket
            x = where(round == LOW_END, low, where(round == HIGH_END, high, (low + high) / 2))
            f_x = f(self._time_along(step, x), step.y + x * step.way)
            is_nearer_low = self._gap(f_x, f_low) < self._gap(f_high, f_x)
            moves_low = (round == LOW_END) | ((round >= 0) & is_nearer_low)
            on_device = loops.to_device(moves_low, xp.bool)
            f_low = xp.where(on_device, f_x, f_low)
            f_high = xp.where(on_device, f_high, f_x)
            return _Bracket(
                round=round + 1,
                low=where(moves_low, x, low),
                f_low=f_low,
                high=where(moves_low, high, x),
                f_high=f_high,
                whole_gap=where(round < 0, self._gap(f_low, f_high), whole_gap),
            )

        def persists(bracket: _Bracket) -> Scalar:
            rounding = loops.eps ** (1 / 3) * self._gap(bracket.f_low, 0 * bracket.f_low)
            least = loops.scalars.maximum(PERSISTS * bracket.whole_gap, rounding)
            return self._gap(bracket.f_low, bracket.f_high) > least

        def goes_on(bracket: _Bracket) -> Scalar:
            return (bracket.round < 0) | ((bracket.round < halvings) & persists(bracket))

        start = _Bracket(LOW_END, 0.0, step.way, REACH, step.way, 0.0)
        return persists(loops.while_loop(goes_on, halve, start))
