"""The Python objects that a model's code can reach, and so may call or change."""

import gc
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import cast
from weakref import ReferenceType

import numpy as np

from rkadjoint.backend import Adapter
from rkadjoint_native._record.emulation.arrays import EmulatedArray
from rkadjoint_native._record.emulation.proxies import Proxy, state_of
from rkadjoint_native._record.lines import is_library

ATOMS = frozenset({bool, int, float, complex, str, bytes, range, type(None), np.float64})
"""The types whose objects hold nothing and never change."""

_HOLDING_PACKAGES = frozenset(
    {"builtins", "collections", "functools", "types", "rkadjoint", "rkadjoint_torch"}
)
"""The libraries whose objects may hold the model's own, as the modules of `torch.nn` may too."""


def reachable(roots: Iterable[object], is_leaf: Callable[[object], bool]) -> Iterator[object]:
    """The roots and what they refer to, each once. Nothing inside a leaf is reached."""
    pending = list(roots)
    # The objects are held, so that their ids stay their own.
    seen: dict[int, object] = {}
    while pending:
        value = pending.pop()
        if type(value) in ATOMS or id(value) in seen:
            continue
        seen[id(value)] = value
        yield value
        if not is_leaf(value):
            pending += _parts(value)


def is_users_function(value: object) -> bool:
    """Whether a value is a Python function of the model's."""
    return type(value) is FunctionType and not is_library(value.__globals__.get("__name__"))


def named_globals(function: FunctionType) -> list[object]:
    """The values of the global names that a function may use, with None for those unset."""
    return [function.__globals__.get(name) for name in _names_in(function.__code__)]


def has_parts(kind: type) -> bool:
    """Whether the objects of a type may hold some that are the model's."""
    if issubclass(kind, type | ModuleType | CodeType | FrameType | Adapter):
        return False
    if issubclass(kind, EmulatedArray):
        # A masked array, say, holds stand-ins. Those hold only their ids.
        return not hasattr(kind, "ids")
    module = kind.__module__
    is_holding = module.partition(".")[0] in _HOLDING_PACKAGES or module.startswith("torch.nn.")
    return is_holding or not is_library(module)


def _parts(value: object) -> list[object]:
    """What an object refers to."""
    kind = type(value)
    if type(value) is FunctionType:
        return _parts_of_function(value)
    if type(value) is ReferenceType:
        return [value()]
    if issubclass(kind, Proxy):
        # What it has not been given in this call is outside the model's copy.
        return [state_of(cast(Proxy, value)).written]
    if not has_parts(kind):
        return []
    attributes = [vars(value)] if kind.__dictoffset__ else []
    own_classes = [base for base in kind.__mro__ if not is_library(base.__module__)]
    methods = [member for base in own_classes for member in vars(base).values()]
    return [*attributes, *filter(is_users_function, methods), *gc.get_referents(value)]


def _parts_of_function(function: FunctionType) -> list[object]:
    """What a function closes over, and what one of the model's names in its own modules."""
    parts: list[object] = [function.__closure__, function.__defaults__, function.__kwdefaults__]
    if is_users_function(function):
        for value in named_globals(function):
            parts.append(value)
            if type(value) is ModuleType and not is_library(value.__name__):
                parts += map(vars(value).get, _names_in(function.__code__))
    return parts


@lru_cache(maxsize=1024)
def _names_in(code: CodeType) -> tuple[str, ...]:
    """The names of the globals and the attributes in some code, and in the code inside it."""
    inner = [_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return tuple(sorted(set(code.co_names).union(*inner)))
