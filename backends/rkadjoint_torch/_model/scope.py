"""One call of `solve` or `sensitivities`: PyTorch's modes at its start, and how far it has got."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor

from rkadjoint.backend import Arrays, Ensemble, Mask, Operation
from rkadjoint_torch import _graphs
from rkadjoint_torch._transforms import in_forward_mode, outside_checkpoints, under_transforms

Result = TypeVar("Result")

FIRST_PARAMETER = 4
"""Among the operands, after the settings, the times, the jumps and the state."""

_current: ContextVar["Scope | None"] = ContextVar("scope", default=None)


@cache
def _device_types() -> tuple[str, ...]:
    accelerator = torch.accelerator.current_accelerator()
    return ("cpu",) if accelerator is None else ("cpu", accelerator.type)


@contextmanager
def autocast(dtypes: dict[str, torch.dtype]) -> Iterator[None]:
    """On for the given types of device, and off for the others."""
    with ExitStack() as stack:
        for device in _device_types():
            if device in dtypes or torch.is_autocast_enabled(device):
                # A cast weight that was cached would join the graphs of different stages.
                mode = torch.autocast(device, dtypes.get(device), device in dtypes, False)
                stack.enter_context(mode)
        yield


def without_autocast() -> Any:
    return autocast({}) if any(map(torch.is_autocast_enabled, _device_types())) else nullcontext()


class Scope:
    def __init__(self, is_sensitivities: bool) -> None:
        self.is_sensitivities = is_sensitivities
        self.grad_enabled = torch.is_grad_enabled()
        self.transformed = under_transforms()
        self.in_forward_mode = in_forward_mode()
        self.may_differentiate = is_sensitivities or self.grad_enabled or self.in_forward_mode
        self.autocast = {
            device: torch.get_autocast_dtype(device)
            for device in _device_types()
            if torch.is_autocast_enabled(device)
        }
        self.phase: Literal["between", "trial", "forward"] = "between"
        self.models: list[Any] = []
        self.guard: Tensor | None = None
        """Set if the solve is differentiated."""
        self.guards_leaves = False
        """Whether a state that requires grad leads to the guard already."""
        self.has_members = False
        self.results: list[Arrays] = []
        self.earlier: Iterator[Any] | None = None
        """On a second attempt, the models of the first."""

    def autocasting(self) -> Any:
        """The model runs under the caller's autocast, in either pass, and the solver under none."""
        return autocast(self.autocast) if self.autocast else nullcontext()

    @contextmanager
    def forward_pass(
        self, operation: Operation, given: Arrays, plain: Arrays, mask: Mask
    ) -> Iterator[Arrays]:
        """Gives the operands, with a stand-in for each parameter that is differentiated."""
        base: Any = operation
        while isinstance(base, Ensemble):
            self.has_members, base = True, base.base
        mask = base.differentiates_by or mask
        real = [i for i in mask if torch.is_tensor(given[i]) and given[i].requires_grad]
        if mask or self.is_sensitivities:
            self.guard = _graphs.guard(*(given[i] for i in real))
        stand_ins = {
            i: _graphs.alias(given[i], self.guard) if i in real else _graphs.leaf_for(given[i])
            for i in mask
            if i >= FIRST_PARAMETER
            and (i in real or self.is_sensitivities)
            and not self.has_members
        }
        self.phase, self.guards_leaves = "forward", bool(real) and not self.has_members
        token = _graphs.active_guard.set(self.guard if self.guards_leaves else None)
        try:
            yield tuple(stand_ins.get(i, x) for i, x in enumerate(plain))
        finally:
            _graphs.active_guard.reset(token)
            self.phase, self.guards_leaves = "between", False


def current() -> Scope | None:
    """None also inside a model, which may hold a solve of its own."""
    scope = _current.get()
    return scope if scope is not None and scope.phase == "between" else None


def attempt(act: Callable[[], Result], is_sensitivities: bool) -> Result:
    """If a model met a further tensor on the way, the results are attached again, to that too."""
    scope = Scope(is_sensitivities)
    token = _current.set(scope)
    try:
        with outside_checkpoints():
            result = act()
            if any(model.late for model in scope.models):
                scope.earlier = iter(scope.models)
                result = act()
        return result
    finally:
        _current.reset(token)
        scope.models, scope.results, scope.earlier = [], [], None
