"""Models as people write them, on the default engine, against autograd through the same steps."""

import math

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize

import rkadjoint as rka
from frameworks import assert_close
from rkadjoint_torch import odeint

STEPS = 4
FIXED = {"method": "euler", "dt": 1 / STEPS}


@pytest.fixture(autouse=True)
def _in_double_precision():
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    yield
    torch.set_default_dtype(torch.float32)


def unrolled(f, y):
    for n in range(STEPS):
        y = y + f(torch.tensor(n / STEPS), y) / STEPS
    return y


class Model(nn.Module):
    def __init__(self, rate, **parts):
        super().__init__()
        self.rate, self.k, self.calls = rate, nn.Parameter(torch.tensor([0.7, 1.3])), 0
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, t, y):
        self.calls += 1
        return self.rate(self, t, y)


def network(*layers):
    net = nn.Sequential(nn.Linear(2, 4), *layers, nn.Linear(4, 2))
    return Model(lambda m, t, y: m.net(y[None])[0], net=net)


def filled(m, t, y):
    dy = torch.zeros(2)
    dy[0] = m.k[0] * y[1]
    dy[1] -= torch.exp(m.k[1]) * y[0].sin()
    return dy


def branching(m, t, y):
    if t > 0.4 and y[0] < 5 * m.k[0]:
        return m.k[1] * y
    return -y


def cached(m, t, y):
    if not m.cache:
        m.cache["rate"] = 2 * m.k
    return -m.cache["rate"] * y


def noise_drawn_once(m, t, y):
    if m.noise is None:
        m.noise = torch.randn_like(y)
    return m.k * m.noise * y


def with_a_forward_hook():
    model = network(nn.Tanh())
    model.net[1].register_forward_hook(lambda module, inputs, output: 2 * output)
    return model


NATIVE = {
    "network": lambda: network(nn.LayerNorm(4), nn.SiLU()),
    "large": lambda: network(nn.Linear(4, 15_000), nn.Linear(15_000, 4)),
    "in eval mode": lambda: network(nn.BatchNorm1d(4), nn.Dropout(), nn.ReLU(True)).eval(),
    "filled": lambda: Model(filled),
    "stacked": lambda: Model(lambda m, t, y: torch.stack([y[1] * t, -m.k[0] * y[0] ** 3])),
    "namespace": lambda: Model(lambda m, t, y: rka.namespace(y).roll(m.k * y, 1, axis=0)),
    "branching": lambda: Model(branching),
    "allclose": lambda: Model(lambda m, t, y: y if torch.allclose(t, 0 * t) else m.k * y),
    "detached": lambda: Model(lambda m, t, y: m.k * y.detach() + m.k.detach() * y),
    "cached": lambda: Model(cached, cache={}),
    "noise drawn once": lambda: Model(noise_drawn_once, noise=None),
    "lazy": lambda: network(nn.LazyLinear(4)),
    "orthogonal": lambda: network(parametrizations.orthogonal(nn.Linear(4, 4))),
    "forward hook": with_a_forward_hook,
    "a tensor of t": lambda: Model(lambda m, t, y: m.k * y * torch.tensor([t.sin(), 2])),
}


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x

    @staticmethod
    def backward(ctx, bar):
        return -bar


def without_grad(m, t, y):
    with torch.no_grad():
        scale = y.sum()
    return scale * m.k * y


def hooked(m, t, y):
    rate = m.k * y
    if rate.requires_grad:
        rate.register_hook(lambda bar: 3 * bar)
    return rate


def with_a_backward_hook():
    model = network(nn.Tanh())
    model.net[1].register_full_backward_hook(lambda module, bars, _: (2 * bars[0],))
    return model


def with_an_inner_gradient(m, t, y):
    return -m.k * torch.func.grad(lambda y: (y**4).sum())(y)


FRAMEWORK = {
    "no_grad": lambda: Model(without_grad),
    "a Function": lambda: Model(lambda m, t, y: m.k * Reversed.apply(y)),
    "a hook": lambda: Model(hooked),
    "backward hook": with_a_backward_hook,
    "func.grad": lambda: Model(with_an_inner_gradient),
    "a float of t": lambda: Model(lambda m, t, y: m.k * y * math.cos(t)),
    "no recording": lambda: Model(lambda m, t, y: m.k * y.lgamma()),
    "TorchScript": lambda: network(torch.jit.script(nn.Tanh())),
}


@pytest.mark.parametrize("name", NATIVE | FRAMEWORK)
@pytest.mark.steps_over_a_jump
def test_the_gradient_is_that_of_the_steps(name):
    def differentiated(final):
        torch.manual_seed(0)
        model, y0 = (NATIVE | FRAMEWORK)[name](), torch.tensor([1.0, 0.5], requires_grad=True)
        value = final(model, y0)
        bars = torch.autograd.grad(
            value.square().sum(), (y0, *model.parameters()), allow_unused=True
        )
        return value, [torch.zeros(()) if bar is None else bar.sum() + bar.norm() for bar in bars]

    def solved(model, y0):
        solution = rka.solve(model, (0, 1), y0, **FIXED)
        assert solution.engine == ("native" if name in NATIVE else "torch")
        return solution.y_final

    assert_close(differentiated(solved), differentiated(unrolled), 1e-11)


def test_a_refusal_names_the_line():
    with pytest.raises(ValueError, match=r"(?s)under no_grad.*scale = y\.sum"):
        rka.solve(Model(without_grad), (0, 1), torch.ones(2), engine="native")


def test_a_cache_that_is_filled_anew_for_each_solve():
    model, y0 = NATIVE["orthogonal"](), torch.ones(2)
    weight = model.net[1].parametrizations.weight.original
    (right,) = torch.autograd.grad(unrolled(model, y0).sum(), weight)
    for _ in range(2):
        with parametrize.cached():
            final = rka.solve(model, (0, 1), y0, engine="native", **FIXED).y_final
        assert_close(torch.autograd.grad(final.sum(), weight)[0], right, 1e-11)


def test_the_drop_in_with_a_tuple_in_single_precision():
    def f(t, state):
        return state[1], -k * state[0]

    k, times = torch.tensor(4.0, dtype=torch.float32, requires_grad=True), torch.arange(3.0).float()
    start = torch.ones(1, dtype=torch.float32), torch.zeros(1, dtype=torch.float32)
    assert rka.solve(f, (0, 1), start).engine == "native"
    places, _ = odeint(f, start, times, rtol=1e-6, atol=1e-6)
    assert places.dtype == torch.float32
    assert_close(places[:, 0], torch.cos(2 * times), 1e-4)
    assert_close(torch.autograd.grad(places[-1, 0], k)[0], torch.tensor(-math.sin(4) / 2), 1e-4)


@pytest.mark.steps_over_a_jump
def test_transforms_of_a_module_s_parameters():
    model, y0 = Model(branching), torch.tensor([1.0, 0.5])

    def loss(final):
        def f(t, y):
            return torch.func.functional_call(model, {"k": loss.k}, (t, y))

        def of(k):
            loss.k = k
            return final(f).pow(3).sum()

        return of

    ours = loss(lambda f: rka.solve(f, (0, 1), y0, engine="native", **FIXED).y_final)
    plain, k = loss(lambda f: unrolled(f, y0)), torch.tensor([0.7, 1.3])
    for transform in (torch.func.grad, torch.func.hessian):
        assert_close(transform(ours)(k), transform(plain)(k), 1e-11)
    members = torch.rand(2, 3)
    model.rate = lambda m, t, y: m.k.exp() * y.flip(0)
    found, right = (torch.func.vmap(torch.func.grad(g), 1)(members) for g in (ours, plain))
    assert_close(found, right, 1e-11)


def test_a_dual_tensor_that_is_closed_over():
    with torch.autograd.forward_ad.dual_level():
        k = torch.autograd.forward_ad.make_dual(torch.tensor(1.0), torch.tensor(1.0))
        final = rka.solve(lambda t, y: -2 * k * y, (0, 1), torch.ones(1), engine="native").y_final
        tangent = torch.autograd.forward_ad.unpack_dual(final).tangent
    assert_close(tangent, torch.tensor([-2 * math.exp(-2)]), 1e-5)


@pytest.mark.parametrize("first", ["under no_grad", "frozen"])
def test_jit_never_freezes_a_tensor_that_may_have_a_gradient(first):
    k = torch.tensor(1.0, requires_grad=first != "frozen")
    f = rka.jit(lambda t, y: -k * y)
    with torch.no_grad():
        rka.solve(f, (0, 1), torch.ones(1), engine="native")

    k.requires_grad_()
    rka.solve(f, (0, 1), torch.ones(1), engine="native").y_final.sum().backward()
    assert_close(k.grad, torch.tensor(-math.exp(-1)), 1e-5)


def counting(m, t, y):
    m.count += 1
    return -y


def rebinding(m, t, y):
    m.count = m.count + 1
    return -y


@pytest.mark.parametrize("known", [False, True], ids=["new", "called before"])
@pytest.mark.parametrize(
    "rate",
    [
        counting,
        rebinding,
        lambda m, t, y: m.norm(y.view(2, 1)).view(2),
        lambda m, t, y: nn.functional.dropout(y),
        lambda m, t, y: y * torch.rand(2),
        lambda m, t, y: y * torch.rand(2, generator=m.generator),
        lambda m, t, y: y.mul_(2),
    ],
)
def test_an_attempt_at_a_random_or_stateful_model_leaves_no_trace(rate, known):
    def state():
        return [x.clone() for x in (*model.buffers(), y0, torch.get_rng_state(), own.get_state())]

    own, y0 = torch.Generator(), torch.tensor([1.0, 0.5])
    model = Model(lambda m, t, y: -y, norm=nn.BatchNorm1d(1), generator=own)
    model.register_buffer("count", torch.tensor(0))
    if known:
        rka.solve(model, (0, 1), y0, engine="native", **FIXED)
    model.rate, before = rate, state()
    with pytest.raises(ValueError, match="native engine cannot"):
        rka.solve(model, (0, 1), y0, engine="native", **FIXED)
    assert all(map(torch.equal, state(), before))


@pytest.mark.parametrize("known", [False, True], ids=["new", "called before"])
def test_a_log_holds_real_tensors(known):
    def logging(m, t, y):
        m.log.append(2 * y)
        return -y

    model, y0 = Model(lambda m, t, y: -y, log=[]), torch.tensor([1.0, 0.5])
    if known:
        rka.solve(model, (0, 1), y0, **FIXED)
    model.rate = logging
    with torch.no_grad():
        assert rka.solve(model, (0, 1), y0, **FIXED).engine == "torch"
    assert {type(x) for x in model.log} == {torch.Tensor}
    assert_close(model.log[0], 2 * y0, 0)


@pytest.mark.steps_over_a_jump
def test_a_path_that_is_never_taken_sets_no_flag():
    def latching(m, t, y):
        if y[0] > 100:
            m.tripped = True
        return 0 * y if m.tripped else -y

    model, y0 = Model(latching, tripped=False), torch.tensor([1.0, 0.5])
    assert_close(rka.solve(model, (0, 1), y0, **FIXED).y_final, y0 * 0.75**4, 1e-15)
    assert not model.tripped


@pytest.mark.parametrize(
    "rate",
    [
        lambda m, t, y: torch.Tensor([-m.k[0] * y[0], y[1]]),
        lambda m, t, y: torch.tensor([m.k[0], m.k[1]]) * y,
        lambda m, t, y: -m.k[0].item() * y,
    ],
)
@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_a_value_that_leaves_the_graph_is_not_recorded(rate):
    with pytest.raises(ValueError, match="native engine cannot"):
        rka.solve(Model(rate), (0, 1), torch.ones(2), engine="native")


@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_entries_in_torch_tensor_keep_their_gradient():
    k = torch.tensor(1.0, requires_grad=True)
    found = rka.solve(
        lambda t, y: torch.tensor([-k * y[0]]), (0, 1), torch.ones(1), engine="native"
    )
    assert_close(torch.autograd.grad(found.y_final, k)[0], torch.tensor(-math.exp(-1)), 1e-5)


def test_autocast_is_left_to_pytorch():
    with torch.autocast("cpu"):
        assert rka.solve(lambda t, y: -y, (0, 1), torch.ones(2)).engine == "torch"
