"""The user's functions, as pure functions of flat arrays."""

from collections.abc import Callable
from inspect import signature
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._adapters.registry import NEUTRAL
from rkadjoint._arguments.numbers import Precision
from rkadjoint._arguments.state import Layout, to_array
from rkadjoint._typing import Array, Arrays, Rhs


class Template(NamedTuple):
    """A tree with its arrays taken out. What is left, such as strings and ints, is static."""

    tree: Any
    leaves: tuple[Any, ...]
    holes: tuple[int, ...]

    def fill(self, arrays: Arrays) -> Any:
        if len(self.holes) == len(self.leaves):
            return self.tree.unflatten(arrays)
        leaves = list(self.leaves)
        for hole, array in zip(self.holes, arrays, strict=True):
            leaves[hole] = array
        return self.tree.unflatten(leaves)


def take_arrays(
    precision: Precision, leaves: list[Any], tree: Any, numbers_too: bool
) -> tuple[Template, Arrays]:
    """Arrays of the framework stay as they are. Others are converted to the state's precision."""
    adapter, arrays = precision.adapter, {}
    for position, leaf in enumerate(leaves):
        if adapter.owns(leaf) and not isinstance(leaf, float | complex | np.generic):
            arrays[position] = leaf
        elif numbers_too and isinstance(leaf, NEUTRAL) and not isinstance(leaf, int | np.integer):
            values = np.asarray(leaf)
            if values.dtype.kind in "fc":
                dtype = np.promote_types(
                    precision.real, np.complex64 if values.dtype.kind == "c" else np.float32
                )
                arrays[position] = adapter._as_input(
                    values, adapter._dtype(dtype, None), precision.like
                )
            elif values.dtype.kind in "iub" and isinstance(leaf, np.ndarray):
                arrays[position] = adapter._as_input(values, None, precision.like)
    static = tuple(None if i in arrays else leaf for i, leaf in enumerate(leaves))
    return Template(tree, static, tuple(arrays)), tuple(arrays.values())


def takes_params(name: str, function: Any, leading: str, has_params: bool) -> bool:
    """Whether to pass `params`: it may be left out of a signature where there are none."""
    if not callable(function):
        raise TypeError(f"{name} is {function!r}. Give a function {name}({leading}, params).")
    try:
        accepted = signature(function)
    except (TypeError, ValueError):
        return has_params
    for count in (3,) if has_params else (2, 3):
        try:
            accepted.bind(*[None] * count)
        except TypeError:
            continue
        return count == 3
    raise TypeError(
        f"{name} takes {accepted}, but it is called as {name}({leading}"
        f"{', params' if has_params else ''}). Pass all parameters in one params, such as a tuple."
    )


class Model(NamedTuple):
    """Its arrays are those of `params`, then those of `f` if that is a tree itself."""

    layout: Layout
    f: Template
    params: Template
    has_params: bool

    def of_params(self, name: str, function: Any, leading: str) -> Callable[..., Any]:
        """`function(a, b, params)`, called with `a`, `b` and the arrays."""
        params, count = self.params, len(self.params.holes)
        if takes_params(name, function, leading, self.has_params):
            return lambda a, b, arrays: function(a, b, params.fill(arrays[:count]))
        return lambda a, b, arrays: function(a, b)

    def rhs(self, sample_arrays: Arrays) -> Rhs:
        layout, template, params, count = self.layout, self.f, self.params, len(self.params.holes)
        f = template.fill(sample_arrays[count:])
        with_params = takes_params("f", f, "t, y", self.has_params)
        plain_f = None if template.holes else f
        shape, dtype, owns = layout.shapes[0], layout.dtype, layout.adapter.owns
        is_array, reshape = layout.tree is None, layout.adapter.traced_xp.reshape
        is_vector = is_array and len(shape) == 1

        def rhs(t: Array, y: Array, *arrays: Array) -> Array:
            function = template.fill(arrays[count:]) if plain_f is None else plain_f
            state = y if is_vector else reshape(y, shape) if is_array else layout.unflatten(y)
            slope = (
                function(t, state, params.fill(arrays[:count]))
                if with_params
                else function(t, state)
            )
            if is_array and owns(slope) and slope.shape == shape and slope.dtype == dtype:
                return slope if is_vector else reshape(slope, (-1,))
            return layout.flatten_slope(slope, y)

        return rhs

    def jump_times(self, jumps: Callable[[Any], Any]) -> Callable[..., Array]:
        adapter, params = self.layout.adapter, self.params

        def jump_times(t: Array, y: Array, *arrays: Array) -> Array:
            times = to_array(adapter, "jumps", jumps(params.fill(arrays[: len(params.holes)])), t)
            return adapter.traced_xp.reshape(times, (-1,))

        return jump_times
