"""Calls of a model whose graphs lead to their arguments, and have lost no gradient on the way."""

from typing import Any

import torch
from torch import Tensor

from rkadjoint.backend import warn
from rkadjoint_torch import _internals
from rkadjoint_torch._graphs.nodes import edge_of, upstream
from rkadjoint_torch._graphs.pullbacks import graft
from rkadjoint_torch._graphs.substitutes import private_leaf
from rkadjoint_torch._model.curvature import require_curvature
from rkadjoint_torch._model.cuts import GraphCuts
from rkadjoint_torch._model.journal import JournalEntry
from rkadjoint_torch._model.notes import CallNotes
from rkadjoint_torch._model.runner import HIDDEN_TENSOR, CallOutcome, ModelCall, ModelRunner
from rkadjoint_torch._nested import is_inexact
from rkadjoint_torch._transforms import is_wrapped, same_memory

LOST_GRADIENT = (
    "The model takes a value out of PyTorch's graph and computes its result from it, which loses "
    "that part of the gradient. This is what float, item, tolist, math, NumPy, torch.tensor and "
    "torch.Tensor do to a tensor. Use PyTorch's functions, and build the result with torch.stack."
)
DETACHED_READ = (
    "The model detaches a tensor, takes its value into Python or NumPy, and computes its result "
    "from that, so the gradient lacks this part. Use PyTorch's functions or an autograd.Function. "
    "If the value is meant to be a constant, compute it under torch.no_grad()."
)
CUT_GRAPH = (
    "The model calls backward, or torch.autograd.grad without create_graph=True or on a detached "
    "state, which cuts its gradient. Call torch.autograd.grad with create_graph=True and do not "
    "detach, or use torch.func.grad."
)

_FIRST_ARRAY = 2
"""The place of the closure's first position among a call's tensors, after `t` and `y`."""


class CheckedRunner:
    """Runs a model, and raises where its gradient would be lost."""

    def __init__(self, runner: ModelRunner) -> None:
        self._runner = runner
        self._has_warned = False
        self._harmless: set[tuple[Any, ...]] = set()
        """The `GraphCuts.numbers` of the calls whose cuts were found not to matter."""

    def value(
        self, given: ModelCall, notes: CallNotes | None = None, entry: JournalEntry | None = None
    ) -> Tensor:
        """Call the model. The value has a graph if grad is enabled.

        With `notes` the call belongs to the forward pass. It then builds a graph, wanted or not, to
        see where that leads. Otherwise it repeats the `entry`.
        """
        traits = self._runner.traits
        wants_graph = torch.is_grad_enabled()
        if not wants_graph and notes is None:
            return self._without_graph(given, entry)
        call = _on_private_leaves(given) if traits.hides_tensors and wants_graph else given
        with torch.enable_grad():
            outcome, entry = self._run_and_judge(call, notes, entry)
            hidden = {}
            if outcome.interceptor.has_unseen_nodes:
                hidden = self._hidden_tensors(call, outcome)
                if wants_graph:
                    self._require_curvature(call, outcome.value, hidden, entry)
        traits.hides_tensors |= bool(hidden)
        traits.asks_for_graph |= outcome.interceptor.asks_for_graph
        if not wants_graph:
            return outcome.value.detach()
        if call is not given:
            return _grafted(outcome.value, call, given, hidden)
        if hidden:
            # Only now is it known to hide tensors, so it must run again, on private leaves.
            return self.value(given, entry=entry)
        return outcome.value

    def _without_graph(self, call: ModelCall, entry: JournalEntry | None) -> Tensor:
        """Repeat a call whose graph nobody wants."""
        if not self._runner.journal.carries_over:
            return self._runner.run(call, entry=entry).value
        # What it keeps for a later call must show there that it has lost its gradient.
        leaves = tuple(private_leaf(x) if is_inexact(x) else x for x in call.arrays)
        with torch.enable_grad():
            outcome = self._runner.run(call._replace(arrays=leaves), entry=entry)
        return outcome.value.detach()

    def _run_and_judge(
        self, call: ModelCall, notes: CallNotes | None, entry: JournalEntry | None
    ) -> tuple[CallOutcome, JournalEntry | None]:
        """Make a call and check its cuts. Also return the entry by which it can be repeated."""
        runner = self._runner
        is_differentiated = notes is None or runner.scope.guard is not None
        cuts = GraphCuts() if is_differentiated else None
        outcome = runner.run(call, cuts, notes, entry)
        if notes is not None and call.time is not None:
            order_of_use = outcome.interceptor.order_of_use
            entry = runner.journal.add(call.time, call.y, notes.close(), order_of_use)
        if cuts is not None and (cuts.wary or cuts.cuts_autograd):
            self._judge(call, cuts, outcome.value, entry)
        return outcome, entry

    def _judge(
        self, call: ModelCall, cuts: GraphCuts, value: Tensor, entry: JournalEntry | None
    ) -> None:
        """Raise if the value depends on what was cut, and warn if on what was detached and read."""
        if cuts.cuts_autograd:
            raise ValueError(CUT_GRAPH)
        numbers = None if cuts.numbers is None else tuple(cuts.numbers)
        doubts_detached = cuts.found_detached and not self._has_warned
        if not (cuts.found or doubts_detached) or numbers in self._harmless:
            return
        if cuts.found and self._follows_nudges(call, value, entry, spares_detached=True):
            raise ValueError(LOST_GRADIENT)
        if doubts_detached and self._follows_nudges(call, value, entry, spares_detached=False):
            self._has_warned = True
            warn(DETACHED_READ, UserWarning)
        if numbers is not None:
            self._harmless.add(numbers)

    def _follows_nudges(
        self, call: ModelCall, value: Tensor, entry: JournalEntry | None, spares_detached: bool
    ) -> bool:
        """Whether the value changes with each of two small steps in what was cut.

        A branch or a rounding may change it once, but not both times.
        """
        for nudge in (1, 2):
            cuts = GraphCuts(nudge, spares_detached=spares_detached)
            nudged = self._runner.run(call, cuts, entry=entry).value
            if torch.allclose(nudged, value, rtol=0, atol=0, equal_nan=True):
                return False
            value = nudged
        return True

    def _hidden_tensors(self, call: ModelCall, outcome: CallOutcome) -> dict[int, Tensor]:
        """The closure's tensors that the graph reaches without their substitutes, by position.

        Any that it reaches outside the closure are noted as late, or refused if it is too late.
        """
        if is_wrapped(outcome.value) or not outcome.value.requires_grad:
            return {}
        runner = self._runner
        scope = runner.scope
        given = (call.t, outcome.y, *call.arrays)
        strangers = () if scope.is_sensitivities else outcome.strangers
        ends = runner.closure.reached(outcome.value, given, outcome.interceptor, strangers)
        if ends.others and scope.grad_enabled and not scope.is_sensitivities:
            if scope.phase != "forward":
                raise ValueError(HIDDEN_TENSOR)
            runner.late.update((id(x), x) for x in ends.others)
        return ends.hidden

    def _require_curvature(
        self, call: ModelCall, value: Tensor, hidden: dict[int, Tensor], entry: JournalEntry | None
    ) -> None:
        def repeat(t: Tensor, y: Tensor, *arrays: Tensor) -> Tensor:
            return self._runner.run(ModelCall(t, y, arrays, call.time), entry=entry).value

        by_place = {_FIRST_ARRAY + position: root for position, root in hidden.items()}
        require_curvature(value, repeat, call.tensors, by_place)


def _on_private_leaves(call: ModelCall) -> ModelCall:
    """The same call, on tensors whose graphs cannot be mixed up with that of a hidden one."""
    t, y, *arrays = (private_leaf(x) if x.requires_grad else x for x in call.tensors)
    return ModelCall(t, y, tuple(arrays), call.time)


def _grafted(value: Tensor, own: ModelCall, given: ModelCall, hidden: dict[int, Tensor]) -> Tensor:
    """Graft a value, computed from `own` tensors and `hidden` ones, onto the `given` tensors."""
    edges = {edge_of(root) for root in hidden.values()}
    for position, root in hidden.items():
        depends_on_another = len(edges) > 1 and not edges.isdisjoint(upstream(root))
        is_stale = not same_memory(given.arrays[position], root)
        if depends_on_another or is_stale or _internals.has_backward_hooks(root):
            raise ValueError(HIDDEN_TENSOR)
    pairs = list(zip(own.tensors, given.tensors, strict=True))
    pairs += [(root, given.arrays[position]) for position, root in hidden.items()]
    pairs = [(root, tensor) for root, tensor in pairs if root.requires_grad]
    if not (pairs and value.requires_grad):
        return value
    roots, onto = zip(*pairs, strict=True)
    return graft([value], roots, onto)[0]
