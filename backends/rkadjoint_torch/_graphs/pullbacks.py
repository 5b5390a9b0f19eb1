"""Pulling cotangents back through a graph, and grafting one graph onto another."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rkadjoint.backend import Arrays
from rkadjoint_torch._graphs.nodes import custom_nodes, nodes_of
from rkadjoint_torch._graphs.substitutes import in_our_pullback, private_leaf
from rkadjoint_torch._transforms import is_mapped

NOT_TWICE = (
    "The model holds an autograd.Function that is marked once_differentiable, or whose backward "
    "leaves PyTorch or uses values that have no graph, so it has no second derivative. Hessians "
    "need one, and so does any derivative with the stiff method. Write the backward with "
    "PyTorch's functions of ctx.saved_tensors, or use an explicit method for a first derivative."
)

linearised_at: ContextVar[tuple[Sequence[Tensor], ...]] = ContextVar("linearised_at", default=())
"""The leaves of each linearisation that is under way, from the outermost."""


def call_within(
    linearisations: tuple[Sequence[Tensor], ...],
    function: Callable[..., Tensor],
    arguments: Sequence[Tensor],
) -> Tensor:
    """Call a function with `linearised_at` set."""
    token = linearised_at.set(linearisations)
    try:
        return function(*arguments)
    finally:
        linearised_at.reset(token)


def pull(
    results: Sequence[Tensor],
    leaves: Sequence[Tensor],
    bars: Sequence[Tensor],
    checks_custom_nodes: bool = True,
) -> Arrays:
    """The cotangents of `leaves`, with None for zero. They have a graph if grad is enabled.

    Args:
        results: Tensors that were computed from the leaves. Their graph is kept.
        leaves: What to differentiate by.
        bars: A cotangent for each result, of its shape.
        checks_custom_nodes: Whether to raise, when grad is enabled, at a user's backward that
            cannot be differentiated.
    """
    if any(map(is_mapped, bars)):
        _refuse_wrong_batching(results)
    builds_graph = torch.is_grad_enabled()
    hooks = []
    if builds_graph and checks_custom_nodes:
        hooks = [node.register_hook(_require_differentiable) for node in custom_nodes(*results)]
    if hooks:
        # A backward that cannot be differentiated shows it only to a cotangent that requires grad.
        bars = [bar if bar.requires_grad else private_leaf(bar) for bar in bars]
    token = in_our_pullback.set(True)
    try:
        return torch.autograd.grad(
            results, leaves, bars, retain_graph=True, create_graph=builds_graph, allow_unused=True
        )
    finally:
        in_our_pullback.reset(token)
        for hook in hooks:
            hook.remove()


def _refuse_wrong_batching(results: Sequence[Tensor]) -> None:
    """Raise as an operator with no batching rule would, which leaves the lanes to a loop."""
    if any(node.name().startswith("Cdist") for node in nodes_of(*results)):
        raise RuntimeError("PyTorch's vmap gives wrong values for the backward of torch.cdist.")


def _require_differentiable(pulled: Arrays, bars: Arrays) -> None:
    """Raise if a node's backward has given results that cannot be differentiated."""
    if not any(bar is not None and bar.requires_grad for bar in bars):
        return
    for result in pulled:
        if result is None:
            continue
        if result.grad_fn is not None:
            # `once_differentiable` leaves a node of this name.
            is_cut_off = result.grad_fn.name().endswith("::Error")
        else:
            is_cut_off = not result.requires_grad and bool(result.any())
        if is_cut_off:
            raise NotImplementedError(NOT_TWICE)


def apply_to_only_lane(linear: Callable[..., Arrays], lanes: Arrays) -> Arrays:
    """Do what `Adapter.map_lanes` does, for arrays of one lane, without the cost of `vmap`."""
    results = linear(*[lane[0] for lane in lanes])
    return tuple(None if result is None else result[None] for result in results)


class _InnerGraph(NamedTuple):
    """Tensors, and those that they were computed from."""

    values: Sequence[Tensor]
    roots: Sequence[Tensor]


def graft(values: Sequence[Tensor], roots: Sequence[Tensor], onto: Sequence[Tensor]) -> Arrays:
    """Copy `values`, which were computed from `roots`, as if they came from the tensors in `onto`.

    Those are equal to the roots, one for one. The copies can be differentiated to any order.
    """
    return _Graft.apply(_InnerGraph(values, roots), *onto)


class _Graft(torch.autograd.Function):
    """The node of a `graft`. It has no rule for `vmap`, which leaves the members to a loop."""

    @staticmethod
    def forward(ctx: Any, inner_graph: _InnerGraph, *onto: Tensor) -> Arrays:
        ctx.inner_graph = inner_graph
        ctx.onto = onto
        return tuple(value.detach().clone() for value in inner_graph.values)

    @staticmethod
    def backward(ctx: Any, *bars: Tensor) -> Arrays:
        values, roots = ctx.inner_graph
        builds_graph = torch.is_grad_enabled()
        own_bars = [private_leaf(bar) for bar in bars] if builds_graph else bars
        wanted = [i for i, needed in enumerate(ctx.needs_input_grad[1:]) if needed]
        cotangents = pull(values, [roots[i] for i in wanted], own_bars)
        pulled = dict(zip(wanted, cotangents, strict=True))
        with_graph = {i: x for i, x in pulled.items() if x is not None and x.requires_grad}
        if builds_graph and with_graph:
            # The cotangents depend on the inner roots, so they need a graft in their turn.
            grafted = graft(list(with_graph.values()), (*roots, *own_bars), (*ctx.onto, *bars))
            pulled.update(zip(with_graph, grafted, strict=True))
        return None, *map(pulled.get, range(len(roots)))
