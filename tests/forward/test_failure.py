"""A failure says where and why, and leaves no plausible number behind."""

import pickle

import jax
import numpy as np
import pytest
import torch

import rkadjoint as rka
from frameworks import BACKENDS, assert_close, to_numpy
from models import TIGHT, decay
from rkadjoint._derivatives.modes.differentiate import MODES


def square(t, y, k):
    return k * y * y


def stiff(t, y):
    return -1e7 * (y - rka.namespace(y).cos(t))


def ends_at_half(t, y):
    return rka.namespace(y).sqrt(0.5 - t) + 0 * y


@pytest.mark.parametrize(
    ("f", "options", "status", "time", "remedy"),
    [
        (lambda t, y: y * y, {}, rka.Status.STEP_UNDERFLOW, 1, "blow up"),
        (stiff, {"max_steps": 500}, rka.Status.STIFF, 0, "looks stiff.*method='rodas5p'"),
        (
            lambda t, y: -y,
            {"max_steps": 3, "max_step": 1e-4},
            rka.Status.TOO_MANY_STEPS,
            0,
            "Raise max_steps",
        ),
        (ends_at_half, {}, rka.Status.NON_FINITE, 0.5, "domain of f"),
        (ends_at_half, {"dt": 0.25}, rka.Status.NON_FINITE, 0.5, "fixed steps"),
    ],
)
def test_each_cause_is_told_apart(backend, f, options, status, time, remedy):
    y0 = backend.array(1.0)
    with pytest.raises(rka.SolverError, match=f"stopped at t = .*{remedy}") as raised:
        rka.solve(f, (0, 10), y0, **options)
    error = pickle.loads(pickle.dumps(raised.value))
    assert error.status is status
    assert error.t == pytest.approx(time, abs=1e-3)
    quiet = rka.solve(f, (0, 10), y0, throw=False, **options)
    assert quiet.status is status
    assert not quiet.success
    assert np.isnan(to_numpy(quiet.y_final))


def test_only_what_was_reached_has_a_value_and_a_gradient(route):
    options = {
        "t_eval": [0.5, 2.0],
        "throw": False,
        "wrt": ("y0", "params", "t_eval"),
        "rtol": 1e-8,
    }
    early = route(square, (0.0, 2.0), 1.0, 1.0, loss=lambda ys: ys[0], **options)
    assert (early.value, early.y0, early.params, *early.t_eval) == pytest.approx(
        (2, 4, 2, 4, 0), rel=1e-6
    )
    late = route(square, (0.0, 2.0), 1.0, 1.0, loss=lambda ys: ys[1], **options)
    assert np.isnan([late.value, late.y0, late.params]).all()


@pytest.mark.parametrize("mode", MODES)
def test_no_mode_gives_a_number_after_a_failure(eager, mode):
    result = rka.sensitivities(
        square, (0, 2), eager.array(1.0), 1.0, mode=mode, throw=False, rtol=1e-3
    )
    assert not result.solution.success
    assert np.isnan(to_numpy([result.value, result.d_y0, result.d_params])).all()


def test_each_lane_fails_alone(backend):
    cost = rka.Cost(observed=lambda ts, ys, k: ys)
    options = {"cost": cost, "t_eval": [0.5, 2], "throw": False, "rtol": 1e-8}
    found = to_numpy(rka.sensitivities(square, (0, 2), backend.array(1.0), 1.0, **options).d_params)
    assert found[0] == pytest.approx(2, rel=1e-6)
    assert np.isnan(found[1])


@pytest.mark.parametrize("name", ["jax", "torch"])
def test_one_member_of_a_batch_fails_alone(name):
    """The second blows up, the third starts at NaN, and f is NaN past each one's own span."""
    framework = jax if name == "jax" else torch.func

    def final(y0, end):
        def f(t, y, end):
            return y * y + 0 * rka.namespace(y).sqrt(end + 1e-9 - t)

        solution = rka.solve(f, (0.0, end), y0, end, rtol=1e-8)
        return solution.y_final, solution.status

    members = BACKENDS[name].array(([1.0, 1.0, np.nan, 0.25], [0.5, 2.0, 1.0, 2.0]))
    slopes, statuses = to_numpy(framework.vmap(framework.grad(final, has_aux=True))(*members))
    assert list(statuses) == [0, rka.Status.STEP_UNDERFLOW, rka.Status.INVALID_INPUT, 0]
    assert_close(slopes[[0, 3]], np.array([4.0, 4.0]), 1e-6)
    assert np.isnan(slopes[1:3]).all()


@pytest.mark.parametrize("options", [{}, {"dt": 0.125}, {"controller": "odeint"}])
def test_one_nan_among_many_states_stops_the_solve_where_it_arises(backend, options):
    def rate(t, y, ends):
        return rka.namespace(y).sqrt(ends - t)

    ends = np.where(np.arange(50_000) == 3, 0.5, 2.0)
    with pytest.raises(rka.SolverError, match=r"stopped at t = 0\.5,"):
        rka.solve(rate, (0, 1), backend.array(np.ones_like(ends)), backend.array(ends), **options)


@pytest.mark.parametrize("times", [[-0.1, 0.2], [0.2, 1.5], [np.nan, 0.5]])
def test_bad_times_under_jit_are_a_status_and_nan(times):
    def loss(rate, times):
        solution = rka.solve(decay, (0, 1), 1.0, rate, t_eval=times, **TIGHT)
        return solution.ys[0], solution.status

    (value, status), slope = jax.jit(jax.value_and_grad(loss, has_aux=True))(1.0, np.array(times))
    assert status == rka.Status.INVALID_INPUT
    assert np.isnan([value, slope]).all()


def test_requests_too_big_for_memory_are_refused_with_their_size(backend):
    with pytest.raises(MemoryError, match=r"1e\+15 steps.* PB"):
        rka.solve(decay, (0, 1), backend.array(1.0), 1.0, dt=1e-15)
    with pytest.raises(MemoryError, match=r"1000000 objectives.* 8 TB"):
        rka.sensitivities(decay, (0, 1), backend.array(np.ones(10**6)), 1.0)
