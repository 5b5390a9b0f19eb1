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

import torch
from torch.nn.modules.module import register_module_buffer_registration_hook

from rkadjoint import Solution


class WeakCall:
    """Calls a method of the module or, once that is gone, of a twin with the same attributes."""

    def __init__(self, module: torch.nn.Module, method: Any) -> None:
        self.reference, self.kind, self.method = weakref.ref(module), type(module), method
        self.attributes: dict[str, Any] = {}
        self.results: dict[str, weakref.ref[torch.Tensor]] = {}
        for name, value in vars(module).items():
            if isinstance(value, torch.Tensor) and value.grad_fn is not None:
                self.results[name] = weakref.ref(value)
            elif not isinstance(value, Solution):
                self.attributes[name] = value

    def module(self) -> torch.nn.Module:
        module = self.reference()
        if module is None:
            module = object.__new__(self.kind)
            vars(module).update(self.attributes, **{name: r() for name, r in self.results.items()})
        return module

    def __call__(self, *arguments: Any) -> Any:
        if (report := _report.get()) is not None:
            report(self)
        return self.method(self.module(), *arguments)


_report: ContextVar[Callable[[WeakCall], None] | None] = ContextVar("report", default=None)


@contextmanager
def reporting(report: Callable[[WeakCall], None] | None) -> Iterator[None]:
    """Hand `report` each held module that is about to be called."""
    token = _report.set(report)
    try:
        yield
    finally:
        _report.reset(token)


def held(f: Any) -> Any:
    if isinstance(f, torch.nn.Module):
        return WeakCall(f, type(f).__call__)
    if isinstance(f, MethodType) and isinstance(f.__self__, torch.nn.Module):
        return WeakCall(f.__self__, f.__func__)
    return f


@contextmanager
def on_new_buffer(notify: Callable[[torch.nn.Module, str], Any]) -> Iterator[None]:
    """Before this thread binds a module's buffer, as in `self.calls = self.calls + 1`."""
    thread = get_ident()

    def hook(module: torch.nn.Module, name: str, buffer: Any) -> None:
        if get_ident() == thread:
            notify(module, name)

    with register_module_buffer_registration_hook(hook):
        yield
