"""An independent derivative: complex step through a textbook Runge-Kutta loop on frozen steps."""

from fractions import Fraction
from itertools import pairwise

import numpy as np

from rkadjoint._methods.catalogue import find_method


def polynomial_at(coefficients, theta):
    """A polynomial without a constant term, summed exactly, since its terms cancel."""
    terms = (Fraction(c) * Fraction(theta) ** power for power, c in enumerate(coefficients, 1))
    return float(sum(terms))


def frozen_solve(f, method, grid, y0, params, t_eval=()):
    """The final state, and the states at `t_eval`: on the grid, or by the method's interpolant."""
    tableau, y, outputs = find_method(method), y0, {grid[0]: y0}
    for start, stop in pairwise(grid):
        h, slopes = stop - start, []
        for row, node in zip(tableau.a, tableau.c, strict=True):
            state = y + h * sum(weight * slope for weight, slope in zip(row, slopes, strict=False))
            slopes.append(f(start + node * h, state, params))
        for t in t_eval:
            if 0 < (theta := (t - start) / h) < 1:
                weights = [polynomial_at(row, theta) for row in tableau.interpolant]
                outputs[t] = y + h * np.tensordot(weights, slopes, 1)
        outputs[stop] = y = y + h * np.tensordot(tableau.b, slopes, 1)
    return y, np.array([outputs[t] for t in t_eval])


def complex_step(function, x):
    """The Jacobian, of shape `function(x).shape + x.shape`."""
    x = np.asarray(x, dtype=float)
    columns = [
        np.imag(function(x + 1e-30j * unit.reshape(x.shape))) / 1e-30 for unit in np.eye(x.size)
    ]
    return np.stack(columns, axis=-1).reshape(np.shape(columns[0]) + x.shape)
