"""Bounded caches of graphs and machine code, safe under threads and `fork`."""

import os
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from threading import RLock
from typing import Generic, NamedTuple, TypeVar

from rkadjoint_native import policy

Item = TypeVar("Item")

compiling = RLock()
"""The lock on building or freeing anything. A forked child thus never inherits LLVM halfway."""

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=compiling.acquire,
        after_in_parent=compiling.release,
        after_in_child=compiling._at_fork_reinit,  # type: ignore[attr-defined]
    )


class _Weighted(NamedTuple, Generic[Item]):
    """An item of a cache, and the number of small items that it counts as."""

    item: Item
    weight: int


class Cache(Generic[Item]):
    """The `size` items that were used last. A hit waits for no other thread's build."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.items: OrderedDict[Hashable, _Weighted[Item]] = OrderedDict()

    def get(self, key: Hashable, build: Callable[[], Item], work: int = 0) -> Item:
        """Return the item for `key`, which is built if it is not there.

        An item for a model of much `work` counts as several, since it holds more memory.
        """
        with suppress(KeyError):
            self.items.move_to_end(key)
            return self.items[key].item
        with compiling:
            found = self.items.get(key)
            if found is None:
                found = _Weighted(build(), 1 + work // policy.WORK_PER_ITEM)
                self.items[key] = found
            self._drop_oldest()
            return found.item

    def _drop_oldest(self) -> None:
        # It is read as a plain dict, whose order another thread's hit does not change.
        total = sum(entry.weight for entry in dict.values(self.items))
        while total > self.size:
            _, oldest = self.items.popitem(last=False)
            total -= oldest.weight
