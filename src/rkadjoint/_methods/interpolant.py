"""The interpolant of any Runge-Kutta method: `y + h sum_m b_m(theta) k_m`.

Each `b_m` is evaluated in the nested form `theta (w_0 + (1 - theta) (w_1 + theta (w_2 + ...)))`.
In powers of `theta` the terms of a high order cancel, which would cost up to four digits.
"""

from abc import abstractmethod
from fractions import Fraction
from functools import lru_cache

import numpy as np

from rkadjoint._methods.method import Method, Step
from rkadjoint._typing import Array, NumpyArray, Scalar


def nested_basis(degree: int) -> NumpyArray:
    """What each `w_j` multiplies, in powers of `theta` from the first, as row `j` of a matrix."""
    basis = np.zeros((degree, degree))
    product = np.ones(1)
    for j in range(degree):
        product = np.convolve(product, [1, -1] if j % 2 else [0, 1])
        basis[j, : j + 1] = product[1:]
    return basis


@lru_cache(maxsize=64)
def _nested_weights(powers: bytes, degree: int) -> NumpyArray:
    """The `w_j`, of shape `(degree, nodes)`, from the bytes of a method's `polynomials`."""
    # The inverse is of whole numbers too, and the sums cancel, so they are taken exactly.
    inverse = np.round(np.linalg.inv(nested_basis(degree))).astype(int).astype(object)
    exact = np.array([Fraction(power) for power in np.frombuffer(powers)]).reshape(-1, degree)
    return (exact @ inverse).astype(float).T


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
        """The weights `h b_m(theta_j)`, of shape `(len(theta), nodes)`."""
        nested = _nested_weights(self.polynomials.tobytes(), self.interpolant_degree)

        def weight(theta: Array, rest: Array, *coefficients: Array) -> Array:
            factors = theta, rest
            *lower, b = coefficients
            for j in reversed(range(len(lower))):
                b = b * factors[(j + 1) % 2] + lower[j]
            return b * theta * h

        rows = (self.loops.to_host(row[None, :]) for row in nested)
        b = self.loops.entrywise(weight, theta[:, None], 1 - theta[:, None], *rows)
        return self.loops.to_device(b, self.loops.dtype)

    def interpolate(self, h: Scalar, theta: Array, y: Array, taken: Step) -> Array:
        return self.loops.mixtures(self._b_at(h, theta), taken.stages.k, y)

    def interpolate_adjoint(self, h: Scalar, theta: Array, bars: Array) -> tuple[Array, Array]:
        y_bar = self.loops.xp.sum(bars, axis=0)
        k_bars = self.loops.matmul(self._b_at(h, theta).mT, bars)
        return y_bar, k_bars
