"""Models that call compiled code: solved, and differentiated by differences with a warning."""

import autograd
import numpy as np
import pytest
from scipy import integrate, special
from scipy.optimize import brentq, fsolve

import rkadjoint as rka
from frameworks import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::rkadjoint.EngineWarning")


def differenced():
    return pytest.warns(rka.AccuracyWarning, match="finite differences")


def identity(x):
    """The identity, by way of a root finder."""
    return brentq(lambda z: z + z**3 - (x + x**3), -99, 99, xtol=1e-300)


def decay(t, y, k):
    return [-identity(k * y[0])]


def test_the_stiff_method_needs_no_warning():
    solution = rka.solve(decay, (0, 0.1), [1.0], 50.0, method="rodas5p")
    assert_close(solution.y_final, np.exp([-5]), 1e-4)


@pytest.mark.parametrize("options", [{}, {"mode": "tangent"}, {"method": "rodas5p"}], ids=str)
def test_sensitivities(options):
    with differenced():
        found = rka.sensitivities(decay, (0, 1), [1.0], 0.5, **options)
    assert_close(found.d_y0, np.exp([[-0.5]]), 1e-5)
    assert_close(found.d_params, -np.exp([-0.5]), 1e-5)


def test_a_hessian_by_what_is_closed_over():
    def final(k):
        def f(t, y):
            return -integrate.quad(lambda s: 2 * k * s, 0, 1)[0] * y

        return rka.solve(f, (0, 1), 1.0, dt=0.25).y_final

    with differenced():
        assert_close(autograd.grad(final)(0.5), -np.exp(-0.5), 1e-6)
    with differenced():
        assert_close(autograd.hessian(final)(0.5), np.exp(-0.5), 1e-4)


@pytest.mark.steps_over_a_jump
def test_compiled_code_in_a_late_branch():
    def f(t, y, k):
        return -k * y if t < 0.5 else decay(t, y, k)

    with differenced():
        slope = autograd.grad(lambda k: rka.solve(f, (0, 1), [1.0], k).y_final[0])(0.5)
    assert_close(slope, -np.exp(-0.5), 1e-5)


@pytest.mark.parametrize("y0", [1e-9, 0.0, 3.0])
def test_the_step_suits_the_size_of_the_state(y0):
    def f(t, y):
        return [1 - identity(y[0])]

    with differenced():
        found = rka.sensitivities(f, (0, 1), [y0])
    assert_close(found.d_y0, np.exp([[-1]]), 1e-5)


def test_the_order_of_a_bessel_function_is_not_taken_for_a_constant():
    with differenced():
        found = rka.sensitivities(lambda t, y, v: special.jv(v, 2.0), (0, 1), 0.0, 1.5)
    assert_close(found.d_params, (special.jv(1.501, 2) - special.jv(1.499, 2)) / 0.002, 1e-5)


@pytest.mark.parametrize("closed_over", [False, True])
def test_a_result_that_is_kept_for_later_calls_is_refused(closed_over):
    def final(k):
        cache = {}

        def f(t, y, given):
            if not cache:
                cache["rate"] = identity(k if closed_over else given)
            return -cache["rate"] * y

        return rka.solve(f, (0, 1), 1.0, 1.0 if closed_over else k).y_final

    with pytest.raises(ValueError, match="gradient would be lost"):
        autograd.grad(final)(0.5)


def test_a_closed_over_value_that_is_out_of_reach_is_an_error():
    class Hidden:
        __slots__ = ("rate",)

    def final(k):
        hidden = Hidden()
        hidden.rate = k
        return rka.solve(lambda t, y: -hidden.rate * identity(y), (0, 1), 1.0).y_final

    with pytest.raises(ValueError, match="cannot be reached"):
        autograd.grad(final)(0.5)


@pytest.mark.parametrize("method", ["dopri5", "rodas5p"])
def test_a_buffer_among_the_parameters_is_solved_but_not_differentiated(method):
    def f(t, y, k, out):
        out[:] = -k * y
        return out

    args = 0.5, np.zeros(1)
    solution = rka.solve(f, (0, 1), [1.0], args=args, method=method)
    assert_close(solution.y_final, np.exp([-0.5]), 1e-5)
    with pytest.raises(ValueError, match="writes to one of its parameters"):
        rka.sensitivities(f, (0, 1), [1.0], args=args, method=method)


def test_trying_out_a_model_that_calls_fsolve_prints_nothing(capfd):
    def f(t, y, k):
        return -fsolve(lambda z: 2 * z - k * y, y)

    with differenced():
        found = rka.sensitivities(f, (0, 1), [1.0], 1.0)
    assert_close(found.d_params, -0.5 * np.exp([-0.5]), 1e-5)
    assert not capfd.readouterr().err
