"""`rkadjoint.scipy.solve_ivp` against SciPy's, and its derivatives against closed forms."""

import pickle
from inspect import signature

import jax
import numpy as np
import pytest
from scipy import integrate

from frameworks import assert_close
from rkadjoint.scipy import solve_ivp

METHODS = ["RK23", "RK45", "DOP853", "Radau", "BDF", integrate.LSODA]
TIGHT = {"rtol": 1e-9, "atol": 1e-11}


def predators(t, y, growth, death):
    dy = np.empty(2)
    dy[0] = growth * y[0] - y[0] * y[1]
    dy[1] = y[0] * y[1] - death * y[1]
    return dy


def spring(t, y):
    return [y[1], -y[0]]


def decay(t, y, k):
    return -k * y


def event(function, **attributes):
    vars(function).update(attributes)
    return function


def both(*arguments, **options):
    return solve_ivp(*arguments, **options), integrate.solve_ivp(*arguments, **options)


def assert_alike(ours, theirs, tolerance):
    assert ours.keys() == theirs.keys()
    for name in ("status", "message", "success"):
        assert ours[name] == theirs[name]
    for name in ("t", "y", "t_events", "y_events"):
        assert_close(ours[name], theirs[name], tolerance)


def test_the_signature_is_scipys():
    ours, theirs = (signature(x).parameters.values() for x in (solve_ivp, integrate.solve_ivp))
    assert [(x.name, x.kind, x.default) for x in ours] == [
        (x.name, x.kind, x.default) for x in theirs
    ]


@pytest.mark.parametrize("method", ["RK23", "RK45"])
def test_the_explicit_methods_take_scipys_own_steps(method):
    ours, theirs = both(predators, (0, 10), [1, 1], method, args=(1.5, 3), dense_output=True)
    assert_alike(ours, theirs, 1e-9)
    assert ours.nfev == theirs.nfev
    assert isinstance(ours.sol, integrate.OdeSolution)
    for t in (3, 2.5, [9.0, 1.0], np.linspace(-0.01, 10.1, 7), 10.05):
        assert_close(ours.sol(t), theirs.sol(t), 1e-8)
        assert_close(pickle.loads(pickle.dumps(ours)).sol(t), theirs.sol(t), 1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_with_events_and_dense_output(method):
    events = [event(lambda t, y: y[0], terminal=3), event(lambda t, y: y[1] - 2)]
    options = {"t_eval": np.arange(20), "events": events, "dense_output": True, **TIGHT}
    ours, theirs = both(spring, (0, 20), [1, 0], method, **options)
    assert_alike(ours, theirs, 1e-6)
    assert np.abs(ours.y_events[0][:, 0]).max() < 1e-15
    assert_close(ours.sol([0.3, 7.7]), theirs.sol([0.3, 7.7]), 1e-6)


@pytest.mark.parametrize("terminal", [False, True, 2])
@pytest.mark.parametrize("direction", [-1, 0, 1])
def test_a_condition_that_starts_at_zero_fires_there(direction, terminal):
    crossing = event(lambda t, y: y[0], direction=direction, terminal=terminal)
    assert_alike(*both(spring, (0, 7), [0, 1], t_eval=[0, 1, 5], events=crossing, **TIGHT), 1e-7)


def test_a_parabola_is_extrapolated_far_past_a_terminal_event():
    ground = event(lambda t, y: y[0], terminal=True, direction=-1)
    options = {"events": ground, "max_step": 0.01, "dense_output": True}
    found = solve_ivp(lambda t, y: [y[1], -2], (0, np.inf), [0, 1], **options)
    assert_close(found.sol(20.0), np.array([20.0 - 400, 1 - 40]), 1e-7)


ODDITIES = {
    "a number for a slope": (lambda t, y: 2.0, (0, 1), [1, 2], {}),
    "single precision": (spring, (0, 1), np.float32([1, 0]), {}),
    "columns": (lambda t, y: np.vstack([y[1], -y[0]]), (0, 1), [1, 0], {"vectorized": True}),
    "a list of rows": (spring, (0, 1), [1, 0], {"vectorized": True}),
    "backwards": (spring, (1, -2), [1, 0], {"t_eval": [0, -2]}),
    "no span": (spring, (1, 1), [1, 0], {}),
    "no times": (spring, (0, 1), [1, 0], {"t_eval": []}),
    "no absolute tolerance": (spring, (0, 1), [1, 1], {"atol": 0}),
    "given steps": (spring, (0, 1), [1, 0], {"first_step": 0.01, "max_step": 0.3}),
    "any arguments": (
        lambda t, y, n, d: d["k"] * y * len(n),
        (0, 1),
        [1],
        {"args": ("ab", {"k": 1})},
    ),
}


@pytest.mark.parametrize("name", ODDITIES)
def test_what_scipy_takes(name):
    *arguments, options = ODDITIES[name]
    assert_alike(*both(*arguments, **options), 1e-9)


def test_there_is_no_limit_on_steps_or_firings():
    found = solve_ivp(spring, (0, 3000), [1, 0], max_step=0.02, events=lambda t, y: y[0])
    assert found.success and len(found.t) > 150_000
    assert_close(found.t_events[0], np.pi * np.arange(0.5, 955), 1e-9)


@pytest.mark.parametrize("t_eval", [None, [0.5, 0.9, 1.5]])
def test_a_failure_is_a_status_with_the_states_so_far(t_eval):
    ours, theirs = both(lambda t, y: y * y, (0, 2), [1], t_eval=t_eval)
    assert (ours.status, ours.message, ours.success) == (-1, theirs.message, False)
    assert_close(ours.t[-1], theirs.t[-1], 1e-6)
    assert_close(ours.y[:, :2], theirs.y[:, :2], 1e-9)
    assert np.isfinite(ours.y).all()


MISTAKES = [
    {"y0": [[1.0]]},
    {"y0": [np.nan, 0]},
    {"t_eval": [[0.5]]},
    {"t_eval": [2.0]},
    {"t_eval": [0.5, 0.5]},
    {"args": 1.0},
    {"max_step": 0},
    {"first_step": 0},
    {"first_step": 2},
    {"atol": -1},
    {"atol": [1, 1, 1]},
    {"events": event(lambda t, y: t, terminal=1.5)},
    {"rtol": 1e-20},
    {"jac": None},
]


@pytest.mark.parametrize("mistake", MISTAKES, ids=" ".join)
def test_errors_and_warnings_are_scipys(mistake):
    raised = []
    for solver in (solve_ivp, integrate.solve_ivp):
        with pytest.raises((ValueError, TypeError, UserWarning)) as error:
            solver(**{"fun": spring, "t_span": (0, 1), "y0": [1, 0], **mistake})
        raised.append((error.type, str(error.value)))
    assert raised[0] == raised[1]


def test_a_solver_class_of_ones_own_is_refused():
    with pytest.raises(ValueError, match="whose steps rkadjoint cannot take"):
        solve_ivp(spring, (0, 1), [1, 0], type("Mine", (integrate.RK45,), {}))


@pytest.mark.parametrize("method", ["RK45", "Radau"])
def test_the_gradient_by_the_arguments_and_the_state(every_engine, method):
    def loss(x):
        found = solve_ivp(
            decay, (0, 2), x[1:], method, [1.0, 2.0], args=(x[0],), rtol=1e-7, atol=1e-9
        )
        return found.y[1, 0]

    assert_close(
        every_engine.grad(loss, [0.5, 1.0, 3.0]), np.exp(-0.5) * np.array([-3, 0, 1]), 1e-7
    )


def test_the_gradient_at_the_steps_at_an_event_and_between(backend):
    half = event(lambda t, y, k: y[0] - 0.5, terminal=True)

    def loss(x):
        options = {"events": half, "args": (x[0],), "dense_output": True, "rtol": 1e-8}
        found = solve_ivp(decay, (0, 9), [x[1]], atol=1e-10, **options)
        on_the_curve = found.y[0, 2] / found.sol(found.t[2])[0]
        return found.t[-1] + found.y[0, -1] + found.sol(0.5)[0] + on_the_curve

    k, y0 = 0.7, 2.0
    by_k = -np.log(2 * y0) / k**2 - 0.5 * y0 * np.exp(-0.5 * k)
    assert_close(backend.grad(loss, [k, y0]), np.array([by_k, 1 / (k * y0) + np.exp(-k / 2)]), 1e-6)


def test_under_jit_the_outputs_are_the_two_ends():
    def final(k):
        found = solve_ivp(decay, (0, 1), [1.0], args=(k,), **TIGHT)
        assert found.y.shape == (1, 2)
        return found.y[0, -1], found.status

    slope, status = jax.jit(jax.grad(final, has_aux=True))(2.0)
    assert_close(slope, -np.exp(-2.0), 1e-7)
    assert status == 0
