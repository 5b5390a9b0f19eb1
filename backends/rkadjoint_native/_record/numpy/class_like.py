"""What a copy of a model sees in place of a class such as `float`."""

from collections.abc import Callable
from typing import Any

import numpy as np


class _Like(type):
    """Stands in for the class `real`, in all but what a call of it does."""

    real: Any
    call: Callable[..., Any]

    def __call__(cls, *arguments: Any, **options: Any) -> Any:
        return cls.call(*arguments, **options)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, cls.real)

    def __subclasscheck__(cls, kind: type) -> bool:
        return issubclass(
            getattr(kind, "real", kind) if isinstance(kind, _Like) else kind, cls.real
        )

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.real

    def __hash__(cls) -> int:
        return hash(cls.real)

    def __getattr__(cls, name: str) -> Any:
        return np.dtype(cls.real) if name == "dtype" else getattr(cls.real, name)


def class_like(real: type, call: Callable[..., Any]) -> type:
    return _Like(real.__name__, (), {"real": real, "call": staticmethod(call)})
