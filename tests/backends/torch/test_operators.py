"""Models of PyTorch's operators give what autograd does through the steps."""

import math

import pytest
import torch
from torch.nn.functional import group_norm, pdist

import rkadjoint as rka
from frameworks import BACKENDS, assert_close

tensor = BACKENDS["torch"].array


def assigned(t, y, p):
    slope = torch.tensor([1.0, 2.0], dtype=y.dtype)
    slope[0] += p[0] * y[1]
    return slope


def in_the_middle(t):
    return (t > 0.3) & (t < 0.6)


MODELS = {
    "where": lambda t, y, p: torch.where(in_the_middle(t), p * y, -y.flip(0)),
    "products": lambda t, y, p: torch.tanh(y @ torch.outer(p, y)) * torch.sin(t),
    "a matrix and its views": lambda t, y, p: (
        (torch.outer(p, torch.cat([y, p])).T @ y.sin()).view(2, 2).T @ (torch.outer(p, p) @ y)
    ),
    "pieces": lambda t, y, p: (
        torch.stack([*y.unbind()][::-1]) * torch.cat(p.split(1)) + y.max(0)[0]
    ),
    "detached": lambda t, y, p: -y.detach() * y * p * torch.tensor([1.0, 2.0]),
    "an inner gradient": lambda t, y, p: -torch.func.grad(lambda y: (p * y**4).sum())(y),
    "a branch": lambda t, y, p: p * y if in_the_middle(t) else -y,
    "a number": lambda t, y, p: p * y * math.sin(math.pi * t),
    "a list": lambda t, y, p: p * y * (0.3 < t.tolist() < 0.6),
    "a rebuilt time": lambda t, y, p: p * y * in_the_middle(torch.tensor([t, t])),
    "a mask": lambda t, y, p: -p * y[y > 0.8].sum(),
    "an assignment": assigned,
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.steps_over_a_jump
def test_against_autograd_through_the_steps(name):
    f, inputs = MODELS[name], tensor(([1.0, 0.5], [0.7, 0.4]))

    def euler(y, p):
        for t in torch.arange(8.0).double() / 8:
            y = y + f(t, y, p) / 8
        return y

    right = torch.autograd.functional.jacobian(euler, inputs)
    for lanes in (1, 2):
        found = rka.sensitivities(f, (0, 1), *inputs, method="euler", dt=1 / 8, lanes=lanes)
        assert_close((found.d_y0, found.d_params), right, 1e-13)


MIXING = torch.linspace(-1, 2, 16).double().reshape(4, 4).sin()
SPECIAL_KERNELS = {
    "group_norm trusts the order in memory": lambda t, y: MIXING @ group_norm(y, 1).T.tanh(),
    "pdist requires one": lambda t, y: -pdist((MIXING @ y).T.tanh().T).mean() * y,
    "cdist is batched wrongly": lambda t, y: -torch.cdist(y, MIXING),
    "cdist in a later branch": lambda t, y: -torch.cdist(y, MIXING) if t > 0.1 else -y,
}


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("name", SPECIAL_KERNELS)
@pytest.mark.parametrize("options", [{"lanes": 1}, {}, {"mode": "tangent"}], ids=str)
@pytest.mark.steps_over_a_jump
def test_kernels_that_need_care(name, options):
    f, y0 = SPECIAL_KERNELS[name], (3 * MIXING).cos()

    def euler(y):
        for t in (0, 0.25):
            y = y + f(t, y) / 4
        return y

    found = rka.sensitivities(f, (0, 0.5), y0, method="euler", dt=0.25, **options)
    assert_close(found.d_y0, torch.autograd.functional.jacobian(euler, y0), 1e-13)


def test_a_buffer_that_is_overwritten_before_the_backward_pass():
    scale, rate = tensor([1.0]), tensor(1.0).requires_grad_()
    final = rka.solve(lambda t, y, k: -scale * k * y, (0, 1), tensor([1.0]), rate).y_final
    scale.fill_(2.0)
    final.backward()
    assert_close(rate.grad, -math.exp(-1), 1e-5)
