"""Bounded caches of graphs and machine code, safe under threads and `fork`."""

import os
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from threading import RLock
from typing import Generic, TypeVar

from rkadjoint_native import policy

Item = TypeVar("Item")


compiling = RLock()
"""Held while anything is built or freed, so that a forked child never inherits LLVM halfway."""

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=compiling.acquire,
        after_in_parent=compiling.release,
        after_in_child=compiling._at_fork_reinit,  # type: ignore[attr-defined]
    )


class Cache(Generic[Item]):
    """Keeps the `size` items that were used last. A hit waits for no other thread's build."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.items: OrderedDict[Hashable, tuple[Item, int]] = OrderedDict()

    def get(self, key: Hashable, build: Callable[[], Item], work: int = 0) -> Item:
        """An item for a model of much `work` counts as several, since it holds more memory."""
        with suppress(KeyError):
            self.items.move_to_end(key)
            return self.items[key][0]
        with compiling:
            found = self.items.get(key)
            if found is None:
                self.items[key] = found = build(), 1 + work // policy.WORK_PER_ITEM
            # As a plain dict, whose order another thread's hit does not change.
            total = sum(weight for _, weight in dict.values(self.items))
            while total > self.size:
                total -= self.items.popitem(last=False)[1][1]
            return found[0]
