"""A gradient on its way through `f` arrives, or the solve says why not."""

import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize

import rkadjoint as rka
from frameworks import BACKENDS, assert_close
from unrolled import WAYS, solver, unrolled

tensor = BACKENDS["torch"].array
Y0 = tensor([1.0, 0.5])
ways = pytest.mark.parametrize("solved", WAYS.values(), ids=WAYS)
pytestmark = pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")


def rate(value=0.7):
    return tensor(value).requires_grad_()


LOSING = {
    "a legacy constructor": lambda t, y, k: torch.Tensor([-k * y[0], y[1]]),
    "a constructor": lambda t, y, k: torch.tensor([-k * y[0], y[1]]),
    "a constructor's method": lambda t, y, k: y.new([-k * y[0], y[1]]),
    "math": lambda t, y, k: [-k * math.sin(y[0]), y[1]],
    "a parameter's item": lambda t, y, k: -k.item() * y,
    "a list": lambda t, y, k: -k * y * sum(y.tolist()),
    "NumPy": lambda t, y, k: -k * torch.from_numpy(np.sin(y.numpy())),
    "a difference": lambda t, y, k: -k * y * (y[0].item() - 2 * y[1].item() + 1),
    "with no effect at first": lambda t, y, k: -k * y + t * float(y[0]),
    "in a later branch": lambda t, y, k: -k * y * (y[0].item() if t > 0.6 else 1),
    "past a threshold": lambda t, y, k: -k * y * min(y[0].item(), 0.8),
}


@pytest.mark.parametrize("name", LOSING)
@pytest.mark.parametrize("way", ["default", "stages", "one checkpoint"])
def test_a_value_that_leaves_the_graph_is_refused(name, way):
    if (name, way) == ("a constructor", "default"):
        # A recording follows the entries.
        k, stacked = rate(), lambda t, y, k: torch.stack([-k * y[0], y[1]])
        finals = WAYS[way](LOSING[name], Y0, k), unrolled(stacked, Y0, k)
        assert_close(*(torch.autograd.grad(final.sum(), k) for final in finals), 1e-13)
        return
    with pytest.raises(ValueError, match=r"out of PyTorch's graph.*torch\.stack"):
        WAYS[way](LOSING[name], Y0, rate())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", LOSING)
@pytest.mark.steps_over_a_jump
def test_but_serves_a_plain_solve(name):
    def f(t, y, k):
        return torch.as_tensor(LOSING[name](t, y, k), dtype=y.dtype)

    assert_close(WAYS["stages"](LOSING[name], Y0, tensor(0.7)), unrolled(f, Y0, tensor(0.7)), 1e-7)


HARMLESS = {
    "a branch": lambda t, y, k: -k * y if y[0].item() > 0.8 else -2 * k * y,
    "a test for zero": lambda t, y, k: -k * y if (y[0] - 1).item() == 0 else -2 * k * y,
    "a rounding": lambda t, y, k: -k * y * round(3 * y[0].item()),
    "a time": lambda t, y, k: -k * y * math.cos(t),
    "likenesses": lambda t, y, k: -k * y + torch.ones_like(y) + y.new_tensor([1.0, 2.0]),
    "a stopped gradient": lambda t, y, k: -k * y * y.detach(),
    "a constant on purpose": lambda t, y, k: -k * y / torch.no_grad()(lambda: y.sum().item())(),
}


@pytest.mark.parametrize("name", HARMLESS)
@ways
@pytest.mark.steps_over_a_jump
def test_reads_that_lose_nothing(name, solved):
    k = rate()
    ours, right = (
        torch.autograd.grad(g(HARMLESS[name], Y0, k).sum(), k) for g in (solved, unrolled)
    )
    assert_close(ours, right, 1e-13)


def test_a_detour_through_numpy_warns():
    def f(t, y, k):
        return -k * torch.from_numpy(np.sin(y.detach().numpy()))

    with pytest.warns(UserWarning, match="gradient lacks this part"):
        WAYS["default"](f, Y0, rate())


@pytest.mark.steps_over_a_jump
def test_the_warnings_of_pytorch_reach_the_user():
    torch.set_warn_always(True)
    try:
        with pytest.warns(UserWarning, match="Converting a tensor with requires_grad"):
            WAYS["stages"](lambda t, y, k: -k * y if float(y[0]) > 0 else y, Y0, rate())
    finally:
        torch.set_warn_always(False)


@pytest.mark.parametrize("mode", ["adjoint", "tangent"])
def test_sensitivities_refuse_only_what_they_lose(mode):
    f, options = LOSING["a parameter's item"], {"mode": mode, "engine": "framework"}
    found = rka.sensitivities(f, (0, 1), Y0, tensor(1.0), wrt="y0", **options)
    assert_close(found.d_y0, np.eye(2) / np.e, 1e-5)
    with pytest.raises(ValueError, match="out of PyTorch's graph"):
        rka.sensitivities(f, (0, 1), Y0, tensor(1.0), **options)


def caching(since):
    cache = {}

    def f(t, y, k):
        if t >= since and not cache:
            cache["twice"] = 2 * k
        return -(cache["twice"] if t >= since else k) * y * k

    return f


@ways
@pytest.mark.parametrize("since", [0, 0.4])
@pytest.mark.parametrize("passed", [False, True])
@pytest.mark.steps_over_a_jump
def test_a_tensor_that_f_caches(solved, since, passed):
    def gradient(g):
        f, k = caching(since), rate()
        final = g(f, Y0, k) if passed else g(lambda t, y: f(t, y, k), Y0)
        return torch.autograd.grad(final.sum(), k)

    assert_close(gradient(solved), gradient(unrolled), 1e-13)


@pytest.mark.parametrize("since", [0, 0.4])
@pytest.mark.parametrize("options", [{}, {"checkpoints": 1}, {"mode": "tangent"}], ids=str)
@pytest.mark.steps_over_a_jump
def test_and_its_sensitivities(since, options):
    f, options = caching(since), {"method": "heun", "dt": 0.25, **options}
    right = torch.autograd.functional.jacobian(lambda k: unrolled(caching(since), Y0, k), rate())
    assert_close(rka.sensitivities(f, (0, 1), Y0, tensor(0.7), **options).d_params, right, 1e-13)


def test_and_its_second_derivative():
    ours, right = (
        torch.autograd.functional.hessian(lambda k, g=g: g(caching(0), Y0, k).sum(), rate())
        for g in (WAYS["stages"], unrolled)
    )
    assert_close(ours, right, 1e-12)


@pytest.mark.parametrize("way", WAYS)
def test_a_cached_parametrisation(way):
    layer = nn.utils.parametrizations.orthogonal(nn.Linear(2, 2).double())

    def gradients(g):
        with parametrize.cached():
            final = g(lambda t, y: -layer(y).sin(), Y0)
            if way != "one checkpoint":
                final = g(lambda t, y: layer(y), final)
        return torch.autograd.grad(final.square().sum(), list(layer.parameters()))

    assert_close(gradients(WAYS[way]), gradients(unrolled), 1e-12)


@ways
@pytest.mark.parametrize("first_needs_grad", [False, True])
@pytest.mark.steps_over_a_jump
def test_weights_that_only_later_branches_use(solved, first_needs_grad):
    first, second, third = tensor(0.3).requires_grad_(first_needs_grad), rate(), rate(0.2)
    unused, derived = rate(), third.exp()

    def f(t, y):
        if torch.allclose(t, torch.zeros_like(t)):
            return -first * y
        return -(unused if t > 2 else derived if t > 0.6 else second) * y

    inputs = [second, derived, *[first] * first_needs_grad]
    *ours, nothing = torch.autograd.grad(solved(f, Y0).sum(), [*inputs, unused], allow_unused=True)
    assert_close(ours, list(torch.autograd.grad(unrolled(f, Y0).sum(), inputs)), 1e-13)
    assert nothing is None or (solved is WAYS["default"] and nothing == 0)


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacfwd])
@pytest.mark.steps_over_a_jump
def test_a_later_weight_under_a_transform(transform):
    def final(k, g):
        return g(lambda t, y: -k * y if t > 0.4 else -y, Y0).sum()

    ours, right = (transform(final)(tensor(0.7), g) for g in (WAYS["stages"], unrolled))
    assert_close(ours, right, 1e-13)


@pytest.mark.steps_over_a_jump
def test_a_later_weight_in_forward_mode():
    with torch.no_grad(), torch.autograd.forward_ad.dual_level():
        k = torch.autograd.forward_ad.make_dual(tensor(0.7), tensor(1.0))
        ours, right = (
            torch.autograd.forward_ad.unpack_dual(g(lambda t, y: -k * y if t > 0.4 else -y, Y0))
            for g in (WAYS["stages"], unrolled)
        )
    assert_close(ours.tangent, right.tangent, 1e-13)


@pytest.mark.steps_over_a_jump
def test_branches_under_functional_call():
    class Block(nn.Module):
        def __init__(self):
            super().__init__()
            self.early, self.late = (nn.Linear(2, 2).double() for _ in range(2))

        def forward(self, g):
            return g(lambda t, y: (self.late if t > 0.4 else self.early)(y), Y0).sum()

    block = Block()
    weights = {name: (2 * p).detach().requires_grad_() for name, p in block.named_parameters()}
    ours, right = (
        torch.autograd.grad(torch.func.functional_call(block, weights, g), list(weights.values()))
        for g in (WAYS["one checkpoint"], unrolled)
    )
    assert_close(ours, right, 1e-13)


@ways
@pytest.mark.parametrize("backward", [lambda loss, k: loss.backward(), torch.autograd.grad])
def test_a_side_output_in_the_loss_is_refused(solved, backward):
    k, kept = rate(), []

    def f(t, y):
        kept.append((k * y).sum())
        return -k * y

    final = solved(f, Y0).sum()
    with pytest.raises(ValueError, match="kept on the side"):
        backward(final + sum(kept), k)


@ways
def test_one_that_stays_out_of_the_loss_does_no_harm(solved):
    k, kept = rate(), []

    def f(t, y):
        kept.append(y.norm() + sum(kept[-1:]))
        return -k * y

    for _ in range(2):
        found = torch.autograd.grad(solved(f, Y0).sum(), k)
    assert_close(found, torch.autograd.grad(unrolled(f, Y0).sum(), k), 1e-13)


def test_a_result_that_uses_an_earlier_call_is_refused():
    k, kept = rate(), [Y0]

    def f(t, y):
        kept.append(y)
        return -k * kept[-2]

    with pytest.raises(ValueError, match="computed in an earlier call"):
        solver()(f, Y0)


@ways
def test_a_hook_on_a_weight_acts_once(solved):
    k = rate()
    k.register_hook(lambda bar: bar / 2)
    ours, right = (
        torch.autograd.grad(g(lambda t, y: -k * y, Y0).sum(), k) for g in (solved, unrolled)
    )
    assert_close(ours, right, 1e-13)
