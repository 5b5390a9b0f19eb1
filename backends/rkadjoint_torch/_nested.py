"""The tensors among the arguments and results of PyTorch's functions, however they are nested."""

from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor


def tensors_in(values: Iterable[Any]) -> list[Tensor]:
    """List the tensors among `values`, and in the tuples, lists and dicts among them."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, (tuple, list)):
            found += tensors_in(value)
        elif isinstance(value, dict):
            found += tensors_in(value.values())
    return found


def map_tensors(function: Callable[[Any], Any], value: Any) -> Any:
    """Rebuild nested tuples, lists and dicts with `function` applied to each tensor in them."""
    if isinstance(value, Tensor):
        return function(value)
    kind = type(value)
    if kind is dict:
        return {name: map_tensors(function, item) for name, item in value.items()}
    if kind in (tuple, list) or kind.__module__ == "torch.return_types":
        return kind([map_tensors(function, item) for item in value])
    return value


def is_among(tensor: Tensor, others: Iterable[Any]) -> bool:
    """Whether this very tensor is one of the others. `in` would compare their entries."""
    return any(tensor is other for other in others)


def is_inexact(tensor: Tensor) -> bool:
    """Whether the tensor holds real or complex numbers, and so can have a gradient."""
    return tensor.is_floating_point() or tensor.is_complex()
