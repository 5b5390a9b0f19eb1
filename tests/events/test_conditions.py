"""Conditions are resolved; vectors of them; firings that set each other off; an endless span."""

import numpy as np
import pytest

import rkadjoint as rka
from frameworks import assert_close, to_numpy
from hybrid_models import falling, height
from models import TIGHT, decay


@pytest.mark.parametrize("radius", [0.5, 1e-4])
def test_a_shot_hits_its_target(native, radius):
    def flight(t, y, centre):
        return [y[2], y[3], 0.0, -9.81]

    hit = rka.Event(lambda t, y, centre: np.linalg.norm(y[:2] - centre) - radius, terminal=True)
    when = np.linspace(1, 5, 200)
    centres = np.stack([30 * when, 30 * when - 9.81 * when**2 / 2], axis=1)
    sol = rka.solve(flight, (0, 6), [0.0, 0.0, 30.0, 30.0], centres, events=hit, batch="params")
    assert_close(sol.t_final, when, radius / 30)


@pytest.mark.parametrize("backend", ["autograd", "native"], indirect=True)
def test_a_narrow_band_is_entered_and_left(backend):
    for centre in (0.37, 411.0, 999.9):
        band = rka.Event(lambda t, y, centre: abs(y - centre) - 1e-6)
        sol = rka.solve(lambda t, y, centre: 1.0, (0, 1000), 0.0, centre, events=band)
        assert_close(sol.t_events[0], centre + np.array([-1e-6, 1e-6]), 1e-11)


@pytest.mark.parametrize(
    ("shape", "half_width", "end"),
    [
        (lambda x: x * x - 1, 1e-3, 1000),
        (lambda x: 1 / (1 + x * x) - 0.5, 1.0, 1000),
        (lambda x: np.exp(-np.log(2) * x * x) - 0.5, 0.4, 10),
    ],
    ids=["parabola", "lorentzian", "gaussian"],
)
def test_a_smooth_band_is_entered_too(shape, half_width, end):
    band = rka.Event(lambda t, y, centre: shape((y - centre) / half_width))
    for centre in end * np.linspace(0.1, 0.9, 9):
        sol = rka.solve(lambda t, y, centre: 1.0, (0, end), 0.0, centre, events=band)
        assert_close(sol.t_events[0], centre + np.array([-half_width, half_width]), 1e-10)


def test_a_switch_on_a_narrow_parabola_is_not_stepped_over():
    sol = rka.solve(lambda t, y: [1.0, 1e3 * ((y[0] - 500) ** 2 < 1e-6)], (0, 1000), [0.0, 0.0])
    assert_close(sol.y_final[1], 2.0, 1e-8)


def test_the_switches_of_a_condition_are_located(native):
    """This one is flat on either side of its band, so no sample of it gives a hint."""
    band = rka.Event(lambda t, y, p: -1.0 if abs(y - p[1]) < 1e-3 else 1.0, terminal=True)

    def arrival(p):
        return rka.solve(lambda t, y, p: p[0], (0, 1000), 0.0, p, events=band).t_final

    p = np.array([2.0, 700.001])
    assert_close(arrival(p), 350.0, 1e-10)
    assert_close(native.grad(arrival, p), np.array([-175.0, 0.5]), 1e-9)


def test_a_step_function_warns_where_it_is_not_located(eager):
    step = rka.Event(lambda t, y: 0.0 * y if y < 0.5 else 1 + 0 * y, terminal=True)

    def arrival(k):
        return rka.solve(decay, (0, 5), 1.0, k, events=step).t_final

    assert_close(arrival(eager.array(1.0)), np.log(2), 1e-5)
    with pytest.warns(rka.AccuracyWarning, match="step function"):
        eager.grad(arrival, 1.0)


def test_a_vector_condition_resets_the_entry_that_fired(backend):
    def reset(t, y, rates, i):
        xp = rka.namespace(y)
        return y - xp.asarray(np.eye(2)[i], dtype=y.dtype)

    def solve(rates):
        spikes = rka.Event(lambda t, y: y - 1, reset, direction=1)
        options = {"events": spikes, "max_events": 8, **backend.short_code}
        return rka.solve(lambda t, y, rates: rates, (0, 2.2), [0.0, 0.0], rates, **options)

    rates = np.array([1.0, 1.6])
    assert to_numpy(solve(backend.array(rates)).i_events[0]).tolist() == [1, 0, 1, 1, 0]
    found = backend.jacobian(lambda rates: solve(rates).t_events[0][:3], rates)
    assert_close(found, np.array([[0, -1 / 1.6**2], [-1, 0], [0, -2 / 1.6**2]]), 1e-9)


def test_a_hundred_entries_with_a_traced_index(native):
    rates = np.linspace(1, 1.9, 100)

    def reset(t, y, rates, i):
        return np.where(np.arange(100) == i, 0.0, y)

    spikes = rka.Event(lambda t, y: y - 1, reset)
    sol = rka.solve(lambda t, y, rates: rates, (0, 1.02), np.zeros(100), rates, events=spikes)
    assert sol.i_events[0].tolist() == list(range(100))[::-1]
    assert_close(sol.y_final, 1.02 * rates - 1, 1e-9)


def test_entries_that_stop_together_and_the_numbers_of_doses(native):
    stop = rka.Event(lambda t, y: y - 0.5, terminal=True)
    dose = rka.Scheduled([0.2, 0.1, 9.0], lambda t, y, k, i: y)
    sol = rka.solve(decay, (0, 5), [1.0, 2.0, 1.0], 1.0, events=[stop, dose])
    assert [entries.tolist() for entries in sol.i_events] == [[0, 2], [1, 0]]
    members = rka.solve(decay, (0, 5), [[1.0, 1.0], [3.0, 1.0]], 1.0, events=stop, batch="y0")
    assert members.i_events[0].tolist() == [[0, 1], [1, -1]]


def kicked(x, across_actions, **options):
    """A kick at the time x[0] carries the state over 1, where it is set back by x[1] t."""
    kick = rka.Scheduled(x[:1], lambda t, y, p, i: y + 0.8)
    spike = rka.Event(lambda t, y: y - 1, lambda t, y: y - x[1] * t, across_actions=across_actions)
    return rka.solve(lambda t, y: -y, (0, 2), 0.5 + 0 * x[0], events=[spike, kick], **options)


def test_an_action_sets_off_an_event_that_moves_with_it(backend):
    def final(x):
        return kicked(x, True, max_events=2, **TIGHT).y_final

    def closed_form(x):
        return 0.5 * np.exp(-2) + (0.8 - x[1] * x[0]) * rka.namespace(x).exp(x[0] - 2)

    x = np.array([0.4, 1.5])
    assert_close(backend.grad(final, x), backend.grad(closed_form, x), 1e-8)
    if backend.name == "autograd":
        assert_close(backend.hessian(final, x), backend.hessian(closed_form, x), 1e-8)


def test_by_default_it_does_not_and_warns(native):
    x = np.array([0.4, 0.0])
    assert kicked(x, False).t_events[0][0] > 0.5
    with pytest.warns(rka.AccuracyWarning, match="across_actions"):
        assert kicked(x, None).t_events[0][0] > 0.5


def test_a_chain_from_the_start_to_a_stop(eager):
    def raised(k):
        return lambda t, y: y + eager.array(np.eye(3)[k])

    events = [
        rka.Event(lambda t, y: y[2] - 0.5, terminal=True, across_actions=True),
        rka.Event(lambda t, y: y[1] - 0.5, raised(2), across_actions=True),
        rka.Event(lambda t, y: y[0] - 0.5, raised(1), across_actions=True),
        rka.Scheduled([0.0], lambda t, y, p, i: raised(0)(t, y)),
    ]
    sol = rka.solve(lambda t, y: 0 * y, (0, 1), eager.array(np.zeros(3)), events=events)
    assert_close((sol.t_final, sol.y_final), (0.0, np.ones(3)), 0)


def test_events_that_set_each_other_off_for_ever(native):
    up = rka.Event(lambda t, y: y - 1, lambda t, y: -5.0, direction=1, across_actions=True)
    down = rka.Event(lambda t, y: y + 1, lambda t, y: 5.0, direction=-1, across_actions=True)
    sol = rka.solve(lambda t, y: 1.0, (0, 3), 0.0, events=[up, down], throw=False)
    assert sol.status is rka.Status.TOO_MANY_EVENTS


def test_an_endless_span(backend):
    def landing(g):
        options = {"events": rka.Event(height, terminal=True), **backend.short_code}
        return rka.solve(falling, (0, np.inf), [8.0, 0.0], g, t_eval=[1.0], **options).t_final

    assert_close(backend.grad(landing, np.ones(1)), np.array([-2.0]), 1e-9)


@pytest.mark.parametrize("options", [{}, {"method": "rk4", "dt": 0.1}, {"method": "rodas5p"}])
def test_an_endless_span_backwards(native, options):
    double = rka.Event(lambda t, y: y - 2, terminal=True)
    sol = rka.solve(decay, (0, -np.inf), 1.0, 1.0, events=double, jumps=[-0.1], **options)
    assert_close(sol.t_final, -np.log(2), 1e-5)


def test_an_endless_span_that_never_stops(native):
    with pytest.raises(ValueError, match="no event is terminal"):
        rka.solve(decay, (0, np.inf), 1.0, 1.0)
    with pytest.raises(rka.SolverError, match="no terminal event had fired"):
        rka.solve(decay, (0, np.inf), 1.0, 0.0, events=rka.Event(lambda t, y: y, terminal=True))
