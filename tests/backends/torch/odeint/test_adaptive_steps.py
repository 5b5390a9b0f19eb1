"""The adaptive methods and their options, with torchdiffeq's callbacks to show the steps."""

import math

import pytest
import torch
import torchdiffeq

import rkadjoint as rka
from frameworks import assert_close
from neural_fields import Field, assert_like_torchdiffeq, outcome, start, tensor
from rkadjoint_torch import odeint, odeint_adjoint

TIMES = [1.0, 0.5, 0.4, -0.25]


@pytest.mark.parametrize(
    ("method", "rtol", "error"),
    [
        (None, 1e-9, 1e-7),
        ("dopri8", 1e-9, 1e-7),
        ("tsit5", 1e-9, 1e-7),
        ("bosh3", 1e-6, 1e-4),
        ("fehlberg2", 1e-6, 1e-3),
        ("adaptive_heun", 1e-4, 1e-3),
    ],
)
def test_each_method(method, rtol, error):
    times = tensor(TIMES, requires_grad=True)
    ours = outcome(odeint, Field(), times, method=method, rtol=rtol, atol=rtol, engine="framework")
    assert_close(ours, outcome(torchdiffeq.odeint, Field(), times, rtol=1e-10, atol=1e-10), error)


@pytest.mark.parametrize(
    ("method", "solve", "engine"),
    [("rodas5p", odeint_adjoint, None), ("auto", odeint, None), ("auto", odeint, "framework")],
)
def test_a_stiff_problem(method, solve, engine):
    """y' = -k (y - cos t) - sin t has the solution cos t + (y0 - 1) exp(-k t)."""
    y0, k = tensor([2.0], requires_grad=True), tensor(1e6, requires_grad=True)
    times, options = tensor([0.0, 1e-6, 10.0]), {"method": method, "rtol": 1e-6, "atol": 1e-8}
    options |= {"engine": engine} | ({} if solve is odeint else {"adjoint_params": [k]})
    ys = solve(lambda t, y: k * (t.cos() - y) - t.sin(), y0, times, **options)
    right = (times.cos() + (y0 - 1) * torch.exp(-k * times))[:, None]
    assert_close(*((x, torch.autograd.grad(x.sum(), (y0, k))) for x in (ys, right)), 1e-4)


def test_a_small_model_runs_natively_unless_it_counts_in_nfe():
    field, calls, times = Field(), [], tensor([0.0, 20.0])

    def f(t, y):
        calls.append(None)
        return field(t, y)

    odeint(f, start(), times)
    assert len(calls) < 10

    class Counting(Field):
        nfe = 0

        def forward(self, t, y):
            self.nfe += 1
            return super().forward(t, y)

    ours, theirs = Counting(), Counting()
    with torch.no_grad():
        odeint(ours, start(), times), torchdiffeq.odeint(theirs, start(), times)
    assert ours.nfe == pytest.approx(theirs.nfe, rel=0.1)


def test_a_tuple_and_options_on_the_native_engine():
    def f(t, state):
        return state[1].sum().expand(2), -state[0].sum()

    options = {"safety": 0.8, "min_step": 1e-9, "step_t": [0.7], "jump_t": torch.tensor([0.2])}
    y0, times = (torch.ones(2), torch.zeros(3)), torch.linspace(0, 1, 3)
    found = odeint(f, y0, times, options=options, engine="native")
    right = torchdiffeq.odeint(lambda t, y: (f(t, y)[0], f(t, y)[1].expand(3)), y0, times)
    assert_close(found, right, 1e-5)


def columns(steps):
    kinds, *others = zip(*steps, strict=True)
    return torch.tensor(kinds), *map(torch.stack, others)


def steps_of(solve, y0, times, **options):
    """Each call of a callback before the last step, which torchdiffeq lets run past the end."""

    def f(t, y):
        if isinstance(y, tuple):
            return -0.1 * y[0], f(t, y[1])
        return -y + 5 * torch.exp(-20 * (t - 1) ** 2)

    seen = []
    for kind, name in enumerate(("callback_step", "callback_accept_step", "callback_reject_step")):
        setattr(f, name, lambda t0, y0, dt, kind=kind: seen.append((kind, t0, y0, dt)))
    solve(f, y0, times, **options)
    return [step for step in seen if abs(step[1] - times[0]) < 1.5]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"safety": 0.6, "ifactor": 1.5, "dfactor": 0.7},
        {"min_step": 0.2},
        {"max_step": 0.05},
        {"norm": lambda error: 10 * error.abs().max()},
    ],
    ids=" ".join,
)
@pytest.mark.parametrize("method", ["dopri5", "bosh3"])
def test_the_steps_are_torchdiffeqs(method, options):
    settings = {"method": method, "rtol": 1e-5, "atol": 1e-6}
    settings["options"] = {"first_step": 0.01} | options
    for times in (tensor([0.0, 0.3, 3.0]), tensor([2.0, -1.0])):
        ours, theirs = (
            steps_of(by, tensor([[1.0, -2.0]]), times, **settings)
            for by in (odeint, torchdiffeq.odeint)
        )
        assert_close(*(columns(steps) for steps in (ours, theirs)), 1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"rtol": (1e-2, 1e-6), "atol": [1e-3, tensor([1e-9, 1e-4])]},
        {"options": {"norm": lambda parts: parts[1].abs().sum() + parts[0][0, 0].abs()}},
    ],
    ids=" ".join,
)
def test_the_steps_of_a_tuple_are_torchdiffeqs(settings):
    settings = settings | {"options": {"first_step": 0.1} | settings.get("options", {})}
    y0, times = (torch.ones(10, 10).double(), tensor([1.0, -2.0])), tensor([0.0, 9.0])
    ours, theirs = (steps_of(by, y0, times, **settings) for by in (odeint, torchdiffeq.odeint))
    assert_close(ours, theirs, 1e-5)


def test_a_tolerance_for_each_component():
    tolerances = {"rtol": tensor([1e-9, 1e-8]), "atol": tensor([[1e-9], [1e-10], [0.0]])}
    assert_like_torchdiffeq(tensor(TIMES), 1e-6, engine="framework", **tolerances)


@pytest.mark.parametrize("rtol", [0, (1e-2, 1e-9)])
def test_the_tightest_tolerance_rules(rtol):
    one, times = tensor(1.0), tensor([0.0, 1.0])
    ys, _ = odeint(lambda t, y: (-y[0], -y[1]), (one, one), times, rtol=rtol, engine="framework")
    assert_close(ys[-1], 1 / math.e, 1e-8)


@pytest.mark.parametrize("times", [[0.0, 2.0], [1.4, -3.0]])
def test_steps_land_on_step_t_and_jump_t(times):
    options = {"step_t": tensor([0.77, 0.11, 30.0]), "jump_t": tensor([0.5])}
    starts = {float(x[1]) for x in steps_of(odeint, tensor(1.0), tensor(times), options=options)}
    assert starts > {0.11, 0.5, 0.77}


def test_max_num_steps_counts_between_two_outputs():
    def f(t, y):
        return -y

    options = {"first_step": 0.125, "max_step": 0.125, "max_num_steps": 4}
    for solve in (odeint, torchdiffeq.odeint):
        solve(f, tensor(1.0), tensor([0.0, 0.5, 1.0, 1.5]), options=options)
        with pytest.raises(AssertionError, match="max_num_steps exceeded") as caught:
            solve(f, tensor(1.0), tensor([0.0, 0.5, 1.125]), options=options)
        assert isinstance(caught.value, rka.SolverError) == (solve is odeint)


def test_a_blow_up_is_an_assertion_error_too():
    with pytest.raises(AssertionError, match="underflow in dt"):
        odeint(lambda t, y: y**2, tensor(1.0), tensor([0.0, 2.0]), rtol=1e-3, engine="framework")


def test_times_are_kept_in_dtype():
    times, y0 = tensor([1.7e9, 1.7e9 + 0.5]), torch.ones(2)
    for options in ({}, {"method": "rk4", "options": {"step_size": 0.05}}):
        ys = odeint(lambda t, y: -y @ torch.eye(2), y0, times, engine="framework", **options)
        assert ys.dtype == torch.float32
        assert_close(ys[-1], math.exp(-0.5) * y0, 1e-6)
    for dtype in (torch.float32, torch.float64):
        steps = steps_of(odeint, y0, torch.tensor([0.0, 0.1]), options={"dtype": dtype})
        assert {(t0.dtype, y.dtype, dt.dtype) for _, t0, y, dt in steps} == {
            (dtype, y0.dtype, dtype)
        }


@pytest.mark.steps_over_a_jump
def test_a_jump_that_single_precision_cannot_resolve():
    def f(t, y):
        return torch.ones_like(y) * (t > 100)

    ys = odeint(f, torch.zeros(1), torch.tensor([99.0, 101.0]), engine="framework")
    assert_close(ys[-1], torch.ones(1), 1e-5)


def test_error_control_reaches_the_solver():
    """At rest the state's error is zero, and says nothing of the derivative's."""

    def gradient(**options):
        y0 = tensor(0.0, requires_grad=True)
        ys = odeint(lambda t, y: -y.sin(), y0, tensor([0.0, 5.0]), engine="framework", **options)
        return float(torch.autograd.grad(ys[-1], y0)[0])

    assert gradient() == pytest.approx(math.exp(-5), rel=1e-3)
    assert gradient(error_control="sensitivity") == pytest.approx(math.exp(-5), rel=1e-6)
    assert gradient(error_control="state") != pytest.approx(math.exp(-5), rel=1e-1)
