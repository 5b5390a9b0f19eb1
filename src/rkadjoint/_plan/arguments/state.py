"""The argument `y0`, which sets the layout and the precision of a solve."""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._contract.adapter import Adapter, astype
from rkadjoint._contract.registry import NEUTRAL
from rkadjoint._plan.arguments.containers import as_plain_numbers
from rkadjoint._plan.arguments.layout import FlatLayout, to_array
from rkadjoint._plan.arguments.numbers import Precision, is_framework_array, values_of
from rkadjoint._typing import Array, Arrays, NumpyArray


class InitialState(NamedTuple):
    """The initial state, checked and in the precision of the solve."""

    layout: FlatLayout
    leaves: Arrays
    values: list[NumpyArray | None]
    """Each leaf in NumPy, or None where it is not known."""
    precision: Precision

    @property
    def is_complex(self) -> bool:
        """Whether any leaf is complex."""
        real = self.layout.adapter.conversions.dtype(self.precision.real)
        return bool(self.layout.pairs) or self.layout.dtype != real

    def in_pairs(self) -> "InitialState":
        """This state as a real vector, with two numbers for each complex one."""
        real = self.layout.adapter.conversions.dtype(self.precision.real)
        return self._replace(layout=self.layout.in_pairs(real))

    def require_finite(self) -> None:
        """Refuse NaN and infinity, as far as the values are known."""
        for known in self.values:
            if known is not None and not np.isfinite(known).all():
                raise ValueError(f"y0 holds {known[~np.isfinite(known)][0]}. Give finite numbers.")

    def sample(self) -> NumpyArray:
        """The flat state in NumPy, with ones where it is not known."""
        pieces = [
            np.ones(prod(shape)) if known is None else known.ravel()
            for known, shape in zip(self.values, self.layout.shapes, strict=True)
        ]
        real = self.precision.real
        if self.layout.pairs:
            pairs = zip(pieces, self.layout.pairs, strict=True)
            parts = [np.append(x.real, x.imag) if is_pair else x for x, is_pair in pairs]
            return np.concatenate(parts, dtype=real, casting="unsafe")
        dtype = np.promote_types(real, np.complex64) if self.is_complex else real
        return np.concatenate(pieces, dtype=dtype, casting="unsafe")


def read_state(adapter: Adapter, y0: Any, param_leaves: list[Any]) -> InitialState:
    """Read `y0`. If it has no precision of its own, it takes that of the leaves of `params`."""
    conversions = adapter.conversions
    given, tree = conversions.flatten(y0)
    leaves = [as_plain_numbers("y0", leaf) for leaf in given]
    for leaf in leaves:
        is_array = adapter.owns(leaf) or isinstance(leaf, NEUTRAL)
        if not is_array or (isinstance(leaf, np.ndarray) and leaf.dtype.kind not in "biufc"):
            raise TypeError(f"y0 holds {leaf!r}. Give an array, or a tuple or dict of arrays.")
    like = next((x for x in (*leaves, *param_leaves) if is_framework_array(adapter, x)), None)
    precision = Precision(adapter, _real_dtype(adapter, leaves, param_leaves), like)

    if len(given) == 1 and given[0] is y0:
        tree = None
    elif leaves and _is_list_of_numbers(y0, leaves):
        leaves = [_as_one_array(precision, tree, leaves)]
        tree = None

    shapes = tuple(tuple(np.shape(x) if isinstance(x, NEUTRAL) else x.shape) for x in leaves)
    size = sum(map(prod, shapes))
    if not size:
        raise ValueError(f"y0 is {y0!r}, which holds no numbers. Give the initial state.")

    real = conversions.dtype(precision.real)
    complex_ = conversions.dtype(np.promote_types(precision.real, np.complex64))
    given_dtypes = [numpy_dtype(adapter, leaf) for leaf in leaves]
    dtypes = []
    for leaf, dtype in zip(leaves, given_dtypes, strict=True):
        if dtype == np.float16:
            dtypes.append(leaf.dtype)
        else:
            dtypes.append(complex_ if _is_complex(dtype) else real)
    flat_dtype = complex_ if any(map(_is_complex, given_dtypes)) else real
    is_narrow = any(dtype == np.float16 for dtype in given_dtypes)

    layout = FlatLayout(adapter, tree, shapes, tuple(dtypes), flat_dtype, size, is_narrow)
    converted = [converted_to(precision, x, dtype) for x, dtype in zip(leaves, dtypes, strict=True)]
    values = [values_of(adapter, leaf) for leaf in leaves]
    return InitialState(layout, tuple(converted), values, precision)


def converted_to(precision: Precision, leaf: Any, dtype: Any) -> Array:
    """A number or an array as an operand in the framework's `dtype`."""
    adapter = precision.adapter
    if isinstance(leaf, NEUTRAL):
        return adapter.conversions.as_operand(leaf, dtype, precision.like)
    return astype(adapter, leaf, dtype)


def _is_complex(dtype: np.dtype[Any] | None) -> bool:
    return dtype is not None and dtype.kind == "c"


def _is_list_of_numbers(y0: Any, leaves: list[Any]) -> bool:
    """Whether `y0` stands for one array: a list of scalars does, and a tuple of plain numbers."""
    if type(y0) not in (list, tuple) or any(isinstance(item, dict) for item in y0):
        return False
    if type(y0) is tuple:
        return all(isinstance(leaf, float | int | complex | np.generic) for leaf in leaves)
    return all(getattr(leaf, "shape", ()) == () for leaf in leaves)


def _as_one_array(precision: Precision, tree: Any, scalars: list[Any]) -> Array:
    """Nested lists of scalars as an array, through which the framework's keep their derivatives."""
    adapter = precision.adapter
    nested = tree.unflatten(scalars)
    if not any(is_framework_array(adapter, scalar) for scalar in scalars):
        return np.array(nested)
    real = adapter.conversions.dtype(precision.real)
    return to_array(adapter, "y0", nested, adapter.conversions.asarray(0, real, precision.like))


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
        floating = [dtype for dtype in dtypes if dtype is not None]
        if not floating:
            continue
        real = np.promote_types(np.finfo(np.result_type(*floating)).dtype, np.float32)
        if real not in (np.float32, np.float64):
            raise TypeError(f"{name} is in neither float32 nor float64. Convert it to one of them.")
        # This raises if the framework would round it.
        adapter.conversions.dtype(real, name)
        return real
    has_doubles = adapter.conversions.dtype(np.dtype("float64")) == adapter.xp.float64
    return np.dtype("float64" if has_doubles else "float32")
