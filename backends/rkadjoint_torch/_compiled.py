"""Eager loops whose steps are compiled, one kernel at a time, by `torch.compile`.

Calling a small kernel costs more than running it, and more with every tensor. So the host's numbers
go in as one vector, and the rows of a step come out as one matrix.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from functools import partial
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import torch

from rkadjoint.backend import Array, Loops, Rows, Scalar, Weights
from rkadjoint_torch._loops import TorchLoops

KEPT_KERNELS = 32


class _StackedRows(NamedTuple):
    """The filled rows, as a kernel returns them."""

    matrix: torch.Tensor

    def get(self, m: int) -> Array:
        return self.matrix[m]

    def combine(self, weights: Weights, m: int, scale: Scalar, base: Array | None) -> Array:
        total = scale * sum(weight * self.matrix[j] for j, weight in weights.terms[m])
        return total if base is None else base + total

    def stacked(self, xp: Any) -> Array:
        return self.matrix


def _take_apart(values: tuple[Any, ...], tensors: list[torch.Tensor], numbers: list[float]) -> Any:
    """Collect the data in `values`, and return a form from which they can be put together again."""
    forms: list[Any] = []
    for value in values:
        kind = type(value)
        if kind is float or kind is np.float64:
            numbers.append(value)
            forms.append((float, None))
        elif value is None or kind is bool:
            forms.append(value)
        elif isinstance(value, tuple):
            if hasattr(value, "stacked"):
                value = _StackedRows(value.stacked(torch))
            forms.append(_take_apart(value, tensors, numbers))
        elif kind is np.ndarray:
            numbers += value.tolist()
            forms.append((kind, len(value)))
        else:
            tensors.append(value.resolve_conj().resolve_neg().contiguous())
            forms.append((torch.Tensor, (value.shape, value.dtype, value.device)))
    return type(values), forms


def _put_together(form: Any, tensors: Iterator[Array], numbers: Iterator[Array]) -> Any:
    values = []
    for item in form[1]:
        if type(item) is not tuple:
            values.append(item)
        elif item[0] is torch.Tensor:
            values.append(next(tensors))
        elif item[0] is float:
            values.append(next(numbers))
        elif item[0] is np.ndarray:
            values.append(torch.stack([next(numbers) for _ in range(item[1])]))
        else:
            values.append(_put_together(item, tensors, numbers))
    return tuple.__new__(form[0], values)


class CompiledLoops(TorchLoops):
    keeps_pullbacks = False

    def __init__(self, adapter: Any, dtype: Any, device: Any) -> None:
        super().__init__(adapter, dtype, device)
        self._eager = TorchLoops(adapter, dtype, device)
        self._kernels: OrderedDict[Hashable, list[tuple[Any, Any]]] = OrderedDict()
        self._lock = Lock()

    def rows(self, count: int, like: Array) -> Rows:
        return self.items(count, like)

    def accumulator(self, shape: tuple[int, ...], dtype: Any = None) -> Array:
        return self.zeros(shape, dtype)

    def compact(self) -> Loops:
        return self._eager

    def fuse(self, key: Hashable, kernel: Callable[..., Any]) -> Any:
        if key is None:
            # Tracing a model that was not recorded could freeze a value that it reads.
            return kernel
        with self._lock:
            self._kernels[key] = variants = self._kernels.pop(key, [])
            if len(self._kernels) > KEPT_KERNELS:
                self._kernels.popitem(last=False)
        device = self.device.type

        def fused(*arguments: Any) -> Any:
            tensors: list[torch.Tensor] = []
            numbers: list[float] = []
            form = _take_apart(arguments, tensors, numbers)
            tensors.append(self.to_device(numbers, self.real_dtype))
            case = form, _built_in_settings(device)
            for known, compiled in variants:  # noqa: B007
                if known == case:
                    break
            else:
                with self._lock:
                    variants.append((case, compiled := _compile(kernel, form, tensors)))
            return kernel(*arguments) if compiled is None else compiled(tensors)

        return fused


def _built_in_settings(device: str) -> tuple[Any, ...]:
    """What a kernel takes for granted. With more threads, it would overrun its buffers."""
    return (
        torch.get_num_threads(),
        torch.get_default_dtype(),
        torch.are_deterministic_algorithms_enabled(),
        torch.is_autocast_enabled(device) and torch.get_autocast_dtype(device),
    )


def _compile(
    kernel: Callable[..., Any], form: Any, examples: list[torch.Tensor]
) -> Callable[[list[torch.Tensor]], Any] | None:
    """The kernel as a function of its tensors and then its numbers, or None if it reads a value."""
    from torch.fx.experimental.proxy_tensor import make_fx

    # The compiler would take a tensor with no axis for a Python number, and read it on every call.
    bare = [i for i, example in enumerate(examples) if not example.ndim]
    result_forms = []

    def with_axes(tensors: list[torch.Tensor]) -> list[torch.Tensor]:
        for i in bare:
            tensors[i] = tensors[i][None]
        return tensors

    def flat_kernel(*flat: torch.Tensor) -> list[torch.Tensor]:
        *tensors, numbers = (x[0] if i in bare else x for i, x in enumerate(flat))
        results: list[torch.Tensor] = []
        arguments = _put_together(form, iter(tensors), iter(numbers))
        result_forms.append(_take_apart(kernel(*arguments), results, []))
        return results

    examples = with_axes([example.clone() for example in examples])
    try:
        # Tracing first turns autograd's backward passes into plain operations.
        graph = make_fx(flat_kernel)(*examples)
    except RuntimeError:
        return None
    compiled = _unguarded(graph, examples)
    return lambda tensors: _put_together(
        result_forms[0], iter(compiled(*with_axes(tensors))), iter(())
    )


def _unguarded(graph: torch.fx.GraphModule, examples: list[torch.Tensor]) -> Callable[..., Any]:
    """The arguments and settings have been checked, so `torch.compile` need not check again."""
    # A bare function costs less a call than a module does.
    options: dict[str, Any] = {"size_asserts": False}
    compiled: Any = torch.compile(
        type(graph).forward, fullgraph=True, dynamic=False, options=options
    )
    # Compiling ahead of time is recent and experimental. Without it, calls are only slower.
    with suppress(Exception):
        ahead = compiled.aot_compile(((graph, *examples), {}))
        ahead.disable_guard_check()
        compiled = ahead
    return partial(compiled, graph)
