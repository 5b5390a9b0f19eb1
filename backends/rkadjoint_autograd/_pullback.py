"""The reverse pass over a graph, by autograd's rules and a few of our own.

Ours replace rules that are wrong under broadcasting, that cannot be batched, or that are slow on
the commonest operations.
"""

from collections.abc import Callable, Sequence
from string import ascii_letters
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.core import add_outgrads, primitive_vjps
from autograd.extend import defjvp, defvjp, primitive
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.numpy.numpy_vjps import match_complex, unbroadcast
from autograd.tracer import trace_primitives_map

from rkadjoint_autograd._graph import Graph, Op

ARRAYS = (np.ndarray, ArrayBox, np.generic, float, complex)
WHERE = trace_primitives_map[np.where]
"""The primitive behind `anp.where`."""
Rule = Callable[[Op, int], Callable[[Any], Any] | None]
"""The VJP of an operation for one argument, or None to leave it to autograd."""


def pull(graph: Graph, seeds: Sequence[tuple[int | None, Any]]) -> tuple[Any, ...]:
    """The cotangents of the arguments, None for zero, from those of some nodes."""
    nodes = graph.nodes
    bars: list[Any] = [None] * len(nodes)
    for index, seed in seeds:
        if index is not None:
            bars[index] = _accumulate(bars[index], seed)
    for index in range(len(nodes) - 1, graph.arity - 1, -1):
        bar, bars[index], op = bars[index], None, nodes[index]
        if bar is None:
            continue
        if op.vjp is None:
            op.vjp = _vjp(op)
        for parent, term in zip(op.parents, op.vjp(bar), strict=True):
            bars[parent.index] = _accumulate(bars[parent.index], term)
    return tuple(bars[: graph.arity])


def broadcasts_over_lanes(graph: Graph) -> bool:
    """Whether `pull` takes a cotangent with a leading axis of lanes as it is."""
    return all(map(_broadcasts, graph.nodes[graph.arity :]))


def _broadcasts(op: Op) -> bool:
    if op.kwargs or not all(isinstance(argument, ARRAYS) for argument in op.args):
        return False
    if op.fun in _SCALING:
        return all(is_unchanged(op, argnum) for argnum in op.argnums)
    if op.fun not in (anp.matmul, anp.dot) or len(op.argnums) > 1:
        return False
    (argnum,) = op.argnums
    # A vector times a constant matrix, in either order.
    shaped = anp.ndim(op.args[argnum]) == 1 and anp.ndim(op.args[1 - argnum]) == 2
    return shaped and _matmul(op, argnum) is not None


def _accumulate(total: Any, term: Any) -> Any:
    if isinstance(term, ARRAYS):
        return term if total is None else total + term
    return add_outgrads(None if total is None else (total, False), term)[0]


def _vjp(op: Op) -> Callable[[Any], Any]:
    rule = _RULES.get(op.fun)
    if rule is not None and not op.kwargs:
        parts: list[Any] = [rule(op, argnum) for argnum in op.argnums]
        if None not in parts:
            return lambda bar: [part(bar) for part in parts]
    if op.fun not in primitive_vjps:
        raise NotImplementedError(
            f"autograd has no derivative for {op.fun.__name__}. Write the function with other "
            "operations, or define one with autograd.extend.defvjp."
        )
    return primitive_vjps[op.fun](op.argnums, op.value, op.args, op.kwargs)


def is_unchanged(op: Op, argnum: int) -> bool:
    """Whether an argument was neither broadcast nor promoted."""
    argument, value = op.args[argnum], op.value
    try:
        return argument.shape == value.shape and argument.dtype == value.dtype
    except AttributeError:
        return False


def _add(op: Op, argnum: int) -> Any:
    return (lambda bar: bar) if is_unchanged(op, argnum) else None


def _subtract(op: Op, argnum: int) -> Any:
    return _add(op, argnum) and (lambda bar: -bar if argnum else bar)


def _multiply(op: Op, argnum: int) -> Any:
    other = op.args[1 - argnum]
    return (
        (lambda bar: bar * other)
        if is_unchanged(op, argnum) and isinstance(other, ARRAYS)
        else None
    )


def _where(op: Op, argnum: int) -> Any:
    condition, meta = op.args[0], anp.metadata(op.args[argnum])
    if argnum == 0:
        return lambda bar: np.zeros(meta[0], meta[2])
    return lambda bar: unbroadcast(WHERE(condition, *((bar, 0) if argnum == 1 else (0, bar))), meta)


def _broadcast_to(op: Op, argnum: int) -> Any:
    meta = anp.metadata(op.args[0])
    return lambda bar: unbroadcast(bar, meta)


def _matmul(op: Op, argnum: int) -> Any:
    a, b = op.args
    if not (isinstance(a, ARRAYS[:2]) and isinstance(b, ARRAYS[:2])):
        return None
    if op.args[argnum].dtype != op.value.dtype:
        return None
    rules = {
        (1, 1): (lambda bar: bar * b, lambda bar: bar * a),
        (2, 1): (lambda bar: bar[:, None] * b, lambda bar: bar @ a),
        (1, 2): (lambda bar: bar @ b.T, lambda bar: a[:, None] * bar),
        (2, 2): (lambda bar: bar @ b.T, lambda bar: a.T @ bar),
    }.get((a.ndim, b.ndim))
    return rules and rules[argnum]


def dot_subscripts(a_ndim: int, b_ndim: int) -> tuple[str, str, str]:
    a, b = ascii_letters[:a_ndim], ascii_letters[a_ndim : a_ndim + b_ndim]
    if not a or not b:
        return a, b, a + b
    b = b.replace(b[max(b_ndim - 2, 0)], a[-1])
    return a, b, (a + b).replace(a[-1], "")


def _dot(op: Op, argnum: int) -> Any:
    if (quick := _matmul(op, argnum)) is not None:
        return quick
    *operands, result = dot_subscripts(*map(anp.ndim, op.args))
    subscripts = f"{result},{operands[1 - argnum]}->{operands[argnum]}"
    own, other = op.args[argnum], op.args[1 - argnum]
    return lambda bar: match_complex(own, anp.einsum(subscripts, bar, other))


def is_basic(index: Any) -> bool:
    """Whether `index` picks no element twice."""
    parts = index if type(index) is tuple else (index,)
    return all(p is None or p is Ellipsis or type(p) in (int, slice) for p in parts)


@primitive
def scatter(values: Any, index: Any, shape: tuple[int, ...]) -> Any:
    """The transpose of indexing."""
    result = np.zeros(shape, np.result_type(values))
    if is_basic(index):
        result[index] = values
    else:
        np.add.at(result, index, values)
    return result


defvjp(scatter, lambda _, values, index, shape: lambda bar: bar[index])
defjvp(scatter, "same")


def _getitem(op: Op, argnum: int) -> Any:
    shape, index = anp.shape(op.args[0]), op.args[1]
    return lambda bar: scatter(bar, index, shape)


_SCALING = frozenset(
    [
        *(anp.add, anp.subtract, anp.multiply, anp.negative, anp.square, anp.sqrt),
        *(anp.exp, anp.log, anp.sin, anp.cos, anp.tanh),
    ]
)
"""Their VJPs only multiply the cotangent, entry by entry, unless an argument was broadcast."""

_RULES: dict[Any, Rule] = {
    anp.add: _add,
    anp.subtract: _subtract,
    anp.multiply: _multiply,
    WHERE: _where,
    anp.broadcast_to: _broadcast_to,
    anp.matmul: _matmul,
    anp.dot: _dot,
    ArrayBox.__getitem__: _getitem,
}
