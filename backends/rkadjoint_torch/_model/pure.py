"""A user's function as a pure function of its arguments and of what it closes over.

This file decides what kind of call each one is: the first, which the trial has made already; a
later one of the forward pass, which the journal takes down; or a repeat of one of those.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from rkadjoint.backend import Arrays, Captured
from rkadjoint_torch import _internals
from rkadjoint_torch._graphs.pullbacks import graft
from rkadjoint_torch._model.autocast import without_autocast
from rkadjoint_torch._model.checks import CheckedRunner
from rkadjoint_torch._model.closure import TensorClosure
from rkadjoint_torch._model.journal import NO_CHANGES, Journal
from rkadjoint_torch._model.notes import CallNotes
from rkadjoint_torch._model.runner import ModelCall, ModelRunner
from rkadjoint_torch._model.scope import SolveScope, current_scope
from rkadjoint_torch._model.trial import TrialRunner, with_grad_enabled
from rkadjoint_torch._model.witnesses import CHANGED, Witnesses, differs
from rkadjoint_torch._transforms import is_wrapped, outside_transforms, same_memory

NOT_A_FUNCTION = (
    "The model is random or stateful in a way that cannot be repeated: two calls with the same "
    "arguments need not agree, so it has no gradient. Draw noise with PyTorch's generators, or "
    "beforehand, and keep statistics in tensors."
)
RANDOM_MEMBERS = (
    "The model is random or keeps statistics, and under batch or vmap the backward pass cannot "
    "repeat each member's calls. Put the members in one state, or put the model in eval mode."
)


def capture_eagerly(function: Callable[..., Tensor], arguments: Arrays) -> Captured:
    """Try a function out on a time, a state and parameters, for PyTorch to run at every stage."""
    _internals.require_for_watching_calls()
    scope = current_scope()
    if scope is None:
        scope = SolveScope(is_sensitivities=True)
    if scope.earlier_models is not None:
        return next(scope.earlier_models).captured()
    scope.phase = "trial"
    try:
        with torch.inference_mode(False), torch.set_grad_enabled(scope.grad_enabled):
            if scope.transformed:
                model = outside_transforms(lambda: PureModel(scope, function, arguments))
            else:
                model = PureModel(scope, function, arguments)
    finally:
        scope.phase = "between"
    scope.models.append(model)
    return model.captured()


def _time_of(t: Tensor, y: Tensor) -> float | None:
    """The value of `t`, or None for a batch of calls or while the call is being compiled."""
    try:
        return None if is_wrapped(y) else t.item()
    except RuntimeError:
        return None


class PureModel:
    """A model as a function of `(t, y, *arrays)`, with an array for each position of its closure.

    Calling it makes a call of the forward pass while that lasts, and repeats one afterwards.
    """

    def __init__(
        self, scope: SolveScope, function: Callable[..., Tensor], arguments: Arrays
    ) -> None:
        t, y, *parameters = arguments
        self._scope = scope
        self._closure = TensorClosure(parameters, scope.is_sensitivities)
        self._journal = Journal(y.device)
        trial = TrialRunner(scope, self._closure, self._journal, function)
        self._first = trial.try_out(t, y)
        self._first_time = _time_of(self._first.t, self._first.y)
        self._traits = trial.traits
        if self._traits.differentiates:
            function = with_grad_enabled(function)
        self._runner = ModelRunner(
            scope, function, self._closure, self._journal, self._traits, self._first
        )
        self._checked = CheckedRunner(self._runner)
        self._witnesses = Witnesses()
        self._awaits_first = True
        """Whether the forward pass has yet to make its first call."""
        self._has_compared_first = False

    @property
    def has_late_tensors(self) -> bool:
        """Whether the forward pass met tensors with a gradient that the first call did not use."""
        return bool(self._runner.late)

    def captured(self) -> Captured:
        """The model as the core takes it, with any late tensors added to what it closes over."""
        if self.has_late_tensors:
            outside_transforms(self._take_late_tensors)
        closure = self._closure
        is_pure = not self._journal.eventful
        can_be_repeated = is_pure or self._first_time is not None
        # What a model was given as computed, it may compute for itself by the backward pass, as
        # after `parametrize.cached`.
        closed_over = closure.tensors[closure.parameter_count :]
        may_be_cached = any(x.grad_fn is not None for x in closed_over)
        return Captured(
            function=self,
            arrays=tuple(closure.operands[closure.parameter_count :]),
            shape=tuple(self._first.value.shape),
            footprint=max(self._traits.footprint, 1),
            fault=None if can_be_repeated else NOT_A_FUNCTION,
            again=None if is_pure else self.again,
            fleeting=may_be_cached,
        )

    def _take_late_tensors(self) -> None:
        for tensor in self._runner.late.values():
            self._closure.take(tensor, requires_grad=True)
        self._runner.late.clear()

    def __call__(self, t: Tensor, y: Tensor, *arrays: Tensor) -> Tensor:
        scope = self._scope
        if not scope.may_differentiate and not self._awaits_first:
            return self._plainly(t, y, arrays)
        call = ModelCall(t, y, arrays, _time_of(t, y))
        if scope.phase != "forward":
            return self._repeat(call)
        value = self._repeat(call) if call.time is None else self._forward(call, call.time)
        if scope.guard is not None and not scope.is_sensitivities:
            self._witnesses.note(value, t, y, *arrays)
        return value

    def again(self, t: Tensor, y: Tensor, *arrays: Tensor) -> Tensor:
        """Repeat a call of the forward pass, with what it drew, and leave no trace."""
        return self._repeat(ModelCall(t, y, arrays, _time_of(t, y)))

    def require_unchanged(self) -> None:
        """Raise if the model no longer gives what it gave in the forward pass."""
        if not self._journal.eventful:
            with torch.inference_mode(False), torch.no_grad(), without_autocast():
                self._witnesses.require_same(self.again)

    # The three kinds of call

    def _plainly(self, t: Tensor, y: Tensor, arrays: Arrays) -> Tensor:
        """Make a call of a solve that nothing differentiates, if possible with no interceptor."""
        if len(arrays) > self._closure.parameter_count or torch.is_grad_enabled():
            return self._runner.run(ModelCall(t, y, arrays, None)).value
        with self._scope.autocasting():
            value = self._runner.function(t, y, *arrays)
        return value.clone() if self._traits.reuses_buffer else value

    def _forward(self, call: ModelCall, time: float) -> Tensor:
        """Make a call of the forward pass."""
        if self._awaits_first:
            self._awaits_first = False
            first = self._first
            if self._is_first(call) and (first.has_whole_graph or self._scope.guard is None):
                self._journal.add(time, call.y, first.before, first.order_of_use)
                return self._first_value(call)
            self._forget_first()
        value = self._checked.value(call, notes=CallNotes(self._journal))
        self._compare_with_first(call, value)
        return value

    def _repeat(self, call: ModelCall) -> Tensor:
        """Make a call as the forward pass made it, or as it would have."""
        journal = self._journal
        entry = None
        if call.time is None:
            self._require_batchable(call)
        elif journal.eventful and journal.entries:
            if self._scope.has_members and self._scope.phase != "forward":
                raise ValueError(RANDOM_MEMBERS)
            entry = journal.recall(call.time, call.y)
            if entry is journal.entries[0] and self._first.has_whole_graph and self._is_first(call):
                # That call may have set the model up, which no later one will do.
                return self._first_value(call)
        value = self._checked.value(call, entry=entry)
        self._compare_with_first(call, value)
        return value

    def _require_batchable(self, call: ModelCall) -> None:
        """Raise what makes `vmap`'s caller take a loop instead, if the model needs one."""
        journal = self._journal
        is_batched = is_wrapped(call.y)
        needs_own_calls = journal.eventful or journal.carries_over or self._traits.hides_tensors
        if needs_own_calls and (self._first_time is not None or is_batched):
            raise RuntimeError("This model has to be called on one state at a time.")
        hides_graph = is_batched and torch.is_grad_enabled() and not call.y.requires_grad
        if hides_graph and self._traits.asks_for_graph:
            raise RuntimeError("Under vmap this model would skip its hooks.")

    # The first call

    def _is_first(self, call: ModelCall) -> bool:
        """Whether a call has the arguments that the trial had."""
        if call.time != self._first_time or call.t.requires_grad or is_wrapped(call.y):
            return False
        if not torch.equal(call.y, self._first.y):
            return False
        pairs = zip(call.arrays, self._closure.anchors, strict=True)
        return all(same_memory(array, anchor) for array, anchor in pairs)

    def _first_value(self, call: ModelCall) -> Tensor:
        """The value of the trial, as if this call had computed it."""
        first = self._first
        if torch.is_grad_enabled() and first.value.requires_grad:
            pairs = zip((first.y, *self._closure.anchors), (call.y, *call.arrays), strict=False)
            with_graph = [(root, tensor) for root, tensor in pairs if root.requires_grad]
            roots, onto = zip(*with_graph, strict=True)
            (value,) = graft([first.value], roots, onto)
        else:
            value = first.value.detach().clone()
        if first.before is NO_CHANGES:
            self._first = first.without_graph()
        return value

    def _forget_first(self) -> None:
        """Undo what the trial changed, but not what it set up, which a second call leaves alone."""
        first = self._first
        if first.before is not NO_CHANGES:
            notes = CallNotes(self._journal)
            call = ModelCall(first.t, first.y.detach(), tuple(self._closure.anchors), None)
            with torch.no_grad():
                self._runner.run(call, notes=notes)
            before_second = notes.close()
            self._journal.rewind(before_second, only=before_second)
            self._journal.rewind(first.before, only=before_second)
        self._first = first.without_graph()

    def _compare_with_first(self, call: ModelCall, value: Tensor) -> None:
        """Raise if the first call, made again, gives another value, as with NumPy's noise."""
        if call.time != self._first_time or self._has_compared_first or self._scope.guard is None:
            return
        if self._first.before is NO_CHANGES and self._is_first(call):
            self._has_compared_first = True
            if differs(value, self._first.value, call.y):
                raise ValueError(NOT_A_FUNCTION if self._scope.phase == "forward" else CHANGED)
