"""Eager loops whose steps are compiled, one kernel at a time, by `torch.compile`.

Calling a small kernel costs more than running it, and more with every tensor. So the host's numbers
go in as one vector, and the rows of a step come out as one matrix.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from threading import Lock
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from rkadjoint.backend import Adapter, Array, Loops, Rows, Scalar, Weights
from rkadjoint_torch import _internals, policy
from rkadjoint_torch._loops import TorchLoops

Form: TypeAlias = tuple[type, Any]
"""What is left of an argument without its data: its type, and a detail that depends on the type.

That is the shape, dtype and device of a tensor, the length of a NumPy vector, the value of a flag,
or the forms of the items of a tuple. Plain tuples are used, since they are made at every step."""

FlatKernel: TypeAlias = Callable[[list[Tensor]], Any]
"""A compiled kernel. It takes the tensors among the arguments, then one vector of the numbers."""


class _KernelRows(NamedTuple):
    """The filled rows of a step, as the one matrix that a kernel takes or returns."""

    matrix: Tensor

    def get(self, m: int) -> Array:
        return self.matrix[m]

    def combine(self, weights: Weights, m: int, scale: Scalar, base: Array | None) -> Array:
        total = scale * sum(weight * self.matrix[j] for j, weight in weights.terms[m])
        return total if base is None else base + total

    def stacked(self, xp: Any) -> Array:
        return self.matrix


def _take_apart(values: tuple[Any, ...], tensors: list[Tensor], numbers: list[float]) -> Form:
    """Append the data in nested tuples to `tensors` and `numbers`, and return their form."""
    forms: list[Form] = []
    for value in values:
        kind = type(value)
        if kind is float or kind is np.float64:
            numbers.append(value)
            forms.append((float, None))
        elif value is None or kind is bool:
            forms.append((bool, value))
        elif isinstance(value, tuple):
            items = _KernelRows(value.stacked(torch)) if hasattr(value, "stacked") else value
            forms.append(_take_apart(items, tensors, numbers))
        elif kind is np.ndarray:
            numbers += value.tolist()
            forms.append((np.ndarray, len(value)))
        else:
            tensors.append(value.resolve_conj().resolve_neg().contiguous())
            forms.append((Tensor, (value.shape, value.dtype, value.device)))
    return type(values), forms


def _put_together(form: Form, tensors: Iterator[Tensor], numbers: Iterator[Tensor]) -> Any:
    """Undo `_take_apart`. The numbers come back as tensors."""
    kind, detail = form
    if kind is Tensor:
        return next(tensors)
    if kind is float:
        return next(numbers)
    if kind is bool:
        return detail
    if kind is np.ndarray:
        return torch.stack([next(numbers) for _ in range(detail)])
    return tuple.__new__(kind, [_put_together(item, tensors, numbers) for item in detail])


class _Variant(NamedTuple):
    """A kernel as it was compiled for one form of arguments, under some settings."""

    form: Form
    settings: tuple[Any, ...]
    compiled: FlatKernel | None
    """None if the kernel reads a value, and so runs eagerly."""


class CompiledLoops(TorchLoops):
    """The loops for `compile=True`. They are Python's, but `fuse` compiles what a step does."""

    keeps_pullbacks = False

    def __init__(self, adapter: Adapter, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(adapter, dtype, device)
        self._eager = TorchLoops(adapter, dtype, device)
        self._kernels: OrderedDict[Hashable, list[_Variant]] = OrderedDict()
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
        return partial(self._call_fused, kernel, self._variants_of(key))

    def _variants_of(self, key: Hashable) -> list[_Variant]:
        """The list that is kept for a kernel, which now counts as the most recently used."""
        with self._lock:
            variants = self._kernels.pop(key, [])
            self._kernels[key] = variants
            if len(self._kernels) > policy.KEPT_KERNELS:
                self._kernels.popitem(last=False)
        return variants

    def _call_fused(
        self, kernel: Callable[..., Any], variants: list[_Variant], *arguments: Any
    ) -> Any:
        """Call the variant that suits the arguments, after compiling it if there is none."""
        tensors: list[Tensor] = []
        numbers: list[float] = []
        form = _take_apart(arguments, tensors, numbers)
        tensors.append(self.to_device(numbers, self.real_dtype))
        settings = _built_in_settings(self.device.type)
        for variant in variants:
            if variant.form == form and variant.settings == settings:
                break
        else:
            with self._lock:
                variant = _Variant(form, settings, _compile(kernel, form, tensors))
                variants.append(variant)
        if variant.compiled is None:
            return kernel(*arguments)
        return variant.compiled(tensors)


def _built_in_settings(device_type: str) -> tuple[Any, ...]:
    """The settings that a kernel takes for granted. With more threads it would overrun buffers."""
    autocasts = torch.is_autocast_enabled(device_type)
    return (
        torch.get_num_threads(),
        torch.get_default_dtype(),
        torch.are_deterministic_algorithms_enabled(),
        torch.get_autocast_dtype(device_type) if autocasts else None,
    )


def _compile(kernel: Callable[..., Any], form: Form, examples: list[Tensor]) -> FlatKernel | None:
    """Compile a kernel for arguments like these, or return None if it reads a value."""
    # The compiler would take a tensor with no axis for a Python number, and read it on every call.
    without_axes = [i for i, example in enumerate(examples) if not example.ndim]
    result_forms = []

    def with_axes(tensors: list[Tensor]) -> list[Tensor]:
        for i in without_axes:
            tensors[i] = tensors[i][None]
        return tensors

    def flat_kernel(*flat: Tensor) -> list[Tensor]:
        *tensors, numbers = (x[0] if i in without_axes else x for i, x in enumerate(flat))
        arguments = _put_together(form, iter(tensors), iter(numbers))
        results: list[Tensor] = []
        result_forms.append(_take_apart(kernel(*arguments), results, []))
        return results

    examples = with_axes([example.clone() for example in examples])
    make_fx = _internals.find(_internals.MAKE_FX)
    try:
        # Tracing first turns autograd's backward passes into plain operations.
        graph = make_fx(flat_kernel)(*examples)
    except RuntimeError:
        return None
    compiled = compile_graph(graph, examples)

    def call(tensors: list[Tensor]) -> Any:
        results = compiled(*with_axes(tensors))
        return _put_together(result_forms[0], iter(results), iter(()))

    return call


def compile_graph(graph: torch.fx.GraphModule, examples: list[Tensor]) -> partial[Any]:
    """Compile a graph of operators, for a caller that checks the arguments and settings itself."""
    # A bare function costs less a call than a module does.
    compiled = torch.compile(
        type(graph).forward, fullgraph=True, dynamic=False, options={"size_asserts": False}
    )
    return partial(_internals.without_guards(compiled, (graph, *examples)), graph)
