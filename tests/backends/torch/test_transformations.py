"""What only PyTorch offers."""

import numpy as np
import pytest
import torch
from torch.func import functional_call, grad, jacfwd, jacrev, vmap
from torch.utils._python_dispatch import TorchDispatchMode

import rkadjoint as rka
from frameworks import BACKENDS, assert_close
from models import PARAMS, SPAN, TIGHT, Y0, decay, pendulum
from rkadjoint._reverse.checkpoints.store import Checkpoints

tensor = BACKENDS["torch"].array


class Field(torch.nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        layers = torch.nn.Linear(2, 5), torch.nn.Tanh(), torch.nn.Linear(5, 2)
        self.network = torch.nn.Sequential(*layers).double()

    def forward(self, t, y):
        return self.network(y) * torch.cos(t)


def euler(f, y):
    for t in tensor([0.0, 0.5]):
        y = y + 0.5 * f(t, y)
    return y


def solved(f, y, **options):
    return rka.solve(f, (0, 1), y, method="euler", dt=0.5, **options).y_final


def test_gradcheck_and_gradgradcheck():
    def outputs(y0, p):
        return rka.solve(pendulum, SPAN, y0, p, dt=0.5, t_eval=[0.4, 1.7]).ys

    inputs = [x.requires_grad_() for x in tensor((Y0, PARAMS))]
    assert torch.autograd.gradcheck(outputs, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(outputs, inputs, check_fwd_over_rev=True)


def final(y0, rate, end):
    return rka.solve(decay, (0.0, end), y0, rate, **TIGHT).y_final


def closed_form(y0, rate, end):
    return y0 * torch.exp(-rate * end)


ONE, RATES, ENDS = tensor((1.0, [0.1, 1.0, 5.0], [0.5, -1.0, 2.0]))
NESTINGS = {
    "vmap": lambda g: vmap(g, (None, 0, 0))(ONE, RATES, ENDS),
    "vmap_grad": lambda g: vmap(grad(g, (0, 1, 2)), (None, 0, 0))(ONE, RATES, ENDS),
    "grad_vmap_shared": lambda g: grad(lambda k: vmap(g, (None, None, 0))(ONE, k, ENDS).sum())(ONE),
    "vmap_vmap": lambda g: vmap(vmap(g, (None, 0, None)), (None, None, 0))(ONE, RATES, ENDS),
    "jacfwd": lambda g: jacfwd(g, (0, 1, 2))(ENDS, RATES, ONE),
    "vmap_jacrev": lambda g: vmap(jacrev(g, 1), (None, None, 0))(ENDS, RATES, ENDS),
    "jacrev_jacrev": lambda g: jacrev(jacrev(g, 1), 1)(ENDS, RATES, ONE),
    "jacrev_jacfwd": lambda g: jacrev(jacfwd(g, 1), 0)(ENDS, RATES, ONE),
    "hvp": lambda g: torch.autograd.functional.hvp(lambda k: g(ENDS, k, ONE).sum(), RATES, ENDS),
    "jvp": lambda g: torch.autograd.functional.jvp(lambda k: g(ENDS, k, ONE), RATES, ENDS),
    "jacobian": lambda g: torch.autograd.functional.jacobian(lambda k: g(ENDS, k, ONE), RATES),
    "vectorised": lambda g: torch.autograd.functional.jacobian(
        lambda k: g(ENDS, k, ONE), RATES, vectorize=True
    ),
    "vectorised_hessian": lambda g: torch.autograd.functional.hessian(
        lambda k: g(ENDS, k, ONE).prod(), RATES, vectorize=True
    ),
}


@pytest.mark.parametrize("nesting", NESTINGS)
def test_transformations_in_any_nesting(nesting):
    assert_close(NESTINGS[nesting](final), NESTINGS[nesting](closed_form), 1e-7)


def test_vmap_over_sensitivities_and_over_a_closure():
    found = vmap(lambda k: rka.sensitivities(decay, (0, 1), ONE, k, **TIGHT).d_params)(RATES)
    assert_close(found, -torch.exp(-RATES), 1e-8)
    found = vmap(lambda k: rka.solve(lambda t, y: -k * y, (0, 1), ONE, **TIGHT).y_final)(RATES)
    assert_close(found, torch.exp(-RATES), 1e-8)


@pytest.mark.parametrize("options", [{}, {"checkpoints": 1}, {"_route": "deferred"}], ids=str)
def test_a_module_as_f(options):
    field, y0 = Field(), tensor([Y0, -Y0])
    field.network[0].bias.requires_grad_(False)
    trained = [p for p in field.parameters() if p.requires_grad]
    right = torch.autograd.grad(euler(field, y0).square().sum(), trained)
    solved(field, y0, **options).square().sum().backward()
    assert_close(tuple(p.grad for p in trained), right, 1e-13)
    assert field.network[0].bias.grad is None


def test_a_solve_inside_functional_call():
    class Block(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.field = Field()

        def forward(self, integrate):
            return integrate(self.field, tensor(Y0)).sum()

    block = Block()
    weights = {name: 2 * p.detach() for name, p in block.named_parameters()}
    ours, right = (
        grad(lambda w, g=g: functional_call(block, w, g))(weights)
        for g in (lambda f, y: solved(f, y, checkpoints="steps"), euler)
    )
    assert_close(ours, right, 1e-13)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_nothing_is_stored_without_grad(monkeypatch, mode):
    field = Field()
    with mode():
        assert_close(
            rka.sensitivities(decay, (0, 1), tensor(1.0), tensor(1.0)).d_params, -1 / np.e, 1e-5
        )
        monkeypatch.delattr(Checkpoints, "keep")
        assert not solved(field, tensor(Y0)).requires_grad


def test_single_precision_never_uses_a_double_tensor():
    class Spy(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            sizes = [
                x.numel()
                for x in (*args, result)
                if torch.is_tensor(x) and x.dtype == torch.float64
            ]
            # Times are prepared on the host, and converted on their way to the device.
            assert not sizes or func.__name__.split(".")[0] in ("lift_fresh", "_to_copy", "detach")
            return result

    y0, p = (x.float().requires_grad_() for x in tensor((Y0, PARAMS)))
    with Spy():
        rka.solve(pendulum, SPAN, y0, p, t_eval=[1.0], jumps=[0.5]).ys.sum().backward()
    assert p.grad.dtype == torch.float32


def test_f_that_calls_autograd_grad():
    def force(t, y, k, create_graph=True):
        return -torch.autograd.grad(
            (k * y**4 / 4).sum(), y.requires_grad_(), create_graph=create_graph
        )[0]

    for options in ({}, {"_route": "deferred"}, {"mode": "tangent"}):
        assert_close(
            rka.sensitivities(force, (0, 1), ONE, ONE, **options).d_params, -0.1924501, 1e-5
        )
    with pytest.raises(ValueError, match="create_graph=True"):
        rka.sensitivities(lambda t, y, k: force(t, y, k, False), (0, 1), ONE, ONE)


class Scaled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, y, k):
        ctx.save_for_backward(y, k)
        return -k * y

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, bar):
        y, k = ctx.saved_tensors
        return -k * bar, -(y * bar).sum()


def test_a_custom_function_in_f():
    def f(t, y, k):
        return Scaled.apply(y, k)

    for mode in ("adjoint", "tangent"):
        assert_close(
            rka.sensitivities(f, (0, 1), RATES, ONE, mode=mode).d_params, -RATES / np.e, 1e-5
        )
    rate = ONE.clone().requires_grad_()
    rka.solve(lambda t, y: Scaled.apply(y, rate), (0, 1), RATES).y_final.sum().backward()
    assert_close(rate.grad, -RATES.sum() / np.e, 1e-5)
    with pytest.raises(NotImplementedError, match="once_differentiable"):
        torch.autograd.functional.hessian(
            lambda k: rka.solve(f, (0, 1), RATES, k).y_final.sum(), ONE
        )
