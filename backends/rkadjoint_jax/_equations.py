"""JAX's primitives in NumPy's functions, with the derivatives that JAX gives them at kinks."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special  # type: ignore[import-untyped]

from rkadjoint_jax import _indexing
from rkadjoint_jax._indexing import is_known
from rkadjoint_native import Trace

Rule = Callable[..., Any]
"""`rule(trace, *operands, **params)`."""


def _plain(function: Callable[..., Any], *names: str) -> Rule:
    """It is passed the operands, and then the `names` among the params."""
    return lambda _, *operands, **params: function(*operands, *(params[name] for name in names))


# Entry by entry


def _absolute(x: Any) -> Any:
    return np.where(x >= 0, x, -x)


def _logistic(trace: Trace, x: Any, **_: Any) -> Any:
    # A comparison behind `stop_gradient` is not located: here it only keeps `exp` from overflowing.
    positive = _stop_gradient(trace, x) >= 0
    small = np.exp(np.where(positive, -x, x))
    return np.where(positive, 1, small) / (1 + small)


def _integer_power(x: Any, exponent: int) -> Any:
    if exponent < 2:
        return 1 / _integer_power(x, -exponent) if exponent < 0 else x if exponent else x**0
    half = _integer_power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def _round(x: Any, method: Any) -> Any:
    whole = np.trunc(x)
    to_even = method == jax.lax.RoundingMethod.TO_NEAREST_EVEN
    return np.rint(x) if to_even else whole + np.trunc(2 * (x - whole))


def _clamp(low: Any, x: Any, high: Any) -> Any:
    raised = np.where(x <= low, low, x)
    return np.where(raised >= high, high, raised)


def select(which: Any, *cases: Any) -> Any:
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
    "abs": _absolute,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "clamp": _clamp,
    "select_n": select,
}


def _stop_gradient(trace: Trace, x: Any) -> Any:
    return x if is_known(x) else trace.stop_gradient(x)


# Rearranging


def _broadcast_in_dim(x: Any, shape: Sequence[int], axes: Sequence[int]) -> Any:
    sizes = dict(zip(axes, x.shape, strict=True))
    x = np.transpose(x, np.argsort(axes)) if len(axes) > 1 else x
    return np.broadcast_to(np.reshape(x, [sizes.get(k, 1) for k in range(len(shape))]), shape)


def _reshape(x: Any, shape: Sequence[int], axes: Sequence[int] | None) -> Any:
    return np.reshape(x if axes is None else np.transpose(x, axes), shape)


def _slice(x: Any, starts: Sequence[int], stops: Sequence[int], steps: Sequence[int] | None) -> Any:
    return x[tuple(map(slice, starts, stops, steps or [1] * x.ndim))]


def _pad(x: Any, filler: Any, config: Sequence[tuple[int, int, int]]) -> Any:
    """Each axis has a padding before, after and between its entries. The first two may crop."""
    places = np.arange(x.size).reshape(x.shape)
    for axis, (before, after, between) in enumerate(config):
        size = places.shape[axis]
        targets = np.arange(before + size + max(size - 1, 0) * between + after) - before
        sources, gap = np.divmod(targets, between + 1)
        sources[(gap != 0) | (sources < 0) | (sources >= size)] = size
        places = np.take(np.insert(places, size, x.size, axis), sources, axis)
    return np.concatenate([np.ravel(x), np.ravel(filler)])[places]


def _iota(shape: Sequence[int], axis: int) -> Any:
    return _broadcast_in_dim(np.arange(shape[axis]), shape, [axis])


# Sums and products


def _dot_general(a: Any, b: Any, dimensions: Any) -> Any:
    def grouped(x: Any, summed: Sequence[int], batch: Sequence[int]) -> tuple[Any, list[int]]:
        free = [k for k in range(x.ndim) if k not in (*summed, *batch)]
        sizes = [prod(x.shape[k] for k in axes) for axes in (batch, free, summed)]
        return np.reshape(np.transpose(x, (*batch, *free, *summed)), sizes), free

    (left, own), (right, other) = map(grouped, (a, b), *dimensions)
    shape = [a.shape[k] for k in (*dimensions[1][0], *own)] + [b.shape[k] for k in other]
    return np.reshape(np.matmul(left, np.swapaxes(right, 1, 2)), shape)


def _extreme(function: Callable[..., Any]) -> Rule:
    def rule(trace: Trace, x: Any, axes: Sequence[int], **_: Any) -> Any:
        if is_known(x):
            return function(x, tuple(axes))
        best = function(x, tuple(axes), keepdims=True)
        # All that tie have an equal share in the derivative.
        ties = x == best
        moved = np.where(ties & np.isfinite(x), x - trace.stop_gradient(x), 0)
        count, best = np.sum(ties, tuple(axes)), np.squeeze(best, tuple(axes))
        shared = trace.stop_gradient(best) + np.sum(moved, tuple(axes)) / count
        return np.where(count > 1, shared, best)

    return rule


def _position_of(function: Callable[..., Any], x: Any, axes: Sequence[int]) -> Any:
    (axis,) = axes
    found = (x == function(x, axis, keepdims=True)) | (x != x)
    return np.min(np.where(found, _iota(x.shape, axis), x.shape[axis]), axis)


def _running(function: Callable[[Any, Any], Any], x: Any, axis: int, reverse: bool) -> Any:
    order = slice(None, None, -1 if reverse else 1)
    return np.stack(list(accumulate(np.moveaxis(x, axis, 0)[order], function))[order], axis)


def _convolution(trace: Trace, x: Any, kernel: Any, **params: Any) -> Any:
    """As the product of the kernel with the windows of `x`."""
    x_axes, kernel_axes, result_axes = params["dimension_numbers"]
    if params["batch_group_count"] != 1:
        trace.refuse("it convolves groups of its batch. Use feature groups.")
    spread = zip(params["padding"], params["lhs_dilation"], strict=True)
    config = [(0, 0, 0)] * 2 + [(*ends, gap - 1) for ends, gap in spread]
    x, kernel = _pad(np.transpose(x, x_axes), 0.0, config), np.transpose(kernel, kernel_axes)
    steps, gaps, groups = (
        params[name] for name in ("window_strides", "rhs_dilation", "feature_group_count")
    )
    reach = [(size - 1) * gap + 1 for size, gap in zip(kernel.shape[2:], gaps, strict=True)]
    places = np.lib.stride_tricks.sliding_window_view(
        np.arange(x.size).reshape(x.shape), reach, tuple(range(2, x.ndim))
    )[tuple(slice(None, None, step) for step in (1, 1, *steps, *gaps))]
    batch, sizes = x.shape[0], places.shape[2 : x.ndim]
    places = places.reshape(batch, groups, kernel.shape[1], prod(sizes), -1).swapaxes(3, 4)
    windows = np.ravel(x)[places.reshape(batch, groups, -1, prod(sizes))]
    result = np.matmul(np.reshape(kernel, (groups, len(kernel) // groups, -1)), windows)
    return np.transpose(np.reshape(result, (batch, -1, *sizes)), np.argsort(result_axes))


def _over_axes(function: Callable[..., Any]) -> Rule:
    return lambda _, x, axes, **__: function(x, tuple(axes))


RULES: dict[str, Rule] = {
    **{name: _plain(function) for name, function in _ENTRYWISE.items()},
    "integer_pow": _plain(_integer_power, "y"),
    "round": _plain(_round, "rounding_method"),
    "stop_gradient": _stop_gradient,
    "logistic": _logistic,
    "broadcast_in_dim": _plain(_broadcast_in_dim, "shape", "broadcast_dimensions"),
    "reshape": _plain(_reshape, "new_sizes", "dimensions"),
    "squeeze": _plain(np.squeeze, "dimensions"),
    "transpose": _plain(np.transpose, "permutation"),
    "rev": _plain(np.flip, "dimensions"),
    "slice": _plain(_slice, "start_indices", "limit_indices", "strides"),
    "pad": _plain(_pad, "padding_config"),
    "tile": _plain(np.tile, "reps"),
    "iota": _plain(_iota, "shape", "dimension"),
    "concatenate": lambda _, *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda _, *parts, axis: np.stack(parts, axis),
    "unstack": lambda _, x, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda _, x, sizes, axis: np.split(x, np.cumsum(sizes[:-1], dtype=int), axis),
    **dict.fromkeys(("device_put", "optimization_barrier"), lambda _, *parts, **__: parts),
    "dynamic_slice": _indexing.dynamic_slice,
    "dynamic_update_slice": _indexing.dynamic_update_slice,
    "gather": _indexing.gather,
    "scatter": _indexing.scatter(_indexing.second),
    "scatter-add": _indexing.scatter(np.add),
    "scatter-sub": _indexing.scatter(np.subtract),
    "scatter-mul": _indexing.scatter(np.multiply),
    "dot_general": _plain(_dot_general, "dimension_numbers"),
    "conv_general_dilated": _convolution,
    "reduce_sum": _over_axes(np.sum),
    "reduce_prod": _over_axes(np.prod),
    "reduce_and": _over_axes(np.all),
    "reduce_or": _over_axes(np.any),
    "reduce_max": _extreme(np.max),
    "reduce_min": _extreme(np.min),
    "argmax": _plain(partial(_position_of, np.max), "axes"),
    "argmin": _plain(partial(_position_of, np.min), "axes"),
    "cumsum": _plain(partial(_running, np.add), "axis", "reverse"),
    "cumprod": _plain(partial(_running, np.multiply), "axis", "reverse"),
}


def _logaddexp(trace: Trace, a: Any, b: Any) -> Any:
    first = _stop_gradient(trace, a) >= _stop_gradient(trace, b)
    larger, smaller = np.where(first, a, b), np.where(first, b, a)
    return larger + np.where(smaller == -np.inf, 0, np.log1p(np.exp(smaller - larger)))


def _xlogy(trace: Trace, x: Any, y: Any) -> Any:
    return np.where((x == 0) & ~(_stop_gradient(trace, y) > 0), 0, x * np.log(y))


def _searching(side: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def search(_: Trace, table: Any, keys: Any) -> Any:
        return np.where(keys != keys, len(table), np.searchsorted(table, keys, side))

    return partial(jnp.searchsorted, side=side), search


LIBRARY: dict[str, list[tuple[Any, Rule]]] = {
    "relu": [(jax.nn.relu, lambda _, x: np.where(x <= 0, 0, x))],
    "relu6": [(jax.nn.relu6, lambda _, x: _clamp(0, x, 6))],
    "logaddexp": [(jnp.logaddexp, _logaddexp)],
    "logit": [(jax.scipy.special.logit, lambda _, x: np.log(x / (1 - x)))],
    "xlogy": [(jax.scipy.special.xlogy, _xlogy)],
    "sinc": [(jnp.sinc, _plain(np.sinc))],
    "searchsorted": [_searching("left"), _searching("right")],
    "solve": [(jnp.linalg.solve, _plain(np.linalg.solve))],
    "inv": [(jnp.linalg.inv, _plain(np.linalg.inv))],
    "det": [(jnp.linalg.det, _plain(np.linalg.det))],
}
"""Functions of JAX's that have a derivative rule of their own, or that call LAPACK, and their
equivalents. The name only says where to look: an equation must equal what JAX's function gives."""
ENTRYWISE = frozenset({"relu", "relu6", "logaddexp", "logit", "xlogy", "sinc"})
"""Of the `LIBRARY`."""
