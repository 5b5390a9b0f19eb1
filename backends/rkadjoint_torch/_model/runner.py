"""One call of a model after its first, with substitutes in the place of what it closes over."""

from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakValueDictionary

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from rkadjoint.backend import Arrays
from rkadjoint_torch import _internals
from rkadjoint_torch._model.closure import TensorClosure
from rkadjoint_torch._model.cuts import GraphCuts
from rkadjoint_torch._model.interceptor import ModelInterceptor
from rkadjoint_torch._model.journal import Journal, JournalEntry
from rkadjoint_torch._model.notes import CallNotes
from rkadjoint_torch._model.scope import SolveScope
from rkadjoint_torch._model.trial import WRITES_TO_ARGUMENT, ModelTraits, TrialCall
from rkadjoint_torch._transforms import has_tangent, is_wrapped, sample_of

WRITES_TO_GRAPH = (
    "The model writes into a tensor that it did not make and that has a gradient, such as a matrix "
    "that an earlier solve filled. Make that tensor afresh in each call, with torch.zeros or clone."
)
HIDDEN_TENSOR = (
    "The model uses a tensor that requires grad where rkadjoint cannot follow it: in TorchScript "
    "or a custom autograd.Function under vmap or with hooks, or through a name that has been "
    "rebound since the forward pass. Pass it in params."
)


class ModelCall(NamedTuple):
    """The arguments of one call of a model."""

    t: Tensor
    y: Tensor
    arrays: Arrays
    """A tensor for each position of the closure."""
    time: float | None
    """The value of `t`. It is None for a batch of calls, or while the call is being compiled."""

    @property
    def tensors(self) -> Arrays:
        """All the arguments, in their order."""
        return self.t, self.y, *self.arrays


class CallOutcome(NamedTuple):
    """What one call of a model gave, and what was seen of it."""

    value: Tensor
    y: Tensor
    """The state as the model saw it."""
    interceptor: ModelInterceptor
    strangers: list[Tensor]
    """The tensors that it met which require grad, predate the solve, and have no substitute."""


class ModelRunner:
    """Calls a model that has been tried out, in the forward pass or as a repeat of a call there."""

    def __init__(
        self,
        scope: SolveScope,
        function: Callable[..., Tensor],
        closure: TensorClosure,
        journal: Journal,
        traits: ModelTraits,
        first: TrialCall,
    ) -> None:
        self.scope = scope
        self.function = function
        self.closure = closure
        self.journal = journal
        self.traits = traits
        self._before_first = first.before
        self._first_order = first.order_of_use
        self.late: dict[int, Tensor] = {}
        """The tensors that must join the closure, because a call after the first has met them."""
        self._weights: WeakValueDictionary[int, Tensor] = WeakValueDictionary()
        """The parameters and the like that the forward pass has met without a substitute."""

    def run(
        self,
        call: ModelCall,
        cuts: GraphCuts | None = None,
        notes: CallNotes | None = None,
        entry: JournalEntry | None = None,
    ) -> CallOutcome:
        """Call the model.

        Args:
            call: The arguments.
            cuts: Where to note the values that leave the graph.
            notes: Where to note what the call changes, if it belongs to the forward pass.
            entry: Without `notes`, the call that this one repeats. By default that is the first.
        """
        t, y, arrays, _ = call
        if self.scope.guard is not None and self._needs_guard(y, cuts, notes):
            y = y - self.scope.guard
        table = self.closure.substitutes_from(arrays)
        replaced: dict[int, Tensor] = {}
        strangers: list[Tensor] = []

        def meet(tensor: Tensor) -> Tensor:
            if is_lazy(tensor):
                return tensor
            substitute = self._usable_copy(tensor, in_forward_pass=notes is not None)
            if substitute is None and self._has_replaced_a_weight(tensor):
                substitute = self._substitute_by_order(tensor, call, entry, replaced)
            if substitute is not None:
                return table.setdefault(id(tensor), substitute)
            if self._note_outsider(tensor, y, notes):
                strangers.append(tensor)
                replaced.setdefault(id(tensor), tensor)
            return tensor

        on_generator = None if notes is None else notes.meet_generator
        interceptor = ModelInterceptor(table, (t, y, *arrays), meet, cuts, on_generator)
        # `meet` shares this dict, since a reference to the interceptor would make a cycle.
        interceptor.replaced = replaced
        versions = (_internals.version_of(t), _internals.version_of(y))
        arguments = (t, y, *arrays[: self.closure.parameter_count])
        with self.scope.autocasting():
            if self.journal.eventful and notes is None:
                before = self._before_first if entry is None else entry.before
                with self.journal.replaying(before, table):
                    value = interceptor.run(self.function, arguments)
            else:
                value = interceptor.run(self.function, arguments)
        if versions != (_internals.version_of(t), _internals.version_of(y)):
            raise ValueError(WRITES_TO_ARGUMENT)
        if any(map(interceptor.has_rewritten, arrays)):
            raise ValueError(WRITES_TO_GRAPH)
        if self.traits.reuses_buffer:
            value = value.clone()
        return CallOutcome(value, y, interceptor, strangers)

    def _needs_guard(self, y: Tensor, cuts: GraphCuts | None, notes: CallNotes | None) -> bool:
        """Whether the guard has to be subtracted from the state, which gives that a graph too."""
        if y.requires_grad:
            return notes is not None and not self.scope.guards_leaves
        return notes is not None or cuts is not None

    def _usable_copy(self, tensor: Tensor, in_forward_pass: bool) -> Tensor | None:
        """A plain tensor with the values of one that cannot be used as it is, or else None."""
        if is_wrapped(tensor):
            if self.scope.transformed and in_forward_pass and not _internals.under_transforms():
                self.late[id(tensor)] = tensor
                return sample_of(tensor)
        elif tensor.is_inference():
            return tensor.clone()
        elif self.scope.in_forward_mode and in_forward_pass and has_tangent(tensor):
            self.late[id(tensor)] = tensor
        return None

    def _is_weight(self, tensor: Tensor) -> bool:
        """Whether a tensor predates the solve and requires grad, or is a frozen parameter."""
        if _is_of_running_transform(tensor):
            return False
        if tensor.requires_grad:
            return self.closure.predates_solve(tensor)
        return isinstance(tensor, torch.nn.Parameter)

    def _has_replaced_a_weight(self, tensor: Tensor) -> bool:
        """Whether a tensor is a weight that the forward pass, which is over, never met."""
        if self.scope.phase == "forward" or not self._is_weight(tensor):
            return False
        return id(tensor) not in self._weights and not self.journal.knows(tensor)

    def _note_outsider(self, tensor: Tensor, y: Tensor, notes: CallNotes | None) -> bool:
        """Note a tensor from outside that is used as it is. Return whether it is a stranger."""
        if _is_of_running_transform(tensor):
            return False
        is_weight = self._is_weight(tensor)
        if is_weight and self.scope.phase == "forward":
            self._weights[id(tensor)] = tensor
        if notes is not None:
            if tensor.requires_grad and not is_weight:
                self.journal.carries_over |= _was_computed_before(tensor, y)
            elif not (tensor.requires_grad or is_wrapped(tensor)):
                notes.meet_tensor(tensor)
        return is_weight and tensor.requires_grad

    def _substitute_by_order(
        self,
        tensor: Tensor,
        call: ModelCall,
        entry: JournalEntry | None,
        replaced: dict[int, Tensor],
    ) -> Tensor:
        """The substitute for the tensor that the forward pass used at this point, if it fits.

        By the backward pass, `functional_call` has put other tensors back in a module.
        """
        if entry is None and self.journal.branches:
            if call.time is None:
                raise RuntimeError("A model that branches has to be called on one state at a time.")
            entry = self.journal.recall(call.time, call.y)
        table = self.closure.substitutes_from(call.arrays)
        for key in self._first_order if entry is None else entry.order_of_use:
            if key not in table:
                continue
            is_used_already = id(call.arrays[self.closure.positions[key]]) in replaced
            if not is_used_already:
                if table[key].shape == tensor.shape:
                    return table[key]
                break
        if tensor.requires_grad and self.scope.grad_enabled and torch.is_grad_enabled():
            raise ValueError(HIDDEN_TENSOR)
        return tensor.detach()


def _is_of_running_transform(tensor: Tensor) -> bool:
    """Whether a tensor belongs to a transform that is active here, and follows it by itself."""
    return is_wrapped(tensor) and _internals.under_transforms()


def _was_computed_before(tensor: Tensor, other: Tensor) -> bool:
    """Whether both tensors have nodes, and that of the first is the older."""
    if tensor.grad_fn is None or other.grad_fn is None:
        return False
    return _internals.serial_number(tensor.grad_fn) < _internals.serial_number(other.grad_fn)
