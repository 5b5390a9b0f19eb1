"""Python's operators, for the classes that turn them into named operations."""

from collections.abc import Callable
from typing import Any


def _forward(name: str) -> Callable[..., Any]:
    """Make the method for an operator whose first operand, or only one, is `self`."""

    def method(self: "Operators", *other: Any) -> Any:
        return self.operate(name, self, *other)

    return method


def _reflected(name: str) -> Callable[..., Any]:
    """Make the method for an operator whose second operand is `self`."""

    def method(self: "Operators", other: Any) -> Any:
        return self.operate(name, other, self)

    return method


class Operators:
    """A base class whose operators all call `operate`."""

    __slots__ = ()

    def operate(self, name: str, *operands: Any) -> Any:
        """Apply the operation that NumPy calls `name`. One of the operands is `self`."""
        raise NotImplementedError

    __add__ = _forward("add")
    __sub__ = _forward("subtract")
    __mul__ = _forward("multiply")
    __truediv__ = _forward("divide")
    __pow__ = _forward("power")
    __and__ = _forward("bitwise_and")
    __or__ = _forward("bitwise_or")

    __radd__ = _reflected("add")
    __rsub__ = _reflected("subtract")
    __rmul__ = _reflected("multiply")
    __rtruediv__ = _reflected("divide")
    __rpow__ = _reflected("power")
    __rand__ = _reflected("bitwise_and")
    __ror__ = _reflected("bitwise_or")

    __neg__ = _forward("negative")
    __abs__ = _forward("absolute")
    __invert__ = _forward("invert")

    __lt__ = _forward("less")
    __le__ = _forward("less_equal")
    __gt__ = _reflected("less")
    __ge__ = _reflected("less_equal")
    __eq__ = _forward("equal")
    __ne__ = _forward("not_equal")
