"""Python's operators, for the classes that turn them into named operations."""

from collections.abc import Callable
from typing import Any


def _forward(name: str) -> Callable[..., Any]:
    return lambda self, *other: self.operate(name, self, *other)


def _reflected(name: str) -> Callable[..., Any]:
    return lambda self, other: self.operate(name, other, self)


class Operators:
    """Each operator calls `operate` with the name of NumPy's function."""

    __slots__ = ()

    def operate(self, name: str, *operands: Any) -> Any:
        raise NotImplementedError

    __add__, __radd__ = _forward("add"), _reflected("add")
    __sub__, __rsub__ = _forward("subtract"), _reflected("subtract")
    __mul__, __rmul__ = _forward("multiply"), _reflected("multiply")
    __truediv__, __rtruediv__ = _forward("divide"), _reflected("divide")
    __pow__, __rpow__ = _forward("power"), _reflected("power")
    __and__, __rand__ = _forward("bitwise_and"), _reflected("bitwise_and")
    __or__, __ror__ = _forward("bitwise_or"), _reflected("bitwise_or")
    __neg__, __abs__, __invert__ = _forward("negative"), _forward("absolute"), _forward("invert")
    __lt__, __gt__ = _forward("less"), _reflected("less")
    __le__, __ge__ = _forward("less_equal"), _reflected("less_equal")
    __eq__, __ne__ = _forward("equal"), _forward("not_equal")
