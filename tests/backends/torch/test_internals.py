"""What the backend uses of PyTorch that is not public. Each test fails if that changes."""

import torch
from torch.autograd import forward_ad
from torch.autograd.function import BackwardCFunction, once_differentiable
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.checkpoint import checkpoint
from torch.utils.weak import WeakTensorKeyDictionary

from frameworks import assert_close
from rkadjoint_torch import TorchAdapter
from rkadjoint_torch._compiled import compile_graph
from rkadjoint_torch._internals import mapped_members, under_transforms
from rkadjoint_torch._lockstep.members import for_all_members
from rkadjoint_torch._recorder.operators import capture_operators
from rkadjoint_torch._transforms import in_forward_mode

X = torch.tensor([0.5, 2.0], dtype=torch.float64)


def test_the_transforms_that_are_active():
    def look(x):
        seen.append((under_transforms(), mapped_members()))
        return x.sum()

    seen = []
    for function in (look, torch.func.grad(look), torch.func.vmap(torch.func.vmap(look))):
        function(torch.ones(2, 3))
    assert seen == [(False, 1), (True, 1), (True, 6)]
    with forward_ad.dual_level():
        assert in_forward_mode()
    assert not in_forward_mode()


def test_a_member_turns_into_the_whole_and_serves_in_a_later_vmap():
    whole = torch.arange(6.0).view(3, 2)

    def first(run):
        own = run.each(whole)
        assert own.shape == (2,)
        assert run.differs(own)
        assert not run.differs(X)
        assert_close(run.whole(X), X.expand(3, 2), 0)
        return 2 * own

    kept = for_all_members(3, first)
    assert_close(for_all_members(3, lambda run: run.whole(kept.sum())), 2 * whole.sum(1), 0)


def test_the_versions_bases_and_hooks_of_tensors():
    x = X.clone()
    view, version = x[:1], x._version
    view += 1
    assert view._base is x
    assert x._base is None
    assert x._version > version
    assert not x.requires_grad_()._backward_hooks
    x.register_hook(lambda bar: bar)
    assert x._backward_hooks
    table = WeakTensorKeyDictionary({view: 1})
    assert table.get(view) == 1
    del view
    assert not table


def test_the_order_kinds_and_names_of_nodes():
    class Once(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: 2 * x)
        backward = staticmethod(once_differentiable(lambda ctx, bar: 2 * bar))

    x = X.clone().requires_grad_()
    first, second = torch.cdist(x[:, None], x[:, None]), Once.apply(x)
    assert first.grad_fn._sequence_nr() < second.grad_fn._sequence_nr()
    assert first.grad_fn.name() == "CdistBackward0"
    assert isinstance(second.grad_fn, BackwardCFunction)
    assert not isinstance(first.grad_fn, BackwardCFunction)
    assert second.grad_fn.next_functions[0][0].variable is x
    (pulled,) = torch.autograd.grad(second, x, x, create_graph=True)
    assert pulled.grad_fn.name().endswith("::Error")


def test_the_mode_that_is_on():
    with torch.overrides.BaseTorchFunctionMode() as mode:
        assert torch.overrides._get_current_function_mode() is mode
    assert torch.overrides._get_current_function_mode() is None


def test_where_a_module_keeps_its_parts():
    module = torch.nn.Sequential(layer := torch.nn.Linear(1, 1, bias=False))
    assert vars(module)["_modules"] == {"0": layer}
    assert vars(layer)["_parameters"] == {"weight": layer.weight, "bias": None}


def test_tracing_without_values():
    captured = capture_operators(TorchAdapter(), lambda t, y: X * y, (X[0], X.clone()))
    assert "aten.mul" in captured.key[0]


def test_compiling_ahead_of_time_with_no_guards():
    unguarded = compile_graph(make_fx(lambda x: [2 * x])(X), [X])
    assert hasattr(unguarded.func, "disable_guard_check") or torch.__version__ < "2.13"
    assert_close(unguarded(X), [2 * X], 0)


def test_the_hooks_of_a_checkpoint():
    def look(x):
        seen.append(torch._C._autograd._top_saved_tensors_default_hooks(True))
        return x

    seen = []
    checkpoint(look, look(X), use_reentrant=False)
    assert seen[0] is None
    assert seen[1][0].__module__ == "torch.utils.checkpoint"
