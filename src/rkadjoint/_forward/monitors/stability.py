"""The monitor that keeps the explicit steps of a differentiated solve stable.

Near a steady state the steps grow until they are unstable, and then hover at that limit. The
state's error stays at the tolerance, but it no longer dies away, and the derivatives add it up.
If the state has settled to its last bit, it shows no error at all, and the derivatives overflow.
"""

from math import inf, prod
from typing import NamedTuple

from rkadjoint._forward.error import leading
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.monitors.monitor import ForwardPass, Monitor, Trial, controls_derivatives
from rkadjoint._forward.step_size import Search
from rkadjoint._problem.equation import pull
from rkadjoint._problem.probes import irregular
from rkadjoint._typing import Array, Namespace, Scalar

STABLE_SHARE = 0.8
"""The share of the stability limit that a step may use. The rest is for the error of the
estimate, and for damping."""
ITERATIONS = 8
"""The rounds of the power method: enough for a real eigenvalue to 10%, and a complex one to 20%."""
AVERAGED = 4
"""The number of rounds over which the growth of its vectors is averaged."""
INTERVAL = 24
"""The trial steps between two estimates. In so few, no error builds up far."""


class Cap(NamedTuple):
    """The longest stable step, and the trial steps until it is estimated again."""

    longest: Scalar = inf
    wait: Scalar = INTERVAL


class _PowerIteration(NamedTuple):
    """The state of the power method."""

    vectors: Array
    """Two lanes of cotangents, of shape `(2, size)`."""
    factors: tuple[Scalar, ...]
    """The latest growths of the vectors, each to the power `1 / AVERAGED`."""


class StabilityCap(Monitor[Cap]):
    """A monitor that now and then estimates the Jacobian's largest eigenvalue, to cap the steps."""

    def __init__(self, ivp: Ivp, forward_pass: ForwardPass) -> None:
        super().__init__(ivp, forward_pass)
        self.loops = ivp.loops.compact()
        self._size = ivp.ode.primal.size
        self._f = ivp.field_of(ivp.ode.primal)._replace(wanted=())
        self._reach = STABLE_SHARE * ivp.method.stability_limit

    @staticmethod
    def applies(ivp: Ivp, forward_pass: ForwardPass) -> bool:
        by_default = ivp.options.error_control == "auto"
        return by_default and controls_derivatives(ivp) and ivp.method.has_local_tangent_error

    def begin(self, y: Array) -> Cap:
        return Cap()

    def review(self, cap: Cap, trial: Trial, kept: Scalar, search: Search) -> tuple[Cap, Search]:
        scalars = self.loops.scalars
        timeline = self.ivp.timeline

        def estimate(_: Cap) -> Cap:
            t = timeline.on_device(timeline.time_after(trial.start.s))
            radius = self._spectral_radius(t, leading(trial.start.y, self._size))
            is_known = scalars.isfinite(radius) & (radius > 0)
            longest = self._reach / scalars.where(is_known, radius, 1.0)
            return Cap(scalars.where(is_known, longest, inf))

        cap = self.loops.rarely(cap.wait <= 0, estimate, Cap(cap.longest, cap.wait - 1))
        return cap, search._replace(size=scalars.minimum(search.size, cap.longest))

    def end_turn(self, cap: Cap, was_stiff: Scalar, stiff_steps_pay: Scalar) -> Cap:
        # The cap is out of date once stiff steps have had their turn.
        return self.loops.when(was_stiff, lambda _: Cap(), cap)

    def _spectral_radius(self, t: Array, y: Array) -> Scalar:
        """The size of the largest eigenvalue of the Jacobian, by the power method.

        It uses the VJP, because differences would take a jump in `f` for a steep slope.
        """
        loops = self.loops
        xp = loops.xp
        _, pullback = self._f.vjp(t, y)

        def iterate(_: Scalar, state: _PowerIteration) -> _PowerIteration:
            image = pull(self._f.adapter, pullback, state.vectors)[0]
            if image is None:
                image = xp.zeros_like(state.vectors)
            growth = xp.max(xp.abs(image))
            factor = loops.scalar(growth) ** (1 / AVERAGED)
            return _PowerIteration(image / (growth + loops.tiny), (*state.factors[1:], factor))

        vectors = loops.to_device(irregular(2 * self._size).reshape(2, -1), loops.dtype)
        start = _PowerIteration(vectors, (1.0,) * (AVERAGED + 2))
        factors = loops.each_stage(range(ITERATIONS), iterate, start).factors
        # Complex eigenvalues make the growth beat, so no single average will do.
        averages = [prod(factors[k : k + AVERAGED]) for k in range(3)]
        return _median(loops.scalars, *averages)


def _median(scalars: Namespace, a: Scalar, b: Scalar, c: Scalar) -> Scalar:
    return scalars.maximum(scalars.minimum(a, b), scalars.minimum(scalars.maximum(a, b), c))
