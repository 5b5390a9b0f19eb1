"""The adapter. Stages are linearised by autograd, and lanes are batched by `torch.func.vmap`."""

from collections.abc import Callable
from typing import Any

import array_api_compat.torch
import torch
from torch.func import debug_unwrap

from rkadjoint.backend import Adapter, Array, Arrays, Loops, Pullback
from rkadjoint_torch import _probe, _transforms
from rkadjoint_torch._compiled import CompiledLoops
from rkadjoint_torch._conversions import TorchConversions
from rkadjoint_torch._loops import TorchLoops
from rkadjoint_torch._registration import TorchRegistration


class _CustomBackward(Exception):
    """The graph holds a hand-written backward, which need not be differentiable."""


def _linearise(function: Callable[..., Any], primals: Arrays) -> tuple[Any, list[torch.Tensor]]:
    """The core runs with grad off, so grad is on only inside another linearisation."""
    nested = torch.is_grad_enabled()
    leaves = [
        x.view_as(x) if nested and x.requires_grad else x.detach().requires_grad_() for x in primals
    ]
    if nested:
        return function(*leaves), leaves
    with torch.enable_grad():
        return function(*leaves), leaves


def _refuse_wrong_batching(results: Any) -> None:
    """Like an operator with no batching rule, this leaves the lanes to a loop."""
    nodes = (node for result in results for node in _probe.graph_of(result))
    if any(node.name() == "CdistBackward0" for node in nodes):
        raise RuntimeError("PyTorch's vmap gives wrong values for the backward of torch.cdist.")


def _pull(results: Any, leaves: list[torch.Tensor], bars: Any) -> Arrays:
    if any(debug_unwrap(bar).ndim > bar.ndim for bar in bars):
        _refuse_wrong_batching(results)
    nested = torch.is_grad_enabled()
    custom = nested and any(map(_probe.has_custom_backward, results))
    if custom:
        # A backward that cannot be differentiated says so only to a cotangent that requires grad.
        bars = [bar if bar.requires_grad else bar.detach().requires_grad_() for bar in bars]
    pulled = torch.autograd.grad(
        results, leaves, bars, retain_graph=True, create_graph=nested, allow_unused=True
    )
    if custom:
        nodes = (node for bar in pulled if bar is not None for node in _probe.graph_of(bar))
        if any(node.name().endswith("::Error") for node in nodes):
            raise NotImplementedError(
                "The model holds an autograd.Function marked once_differentiable, so it has no "
                "second derivative. Give it a differentiable backward."
            )
    return pulled


class TorchAdapter(Adapter):
    name = "torch"
    xp = array_api_compat.torch
    conjugates = True
    conversions = TorchConversions(xp)
    registration = TorchRegistration()

    def owns(self, value: object) -> bool:
        return isinstance(value, torch.Tensor)

    def to_numpy(self, array: Array) -> Any:
        plain = debug_unwrap(array)
        if plain.shape != array.shape:
            return None
        try:
            return plain.numpy(force=True)
        except RuntimeError:
            return _transforms.outside_transforms(lambda: plain.numpy(force=True))

    def vjp(self, function: Callable[..., Array], *primals: Array) -> tuple[Array, Pullback]:
        value, leaves = _linearise(function, primals)
        if not value.requires_grad:
            return value, lambda bar: (None,) * len(leaves)
        return value if torch.is_grad_enabled() else value.detach(), lambda bar: _pull(
            (value,), leaves, (bar,)
        )

    def jvp(
        self, function: Callable[..., Array], primals: Arrays, tangents: Arrays
    ) -> tuple[Array, Array]:
        def built_in_only(*arguments: Array) -> Array:
            value = function(*arguments)
            if _probe.has_custom_backward(value):
                raise _CustomBackward
            return value

        try:
            return self._jvp_by_transposition(*self.vjp(built_in_only, *primals), tangents)
        except (_CustomBackward, NotImplementedError):
            return super().jvp(function, primals, tangents)

    def map_lanes(self, linear: Callable[..., Arrays], *lanes: Array) -> Arrays:
        if lanes[0].shape[0] == 1:
            return tuple(x if x is None else x[None] for x in linear(*[lane[0] for lane in lanes]))
        present: list[bool] = []

        def without_none(*lane: Array) -> Arrays:
            results = linear(*lane)
            present.extend(result is not None for result in results)
            return lane[0], *(result for result in results if result is not None)

        try:
            results = iter(torch.func.vmap(without_none)(*lanes)[1:])
        except RuntimeError:
            return super().map_lanes(linear, *lanes)
        return tuple(next(results) if there else None for there in present)

    def vmap(self, function: Callable[..., Array], batched: Arrays, shared: Arrays) -> Array:
        try:
            return torch.func.vmap(lambda *member: function(*member, *shared))(*batched)
        except RuntimeError:
            # A Python branch cannot be batched, and raises instead of freezing.
            return super().vmap(function, batched, shared)

    def _vjp_of_many(
        self, function: Callable[[Array], Arrays], primal: Array
    ) -> tuple[list[int], Callable[..., Arrays]]:
        results, leaves = _linearise(function, (primal,))
        used = [
            i for i, result in enumerate(results) if result is not None and result.requires_grad
        ]
        return used, lambda *bars: _pull([results[i] for i in used], leaves, bars)

    def _jvp_by_transposition(
        self, value: Array, pullback: Pullback, tangents: Arrays
    ) -> tuple[Array, Array]:
        """The pullback of the pullback."""
        zero = self.traced_xp.zeros_like(value)
        used, transposed = self._vjp_of_many(pullback, zero)
        derivative = None
        if used:
            (derivative,) = self.map_lanes(transposed, *(tangents[i] for i in used))
        if derivative is None:
            return value, self.xp.broadcast_to(zero, (tangents[0].shape[0], *value.shape))
        return value, derivative

    def loops(self, dtype: Any, device: Any, compile: bool) -> Loops:
        return (CompiledLoops if compile else TorchLoops)(self, dtype, device)
