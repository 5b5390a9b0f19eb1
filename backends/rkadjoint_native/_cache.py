"""Bounded caches of graphs and machine code, safe under threads and `fork`."""

import os
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from threading import RLock
from typing import Generic, TypeVar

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
        self.items: OrderedDict[Hashable, Item] = OrderedDict()

    def get(self, key: Hashable, build: Callable[[], Item]) -> Item:
        with suppress(KeyError):
            self.items.move_to_end(key)
            return self.items[key]
        with compiling:
            item = self.items.get(key)
            if item is None:
                self.items[key] = item = build()
            while len(self.items) > self.size:
                self.items.popitem(last=False)
            return item
