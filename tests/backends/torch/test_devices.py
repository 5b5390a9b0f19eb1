"""Devices other than the CPU, as far as `meta` and a pretended accelerator can stand for them."""

from types import SimpleNamespace

import pytest
import torch
from torch.overrides import TorchFunctionMode

import rkadjoint as rka
from frameworks import assert_close
from rkadjoint_torch import _devices, odeint, odeint_adjoint, odeint_event
from rkadjoint_torch._model.journal import Journal
from rkadjoint_torch._model.notes import CallNotes
from rkadjoint_torch._nested import tensors_in

Y0 = torch.tensor([1.0, 0.5])
TIMES = torch.tensor([0.0, 0.4, 1.0])
SPARSE = torch.eye(2).to_sparse()


def solving(y0=Y0, **options):
    def call(f, k, engine):
        sol = rka.solve(f, (0, 1), y0, engine=engine, **options)
        return sol.y_final if sol.ys is None else sol.ys

    return call


def with_an_event(f, k, engine):
    event = rka.Event(lambda t, y: y[0] - 0.8, action=lambda t, y: y + 0.5)
    sol = rka.solve(f, (0, 1), Y0, events=event, dense_output=True, engine=engine)
    return sol.at([0.3, 0.6]).sum(0) + sol.y_events[0].sum(0)


def with_sensitivities(mode):
    def call(f, k, engine):
        options = {"mode": mode, "engine": engine, "t_eval": TIMES}
        found = rka.sensitivities(lambda t, y, k: -k * y * y, (0, 1), Y0, k, **options)
        return k * (found.d_y0 + found.d_params)

    return call


def in_torchdiffeq_s_place(function=odeint, times=TIMES, method=None, **options):
    def call(f, k, engine):
        more = {"adjoint_params": [k]} if function is odeint_adjoint else {}
        return function(
            f, Y0, times, rtol=1e-4, method=method, options=options, engine=engine, **more
        )

    return call


def until_an_event(f, k, engine):
    time, states = odeint_event(f, Y0, 0.0, event_fn=lambda t, y: y[0] - 0.8, engine=engine)
    return time.float() * states[-1]


def second_derivative(f, k, engine):
    loss = solving(method="heun", dt=0.5)(f, k, engine).sum()
    return torch.autograd.grad(loss, k, create_graph=True)[0]


CALLS = {
    "adaptive": solving(t_eval=TIMES),
    "lists": lambda f, k, engine: solving(t_eval=[0.5, 1], jumps=[0.3], atol=[1e-6, 1e-5])(
        f, k, engine
    ),
    "stiff": solving(method="rodas5p", rtol=1e-2),
    "checkpoints": solving(method="rk4", dt=0.2, checkpoints=2),
    "batch": solving(torch.stack([Y0, 2 * Y0]), batch="y0", t_eval=TIMES),
    "event": with_an_event,
    "adjoint": with_sensitivities("adjoint"),
    "tangent": with_sensitivities("tangent"),
    "second derivative": second_derivative,
    "odeint": in_torchdiffeq_s_place(step_t=[0.25], jump_t=torch.tensor([0.5])),
    "odeint_adjoint": in_torchdiffeq_s_place(odeint_adjoint, times=[0, 1]),
    "a grid": in_torchdiffeq_s_place(method="rk4", step_size=0.3, perturb=True, interp="cubic"),
    "a grid as a list": in_torchdiffeq_s_place(
        method="euler", grid_constructor=lambda f, y0, t: [0, 0.5, 1]
    ),
    "odeint_event": until_an_event,
}


def value_and_gradient(name, engine):
    k = torch.tensor([0.7, 1.2], device="cpu", requires_grad=True)

    def f(t, y):
        return -torch.stack([k[0] * y[0], k[1] * y[1]]) * y.to(k.dtype)

    value = CALLS[name](f, k, engine)
    return value, torch.autograd.grad(value.square().sum(), k)[0]


class NothingOnMeta(TorchFunctionMode):
    """Lists the calls that give a tensor on `meta`, even if an error that follows is caught."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if any(type(x) is torch.Tensor and x.is_meta for x in tensors_in([result])):
            self.calls.append(func)
        return result


@pytest.mark.parametrize("engine", ["auto", "framework"])
@pytest.mark.parametrize("name", CALLS)
def test_tensors_stay_on_their_device_whatever_the_default_is(name, engine):
    expected = value_and_gradient(name, engine)
    with torch.device("meta"), NothingOnMeta() as watch:
        found = value_and_gradient(name, engine)
    assert not watch.calls
    assert_close(found, expected, 0)


def test_a_sparse_parameter_and_a_list_as_the_state_stay_on_the_cpu():
    def derivative():
        found = rka.sensitivities(lambda t, y, A: -torch.mv(A, y), (0, 1), [1, 2], SPARSE)
        return found.d_params.to_dense()

    expected = derivative()
    with torch.device("meta"):
        assert_close(derivative(), expected, 0)


@pytest.mark.parametrize(
    ("device", "in_use", "expected"),
    [
        ("cuda", torch.float32, torch.float64),
        ("mps", torch.float32, torch.float32),
        ("xpu", torch.bfloat16, torch.float32),
        ("xpu", torch.float64, torch.float64),
    ],
)
def test_double_precision_is_used_only_where_it_is_known_to_work(device, in_use, expected):
    assert _devices.fitting_dtype(torch.float64, torch.device(device), in_use) is expected


def test_the_draws_of_any_accelerator_are_replayed(monkeypatch):
    generator = torch.Generator().manual_seed(0)
    module = SimpleNamespace(
        get_rng_state=lambda device: generator.get_state(),
        set_rng_state=lambda state, device: generator.set_state(state),
    )
    monkeypatch.setattr(torch, "mps", module)
    journal = Journal(torch.device("mps"))
    notes = CallNotes(journal)
    drawn = torch.rand(3, generator=generator)
    before = notes.close()
    after = generator.get_state()
    assert journal.eventful
    with journal.replaying(before, {}):
        assert torch.equal(torch.rand(3, generator=generator), drawn)
    assert torch.equal(generator.get_state(), after)
