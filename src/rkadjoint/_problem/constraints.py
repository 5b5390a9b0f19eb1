"""The algebraic equations of a DAE of index 1: `P f = 0`, for the projector `P` with `P M = 0`.

One matrix, `A = M - P df/dy`, serves everything here. It is regular just when the index is 1.

    Newton's step    A dy = P f              which leaves M y as it is
    its derivative   A S+ = M S + P df/dp
    the slope        A y' = f - P f + P df/dt
"""

from math import inf, nan
from typing import NamedTuple

from rkadjoint._contract.linear_solver import finite_part
from rkadjoint._contract.loops import Loops
from rkadjoint._contract.operation import add
from rkadjoint._problem.equation import Field, Ode, pull
from rkadjoint._problem.linear_system import LinearSystem
from rkadjoint._problem.mass import ConstantMatrix
from rkadjoint._problem.options import Tolerance
from rkadjoint._problem.probes import irregular
from rkadjoint._typing import Array, Arrays, Rhs, Scalar

MOST_ITERATIONS = 200
"""The most rounds of Newton's method. From far out on a diode's exponential, each gains little."""
LEAST_DAMPING = 2.0**-30
"""The share of Newton's step below which the search along it is given up."""
NEGLIGIBLE = 1e-6
"""The share of its absolute tolerance below which the change of a component needs no more work."""
FIRST_NUDGE = 0.01
NUDGE_GROWTH = 10.0
LARGEST_NUDGE = 2.0
"""The shares of `1 + |y|` by which a guess is moved, in turn, where Newton's method is stuck."""


class _Guess(NamedTuple):
    """The state of Newton's method."""

    y: Array
    rounds: Scalar = 0
    nudge: Scalar = FIRST_NUDGE
    """The share by which `y` is moved if the method gets stuck."""
    error: Scalar = inf
    """The largest change of any component in the last round, over its tolerance."""
    goes_on: Scalar = True


class Constraints:
    """The algebraic equations of an ODE with a singular mass, which may carry tangents.

    The `tolerance` says how closely each of the user's components must meet them.
    """

    def __init__(
        self, loops: Loops, ode: Ode, projector: ConstantMatrix, tolerance: Tolerance
    ) -> None:
        self.loops = loops
        self.ode = ode
        self.projector = projector
        self.tolerance = tolerance

    @staticmethod
    def of(loops: Loops, ode: Ode, tolerance: Tolerance | None = None) -> "Constraints | None":
        """The constraints of an ODE, or None if it has none.

        Without a `tolerance`, they are met nearly as closely as the precision allows.
        """
        mass = ode.primal.mass
        if mass is None or mass.constraints is None:
            return None
        if tolerance is None:
            tolerance = Tolerance(rtol=loops.eps**0.5, atol=loops.eps**0.5)
        return Constraints(loops, ode, mass.constraints, tolerance)

    def _project(self, x: Array) -> Array:
        """The product `P x`."""
        return self.projector.times(self.loops, self.ode.primal.size, x)

    def _system(self, ode: Ode, t: Array, y: Array, params: Arrays) -> LinearSystem:
        """The matrix `A` at `y`."""
        return LinearSystem(self.loops, ode, params, t, y, 1.0, self.projector)

    def _residual(self, ode: Ode, t: Array, y: Array, params: Arrays) -> Array:
        """The part `P f` that must be zero."""
        return self._project(ode.rhs(t, y, *params[: ode.param_count]))

    # The consistent state

    def consistent(self, t: Array, y: Array, params: Arrays) -> Array:
        """The state with the same `M y` that meets the constraints, or else NaN."""
        ode = self.ode
        size = ode.primal.size
        guess = self.loops.while_loop(
            lambda guess: guess.goes_on & (guess.rounds < MOST_ITERATIONS),
            lambda guess: self._improved(t, guess, params),
            _Guess(y[:size]),
        )
        found = guess.y * self.loops.scalar(self.loops.scalars.where(guess.error <= 1, 1.0, nan))
        if not ode.lifts:
            return found
        # The constraints of each level of tangents are linear, so one step meets them.
        y = self.loops.xp.concat([found, y[size:]])
        system = self._system(ode, t, y, params)
        for _ in range(ode.lifts):
            y = y + system.solve_blocks(self._residual(ode, t, y, params))
        return y

    def _improved(self, t: Array, guess: _Guess, params: Arrays) -> _Guess:
        """The guess after one round of Newton's method.

        The step is damped until the next would be shorter (Deuflhard's natural monotonicity test).
        Each component is measured by its own size, so that no large one hides a small one.
        """
        loops = self.loops
        xp = loops.xp
        scalars = loops.scalars
        ode = self.ode.primal
        rtol, atol = self.tolerance
        y = guess.y
        system = self._system(ode, t, y, params)
        # Even a start that is consistent must show a singular matrix.
        trial = self._project(loops.to_device(irregular(ode.size), loops.dtype))
        dy = system.solve(self._residual(ode, t, y, params)) + 0 * system.solve(trial)
        sizes = xp.abs(y[: ode.coupled])

        def length(step: Array, scale: Array) -> Scalar:
            return loops.scalar(xp.linalg.vector_norm(step[: ode.coupled] / scale))

        error = length(dy, atol + rtol * sizes)
        is_exact = length(dy, NEGLIGIBLE * atol + loops.eps**0.5 * sizes) <= 1
        is_close = error <= 1
        is_regular = loops.flag(xp.all(xp.isfinite(dy)))
        scale = atol + sizes + xp.abs(dy[: ode.coupled])
        # What is left within the tolerance may be rounding, which no damping can shorten.
        least_damping = scalars.where(is_close, 0.5, LEAST_DAMPING)

        def overshoots(damping: Scalar) -> Scalar:
            following = system.solve(self._residual(ode, t, y + damping * dy, params))
            is_shorter = length(following, scale) <= (1 - damping / 2) * length(dy, scale)
            return scalars.logical_not(is_shorter) & (damping > least_damping)

        damping = loops.rarely(
            is_regular & scalars.logical_not(is_exact),
            lambda whole: loops.while_loop(overshoots, lambda damping: damping / 2, whole),
            1.0,
        )
        is_stuck = scalars.logical_not(is_regular) | (damping <= least_damping)
        is_done = is_exact | (is_stuck & is_close)
        nudges = is_stuck & scalars.logical_not(is_done)
        return _Guess(
            y=loops.rarely(nudges, lambda _: self._nudged(guess), y + damping * dy),
            rounds=guess.rounds + 1,
            nudge=scalars.where(nudges, NUDGE_GROWTH * guess.nudge, guess.nudge),
            error=scalars.where(is_exact, 0.0, error),
            goes_on=scalars.where(
                nudges, guess.nudge <= LARGEST_NUDGE, scalars.logical_not(is_done)
            ),
        )

    def _nudged(self, guess: _Guess) -> Array:
        """A guess with the same `M y`, moved off a point at which the matrix is singular."""
        loops = self.loops
        ode = self.ode.primal
        assert ode.mass is not None
        upwards = loops.to_device(abs(irregular(ode.size)), loops.dtype)
        move = guess.nudge * upwards * (1 + loops.xp.abs(guess.y))
        return guess.y + ode.mass.freedoms.times(loops, ode.size, move)

    # Its derivatives

    def consistent_tangent(
        self, f: Field, t: Array, y: Array, y_dot: Array, p_dot: Arrays
    ) -> Array:
        """The tangent with the same `M y_dot` that keeps the consistent `y` consistent."""
        residual = self._project(f.push(t, y, y_dot, p_dot))
        return y_dot + self._system(self.ode, t, y, f.params).solve(residual)

    def consistent_adjoint(
        self, f: Field, t: Array, y: Array, y_bar: Array, p_bar: Arrays
    ) -> tuple[Array, Arrays]:
        """The cotangents from before `y` was made consistent, given those from after."""
        system = self._system(self.ode, t, y, f.params)
        multipliers = system.solve(y_bar, transposed=True)
        _, pullback = f.vjp(t, y)
        _, *terms = pull(f.adapter, pullback, self._project(multipliers))
        return system.mass_times(multipliers, transposed=True), tuple(map(add, p_bar, terms))

    def slope(self, t: Array, y: Array, *params: Array) -> Array:
        """The slope `y'` of the solution through the state that is consistent with `y`."""
        y = self.consistent(t, y, params)
        f, drift = Field(self.loops.adapter, self.ode.rhs, params).with_time_derivative(t, y)
        b = f + self._project(finite_part(self.loops.xp, drift) - f)
        return self._system(self.ode, t, y, params).solve(b)


def slope_of(loops: Loops, ode: Ode) -> Rhs:
    """The slope `y'`, as a function like `rhs`. That of a DAE cannot be differentiated."""
    mass = ode.primal.mass
    if mass is None:
        return ode.rhs
    constraints = Constraints.of(loops, ode)
    if constraints is not None:
        return constraints.slope
    return lambda *arguments: mass.inverse.times(loops, ode.primal.size, ode.rhs(*arguments))
