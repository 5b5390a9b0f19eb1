"""A model's first call. It shows what the model closes over, and serves the forward pass too."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor
from torch.func import debug_unwrap
from torch.nn.parameter import is_lazy

from rkadjoint_torch import _graphs
from rkadjoint_torch._model.closure import Closure, upstream
from rkadjoint_torch._model.cuts import Cuts
from rkadjoint_torch._model.journal import NOTHING, Journal, Notes, State
from rkadjoint_torch._model.scope import Scope
from rkadjoint_torch._model.watch import FirstWatch
from rkadjoint_torch._transforms import (
    has_tangent,
    is_wrapped,
    outside_transforms,
    sample_of,
    under_transforms,
)

WRITES_TO_ARGUMENT = "The model writes to one of its arguments. Return a new tensor instead."
FROZEN = (
    "A module in params has parameters that do not require grad, and uses TorchScript or a custom "
    "autograd.Function, where their derivatives cannot be followed. Set requires_grad on them, or "
    "close over the module if it is constant."
)


class Trial(NamedTuple):
    t: Tensor
    y: Tensor
    value: Tensor
    before: State
    order: tuple[int, ...]
    has_whole_graph: bool
    """Whether the graph of `value` leads to `y` and the anchors, and nothing else was noticed."""


class Prober:
    def __init__(self, scope: Scope, closure: Closure, journal: Journal) -> None:
        self.scope, self.closure, self.journal = scope, closure, journal
        self.footprint = 0
        self.differentiates = self.asks_for_graph = self.reuses_buffer = self.hides = False
        self._wrappers: dict[int, Tensor] | None = None
        self._lazy: set[int] = set()

    def scout(self, function: Callable[..., Tensor], t: Tensor, y: Tensor) -> State:
        """Find the tensors of the transforms around the solve. Those of the model's own differ
        from call to call."""
        self._wrappers = {}
        before = self.run(function, t, y, scouting=True).before
        self.closure.keep(set())
        return before

    def run(
        self, function: Callable[..., Tensor], t: Tensor, y: Tensor, scouting: bool = False
    ) -> Trial:
        closure, tracks = self.closure, self.scope.may_differentiate
        t, y = sample_of(t).clone(), sample_of(y).clone()
        leaf = _graphs.private_leaf(y) if tracks else y
        with torch.set_grad_enabled(tracks):
            # Copies, so that a write shows as one instead of as an error of autograd's.
            given = t.clone(), leaf - _graphs.guard() if tracks else y.clone()
            self._notes = notes = Notes(self.journal) if tracks else None
            cuts = Cuts(on_trial=True) if tracks else None
            arguments = *given, *closure.anchors[: closure.arity]
            self._scouting = scouting
            watch = FirstWatch(closure.table(closure.anchors), arguments, self._meet, cuts)
            self._table, watch.on_generator = watch.table, notes.meet_generator if notes else None
            try:
                with notes.following_modules() if notes else nullcontext():
                    value = watch.run(function, arguments)
            finally:
                self.differentiates |= watch.differentiates
                self.asks_for_graph |= watch.asks_for_graph
                del self._table
        if given[0]._version or given[1]._version:
            raise ValueError(WRITES_TO_ARGUMENT)
        before = notes.close() if notes else NOTHING
        self.footprint = watch.footprint
        self.reuses_buffer = not watch.was_made(value if value._base is None else value._base)
        whole = cuts is not None and not (cuts.found or cuts.found_detached or cuts.cuts_autograd)
        if not scouting:
            whole &= self._settle_closure(value, given[1], watch)
        value = value.clone() if self.reuses_buffer and not tracks else value
        return Trial(t, leaf, value, before, watch.order, whole)

    def _meet(self, tensor: Tensor) -> Tensor:
        recording = torch.is_grad_enabled()
        if under_transforms():
            return outside_transforms(lambda: self._stand_in(tensor, recording))
        return self._stand_in(tensor, recording)

    def _stand_in(self, tensor: Tensor, recording: bool) -> Tensor:
        scope, closure = self.scope, self.closure
        if is_lazy(tensor):
            self._lazy.add(id(tensor))
            return tensor
        if is_wrapped(tensor):
            if self._wrappers is None:
                return tensor
            if self._scouting:
                if debug_unwrap(tensor).grad_fn and not closure.is_older(debug_unwrap(tensor)):
                    return tensor
                self._wrappers[id(tensor)] = tensor
            elif id(tensor) not in self._wrappers:
                return tensor
        elif not scope.may_differentiate:
            return tensor
        elif tensor.is_inference():
            return self._table.setdefault(id(tensor), tensor.clone())
        elif tensor.requires_grad and not has_tangent(tensor):
            if not (recording and scope.grad_enabled and closure.is_older(tensor)):
                return tensor
            if scope.is_sensitivities and not closure.ends().keys().isdisjoint(upstream(tensor)):
                # It was cached from a parameter, to which its graph leads.
                return tensor
        elif not has_tangent(tensor):
            assert self._notes is not None
            self._notes.meet_tensor(tensor, id(tensor) in self._lazy)
            return tensor
        stand_in = closure.take(tensor, scope.may_differentiate)
        return self._table.setdefault(id(tensor), stand_in)

    def _settle_closure(self, value: Tensor, y: Tensor, watch: FirstWatch) -> bool:
        """Keep what the result depends on, and say whether all of that was seen."""
        closure, hidden, others = self.closure, dict[int, Tensor](), list[Tensor]()
        frozen = any(new.requires_grad and not own.requires_grad for own, new in watch.passed)
        opaque = frozen and (watch.has_script or _graphs.custom_nodes(value))
        if opaque and self.scope.is_sensitivities:
            raise ValueError(FROZEN)
        kept = {i for i, x in enumerate(closure.tensors) if is_wrapped(x) or has_tangent(x)}
        if value.requires_grad and self.scope.may_differentiate:
            used, hidden, others = closure.reached(value, (*closure.anchors, y), watch, ())
            kept |= used | hidden.keys()
        closure.keep(kept)
        for tensor in others if self.scope.grad_enabled else ():
            closure.take(tensor, True)
        self.hides = bool(hidden or (others and self.scope.grad_enabled))
        return not self.hides
