"""Storage in which each member has its own position. It is changed in place, for the active."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

from rkadjoint.backend import Scalar
from rkadjoint_torch._lockstep.members import Members, current

FIRST_CAPACITY = 16


def leaves_of(tree: Any) -> list[Any]:
    if isinstance(tree, tuple | list):
        return [leaf for item in tree for leaf in leaves_of(item)]
    return [] if tree is None else [tree]


def rebuilt(like: Any, items: list[Any]) -> Any:
    """A tuple, named or not, or a list."""
    return tuple.__new__(type(like), items) if isinstance(like, tuple) else items


def _filled(tree: Any, leaves: Iterator[Any]) -> Any:
    if isinstance(tree, tuple | list):
        return rebuilt(tree, [_filled(item, leaves) for item in tree])
    return None if tree is None else next(leaves)


class Shelf:
    """It grows as it is filled. An item's leaves of one dtype lie in one row, to move together."""

    def __init__(self, size: int, example: Any, tensor: Callable[[Any], torch.Tensor]) -> None:
        self._size, self._example, self._tensor = size, example, tensor
        self._leaves = [tensor(leaf) for leaf in leaves_of(example)]
        self._groups: dict[torch.dtype, list[int]] = {}
        for position, leaf in enumerate(self._leaves):
            self._groups.setdefault(leaf.dtype, []).append(position)
        self._blanks = self._rows(self._leaves)
        self._stores = [blank.new_empty((0, *blank.shape)) for blank in self._blanks]
        self._used = 0
        self._reserve(min(size, 2))

    def _rows(self, leaves: list[torch.Tensor]) -> list[torch.Tensor]:
        members = current.get()
        flat = [members.whole(leaf).reshape(members.count, leaf.numel()) for leaf in leaves]
        return [
            torch.cat([flat[k] for k in group], dim=1).to(dtype)
            for dtype, group in self._groups.items()
        ]

    def _reserve(self, length: int) -> None:
        self._used = max(self._used, length)
        if self._stores and length > (capacity := len(self._stores[0])):
            more = min(max(length, 2 * capacity, FIRST_CAPACITY), self._size) - capacity
            self._stores = [
                torch.cat([store, blank.expand(more, *blank.shape)])
                for store, blank in zip(self._stores, self._blanks, strict=True)
            ]

    def put(self, index: Scalar, item: Any) -> None:
        members = current.get()
        active = np.flatnonzero(members.active)
        places = members.values(index)[active]
        self._reserve(int(places.max()) + 1)
        rows = self._rows([self._tensor(leaf) for leaf in leaves_of(item)])
        slots, chosen = torch.from_numpy(places), torch.from_numpy(active)
        for store, row in zip(self._stores, rows, strict=True):
            store[slots, chosen] = row if len(active) == members.count else row[chosen]

    def get(self, index: Scalar) -> Any:
        members, leaves = current.get(), list(self._leaves)
        places = np.clip(members.values(index), 0, self._used - 1)
        flat = torch.from_numpy(places * members.count + np.arange(members.count))
        for store, group in zip(self._stores, self._groups.values(), strict=True):
            row = store.flatten(0, 1).index_select(0, flat.to(store.device))
            parts = row.split_with_sizes([leaves[k].numel() for k in group], dim=1)
            for k, part in zip(group, parts, strict=True):
                leaves[k] = members.each(part.view(members.count, *leaves[k].shape))
        return _filled(self._example, iter(leaves))

    def as_vector(self) -> torch.Tensor:
        (store,) = self._stores
        return current.get().each(store[: self._used, :, 0].T)


def _places(members: Members, start: Scalar, count: int, length: int) -> torch.Tensor:
    """A member that is not active may be out of range."""
    first = np.clip(members.values(start), 0, length - count)
    return torch.from_numpy(first[:, None] + np.arange(count))


def read(array: torch.Tensor, start: Scalar, count: int, axis: int) -> torch.Tensor:
    members = current.get()
    whole = members.whole(array).movedim(axis + 1, 1)
    rows = whole[
        torch.arange(members.count)[:, None], _places(members, start, count, len(whole[0]))
    ]
    return members.each(rows.movedim(1, axis + 1))


def write(array: torch.Tensor, start: Scalar, block: torch.Tensor) -> torch.Tensor:
    members = current.get()
    whole, active = members.whole(array), torch.from_numpy(np.flatnonzero(members.active))
    if not members.differs(array):
        whole = whole.clone(memory_format=torch.contiguous_format)
    places = _places(members, start, block.shape[0], array.shape[0])
    whole[active[:, None], places[active]] = members.whole(block)[active].to(whole.dtype)
    return members.each(whole)
