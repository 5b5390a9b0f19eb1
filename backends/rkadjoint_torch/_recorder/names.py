"""PyTorch's functions by name. Tables hold the functions, since anyone may reuse a name."""

from typing import Any, TypeVar

import torch

Value = TypeVar("Value")

_HOMES = (torch, torch.Tensor, torch.nn.functional, torch.special, torch.linalg)


def functions(names: str) -> list[Any]:
    """Every function or method that has one of the names. A property counts as its getter."""
    found: list[Any] = [getattr(home, name, None) for name in names.split() for home in _HOMES]
    return [x if callable(x) else x.__get__ for x in found if callable(x) or hasattr(x, "__get__")]


def by_function(table: dict[str, Value]) -> dict[Any, Value]:
    return {function: value for names, value in table.items() for function in functions(names)}


def name_of(function: Any) -> str:
    name = getattr(function, "__name__", repr(function))
    is_property = name in ("__get__", "__set__")
    return getattr(function.__self__, "__name__", "a property") if is_property else name


def writes(function: Any, options: dict[str, Any]) -> bool:
    """Whether the call says that it changes a tensor."""
    name = getattr(function, "__name__", "")
    if name.endswith("__"):
        return name in _WRITING_OPERATORS
    return name.endswith("_") or bool(options.get("inplace")) or options.get("out") is not None


_WRITING_OPERATORS = frozenset(
    f"__{name}__" for name in ("set", "setitem", "iand", "ior", "ixor", "imod", "ifloordiv", "ipow")
)
