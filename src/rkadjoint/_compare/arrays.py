"""Moving a problem's arrays between NumPy and a backend, and laying out its derivatives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import rkadjoint as rka
from rkadjoint.backend import Adapter, Array, find_adapter


class Positional(NamedTuple):
    """The positional arguments of `sensitivities`."""

    f: Callable[..., Any]
    t_span: Any
    y0: Any
    params: Any

    def on(self, adapter: Adapter, double: bool = False) -> Positional:
        """Convert NumPy's floating-point arrays to the adapter's, perhaps in double precision."""
        conversions = adapter.conversions

        def convert(array: NDArray[Any]) -> Array:
            if array.dtype.kind not in "fc":
                return array
            dtype = np.promote_types(array.dtype, np.float64) if double else array.dtype
            return conversions.asarray(array, conversions.dtype(dtype), None)

        y0 = map_arrays(adapter, convert, self.y0)
        params = map_arrays(adapter, convert, self.params)
        return self._replace(y0=y0, params=params)


def map_arrays(adapter: Adapter, function: Callable[[Array], Array], tree: Any) -> Any:
    """Apply `function` to each array in a tree."""
    leaves, structure = adapter.conversions.flatten(tree)
    return structure.unflatten([function(x) if hasattr(x, "dtype") else x for x in leaves])


def values_of(array: Array, adapter: Adapter | None = None) -> NDArray[Any]:
    """The values of an array of NumPy's, of the `adapter`, or of any installed backend."""
    if isinstance(array, np.ndarray | np.generic | float | complex):
        return np.asarray(array)
    return find_adapter(adapter, array).to_numpy(array)


def in_numpy(tree: Any) -> Any:
    """Convert each array in a tree to NumPy's."""
    return map_arrays(find_adapter(), values_of, tree)


def derivatives_of(adapter: Adapter, result: rka.Sensitivities) -> NDArray[Any]:
    """All the derivatives as one vector, whose order is the same on every backend."""

    def flattened(tree: Any) -> list[NDArray[Any]]:
        if isinstance(tree, dict):
            tree = [tree[key] for key in sorted(tree, key=str)]
        if isinstance(tree, tuple | list):
            return [array for part in tree for array in flattened(part)]
        leaves, _ = adapter.conversions.flatten(tree)
        return [values_of(leaf, adapter).ravel() for leaf in leaves]

    parts = flattened((result.d_y0, result.d_params, result.d_t0, result.d_t1, result.d_t_eval))
    return np.concatenate([np.zeros(0), *parts])
