"""The monitor that keeps a component from stepping across a zero that it cannot cross.

Under Michaelis-Menten or Monod kinetics, a concentration falls along a straight line, and stops
only very near zero. Beyond zero the formula continues that line, so a long step shows no error.
Such a step is known by the slope at zero, which does not point downwards.
"""

from typing import NamedTuple

from rkadjoint._forward.error import leading
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.monitors.monitor import ForwardPass, Monitor, Trial
from rkadjoint._problem.controllers import ProportionalIntegral
from rkadjoint._problem.inputs import is_network
from rkadjoint._problem.options import Tolerance
from rkadjoint._typing import Array, Scalar

DEPTH = 10
"""The absolute tolerances below zero from which a component counts as negative, not as noise."""
SHRINKING = 0.5
"""Roughly the factor by which a step across the barrier is shortened."""
UNWATCHED = 1e30
"""A depth that no component reaches."""


class Depths(NamedTuple):
    """The value below which each of the user's components calls for a look."""

    floors: Array
    """Those values, of shape `(coupled,)`. A component that may be negative has none in reach."""
    any_watched: Scalar


class ZeroBarrier(Monitor[Depths]):
    """A monitor that looks at the slope at zero when a component first becomes negative."""

    @staticmethod
    def applies(ivp: Ivp, forward_pass: ForwardPass) -> bool:
        options = ivp.options
        ode = ivp.ode.primal
        # Another controller stands in for another solver, whose steps it must take.
        is_ours = (
            options.stepping == "adaptive" and type(options.controller) is ProportionalIntegral
        )
        is_plain = ode.mass is None and ode.first_rhs is None and ode.coupled > 0
        is_real = ivp.loops.dtype == ivp.loops.real_dtype
        return is_ours and is_plain and is_real and not is_network(ivp.f.params)

    def begin(self, y: Array) -> Depths:
        xp = self.loops.xp
        count = self.ivp.ode.primal.coupled
        y = leading(y, count)
        floors = xp.zeros_like(y) - DEPTH * Tolerance.of(self.loops, self.ivp.settings, count).atol
        return self._without(y < 0, floors)

    def _without(self, is_free: Array, floors: Array) -> Depths:
        """The depths, with the components that are free to be negative no longer watched."""
        xp = self.loops.xp
        floors = xp.where(is_free, xp.full_like(floors, -UNWATCHED), floors)
        return Depths(floors, self.loops.flag(xp.any(floors > -UNWATCHED / 2)))

    def judge(self, depths: Depths, trial: Trial, error: Scalar) -> tuple[Depths, Scalar]:
        loops = self.loops
        y_next = leading(trial.taken.y_next, self.ivp.ode.primal.coupled)
        has_crossed = loops.when(
            depths.any_watched, lambda _: loops.flag(loops.xp.any(y_next < depths.floors)), False
        )
        return loops.rarely(
            has_crossed & (error <= 1), lambda _: self._look(depths, trial, error), (depths, error)
        )

    def _look(self, depths: Depths, trial: Trial, error: Scalar) -> tuple[Depths, Scalar]:
        """Reject the step if a component has crossed a barrier, and free those that have not."""
        loops = self.loops
        xp = loops.xp
        ode = self.ivp.ode.primal
        y = leading(trial.start.y, ode.coupled)
        y_next = leading(trial.taken.y_next, ode.coupled)
        has_crossed = y_next < depths.floors
        at_zero = xp.where(has_crossed, xp.zeros_like(y_next), y_next)
        if ode.size > ode.coupled:
            at_zero = xp.concat([at_zero, trial.taken.y_next[ode.coupled : ode.size]])
        t = self.ivp.timeline.on_device(trial.times)[int(self.ivp.method.nodes.argmax())]
        change = trial.h * leading(self.ivp.field_of(ode)(t, at_zero), ode.coupled)
        # One that has crept halfway down is let go, since no shorter step would bring it back.
        is_barred = has_crossed & (change >= 0) & (y > depths.floors / 2)
        too_long = SHRINKING ** -(self.ivp.method.error_order + 1)
        error = loops.scalars.where(loops.flag(xp.any(is_barred)), too_long, error)
        return self._without(has_crossed & ~is_barred, depths.floors), error
