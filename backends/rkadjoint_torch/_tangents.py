"""Tangents by reverse mode alone, which every operator has: as the pullback of a pullback."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rkadjoint.backend import Arrays
from rkadjoint_torch import _graphs
from rkadjoint_torch._transforms import is_wrapped

MapLanes = Callable[..., Arrays]
SPARSE = (
    "PyTorch drops terms from second derivatives by the values of a sparse tensor. Multiply by "
    "that matrix with index_add, or make it dense."
)


class Unreliable(RuntimeError):
    """The second backward of some operator cannot be trusted."""


class NoSecondDerivative(NotImplementedError):
    """Nor would any other way to the tangents have a derivative."""


def somewhere(like: Tensor) -> Tensor:
    """A cotangent at which to linearise a pullback.

    That is linear, so any would do. But some, like that of `logcumsumexp`, take its logarithm, so
    neither an entry nor a difference of entries should be zero.
    """
    entries = torch.linspace(1, 2, like.numel(), device=like.device).sqrt_()
    return entries.to(like.dtype).view(like.shape)


def tangents_of(
    value: Tensor, leaves: Sequence[Tensor], tangents: Arrays, map_lanes: MapLanes
) -> Tensor | None:
    """The derivatives of `value` along the lanes of `tangents`, or None for zero."""
    if _graphs.custom_nodes(value):
        raise Unreliable("A hand-written backward need not be differentiable.")
    bar = _graphs.private_leaf(somewhere(value))
    with torch.enable_grad():
        pulled = _graphs.pull([value], leaves, [bar], plain=True)
    pairs = [(x, dot) for x, dot in zip(pulled, tangents, strict=True) if x is not None]
    live = [(x, dot) for x, dot in pairs if x.requires_grad]
    with torch.no_grad():
        derivative = None
        if live:
            results, dots = zip(*live, strict=True)
            (derivative,) = map_lanes(lambda *dot: _graphs.pull(results, [bar], dot), *dots)
        transposed = _is_transposed(pairs, [] if derivative is None else [(bar, derivative)])
    if not transposed:
        if torch.is_grad_enabled() and any("Sparse" in x.name() for x in _graphs.graph_of(value)):
            raise NoSecondDerivative(SPARSE)
        raise Unreliable("The pullback of the pullback is not its transpose.")
    if derivative is None or not torch.is_grad_enabled():
        return derivative
    # The function may also close over what an enclosing linearisation differentiates by.
    outer = [x for enclosing in _graphs.linearised_at.get() for x in enclosing]
    point = _Point([value], leaves, [*leaves, *outer], map_lanes)
    return _Tangents.apply(point, derivative, *point.roots, *tangents)


def _is_transposed(inputs: list[Any], outputs: list[Any]) -> bool:
    """The dot-product test. Some operators, such as sparse ones, drop terms without a word."""
    products = [x.conj() * dot for x, dot in inputs] + [-x.conj() * dot for x, dot in outputs]
    if not products:
        return True
    terms = torch.cat([x.reshape(x.shape[0], -1) for x in products], 1).real
    allowed = torch.linalg.vector_norm(terms, 1, 1) * torch.finfo(terms.dtype).eps ** 0.4
    return not _graphs.known_flag((terms.sum(1).abs() > allowed).any())


class _Point(NamedTuple):
    values: Sequence[Tensor]
    leaves: Sequence[Tensor]
    roots: Sequence[Tensor]
    """The leaves, and all else that the values may be differentiated by."""
    map_lanes: MapLanes


def _partial_pull(results: Arrays, roots: Sequence[Tensor], bars: Arrays) -> Arrays:
    """No cotangent goes on from one of the `roots` to another, of which it is a view."""
    with ExitStack() as hooks:
        for root in roots:
            if root.grad_fn is not None and not _graphs.is_stand_in(root):
                hooks.enter_context(root.grad_fn.register_hook(lambda *_: (None,)))
        return _graphs.pull(results, roots, bars)


class _Tangents(torch.autograd.Function):
    """Differentiates `J v` as `w . J v = (J' w) . v`, which needs no third backward.

    The third backward of the normalising layers, for one, is wrong.
    """

    @staticmethod
    def forward(ctx: Any, point: _Point, derivative: Tensor, *inputs: Tensor) -> Tensor:
        ctx.scion, ctx.tangents = point, inputs[len(point.roots) :]
        return derivative.clone()

    @staticmethod
    def backward(ctx: Any, bars: Tensor) -> Any:
        values, leaves, roots, map_lanes = ctx.scion

        def of_lanes(bars: Tensor) -> list[Any]:
            with torch.enable_grad():
                pulled = map_lanes(lambda bar: _graphs.pull(values, leaves, [bar], True), bars)
            pairs = zip(pulled, ctx.tangents, strict=True)
            live = [(x, dot) for x, dot in pairs if x is not None and x.requires_grad]
            if not live:
                return [*[None] * len(roots), *pulled]
            results, dots = zip(*live, strict=True)
            return [*_partial_pull(results, roots, dots), *pulled]

        if is_wrapped(bars):
            raise Unreliable("Under vmap a tensor does not show its graph.")
        found = of_lanes(bars)
        if any(x is not None and _graphs.known_flag(x.isnan().any()) for x in found):
            shift = somewhere(bars) * (2 * bars.detach().abs().max() + torch.finfo(bars.dtype).eps)
            pairs = zip(of_lanes(bars + shift), of_lanes(shift), strict=True)
            found = [None if x is None else x - y for x, y in pairs]
        return None, None, *found
