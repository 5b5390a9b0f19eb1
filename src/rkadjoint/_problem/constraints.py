"""The algebraic equations of a DAE of index 1: `P f = 0`, for the projector `P` with `P M = 0`.

One matrix, `A = M - P df/dy`, serves everything here. It is regular just when the index is 1.

    Newton's step    A dy = P f              which leaves M y as it is
    its derivative   A S+ = M S + P df/dp
    the slope        A y' = f - P f + P df/dt
"""

from math import inf, nan
from typing import Any

from rkadjoint._contract.loops import Loops, finite_part
from rkadjoint._contract.operation import add
from rkadjoint._problem.equation import Field, Ode, pull
from rkadjoint._problem.linear_system import LinearSystem
from rkadjoint._problem.mass import ConstantMatrix
from rkadjoint._problem.probes import irregular
from rkadjoint._typing import Array, Arrays, Rhs, Scalar

MOST_ITERATIONS = 200
"""Of Newton's method. From far out on an exponential, as of a diode, each gains little."""
LEAST_DAMPING = 2.0**-30
NEAR_ZERO_POWER = 0.25
"""Of the machine precision: the share of the largest component at which another counts as zero."""


class Constraints:
    def __init__(self, loops: Loops, ode: Ode, projector: ConstantMatrix) -> None:
        self.loops, self.ode, self.projector = loops, ode, projector

    @staticmethod
    def of(loops: Loops, ode: Ode) -> "Constraints | None":
        mass = ode.primal.mass
        return Constraints(loops, ode, mass.constraints) if mass and mass.constraints else None

    def _project(self, x: Array) -> Array:
        return self.projector.times(self.loops, self.ode.primal.size, x)

    def _system(self, ode: Ode, t: Array, y: Array, params: Arrays) -> LinearSystem:
        return LinearSystem(self.loops, ode, params, t, y, 1.0, self.projector)

    def _residual(self, ode: Ode, t: Array, y: Array, params: Arrays) -> Array:
        return self._project(ode.rhs(t, y, *params[: ode.param_count]))

    def consistent(self, t: Array, y: Array, params: Arrays) -> Array:
        """The state with the same `M y` that meets the constraints, or else NaN."""
        ode, size = self.ode, self.ode.primal.size
        found = self._newton(t, y[:size], params)
        if not ode.lifts:
            return found
        # The constraints of each level of tangents are linear, so one step meets them.
        y = self.loops.xp.concat([found, y[size:]])
        system = self._system(ode, t, y, params)
        for _ in range(ode.lifts):
            y = y + system.solve_blocks(self._residual(ode, t, y, params))
        return y

    def _newton(self, t: Array, y: Array, params: Arrays) -> Array:
        """Damped until the next step would be shorter (Deuflhard's natural monotonicity test)."""
        loops, xp, scalars, ode = self.loops, self.loops.xp, self.loops.scalars, self.ode.primal
        # Even a start that is consistent must show a singular matrix.
        trial = self._project(loops.to_device(irregular(ode.size), loops.dtype))

        def length(x: Array) -> Scalar:
            return loops.scalar(xp.linalg.vector_norm(x))

        def iterate(state: Any) -> Any:
            count, y, _, _ = state
            system = self._system(ode, t, y, params)
            dy = system.solve(self._residual(ode, t, y, params)) + 0 * system.solve(trial)
            sizes = xp.abs(y[: ode.coupled])
            largest = loops.scalar(xp.max(sizes)) + loops.tiny**0.5
            sizes = sizes + loops.eps**NEAR_ZERO_POWER * largest
            relative = length(dy[: ode.coupled] / sizes)

            def overshoots(damping: Scalar) -> Scalar:
                following = system.solve(self._residual(ode, t, y + damping * dy, params))
                shorter = length(following) <= (1 - damping / 2) * length(dy)
                return scalars.logical_not(shorter) & (damping > LEAST_DAMPING)

            damping = loops.rarely(
                relative > loops.eps**0.5,
                lambda whole: loops.while_loop(overshoots, lambda damping: damping / 2, whole),
                1.0,
            )
            goes_on = (relative > loops.eps**0.5) & (damping > LEAST_DAMPING)
            return count + 1, y + damping * dy, length(dy) / largest, goes_on

        _, y, last, _ = loops.while_loop(
            lambda state: state[3] & (state[0] < MOST_ITERATIONS), iterate, (0, y, inf, True)
        )
        return y * loops.scalar(scalars.where(last <= loops.eps**0.5, 1.0, nan))

    def consistent_tangent(
        self, f: Field, t: Array, y: Array, y_dot: Array, p_dot: Arrays
    ) -> Array:
        """At the consistent `y`."""
        residual = self._project(f.push(t, y, y_dot, p_dot))
        return y_dot + self._system(self.ode, t, y, f.params).solve(residual)

    def consistent_adjoint(
        self, f: Field, t: Array, y: Array, y_bar: Array, param_bars: Arrays
    ) -> tuple[Array, Arrays]:
        """From the cotangents at the consistent `y`, those before it was made so."""
        system = self._system(self.ode, t, y, f.params)
        multipliers = system.solve(y_bar, transposed=True)
        _, *bars = pull(f.adapter, f.vjp(t, y)[1], self._project(multipliers))
        return system.mass_times(multipliers, transposed=True), tuple(map(add, param_bars, bars))

    def slope(self, t: Array, y: Array, *params: Array) -> Array:
        y = self.consistent(t, y, params)
        f, drift = Field(self.loops.adapter, self.ode.rhs, params).with_time_derivative(t, y)
        b = f + self._project(finite_part(self.loops.xp, drift) - f)
        return self._system(self.ode, t, y, params).solve(b)


def slope_of(loops: Loops, ode: Ode) -> Rhs:
    """`y'`, as a function like `rhs`. That of a DAE cannot be differentiated."""
    mass, width = ode.primal.mass, ode.primal.size
    if mass is None:
        return ode.rhs
    if constraints := Constraints.of(loops, ode):
        return constraints.slope
    return lambda *arguments: mass.inverse.times(loops, width, ode.rhs(*arguments))
