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

from rkadjoint.backend import Array
from rkadjoint_autograd import _internals
from rkadjoint_autograd._graph import Op, OpGraph, shape_of
from rkadjoint_autograd._indexing import scatter
from rkadjoint_autograd._internals import getval, primitive_vjps
from rkadjoint_autograd._pullback import vjp_of
from rkadjoint_autograd._vjp_rules import WHERE, is_unchanged

_LINEAR_IN_EACH = frozenset(
    {anp.multiply, anp.matmul, anp.dot, anp.negative, anp.sum, _internals.get_item, scatter}
    | {anp.reshape, anp.transpose, anp.expand_dims, anp.roll}
)
"""The primitives that are linear in each argument while the others are held."""
_LINEAR_FROM = {
    anp.add: 0,
    anp.subtract: 0,
    WHERE: 1,
    _internals.concatenate_parts: 1,
    _internals.array_of_parts: 2,
}
"""The primitives that are linear in all their arguments together, from some position on."""


def _is_diagonal(op: Op) -> bool:
    """Whether its Jacobian is a real diagonal matrix, so that its VJP is its JVP too."""
    ufunc = op.fun.fun
    if not isinstance(ufunc, np.ufunc) or ufunc.signature or op.fun not in primitive_vjps:
        return False
    return all(is_unchanged(op, argnum) for argnum in op.argnums) and op.value.dtype.kind == "f"


def _has_rule(op: Op) -> bool:
    if op.kwargs.keys() - {"axis", "keepdims"}:
        return False
    if op.fun in _LINEAR_FROM:
        return op.argnums[0] >= _LINEAR_FROM[op.fun]
    return op.fun in _LINEAR_IN_EACH or _is_diagonal(op)


def can_push(graph: OpGraph) -> bool:
    """Whether `push` takes this graph."""
    return graph.sources[0] is not None and all(map(_has_rule, graph.ops))


def push(graph: OpGraph, tangents: Sequence[Array]) -> Array:
    """Return the tangent of the first result, from those of the arguments."""
    dots = list(tangents)
    for op in graph.ops:
        parents = zip(op.argnums, op.parents, strict=True)
        dots.append(_push_op(op, {argnum: dots[parent.index] for argnum, parent in parents}))
    source = graph.sources[0]
    assert source is not None
    return dots[source]


def _push_op(op: Op, dots: dict[int, Array]) -> Array:
    """Return the tangent of an operation's value, from those of its arguments by position."""
    args = op.args
    if op.fun in _LINEAR_FROM:
        first = _LINEAR_FROM[op.fun]
        moved = [dots[n] if n in dots else _zero_like(args[n]) for n in range(first, len(args))]
        return op.fun(*args[:first], *moved, **op.kwargs)
    terms = []
    for argnum, dot in dots.items():
        if op.fun in _LINEAR_IN_EACH:
            term = op.fun(*args[:argnum], dot, *args[argnum + 1 :], **op.kwargs)
        else:
            (term,) = vjp_of(_by_one(op, argnum))(dot)
        if term is not None:
            terms.append(term)
    return reduce(add, terms) if terms else _zero_like(op.value)


def _by_one(op: Op, argnum: int) -> Op:
    """Return the operation with that argument alone traced."""
    if len(op.argnums) > 1:
        op = copy(op)
        op.argnums = (argnum,)
    return op


def _zero_like(value: Any) -> Any:
    if isinstance(value, int | float | complex):
        return type(value)(0)
    return np.zeros(shape_of(value), np.asarray(getval(value)).dtype)
