"""Linear systems with the Jacobian of an ODE.

Only the user's state feeds back on itself, so only its block is factorised. Integrals of a cost and
tangents stand below that block, and each level of them takes one round of iterative refinement.
"""

from rkadjoint._contract.loops import Loops, finite_part
from rkadjoint._problem.equation import Field, Ode, pull
from rkadjoint._problem.mass import ConstantMatrix
from rkadjoint._typing import Array, Arrays, Scalar


class LinearSystem:
    """The matrix `M - scale * df/dy` at `y`. With `rows`, it is `M - scale * rows @ df/dy`."""

    def __init__(
        self,
        loops: Loops,
        ode: Ode,
        params: Arrays,
        t: Array,
        y: Array,
        scale: Scalar,
        rows: ConstantMatrix | None = None,
    ) -> None:
        primal = ode.primal
        self.loops = loops
        self.t = t
        self.y = y
        self.scale = scale
        self.rows = rows
        self.f = Field(loops.adapter, ode.rhs, params[: ode.param_count], ())
        self.mass = primal.mass
        self.width = primal.size
        """The size of each block of the state: the primal one, and each of its tangents."""
        self.count = primal.coupled
        """The number of components, at the head of each block, that are factorised."""
        has_integrals = primal.controlled > primal.coupled and rows is None
        self.levels = ode.lifts + int(has_integrals)

        feedback = primal.feedback(loops, t, y, params)

        def restricted(x: Array) -> Array:
            assert rows is not None
            return rows.times(loops, self.count, feedback(x))

        function = feedback if rows is None else restricted
        mass = None if self.mass is None else self.mass.values
        self._solve = loops.linear_solver.factorise(function, y[: self.count], scale, mass)

    def mass_times(self, x: Array, transposed: bool = False) -> Array:
        """The product of `M` with `x`, of shape `(size,)` or `(lanes, size)`."""
        if self.mass is None:
            return x
        return self.mass.matrix.times(self.loops, self.width, x, transposed)

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """The solution for the right-hand side `b`, of shape `(size,)` or `(lanes, size)`."""
        x = self.solve_blocks(b, transposed)
        for _ in range(self.levels):
            product = finite_part(self.loops.xp, self._jacobian_times(x, transposed))
            residual = b - self.mass_times(x, transposed) + self.scale * product
            x = x + self.solve_blocks(residual, transposed)
        return x

    def solve_blocks(self, b: Array, transposed: bool = False) -> Array:
        """The solution with the diagonal blocks alone, of the shape of `b`."""
        xp = self.loops.xp
        rows = xp.reshape(b, (-1, self.width))
        if self.count == self.width:
            return xp.reshape(self._solve(rows, transposed), b.shape)
        solved = self._solve(rows[:, : self.count], transposed)
        return xp.reshape(xp.concat([solved, rows[:, self.count :]], axis=1), b.shape)

    def _jacobian_times(self, x: Array, transposed: bool) -> Array:
        """The product of the whole `rows @ df/dy` with `x`, by a JVP or a VJP."""
        loops = self.loops
        f = self.f

        def restricted(x: Array) -> Array:
            return x if self.rows is None else self.rows.times(loops, self.width, x, transposed)

        if transposed:
            _, pullback = f.vjp(self.t, self.y)
            (product,) = pull(f.adapter, pullback, restricted(x))
            return loops.xp.zeros_like(x) if product is None else product
        lanes = loops.xp.reshape(x, (-1, x.shape[-1]))
        _, product = f.adapter.jvp(lambda y: f(self.t, y), (self.y,), (lanes,))
        return restricted(loops.xp.reshape(product, x.shape))
