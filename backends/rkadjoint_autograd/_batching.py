"""Replaying a graph with a leading batch axis: what `vmap` is to the other frameworks."""

from collections.abc import Sequence
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.core import VSpace, sparse_add

from rkadjoint_autograd._batch_rules import Call, apply_batched
from rkadjoint_autograd._graph import Graph, Op
from rkadjoint_autograd._pullback import ARRAYS

_IN_PLACE = (sparse_add, VSpace.mut_add)


def is_replayable(graph: Graph) -> bool:
    return all(
        isinstance(op.value, ARRAYS) and op.fun not in _IN_PLACE
        for op in graph.nodes[graph.arity :]
    )


def over_lanes(graph: Graph, lanes: Sequence[Any]) -> tuple[Any, ...]:
    """The results of a graph whose arguments all gain a leading axis."""
    size, ops = lanes[0].shape[0], graph.nodes[graph.arity :]
    last_use = {parent.index: op.index for op in ops for parent in op.parents}
    values = list(lanes)
    for op in ops:
        args = list(op.args)
        for argnum, parent in zip(op.argnums, op.parents, strict=True):
            args[argnum] = values[parent.index]
        for parent in op.parents:
            if last_use[parent.index] == op.index and parent.index not in graph.sources:
                values[parent.index] = None
        values.append(apply_batched(Call(op, args, op.argnums, size)))
    return tuple(
        values[source] if source is not None else None if value is None else _repeated(value, size)
        for value, source in zip(graph.values, graph.sources, strict=True)
    )


def _repeated(value: Any, size: int) -> Any:
    return value + np.zeros((size, *anp.shape(value)), anp.result_type(value))


def over_members(graphs: Sequence[Graph], arguments: Sequence[Any]) -> Any:
    """The stacked results of graphs that differ only in their constants; or else None.

    Each member ran by itself, so a Python branch shows as a difference instead of being frozen.
    """
    first, size = graphs[0], len(graphs)
    if not is_replayable(first) or any(_outline(graph) != _outline(first) for graph in graphs[1:]):
        return None
    values, batched = list(arguments), set()
    for op in first.nodes[first.arity :]:
        twins = [graph.nodes[op.index] for graph in graphs]
        if not all(_same(twin.kwargs, op.kwargs) for twin in twins):
            return None
        parents = dict(zip(op.argnums, op.parents, strict=True))
        args, argnums = list(op.args), []
        for argnum in range(len(args)):
            if argnum in parents:
                args[argnum] = values[parents[argnum].index]
                varies = parents[argnum].index in batched
            elif varies := not all(_same(twin.args[argnum], args[argnum]) for twin in twins):
                args[argnum] = _stacked([twin.args[argnum] for twin in twins])
                if args[argnum] is None:
                    return None
            argnums += [argnum] * varies
        if argnums:
            batched.add(op.index)
        values.append(
            apply_batched(Call(op, args, argnums, size)) if argnums else op.fun(*args, **op.kwargs)
        )
    source = first.sources[0]
    if source is None:
        return np.stack([graph.values[0] for graph in graphs])
    return values[source] if source in batched else _repeated(values[source], size)


def _outline(graph: Graph) -> list[Any]:
    def of(op: Op) -> Any:
        parents = [parent.index for parent in op.parents]
        return op.fun, len(op.args), op.argnums, parents, getattr(op.value, "shape", None)

    return [graph.sources, *map(of, graph.nodes[graph.arity :])]


def _same(a: Any, b: Any) -> bool:
    if a is b:
        return True
    if type(a) is not type(b):
        return False
    if isinstance(a, dict):
        return _same(list(a.items()), list(b.items()))
    if isinstance(a, tuple | list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, np.ndarray):
        return np.array_equal(a, b)
    return isinstance(a, int | float | complex | str | slice | np.generic) and bool(a == b)


def _stacked(constants: list[Any]) -> Any:
    numeric = all(isinstance(c, np.ndarray | np.generic | float | complex | int) for c in constants)
    return np.array(constants) if numeric and len(set(map(np.shape, constants))) == 1 else None
