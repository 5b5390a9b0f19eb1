"""The options that are positive numbers: the tolerances, and the sizes of steps."""

from collections.abc import Mapping
from math import inf, prod
from typing import Any

import numpy as np

from rkadjoint._contract.adapter import Adapter
from rkadjoint._plan.arguments.layout import FlatLayout
from rkadjoint._plan.arguments.numbers import (
    Numbers,
    Precision,
    constant,
    joined,
    read,
    read_scalar,
)

DEFAULT_TOLERANCES = {"float64": (1e-6, 1e-9), "float32": (1e-4, 1e-6), "float16": (1e-2, 1e-3)}
"""`rtol` and `atol`, by the precision of the state."""


def read_step_size(
    given: Mapping[str, Any], precision: Precision, name: str, default: float
) -> Numbers:
    """Read the option `name`, which is one positive number."""
    if given.get(name) is None:
        return constant(default)
    numbers = read_scalar(precision.adapter, name, given[name])
    _require_positive(precision, name, numbers)
    return numbers


def read_tolerances(
    given: Mapping[str, Any], precision: Precision, layout: FlatLayout
) -> tuple[Numbers, Numbers]:
    """Read `rtol` and `atol`. Each is one number, or one for each component of the flat state."""
    is_double = precision.real == np.float64
    state_dtype = "float16" if layout.is_narrow else "float64" if is_double else "float32"
    default_rtol, default_atol = DEFAULT_TOLERANCES[state_dtype]

    def tolerance(name: str, default: float) -> Numbers:
        if given.get(name) is None:
            return constant(default)
        numbers = _per_component(precision.adapter, name, given[name], layout)
        _require_positive(precision, name, numbers)
        return numbers

    rtol = tolerance("rtol", default_rtol)
    if rtol.known is not None and rtol.known.min() < precision.eps:
        remedy = "" if is_double else ", or use float64 (on JAX, set jax_enable_x64)"
        raise ValueError(
            f"rtol is {rtol.known.min()}, but y0 is in {precision.real}, which rounds at "
            f"{precision.eps:.1e}. Raise rtol{remedy}."
        )
    return rtol, tolerance("atol", default_atol)


def _require_positive(precision: Precision, name: str, numbers: Numbers) -> None:
    """Refuse known numbers that are not positive in the precision of the solve, or infinite."""
    if numbers.known is None:
        return
    smallest = float(np.finfo(precision.real).tiny)
    for value in numbers.known.tolist():
        if not value > 0 or (value == inf and name != "max_step"):
            note = "" if name.endswith("tol") else " The direction comes from t_span."
            raise ValueError(f"{name} is {value}. Give a positive, finite number.{note}")
        if value < smallest:
            raise ValueError(f"{name} is {value}, which is zero in {precision.real}. Raise it.")


def _per_component(adapter: Adapter, name: str, value: Any, layout: FlatLayout) -> Numbers:
    """Read one number, or a tree like the state whose leaves broadcast to the state's."""
    if getattr(value, "shape", None) == () or np.isscalar(value):
        return read(adapter, name, value)
    try:
        pairs = zip(layout.leaves_like(value), layout.shapes, strict=True)
        parts = [_broadcast(adapter, name, leaf, shape) for leaf, shape in pairs]
        return joined([x for k, x in enumerate(parts) for _ in range(1 + layout.is_pair(k))])
    except ValueError as error:
        raise ValueError(
            f"{name} is {value!r}, which does not match y0, of {layout.describe()}. "
            "Give one number, or one for each component."
        ) from error


def _broadcast(adapter: Adapter, name: str, leaf: Any, shape: tuple[int, ...]) -> Numbers:
    """Read `leaf`, repeated to fill `shape`."""
    numbers = read(adapter, name, leaf)
    if numbers.known is not None:
        own_shape = leaf.shape if hasattr(leaf, "shape") else np.shape(leaf)
        values = np.broadcast_to(numbers.known.reshape(own_shape), shape).ravel()
        return Numbers(values, None, values.size, 1)
    if numbers.size == prod(shape):
        return numbers
    return read(adapter, name, adapter.xp.broadcast_to(leaf, shape))
