"""Storage in which each member has its own position. It is changed in place, for the active."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rkadjoint.backend import Scalar
from rkadjoint_torch import policy
from rkadjoint_torch._lockstep.members import LockstepMembers, current_members


def _leaves_of(tree: Any) -> list[Any]:
    """List what nested tuples and lists hold, apart from None."""
    if isinstance(tree, (tuple, list)):
        return [leaf for item in tree for leaf in _leaves_of(item)]
    return [] if tree is None else [tree]


def rebuilt(like: Any, items: list[Any]) -> Any:
    """Put items in a container of the same type as `like`: a tuple, named or not, or a list."""
    return tuple.__new__(type(like), items) if isinstance(like, tuple) else items


def _with_leaves(tree: Any, leaves: Iterator[Tensor]) -> Any:
    """Rebuild nested tuples and lists with other leaves."""
    if isinstance(tree, (tuple, list)):
        return rebuilt(tree, [_with_leaves(item, leaves) for item in tree])
    return None if tree is None else next(leaves)


class MemberShelf:
    """A shelf for all the members, which grows as it is filled.

    The leaves of an item that have one dtype lie in one row, so that they move together. Each dtype
    thus has a store, of shape `(capacity, members, width)`.

    Args:
        size: The most items that it will hold.
        example: An item, whose values fill the places that have not been written to.
        as_tensor: Converts a leaf, which may be a number.
    """

    def __init__(self, size: int, example: Any, as_tensor: Callable[[Any], Tensor]) -> None:
        self._size = size
        self._example = example
        self._as_tensor = as_tensor
        self._leaves = [as_tensor(leaf) for leaf in _leaves_of(example)]
        self._groups: dict[torch.dtype, list[int]] = {}
        """The positions of the leaves that have each dtype."""
        for position, leaf in enumerate(self._leaves):
            self._groups.setdefault(leaf.dtype, []).append(position)
        self._blanks = self._rows(self._leaves)
        self._stores = [blank.new_empty((0, *blank.shape)) for blank in self._blanks]
        self._used = 0
        # The core may read the two ends of a step before it has stored any.
        self._reserve(min(size, 2))

    def _rows(self, leaves: list[Tensor]) -> list[Tensor]:
        """Join the leaves of an item in one tensor of shape `(members, width)` for each dtype."""
        members = current_members.get()
        flat = [members.whole(leaf).reshape(members.count, leaf.numel()) for leaf in leaves]
        return [
            torch.cat([flat[k] for k in group], dim=1).to(dtype)
            for dtype, group in self._groups.items()
        ]

    def _reserve(self, length: int) -> None:
        """Make room for so many items."""
        self._used = max(self._used, length)
        if not self._stores or length <= len(self._stores[0]):
            return
        capacity = len(self._stores[0])
        wanted = max(length, 2 * capacity, policy.FIRST_SHELF_CAPACITY)
        more = min(wanted, self._size) - capacity
        self._stores = [
            torch.cat([store, blank.expand(more, *blank.shape)])
            for store, blank in zip(self._stores, self._blanks, strict=True)
        ]

    def put(self, index: Scalar, item: Any) -> None:
        """Store each active member's item at its own index."""
        members = current_members.get()
        active = np.flatnonzero(members.active)
        places = members.values(index)[active]
        self._reserve(int(places.max()) + 1)
        rows = self._rows([self._as_tensor(leaf) for leaf in _leaves_of(item)])
        chosen = torch.from_numpy(active)
        where = (torch.from_numpy(places), chosen)
        for store, row in zip(self._stores, rows, strict=True):
            store[where] = row if len(active) == members.count else row[chosen]

    def get(self, index: Scalar) -> Any:
        """Fetch each member's item from its own index. One that is out of range gets some item."""
        members = current_members.get()
        places = np.clip(members.values(index), 0, self._used - 1)
        flat_places = torch.from_numpy(places * members.count + np.arange(members.count))
        leaves = list(self._leaves)
        for store, group in zip(self._stores, self._groups.values(), strict=True):
            row = store.flatten(0, 1).index_select(0, flat_places.to(store.device))
            parts = row.split_with_sizes([leaves[k].numel() for k in group], dim=1)
            for k, part in zip(group, parts, strict=True):
                leaves[k] = members.each(part.view(members.count, *leaves[k].shape))
        return _with_leaves(self._example, iter(leaves))

    def as_vector(self) -> Tensor:
        """Each member's items as one vector, if they are single numbers."""
        (store,) = self._stores
        return current_members.get().each(store[: self._used, :, 0].T)


def _row_indices(members: LockstepMembers, start: Scalar, count: int, length: int) -> Tensor:
    """The indices of `count` rows from each member's `start`, of shape `(members, count)`.

    They are kept within `length`, since a member that is not active may be out of range.
    """
    first = np.clip(members.values(start), 0, length - count)
    return torch.from_numpy(first[:, None] + np.arange(count))


def read(array: Tensor, start: Scalar, count: int, axis: int) -> Tensor:
    """Read `count` rows along an axis, from each member's own `start`."""
    members = current_members.get()
    whole = members.whole(array).movedim(axis + 1, 1)
    each_member = torch.arange(members.count, device="cpu")[:, None]
    rows = whole[each_member, _row_indices(members, start, count, array.shape[axis])]
    return members.each(rows.movedim(1, axis + 1))


def write(array: Tensor, start: Scalar, block: Tensor) -> Tensor:
    """Write a block of rows at each active member's own `start`, and return the array."""
    members = current_members.get()
    whole = members.whole(array)
    if not members.differs(array):
        # So far the members have shared it.
        whole = whole.clone(memory_format=torch.contiguous_format)
    active = torch.from_numpy(np.flatnonzero(members.active))
    rows = _row_indices(members, start, block.shape[0], array.shape[0])
    whole[active[:, None], rows[active]] = members.whole(block)[active].to(whole.dtype)
    return members.each(whole)
