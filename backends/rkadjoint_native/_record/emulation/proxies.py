"""Proxies for the objects, classes and modules of a model, through which a copy of it sees them."""

import re
from collections.abc import Callable
from enum import Enum
from functools import cached_property
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from rkadjoint_native._record.lines import is_library

_ABOUT_THE_PROXY = re.compile(
    "__(new|init.*|del|(get|set|del)attr.*|get|set|delete|set_name|class_getitem|subclasshook)__"
)
"""The special methods that a proxy does not forward, since they make it and read its attributes."""
_HEAP_TYPE = 1 << 9
"""The flag of a class that is not built in."""


class ProxyState(NamedTuple):
    """What a proxy stands for, and how.

    Attributes:
        target: The model's own object.
        written: The attributes that the copy has set. They hide those of the target.
        enter: Gives what the copy sees in place of any value.
        construct: Makes an instance of a class for the copy.
    """

    target: Any
    written: dict[str, Any]
    enter: Callable[[Any], Any]
    construct: Callable[..., Any]


class Proxy:
    """An object, class or module of the model's, whose attributes enter the copy as they are read.

    Its own `__dict__` is the `written` of its state, so `object.__setattr__` works on it.
    """

    __slots__ = ("__dict__", "__weakref__", "state")

    def __getattribute__(self, name: str) -> Any:
        target, written, enter, _ = state_of(self)
        if name in written:
            return written[name]
        if name == "__class__":
            return type(target)
        if name == "__dict__" and getattr(target, name, None) is written:
            return written
        descriptor = getattr(type(target), name, None)
        if type(descriptor) is property:
            return enter(descriptor.fget)(self)
        if type(descriptor) is cached_property and name not in vars(target):
            return enter(descriptor.func)(self)
        return enter(getattr(target, name))

    def __setattr__(self, name: str, value: Any) -> None:
        target, written, enter, _ = state_of(self)
        descriptor = getattr(type(target), name, None)
        if type(descriptor) is property:
            enter(descriptor.fset)(self, value)
        else:
            written[name] = value


_STATE = vars(Proxy)["state"]
state_of: Callable[[Proxy], ProxyState] = _STATE.__get__
_proxy_classes: WeakKeyDictionary[type, type] = WeakKeyDictionary()


def make_proxy(state: ProxyState) -> Proxy:
    """Make the proxy of `state.target`."""
    proxy: Proxy = object.__new__(_proxy_class(type(state.target)))
    _STATE.__set__(proxy, state)
    object.__setattr__(proxy, "__dict__", state.written)
    return proxy


def without_proxy(value: Any) -> Any:
    """Return the object that a proxy stands for, or anything else as it is."""
    return state_of(value).target if issubclass(type(value), Proxy) else value


def _proxy_class(kind: type) -> type:
    """Return a subclass with the special methods of `kind`, which Python seeks on the class."""
    if kind not in _proxy_classes:
        methods = {name: _forwarding(name) for name in dir(kind) if _is_forwarded(kind, name)}
        _proxy_classes[kind] = type(kind.__name__, (Proxy,), {"__slots__": (), **methods})
    return _proxy_classes[kind]


def _is_forwarded(kind: type, name: str) -> bool:
    if not name.startswith("__") or _ABOUT_THE_PROXY.fullmatch(name):
        return False
    method = getattr(kind, name, None)
    return callable(method) and not isinstance(method, type)


def _forwarding(name: str) -> Callable[..., Any]:
    """Make a special method that calls the target's: a copy of it, if it is written in Python."""

    def method(self: Proxy, /, *arguments: Any, **options: Any) -> Any:
        target, _, enter, construct = state_of(self)
        function = getattr(type(target), name)
        if type(function) is FunctionType:
            return enter(function)(self, *arguments, **options)
        if name == "__call__" and isinstance(target, type):
            return construct(target, *arguments, **options)
        result = function(target, *map(without_proxy, arguments), **options)
        return enter(result) if name == "__getitem__" else result

    return method


def is_the_models(value: Any) -> bool:
    """Whether it is an object, class or module whose code is Python, and not a library's."""
    kind = type(value)
    if kind is ModuleType:
        return not is_library(value.__name__)
    if kind is SimpleNamespace:
        return True
    if issubclass(kind, type):
        kind = value
    if issubclass(kind, BaseException | Enum):
        return False
    is_python = all(base is object or base.__flags__ & _HEAP_TYPE for base in kind.__mro__)
    return is_python and not is_library(kind.__module__)


def is_made_by_init(kind: Any) -> bool:
    """Whether `__init__` alone makes an instance, by assignments that mean what they usually do."""
    is_frozen = getattr(getattr(kind, "__dataclass_params__", None), "frozen", False)
    assigns_plainly = is_frozen or kind.__setattr__ is object.__setattr__
    has_descriptors = any(
        _is_a_custom_descriptor(member) for base in kind.__mro__ for member in vars(base).values()
    )
    return kind.__new__ is object.__new__ and assigns_plainly and not has_descriptors


def _is_a_custom_descriptor(member: Any) -> bool:
    return hasattr(type(member), "__set__") and type(member).__module__ != "builtins"
