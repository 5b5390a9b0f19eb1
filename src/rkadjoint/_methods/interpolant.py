"""The interpolant of any Runge-Kutta method: `y + h sum_m b_m(theta) k_m`."""

from abc import abstractmethod

from rkadjoint._methods.method import Method, Step
from rkadjoint._typing import Array, Scalar


class WithSlopes(Method):
    """A method whose stages hold their slopes as the rows `k`."""

    @property
    @abstractmethod
    def polynomials(self) -> Array:
        """The coefficients of each `b_m`, from that of `theta` up, of shape `(nodes, degree)`."""

    @property
    def interpolant_degree(self) -> int:
        return self.polynomials.shape[1]

    def _b_at(self, h: Scalar, theta: Array) -> Array:
        """The weights `h b_m(theta_j)` by Horner's rule, of shape `(len(theta), nodes)`."""
        b = 0.0
        for coefficients in self.polynomials.T[::-1]:
            b = (b + self.loops.to_host(coefficients[None, :])) * theta[:, None]
        return self.loops.to_device(h * b, self.loops.dtype)

    def interpolate(self, h: Scalar, theta: Array, y: Array, taken: Step) -> Array:
        k = taken.stages.k.stacked(self.loops.xp)
        return y[None, :] + self.loops.matmul(self._b_at(h, theta), k)

    def interpolate_adjoint(self, h: Scalar, theta: Array, bars: Array) -> tuple[Array, Array]:
        y_bar = self.loops.xp.sum(bars, axis=0)
        k_bars = self.loops.matmul(self._b_at(h, theta).mT, bars)
        return y_bar, k_bars
