"""Steady and periodic states, and their derivatives, against closed forms."""

import autograd
import autograd.numpy as anp
import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import rkadjoint as rka
from frameworks import assert_close


def stacked(*entries):
    return rka.namespace(entries[0]).stack(entries)


def binding(t, y, k):
    """A + B <-> C, which conserves A + C and B + C."""
    flux = k[0] * y[0] * y[1] - k[1] * y[2]
    return stacked(-flux, -flux, flux)


def bound_at_rest(y0, k):
    a, b = y0[0] + y0[2], y0[1] + y0[2]
    middle = a + b + k[1] / k[0]
    return (middle - anp.sqrt(middle**2 - 4 * a * b)) / 2


def test_derivatives_with_conserved_totals(every_engine):
    inputs = np.array([1.0, 2.0, 0.5]), np.array([3.0, 0.7])
    options = {"rtol": 1e-4, "atol": 1e-6}
    found = every_engine.value_and_grad(
        lambda x: rka.steady_state(binding, *x, **options).y_final[2], inputs
    )
    right = autograd.value_and_grad(lambda x: bound_at_rest(*x))(inputs)
    assert_close(found, right, 1e-10)


def test_what_the_model_closes_over_has_first_and_second_derivatives(backend):
    def root(k):
        return rka.steady_state(lambda t, y: k - y**3, backend.array(1.0), rtol=1e-3).y_final

    assert_close(backend.grad(root, 8.0), np.array(1 / 12), 1e-9)
    if backend.engine == "native":
        assert_close(backend.hessian(root, 8.0), np.array(-1 / 144), 1e-9)


def test_a_model_written_for_scipy_with_a_dict_for_its_state():
    def gene(t, y, made, lost):
        rates = np.zeros(2)
        rates[0] = made - lost * y["rna"]
        rates[1] = y["rna"] - 1e-9 * y["protein"][0]
        return {"rna": rates[0], "protein": rates[1:]}

    def protein(made):
        y0 = {"rna": 0.0, "protein": np.zeros(1)}
        return rka.steady_state(gene, y0, args=(made, 1e3)).y_final["protein"][0]

    assert_close(autograd.value_and_grad(protein)(2.0), np.array([2e6, 1e6]).tolist(), 1e-9)


@pytest.mark.parametrize(("y0", "right"), [(0.3 - 1e-4, 0.0), (0.3 + 1e-4, 1.0), (-5.0, 0.0)])
def test_it_reaches_the_state_of_its_own_basin(y0, right):
    found = rka.steady_state(lambda t, y: y * (y - 0.3) * (1 - y), y0).y_final
    assert found == pytest.approx(right, abs=1e-12)


def test_a_start_below_the_tolerance_leaves_an_unstable_state():
    assert rka.steady_state(lambda t, y: y * (1 - y / 5), 1e-14).y_final == pytest.approx(5)


def test_a_start_exactly_on_an_unstable_state_stays_and_its_derivative_warns():
    def rest(y0):
        return rka.steady_state(lambda t, y: y * (1 - y), y0).y_final

    assert rest(0.0) == 0
    with pytest.warns(rka.AccuracyWarning, match="unstable"):
        autograd.grad(rest)(0.0)


def test_the_final_size_of_an_epidemic_depends_on_its_whole_course():
    def epidemic(t, y, r):
        return [-r * y[0] * y[1], r * y[0] * y[1] - y[1], y[1]]

    def spared(r):
        return rka.steady_state(epidemic, [0.99, 0.01, 0], r, rtol=1e-9, atol=1e-12).y_final[0]

    right = brentq(lambda s: np.log(s / 0.99) + 2 * (1 - s), 1e-3, 0.5, xtol=1e-15)
    slope = -(1 - right) / (1 / right - 2)
    assert_close(autograd.value_and_grad(spared)(2.0), (right, slope), 1e-7)


def test_a_start_at_rest_has_the_derivative_of_the_steady_state():
    def rest(k):
        return rka.steady_state(lambda t, y, k: [k - y[0], 1e-7 * (y[0] - y[1])], [1, 1], k)

    assert autograd.grad(lambda k: rest(k).y_final[1])(1.0) == pytest.approx(1, rel=1e-10)
    assert rest(1.0).t_final > 20e7


def test_a_pulse_or_a_dose_after_a_long_rest_is_not_missed():
    def exchange(t, y):
        return [y[1] - y[0] + (1.0 if 5000 < t < 5001 else 0.0), y[0] - y[1]]

    dose = rka.Scheduled([1e5], lambda t, y, i: [y[0] + 2, y[1]])
    assert_close(rka.steady_state(exchange, [1, 1], events=dose).y_final, np.full(2, 2.5), 1e-6)


def test_a_dae_keeps_its_total():
    def f(t, y, k):
        return [y[1] - y[2], y[2] - y[1], y[2] - k * y[0]]

    def first(x):
        return rka.steady_state(f, anp.array([x[0], 1.0, 0.0]), x[1], mass=[2, 1, 0]).y_final[0]

    right = autograd.value_and_grad(lambda x: (2 * x[0] + 1) / (2 + x[1]))(np.array([2.0, 3.0]))
    assert_close(autograd.value_and_grad(first)(np.array([2.0, 3.0])), right, 1e-10)


def test_a_decay_that_is_slower_than_any_exponential():
    found = rka.steady_state(lambda t, y: [-2 * y[0] ** 2, y[0] ** 2], [1, 0]).y_final
    assert found == pytest.approx([0, 0.5], abs=1e-7)


def test_single_precision():
    found = rka.steady_state(binding, np.float32([1, 2, 0.5]), np.float32([3, 0.7])).y_final
    assert found.dtype == np.float32
    assert found[2] == pytest.approx(bound_at_rest([1, 2, 0.5], [3, 0.7]), rel=1e-4)


NEVER_AT_REST = {
    "oscillates": lambda t, y: [y[1], (1 - y[0] ** 2) * y[1] - y[0]],
    "accumulates": lambda t, y: [1 - y[0], 1e-12 * y[0]],
    "blows up": lambda t, y: [y[0] ** 2, 0],
    "is driven": lambda t, y: [np.sin(t) - y[0], 0],
}


@pytest.mark.parametrize("name", NEVER_AT_REST)
def test_a_model_that_never_settles(name):
    with pytest.raises(rka.SolverError, match="does not settle"):
        rka.steady_state(NEVER_AT_REST[name], [1e-3, 0])
    solution = rka.steady_state(NEVER_AT_REST[name], [1e-3, 0], throw=False)
    assert not solution.success and np.isnan(solution.y_final).all()


def test_a_batch_in_which_one_member_fails():
    def f(t, y, k):
        return 1 - k * y

    rates = np.array([2.0, 0.0, 1e-3])
    solution = rka.steady_state(f, 0.0, rates, batch="params", throw=False)
    assert solution.success.tolist() == [True, False, True]
    np.testing.assert_allclose(solution.y_final, [0.5, np.nan, 1e3], rtol=1e-12)
    total = autograd.grad(lambda k: rka.steady_state(f, 0.0, k, batch="params").y_final.sum())
    assert_close(total(rates[::2]), -1 / rates[::2] ** 2, 1e-10)


def trough(x):
    rate, amount = x
    return amount / (anp.exp(12 * rate) - 1)


DOSE = rka.Scheduled([0.0], lambda t, y, x, i: y + x[1])


def test_the_trough_under_repeated_doses(every_engine):
    def found(x):
        options = {"period": 12.0, "events": DOSE, "method": "dopri5", "rtol": 1e-8}
        return rka.steady_state(lambda t, y, x: -x[0] * y, 0.0, x, **options).y_final

    inputs = np.array([1e-4, 5.0])
    right = autograd.value_and_grad(trough)(inputs)
    assert_close(every_engine.value_and_grad(found, inputs), right, 1e-7)


def test_the_outputs_of_a_period_lie_on_the_cycle():
    times = np.linspace(0, 2 * np.pi, 5)
    solution = rka.steady_state(lambda t, y: np.sin(t) - y, 3.0, period=2 * np.pi, t_eval=times)
    assert_close(solution.ys, (np.sin(times) - np.cos(times)) / 2, 1e-5)


def test_a_cycle_keeps_its_total_and_its_basin():
    def pumped(t, y):
        flux = 0.01 * ((2 + np.sin(2 * np.pi * t)) * y[0] - y[1])
        return [-flux, flux, 0.01 * y[2] * (y[2] - 0.3) * (1 - y[2])]

    def rest(y0):
        return rka.steady_state(pumped, y0, period=1, rtol=1e-9).y_final

    y0 = np.array([1.0, 2.0, 0.35])
    right = rka.solve(pumped, (0, 5000), y0, rtol=1e-10, max_steps=10**6).y_final
    assert_close(rest(y0), right, 1e-6)
    assert_close(
        autograd.grad(lambda y0: rest(y0)[0])(y0), np.array([1, 1, 0]) * right[0] / 3, 1e-6
    )


def test_an_undamped_or_accumulating_model_has_no_cycle():
    with pytest.raises(rka.SolverError, match="does not settle: after 4096 periods, component 1"):
        rka.steady_state(rka.jit(lambda t, y: [1 - y[0], y[0]]), [0, 0], period=1)
    spring = rka.jit(lambda t, y: [y[1], np.sin(t) - 2 * y[0]])
    with pytest.raises(rka.SolverError, match="does not settle"):
        rka.steady_state(spring, [0, 0], period=2 * np.pi)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 0}, "period is 0"),
        ({"period": [1, 2]}, "period is"),
        ({"t_eval": [1]}, "t_eval is given"),
        ({"batch": "t_span"}, "share their times"),
        ({"events": rka.Event(lambda t, y: y, terminal=True)}, "terminal"),
        ({"peroid": 1}, "Did you mean period"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rka.steady_state(lambda t, y: -y, 1.0, **options)


def test_under_jit_it_says_what_to_do():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda k: rka.steady_state(lambda t, y, k: k - y, 1.0, k).y_final)(2.0)
