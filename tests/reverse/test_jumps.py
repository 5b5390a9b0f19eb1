"""Discontinuities in f, and their times as parameters."""

import operator

import numpy as np
import pytest

import rkadjoint as rka
from frameworks import EVERY_ENGINE, assert_close
from models import SHORT_CODE, TIGHT
from rkadjoint._derivatives.modes.differentiate import MODES


def switched_off(t, y, stop):
    return rka.namespace(y).where(t < stop, -y, 0 * y)


@pytest.mark.parametrize("before", [operator.lt, operator.le])
def test_a_pulse_is_exact(route, before):
    def f(t, y, height):
        return rka.namespace(y).where(before(50, t) & before(t, 51), height, 0 * y)

    for span, area in (((0.0, 100.0), 1), ((100.0, 0.0), -1)):
        found = route(f, span, 0.0, 1.0, jumps=(50, 51))
        assert (found.value, found.params) == pytest.approx((area, area), rel=1e-13)


@pytest.mark.parametrize(
    ("every_engine", "before"),
    [*((name, operator.le) for name in EVERY_ENGINE), ("native", operator.lt)],
    indirect=["every_engine"],
)
def test_a_jump_at_an_end_has_its_derivative_from_inside(every_engine, before):
    def f(t, y, lag):
        return -0.2 * y + rka.namespace(y).where(before(lag, t) & before(t, lag + 1), 10.0, 0 * y)

    options = {"jumps": lambda lag: [lag, lag + 1], **TIGHT}
    for lag in (0.0, 4.0):
        right = 10 * np.exp(0.2 * lag) * (np.exp(-0.8) - np.exp(-1))
        found = every_engine.grad(lambda x: rka.solve(f, (0, 5), 0.0, x, **options).y_final, lag)
        assert_close(found, right, 1e-8)
        if every_engine.name == "autograd":
            found = rka.sensitivities(f, (0, 5), 0.0, lag, mode="tangent", **options)
            assert_close(found.d_params, right, 1e-8)


def test_a_switch_that_does_arithmetic_on_the_time(backend):
    def by_year(t, y, year):
        return switched_off(t + 2020, y, year)

    def by_phase(t, y, level):
        return switched_off(level, y, rka.namespace(y).cos(t))

    options = {"backend": backend.name, **TIGHT}
    found = rka.sensitivities(by_year, (0, 1), 1.0, 2020.3, jumps=lambda p: [p - 2020], **options)
    assert_close(found.d_params, -np.exp(-0.3), 1e-8)
    found = rka.sensitivities(
        by_phase, (0, 1), 1.0, 0.99, jumps=lambda p: [rka.namespace(p).acos(p)], **options
    )
    assert_close(found.d_params, np.exp(-np.arccos(0.99)) / np.sqrt(1 - 0.99**2), 1e-8)


def test_jumps_at_the_ends_at_an_output_and_outside(route):
    wrt = ("params", "t0", "t_eval")
    options = {"jumps": [2, -1, 1, 0, 1, 7], "t_eval": [1.0, 2.0], "wrt": wrt, **TIGHT}
    options |= SHORT_CODE if route.way == "jit_vmap_grad" else {}

    def f(t, y, rates):
        xp = rka.namespace(y)
        return y * xp.where(
            (t <= 0) | (t >= 2), 100 + 0 * rates[0], xp.where(t < 1, rates[0], rates[1])
        )

    found = route(f, (0.0, 2.0), 1.0, [0.5, -1.0], **options)
    early, late = np.exp(0.5), np.exp(-0.5)
    assert_close(found.params, np.array([early + late, late]), 1e-8)
    assert_close(found.t_eval, np.array([0.5 * early, -late]), 1e-8)
    assert_close(found.t0, -0.5 * (early + late), 1e-8)


@pytest.mark.parametrize("backwards", [False, True])
def test_a_switching_time_carries_its_gradient(route, backwards):
    span = (1.0, 0.0) if backwards else (0.0, 1.0)
    found = route(switched_off, span, 1.0, 0.5, jumps=lambda stop: [stop], **TIGHT)
    assert found.params == pytest.approx(np.exp(0.5) if backwards else -np.exp(-0.5), rel=1e-8)


def test_a_switching_time_listed_in_jumps(backend):
    def final(stop):
        options = TIGHT | backend.short_code
        return rka.solve(switched_off, (0, 1), 1.0, stop, jumps=(stop,), **options).y_final

    assert_close(backend.grad(final, 0.5), -np.exp(-0.5), 1e-8)
    assert_close(backend.jvp(final, 0.5, 1.0), -np.exp(-0.5), 1e-8)
    assert_close(backend.hessian(final, 0.5), np.exp(-0.5), 1e-8)


@pytest.mark.parametrize("mode", MODES)
def test_sensitivities_finds_which_parameter_is_the_switching_time(backend, mode):
    """The rate equals the time too, and an output falls on the jump."""

    def f(t, y, p):
        return p[0] * switched_off(t, y, p[1])

    cost = rka.Cost(observed=lambda ts, ys, p: ys[0] + ys[2])
    options = {"jumps": [0.5], "t_eval": [0.25, 0.5, 0.75], "cost": cost, "mode": mode, **TIGHT}
    result = rka.sensitivities(f, (0, 1), 1.0, backend.array([0.5, 0.5]), **options)
    late = -0.5 * np.exp(-0.25)
    assert_close(result.d_params, np.array([late - 0.25 * np.exp(-0.125), late]), 1e-6)


@pytest.mark.parametrize("jumps", [lambda lag: [lag, lag + 1], [0.0]], ids=["function", "numbers"])
def test_a_jump_at_the_start_is_differentiated_from_inside_the_span(every_engine, jumps):
    def f(t, y, lag):
        on = (t >= lag) & (t < lag + 1) if callable(jumps) else t >= lag
        return -0.2 * y + rka.namespace(y).where(on, 10 + 0 * y, 0 * y)

    found = rka.sensitivities(f, (0, 5), every_engine.array(0.0), 0.0, jumps=jumps, **TIGHT)
    assert_close(found.d_params, 10 * (callable(jumps) * np.exp(-0.8) - np.exp(-1)), 1e-8)


def test_a_recorded_jump_needs_no_link_to_its_parameter(native):
    def f(t, y, half):
        return switched_off(t, y, 2 * half)

    for end in (1, 1e5):
        found = rka.sensitivities(f, (0, end), 1.0, 0.25, jumps=[0.5], **TIGHT)
        assert_close(found.d_params, -2 * np.exp(-0.5), 1e-8)


@pytest.mark.parametrize("backend", ["autograd", "jax", "torch"], indirect=True)
def test_a_jump_that_depends_on_params_in_an_unknown_way_is_refused(backend):
    def f(t, y, half):
        return switched_off(t, y, 2 * half)

    with pytest.raises(ValueError, match="jumps as a function of params"):
        rka.sensitivities(f, (0, 1), backend.array(1.0), 0.25, jumps=[0.5])
    result = rka.sensitivities(
        f, (0, 1), backend.array(1.0), 0.25, jumps=lambda half: 2 * half, **TIGHT
    )
    assert_close(result.d_params, -2 * np.exp(-0.5), 1e-8)


@pytest.mark.parametrize("backend", ["autograd", "jax", "torch"], indirect=True)
def test_so_is_one_that_comes_early_in_a_long_span(backend):
    def f(t, y, half):
        return switched_off(t, y, 2 * half)

    with pytest.raises(ValueError, match="not simply one of them"):
        rka.sensitivities(f, (0, 1e5), 1.0, 0.25, jumps=[0.5], backend=backend.name)


def test_a_kink_needs_no_link(backend):
    def f(t, y, start):
        return rka.namespace(y).where(t > 2 * start, t - 2 * start, 0 * y)

    result = rka.sensitivities(f, (0, 1), backend.array(0.0), 0.25, jumps=[0.5])
    assert_close(result.d_params, -1.0, 1e-12)


def test_fixed_steps_land_on_jumps(backend):
    solution = rka.solve(
        switched_off, (0, 1), backend.array(1.0), 0.5, jumps=[0.5], method="rk4", dt=0.3
    )
    assert_close(solution.grid, np.array([0, 0.3, 0.5, 0.6, 0.9, 1]), 1e-15)
