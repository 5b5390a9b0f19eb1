"""Programs of the shape of torchdiffeq's examples, with its functions and with ours."""

from functools import partial
from importlib import import_module

from .on_torch import LOOSEST_DOUBLINGS, error

FUNCTIONS = ("odeint", "odeint_adjoint")
OURS, THEIRS = "rkadjoint_torch", "torchdiffeq"
SAMPLING_STEPS = 20


def _module(forward, **layers):
    import torch

    module = type("Model", (torch.nn.Module,), {"forward": forward})()
    for name, layer in layers.items():
        module.add_module(name, layer)
    return module


def spirals():
    """A 2-50-2 network of the cubed state, on 20 stretches of a spiral with 10 outputs each."""
    import torch
    from torch import nn

    net = nn.Sequential(nn.Linear(2, 50), nn.Tanh(), nn.Linear(50, 2))
    for layer in net[::2]:
        nn.init.normal_(layer.weight, std=0.1)
        nn.init.zeros_(layer.bias)
    angles = torch.linspace(0, 25, 20)[:, None]
    y0 = torch.stack([angles.cos(), angles.sin()], -1) * (2 / (1 + angles[..., None] / 8))
    model = _module(lambda self, t, y: self.net(y**3), net=net)
    return (
        model,
        y0,
        torch.linspace(0, 0.225, 10),
        (1e-7, 1e-9),
        lambda ys: (ys - 1).square().mean(),
    )


def latent():
    """A 4-20-20-4 network with ELU, on 1,000 latent states with 100 outputs each."""
    import torch
    from torch import nn

    net = nn.Sequential(nn.Linear(4, 20), nn.ELU(), nn.Linear(20, 20), nn.ELU(), nn.Linear(20, 4))
    model, y0 = _module(lambda self, t, y: self.net(y), net=net), torch.randn(1000, 4)
    times = torch.linspace(0, 1.87, 100)
    return model, y0.requires_grad_(), times, (1e-7, 1e-9), lambda ys: ys.square().mean()


def flow():
    """A continuous normalising flow of 512 points in the plane, with the exact trace. Its 64 planar
    units get their weights from a network of the time."""
    import torch
    from torch import nn

    def forward(self, t, state):
        with torch.enable_grad():
            z = state[0].requires_grad_()
            units = self.weights(t.reshape(1)).view(64, 1, 7)
            inner, outer, gate, bias = units.split([2, 2, 2, 1], dim=2)
            hidden = torch.tanh(z.repeat(64, 1, 1) @ inner.mT + bias)
            velocity = (hidden @ (outer * gate.sigmoid())).mean(0)
            rows = [torch.autograd.grad(v.sum(), z, create_graph=True)[0] for v in velocity.T]
            return velocity, -(rows[0][:, :1] + rows[1][:, 1:])

    layers = nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 7 * 64)
    model, y0 = _module(forward, weights=nn.Sequential(*layers)), torch.randn(512, 2)

    def loss(ys):
        return (ys[0][-1].square().sum(1, keepdim=True) / 2 + ys[1][-1]).mean()

    return model, (y0, torch.zeros(512, 1)), torch.tensor([10.0, 0.0]), (1e-5, 1e-5), loss


def convolution():
    """Two 3 x 3 convolutions of 64 channels and the time, between GroupNorm and ReLU, on 32 maps of
    6 x 6."""
    import torch
    from torch import nn

    def forward(self, t, y):
        for norm, layer in zip(self.norms, self.layers, strict=False):
            y = norm(y).relu()
            y = layer(torch.cat([torch.ones_like(y[:, :1]) * t, y], 1))
        return self.norms[-1](y)

    norms = nn.ModuleList(nn.GroupNorm(32, 64) for _ in range(3))
    layers = nn.ModuleList(nn.Conv2d(65, 64, 3, padding=1) for _ in range(2))
    model, y0 = _module(forward, norms=norms, layers=layers), torch.randn(32, 64, 6, 6)
    times, readout = torch.tensor([0.0, 1.0]), torch.randn(32, 64, 1, 1)
    return (
        model,
        y0.requires_grad_(),
        times,
        (1e-3, 1e-3),
        lambda ys: (readout * ys[-1].relu()).mean(),
    )


PROGRAMS = {program.__name__: program for program in (spirals, latent, flow, convolution)}


def _program(name):
    import torch

    torch.manual_seed(0)
    return PROGRAMS[name]()


def gradient(name, library, function="odeint", halvings=0, double=False, **keywords):
    """One pass of training, with the program's tolerances halved so many times, or doubled.

    The longest step is halved with them, since single precision puts a floor under `rtol`.
    """
    import torch

    model, y0, times, (rtol, atol), loss = _program(name)
    if double:
        y0 = tuple(x.double() for x in y0) if isinstance(y0, tuple) else y0.double()
        model, times = model.double(), times.double()
    scale = 0.5**halvings
    if halvings > 0 and not double:
        keywords["options"] = {"max_step": scale * abs(float(times[-1] - times[0]))}
    solve = getattr(import_module(library), function)
    solve = partial(solve, model, y0, times, rtol=scale * rtol, atol=scale * atol, **keywords)
    return lambda: torch.autograd.grad(loss(solve()), list(model.parameters()))


def exact(name):
    return gradient(name, THEIRS, halvings=10, double=True)()


def within(allowed, right, name, function, **keywords):
    """Our first gradient whose error is no larger, that error, and its factor on the tolerances."""
    for halvings in range(-LOOSEST_DOUBLINGS, 8):
        call = gradient(name, OURS, function, halvings, **keywords)
        if (found := error(call(), right)) <= allowed:
            return call, found, 0.5**halvings
    raise RuntimeError(f"The error of {name} stays at {found:.0e}, above {allowed:.0e}.")


def euler(steps):
    """For the convolutional block."""
    return {"method": "euler", "options": {"step_size": 1 / steps}}


def sampling(library):
    """Fixed steps through the convolutional block, with no gradient. It returns the calls made."""
    import torch

    (model, y0, times, _, _), calls = _program("convolution"), []
    model.register_forward_hook(lambda *_: calls.append(None))

    @torch.no_grad()
    def call():
        calls.clear()
        import_module(library).odeint(model, y0, times, **euler(SAMPLING_STEPS))
        return len(calls)

    return call


class Training:
    """asv. `setup` makes the first call, so that compilation is not timed."""

    params = list(PROGRAMS), FUNCTIONS
    param_names = "program", "function"
    timeout = 600

    def setup(self, name, function):
        self.call = gradient(name, OURS, function)
        self.result = self.call()

    def time_steady(self, name, function):
        self.call()

    def track_error(self, name, function):
        return error(self.result, exact(name))

    track_error.unit = "relative error"


class Sampling:
    def setup(self):
        self.call = sampling(OURS)
        self.call()

    def time_steady(self):
        self.call()

    def track_calls(self):
        return self.call()

    track_calls.unit = "calls of the model"


class ManySteps:
    """With `odeint_adjoint`, memory must hardly grow with the steps."""

    params = (OURS, THEIRS), FUNCTIONS, (32, 256)
    param_names = "library", "function", "steps"
    timeout = 600

    def peakmem_gradient(self, library, function, steps):
        gradient("convolution", library, function, **euler(steps))()
