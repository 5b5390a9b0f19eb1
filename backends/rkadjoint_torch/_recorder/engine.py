"""The native engine for PyTorch: which models it is offered, and how they are called for it."""

from collections.abc import Hashable, Iterable
from contextlib import nullcontext
from inspect import unwrap
from types import MethodType
from typing import Any
from weakref import WeakKeyDictionary, WeakSet, ref

import torch
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode

from rkadjoint.backend import Adapter, Arrays, Captured, CaptureRequest, NotNative
from rkadjoint_native import NativeEngine, Recorded, Trace
from rkadjoint_torch import _graphs
from rkadjoint_torch._model.closure import differentiated, upstream
from rkadjoint_torch._recorder.first_call import first_call
from rkadjoint_torch._recorder.recording import Recording
from rkadjoint_torch._recorder.stand_ins import map_tensors
from rkadjoint_torch._recorder.tensors import (
    KEEPS_STATE,
    mapped_members,
    oddity,
    uncompiled,
)
from rkadjoint_torch._transforms import (
    is_wrapped,
    outside_checkpoints,
    outside_transforms,
    sample_of,
    under_transforms,
)
from rkadjoint_torch._weak import WeakCall

MOST_NUMBERS = 125_000
"""With more in its state or its parameters, a model is left to the framework without a call."""
TOO_LARGE = "the framework is quicker for tensors this large."

ENSEMBLE_WORK_PER_OPERATION = 30_000
"""Machine code gets through this many numbers while the framework starts one operation for all
the members of an ensemble."""
SOLVER_OPERATIONS = 20
"""What the framework's ensemble adds to those of `f` at each stage."""

_set_up: WeakSet[Any] = WeakSet()
"""The models that have had their first call."""
_declined: WeakKeyDictionary[Any, dict[Hashable, str]] = WeakKeyDictionary()
"""Why each model was left to the framework, by the circumstances. It is not tried again in them."""


class TorchEngine(NativeEngine):
    work_per_operation = 25_000

    def __init__(self, host: Adapter, optional: bool) -> None:
        self.recorder = _Recorder(host)
        super().__init__(host, self.recorder, optional)
        self.host, self.optional = host, optional

    def capture(self, subject: CaptureRequest) -> Captured:
        _require_ordinary(subject.arguments)
        owners = [_owner(function) for function in subject.functions]
        if not self.optional:
            return self._capture(subject, owners)
        modules = [m for x in owners if isinstance(x, torch.nn.Module) for m in x.modules()]
        members = subject.members * mapped_members()
        circumstances = (
            *[(x.shape, x.dtype) for x in subject.arguments],
            *[module.training for module in modules],
            *map(id, owners[1:]),
            subject.lanes,
            members,
            under_transforms(),
        )
        declined = _refusals_of(owners)
        if reason := declined.get(circumstances) or _evident_reason(subject.arguments, modules):
            raise NotNative(reason)
        try:
            self.recorder.members = members
            return self._capture(subject, owners)
        except NotNative as error:
            if error.__cause__ is None:
                declined[circumstances] = error.reason
            raise

    def _capture(self, subject: CaptureRequest, owners: list[Any]) -> Captured:
        # Under a transform, what a model caches while it is recorded would lose its derivative.
        if under_transforms() or not all(owner in _set_up for owner in owners):
            graphs = torch.enable_grad() if subject.differentiates else nullcontext()
            with graphs, outside_checkpoints():
                first_call(self.host, subject.build(), _as_differentiated(subject))
            _set_up.update(owners)

        def on_samples() -> Captured:
            arguments = tuple(map(sample_of, subject.arguments))
            return super(TorchEngine, self).capture(subject._replace(arguments=arguments))

        with uncompiled(), torch.inference_mode(False), outside_checkpoints():
            captured = outside_transforms(on_samples) if under_transforms() else on_samples()
        originals = self.recorder.originals
        if subject.differentiates and _has_cached_from_parameters(subject, originals.values()):
            raise NotNative(KEEPS_STATE)
        return captured._replace(
            arrays=tuple(originals[id(x)][1] if id(x) in originals else x for x in captured.arrays),
            # A tensor that has no derivative today must not be frozen without one.
            reusable=captured.reusable and not self.recorder.reads_outside,
        )


def _as_differentiated(subject: CaptureRequest) -> Arrays:
    """Its arguments. What a model caches from the parameters of `sensitivities` needs a graph."""
    if not subject.differentiates:
        return subject.arguments
    t, y, *parameters = subject.arguments
    return t, y, *(x if is_wrapped(x) else differentiated(x) for x in parameters)


def _has_cached_from_parameters(subject: CaptureRequest, closed_over: Iterable[Arrays]) -> bool:
    sources = {edge for _, tensor in closed_over for edge in upstream(tensor)}
    return bool(sources) and any(
        x.requires_grad and _graphs.edge_of(x) in sources for x in _as_differentiated(subject)
    )


def _owner(function: Any) -> Any:
    """The object that holds a model's state; or a new one, if that cannot be remembered."""
    owner = unwrap(function)
    owner = owner.module() if isinstance(owner, WeakCall) else owner
    if isinstance(owner, MethodType):
        owner = owner.__self__
    try:
        hash(ref(owner))
    except TypeError:
        return lambda: None
    return owner


def _refusals_of(owners: list[Any]) -> dict[Hashable, str]:
    return _declined.setdefault(owners[0], {}) if owners else {}


def _require_ordinary(arguments: Arrays) -> None:
    if torch.is_autocast_enabled("cpu"):
        raise NotNative("it runs under autocast.")
    if torch.jit.is_tracing() or torch.compiler.is_compiling():  # type: ignore[attr-defined]
        raise NotNative("PyTorch is tracing the call.")
    for argument in arguments:
        if reason := oddity(argument):
            raise NotNative(reason)


def _evident_reason(arguments: Arrays, modules: list[torch.nn.Module]) -> str | None:
    """For leaving a model to the framework, as far as that shows without a call of it."""
    if any(module.training and _is_impure_in_training(module) for module in modules):
        return "it has dropout or batch norm in training."
    parameters = [x for module in modules for x in module.parameters(False) if not is_lazy(x)]
    return TOO_LARGE if sum(x.numel() for x in (*arguments, *parameters)) > MOST_NUMBERS else None


def _is_impure_in_training(module: torch.nn.Module) -> bool:
    drops = isinstance(module, torch.nn.Dropout | torch.nn.Dropout2d) and module.p > 0
    return drops or isinstance(module, torch.nn.BatchNorm1d | torch.nn.BatchNorm2d)


class _OnSamples(TorchFunctionMode):
    """Puts plain tensors in the place of a transform's, as a recording does."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, options = map_tensors(_unwrapped, (args, kwargs or {}))
        return func(*args, **options)


def _unwrapped(tensor: torch.Tensor) -> torch.Tensor:
    return sample_of(tensor) if is_wrapped(tensor) else tensor


class _Recorder:
    def __init__(self, adapter: Adapter) -> None:
        self._adapter = adapter
        self.originals: dict[int, tuple[torch.Tensor, torch.Tensor]] = {}
        """Each sample of a closed-over tensor, and that tensor, by the id of the sample."""
        self.reads_outside = False
        self.members = 1
        """How many the framework could run together, if it has the choice."""

    def call(self, subject: CaptureRequest, arguments: Arrays) -> Any:
        try:
            with torch.enable_grad(), _OnSamples():
                value = subject.build()(*(x.clone() for x in arguments))
        except Exception as error:
            raise NotNative(f"it raises {error!r}.") from error
        return _unwrapped(value).numpy(force=True)

    def record(self, subject: CaptureRequest, arguments: Arrays) -> Recorded:
        trace = Trace(self._adapter, arguments, subject.dtype)
        recording = Recording(trace, subject.build(), arguments)
        try:
            recorded = trace.record(recording.run)
        finally:
            recording.settle_leftovers()
        operations = len(recorded.tape.entries) + SOLVER_OPERATIONS
        if (
            self.members > 1
            and self.members * recorded.tape.work > ENSEMBLE_WORK_PER_OPERATION * operations
        ):
            raise NotNative(TOO_LARGE)
        self.originals |= recording.originals
        self.reads_outside |= recording.reads_outside
        return recorded
