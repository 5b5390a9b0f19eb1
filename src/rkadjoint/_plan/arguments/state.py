"""The user's state, an array or a tree of them, as the one flat vector that the core steps."""

from itertools import accumulate
from math import prod
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._contract.adapter import Adapter, astype
from rkadjoint._contract.registry import NEUTRAL, owner
from rkadjoint._plan.arguments.numbers import Precision, values_of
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
    """What a user's function returned, perhaps a number or nested lists, as one real or complex
    array in the precision of `like`."""
    if not adapter.owns(value):
        if isinstance(value, tuple | list) and value:
            if (vector := adapter.conversions.stack_numbers(value)) is not None:
                return to_array(adapter, name, vector, like)
            parts = [to_array(adapter, name, part, like) for part in value]
            if len(shapes := {tuple(part.shape) for part in parts}) > 1:
                raise ValueError(
                    f"{name} returned a list of shapes {sorted(shapes)}. Return one shape."
                )
            return adapter.traced_xp.stack(parts)
        if (found := owner(value)) is not None and found is not adapter:
            raise ForeignArrayError(name, adapter, found)
        if not isinstance(value, NEUTRAL):
            raise TypeError(f"{name} returned {value!r}. Return an array.")
        return adapter.conversions.asarray(
            value, _in_precision_of(adapter, like, np.iscomplexobj(value)), like
        )
    if value.dtype == like.dtype:
        return value
    kind = adapter.conversions.numpy_dtype(value)
    return astype(
        adapter, value, _in_precision_of(adapter, like, kind is not None and kind.kind == "c")
    )


def _in_precision_of(adapter: Adapter, like: Array, is_complex: bool) -> Any:
    real = np.finfo(adapter.conversions.numpy_dtype(like)).dtype
    return adapter.conversions.dtype(np.promote_types(real, np.complex64) if is_complex else real)


class FlatLayout(NamedTuple):
    adapter: Adapter
    tree: Any
    """None for a single array."""
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    dtype: Any
    """Of the flat vector."""
    size: int
    is_narrow: bool = False
    """Whether some leaves are in half precision. They are integrated in single."""

    def describe(self) -> str:
        return f"shape {self.shapes[0]}" if self.tree is None else f"shapes {list(self.shapes)}"

    def leaves_like(self, value: Any) -> list[Any]:
        return [value] if self.tree is None else self.tree.flatten_up_to(value)

    def tree_of(self, leaves: Any) -> Any:
        return leaves[0] if self.tree is None else self.tree.unflatten(leaves)

    def join(self, leaves: Any, leading: tuple[int, ...] = ()) -> Array:
        adapter, xp, ndim = self.adapter, self.adapter.traced_xp, len(leading) + 1
        flat = [
            astype(
                adapter,
                leaf if len(leaf.shape) == ndim else xp.reshape(leaf, (*leading, -1)),
                self.dtype,
            )
            for leaf in leaves
        ]
        return flat[0] if len(flat) == 1 else xp.concat(flat, axis=ndim - 1)

    def split(self, flat: Array) -> Arrays:
        """Cut the last axis into the leaves, and drop any components that follow them."""
        xp, leading, leaves = self.adapter.traced_xp, tuple(flat.shape[:-1]), []
        edges = accumulate(map(prod, self.shapes))
        for shape, dtype, stop in zip(self.shapes, self.dtypes, edges, strict=True):
            size = prod(shape)
            leaf = flat if size == flat.shape[-1] else flat[..., stop - size : stop]
            leaf = leaf if len(shape) == 1 else xp.reshape(leaf, (*leading, *shape))
            is_part = dtype != self.dtype and not self.is_narrow
            leaves.append(xp.real(leaf) if is_part else astype(self.adapter, leaf, dtype))
        return tuple(leaves)

    def unflatten(self, flat: Array) -> Any:
        return self.tree_of(self.split(flat))

    def flatten_like(self, slope: Any, like: Array, name: str = "f") -> Array:
        """What `f` or an action returned, checked against the state."""
        adapter = self.adapter
        if self.tree is not None and adapter.owns(slope) and slope.shape == (len(self.shapes),):
            slope = self.tree.unflatten([slope[i] for i in range(len(self.shapes))])
        try:
            parts = self.leaves_like(slope)
        except ValueError as error:
            try:
                parts = self.leaves_like(tuple(slope) if type(slope) is list else list(slope))
            except (ValueError, TypeError):
                raise ValueError(
                    f"{name} returned something not laid out like y0: {error}"
                ) from None
        leaves = [to_array(adapter, name, part, like) for part in parts]
        for leaf, shape, dtype in zip(leaves, self.shapes, self.dtypes, strict=True):
            if leaf.shape != shape and not prod(leaf.shape) == prod(shape) == 1:
                raise ValueError(
                    f"{name} returned shape {tuple(leaf.shape)} for a state of shape {shape}. "
                    f"Return {'dy/dt' if name == 'f' else 'the new state'} in the shape of y0."
                )
            if leaf.dtype != dtype and adapter.xp.isdtype(leaf.dtype, "complex floating"):
                raise TypeError(
                    f"{name} returned complex numbers, but y0 is real. Make y0 complex."
                )
        return self.join(leaves)


class InitialState(NamedTuple):
    layout: FlatLayout
    leaves: Arrays
    values: list[Any]
    """Each leaf in NumPy, or None where it is not known."""
    precision: Precision

    @property
    def is_complex(self) -> bool:
        return self.layout.dtype != self.layout.adapter.conversions.dtype(self.precision.real)

    def require_finite(self) -> None:
        for known in self.values:
            if known is not None and not np.isfinite(known).all():
                raise ValueError(f"y0 holds {known[~np.isfinite(known)][0]}. Give finite numbers.")

    def sample(self) -> Any:
        """The flat state in NumPy, with ones where it is not known."""
        if (
            self.layout.tree is None
            and self.values[0] is not None
            and self.values[0].dtype.char in "fd"
        ):
            return self.values[0].ravel()
        pieces = [
            np.ones(prod(shape)) if known is None else known.ravel()
            for known, shape in zip(self.values, self.layout.shapes, strict=True)
        ]
        dtype = np.result_type(*[numpy_dtype(self.layout.adapter, leaf) for leaf in self.leaves])
        return np.concatenate(pieces, dtype=np.promote_types(dtype, "f"), casting="unsafe")


def read_state(adapter: Adapter, y0: Any, param_leaves: list[Any]) -> InitialState:
    if adapter.owns(y0) and not isinstance(y0, np.generic) and (state := _as_it_is(adapter, y0)):
        return state
    leaves, tree = adapter.conversions.flatten(y0)
    is_array = len(leaves) == 1 and leaves[0] is y0
    for leaf in leaves:
        if not (adapter.owns(leaf) or isinstance(leaf, NEUTRAL)):
            raise TypeError(f"y0 holds {leaf!r}. Give an array, or a tuple or dict of arrays.")
    like = next((x for x in (*leaves, *param_leaves) if _is_native(adapter, x)), None)
    real = _real_dtype(adapter, leaves, param_leaves)
    precision = Precision(adapter, real, like)

    if is_array:
        tree = None
    elif leaves and _is_list_of_numbers(adapter, y0, leaves):
        nested = tree.unflatten(leaves)
        if any(_is_native(adapter, leaf) for leaf in leaves):
            nested = to_array(
                adapter,
                "y0",
                nested,
                adapter.conversions.asarray(0, adapter.conversions.dtype(real), like),
            )
        leaves, tree = [nested if adapter.owns(nested) else np.array(nested)], None

    values = [values_of(adapter, leaf) for leaf in leaves]
    kinds = [numpy_dtype(adapter, leaf) for leaf in leaves]
    complexes = [kind is not None and kind.kind == "c" for kind in kinds]
    choices = (real, np.promote_types(real, np.complex64))
    dtypes = tuple(adapter.conversions.dtype(choices[is_complex]) for is_complex in complexes)
    narrow = [kind == np.float16 for kind in kinds]
    dtypes = tuple(
        x.dtype if half else d for x, d, half in zip(leaves, dtypes, narrow, strict=True)
    )
    leaves = [
        astype(adapter, leaf, dtype)
        if _is_native(adapter, leaf)
        else adapter.conversions.as_operand(leaf, dtype, like)
        for leaf, dtype in zip(leaves, dtypes, strict=True)
    ]
    shapes = tuple(tuple(leaf.shape) for leaf in leaves)
    size, flat_dtype = sum(map(prod, shapes)), choices[any(complexes)]
    if not size:
        raise ValueError(f"y0 is {y0!r}, which holds no numbers. Give the initial state.")
    layout = FlatLayout(
        adapter, tree, shapes, dtypes, adapter.conversions.dtype(flat_dtype), size, any(narrow)
    )
    return InitialState(layout, tuple(leaves), values, precision)


def _as_it_is(adapter: Adapter, y0: Array) -> InitialState | None:
    """The usual state, one real array, needs none of the work that would slow a small solve."""
    real, shape = adapter.conversions.numpy_dtype(y0), tuple(y0.shape)
    if real is None or real.char not in "fd" or 0 in shape:
        return None
    dtype = adapter.conversions.dtype(real, "y0")
    if isinstance(y0, np.ndarray):
        # The caller may write to it before the reverse pass.
        y0 = np.array(y0, dtype)
    layout = FlatLayout(adapter, None, (shape,), (dtype,), dtype, prod(shape))
    return InitialState(layout, (y0,), [values_of(adapter, y0)], Precision(adapter, real, y0))


def _is_native(adapter: Adapter, value: Any) -> bool:
    return not isinstance(value, NEUTRAL) and adapter.owns(value)


def _is_list_of_numbers(adapter: Adapter, y0: Any, leaves: list[Any]) -> bool:
    """A list of scalars is one array, and so is a tuple of plain numbers."""
    if type(y0) not in (list, tuple) or any(isinstance(item, dict) for item in y0):
        return False
    if type(y0) is tuple:
        return all(isinstance(leaf, float | int | complex | np.generic) for leaf in leaves)
    return all(getattr(leaf, "shape", ()) == () for leaf in leaves)


def numpy_dtype(adapter: Adapter, leaf: Any) -> np.dtype[Any] | None:
    """The dtype of a floating-point array or number, and None for anything else."""
    if isinstance(leaf, NEUTRAL):
        dtype = np.asarray(leaf).dtype
        return dtype if dtype.kind in "fc" else None
    return adapter.conversions.numpy_dtype(leaf) if adapter.owns(leaf) else None


def _real_dtype(adapter: Adapter, leaves: list[Any], param_leaves: list[Any]) -> np.dtype[Any]:
    """The precision of `y0`. Plain numbers and integers have none, and take that of `params`."""
    for name, candidates in (("y0", leaves), ("params", param_leaves)):
        dtypes = [numpy_dtype(adapter, leaf) for leaf in candidates if hasattr(leaf, "dtype")]
        if floating := [dtype for dtype in dtypes if dtype is not None]:
            real = np.finfo(np.result_type(*floating)).dtype
            real = np.promote_types(real, np.float32)
            if real.itemsize > 8:
                raise TypeError(
                    f"{name} is in neither float32 nor float64. Convert it to one of them."
                )
            adapter.conversions.dtype(real, name)
            return real
    return np.dtype(
        "float64"
        if adapter.conversions.dtype(np.dtype("float64")) == adapter.xp.float64
        else "float32"
    )
