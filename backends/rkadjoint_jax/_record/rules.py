"""The rules that record JAX's primitives, with the derivatives that JAX gives them at kinks.

A rule is written in NumPy's functions, which take stand-ins and known arrays alike.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from math import prod
from typing import Any

import jax
import numpy as np
from scipy import special  # type: ignore[import-untyped]

from rkadjoint.backend import Array
from rkadjoint_jax._record import indexing
from rkadjoint_jax._record.indexing import is_known
from rkadjoint_native import Trace

Rule = Callable[..., Any]
"""`rule(trace, *operands, **params)` records one equation, and returns its result."""


def plain(function: Callable[..., Any], *names: str) -> Rule:
    """A rule that calls `function` with the operands, and then with the params of these `names`."""
    return lambda _, *operands, **params: function(*operands, *(params[name] for name in names))


# Entry by entry


def _absolute(x: Array) -> Array:
    return np.where(x >= 0, x, -x)


def _logistic(trace: Trace, x: Array, **_: Any) -> Array:
    # A comparison behind `stop_gradient` is not located: here it only keeps `exp` from overflowing.
    positive = stop_gradient(trace, x) >= 0
    small = np.exp(np.where(positive, -x, x))
    return np.where(positive, 1, small) / (1 + small)


def _integer_power(x: Array, exponent: int) -> Array:
    """Raise `x` to a power by repeated squaring, as XLA does."""
    if exponent < 0:
        return 1 / _integer_power(x, -exponent)
    if exponent == 0:
        return x**0
    if exponent == 1:
        return x
    half = _integer_power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def _round(x: Array, method: Any) -> Array:
    """Round halves to the even neighbour, or else away from zero."""
    if method == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint(x)
    whole = np.trunc(x)
    return whole + np.trunc(2 * (x - whole))


def _polynomial(x: Array, *coefficients: Array) -> Array:
    """Evaluate a polynomial by Horner's rule. The constant term comes first."""
    total = coefficients[-1] * np.ones(np.shape(x))
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def clamp(low: Array, x: Array, high: Array) -> Array:
    """Limit `x` to an interval. At either end, the derivative is that of the end."""
    raised = np.where(x <= low, low, x)
    return np.where(raised >= high, high, raised)


def select(which: Array, *cases: Array) -> Array:
    """Pick, for each entry, the case that `which` numbers."""
    if which.dtype == bool:
        return np.where(which, cases[-1], cases[0])
    chosen = cases[0]
    for k, case in enumerate(cases[1:], 1):
        chosen = np.where(which >= k, case, chosen)
    return chosen


_ENTRYWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("add", "sign", "floor", "ceil", "sqrt", "cbrt")},
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log", "log1p", "square")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{x}": getattr(np, f"arc{x}") for x in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, f"bitwise_{name}") for name in ("and", "or", "xor", "not")},
    **dict.fromkeys(("copy", "name", "real", "conj"), lambda x: x),
    **dict.fromkeys(("pvary", "reshard", "sharding_constraint"), lambda x: x),
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "rem": np.fmod,
    "neg": np.negative,
    "pow": np.power,
    "max": np.maximum,
    "min": np.minimum,
    "atan2": np.arctan2,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "is_finite": np.isfinite,
    "erf": special.erf,
    "erfc": special.erfc,
    "lgamma": special.gammaln,
    "digamma": special.psi,
    "abs": _absolute,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "sinpi": lambda x: np.sin(np.pi * x),
    "cospi": lambda x: np.cos(np.pi * x),
    "tanpi": lambda x: np.tan(np.pi * x),
    "log2": np.log2,
    "polynomial": _polynomial,
    "clamp": clamp,
    "select_n": select,
}


def stop_gradient(trace: Trace, x: Array) -> Array:
    """Return `x`, through which no derivative then passes."""
    return x if is_known(x) else trace.stop_gradient(x)


# Rearranging


def _broadcast_in_dim(x: Array, shape: Sequence[int], axes: Sequence[int]) -> Array:
    """Broadcast `x` to `shape`, in which its own axes become `axes`."""
    sizes = dict(zip(axes, x.shape, strict=True))
    if len(axes) > 1:
        x = np.transpose(x, np.argsort(axes))
    aligned = np.reshape(x, [sizes.get(k, 1) for k in range(len(shape))])
    return np.broadcast_to(aligned, shape)


def _reshape(x: Array, shape: Sequence[int], axes: Sequence[int] | None) -> Array:
    return np.reshape(x if axes is None else np.transpose(x, axes), shape)


def _slice(
    x: Array, starts: Sequence[int], stops: Sequence[int], steps: Sequence[int] | None
) -> Array:
    if steps is None:
        steps = [1] * x.ndim
    return x[tuple(map(slice, starts, stops, steps))]


def _pad(x: Array, filler: Array, config: Sequence[tuple[int, int, int]]) -> Array:
    """Pad each axis before, after and between its entries. A negative padding crops."""
    # The place `x.size` is that of the filler.
    places = np.arange(x.size).reshape(x.shape)
    for axis, (before, after, between) in enumerate(config):
        size = places.shape[axis]
        targets = np.arange(before + size + max(size - 1, 0) * between + after) - before
        sources, gap = np.divmod(targets, between + 1)
        sources[(gap != 0) | (sources < 0) | (sources >= size)] = size
        places = np.take(np.insert(places, size, x.size, axis), sources, axis)
    return np.concatenate([np.ravel(x), np.ravel(filler)])[places]


def _iota(shape: Sequence[int], axis: int) -> Array:
    """An array of `shape` that counts up along `axis`."""
    return _broadcast_in_dim(np.arange(shape[axis]), shape, [axis])


# Sums and products


def _dot_general(a: Array, b: Array, dimensions: Any) -> Array:
    """Contract two arrays, as one batched product of matrices."""
    (a_summed, b_summed), (a_batch, b_batch) = dimensions
    left, a_free = _as_matrices(a, a_summed, a_batch)
    right, b_free = _as_matrices(b, b_summed, b_batch)
    shape = [a.shape[k] for k in (*a_batch, *a_free)] + [b.shape[k] for k in b_free]
    return np.reshape(np.matmul(left, np.swapaxes(right, 1, 2)), shape)


def _as_matrices(x: Array, summed: Sequence[int], batch: Sequence[int]) -> tuple[Array, list[int]]:
    """Reshape `x` to `(batch, free, summed)`. Return that, and the axes that are free."""
    free = [k for k in range(x.ndim) if k not in (*summed, *batch)]
    sizes = [prod(x.shape[k] for k in axes) for axes in (batch, free, summed)]
    return np.reshape(np.transpose(x, (*batch, *free, *summed)), sizes), free


def _extreme(function: Callable[..., Array]) -> Rule:
    """The rule for `max` or `min` over axes. All entries that tie share the derivative equally."""

    def rule(trace: Trace, x: Array, axes: Sequence[int], **_: Any) -> Array:
        axes = tuple(axes)
        if is_known(x):
            return function(x, axes)
        extreme = function(x, axes, keepdims=True)
        ties = x == extreme
        # These are zeros that have the derivatives of the entries that tie.
        moved = np.where(ties & np.isfinite(x), x - trace.stop_gradient(x), 0)
        count = np.sum(ties, axes)
        extreme = np.squeeze(extreme, axes)
        shared = trace.stop_gradient(extreme) + np.sum(moved, axes) / count
        return np.where(count > 1, shared, extreme)

    return rule


def _position_of(function: Callable[..., Any], x: Array, axes: Sequence[int]) -> Array:
    """The first index at which `x` is NaN, or is the extreme that `function` finds."""
    (axis,) = axes
    found = (x == function(x, axis, keepdims=True)) | (x != x)
    return np.min(np.where(found, _iota(x.shape, axis), x.shape[axis]), axis)


def _running(function: Callable[[Any, Any], Any], x: Array, axis: int, reverse: bool) -> Array:
    """The running totals of `function` along an axis."""
    order = slice(None, None, -1 if reverse else 1)
    rows = np.moveaxis(x, axis, 0)[order]
    totals = list(accumulate(rows, function))
    return np.stack(totals[order], axis)


def _convolution(trace: Trace, x: Array, kernel: Array, **params: Any) -> Array:
    """Convolve, as the product of the kernel with the windows of `x`."""
    if params["batch_group_count"] != 1:
        trace.refuse("it convolves groups of its batch. Use feature groups.")
    x_axes, kernel_axes, result_axes = params["dimension_numbers"]
    groups = params["feature_group_count"]
    dilations = params["rhs_dilation"]
    # From here on, the axes are the batch or the output features, the features, and then space.
    kernel = np.transpose(kernel, kernel_axes)
    spacing = zip(params["padding"], params["lhs_dilation"], strict=True)
    padding = [(0, 0, 0)] * 2 + [(*ends, gap - 1) for ends, gap in spacing]
    x = _pad(np.transpose(x, x_axes), 0.0, padding)

    reach = [(size - 1) * gap + 1 for size, gap in zip(kernel.shape[2:], dilations, strict=True)]
    places = np.arange(x.size).reshape(x.shape)
    places = np.lib.stride_tricks.sliding_window_view(places, reach, tuple(range(2, x.ndim)))
    steps = (1, 1, *params["window_strides"], *dilations)
    places = places[tuple(slice(None, None, step) for step in steps)]

    batch = x.shape[0]
    space = places.shape[2 : x.ndim]
    places = places.reshape(batch, groups, kernel.shape[1], prod(space), -1).swapaxes(3, 4)
    windows = np.ravel(x)[places.reshape(batch, groups, -1, prod(space))]
    result = np.matmul(np.reshape(kernel, (groups, len(kernel) // groups, -1)), windows)
    return np.transpose(np.reshape(result, (batch, -1, *space)), np.argsort(result_axes))


def _over_axes(function: Callable[..., Any]) -> Rule:
    """The rule for a reduction."""
    return lambda _, x, axes, **__: function(x, tuple(axes))


RULES: dict[str, Rule] = {
    **{name: plain(function) for name, function in _ENTRYWISE.items()},
    "integer_pow": plain(_integer_power, "y"),
    "round": plain(_round, "rounding_method"),
    "stop_gradient": stop_gradient,
    "logistic": _logistic,
    "broadcast_in_dim": plain(_broadcast_in_dim, "shape", "broadcast_dimensions"),
    "reshape": plain(_reshape, "new_sizes", "dimensions"),
    "squeeze": plain(np.squeeze, "dimensions"),
    "transpose": plain(np.transpose, "permutation"),
    "rev": plain(np.flip, "dimensions"),
    "slice": plain(_slice, "start_indices", "limit_indices", "strides"),
    "pad": plain(_pad, "padding_config"),
    "tile": plain(np.tile, "reps"),
    "empty": plain(np.zeros, "shape"),
    "iota": plain(_iota, "shape", "dimension"),
    "concatenate": lambda _, *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda _, *parts, axis: np.stack(parts, axis),
    "unstack": lambda _, x, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda _, x, sizes, axis: np.split(x, np.cumsum(sizes[:-1], dtype=int), axis),
    **dict.fromkeys(("device_put", "optimization_barrier"), lambda _, *parts, **__: parts),
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update_slice,
    "gather": indexing.gather,
    "scatter": indexing.scatter(indexing.overwrite),
    "scatter-add": indexing.scatter(np.add),
    "scatter-sub": indexing.scatter(np.subtract),
    "scatter-mul": indexing.scatter(np.multiply),
    "dot_general": plain(_dot_general, "dimension_numbers"),
    "conv_general_dilated": _convolution,
    "reduce_sum": _over_axes(np.sum),
    "reduce_prod": _over_axes(np.prod),
    "reduce_and": _over_axes(np.all),
    "reduce_or": _over_axes(np.any),
    "reduce_max": _extreme(np.max),
    "reduce_min": _extreme(np.min),
    "argmax": plain(partial(_position_of, np.max), "axes"),
    "argmin": plain(partial(_position_of, np.min), "axes"),
    "cumsum": plain(partial(_running, np.add), "axis", "reverse"),
    "cumprod": plain(partial(_running, np.multiply), "axis", "reverse"),
}
"""The rule for each primitive, by its name."""
