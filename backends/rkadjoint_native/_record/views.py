"""Arrays of ids that are evenly spaced along each axis, in a form that does not grow with them."""

from typing import NamedTuple

import numpy as np

from rkadjoint_native._graph.graph import IdArray


class View(NamedTuple):
    """The ids `first + steps @ index`, for each index of an array of that `shape`."""

    first: int
    shape: tuple[int, ...]
    steps: tuple[int, ...]

    @staticmethod
    def of(ids: IdArray) -> "View | None":
        """The view of an array that is not empty, or None if its ids are not evenly spaced."""
        first = ids.item(0)
        steps = []
        for axis, length in enumerate(ids.shape):
            neighbour = tuple(int(k == axis and length > 1) for k in range(ids.ndim))
            steps.append(ids.item(neighbour) - first)
        view = View(first, ids.shape, tuple(steps))
        return view if (view.distinct_ids() == ids).all() else None

    @property
    def least(self) -> int:
        """The smallest of its ids."""
        return self.first + sum(min(step, 0) * (length - 1) for length, step in self._axes)

    @property
    def greatest(self) -> int:
        """The largest of its ids."""
        return self.first + sum(max(step, 0) * (length - 1) for length, step in self._axes)

    @property
    def is_nested(self) -> bool:
        """Whether its ids ascend, and repeat only along whole axes, unlike sliding windows."""
        reach = 0
        for step, length in sorted((step, length) for length, step in self._axes if step):
            if step <= reach:
                return False
            reach += step * (length - 1)
        return True

    @property
    def _axes(self) -> list[tuple[int, int]]:
        return list(zip(self.shape, self.steps, strict=True))

    def broadcast(self, shape: tuple[int, ...]) -> "View":
        """The view of the same ids, once NumPy has broadcast them to a shape."""
        return View(self.first, shape, (0,) * (len(shape) - len(self.shape)) + self.steps)

    def distinct_ids(self) -> IdArray:
        """Its ids, with a length of 1 along each axis on which they repeat."""
        ids = np.array(self.first)
        for length, step in self._axes:
            ids = ids[..., None] + (step * np.arange(length) if step else 0)
        return ids

    def ids(self) -> IdArray:
        """Its ids, in its shape."""
        return np.broadcast_to(self.distinct_ids(), self.shape)


def packed(ids: IdArray, least_size: int) -> bytes | View:
    """An array of ids in a form that can be hashed: a view if it is one and is not small."""
    view = View.of(ids) if ids.size >= least_size else None
    return ids.tobytes() if view is None else view


def unpacked(operand: bytes | View | int) -> IdArray:
    """The ids that `packed` was given, or the one id. They keep their shape only in a view."""
    if isinstance(operand, View):
        return operand.ids()
    return np.frombuffer(operand, np.int64) if isinstance(operand, bytes) else np.array([operand])
