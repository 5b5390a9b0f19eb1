"""The forms of states, slopes and times, and what is said of arguments that cannot be used."""

import gc
import math
import weakref
from collections import namedtuple

import pytest
import torch
import torchdiffeq

from frameworks import assert_close
from neural_fields import Field, start, tensor
from rkadjoint_torch import odeint, odeint_adjoint

TIMES = tensor([0.0, 0.4, 1.0])
EULER = {"method": "euler", "options": {"step_size": 0.25}}


@pytest.mark.parametrize("shape", [(), (2,), (3, 1), (1, 3, 2)])
def test_a_slope_that_broadcasts(shape):
    results = []
    for solve in (odeint, torchdiffeq.odeint):
        k = torch.full(shape, 0.5, dtype=torch.float64, requires_grad=True)
        ys = solve(lambda t, y, k=k: k * t, start(), TIMES, **EULER)
        results.append((ys, torch.autograd.grad(ys.square().sum(), k)))
    assert_close(*results, 1e-14)


def test_a_slope_that_does_not_is_refused():
    with pytest.raises(ValueError, match=r"returned shape \(2, 3\)"):
        odeint(lambda t, y: y.T, start(), TIMES)


def test_the_parts_of_a_tuple_need_only_their_sizes():
    def f(t, y):
        return [-y[0], y[0].sum(1), y[2]]

    y0 = start(), torch.zeros(3, 1), torch.zeros(0)
    ours, theirs = (by(f, y0, TIMES, rtol=1e-9) for by in (odeint, torchdiffeq.odeint))
    assert [x.dtype for x in ours] == [x.dtype for x in theirs]
    assert_close(ours, theirs, 1e-7)


def test_a_named_tuple_and_a_list_of_times():
    state = namedtuple("state", "x v")
    y0, options = state(tensor(1.0), tensor(0.0)), {"engine": "framework"}
    ys = odeint(lambda t, y: (y.v, -y.x), y0, [0, 1, 1, 2], **options)
    assert_close(ys.x, tensor([0.0, 1.0, 1.0, 2.0]).cos(), 1e-6)


@pytest.mark.parametrize("options", [{}, EULER])
def test_a_complex_state(options):
    y0 = torch.tensor([1 + 2j], dtype=torch.complex64)
    found = odeint(lambda t, y: 1j * y, y0, TIMES, **options)
    assert found.dtype == y0.dtype
    right = torchdiffeq.odeint(lambda t, y: 1j * y, y0.cdouble(), TIMES, rtol=1e-9, **options)
    assert_close(found, right, 1e-6)


@pytest.mark.parametrize("options", [{}, EULER])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(dtype, options):
    results = []
    for solve, precision in ((odeint, dtype), (torchdiffeq.odeint, torch.float32)):
        torch.manual_seed(0)
        layer, y0 = torch.nn.Linear(3, 2).to(dtype).to(precision), torch.ones(2, dtype=precision)

        def f(t, y, layer=layer):
            return layer(torch.cat([y, t[None]]))

        ys = solve(f, y0, torch.tensor([0, 0.375, 1], dtype=precision), **options)
        assert ys.dtype == precision
        results.append([x.float() for x in (ys, *torch.autograd.grad(ys.sum(), layer.weight))])
    assert_close(*results, 4 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("options", [{}, EULER])
def test_one_time(options):
    y0 = start()
    ys = odeint(Field(), y0, TIMES[:1], **options)
    assert_close((ys, torch.autograd.grad(ys.sum(), y0)[0]), (y0[None], torch.ones(3, 2)), 0)


@pytest.mark.parametrize("method", ["implicit_adams", "radauIIA5", "scipy_solver"])
def test_a_method_that_we_lack_names_the_stiff_one(method):
    with pytest.raises(ValueError, match=r"rkadjoint lacks.*'rodas5p'"):
        odeint(Field(), start(), TIMES, method=method)


@pytest.mark.parametrize(
    ("method", "name"), [("dopri5", "step_size"), ("rk4", "max_num_steps"), (None, "tolerance")]
)
def test_an_option_that_does_not_apply_warns_at_the_users_line(method, name):
    with pytest.warns(UserWarning, match=f"Unexpected arguments {name}") as caught:
        odeint(Field(), start(), TIMES, method=method, options={name: 1}, engine="framework")
    assert caught[0].filename == __file__


@pytest.mark.parametrize("perturb", [False, True])
def test_fixed_steps_call_back_once_each(perturb):
    results = []
    for solve in (odeint_adjoint, torchdiffeq.odeint):
        field, seen, options = Field(), [], {"step_size": 0.3, "perturb": perturb}
        field.callback_step = lambda *arguments, seen=seen: seen.append(arguments)
        field.callback_accept_step = lambda *_: pytest.fail("It has no steps to judge.")
        with pytest.warns(UserWarning, match="does not support callbacks"):
            solve(field, start(), TIMES.flip(0), method="rk4", options=options).sum().backward()
        results.append(seen)
    assert_close(*results, 1e-14)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"y0": [1.0]}, TypeError, "tuple of tensors"),
        ({"y0": torch.ones(2).long()}, TypeError, "floating-point"),
        ({"t": TIMES[None]}, ValueError, "vector"),
        ({"t": TIMES[[0, 2, 1]]}, ValueError, "increase or decrease"),
        ({"rtol": -1}, ValueError, "positive"),
        ({"y0": (TIMES, TIMES), "rtol": [1e-3]}, ValueError, "each part"),
        ({"options": {"dfactor": 2}}, ValueError, "dfactor < 1"),
        ({"options": {"step_t": [0.5], "jump_t": [0.5]}}, ValueError, "in common"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        odeint(lambda t, y: y, **({"y0": tensor(1.0), "t": TIMES} | arguments))


def test_a_module_that_keeps_its_result_is_freed():
    class Block(Field):
        def callback_step(self, t0, y0, dt):
            self.latest = float(t0)

    block = Block()
    block.result, reference = odeint_adjoint(block, start(), TIMES), weakref.ref(block)
    assert 0 < block.latest < math.inf
    del block
    gc.collect()
    assert reference() is None
