"""The reverse pass over a graph, by autograd's rules and a few of our own.

Ours replace rules that cannot be batched, or that are slow on the commonest operations. Where
autograd's is wrong or missing, the operation's rewrite is differentiated instead.
"""

from collections.abc import Callable, Sequence
from string import ascii_letters
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.core import add_outgrads, primitive_vjps
from autograd.numpy import numpy_wrapper
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.numpy.numpy_vjps import match_complex, unbroadcast
from autograd.tracer import getval, trace_primitives_map

from rkadjoint_autograd._graph import Graph, Op, record
from rkadjoint_autograd._indexing import scatter
from rkadjoint_autograd._rewrites import arrays, rewrite_of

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
            op.vjp = vjp_of(op)
        for parent, term in zip(op.parents, op.vjp(bar), strict=True):
            if term is not None:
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


def vjp_of(op: Op) -> Callable[[Any], Any]:
    """From the cotangent of its value to those of its traced arguments."""
    rule = _RULES.get(op.fun)
    if rule is not None and not op.kwargs:
        parts: list[Any] = [rule(op, argnum) for argnum in op.argnums]
        if None not in parts:
            return lambda bar: [part(bar) for part in parts]
    rewrite = _rewrite(op)
    if rewrite is not None and not is_foreign(primitive_vjps.get(op.fun)):
        return _through(rewrite, op)
    if op.fun not in primitive_vjps:
        raise NotImplementedError(
            f"autograd has no derivative for {op.fun.__name__}. Write the function with other "
            "operations, or define one with autograd.extend.defvjp."
        )
    args = op.args
    if isinstance(op.fun.fun, np.ufunc):
        args = tuple(np.asarray(x) if type(x) in (tuple, list) else x for x in args)
    vjp = primitive_vjps[op.fun](op.argnums, op.value, args, op.kwargs)
    if isinstance(op.fun.fun, np.ufunc) and len(args) == 1:
        return vjp
    # The result is kept on `op`, so it must not refer to it: a cycle would hold on to the arrays.
    fun, value, traced = op.fun, op.value, [op.args[argnum] for argnum in op.argnums]
    return lambda bar: [_fitted(fun, value, *pair) for pair in zip(traced, vjp(bar), strict=True)]


def _fitted(fun: Any, value: Any, argument: Any, term: Any) -> Any:
    """Many rules forget that an argument may have been broadcast, or real among complex ones."""
    if not (isinstance(term, ARRAYS) and isinstance(argument, ARRAYS)):
        return term
    shape, found = _shape(argument), _shape(term)
    if found != shape:
        if np.broadcast_shapes(shape, found) != found or found != anp.shape(value):
            raise ValueError(
                f"The derivative rule of {fun.__name__} gave shape {found} for an argument of "
                f"shape {shape}. Correct the rule, or write the function with other operations."
            )
        return unbroadcast(term, anp.metadata(argument))
    return match_complex(argument, term) if _is_complex(term) else term


def _shape(x: Any) -> tuple[int, ...]:
    return getattr(getval(x), "shape", ())


def _is_complex(x: Any) -> bool:
    x = getval(x)
    return type(x) is complex or (type(x) is not float and x.dtype.kind == "c")


def is_foreign(rule: Any) -> bool:
    """Whether a derivative rule is the user's."""
    parts = [cell.cell_contents for cell in getattr(rule, "__closure__", None) or ()]
    makers = [x for part in parts for x in (part.values() if type(part) is dict else [part])]
    homes = [getattr(x, "__globals__", {}).get("__name__") for x in (rule, *makers)]
    return any(home and not home.startswith(("autograd", "rkadjoint")) for home in homes)


def _rewrite(op: Op) -> Callable[..., Any] | None:
    """The first three are what autograd records for `array` and `concatenate`."""
    fun, args = op.fun, op.args
    if fun is anp.array_from_args and (args[0] or args[1]):
        return lambda more, options, *parts: arrays.astype(parts, *more, **options)
    if fun is numpy_wrapper._array_from_scalar_or_array and (args[0] or args[1]):
        return lambda more, options, x: arrays.astype(x, *more, **options)
    if fun is anp.concatenate_args and args[0] is None:
        return lambda axis, *parts: arrays.concatenate(parts, axis)
    return rewrite_of(fun.fun, args, op.kwargs)


def _through(rewrite: Callable[..., Any], op: Op) -> Callable[[Any], Any]:
    many = not isinstance(op.value, ARRAYS)

    def call(*boxes: Any) -> Any:
        traced = dict(zip(op.argnums, boxes, strict=True))
        args = [traced.get(argnum, x) for argnum, x in enumerate(op.args)]
        result = rewrite(*args, **op.kwargs)
        return list(result) if many else [result]

    graph = record(call, [op.args[argnum] for argnum in op.argnums])
    return lambda bar: pull(graph, list(zip(graph.sources, bar if many else [bar], strict=True)))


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


def _power(op: Op, argnum: int) -> Any:
    (base, exponent), value = op.args, op.value
    if not isinstance(exponent, ArrayBox) or not isinstance(base, ARRAYS):
        return None
    if argnum:
        logarithm = anp.log(base + (getval(base) == 0))
        return lambda bar: unbroadcast(bar * logarithm * value, anp.metadata(exponent))
    # autograd's rule changes an exponent of zero, which spoils the mixed second derivative.
    lowered = exponent - 1 + ((getval(exponent) == 0) & (getval(base) == 0))
    return lambda bar: unbroadcast(bar * exponent * base**lowered, anp.metadata(base))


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
    anp.power: _power,
    WHERE: _where,
    anp.broadcast_to: _broadcast_to,
    anp.matmul: _matmul,
    anp.dot: _dot,
    ArrayBox.__getitem__: _getitem,
}
