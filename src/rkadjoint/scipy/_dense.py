"""`sol.sol`: the solution as a function of time, with SciPy's layout and its extrapolation."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import OdeSolution
from scipy.interpolate import BPoly

import rkadjoint as rka
from rkadjoint.backend import Array, untraced
from rkadjoint.scipy._arrays import CallArrays

EXTRAPOLATED_DEGREE = 4
"""The degree of the polynomial that goes on past an end, which is that of RK45's interpolant."""

SLIVER = 1e-3
"""The share of its neighbour's length below which a step is too short to extrapolate from."""

ROUNDING = 256
"""The differences of a polynomial's values that count as rounding, in spacings of the numbers."""

PICKLED_DEGREE = 7
"""The degree of a pickled step, which is that of SciPy's interpolant for DOP853."""


class DenseSolution(OdeSolution):
    """A solution that can be called at any times, as SciPy's `OdeSolution` can.

    Attributes:
        ts: The times of the steps.
        t_min: The earliest of them.
        t_max: The latest of them.
    """

    def __init__(self, at: Callable[[Array], Array], ts: Array) -> None:
        """`at` gives the states at times within the span, in rows."""
        self._at = at
        self.ts = ts
        self._known_ts = CallArrays(ts).known(ts)
        if self._known_ts is not None:
            self.n_segments = len(self._known_ts) - 1
            self.ascending = bool(self._known_ts[-1] >= self._known_ts[0])
            self.t_min = self._known_ts.min()
            self.t_max = self._known_ts.max()

    @cached_property
    def ts_sorted(self) -> NDArray[Any]:
        """The times of the steps, in increasing order."""
        assert self._known_ts is not None
        return np.sort(self._known_ts)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle it as a polynomial for each step, which needs neither the model nor its code."""
        if self.t_min == self.t_max:
            return DenseSolution, (ConstantStates(self._at(self.t_min)), self.ts)
        edges = np.unique(self.ts_sorted)
        # Chebyshev's points, of which none lies on an edge.
        nodes = (1 + np.polynomial.chebyshev.chebpts1(PICKLED_DEGREE + 1)) / 2
        states = self._at(edges[:-1] + nodes[:, None] * np.diff(edges))
        samples = np.asarray(CallArrays(states).known(states))
        basis = BPoly(np.eye(len(nodes))[:, None, :], [0, 1])(nodes)
        coefficients = np.tensordot(np.linalg.inv(basis), samples, 1)
        return DenseSolution, (BPoly(coefficients, edges), self._known_ts)

    @untraced
    def __call__(self, t: Any) -> Array:
        """The state at one time, of shape `(n,)`, or at several, of shape `(n, len(t))`."""
        if self._known_ts is not None and isinstance(t, float) and self.t_min <= t <= self.t_max:
            return self._at(t)
        arrays = CallArrays(t)
        t = arrays.vector(t)
        known = arrays.known(t)
        if known is None or self._known_ts is None:
            states = self._at(t)
        else:
            states = self._anywhere(t.reshape(-1), known.ravel())
            if t.ndim == 0:
                return states[0]
        return states.T if t.ndim else states

    def _anywhere(self, t: Array, known: NDArray[Any]) -> Array:
        """The states at a vector of times, in rows. Past an end, the step there is extrapolated."""
        if known.size == 0:
            return self._at(self.ts_sorted[:1])[:0]
        is_early = known < self.t_min
        is_late = known > self.t_max
        if self.t_min == self.t_max:
            return self._at(np.full(known.shape, self.t_min))
        if not (is_early.any() or is_late.any()):
            return self._at(t)
        states = self._at(np.clip(known, self.t_min, self.t_max))
        arrays = CallArrays(states)
        for is_outside, edges in (
            (is_early, self.ts_sorted[:3]),
            (is_late, self.ts_sorted[::-1][:3]),
        ):
            if is_outside.any():
                beyond = self._extrapolated(arrays, known, edges)
                mask = arrays.like(is_outside[:, None], states) != 0
                states = rka.namespace(states).where(mask, beyond, states)
        return states

    def _extrapolated(self, arrays: CallArrays, t: NDArray[Any], edges: NDArray[Any]) -> Array:
        """The polynomial of the step between the first two `edges`, by Newton's differences."""
        lengths = np.abs(np.diff(edges))
        start, end = edges[1:] if lengths[0] < SLIVER * lengths[-1] else edges[:2]
        differences = self._at(np.linspace(start, end, EXTRAPOLATED_DEGREE + 1))
        # Both the states and their times are rounded.
        slope = abs(differences[-1] - differences[0]) / abs(end - start)
        noise = (
            ROUNDING * arrays.eps(differences) * (abs(differences[0]) + slope * abs(edges).max())
        )
        places = EXTRAPOLATED_DEGREE * (t[:, None] - start) / (end - start)
        xp = rka.namespace(differences)
        total = differences[0]
        weights = np.ones_like(places)
        for order in range(EXTRAPOLATED_DEGREE):
            differences = differences[1:] - differences[:-1]
            weights = weights * (places - order) / (order + 1)
            term = differences[0]
            # Far from the step, rounding in a high difference would swamp the result. But one that
            # is zero may still have a derivative.
            if not arrays.adapter.conversions.is_traced(term):
                term = xp.where(abs(term) > noise, term, 0 * term)
            total = total + arrays.like(weights, total) * term
        return total


class ConstantStates:
    """The states of a solve in which nothing moves, as a function of the times."""

    def __init__(self, y0: Array) -> None:
        self.y0 = y0

    def __call__(self, t: Any) -> Array:
        zeros = CallArrays(self.y0).like(np.zeros((*np.shape(t), 1)), self.y0)
        return self.y0 + zeros
