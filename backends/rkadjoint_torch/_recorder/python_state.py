"""Undoing what a model writes to Python objects, on a path that the solve may never take."""

import gc
from collections import deque
from collections.abc import Iterator
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import torch

from rkadjoint.backend import Adapter

_ATOMS = (int, float, complex, str, bytes, type(None))
_OPAQUE = (*_ATOMS, type, ModuleType, CodeType, torch.Tensor, Adapter)
_UNSET = object()


class PythonState:
    """The dicts, lists, sets, cells and globals that a function can reach, as they are now."""

    def __init__(self, function: Any) -> None:
        self._saved = [(holder, names, _read(holder, names)) for holder, names in _reach(function)]
        self._changes: Any = None

    def undo(self) -> bool:
        """Also whether this path wrote what the others did, as a count of calls does."""
        changes = []
        for position, (holder, names, before) in enumerate(self._saved):
            after = _read(holder, names)
            if list(map(id, after)) != list(map(id, before)):
                changes.append((position, [x if isinstance(x, _ATOMS) else type(x) for x in after]))
                _write(holder, names, before)
        if self._changes is None:
            self._changes = changes
        return changes == self._changes


def _names(code: CodeType) -> list[str]:
    inner = (_names(x) for x in code.co_consts if isinstance(x, CodeType))
    return [*code.co_names, *(name for names in inner for name in names)]


def _reach(root: Any) -> Iterator[tuple[Any, list[str] | None]]:
    """Each holder of values; for a function's globals, with the names that it uses."""
    seen, pending = {}, [root]
    while pending:
        value = pending.pop()
        if id(value) in seen or isinstance(value, _OPAQUE):
            continue
        seen[id(value)] = value
        if type(value) is FunctionType:
            pending += [value.__closure__, value.__defaults__, vars(value)]
            if not (value.__module__ or "").startswith(("torch.", "numpy.", "rkadjoint")):
                names = _names(value.__code__)
                pending += _read(value.__globals__, names)
                yield value.__globals__, names
            continue
        if isinstance(value, dict | list | set | deque | CellType):
            yield value, None
        elif type(value).__module__ != "builtins":
            # The methods that it defines, and the module behind a weak call.
            pending += [getattr(value, "__dict__", None), *_methods(type(value))]
            pending += [value()] if type(value).__name__ == "ReferenceType" else []
        pending += gc.get_referents(value)


def _methods(kind: type) -> list[FunctionType]:
    own = (base for base in kind.__mro__ if not base.__module__.startswith(("torch.", "rkadjoint")))
    return [x for base in own for x in vars(base).values() if type(x) is FunctionType]


def _read(holder: Any, names: list[str] | None) -> list[Any]:
    if names is not None:
        return [holder.get(name, _UNSET) for name in names]
    if type(holder) is CellType:
        return gc.get_referents(holder)
    return [*holder, *holder.values()] if isinstance(holder, dict) else list(holder)


def _write(holder: Any, names: list[str] | None, values: list[Any]) -> None:
    if names is not None:
        for name, value in zip(names, values, strict=True):
            if value is _UNSET:
                holder.pop(name, None)
            else:
                holder[name] = value
    elif type(holder) is CellType:
        holder.cell_contents = values[0] if values else None
    elif isinstance(holder, dict):
        half = len(values) // 2
        holder.clear()
        holder.update(dict(zip(values[:half], values[half:], strict=True)))
    else:
        holder.clear()
        (holder.update if isinstance(holder, set) else holder.extend)(values)
