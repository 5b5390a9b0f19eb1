"""With fixed steps, everything equals torchdiffeq's to rounding."""

from functools import partial

import pytest
import torch
import torchdiffeq
from torch import nn

from frameworks import assert_close
from neural_fields import Field, assert_like_torchdiffeq, start, tensor
from rkadjoint_torch import odeint, odeint_adjoint

METHODS = ["euler", "midpoint", "heun2", "heun3", "rk4"]
TIMES = [0.25, 0.3, 0.35, 0.75, 1.1, 1.15]
GRIDS = {
    "the times": {},
    "linear": {"step_size": 0.25},
    "cubic": {"step_size": 0.25, "interp": "cubic"},
    "constructed": {
        "grid_constructor": lambda f, y0, t: t[0] + (t[-1] - t[0]) * tensor([0, 0.25, 0.5, 1])
    },
    "perturbed": {"step_size": 0.25, "perturb": True},
}


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("method", METHODS)
def test_values_and_gradients(method, grid):
    for times in (TIMES, [1.25, 0.8, 0.75, 0.125]):
        for by_time in (False, True):
            t = tensor(times, requires_grad=by_time)
            options = {"method": method, "options": GRIDS[grid], "engine": "framework"}
            assert_like_torchdiffeq(t, 1e-13, **options)


@pytest.mark.parametrize(("name", "grid"), [("odeint", "linear"), ("odeint_adjoint", "cubic")])
def test_on_the_native_engine(name, grid):
    options = {"method": "rk4", "options": GRIDS[grid], "engine": "native"}
    assert_like_torchdiffeq(tensor(TIMES), 1e-13, name=name, **options)


@pytest.mark.parametrize("name", ["odeint", "odeint_adjoint"])
@pytest.mark.parametrize("options", [{}, {"step_size": 0.04}, GRIDS["perturbed"]])
def test_batch_norm_and_dropout(name, options):
    def build():
        return Field(nn.BatchNorm1d(5), nn.Dropout(0.3))

    times = tensor(TIMES, requires_grad="perturb" in options)
    assert_like_torchdiffeq(times, 1e-12, build, name, method="rk4", options=options)


def test_a_last_step_of_no_length_is_taken_too():
    times, options = tensor([0.0, 0.1 * 3]), {"step_size": 0.1}
    build = partial(Field, nn.Dropout(0.3))
    assert_like_torchdiffeq(times, 1e-13, build, method="midpoint", options=options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", ["heun2", "rk4"])
def test_perturb_keeps_a_jump_on_the_grid_out_of_both_steps(method, dtype):
    def f(t, y):
        return y * (t < 0.5) - 2 * y * (t > 0.5)

    options = {"method": method, "options": {"step_size": 0.25, "perturb": True}}
    for t in (torch.tensor([0.0, 1.0]), torch.tensor([1.0, 0.0])):
        ys = [
            by(f, torch.ones(2, dtype=dtype), t, **options) for by in (odeint, torchdiffeq.odeint)
        ]
        assert_close(*ys, 4 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_sampling_calls_f_no_more_often(mode, grid):
    def calls_of(solve, method):
        field, calls = Field(), []
        field.register_forward_hook(lambda *_: calls.append(None))
        with mode():
            solve(field, start(), tensor(TIMES), method=method, options=GRIDS[grid])
        return len(calls)

    for method in ("euler", "rk4"):
        most = calls_of(torchdiffeq.odeint, method)
        assert calls_of(odeint, method) <= most
        assert calls_of(odeint_adjoint, method) <= most


@pytest.mark.parametrize("times", [tensor([0.0, 0.3, 1.0]), tensor([0.0, 1.0])], ids=len)
@pytest.mark.parametrize("engine", ["framework", "native"])
def test_a_row_that_overflows_is_returned(engine, times):
    results = []
    for solve in (partial(odeint, engine=engine), torchdiffeq.odeint):
        y0 = tensor([1e200, 0.1], requires_grad=True)
        ys = solve(lambda t, y: y**2, y0, times, method="euler", options={"step_size": 0.25})
        assert not ys[-1, 0].isfinite()
        results.append((ys[:, 1], torch.autograd.grad(ys[-1, 1], y0)[0][1]))
    assert_close(*results, 1e-14)


def test_under_torch_func():
    def final(solve, k):
        options = {"method": "heun3", "options": GRIDS["linear"]}
        return solve(lambda t, y: -k * y * t, tensor([1.0]), tensor(TIMES), **options).sum()

    rates = tensor([0.5, 2.0], requires_grad=True)
    (right,) = torch.autograd.grad(sum(final(torchdiffeq.odeint, k) for k in rates), rates)
    found = torch.func.vmap(torch.func.grad(partial(final, odeint)))(rates.detach())
    assert_close(found, right, 1e-13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (GRIDS["linear"] | GRIDS["constructed"], "mutually exclusive"),
        ({"step_size": -0.1}, "positive"),
        ({"interp": "quintic"}, "'linear' or 'cubic'"),
        ({"grid_constructor": lambda f, y0, t: t[1:]}, r"from t\[0\] to t\[-1\]"),
        ({"grid_constructor": lambda f, y0, t: t[[0, 2, 1, -1]]}, "increase or decrease"),
    ],
)
def test_a_bad_grid_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        odeint(Field(), start(), tensor(TIMES), method="euler", options=options)


@pytest.mark.parametrize("by_time", [False, True])
def test_unsorted_times_are_refused(by_time):
    with pytest.raises(ValueError, match="increase or decrease"):
        odeint(Field(), start(), tensor([0.0, 1.0, 0.5], requires_grad=by_time), method="euler")
