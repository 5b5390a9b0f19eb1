"""Cache keys for compiled code that follow a function into what it closes over.

A key by identity would be wrong twice: a fresh lambda would compile again, and a function whose
global had changed would run stale code. This walks closures, globals and attributes instead.
"""

import sys
import sysconfig
from collections.abc import Callable, Hashable
from enum import Enum
from functools import lru_cache, partial
from hashlib import blake2b
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_PLAIN = frozenset({int, bool, str, bytes, type(None), range})
_SETTINGS = (int, float, complex, str, np.generic)
_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_FRAMEWORKS = frozenset({"jax", "jaxlib", "torch", "numpy", "rkadjoint", "logging", "builtins"}) | {
    f"rkadjoint_{name}" for name in ("autograd", "jax", "torch")
}
_MAX_DEPTH = 40


class Identity:
    """Equal only for the same object, which it keeps alive so that its id is not reused."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


@lru_cache(maxsize=1024)
def mentioned_names(code: CodeType) -> tuple[str, ...]:
    """The globals and attributes that `code` and the functions inside it mention."""
    nested = (
        name for c in code.co_consts if isinstance(c, CodeType) for name in mentioned_names(c)
    )
    return tuple(dict.fromkeys((*code.co_names, *nested)))


def is_library(module_name: str | None, filename: str | None) -> bool:
    """Installed code, whose globals are taken to be constant."""
    top = (module_name or "").partition(".")[0]
    return top in _FRAMEWORKS or (filename is not None and filename.startswith(_LIBRARY_FOLDERS))


def fingerprint(value: Any, array_key: Callable[[Any], Hashable | None]) -> Hashable:
    """`array_key` gives the key of one of the framework's arrays, and None for anything else."""
    return _Walk(array_key).key(value, (), 0)


class _Walk:
    def __init__(self, array_key: Callable[[Any], Hashable | None]) -> None:
        self._array_key = array_key
        self._seen: dict[tuple[int, int], int] = {}

    def key(self, value: Any, names: tuple[str, ...], depth: int) -> Hashable:
        kind: Any = type(value)
        if kind in _PLAIN:
            return kind, value
        if isinstance(value, float | complex | np.generic | slice):
            return kind, repr(value)
        if kind is BuiltinFunctionType or isinstance(value, Enum | np.ufunc) or depth > _MAX_DEPTH:
            return Identity(value)
        # Which attributes of a module or class matter depends on who is looking.
        visit = id(value), id(names) if isinstance(value, ModuleType | type) else 0
        if visit in self._seen:
            return self._seen[visit]
        self._seen[visit] = len(self._seen)
        if kind is FunctionType:
            return self._function(value, depth + 1)
        array_key = self._array_key(value)
        return self._contents(value, names, depth + 1) if array_key is None else array_key

    def _function(self, function: FunctionType, depth: int) -> Hashable:
        code = function.__code__
        names = mentioned_names(code)
        parts = [function.__defaults__, function.__kwdefaults__]
        for cell in function.__closure__ or ():
            try:
                parts.append(cell.cell_contents)
            except ValueError:
                parts.append(None)
        if not is_library(function.__module__, code.co_filename):
            parts += [function.__globals__[name] for name in names if name in function.__globals__]
        return Identity(code), *[self.key(part, names, depth) for part in parts]

    def _contents(self, value: Any, names: tuple[str, ...], depth: int) -> Hashable:
        kind = type(value)
        parts: Any
        if isinstance(value, np.ndarray):
            return value.shape, value.dtype, blake2b(value.tobytes(), digest_size=16).digest()
        if isinstance(value, ModuleType | type):
            return Identity(value), *[self.key(p, names, depth) for p in _members(value, names)]
        if isinstance(value, tuple | list | set | frozenset):
            parts = value
        elif isinstance(value, dict):
            parts = [part for item in value.items() for part in item]
        elif kind is MethodType:
            parts, names = (value.__func__, value.__self__), ()
        elif kind is partial:
            parts = value.func, value.args, value.keywords
        elif hasattr(value, "__wrapped__") and is_library(kind.__module__, None):
            return Identity(value), self.key(value.__wrapped__, names, depth)
        else:
            return self._instance(value, depth)
        return kind, *[self.key(part, names, depth) for part in parts]

    def _instance(self, value: Any, depth: int) -> Hashable:
        kind = type(value)
        slots = [name for base in kind.__mro__ for name in vars(base).get("__slots__", ())]
        attributes = [getattr(value, name, None) for name in slots if not name.startswith("__")]
        attributes += [part for item in getattr(value, "__dict__", {}).items() for part in item]
        if kind.__module__.startswith(("jax", "logging")):
            return Identity(value)
        if not attributes:
            # Its state, if it has any, is out of sight.
            return Identity(value), self.key(kind, (), depth)
        return tuple(self.key(part, (), depth) for part in (kind, *attributes))


def _members(owner: ModuleType | type, names: tuple[str, ...]) -> list[Any]:
    """What a user's module or class holds that could change."""
    if isinstance(owner, ModuleType):
        built_in = owner.__name__ in sys.builtin_module_names
        if built_in or is_library(owner.__name__, vars(owner).get("__file__")):
            return []
        # A module that is handed on, or kept in an attribute, is read under names not seen here.
        return [
            member
            for name, member in vars(owner).items()
            if name in names or (isinstance(member, _SETTINGS) and not name.startswith("_"))
        ]
    return [
        member
        for base in owner.__mro__
        if not is_library(base.__module__, None)
        for name, member in vars(base).items()
        if name == "__call__" or not name.startswith(("__", "_abc"))
    ]
