"""The adapter. Stages are linearised by autograd, and lanes are batched by `torch.func.vmap`."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import array_api_compat.torch
import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch.func import debug_unwrap

from rkadjoint._adapters.base import Adapter, Captured, cached_control
from rkadjoint._adapters.control import Control
from rkadjoint._adapters.fingerprint import Identity, fingerprint
from rkadjoint._typing import Array, Arrays, Pullback
from rkadjoint_torch import _function, _probe, _transforms
from rkadjoint_torch._compiled import CompiledControl
from rkadjoint_torch._control import TorchControl
from rkadjoint_torch._weak import held

_DTYPES = {
    np.dtype(name): getattr(torch, name)
    for name in ("float32", "float64", "complex64", "complex128")
}
_NUMPY_DTYPES = {dtype: numpy for numpy, dtype in _DTYPES.items()}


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
    _conjugates = True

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

    def _claims(self, value: object) -> bool:
        return isinstance(value, torch.Tensor | torch.nn.Module)

    def _is_inexact(self, dtype: Any) -> bool:
        return dtype.is_floating_point or dtype.is_complex

    def _numpy_dtype(self, array: Array) -> np.dtype[Any] | None:
        return _NUMPY_DTYPES.get(
            array.dtype, np.dtype("float16") if self._is_inexact(array.dtype) else None
        )

    def _dtype(self, dtype: np.dtype[Any], argument: str | None) -> Any:
        return _DTYPES[dtype]

    def _control(self, dtype: Any, device: Any, compile: bool) -> Control:
        return cached_control(CompiledControl if compile else TorchControl, self, dtype, device)

    def _convert(self, value: Any, dtype: Any, like: Array | None) -> Array:
        return torch.tensor(
            np.array(value), dtype=dtype, device=None if like is None else like.device
        )

    def _is_traced(self, array: Array) -> bool:
        return _transforms.is_traced(array)

    def _held(self, f: Any) -> Any:
        return held(f)

    def _capture(
        self, function: Callable[..., Array], arguments: Arrays, compile: bool
    ) -> Captured:
        return _probe.capture(function, arguments, may_replay=not compile)

    def _fingerprint(self, value: Any) -> Hashable:
        def array_key(leaf: Any) -> Hashable | None:
            if not isinstance(leaf, torch.Tensor):
                return None
            # A tensor that is differentiated becomes an argument; any other, a constant.
            return Identity(leaf), leaf.requires_grad, None if leaf.requires_grad else leaf._version

        return fingerprint(value, array_key)

    @contextmanager
    def _running(self) -> Iterator[None]:
        with torch.inference_mode(False), torch.no_grad():
            yield

    def _use_one_thread(self) -> None:
        # OpenMP's limit belongs to the calling thread; PyTorch resets it at its first use there.
        torch.get_num_threads()
        threadpool_limits(1, "openmp")

    def _apply(self, operation: Any, inputs: Arrays) -> Arrays:
        if not operation.differentiable_results:
            inputs = tuple(
                x.detach() if self.owns(x) and not _transforms.is_wrapped(x) else x for x in inputs
            )
        return _function.apply(operation, inputs)
