"""PyTorch's functions by name. Tables hold the functions, since anyone may reuse a name."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch

Value = TypeVar("Value")

_HOMES = (torch, torch.Tensor, torch.nn.functional, torch.special, torch.linalg)
_WRITING_OPERATORS = frozenset(
    f"__{name}__" for name in ("set", "setitem", "iand", "ior", "ixor", "imod", "ifloordiv", "ipow")
)
"""The operators that write, and that PyTorch does not report as a method such as `add_`."""


def functions(names: str) -> list[Callable[..., Any]]:
    """List every function and method that has one of the names. A property counts as its getter."""
    found = []
    for name in names.split():
        for home in _HOMES:
            member: Any = getattr(home, name, None)
            if callable(member):
                found.append(member)
            elif hasattr(member, "__get__"):
                found.append(member.__get__)
    return found


def by_function(table: Mapping[str, Value]) -> dict[Callable[..., Any], Value]:
    """Key a table by the `functions` of its keys."""
    return {function: value for names, value in table.items() for function in functions(names)}


def name_of(function: Any) -> str:
    """The name of a function or a property, for a message."""
    name = getattr(function, "__name__", repr(function))
    if name in ("__get__", "__set__"):
        return getattr(function.__self__, "__name__", "a property")
    return name


def changes_a_tensor(function: Any, options: Mapping[str, Any]) -> bool:
    """Whether a call says that it changes a tensor: its entries, its shape or a property."""
    name = getattr(function, "__name__", "")
    if name.endswith("__"):
        return name in _WRITING_OPERATORS
    return name.endswith("_") or bool(options.get("inplace")) or options.get("out") is not None
