"""`rkadjoint.scipy.odeint` against SciPy's, and its derivatives against closed forms."""

from inspect import signature

import numpy as np
import pytest
from scipy import integrate

from frameworks import assert_close
from rkadjoint.scipy import odeint

TIMES = np.linspace(0, 4, 9)


def decay(y, t, k):
    return -k * y


def robertson(y, t):
    fast = 3e7 * y[1] ** 2
    slow = 0.04 * y[0] - 1e4 * y[1] * y[2]
    return -slow, slow - fast, fast


def test_the_signature_is_scipys():
    ours, theirs = (signature(x).parameters.values() for x in (odeint, integrate.odeint))
    assert [(x.name, x.default) for x in ours] == [(x.name, x.default) for x in theirs]


CALLS = {
    "a number for a state": ((decay, 5, TIMES, (0.3,)), {}),
    "a number for a slope": ((lambda y, t: np.cos(t), 0, TIMES), {}),
    "the time first": ((lambda t, y: [y[1], -y[0]], (1, 0), TIMES), {"tfirst": True}),
    "backwards, with repeats": ((decay, [1, 2], [0, 0, -1, -1, -2], (1,)), {}),
    "one time": ((decay, [1, 2], [3], (1,)), {}),
    "a Jacobian": ((decay, [1], TIMES, (2,), lambda y, t, k: [[-k]]), {"hmax": 0.1, "h0": 1e-3}),
    "stiff": ((robertson, [1, 0, 0], [0, 1, 1e3, 1e5]), {"atol": [1e-8, 1e-12, 1e-8]}),
    "a critical time": ((lambda y, t: abs(t - 1), 0, TIMES), {"tcrit": [1.0]}),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_states_are_scipys(name):
    arguments, options = CALLS[name]
    assert_close(odeint(*arguments, **options), integrate.odeint(*arguments, **options), 1e-6)


def test_the_full_output():
    _, ours = odeint(decay, 1.0, TIMES, (3.0,), full_output=True)
    _, theirs = integrate.odeint(decay, 1.0, TIMES, (3.0,), full_output=True)
    assert {name: np.shape(x) for name, x in ours.items()} == {
        name: np.shape(x) for name, x in theirs.items()
    }
    assert ours["message"] == theirs["message"]
    assert np.all((ours["tcur"] - ours["hu"] < TIMES[1:]) & (TIMES[1:] <= ours["tcur"]))
    assert np.all(np.diff(ours["nst"]) >= 0) and ours["nfe"][-1] > 6 * ours["nst"][-1]


def test_a_failure_warns_and_leaves_nan():
    with pytest.warns(integrate.ODEintWarning, match="Repeated error test failures"):
        found = odeint(lambda y, t: y * y, 1, [0, 0.5, 2])
    assert_close(found[1], np.array([2.0]), 1e-6)
    assert np.isnan(found[2])


def test_only_mxstep_limits_the_steps():
    arguments = (lambda y, t: [y[1], -y[0]]), [1, 0], [0, 2e4]
    assert_close(odeint(*arguments)[1, 0], np.cos(2e4), 1e-3)
    with pytest.warns(integrate.ODEintWarning, match="Excess work done"):
        odeint(*arguments, mxstep=500)


@pytest.mark.parametrize(
    "mistake", [{"y0": [[1]]}, {"t": [0, 2, 1]}, {"y0": [1, 2]}, {"t": [[0, 1]]}], ids=str
)
def test_errors_are_scipys(mistake):
    raised = []
    for solver in (odeint, integrate.odeint):
        with pytest.raises((ValueError, RuntimeError)) as error:
            solver(**{"func": lambda y, t: [-y[0]], "y0": 1, "t": [0, 1], **mistake})
        raised.append((error.type, str(error.value)))
    assert raised[0] == raised[1]


def test_the_gradient_by_the_arguments_the_state_and_the_times(every_engine):
    def loss(x):
        return odeint(decay, x[1], [0, x[2], 3], (x[0],))[1, 0]

    k, y0, t = 0.5, 2.0, 1.5
    right = np.exp(-k * t) * np.array([-t * y0, 1, -k * y0])
    assert_close(every_engine.grad(loss, [k, y0, t]), right, 1e-6)


def test_the_gradient_by_what_the_model_closes_over(backend):
    def loss(k):
        return odeint(lambda y, t: -k * y, backend.array([1.0]), [0, 1])[-1, 0]

    assert_close(backend.grad(loss, 2.0), -np.exp(-2.0), 1e-6)
