"""A solve as a function of PyTorch's."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from rkadjoint.backend import Array, Arrays, Captured, Registration
from rkadjoint_torch import _function, _transforms
from rkadjoint_torch._lockstep.ensemble import in_lockstep
from rkadjoint_torch._model import pure, scope
from rkadjoint_torch._recorder.operators import capture_operators
from rkadjoint_torch._weak import held


class TorchRegistration(Registration):
    def __set_name__(self, owner: type, name: str) -> None:
        self._adapter_type = owner

    @cached_property
    def _adapter(self) -> Any:
        return self._adapter_type()

    def hold(self, f: Any) -> Any:
        return held(f)

    def attempt(self, act: Callable[[], Any], differentiates: bool) -> Any:
        return scope.attempt(act, differentiates)

    def capture(self, function: Callable[..., Array], arguments: Arrays, compile: bool) -> Captured:
        traced = capture_operators(self._adapter, function, arguments) if compile else None
        return traced or pure.capture(function, arguments)

    def sample(self, array: Array) -> Array:
        if not _transforms.is_wrapped(array):
            return array
        return _transforms.outside_transforms(lambda: _transforms.sample_of(array))

    @contextmanager
    def aside(self) -> Iterator[None]:
        # PyTorch has no public way to ask which mode is on.
        mode = torch.overrides._get_current_function_mode()
        if not type(mode).__module__.startswith(f"{__package__}."):
            yield
            return
        mode.__exit__(None, None, None)
        try:
            yield
        finally:
            mode.__enter__()

    def native_engine(self, optional: bool) -> Any:
        # LLVM is loaded when it is first needed.
        from rkadjoint_torch._recorder.engine import TorchEngine

        return TorchEngine(self._adapter, optional)

    def apply(self, operation: Any, operands: Arrays, compile: bool) -> Arrays:
        if not operation.differentiable_results:
            operands = tuple(
                x.detach() if torch.is_tensor(x) and not _transforms.is_wrapped(x) else x
                for x in operands
            )
        models = tuple(running.models) if (running := scope.current()) else ()
        return _function.apply(in_lockstep(operation), operands, models)

    @contextmanager
    def running(self, on_a_worker: bool = False) -> Iterator[None]:
        if on_a_worker:
            # OpenMP's limit belongs to the thread, and PyTorch resets it at its first use there.
            torch.get_num_threads()
            threadpool_limits(1, "openmp")
        with torch.inference_mode(False), torch.no_grad(), scope.without_autocast():
            yield
