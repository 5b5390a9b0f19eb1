"""States that slide along a switch, against closed forms."""

import numpy as np
import pytest

import rkadjoint as rka
from frameworks import EVERY_ENGINE, assert_close
from models import TIGHT
from rkadjoint_native import policy

NATIVE = [name for name in EVERY_ENGINE if "native" in name]


def on_a_spring(t, y, mu):
    return [y[1], -y[0] - mu * rka.namespace(y).sign(y[1])]


@pytest.mark.parametrize("every_engine", NATIVE, indirect=True)
def test_dry_friction_sticks(every_engine):
    def final(x):
        return rka.solve(on_a_spring, (0, 30), [x[0], 0.0], x[1], **TIGHT).y_final[0]

    # Each half swing takes 2 mu off the amplitude.
    x = np.array([5.0, 0.7])
    assert_close(final(every_engine.array(x)), -0.6, 1e-8)
    assert_close(every_engine.grad(final, x), np.array([1.0, -8.0]), 1e-7)


def pushed(t, v, p):
    """A block under a growing force, which first stops and then slips again."""
    friction = p[1] if v > 0 else -p[1]
    return p[0] * t - friction


def pushed_closed_form(x):
    return x[0] / 2 * (4 - x[1] / x[0]) ** 2


@pytest.mark.parametrize("method", ["dopri5", "rodas5p"])
@pytest.mark.parametrize("v0", [0.0, 0.1, -0.2])
def test_stick_and_slip(native, method, v0):
    def final(p):
        return rka.solve(pushed, (0, 4), v0, p, method=method, **TIGHT).y_final

    p = np.array([1.0, 1.5])
    assert_close(final(p), pushed_closed_form(p), 1e-8)
    assert_close(native.grad(final, p), native.grad(pushed_closed_form, p), 1e-7)


def test_the_tangent_and_the_second_derivatives_of_a_slip(native):
    def final(p):
        return rka.solve(pushed, (0, 4), 0.1, p, **TIGHT).y_final

    p = np.array([1.0, 1.5])
    assert_close(native.jvp(final, p, p), native.jvp(pushed_closed_form, p, p), 1e-7)
    assert_close(native.hessian(final, p), native.hessian(pushed_closed_form, p), 1e-6)


def test_a_tank_stays_full_through_knots_and_a_withdrawal(native):
    """It fills at 2 - 1 until t = c, overflows, loses 0.25 at t = 3, and drains from t = stop."""
    knots = np.arange(0.0, 7, 0.35)

    def tank(t, y, p):
        inflow = np.interp(t, knots, 2 + 0 * knots) * (t < p[1])
        taken = inflow if y[0] < p[0] else 0.0
        return [taken - 1, inflow - taken]

    withdrawal = rka.Scheduled([3.0], lambda t, y, p, i: [y[0] - 0.25, y[1]])
    p = np.array([1.5, 5.0])
    found = rka.sensitivities(tank, (0, 6), [0.0, 0.0], p, events=withdrawal, t_eval=[2.0, 4.0])
    assert_close(found.solution.ys[:, 0], np.full(2, 1.5), 1e-9)
    assert_close(found.value, np.array([0.5, 3.25]), 1e-9)
    assert_close(found.d_params, np.array([[1.0, 1.0], [-1.0, 1.0]]), 1e-8)


def test_sliding_along_a_circle_with_a_running_cost(native):
    def f(t, y, radius):
        push = -1.0 if y @ y > radius**2 else 1.0
        return push * y + np.array([-y[1], y[0]])

    cost = rka.Cost(running=lambda t, y, radius: 1.0 if y @ y > radius**2 else 0.0)
    found = rka.sensitivities(f, (0, 5), [2.0, 0.0], 1.0, cost=cost, **TIGHT)
    # It is outside until t = log(2 / radius), and then on each side for half of the time.
    assert_close((found.value, found.d_params), (2.5 + np.log(2) / 2, -0.5), 1e-7)
    assert_close(found.solution.y_final, np.array([np.cos(5), np.sin(5)]), 1e-7)


def test_sliding_backwards_in_time_with_a_mass(native):
    def f(t, y, p):
        return [np.sign(y[0] - p * t), 2 * y[0]]

    options = {"mass": [0.5, 2.0], "method": "rodas5p", **TIGHT}
    found = rka.sensitivities(f, (0, -2), [1.0, 0.0], 1.0, **options)
    assert_close((found.value[0], found.d_params[0]), (-2.0, -2.0), 1e-7)


def test_each_member_slides_by_itself(native):
    mu = np.linspace(0.63, 0.7, 40)
    sol = rka.solve(on_a_spring, (0, 30), [5.0, 0.0], mu, batch="params", **TIGHT)
    assert_close(sol.y_final[:, 0], 5 - 8 * mu, 1e-7)


def test_two_slides_at_once_end_in_a_status_or_a_warning(native):
    problem = (lambda t, y: 0.5 - np.sign(y - 1)), (0, 9), [2.0, 3.0]
    with pytest.raises(rka.SolverError, match="several switches at once") as caught:
        rka.solve(*problem)
    assert caught.value.status is rka.Status.SLIDING
    with pytest.warns(rka.AccuracyWarning, match="several switches at once"):
        assert_close(rka.solve(*problem, rtol=1e-2).y_final, np.ones(2), 0.3)


@pytest.mark.parametrize(("count", "status"), [(3, rka.Status.SUCCESS), (4, rka.Status.SLIDING)])
def test_both_sides_of_the_most_jumps_that_slide(native, monkeypatch, count, status):
    monkeypatch.setattr(policy, "MOST_SLIDING", 3)
    y0 = 2 + 100.0 * np.arange(count)
    assert rka.solve(lambda t, y: np.where(y > 1, -1, 2), (0, 9), y0, throw=False).status is status
