"""Operators that PyTorch itself batches, repeats or differentiates wrongly in some setting."""

import pytest
import torch
from torch import nn
from torch.autograd.functional import hessian, jacobian
from torch.utils.checkpoint import checkpoint

import rkadjoint as rka
from frameworks import assert_close
from unrolled import solver, unrolled

STARTS = torch.tensor([[0.9, 0.5, 0.3], [0.2, 0.7, 1.1]], dtype=torch.float64)
K = torch.tensor([0.7, 1.2, 0.45], dtype=torch.float64)
EYE = torch.eye(3, dtype=torch.float64)
SPARSE = EYE.roll(1, 0).to_sparse()
SCRIPT = torch.jit.script(nn.Sequential(nn.Linear(3, 3), nn.Tanh()).double())
solved, together = solver(engine="framework"), solver(engine="framework", batch="y0")


class Exp(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(result := x.exp())
        return result

    @staticmethod
    def backward(ctx, bar):
        return bar * ctx.saved_tensors[0]


RATES = {
    "solve": lambda y, k: torch.linalg.solve(3 * EYE + torch.outer(y, k), -y),
    "det": lambda y, k: -y * torch.det(EYE.flip(0) + torch.diag(k * y)),
    "logcumsumexp": lambda y, k: -torch.logcumsumexp(k * y, 0),
    "layer norm": lambda y, k: nn.functional.layer_norm(y * y, (3,), k),
    "TorchScript": lambda y, k: SCRIPT(k * y),
    "data": lambda y, k: -k.data * y * k * y,
    "checkpoint": lambda y, k: checkpoint(lambda y: -(k * y).sin(), y, use_reentrant=False),
    "a constant sparse matrix": lambda y, k: torch.sparse.mm(SPARSE, (k * y * y)[:, None])[:, 0],
    "a distribution": lambda y, k: torch.distributions.Normal(k, 1.0).log_prob(y),
}


@pytest.mark.parametrize("name", RATES)
def test_lanes_in_a_batch(name):
    def finals(g, y, k):
        return g(lambda t, y: RATES[name](y, k), y)

    expected = jacobian(lambda k: torch.stack([finals(unrolled, y, k) for y in STARTS]), K)
    assert_close(torch.func.jacfwd(lambda k: finals(together, STARTS, k))(K), expected, 1e-12)
    options = {"method": "heun", "dt": 0.25, "engine": "framework", "mode": "adjoint"}
    found = rka.sensitivities(
        lambda t, y, k: RATES[name](y, k), (0, 1), STARTS, K, batch="y0", **options
    )
    assert_close(found.d_params, expected, 1e-12)


@pytest.mark.parametrize("name", RATES)
def test_a_vectorised_hessian(name):
    def loss(g):
        return lambda x: g(lambda t, y: RATES[name](y, x[3:]), x[:3]).square().sum()

    x = torch.cat([STARTS[0], K])
    assert_close(hessian(loss(solved), x, vectorize=True), hessian(loss(unrolled), x), 1e-11)


def test_a_checkpoint_around_a_weight_that_is_not_differentiated():
    k = K.clone().requires_grad_()

    def f(t, y):
        return RATES["checkpoint"](y, k)

    options = {"method": "heun", "dt": 0.25, "engine": "framework"}
    found = rka.sensitivities(f, (0, 1), STARTS[0], **options).d_y0
    assert_close(found, jacobian(lambda y: unrolled(f, y), STARTS[0]), 1e-12)


@pytest.mark.parametrize(
    "rate",
    [
        lambda y, k: -Exp.apply(k) * y * y,
        lambda y, k: solved(lambda t, z: -k * z * z, y),
    ],
    ids=["a Function of a weight", "an inner solve"],
)
def test_custom_nodes_that_hold_a_closed_over_tensor_serve_twice(rate):
    def step(k):
        options = {"method": "euler", "dt": 0.5, "engine": "framework"}
        return rka.solve(lambda t, y: rate(y, k), (0, 1), STARTS[0], **options).y_final.sum()

    assert torch.autograd.gradgradcheck(step, K.clone().requires_grad_(), fast_mode=True)


def test_a_second_derivative_by_sparse_values_is_refused():
    def f(t, y, k):
        matrix = torch.sparse_coo_tensor(SPARSE.indices(), k, (3, 3), check_invariants=True)
        return torch.sparse.mm(matrix, (y * y)[:, None])[:, 0]

    with pytest.raises(NotImplementedError, match="index_add"):
        hessian(lambda k: solved(f, STARTS[0], k).sum(), K)


@pytest.mark.parametrize("engine", ["native", "framework"])
def test_a_checkpoint_around_a_solve(engine):
    def gradient(g):
        k = K.clone().requires_grad_()

        def f(t, y):
            return -(k * y).sin()

        final = checkpoint(lambda: g(f, (k * STARTS[0]).sin()).tanh(), use_reentrant=False)
        return torch.autograd.grad(final.sum(), k)

    assert_close(gradient(solver(engine=engine)), gradient(unrolled), 1e-12)


@pytest.mark.parametrize("way", ["batch", "a loop over the members", "vmap", "a penalty"])
@pytest.mark.steps_over_a_jump
def test_a_model_that_changes_before_it_is_run_again_is_refused(way):
    def f(t, y):
        sign = 1 if way != "a loop over the members" or y[0] > 0 else -1
        return -sign * k * y * y * (1 + dose * t)

    k, dose = K.clone().requires_grad_(), 1.0
    if way == "a penalty":
        (loss,) = torch.autograd.grad(solved(f, STARTS[0]).sum(), k, create_graph=True)
    elif way == "vmap":
        loss = torch.func.vmap(lambda y: solved(f, y))(STARTS)
    else:
        loss = together(f, STARTS)
    loss.sum().backward(retain_graph=True)
    dose = 2.0
    with pytest.raises(ValueError, match="has changed since the forward pass"):
        loss.sum().backward()
