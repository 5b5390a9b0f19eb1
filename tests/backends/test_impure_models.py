"""Models that are not pure functions give the right answer or a clear error."""

import gc
import weakref

import numpy as np
import pytest
import torch

import rkadjoint as rka
from frameworks import BACKENDS, assert_close
from models import decay


@pytest.mark.parametrize("eager", ["torch"], indirect=True)
def test_f_that_writes_to_its_argument(eager):
    def f(t, y):
        y[0], y[1] = 1.0, 0.0
        return y

    y0 = torch.tensor([0.0, 1.0])
    with pytest.raises(ValueError, match="writes to one of its arguments"):
        rka.solve(f, (0, 2), y0)
    assert y0.tolist() == [0, 1]


@pytest.mark.parametrize("eager", ["torch"], indirect=True)
def test_f_that_reuses_a_buffer(eager):
    buffer = torch.zeros(2, dtype=torch.float64)

    def f(t, y):
        buffer[0], buffer[1] = y[1], -y[0]
        return buffer

    y0 = eager.array([0.0, 1.0])
    assert_close(rka.solve(f, (0, 2), y0).y_final, np.array([np.sin(2), np.cos(2)]), 1e-5)
    with pytest.raises(ValueError, match=r"stateful|not by assigning"):
        rka.sensitivities(f, (0, 2), y0)


def test_a_random_f_that_cannot_be_repeated_has_no_gradient(eager):
    random = np.random.default_rng(0)

    def f(t, y, k):
        return k * random.random() * y

    with pytest.raises(ValueError, match="is random"):
        eager.grad(lambda k: rka.solve(f, (0, 1), 1.0, k, dt=0.5, checkpoints="steps").y_final, 1.0)


class Noisy(torch.nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Linear(3, 3), layer)

    def forward(self, t, y):
        return self.layers(y)


def test_a_model_that_changes_before_the_reverse_pass(eager):
    def loss(rate):
        def f(t, y, k):
            return -scale * k * y

        scale = 1.0
        first = rka.solve(f, (0, 1), 1.0, rate, **options).y_final
        scale = 2.0
        return first + rka.solve(f, (0, 1), 1.0, rate, **options).y_final

    options = {"checkpoints": "steps"}
    with pytest.raises(ValueError, match="changed since the forward pass"):
        eager.grad(loss, 1.0)
    options = {"checkpoints": "stages"}
    assert_close(eager.grad(loss, 1.0), -np.exp(-1) - 2 * np.exp(-2), 1e-5)


def pulsed_twice(rate, **options):
    """Each solve closes over the loop's variable, which acts in the middle of the span alone."""

    def f(t, y, k):
        return -k * rka.namespace(y).where((t > 0.3) & (t < 0.6), height * y, y)

    total = 0
    for height in (1.0, 2.0):  # noqa: B007
        total = total + rka.solve(f, (0, 1), 1.0, rate, jumps=[0.3, 0.6], **options).y_final
    return total


@pytest.mark.parametrize(
    "options", [{"checkpoints": "steps"}, {"checkpoints": 2}, {"_route": "deferred"}], ids=str
)
def test_a_model_that_changes_before_the_reverse_pass_needs_it(eager, options):
    with pytest.raises(ValueError, match="changed since the forward pass"):
        eager.grad(lambda k: pulsed_twice(k, **options), 1.0)


def test_kept_stages_do_not_need_the_model_again(eager):
    assert_close(eager.grad(pulsed_twice, 1.0), -np.exp(-1) - 1.3 * np.exp(-1.3), 1e-5)


def test_a_change_before_a_second_backward_pass():
    scale, rate = 1.0, torch.tensor(1.0, requires_grad=True)
    final = rka.solve(lambda t, y, k: -scale * k * y, (0, 1), 1.0, rate, engine="framework").y_final
    final.backward(retain_graph=True)
    scale = 2.0
    with pytest.raises(ValueError, match="changed since the forward pass"):
        final.backward()


def test_a_result_kept_on_a_module_is_freed_with_it():
    module = Noisy(torch.nn.Tanh())
    module.kept = rka.solve(module, (0, 1), torch.ones(2, 3)).y_final
    alive = weakref.ref(module)
    del module
    gc.collect()
    assert alive() is None


def test_a_module_may_be_dropped_before_the_backward_pass():
    module, y0 = Noisy(torch.nn.Tanh()), torch.ones(2, 3, requires_grad=True)
    kept, dropped = (rka.solve(module, (0, 1), y0, checkpoints="steps").y_final for _ in range(2))
    right = torch.autograd.grad(kept.sum(), y0)
    del module
    assert_close(torch.autograd.grad(dropped.sum(), y0), right, 0)


def test_a_dropped_result_is_freed_without_the_collector():
    y0 = BACKENDS["torch"].array([1.0]).requires_grad_()
    gc.disable()
    try:
        result = rka.solve(decay, (0, 1), y0, 1.0).y_final
        alive = weakref.ref(result._base.grad_fn.application)
        del result
        assert alive() is None
    finally:
        gc.enable()


def test_rounding_at_a_steady_state_is_no_change(eager):
    """As from a parallel sum, or from compiled code: far above the slope, far below the state."""
    rounding = 0.0

    def loss(k):
        nonlocal rounding
        options = {"dt": 0.25, "_route": "deferred"}
        final = rka.solve(lambda t, y, k: k - y + rounding, (0, 1), 1.0, k, **options).y_final
        rounding = 2e-16
        return final

    assert_close(eager.grad(loss, 1.0), 1 - np.exp(-1), 1e-5)
