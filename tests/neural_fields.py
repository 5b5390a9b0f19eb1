"""Models as torchdiffeq's users write them, and its functions as the oracle for ours."""

import torch
import torchdiffeq
from torch import nn

import rkadjoint_torch
from frameworks import assert_close


def tensor(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


class Field(nn.Module):
    def __init__(self, *middle):
        super().__init__()
        torch.manual_seed(0)
        self.network = nn.Sequential(nn.Linear(2, 5), nn.Tanh(), *middle, nn.Linear(5, 2)).double()

    def forward(self, t, y):
        return self.network(y) * torch.cos(t)


def start():
    return tensor([[1.0, 0.5], [-0.3, 0.8], [0.2, -1.0]], requires_grad=True)


def outcome(odeint, field, times, **options):
    """The states, the gradients, and what the solve has done to buffers and random numbers."""
    y0 = start()
    ys = odeint(field, y0, times, **options)
    leaves = [x for x in (y0, times, *field.parameters()) if x.requires_grad]
    gradients = torch.autograd.grad(ys.sin().sum(), leaves)
    return ys, gradients, list(field.buffers()), torch.rand(1)


def assert_like_torchdiffeq(times, tolerance, build=Field, name="odeint", engine=None, **options):
    """Their `odeint` is the oracle for both of ours, since it differentiates the steps too."""
    ours = outcome(getattr(rkadjoint_torch, name), build(), times, engine=engine, **options)
    assert_close(ours, outcome(torchdiffeq.odeint, build(), times, **options), tolerance)
