"""The monitor that looks for a jump in `f` on which no step has landed.

Steps that cross a jump are rejected until they are very short. So if `f` jumps anywhere, it most
likely does within the shortest rejected step, which is searched once the solve has ended.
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
LOW_END = -2
HIGH_END = -1
"""The rounds, before the halvings, that find `f` at the two ends. They share the loop so that
`f` is compiled only once."""


class ShortestRejectedStep(NamedTuple):
    """The step in which to look for a jump. Its size is infinite until one has been rejected."""

    size: Scalar
    t: Scalar
    y: Array
    way: Array
    """The change of the state over the step, along its first slope."""


class _Bracket(NamedTuple):
    """The part of that step which holds the larger change of `f`, in fractions of the step."""

    round: Scalar
    low: Scalar
    f_low: Array
    high: Scalar
    f_high: Array
    whole_gap: Scalar
    """The change of `f` between the ends of the first bracket."""


class JumpDiagnosis(Monitor[ShortestRejectedStep]):
    """A monitor that reports a jump of `f` with the state, whose motion the derivatives miss."""

    def __init__(self, ivp: Ivp, forward_pass: ForwardPass) -> None:
        super().__init__(ivp, forward_pass)
        self._ode = ivp.ode.primal

    @staticmethod
    def applies(ivp: Ivp, forward_pass: ForwardPass) -> bool:
        if ivp.options.stepping != "adaptive" or ivp.wrt is None:
            return False
        has_conditions = bool(ivp.ode.events.watched_events)
        is_random = ivp.ode.first_rhs is not None
        return not (has_conditions or is_random)

    def begin(self, y: Array) -> ShortestRejectedStep:
        y = leading(y, self._ode.size)
        return ShortestRejectedStep(inf, 0.0, y, y)

    def judge(
        self, shortest: ShortestRejectedStep, trial: Trial, error: Scalar
    ) -> tuple[ShortestRejectedStep, Scalar]:
        def this_step(_: ShortestRejectedStep) -> ShortestRejectedStep:
            y = leading(trial.start.y, self._ode.size)
            slope = leading(self.ivp.method.first_slope(trial.taken), self._ode.size)
            return ShortestRejectedStep(abs(trial.h), trial.times[0], y, trial.h * slope)

        is_shortest = (error > 1) & (abs(trial.h) < shortest.size)
        return self.loops.rarely(is_shortest, this_step, shortest), error

    def report(self, shortest: ShortestRejectedStep, path: Path, report: Report) -> Report:
        jumps = self.loops.rarely(shortest.size < inf, lambda _: self._jumps_in(shortest), False)
        return report._replace(unlocated=jumps)

    def _gap(self, a: Array, b: Array) -> Scalar:
        """The largest difference between two slopes."""
        xp = self.loops.xp
        return self.loops.scalar(xp.max(xp.abs(leading(a - b, self._ode.controlled))))

    def _jumps_in(self, step: ShortestRejectedStep) -> Scalar:
        """Whether `f` jumps as the state alone moves along the step, found by bisection."""
        loops = self.loops
        xp = loops.xp
        where = loops.scalars.where
        f = self.ivp.field_of(self._ode)
        if self._ode.free_rhs is not None:
            # The derivatives do follow the jump with which a component comes to rest at zero.
            f = f._replace(rhs=self._ode.free_rhs)
        t = loops.to_device(step.t, loops.real_dtype)
        halvings = HALVINGS[xp.finfo(loops.real_dtype).bits]

        def halve(bracket: _Bracket) -> _Bracket:
            round, low, f_low, high, f_high, whole_gap = bracket
            x = where(round == LOW_END, low, where(round == HIGH_END, high, (low + high) / 2))
            f_x = f(t, step.y + x * step.way)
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
