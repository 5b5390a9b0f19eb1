"""Tableaus, their orders, and the control of steps."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rkadjoint as rka
from frameworks import assert_close, to_numpy
from models import PARAMS, SPAN, Y0, decay, pendulum
from rkadjoint._methods.catalogue import METHODS, find_method

ORDERS = dict(zip(METHODS, [1, 2, 2, 4, 3, 5, 5, 5, 8, 8, 7, 9], strict=True))
INTERPOLANT_ORDERS = {"bs3": 3, "dopri5": 4, "tsit5": 4, "vern7": 6, "dop853": 7, "vern9": 8}
ADAPTIVE = [name for name in METHODS if find_method(name).b_embedded is not None]


def chirp(t, y, rate):
    return [rate * (1 + t) * y[1], -rate * (1 + t) * y[0]]


@pytest.mark.parametrize("method", METHODS)
def test_the_solution_and_the_gradient_show_the_order(backend, method):
    order, rate, clock = ORDERS[method], 2.0, 1.5
    sine, cosine = np.sin(rate * clock), np.cos(rate * clock)
    errors = []
    for steps in (8, 16) if order > 6 else (32, 64):
        # Equal lengths let JAX compile once.
        grid = np.minimum(np.arange(65) / steps, 1)
        y0 = backend.array([0.0, 1.0])
        result = rka.sensitivities(chirp, (0, 1), y0, rate, method=method, grid=grid)
        value, slope = to_numpy((result.value, result.d_params / clock))
        errors.append(np.linalg.norm([value - [sine, cosine], slope - [cosine, -sine]], axis=1))
    observed_orders = np.log2(np.divide(*errors))
    assert find_method(method).order == order
    assert np.all((observed_orders > order - 0.4) & (observed_orders < order + 1))


@pytest.mark.parametrize(("method", "order"), INTERPOLANT_ORDERS.items())
def test_each_interpolant_shows_its_order(method, order):
    """Within one step, the error shrinks at least as `h ** (order + 1)`."""
    errors = []
    for h in (0.3, 0.15):
        times = np.linspace(0, h, 9)[1:-1]
        options = {"method": method, "dt": h, "t_eval": times, "engine": "framework"}
        solution = rka.solve(chirp, (0, h), [0.0, 1.0], 2.0, **options)
        assert solution.stats.accepted == 1
        angles = 2 * times + times**2
        errors.append(np.max(np.abs(solution.ys.T - [np.sin(angles), np.cos(angles)])))
    assert np.log2(errors[0] / errors[1]) > order + 0.6


@pytest.mark.parametrize(
    ("method", "bare", "interpolating"), [("dop853", 12, 15), ("vern7", 10, 12), ("vern9", 16, 20)]
)
def test_an_interpolants_own_stages_are_taken_only_for_outputs(method, bare, interpolating):
    problem = pendulum, SPAN, Y0, PARAMS
    options = {"method": method, "first_step": 0.1, "engine": "framework"}
    without = rka.solve(*problem, **options)
    outputs = rka.solve(*problem, t_eval=np.linspace(*SPAN, 200), **options)
    assert_close(outputs.grid, without.grid, 1e-9)
    tried = without.stats.accepted + without.stats.rejected
    assert without.stats[2] == bare * tried
    assert outputs.stats[2] == 1 + interpolating * tried


def test_a_step_fails_if_a_stage_of_its_interpolant_is_not_finite():
    def gapped(t, y):
        # Of the stages of a step from 0 to 1, only one of the interpolant's lies in the gap.
        return 1 + 0 * np.sqrt((t - 0.775) * (t - 0.78))

    options = {"method": "dop853", "first_step": 1.0, "t_eval": [0.5], "engine": "native"}
    solution = rka.solve(gapped, (0, 1), 0.0, **options)
    assert solution.stats.rejected > 0
    assert_close(solution.ys, np.array([0.5]), 1e-13)


def test_a_high_order_interpolant_keeps_single_precision(backend):
    times = np.linspace(0, 1, 21)
    y0 = backend.array(np.float32([0, 1]))
    solution = rka.solve(chirp, (0, 1), y0, np.float32(2), method="dop853", dt=0.2, t_eval=times)
    assert_close(to_numpy(solution.ys)[:, 0].astype(float), np.sin(2 * times + times**2), 2e-5)


@pytest.mark.parametrize("method", ["cash_karp", "dopri5", "fehlberg78"])
def test_the_odeint_controller_takes_boosts_steps(backend, method):
    def f(t, y):
        return [1.5 * y[0] - y[0] * y[1], y[0] * y[1] - 3 * y[1]]

    boost = json.loads((Path(__file__).parent / "data/boost_steps.json").read_text())[method]
    options = {"controller": "odeint", "rtol": 1e-6, "atol": 1e-6, "first_step": 1e-3}
    solution = rka.solve(f, (0, 10), backend.array([1.0, 1.0]), method=method, **options)
    assert solution.stats.accepted == {"cash_karp": 73, "dopri5": 89, "fehlberg78": 40}[method]
    assert_close(solution.grid, np.array(boost["grid"]), 1e-7)
    assert_close(solution.y_final, np.array(boost["y_final"]), 1e-9)


@pytest.mark.parametrize("method", ADAPTIVE)
@pytest.mark.parametrize("tolerance", [1e-4, 1e-8])
def test_outputs_keep_the_tolerance(method, tolerance):
    times = np.linspace(*SPAN, 41)
    right = solve_ivp(
        pendulum, SPAN, Y0, "DOP853", times, args=(PARAMS,), rtol=1e-13, atol=1e-14
    ).y.T
    solution = rka.solve(
        pendulum, SPAN, Y0, PARAMS, method=method, t_eval=times, rtol=tolerance, atol=tolerance
    )
    assert_close(solution.ys, right, 20 * tolerance)


def test_step_options_and_counts(backend):
    solution = rka.solve(decay, (0, 1), backend.array(1.0), 1.0, first_step=0.01, max_step=0.125)
    steps = np.diff(to_numpy(solution.grid))
    assert steps[0] == 0.01
    assert steps.max() == pytest.approx(0.125)
    assert solution.stats == (len(steps), 0, 1 + 6 * len(steps))
    assert solution.ts is solution.ys is None
    assert solution.success


def test_an_earlier_grid_repeats_the_solve(backend):
    first = rka.solve(pendulum, SPAN[::-1], *backend.array((Y0, PARAMS)))
    again = rka.solve(pendulum, SPAN[::-1], *backend.array((Y0, PARAMS)), grid=first.grid)
    assert_close(again.grid, first.grid, 0)
    assert_close(again.y_final, first.y_final, 1e-14)


def test_atol_for_each_component(backend):
    y0, rates = backend.array(([1.0, 1e-12], [0.1, 9.0]))
    blind = rka.solve(decay, (0, 1), y0, rates, atol=[1e-9, 1e-9])
    seeing = rka.solve(decay, (0, 1), y0, rates, atol=[1e-9, 1e-24])
    assert abs(float(seeing.y_final[1]) / 1e-12 / np.exp(-9) - 1) < 1e-4
    assert abs(float(blind.y_final[1]) / 1e-12 / np.exp(-9) - 1) > 1e-2


@pytest.mark.falls_back
def test_a_controller_object(backend):
    class NeverGrows:
        def step_factor(self, xp, error, previous_error, order, error_order):
            return xp.where(error > 1, 0.5, 1.0)

    solution = rka.solve(
        decay, (0, 1), backend.array(1.0), 1.0, controller=NeverGrows(), first_step=1 / 16
    )
    assert_close(solution.grid, np.arange(17) / 16, 0)


def test_a_frozen_controller_with_its_own_norm_is_compiled(native):
    class FirstComponent:
        frozen = True

        def step_factor(self, xp, error, previous_error, order, error_order):
            return xp.minimum(0.9 * error**-0.2, 5.0)

        def norm(self, xp, scaled):
            return xp.abs(scaled[0])

    alone, both = (
        rka.solve(decay, (0, 1), np.ones(len(rates)), np.array(rates), controller=FirstComponent())
        for rates in ([1.0], [1.0, 9.0])
    )
    assert both.engine == "native"
    assert_close(both.grid, alone.grid, 1e-12)


@pytest.mark.parametrize(
    ("name", "same"), [("RK45", "dopri5"), ("rk23", "bs3"), ("Tsit5", "tsit5")]
)
def test_names_in_any_case(name, same):
    assert find_method(name) is find_method(same)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"a": [[0.5, 0], [0.5, 0]], "b": [0, 1]}, "implicit"),
        ({"a": [[0.5]], "b": [0.2, 0.9]}, "sum to 1"),
        ({"a": [[0.5]], "b": [0, 1], "c": [0, 0.6]}, "rows of a sum"),
        ({"a": [[0.5]], "b": [0, 1], "order": 3}, "have order 2"),
        ({"a": [[0.5]], "b": [0, 1], "b_embedded": [0, 1]}, "estimate would be zero"),
        ({"a": [[0.5]], "b": [0, 0, 0, 1]}, "4 stages"),
        ({"a": [[np.nan]], "b": [0, 1]}, "finite"),
        ({"a": [[0.5]], "b": [0, 1], "interpolant": [[1], [0]]}, "does not end"),
    ],
)
def test_a_bad_tableau_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        rka.Tableau(**arguments)
