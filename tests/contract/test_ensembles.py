"""`batch=`, against closed forms and against members solved one by one."""

import jax
import numpy as np
import pytest

import rkadjoint as rka
from frameworks import BACKENDS, assert_close, to_numpy
from models import SHORT_CODE, TIGHT, decay

Y0S = np.array([[1.0, 2.0], [0.5, -1.0], [3.0, 0.25]])
RATES, ENDS = np.array([0.1, 1.0, 5.0]), np.array([0.5, -1.0, 2.0])


def quickest(backend):
    """Options that are accurate at little cost: in few steps if eager, or else in short code."""
    return TIGHT | (backend.few_steps or SHORT_CODE)


def test_each_member_has_its_own_steps_and_times(every_engine):
    y0, rates, ends = every_engine.array((Y0S, RATES, ENDS))
    times = every_engine.array(ENDS[:, None] * [0.25, 0.5])
    options = {"t_eval": times, "batch": ("y0", "params", "t_span", "t_eval"), **TIGHT}
    found = rka.solve(decay, (0.0, ends), y0, rates, **options)
    assert_close(found.ts, times, 0)
    assert_close(
        found.ys, Y0S[:, None] * np.exp(-RATES[:, None] * to_numpy(times))[..., None], 1e-8
    )
    assert to_numpy(found.success).tolist() == [True] * 3
    for k in range(3):
        alone = rka.solve(decay, (0, ENDS[k]), Y0S[k], RATES[k], **TIGHT)
        assert found.stats.accepted[k] == alone.stats.accepted
        assert_close(found.grid[k, : len(alone.grid)], alone.grid, 1e-5)
        assert np.all(to_numpy(found.grid[k, len(alone.grid) :]) == ENDS[k])


def test_derivatives_by_what_is_mapped_shared_and_closed_over(every_engine):
    def solved(x):
        def f(t, y, k):
            return -x[5] * k * y

        return rka.solve(f, (0, x[6]), x[3:5], x[:3], batch="params", **options).y_final

    def closed_form(x):
        return rka.namespace(x).exp(-x[5] * x[6] * x[:3])[:, None] * x[None, 3:5]

    def cubed(function):
        return lambda x: rka.namespace(x).sum(function(x) ** 3)

    x, options = np.array([*RATES, 1.0, 2.0, 0.3, 0.4]), quickest(every_engine)
    for name, arguments in (
        ("grad", lambda g: (cubed(g), x)),
        ("jvp", lambda g: (g, x, x[::-1])),
        ("hessian", lambda g: (cubed(g), x)),
    ):
        right = getattr(BACKENDS["autograd"], name)(*arguments(closed_form))
        function, *point = arguments(solved)
        # JAX would compile each of the operations around the solve by itself.
        function = jax.jit(function) if every_engine.name == "jax" else function
        assert_close(getattr(every_engine, name)(function, *point), right, 1e-7)


def test_sensitivities_of_a_tree_with_a_running_cost_and_moving_jumps(every_engine):
    def f(t, y, p):
        on = rka.namespace(y["a"]).where(t < p["stop"], y["a"], 0 * y["a"])
        return {"a": -on, "b": 0 * y["b"]}

    stops = np.array([0.2, 0.5, 0.7])
    y0, params = every_engine.array(({"a": RATES, "b": Y0S}, {"stop": stops}))
    cost = rka.Cost(running=lambda t, y, p: y["a"] * y["b"])
    options = {"jumps": lambda p: [p["stop"]], "batch": ("y0", "params"), "cost": cost}
    found = rka.sensitivities(f, (0, 1), y0, params, **options, **quickest(every_engine))
    area = 1 - stops * np.exp(-stops)
    assert_close(found.d_y0["a"], area[:, None] * Y0S, 1e-8)
    assert_close(
        found.d_params["stop"], (RATES * (stops - 1) * np.exp(-stops))[:, None] * Y0S, 1e-8
    )


def test_a_failed_member_spoils_no_other(every_engine):
    problem = (lambda t, y: y**2), (0, 1), every_engine.array([np.nan, 0.5, 2.0])
    options = {"batch": "y0", "rtol": 1e-8, "error_control": "state"}
    found = rka.sensitivities(*problem, throw=False, **options)
    statuses = rka.Status.INVALID_INPUT, rka.Status.SUCCESS, rka.Status.STEP_UNDERFLOW
    assert tuple(to_numpy(found.solution.status)) == statuses
    np.testing.assert_allclose(to_numpy(found.d_y0), [np.nan, 4, np.nan], rtol=1e-7)
    with pytest.raises(rka.SolverError, match=r"2 of 3 members failed\. Member 0"):
        rka.sensitivities(*problem, **options)


@pytest.mark.parametrize(
    "t_span", [[(0, 1), (0, 2)], np.array([[0, 1], [0, 2]]), (0, [1, 2]), ([0, 0], [1, 2])], ids=str
)
def test_spans_as_people_write_them(t_span):
    found = rka.solve(decay, t_span, 1.0, 1.0, batch="t_span", method="rk4", dt=1e-3)
    assert_close(found.y_final, np.exp([-1, -2]), 1e-12)


def test_whole_numbers_differ_between_members():
    found = rka.solve(lambda t, y, k: -k * y, (0, 1), 1.0, np.array([1, 2]), batch="params")
    assert_close(found.y_final, np.exp([-1, -2]), 1e-5)


@pytest.mark.parametrize(
    ("y0", "params", "batch", "message"),
    [
        (Y0S, RATES[:2], ("y0", "params"), "same number of members"),
        (Y0S, (2.0, 1.0), "params", "no leading axis of members on"),
        (Y0S, 1.0, "t_eval", "no leading axis"),
        (Y0S, 1.0, "rtol", "Give one of 'y0'"),
    ],
)
def test_bad_batches(y0, params, batch, message):
    with pytest.raises(ValueError, match=message):
        rka.solve(decay, (0, 1), y0, params, batch=batch)
