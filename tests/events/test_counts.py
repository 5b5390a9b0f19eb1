"""No number of switches, knots or doses turns location off; and the limits that do remain."""

import numpy as np
import pytest

import rkadjoint as rka
from frameworks import assert_close
from models import TIGHT
from rkadjoint_native import policy

pytestmark = pytest.mark.usefixtures("native")


def test_a_year_of_infusions_of_fitted_length():
    starts = 24.0 * np.arange(365)
    end = 24.0 * 365

    def f(t, y, length):
        return np.sum((t >= starts) & (t < starts + length)) - 0.02 * y

    found = rka.sensitivities(f, (0, end), 0.0, 0.5, wrt="params")
    at_stop = np.exp(-0.02 * (end - starts - 0.5))
    assert_close(found.value, 50 * np.sum(at_stop - np.exp(-0.02 * (end - starts))), 1e-5)
    assert_close(found.d_params, at_stop.sum(), 1e-5)


def test_a_table_costs_a_step_for_each_knot_whatever_max_steps_is():
    hours = np.arange(20_000.0)
    rain = np.zeros(20_000)
    rain[np.random.default_rng(0).choice(19_990, 60, replace=False) + 2] = 5.0
    found = rka.sensitivities(
        lambda t, y, share: share * np.interp(t, hours, rain), (0, 19_999), 0.0, 0.5, max_steps=50
    )
    assert_close((found.value, found.d_params), (150.0, 300.0), 1e-12)
    assert np.isin(hours, found.solution.grid).all()
    assert found.solution.stats.accepted < 20_050


@pytest.mark.parametrize("checkpoints", ["auto", "steps", 5])
def test_rows_of_a_table_to_its_very_end(checkpoints):
    rows = np.random.default_rng(1).uniform(size=300)

    def f(t, y, k):
        return rows[int(t / 0.1)] - k * y

    options = {"checkpoints": checkpoints, "max_steps": 100, **TIGHT}
    found = rka.sensitivities(f, (0, 30), 0.0, 0.2, **options)

    def closed_form(k):
        left = np.exp(-k * (30 - 0.1 * np.arange(301)))
        return rows @ np.diff(left) / k

    right = closed_form(0.2 + 1e-30j)
    assert_close((found.value, found.d_params), (right.real, right.imag * 1e30), 1e-8)


def test_three_hundred_jumps_on_the_state():
    y0 = np.linspace(2.5, 3.5, 300)
    cost = rka.Cost(terminal=lambda y0, y, level: np.sum(y))
    found = rka.sensitivities(
        lambda t, y, level: -np.where(y > level, 2.0, 0.5), (0, 2), y0, 1.0, cost=cost
    )
    assert_close((found.d_y0, found.d_params), (np.full(300, 0.25), 0.75 * 300), 1e-9)


@pytest.mark.parametrize(("count", "is_located"), [(4, True), (5, False)])
def test_both_sides_of_the_most_kinks(monkeypatch, count, is_located):
    monkeypatch.setattr(policy, "MOST_KINKS", 4)
    y0 = np.linspace(1.0, 1.5, count)
    sol = rka.solve(lambda t, y: -np.minimum(y, 0.5), (0, 4), y0)
    kinks = 2 * (y0 - 0.5)
    assert_close(sol.y_final, 0.5 * np.exp(kinks - 4), 1e-6 if is_located else 1e-3)
    assert np.isclose(sol.grid[:, None], kinks, rtol=1e-9).any(axis=0).all() == is_located


@pytest.mark.parametrize(("width", "is_located"), [(32, True), (33, False)])
def test_both_sides_of_the_widest_network(width, is_located):
    inner, outer = np.random.default_rng(0).normal(size=(2, width, 4)) / 4
    network = (lambda t, y: np.maximum(inner @ y, 0) @ outer), (0, 3), np.ones(4)
    ours = rka.solve(*network)
    theirs = rka.solve(*network, engine="framework")
    assert_close(ours.y_final, theirs.y_final, 1e-4)
    assert (ours.stats != theirs.stats) == is_located


@pytest.mark.parametrize(("rows", "is_located"), [(7, True), (8, False)])
def test_both_sides_of_the_narrowest_layer(monkeypatch, rows, is_located):
    monkeypatch.setattr(policy, "MOST_NETWORK_KINKS", 4)
    kinks = np.linspace(1.0, 2.0, rows)
    layer = np.stack([np.ones(rows), -kinks], axis=1)
    sol = rka.solve(lambda t, y: [1, 0, np.maximum(layer @ y[:2], 0).sum()], (0, 3), [0.0, 1, 0])
    assert_close(sol.y_final[2], np.sum((3 - kinks) ** 2) / 2, 1e-12 if is_located else 1e-3)
    assert np.isclose(sol.grid[:, None], kinks, rtol=1e-9).any(axis=0).all() == is_located


def test_a_jump_is_located_among_too_many_kinks(monkeypatch):
    monkeypatch.setattr(policy, "MOST_KINKS", 1)

    def f(t, y, level):
        return -np.where(y[0] > level, 2.0, 0.5) * np.maximum(np.sign(level), -y)

    found = rka.sensitivities(f, (0, 2), np.full(3, 3.0), 1.0)
    assert_close(found.d_params, np.full(3, 0.75), 1e-9)


def test_a_kept_plan_notices_that_a_kink_has_become_a_jump():
    def by_start(floor):
        f = lambda t, y: -1 - np.where(y > 0, y, floor)  # noqa: E731
        return rka.sensitivities(f, (0, 2), 1.0, **TIGHT).d_y0

    for floor in (0.0, 0.0, 0.0, 3.0):
        assert_close(by_start(floor), (1 + floor) / 2, 1e-8)


def doses_for_a_year(**options):
    doses = rka.Scheduled(12.0 * np.arange(730), lambda t, y, p, i: [y[0] + 4.5, y[1]])

    def f(t, y, ka):
        return [-ka * y[0], 2 * ka * y[0] - 0.086 * y[1]]

    return rka.solve(f, (0, 8760), [0, 0], 1.6, events=doses, **options)


def test_a_year_of_doses_needs_no_max_steps():
    trough = 9 * 1.6 / (1.6 - 0.086) / np.expm1(12 * 0.086)
    assert_close(doses_for_a_year().y_final[1], trough, 1e-5)
    assert doses_for_a_year(max_steps=10_000, throw=False).status is rka.Status.TOO_MANY_STEPS


def test_a_year_of_infusions_needs_none_either():
    def f(t, y, ka):
        return [(9.0 if t % 12 < 0.5 else 0.0) - ka * y[0], ka * y[0] - 0.086 * y[1]]

    sol = rka.solve(f, (0, 8760), [0, 0], 1.6)
    assert sol.stats.accepted > 20_000
    assert_close(sol.y_final, rka.solve(f, (0, 480), [0, 0], 1.6).y_final, 1e-5)


def test_a_model_with_switches_may_try_twice_max_steps():
    def solve(**options):
        return rka.solve(lambda t, y: [y[1], -min(y[0], 5.0)], (0, 50), [1.0, 0.0], **options)

    stats = solve().stats
    half = (stats.accepted + stats.rejected + 1) // 2
    assert solve(max_steps=half).success
    assert solve(max_steps=half - 1, throw=False).status is rka.Status.TOO_MANY_STEPS


@pytest.mark.parametrize(("end", "succeeds"), [(30, True), (3000, False)])
def test_both_sides_of_the_most_steps_that_switches_add(monkeypatch, end, succeeds):
    monkeypatch.setattr("rkadjoint._forward.ivp.MOST_STEPS_FOR_SWITCHES", 100)
    sol = rka.solve(lambda t, y: np.floor(t) * 7 / 7, (0, end), 0.0, max_steps=11, throw=False)
    assert sol.status is (rka.Status.SUCCESS if succeeds else rka.Status.TOO_MANY_STEPS)
