"""What each call of the forward pass drew and overwrote, so that it can be repeated exactly."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import RLock
from typing import Any, NamedTuple
from weakref import ref

import torch
from torch import Tensor

from rkadjoint_torch._weak import WeakCall, on_new_buffer, reporting

LARGEST_COPIED = 2**16
"""Batch norm writes without a change of version, so a smaller tensor is compared with a copy."""

Slot = tuple[Callable[[], torch.nn.Module], str]
"""What gives a module, and the dotted name of one of its buffers."""


class State(NamedTuple):
    """Of what a model changes."""

    draws: dict[torch.Generator, Tensor]
    values: dict[int, Tensor]
    """Copies of the tensors that it writes to, by their ids."""
    buffers: dict[Slot, Tensor]
    """Copies of the buffers that it rebinds, or that TorchScript writes to."""


NOTHING = State({}, {}, {})


class Entry(NamedTuple):
    time: float
    fingerprint: float | None
    """Of the state, to tell apart the calls at one time."""
    before: State
    order: tuple[int, ...]
    """The closed-over tensors in the order of their first use."""


class _Constant(NamedTuple):
    tensor: Any
    version: int
    copy: Tensor | None


def _same(a: Tensor, b: Tensor) -> bool:
    return torch.equal(a, b) or (a.shape == b.shape and bool(((a == b) | (a != a)).all()))


def _place(slot: Slot) -> tuple[torch.nn.Module, str]:
    owner: Any = slot[0]()
    *path, name = slot[1].split(".")
    for step in path:
        owner = getattr(owner, step)
    return owner, name


def _fingerprint(y: Tensor) -> float:
    return float(torch.linalg.vector_norm(y.detach(), 1))


class Journal:
    def __init__(self, device: torch.device) -> None:
        self.entries: list[Entry] = []
        self.eventful = False
        """Whether any call drew or wrote."""
        self.branches = False
        """Whether the calls used different closed-over tensors."""
        self.carries_over = False
        """Whether a call may have used what an earlier one left behind."""
        self._generators = [torch.default_generator]
        if device.type == "cuda":
            self._generators.append(torch.cuda.default_generators[device.index])
        self._constants: dict[int, _Constant] = {}
        self._written: dict[int, Tensor] = {}
        self._slots: list[Slot] = []
        self._by_time: list[tuple[float, int]] = []
        self._cursor = -1
        self._lock = RLock()

    def knows(self, tensor: Tensor) -> bool:
        known = self._constants.get(id(tensor))
        return known is not None and known.tensor() is tensor

    def add(self, time: float, y: Tensor, before: State, order: tuple[int, ...]) -> Entry:
        if self.entries and order == self.entries[-1].order:
            order = self.entries[-1].order
        elif self.entries:
            self.branches = True
        fingerprint = _fingerprint(y) if self.eventful or self.branches else None
        self.entries.append(Entry(time, fingerprint, before, order))
        return self.entries[-1]

    def recall(self, time: float, y: Tensor) -> Entry:
        """The call that this one repeats, or else the nearest in time."""
        entries, following = self.entries, self._cursor + 1
        if 0 < following < len(entries) and entries[following].time == time:
            self._cursor = following
            return entries[following]
        if len(self._by_time) != len(entries):
            self._by_time = sorted((entry.time, i) for i, entry in enumerate(entries))
        place = bisect_left(self._by_time, (time, 0))
        nearest = min(self._by_time[max(place - 1, 0) : place + 1], key=lambda x: abs(x[0] - time))
        first = bisect_left(self._by_time, (nearest[0], 0))
        tied = self._by_time[first : bisect_right(self._by_time, (nearest[0], len(entries)))]
        mark = _fingerprint(y)

        def distance(i: int) -> float:
            known = entries[i].fingerprint
            return torch.finfo().tiny if known is None else abs(known - mark)

        # Of equal calls, the last belongs to the step that was accepted.
        self._cursor = min((i for _, i in reversed(tied)), key=distance)
        return entries[self._cursor]

    @contextmanager
    def replaying(self, before: State, table: dict[int, Tensor]) -> Iterator[None]:
        """Adds to `table` stand-ins for the tensors that are written to. No trace is left."""
        with self._lock:
            draws = {generator: generator.get_state() for generator in self._generators}
            buffers = {slot: getattr(*_place(slot)) for slot in self._slots}
            try:
                for generator, state in before.draws.items():
                    generator.set_state(state)
                for slot, buffer in buffers.items():
                    setattr(*_place(slot), before.buffers.get(slot, buffer).clone())
                for key, tensor in self._written.items():
                    table[key] = before.values.get(key, tensor).detach().clone()
                yield
            finally:
                for generator, state in draws.items():
                    generator.set_state(state)
                for slot, buffer in buffers.items():
                    setattr(*_place(slot), buffer)

    def rewind(self, before: State, only: State) -> None:
        """Set back to how it was `before` whatever `only` holds too."""
        for generator in before.draws.keys() & only.draws.keys():
            generator.set_state(before.draws[generator])
        for key in before.values.keys() & only.values.keys():
            self._written[key].data.copy_(before.values[key])
        for slot in before.buffers.keys() & only.buffers.keys():
            getattr(*_place(slot)).data.copy_(before.buffers[slot])


class Notes:
    """Takes down one call for a journal."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._draws = {generator: generator.get_state() for generator in journal._generators}
        self._values = {key: x.detach().clone() for key, x in journal._written.items()}
        self._buffers = {slot: getattr(*_place(slot)).detach().clone() for slot in journal._slots}
        self._met: dict[int, tuple[Tensor, bool]] = {}
        self._originals: dict[Slot, tuple[Tensor, Tensor]] = {}

    def meet_generator(self, generator: torch.Generator) -> None:
        if generator not in self._draws:
            self._journal._generators.append(generator)
            self._draws[generator] = generator.get_state()

    def meet_tensor(self, tensor: Tensor, was_lazy: bool = False) -> None:
        if id(tensor) not in self._met:
            is_new = not self._journal.knows(tensor)
            self._met[id(tensor)] = tensor, is_new
            if is_new:
                small = tensor.layout is torch.strided and tensor.numel() <= LARGEST_COPIED
                copy = tensor.clone() if small and not was_lazy else None
                self._journal._constants[id(tensor)] = _Constant(ref(tensor), tensor._version, copy)

    @contextmanager
    def following_modules(self) -> Iterator[None]:
        """Notes the buffers of a module that is the model, and any other that is rebound."""
        with reporting(self._meet_module), on_new_buffer(self._meet_rebinding):
            yield

    def _meet_module(self, call: WeakCall) -> None:
        for name, buffer in call.module().named_buffers():
            self._meet_buffer((call.module, name), buffer)

    def _meet_rebinding(self, module: torch.nn.Module, name: str) -> None:
        if all(
            _place(slot) != (module, name) for slot in (*self._originals, *self._journal._slots)
        ):
            self._meet_buffer((lambda: module, name), getattr(module, name, None))

    def _meet_buffer(self, slot: Slot, buffer: Any) -> None:
        plain = type(buffer) is Tensor and buffer.layout is torch.strided
        if plain and buffer.numel() <= LARGEST_COPIED and not buffer.is_inference():
            self._originals.setdefault(slot, (buffer, buffer.detach().clone()))

    def close(self) -> State:
        """What the call changed, as it was before."""
        journal = self._journal
        draws = {g: x for g, x in self._draws.items() if not torch.equal(x, g.get_state())}
        for key, (tensor, is_new) in self._met.items():
            known = journal._constants[key]
            unseen = is_new and known.copy is not None and not _same(known.copy, tensor)
            if key not in journal._written and (unseen or tensor._version != known.version):
                journal._written[key] = tensor
                if known.copy is not None:
                    self._values[key] = known.copy
        for slot, (buffer, copy) in self._originals.items():
            current = getattr(*_place(slot))
            scripted = isinstance(_place(slot)[0], torch.jit.ScriptModule)
            unseen = (scripted or id(buffer) not in journal._written) and not _same(copy, buffer)
            changed = current is not None and (current is not buffer or unseen)
            if changed and slot not in journal._slots:
                journal._slots.append(slot)
                self._buffers[slot] = copy
        # A tensor that was made out of sight during the call is gone by now.
        new = [key for key, (_, is_new) in self._met.items() if is_new]
        self._met.clear()
        tensor = None  # type: ignore[assignment]
        for key in new:
            if journal._constants[key].tensor() is None:
                del journal._constants[key]
            elif journal.entries:
                journal.carries_over = True
        if not (draws or self._values or self._buffers):
            return NOTHING
        journal.eventful = True
        return State(draws, self._values, self._buffers)
