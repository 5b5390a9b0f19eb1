"""The tensors that a model depends on, and those that its graph reaches out of sight."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from rkadjoint_torch import _graphs, _sparse
from rkadjoint_torch._graphs import Edge
from rkadjoint_torch._model.cuts import is_inexact
from rkadjoint_torch._model.watch import Watch
from rkadjoint_torch._transforms import has_tangent, is_wrapped, sample_of

CARRIED_OVER = (
    "The model is stateful: its result uses a tensor that it computed in an earlier call, from "
    "that call's arguments, and the gradient cannot follow it there. Make that quantity a "
    "component of the state, compute it afresh in each call, or detach it."
)


def anchor(tensor: Tensor, requires_grad: bool) -> Tensor:
    """What stands in for `tensor` in the first call."""
    if is_wrapped(tensor) or has_tangent(tensor):
        requires_grad = True
    elif tensor.requires_grad and not tensor.is_inference():
        return _graphs.alias(tensor)
    sample = sample_of(tensor)
    sample = sample.clone() if sample.is_inference() else sample
    return _graphs.private_leaf(sample) if requires_grad and is_inexact(sample) else sample


def differentiated(parameter: Tensor) -> Tensor:
    """What stands in for a parameter of `sensitivities` in the first call, on either engine."""
    if is_wrapped(parameter) or has_tangent(parameter) or not is_inexact(parameter):
        return anchor(parameter, True)
    return _graphs.leaf_for(parameter)


class Closure:
    """The parameters, then the closed-over tensors. A position counts through both."""

    def __init__(self, parameters: Iterable[Tensor], is_sensitivities: bool) -> None:
        self.tensors = list(parameters)
        self.arity = len(self.tensors)
        self.operands = list(self.tensors)
        self.anchors = [
            differentiated(x) if is_sensitivities else anchor(x, False) for x in self.tensors
        ]
        self.positions: dict[int, int] = {}
        """Of the closed-over tensors, by their ids."""
        self._patterns: dict[int, _sparse.Pattern] = {}
        self._ends: dict[Edge, tuple[int, Tensor]] | None = None
        # In older versions of PyTorch, a custom node dies with its tensor.
        marker = _graphs.guard()
        self._first_node = marker.grad_fn._sequence_nr()  # type: ignore[union-attr]

    def is_older(self, tensor: Tensor) -> bool:
        """Whether it is a leaf, or was computed before the solve."""
        return tensor.grad_fn is None or tensor.grad_fn._sequence_nr() < self._first_node

    def precedes(self, tensor: Tensor, other: Tensor) -> bool:
        nodes = tensor.grad_fn, other.grad_fn
        return None not in nodes and nodes[0]._sequence_nr() < nodes[1]._sequence_nr()  # type: ignore[union-attr]

    def take(self, tensor: Tensor, requires_grad: bool) -> Tensor:
        """Add a closed-over tensor, and give what stands in for it in the first call."""
        if tensor.layout is not torch.strided:
            self._patterns[id(tensor)] = _sparse.Pattern(tensor)
        with torch.enable_grad():
            operand = _sparse.values_of(tensor)
            self.positions[id(tensor)] = len(self.tensors)
            self.tensors.append(tensor)
            self.operands.append(operand)
            self.anchors.append(anchor(operand, requires_grad))
            self._ends = None
            return self._whole(id(tensor), self.anchors[-1])

    def keep(self, positions: set[int]) -> None:
        kept = [i for i in range(len(self.tensors)) if i < self.arity or i in positions]
        self.tensors, self.operands, self.anchors = (
            [each[i] for i in kept] for each in (self.tensors, self.operands, self.anchors)
        )
        self.positions = {id(x): i for i, x in enumerate(self.tensors) if i >= self.arity}
        self._ends = None

    def table(self, arrays: Sequence[Tensor]) -> dict[int, Tensor]:
        """The stand-ins for the closed-over tensors, from `arrays` for all positions."""
        table = dict(zip(self.positions, arrays[self.arity :], strict=True))
        return {key: self._whole(key, x) for key, x in table.items()} if self._patterns else table

    def _whole(self, key: int, values: Tensor) -> Tensor:
        return self._patterns[key].filled(values) if key in self._patterns else values

    def ends(self) -> dict[Edge, tuple[int, Tensor]]:
        """Where a graph may meet one of them: the position, and what to differentiate by."""
        if self._ends is None:
            self._ends = {}
            for i, pair in enumerate(zip(self.tensors, self.anchors, strict=True)):
                # An alias leads on to the tensor itself, which a sparse one cannot stand for.
                end = pair[0] if pair[1].grad_fn and pair[0].layout is torch.strided else pair[1]
                if end.requires_grad:
                    self._ends[_graphs.edge_of(end)] = i, end
        return self._ends

    def _passed_ends(self, watch: Watch) -> dict[Edge, tuple[int, Tensor]]:
        """A module in `params` still holds its own parameters, whatever stands in for them."""
        passed = {id(own) for own, _ in watch.passed if own.requires_grad}
        return {_graphs.edge_of(x): (i, x) for i, x in enumerate(self.tensors) if id(x) in passed}

    def reached(
        self, value: Tensor, given: Iterable[Tensor], watch: Watch, strangers: Iterable[Tensor]
    ) -> tuple[set[int], dict[int, Tensor], list[Tensor]]:
        """Where the graph of `value` ends.

        That is at some of the `given` tensors, by their places; out of sight at some of ours, by
        their positions; and at others, which are leaves or among the `strangers`.
        """
        own = {_graphs.edge_of(x): k for k, x in enumerate(given) if x.requires_grad}
        outside = {_graphs.edge_of(x): x for x in strangers}
        used, hidden, others, ends = set(), {}, [], self._passed_ends(watch) | self.ends()
        seen: set[Any] = set()
        pending = [_graphs.edge_of(value)]
        while pending:
            edge = pending.pop()
            if (node := edge[0]) is None or edge in seen:
                continue
            seen.add(edge)
            if edge in own:
                used.add(own[edge])
            elif edge in ends:
                hidden[ends[edge][0]] = ends[edge][1]
            elif edge in outside:
                others.append(outside[edge])
            elif _graphs.is_guard(node):
                raise ValueError(CARRIED_OVER)
            elif not hasattr(node, "variable"):
                pending += _graphs.sources_of(node)
            elif not watch.was_made(node.variable):
                if _graphs.is_stand_in(node.variable):
                    raise ValueError(CARRIED_OVER)
                others.append(node.variable)
        return used, hidden, others


def upstream(tensor: Tensor) -> set[Edge]:
    """All the edges that lead to it."""
    seen: set[Edge] = set()
    pending = list(_graphs.sources_of(tensor.grad_fn)) if tensor.grad_fn else []
    while pending:
        if (edge := pending.pop())[0] is not None and edge not in seen:
            seen.add(edge)
            pending += _graphs.sources_of(edge[0])
    return seen
