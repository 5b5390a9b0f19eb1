"""Times are exact: at the ends of the span, on an output, and in single precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rkadjoint as rka
from frameworks import assert_close
from models import TIGHT

SPELLINGS = {
    "t > lag": lambda t, lag: 1.0 if t > lag else 0.0,
    "t >= lag": lambda t, lag: 1.0 if t >= lag else 0.0,
    "t < lag": lambda t, lag: 0.0 if t < lag else 1.0,
    "lag - t >= 0": lambda t, lag: np.where(lag - t >= 0, 0.0, 1.0),
    "heaviside": lambda t, lag: np.heaviside(t - lag, 0.5),
    "floor": lambda t, lag: np.floor((t - lag) / 10) + 1,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_switch_at_an_end_has_its_derivative_from_inside(native, spelling):
    def f(t, y, lag):
        return SPELLINGS[spelling](t, lag) - y

    for lag, by_t0, by_t1 in ((0.0, -np.exp(-2), np.exp(-2)), (2.0, 0.0, 0.0)):
        found = rka.sensitivities(f, (0, 2), 0.0, lag, wrt=("params", "t0", "t1"), **TIGHT)
        right = 1 - np.exp(lag - 2), -np.exp(lag - 2), by_t0, by_t1
        assert_close((found.value, found.d_params, found.d_t0, found.d_t1), right, 1e-8)


@pytest.mark.parametrize(("spelling", "mode"), [("t > lag", "adjoint"), ("t >= lag", "tangent")])
def test_so_has_one_that_is_not_affine_in_the_time(spelling, mode):
    def f(t, y, square):
        return SPELLINGS[spelling](t * t, square) - y

    found = rka.sensitivities(f, (1, 2), 0.0, 4.0, wrt=("params", "t1"), mode=mode, **TIGHT)
    assert_close((found.value, found.d_params, found.d_t1), (0.0, -0.25, 0.0), 1e-9)


@pytest.mark.parametrize(("power", "mode"), [(1, "tangent"), (2, "adjoint")])
def test_so_has_one_in_a_dae_which_ends_on_the_branch_that_led_there(power, mode):
    def f(t, y, lag):
        clock = t if power == 1 else t * t
        return [y[1], y[1] - (1.0 if clock < lag else 3.0)]

    options = {"mass": [1, 0], "method": "rodas5p", "mode": mode}
    found = rka.sensitivities(f, (0, 1), [0.0, 1.0], 1.0, **options)
    assert_close(found.value, np.ones(2), 1e-9)
    assert_close(found.d_params, np.array([-2 / power, 0.0]), 1e-9)


@pytest.mark.parametrize("mode", ["adjoint", "tangent"])
def test_a_daily_lag_of_zero(native, mode):
    def f(t, y, lag):
        return (1.0 if lag <= t % 24 < lag + 1 else 0.0) - 0.1 * y

    # A negative lag would cut the pulses short, so the derivative from below is another.
    with pytest.warns(rka.AccuracyWarning, match="came at one time"):
        found = rka.sensitivities(f, (0, 70), 0.0, 0.0, mode=mode, **TIGHT)
    assert_close(found.d_params, 0.1 * found.value, 1e-8)


def test_a_square_wave_from_its_edge(native):
    def f(t, y, lag):
        return 0.0 if np.sin(t - lag) < 0 else 1.0

    assert_close(rka.sensitivities(f, (0, 2), 0.0, 0.0).d_params, -1.0, 1e-9)


def test_a_start_that_moves_with_its_switch(native):
    def final(start):
        return rka.solve(lambda t, y, start: (t >= start) - y, (start, 2), 0.0, start).y_final

    assert_close(native.grad(final, 0.5), -np.exp(-1.5), 1e-5)


def test_a_bolus_and_an_infusion_share_a_lag_of_zero(native):
    bolus = rka.Scheduled(lambda lag: [lag], lambda t, y, lag, i: y + 1)
    found = rka.sensitivities(
        lambda t, y, lag: (t > lag) - 0.3 * y, (0, 4), 0.0, 0.0, events=bolus, **TIGHT
    )
    assert_close(found.d_params, -0.7 * np.exp(-1.2), 1e-8)


def test_a_switch_that_rounds_the_time(native):
    found = rka.sensitivities(lambda t, y, year: 1.0 * (t + 2020 >= year), (0, 1), 0.0, 2020.001)
    assert_close((found.value, found.d_params), (0.999, -1.0), 1e-11)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_event_on_the_time_lands_on_it(backend, dtype):
    times = np.array([0.1, 7.0, 10.0], dtype)
    events = [
        rka.Event(lambda t, y, k=k: t - float(times[k]), lambda t, y: y + 1) for k in range(3)
    ]
    y0 = backend.array(np.zeros((), dtype))
    options = {"events": events, "t_eval": times, "max_events": 1, **backend.short_code}
    sol = rka.solve(lambda t, y: 0 * y, (0, 30), y0, **options)
    assert [float(t[0]) for t in sol.t_events] == times.tolist()
    assert_close(sol.ys, np.array([1, 2, 3], dtype), 0)


@pytest.mark.parametrize("action", [None, lambda t, y: [y[0], -y[1] / 2]])
def test_dense_output_at_a_terminal_event_is_the_final_state(native, action):
    def speeds(k):
        ground = rka.Event(lambda t, y: y[0], action, terminal=True)
        f = lambda t, y, k: [y[1], -9.8 - k * y[1]]  # noqa: E731
        sol = rka.solve(f, (0, 50), [10.0, 3.0], k, events=ground, dense_output=True, **TIGHT)
        return rka.namespace(k).stack([sol.at(sol.t_final)[1], sol.y_final[1]])

    for pair in (speeds(0.1), native.jacobian(speeds, 0.1)):
        assert_close(pair[0], pair[1], 1e-7)


def test_a_relay_in_single_precision_keeps_its_energy(native):
    y0 = np.array([1, 0], np.float32)
    x, v = rka.solve(lambda t, y: [y[1], -np.sign(y[0])], (0, 2000), y0).y_final
    assert abs(abs(x) + v * v / 2 - 1) < 5e-3


def test_so_does_a_declared_one_where_even_the_times_are_in_single_precision():
    def relay(t, y):
        return jnp.stack([y[1], -jnp.sign(y[0])])

    options = {"events": rka.Event(lambda t, y: y[0]), "max_steps": 10**5, "engine": "framework"}
    with jax.enable_x64(False):
        x, v = np.asarray(rka.solve(relay, (0, 2000), jnp.array([1.0, 0.0]), **options).y_final)
    assert abs(abs(x) + v * v / 2 - 1) < 2e-2


def test_a_pulse_train_in_single_precision_keeps_its_area(native):
    sol = rka.solve(lambda t, y: 1.0 * (t % 2 < 0.5), (0, 4000), np.float32(0))
    assert_close(sol.y_final, np.float32(1000), 1e-5)


def test_a_valve_in_a_dae(native):
    def f(t, y, level):
        return [y[1], y[1] + np.where(y[0] > level, 2.0, 0.5), y[2] - np.where(y[1] < -1, 3.0, 4.0)]

    options = {"mass": [1, 0, 0], "method": "rodas5p", "t_eval": [0.5, 1.5]}
    opening = rka.Event(lambda t, y: y[2] - 3.5)
    found = rka.sensitivities(f, (0, 2), [3.0, 0.0, 0.0], 1.0, events=opening, **options)
    assert_close(found.solution.ys, np.array([[2, -2, 3], [0.75, -0.5, 4]]), 1e-9)
    assert_close(found.solution.t_events[0], np.ones(1), 1e-9)
    assert_close(found.d_params, np.array([0.75, 0, 0]), 1e-9)


def test_a_diode_in_a_dae(native):
    def rectifier(t, y, load):
        return [y[1] - y[0] / load, y[1] - np.maximum(5 * (np.sin(t) - y[0]), 0)]

    def reduced(t, v, load):
        return np.maximum(5 * (np.sin(t) - v), 0) - v / load

    options = {"wrt": "params", "rtol": 1e-9, "atol": 1e-11}
    found = rka.sensitivities(
        rectifier, (0, 20), [0, 0], 4.0, mass=[1, 0], method="rodas5p", **options
    )
    right = rka.sensitivities(reduced, (0, 20), 0.0, 4.0, **options)
    assert_close((found.value[0], found.d_params[0]), (right.value, right.d_params), 1e-6)


@pytest.mark.parametrize("mode", ["adjoint", "tangent"])
def test_outputs_after_a_terminal_event_have_a_derivative_of_zero_in_each_mode(every_engine, mode):
    stop = rka.Event(lambda t, y, k: y - 0.75, terminal=True)
    options = {"t_eval": [0.2, 0.8], "cost": "ys", "events": stop, "mode": mode}
    y0, k = every_engine.array(1.0), every_engine.array(0.5)
    found = rka.sensitivities(lambda t, y, k: -k * y, (0, 1), y0, k, **options)
    assert_close(found.d_params, np.array([-0.2 * np.exp(-0.1), 0.0]), 1e-5)
