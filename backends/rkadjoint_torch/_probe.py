"""Trying a user's function out: what it closes over, and whether its gradient can be trusted."""

import gc
import weakref
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import torch
from torch.autograd.function import BackwardCFunction

from rkadjoint.backend import Adapter, Array, Arrays, Captured
from rkadjoint_torch._modes import NOT_A_FUNCTION, Swap, Table, Watch
from rkadjoint_torch._transforms import is_traced, outside_transforms, sample_of
from rkadjoint_torch._weak import WeakCall

WRITES_TO_ARGUMENT = "The model writes to one of its arguments. Return a new tensor instead."
HIDDEN_TENSOR = (
    "The model uses a tensor that requires grad where rkadjoint cannot follow it: in a branch "
    "that was not taken at t0, in TorchScript, in a custom autograd.Function, or through a name "
    "that has been rebound since. Pass it in params (for a module, with "
    "torch.func.functional_call)."
)


def graph_of(tensor: torch.Tensor) -> Iterator[Any]:
    seen, pending = set(), [tensor.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [child for child, _ in node.next_functions]
            yield node


def has_custom_backward(tensor: torch.Tensor) -> bool:
    return any(isinstance(node, BackwardCFunction) for node in graph_of(tensor))


def capture(function: Callable[..., Array], arguments: Arrays) -> Captured:
    probe = _Probe(function, torch.is_grad_enabled())
    with torch.inference_mode(False):
        return outside_transforms(lambda: probe.run(arguments))


def _leaf(tensor: torch.Tensor) -> torch.Tensor:
    sample = sample_of(tensor)
    sample = sample.clone() if sample.is_inference() else sample
    return sample.requires_grad_(sample.is_floating_point() or sample.is_complex())


class _Probe:
    def __init__(self, function: Callable[..., Array], grad_enabled: bool) -> None:
        self.function, self.grad_enabled = function, grad_enabled
        self.found: dict[int, torch.Tensor] = {}
        self.table: Table = {}

    def is_traced(self, tensor: torch.Tensor) -> bool:
        with torch.set_grad_enabled(self.grad_enabled):
            return is_traced(tensor)

    def meet(self, tensor: torch.Tensor) -> None:
        if self.is_traced(tensor):
            self.found[id(tensor)], self.table[id(tensor)] = tensor, _leaf(tensor)

    def call(self, arguments: Arrays, meet: Callable[[torch.Tensor], None]) -> tuple[Array, Watch]:
        leaves = [_leaf(argument) for argument in arguments]
        # Copies, so that a write shows as one instead of as an error of autograd's.
        samples = (leaves[0].detach().clone(), leaves[1].clone(), *leaves[2:])
        with Watch(self.table, (*samples, *leaves), meet) as watch:
            value = self.function(*samples)
        if samples[0]._version or samples[1]._version:
            raise ValueError(WRITES_TO_ARGUMENT)
        return value, watch

    def run(self, arguments: Arrays) -> Captured:
        random_state = torch.get_rng_state()
        with torch.enable_grad():
            first, _ = self.call(arguments, self.meet)
            kept = first.detach().clone()
            # What is met in one call only was made in it, out of the mode's sight.
            value, watch = self.call(arguments, lambda tensor: None)
        self.found = {key: tensor for key, tensor in self.found.items() if key in watch.used}

        fault = watch.fault
        repeatable = torch.equal(kept, value) or torch.allclose(
            kept, value.detach(), rtol=1e-5, atol=0, equal_nan=True
        )
        if not repeatable or not torch.equal(random_state, torch.get_rng_state()):
            fault = NOT_A_FUNCTION
        ours = watch.inside.keys() | set(map(id, self.table.values()))
        leaves = (node.variable for node in graph_of(value) if hasattr(node, "variable"))
        if self.grad_enabled and not fault and any(id(leaf) not in ours for leaf in leaves):
            raise ValueError(HIDDEN_TENSOR)

        function = self.function
        if value.numel() and first.data_ptr() == value.data_ptr():
            function = _copying(function)
        if watch.differentiates:
            function = _with_grad_enabled(function)
        if self.found or (watch.branches and self.grad_enabled):
            function = self.taking_closed_over(function, len(arguments), watch.branches)
        return Captured(
            function,
            tuple(self.found.values()),
            tuple(value.shape),
            watch.footprint or 1,
            fault,
        )

    def taking_closed_over(self, function: Callable[..., Array], arity: int, branches: bool) -> Any:
        """The function with what it closes over as further arguments."""
        homes: dict[int, tuple[weakref.ref[torch.nn.Module], str]] = {}
        for reachable in _reachable(function):
            if isinstance(reachable, torch.Tensor):
                if branches and reachable.is_leaf:
                    self.meet(reachable)
                continue
            for module in reachable.modules():
                for name, parameter in module.named_parameters(recurse=False):
                    homes[id(parameter)] = weakref.ref(module), name
                    if branches:
                        self.meet(parameter)
        # By the backward pass, functional_call may have put other tensors in a module.
        places = [(tensor, homes.get(key)) for key, tensor in self.found.items()]
        grad_enabled = self.grad_enabled

        def refuse(tensor: torch.Tensor) -> None:
            if grad_enabled and tensor.requires_grad:
                raise ValueError(HIDDEN_TENSOR)

        def pure(*arguments: Array) -> Array:
            current = [
                tensor if home is None else getattr(home[0](), home[1], tensor)
                for tensor, home in places
            ]
            table = dict(zip(map(id, current), arguments[arity:], strict=True))
            with Watch(table, arguments, refuse) if branches else Swap(table) as mode:
                result = mode.swapped(function(*arguments[:arity]))
            if not branches and len(mode.used) < len(table):
                raise ValueError(HIDDEN_TENSOR)
            return result

        return pure


def _reachable(function: Callable[..., Array]) -> list[torch.Tensor | torch.nn.Module]:
    """What its closure holds, and what that holds in turn."""
    found: list[Any] = []
    seen, pending = set(), [function]
    while pending:
        value = pending.pop()
        value = value.module() if isinstance(value, WeakCall) else value
        if isinstance(value, torch.Tensor | torch.nn.Module):
            found.append(value)
        elif id(value) not in seen and not isinstance(value, type | ModuleType | Adapter):
            seen.add(id(value))
            scope = getattr(value, "__globals__", {})
            names = value.__code__.co_names if scope else ()
            pending += [x for x in gc.get_referents(value) if x is not scope]
            pending += [scope[name] for name in names if name in scope]
    return found


def _copying(function: Callable[..., Array]) -> Callable[..., Array]:
    """For a function that returns the same buffer every time."""
    return lambda *arguments: function(*arguments).clone()


def _with_grad_enabled(function: Callable[..., Array]) -> Callable[..., Array]:
    """For a function that calls `torch.autograd.grad` on its state."""

    def wrapped(t: Array, y: Array, *params: Array) -> Array:
        recording = torch.is_grad_enabled()
        with torch.enable_grad():
            result = function(
                t, y if recording and y.requires_grad else y.detach().requires_grad_(), *params
            )
        return result if recording else result.detach()

    return wrapped
