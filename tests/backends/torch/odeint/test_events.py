"""`odeint_event` and `event_fn`."""

import math

import pytest
import torch
import torchdiffeq
from torch import nn

import rkadjoint_torch
from frameworks import assert_close
from neural_fields import tensor
from rkadjoint_torch import odeint, odeint_adjoint, odeint_event

ONE = tensor(1.0)


def decay(t, y):
    return -y


class Ball(nn.Module):
    def __init__(self):
        super().__init__()
        numbers = {"gravity": 9.8, "radius": 0.2, "t0": 0.5, "height": 10.0, "loss": 0.2}
        for name, value in numbers.items():
            setattr(self, name, nn.Parameter(tensor([value])))

    def forward(self, t, state):
        return state[1], -self.gravity - 0.1 * state[1], torch.zeros_like(state[2])

    def bounces(self, library, interface, count, **options):
        t, state = self.t0, (self.height, torch.zeros_like(self.height), self.radius)
        options |= {"odeint_interface": getattr(library, interface), "rtol": 1e-9, "atol": 1e-10}
        for _ in range(count):
            t, ys = library.odeint_event(self, state, t, event_fn=self.gap, **options)
            state = ys[0][-1] + 1e-7, (self.loss - 1) * ys[1][-1], ys[2][-1]
        return t, ys, torch.autograd.grad(t + state[1].sum(), list(self.parameters()))

    def gap(self, t, state):
        return state[0] - state[2]


@pytest.mark.parametrize(
    ("interface", "engine"),
    [("odeint", "native"), ("odeint", "framework"), ("odeint_adjoint", "framework")],
)
def test_a_bouncing_ball(interface, engine):
    found = Ball().bounces(rkadjoint_torch, interface, 3, engine=engine)
    assert_close(found, Ball().bounces(torchdiffeq, "odeint", 3), 1e-6)


@pytest.mark.parametrize("engine", ["framework", "native"])
def test_a_ball_in_single_precision_stops_at_the_floor(engine):
    ball = Ball().float()
    t, ys, _ = ball.bounces(rkadjoint_torch, "odeint", 3, engine=engine)
    assert t.dtype == ys[0].dtype == torch.float32
    assert_close(t, Ball().bounces(torchdiffeq, "odeint", 3)[0], 1e-6)


@pytest.mark.parametrize("options", [{}, {"method": "rk4", "options": {"step_size": 0.125}}])
@pytest.mark.parametrize("reverse_time", [False, True])
def test_the_first_of_several_conditions(reverse_time, options):
    """From y = 1 at t0, y' = -k y reaches c at t0 - log(c) / k."""
    leaves = t0, k, c = [
        tensor(x, requires_grad=True) for x in (2.0, 0.1, 1.5 if reverse_time else 0.1)
    ]

    def conditions(t, y):
        return torch.stack([t - 100, y - c, 10 - y])

    options = options | {"reverse_time": reverse_time, "engine": "framework"}
    time, ys = odeint_event(lambda t, y: -k * y, ONE, t0, event_fn=conditions, **options)
    right = t0 - c.log() / k
    assert_close((time, ys), (right, torch.stack([ONE, c])), 1e-6)
    gradients = [torch.autograd.grad(x, leaves) for x in (time + ys[1], right + c)]
    assert_close(*gradients, 1e-6)


def test_adjoint_params_do_not_limit_what_event_fn_closes_over():
    k, c = tensor(2.0, requires_grad=True), tensor(0.5, requires_grad=True)
    options = {"event_fn": lambda t, y: y - c**2, "adjoint_params": (), "engine": "framework"}
    time, _ = odeint_adjoint(lambda t, y: -k * y, ONE, tensor([0.0, 1.0]), **options)
    time.backward()
    assert k.grad is None
    assert_close(c.grad, -2 / (k * c), 1e-6)


def test_event_fn_of_odeint_looks_past_the_second_time():
    def condition(t, y):
        return y - 0.5

    ours, theirs = (
        solve(decay, ONE.float(), tensor([0.0, 1e-3]), event_fn=condition)
        for solve in (odeint, torchdiffeq.odeint)
    )
    assert [x.dtype for x in ours] == [x.dtype for x in theirs]
    assert_close(ours, (math.log(2), tensor([1.0, 0.5])), 1e-6)


@pytest.mark.parametrize("engine", ["framework", "native"])
def test_a_condition_that_drops_to_zero_at_a_last_time(engine):
    def condition(t, y):
        return torch.zeros_like(t) if t > 2 else y

    y0 = tensor(1.0, requires_grad=True)
    time, ys = odeint_event(decay, y0, tensor([0.0]), event_fn=condition, engine=engine)
    found = time, ys[-1], *torch.autograd.grad(ys[-1], y0)
    assert_close(found, (2.0, math.exp(-2), math.exp(-2)), 1e-6)


def test_a_condition_that_starts_at_zero_ends_the_solve_at_once():
    ours, theirs = (
        solve(decay, ONE, tensor(3.0), event_fn=lambda t, y: y - 1)
        for solve in (odeint_event, torchdiffeq.odeint_event)
    )
    assert_close(ours, theirs, 0)


@pytest.mark.parametrize(("name", "value"), [("interp", "cubic"), ("perturb", True)])
def test_an_option_of_the_grid_warns(name, value):
    options = {"method": "rk4", "options": {"step_size": 0.125, name: value}, "engine": "framework"}
    with pytest.warns(UserWarning, match=f"{name} is ignored with event_fn"):
        time, _ = odeint_event(decay, ONE, 0.0, event_fn=lambda t, y: y - 0.5, **options)
    assert_close(time, math.log(2), 1e-5)


def test_a_condition_that_never_fires():
    with pytest.raises(RuntimeError, match="has not changed sign"):
        odeint_event(lambda t, y: 0 * y, ONE.float(), ONE, event_fn=lambda t, y: y)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "rk4"}, ValueError, "needs step_size"),
        ({"t0": tensor([0.0, 1.0])}, ValueError, r"len\(t\) == 2"),
        ({"event_fn": lambda t, y: y > 0}, TypeError, "changes sign"),
        ({"odeint_interface": torchdiffeq.odeint_adjoint}, ValueError, "from rkadjoint_torch too"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        odeint_event(decay, ONE, **({"t0": ONE, "event_fn": lambda t, y: y - 0.5} | options))
