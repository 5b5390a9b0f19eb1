"""`odeint_adjoint`: which tensors get a gradient, and how much it keeps."""

from weakref import WeakKeyDictionary

import pytest
import torch
import torchdiffeq
from torch.utils._python_dispatch import TorchDispatchMode

from frameworks import assert_close
from neural_fields import Field, assert_like_torchdiffeq, start, tensor
from rkadjoint_torch import odeint_adjoint

TIMES = tensor([0.0, 0.4, 1.0])
BOTH_ENGINES = pytest.mark.parametrize("engine", ["framework", "native"])


@BOTH_ENGINES
def test_the_gradient_over_more_steps_than_checkpoints(engine):
    options = {"options": {"max_step": 0.04}, "engine": engine, "name": "odeint_adjoint"}
    assert_like_torchdiffeq(TIMES.clone().requires_grad_(), 1e-6, **options)


def test_the_keywords_of_a_backward_solve_change_nothing():
    idle = {"adjoint_rtol": 1.0, "adjoint_atol": 1.0, "adjoint_method": "euler"}
    idle["adjoint_options"] = {"norm": "seminorm"}
    y0, field = start(), Field()
    results = [odeint_adjoint(field, y0, TIMES, engine="framework", **x) for x in ({}, idle)]
    assert_close(*(torch.autograd.grad(ys.sum(), y0) for ys in results), 0)


@BOTH_ENGINES
def test_adjoint_params(engine):
    results = []
    for solve, options in ((odeint_adjoint, {"engine": engine}), (torchdiffeq.odeint_adjoint, {})):
        leaves = [tensor(0.3 + k / 7, requires_grad=True) for k in range(5)]
        listed, behind, unused, left_out, in_y0 = leaves
        derived, frozen = behind.exp(), tensor(1.0)
        ys = solve(
            lambda t, y: derived - listed * left_out * in_y0 * y,  # noqa: B023
            2 * in_y0,
            TIMES,
            adjoint_params=iter((listed, behind, unused, frozen)),
            **options,
        )
        ys.sum().backward()
        assert left_out.grad is None
        assert unused.grad == 0
        results.append([x.grad for x in (listed, behind, in_y0)])
    assert_close(*results, 1e-6)


def test_by_default_they_are_the_modules():
    class Conditioned(Field):
        def forward(self, t, y):
            return super().forward(t, y) + self.context

    field = Conditioned()
    field.context, field.spare = tensor(0.5, requires_grad=True), torch.nn.Linear(1, 1)
    with pytest.warns(UserWarning, match="List it in adjoint_params"):
        odeint_adjoint(field, start().detach(), TIMES, method="rk4").sum().backward()
    assert field.context.grad is None
    assert field.spare.weight.grad == 0
    assert field.network[0].weight.grad.all()


def test_a_plain_function_must_list_them():
    with pytest.raises(ValueError, match=r"adjoint_params=\(\)"):
        odeint_adjoint(lambda t, y: y, start(), TIMES)


def test_a_callback_of_the_backward_solve_warns():
    field = Field()
    field.callback_step_adjoint = print
    with pytest.warns(UserWarning, match="callback_step_adjoint, which will not be called"):
        odeint_adjoint(field, start(), TIMES[:1])


class PeakBytes(TorchDispatchMode):
    """Of the tensors that are made while it is active."""

    def __init__(self):
        super().__init__()
        self.alive, self.peak = WeakKeyDictionary(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if torch.is_tensor(result):
            self.alive[result.untyped_storage()] = result.untyped_storage().nbytes()
            self.peak = max(self.peak, sum(self.alive.values()))
        return result


@pytest.mark.parametrize(("batch", "width"), [(200, 8), (4, 128)], ids=["long state", "wide model"])
def test_memory_is_flat_in_the_steps(batch, width):
    network, y0 = torch.nn.Linear(width, width), torch.ones(batch, width)

    def peak(steps):
        options = {"method": "euler", "options": {"step_size": 1 / steps}, "engine": "framework"}
        options["adjoint_params"] = network.parameters()
        with PeakBytes() as memory:
            odeint_adjoint(lambda t, y: network(y).tanh(), y0, TIMES, **options).sum().backward()
        return memory.peak

    assert 16 * y0.nbytes < peak(80) < 1.1 * peak(32)


@pytest.mark.parametrize(("spare_bytes", "repeated"), [(2**27, {0}), (10**5, {1, 2, 3}), (0, {4})])
def test_only_the_steps_beyond_the_budget_are_repeated(spare_bytes, repeated, monkeypatch):
    monkeypatch.setattr("rkadjoint_torch.policy.ADJOINT_SPARE_BYTES", spare_bytes)
    network, y0, calls = torch.nn.Linear(2, 2).double(), tensor([[1.0, -0.5]]), []
    options = {"method": "rk4", "options": {"step_size": 0.25}, "engine": "framework"}

    def field(t, y):
        calls.append(None)
        return network(y).tanh()

    leaves = list(network.parameters())
    loss = odeint_adjoint(field, y0, TIMES, adjoint_params=leaves, **options).square().sum()
    calls.clear()
    found = torch.autograd.grad(loss, leaves)
    assert len(calls) / 4 in repeated
    del options["engine"]
    right = torchdiffeq.odeint(field, y0, TIMES, **options).square().sum()
    assert_close(found, torch.autograd.grad(right, leaves), 1e-12)
