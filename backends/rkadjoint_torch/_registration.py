"""How a solve becomes a function of PyTorch's: capturing the model, and applying the operation."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from rkadjoint.backend import (
    Adapter,
    Array,
    Arrays,
    Captured,
    CaptureRequest,
    Engine,
    Operation,
    Registration,
)
from rkadjoint_torch import _function, _interception
from rkadjoint_torch._lockstep.ensemble import in_lockstep
from rkadjoint_torch._model import scope
from rkadjoint_torch._model.autocast import without_autocast
from rkadjoint_torch._model.pure import capture_eagerly
from rkadjoint_torch._recorder.operators import capture_operators
from rkadjoint_torch._sketch import SketchedOnce
from rkadjoint_torch._transforms import is_wrapped, outside_transforms, sample_of
from rkadjoint_torch._weak import held


class TorchRegistration(Registration):
    """The registration for PyTorch. It is an attribute of an adapter's class."""

    def __set_name__(self, owner: type[Adapter], name: str) -> None:
        self._adapter_class = owner

    @cached_property
    def _adapter(self) -> Adapter:
        return self._adapter_class()

    def hold(self, f: Any) -> Any:
        return held(f)

    def attempt(self, act: Callable[[], Any], differentiates: bool) -> Any:
        return scope.attempt(act, is_sensitivities=differentiates)

    def capture(self, function: Callable[..., Array], arguments: Arrays, compile: bool) -> Captured:
        if compile:
            traced = capture_operators(self._adapter, function, arguments)
            if traced is not None:
                return traced
        return capture_eagerly(function, arguments)

    def capture_subject(self, subject: CaptureRequest) -> Captured:
        if not subject.is_rate:
            return super().capture_subject(subject)
        function = SketchedOnce(subject.build())
        captured = self.capture(function, subject.arguments, subject.compile)
        return captured._replace(discontinuities=function.discontinuities)

    def sample(self, array: Array) -> Array:
        if not is_wrapped(array):
            return array
        return outside_transforms(lambda: sample_of(array))

    def aside(self) -> AbstractContextManager[None]:
        return _interception.aside()

    def native_engine(self, optional: bool) -> Engine:
        # This import loads LLVM, which a solve on PyTorch's own engine does without.
        from rkadjoint_torch._recorder.engine import TorchEngine

        return TorchEngine(self._adapter, optional)

    def apply(self, operation: Operation, operands: Arrays, compile: bool) -> Arrays:
        if not operation.differentiable_results:
            operands = tuple(map(_without_graph, operands))
        running = scope.current_scope()
        models = () if running is None else tuple(running.models)
        return _function.apply(in_lockstep(operation), operands, models)

    @contextmanager
    def running(self, on_a_worker: bool = False) -> Iterator[None]:
        if on_a_worker:
            # OpenMP's limit belongs to the thread, and PyTorch resets it at its first use there.
            torch.get_num_threads()
            threadpool_limits(1, "openmp")
        with torch.inference_mode(False), torch.no_grad(), without_autocast():
            yield


def _without_graph(operand: Any) -> Any:
    """Detach a plain tensor. A transform's stays as it is, so that its derivative is refused."""
    if isinstance(operand, torch.Tensor) and not is_wrapped(operand):
        return operand.detach()
    return operand
