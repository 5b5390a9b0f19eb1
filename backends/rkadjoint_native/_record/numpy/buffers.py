"""The arrays that a model closes over, some of which it may fill anew in each call.

Such a buffer is harmless so long as no call reads what an earlier one left in it. So a model that
writes to one is recorded a second time, with a mark in each entry that it wrote, and is refused if
its result depends on that mark.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native import policy
from rkadjoint_native._record.numpy.conversions import lifted, record
from rkadjoint_native._record.numpy.recording import active
from rkadjoint_native._record.numpy.stand_ins import Array
from rkadjoint_native._record.numpy.trace import read_only
from rkadjoint_native._record.recorded import Recorded

SHARES_MEMORY = (
    "it writes into an array that it did not make, and that shares its memory with another. Make "
    "a new one inside the model, with np.zeros or copy."
)


class _Entered(NamedTuple):
    """A closed-over array, the ids of its stand-in on this path, and what those were at first."""

    original: NDArray[Any]
    ids: NDArray[Any]
    first: NDArray[Any]


class _Buffer(NamedTuple):
    """A closed-over array that was written to: in which entries, and with which ids."""

    original: NDArray[Any]
    is_written: NDArray[np.bool]
    written_ids: set[int]


class ClosedOverArrays:
    """The arrays that the model closes over, as one recording of it meets them.

    Args:
        arguments: Those of the model, which no buffer may share memory with.
        earlier: Those of a first recording, whose written entries are to be marked in this one.
    """

    def __init__(self, arguments: list[Any], earlier: "ClosedOverArrays | None" = None) -> None:
        self.buffers: dict[int, _Buffer] = {}
        self._marked = {} if earlier is None else earlier.buffers
        self._marks: set[int] = set()
        self._seen = {id(array): array for array in arguments}
        self._entered: list[_Entered] = []

    def enter(self, array: NDArray[Any]) -> Any:
        """Return what the model sees of an array on this path."""
        self._seen[id(array)] = array
        stand_in = lifted(array) if array.size <= policy.LARGEST_LIFTED else array
        if type(stand_in) is not Array:
            return read_only(array)
        if id(array) in self._marked:
            mark = record("stop_gradient", active.get().number(np.nan))
            stand_in.ids[self._marked[id(array)].is_written] = mark
            self._marks.add(mark)
        if stand_in.ids.flags.writeable:
            self._entered.append(_Entered(array, stand_in.ids, stand_in.ids.copy()))
        return stand_in

    def end_path(self) -> None:
        """Note what this path has written."""
        entered = self._entered
        self._entered = []
        for original, ids, first in entered:
            if ids.tobytes() == first.tobytes():
                continue
            others = [array for array in self._seen.values() if array is not original]
            if any(np.may_share_memory(original, other) for other in others):
                active.get().refuse(SHARES_MEMORY)
            is_written = ids != first
            blank = _Buffer(original, np.zeros(ids.shape, bool), set())
            buffer = self.buffers.setdefault(id(original), blank)
            buffer.is_written[...] |= is_written
            buffer.written_ids.update(ids[is_written].view(np.int64).tolist())

    def are_scratch(self, recorded: Recorded) -> bool:
        """Whether a recording with marks shows that the buffers only serve each call's result.

        One that holds nothing which the result needs is a log, which machine code would not fill.
        """
        for key, buffer in self.buffers.items():
            if key not in self._marked or np.any(buffer.is_written & ~self._marked[key].is_written):
                return False
        marks, *contents = _needed(
            recorded, [self._marks, *(x.written_ids for x in self.buffers.values())]
        )
        return not any(marks) and all(not needed or any(needed) for needed in contents)


def _needed(recorded: Recorded, groups: list[set[int]]) -> list[list[bool]]:
    """Say of each id in each group, constants aside, whether a recording's result depends on it."""
    varying = [[index for index in group if index >= 0] for group in groups]
    asked = np.array([index for group in varying for index in group], np.int64)
    graph = recorded.tape.graph(np.concatenate([recorded.output.ravel(), asked]), recorded.trap)
    (ids,) = graph.outputs
    count = recorded.output.size
    is_needed = graph.needed_for([*ids[:count], *graph.traps])
    answers = iter(ids[count:])
    return [[bool(is_needed[next(answers)]) for _ in group] for group in varying]
