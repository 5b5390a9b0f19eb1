"""All that a piece of a model could change: saved before it runs, and merged over its paths."""

import gc
from collections.abc import Callable, Iterable
from functools import partial
from operator import is_
from types import CellType, FunctionType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import IdArray
from rkadjoint_native._record.joining.reach import (
    ATOMS,
    has_parts,
    is_users_function,
    named_globals,
    reachable,
)
from rkadjoint_native._record.paths import Recording, StandIns

_Holder: TypeAlias = CellType | list[Any] | dict[Any, Any]

_UNBOUND = object()
"""What a variable holds before it has been assigned to."""


class Unjoinable(Exception):
    """The paths through a piece differ in more than numbers, so the model must go on along each."""


class PieceOutcome(NamedTuple):
    """What some paths through a piece leave behind.

    Attributes:
        result: What the piece returns.
        contents: What each variable, list and dict then holds.
        memories: The ids that each array then holds.
        trap: The condition under which they would do something that was not recorded.
    """

    result: object
    contents: list[Any]
    memories: list[IdArray]
    trap: int


class PieceSnapshot:
    """The state of all that some objects can reach.

    Variables, lists, dicts and the arrays of stand-ins can be put back and merged. A change to
    anything else is only noticed, and then the recording is refused.

    Raises:
        Unjoinable: They reach too much, or an iterator, whose state cannot be seen.
    """

    def __init__(self, recording: Recording, stand_ins: StandIns, roots: Iterable[object]) -> None:
        self._recording = recording
        self._stand_ins = stand_ins
        self._holders: list[_Holder] = []
        self._arrays: list[IdArray] = []
        self._readers: list[Callable[[], list[object] | bytes]] = []
        """What reads each of the things that must not change."""
        self._known: set[int] = set()
        for value in reachable(roots, lambda x: stand_ins.memory(x) is not None):
            self._add(value)
        self._readings = [read() for read in self._readers]
        self.start = self._outcome(None, 0)

    def _add(self, value: Any) -> None:
        kind = type(value)
        self._known.add(id(value))
        if len(self._known) > policy.LARGEST_SNAPSHOT or hasattr(kind, "__next__"):
            raise Unjoinable
        memory = self._stand_ins.memory(value)
        if memory is not None:
            self._arrays.append(memory)
        elif kind in (CellType, list, dict):
            self._holders.append(value)
        elif kind is np.ndarray and value.flags.writeable:
            self._readers.append(value.tobytes)
        elif is_users_function(value) and type(value.__globals__) is dict:
            # The globals of a model's copy are of another type, and report their own changes.
            self._readers.append(partial(named_globals, value))
        elif kind not in (tuple, FunctionType) and has_parts(kind) and not _has_only_dict(kind):
            self._readers.append(partial(gc.get_referents, value))

    def outcome(self, result: object, trap: int) -> PieceOutcome:
        """The state as a path has left it. It is then put back as it was at the start."""
        outcome = self._outcome(result, trap)
        self.restore()
        return outcome

    def _outcome(self, result: object, trap: int) -> PieceOutcome:
        contents = [_contents(holder) for holder in self._holders]
        return PieceOutcome(result, contents, [array.copy() for array in self._arrays], trap)

    def restore(self) -> None:
        """Put the state back as it was at the start."""
        for read, before in zip(self._readers, self._readings, strict=True):
            if not _is_same(read(), before):
                self._recording.refuse("an if of its changes an object that cannot be restored.")
        self.enter(self.start)

    def enter(self, outcome: PieceOutcome) -> None:
        """Make the state that of an outcome."""
        for holder, contents in zip(self._holders, outcome.contents, strict=True):
            _fill(holder, contents)
        for array, ids in zip(self._arrays, outcome.memories, strict=True):
            if array.flags.writeable:
                array[...] = ids

    def joined(self, condition: int, taken: PieceOutcome, other: PieceOutcome) -> PieceOutcome:
        """The outcome that is `taken` where the condition holds, and `other` elsewhere."""
        recording = self._recording
        states = zip(self._arrays, self.start.memories, taken.memories, other.memories, strict=True)
        written = [array for array, start, a, b in states if ((a != start) | (b != start)).any()]
        merger = _Merger(recording, self._stand_ins, condition, self._known, self._arrays, written)
        select = partial(recording.selected, condition)
        return PieceOutcome(
            merger.merged(taken.result, other.result),
            list(map(merger.merged, taken.contents, other.contents)),
            list(map(select, taken.memories, other.memories)),
            recording.selected_id(condition, taken.trap, other.trap),
        )


class _Merger(NamedTuple):
    """Makes one value out of two, of which the first holds where the `condition` does.

    Attributes:
        known: The ids of the objects that were there before the piece ran.
        arrays: The memories of those that are arrays.
        written: Those of them that either path has written to.
    """

    recording: Recording
    stand_ins: StandIns
    condition: int
    known: set[int]
    arrays: list[IdArray]
    written: list[IdArray]

    def merged(self, a: Any, b: Any) -> Any:
        """The merged value. A variable that one path leaves unbound cannot be read after it."""
        kind = type(a)
        if a is b or b is _UNBOUND:
            return a
        if a is _UNBOUND:
            return b
        if kind is type(b):
            if kind in ATOMS and a == b:
                return a
            are_new = id(a) not in self.known and id(b) not in self.known
            if kind is tuple and len(a) == len(b):
                return tuple(map(self.merged, a, b))
            if kind is list and are_new and len(a) == len(b):
                return a if _is_same(a, b) else list(map(self.merged, a, b))
            if kind is dict and are_new and list(a) == list(b):
                return {key: self.merged(a[key], b[key]) for key in a}
        return self._selected(a, b)

    def _selected(self, a: object, b: object) -> object:
        """The merged number or array."""
        memories = [ids for ids in map(self.stand_ins.memory, (a, b)) if ids is not None]
        if _overlap(memories, self.written):
            raise Unjoinable
        merged = self.stand_ins.select(self.condition, a, b)
        if merged is None:
            raise Unjoinable
        # It is a copy, where the model has a second name for an older array.
        if _overlap(memories, self.arrays) or any(map(self.recording.is_kept, memories)):
            for ids in (*memories, self.stand_ins.memory(merged)):
                if ids is not None:
                    self.recording.keep_unchanged(ids)
        return merged


def _overlap(some: list[IdArray], others: list[IdArray]) -> bool:
    return any(np.may_share_memory(one, other) for one in some for other in others)


def _has_only_dict(kind: type) -> bool:
    """Whether all the state of a type's objects is in their `__dict__`."""
    is_container = issubclass(kind, list | dict | set)
    return bool(kind.__dictoffset__) and not is_container and not getattr(kind, "__slots__", ())


def _is_same(now: list[object] | bytes, before: list[object] | bytes) -> bool:
    if isinstance(now, bytes):
        return now == before
    return len(now) == len(before) and all(map(is_, now, before))


def _contents(holder: _Holder) -> Any:
    """The value of a variable, or a copy of a list or a dict."""
    if not isinstance(holder, CellType):
        return holder.copy()
    try:
        return holder.cell_contents
    except ValueError:
        return _UNBOUND


def _fill(holder: _Holder, contents: Any) -> None:
    if isinstance(holder, list):
        holder[:] = contents
    elif isinstance(holder, dict):
        # The dict of an object or a module is left alone unless the piece has changed it.
        if not _is_same([*holder, *holder.values()], [*contents, *contents.values()]):
            holder.clear()
            holder.update(contents)
    elif contents is not _UNBOUND:
        holder.cell_contents = contents
    elif _contents(holder) is not _UNBOUND:
        del holder.cell_contents
