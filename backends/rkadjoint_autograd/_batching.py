"""Replaying a graph with a leading batch axis: what `vmap` is to the other frameworks."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from autograd.extend import VSpace

from rkadjoint.backend import Array, Arrays
from rkadjoint_autograd._batch_rules import BatchedOp, apply_batched, repeated
from rkadjoint_autograd._graph import Op, OpGraph
from rkadjoint_autograd._internals import sparse_add
from rkadjoint_autograd._vjp_rules import ARRAYS

_NUMBERS = (np.ndarray, np.generic, float, complex, int)


def is_replayable(graph: OpGraph) -> bool:
    """Whether each operation gives one array, and changes none of its arguments."""
    if not sparse_add:
        return False
    in_place = (sparse_add, VSpace.mut_add)
    return all(isinstance(op.value, ARRAYS) and op.fun not in in_place for op in graph.ops)


def over_lanes(graph: OpGraph, lanes: Sequence[Array]) -> Arrays:
    """Return the results of a graph whose arguments all gain a leading axis."""
    size = lanes[0].shape[0]
    last_use = {parent.index: op.index for op in graph.ops for parent in op.parents}
    values = list(lanes)
    for op in graph.ops:
        args = list(op.args)
        for argnum, parent in zip(op.argnums, op.parents, strict=True):
            args[argnum] = values[parent.index]
        for parent in op.parents:
            if last_use[parent.index] == op.index and parent.index not in graph.sources:
                values[parent.index] = None
        values.append(apply_batched(BatchedOp(op, args, op.argnums, size)))
    results = []
    for value, source in zip(graph.values, graph.sources, strict=True):
        if source is not None:
            results.append(values[source])
        else:
            results.append(None if value is None else repeated(value, size))
    return tuple(results)


def over_members(graphs: Sequence[OpGraph], arguments: Sequence[Array]) -> Array | None:
    """Return the stacked results of graphs that differ only in their constants, or else None.

    Each member ran by itself, so a Python branch shows as a difference instead of being frozen.
    """
    first, *others = graphs
    if not is_replayable(first) or any(_outline(graph) != _outline(first) for graph in others):
        return None
    values = list(arguments)
    batched_nodes: set[int] = set()
    for op in first.ops:
        call = _merged([graph.nodes[op.index] for graph in graphs], values, batched_nodes)
        if call is None:
            return None
        if call.batched:
            batched_nodes.add(op.index)
            values.append(apply_batched(call))
        else:
            values.append(op.fun(*call.args, **op.kwargs))
    source = first.sources[0]
    if source is None:
        return np.stack([graph.values[0] for graph in graphs])
    return values[source] if source in batched_nodes else repeated(values[source], len(graphs))


def _merged(twins: list[Op], values: list[Array], batched_nodes: set[int]) -> BatchedOp | None:
    """Merge the members' versions of one operation, or return None if they cannot be stacked.

    The `values` are those of the earlier nodes, of which the `batched_nodes` have the batch axis.
    """
    op = twins[0]
    if not all(_same(twin.kwargs, op.kwargs) for twin in twins):
        return None
    parents = dict(zip(op.argnums, op.parents, strict=True))
    args = list(op.args)
    batched = []
    for argnum, argument in enumerate(op.args):
        if argnum in parents:
            args[argnum] = values[parents[argnum].index]
            if parents[argnum].index in batched_nodes:
                batched.append(argnum)
        elif not all(_same(twin.args[argnum], argument) for twin in twins):
            constants = [twin.args[argnum] for twin in twins]
            are_numbers = all(isinstance(constant, _NUMBERS) for constant in constants)
            if not are_numbers or len(set(map(np.shape, constants))) > 1:
                return None
            args[argnum] = np.array(constants)
            batched.append(argnum)
    return BatchedOp(op, args, batched, len(twins))


def _outline(graph: OpGraph) -> list[Any]:
    """Return all that describes a graph, but for its constants."""

    def outline_of(op: Op) -> Hashable:
        parents = tuple(parent.index for parent in op.parents)
        return op.fun, len(op.args), op.argnums, parents, getattr(op.value, "shape", None)

    return [graph.sources, *map(outline_of, graph.ops)]


def _same(a: Any, b: Any) -> bool:
    """Whether two constant arguments are known to be equal."""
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
