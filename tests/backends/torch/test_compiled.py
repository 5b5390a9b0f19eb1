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


def test_a_change_in_early_steps_alone_is_noticed_by_the_backward_pass():
    def f(t, y, k):
        return -k * torch.where(t < 0.3, height * y, y)

    height, rate = 1.0, tensor(1.0).requires_grad_()
    final = rka.solve(f, (0, 1), RATES, rate, method="euler", dt=0.25, compile=True).y_final
    height = 2.0
    with pytest.raises(ValueError, match="changed since the forward pass"):
        final.sum().backward()


def test_so_is_one_behind_a_tensor():
    def f(t, y, k):
        return -k * torch.where(t < 0.3, dose * y, y)

    buffer, rate = np.ones(2), tensor(1.0).requires_grad_()
    dose = torch.from_numpy(buffer)
    final = rka.solve(f, (0, 1), RATES, rate, method="euler", dt=0.25, compile=True).y_final
    buffer[:] = 3
    with pytest.raises(ValueError, match="changed since the forward pass"):
        final.sum().backward()


def test_a_kernel_serves_only_the_settings_that_it_was_compiled_under(monkeypatch):
    def final(compile):
        options = {"method": "euler", "dt": 0.25, "compile": compile}
        return rka.solve(lambda t, y: (y @ y).sin(), (0, 1), torch.eye(2) / 3, **options).y_final

    compiled = []
    monkeypatch.setattr(torch, "compile", lambda function, **_: compiled.append(1) or function)
    with torch.autocast("cpu"):
        final(True)
    assert_close(final(True), final(False), 1e-6)

    before, threads = len(compiled), torch.get_num_threads()
    final(True)
    assert len(compiled) == before
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads + 1)
    final(True)
    assert len(compiled) > before


def test_without_compiling_ahead_of_time(monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda function, **_: function)
    found = rka.sensitivities(
        lambda t, y: -y, (0, 1), RATES, method="euler", dt=0.5, compile=True, checkpoints="steps"
    )
    assert_close(found.d_y0, np.eye(2) / 4, 1e-15)
