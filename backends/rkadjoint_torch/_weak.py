"""Holding a module without keeping it alive, and hearing of what modules do.

A result's graph holds `f`. If the module keeps that result, the cycle runs through PyTorch's C++
nodes, where Python's collector cannot see it.
"""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from threading import get_ident
from types import MethodType
from typing import Any

from torch import Tensor
from torch.nn import Module
from torch.nn.modules.module import register_module_buffer_registration_hook

from rkadjoint import Solution


class WeakCall:
    """A method of a module that is held weakly. Once the module is gone, a twin takes its place."""

    def __init__(self, module: Module, method: Callable[..., Any]) -> None:
        self._reference = weakref.ref(module)
        self._class = type(module)
        self._method = method
        self._attributes: dict[str, Any] = {}
        self._results: dict[str, weakref.ref[Tensor]] = {}
        """The attributes that have a graph, which may lead back to this object."""
        for name, value in vars(module).items():
            if isinstance(value, Tensor) and value.grad_fn is not None:
                self._results[name] = weakref.ref(value)
            elif not isinstance(value, Solution):
                self._attributes[name] = value

    def module(self) -> Module:
        """The module, or a new object of its class with the attributes that it had."""
        module = self._reference()
        if module is None:
            module = object.__new__(self._class)
            vars(module).update(self._attributes)
            vars(module).update({name: result() for name, result in self._results.items()})
        return module

    def __call__(self, *arguments: Any) -> Any:
        listener = _listener.get()
        if listener is not None:
            listener(self)
        return self._method(self.module(), *arguments)


_listener: ContextVar[Callable[[WeakCall], None] | None] = ContextVar("listener", default=None)


def held(function: Any) -> Any:
    """Wrap a module, or a method of one, in a `WeakCall`. Anything else is returned as it is."""
    if isinstance(function, Module):
        return WeakCall(function, type(function).__call__)
    if isinstance(function, MethodType) and isinstance(function.__self__, Module):
        return WeakCall(function.__self__, function.__func__)
    return function


@contextmanager
def on_module_call(listener: Callable[[WeakCall], None]) -> Iterator[None]:
    """Tell `listener` of each held module that is about to be called."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def on_new_buffer(listener: Callable[[Module, str], object]) -> Iterator[None]:
    """Tell `listener` before this thread binds a buffer, as in `self.calls = self.calls + 1`."""
    thread = get_ident()

    def hook(module: Module, name: str, buffer: Tensor | None) -> None:
        if get_ident() == thread:
            listener(module, name)

    with register_module_buffer_registration_hook(hook):
        yield
