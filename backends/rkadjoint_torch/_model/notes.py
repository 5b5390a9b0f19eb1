"""Finding out what one call of a model draws and overwrites, for its journal."""

from collections.abc import Iterator
from contextlib import contextmanager
from weakref import ref

import torch
from torch import Tensor
from torch.nn import Module

from rkadjoint_torch import _internals, policy
from rkadjoint_torch._devices import Generator
from rkadjoint_torch._model.journal import NO_CHANGES, BufferPlace, Journal, KnownTensor, Snapshot
from rkadjoint_torch._weak import WeakCall, on_module_call, on_new_buffer


def _is_unchanged(copy: Tensor, tensor: Tensor) -> bool:
    """Whether a tensor still equals its copy, apart from where that is NaN."""
    if torch.equal(copy, tensor):
        return True
    return copy.shape == tensor.shape and bool(((copy == tensor) | copy.isnan()).all())


def _is_worth_copying(tensor: Tensor) -> bool:
    return tensor.layout is torch.strided and tensor.numel() <= policy.LARGEST_COPIED


class CallNotes:
    """The notes on one call. Make them before the call, and `close` them after it."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._draws = {generator: generator.get_state() for generator in journal.generators}
        self._values = {key: x.detach().clone() for key, x in journal.written.items()}
        self._buffers = {place: place.read().detach().clone() for place in journal.changing_buffers}
        self._met: dict[int, Tensor] = {}
        """The tensors without a gradient that the call has used, by their ids."""
        self._new: set[int] = set()
        """The ids of those that no earlier call had used."""
        self._followed: dict[BufferPlace, tuple[Tensor, Tensor]] = {}
        """Each buffer that the call may change, and a copy of it."""

    def meet_generator(self, generator: Generator) -> None:
        """Note a generator that the call is about to draw from."""
        if generator not in self._draws:
            self._journal.generators.append(generator)
            self._draws[generator] = generator.get_state()

    def meet_tensor(self, tensor: Tensor, was_lazy: bool = False) -> None:
        """Note a tensor without a gradient that the call is about to use."""
        key = id(tensor)
        if key in self._met:
            return
        self._met[key] = tensor
        if not self._journal.knows(tensor):
            self._new.add(key)
            # A lazy layer's tensor has no values yet that would be worth restoring.
            copy = tensor.clone() if _is_worth_copying(tensor) and not was_lazy else None
            self._journal.known[key] = KnownTensor(ref(tensor), _internals.version_of(tensor), copy)

    @contextmanager
    def following_modules(self) -> Iterator[None]:
        """Follow the buffers of a module that is the model, and any other that is rebound."""
        with on_module_call(self._meet_module), on_new_buffer(self._meet_rebinding):
            yield

    def _meet_module(self, call: WeakCall) -> None:
        for name, buffer in call.module().named_buffers():
            self._follow(BufferPlace(call.module, name), buffer)

    def _meet_rebinding(self, module: Module, name: str) -> None:
        places = (*self._followed, *self._journal.changing_buffers)
        if all(place.owner_and_name() != (module, name) for place in places):
            self._follow(BufferPlace(lambda: module, name), getattr(module, name, None))

    def _follow(self, place: BufferPlace, buffer: Tensor | None) -> None:
        if type(buffer) is Tensor and _is_worth_copying(buffer) and not buffer.is_inference():
            self._followed.setdefault(place, (buffer, buffer.detach().clone()))

    def close(self) -> Snapshot:
        """Tell the journal what the call has changed. Return those things as they were before."""
        draws = {
            generator: state
            for generator, state in self._draws.items()
            if not torch.equal(state, generator.get_state())
        }
        self._find_written_tensors()
        self._find_changed_buffers()
        self._forget_temporaries()
        if not (draws or self._values or self._buffers):
            return NO_CHANGES
        self._journal.eventful = True
        return Snapshot(draws, self._values, self._buffers)

    def _find_written_tensors(self) -> None:
        journal = self._journal
        for key, tensor in self._met.items():
            if key in journal.written:
                continue
            _, version, copy = journal.known[key]
            is_written = _internals.version_of(tensor) != version
            if not is_written and key in self._new and copy is not None:
                # Batch norm writes without raising the version.
                is_written = not _is_unchanged(copy, tensor)
            if is_written:
                journal.written[key] = tensor
                if copy is not None:
                    self._values[key] = copy

    def _find_changed_buffers(self) -> None:
        for place, (buffer, copy) in self._followed.items():
            if place not in self._journal.changing_buffers and self._has_changed(
                place, buffer, copy
            ):
                self._journal.changing_buffers.append(place)
                self._buffers[place] = copy

    def _has_changed(self, place: BufferPlace, buffer: Tensor, copy: Tensor) -> bool:
        """Whether a buffer was rebound, or was written to where no substitute can be put."""
        current = place.read()
        if current is not buffer:
            return current is not None
        owner, _ = place.owner_and_name()
        is_script = isinstance(owner, torch.jit.ScriptModule)
        gets_substitute = id(buffer) in self._journal.written and not is_script
        return not gets_substitute and not _is_unchanged(copy, buffer)

    def _forget_temporaries(self) -> None:
        """Drop the tensors that were made out of sight during the call, which are gone by now."""
        journal = self._journal
        self._met.clear()
        for key in self._new:
            if journal.known[key].reference() is None:
                del journal.known[key]
            elif journal.entries:
                journal.carries_over = True
