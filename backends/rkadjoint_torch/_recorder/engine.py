"""The native engine for PyTorch: which models it is offered, and how they are called for it."""

from collections.abc import Hashable, Iterable
from contextlib import nullcontext
from copy import copy
from inspect import unwrap
from types import MethodType
from typing import Any
from weakref import WeakKeyDictionary, WeakSet, ref

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.parameter import is_lazy

from rkadjoint.backend import Adapter, Arrays, Captured, CaptureRequest, NotNative
from rkadjoint_native import NativeEngine, Recorded, Trace, record_any_paths
from rkadjoint_torch import _internals, policy
from rkadjoint_torch._graphs.nodes import edge_of, upstream
from rkadjoint_torch._interception import Interceptor, TorchCall
from rkadjoint_torch._model.closure import differentiated_anchor
from rkadjoint_torch._recorder.first_call import first_call, uncompiled
from rkadjoint_torch._recorder.ledger import Ledger
from rkadjoint_torch._recorder.recording import TorchRecording
from rkadjoint_torch._recorder.refusals import KEEPS_STATE, UNDER_AUTOCAST, why_not_recordable
from rkadjoint_torch._transforms import (
    is_wrapped,
    outside_checkpoints,
    outside_transforms,
    sample_of,
)
from rkadjoint_torch._weak import WeakCall

TOO_LARGE = "the framework is quicker for tensors this large."

_CONVOLUTIONS = (torch.nn.Conv1d, torch.nn.Conv2d, torch.nn.Conv3d)

_set_up: WeakSet[Any] = WeakSet()
"""The owners of the models that have had their first call."""
_declined: WeakKeyDictionary[Any, dict[Hashable, NotNative]] = WeakKeyDictionary()
"""Why each model was left to the framework, by the circumstances. It is not tried again in them."""


class TorchEngine(NativeEngine):
    """The native engine for one call on tensors. It remembers which models it has declined."""

    def __init__(self, host: Adapter, optional: bool) -> None:
        self.recorder = TorchRecorder(host)
        super().__init__(host, self.recorder, optional)
        self.host = host
        self.optional = optional
        self.work_per_operation = policy.WORK_PER_OPERATION

    def take_on(self, request: CaptureRequest) -> Captured:
        _require_plain_call(request.arguments)
        owners = [_owner(function) for function in request.functions]
        if not self.optional:
            return self._record(request, owners)
        modules = [part for x in owners if isinstance(x, Module) for part in x.modules()]
        self.recorder.members = request.members * _internals.mapped_members()
        circumstances = (
            *[(x.shape, x.dtype) for x in request.arguments],
            *[module.training for module in modules],
            *map(id, owners[1:]),
            request.lanes,
            self.recorder.members,
            _internals.under_transforms(),
        )
        declined = _declined.setdefault(owners[0], {}) if owners else {}
        if circumstances in declined:
            raise copy(declined[circumstances])
        _decline_evident_cases(request.arguments, modules)
        try:
            return self._record(request, owners)
        except NotNative as refusal:
            # One with a cause comes from an error of the user's, who may mend that.
            if refusal.__cause__ is None:
                # A copy has no traceback, which would keep the model alive.
                declined[circumstances] = copy(refusal)
            raise

    def _record(self, request: CaptureRequest, owners: list[Any]) -> Captured:
        """Let a new model set itself up, then record it on plain samples of its arguments."""
        transformed = _internals.under_transforms()
        # Under a transform, what a model caches while it is recorded would lose its derivative.
        if transformed or not all(owner in _set_up for owner in owners):
            with_graphs = torch.enable_grad() if request.differentiates else nullcontext()
            with with_graphs, outside_checkpoints():
                first_call(self.host, request.build(), _as_differentiated(request))
            _set_up.update(owners)

        def on_samples() -> Captured:
            samples = tuple(map(sample_of, request.arguments))
            return NativeEngine.take_on(self, request._replace(arguments=samples))

        with uncompiled(), torch.inference_mode(False), outside_checkpoints():
            captured = outside_transforms(on_samples) if transformed else on_samples()
        originals = {key: tensor for key, (_, tensor) in self.recorder.originals.items()}
        if request.differentiates and _has_cached_from_parameters(request, originals.values()):
            raise NotNative(KEEPS_STATE)
        return captured._replace(
            arrays=tuple(originals.get(id(x), x) for x in captured.arrays),
            # A tensor that has no derivative today must not be frozen without one.
            reusable=captured.reusable and not self.recorder.reads_outside,
        )


def _as_differentiated(request: CaptureRequest) -> Arrays:
    """The arguments, with a graph for what a model caches from parameters of `sensitivities`."""
    if not request.differentiates:
        return request.arguments
    t, y, *parameters = request.arguments
    return t, y, *(x if is_wrapped(x) else differentiated_anchor(x) for x in parameters)


def _has_cached_from_parameters(request: CaptureRequest, closed_over: Iterable[Tensor]) -> bool:
    """Whether a closed-over tensor was computed from an argument that is differentiated."""
    sources = {edge for tensor in closed_over for edge in upstream(tensor)}
    if not sources:
        return False
    return any(x.requires_grad and edge_of(x) in sources for x in _as_differentiated(request))


def _owner(function: Any) -> Any:
    """The object that holds a model's state; or a new one, if that cannot be remembered."""
    owner = unwrap(function)
    if isinstance(owner, WeakCall):
        owner = owner.module()
    if isinstance(owner, MethodType):
        owner = owner.__self__
    try:
        hash(ref(owner))
    except TypeError:
        return lambda: None
    return owner


def _require_plain_call(arguments: Arrays) -> None:
    """Refuse a call under settings, or on tensors, that machine code knows nothing of."""
    if torch.is_autocast_enabled("cpu"):
        raise NotNative(UNDER_AUTOCAST)
    if torch.jit.is_tracing() or torch.compiler.is_compiling():  # type: ignore[attr-defined]
        raise NotNative("PyTorch is tracing the call.")
    for argument in arguments:
        if reason := why_not_recordable(argument):
            raise NotNative(reason)


def _decline_evident_cases(arguments: Arrays, modules: list[Module]) -> None:
    """Leave a model to the framework, if a reason for that shows without a call of it."""
    if any(module.training and _is_impure_in_training(module) for module in modules):
        raise NotNative("it has dropout or batch norm in training.")
    parameters = [x for module in modules for x in module.parameters(recurse=False)]
    numbers = sum(x.numel() for x in (*arguments, *parameters) if not is_lazy(x))
    convolves = any(isinstance(module, _CONVOLUTIONS) for module in modules)
    if numbers > (policy.MOST_CONVOLVED if convolves else policy.MOST_NUMBERS):
        raise NotNative(TOO_LARGE)


def _is_impure_in_training(module: Module) -> bool:
    if isinstance(module, (torch.nn.Dropout, torch.nn.Dropout2d)):
        return module.p > 0
    return isinstance(module, (torch.nn.BatchNorm1d, torch.nn.BatchNorm2d))


class _OnSamples(Interceptor):
    """Puts plain tensors in the place of a transform's, as a recording does."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return TorchCall(func, args, kwargs if kwargs else {}).mapped(_unwrapped).make()


def _unwrapped(tensor: Tensor) -> Tensor:
    return sample_of(tensor) if is_wrapped(tensor) else tensor


class TorchRecorder:
    """The native engine's `Recorder` for PyTorch.

    Attributes:
        originals: Each closed-over tensor by the id of its sample, with that sample.
        reads_outside: Whether a model used a floating-point tensor that it did not make.
        members: How many members the framework could run together, if it has the choice.
    """

    def __init__(self, adapter: Adapter) -> None:
        self._adapter = adapter
        self.originals: dict[int, tuple[Tensor, Tensor]] = {}
        self.reads_outside = False
        self.members = 1

    def call(self, subject: CaptureRequest, arguments: Arrays) -> Any:
        try:
            # The engine also makes such calls after the solve, to check a new recording.
            with uncompiled(), outside_checkpoints(), torch.enable_grad(), _OnSamples():
                value = subject.build()(*(x.clone() for x in arguments))
        except Exception as error:
            raise NotNative(f"it raises {error!r}.") from error
        return _unwrapped(value).numpy(force=True)

    def record(self, subject: CaptureRequest, arguments: Arrays) -> Recorded:
        # All that a model could write to is in reach, so a piece's writes are put back.
        return record_any_paths(
            lambda: self._record_once(subject, arguments), subject.build, lambda _: False
        )

    def _record_once(self, subject: CaptureRequest, arguments: Arrays) -> Recorded:
        trace = Trace(self._adapter, arguments, subject.dtype)
        ledger = Ledger(trace, subject.dtype)
        recording = TorchRecording(ledger, subject.build(), arguments)
        try:
            recorded = trace.record(recording.run)
        finally:
            recording.settle_leftovers()
        # Only the native engine locates a jump, so speed must not decide for a model with one.
        if self._ensemble_is_quicker_in_pytorch(recorded) and not NativeEngine.has_jump(recorded):
            raise NotNative(TOO_LARGE)
        self.originals |= ledger.originals
        self.reads_outside |= ledger.reads_outside
        return recorded

    def _ensemble_is_quicker_in_pytorch(self, recorded: Recorded) -> bool:
        if self.members == 1:
            return False
        tape = recorded.tape
        operations = len(tape.entries) + policy.ENSEMBLE_SOLVER_OPERATIONS
        work = tape.work - tape.bulk + (tape.bulk + tape.matrix_terms) // policy.ARRAY_SPEEDUP
        return self.members * work > policy.ENSEMBLE_WORK_PER_OPERATION * operations
