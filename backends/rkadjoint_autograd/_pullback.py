"""The reverse pass over a graph, by autograd's rules and a few of our own.

Where autograd's rule is wrong or missing, the operation's rewrite is differentiated instead.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import autograd.numpy as anp
import numpy as np

from rkadjoint.backend import Array
from rkadjoint_autograd import _internals
from rkadjoint_autograd._emulation import TRACKING
from rkadjoint_autograd._graph import Op, OpGraph, record, shape_of
from rkadjoint_autograd._internals import add_outgrads, is_users_rule, primitive_vjps
from rkadjoint_autograd._rewrites import arrays
from rkadjoint_autograd._rewrites.traced_numpy import NO_DERIVATIVE
from rkadjoint_autograd._vjp_rules import ARRAYS, RULES, is_unchanged, matmul_rule, unbroadcast

OpPullback: TypeAlias = Callable[[Any], Sequence[Any]]
"""A function from the cotangent of an operation's value to those of its traced arguments."""

_SCALING = frozenset(
    {anp.add, anp.subtract, anp.multiply, anp.negative, anp.square, anp.sqrt}
    | {anp.exp, anp.log, anp.sin, anp.cos, anp.tanh}
)
"""The operations whose VJPs only multiply the cotangent, unless an argument was broadcast."""


def pull(graph: OpGraph, seeds: Sequence[tuple[int | None, Array]]) -> tuple[Array | None, ...]:
    """Return the cotangents of the arguments, with None for zero.

    Each seed is the index of a node, or None for a constant, and the cotangent of its value.
    """
    bars: list[Any] = [None] * len(graph.nodes)
    for index, seed in seeds:
        if index is not None:
            bars[index] = _accumulate(bars[index], seed)
    for op in reversed(graph.ops):
        bar = bars[op.index]
        if bar is None:
            continue
        bars[op.index] = None
        if op.vjp is None:
            op.vjp = vjp_of(op)
        for parent, term in zip(op.parents, op.vjp(bar), strict=True):
            if term is not None:
                bars[parent.index] = _accumulate(bars[parent.index], term)
    return tuple(bars[: graph.arity])


def _accumulate(total: Any, term: Any) -> Any:
    """Add a term to a cotangent that is None at first. It may be a tuple or a sparse update."""
    if isinstance(term, ARRAYS):
        return term if total is None else total + term
    return add_outgrads(None if total is None else (total, False), term)[0]


def broadcasts_over_lanes(graph: OpGraph) -> bool:
    """Whether `pull` takes a cotangent with a leading axis of lanes as it is."""
    return all(map(_broadcasts, graph.ops))


def _broadcasts(op: Op) -> bool:
    if op.kwargs or not all(isinstance(argument, ARRAYS) for argument in op.args):
        return False
    if op.fun in _SCALING:
        return all(is_unchanged(op, argnum) for argnum in op.argnums)
    if op.fun not in (anp.matmul, anp.dot) or len(op.argnums) > 1:
        return False
    (argnum,) = op.argnums
    is_vector_by_matrix = anp.ndim(op.args[argnum]) == 1 and anp.ndim(op.args[1 - argnum]) == 2
    return is_vector_by_matrix and matmul_rule(op, argnum) is not None


def vjp_of(op: Op) -> OpPullback:
    """Return the pullback of an operation: by our rule, by its rewrite, or by autograd's rule."""
    if op.fun in RULES and not op.kwargs:
        parts: list[Any] = [RULES[op.fun](op, argnum) for argnum in op.argnums]
        if None not in parts:
            return lambda bar: [part(bar) for part in parts]
    rewrite = _rewrite_of(op)
    if rewrite is not None and not is_users_rule(primitive_vjps.get(op.fun)):
        return _through(rewrite, op)
    if op.fun not in primitive_vjps:
        raise NotImplementedError(NO_DERIVATIVE.format(name=op.fun.__name__))
    return _by_autograds_rule(op)


def _by_autograds_rule(op: Op) -> OpPullback:
    is_ufunc = isinstance(op.fun.fun, np.ufunc)
    args = op.args
    if is_ufunc:
        args = tuple(np.asarray(x) if type(x) in (tuple, list) else x for x in args)
    vjp = primitive_vjps[op.fun](op.argnums, op.value, args, op.kwargs)
    if is_ufunc and len(args) == 1:
        return vjp
    # The result is kept on `op`, so it must not refer to it: a cycle would hold on to the arrays.
    name = op.fun.__name__
    value = op.value
    traced = [op.args[argnum] for argnum in op.argnums]
    return lambda bar: [_fitted(name, value, *pair) for pair in zip(traced, vjp(bar), strict=True)]


def _fitted(name: str, value: Array, argument: Any, term: Any) -> Any:
    """Fit a cotangent to an argument that was broadcast, or real among complex ones.

    Many of autograd's rules forget to.
    """
    if not (isinstance(term, ARRAYS) and isinstance(argument, ARRAYS)):
        return term
    shape = shape_of(argument)
    found = shape_of(term)
    if found != shape and (np.broadcast_shapes(shape, found) != found or found != shape_of(value)):
        raise ValueError(
            f"The derivative rule of {name} gave shape {found} for an argument of "
            f"shape {shape}. Correct the rule, or write the function with other operations."
        )
    return unbroadcast(term, argument)


def _rewrite_of(op: Op) -> Callable[..., Any] | None:
    """Return what to differentiate in place of an operation, or None."""
    # These three are what autograd records for `array` and `concatenate`, with the options first.
    if op.fun is _internals.array_of_parts and any(op.args[:2]):
        return lambda more, options, *parts: arrays.astype(parts, *more, **options)
    if op.fun is _internals.array_of_one and any(op.args[:2]):
        return lambda more, options, x: arrays.astype(x, *more, **options)
    if op.fun is _internals.concatenate_parts and op.args[0] is None:
        return lambda axis, *parts: arrays.concatenate(parts, axis)
    return TRACKING.xp.rewrite_of(op.fun.fun, op.args, op.kwargs)


def _through(rewrite: Callable[..., Any], op: Op) -> OpPullback:
    """Return the pullback of an operation from a recording of its rewrite."""
    has_many_results = not isinstance(op.value, ARRAYS)

    def call(*boxes: Array) -> list[Array]:
        args = list(op.args)
        for argnum, box in zip(op.argnums, boxes, strict=True):
            args[argnum] = box
        result = rewrite(*args, **op.kwargs)
        return list(result) if has_many_results else [result]

    graph = record(call, [op.args[argnum] for argnum in op.argnums])

    def pullback(bar: Any) -> Sequence[Array | None]:
        bars = bar if has_many_results else [bar]
        return pull(graph, list(zip(graph.sources, bars, strict=True)))

    return pullback
