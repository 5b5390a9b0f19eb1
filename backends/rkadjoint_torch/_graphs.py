"""Autograd's graphs: walking them, pulling back through them, and joining one to another."""

from collections.abc import Callable, Iterator, Sequence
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
    "leaves PyTorch or uses values that have no graph, so it has no second derivative. Hessians "
    "need one, and so does any derivative with the stiff method. Write the backward with "
    "PyTorch's functions of ctx.saved_tensors, or use an explicit method for a first derivative."
)

Edge = tuple[Any, int]
"""A node of a graph, and which of its results is meant."""

_leaves = WeakTensorKeyDictionary()
active_guard: ContextVar[Tensor | None] = ContextVar("guard", default=None)
_pulling: ContextVar[bool] = ContextVar("pulling", default=False)
linearised_at: ContextVar[tuple[Sequence[Tensor], ...]] = ContextVar("leaves", default=())
"""The leaves of each linearisation that is under way, from the outermost."""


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


def fresh(tensor: Tensor) -> Tensor:
    """A stand-in to linearise at. In a forward pass, it lies beyond that pass's guard."""
    if (zero := active_guard.get()) is None:
        return private_leaf(tensor)
    with torch.enable_grad():
        return stand_in((tensor.detach() if tensor.requires_grad else tensor) - zero)


def alias(tensor: Tensor, beyond: Tensor | None = None) -> Tensor:
    """A stand-in that stays in the graph of `tensor`, so that what is cached from it is valid.

    A derivative by it stops short of the hooks of `tensor`, and of whatever `tensor` came from.
    Autograd walks all of a graph that is deeper than what it differentiates by. So the stand-ins of
    a forward pass lie `beyond` its guard, or each stage would walk all that came before the solve.
    """
    with torch.enable_grad():
        return stand_in(_Alias.apply(tensor, beyond))


class _Alias(torch.autograd.Function):
    """A view would not do: it gets another node when a model clips its weights in place."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, beyond: Tensor | None) -> Tensor:
        ctx.aliases = True
        return tensor.detach()

    @staticmethod
    def backward(ctx: Any, bar: Tensor) -> Any:
        return bar, None


def call_within(
    linearisations: tuple[Sequence[Tensor], ...], function: Callable[..., Any], *arguments: Tensor
) -> Any:
    token = linearised_at.set(linearisations)
    try:
        return function(*arguments)
    finally:
        linearised_at.reset(token)


def known_flag(flag: Tensor) -> bool:
    """False while it has no value, as when a kernel is being compiled."""
    try:
        return bool(flag)
    except RuntimeError:
        return False


def edge_of(tensor: Tensor) -> Edge:
    with torch.enable_grad():
        return torch.autograd.graph.get_gradient_edge(tensor)[:2]


def sources_of(node: Any) -> Sequence[Edge]:
    """The edges along which a gradient may leave it."""
    return node.next_functions[:1] if _is_alias(node) else node.next_functions


def _is_alias(node: Any) -> bool:
    return isinstance(node, BackwardCFunction) and hasattr(node, "aliases")


def graph_of(*tensors: Tensor) -> Iterator[Any]:
    """Their nodes, back to our stand-ins. Those that a graft hides come in place of the graft."""
    seen: set[Any] = {None}
    pending: list[Any] = [tensor.grad_fn for tensor in tensors]
    while pending:
        if (node := pending.pop()) in seen:
            continue
        seen.add(node)
        if isinstance(node, BackwardCFunction):
            if is_guard(node) or _is_alias(node):
                continue
            if hasattr(node, "scion"):
                pending += [value.grad_fn for value in node.scion.values]
            else:
                yield node
        else:
            yield node
        for child, _ in node.next_functions:
            pending.append(child)


def custom_nodes(*tensors: Tensor) -> list[Any]:
    """Those whose backward is written by hand."""
    return [node for node in graph_of(*tensors) if isinstance(node, BackwardCFunction)]


def pull(
    results: Sequence[Tensor], leaves: Sequence[Tensor], bars: Sequence[Tensor], plain: bool = False
) -> Arrays:
    """The cotangents of `leaves`, which have a graph of their own if grad is enabled.

    A graph that is known to be `plain` has no custom nodes.
    """
    if any(debug_unwrap(bar).ndim > bar.ndim for bar in bars):
        _refuse_wrong_batching(results)
    nested, hooks = torch.is_grad_enabled(), []
    if nested and not plain:
        hooks = [node.register_hook(_require_differentiable) for node in custom_nodes(*results)]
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
    if any(node.name() == "CdistBackward0" for node in graph_of(*results)):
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
        ctx.set_materialize_grads(False)
        return torch.zeros((), dtype=torch.float32, device="cpu")

    @staticmethod
    def backward(ctx: Any, bar: Tensor | None) -> Any:
        if bar is not None and not _pulling.get():
            raise ValueError(SIDE_OUTPUT)
        return (None,) * ctx.guards
