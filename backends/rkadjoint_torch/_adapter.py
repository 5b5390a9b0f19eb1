"""The adapter. Stages are linearised by autograd, and lanes are batched by `torch.func.vmap`."""

from collections.abc import Callable
from typing import Any

import array_api_compat.torch
import numpy as np
import torch
from torch.func import debug_unwrap

from rkadjoint.backend import Adapter, Array, Arrays, Loops, Pullback
from rkadjoint_torch import _graphs, _transforms
from rkadjoint_torch._compiled import CompiledLoops
from rkadjoint_torch._conversions import TorchConversions
from rkadjoint_torch._loops import TorchLoops
from rkadjoint_torch._registration import TorchRegistration
from rkadjoint_torch._tangents import NoSecondDerivative, tangents_of


def _linearise(function: Callable[..., Any], primals: Arrays) -> tuple[Any, list[torch.Tensor]]:
    """The core runs with grad off, so grad is on only inside another linearisation."""
    if any(type(x) is np.ndarray for x in primals):
        # The times may have come as NumPy's.
        device = next((x.device for x in primals if torch.is_tensor(x)), None)
        primals = tuple(
            x if torch.is_tensor(x) else torch.tensor(x, device=device) for x in primals
        )
    if torch.is_grad_enabled():
        if _transforms.under_transforms():
            raise RuntimeError("Under vmap a tensor does not show its graph.")
        leaves = [x.view_as(x) if x.requires_grad else _graphs.private_leaf(x) for x in primals]
        nest = *_graphs.linearised_at.get(), leaves
        return _graphs.call_within(nest, function, *leaves), leaves
    leaves = [x if _graphs.is_stand_in(x) else _graphs.fresh(x) for x in primals]
    with torch.enable_grad():
        return _graphs.call_within((leaves,), function, *leaves), leaves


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
        if plain.dtype is torch.bfloat16:
            plain = plain.detach().float()
        try:
            return plain.numpy(force=True)
        except RuntimeError:
            return _transforms.outside_transforms(lambda: plain.numpy(force=True))

    def vjp(self, function: Callable[..., Array], *primals: Array) -> tuple[Array, Pullback]:
        value, leaves = _linearise(function, primals)
        if not value.requires_grad:
            return value, lambda bar: (None,) * len(leaves)
        return value if torch.is_grad_enabled() else value.detach(), lambda bar: _graphs.pull(
            (value,), leaves, (bar,)
        )

    def jvp(
        self, function: Callable[..., Array], primals: Arrays, tangents: Arrays
    ) -> tuple[Array, Array]:
        value, leaves = _linearise(function, primals)
        try:
            derivative = None
            if value.requires_grad:
                derivative = tangents_of(value, leaves, tangents, self.map_lanes)
        except NoSecondDerivative:
            raise
        except RuntimeError:
            # Some operators have no second backward. The whole Jacobian needs only the first.
            return super().jvp(function, primals, tangents)
        if derivative is None:
            derivative = value.new_zeros((tangents[0].shape[0], *value.shape))
        return value if torch.is_grad_enabled() else value.detach(), derivative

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
        except (RuntimeError, UserWarning):
            # Where warnings are errors, one comes from any operator that has no batching rule.
            return super().map_lanes(linear, *lanes)
        return tuple(next(results) if there else None for there in present)

    def vmap(self, function: Callable[..., Array], batched: Arrays, shared: Arrays) -> Array:
        try:
            with torch.autograd.graph.disable_saved_tensors_hooks("A checkpoint outlives vmap."):
                return torch.func.vmap(lambda *member: function(*member, *shared))(*batched)
        except (RuntimeError, UserWarning):
            # A Python branch cannot be batched, and raises instead of freezing.
            return super().vmap(function, batched, shared)

    def loops(self, dtype: Any, device: Any, compile: bool) -> Loops:
        return (CompiledLoops if compile else TorchLoops)(self, dtype, device)
