"""Ensembles on PyTorch's own engine, against their members solved one by one."""

import pytest
import torch

import rkadjoint as rka
from frameworks import assert_close
from rkadjoint_torch._lockstep import ensemble
from rkadjoint_torch._lockstep.summing import NeedsEachMember

Y0S = torch.tensor([[1.0, 0.2], [0.5, -1.0], [2.0, 0.25]], dtype=torch.float64)
RATES = torch.tensor([0.1, 1.0, 3.0], dtype=torch.float64)
MATRIX = torch.tensor([[-0.1, 1.0], [-1.0, -0.2]], dtype=torch.float64)
LOOSE = {"engine": "framework", "rtol": 1e-3, "atol": 1e-3}


@pytest.fixture
def never_the_loop(monkeypatch):
    monkeypatch.setattr(ensemble, "CANNOT_BATCH", (NeedsEachMember,))


def rate(t, y, k, matrix):
    return k * torch.tanh(matrix @ y) + torch.where(t < 0.4, t, -t)


def both_ways(f, **options):
    """The states as functions of `y0`, the members' rates and a matrix that they share."""

    def solved(y0, k, matrix, **batch):
        found = rka.solve(lambda t, y, k: f(t, y, k, matrix), (0, 1), y0, k, **options, **batch)
        return found.y_final if found.ys is None else found.ys

    def one_by_one(y0s, rates, matrix):
        return torch.stack([solved(y0, k, matrix) for y0, k in zip(y0s, rates, strict=True)])

    return lambda *x: solved(*x, batch=("y0", "params")), one_by_one


def gradient(states):
    leaves = [x.clone().requires_grad_() for x in (Y0S, RATES, MATRIX)]
    value = states(*leaves)
    return value, torch.autograd.grad(value.sin().sum(), leaves)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"t_eval": [0, 0.1, 0.15, 0.7, 1], "jumps": [0.4]},
        {"method": "cash_karp", "t_eval": [0.3, 0.5], "checkpoints": "steps"},
        {"method": "bs3", "checkpoints": 2, "controller": "odeint"},
        {"method": "rk4", "dt": 0.3},
        {"error_control": "sensitivity", "jumps": [0.4]},
    ],
    ids=str,
)
@pytest.mark.steps_over_a_jump
# Loose steps over a jump are far from the ODE, but here the steps' own derivative is compared.
@pytest.mark.filterwarnings("ignore:The derivatives are probably off")
def test_the_gradient_is_that_of_the_members_alone(options, never_the_loop):
    together, alone = both_ways(rate, **LOOSE, **options)
    assert_close(gradient(together), gradient(alone), 1e-9)


def test_linear_layers_that_are_shared_or_not(never_the_loop):
    def layers(t, y, k, matrix):
        linear = torch.nn.functional.linear
        hidden = linear(torch.stack([y, y**2]), matrix, matrix[0]).tanh().sum(0)
        return linear(hidden, k * matrix) + linear(y, matrix, k * y) - linear(y, matrix[1])

    ways = both_ways(layers, engine="framework", method="heun", dt=0.5)
    found, right = (
        (gradient(g), torch.func.hessian(lambda m, g=g: g(Y0S, RATES, m).sin().sum())(MATRIX))
        for g in ways
    )
    assert_close(found, right, 1e-9)


@pytest.mark.steps_over_a_jump
def test_second_derivatives_and_jacobians(never_the_loop):
    ways = both_ways(rate, engine="framework", method="heun", dt=0.5)
    found, right = (
        (
            torch.func.hessian(lambda m, g=g: g(Y0S, RATES, m).sin().sum())(MATRIX),
            torch.func.jacrev(g, (1, 2))(Y0S, RATES, MATRIX),
        )
        for g in ways
    )
    assert_close(found, right, 1e-11)


@pytest.mark.parametrize("way", ["batch", "vmap"])
def test_f_is_called_as_often_for_many_members_as_for_few(way):
    def calls_for(copies):
        def f(t, y):
            calls.append(None)
            return torch.tanh(matrix @ y)

        def final(y0, **batch):
            # The default check of the gradient would repeat one of the two sweeps.
            return rka.solve(f, (0, 1), y0, error_control="state", **LOOSE, **batch).y_final

        calls, matrix, y0 = [], MATRIX.clone().requires_grad_(), Y0S.repeat(copies, 1)
        found = final(y0, batch="y0") if way == "batch" else torch.func.vmap(final)(y0)
        found.sum().backward()
        return len(calls), matrix.grad / copies

    (few, right), (many, found) = calls_for(1), calls_for(20)
    assert many == few
    assert_close(found, right, 1e-12)


@pytest.mark.parametrize(
    "mode", ["adjoint", "tangent", "continuous_forward", "continuous_adjoint", "backsolve"]
)
def test_sensitivities(mode, never_the_loop):
    def f(t, y, k):
        return -k * y**3

    together = rka.sensitivities(
        f, (0, 1), Y0S[:2], RATES[:2], batch=("y0", "params"), mode=mode, **LOOSE
    )
    alone = rka.sensitivities(f, (0, 1), Y0S[1], RATES[1], mode=mode, **LOOSE)
    assert_close((together.d_y0[1], together.d_params[1]), (alone.d_y0, alone.d_params), 1e-8)


def test_a_member_that_fails_spoils_no_shared_gradient(never_the_loop):
    k = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    y0 = torch.tensor([4.0, torch.nan, -1.0, 9.0], dtype=torch.float64)
    options = {**LOOSE, "batch": "y0", "throw": False, "max_steps": 20}
    found = rka.solve(lambda t, y: k * y.sqrt(), (0, 1), y0, **options)
    assert found.success.tolist() == [True, False, False, True]
    # y = (sqrt(y0) + k t / 2)^2
    assert_close(torch.autograd.grad(found.y_final[found.success].sum(), k)[0], k * 6, 1e-3)


def hooked(t, y, k, matrix):
    slope = rate(t, y, k, matrix)
    if slope.requires_grad:
        slope.register_hook(lambda bar: 2 * bar)
    return slope


@pytest.mark.parametrize(
    "f",
    [
        lambda t, y, k, matrix: k * matrix @ y if y[0] > 0.6 else -y,
        lambda t, y, k, matrix: k * torch.cdist(y[None], matrix)[0],
        hooked,
    ],
    ids=["a branch", "cdist", "a hook"],
)
@pytest.mark.steps_over_a_jump
def test_models_that_resist_batching(f):
    together, alone = both_ways(f, engine="framework", method="heun", dt=0.25)
    assert_close(gradient(together), gradient(alone), 1e-12)
