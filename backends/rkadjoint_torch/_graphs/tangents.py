"""Tangents by reverse mode alone, which every operator has: as the pullback of a pullback."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rkadjoint.backend import Arrays
from rkadjoint_torch._graphs.nodes import custom_nodes, nodes_of
from rkadjoint_torch._graphs.pullbacks import linearised_at, pull
from rkadjoint_torch._graphs.substitutes import is_substitute, private_leaf
from rkadjoint_torch._transforms import is_wrapped

MapLanes = Callable[..., Arrays]
"""`Adapter.map_lanes`."""

SPARSE = (
    "PyTorch drops terms from second derivatives by the values of a sparse tensor. Multiply by "
    "that matrix with index_add, or make it dense."
)

_DOT_TEST_EXPONENT = 0.4
"""The dot-product test allows a relative error of the rounding to this power."""


class UnreliableTangents(RuntimeError):
    """The second backward of some operator cannot be trusted, so the caller must do without it."""


class NoSecondDerivative(NotImplementedError):
    """No way to the tangents would have a derivative, so the caller need not try another."""


def generic_cotangent(like: Tensor) -> Tensor:
    """Make a cotangent at which to linearise a pullback, of the shape and dtype of `like`.

    A pullback is linear, so any would do. But some, like that of `logcumsumexp`, take its
    logarithm, so neither an entry nor a difference of entries should be zero.
    """
    entries = torch.linspace(1, 2, like.numel(), dtype=torch.float32, device=like.device).sqrt_()
    return entries.to(like.dtype).view(like.shape)


def tangents_of(
    value: Tensor, leaves: Sequence[Tensor], tangents: Arrays, map_lanes: MapLanes
) -> Tensor | None:
    """The derivatives of `value`, of shape `(lanes, *value.shape)`, or None if they are zero.

    Args:
        value: A tensor that was computed from the leaves.
        leaves: What to differentiate by.
        tangents: One for each leaf, of shape `(lanes, *leaf.shape)`.
        map_lanes: What applies a linear function to each lane.
    """
    if custom_nodes(value):
        raise UnreliableTangents("A user's backward need not be differentiable.")
    bar = private_leaf(generic_cotangent(value))
    with torch.enable_grad():
        pulled = pull([value], leaves, [bar], checks_custom_nodes=False)
    pairs = [(x, dot) for x, dot in zip(pulled, tangents, strict=True) if x is not None]
    pairs_with_graph = [(x, dot) for x, dot in pairs if x.requires_grad]
    with torch.no_grad():
        derivative = None
        if pairs_with_graph:
            cotangents, dots = zip(*pairs_with_graph, strict=True)
            (derivative,) = map_lanes(lambda *lane: pull(cotangents, [bar], lane), *dots)
        is_transpose = _passes_dot_test(pairs, bar, derivative)
    if not is_transpose:
        if torch.is_grad_enabled() and any("Sparse" in node.name() for node in nodes_of(value)):
            raise NoSecondDerivative(SPARSE)
        raise UnreliableTangents("The pullback of the pullback is not its transpose.")
    if derivative is None or not torch.is_grad_enabled():
        return derivative
    # The function may also close over what an enclosing linearisation differentiates by.
    outer_leaves = [leaf for enclosing in linearised_at.get() for leaf in enclosing]
    linearisation = _Linearisation([value], leaves, [*leaves, *outer_leaves], map_lanes)
    return _Tangents.apply(linearisation, derivative, *linearisation.roots, *tangents)


def _passes_dot_test(
    pairs: list[tuple[Tensor, Tensor]], bar: Tensor, derivative: Tensor | None
) -> bool:
    """Whether `(J' bar) . dot = bar . (J dot)` in every lane.

    Some operators, such as sparse ones, drop terms without a word.

    Args:
        pairs: For each leaf, its cotangent and its lanes of tangents.
        bar: The cotangent of the value.
        derivative: The lanes of tangents of the value.
    """
    products = [cotangent.conj() * dot for cotangent, dot in pairs]
    if derivative is not None:
        products.append(-bar.conj() * derivative)
    if not products:
        return True
    terms = torch.cat([x.reshape(x.shape[0], -1) for x in products], dim=1).real
    sizes = torch.linalg.vector_norm(terms, ord=1, dim=1)
    allowed = sizes * torch.finfo(terms.dtype).eps ** _DOT_TEST_EXPONENT
    return not _is_known_true((terms.sum(1).abs() > allowed).any())


def _is_known_true(flag: Tensor) -> bool:
    """Whether a flag is set. It is not while it has no value, as when a kernel is compiled."""
    try:
        return bool(flag)
    except RuntimeError:
        return False


class _Linearisation(NamedTuple):
    """The graph of a function at the point where its tangents were taken."""

    values: Sequence[Tensor]
    leaves: Sequence[Tensor]
    roots: Sequence[Tensor]
    """The leaves, and all else that the values may be differentiated by."""
    map_lanes: MapLanes


def _partial_pull(results: Arrays, roots: Sequence[Tensor], bars: Arrays) -> Arrays:
    """Pull back so that no cotangent goes on from one root to another, of which it is a view."""
    with ExitStack() as hooks:
        for root in roots:
            if root.grad_fn is not None and not is_substitute(root):
                hooks.enter_context(root.grad_fn.register_hook(lambda *_: (None,)))
        return pull(results, roots, bars)


class _Tangents(torch.autograd.Function):
    """Differentiates `J v` as `w . J v = (J' w) . v`, which needs no third backward.

    The third backward of the normalising layers, for one, is wrong.
    """

    @staticmethod
    def forward(ctx: Any, point: _Linearisation, derivative: Tensor, *inputs: Tensor) -> Tensor:
        ctx.inner_graph = point
        ctx.tangents = inputs[len(point.roots) :]
        return derivative.clone()

    @staticmethod
    def backward(ctx: Any, bars: Tensor) -> Arrays:
        if is_wrapped(bars):
            raise UnreliableTangents("Under vmap a tensor does not show its graph.")
        found = _pull_tangents(ctx.inner_graph, ctx.tangents, bars)
        if any(x is not None and _is_known_true(x.isnan().any()) for x in found):
            # A pullback may have taken the logarithm of a zero. It is linear, so shift the point.
            size = 2 * bars.detach().abs().max() + torch.finfo(bars.dtype).eps
            shift = generic_cotangent(bars) * size
            shifted = _pull_tangents(ctx.inner_graph, ctx.tangents, bars + shift)
            offsets = _pull_tangents(ctx.inner_graph, ctx.tangents, shift)
            pairs = zip(shifted, offsets, strict=True)
            found = tuple(None if x is None else x - offset for x, offset in pairs)
        return None, None, *found


def _pull_tangents(point: _Linearisation, tangents: Arrays, bars: Tensor) -> Arrays:
    """The cotangents of the roots, then those of the `tangents`, from the `bars` of `J v`."""

    def pull_lane(bar: Tensor) -> Arrays:
        return pull(point.values, point.leaves, [bar], checks_custom_nodes=False)

    with torch.enable_grad():
        to_tangents = point.map_lanes(pull_lane, bars)
    pairs = zip(to_tangents, tangents, strict=True)
    pairs_with_graph = [(x, dot) for x, dot in pairs if x is not None and x.requires_grad]
    to_roots: Arrays = (None,) * len(point.roots)
    if pairs_with_graph:
        cotangents, dots = zip(*pairs_with_graph, strict=True)
        to_roots = _partial_pull(cotangents, point.roots, dots)
    return *to_roots, *to_tangents
