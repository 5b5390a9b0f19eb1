"""Error control for the derivatives of explicit steps.

The state's error can hide what the derivatives need, as where a parameter is zero or the state is
at rest. So the default now and then tries a step on a nearby problem. If that misses the tolerance,
the step must resolve the derivatives too. A network's kinks are no worse nearby, and are ignored.
It must also do so at the edge of the domain of `f`, where they may be singular, as a square root's.
"""

from math import prod
from typing import NamedTuple

from rkadjoint._contract.adapter import astype, is_inexact
from rkadjoint._forward.error import leading
from rkadjoint._forward.ivp import Ivp
from rkadjoint._methods.explicit import Explicit
from rkadjoint._methods.method import Step
from rkadjoint._problem.controllers import NOT_ZERO, rms
from rkadjoint._problem.equation import Ode
from rkadjoint._problem.inputs import replaced
from rkadjoint._problem.options import Tolerance
from rkadjoint._problem.probes import irregular, irregular_positive
from rkadjoint._typing import Array, Scalar

NUDGE = 0.1
"""Of each number: how far away the nearby problem is."""
NEARBY_ALLOWANCE = 2
"""In tolerances. The estimates of two steps that both pass may differ by so much."""
DEFAULT_RTOL = 1e-5
"""The tightest that the default holds the derivatives to."""
AT_REST = Tolerance(rtol=1e-4, atol=100)
"""How far from `y0` a component is still at rest: relatively, and in absolute tolerances."""
CHECK_INTERVAL = 8
"""The most trial steps between two looks."""
TRUSTED_GROWTH = (1.5, 30)
"""The least and the most by which the step may grow before the next look."""
HARMLESS = 0.05
"""An error ratio that would let the step grow in any case."""
ACCUMULATION = 0.01
"""A step's derivative by a parameter is judged as if it were this share of the whole."""


class Watch(NamedTuple):
    """What the default control remembers between trial steps."""

    wait: Scalar = 0
    trusted_size: Scalar = 0.0
    edge: Scalar = 0
    """For how many more trial steps the edge of the domain of `f` counts as near."""


class DerivativeControl:
    """For the derivatives of `ode`, which is that of the `ivp` or one of its parents."""

    def __init__(self, ivp: Ivp, ode: Ode) -> None:
        self.ode, self.y0, self.timeline = ode, ivp.y0, ivp.timeline
        self.loops = loops = ivp.loops.compact()
        assert isinstance(ivp.method, Explicit)
        self.method, self.least = ivp.method.under(loops), Tolerance.least(loops, ivp.settings)
        self.tolerance = Tolerance.of(loops, ivp.settings, ode.primal.controlled)
        self.always = ivp.options.error_control == "sensitivity"
        f, primal = ivp.field_of(ode), ivp.field_of(ode.primal)
        wanted = ivp.wrt.params if ivp.wrt and not self.always else range(len(f.params))
        self.f = f._replace(wanted=tuple(i for i in wanted if is_inexact(f.adapter, f.params[i])))
        if not self.always:
            own = tuple(i for i in wanted if i < len(primal.params))
            nudged = tuple(f.params[i] + self._nudge(f.params[i]) for i in own)
            self.nearby = primal._replace(params=replaced(primal.params, own, nudged))

    def _nudge(self, x: Array) -> Array:
        """Zeros move too, and upwards, where more functions are defined."""
        size = prod(x.shape)
        if not x.shape:
            return astype(self.f.adapter, NUDGE * (x + 1), x.dtype)
        share = self.loops.xp.reshape(irregular_positive(self.loops, size), x.shape)
        return astype(self.f.adapter, NUDGE * share * (x + max(size, 1) ** -0.5), x.dtype)

    def error(
        self, times: Array, h: Scalar, y: Array, taken: Step, error: Scalar, watch: Watch
    ) -> tuple[Scalar, Watch]:
        """The larger of the state's `error` and that of the derivatives."""
        loops, scalars = self.loops, self.loops.scalars
        if self.always:
            return scalars.maximum(error, self._of_derivatives(times, h, taken, None)), watch

        edge = scalars.where(scalars.isfinite(error), watch.edge - 1, CHECK_INTERVAL)

        def look(_: tuple[Scalar, Watch]) -> tuple[Scalar, Watch]:
            at_rest = self._at_rest(y, taken.y_next)
            found = self._of_nearby(times, h, y, taken, at_rest)
            # Where either problem leaves the domain of f, the derivatives must decide.
            found = scalars.where(scalars.isfinite(found) & (edge <= 0), found, 1 / NOT_ZERO)
            free = at_rest | loops.to_device(edge > 0, loops.xp.bool)
            found = loops.rarely(
                found > scalars.maximum(error, HARMLESS),
                lambda found: scalars.minimum(found, self._of_derivatives(times, h, taken, free)),
                found,
            )
            binding, (least, most) = found > scalars.maximum(error, HARMLESS), TRUSTED_GROWTH
            growth = scalars.maximum(found, NOT_ZERO) ** (-1 / (self.method.error_order + 1))
            trusted = abs(h) * scalars.minimum(scalars.maximum(growth, least), most)
            wait = scalars.where(binding, 0, CHECK_INTERVAL)
            return scalars.where(binding, found, error), Watch(wait, trusted, edge)

        due = (watch.wait <= 0) | (abs(h) > watch.trusted_size) | (edge > 0)
        waited = Watch(watch.wait - 1, watch.trusted_size, edge)
        return loops.rarely(due & (error <= 1), look, (error, waited))

    def _at_rest(self, y: Array, y_next: Array) -> Array:
        """The components of the user's state that have not yet left `y0`."""
        xp, primal = self.loops.xp, self.ode.primal
        y0, y, y_next = (leading(x, primal.size) for x in (self.y0, y, y_next))
        moved = xp.maximum(xp.abs(y - y0), xp.abs(y_next - y0))
        still = moved <= AT_REST.rtol * xp.abs(y0) + AT_REST.atol * self.least.atol
        return still & (xp.arange(primal.size, device=self.loops.device) < primal.controlled)

    def _of_nearby(self, times: Array, h: Scalar, y: Array, taken: Step, at_rest: Array) -> Scalar:
        loops, xp, primal = self.loops, self.loops.xp, self.ode.primal
        y, t = leading(y, primal.size), self.timeline.on_device(times)
        nudge = xp.where(at_rest, self._nudge(y), xp.zeros_like(y))
        size = xp.maximum(xp.abs(y), xp.abs(leading(taken.y_next, primal.size)))
        scale = NEARBY_ALLOWANCE * self.tolerance.at(leading(size, primal.controlled))
        found = self.method.nearby_error(
            self.nearby,
            t,
            h,
            taken,
            nudge,
            lambda e: rms(xp, leading(e, primal.controlled) / scale),
        )
        return loops.scalar(found)

    def _of_derivatives(self, times: Array, h: Scalar, taken: Step, free: Array | None) -> Scalar:
        """Pulling one cotangent back through the step and through its error estimate gives the
        derivative of the step, and the error of that derivative."""
        loops, xp, scalars, (rtol, atol) = self.loops, self.loops.xp, self.loops.scalars, self.least
        if free is not None:
            free = xp.concat([free] * (self.ode.size // self.ode.primal.size))
            rtol = scalars.maximum(rtol, DEFAULT_RTOL)
        seed, t = (
            loops.to_device(irregular(self.ode.size), loops.dtype),
            self.timeline.on_device(times),
        )
        accumulation = scalars.maximum(1.0, ACCUMULATION * self.timeline.span / abs(h))

        def magnitudes(bar: Array) -> Array:
            sizes = xp.abs(xp.reshape(bar, (bar.shape[0], -1)))
            return xp.where(xp.isfinite(sizes), sizes, xp.zeros_like(sizes))

        def ratios_of(sizes: Array, share: Scalar) -> Array:
            sizes = xp.astype(sizes, loops.real_dtype)
            return sizes[1:, ...] / (atol + rtol * sizes[0, ...] * share)

        y_bar, *bars = self.method.error_adjoint(self.f, t, h, taken, seed, free)
        ratios = ratios_of(xp.max(magnitudes(y_bar), axis=1), 1.0)
        for bar in bars:
            if bar.ndim > 1 and 0 not in bar.shape:
                own = ratios_of(xp.max(magnitudes(bar), axis=1), accumulation)
                ratios = xp.maximum(ratios, own)
        # A model may take hundreds of single numbers. Each is judged by itself, but in one array.
        for dtype in dict.fromkeys(bar.dtype for bar in bars if bar.ndim == 1):
            singles = [bar for bar in bars if bar.ndim == 1 and bar.dtype == dtype]
            sizes = magnitudes(xp.permute_dims(xp.stack(singles), (1, 0)))
            ratios = xp.maximum(ratios, xp.max(ratios_of(sizes, accumulation), axis=1))
        error = loops.scalar(self.method.weights.worst(xp, ratios.__getitem__))
        return scalars.where(self.timeline.is_singular(times[0], h), 0.0, error)
