"""A model's first call. It shows what the model closes over, and serves the forward pass too."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.func import debug_unwrap
from torch.nn.parameter import is_lazy

from rkadjoint_torch import _internals
from rkadjoint_torch._graphs import substitutes
from rkadjoint_torch._graphs.nodes import custom_nodes, upstream
from rkadjoint_torch._model.closure import GraphEnds, TensorClosure
from rkadjoint_torch._model.cuts import GraphCuts
from rkadjoint_torch._model.interceptor import TrialInterceptor
from rkadjoint_torch._model.journal import NO_CHANGES, Journal, Snapshot
from rkadjoint_torch._model.notes import CallNotes
from rkadjoint_torch._model.scope import SolveScope
from rkadjoint_torch._transforms import has_tangent, is_wrapped, outside_transforms, sample_of

WRITES_TO_ARGUMENT = "The model writes to one of its arguments. Return a new tensor instead."
FROZEN = (
    "A module in params has parameters that do not require grad, and uses TorchScript or a custom "
    "autograd.Function, where their derivatives cannot be followed. Set requires_grad on them, or "
    "close over the module if it is constant."
)


@dataclass
class ModelTraits:
    """What the calls of a model have shown of it so far."""

    footprint: int = 0
    """The entries of the tensors that a call computes from the time and the state."""
    differentiates: bool = False
    """Whether it calls `torch.autograd.grad`."""
    asks_for_graph: bool = False
    """Whether what it does may depend on whether its state has a graph."""
    reuses_buffer: bool = False
    """Whether it returns a tensor that it did not make, and that its next call may overwrite."""
    hides_tensors: bool = False
    """Whether its graph reaches closed-over tensors other than through their substitutes."""


class TrialCall(NamedTuple):
    """The first call, which the forward pass takes over if it starts with the same one."""

    t: Tensor
    y: Tensor
    value: Tensor
    before: Snapshot
    order_of_use: tuple[int, ...]
    has_whole_graph: bool
    """Whether the graph of `value` leads to `y` and the anchors, and nothing else was noticed."""

    def without_graph(self) -> "TrialCall":
        """The same call, with the memory of its graph freed."""
        return self._replace(value=self.value.detach(), has_whole_graph=False)


class TrialRunner:
    """Tries a model out. That fills in its `closure` and its `traits`."""

    def __init__(
        self,
        scope: SolveScope,
        closure: TensorClosure,
        journal: Journal,
        function: Callable[..., Tensor],
    ) -> None:
        self._scope = scope
        self._closure = closure
        self._journal = journal
        self._function = function
        self.traits = ModelTraits()
        self._scouting = False
        self._wrapped: dict[int, Tensor] = {}
        """The tensors of the transforms around the solve that the model uses, by their ids."""
        self._lazy: set[int] = set()
        """The ids of the tensors of lazy layers, which the model has had to set up."""

    def try_out(self, t: Tensor, y: Tensor) -> TrialCall:
        """Make the first call, at a time and a state like these."""
        before_scouting = self._scout(t, y) if self._scope.transformed else NO_CHANGES
        try:
            first = self._run(self._function, t, y)
        except RuntimeError:
            if not self.traits.differentiates or self._scope.may_differentiate:
                raise
            first = self._run(with_grad_enabled(self._function), t, y)
        if before_scouting is not NO_CHANGES and first.before is not NO_CHANGES:
            # The scouting call must leave no trace in what every call changes.
            self._journal.rewind(first.before, only=first.before)
            self._journal.rewind(before_scouting, only=first.before)
            first = self._run(self._function, t, y)
        return first

    def _scout(self, t: Tensor, y: Tensor) -> Snapshot:
        """Find the tensors of the transforms around the solve, by a call of its own.

        Those of transforms inside the model differ from call to call, so the next meets none.
        """
        self._scouting = True
        before = self._run(self._function, t, y).before
        self._scouting = False
        self._closure.keep(set())
        return before

    def _run(self, function: Callable[..., Tensor], t: Tensor, y: Tensor) -> TrialCall:
        closure = self._closure
        with_graph = self._scope.may_differentiate
        t = sample_of(t).clone()
        y = sample_of(y).clone()
        leaf = substitutes.private_leaf(y) if with_graph else y
        with torch.set_grad_enabled(with_graph):
            # Copies, so that a write shows as one instead of as an error of autograd's.
            given_t = t.clone()
            given_y = leaf - substitutes.guard() if with_graph else y.clone()
            arguments = (given_t, given_y, *closure.anchors[: closure.parameter_count])
            notes = CallNotes(self._journal) if with_graph else None
            cuts = GraphCuts(on_trial=True) if with_graph else None
            table = closure.substitutes_from(closure.anchors)
            meet = partial(self._meet, table, notes)
            on_generator = None if notes is None else notes.meet_generator
            interceptor = TrialInterceptor(table, arguments, meet, cuts, on_generator)
            try:
                with nullcontext() if notes is None else notes.following_modules():
                    value = interceptor.run(function, arguments)
            finally:
                self.traits.differentiates |= interceptor.differentiates
                self.traits.asks_for_graph |= interceptor.asks_for_graph
        if _internals.version_of(given_t) or _internals.version_of(given_y):
            raise ValueError(WRITES_TO_ARGUMENT)

        before = NO_CHANGES if notes is None else notes.close()
        self.traits.footprint = interceptor.footprint
        self.traits.reuses_buffer = not interceptor.was_made(_internals.base_of(value))
        if not self._scouting:
            self._settle_closure(value, given_y, interceptor)
        if self.traits.reuses_buffer and not with_graph:
            value = value.clone()
        is_cut = cuts is None or cuts.found or cuts.found_detached or cuts.cuts_autograd
        has_whole_graph = not is_cut and not self.traits.hides_tensors
        return TrialCall(t, leaf, value, before, interceptor.order_of_use, has_whole_graph)

    def _meet(self, table: dict[int, Tensor], notes: CallNotes | None, tensor: Tensor) -> Tensor:
        """Decide what to use for a tensor from outside the call. A substitute goes in `table`."""
        decide = partial(self._substitute, tensor, notes, torch.is_grad_enabled())
        substitute = outside_transforms(decide) if _internals.under_transforms() else decide()
        return tensor if substitute is None else table.setdefault(id(tensor), substitute)

    def _substitute(
        self, tensor: Tensor, notes: CallNotes | None, grad_enabled: bool
    ) -> Tensor | None:
        """Make a substitute for a tensor, or return None if it is to be used as it is."""
        if is_lazy(tensor):
            self._lazy.add(id(tensor))
            return None
        if is_wrapped(tensor):
            is_taken = self._is_of_outer_transform(tensor)
        elif notes is None:
            # Nothing will be differentiated.
            return None
        elif tensor.is_inference():
            return tensor.clone()
        elif has_tangent(tensor):
            is_taken = True
        elif tensor.requires_grad:
            is_taken = grad_enabled and self._needs_its_gradient(tensor)
        else:
            notes.meet_tensor(tensor, was_lazy=id(tensor) in self._lazy)
            return None
        return self._closure.take(tensor, self._scope.may_differentiate) if is_taken else None

    def _is_of_outer_transform(self, tensor: Tensor) -> bool:
        """Whether a wrapped tensor belongs to a transform around the solve, as far as is known."""
        if self._scouting and self._closure.predates_solve(debug_unwrap(tensor)):
            self._wrapped[id(tensor)] = tensor
        return id(tensor) in self._wrapped

    def _needs_its_gradient(self, tensor: Tensor) -> bool:
        """Whether a closed-over tensor that requires grad must become an operand of the solve."""
        if not (self._scope.grad_enabled and self._closure.predates_solve(tensor)):
            return False
        if not self._scope.is_sensitivities:
            return True
        # One that was cached from a parameter has a graph that leads to that.
        return self._closure.ends().keys().isdisjoint(upstream(tensor))

    def _settle_closure(self, value: Tensor, y: Tensor, interceptor: TrialInterceptor) -> None:
        """Keep in the closure just what the value depends on, seen or not."""
        scope = self._scope
        closure = self._closure
        passed = interceptor.passed_parameters
        has_frozen = any(new.requires_grad and not own.requires_grad for own, new in passed)
        must_follow_frozen = scope.is_sensitivities and has_frozen
        if must_follow_frozen and (interceptor.has_passed_script or custom_nodes(value)):
            raise ValueError(FROZEN)

        ends = GraphEnds(set(), {}, [])
        if value.requires_grad and scope.may_differentiate:
            ends = closure.reached(value, (*closure.anchors, y), interceptor, ())
        traced = {i for i, x in enumerate(closure.tensors) if is_wrapped(x) or has_tangent(x)}
        closure.keep(traced | ends.used | ends.hidden.keys())
        unseen = ends.others if scope.grad_enabled else []
        for tensor in unseen:
            closure.take(tensor, requires_grad=True)
        self.traits.hides_tensors = bool(ends.hidden or unseen)


def with_grad_enabled(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Wrap a model that calls `torch.autograd.grad` on its state, so that it always can."""

    def wrapped(t: Tensor, y: Tensor, *parameters: Tensor) -> Tensor:
        wants_graph = torch.is_grad_enabled()
        state = y if wants_graph and y.requires_grad else y.detach().requires_grad_()
        with torch.enable_grad():
            value = function(t, state, *parameters)
        return value if wants_graph else value.detach()

    return wrapped
