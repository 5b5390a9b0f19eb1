"""Models as people train them give what autograd does through the steps."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd.functional import hessian, jacobian

import rkadjoint as rka
from frameworks import BACKENDS, assert_close
from unrolled import WAYS, solver, unrolled

tensor = BACKENDS["torch"].array
Y0 = torch.linspace(-1, 2, 12).double().reshape(4, 3).sin()
ways = pytest.mark.parametrize("solved", WAYS.values(), ids=WAYS)


class Field(nn.Module):
    def __init__(self, *layers):
        super().__init__()
        self.layers = nn.Sequential(*layers, nn.Tanh())

    def forward(self, t, y):
        return self.layers(y)


class KeptNoise(nn.Module):
    noise = None

    def forward(self, y):
        if self.noise is None:
            self.noise = torch.randn_like(y)
        return y * self.noise


class Counting(nn.Module):
    def __init__(self, in_place):
        super().__init__()
        self.in_place = in_place
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, y):
        if self.in_place:
            self.calls += 1
        else:
            self.calls = self.calls + 1
        return y * self.calls.cos().clone()


class OwnGenerator(nn.Module):
    def __init__(self):
        super().__init__()
        self.generator = torch.Generator().manual_seed(1)

    def forward(self, y):
        return y * torch.rand(y.shape, generator=self.generator, dtype=y.dtype)


class LaterDropout(Field):
    def forward(self, t, y):
        return nn.functional.dropout(self.layers(y), training=bool(t > 0.4))


class ThroughNumPy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, y, k):
        ctx.y, ctx.k = y.detach().numpy(), k.detach().numpy()
        return torch.from_numpy(np.sin(ctx.y * ctx.k))

    @staticmethod
    def backward(ctx, bar):
        bar = bar.detach().numpy() * np.cos(ctx.y * ctx.k)
        return torch.from_numpy(bar * ctx.k), torch.from_numpy((bar * ctx.y).sum(0))


class Custom(nn.Module):
    def __init__(self):
        super().__init__()
        self.k = nn.Parameter(torch.rand(3))

    def forward(self, y):
        return ThroughNumPy.apply(y, self.k)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(3, 3)

    def forward(self, y):
        return self.lstm(y[:, None])[0][:, 0]


class Checkpointed(Field):
    def forward(self, t, y):
        return torch.utils.checkpoint.checkpoint(self.layers, y, use_reentrant=False)


class Hamiltonian(Field):
    def forward(self, t, y):
        return -torch.func.grad(lambda y: self.layers(y).square().sum())(y)


def linear():
    return nn.Linear(3, 3)


MODELS = {
    "noise drawn once": lambda: Field(linear(), KeptNoise()),
    "a lazy layer": lambda: Field(nn.LazyLinear(3)),
    "lazy and random": lambda: Field(nn.LazyLinear(3), nn.LazyBatchNorm1d(), nn.Dropout(0.3)),
    "a counter": lambda: Field(linear(), Counting(True)),
    "a counter that is rebound": lambda: Field(linear(), Counting(False)),
    "batch norm": lambda: Field(linear(), nn.BatchNorm1d(3)),
    "layer norm": lambda: Field(linear(), nn.LayerNorm(3)),
    "spectral norm": lambda: Field(nn.utils.parametrizations.spectral_norm(linear())),
    "spectral norm by a hook": lambda: Field(nn.utils.spectral_norm(linear())),
    "dropout": lambda: Field(linear(), nn.Dropout(0.3)),
    "dropout in a later branch": lambda: LaterDropout(linear()),
    "a generator": lambda: Field(linear(), OwnGenerator()),
    "a function through NumPy": lambda: Field(linear(), Custom()),
    "TorchScript": lambda: Field(torch.jit.script(nn.Sequential(linear(), nn.Softplus()))),
    "TorchScript that keeps statistics": lambda: Field(torch.jit.script(nn.BatchNorm1d(3))),
    "an inner gradient": lambda: Hamiltonian(linear()),
    "a checkpoint": lambda: Checkpointed(linear()),
}


def trained(make, g, dtype=torch.float64):
    """Two passes, and all that they leave behind."""
    torch.manual_seed(0)
    field, y0, found = make().to(dtype), Y0.to(dtype, copy=True).requires_grad_(), []
    for _ in range(2):
        final = g(field, y0)
        gradients = torch.autograd.grad(final.square().sum(), [y0, *field.parameters()])
        found.append(torch.cat([x.flatten() for x in (final, *gradients)]))
    return found, list(field.buffers()), torch.rand(1)


@ways
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.steps_over_a_jump
def test_values_gradients_statistics_and_random_state(name, solved):
    assert_close(trained(MODELS[name], solved), trained(MODELS[name], unrolled), 1e-12)


@ways
def test_an_lstm_in_single_precision(solved):
    ours, right = (
        trained(lambda: Field(Recurrent()), g, torch.float32) for g in (solved, unrolled)
    )
    assert_close(ours, right, 1e-5)


@pytest.mark.parametrize("mode", ["adjoint", "tangent"])
@pytest.mark.parametrize("name", ["batch norm", "dropout", "TorchScript", "a lazy layer", "LSTM"])
def test_sensitivities_are_those_of_the_pass_that_ran(name, mode):
    dtype, found = torch.float32 if name == "LSTM" else torch.float64, []
    for ours in (True, False):
        torch.manual_seed(0)
        field, y0 = MODELS.get(name, lambda: Field(Recurrent()))().to(dtype), Y0.to(dtype)
        if ours:
            matrix = rka.sensitivities(field, (0, 1), y0, method="heun", dt=0.25, mode=mode).d_y0
        else:
            matrix = jacobian(lambda y, field=field: unrolled(field, y), y0)
        found.append((matrix, list(field.buffers()), torch.rand(1)))
    assert_close(*found, 100 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(
    "name", ["batch norm", "layer norm", "dropout", "TorchScript", "spectral norm"]
)
def test_and_so_are_second_derivatives(name):
    found = []
    for g in (solver(), unrolled):
        torch.manual_seed(0)
        field = MODELS[name]().double()
        found.append(hessian(lambda y, f=field, g=g: g(f, y).square().sum(), Y0[:3]))
    assert_close(*found, 1e-10)


def test_a_backward_through_numpy_has_no_second_derivative():
    field = MODELS["a function through NumPy"]().double()
    with pytest.raises(NotImplementedError, match="no second derivative"):
        hessian(lambda y: solver()(field, y).sum(), Y0[:1])


@pytest.mark.parametrize("name", ["a lazy layer", "dropout", "noise drawn once", "batch norm"])
def test_a_first_call_that_the_solve_cannot_use_leaves_no_trace(name):
    def with_a_jump_at_the_start(f, y):
        return solver(jumps=[0.0], engine="framework")(f, y)

    ours, right = (trained(MODELS[name], g) for g in (with_a_jump_at_the_start, unrolled))
    assert_close(ours, right, 1e-12)


def test_rejected_steps_of_a_random_model_are_repeated_too():
    def solved(checkpoints):
        options = {"rtol": 1e-2, "atol": 1e-2, "first_step": 3.0, "checkpoints": checkpoints}

        def g(f, y):
            solution = rka.solve(f, (0, 3), y, **options)
            assert solution.stats.rejected
            return solution.y_final

        return trained(MODELS["dropout"], g)

    assert_close(solved(2), solved("stages"), 1e-12)


def test_random_members_are_refused():
    field = MODELS["dropout"]().double()
    final = rka.solve(field, (0, 1), Y0, dt=0.5, batch="y0").y_final
    with pytest.raises(ValueError, match="members in one state"):
        final.sum().backward()


def test_noise_from_numpy_serves_only_where_the_stages_are_kept():
    def gradient(g):
        random, k = np.random.default_rng(0), tensor(1.0).requires_grad_()
        return torch.autograd.grad(g(lambda t, y: -k * random.random() * y, Y0).sum(), k)

    assert_close(gradient(WAYS["stages"]), gradient(unrolled), 1e-13)
    with pytest.raises(ValueError, match="random"):
        gradient(WAYS["one checkpoint"])


# Sparse matrices

MATRIX = tensor([[-1.0, 0.5, 0.0, 0.0], [0.0, -2.0, 0.0, 1.0], [0.3, 0, 0, 0], [0, 0, 0.2, -1.0]])
layouts = pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
beta = pytest.mark.filterwarnings("ignore:Sparse CSR tensor support is in beta")


@beta
@ways
@layouts
@pytest.mark.parametrize("passed", [False, True])
def test_a_sparse_matrix_that_is_learned(solved, layout, passed):
    sparse, dense = (x.requires_grad_() for x in (MATRIX.to_sparse(layout=layout), MATRIX.clone()))

    def f(t, y, matrix):
        return matrix @ y

    final = solved(f, Y0, sparse) if passed else solved(lambda t, y: sparse @ y, Y0)
    final.square().sum().backward()
    unrolled(f, Y0, dense).square().sum().backward()
    assert_close(sparse.grad.to_dense(), dense.grad * (MATRIX != 0), 1e-13)


@beta
@layouts
@pytest.mark.parametrize("mode", ["adjoint", "tangent"])
def test_sensitivities_by_a_sparse_matrix(layout, mode):
    def f(t, y, p):
        return p["matrix"] @ y * p["k"]

    ours, right = (
        rka.sensitivities(f, (0, 1), Y0[:, 0], {"matrix": x, "k": 0.5}, dt=0.5, mode=mode).d_params
        for x in (MATRIX.to_sparse(layout=layout), MATRIX)
    )
    assert_close(ours["matrix"].to_dense(), right["matrix"] * (MATRIX != 0), 1e-13)
    assert_close(ours["k"], right["k"], 1e-13)


@pytest.mark.parametrize(
    "layers",
    [[nn.ReLU()], [nn.LayerNorm(64), nn.Tanh()], [nn.GroupNorm(8, 64), nn.ReLU()]],
    ids=str,
)
def test_the_default_error_control_does_not_chase_a_network(layers):
    torch.manual_seed(0)
    net, y0 = nn.Sequential(nn.Linear(8, 64), *layers, nn.Linear(64, 8)), torch.randn(64, 8)
    nn.init.zeros_(net[0].bias)

    def calls(**options):
        def f(t, y):
            made.append(None)
            return net(y)

        made, tolerances = [], {"rtol": 1e-5, "atol": 1e-5}
        rka.solve(f, (0, 1), y0, engine="framework", **tolerances, **options)
        return len(made)

    assert calls() <= 2 * calls(error_control="state")


# A module as params

OUT_OF_SIGHT = ["TorchScript", "a function through NumPy"]


@pytest.mark.parametrize("name", OUT_OF_SIGHT)
def test_frozen_parameters_that_cannot_be_followed_are_refused(name):
    field = MODELS[name]().double()
    for parameter in field.parameters():
        parameter.requires_grad = False
    with pytest.raises(ValueError, match="do not require grad"):
        rka.sensitivities(lambda t, y, module: module(t, y), (0, 1), Y0, field)


@pytest.mark.parametrize("options", [{}, {"engine": "framework"}, {"mode": "tangent"}], ids=str)
@pytest.mark.parametrize("name", ["noise drawn once", "batch norm", *OUT_OF_SIGHT])
def test_the_derivatives_by_a_module_are_a_module(name, options):
    field = MODELS[name]().double()
    cost = rka.Cost(terminal=lambda t, y, module: y.square().sum())
    found = rka.sensitivities(
        lambda t, y, module: module(t, y),
        (0, 1),
        Y0,
        field,
        method="heun",
        dt=0.25,
        cost=cost,
        **options,
    )
    right = torch.autograd.grad(unrolled(field, Y0).square().sum(), list(field.parameters()))
    derivatives = dict(found.d_params.named_parameters())
    assert list(derivatives) == [name for name, _ in field.named_parameters()]
    assert_close(
        *(torch.cat([x.flatten() for x in g]) for g in (derivatives.values(), right)), 1e-12
    )


@ways
def test_a_module_as_params_is_trained(solved):
    def passing(g):
        return lambda field, y: g(lambda t, y, module: module(t, y), y, field)

    make = MODELS["noise drawn once"]
    assert_close(trained(make, passing(solved)), trained(make, unrolled), 1e-12)


# PyTorch's modes


def test_autocast_does_not_reach_the_solver():
    times = torch.linspace(0, 1, 7)
    with torch.autocast("cpu", torch.bfloat16):
        options = {"t_eval": times, "rtol": 1e-6, "atol": 1e-6}
        y0 = torch.tensor([0.0, 1.0], requires_grad=True)
        ys = rka.solve(lambda t, y: torch.stack([y[1], -y[0]]), (0, 1), y0, **options).ys
        ys[:, 0].sum().backward()
    assert_close(ys[:, 0], times.sin(), 3e-6)
    assert_close(y0.grad, torch.stack([times.cos().sum(), times.sin().sum()]), 3e-6)


@ways
def test_a_backward_pass_outside_the_autocast_block(solved):
    torch.manual_seed(0)
    field, y0, found = Field(nn.Linear(64, 64)), torch.randn(8, 64), []
    for g in (solved, unrolled):
        with torch.autocast("cpu", torch.bfloat16):
            final = g(lambda t, y: field(t, y).float(), y0)
        found.append((final, torch.autograd.grad(final.square().sum(), list(field.parameters()))))
    assert_close(found[0][0], found[1][0], 1e-3)
    assert_close(found[0][1], found[1][1], 3 * torch.finfo(torch.bfloat16).eps)


@ways
def test_a_tensor_from_inference_mode(solved):
    with torch.inference_mode():
        scale = tensor([1.0, 2.0, 3.0])
    k, plain = tensor(0.5).requires_grad_(), scale.clone()
    ours = torch.autograd.grad(solved(lambda t, y: -k * scale * y, Y0).sum(), k)
    assert_close(
        ours, torch.autograd.grad(unrolled(lambda t, y: -k * plain * y, Y0).sum(), k), 1e-13
    )


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision(dtype):
    field = Field(linear()).to(dtype)
    found = []
    for module, g in ((field, solver()), (copy.deepcopy(field).double(), unrolled)):
        final = g(module, Y0.to(dtype).to(module.layers[0].weight.dtype))
        assert final.dtype == module.layers[0].weight.dtype
        gradients = torch.autograd.grad(final.square().sum(), list(module.parameters()))
        found.append([x.double() for x in (final, *gradients)])
    assert_close(*found, 4 * torch.finfo(dtype).eps)


@pytest.mark.filterwarnings("ignore:`torch.jit.trace", "ignore::torch.jit.TracerWarning")
def test_tracing_is_refused_with_a_remedy():
    with pytest.raises(NotImplementedError, match="jit_compile=False"):
        torch.jit.trace(lambda y: solver()(lambda t, y: -y, y), Y0)


# PyTorch's operators

FORWARD_MODE = {
    "hardsigmoid": lambda t, y: -nn.functional.hardsigmoid(y) * y,
    "logcumsumexp": lambda t, y: -y.logcumsumexp(0),
}


@pytest.mark.parametrize("name", FORWARD_MODE)
@pytest.mark.parametrize("way", ["default", "stages"])
def test_forward_mode_needs_no_second_backward_at_zero(name, way):
    f, y0 = FORWARD_MODE[name], Y0[:, 0]
    ours = torch.func.jacfwd(lambda y: WAYS[way](f, y))(y0)
    if (name, way) == ("hardsigmoid", "default"):
        # PyTorch's own backward has 1/6 in single precision.
        f = lambda t, y: -(y / 6 + 0.5).clamp(0, 1) * y  # noqa: E731
    assert_close(ours, jacobian(lambda y: unrolled(f, y), y0), 1e-13)


@pytest.mark.parametrize("way", ["default", "stages"])
@pytest.mark.parametrize("part", [slice(None), slice(1)])
def test_a_hessian_through_logcumsumexp(way, part):
    def by_sums(t, y):
        return -y.exp().cumsum(0).log()

    ours, right = (
        hessian(lambda y, f=f, g=g: g(f, y)[part].square().sum(), Y0[:, 0])
        for f, g in ((FORWARD_MODE["logcumsumexp"], WAYS[way]), (by_sums, unrolled))
    )
    assert_close(ours, right, 1e-12)
