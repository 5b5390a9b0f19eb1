"""A copy of a function, and lazily of all that it reaches, with some things replaced.

`dy = np.zeros(n)` and `math.exp` ask for values, so a recorded model must see another `np` and
`math`, and no global state may change for that. What the copy writes stays in the copy. Whatever
it misses reaches the real library with a stand-in, which then refuses: it cannot go wrong.
"""

import copy
import re
import sys
from collections import deque
from collections.abc import Callable, Iterator
from enum import Enum
from functools import cached_property, partial
from operator import is_
from types import CellType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any
from weakref import WeakKeyDictionary

from rkadjoint import jit
from rkadjoint_native import policy
from rkadjoint_native._record.paths import is_library

ATOMS = frozenset({float, int, bool, str, bytes, complex, range, type(None)})
_ABOUT_THE_PROXY = re.compile(
    "__(new|init.*|del|(get|set|del)attr.*|get|set|delete|set_name|class_getitem|subclasshook)__"
)
_HEAP_TYPE = 1 << 9
"""The flag of a class that is not built in."""
_UNSET = object()
_JITTED: Any = type(jit(print))


class _Scope(dict[str, Any]):
    """Globals that are copied as they are first read."""

    __slots__ = ("enter", "read", "real")
    real: dict[str, Any]
    read: dict[str, Any]
    enter: Callable[[Any], Any]

    def __missing__(self, name: str) -> Any:
        self[name] = self.read[name] = value = self.enter(self.real[name])
        return value


class _Proxy:
    """Of an object, class or module of the model's. Its attributes enter as they are read."""

    __slots__ = ("state",)

    def __getattribute__(self, name: str) -> Any:
        target, written, enter = _state(self)
        if name in written:
            return written[name]
        if name == "__class__":
            return type(target)
        descriptor = getattr(type(target), name, None)
        if type(descriptor) is property:
            return enter(descriptor.fget)(self)
        if type(descriptor) is cached_property and name not in vars(target):
            return enter(descriptor.func)(self)
        return enter(getattr(target, name))

    def __setattr__(self, name: str, value: Any) -> None:
        target, written, enter = _state(self)
        descriptor = getattr(type(target), name, None)
        if type(descriptor) is property:
            enter(descriptor.fset)(self, value)
        else:
            written[name] = value


_state = _Proxy.state.__get__  # type: ignore[attr-defined]
_proxy_classes: WeakKeyDictionary[type, type] = WeakKeyDictionary()


def _forwarding(name: str) -> Callable[..., Any]:
    def method(self: _Proxy, *arguments: Any, **options: Any) -> Any:
        target, _, enter = _state(self)
        function = getattr(type(target), name)
        if type(function) is FunctionType:
            return enter(function)(self, *arguments, **options)
        real = [_state(x)[0] if issubclass(type(x), _Proxy) else x for x in arguments]
        result = function(target, *real, **options)
        return enter(result) if name == "__getitem__" else result

    return method


def _proxy_class(kind: type) -> type:
    """With the special methods that `kind` has, since Python looks for those on the class."""
    if kind not in _proxy_classes:
        special = [
            name
            for name in dir(kind)
            if name.startswith("__") and not _ABOUT_THE_PROXY.fullmatch(name)
        ]
        methods = {
            name: _forwarding(name)
            for name in special
            if callable(found := getattr(kind, name, None)) and not isinstance(found, type)
        }
        _proxy_classes[kind] = type(kind.__name__, (_Proxy,), {"__slots__": (), **methods})
    return _proxy_classes[kind]


class Sandbox:
    """`replace` gives what stands in for anything that is not the model's own code or data."""

    def __init__(self, replace: Callable[[Any], Any], builtins: dict[str, Any]) -> None:
        self._replace = replace
        self._builtins = {**builtins, "__import__": self._import, "super": self._super}
        self._entered: dict[Any, tuple[Any, Any]] = {}
        self._watched: list[tuple[Any, Any, Any]] = []
        """An original, its copy, and what that held at first."""
        self._logs: list[tuple[list[Any], int]] = []
        """A shared list, and its length at first."""

    def enter(self, value: Any) -> Any:
        if type(value) in ATOMS:
            return value
        if id(value) not in self._entered:
            self._remember(value, self._copy(value))
        return self._entered[id(value)][1]

    def _remember(self, value: Any, twin: Any) -> Any:
        """Before the parts of `twin` enter, since they may lead back to it."""
        self._entered[id(value)] = value, twin
        self._entered[id(twin)] = twin, twin
        return twin

    def _copy(self, value: Any) -> Any:
        kind, enter = type(value), self.enter
        if kind is FunctionType and not is_library(value.__globals__.get("__name__")):
            return self.copy_of(value)
        if kind is MethodType and not is_library(getattr(value.__func__, "__module__", None)):
            return MethodType(enter(value.__func__), enter(value.__self__))
        if kind is partial:
            return partial(enter(value.func), *enter(value.args), **enter(value.keywords))
        if kind is _JITTED:
            return enter(value.__wrapped__)
        if issubclass(kind, tuple | list | dict | set | deque):
            if len(value) <= policy.LONGEST_COPIED:
                return self._container(value)
            if kind is list:
                self._logs.append((value, len(value)))
            return value
        return self._proxy(value) if _is_the_models(value) else self._replace(value)

    def copy_of(self, function: FunctionType) -> FunctionType:
        """Whether it is the model's or a library's."""
        code, real = function.__code__, function.__globals__
        if ("scope", id(real)) not in self._entered:
            scope = _Scope(__builtins__=self._builtins, __name__=real.get("__name__"))
            scope.real, scope.read, scope.enter = real, dict(scope), self.enter
            self._entered["scope", id(real)] = real, scope
            self._watched.append((real, scope, scope.read))
        cells = function.__closure__ or ()
        fresh = [
            cell
            for cell, name in zip(cells, code.co_freevars, strict=True)
            if id(cell) not in self._entered and name != "__class__"
        ]
        for cell in fresh:
            self._remember(cell, CellType())
        closure = tuple(self._entered.get(id(cell), (cell, cell))[1] for cell in cells)
        scope = self._entered["scope", id(real)][1]
        twin = self._remember(function, FunctionType(code, scope, function.__name__, None, closure))
        for cell in fresh:
            own, content = self._entered[id(cell)][1], _contents(cell)[None]
            if content is not _UNSET:
                own.cell_contents = self.enter(content)
            self._watched.append((cell, own, _contents(own)))
        twin.__defaults__, twin.__kwdefaults__ = (
            self.enter(function.__defaults__),
            self.enter(function.__kwdefaults__),
        )
        twin.__dict__ = self.enter(function.__dict__)
        return twin

    def _container(self, value: Any) -> Any:
        if isinstance(value, tuple):
            if ATOMS.issuperset(map(type, value)):
                return value
            return (
                tuple.__new__(type(value), map(self.enter, value))
                if _is_plain_tuple(value)
                else value
            )
        twin = self._remember(
            value, value.copy() if type(value) in (list, dict) else copy.copy(value)
        )
        if not isinstance(value, set) and not ATOMS.issuperset(map(type, _items(value))):
            for key, item in _contents(value).items():
                twin[key] = self.enter(item)
        self._watched.append((value, twin, twin.copy() if type(twin) is list else _contents(twin)))
        return twin

    def _proxy(self, value: Any) -> Any:
        proxy: Any = object.__new__(_proxy_class(type(value)))
        written: dict[str, Any] = {}
        _Proxy.state.__set__(proxy, (value, written, self.enter))  # type: ignore[attr-defined]
        self._watched.append((value, written, {}))
        return proxy

    def _import(self, name: str, scope: Any = None, *arguments: Any, **options: Any) -> Any:
        return self.enter(__import__(name, getattr(scope, "real", scope), *arguments, **options))

    def _super(self, *arguments: Any) -> Any:
        if not arguments:
            frame = sys._getframe(1)
            arguments = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
        return self._proxy(
            super(*(_state(x)[0] if issubclass(type(x), _Proxy) else x for x in arguments))
        )

    def writes(self) -> Iterator[tuple[int, Any, Any]]:
        """What the copy has changed: the id of the original, a key, and the new value."""
        for original, twin, first in self._watched:
            if type(twin) is list and len(twin) == len(first) and all(map(is_, twin, first)):
                continue
            now, first = _contents(twin), _contents(first)
            for key in now.keys() | first.keys():
                if (
                    now.get(key, _UNSET) is not first.get(key, _UNSET)
                    and key != "__warningregistry__"
                ):
                    yield id(original), key, now.get(key)
        for log, length in self._logs:
            yield from ((id(log), key, log[key]) for key in range(length, len(log)))

    def close(self) -> None:
        """Break the cycles, so that all that was made for the copy is freed at once."""
        for _, twin, first in self._watched:
            first.clear()
            if type(twin) is CellType:
                twin.cell_contents = None
            elif type(twin) is _Scope:
                twin.clear()
        for log, length in self._logs:
            del log[length:]
        self._logs.clear()
        self._watched.clear()
        self._entered.clear()
        self._builtins.clear()


def _items(container: Any) -> Any:
    return container.values() if isinstance(container, dict) else container


def _contents(holder: Any) -> dict[Any, Any]:
    if type(holder) is CellType:
        try:
            return {None: holder.cell_contents}
        except ValueError:
            return {None: _UNSET}
    if isinstance(holder, set):
        return dict.fromkeys(holder)
    return dict(holder.items() if isinstance(holder, dict) else enumerate(holder))


def _is_plain_tuple(value: tuple[Any, ...]) -> bool:
    return type(value) is tuple or hasattr(value, "_fields")


def _is_the_models(value: Any) -> bool:
    """Whether it is an object, class or module whose code is Python, and not a library's."""
    kind = type(value)
    if kind is ModuleType:
        return not is_library(value.__name__)
    if issubclass(kind, type):
        kind = value
    if issubclass(kind, BaseException | Enum):
        return False
    written_in_python = all(base is object or base.__flags__ & _HEAP_TYPE for base in kind.__mro__)
    return type(value) is SimpleNamespace or (written_in_python and not is_library(kind.__module__))
