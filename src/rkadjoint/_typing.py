"""Names for the types that no framework-neutral annotation can pin down."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

Array: TypeAlias = Any
"""An array of the adapter's framework."""

Arrays: TypeAlias = tuple[Array, ...]

Scalar: TypeAlias = Any
"""A time, counter or flag: a Python number in an eager loop, a traced one in a compiled loop."""

Namespace: TypeAlias = Any

Rhs: TypeAlias = Callable[..., Array]
"""`rhs(t, y, *params)`, on flat states."""

Pullback: TypeAlias = Callable[[Array], Arrays]

Mask: TypeAlias = tuple[int, ...]
"""Positions in a tuple of arrays: those that are differentiated."""

Carry = TypeVar("Carry")
"""What a loop hands from round to round."""
