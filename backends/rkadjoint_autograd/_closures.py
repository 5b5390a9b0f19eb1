"""Finding the traced values that a function closes over, and copying it with others in place."""

import copy
import sysconfig
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import chain
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from autograd.tracer import isbox

from rkadjoint import Adapter
from rkadjoint_autograd._graph import is_live

Builder = Callable[[Sequence[Any]], Any]
"""Makes a copy of some value, given what is to replace each box."""

MAX_DEPTH = 12
_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_OWN_PACKAGES = ("rkadjoint", "rkadjoint_autograd", "rkadjoint_native")
"""An editable install leaves them outside those folders."""


class Closure:
    def __init__(self, function: Any) -> None:
        self.boxes: list[Any] = []
        self._builders: dict[int, tuple[Any, Builder | None]] = {}
        self.rebuild = self._builder(function, 0)

    def _builder(self, value: Any, depth: int) -> Builder | None:
        """None for a value that holds no box."""
        if depth > MAX_DEPTH or isinstance(value, float | int | str | ModuleType | type | Adapter):
            return None
        if id(value) not in self._builders:
            self._builders[id(value)] = value, None
            self._builders[id(value)] = value, self._plan(value, depth)
        return self._builders[id(value)][1]

    def _plan(self, value: Any, depth: int) -> Builder | None:
        if isbox(value):
            if not is_live(value):
                return None
            position = len(self.boxes)
            self.boxes.append(value)
            return lambda replacements: replacements[position]
        parts, assemble = _take_apart(value)
        builders = [self._builder(part, depth + 1) for part in parts]
        if not any(builders):
            return None
        pairs = list(zip(parts, builders, strict=True))
        return lambda new: assemble(
            [part if build is None else build(new) for part, build in pairs]
        )


def _take_apart(value: Any) -> tuple[Sequence[Any], Callable[[list[Any]], Any]]:
    kind = type(value)
    if kind is FunctionType:
        return _function_parts(value)
    if kind is MethodType:
        return (value.__func__, value.__self__), lambda parts: MethodType(*parts)
    if kind is partial:
        return (value.func, value.args, value.keywords), lambda p: partial(p[0], *p[1], **p[2])
    if isinstance(value, tuple | list):
        return value, getattr(kind, "_make", kind)
    if kind is dict:
        return list(value.values()), lambda parts: dict(zip(value, parts, strict=True))
    attributes = dict(getattr(value, "__dict__", {}))

    def instance(parts: list[Any]) -> Any:
        twin = copy.copy(value)
        vars(twin).update(zip(attributes, parts, strict=True))
        return twin

    return list(attributes.values()), instance


@lru_cache(maxsize=1024)
def _mentioned_names(code: CodeType) -> tuple[str, ...]:
    """The globals and attributes that `code` and the functions inside it mention."""
    inner = (c for c in code.co_consts if isinstance(c, CodeType))
    return tuple(dict.fromkeys(chain(code.co_names, *map(_mentioned_names, inner))))


def _function_parts(function: FunctionType) -> tuple[Sequence[Any], Callable[[list[Any]], Any]]:
    code, scope = function.__code__, function.__globals__
    is_ours = str(scope.get("__name__")).partition(".")[0] in _OWN_PACKAGES
    is_library = is_ours or code.co_filename.startswith(_LIBRARY_FOLDERS)
    names = () if is_library else _mentioned_names(code)
    globals_used = {name: scope[name] for name in names if name in scope}
    try:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:
        return (), list

    def assemble(parts: list[Any]) -> FunctionType:
        defaults, keyword_defaults, new_globals, *contents = parts
        new_scope = scope if new_globals is globals_used else {**scope, **new_globals}
        twin = FunctionType(
            code, new_scope, function.__name__, defaults, tuple(map(CellType, contents))
        )
        twin.__kwdefaults__ = keyword_defaults
        return twin

    return (function.__defaults__, function.__kwdefaults__, globals_used, *cells), assemble
