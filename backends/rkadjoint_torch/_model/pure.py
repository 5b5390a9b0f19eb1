"""A user's function as a pure function of its arguments and of what it closes over."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from rkadjoint.backend import Arrays, Captured
from rkadjoint_torch import _graphs
from rkadjoint_torch._model import curvature
from rkadjoint_torch._model import scope as scopes
from rkadjoint_torch._model.closure import Closure, upstream
from rkadjoint_torch._model.cuts import CUT_GRAPH, DETACHED_READ, LOST_GRADIENT, Cuts, is_inexact
from rkadjoint_torch._model.journal import NOTHING, Entry, Journal, Notes
from rkadjoint_torch._model.trial import WRITES_TO_ARGUMENT, Prober, Trial
from rkadjoint_torch._model.watch import Watch
from rkadjoint_torch._model.witnesses import CHANGED, Witnesses, differs
from rkadjoint_torch._transforms import (
    has_tangent,
    is_wrapped,
    outside_transforms,
    same_memory,
    sample_of,
    under_transforms,
)

NOT_A_FUNCTION = (
    "The model is random or stateful in a way that cannot be repeated: two calls with the same "
    "arguments need not agree, so it has no gradient. Draw noise with PyTorch's generators, or "
    "beforehand, and keep statistics in tensors."
)
RANDOM_MEMBERS = (
    "The model is random or keeps statistics, and under batch or vmap the backward pass cannot "
    "repeat each member's calls. Put the members in one state, or put the model in eval mode."
)
WRITES_TO_GRAPH = (
    "The model writes into a tensor that it did not make and that has a gradient, such as a matrix "
    "that an earlier solve filled. Make that tensor afresh in each call, with torch.zeros or clone."
)
HIDDEN_TENSOR = (
    "The model uses a tensor that requires grad where rkadjoint cannot follow it: in TorchScript "
    "or a custom autograd.Function under vmap or with hooks, or through a name that has been "
    "rebound since the forward pass. Pass it in params."
)


def capture(function: Callable[..., Tensor], arguments: Arrays) -> Captured:
    scope = scopes.current() or scopes.Scope(is_sensitivities=True)
    if scope.earlier is not None:
        return next(scope.earlier).captured()
    scope.phase = "trial"
    try:
        with torch.inference_mode(False), torch.set_grad_enabled(scope.grad_enabled):
            if scope.transformed:
                model = outside_transforms(lambda: Model(scope, function, arguments))
            else:
                model = Model(scope, function, arguments)
    finally:
        scope.phase = "between"
    scope.models.append(model)
    return model.captured()


def _time_of(t: Tensor, y: Tensor) -> float | None:
    """None for a batch of calls, or while the call is being compiled."""
    try:
        return None if is_wrapped(y) else t.item()
    except RuntimeError:
        return None


class _Call(NamedTuple):
    t: Tensor
    y: Tensor
    arrays: Arrays
    time: float | None


class _Ran(NamedTuple):
    value: Tensor
    y: Tensor
    """As the model saw it."""
    watch: Watch
    strangers: list[Tensor]
    """What it met that requires grad, is older than the solve, and has no stand-in."""


_AS_IT_IS = nullcontext()


class Model:
    """Calling it makes a call of the forward pass while that lasts, and else repeats one."""

    def __init__(self, scope: scopes.Scope, function: Callable[..., Tensor], given: Arrays) -> None:
        self.scope, self.function = scope, function
        self.closure = closure = Closure(given[2:], scope.is_sensitivities)
        self.journal = Journal(given[1].device)
        self.late: dict[int, Tensor] = {}
        """The closed-over tensors that the forward pass has met since the first call."""
        self.weights: WeakValueDictionary[int, Tensor] = WeakValueDictionary()
        """Those that it has met without a stand-in."""
        self.waiting = self.warned = self.was_compared = False
        self.harmless: set[tuple[Any, ...]] = set()
        """The `Cuts.numbers` of the calls whose cuts were found not to matter."""
        self.witnesses = Witnesses()
        self.prober = Prober(scope, closure, self.journal)
        self.first = self._try_out(*given[:2])
        self.grafts = self.prober.hides
        """Whether its graph reaches closed-over tensors other than through their stand-ins."""
        self.first_time, self.waiting = _time_of(*self.first[:2]), True

    def _try_out(self, t: Tensor, y: Tensor) -> Trial:
        prober, function = self.prober, self.function
        scouted = prober.scout(function, t, y) if self.scope.transformed else NOTHING
        try:
            first = prober.run(function, t, y)
        except RuntimeError:
            if not prober.differentiates or self.scope.may_differentiate:
                raise
            first = prober.run(_with_grad_enabled(function), t, y)
        if scouted is not NOTHING and first.before is not NOTHING:
            self.journal.rewind(first.before, first.before)
            self.journal.rewind(scouted, first.before)
            first = prober.run(function, t, y)
        if prober.differentiates:
            self.function = _with_grad_enabled(function)
        return first

    def captured(self) -> Captured:
        closure, is_pure = self.closure, not self.journal.eventful
        if self.late:
            outside_transforms(lambda: [closure.take(x, True) for x in self.late.values()])
        self.late = {}
        # What a model was given as computed, it may compute for itself by the backward pass, as
        # after `parametrize.cached`.
        caches = any(x.grad_fn for x in closure.tensors[closure.arity :])
        return Captured(
            self,
            tuple(closure.operands[closure.arity :]),
            tuple(self.first.value.shape),
            self.prober.footprint or 1,
            None if is_pure or self.first_time is not None else NOT_A_FUNCTION,
            again=None if is_pure else self.again,
            fleeting=caches,
        )

    def __call__(self, t: Tensor, y: Tensor, *arrays: Tensor) -> Tensor:
        scope = self.scope
        if not scope.may_differentiate and not self.waiting:
            return self._plainly(t, y, arrays)
        call = _Call(t, y, arrays, _time_of(t, y))
        if scope.phase != "forward":
            return self._repeat(call)
        value = self._repeat(call) if call.time is None else self._forward(call, call.time)
        if scope.guard is not None and not scope.is_sensitivities:
            self.witnesses.note(value, t, y, *arrays)
        return value

    def _forward(self, call: _Call, time: float) -> Tensor:
        if self.waiting:
            self.waiting = False
            if self._is_first(call) and (self.first.has_whole_graph or self.scope.guard is None):
                self.journal.add(time, call.y, self.first.before, self.first.order)
                return self._first_value(call)
            self._forget_first()
        return self._compared(call, self._checked(call, Notes(self.journal), None))

    def again(self, t: Tensor, y: Tensor, *arrays: Tensor) -> Tensor:
        return self._repeat(_Call(t, y, arrays, _time_of(t, y)))

    def require_unchanged(self) -> None:
        if not self.journal.eventful:
            with torch.inference_mode(False), torch.no_grad(), scopes.without_autocast():
                self.witnesses.require_same(self.again)

    # The first call

    def _is_first(self, call: _Call) -> bool:
        first, anchors = self.first, self.closure.anchors
        if call.time != self.first_time or call.t.requires_grad or is_wrapped(call.y):
            return False
        pairs = zip(call.arrays, anchors, strict=True)
        return torch.equal(call.y, first.y) and all(same_memory(*pair) for pair in pairs)

    def _first_value(self, call: _Call) -> Tensor:
        first, value = self.first, self.first.value
        if torch.is_grad_enabled() and value.requires_grad:
            pairs = zip((first.y, *self.closure.anchors), (call.y, *call.arrays), strict=False)
            roots, stock = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
            (value,) = _graphs.graft([value], roots, stock)
        else:
            value = value.detach().clone()
        if first.before is NOTHING:
            self.first = first._replace(value=first.value.detach(), has_whole_graph=False)
        return value

    def _forget_first(self) -> None:
        """Undo what it changed, but not what it set up, which a second call leaves alone."""
        first = self.first
        if first.before is not NOTHING:
            notes = Notes(self.journal)
            with torch.no_grad():
                call = _Call(first.t, first.y.detach(), tuple(self.closure.anchors), None)
                self._run(call, None, notes, None)
            second = notes.close()
            self.journal.rewind(second, second)
            self.journal.rewind(first.before, second)
        self.first = first._replace(value=first.value.detach(), has_whole_graph=False)

    def _compared(self, call: _Call, value: Tensor) -> Tensor:
        """Noise that is not PyTorch's shows when the first call is made again."""
        if call.time != self.first_time or self.was_compared or self.scope.guard is None:
            return value
        if self.first.before is NOTHING and self._is_first(call):
            self.was_compared = True
            if differs(value, self.first.value, call.y):
                raise ValueError(NOT_A_FUNCTION if self.scope.phase == "forward" else CHANGED)
        return value

    # Later calls

    def _plainly(self, t: Tensor, y: Tensor, arrays: Arrays) -> Tensor:
        if len(arrays) > self.closure.arity or torch.is_grad_enabled():
            return self._run(_Call(t, y, arrays, None), None, None, None).value
        with self.scope.autocasting():
            value = self.function(t, y, *arrays)
        return value.clone() if self.prober.reuses_buffer else value

    def _repeat(self, call: _Call) -> Tensor:
        journal, entry = self.journal, None
        if call.time is None and (journal.eventful or journal.carries_over or self.grafts):
            if self.first_time is not None or is_wrapped(call.y):
                raise RuntimeError("This model has to be called on one state at a time.")
        elif call.time is not None and journal.eventful and journal.entries:
            if self.scope.has_members and self.scope.phase != "forward":
                raise ValueError(RANDOM_MEMBERS)
            entry = journal.recall(call.time, call.y)
            if entry is journal.entries[0] and self.first.has_whole_graph and self._is_first(call):
                # It may have set the model up, which no later call will do.
                return self._first_value(call)
        hides_graph = call.time is None and torch.is_grad_enabled() and not call.y.requires_grad
        if hides_graph and self.prober.asks_for_graph and is_wrapped(call.y):
            raise RuntimeError("Under vmap this model would skip its hooks.")
        return self._compared(call, self._checked(call, None, entry))

    def _checked(self, given: _Call, notes: Notes | None, entry: Entry | None) -> Tensor:
        """A call whose graph, if it has one, leads to its arguments and has lost nothing.

        With `notes` it belongs to the forward pass, and builds a graph, wanted or not, to see
        where that leads.
        """
        wants_graph, call = torch.is_grad_enabled(), given
        if not (wants_graph or notes or self.journal.carries_over):
            return self._run(call, None, None, entry).value
        if not (wants_graph or notes):
            # What it keeps for a later call must show there that it has lost its gradient.
            leaves = (_graphs.private_leaf(x) if is_inexact(x) else x for x in call.arrays)
            with torch.enable_grad():
                ran = self._run(call._replace(arrays=tuple(leaves)), None, None, entry)
            return ran.value.detach()
        if self.grafts and wants_graph:
            t, y, *arrays = (
                _graphs.private_leaf(x) if x.requires_grad else x
                for x in (call.t, call.y, *call.arrays)
            )
            call = _Call(t, y, tuple(arrays), call.time)
        with torch.enable_grad():
            cuts = None if notes and self.scope.guard is None else Cuts()
            ran = self._run(call, cuts, notes, entry)
            if notes and call.time is not None:
                entry = self.journal.add(call.time, call.y, notes.close(), ran.watch.order)
            if cuts and (cuts.wary or cuts.cuts_autograd):
                self._judge(call, cuts, ran.value, entry)
            hidden = self._hidden(call, ran) if ran.watch.unexplained else {}
            if wants_graph and ran.watch.unexplained:
                curvature.require(
                    ran.value,
                    lambda t, y, *x: self._run(_Call(t, y, x, call.time), None, None, entry).value,
                    (call.t, call.y, *call.arrays),
                    {2 + i: root for i, root in hidden.items()},
                )
        self.grafts |= bool(hidden)
        self.prober.asks_for_graph |= ran.watch.asks_for_graph
        if not wants_graph:
            return ran.value.detach()
        if call is given:
            return self._checked(call, None, entry) if hidden else ran.value
        return self._grafted(ran.value, call, given, hidden)

    def _run(
        self, call: _Call, cuts: Cuts | None, notes: Notes | None, entry: Entry | None
    ) -> _Ran:
        """Without `notes`, it repeats the `entry`."""
        scope, closure, (t, y, arrays, _) = self.scope, self.closure, call
        lacks_guard = not scope.guards_leaves and notes if y.requires_grad else notes or cuts
        if scope.guard is not None and lacks_guard:
            y = y - scope.guard
        table, replaced, strangers = closure.table(arrays), dict[int, Tensor](), list[Tensor]()

        def meet(tensor: Tensor) -> Tensor:
            if is_lazy(tensor):
                return tensor
            if stand_in := self._for_stranger(tensor, notes is not None):
                return table.setdefault(id(tensor), stand_in[0])
            if is_wrapped(tensor) and under_transforms():
                return tensor
            if tensor.requires_grad and not closure.is_older(tensor):
                self.journal.carries_over |= bool(notes) and closure.precedes(tensor, y)
            elif tensor.requires_grad or isinstance(tensor, torch.nn.Parameter):
                if scope.phase == "forward":
                    self.weights[id(tensor)] = tensor
                elif id(tensor) not in self.weights and not self.journal.knows(tensor):
                    successor = self._successor(tensor, call, entry, replaced)
                    return table.setdefault(id(tensor), successor)
                if tensor.requires_grad:
                    strangers.append(replaced.setdefault(id(tensor), tensor))
            if notes and not (tensor.requires_grad or is_wrapped(tensor)):
                notes.meet_tensor(tensor)
            return tensor

        watch = Watch(table, (t, y, *arrays), meet, cuts)
        watch.replaced, watch.on_generator = replaced, notes.meet_generator if notes else None
        versions, before = (t._version, y._version), (entry or self.first).before
        replays = self.journal.eventful and not notes
        with scope.autocasting(), self.journal.replaying(before, table) if replays else _AS_IT_IS:
            value = watch.run(self.function, (t, y, *arrays[: closure.arity]))
        if versions != (t._version, y._version):
            raise ValueError(WRITES_TO_ARGUMENT)
        if any(map(watch.has_rewritten, arrays)):
            raise ValueError(WRITES_TO_GRAPH)
        return _Ran(value.clone() if self.prober.reuses_buffer else value, y, watch, strangers)

    def _for_stranger(self, tensor: Tensor, in_forward_pass: bool) -> tuple[Tensor, ...]:
        """A stand-in, if it cannot be used as it is."""
        scope = self.scope
        if is_wrapped(tensor):
            if scope.transformed and in_forward_pass and not under_transforms():
                self.late[id(tensor)] = tensor
                return (sample_of(tensor),)
        elif tensor.is_inference():
            return (tensor.clone(),)
        elif scope.in_forward_mode and in_forward_pass and has_tangent(tensor):
            self.late[id(tensor)] = tensor
        return ()

    def _successor(
        self, tensor: Tensor, call: _Call, entry: Entry | None, replaced: dict[int, Tensor]
    ) -> Tensor:
        """The stand-in for the tensor that the forward pass used at this point, if it fits.

        By the backward pass, `functional_call` has put other tensors back in a module.
        """
        if entry is None and self.journal.branches:
            if call.time is None:
                raise RuntimeError("A model that branches has to be called on one state at a time.")
            entry = self.journal.recall(call.time, call.y)
        table, positions = self.closure.table(call.arrays), self.closure.positions
        for key in (entry or self.first).order:
            if key in table and id(call.arrays[positions[key]]) not in replaced:
                if table[key].shape == tensor.shape:
                    return table[key]
                break
        if tensor.requires_grad and self.scope.grad_enabled and torch.is_grad_enabled():
            raise ValueError(HIDDEN_TENSOR)
        return tensor.detach()

    # What a call may have lost

    def _judge(self, call: _Call, cuts: Cuts, value: Tensor, entry: Entry | None) -> None:
        if cuts.cuts_autograd:
            raise ValueError(CUT_GRAPH)
        numbers = None if cuts.numbers is None else tuple(cuts.numbers)
        doubts_detached = cuts.found_detached and not self.warned
        if not (cuts.found or doubts_detached) or numbers in self.harmless:
            return

        def follows(spares_detached: bool) -> bool:
            """A branch or a rounding may change the result once, but not at each small step."""
            last = value
            for nudge in (1, 2):
                moved = self._run(call, Cuts(nudge, False, spares_detached), None, entry).value
                if torch.allclose(moved, last, rtol=0, atol=0, equal_nan=True):
                    return False
                last = moved
            return True

        if cuts.found and follows(True):
            raise ValueError(LOST_GRADIENT)
        if doubts_detached and follows(False):
            self.warned = True
            warnings.warn(DETACHED_READ, UserWarning, stacklevel=1)
        if numbers is not None:
            self.harmless.add(numbers)

    def _hidden(self, call: _Call, ran: _Ran) -> dict[int, Tensor]:
        """The tensors that the graph reaches other than through their stand-ins, by position."""
        if is_wrapped(ran.value) or not ran.value.requires_grad:
            return {}
        given = call.t, ran.y, *call.arrays
        strangers = () if self.scope.is_sensitivities else ran.strangers
        _, hidden, others = self.closure.reached(ran.value, given, ran.watch, strangers)
        if others and self.scope.grad_enabled and not self.scope.is_sensitivities:
            if self.scope.phase != "forward":
                raise ValueError(HIDDEN_TENSOR)
            self.late.update((id(x), x) for x in others)
        return hidden

    def _grafted(
        self, value: Tensor, own: _Call, given: _Call, hidden: dict[int, Tensor]
    ) -> Tensor:
        edges = {_graphs.edge_of(root) for root in hidden.values()}
        for i, root in hidden.items():
            tangled = len(edges) > 1 and not edges.isdisjoint(upstream(root))
            if tangled or root._backward_hooks or not same_memory(given.arrays[i], root):
                raise ValueError(HIDDEN_TENSOR)
        pairs = [*zip((own.t, own.y, *own.arrays), (given.t, given.y, *given.arrays), strict=True)]
        pairs += [(root, given.arrays[i]) for i, root in hidden.items()]
        pairs = [pair for pair in pairs if pair[0].requires_grad]
        if not (pairs and value.requires_grad):
            return value
        return _graphs.graft([value], *zip(*pairs, strict=True))[0]


def _with_grad_enabled(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """For a function that calls `torch.autograd.grad` on its state."""

    def wrapped(t: Tensor, y: Tensor, *params: Tensor) -> Tensor:
        recording = torch.is_grad_enabled()
        state = y if recording and y.requires_grad else y.detach().requires_grad_()
        with torch.enable_grad():
            result = function(t, state, *params)
        return result if recording else result.detach()

    return wrapped
