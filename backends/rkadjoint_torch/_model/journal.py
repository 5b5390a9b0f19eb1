"""What each call of the forward pass drew and overwrote, so that it can be repeated exactly."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import RLock
from typing import NamedTuple
from weakref import ref

import torch
from torch import Tensor
from torch.nn import Module

from rkadjoint_torch._devices import Generator, default_generators


class BufferPlace(NamedTuple):
    """Where a module keeps one of its buffers."""

    root: Callable[[], Module]
    """Gives a module, which need not be kept alive meanwhile."""
    path: str
    """The dotted name of the buffer within that module."""

    def owner_and_name(self) -> tuple[Module, str]:
        """The module of which the buffer is an attribute, and its name there."""
        owner = self.root()
        *steps, name = self.path.split(".")
        for step in steps:
            owner = getattr(owner, step)
        return owner, name

    def read(self) -> Tensor:
        return getattr(*self.owner_and_name())

    def bind(self, buffer: Tensor) -> None:
        owner, name = self.owner_and_name()
        setattr(owner, name, buffer)


class Snapshot(NamedTuple):
    """The things that a model changes, as they were before one call."""

    draws: dict[Generator, Tensor]
    """The states of the generators that it draws from."""
    values: dict[int, Tensor]
    """Copies of the tensors that it writes to, by their ids."""
    buffers: dict[BufferPlace, Tensor]
    """Copies of the buffers that it rebinds, or that TorchScript writes to."""


NO_CHANGES = Snapshot({}, {}, {})


class JournalEntry(NamedTuple):
    """One call of the forward pass."""

    time: float
    fingerprint: float | None
    """A norm of the state, which tells apart the calls at one time, if they can differ."""
    before: Snapshot
    order_of_use: tuple[int, ...]
    """The ids of the closed-over tensors, in the order of their first use."""


class KnownTensor(NamedTuple):
    """A tensor without a gradient that the model uses, as it was when it was first met."""

    reference: ref[Tensor]
    version: int
    copy: Tensor | None


def _fingerprint(y: Tensor) -> float:
    return float(torch.linalg.vector_norm(y.detach(), ord=1))


class Journal:
    """The calls of a model's forward pass. `CallNotes` finds out what each of them changes."""

    def __init__(self, device: torch.device) -> None:
        self.entries: list[JournalEntry] = []
        self.eventful = False
        """Whether any call drew or wrote."""
        self.branches = False
        """Whether the calls used different closed-over tensors."""
        self.carries_over = False
        """Whether a call may have used what an earlier one left behind."""
        self.generators = default_generators(device)
        self.known: dict[int, KnownTensor] = {}
        self.written: dict[int, Tensor] = {}
        """Those of the known tensors that the model writes to, by their ids."""
        self.changing_buffers: list[BufferPlace] = []
        self._by_time: list[tuple[float, int]] = []
        """The time and the position of each entry, sorted."""
        self._last_recalled = -1
        self._lock = RLock()

    def knows(self, tensor: Tensor) -> bool:
        """Whether a call has used this tensor, which has no gradient."""
        known = self.known.get(id(tensor))
        return known is not None and known.reference() is tensor

    def add(
        self, time: float, y: Tensor, before: Snapshot, order_of_use: tuple[int, ...]
    ) -> JournalEntry:
        """Write down a call."""
        if self.entries:
            last_order = self.entries[-1].order_of_use
            if order_of_use == last_order:
                # The entries share one tuple.
                order_of_use = last_order
            else:
                self.branches = True
        fingerprint = _fingerprint(y) if self.eventful or self.branches else None
        entry = JournalEntry(time, fingerprint, before, order_of_use)
        self.entries.append(entry)
        return entry

    def recall(self, time: float, y: Tensor) -> JournalEntry:
        """Find the call that one at this time and state repeats, or else the nearest in time."""
        following = self._last_recalled + 1
        if 0 < following < len(self.entries) and self.entries[following].time == time:
            self._last_recalled = following
            return self.entries[following]
        fingerprint = _fingerprint(y)

        def distance(position: int) -> float:
            known = self.entries[position].fingerprint
            # An entry that has none loses only to an exact match.
            return torch.finfo().tiny if known is None else abs(known - fingerprint)

        # Of equal calls, the last belongs to the step that was accepted.
        position = min(reversed(self._nearest_in_time(time)), key=distance)
        self._last_recalled = position
        return self.entries[position]

    def _nearest_in_time(self, time: float) -> list[int]:
        """The positions of all the entries at the time that is nearest to this one, in order."""
        count = len(self.entries)
        if len(self._by_time) != count:
            self._by_time = sorted((entry.time, i) for i, entry in enumerate(self.entries))
        place = bisect_left(self._by_time, (time, 0))
        neighbours = [known for known, _ in self._by_time[max(place - 1, 0) : place + 1]]
        nearest = min(neighbours, key=lambda known: abs(known - time))
        start = bisect_left(self._by_time, (nearest, 0))
        stop = bisect_right(self._by_time, (nearest, count))
        return [position for _, position in self._by_time[start:stop]]

    @contextmanager
    def replaying(self, before: Snapshot, substitutes: dict[int, Tensor]) -> Iterator[None]:
        """A context in which all is as it was `before` a call, and which leaves no trace.

        The tensors that the model writes to get copies in `substitutes`.
        """
        with self._lock:
            draws = {generator: generator.get_state() for generator in self.generators}
            buffers = {place: place.read() for place in self.changing_buffers}
            try:
                for generator, state in before.draws.items():
                    generator.set_state(state)
                for place, buffer in buffers.items():
                    place.bind(before.buffers.get(place, buffer).clone())
                for key, tensor in self.written.items():
                    substitutes[key] = before.values.get(key, tensor).detach().clone()
                yield
            finally:
                for generator, state in draws.items():
                    generator.set_state(state)
                for place, buffer in buffers.items():
                    place.bind(buffer)

    def rewind(self, before: Snapshot, only: Snapshot) -> None:
        """Set back to how they were `before` those of its things that `only` holds too."""
        for generator in before.draws.keys() & only.draws.keys():
            generator.set_state(before.draws[generator])
        for key in before.values.keys() & only.values.keys():
            self.written[key].data.copy_(before.values[key])
        for place in before.buffers.keys() & only.buffers.keys():
            place.read().data.copy_(before.buffers[place])
