"""Hand-written backwards, where a Hessian or the stiff method differentiates them."""

import numpy as np
import pytest
import torch
from torch.autograd import Function

import rkadjoint as rka
from frameworks import assert_close
from rkadjoint_torch import TorchAdapter

Y0 = torch.tensor([1.0, 0.4], dtype=torch.float64)
K = torch.tensor(0.7, dtype=torch.float64)


def sine_with(backward):
    """`sin(k y)`. Its `backward` takes the context, the cotangent and the saved inputs."""

    class Sine(Function):
        @staticmethod
        def forward(ctx, y, k):
            ctx.save_for_backward(y, k)
            ctx.cosine = torch.cos(k * y)
            return torch.sin(k * y)

    Sine.backward = staticmethod(backward)
    return lambda t, y, k: -Sine.apply(y, k)


def chained(ctx, bar):
    y, k = ctx.saved_tensors
    return bar * k, (bar * y).sum()


def differentiable(ctx, bar):
    y, k = ctx.saved_tensors
    return chained(ctx, bar * torch.cos(k * y))


def factor_from_numpy(ctx, bar):
    y, k = (x.detach().numpy() for x in ctx.saved_tensors)
    return chained(ctx, bar * torch.from_numpy(np.cos(k * y)))


def all_in_numpy(ctx, bar):
    return tuple(torch.from_numpy(x.detach().numpy()) for x in differentiable(ctx, bar))


class Product(Function):
    """It is linear in the state, so only the mixed derivative is lost."""

    @staticmethod
    def forward(ctx, y, k):
        ctx.k = k.item()
        ctx.save_for_backward(y)
        return k * y

    @staticmethod
    def backward(ctx, bar):
        return bar * ctx.k, (bar * ctx.saved_tensors[0]).sum()


class Ramp(Function):
    """Its backward rightly has no graph by the input."""

    @staticmethod
    def forward(ctx, x):
        ctx.rises = torch.from_numpy(x.detach().numpy() > 0)
        return x * ctx.rises

    @staticmethod
    def backward(ctx, bar):
        return bar * ctx.rises


ONLY_ONCE = {
    "marked": sine_with(torch.autograd.function.once_differentiable(differentiable)),
    "all in NumPy": sine_with(all_in_numpy),
    "a factor from NumPy": sine_with(factor_from_numpy),
    "a factor from the forward": sine_with(lambda ctx, bar: chained(ctx, bar * ctx.cosine)),
    "a mixed derivative": lambda t, y, k: -Product.apply(y, k),
}
TWICE = {
    "differentiable": (sine_with(differentiable), lambda t, y, k: -torch.sin(k * y)),
    "piecewise linear": (
        lambda t, y, k: -k * Ramp.apply(y - 0.4) ** 2 - Ramp.apply(k * y),
        lambda t, y, k: -k * torch.relu(y - 0.4) ** 2 - k * y,
    ),
}


def final(f, k, **options):
    return rka.solve(f, (0, 0.5), Y0, k, dt=0.25, engine="framework", **options).y_final.sum()


def stiff_gradient(f):
    k = K.clone().requires_grad_()
    return torch.autograd.grad(final(f, k, method="rodas5p"), k)[0]


WAYS = {
    "stiff gradient": stiff_gradient,
    "stiff tangent": lambda f: (
        rka.sensitivities(
            f, (0, 0.5), Y0, K, method="rodas5p", dt=0.5, mode="tangent", engine="framework"
        ).d_params
    ),
    "hessian": lambda f: torch.autograd.functional.hessian(lambda k: final(f, k, method="rk4"), K),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", ONLY_ONCE)
def test_a_backward_with_no_derivative_is_refused(name, way):
    with pytest.raises(NotImplementedError, match="no second derivative"):
        WAYS[way](ONLY_ONCE[name])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", TWICE)
@pytest.mark.steps_over_a_jump
def test_one_that_has_a_derivative_serves(name, way):
    custom, plain = TWICE[name]
    assert_close(WAYS[way](custom), WAYS[way](plain), 1e-12)


@pytest.mark.parametrize("name", ["marked", "a factor from NumPy"])
def test_a_stiff_solve_needs_only_the_first(name):
    found, expected = (
        final(f, K, method="rodas5p") for f in (ONLY_ONCE[name], TWICE["differentiable"][1])
    )
    assert_close(found, expected, 1e-12)


def forced(t, y, a, b):
    return -a * torch.sin(b * y) * torch.cos(a * t) + y.flip(0) * b


def test_the_stiff_gradient_follows_the_parameters_into_the_jacobian():
    def end(x):
        options = {"method": "rodas5p", "grid": [0, 0.3, 0.7], "engine": "framework"}
        return rka.solve(lambda t, y: forced(t, y, x[0], x[1]), (0, 0.7), Y0, **options).y_final

    x = torch.tensor([0.7, 1.3], dtype=torch.float64, requires_grad=True)
    close = {"atol": 1e-8, "rtol": 0, "fast_mode": True}
    assert torch.autograd.gradcheck(end, x, check_forward_ad=True, **close)
    assert torch.autograd.gradgradcheck(end, x, **close)


@pytest.mark.parametrize("outer", [torch.func.jacrev, torch.func.jacfwd])
@pytest.mark.parametrize("inner", [torch.func.jacrev, torch.func.jacfwd])
def test_mixed_derivatives_by_separate_arguments(outer, inner):
    def solved(y, b):
        options = {"method": "euler", "engine": "framework", "dt": 1.0}
        return rka.solve(lambda t, y, b: forced(t, y, K, b), (0, 1), y, b, **options).y_final

    def by_hand(y, b):
        return y + forced(0, y, K, b)

    found, expected = (outer(inner(f), (0, 1))(Y0, 2 * K) for f in (solved, by_hand))
    assert_close(found, expected, 1e-12)


@pytest.mark.parametrize("outer_lanes", [1, 2])
@pytest.mark.parametrize("inner_lanes", [1, 3])
def test_a_pullback_of_tangents_in_any_number_of_lanes(inner_lanes, outer_lanes):
    adapter, dots = TorchAdapter(), torch.arange(2.0 * inner_lanes).double().view(-1, 2)
    bars = torch.arange(1.0, 1 + outer_lanes * dots.numel()).double().view(-1, *dots.shape)
    with torch.no_grad():
        _, pullback = adapter.vjp(
            lambda y, k: adapter.jvp(lambda y: torch.sin(k * y), (y * k,), (dots * k,))[1], Y0, K
        )
        found = adapter.map_lanes(pullback, bars)
    _, expected = torch.func.vjp(lambda y, k: k * k * torch.cos(k * k * y) * dots, Y0, K)
    assert_close(found, torch.func.vmap(expected)(bars), 1e-13)


def test_a_lost_derivative_by_a_closed_over_weight_is_refused():
    k = K.clone().requires_grad_()
    with pytest.raises(NotImplementedError, match="no second derivative"):
        final(lambda t, y: -Product.apply(y, k), None, method="rodas5p").backward()
