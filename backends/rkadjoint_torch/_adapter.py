"""The adapter. Stages are linearised by autograd, and lanes are batched by `torch.func.vmap`."""

from collections.abc import Callable
from typing import Any

import array_api_compat.torch
import numpy as np
import torch
from torch import Tensor
from torch.func import debug_unwrap

from rkadjoint.backend import Adapter, Array, Arrays, Loops, Pullback
from rkadjoint_torch import _devices, _internals
from rkadjoint_torch._compiled import CompiledLoops
from rkadjoint_torch._conversions import TorchConversions
from rkadjoint_torch._graphs import nodes, pullbacks, substitutes
from rkadjoint_torch._graphs.tangents import NoSecondDerivative, tangents_of
from rkadjoint_torch._loops import TorchLoops
from rkadjoint_torch._registration import TorchRegistration
from rkadjoint_torch._transforms import outside_transforms


class TorchAdapter(Adapter):
    """rkadjoint's adapter for PyTorch, which `backend="torch"` names."""

    name = "torch"
    xp = array_api_compat.torch
    conjugates = True
    conversions = TorchConversions(xp)
    registration = TorchRegistration()

    def owns(self, value: object) -> bool:
        return isinstance(value, Tensor)

    def to_numpy(self, array: Array) -> Any:
        plain = debug_unwrap(array)
        if plain.shape != array.shape:
            # Under vmap it has a value for each member.
            return None
        if plain.dtype is torch.bfloat16:
            plain = plain.detach().float()
        try:
            return plain.numpy(force=True)
        except RuntimeError:
            return outside_transforms(lambda: plain.numpy(force=True))

    def vjp(self, function: Callable[..., Array], *primals: Array) -> tuple[Array, Pullback]:
        value, leaves = _linearise(function, primals)

        def pullback(bar: Tensor) -> Arrays:
            if not value.requires_grad:
                return (None,) * len(leaves)
            return pullbacks.pull((value,), leaves, (bar,))

        return _for_the_caller(value), pullback

    def jvp(
        self, function: Callable[..., Array], primals: Arrays, tangents: Arrays
    ) -> tuple[Array, Array]:
        value, leaves = _linearise(function, primals)
        derivative = None
        try:
            if value.requires_grad:
                derivative = tangents_of(value, leaves, tangents, self.map_lanes)
        except NoSecondDerivative:
            raise
        except RuntimeError:
            # Some operators have no second backward. The whole Jacobian needs only the first.
            return super().jvp(function, primals, tangents)
        if derivative is None:
            lanes = tangents[0].shape[0]
            derivative = value.new_zeros((lanes, *value.shape))
        return _for_the_caller(value), derivative

    def has_forward_derivative(self, function: Callable[..., Array], primals: Arrays) -> bool:
        value, _ = _linearise(function, primals)
        return not nodes.custom_nodes(value)

    def map_lanes(self, linear: Callable[..., Arrays], *lanes: Array) -> Arrays:
        if lanes[0].shape[0] == 1:
            return pullbacks.apply_to_only_lane(linear, lanes)
        is_present: list[bool] = []

        def without_none(*lane: Array) -> Arrays:
            # vmap takes neither None nor an empty tuple as a result.
            results = linear(*lane)
            is_present.extend(result is not None for result in results)
            return lane[0], *(result for result in results if result is not None)

        try:
            results = iter(torch.func.vmap(without_none)(*lanes)[1:])
        except (RuntimeError, UserWarning):
            # Where warnings are errors, one comes from any operator that has no batching rule.
            return super().map_lanes(linear, *lanes)
        return tuple(next(results) if present else None for present in is_present)

    def vmap(self, function: Callable[..., Array], batched: Arrays, shared: Arrays) -> Array:
        try:
            with torch.autograd.graph.disable_saved_tensors_hooks("A checkpoint outlives vmap."):
                return torch.func.vmap(lambda *member: function(*member, *shared))(*batched)
        except (RuntimeError, UserWarning):
            # A Python branch cannot be batched, and raises instead of freezing.
            return super().vmap(function, batched, shared)

    def loops(self, dtype: Any, device: Any, compile: bool) -> Loops:
        if compile:
            return CompiledLoops(self, dtype, device)
        return TorchLoops(self, dtype, device)


def _linearise(function: Callable[..., Tensor], primals: Arrays) -> tuple[Tensor, list[Tensor]]:
    """Call a function with a graph. Return its value, and the leaves to differentiate that by.

    The core runs with grad off, so grad is on only inside another linearisation.
    """
    if any(type(x) is np.ndarray for x in primals):
        primals = _as_tensors(primals)
    if not torch.is_grad_enabled():
        leaves = [x if substitutes.is_substitute(x) else substitutes.fresh(x) for x in primals]
        with torch.enable_grad():
            return pullbacks.call_within((leaves,), function, leaves), leaves
    if _internals.under_transforms():
        raise RuntimeError("Under vmap a tensor does not show its graph.")
    # A view stays in the graph of the enclosing linearisation.
    leaves = [x.view_as(x) if x.requires_grad else substitutes.private_leaf(x) for x in primals]
    linearisations = (*pullbacks.linearised_at.get(), leaves)
    return pullbacks.call_within(linearisations, function, leaves), leaves


def _as_tensors(primals: Arrays) -> Arrays:
    """Convert the times, which may have come as NumPy's, to tensors beside the other primals."""
    tensors = [x for x in primals if isinstance(x, Tensor)]
    like = tensors[0] if tensors else torch.empty(0, device="cpu")
    return tuple(x if isinstance(x, Tensor) else _devices.beside(x, like) for x in primals)


def _for_the_caller(value: Tensor) -> Tensor:
    """The value of a linearisation, which keeps its graph only inside another one."""
    if value.requires_grad and not torch.is_grad_enabled():
        return value.detach()
    return value
