"""`adjoint_params`: of all that a model closes over, only these are differentiated."""

from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from rkadjoint.backend import Arrays, Loops, Operation, warn
from rkadjoint_torch import _internals, _sparse, policy
from rkadjoint_torch._adapter import TorchAdapter
from rkadjoint_torch._graphs.nodes import Edge, edge_of
from rkadjoint_torch._graphs.pullbacks import graft
from rkadjoint_torch._graphs.substitutes import is_substitute
from rkadjoint_torch._loops import TorchLoops
from rkadjoint_torch._model.scope import FIRST_PARAMETER
from rkadjoint_torch._registration import TorchRegistration
from rkadjoint_torch._transforms import is_wrapped

NOT_A_PARAMETER = (
    "func uses a tensor that requires grad and is not one of its parameters. As in torchdiffeq, "
    "odeint_adjoint gives it no gradient. List it in adjoint_params, or detach it."
)

_selection: ContextVar["AdjointSelection"] = ContextVar("selection")


class AdjointSelection:
    """The tensors that get a gradient from one call, and which of them its solves have used.

    Args:
        func: The model, whose parameters are chosen by default.
        adjoint_params: The user's choice, or None.
        others: Tensors that keep their gradient as well, because more than `func` uses them.
    """

    def __init__(
        self,
        func: Callable[..., Any],
        adjoint_params: Iterable[Tensor] | None,
        others: Iterable[Tensor],
    ) -> None:
        self._is_default = adjoint_params is None
        given = _parameters(func) if adjoint_params is None else adjoint_params
        self._unused = {id(x): x for x in given if x.requires_grad}
        self._chosen = self._unused | {id(x): x for x in others if x.requires_grad}
        self._has_dropped_a_gradient = False

    def admit(self, operand: Any) -> Any:
        """Return an operand of the solve, with a graph that leads only to the chosen tensors."""
        if not (isinstance(operand, Tensor) and operand.requires_grad):
            return operand
        sources, has_others = self._sources(operand)
        for source in sources:
            self._unused.pop(id(source), None)
        cannot_be_grafted = bool(sources) and is_wrapped(operand)
        if not has_others or is_substitute(operand) or cannot_be_grafted:
            return operand
        self._has_dropped_a_gradient = True
        return graft([operand], sources, sources)[0] if sources else operand.detach()

    def _sources(self, tensor: Tensor) -> tuple[list[Tensor], bool]:
        """The chosen tensors that one was computed from, and whether there were other leaves."""
        if id(tensor) in self._chosen:
            return [tensor], False
        chosen_edges = {edge_of(x): x for x in self._chosen.values()}
        sources = []
        has_others = False
        seen: set[Edge] = set()
        pending = [edge_of(tensor)]
        while pending:
            edge = pending.pop()
            node = edge[0]
            if node is None or edge in seen:
                continue
            seen.add(edge)
            if edge in chosen_edges:
                sources.append(chosen_edges[edge])
            elif node.next_functions:
                pending += node.next_functions
            else:
                has_others = True
        return sources, has_others

    def run(self, solve: Callable[[], Any]) -> Any:
        """Call `solve`, which uses the backend `SELECTIVE`. An unused tensor's gradient is zero."""
        token = _selection.set(self)
        try:
            results = solve()
        finally:
            _selection.reset(token)
        if not torch.is_grad_enabled():
            return results
        if self._has_dropped_a_gradient and self._is_default:
            warn(NOT_A_PARAMETER, UserWarning)
        if not self._unused:
            return results
        return _plus(results, sum(map(_zero_from, self._unused.values())))


def _zero_from(tensor: Tensor) -> Tensor:
    """Make a zero whose graph leads to a tensor: a sum of no entries, which no NaN can spoil."""
    return _sparse.values_of(tensor).reshape(-1)[:0].sum().real


def _plus(results: Any, zero: Any) -> Any:
    """Add a zero to each tensor in nested tuples."""
    if isinstance(results, Tensor):
        return results + zero.to(results)
    return getattr(results, "_make", tuple)(_plus(x, zero) for x in results)


def _parameters(func: Callable[..., Any]) -> list[Tensor]:
    """The default `adjoint_params`."""
    if not isinstance(func, torch.nn.Module):
        raise ValueError(
            "func must be an instance of nn.Module, or adjoint_params must list the tensors that "
            "need a gradient. If there are none, give adjoint_params=()."
        )
    # DataParallel's replicas hold their weights as plain attributes.
    replicas = filter(_internals.is_replica, func.modules())
    weights = [x for module in replicas for x in vars(module).values() if isinstance(x, Tensor)]
    return [*func.parameters(), *weights]


class _SelectiveRegistration(TorchRegistration):
    """Lets the selection that is running admit the parameters of each solve."""

    def apply(self, operation: Operation, operands: Arrays, compile: bool) -> Arrays:
        admitted = map(_selection.get().admit, operands[FIRST_PARAMETER:])
        return super().apply(operation, (*operands[:FIRST_PARAMETER], *admitted), compile)


class _LoopsKeepingFirstSteps(TorchLoops):
    """Loops that keep the graphs of the first steps beside the checkpoints."""

    @property
    def spare_bytes(self) -> int:  # type: ignore[override]
        return policy.ADJOINT_SPARE_BYTES


class _SelectiveAdapter(TorchAdapter):
    """The backend of `odeint_adjoint`."""

    registration = _SelectiveRegistration()

    def loops(self, dtype: Any, device: Any, compile: bool) -> Loops:
        if compile:
            return super().loops(dtype, device, compile)
        return _LoopsKeepingFirstSteps(self, dtype, device)


SELECTIVE = _SelectiveAdapter()
