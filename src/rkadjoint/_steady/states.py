"""States laid out like `y0`, seen as rows of numbers with one row for each member."""

from collections.abc import Mapping
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import numpy as np

from rkadjoint._contract import registry
from rkadjoint._plan.arguments.tolerances import DEFAULT_TOLERANCES
from rkadjoint._steady.linearisation import Floats
from rkadjoint._typing import Array

NEEDS_VALUES = (
    "steady_state decides from the state's values how long to integrate, so it cannot run under "
    "jit or vmap. Call it outside them, where grad works, and give batch= for many members."
)


class StateRows:
    """The conversions between a state, as a solve returns it, and an array `(members, n)`.

    Attributes:
        members: How many rows there are, which is 1 without `batch`.
        size: The number `n` of components of one member.
        eps: The rounding unit of the state.
        rtol: The relative tolerance of each component, of shape `(n,)`.
        atol: The absolute tolerance of each component, of shape `(n,)`.
    """

    def __init__(self, state: Any, options: Mapping[str, Any]) -> None:
        self.adapter = _adapter_of(state)
        leaves, self._tree = self.adapter.conversions.flatten(state)
        self._like = leaves[0]
        self.is_batch = bool(options.get("batch"))
        self.members = leaves[0].shape[0] if self.is_batch else 1
        self._shapes = [tuple(leaf.shape) for leaf in leaves]
        self._sizes = [prod(shape) // self.members for shape in self._shapes]
        self.size = sum(self._sizes)

        dtype = self.known(self._like).dtype
        if dtype.kind == "c":
            raise TypeError("y0 is complex. Find the steady state of its real and imaginary parts.")
        self.eps = float(np.finfo(dtype).eps)
        rtol, atol = DEFAULT_TOLERANCES[dtype.name]
        self.rtol = self.per_component(options.get("rtol"), rtol)
        self.atol = self.per_component(options.get("atol"), atol)

    def known(self, array: Array) -> Any:
        """Return the values of an array in NumPy."""
        values = self.adapter.to_numpy(array) if self.adapter.owns(array) else np.asarray(array)
        if values is None:
            raise TypeError(NEEDS_VALUES)
        return values

    def constant(self, values: Any) -> Array:
        """Return NumPy values as an array of the framework, in the precision of the state."""
        return self.adapter.conversions.asarray(values, self._like.dtype, self._like)

    def is_traced(self, state: Any) -> bool:
        """Return whether the framework is differentiating a state."""
        return any(map(self.adapter.conversions.is_traced, self._leaves(state)))

    def join(self, state: Any) -> Array:
        """Return a state as an array `(members, n)` of the framework, differentiably."""
        xp = self.adapter.traced_xp
        rows = [xp.reshape(leaf, (self.members, -1)) for leaf in self._leaves(state)]
        return xp.concat(rows, axis=1)

    def split(self, rows: Array) -> Any:
        """Return the state that `join` turns into `rows`."""
        xp = self.adapter.traced_xp
        spans = pairwise(accumulate(self._sizes, initial=0))
        return self._tree.unflatten(
            xp.reshape(rows[:, start:stop], shape)
            for (start, stop), shape in zip(spans, self._shapes, strict=True)
        )

    def values(self, state: Any) -> Floats:
        """Return a state as a NumPy array `(members, n)`."""
        rows = [self.known(leaf).reshape(self.members, -1) for leaf in self._leaves(state)]
        return np.hstack(rows, dtype=float)

    def matrices(self, d_y0: Any) -> Floats:
        """Return the derivative of one state by another as a NumPy array `(members, n, n)`."""
        blocks = iter(self._leaves(d_y0))

        def block_row(rows: int) -> list[Floats]:
            return [self.known(next(blocks)).reshape(self.members, rows, -1) for _ in self._sizes]

        return np.block([block_row(rows) for rows in self._sizes]).astype(float)

    def per_component(self, given: Any, default: float) -> Floats:
        """Return an option that is a number, or is laid out like `y0`, in the shape `(n,)`."""
        if given is None:
            return np.full(self.size, default)
        if len(self._sizes) > 1 and isinstance(given, dict | tuple | list):
            parts = self._tree.flatten_up_to(given)
        else:
            parts = [given] * len(self._sizes)
        shapes = [shape[1:] if self.is_batch else shape for shape in self._shapes]
        filled = map(np.broadcast_to, map(self.known, parts), shapes)
        return np.concatenate(list(filled), axis=None, dtype=float)

    def sizes(self, values: Floats) -> Floats:
        """Return the size against which the tolerances measure each of `(members, n)` values."""
        return np.abs(values) + self.atol / self.rtol

    def in_tolerances(self, changes: Floats, values: Floats) -> Floats:
        """Return each of `(members, n)` changes of the `values` as a multiple of its tolerance."""
        return np.abs(changes) / (self.atol + self.rtol * np.abs(values))

    def _leaves(self, tree: Any) -> list[Array]:
        return self.adapter.conversions.flatten(tree)[0]


def _adapter_of(state: Any) -> Any:
    """Return the adapter of a state's arrays, or else that of NumPy."""
    numpy_adapter = registry.load(registry.NUMPY_BACKEND)
    first_leaf = numpy_adapter.conversions.flatten(state)[0][0]
    return registry.owner(first_leaf) or numpy_adapter
