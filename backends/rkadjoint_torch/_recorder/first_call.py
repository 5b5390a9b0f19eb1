"""A new model's first call, on real tensors, in which it may set itself up.

What it does once, such as drawing its noise, stands. What it does on every call, such as counting
in a buffer, is undone, and the model is left to the framework.
"""

import gc
import weakref
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode

from rkadjoint.backend import Adapter, Arrays, NotNative
from rkadjoint_torch._model.cuts import writes
from rkadjoint_torch._recorder.stand_ins import tensors_in
from rkadjoint_torch._recorder.tensors import (
    IS_RANDOM,
    KEEPS_STATE,
    WRITES_OUTSIDE,
    oddity,
    uncompiled,
)
from rkadjoint_torch._transforms import (
    has_tangent,
    is_wrapped,
    outside_transforms,
    under_transforms,
)
from rkadjoint_torch._weak import WeakCall, on_new_buffer, reporting

LARGEST_COMPARED = 2**16
"""A larger parameter is not copied to see if a call changes it."""


def first_call(
    adapter: Adapter, function: Callable[..., Any], arguments: Arrays, any_tensors: bool = False
) -> list[torch.Tensor]:
    """The tensors that the model used and did not make.

    Raises `NotNative` if it is no function of its arguments or, unless it may use `any_tensors`,
    if it uses some that the tape cannot hold.
    """
    first = _Call(adapter)
    try:
        first.run(function, arguments)
    except Exception as error:
        first.undo(first)
        if reason := first.reason or first.oddity:
            raise NotNative(reason) from None
        raise NotNative(f"it raises {error!r}.") from error
    last = first
    if first.effects or first.keeps_values:
        last = _Call(adapter)
        try:
            last.run(function, arguments)
        finally:
            last.undo(last)
            first.undo(last)
    reasons = [
        last.reason,
        None if any_tensors else last.oddity,
        *(reason for reason, _ in last.effects.values()),
    ]
    if reason := next(filter(None, reasons), KEEPS_STATE if last.keeps_values else None):
        raise NotNative(reason)
    return last.outside


class _Call(TorchFunctionMode):
    def __init__(self, adapter: Adapter) -> None:
        super().__init__()
        self._to_numpy = adapter.to_numpy
        self.reason: str | None = None
        """Why no recording would do, as far as a call shows."""
        self.oddity: str | None = None
        self.outside: list[torch.Tensor] = []
        self.effects: dict[Any, tuple[str, Callable[[], Any]]] = {}
        """By what was changed: the reason that this gives, and what undoes it."""
        self.keeps_values = False
        """Whether it holds on to something that it computed from `t` or `y`."""
        self._met: dict[int, torch.Tensor] = {}
        self._varying: set[int] = set()
        self._lazy: set[int] = set()
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._generators: dict[Any, torch.Tensor] = {}

    def run(self, function: Callable[..., Any], arguments: Arrays) -> None:
        own = [x.clone() for x in arguments[:2]]
        self._varying.update(map(id, own))
        for tensor in own:
            self._meet(tensor)
        self._note(torch.default_generator)
        try:
            with uncompiled(), on_new_buffer(self._rebinding), reporting(self._calling), self:
                function(*own, *arguments[2:])
        finally:
            self._compare()
        held = [weakref.ref(self._met[key]) for key in self._varying]
        del own, tensor
        self._met.clear()
        self._copies.clear()
        if any(reference() is not None for reference in held):
            gc.collect(1)
        self.keeps_values = any(reference() is not None for reference in held)

    def undo(self, other: "_Call") -> None:
        """Those of its effects that the `other` call had too."""
        for key, (_, undo) in self.effects.items():
            if key in other.effects:
                outside_transforms(undo)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        options = kwargs or {}
        tensors = tensors_in((*args, *options.values()))
        for tensor in tensors:
            if id(tensor) not in self._met or id(tensor) in self._lazy:
                self.outside += [] if id(tensor) in self._met else [tensor]
                self._meet(tensor)
        if options.get("generator") is not None:
            self._note(options["generator"])
        if func is torch.autograd.grad:
            self.reason = "it uses autograd itself, which has no recording."
        with torch.no_grad() if self._writes_outside(func, args, options) else nullcontext():
            result = func(*args, **options)
        varies = not self._varying.isdisjoint(map(id, tensors))
        for tensor in tensors_in([result]):
            if id(tensor) not in self._met:
                self._met[id(tensor)] = tensor
                if varies:
                    self._varying.add(id(tensor))
        return result

    def _writes_outside(self, func: Any, args: Any, options: dict[str, Any]) -> bool:
        """Such a write is undone, and must leave no graph behind either."""
        targets = tensors_in([options.get("out", args[:1])]) if writes(func, options) else []
        return any(x is y or x._base is y for x in targets for y in self.outside)

    def _meet(self, tensor: torch.Tensor) -> None:
        self._met[id(tensor)] = tensor
        if is_lazy(tensor):
            # It is copied before each use, so that the last copy has its initial values.
            self._lazy.add(id(tensor))
        elif reason := oddity(tensor):
            self.oddity = reason
        elif under_transforms() and not is_wrapped(tensor) and has_tangent(tensor):
            self.reason = "it mixes forward_ad with torch.func."
        elif type(tensor) is torch.Tensor or tensor.numel() <= LARGEST_COMPARED:
            memory = self._to_numpy(tensor)
            if memory is not None:
                self._copies[id(tensor)] = memory, memory.copy()

    def _calling(self, call: WeakCall) -> None:
        """TorchScript uses its buffers out of sight, so they are used once in sight."""
        for module in call.module().modules():
            if isinstance(module, torch.jit.ScriptModule):
                for buffer in module.buffers(recurse=False):
                    buffer.dim()

    def _note(self, generator: torch.Generator) -> None:
        if generator not in self._generators:
            self._generators[generator] = _state_of(generator)

    def _rebinding(self, module: torch.nn.Module, name: str) -> None:
        buffer, key = getattr(module, name, None), (id(module), name)
        if buffer is not None and key not in self.effects:
            self.effects[key] = KEEPS_STATE, lambda: setattr(module, name, buffer)

    def _compare(self) -> None:
        def restoring(memory: Any, copy: Any) -> Callable[[], Any]:
            return lambda: np.copyto(memory, copy)

        def rewinding(generator: torch.Generator, state: torch.Tensor) -> Callable[[], Any]:
            return lambda: generator.set_state(state)

        for generator, state in self._generators.items():
            if not np.array_equal(self._to_numpy(state), self._to_numpy(_state_of(generator))):
                self.effects[generator] = IS_RANDOM, rewinding(generator, state)
        for key, (memory, copy) in self._copies.items():
            if memory.tobytes() != copy.tobytes():
                self.effects[key] = WRITES_OUTSIDE, restoring(memory, copy)


def _state_of(generator: torch.Generator) -> torch.Tensor:
    return outside_transforms(generator.get_state) if under_transforms() else generator.get_state()
