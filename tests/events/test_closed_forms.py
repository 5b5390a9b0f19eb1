"""Values and derivatives of solutions with events, against closed forms."""

import numpy as np
import pytest

import rkadjoint as rka
from frameworks import EVERY_ENGINE, to_numpy
from hybrid_models import BALL, CLOSED_FORMS, MODELS, falling, height

TOLERANCES = {"rtol": 1e-10, "atol": 1e-10}


def close(found, right, tolerance=1e-7):
    scale = max(1, np.abs(right).max())
    np.testing.assert_allclose(to_numpy(found), right, rtol=0, atol=tolerance * scale)


def everything(name, declared=True, **options):
    """A function of y0 and the parameters, joined; its value there; and its Jacobian."""
    (f, events), case = MODELS[name], CLOSED_FORMS[name]
    size, parts = len(case["y0"]), ["y_final", *["y_obs_post_dose"] * ("obs" in case)]
    parts += ["event_times"] * declared
    solved = rka.solve(
        f, case["span"], start(name, np.array(case["y0"])), np.array(case["params"]), events=events
    )
    counts = [len(times) for times in solved.t_events]
    order = np.argsort(np.concatenate(solved.t_events), kind="stable")

    def results(x):
        xp, given = rka.namespace(x), {"events": events} if declared else {}
        arguments = f, case["span"], start(name, x[:size]), x[size:]
        sol = rka.solve(*arguments, t_eval=case.get("obs"), **given, **TOLERANCES, **options)
        found = [sol.y_final[:size], *([xp.reshape(sol.ys, (-1,))] if "obs" in case else [])]
        if declared:
            found.append(
                xp.concat([t[:n] for t, n in zip(sol.t_events, counts, strict=True)])[order]
            )
        return xp.concat(found)

    value = np.concatenate([case[part]["value"] for part in parts])
    jacobian = np.vstack(
        [np.hstack([case[part]["d_y0"], case[part]["d_params"]]) for part in parts]
    )
    return results, np.array(case["y0"] + case["params"], float), value, jacobian


def start(name, y0):
    """The thermostat keeps its mode in the state."""
    return rka.namespace(y0).concat([y0, 0 * y0 + 1]) if name == "thermostat" else y0


def options_for(backend, name):
    return backend.few_steps if name == "pk_bolus" else {}


def cases(*slow):
    """JAX's own engine compiles for seconds, so it takes those that are named."""
    return [
        (engine, name)
        for engine in EVERY_ENGINE
        for name in MODELS
        if name in slow or engine in ("autograd", "torch", "native")
    ]


@pytest.mark.parametrize(
    ("every_engine", "name"),
    cases("pk_bolus", "thermostat", "terminal_ground"),
    indirect=["every_engine"],
)
def test_the_adjoint(every_engine, name):
    function, x, value, jacobian = everything(name, **options_for(every_engine, name))
    close(function(every_engine.array(x)), value)
    close(every_engine.jacobian(function, x), jacobian)


@pytest.mark.parametrize(
    ("every_engine", "name"), cases("simultaneous_commuting"), indirect=["every_engine"]
)
def test_the_tangent(every_engine, name):
    function, x, _, jacobian = everything(name, **options_for(every_engine, name))
    direction = np.cos(np.arange(len(x)))
    close(every_engine.jvp(function, x, direction), jacobian @ direction)


@pytest.mark.parametrize("name", ["sign_switch", "two_crossings_in_one_step"])
def test_switches_need_not_be_declared(native, name):
    function, x, value, jacobian = everything(name, declared=False)
    close(function(x), value)
    close(native.jacobian(function, x), jacobian)
    close(native.jvp(function, x, x), jacobian @ x)


@pytest.mark.parametrize(
    "options",
    [
        {"checkpoints": "steps"},
        {"checkpoints": 2},
        {"_route": "deferred"},
        {"method": "dop853"},
        {"method": "rk4", "dt": 0.3, "checkpoints": 3},
    ],
    ids=str,
)
def test_every_policy_and_kind_of_method(backend, options):
    function, x, _, jacobian = everything("bouncing_ball", **options)
    close(backend.jacobian(function, x), jacobian)


def test_second_derivatives(every_engine):
    def solved(x):
        options = TOLERANCES | every_engine.short_code
        sol = rka.solve(
            BALL[0], (0, 2.5), x[:2], x[2:], events=BALL[1], t_eval=[1.0, 2.0], **options
        )
        return sol.y_final[0] * sol.t_events[0][0] + sol.y_events[0][0, 1] * sol.ys[1, 1]

    def closed_form(x):
        speed = (x[1] ** 2 + 2 * x[2] * x[0]) ** 0.5
        landing = (x[1] + speed) / x[2]
        final = x[3] * speed * (2.5 - landing) - x[2] * (2.5 - landing) ** 2 / 2
        return final * landing - speed * (x[3] * speed - x[2] * (2 - landing))

    x = np.array([10.0, 1.0, 9.81, 0.8])
    close(every_engine.hessian(solved, x), every_engine.hessian(closed_form, x))


@pytest.mark.parametrize("mode", ["adjoint", "tangent"])
def test_costs_and_times_up_to_a_terminal_event_backwards(backend, mode):
    def observed(ts, ys, p):
        return ys[0, 0]

    def closed_form(x):
        """Of the height and speed at t0, gravity, t0 and the first output time."""
        fall = (x[1] - (x[1] ** 2 + 2 * x[2] * x[0]) ** 0.5) / x[2]
        area = x[0] * fall + x[1] * fall**2 / 2 - x[2] * fall**3 / 6
        seen = x[0] + x[1] * (x[4] - x[3]) - x[2] * (x[4] - x[3]) ** 2 / 2
        return area + seen + (x[1] - x[2] * fall) ** 2

    cost = rka.Cost(lambda y0, y, p: y[1] ** 2, lambda t, y, p: y[0], observed)
    options = {"t_eval": [4.5, 1.0], "wrt": ("y0", "params", "t0", "t1", "t_eval"), **TOLERANCES}
    ground = rka.Event(height, terminal=True)
    y0, gravity = backend.array(([10.0, 1.0], [9.81]))
    found = rka.sensitivities(
        falling, (5, 0), y0, gravity, events=ground, cost=cost, mode=mode, **options
    )
    right = backend.grad(closed_form, np.array([10.0, 1.0, 9.81, 5.0, 4.5]))
    derivatives = to_numpy((found.d_y0, found.d_params, found.d_t0, found.d_t_eval, found.d_t1))
    close(np.concatenate(derivatives, axis=None), np.append(right, [0, 0]))
    assert np.isnan(to_numpy(found.solution.ys[1])).all()


def test_members_have_their_own_events(every_engine):
    def landings(heights):
        y0 = rka.namespace(heights).stack([heights, 0 * heights], axis=1)
        options = {"events": rka.Event(height, terminal=True), **every_engine.short_code}
        return rka.solve(falling, (0, 9), y0, (2.0,), batch="y0", **options).t_final

    heights = np.array([1.0, 4.0, 100.0])
    close(landings(every_engine.array(heights)), np.array([1, 2, 9]))
    close(every_engine.jacobian(landings, heights), np.diag([0.5, 0.25, 0]))
