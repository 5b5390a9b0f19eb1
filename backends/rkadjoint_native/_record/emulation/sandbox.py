"""A copy of a function, and lazily of all that it reaches, with some things replaced.

`dy = np.zeros(n)` and `math.exp` ask for values, so a recorded model must see another `np` and
`math`, and no global state may change for that. What the copy writes stays in the copy. Whatever
it misses reaches the real library with a stand-in, which then refuses: it cannot go wrong.
"""

import copy
import sys
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from operator import is_
from types import CellType, FunctionType, MethodType
from typing import Any, NamedTuple

from rkadjoint import jit
from rkadjoint_native import policy
from rkadjoint_native._record.emulation.proxies import (
    ProxyState,
    is_made_by_init,
    is_the_models,
    make_proxy,
    without_proxy,
)
from rkadjoint_native._record.lines import is_library

ATOMS = frozenset({float, int, bool, str, bytes, complex, range, type(None)})
"""The types whose values cannot change and hold nothing else, and so need no copy."""
_CONTAINERS = (tuple, list, dict, set, deque)
_UNSET = object()
_JITTED: Any = type(jit(print))


class _Watched(NamedTuple):
    """A container, cell or scope that the copy may change, and what it held at first."""

    original: Any
    twin: Any
    first: Any


class _SharedList(NamedTuple):
    """A list that is too long to copy, and its length at first."""

    items: list[Any]
    length: int


class _Globals(dict[str, Any]):
    """The globals of a copied function, each of which is copied when it is first read."""

    __slots__ = ("enter", "read", "real")

    def __init__(
        self, real: dict[str, Any], builtins: dict[str, Any], enter: Callable[[Any], Any]
    ) -> None:
        super().__init__(__builtins__=builtins, __name__=real.get("__name__"))
        self.real = real
        self.enter = enter
        self.read = dict(self)

    def __missing__(self, name: str) -> Any:
        self[name] = self.read[name] = self.enter(self.real[name])
        return self[name]


class Sandbox:
    """The copies of a model's functions and objects, for one call of it.

    Args:
        replace: Gives what stands in for anything that is not the model's own code or data.
        builtins: What the copies see as Python's built-ins.
    """

    def __init__(self, replace: Callable[[Any], Any], builtins: dict[str, Any]) -> None:
        self._replace = replace
        self._builtins = {**builtins, "__import__": self._import, "super": self._super}
        self._twins: dict[int, Any] = {}
        self._originals: list[Any] = []
        """Holding these keeps their `id`s from being used again."""
        self._globals: dict[int, _Globals] = {}
        self._watched: list[_Watched] = []
        self._shared_lists: list[_SharedList] = []

    def enter(self, value: Any) -> Any:
        """Return what the copy sees in place of `value`, which is the same each time."""
        if type(value) in ATOMS:
            return value
        if id(value) not in self._twins:
            self._remember(value, self._copy(value))
        return self._twins[id(value)]

    def _remember(self, value: Any, twin: Any) -> None:
        """Note a copy. Do so before its parts enter, since they may lead back to it."""
        self._originals.append(value)
        self._twins[id(value)] = self._twins[id(twin)] = twin

    def _copy(self, value: Any) -> Any:
        kind = type(value)
        if kind is FunctionType and not is_library(value.__globals__.get("__name__")):
            return self.copy_of(value)
        if kind is MethodType and not is_library(getattr(value.__func__, "__module__", None)):
            return MethodType(self.enter(value.__func__), self.enter(value.__self__))
        if kind is partial:
            function = self.enter(value.func)
            return partial(function, *self.enter(value.args), **self.enter(value.keywords))
        if kind is _JITTED:
            return self.enter(value.__wrapped__)
        if issubclass(kind, _CONTAINERS):
            return self._copy_container(value)
        return self._proxy(value) if is_the_models(value) else self._replace(value)

    # Functions

    def copy_of(self, function: FunctionType) -> FunctionType:
        """Return a copy of a function, whether it is the model's or a library's."""
        code = function.__code__
        new_cells = []
        closure = []
        for cell, name in zip(function.__closure__ or (), code.co_freevars, strict=True):
            if id(cell) not in self._twins and name != "__class__":
                self._remember(cell, CellType())
                new_cells.append(cell)
            closure.append(self._twins.get(id(cell), cell))
        scope = self._copy_globals(function.__globals__)
        twin = FunctionType(code, scope, function.__name__, None, tuple(closure))
        self._remember(function, twin)
        for cell in new_cells:
            self._fill_cell(cell)
        twin.__defaults__ = self.enter(function.__defaults__)
        twin.__kwdefaults__ = self.enter(function.__kwdefaults__)
        twin.__dict__ = self.enter(function.__dict__)
        return twin

    def _copy_globals(self, real: dict[str, Any]) -> _Globals:
        if id(real) not in self._globals:
            scope = self._globals[id(real)] = _Globals(real, self._builtins, self.enter)
            self._watched.append(_Watched(real, scope, scope.read))
        return self._globals[id(real)]

    def _fill_cell(self, cell: CellType) -> None:
        """Put in the copy of a cell what stands in for its content."""
        twin = self._twins[id(cell)]
        content = _contents(cell)[None]
        if content is not _UNSET:
            twin.cell_contents = self.enter(content)
        self._watched.append(_Watched(cell, twin, _contents(twin)))

    def _import(self, name: str, scope: Any = None, *arguments: Any, **options: Any) -> Any:
        """Import a module for the copy."""
        return self.enter(__import__(name, getattr(scope, "real", scope), *arguments, **options))

    def _super(self, *arguments: Any) -> Any:
        """Return a proxy of `super()`, for a copied method whose `self` may be a proxy too."""
        if not arguments:
            frame = sys._getframe(1)
            arguments = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
        return self._proxy(super(*map(without_proxy, arguments)))

    # Containers and objects

    def _copy_container(self, value: Any) -> Any:
        if len(value) > policy.LONGEST_COPIED:
            if type(value) is list:
                self._shared_lists.append(_SharedList(value, len(value)))
            return value
        items = value.values() if isinstance(value, dict) else value
        is_flat = isinstance(value, set) or ATOMS.issuperset(map(type, items))
        if isinstance(value, tuple):
            is_plain = type(value) is tuple or hasattr(value, "_fields")
            return (
                value
                if is_flat or not is_plain
                else tuple.__new__(type(value), map(self.enter, value))
            )
        twin = value.copy() if type(value) in (list, dict) else copy.copy(value)
        self._remember(value, twin)
        if not is_flat:
            for key, item in _contents(value).items():
                twin[key] = self.enter(item)
        first = twin.copy() if type(twin) is list else _contents(twin)
        self._watched.append(_Watched(value, twin, first))
        return twin

    def _proxy(self, value: Any) -> Any:
        written: dict[str, Any] = {}
        self._watched.append(_Watched(value, written, {}))
        return make_proxy(ProxyState(value, written, self.enter, self._construct))

    def _construct(self, kind: Any, /, *arguments: Any, **options: Any) -> Any:
        """Make an instance of one of the model's classes, whose methods are copies too.

        It belongs to this call, so what is written to it is not among the `writes`.
        """
        if not is_made_by_init(kind):
            return kind(*map(without_proxy, arguments), **options)
        instance = object.__new__(kind)
        attributes = getattr(instance, "__dict__", {})
        proxy = make_proxy(ProxyState(instance, attributes, self.enter, self._construct))
        self._remember(instance, proxy)
        if kind.__init__ is object.__init__:
            kind(*arguments, **options)
        else:
            self.enter(kind.__init__)(proxy, *arguments, **options)
        return proxy

    # After the call

    def writes(self) -> Iterator[tuple[int, Any, Any]]:
        """Yield what the copy has changed: the `id` of the original, a key, and the new value."""
        for original, twin, first in self._watched:
            if _is_unchanged(twin, first):
                continue
            now = _contents(twin)
            before = _contents(first)
            for key in now.keys() | before.keys():
                is_changed = now.get(key, _UNSET) is not before.get(key, _UNSET)
                if is_changed and key != "__warningregistry__":
                    yield id(original), key, now.get(key)
        for items, length in self._shared_lists:
            for key in range(length, len(items)):
                yield id(items), key, items[key]

    def close(self) -> None:
        """Take back what was appended to shared lists, and free all that was made for the copy."""
        for items, length in self._shared_lists:
            del items[length:]
        # Breaking the cycles frees the copies at once, without the garbage collector.
        for _, twin, first in self._watched:
            first.clear()
            if type(twin) is CellType:
                twin.cell_contents = None
            elif type(twin) is _Globals:
                twin.clear()
        self._shared_lists.clear()
        self._watched.clear()
        self._twins.clear()
        self._originals.clear()
        self._globals.clear()
        self._builtins.clear()


def _is_unchanged(twin: Any, first: Any) -> bool:
    """Whether a list or a dict plainly holds the very objects that it did at first."""
    if type(twin) is list:
        return len(twin) == len(first) and all(map(is_, twin, first))
    if type(twin) not in (dict, _Globals) or len(twin) != len(first):
        return False
    return all(map(is_, twin, first)) and all(map(is_, twin.values(), first.values()))


def _contents(holder: Any) -> dict[Any, Any]:
    """Return what a container holds, by key or position. A cell has the one key None."""
    if type(holder) is CellType:
        try:
            return {None: holder.cell_contents}
        except ValueError:
            return {None: _UNSET}
    if isinstance(holder, set):
        return dict.fromkeys(holder)
    return dict(holder.items() if isinstance(holder, dict) else enumerate(holder))
