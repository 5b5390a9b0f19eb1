"""The monitor that controls the error of the derivatives of explicit steps.

The state's error can hide what the derivatives need, as where a parameter is zero or the state is
at rest. So the default now and then tries a step on a nearby problem. If that misses the tolerance,
the step must resolve the derivatives too. A network's kinks are no worse nearby, and are ignored.
It must also do so at the edge of the domain of `f`, where they may be singular, as a square root's,
and in a small model where a step has run into a sharp feature, such as a steep sigmoid.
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
from rkadjoint._methods.explicit import Explicit
from rkadjoint._problem.controllers import NOT_ZERO, rms
from rkadjoint._problem.equation import Field
from rkadjoint._problem.inputs import is_network, replaced, selected
from rkadjoint._problem.options import Tolerance
from rkadjoint._problem.probes import irregular, irregular_positive
from rkadjoint._typing import Array, Scalar

NUDGE = 0.1
"""The share of each number by which the nearby problem differs."""
NEARBY_ALLOWANCE = 2
"""The tolerances by which the estimates of two steps that both pass may differ."""
DEFAULT_RTOL = 1e-5
"""The tightest relative tolerance to which the default holds the derivatives."""
AT_REST = Tolerance(rtol=1e-4, atol=100)
"""How far from `y0` a component is still at rest: relatively, and in absolute tolerances."""
CHECK_INTERVAL = 8
"""The most trial steps between two looks at the nearby problem."""
SURPRISE = 1e3
"""An error ratio so large that the step must have run into a sharp feature."""
AFTER_SURPRISE = 48
"""The trial steps for which the derivatives then decide, to get through that feature."""
LEAST_TRUSTED_GROWTH = 1.5
MOST_TRUSTED_GROWTH = 30
"""The bounds on the factor by which the step may grow before the next look."""
HARMLESS = 0.05
"""An error ratio that would let the step grow in any case."""
ACCUMULATION = 0.01
"""A step's derivative by a parameter is judged as if it were this share of the whole."""


class NextLook(NamedTuple):
    """When the default control will look at the nearby problem again."""

    wait: Scalar = 0
    """The trial steps until then."""
    trusted_size: Scalar = 0.0
    """A step that is longer than this is looked at in any case."""
    edge: Scalar = 0
    """The trial steps for which a sharp feature, or the edge of the domain of `f`, is near."""


class DerivativeControl(Monitor[NextLook]):
    """A monitor that rejects the explicit steps which do not resolve their own derivatives."""

    def __init__(self, ivp: Ivp, forward_pass: ForwardPass) -> None:
        super().__init__(ivp, forward_pass)
        assert isinstance(ivp.method, Explicit)
        self.loops = ivp.loops.compact()
        self._ode = forward_pass.resolved
        self._method = ivp.method.under(self.loops)
        self._least = Tolerance.least(self.loops, ivp.settings)
        self._tolerance = Tolerance.of(self.loops, ivp.settings, self._ode.primal.controlled)
        # No look at a nearby problem can tell where the solution will meet a cusp.
        self._always = always_controls_derivatives(ivp) or self._ode.primal.has_cusp

        f = ivp.field_of(self._ode)
        every = tuple(range(len(f.params)))
        wanted = every if self._always or ivp.wrt is None else ivp.wrt.params
        self._f = f._replace(wanted=tuple(i for i in wanted if is_inexact(f.adapter, f.params[i])))
        self._minds_surprises = not is_network(selected(f.params, wanted))
        if not self._always:
            self._nearby_f = self._with_nudged(wanted)

    @staticmethod
    def applies(ivp: Ivp, forward_pass: ForwardPass) -> bool:
        left_to_probe = ivp.stiff is not None and always_controls_derivatives(ivp)
        is_able = ivp.method.has_local_tangent_error
        return controls_derivatives(ivp) and is_able and not left_to_probe

    def begin(self, y: Array) -> NextLook:
        return NextLook()

    def judge(self, look: NextLook, trial: Trial, error: Scalar) -> tuple[NextLook, Scalar]:
        scalars = self.loops.scalars
        if self._always:
            return look, scalars.maximum(error, self._derivative_error(trial, None))
        edge = scalars.where(
            scalars.isfinite(error), look.edge - 1, scalars.maximum(look.edge, CHECK_INTERVAL)
        )
        if self._minds_surprises:
            # A first step is only a guess, and so is one that follows an event.
            is_surprise = (error > SURPRISE) & scalars.logical_not(trial.start.was_set)
            edge = scalars.where(is_surprise, AFTER_SURPRISE, edge)
        is_due = (look.wait <= 0) | (abs(trial.h) > look.trusted_size) | (edge > 0)
        waited = NextLook(look.wait - 1, look.trusted_size, edge)
        return self.loops.rarely(
            is_due & (error <= 1), lambda _: self._look(trial, error, edge), (waited, error)
        )

    # The nearby problem

    def _look(self, trial: Trial, error: Scalar, edge: Scalar) -> tuple[NextLook, Scalar]:
        """Try the step on the nearby problem, and on its derivatives if it does badly there."""
        loops = self.loops
        scalars = loops.scalars
        at_rest = self._at_rest(trial)
        found = self._nearby_error(trial, at_rest)
        # Where either problem leaves the domain of f, the derivatives must decide.
        found = scalars.where(scalars.isfinite(found) & (edge <= 0), found, 1 / NOT_ZERO)
        free = at_rest | loops.to_device(edge > 0, loops.xp.bool)
        threshold = scalars.maximum(error, HARMLESS)
        found = loops.rarely(
            found > threshold,
            lambda found: scalars.minimum(found, self._derivative_error(trial, free)),
            found,
        )
        is_binding = found > threshold

        growth = scalars.maximum(found, NOT_ZERO) ** (-1 / (self._method.error_order + 1))
        growth = scalars.minimum(scalars.maximum(growth, LEAST_TRUSTED_GROWTH), MOST_TRUSTED_GROWTH)
        wait = scalars.where(is_binding, 0, CHECK_INTERVAL)
        return NextLook(wait, abs(trial.h) * growth, edge), scalars.where(is_binding, found, error)

    def _with_nudged(self, wanted: tuple[int, ...]) -> Field:
        """The user's `f`, with the `wanted` parameters nudged."""
        f = self.ivp.field_of(self._ode.primal)
        own = tuple(i for i in wanted if i < len(f.params))
        nudged = tuple(f.params[i] + self._nudge(f.params[i]) for i in own)
        return f._replace(params=replaced(f.params, own, nudged))

    def _nudge(self, x: Array) -> Array:
        """A change of `x`. Zeros move too, and upwards, where more functions are defined."""
        adapter = self.ivp.adapter
        if not x.shape:
            return astype(adapter, NUDGE * (x + 1), x.dtype)
        count = prod(x.shape)
        shares = self.loops.xp.reshape(irregular_positive(self.loops, count), x.shape)
        return astype(adapter, NUDGE * shares * (x + max(count, 1) ** -0.5), x.dtype)

    def _at_rest(self, trial: Trial) -> Array:
        """A mask of the components of the user's state that have not yet left `y0`."""
        xp = self.loops.xp
        primal = self._ode.primal
        y0 = leading(self.ivp.y0, primal.size)
        y = leading(trial.start.y, primal.size)
        y_next = leading(trial.taken.y_next, primal.size)
        moved = xp.maximum(xp.abs(y - y0), xp.abs(y_next - y0))
        is_still = moved <= AT_REST.rtol * xp.abs(y0) + AT_REST.atol * self._least.atol
        return is_still & (xp.arange(primal.size, device=self.loops.device) < primal.controlled)

    def _nearby_error(self, trial: Trial, at_rest: Array) -> Scalar:
        """The error ratio by which the step on the nearby problem differs from this one."""
        xp = self.loops.xp
        primal = self._ode.primal
        t = self.ivp.timeline.on_device(trial.times)
        y = leading(trial.start.y, primal.size)
        nudge = xp.where(at_rest, self._nudge(y), xp.zeros_like(y))
        size = xp.maximum(xp.abs(y), xp.abs(leading(trial.taken.y_next, primal.size)))
        scale = NEARBY_ALLOWANCE * self._tolerance.at(leading(size, primal.controlled))

        def norm(estimate: Array) -> Array:
            return rms(xp, leading(estimate, primal.controlled) / scale)

        error = self._method.nearby_error(self._nearby_f, t, trial.h, trial.taken, nudge, norm)
        return self.loops.scalar(error)

    # The derivatives themselves

    def _derivative_error(self, trial: Trial, free: Array | None) -> Scalar:
        """The error ratio of the step's derivatives, in which only `free` components feed back.

        Pulling one cotangent back through the step and through its error estimate gives the
        derivative of the step, and the error of that derivative. If `free` is None, all are free.
        """
        loops = self.loops
        xp = loops.xp
        scalars = loops.scalars
        timeline = self.ivp.timeline
        rtol, atol = self._least
        if free is not None:
            free = xp.concat([free] * (self._ode.size // self._ode.primal.size))
            rtol = scalars.maximum(rtol, DEFAULT_RTOL)
        accumulation = scalars.maximum(1.0, ACCUMULATION * timeline.span / abs(trial.h))

        def magnitudes(bar: Array) -> Array:
            """The finite sizes of a cotangent's entries, of shape `(lanes, entries)`."""
            return finite_part(xp, xp.abs(xp.reshape(bar, (bar.shape[0], -1))))

        def ratios_of(sizes: Array, share: Scalar) -> Array:
            """Each estimate, in lanes 1 and up, over the tolerance for the derivative in lane 0."""
            sizes = xp.astype(sizes, loops.real_dtype)
            return sizes[1:, ...] / (atol + rtol * sizes[0, ...] * share)

        t = timeline.on_device(trial.times)
        seed = loops.to_device(irregular(self._ode.size), loops.dtype)
        y_bar, *p_bar = self._method.error_adjoint(self._f, t, trial.h, trial.taken, seed, free)
        ratios = ratios_of(xp.max(magnitudes(y_bar), axis=1), 1.0)
        for bar in p_bar:
            if bar.ndim > 1 and 0 not in bar.shape:
                own = ratios_of(xp.max(magnitudes(bar), axis=1), accumulation)
                ratios = xp.maximum(ratios, own)
        # A model may take hundreds of single numbers. Each is judged by itself, but in one array.
        singles = [bar for bar in p_bar if bar.ndim == 1]
        for dtype in dict.fromkeys(bar.dtype for bar in singles):
            alike = xp.stack([bar for bar in singles if bar.dtype == dtype])
            sizes = magnitudes(xp.permute_dims(alike, (1, 0)))
            ratios = xp.maximum(ratios, xp.max(ratios_of(sizes, accumulation), axis=1))
        error = loops.scalar(self._method.weights.worst(xp, ratios.__getitem__))
        return scalars.where(timeline.is_singular(trial.times[0], trial.h), 0.0, error)
