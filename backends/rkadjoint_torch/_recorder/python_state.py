"""Undoing what a model writes to Python objects, on a path that the solve may never take."""

import gc
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import torch

from rkadjoint.backend import Adapter

_ATOMS = (int, float, complex, str, bytes, type(None))
_OPAQUE = (*_ATOMS, type, ModuleType, CodeType, torch.Tensor, Adapter)
"""The kinds of object that are not searched for further ones."""
_LIBRARIES = ("torch.", "numpy.", "rkadjoint")
"""How the names of the modules begin whose functions are no part of the model."""
_UNSET = object()


class _Container(NamedTuple):
    """A dict, list, set, deque or cell, whose values can be read and put back."""

    container: Any

    def read(self) -> list[object]:
        if type(self.container) is CellType:
            return gc.get_referents(self.container)
        if isinstance(self.container, dict):
            return [*self.container, *self.container.values()]
        return list(self.container)

    def write(self, values: list[object]) -> None:
        container = self.container
        if type(container) is CellType:
            container.cell_contents = values[0] if values else None
            return
        container.clear()
        if isinstance(container, dict):
            half = len(values) // 2
            container.update(dict(zip(values[:half], values[half:], strict=True)))
        elif isinstance(container, set):
            container.update(values)
        else:
            container.extend(values)


class _UsedGlobals(NamedTuple):
    """The globals that one function names, whose values can be read and put back."""

    namespace: dict[str, object]
    names: list[str]

    def read(self) -> list[object]:
        return [self.namespace.get(name, _UNSET) for name in self.names]

    def write(self, values: list[object]) -> None:
        for name, value in zip(self.names, values, strict=True):
            if value is _UNSET:
                self.namespace.pop(name, None)
            else:
                self.namespace[name] = value


class PythonState:
    """The dicts, lists, sets, cells and globals that a function can reach, as they are now."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._saved = [(holder, holder.read()) for holder in _reachable(function)]
        self._first_changes: list[tuple[int, list[object]]] | None = None

    def undo(self) -> bool:
        """Put all back. Return whether this path wrote what the others did, as a counter does."""
        changes: list[tuple[int, list[object]]] = []
        for position, (holder, before) in enumerate(self._saved):
            after = holder.read()
            if list(map(id, after)) != list(map(id, before)):
                comparable: list[object] = [x if isinstance(x, _ATOMS) else type(x) for x in after]
                changes.append((position, comparable))
                holder.write(before)
        if self._first_changes is None:
            self._first_changes = changes
        return changes == self._first_changes


def _reachable(root: object) -> Iterator[_Container | _UsedGlobals]:
    """All the holders of values that can be reached from an object."""
    seen: dict[int, object] = {}
    pending = [root]
    while pending:
        value = pending.pop()
        if id(value) in seen or isinstance(value, _OPAQUE):
            continue
        seen[id(value)] = value
        if type(value) is FunctionType:
            pending += [value.__closure__, value.__defaults__, vars(value)]
            if not str(value.__module__).startswith(_LIBRARIES):
                used = _UsedGlobals(value.__globals__, _names_in(value.__code__))
                pending += used.read()
                yield used
            continue
        if isinstance(value, (dict, list, set, deque, CellType)):
            yield _Container(value)
        elif type(value).__module__ != "builtins":
            pending += [getattr(value, "__dict__", None), *_own_methods(type(value))]
            if type(value) is weakref.ref:
                # A module that is the model lies behind one.
                pending.append(value())
        pending += gc.get_referents(value)


def _names_in(code: CodeType) -> list[str]:
    """The names of globals and attributes in some code, and in the functions that it defines."""
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names += _names_in(constant)
    return names


def _own_methods(kind: type) -> list[FunctionType]:
    """The methods of a class that do not come from a library."""
    bases = [base for base in kind.__mro__ if not base.__module__.startswith(_LIBRARIES)]
    return [x for base in bases for x in vars(base).values() if type(x) is FunctionType]
