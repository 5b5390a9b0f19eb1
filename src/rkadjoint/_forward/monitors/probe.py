"""Error control for the derivatives of a stiff problem: one tangent is carried along.

A look at a single step will not do here, since that step's derivative starts with a fast transient
which the true one lacks. The tangent's error is measured against its mean size, since in a
relaxation oscillator it spikes a millionfold and falls back, while its error stays.
"""

from math import prod
from typing import NamedTuple

from rkadjoint._contract.adapter import astype, is_inexact
from rkadjoint._contract.loops import finite_part
from rkadjoint._forward.error import leading
from rkadjoint._forward.ivp import Ivp
from rkadjoint._methods.method import Step
from rkadjoint._problem.constraints import Constraints
from rkadjoint._problem.controllers import rms
from rkadjoint._problem.inputs import Wrt
from rkadjoint._problem.options import Tolerance
from rkadjoint._problem.probes import irregular_positive
from rkadjoint._typing import Array, Scalar

ALLOWANCE = 30
"""In tolerances: the error that the default allows the tangent."""
LOOSEST = 1e-4
"""The most that this allowance may make of `rtol`."""
ROUNDINGS = 500
"""Of the tangent: the noise in its error estimate, which no step can get under."""
LOST = 1e-2
"""Of the tangent's mean size: noise that makes the derivatives unreliable."""


class Probe(NamedTuple):
    tangent: Array
    area: Array
    """The integral of its size."""
    duration: Scalar
    active: Scalar
    """Where two methods take turns, it waits until stiff steps have paid."""
    lost: Scalar = False
    crossed_event: Scalar = True
    """Whether the state has just been set, so that the tangent may not meet the constraints."""


class ProbeControl:
    def __init__(self, ivp: Ivp) -> None:
        self.ivp, self.loops, self.ode = ivp, ivp.loops, ivp.ode.primal
        self.always = ivp.options.error_control == "sensitivity"
        f = ivp.field_of(self.ode)
        every = Wrt(y0=True, params=tuple(range(len(f.params))))
        self.wrt = ivp.wrt if ivp.wrt and not self.always else every
        own = (i for i in self.wrt.params if i < len(f.params))
        self.f = f._replace(wanted=tuple(i for i in own if is_inexact(f.adapter, f.params[i])))
        self.dots = tuple(self._direction(f.params[i])[None, ...] for i in self.f.wanted or ())
        self.tolerance = Tolerance.of(self.loops, ivp.settings, self.ode.controlled)
        scalars, rtol = self.loops.scalars, Tolerance.least(self.loops, ivp.settings).rtol
        most = 1.0 if self.always else ALLOWANCE
        self.allowance = scalars.maximum(scalars.minimum(most, LOOSEST / rtol), 1.0)

    def _direction(self, x: Array) -> Array:
        """Each entry moves by about its own size. A zero takes the mean of the others, or 1."""
        xp, size = self.loops.xp, prod(x.shape)
        sizes = xp.abs(x)
        mean = xp.sum(sizes) / max(size, 1)
        sizes = xp.where(sizes > 0, sizes, xp.where(mean > 0, mean, mean + 1))
        shares = xp.reshape(irregular_positive(self.loops, size), x.shape)
        return astype(self.f.adapter, astype(self.f.adapter, shares, sizes.dtype) * sizes, x.dtype)

    def begin(self) -> Probe:
        loops, ode = self.loops, self.ode
        tangent = zeros = loops.zeros((ode.size,))
        if self.wrt.y0 or self.wrt.times or self.wrt.jumps:
            direction = self._direction(self.ivp.y0[: ode.coupled])
            tangent = loops.xp.concat([direction, zeros[ode.coupled :]])
        return Probe(tangent, zeros[: ode.controlled], 0.0, self.always or self.ivp.stiff is None)

    def _consistent(self, t: Array, y: Array, probe: Probe) -> Array:
        if (constraints := Constraints.of(self.loops, self.ode)) is None:
            return probe.tangent
        return self.loops.rarely(
            probe.crossed_event,
            lambda tangent: constraints.consistent_tangent(self.f, t, y, tangent, self.dots),
            probe.tangent,
        )

    def error(
        self, times: Array, h: Scalar, y: Array, taken: Step, error: Scalar, probe: Probe
    ) -> tuple[Scalar, Probe]:
        """The larger of the state's `error` and the tangent's, and the probe after the step."""
        loops, xp, scalars, timeline = (
            self.loops,
            self.loops.xp,
            self.loops.scalars,
            self.ivp.timeline,
        )
        method, count, (rtol, atol) = self.ivp.method, self.ode.controlled, self.tolerance

        def size_of(before: Array, after: Array) -> Array:
            return xp.maximum(xp.abs(leading(before, count)), xp.abs(leading(after, count)))

        def carry_on(_: tuple[Scalar, Probe]) -> tuple[Scalar, Probe]:
            t = timeline.on_device(times)
            start = self._consistent(t[0], leading(y, self.ode.size), probe)
            moved = method.step_tangent(self.f, t, h, taken, start, self.dots)
            tangent = finite_part(xp, moved.y_next)
            size = size_of(start, tangent)
            area, duration = probe.area + abs(h) * size, probe.duration + abs(h)
            usual = atol / rtol + size_of(y, taken.y_next) + area / duration
            noise = ROUNDINGS * loops.eps * size
            scale = self.allowance * rtol * usual + noise
            found = loops.scalar(
                method.error(h, moved, lambda e: rms(xp, leading(e, count) / scale))
            )
            counts = scalars.isfinite(found) & scalars.logical_not(
                timeline.is_singular(times[0], h)
            )
            lost = probe.lost | loops.flag(xp.any(noise > LOST * usual))
            worst = scalars.where(counts, scalars.maximum(error, found), error)
            return worst, Probe(tangent, area, duration, probe.active, lost, False)

        return loops.rarely((error <= 1) & probe.active, carry_on, (error, probe))
