"""The forward derivative of a graph whose operations are all linear or elementwise.

It costs half as much as transposing the pullback, which serves every other graph.
"""

from collections.abc import Sequence
from copy import copy
from functools import reduce
from operator import add
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.core import primitive_vjps
from autograd.numpy.numpy_boxes import ArrayBox

from rkadjoint_autograd._graph import Graph, Op
from rkadjoint_autograd._indexing import scatter
from rkadjoint_autograd._pullback import WHERE, is_unchanged, vjp_of

_LINEAR_IN_EACH = frozenset(
    [
        *(anp.multiply, anp.matmul, anp.dot, anp.negative, anp.sum),
        *(ArrayBox.__getitem__, scatter, anp.reshape, anp.transpose, anp.expand_dims, anp.roll),
    ]
)
_LINEAR_IN_ALL = {
    anp.add: 0,
    anp.subtract: 0,
    WHERE: 1,
    anp.concatenate_args: 1,
    anp.array_from_args: 2,
}
"""From this position on."""


def _is_diagonal(op: Op) -> bool:
    """Then its VJP is its JVP."""
    ufunc = op.fun.fun
    if not isinstance(ufunc, np.ufunc) or ufunc.signature or op.fun not in primitive_vjps:
        return False
    return all(is_unchanged(op, argnum) for argnum in op.argnums) and op.value.dtype.kind == "f"


def _has_rule(op: Op) -> bool:
    if op.kwargs.keys() - {"axis", "keepdims"}:
        return False
    if op.fun in _LINEAR_IN_ALL:
        return op.argnums[0] >= _LINEAR_IN_ALL[op.fun]
    return op.fun in _LINEAR_IN_EACH or _is_diagonal(op)


def can_push(graph: Graph) -> bool:
    return graph.sources[0] is not None and all(map(_has_rule, graph.nodes[graph.arity :]))


def push(graph: Graph, tangents: Sequence[Any]) -> Any:
    """The tangent of the result, from those of the arguments."""
    dots = list(tangents)
    for op in graph.nodes[graph.arity :]:
        dots.append(
            _push_op(op, {n: dots[p.index] for n, p in zip(op.argnums, op.parents, strict=True)})
        )
    return dots[graph.sources[0] or 0]


def _push_op(op: Op, dots: dict[int, Any]) -> Any:
    fun, args, kwargs = op.fun, op.args, op.kwargs
    if fun in _LINEAR_IN_ALL:
        first = _LINEAR_IN_ALL[fun]
        moved = [dots[n] if n in dots else _zero(args[n]) for n in range(first, len(args))]
        return fun(*args[:first], *moved, **kwargs)
    if fun in _LINEAR_IN_EACH:
        terms = [fun(*args[:n], dot, *args[n + 1 :], **kwargs) for n, dot in dots.items()]
    else:
        terms = [term for n, dot in dots.items() for term in vjp_of(_by_one(op, n))(dot)]
        terms = [term for term in terms if term is not None] or [_zero(op.value)]
    return reduce(add, terms)


def _by_one(op: Op, argnum: int) -> Op:
    """The operation with that argument alone traced."""
    if len(op.argnums) > 1:
        op = copy(op)
        op.argnums = (argnum,)
    return op


def _zero(like: Any) -> Any:
    if isinstance(like, int | float | complex):
        return type(like)(0)
    shape, _, dtype, _ = anp.metadata(like)
    return np.zeros(shape, dtype)
