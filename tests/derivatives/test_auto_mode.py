"""`mode="auto"` takes the tangent where that is less work, and the model has one."""

import autograd.extend
import jax
import numpy as np
import pytest
import torch

import rkadjoint as rka
from frameworks import BACKENDS, assert_close
from models import decay
from rkadjoint._derivatives.modes.differentiate import MODES

TIMES = np.linspace(0, 1, 30)
SLOPES = -TIMES * np.exp(-TIMES)


@pytest.fixture
def modes(monkeypatch):
    """The modes that run. Programs are traced anew, so that each of them is seen."""
    seen = []
    for name, mode in MODES.items():
        monkeypatch.setitem(
            MODES, name, lambda x, name=name, mode=mode: seen.append(name) or mode(x)
        )
    monkeypatch.setattr("rkadjoint._plan.plan.Plan.operation_key", property(lambda _: object()))
    return seen


def test_a_tall_jacobian_is_taken_by_the_tangent(backend, modes):
    y0 = backend.array(1.0)
    found = rka.sensitivities(decay, (0, 1), y0, 1.0, t_eval=TIMES, cost="ys", **backend.short_code)
    assert set(modes) == {"tangent"}
    assert_close(found.d_params, SLOPES, 1e-4)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"cost": rka.Cost(observed=lambda ts, ys, p: ys)}, "tangent"),
        ({"cost": rka.Cost(observed=lambda ts, ys, p: ys.sum())}, "adjoint"),
        ({"cost": "ys", "wrt": ("params", "t_eval")}, "adjoint"),
        ({"cost": "ys", "checkpoints": 4}, "adjoint"),
    ],
)
def test_the_choice_follows_the_counts(native, modes, options, expected):
    rka.sensitivities(decay, (0, 1), 1.0, 1.0, t_eval=TIMES, **options)
    assert set(modes) == {expected}


@jax.custom_vjp
def doubled_by_jax(x):
    return x


doubled_by_jax.defvjp(lambda x: (x, None), lambda _, bar: (2 * bar,))

doubled_by_autograd = autograd.extend.primitive(lambda x: x)
autograd.extend.defvjp(doubled_by_autograd, lambda *_: lambda bar: 2 * bar)


class DoubledByTorch(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, bar):
        return 2 * bar


@pytest.mark.parametrize(
    ("name", "doubled"),
    [("jax", doubled_by_jax), ("autograd", doubled_by_autograd), ("torch", DoubledByTorch.apply)],
)
def test_a_backward_rule_of_the_users_keeps_the_adjoint(modes, name, doubled):
    backend = BACKENDS[name]
    options = {"t_eval": TIMES, "cost": "ys", "engine": "framework", **backend.short_code}
    y0, rate = backend.array((1.0, 1.0))
    found = rka.sensitivities(lambda t, y, p: -doubled(p) * y, (0, 1), y0, rate, **options)
    assert set(modes) == {"adjoint"}
    assert_close(found.d_params, 2 * SLOPES, 1e-4)
