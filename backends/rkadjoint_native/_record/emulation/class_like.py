"""What a copy of a model sees in place of a class such as `float`."""

from collections.abc import Callable
from typing import Any

import numpy as np


class _ClassLike(type):
    """A metaclass whose instances stand for the class `real`, in all but what a call does."""

    real: Any
    call: Callable[..., Any]

    def __call__(cls, *arguments: Any, **options: Any) -> Any:
        return cls.call(*arguments, **options)

    def __instancecheck__(cls, value: object) -> bool:
        return isinstance(value, cls.real)

    def __subclasscheck__(cls, kind: type) -> bool:
        return issubclass(kind.real if isinstance(kind, _ClassLike) else kind, cls.real)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.real

    def __hash__(cls) -> int:
        return hash(cls.real)

    def __getattr__(cls, name: str) -> Any:
        # NumPy reads this attribute of whatever it is given as a dtype.
        if name == "dtype":
            return np.dtype(cls.real)
        return getattr(cls.real, name)


def class_like(real: type, call: Callable[..., Any]) -> type:
    """Make a class that passes for `real`, as a type and as a dtype, but whose call is `call`."""
    return _ClassLike(real.__name__, (), {"real": real, "call": staticmethod(call)})
