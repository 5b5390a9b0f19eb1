"""Products, reductions and sorts as plain loops, for a kernel that can call no library."""

from math import inf, prod
from typing import Any

import jax.numpy as jnp
from jax import lax

from rkadjoint._typing import Array

_FOLDS: dict[str, tuple[Any, Any, float]] = {
    "reduce_sum": (jnp.add, jnp.sum, 0.0),
    "reduce_max": (jnp.maximum, jnp.max, -inf),
}
"""For a reduction of real numbers: its operation on two arrays and on one, and its identity."""
PARTIAL_RESULTS = 32
"""How many a reduction keeps at least, so that its loop runs on vectors."""


def _leading(x: Array, summed: Any, batch: Any = ()) -> Array:
    """The `summed` axes as one, then the `batch` axes, then the rest."""
    rest = [i for i in range(x.ndim) if i not in (*summed, *batch)]
    x = lax.transpose(x, (*summed, *batch, *rest))
    return x.reshape(prod(x.shape[: len(summed)]), *x.shape[len(summed) :])


def dot(a: Array, b: Array, dimensions: Any, dtype: Any) -> Array:
    """A loop of outer products, over the axes: batch, the rest of `a`, the rest of `b`."""
    (a_summed, b_summed), (a_batch, b_batch) = dimensions
    a = _leading(a.astype(dtype), a_summed, a_batch)
    b = _leading(b.astype(dtype), b_summed, b_batch)
    shared = 1 + len(a_batch)
    a, b = (
        lax.expand_dims(a, range(a.ndim, a.ndim + b.ndim - shared)),
        lax.expand_dims(b, range(shared, a.ndim)),
    )
    zeros = jnp.zeros(jnp.broadcast_shapes(a.shape, b.shape)[1:], dtype)
    return lax.scan(lambda total, x: (total + x[0] * x[1], None), zeros, (a, b), unroll=5)[0]


def reduce(values: Array, name: str, axes: tuple[int, ...]) -> Array:
    (of_two, of_one, identity), rows = _FOLDS[name], _leading(values, axes)
    kept = rows.shape[1:]
    width = max(PARTIAL_RESULTS // prod(kept), 1)
    blank = jnp.full((width, *kept), identity, values.dtype)
    blocks = jnp.concatenate([rows, blank[: -len(rows) % width]]).reshape(-1, *blank.shape)
    folded = lax.scan(lambda total, block: (of_two(total, block), None), blank, blocks)[0]
    return folded[0] if width == 1 else of_one(folded, axis=0)


def sort(values: Array) -> Array:
    """By the rank of each value. NaN goes last, as in `jnp.sort`."""
    order, nan = jnp.arange(values.shape[0]), values != values
    below = (values < values[:, None]) | (nan[:, None] & ~nan)
    tied = (values == values[:, None]) | (nan[:, None] & nan)
    ranks = jnp.sum(below | (tied & (order < order[:, None])), axis=1)
    return jnp.sum(jnp.where(ranks == order[:, None], values, 0), axis=1, dtype=values.dtype)
