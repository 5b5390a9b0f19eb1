"""Switches, jumps and events at one time: their derivatives where these exist, or a warning."""

import numpy as np
import pytest

import rkadjoint as rka
from frameworks import assert_close
from hybrid_models import slowing, where
from models import TIGHT


def infusions(t, y, p):
    """The first ends at p[0], the second at p[1], and the third starts at p[0] + p[2]."""
    rates = where(t < p[0], 1.0, 0.0, y) + where(t < p[1], 2.0, 0.0, y)
    return rates + where(t < p[0] + p[2], 0.0, 3.0, y) - 0.3 * y


def its_jumps(p):
    return [p[0], p[1], p[0] + p[2]]


@pytest.mark.parametrize("mode", ["adjoint", "tangent"])
def test_infusions_that_end_and_start_together(backend, mode):
    p = backend.array([2.0, 2.0, 0.0])
    found = rka.sensitivities(infusions, (0, 5), 0.0, p, jumps=its_jumps, mode=mode, **TIGHT)
    assert_close(found.d_params, np.exp(-0.9) * np.array([-2, 2, -3]), 1e-8)


def test_their_second_derivatives(eager):
    def final(p):
        return rka.solve(infusions, (0, 5), 0.0, p, jumps=its_jumps, **TIGHT).y_final

    right = 0.3 * np.exp(-0.9) * np.array([[-2, 0, -3], [0, 2, 0], [-3, 0, -3]])
    assert_close(eager.hessian(final, np.array([2.0, 2.0, 0.0])), right, 1e-7)


def test_jumps_that_meet_and_are_no_function_of_the_parameters_warn(eager):
    def final(p):
        return rka.solve(infusions, (0, 5), 0.0, p, jumps=its_jumps(p)).y_final

    with pytest.warns(rka.AccuracyWarning, match="came at one time"):
        eager.grad(final, np.array([2.0, 2.0, 0.5]))


def test_declared_switches_on_the_state_that_meet(eager):
    levels = rka.Event(lambda t, y, p: y - p[2])
    p = eager.array([2.0, 0.5, 1.0])
    found = rka.sensitivities(slowing, (0, 2), [3.0, 3.0], p, events=[levels, levels])
    assert_close((found.d_y0, found.d_params[:, 2]), (np.eye(2) / 4, np.full(2, 0.75)), 1e-6)


@pytest.mark.parametrize("backend", ["autograd", "native"], indirect=True)
def test_the_earlier_of_two_equal_times_has_no_derivative(backend):
    def solve(f, p, jumps):
        return rka.sensitivities(f, (0, 5), 0.0, p, jumps=jumps)

    with pytest.warns(rka.AccuracyWarning, match="came at one time"):
        solve(lambda t, y, p: 1.0 * (t < p[0]) * (t < p[1]), np.full(2, 2.0), lambda p: p)
    together = solve(lambda t, y, p: 1.0 * (t < p) * (2 * t < 2 * p), 2.0, lambda p: [p, 1 * p])
    assert_close(together.d_params, 1.0, 1e-9)


def test_a_dose_at_a_change_of_clearance(native):
    def solve(dose_time, f):
        dose = rka.Scheduled([dose_time], lambda t, y, p, i: y + 1)
        return rka.sensitivities(f, (0, 2), 1.0, 1.0, events=dose)

    def cleared(t, y, start):
        return -y * (t > start)

    solve(0.5, cleared)
    with pytest.warns(rka.AccuracyWarning, match="came at one time"):
        solve(1.0, cleared)
    assert_close(solve(1.0, lambda t, y, start: (t > start) - y).d_params, -np.exp(-1), 1e-5)
