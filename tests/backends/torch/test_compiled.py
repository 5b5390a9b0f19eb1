"""`compile=True` on PyTorch. Each kernel takes seconds to compile, so the methods are short."""

import numpy as np
import pytest
import torch

import rkadjoint as rka
from frameworks import BACKENDS, assert_close
from models import decay

tensor = BACKENDS["torch"].array
RATES, ONE = tensor([1.0, 2.0]), tensor(1.0)
HEUN_EULER = rka.Tableau([[0, 0], [1, 0]], [0.5, 0.5], b_embedded=[1, 0])


@pytest.fixture(autouse=True)
def _on_pytorch_s_engine(monkeypatch):
    monkeypatch.setattr("rkadjoint._plan.arguments.options.DEFAULT_ENGINE", "framework")


@pytest.fixture
def compiled(monkeypatch):
    """Counts the kernels, and runs their graphs as they are, which takes no time to compile."""
    kernels = []
    monkeypatch.setattr(torch, "compile", lambda function, **_: kernels.append(1) or function)
    return kernels


@pytest.mark.steps_over_a_jump
def test_compiled_steps_give_the_same_gradient_and_a_branch_is_not_frozen():
    def branching(t, y, k):
        return -k * y if t < 0.5 else y

    options = {"method": "heun", "dt": 0.25}
    for f in (decay, branching):
        eager, compiled = (
            rka.sensitivities(f, (0, 1), RATES, ONE, compile=c, **options) for c in (False, True)
        )
        assert_close((compiled.d_y0, compiled.d_params), (eager.d_y0, eager.d_params), 1e-13)


def test_kept_kernels_follow_new_values_spans_and_tolerances():
    def forced(t, y, k):
        return k * torch.cos(3 * t) - y

    def solved(y0, k, end, rtol, compile):
        y0, k = (x.requires_grad_() for x in tensor((y0, k)))
        solution = rka.solve(
            forced, (0, end), y0, k, method=HEUN_EULER, rtol=rtol, atol=rtol, compile=compile
        )
        return solution.grid, *torch.autograd.grad(solution.y_final.sum(), (y0, k))

    # The last starts at rest, where only the derivative's error shortens the steps.
    for case in (
        ([1.0, 2.0], 1.0, 1, 1e-2),
        ([3.0, 1.0], 2.0, -2, 1e-3),
        ([0.0, 0.0], 0.0, 2, 1e-3),
    ):
        assert_close(solved(*case, True), solved(*case, False), 1e-9)


def test_modes_that_steer_differently_do_not_share_a_kernel():
    options = {"method": HEUN_EULER, "rtol": 1e-2, "wrt": "params"}
    for mode in ("tangent", "continuous_forward"):
        eager, compiled = (
            rka.sensitivities(decay, (0, 1), RATES, ONE, mode=mode, compile=c, **options)
            for c in (False, True)
        )
        assert_close(compiled.d_params, eager.d_params, 1e-10)


def test_kernels_are_shared_by_what_was_traced_and_nothing_is_stale(compiled):
    def slope_and_gradient():
        def f(t, y):
            return -height * rate * dose * torch.tensor(table) * y

        final = rka.solve(f, (0, 1), RATES, method="euler", dt=1.0, compile=True).y_final
        return (final - RATES)[0], torch.autograd.grad(final[0], rate)[0]

    height, rate, dose, table = 1.0, tensor(1.0).requires_grad_(), tensor([1.0, 1.0]), np.ones(2)
    assert_close(slope_and_gradient(), tensor((-1.0, -1.0)), 1e-15)
    kernels = len(compiled)
    rate, dose = tensor(2.0).requires_grad_(), tensor([3.0, 1.0])
    assert_close(slope_and_gradient(), tensor((-6.0, -3.0)), 1e-15)
    assert len(compiled) == kernels > 0
    height = 5.0
    assert_close(slope_and_gradient(), tensor((-30.0, -15.0)), 1e-15)
    table[0] = 7.0
    assert_close(slope_and_gradient(), tensor((-210.0, -105.0)), 1e-15)


def test_the_gradient_is_that_of_the_pass_that_ran(compiled):
    def f(t, y, k):
        return -k * height * dose * y

    height, buffer, rate = 1.0, np.ones(2), tensor(1.0).requires_grad_()
    dose = torch.from_numpy(buffer)
    final = rka.solve(f, (0, 1), RATES, rate, method="euler", dt=0.5, compile=True).y_final
    height, buffer[:] = 2.0, 3.0
    assert_close(torch.autograd.grad(final.sum(), rate)[0], tensor(-1.5), 1e-15)


class Doubled(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x)
    backward = staticmethod(lambda ctx, bar: 2 * bar)


@pytest.mark.parametrize(
    "factor",
    [
        lambda t, y: float(np.interp(t, [0, 1], [0, 2])),
        lambda t, y: y.new([torch.sin(t)]),
        lambda t, y: torch.tensor([t, 2 * t], dtype=y.dtype),
        lambda t, y: torch.Tensor([t, 2 * t]),
        lambda t, y: torch.full((2,), t),
        lambda t, y: torch.from_numpy(np.from_dlpack(t).copy()),
        lambda t, y: float(f"{t:.2f}"),
        lambda t, y: RATES[(t > 0.4).long()],
        lambda t, y: y[y > 1.5].sum(),
        lambda t, y: Doubled.apply(y),
        lambda t, y: torch.no_grad()(torch.sin)(y),
        lambda t, y: y.detach() + y.data,
    ],
)
@pytest.mark.steps_over_a_jump
def test_nothing_that_a_model_reads_is_frozen(factor, compiled):
    def f(t, y):
        return -y * factor(t, y)

    right = y0 = RATES.clone().requires_grad_()
    for n in range(4):
        right = right + f(tensor(n / 4), right) / 4
    found = rka.solve(f, (0, 1), y0, method="euler", dt=0.25, compile=True).y_final
    assert_close(*((y, torch.autograd.grad(y.sum(), y0)) for y in (found, right)), 1e-13)


def test_a_kernel_serves_only_the_settings_that_it_was_compiled_under(monkeypatch, compiled):
    def final(compile):
        options = {"method": "euler", "dt": 0.25, "compile": compile}
        return rka.solve(lambda t, y: (y @ y).sin(), (0, 1), torch.eye(2) / 3, **options).y_final

    with torch.autocast("cpu"):
        final(True)
    assert_close(final(True), final(False), 1e-6)

    before, threads = len(compiled), torch.get_num_threads()
    final(True)
    assert len(compiled) == before
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads + 1)
    final(True)
    assert len(compiled) > before


def test_without_compiling_ahead_of_time(compiled):
    found = rka.sensitivities(
        lambda t, y: -y, (0, 1), RATES, method="euler", dt=0.5, compile=True, checkpoints="steps"
    )
    assert_close(found.d_y0, np.eye(2) / 4, 1e-15)
