"""What fires, what does not, and what is reported."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rkadjoint as rka
from frameworks import assert_close, to_numpy
from hybrid_models import BALL, CLOSED_FORMS, bounce, falling, height, slowing
from models import TIGHT, decay


def test_scipys_events_work_as_they_are():
    def swing(t, y, rate):
        return [y[1], -rate * np.sin(y[0])]

    def bottom(t, y, rate):
        return y[0]

    def turn(t, y, rate):
        return y[1]

    bottom.direction, turn.terminal, turn.direction = -1, 2, 1
    options = {"args": (2.0,), "events": [bottom, turn], "dense_output": True, **TIGHT}
    ours, theirs = (
        solve(swing, (0, 30), [1.0, 0.1], **options) for solve in (rka.solve, solve_ivp)
    )
    assert_close((ours.t_events, ours.y_events), (theirs.t_events, theirs.y_events), 1e-8)
    assert_close((ours.t_final, ours.y_final), (theirs.t[-1], theirs.y[:, -1]), 1e-8)
    assert_close(ours.at([3.0, 0.5]), theirs.sol([3.0, 0.5]).T, 1e-8)


def test_a_jitted_event_keeps_scipys_attributes():
    def half(t, y, k):
        return y - 0.5

    half.terminal = True
    assert_close(rka.solve(decay, (0, 1), 1.0, 1.0, events=rka.jit(half)).t_final, np.log(2), 1e-6)


def test_bounces_that_pile_up(backend):
    zeno = CLOSED_FORMS["zeno_ball"]
    problem = BALL[0], zeno["span"], *backend.array((zeno["y0"], zeno["params"]))
    sol = rka.solve(*problem, events=BALL[1], throw=False)
    assert sol.status is rka.Status.TOO_MANY_EVENTS
    assert_close(sol.t_events[0][:10], np.array(zeno["event_times"]["value"]), 1e-9)
    assert_close(sol.t_final, zeno["t_zeno"], 1e-8)
    assert to_numpy(sol.y_events[0])[:, 0].min() > -1e-9
    with pytest.raises(rka.SolverError, match=r"t = 1\.354570.* piled up"):
        rka.solve(*problem, events=BALL[1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("restitution", [0.0, 0.5, 0.95])
@pytest.mark.parametrize("floor", [0.0, 100.0])
def test_a_ball_never_sinks(dtype, restitution, floor):
    event = rka.Event(lambda t, y, p: y[0] - p[2], bounce, direction=-1)
    y0, params = np.array([floor + 1, 0], dtype), np.array([9.81, restitution, floor], dtype)
    sol = rka.solve(falling, (0, 30), y0, params, events=event, throw=False)
    assert sol.status is rka.Status.TOO_MANY_EVENTS
    assert sol.y_events[0][:, 0].min() > floor - np.finfo(dtype).eps ** 0.6 * (1 + floor)


def test_more_firings_than_max_events():
    with pytest.raises(rka.SolverError, match=r"t = 5\.54003.*max_events=2 ") as caught:
        rka.solve(falling, (0, 8.5), [10.0, 0.0], (9.81, 0.8), events=BALL[1], max_events=2)
    assert caught.value.status is rka.Status.TOO_MANY_EVENTS


def test_a_grazing_contact_is_reported(backend):
    with pytest.warns(RuntimeWarning, match="grazing") as warned:
        rka.solve(
            falling, (0, 2), backend.array([0.0, 10.0]), (10.0,), events=lambda t, y: y[0] - 5
        )
    assert warned[0].filename == __file__


def test_a_condition_that_is_quicker_than_the_state():
    sol = rka.solve(lambda t, y: 0 * y, (0.01, 10), 1.0, events=lambda t, y: np.sin(20 * t) - 0.99)
    assert len(sol.t_events[0]) == 2 * 32


@pytest.mark.parametrize("backend", ["autograd", "native"], indirect=True)
@pytest.mark.parametrize("rtol", [1e-9, 1e-12])
def test_a_slow_crossing_far_from_zero(backend, rtol):
    def final(p):
        options = {"events": rka.Event(lambda t, y, p: y[0] - p[2]), "max_steps": 1000}
        return rka.solve(slowing, (0, 3), [1000.01], p, rtol=rtol, **options).y_final[0]

    assert_close(backend.grad(final, np.array([0.01, 0, 1000])), np.array([0.0, -2.0, 1.0]), 1e-5)


def test_doses_at_the_ends_and_outputs_there(backend):
    def outputs(doses):
        dose = rka.Scheduled([0.0, 1.0, 2.0, 7.0], lambda t, y, p, i: y + p[i])
        return rka.solve(
            lambda t, y, p: -y, (0, 2), 0.0, doses, events=dose, t_eval=[0, 1, 2], **TIGHT
        ).ys

    since = np.subtract.outer([0, 1, 2], [0, 1, 2, 7])
    right = np.where(since >= 0, np.exp(-np.abs(since)), 0)
    assert_close(backend.jacobian(outputs, np.ones(4)), right, 1e-9)
    assert_close(backend.jvp(outputs, np.ones(4), np.arange(4.0)), right @ np.arange(4), 1e-9)


def test_many_doses_and_values_that_only_the_events_close_over(every_engine):
    times = np.linspace(0.1, 3.9, 40)

    def final(x):
        dose = rka.Scheduled(times, lambda t, y, p, i: y + x[0] * p[i])
        stop = rka.Event(lambda t, y: t - x[1], terminal=True)
        return rka.solve(
            lambda t, y, p: -y, (0, 5), 0.0, x[2:], events=[dose, stop], **TIGHT
        ).y_final

    left = np.exp(times - 4.5)
    right = np.array([left.sum(), -2 * left.sum(), *(2 * left)])
    assert_close(every_engine.grad(final, np.array([2.0, 4.5, *np.ones(40)])), right, 1e-8)


def test_two_events_with_one_condition(eager):
    def final(threshold):
        spike = lambda t, y, c: y[0] - c  # noqa: E731
        reset = rka.Event(spike, lambda t, y: [0.0, y[1]])
        tally = rka.Event(spike, lambda t, y: [y[0], y[1] + t])
        sol = rka.solve(
            lambda t, y, c: [1.0, 0.0], (0, 2.5), [0.0, 0.0], threshold, events=[reset, tally]
        )
        return sol.y_final

    assert_close(eager.jacobian(final, 1.0), np.array([-2.0, 3.0]), 1e-9)


def test_dense_output_across_events(every_engine):
    def heights(p):
        options = {"events": BALL[1], "dense_output": True, **every_engine.short_code}
        sol = rka.solve(BALL[0], (0, 3), [p[0] / 2, 0.0], p, **options)
        return sol.at(every_engine.array([1.5, 0.5, 1.25]))[:, 0] + sol.at(p[1])[0]

    def closed_form(p):
        after = p[0] * (p[1] * 0.5 - 0.125), p[0] * (p[1] * 0.25 - 0.03125)
        return (
            rka.namespace(p).stack([after[0], p[0] * 0.375, after[1]]) + p[0] * (1 - p[1] ** 2) / 2
        )

    x = np.array([9.0, 0.9])
    assert_close(heights(every_engine.array(x)), closed_form(x), 1e-9)
    assert_close(every_engine.jacobian(heights, x), every_engine.jacobian(closed_form, x), 1e-9)


def test_dense_output_is_asked_for_within_the_span_and_never_stale(eager):
    rate = 1.0
    sol = rka.solve(lambda t, y: -rate * y, (0, 1), eager.array(1.0), dense_output=True)
    members = rka.solve(
        lambda t, y: -rate * y, (0, 1), eager.array([1.0]), dense_output=True, batch="y0"
    )
    with pytest.raises(ValueError, match=r"from 0\.0 to 1\.0"):
        sol.at(2.0)
    rate = 2.0
    assert_close(sol.at(0.5), np.exp(-0.5), 1e-6)
    with pytest.raises(ValueError, match="have changed since the solve"):
        members.at(0.5)
    with pytest.raises(ValueError, match="needs dense_output=True"):
        rka.solve(decay, (0, 1), 1.0, 1.0).at(0.5)


@pytest.mark.parametrize(
    ("events", "error", "message"),
    [
        (lambda t, y: y[0] > 0, TypeError, r"Return a number that changes sign"),
        (lambda t, y: y[:0], ValueError, "an array of one or more"),
        (rka.Event(height, lambda t, y: y[:1]), ValueError, "the new state in the shape"),
        ("ground", TypeError, "Give an rka.Event"),
    ],
)
def test_bad_events(backend, events, error, message):
    with pytest.raises(error, match=message):
        rka.solve(falling, (0, 1), backend.array([1.0, 0.0]), (1.0,), events=events)


def test_a_scheduled_action_that_forgets_its_number():
    with pytest.raises(TypeError, match=r"called as action\(t, y, params, i\)"):
        rka.solve(decay, (0, 1), 0.0, 1.0, events=rka.Scheduled([0.5], lambda t, y, k: y + k))
    dose = rka.Scheduled([0.5], lambda t, y, k, amount: y + amount)
    with pytest.raises(TypeError, match=r"args\[1\], i\)"):
        rka.solve(lambda t, y, k, amount: -k * y, (0, 1), 0.0, args=(1.0, 5.0), events=dose)


def test_what_sensitivities_cannot_follow():
    p = np.array([1.0, 0.5])
    with pytest.raises(ValueError, match="as a function of params"):
        rka.sensitivities(
            falling, (0, 1), [1.0, 0], p, events=rka.Scheduled(p[1:], lambda t, y, i: y)
        )
    with pytest.raises(ValueError, match="has no events"):
        rka.sensitivities(falling, (0, 1), [1.0, 0], p, events=height, mode="backsolve")


@pytest.mark.parametrize("mode", ["adjoint", "tangent"])
def test_a_hundred_resets_in_single_precision_compound_no_error(native, mode):
    spike = rka.Event(lambda t, y: y - 1, lambda t, y: 0 * y)
    y0, drive, end = np.float32(0), np.float32(1.5), 100.5 * np.log(3)
    options = {"events": spike, "max_events": 100, "mode": mode}
    found = rka.sensitivities(lambda t, y, drive: drive - y, (0, end), y0, drive, **options)
    # A higher start shifts the whole solution in time.
    assert_close(found.d_y0, 1 - found.value / drive, 1e-3)


# An action that changes more than the state


@pytest.mark.parametrize("toggles", [False, True])
def test_an_action_may_not_set_what_f_reads(every_engine, toggles):
    model = {"rate": 1.0}

    def switch(t, y):
        model["rate"] = 3 - model["rate"] if toggles else 2.0
        return y

    event = rka.Event(lambda t, y: t - 1, switch)
    with pytest.raises(ValueError, match=r"changes something that f reads.*component of the state"):
        rka.solve(lambda t, y: -model["rate"] * y, (0, 2), every_engine.array(1.0), events=event)


def test_nor_may_it_set_a_parameter(every_engine):
    def double(t, y, p, i):
        p["rate"] = 2 * p["rate"]
        return y

    problem = (lambda t, y, p: -p["rate"] * y), (0, 2), 1.0, every_engine.array({"rate": 1.0})
    with pytest.raises(ValueError, match=r"changes params.*component of the state"):
        rka.solve(*problem, events=rka.Scheduled([1.0], double))
