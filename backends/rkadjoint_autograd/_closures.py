"""Finding the traced values that a function closes over, and copying it with others in place."""

import copy
import sysconfig
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import chain
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple, TypeAlias

from rkadjoint import Adapter
from rkadjoint_autograd import policy
from rkadjoint_autograd._graph import is_live
from rkadjoint_autograd._internals import isbox

Builder: TypeAlias = Callable[[Sequence[Any]], Any]
"""What makes a copy of some value, given what is to replace each box."""

_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_OWN_PACKAGES = ("rkadjoint", "rkadjoint_autograd", "rkadjoint_native")
"""The packages that are libraries too, although an editable install leaves them elsewhere."""
_HOLD_NO_BOX = (float, int, str, ModuleType, type, Adapter)


class _Visit(NamedTuple):
    """A value that has been searched, which is held so that its `id` stays its own."""

    value: Any
    builder: Builder | None


class _Contents(NamedTuple):
    """What a value holds, and what makes a copy of it from replacements for those parts."""

    items: Sequence[Any]
    assemble: Callable[[list[Any]], Any]


class ClosedOverBoxes:
    """The boxes that a function can reach, other than through its arguments.

    Attributes:
        boxes: Those that were found.
        rebuild: Copies the function with other values for them. It is None if there are none.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.boxes: list[Any] = []
        self._visits: dict[int, _Visit] = {}
        self.rebuild = self._builder(function, 0)

    def _builder(self, value: Any, depth: int) -> Builder | None:
        """Return what copies a value with other boxes in it, or None if it holds no box."""
        if depth > policy.DEEPEST_CLOSURE or isinstance(value, _HOLD_NO_BOX):
            return None
        if id(value) not in self._visits:
            # A cycle that leads back here finds no box.
            self._visits[id(value)] = _Visit(value, None)
            self._visits[id(value)] = _Visit(value, self._search(value, depth))
        return self._visits[id(value)].builder

    def _search(self, value: Any, depth: int) -> Builder | None:
        if isbox(value):
            if not is_live(value):
                return None
            position = len(self.boxes)
            self.boxes.append(value)
            return lambda replacements: replacements[position]
        items, assemble = _take_apart(value)
        builders = [self._builder(item, depth + 1) for item in items]
        if not any(builders):
            return None
        pairs = list(zip(items, builders, strict=True))

        def build(replacements: Sequence[Any]) -> Any:
            return assemble([item if own is None else own(replacements) for item, own in pairs])

        return build


def _take_apart(value: Any) -> _Contents:
    kind = type(value)
    if kind is FunctionType:
        return _function_parts(value)
    if kind is MethodType:
        return _Contents((value.__func__, value.__self__), lambda parts: MethodType(*parts))
    if kind is partial:
        return _Contents((value.func, value.args, value.keywords), _assemble_partial)
    if isinstance(value, tuple | list):
        return _Contents(value, getattr(kind, "_make", kind))
    if kind is dict:
        return _Contents(list(value.values()), lambda parts: dict(zip(value, parts, strict=True)))
    attributes = dict(getattr(value, "__dict__", {}))

    def assemble(parts: list[Any]) -> Any:
        twin = copy.copy(value)
        vars(twin).update(zip(attributes, parts, strict=True))
        return twin

    return _Contents(list(attributes.values()), assemble)


def _assemble_partial(parts: list[Any]) -> Callable[..., Any]:
    function, arguments, keywords = parts
    return partial(function, *arguments, **keywords)


@lru_cache(maxsize=policy.CACHED_FUNCTIONS)
def _mentioned_names(code: CodeType) -> tuple[str, ...]:
    """Return the globals and attributes that `code` and the functions inside it mention."""
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return tuple(dict.fromkeys(chain(code.co_names, *map(_mentioned_names, inner))))


def _function_parts(function: FunctionType) -> _Contents:
    """Take a function apart into its defaults, the globals that it mentions, and its cells."""
    code = function.__code__
    scope = function.__globals__
    is_ours = str(scope.get("__name__")).partition(".")[0] in _OWN_PACKAGES
    is_library = is_ours or code.co_filename.startswith(_LIBRARY_FOLDERS)
    names = () if is_library else _mentioned_names(code)
    globals_used = {name: scope[name] for name in names if name in scope}
    try:
        contents = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:
        # A cell is still empty, so the function cannot be called yet.
        return _Contents((), list)

    def assemble(parts: list[Any]) -> FunctionType:
        defaults, keyword_defaults, new_globals, *new_contents = parts
        new_scope = scope if new_globals is globals_used else {**scope, **new_globals}
        cells = tuple(map(CellType, new_contents))
        twin = FunctionType(code, new_scope, function.__name__, defaults, cells)
        twin.__kwdefaults__ = keyword_defaults
        return twin

    items = function.__defaults__, function.__kwdefaults__, globals_used, *contents
    return _Contents(items, assemble)
