"""One call of `solve` or `sensitivities`: PyTorch's settings at its start, and how far it is."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Literal, Protocol, TypeVar

import torch
from torch import Tensor

from rkadjoint.backend import Arrays, Captured, Ensemble, Mask, Operation
from rkadjoint_torch import _internals
from rkadjoint_torch._graphs import substitutes
from rkadjoint_torch._model.autocast import autocast, current_autocast
from rkadjoint_torch._transforms import in_forward_mode, outside_checkpoints

Result = TypeVar("Result")

FIRST_PARAMETER = 4
"""The position of the first parameter among the operands: after the settings, the times, the jumps
and the state."""


class ScopedModel(Protocol):
    """What a solve needs of each function that it has captured. `PureModel` describes these."""

    @property
    def has_late_tensors(self) -> bool: ...

    def captured(self) -> Captured: ...

    def require_unchanged(self) -> None: ...


class SolveScope:
    """What the models of one solve share, in its forward pass and in any backward pass after it."""

    def __init__(self, is_sensitivities: bool) -> None:
        self.is_sensitivities = is_sensitivities
        self.grad_enabled = torch.is_grad_enabled()
        self.transformed = _internals.under_transforms()
        self.in_forward_mode = in_forward_mode()
        self.may_differentiate = is_sensitivities or self.grad_enabled or self.in_forward_mode
        self._autocast = current_autocast()
        self.phase: Literal["between", "trial", "forward"] = "between"
        self.models: list[ScopedModel] = []
        self.guard: Tensor | None = None
        """The guard of the forward pass, if the solve is differentiated."""
        self.guards_leaves = False
        """Whether a state that requires grad leads to the guard already."""
        self.has_members = False
        self.results: list[Arrays] = []
        """Those of each forward pass, for a second attempt to take over."""
        self.earlier_models: Iterator[ScopedModel] | None = None
        """On a second attempt, the models of the first."""

    def autocasting(self) -> AbstractContextManager[None]:
        """A context with the caller's autocast, under which the model runs in either pass."""
        return autocast(self._autocast) if self._autocast else nullcontext()

    @contextmanager
    def forward_pass(
        self, operation: Operation, given: Arrays, detached: Arrays, mask: Mask
    ) -> Iterator[Arrays]:
        """Yield the operands, with a substitute for each parameter that is differentiated.

        Args:
            operation: The solve, or an ensemble of solves.
            given: Its operands as the caller has them, with their graphs.
            detached: The same, without.
            mask: Those that PyTorch differentiates by.
        """
        while isinstance(operation, Ensemble):
            self.has_members = True
            operation = operation.base
        if operation.differentiates_by:
            mask = operation.differentiates_by
        with_graph = [i for i in mask if torch.is_tensor(given[i]) and given[i].requires_grad]
        if mask or self.is_sensitivities:
            self.guard = substitutes.guard(*(given[i] for i in with_graph))

        operands = list(detached)
        parameters = [] if self.has_members else [i for i in mask if i >= FIRST_PARAMETER]
        for i in parameters:
            if i in with_graph:
                operands[i] = substitutes.alias(given[i], beyond=self.guard)
            elif self.is_sensitivities:
                operands[i] = substitutes.lasting_leaf(given[i])

        self.phase = "forward"
        self.guards_leaves = bool(with_graph) and not self.has_members
        token = substitutes.active_guard.set(self.guard if self.guards_leaves else None)
        try:
            yield tuple(operands)
        finally:
            substitutes.active_guard.reset(token)
            self.phase = "between"
            self.guards_leaves = False

    def close(self) -> None:
        """Drop what only the call itself needed. The models go on holding the scope."""
        self.models = []
        self.results = []
        self.earlier_models = None


_current: ContextVar[SolveScope | None] = ContextVar("scope", default=None)


def current_scope() -> SolveScope | None:
    """The scope of the call under way. It is None inside a model, which may hold its own solve."""
    scope = _current.get()
    return scope if scope is not None and scope.phase == "between" else None


def attempt(act: Callable[[], Result], is_sensitivities: bool) -> Result:
    """Make one whole call in a scope of its own.

    If a model met a further tensor on the way, the call is made again. That solves nothing: it
    attaches the same results to the graph again, now to that tensor too.
    """
    scope = SolveScope(is_sensitivities)
    token = _current.set(scope)
    try:
        with outside_checkpoints():
            result = act()
            if any(model.has_late_tensors for model in scope.models):
                scope.earlier_models = iter(scope.models)
                result = act()
        return result
    finally:
        _current.reset(token)
        scope.close()
