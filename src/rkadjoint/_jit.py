"""The function `jit`, which lets the engines keep their recordings of a user's function."""

import sys
import weakref
from collections.abc import Callable, Hashable
from functools import update_wrapper
from typing import Any


class Recordings(dict[Hashable, Any]):
    """Each capture of one function, or the reason for its refusal, by the circumstances.

    Attributes:
        identity: Stands for the function in a key, where it keeps nothing else alive.
    """

    def __init__(self) -> None:
        super().__init__()
        self.identity = object()


class Jitted:
    """A function, and the recordings that have been made of it."""

    __wrapped__: Callable[..., Any]

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function, updated=())
        self.recordings = Recordings()
        self._of_instances: dict[int, Recordings] = {}

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.__wrapped__(*arguments, **options)

    def __get__(self, instance: Any, owner: type | None = None) -> "Jitted":
        """Bind it as a method. Each object, and so each copy of one, has recordings of its own."""
        if instance is None or not hasattr(self.__wrapped__, "__get__"):
            return self
        bound = object.__new__(Jitted)
        vars(bound).update(vars(self))
        bound.__wrapped__ = self.__wrapped__.__get__(instance, owner)
        bound.recordings = self._recordings_of(instance)
        return bound

    def _recordings_of(self, instance: Any) -> Recordings:
        """The recordings of the method of one object. They last as long as that object."""
        recordings = self._of_instances.get(id(instance))
        if recordings is not None:
            return recordings
        recordings = Recordings()
        try:
            weakref.finalize(instance, self._of_instances.pop, id(instance), None)
        except TypeError:
            # Nothing would tell us that the object is gone, and that another has taken its id.
            return recordings
        return self._of_instances.setdefault(id(instance), recordings)

    def __reduce__(self) -> Any:
        """Pickle it by its name where that leads back to it, and never with its recordings."""
        name = getattr(self, "__qualname__", "")
        named: Any = sys.modules.get(self.__module__)
        for part in name.split("."):
            named = getattr(named, part, None)
        if named is self:
            if self.__module__ != "__main__":
                return name
            # A script's function may have to travel by value. As a decorator this took its name.
            self.__wrapped__.__qualname__ = f"{name}.__wrapped__"
        instance = getattr(self.__wrapped__, "__self__", None)
        if isinstance(getattr(type(instance), getattr(self, "__name__", ""), None), Jitted):
            return getattr, (instance, self.__wrapped__.__name__)
        return Jitted, (self.__wrapped__,)


def jit(f: Callable[..., Any]) -> Callable[..., Any]:
    """Let the native engine record `f` once for each set of shapes, instead of on every call.

    What `f` closes over is then frozen at its first recording, as by `jax.jit`, so put whatever
    varies in `params`. The terms of a `Cost` and the functions of an event can be wrapped too. On
    JAX's own engine it spares the trace of each call. The result can be pickled if `f` can.

    Args:
        f: A function as for `solve`.
    """
    if not callable(f):
        raise TypeError(f"f is {f!r}. Give a function f(t, y, params) that returns dy/dt.")
    return f if isinstance(f, Jitted) else Jitted(f)
