"""The built-in problems against published and closed-form answers."""

import numpy as np
import pytest

from frameworks import assert_close, to_numpy
from rkadjoint import problems

HEAT_ERRORS = {
    ("euler", 10): (1.902, 7.260),
    ("euler", 30): (0.096, 0.104),
    ("euler", 50): (0.030, 0.615),
    ("rk4", 10): (1.998, 8.135),
    ("rk4", 30): (0.193, 0.785),
    ("rk4", 50): (0.068, 0.275),
}


@pytest.mark.parametrize(("method", "size"), HEAT_ERRORS)
def test_the_heat_table(backend, method, size):
    """The adjoint of thousands of outputs is left to the benchmarks; tangents equal it."""
    problem, mode = problems.heat(size), "adjoint" if size == 10 else "tangent"
    result = to_numpy(problem.sensitivities(method=method, mode=mode, backend=backend.name))
    reference = problem.reference()
    pairs = (result.value, reference.value), (result.d_params, reference.d_params)
    errors = [1e3 * np.abs(found - right).max() / np.abs(right).max() for found, right in pairs]
    assert errors == pytest.approx(HEAT_ERRORS[method, size], abs=5.1e-4)


def test_van_der_pol(backend):
    problem = problems.van_der_pol()
    tolerances = dict.fromkeys(("rtol", "atol"), 1e-9 if backend.is_eager else 1e-12)
    result = problem.sensitivities(backend=backend.name, **tolerances, **backend.few_steps)
    for found, right in zip(
        (result.value, result.d_y0, result.d_params), problem.reference(), strict=True
    ):
        np.testing.assert_allclose(to_numpy(found), right, rtol=1e-7)


def test_lynx_and_hare(backend):
    problem = problems.lynx_hare()
    result = problem.sensitivities(
        backend=backend.name, rtol=1e-11, atol=1e-11, **backend.few_steps
    )
    for found, right in zip(
        (result.value, result.d_y0, result.d_params), problem.reference(), strict=True
    ):
        np.testing.assert_allclose(to_numpy(found), right, rtol=0, atol=2e-7)


def test_glv(backend):
    problem = problems.glv(20)
    result = problem.sensitivities(
        backend=backend.name, wrt=("y0", "params"), rtol=1e-11, atol=1e-13
    )
    assert_close((result.value, result.d_y0, result.d_params), tuple(problem.reference()), 1e-8)
