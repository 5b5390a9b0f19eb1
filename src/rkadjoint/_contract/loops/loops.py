"""`Loops`, which joins the groups of members in this folder."""

from collections.abc import Callable
from functools import cached_property

from rkadjoint._contract.linear_solver import LinearSolver, Solve
from rkadjoint._contract.loops.tuning import Tuning
from rkadjoint._typing import Array, Scalar


class Loops(Tuning):
    """How the core's loops run, for states of one `dtype` on one `device`.

    An eager backend need override nothing. A backend that compiles the solver sets `compiled`, and
    overrides three groups of members:

    - times and counters: `host`, `scalars`, `to_host`, `to_device`, `scalar`, `flag`, `integer`,
      `representable` and `count_up_to`;
    - loops and branches: `while_loop`, `when`, `rarely`, `each_block`, `shapes_of` and `notify`;
    - storage: `rows`, `read`, `write`, `filled`, `shelf`, `put`, `get`, `as_vector`, `grows`,
      `keeps_pullbacks` and `spare_bytes`.

    All the other members only tune the speed.
    """

    def compact(self) -> "Loops":
        """Return the loops for code that seldom runs, where a short compilation matters most."""
        return self

    @cached_property
    def linear_solver(self) -> LinearSolver:
        """The solver of the stiff method's linear systems. A backend may bring its own."""
        return _SolverWithAliases(self)

    # Earlier names of the linear solver's methods

    def factorise(
        self, function: Callable[[Array], Array], x: Array, scale: Scalar, mass: Array | None
    ) -> Solve:
        """An alias of the default `LinearSolver.factorise`. Overriding it has the same effect."""
        return LinearSolver.factorise(self.linear_solver, function, x, scale, mass)

    def lu(self, matrix: Array) -> Solve:
        """An alias of the default `LinearSolver.lu`. Overriding it has the same effect."""
        return LinearSolver.lu(self.linear_solver, matrix)

    def factorising_cost(self, function: Callable[[Array], Array], x: Array) -> float:
        """An alias of the default `LinearSolver.cost`. Overriding it has the same effect."""
        return LinearSolver.cost(self.linear_solver, function, x)


class _SolverWithAliases(LinearSolver):
    """The default solver. It goes through the aliases in `Loops`, which a backend may override."""

    loops: Loops

    def factorise(
        self, function: Callable[[Array], Array], x: Array, scale: Scalar, mass: Array | None
    ) -> Solve:
        return self.loops.factorise(function, x, scale, mass)

    def lu(self, matrix: Array) -> Solve:
        return self.loops.lu(matrix)

    def cost(self, function: Callable[[Array], Array], x: Array) -> float:
        return self.loops.factorising_cost(function, x)
