"""When PyTorch moves a private name, only the feature that needs it is lost, and it says so."""

import ast
import re
from pathlib import Path
from pkgutil import resolve_name

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import rkadjoint as rka
import rkadjoint_torch
from frameworks import assert_close
from rkadjoint_torch import _internals
from unrolled import solver, unrolled

NAMES = [value for name, value in vars(_internals).items() if name.isupper()]
STARTS = torch.tensor([[0.9, 0.5], [0.2, 0.7]], dtype=torch.float64)


@pytest.fixture(autouse=True)
def _look_up_afresh():
    _internals.find.cache_clear()
    _internals._missing_attribute.cache_clear()
    yield
    _internals.find.cache_clear()
    _internals._missing_attribute.cache_clear()


def remove(name):
    """Have the backend find a name missing. It is put back, since PyTorch needs some itself."""
    module, attribute = name.split(":")
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(resolve_name(module), attribute)
        assert _internals.find(name) is None


def naming(name):
    return re.escape(f"PyTorch {torch.__version__} has no {name.replace(':', '.')}")


def gradient(solve, y0=STARTS[0], rate=lambda y, k: -(k * y).sin()):
    k = torch.tensor([0.7, 1.2], dtype=torch.float64, requires_grad=True)
    return torch.autograd.grad(solve(lambda t, y: rate(y, k), y0).square().sum(), k)[0]


def of_each_member(f, starts):
    return torch.stack([unrolled(f, y0) for y0 in starts])


def test_no_other_module_touches_a_private_name():
    ours = {"_asdict", "_make", "_replace", "_require_active"}
    found = set()
    for file in Path(rkadjoint_torch.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            names = []
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) != "self":
                names = [node.attr]
            elif isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "torch":
                names = [*node.module.split("."), *(alias.name for alias in node.names)]
            if any(re.fullmatch("_[A-Za-z].*", name) and name not in ours for name in names):
                found.add(file.name)
    assert found == {"_internals.py"}


@pytest.mark.parametrize("engine", ["native", "framework"])
@pytest.mark.parametrize("name", NAMES)
def test_an_ordinary_gradient_needs_none_of_the_names(name, engine):
    remove(name)
    assert_close(gradient(solver(engine=engine)), gradient(unrolled), 1e-12)


@pytest.mark.parametrize("engine", ["native", "framework"])
def test_transforms_are_still_noticed(engine):
    def finals(solve):
        def loss(k):
            return solve(lambda t, y: -k * y * y, STARTS[0]).sum()

        return torch.func.vmap(torch.func.grad(loss))(STARTS)

    remove(_internals.TRANSFORMS_ACTIVE)
    assert_close(finals(solver(engine=engine)), finals(unrolled), 1e-12)


@pytest.mark.parametrize(
    "name", [_internals.ADD_BATCH_DIM, _internals.REMOVE_BATCH_DIM, _internals.LEVEL_OF]
)
def test_a_batch_takes_a_loop(name):
    remove(name)
    with pytest.warns(rka.EngineWarning, match=f"{naming(name)}.*one after another"):
        found = gradient(solver(engine="framework", batch="y0"), STARTS)
    assert_close(found, gradient(of_each_member, STARTS), 1e-12)


@pytest.mark.parametrize("name", [_internals.ALL_TRANSFORMS, _internals.VMAP_TRANSFORM])
def test_the_engine_is_chosen_without_the_count_of_members(name):
    def mapped(f, starts):
        return torch.func.vmap(lambda y0: solver(engine="auto")(f, y0))(starts)

    remove(name)
    with pytest.warns(rka.EngineWarning, match=naming(name)):
        found = gradient(mapped, STARTS)
    assert_close(found, gradient(of_each_member, STARTS), 1e-12)


def test_checkpoints_still_give_the_gradient():
    def rate(y, k):
        return checkpoint(lambda y: -(k * y).sin(), y, use_reentrant=False)

    def in_a_checkpoint(f, y0):
        return checkpoint(lambda: solver(engine="framework")(f, y0), use_reentrant=False)

    remove(_internals.SAVED_TENSOR_HOOKS)
    assert_close(gradient(solver(engine="framework"), rate=rate), gradient(unrolled), 1e-12)
    with pytest.warns(rka.EngineWarning, match=naming(_internals.SAVED_TENSOR_HOOKS)):
        assert_close(gradient(in_a_checkpoint), gradient(unrolled), 1e-12)


def test_compile_is_ignored():
    remove(_internals.MAKE_FX)
    with pytest.warns(rka.EngineWarning, match=f"{naming(_internals.MAKE_FX)}.*compile=True"):
        found = gradient(solver(engine="framework", compile=True))
    assert_close(found, gradient(unrolled), 1e-12)


@pytest.mark.parametrize("attribute", ["_version", "_base", "_backward_hooks"])
def test_without_an_attribute_of_tensors_only_the_native_engine_runs(attribute, monkeypatch):
    expected = gradient(unrolled)
    # A property with no getter raises AttributeError.
    monkeypatch.setattr(torch.Tensor, attribute, property(), raising=False)
    assert_close(gradient(solver(engine="native")), expected, 1e-12)
    with pytest.raises(NotImplementedError, match=naming(f"Tensor.{attribute}")):
        gradient(solver(engine="framework"))


def test_without_the_order_of_nodes_only_the_native_engine_runs(monkeypatch):
    class Node:
        next_functions = ((None, 0),)

    with monkeypatch.context() as patch:
        patch.setattr(torch.Tensor, "grad_fn", Node(), raising=False)
        assert _internals._missing_attribute() == "Node._sequence_nr"
    assert_close(gradient(solver(engine="native")), gradient(unrolled), 1e-12)
    with pytest.raises(NotImplementedError, match=naming("Node._sequence_nr")):
        gradient(solver(engine="framework"))


def test_a_module_that_keeps_its_parts_elsewhere_is_refused_as_a_derivative():
    class Elsewhere(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.k = torch.nn.Parameter(torch.ones(2))
            self.table = vars(self).pop("_parameters")
            vars(self).update(self.table)

        def named_parameters(self, recurse=True):
            return self.table.items()

        def __setattr__(self, name, value):
            setter = super().__setattr__ if name == "k" else vars(self).__setitem__
            setter(name, value)

    with pytest.raises(NotImplementedError, match=naming("Module._parameters")):
        rka.sensitivities(lambda t, y, module: -module.k * y, (0, 1), torch.ones(2), Elsewhere())
