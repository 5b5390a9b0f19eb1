"""The monitor that shortens a step from a point at which `f` has an infinite slope.

A tank that starts empty, or a dose that feeds a Hill term, starts at the foot of a root. The
derivatives leave that instant out, which costs them about the root of the step's size. No error
estimate sees that, so the step is simply made short enough.
"""

from math import inf

from rkadjoint._forward.error import leading
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.monitors.monitor import ForwardPass, Monitor, Trial, controls_derivatives
from rkadjoint._problem.equation import pull
from rkadjoint._problem.inputs import is_network
from rkadjoint._problem.options import Tolerance
from rkadjoint._problem.probes import irregular
from rkadjoint._problem.timeline import SINGULAR
from rkadjoint._typing import Array, Scalar


class SingularStart(Monitor[None]):
    """A monitor that looks at the first step, and at each one after an event."""

    @staticmethod
    def applies(ivp: Ivp, forward_pass: ForwardPass) -> bool:
        is_explicit = ivp.method.has_local_tangent_error
        return is_explicit and controls_derivatives(ivp) and not is_network(ivp.f.params)

    def begin(self, y: Array) -> None:
        return None

    def judge(self, notes: None, trial: Trial, error: Scalar) -> tuple[None, Scalar]:
        scalars = self.loops.scalars
        timeline = self.ivp.timeline

        def judged(error: Scalar) -> Scalar:
            rtol = Tolerance.least(self.loops, self.ivp.settings).rtol
            shortest = SINGULAR * timeline.smallest_step(trial.start.s)
            ratio = abs(trial.h) / scalars.maximum(rtol * rtol * timeline.span, shortest)
            is_too_long = self._is_singular(trial) & (ratio > 1)
            # The controller takes a root of the error, and must shrink the step all the same.
            return scalars.where(is_too_long, SINGULAR * ratio, error)

        return notes, self.loops.rarely(trial.start.was_set & (error <= 1), judged, error)

    def _is_singular(self, trial: Trial) -> Scalar:
        """Whether the Jacobian of `f` is infinite where the step starts."""
        loops = self.loops
        ode = self.ivp.ode.primal
        f = self.ivp.field_of(ode)._replace(wanted=())
        t = self.ivp.timeline.on_device(trial.times)[0]
        _, pullback = f.vjp(t, leading(trial.start.y, ode.size))
        (y_bar,) = pull(f.adapter, pullback, loops.to_device(irregular(ode.size), loops.dtype))
        if y_bar is None:
            return False
        return loops.flag(loops.xp.any(loops.xp.abs(y_bar) == inf))
