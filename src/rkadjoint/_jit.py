"""`jit`."""

import sys
from collections.abc import Callable, Hashable
from functools import reduce, update_wrapper
from typing import Any


class Jitted:
    """A function, and the recordings that have been made of it."""

    __wrapped__: Callable[..., Any]

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function, updated=())
        self.recordings: dict[Hashable, Any] = {}

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.__wrapped__(*arguments, **options)

    def __set_name__(self, owner: type, name: str) -> None:
        self._attribute = name

    def __get__(self, instance: Any, owner: type | None = None) -> "Jitted":
        """As a method, each object has recordings of its own."""
        if instance is None or not hasattr(self.__wrapped__, "__get__"):
            return self
        bound = Jitted(self.__wrapped__.__get__(instance, owner))
        if hasattr(instance, "__dict__") and hasattr(self, "_attribute"):
            vars(instance)[self._attribute] = bound
        return bound

    def __reduce__(self) -> Any:
        module, name = sys.modules.get(self.__module__), getattr(self, "__qualname__", "")
        named: Any = reduce(lambda owner, part: getattr(owner, part, None), name.split("."), module)
        if named is self:
            if self.__module__ != "__main__":
                return name
            # A script's function may have to travel by value. As a decorator this took its name.
            self.__wrapped__.__qualname__ = f"{name}.__wrapped__"
        return Jitted, (self.__wrapped__,)


def jit(f: Callable[..., Any]) -> Callable[..., Any]:
    """Let the native engine record `f` once for each set of shapes, instead of on every call.

    What `f` closes over is then frozen at its first recording, as by `jax.jit`, so put whatever
    varies in `params`. The terms of a `Cost` can be wrapped too. On JAX's own engine it spares
    the trace of each call too. The result can be pickled if `f` can.

    Args:
        f: A function as for `solve`.
    """
    if not callable(f):
        raise TypeError(f"f is {f!r}. Give a function f(t, y, params) that returns dy/dt.")
    return f if isinstance(f, Jitted) else Jitted(f)
