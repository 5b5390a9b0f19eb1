"""Keeps the explicit steps of a differentiated solve within their region of stability.

Near a steady state the steps grow until they are unstable, and then hover at that limit. The
state's error stays at the tolerance, but it no longer dies away, and the derivatives add it up.
If the state has settled to its last bit, it shows no error at all, and the derivatives overflow.
"""

from math import inf, prod
from typing import Any, NamedTuple

from rkadjoint._forward.error import leading
from rkadjoint._forward.ivp import Ivp
from rkadjoint._problem.equation import pull
from rkadjoint._problem.probes import irregular
from rkadjoint._typing import Array, Scalar

STABLE_SHARE = 0.8
"""Of the stability limit. It leaves room for the error of the estimate, and for damping."""
ITERATIONS, AVERAGED = 8, 4
"""Of the power method: enough for a real eigenvalue to 10%, and mostly a complex one to 20%."""
INTERVAL = 24
"""The trial steps between two estimates. In so few, no error builds up far."""


class Cap(NamedTuple):
    longest: Scalar = inf
    wait: Scalar = INTERVAL


class Stability:
    def __init__(self, ivp: Ivp) -> None:
        self.loops, self.timeline = ivp.loops.compact(), ivp.timeline
        self.size = ivp.ode.primal.size
        self.f = ivp.field_of(ivp.ode.primal)._replace(wanted=())
        self.reach = STABLE_SHARE * ivp.method.stability_limit

    def after(self, cap: Cap, t: Scalar, y: Array) -> Cap:
        """The cap on the steps that follow a trial from `t` and `y`."""
        scalars = self.loops.scalars

        def estimate(_: Cap) -> Cap:
            radius = self._spectral_radius(self.timeline.on_device(t), leading(y, self.size))
            known = scalars.isfinite(radius) & (radius > 0)
            return Cap(scalars.where(known, self.reach / scalars.where(known, radius, 1.0), inf))

        return self.loops.rarely(cap.wait <= 0, estimate, Cap(cap.longest, cap.wait - 1))

    def _spectral_radius(self, t: Array, y: Array) -> Scalar:
        """Of the adjoint's own Jacobian. Differences would take a jump in `f` for a steep slope."""
        loops, xp, scalars = self.loops, self.loops.xp, self.loops.scalars
        pullback = self.f.vjp(t, y)[1]

        def iterate(_: Scalar, carry: Any) -> Any:
            vectors, factors = carry
            image = pull(self.f.adapter, pullback, vectors)[0]
            image = xp.zeros_like(vectors) if image is None else image
            growth = xp.max(xp.abs(image))
            factor = loops.scalar(growth) ** (1 / AVERAGED)
            return image / (growth + loops.tiny), (*factors[1:], factor)

        vectors = loops.to_device(irregular(2 * self.size).reshape(2, -1), loops.dtype)
        _, factors = loops.each_stage(
            range(ITERATIONS), iterate, (vectors, (1.0,) * (AVERAGED + 2))
        )
        # The median of three averages, since complex eigenvalues make the growth beat.
        a, b, c = (prod(factors[k : k + AVERAGED]) for k in range(3))
        return scalars.maximum(scalars.minimum(a, b), scalars.minimum(scalars.maximum(a, b), c))
