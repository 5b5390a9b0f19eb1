"""Events, doses, switches and dense output under PyTorch's transforms, against closed forms."""

import pytest
import torch
from torch import nn
from torch.autograd.functional import hessian, jacobian

import rkadjoint as rka
from frameworks import BACKENDS, assert_close
from rkadjoint_torch._lockstep import ensemble
from rkadjoint_torch._lockstep.summing import NeedsEachMember

tensor = BACKENDS["torch"].array
X = tensor([3.0, 9.0, 0.2, 0.7, 0.5, 1.1])
MEMBERS = torch.stack([X, X * tensor([1.2, 0.9, 0.5, 1.1, 2.0, 1.05])])
END = 1.3
engines = pytest.mark.parametrize("engine", ["native", "framework"])


def bounced(x, **options):
    """Each number but the first is closed over by one function alone."""
    height, gravity, floor, restitution, kick, when = x.unbind()
    bounce = rka.Event(
        lambda t, y: y[0] - floor,
        lambda t, y: torch.stack([y[0], -restitution * y[1]]),
        direction=-1,
    )
    push = rka.Scheduled(when[None], lambda t, y, i: torch.stack([y[0], y[1] + kick]))
    y0 = torch.stack([height, 0 * height])
    options = {"events": [bounce, push], "max_events": 2, "method": "bs3", **options}
    sol = rka.solve(lambda t, y: torch.stack([y[1], -gravity]), (0, END), y0, **options)
    return sol.y_final[0] + sol.t_events[0][0] * sol.y_events[1][0, 1]


def closed_form(x):
    height, gravity, floor, restitution, kick, when = x.unbind()
    landing = (2 * (height - floor) / gravity).sqrt()
    speed, flight = restitution * gravity * landing, END - landing
    final = floor + speed * flight - gravity * flight**2 / 2 + kick * (END - when)
    return final + landing * (speed - gravity * (when - landing))


def backward(g, x):
    x = x.clone().requires_grad_()
    g(x).sum().backward()
    return x.grad


TRANSFORMS = {
    "backward": lambda g: backward(g, X),
    "grad": lambda g: torch.func.grad(g)(X),
    "jvp": lambda g: torch.func.jvp(g, (X,), (X.cos(),)),
    "double backward": lambda g: torch.autograd.functional.vhp(g, X, X.cos()),
    "hessian": lambda g: torch.func.hessian(g)(X),
    "vmap": lambda g: torch.func.vmap(g)(MEMBERS),
    "vmap of grad": lambda g: torch.func.vmap(torch.func.grad(g))(MEMBERS),
    "backward of vmap": lambda g: backward(torch.func.vmap(g), MEMBERS),
}


@pytest.fixture(autouse=True)
def _never_the_loop(monkeypatch):
    monkeypatch.setattr(ensemble, "CANNOT_BATCH", (NeedsEachMember,))


@engines
@pytest.mark.parametrize("name", TRANSFORMS)
def test_values_that_only_a_condition_an_action_or_a_time_uses(name, engine):
    found = TRANSFORMS[name](lambda x: bounced(x, engine=engine))
    assert_close(found, TRANSFORMS[name](closed_form), 1e-9)


def test_compiled_steps_between_events(monkeypatch):
    kernels = []
    monkeypatch.setattr(torch, "compile", lambda function, **_: kernels.append(1) or function)
    found = backward(lambda x: bounced(x, engine="framework", compile=True), X)
    assert_close(found, backward(closed_form, X), 1e-9)
    assert kernels


class Ball(nn.Module):
    def __init__(self):
        super().__init__()
        self.gravity, self.floor, self.restitution = (nn.Parameter(x.clone()) for x in X[1:4])

    def forward(self, t, y):
        return torch.stack([y[1], -self.gravity])

    def clearance(self, t, y):
        return y[0] - self.floor

    def bounce(self, t, y):
        return torch.stack([y[0], -self.restitution * y[1]])


@engines
def test_a_batch_that_shares_a_module_and_has_dense_output(engine):
    ball, heights = Ball(), tensor([3.0, 4.0, 50.0]).requires_grad_()
    y0 = torch.stack([heights, 0 * heights], 1)
    options = {"batch": "y0", "dense_output": True, "engine": engine, "method": "bs3"}
    event = rka.Event(ball.clearance, ball.bounce, direction=-1)
    found = rka.solve(ball, (0, END), y0, events=event, **options).at(1.2)[:, 0]

    landing = (2 * (heights - ball.floor) / ball.gravity).sqrt()
    flight, speed = 1.2 - landing, ball.restitution * ball.gravity * landing
    after = ball.floor + speed * flight - ball.gravity * flight**2 / 2
    right = torch.where(flight > 0, after, heights - ball.gravity * 1.2**2 / 2)
    inputs = heights, *ball.parameters()
    assert_close(
        *((y, torch.autograd.grad(y.square().sum(), inputs)) for y in (found, right)), 1e-9
    )


@engines
def test_dense_output_by_its_time_and_what_f_closes_over(engine):
    def value(x):
        options = {"dense_output": True, "engine": engine, "method": "bs3"}
        return rka.solve(lambda t, y: x[0] * t + 0 * y, (0, 2), x[1], **options).at(x[2])

    def right(x):
        return x[1] + x[0] * x[2] ** 2 / 2

    for transform in (backward, lambda g, x: torch.func.grad(g)(x), hessian):
        assert_close(transform(value, X[3:]), transform(right, X[3:]), 1e-9)


@pytest.mark.parametrize("options", [{}, {"engine": "framework", "checkpoints": 1}], ids=str)
def test_an_action_draws_and_counts_once_at_each_firing(options):
    def action(t, y):
        calls.add_(1)
        return y * torch.rand((), dtype=y.dtype) * gain

    torch.manual_seed(0)
    calls, gain = torch.zeros(()), tensor(2.0).requires_grad_()
    problem = (lambda t, y: 0 * y), (0, 1), tensor(1.0)
    event = rka.Event(lambda t, y: (t - 0.2) * (t - 0.7), action)
    final = rka.solve(*problem, events=event, dt=0.5, **options).y_final
    found = final, torch.autograd.grad(final, gain)[0], torch.rand(1), calls
    torch.manual_seed(0)
    product = torch.rand((), dtype=final.dtype) * torch.rand((), dtype=final.dtype)
    assert_close(found, (4 * product, 4 * product, torch.rand(1), torch.tensor(2.0)), 1e-14)
    with pytest.raises(ValueError, match="Draw its noise beforehand"):
        rka.sensitivities(*problem, events=event, **options)


KINKS = {
    "minimum": lambda y, c: torch.minimum(y, c),
    "clamp": lambda y, c: y.clamp(max=c),
    "relu": lambda y, c: y - (y - c).relu(),
    "amin": lambda y, c: torch.stack([y, c]).amin(),
    "min over an axis": lambda y, c: torch.stack([y, c]).min(0).values,
    "a branch": lambda y, c: c if y > c else y,
}


@pytest.mark.parametrize("name", KINKS)
def test_kinks_are_located(name):
    def final(p):
        k, c = p.unbind()
        return rka.solve(
            lambda t, y: -k * KINKS[name](y, c), (0, 5), 1.0 + 0 * k, rtol=1e-9
        ).y_final

    p = tensor([0.9, 0.3])
    right = jacobian(lambda p: p[1] * torch.exp(-5 * p[0] + (1 - p[1]) / p[1]), p)
    assert_close(backward(final, p), right, 1e-6)


@pytest.mark.parametrize("name", ["backward", "jvp", "vmap of grad"])
def test_a_switch_on_the_state_is_located(name):
    def final(x):
        def f(t, y):
            return torch.where(y > x[2], -x[1], -x[3])

        return rka.solve(f, (0, 1), x[0]).y_final

    def right(x):
        return x[2] - x[3] * (1 - (x[0] - x[2]) / x[1])

    assert_close(TRANSFORMS[name](final), TRANSFORMS[name](right), 1e-9)


def test_the_seams_of_smooth_functions_are_not():
    def f(t, y):
        x, layers = y - 0.4, nn.functional
        smooth = x.sigmoid() + layers.softplus(60 * x) / 60 + layers.silu(x) + layers.mish(x)
        smooth = smooth + layers.logsigmoid(x) + x.logaddexp(-x) + x.sinc() + x.softmax(0)
        return -(smooth + x.logsumexp(0) + layers.normalize(x + 9, dim=0)) * y.new_tensor([1, 2])

    native, framework = (
        rka.solve(f, (0, 0.3), tensor([0.9, 1.0]), engine=engine).stats
        for engine in ("native", "framework")
    )
    assert native == framework
