"""The tensors that a model depends on, and which of them its graph reaches out of our sight."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from rkadjoint_torch import _internals, _sparse
from rkadjoint_torch._graphs import substitutes
from rkadjoint_torch._graphs.nodes import Edge, edge_of, is_guard, sources_of
from rkadjoint_torch._model.interceptor import ModelInterceptor
from rkadjoint_torch._nested import is_inexact
from rkadjoint_torch._transforms import has_tangent, is_wrapped, sample_of

CARRIED_OVER = (
    "The model is stateful: its result uses a tensor that it computed in an earlier call, from "
    "that call's arguments, and the gradient cannot follow it there. Make that quantity a "
    "component of the state, compute it afresh in each call, or detach it."
)


def _anchor(tensor: Tensor, requires_grad: bool) -> Tensor:
    """Make the substitute for a tensor in the model's first call."""
    if is_wrapped(tensor) or has_tangent(tensor):
        requires_grad = True
    elif tensor.requires_grad and not tensor.is_inference():
        return substitutes.alias(tensor)
    sample = sample_of(tensor)
    if sample.is_inference():
        sample = sample.clone()
    return substitutes.private_leaf(sample) if requires_grad and is_inexact(sample) else sample


def differentiated_anchor(parameter: Tensor) -> Tensor:
    """Make the first call's substitute for a parameter of `sensitivities`, on either engine."""
    if is_wrapped(parameter) or has_tangent(parameter) or not is_inexact(parameter):
        return _anchor(parameter, requires_grad=True)
    return substitutes.lasting_leaf(parameter)


class GraphEnds(NamedTuple):
    """Where the graph of a model's value ends."""

    used: set[int]
    """The places of those that it reaches among the tensors that the call was given."""
    hidden: dict[int, Tensor]
    """The tensors of the closure that it reaches without their substitutes, by their positions."""
    others: list[Tensor]
    """The leaves and the strangers that it reaches, which are no part of the closure."""


class TensorClosure:
    """The model's parameters, then the tensors that it closes over. A position counts through both.

    Attributes:
        parameter_count: How many of them the model takes as arguments.
        tensors: Each as the user has it.
        operands: Each as the solve takes it, which for a sparse tensor is its values.
        anchors: The substitute for each in the first call.
        positions: Those of the closed-over tensors, by their ids.
    """

    def __init__(self, parameters: Iterable[Tensor], is_sensitivities: bool) -> None:
        self.tensors = list(parameters)
        self.parameter_count = len(self.tensors)
        self.operands = list(self.tensors)
        if is_sensitivities:
            self.anchors = [differentiated_anchor(x) for x in self.tensors]
        else:
            self.anchors = [_anchor(x, requires_grad=False) for x in self.tensors]
        self.positions: dict[int, int] = {}
        self._patterns: dict[int, _sparse.SparsePattern] = {}
        self._ends: dict[Edge, tuple[int, Tensor]] | None = None
        # In older versions of PyTorch, a custom node dies with its tensor, so that has a name.
        marker = substitutes.guard()
        self._first_serial_number = _internals.serial_number(marker.grad_fn)

    def predates_solve(self, tensor: Tensor) -> bool:
        """Whether a tensor is a leaf, or was computed before the solve."""
        node = tensor.grad_fn
        return node is None or _internals.serial_number(node) < self._first_serial_number

    def take(self, tensor: Tensor, requires_grad: bool) -> Tensor:
        """Add a closed-over tensor, and return its substitute in the first call."""
        if tensor.layout is not torch.strided:
            self._patterns[id(tensor)] = _sparse.SparsePattern(tensor)
        with torch.enable_grad():
            operand = _sparse.values_of(tensor)
            anchor = _anchor(operand, requires_grad)
            self.positions[id(tensor)] = len(self.tensors)
            self.tensors.append(tensor)
            self.operands.append(operand)
            self.anchors.append(anchor)
            self._ends = None
            return self._in_layout(id(tensor), anchor)

    def keep(self, positions: set[int]) -> None:
        """Drop the closed-over tensors that are not at these positions."""
        count = self.parameter_count
        kept = [i for i in range(len(self.tensors)) if i < count or i in positions]
        self.tensors = [self.tensors[i] for i in kept]
        self.operands = [self.operands[i] for i in kept]
        self.anchors = [self.anchors[i] for i in kept]
        self.positions = {id(x): i for i, x in enumerate(self.tensors) if i >= count}
        self._ends = None

    def substitutes_from(self, arrays: Sequence[Tensor]) -> dict[int, Tensor]:
        """The substitutes for the closed-over tensors by their ids, given an array a position."""
        table = dict(zip(self.positions, arrays[self.parameter_count :], strict=True))
        if not self._patterns:
            return table
        return {key: self._in_layout(key, values) for key, values in table.items()}

    def _in_layout(self, key: int, values: Tensor) -> Tensor:
        """The values, in the layout of the closed-over tensor that has the id `key`."""
        return self._patterns[key].filled(values) if key in self._patterns else values

    def ends(self) -> dict[Edge, tuple[int, Tensor]]:
        """The edges at which a graph may meet the closure, each with its position and tensor."""
        if self._ends is None:
            self._ends = {}
            for i, (tensor, anchor) in enumerate(zip(self.tensors, self.anchors, strict=True)):
                # An alias leads on to the tensor itself, which a sparse one cannot stand for.
                is_alias = anchor.grad_fn is not None and tensor.layout is torch.strided
                end = tensor if is_alias else anchor
                if end.requires_grad:
                    self._ends[edge_of(end)] = (i, end)
        return self._ends

    def _passed_ends(self, interceptor: ModelInterceptor) -> dict[Edge, tuple[int, Tensor]]:
        """The ends at the parameters that a module in `params` still holds as its own."""
        passed = {id(own) for own, _ in interceptor.passed_parameters if own.requires_grad}
        return {edge_of(x): (i, x) for i, x in enumerate(self.tensors) if id(x) in passed}

    def reached(
        self,
        value: Tensor,
        given: Iterable[Tensor],
        interceptor: ModelInterceptor,
        strangers: Iterable[Tensor],
    ) -> GraphEnds:
        """Walk the graph of a model's value to its ends.

        Args:
            value: The result of one call.
            given: The tensors that the call was given.
            interceptor: That of the call.
            strangers: Tensors from outside the closure, at which the walk is to stop.
        """
        given_edges = {edge_of(x): k for k, x in enumerate(given) if x.requires_grad}
        stranger_edges = {edge_of(x): x for x in strangers}
        closure_edges = self._passed_ends(interceptor) | self.ends()
        found = GraphEnds(set(), {}, [])
        seen: set[Edge] = set()
        pending = [edge_of(value)]
        while pending:
            edge = pending.pop()
            node = edge[0]
            if node is None or edge in seen:
                continue
            seen.add(edge)
            leaf = _internals.leaf_of(node)
            if edge in given_edges:
                found.used.add(given_edges[edge])
            elif edge in closure_edges:
                position, end = closure_edges[edge]
                found.hidden[position] = end
            elif edge in stranger_edges:
                found.others.append(stranger_edges[edge])
            elif is_guard(node):
                raise ValueError(CARRIED_OVER)
            elif leaf is None:
                pending += sources_of(node)
            elif not interceptor.was_made(leaf):
                if substitutes.is_substitute(leaf):
                    raise ValueError(CARRIED_OVER)
                found.others.append(leaf)
        return found
