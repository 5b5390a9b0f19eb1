"""The members of an ensemble in SIMD lanes, against closed forms and members solved alone."""

import autograd
import numpy as np
import pytest

import rkadjoint as rka
from frameworks import BACKENDS, assert_close
from hybrid_models import falling, height
from models import PARAMS, SPAN, TIGHT, Y0, decay, observed, pendulum, running
from rkadjoint_native import _parallelism
from rkadjoint_native._operation import PROGRAMS
from rkadjoint_native._program import members as _members

MEMBERS = 7
"""The last group leaves a slot empty."""
SCALES = np.array([1.0, 0.3, 4.0, 1.1, 0.05, 9.0, 2.0])
KNOTS = np.linspace(-3, 3, 9)


@pytest.fixture
def widths(monkeypatch):
    """The width of each program for members that the test makes."""
    found = []
    make = _members.MemberProgram.__init__

    def watched(program, *arguments, **options):
        make(program, *arguments, **options)
        found.append(program.layout.width)

    monkeypatch.setattr(PROGRAMS, "items", type(PROGRAMS.items)())
    monkeypatch.setattr(_members.MemberProgram, "__init__", watched)
    return found


@pytest.fixture
def in_slots(monkeypatch, widths):
    monkeypatch.setattr("rkadjoint_native._operation.best_width", lambda members: 4)
    return widths


def relay(t, y, p):
    return [y[1], -p[0] * np.sign(y[0]) - p[1] * y[1] + p[2]]


def from_a_table(t, y, p):
    return [y[1], -p[0] * np.interp(y[0], KNOTS, np.tanh(KNOTS)) - p[1] * y[1] ** 3 + p[2]]


def ramp(t, y, p):
    return [y[1], np.where(t < p[0], p[1], -p[2] * y[0])]


def squares(y0, y, p):
    return (y**2).sum()


CASES = {
    "outputs": (
        pendulum,
        {"t_eval": np.linspace(*SPAN, 40), "cost": rka.Cost(observed=observed, running=running)},
    ),
    "few_checkpoints": (pendulum, {"checkpoints": 3, "rtol": 1e-9}),
    "whole_steps": (pendulum, {"checkpoints": "stages", "method": "dop853"}),
    "fixed_steps": (pendulum, {"dt": 0.1, "method": "rk4", "checkpoints": 2}),
    "backwards_in_time": (pendulum, {"mode": "backsolve"}),
    "moving_jumps": (ramp, {"jumps": lambda p: [p[0], 0.5 * p[0]]}),
    "switches": (relay, {}),
    "table": (from_a_table, {}),
    "bounces": (
        falling,
        {"events": rka.Event(height, lambda t, y, p: [y[0], -y[1]], direction=-1)},
    ),
    "stiff": (pendulum, {"method": "rodas5p"}),
    "some_stiff": (lambda t, y, p: [y[1], -(p[0] ** 4) * (y[1] + y[0])], {"method": "auto"}),
}


@pytest.mark.parametrize("case", CASES)
def test_each_member_goes_its_own_way(in_slots, case):
    f, options = CASES[case]
    options = {"engine": "native", "cost": rka.Cost(terminal=squares), **options}
    params = PARAMS * np.stack([SCALES, np.ones(MEMBERS), SCALES[::-1]], axis=1)
    together = rka.sensitivities(f, SPAN, Y0, params, batch="params", **options)
    assert in_slots == [4]
    assert "dt" in options or len(set(together.solution.stats.accepted)) > 1
    for k in range(MEMBERS):
        alone = rka.sensitivities(f, SPAN, Y0, params[k], **options)
        assert together.solution.stats.accepted[k] == alone.solution.stats.accepted
        assert_close(together.value[k], alone.value, 1e-11)
        assert_close(together.d_y0[k], alone.d_y0, 1e-11)
        assert_close(together.d_params[k], alone.d_params, 1e-11)


@pytest.mark.parametrize(
    ("name", "dtype", "tolerance"), [("jax", np.float64, 1e-8), ("torch", np.float32, 1e-4)]
)
def test_the_frameworks_gradient_with_own_spans(in_slots, name, dtype, tolerance):
    rates, ends = SCALES.astype(dtype), np.linspace(-0.4, 2, MEMBERS, dtype=dtype)
    options = TIGHT if dtype == np.float64 else {"rtol": 1e-6, "atol": 1e-9}

    def loss(x):
        span, named = (0.0, x["ends"]), ("params", "t_span")
        found = rka.solve(decay, span, x["y0"], x["rates"], batch=named, engine="native", **options)
        return found.y_final.sum()

    found = BACKENDS[name].grad(loss, {"y0": dtype(2), "rates": rates, "ends": ends})
    left = np.exp(-rates * ends)
    right = {"y0": left.sum(), "rates": -2 * ends * left, "ends": -2 * rates * left}
    assert_close(found, right, tolerance)
    assert in_slots == [4, 4]


def test_a_second_derivative(in_slots):
    def loss(k):
        options = {"batch": "params", "engine": "native", **TIGHT}
        return rka.solve(decay, (0, 1), 1.0, k * SCALES, **options).y_final.sum()

    curvature = autograd.grad(autograd.grad(loss))(0.5)
    assert_close(curvature, np.sum(SCALES**2 * np.exp(-0.5 * SCALES)), 1e-8)
    assert set(in_slots) == {4}


def test_a_failed_member_spoils_none_beside_it(in_slots):
    y0s = np.array([np.nan, 0.5, 2.0, -1.0, 0.0])
    options = {"batch": "y0", "engine": "native", "throw": False, **TIGHT}
    found = rka.sensitivities(lambda t, y: y**2, (0, 1), y0s, **options)
    assert found.solution.success.tolist() == [False, True, False, True, True]
    np.testing.assert_allclose(found.d_y0, [np.nan, 4, np.nan, 0.25, 1], rtol=1e-8)
    assert in_slots == [4]


@pytest.mark.falls_back
@pytest.mark.steps_over_a_jump
def test_only_a_running_member_can_leave_the_recording(in_slots):
    def f(t, y):
        if (y > 2 or y == 0) and "recorded" in repr(t):
            raise TypeError("only an ordinary call gets past here")
        return y

    # The second has finished, and the empty lanes hold zeros, while the first goes on.
    y0s, options = np.array([0.01, 1.99]), {"batch": ("y0", "t_span"), **TIGHT}
    for last_end, engine in ((1e-3, "native"), (1.0, "autograd")):
        found = rka.solve(f, (0, np.array([5.0, last_end])), y0s, **options)
        assert found.engine == engine
        assert_close(found.y_final, y0s * np.exp([5, last_end]), 1e-8)
    assert in_slots == [4]


@pytest.mark.parametrize("progress", [False, True])
def test_what_cannot_share_lanes_runs_one_at_a_time(in_slots, progress):
    def f(t, y, heights):
        return heights[0] + 0 * y if progress else np.interp(t, knots, heights) + 0 * y

    # Each member searches a table of its own.
    knots = np.linspace(0, 1, 9)
    heights = np.repeat(SCALES[:, None], knots.size, axis=1)
    options = {"engine": "native", "batch": "params"}
    assert_close(
        rka.solve(f, (0, 1), 0.0, heights, progress=progress, **options).y_final, SCALES, 1e-12
    )
    assert in_slots == [1]


@pytest.mark.parametrize(
    ("members", "size", "objectives", "shares"),
    [(64, 2, 2, True), (15, 2, 2, False), (64, 3, 3, False), (64, 200, 1, False)],
)
def test_slots_are_for_many_members_of_a_small_model(
    monkeypatch, widths, members, size, objectives, shares
):
    monkeypatch.setattr(_parallelism, "usable_cores", lambda: 1)
    cost = None if objectives == size else rka.Cost(terminal=squares)
    options = {"batch": "y0", "engine": "native", "method": "euler", "dt": 0.5, "cost": cost}
    rka.sensitivities(decay, (0, 1), np.ones((members, size)), 1.0, **options)
    assert [width > 1 for width in widths] == [shares]
