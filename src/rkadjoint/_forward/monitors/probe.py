"""The monitor that controls the error of a stiff problem's derivatives, by carrying one tangent.

A look at a single step will not do here, since that step's derivative starts with a fast transient
which the true one lacks. The tangent's error is measured against its mean size, since in a
relaxation oscillator it spikes a millionfold and falls back, while its error stays.
"""

from math import prod
from typing import NamedTuple

from rkadjoint._contract.adapter import astype, is_inexact
from rkadjoint._contract.linear_solver import finite_part
from rkadjoint._forward.error import leading
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.monitors.monitor import (
    ForwardPass,
    Monitor,
    Trial,
    always_controls_derivatives,
    controls_derivatives,
)
from rkadjoint._forward.run import Path
from rkadjoint._problem.constraints import Constraints
from rkadjoint._problem.controllers import rms
from rkadjoint._problem.inputs import Wrt
from rkadjoint._problem.options import Tolerance
from rkadjoint._problem.probes import irregular_positive
from rkadjoint._results import Report
from rkadjoint._typing import Array, Scalar

ALLOWANCE = 30
"""The error that the default allows the tangent, in tolerances."""
LOOSEST = 1e-4
"""The most that this allowance may make of `rtol`."""
ROUNDINGS = 500
"""The noise in the tangent's error estimate, which no step can get under, in its roundings."""
LOST = 1e-2
"""The share of the tangent's mean size at which that noise makes the derivatives unreliable."""


class Probe(NamedTuple):
    """The tangent that is carried along the solution, and what is known of it."""

    tangent: Array
    """Its value, of shape `(size,)`."""
    area: Array
    """The integral of its size, of shape `(controlled,)`."""
    duration: Scalar
    """The time over which that integral has been taken."""
    is_active: Scalar
    """Whether it is being carried. Where two methods take turns, it waits until stiff steps pay."""
    is_lost: Scalar = False
    """Whether its rounding has grown to swamp the derivatives."""


class ProbeControl(Monitor[Probe]):
    """A monitor that rejects the steps which do not resolve a tangent in an irregular direction."""

    forgets_rejections = True

    def __init__(self, ivp: Ivp, forward_pass: ForwardPass) -> None:
        super().__init__(ivp, forward_pass)
        self._ode = ivp.ode.primal
        self._always = always_controls_derivatives(ivp)
        self._constraints = Constraints.of(self.loops, self._ode)
        self._tolerance = Tolerance.of(self.loops, ivp.settings, self._ode.controlled)

        f = ivp.field_of(self._ode)
        everything = Wrt(y0=True, params=tuple(range(len(f.params))))
        self._wrt = everything if self._always or ivp.wrt is None else ivp.wrt
        own = [i for i in self._wrt.params if i < len(f.params)]
        wanted = tuple(i for i in own if is_inexact(f.adapter, f.params[i]))
        self._f = f._replace(wanted=wanted)
        self._p_dot = tuple(self._direction(f.params[i])[None, ...] for i in wanted)

        scalars = self.loops.scalars
        rtol = Tolerance.least(self.loops, ivp.settings).rtol
        most = 1.0 if self._always else ALLOWANCE
        self._allowance = scalars.maximum(scalars.minimum(most, LOOSEST / rtol), 1.0)

    @staticmethod
    def applies(ivp: Ivp, forward_pass: ForwardPass) -> bool:
        may_be_stiff = ivp.stiff is not None or not ivp.method.has_local_tangent_error
        return may_be_stiff and controls_derivatives(ivp)

    def _direction(self, x: Array) -> Array:
        """A tangent of `x` that moves each entry by about its own size.

        A zero takes the mean size of the entries, or 1 if all are zero.
        """
        xp = self.loops.xp
        adapter = self.ivp.adapter
        count = prod(x.shape)
        sizes = xp.abs(x)
        mean = xp.sum(sizes) / max(count, 1)
        sizes = xp.where(sizes > 0, sizes, xp.where(mean > 0, mean, mean + 1))
        shares = xp.reshape(irregular_positive(self.loops, count), x.shape)
        return astype(adapter, astype(adapter, shares, sizes.dtype) * sizes, x.dtype)

    def begin(self, y: Array) -> Probe:
        ode = self._ode
        zeros = self.loops.zeros((ode.size,))
        tangent = zeros
        if self._wrt.y0 or self._wrt.times or self._wrt.jumps:
            direction = self._direction(self.ivp.y0[: ode.coupled])
            tangent = self.loops.xp.concat([direction, zeros[ode.coupled :]])
        is_active = self._always or self.ivp.stiff is None
        return Probe(tangent, zeros[: ode.controlled], 0.0, is_active)

    def judge(self, probe: Probe, trial: Trial, error: Scalar) -> tuple[Probe, Scalar]:
        is_due = (error <= 1) & probe.is_active
        return self.loops.rarely(
            is_due, lambda _: self._carried(probe, trial, error), (probe, error)
        )

    def end_turn(self, probe: Probe, was_stiff: Scalar, stiff_steps_pay: Scalar) -> Probe:
        return probe._replace(is_active=probe.is_active | stiff_steps_pay)

    def report(self, probe: Probe, path: Path, report: Report) -> Report:
        return report._replace(unresolved=probe.is_lost)

    def _carried(self, probe: Probe, trial: Trial, error: Scalar) -> tuple[Probe, Scalar]:
        """The probe after the step, and the larger of the state's `error` and the tangent's."""
        loops = self.loops
        xp = loops.xp
        scalars = loops.scalars
        method = self.ivp.method
        timeline = self.ivp.timeline
        rtol, atol = self._tolerance

        t = timeline.on_device(trial.times)
        start = self._consistent(t[0], trial.start, probe.tangent)
        moved = method.step_tangent(self._f, t, trial.h, trial.taken, start, self._p_dot)
        tangent = finite_part(xp, moved.y_next)

        size = self._larger(start, tangent)
        area = probe.area + abs(trial.h) * size
        duration = probe.duration + abs(trial.h)
        usual = atol / rtol + self._larger(trial.start.y, trial.taken.y_next) + area / duration
        noise = ROUNDINGS * loops.eps * size
        scale = self._allowance * rtol * usual + noise

        def norm(estimate: Array) -> Array:
            return rms(xp, leading(estimate, self._ode.controlled) / scale)

        own_error = loops.scalar(method.error(trial.h, moved, norm))
        is_regular = scalars.logical_not(timeline.is_singular(trial.times[0], trial.h))
        counts = scalars.isfinite(own_error) & is_regular
        is_lost = probe.is_lost | loops.flag(xp.any(noise > LOST * usual))
        worst = scalars.where(counts, scalars.maximum(error, own_error), error)
        return Probe(tangent, area, duration, probe.is_active, is_lost), worst

    def _larger(self, before: Array, after: Array) -> Array:
        """The larger size of each controlled component, between the two ends of a step."""
        xp = self.loops.xp
        count = self._ode.controlled
        return xp.maximum(xp.abs(leading(before, count)), xp.abs(leading(after, count)))

    def _consistent(self, t: Array, start: Path, tangent: Array) -> Array:
        """The tangent, made to meet a DAE's constraints if the state has just been set."""
        constraints = self._constraints
        if constraints is None:
            return tangent
        y = leading(start.y, self._ode.size)
        return self.loops.rarely(
            start.was_set,
            lambda tangent: constraints.consistent_tangent(self._f, t, y, tangent, self._p_dot),
            tangent,
        )
