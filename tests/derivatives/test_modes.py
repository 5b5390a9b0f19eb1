"""The paper's other methods agree with the discrete adjoint to their own accuracy."""

from functools import cache

import numpy as np
import pytest

import rkadjoint as rka
from frameworks import assert_close
from models import PARAMS, SPAN, TIGHT, Y0, decay, observed, pendulum, running, terminal
from rkadjoint._derivatives.modes.differentiate import MODES

OPTIONS = {"cost": rka.Cost(terminal, running, observed), "t_eval": [1.7, 1.0, 1.0, 0.2], **TIGHT}
ALL = ("y0", "params", "t0", "t1", "t_eval")


def derivatives(backend, wrt, **options):
    result = rka.sensitivities(
        pendulum, SPAN[::-1], Y0, PARAMS, backend=backend, wrt=wrt, **OPTIONS, **options
    )
    return [getattr(result, f"d_{name}") for name in wrt]


@cache
def by_the_adjoint():
    return derivatives("autograd", ALL, engine="framework")


@pytest.mark.parametrize(
    "mode", ["tangent", "continuous_forward", "continuous_adjoint", "backsolve"]
)
def test_every_kind_of_cost_and_input(backend, mode):
    assert_close(derivatives(backend.name, ALL, mode=mode), by_the_adjoint(), 1e-8)


@pytest.mark.parametrize("options", [{"method": "dop853"}, {"method": "rk4", "dt": 0.01}], ids=str)
def test_the_continuous_adjoint_without_an_interpolant(backend, options):
    found = derivatives(backend.name, ALL[:2], mode="continuous_adjoint", **options)
    assert_close(found, by_the_adjoint()[:2], 1e-7)


def test_finite_differences_with_every_kind_of_cost(backend):
    found = derivatives(backend.name, ALL[:2], mode="finite_difference", **backend.few_steps)
    assert_close(found, by_the_adjoint()[:2], 1e-6)


def test_the_bump(eager):
    result = rka.sensitivities(
        decay, (0, 1), eager.array(1.0), 1.0, mode="finite_difference", bump=0.05, **TIGHT
    )
    assert_close(result.d_params, (np.exp(-1.1) - np.exp(-1)) / 0.1, 1e-8)


def test_backsolve_warns_when_it_does_not_get_back(backend):
    def attracted(t, y, k):
        return -k * (y - rka.namespace(y).cos(t))

    arguments = attracted, (0, 3), backend.array(0.0), 10.0
    with pytest.warns(RuntimeWarning, match="did not get back to y0") as warned:
        rka.sensitivities(*arguments, mode="backsolve")
    assert warned[0].filename == __file__
    assert_close(
        rka.sensitivities(*arguments, mode="continuous_adjoint").d_params,
        rka.sensitivities(*arguments).d_params,
        1e-3,
    )


def test_the_failure_of_a_modes_own_solve_is_reported(eager):
    def forced(t, y, p):
        return -y + p * rka.namespace(y).sin(200 * t)

    arguments, options = (
        (forced, (0, 5), eager.array(0.0), 0.0),
        {"error_control": "state", "max_steps": 40},
    )
    with pytest.raises(rka.SolverError, match=r"continuous_forward.*TOO_MANY_STEPS"):
        rka.sensitivities(*arguments, mode="continuous_forward", **options)
    result = rka.sensitivities(*arguments, mode="continuous_adjoint", throw=False, **options)
    assert not result.solution.success
    assert np.isnan(float(result.d_params))


@pytest.mark.parametrize("mode", MODES)
def test_an_empty_span(eager, mode):
    found = rka.sensitivities(lambda t, y: -y, (1, 1), 2.0, mode=mode, backend=eager.name)
    assert_close(found.d_y0, 1.0, 1e-7)
