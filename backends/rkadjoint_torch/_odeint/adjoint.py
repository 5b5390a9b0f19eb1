"""`adjoint_params`: of all that a model closes over, only these are differentiated."""

from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from rkadjoint.backend import Arrays, Loops
from rkadjoint_torch import _graphs, _sparse
from rkadjoint_torch._adapter import TorchAdapter
from rkadjoint_torch._loops import TorchLoops
from rkadjoint_torch._model.scope import FIRST_PARAMETER
from rkadjoint_torch._odeint.methods import warn
from rkadjoint_torch._registration import TorchRegistration
from rkadjoint_torch._transforms import is_wrapped

CHECKPOINTS = 16
"""The states that are kept. Up to 150 steps then cost one more call of `func` for each stage."""
NOT_A_PARAMETER = (
    "func uses a tensor that requires grad and is not one of its parameters. As in torchdiffeq, "
    "odeint_adjoint gives it no gradient. List it in adjoint_params, or detach it."
)


class Selection:
    """The chosen tensors, and which of them the solves of one call have used.

    The `others` keep their gradient as well, because more than `func` closes over them.
    """

    def __init__(
        self, func: Any, adjoint_params: Iterable[Tensor] | None, others: Iterable[Tensor]
    ) -> None:
        self.is_default = adjoint_params is None
        given = _parameters(func) if adjoint_params is None else adjoint_params
        self.chosen = {id(x): x for x in given if x.requires_grad}
        self.unused, self.drops = dict(self.chosen), False
        self.chosen |= {id(x): x for x in others if x.requires_grad}

    def admit(self, operand: Any) -> Any:
        """What the solve gets in its place."""
        if not (isinstance(operand, Tensor) and operand.requires_grad):
            return operand
        sources, has_others = self._sources(operand)
        for source in sources:
            self.unused.pop(id(source), None)
        if not has_others or _graphs.is_stand_in(operand) or (sources and is_wrapped(operand)):
            return operand
        self.drops = True
        return _graphs.graft([operand], sources, sources)[0] if sources else operand.detach()

    def _sources(self, tensor: Tensor) -> tuple[list[Tensor], bool]:
        """The chosen tensors that it was computed from, and whether there were others."""
        if id(tensor) in self.chosen:
            return [tensor], False
        ends = {_graphs.edge_of(x): x for x in self.chosen.values()}
        sources, has_others, seen, pending = [], False, set(), [_graphs.edge_of(tensor)]
        while pending:
            if (edge := pending.pop())[0] is None or edge in seen:
                continue
            seen.add(edge)
            if edge in ends:
                sources.append(ends[edge])
            else:
                pending += edge[0].next_functions
                has_others |= not edge[0].next_functions
        return sources, has_others

    def run(self, solve: Callable[[], Any]) -> Any:
        """`solve` must use the backend `SELECTIVE`. What it left unused gets a gradient of zero."""
        token = _selection.set(self)
        try:
            results = solve()
        finally:
            _selection.reset(token)
        if not torch.is_grad_enabled():
            return results
        if self.drops and self.is_default:
            warn(NOT_A_PARAMETER)
        if not self.unused:
            return results
        # The sum of no entries is zero even if some are NaN.
        nothing = sum(_sparse.values_of(x).reshape(-1)[:0].sum().real for x in self.unused.values())
        return _plus(results, nothing)


def _plus(results: Any, zero: Any) -> Any:
    if isinstance(results, Tensor):
        return results + zero.to(results)
    return getattr(results, "_make", tuple)(_plus(x, zero) for x in results)


def _parameters(func: Any) -> list[Tensor]:
    if not isinstance(func, torch.nn.Module):
        raise ValueError(
            "func must be an instance of nn.Module, or adjoint_params must list the tensors that "
            "need a gradient. If there are none, give adjoint_params=()."
        )
    # DataParallel's replicas hold their weights as plain attributes.
    replicas = [module for module in func.modules() if getattr(module, "_is_replica", False)]
    weights = [x for module in replicas for x in vars(module).values() if isinstance(x, Tensor)]
    return [*func.parameters(), *weights]


_selection: ContextVar[Selection] = ContextVar("selection")


class _SelectiveRegistration(TorchRegistration):
    def apply(self, operation: Any, operands: Arrays, compile: bool) -> Arrays:
        admitted = map(_selection.get().admit, operands[FIRST_PARAMETER:])
        return super().apply(operation, (*operands[:FIRST_PARAMETER], *admitted), compile)


class _Loops(TorchLoops):
    # For the graphs of the first steps, so that a short solve need not be repeated at all.
    spare_bytes = 128 * 2**20


class _SelectiveAdapter(TorchAdapter):
    registration = _SelectiveRegistration()

    def loops(self, dtype: Any, device: Any, compile: bool) -> Loops:
        return super().loops(dtype, device, True) if compile else _Loops(self, dtype, device)


SELECTIVE = _SelectiveAdapter()
