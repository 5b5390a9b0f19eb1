"""The coefficients of a Rosenbrock method, laid out as the sums that its step takes."""

from collections.abc import Sequence

import numpy as np

from rkadjoint._contract.rows import Weights

CHECKED_AT = 0.45
"""The fraction of a step at which the interpolant is checked. A symmetric error vanishes at 1/2."""

Table = Sequence[Sequence[float]]


class RosenbrockTableau:
    """The coefficients of a stiffly accurate method, whose last stage is its error estimate.

    That estimate is blind to a component that follows the others at once: it lets the steps grow
    until the interpolant is useless. So a stage is added, whose slope is the interpolant's defect.

    Args:
        gamma: The diagonal coefficient, in the matrix `M - h gamma df/dy`.
        a: The weights of the earlier slopes in the state of each stage, from the second on.
        b: The weights of the slopes in the solution.
        coupling: The weights of the earlier slopes in the equation of each of those stages.
        c: The times of the stages.
        d: Their weights of `df/dt`.
        bulge: Row `r` weights `theta ** (r + 1) * (1 - theta)`, by which the interpolant leaves the
            straight line.
    """

    def __init__(
        self,
        name: str,
        order: int,
        gamma: float,
        a: Table,
        b: Sequence[float],
        coupling: Table,
        c: Sequence[float],
        d: Sequence[float],
        bulge: Table,
    ) -> None:
        self.name = name
        self.order = order
        self.gamma = gamma
        self.live = len(b)
        """The number of the method's own stages, without the one that is added."""
        self.c = np.array([*c, CHECKED_AT])
        self.d = np.array([*d, 0.0])
        count = len(self.c)

        polynomials = np.vstack([b, np.negative(bulge)]) + np.vstack([bulge, np.zeros(self.live)])
        self.interpolant = np.pad(polynomials.T, ((0, 1), (0, 0)))
        powers = np.arange(1, len(polynomials) + 1)
        checked = self.interpolant @ CHECKED_AT**powers
        its_slope = self.interpolant @ (powers * CHECKED_AT ** (powers - 1))

        def table(*rows: Sequence[float]) -> np.ndarray:
            return np.array([np.pad(row, (0, count - len(row))) for row in rows], float)

        # The solution is formed like one more stage, with b as its row of a.
        self.a = Weights(table([], *a, checked, b))
        self.coupling = Weights(table([], *coupling, -its_slope))
        self.a_T = Weights(table([], *a, b)[:, : self.live].T)
        self.coupling_T = Weights(table([], *coupling)[:, : self.live].T)
        self.ones = Weights(np.ones((1, self.live + 1)))

    def __repr__(self) -> str:
        return repr(self.name)
