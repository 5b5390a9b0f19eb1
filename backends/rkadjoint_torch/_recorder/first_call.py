"""A new model's first call, on real tensors, in which it may set itself up.

What it does once, such as drawing its noise, stands. What it does on every call, such as counting
in a buffer, is undone, and the model is left to the framework.
"""

import gc
import weakref
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.parameter import is_lazy

from rkadjoint.backend import Adapter, Arrays, NotNative
from rkadjoint_torch import _internals, policy
from rkadjoint_torch._devices import Generator, default_generators
from rkadjoint_torch._interception import Interceptor, TorchCall
from rkadjoint_torch._nested import is_among, tensors_in
from rkadjoint_torch._recorder.refusals import (
    IS_RANDOM,
    KEEPS_STATE,
    WRITES_OUTSIDE,
    why_not_recordable,
)
from rkadjoint_torch._transforms import has_tangent, is_wrapped, outside_transforms
from rkadjoint_torch._weak import WeakCall, on_module_call, on_new_buffer


def uncompiled() -> AbstractContextManager[Any]:
    """A context in which the compiled parts of a model run as Python, and so can be intercepted."""
    if _internals.compiler_is_loaded() and not torch.compiler.is_compiling():
        return torch.compiler.set_stance("force_eager")
    return nullcontext()


def first_call(
    adapter: Adapter, function: Callable[..., Tensor], arguments: Arrays, any_tensors: bool = False
) -> list[Tensor]:
    """Call a model, and list the tensors that it used and did not make.

    Raises:
        NotNative: It is no function of its arguments. Or, unless it may use `any_tensors`, it uses
            some that the tape cannot hold.
    """
    first = _RealCall(adapter)
    try:
        first.run(function, arguments)
    except Exception as error:
        first.undo(shared_with=first)
        for reason in (first.refusal, first.unrecordable):
            if reason is not None:
                raise NotNative(reason) from None
        raise NotNative(f"it raises {error!r}.") from error
    last = first
    if first.effects or first.keeps_values:
        # A second call shows which of that was only setting up.
        last = _RealCall(adapter)
        try:
            last.run(function, arguments)
        finally:
            last.undo(shared_with=last)
            first.undo(shared_with=last)
    last.require_pure(any_tensors)
    return last.outside


class _Effect(NamedTuple):
    """A change that a call has made outside itself."""

    reason: str
    """Why a model that does this on every call is refused."""
    undo: Callable[[], object]


class _RealCall(Interceptor):
    """One call of a model on real tensors, and what it changed.

    Attributes:
        refusal: Why no recording would do, as far as a call shows.
        unrecordable: Why the tape cannot hold one of its tensors.
        outside: The tensors that it used and did not make.
        effects: Its changes, by the thing that was changed.
        keeps_values: Whether it holds on to something that it computed from `t` or `y`.
    """

    def __init__(self, adapter: Adapter) -> None:
        super().__init__()
        self._to_numpy = adapter.to_numpy
        self.refusal: str | None = None
        self.unrecordable: str | None = None
        self.outside: list[Tensor] = []
        self.effects: dict[Hashable, _Effect] = {}
        self.keeps_values = False
        self._met: dict[int, Tensor] = {}
        self._varying: set[int] = set()
        """The ids of the tensors that were computed from `t` or `y`."""
        self._lazy: set[int] = set()
        self._copies: dict[int, tuple[NDArray[Any], NDArray[Any]]] = {}
        """The memory of each tensor that it was given or closes over, and a copy of that."""
        self._generator_states: dict[Generator, Tensor] = {}

    def run(self, function: Callable[..., Tensor], arguments: Arrays) -> None:
        """Make the call."""
        self._call_on_copies(function, arguments)
        held = [weakref.ref(self._met[key]) for key in self._varying]
        self._met.clear()
        self._copies.clear()
        if any(reference() is not None for reference in held):
            # They may be only in a young cycle of the model's own.
            gc.collect(1)
        self.keeps_values = any(reference() is not None for reference in held)

    def _call_on_copies(self, function: Callable[..., Tensor], arguments: Arrays) -> None:
        t, y = (x.clone() for x in arguments[:2])
        for tensor in (t, y):
            self._varying.add(id(tensor))
            self._meet(tensor)
        for generator in default_generators(y.device):
            self._meet_generator(generator)
        try:
            with uncompiled(), on_new_buffer(self._rebinding), on_module_call(self._calling), self:
                function(t, y, *arguments[2:])
        finally:
            self._find_effects()

    def undo(self, shared_with: "_RealCall") -> None:
        """Undo those of its effects that another call had too."""
        for key, effect in self.effects.items():
            if key in shared_with.effects:
                outside_transforms(effect.undo)

    def require_pure(self, any_tensors: bool) -> None:
        """Raise `NotNative` with the first reason that this call has given."""
        if self.refusal is not None:
            raise NotNative(self.refusal)
        if self.unrecordable is not None and not any_tensors:
            raise NotNative(self.unrecordable)
        for effect in self.effects.values():
            raise NotNative(effect.reason)
        if self.keeps_values:
            raise NotNative(KEEPS_STATE)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call = TorchCall(func, args, kwargs if kwargs else {})
        tensors = call.tensors()
        for tensor in tensors:
            if id(tensor) not in self._met:
                self.outside.append(tensor)
                self._meet(tensor)
            elif id(tensor) in self._lazy:
                # It is copied before each use, so that the last copy has its initial values.
                self._meet(tensor)
        if call.options.get("generator") is not None:
            self._meet_generator(call.options["generator"])
        if func is torch.autograd.grad:
            self.refusal = "it uses autograd itself, which has no recording."
        # A write to a tensor from outside is undone, and must leave no graph behind either.
        with torch.no_grad() if self._writes_outside(call) else nullcontext():
            result = call.make()
        varies = not self._varying.isdisjoint(map(id, tensors))
        for tensor in tensors_in([result]):
            if id(tensor) not in self._met:
                self._met[id(tensor)] = tensor
                if varies:
                    self._varying.add(id(tensor))
        return result

    def _writes_outside(self, call: TorchCall) -> bool:
        return any(
            is_among(target, self.outside) or is_among(_internals.base_of(target), self.outside)
            for target in call.written()
        )

    def _meet(self, tensor: Tensor) -> None:
        """Check a tensor that the call did not make, and copy it to see later if it has changed."""
        self._met[id(tensor)] = tensor
        if is_lazy(tensor):
            self._lazy.add(id(tensor))
        elif reason := why_not_recordable(tensor):
            self.unrecordable = reason
        elif _internals.under_transforms() and not is_wrapped(tensor) and has_tangent(tensor):
            self.refusal = "it mixes forward_ad with torch.func."
        elif type(tensor) is Tensor or tensor.numel() <= policy.LARGEST_COPIED:
            memory = self._to_numpy(tensor)
            if memory is not None:
                self._copies[id(tensor)] = (memory, memory.copy())

    def _meet_generator(self, generator: Generator) -> None:
        if generator not in self._generator_states:
            self._generator_states[generator] = _state_of(generator)

    def _calling(self, call: WeakCall) -> None:
        """Use the buffers of TorchScript once in sight, since it uses them out of sight."""
        for module in call.module().modules():
            if isinstance(module, torch.jit.ScriptModule):
                for buffer in module.buffers(recurse=False):
                    buffer.dim()

    def _rebinding(self, module: torch.nn.Module, name: str) -> None:
        buffer = getattr(module, name, None)
        if buffer is not None:
            effect = _Effect(KEEPS_STATE, partial(setattr, module, name, buffer))
            self.effects.setdefault((id(module), name), effect)

    def _find_effects(self) -> None:
        """Compare the generators and the tensors with how they were before the call."""
        for generator, state in self._generator_states.items():
            if not np.array_equal(self._to_numpy(state), self._to_numpy(_state_of(generator))):
                self.effects[generator] = _Effect(IS_RANDOM, partial(generator.set_state, state))
        for key, (memory, copy) in self._copies.items():
            if memory.tobytes() != copy.tobytes():
                self.effects[key] = _Effect(WRITES_OUTSIDE, partial(np.copyto, memory, copy))


def _state_of(generator: Generator) -> Tensor:
    """The state of a generator, as a plain tensor even under a transform."""
    if _internals.under_transforms():
        return outside_transforms(generator.get_state)
    return generator.get_state()
