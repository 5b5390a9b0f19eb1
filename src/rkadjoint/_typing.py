"""Names for the types that no framework-neutral annotation can pin down."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

from numpy.typing import NDArray

Array: TypeAlias = Any
"""An array of the adapter's framework."""

Arrays: TypeAlias = tuple[Array, ...]

NumpyArray: TypeAlias = NDArray[Any]
"""An array whose values are known, on the host."""

Scalar: TypeAlias = Any
"""A time, counter or flag: a Python number in an eager loop, a traced one in a compiled loop."""

Namespace: TypeAlias = Any
"""A module with the functions of the array API."""

Rhs: TypeAlias = Callable[..., Array]
"""A right-hand side `rhs(t, y, *params)`, on flat states."""

Pullback: TypeAlias = Callable[[Array], Arrays]
"""A function from the cotangent of a result to the cotangents of the arguments."""

KeptPullback: TypeAlias = Any
"""What `Adapter.vjp_to_keep` gives for a pullback, or None if nothing is kept."""

Mask: TypeAlias = tuple[int, ...]
"""The positions, in a tuple of arrays, of those that are differentiated."""

Carry = TypeVar("Carry")
"""What a loop hands from round to round."""
