"""Autograd's graphs: walking them, pulling back through them, and joining one to another."""

from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.func import debug_unwrap
from torch.utils.weak import WeakTensorKeyDictionary

from rkadjoint.backend import Arrays
from rkadjoint_torch._transforms import same_memory

SIDE_OUTPUT = (
    "The loss uses a tensor that the model computed during a solve and kept on the side, but only "
    "what the model returns is differentiated. Integrate that quantity as one more component of "
    "the state, or compute it from the solution afterwards, or detach it."
)
NOT_TWICE = (
    "The model holds an autograd.Function that is marked once_differentiable, or whose backward "
    "leaves PyTorch, so it has no second derivative. Give it a differentiable backward."
)

Edge = tuple[Any, int]
"""A node of a graph, and which of its results is meant."""

_leaves = WeakTensorKeyDictionary()
_ALIAS = "rkadjoint.alias"
_pulling: ContextVar[bool] = ContextVar("pulling", default=False)


def stand_in(tensor: Tensor) -> Tensor:
    """Mark a tensor as ours, made only to be differentiated by."""
    vars(tensor)["stands_in"] = True
    return tensor


def is_stand_in(tensor: Tensor) -> bool:
    return "stands_in" in vars(tensor)


def private_leaf(tensor: Tensor) -> Tensor:
    return stand_in(tensor.detach().requires_grad_())


def leaf_for(tensor: Tensor) -> Tensor:
    """A private leaf that is the same for as long as `tensor` is.

    What a model has cached from it, in any call on any engine, thus keeps its derivative.
    """
    leaf = _leaves.get(tensor)
    if leaf is None or not same_memory(leaf, tensor):
        leaf = _leaves[tensor] = private_leaf(tensor.clone() if tensor.is_inference() else tensor)
    return leaf


def alias(tensor: Tensor) -> Tensor:
    """A stand-in that stays in the graph of `tensor`, so that what is cached from it is valid.

    A derivative by it stops short of the hooks of `tensor`, and of whatever `tensor` came from.
    """
    with torch.enable_grad():
        view = tensor.view_as(tensor)
    assert view.grad_fn is not None
    view.grad_fn.metadata[_ALIAS] = True  # type: ignore[index]
    return stand_in(view)


def known_flag(flag: Tensor) -> bool:
    """False while it has no value, as when a kernel is being compiled."""
    try:
        return bool(flag)
    except RuntimeError:
        return False


def edge_of(tensor: Tensor) -> Edge:
    with torch.enable_grad():
        return torch.autograd.graph.get_gradient_edge(tensor)[:2]


def graph_of(tensor: Tensor) -> Iterator[Any]:
    """Its nodes, back to our stand-ins. Those that a graft hides come in place of the graft."""
    seen, pending = set(), [tensor.grad_fn]
    while pending:
        node = pending.pop()
        if node is None or node in seen or is_guard(node) or _ALIAS in node.metadata:
            continue
        seen.add(node)
        pending += [child for child, _ in node.next_functions]
        if isinstance(node, BackwardCFunction) and hasattr(node, "scion"):
            pending += [value.grad_fn for value in node.scion.values]
        else:
            yield node


def has_custom_backward(tensor: Tensor) -> bool:
    return any(isinstance(node, BackwardCFunction) for node in graph_of(tensor))


def pull(results: Sequence[Tensor], leaves: Sequence[Tensor], bars: Sequence[Tensor]) -> Arrays:
    """The cotangents of `leaves`, which have a graph of their own if grad is enabled."""
    if any(debug_unwrap(bar).ndim > bar.ndim for bar in bars):
        _refuse_wrong_batching(results)
    nested, hooks = torch.is_grad_enabled(), []
    if nested:
        nodes = {node for result in results for node in graph_of(result)}
        hooks = [
            node.register_hook(_require_differentiable)
            for node in nodes
            if isinstance(node, BackwardCFunction)
        ]
    if hooks:
        # A backward that cannot be differentiated shows it only to a cotangent that requires grad.
        bars = [bar if bar.requires_grad else private_leaf(bar) for bar in bars]
    token = _pulling.set(True)
    try:
        return torch.autograd.grad(
            results, leaves, bars, retain_graph=True, create_graph=nested, allow_unused=True
        )
    finally:
        _pulling.reset(token)
        for hook in hooks:
            hook.remove()


def _refuse_wrong_batching(results: Sequence[Tensor]) -> None:
    """Like an operator with no batching rule, this leaves the lanes to a loop."""
    nodes = (node for result in results for node in graph_of(result))
    if any(node.name() == "CdistBackward0" for node in nodes):
        raise RuntimeError("PyTorch's vmap gives wrong values for the backward of torch.cdist.")


def _require_differentiable(pulled: Arrays, bars: Arrays) -> None:
    if any(bar is not None and bar.requires_grad for bar in bars):
        for result in filter(torch.is_tensor, pulled):
            node = result.grad_fn
            if (
                node.name().endswith("::Error")
                if node
                else not result.requires_grad and result.any()
            ):
                raise NotImplementedError(NOT_TWICE)


class _Scion(NamedTuple):
    values: Sequence[Tensor]
    roots: Sequence[Tensor]


def graft(values: Sequence[Tensor], roots: Sequence[Tensor], stock: Sequence[Tensor]) -> Arrays:
    """`values`, computed from `roots`, as if from the equal tensors in `stock`, to any order."""
    return _Graft.apply(_Scion(values, roots), *stock)


class _Graft(torch.autograd.Function):
    """It has no rule for `vmap`, which raises, and so leaves the members to a loop."""

    @staticmethod
    def forward(ctx: Any, scion: _Scion, *stock: Tensor) -> Arrays:
        ctx.scion, ctx.stock = scion, stock
        return tuple(value.detach().clone() for value in scion.values)

    @staticmethod
    def backward(ctx: Any, *bars: Tensor) -> Any:
        (values, roots), nested = ctx.scion, torch.is_grad_enabled()
        own_bars = [private_leaf(bar) for bar in bars] if nested else bars
        wanted = [i for i, needed in enumerate(ctx.needs_input_grad[1:]) if needed]
        pulled = dict(zip(wanted, pull(values, [roots[i] for i in wanted], own_bars), strict=True))
        live = {i: x for i, x in pulled.items() if x is not None and x.requires_grad}
        if nested and live:
            grafted = graft(list(live.values()), (*roots, *own_bars), (*ctx.stock, *bars))
            pulled.update(zip(live, grafted, strict=True))
        return None, *map(pulled.get, range(len(roots)))


def guard(*inputs: Tensor) -> Tensor:
    """A zero that depends on `inputs`, and that refuses any backward pass but ours.

    It is subtracted from every state that the model sees. Whatever the model keeps on the side
    thus leads here, on every way to the inputs of the solve.
    """
    with torch.enable_grad():
        return _Guard.apply(private_leaf(torch.empty(0)), *inputs)


def is_guard(node: Any) -> bool:
    return isinstance(node, BackwardCFunction) and hasattr(node, "guards")


class _Guard(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> Tensor:
        ctx.guards = len(inputs)
        return torch.zeros((), dtype=torch.float32, device="cpu")

    @staticmethod
    def backward(ctx: Any, bar: Tensor) -> Any:
        if not _pulling.get():
            raise ValueError(SIDE_OUTPUT)
        return (None,) * ctx.guards
