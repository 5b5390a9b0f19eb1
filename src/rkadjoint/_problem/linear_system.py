"""Linear systems with the Jacobian of an ODE.

Only the user's state feeds back on itself, so only its block is factorised. Integrals of a cost and
tangents stand below that block, and each level of them takes one round of iterative refinement.
"""

from rkadjoint._contract.loops import Loops, finite_part
from rkadjoint._problem.equation import Field, Ode, pull
from rkadjoint._problem.mass import Constant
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
        rows: Constant | None = None,
    ) -> None:
        self.loops, self.t, self.y, self.scale, self.rows = loops, t, y, scale, rows
        primal, self.f = ode.primal, Field(loops.adapter, ode.rhs, params[: ode.param_count], ())
        self.mass, self.width, self.count = primal.mass, primal.size, primal.coupled
        self.levels = ode.lifts + (primal.controlled > primal.coupled and rows is None)
        function = primal.feedback(loops, t, y, params)
        self._solve = loops.linear_solver.factorise(
            function if rows is None else lambda x: rows.times(loops, self.count, function(x)),
            y[: self.count],
            scale,
            self.mass and self.mass.values,
        )

    def mass_times(self, x: Array, transposed: bool = False) -> Array:
        return self.mass.matrix.times(self.loops, self.width, x, transposed) if self.mass else x

    def solve(self, b: Array, transposed: bool = False) -> Array:
        """For `b` of the shape of the state, after any axis of lanes."""
        x = self.solve_blocks(b, transposed)
        for _ in range(self.levels):
            product = finite_part(self.loops.xp, self._jacobian_times(x, transposed))
            residual = b - self.mass_times(x, transposed) + self.scale * product
            x = x + self.solve_blocks(residual, transposed)
        return x

    def solve_blocks(self, b: Array, transposed: bool = False) -> Array:
        """With the diagonal blocks alone."""
        xp = self.loops.xp
        rows = xp.reshape(b, (-1, self.width))
        if self.count == self.width:
            return xp.reshape(self._solve(rows, transposed), b.shape)
        solved = self._solve(rows[:, : self.count], transposed)
        return xp.reshape(xp.concat([solved, rows[:, self.count :]], axis=1), b.shape)

    def _jacobian_times(self, x: Array, transposed: bool) -> Array:
        loops, f = self.loops, self.f

        def restricted(x: Array) -> Array:
            return x if self.rows is None else self.rows.times(loops, self.width, x, transposed)

        if transposed:
            (product,) = pull(f.adapter, f.vjp(self.t, self.y)[1], restricted(x))
            return loops.xp.zeros_like(x) if product is None else product
        lanes = loops.xp.reshape(x, (-1, x.shape[-1]))
        _, product = f.adapter.jvp(lambda y: f(self.t, y), (self.y,), (lanes,))
        return restricted(loops.xp.reshape(product, x.shape))
