"""A tree of arrays, such as the user's state, as the one flat vector that the core works on."""

from itertools import accumulate, pairwise
from math import prod
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._contract.adapter import Adapter, astype
from rkadjoint._contract.registry import NEUTRAL, owner
from rkadjoint._typing import Array, Arrays


class ForeignArrayError(TypeError):
    """A user's function returned another framework's array."""

    def __init__(self, name: str, expected: Adapter, found: Adapter) -> None:
        super().__init__(
            f"{name} returned a {found.name} array, but the solve runs on {expected.name}. "
            "Write it with one framework, or with rka.namespace(y)."
        )
        self.found = found


def to_array(adapter: Adapter, name: str, value: Any, like: Array) -> Array:
    """What the user's function `name` returned, as one array in the precision of `like`.

    The value may be a number or nested lists. It stays real or complex, as it came.
    """
    if adapter.owns(value):
        if value.dtype == like.dtype:
            return value
        dtype = adapter.conversions.numpy_dtype(value)
        is_complex = dtype is not None and dtype.kind == "c"
        return astype(adapter, value, _in_precision_of(adapter, like, is_complex))
    if isinstance(value, tuple | list) and value:
        return _stacked(adapter, name, value, like)
    found = owner(value)
    if found is not None and found is not adapter:
        raise ForeignArrayError(name, adapter, found)
    if not isinstance(value, NEUTRAL):
        raise TypeError(f"{name} returned {value!r}. Return an array.")
    dtype = _in_precision_of(adapter, like, np.iscomplexobj(value))
    return adapter.conversions.asarray(value, dtype, like)


def _stacked(adapter: Adapter, name: str, items: tuple[Any, ...] | list[Any], like: Array) -> Array:
    """The items of a list along a new leading axis."""
    vector = adapter.conversions.stack_numbers(items)
    if vector is not None:
        return to_array(adapter, name, vector, like)
    parts = [to_array(adapter, name, item, like) for item in items]
    shapes = {tuple(part.shape) for part in parts}
    if len(shapes) > 1:
        raise ValueError(f"{name} returned a list of shapes {sorted(shapes)}. Return one shape.")
    return adapter.traced_xp.stack(parts)


def _in_precision_of(adapter: Adapter, like: Array, is_complex: bool) -> Any:
    """The framework's real or complex dtype that is as precise as `like`."""
    real = np.finfo(adapter.conversions.numpy_dtype(like)).dtype
    return adapter.conversions.dtype(np.promote_types(real, np.complex64) if is_complex else real)


class FlatLayout(NamedTuple):
    """Where the leaves of a tree of arrays stand in one flat vector."""

    adapter: Adapter
    tree: Any
    """The nesting of the leaves, or None for a single array."""
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    dtype: Any
    """The dtype of the flat vector, which is complex if any leaf is, unless it holds `pairs`."""
    size: int
    is_narrow: bool = False
    """Whether some leaves are in half precision. They are integrated in single."""
    pairs: tuple[bool, ...] = ()
    """Which leaves stand in a real vector as their real parts and then their imaginary ones. It is
    empty if none does."""

    def in_pairs(self, real: Any) -> "FlatLayout":
        """This layout for a vector of the dtype `real`, with two numbers for each complex one."""
        pairs = tuple(self.adapter.xp.isdtype(x, "complex floating") for x in self.dtypes)
        layout = self._replace(dtype=real, pairs=pairs)
        return layout._replace(size=layout.slices()[-1].stop)

    def is_pair(self, leaf: int) -> bool:
        """Whether the leaf with this number takes two real numbers for each of its own."""
        return bool(self.pairs) and self.pairs[leaf]

    def describe(self) -> str:
        """The shapes in words, for a message."""
        return f"shape {self.shapes[0]}" if self.tree is None else f"shapes {list(self.shapes)}"

    def leaves_like(self, value: Any) -> list[Any]:
        """What `value` holds in the places of the leaves."""
        return [value] if self.tree is None else self.tree.flatten_up_to(value)

    def tree_of(self, leaves: Any) -> Any:
        """The tree with these leaves."""
        return leaves[0] if self.tree is None else self.tree.unflatten(leaves)

    def slices(self) -> list[slice]:
        """Where each leaf stands in the flat vector."""
        sizes = (prod(shape) * (1 + self.is_pair(k)) for k, shape in enumerate(self.shapes))
        edges = accumulate(sizes, initial=0)
        return [slice(start, stop) for start, stop in pairwise(edges)]

    def join(self, leaves: Any, leading: tuple[int, ...] = ()) -> Array:
        """Join leaves of shapes `(*leading, *shape)` into an array of shape `(*leading, size)`."""
        xp = self.adapter.traced_xp
        axis = len(leading)
        parts = []
        for k, leaf in enumerate(leaves):
            flat = leaf if len(leaf.shape) == axis + 1 else xp.reshape(leaf, (*leading, -1))
            if self.is_pair(k):
                flat = astype(self.adapter, flat, self.dtypes[k])
                parts += [xp.real(flat), xp.imag(flat)]
            else:
                parts.append(astype(self.adapter, flat, self.dtype))
        return parts[0] if len(parts) == 1 else xp.concat(parts, axis=axis)

    def split(self, flat: Array) -> Arrays:
        """Cut the last axis into the leaves, and drop any components that follow them."""
        if self.pairs:
            return tuple(self._from_pairs(flat, k) for k in range(len(self.shapes)))
        if self.tree is None and self.shapes[0] == flat.shape[-1:] and not self.is_narrow:
            # The usual state is the vector itself.
            return (flat,)
        xp = self.adapter.traced_xp
        *leading, length = flat.shape
        leaves = []
        start = 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            size = prod(shape)
            leaf = flat if size == length else flat[..., start : start + size]
            start += size
            if len(shape) != 1:
                leaf = xp.reshape(leaf, (*leading, *shape))
            is_real_in_complex = dtype != self.dtype and not self.is_narrow
            leaves.append(
                xp.real(leaf) if is_real_in_complex else astype(self.adapter, leaf, dtype)
            )
        return tuple(leaves)

    def split_derivative(self, flat: Array) -> Arrays:
        """`split` for a derivative by the vector. A complex leaf has the framework's convention."""
        leaves = self.split(flat)
        if self.adapter.conjugates or not self.pairs:
            return leaves
        return tuple(map(self.adapter.traced_xp.conj, leaves))

    def _from_pairs(self, flat: Array, leaf: int) -> Array:
        """The leaf with this number, from a real vector that has `pairs`."""
        values = astype(self.adapter, flat[..., self.slices()[leaf]], self.dtypes[leaf])
        if self.is_pair(leaf):
            size = prod(self.shapes[leaf])
            values = values[..., :size] + 1j * values[..., size:]
        return self.adapter.traced_xp.reshape(values, (*flat.shape[:-1], *self.shapes[leaf]))

    def unflatten(self, flat: Array) -> Any:
        """The tree that a flat vector, or the last axis of an array, stands for."""
        return self.tree_of(self.split(flat))

    def flatten_like(self, value: Any, like: Array, name: str = "f") -> Array:
        """What `f` or an action returned, checked against the state and flattened."""
        adapter = self.adapter
        leaves = [to_array(adapter, name, part, like) for part in self._parts_of(value, name)]
        for leaf, shape, dtype in zip(leaves, self.shapes, self.dtypes, strict=True):
            are_single_numbers = prod(leaf.shape) == prod(shape) == 1
            if leaf.shape != shape and not are_single_numbers:
                raise ValueError(
                    f"{name} returned shape {tuple(leaf.shape)} for a state of shape {shape}. "
                    f"Return {'dy/dt' if name == 'f' else 'the new state'} in the shape of y0."
                )
            if leaf.dtype != dtype and adapter.xp.isdtype(leaf.dtype, "complex floating"):
                raise TypeError(
                    f"{name} returned complex numbers, but y0 is real. Make y0 complex."
                )
        return self.join(leaves)

    def _parts_of(self, value: Any, name: str) -> list[Any]:
        """The part of a result for each leaf. A tuple, a list and a vector stand for each other."""
        count = len(self.shapes)
        if self.tree is not None and self.adapter.owns(value) and value.shape == (count,):
            return [value[i] for i in range(count)]
        try:
            return self.leaves_like(value)
        except ValueError as mismatch:
            try:
                return self.leaves_like(tuple(value) if type(value) is list else list(value))
            except (ValueError, TypeError):
                raise ValueError(
                    f"{name} returned something not laid out like y0: {mismatch}"
                ) from None
