"""The search for a DAE's consistent start."""

import numpy as np
import pytest
from scipy.optimize import brentq

import rkadjoint as rka
from frameworks import assert_close

DAE = {"method": "rodas5p", "t_eval": [0.0]}


def charge(h, acid):
    return h - 1e-14 / h - 1.8e-5 * acid / (1.8e-5 + h) + 5e-4


@pytest.mark.parametrize("pressure", [1.0, 1e7, 1e15])
def test_a_small_component_beside_large_ones(native, pressure):
    def vessel(t, y):
        return [-0.1 * y[0], -0.1 * y[1], charge(y[2], y[1]), y[3] - 3.3 * y[0]]

    sol = rka.solve(vessel, (0, 1), [pressure, 1e-3, 1e-7, 0.0], mass=[1, 1, 0, 0], **DAE)
    right = brentq(charge, 1e-14, 1, args=(1e-3,), xtol=1e-22)
    np.testing.assert_allclose(sol.ys[0, 2:], [right, 3.3 * pressure], rtol=1e-9)


@pytest.mark.parametrize("drop", [4e5, -4.0])
def test_a_guess_at_which_the_jacobian_is_singular(backend, drop):
    def pipe(t, y, k):
        return rka.namespace(y).stack([-0.01 * y[1], y[0] - k * y[1] * abs(y[1])])

    y0 = backend.array([drop, 0.0])
    found = rka.sensitivities(pipe, (0, 1), y0, 1.0, mass=[1, 0], wrt="params", **DAE)
    flow = np.sign(drop) * abs(drop) ** 0.5
    assert_close(found.solution.ys[0], np.array([drop, flow]), 1e-12)
    assert float(found.d_params[1]) == pytest.approx(-flow / 2 + np.sign(drop) * 0.005, rel=1e-5)


def test_a_singular_guess_keeps_what_the_mass_matrix_holds(native):
    def coupled(t, y):
        return [-y[0], (y[0] - y[1]) ** 3 - 8]

    sol = rka.solve(coupled, (0, 1), [1.0, 1.0], mass=[[1, 2], [0, 0]], **DAE)
    np.testing.assert_allclose(sol.ys[0], [7 / 3, 1 / 3], rtol=1e-10)
