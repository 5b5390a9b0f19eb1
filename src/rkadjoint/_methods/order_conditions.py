"""Butcher's order conditions, one for each rooted tree (Hairer, Norsett and Wanner, II.2)."""

from collections.abc import Iterator
from functools import cache
from math import prod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
RootedTree: TypeAlias = tuple[Any, ...]  # the subtrees that hang from the root

TOLERANCE = 1e-9
HIGHEST_CHECKED_ORDER = 10


@cache
def _trees(nodes: int) -> tuple[RootedTree, ...]:
    if nodes == 1:
        return ((),)
    return tuple(sorted({grown for tree in _trees(nodes - 1) for grown in _with_new_leaf(tree)}))


def _with_new_leaf(tree: RootedTree) -> Iterator[RootedTree]:
    yield tuple(sorted((*tree, ())))
    for i, subtree in enumerate(tree):
        for grown in _with_new_leaf(subtree):
            yield tuple(sorted((*tree[:i], grown, *tree[i + 1 :])))


@cache
def _size(tree: RootedTree) -> int:
    return 1 + sum(map(_size, tree))


@cache
def _density(tree: RootedTree) -> int:
    return _size(tree) * prod(map(_density, tree))


class OrderConditions:
    """The conditions that weights must meet, given the Runge-Kutta matrix `a`."""

    def __init__(self, a: Floats) -> None:
        self._a = a
        self._weights: dict[RootedTree, Floats] = {}

    def _stage_weights(self, tree: RootedTree) -> Floats:
        if tree not in self._weights:
            factors = (self._a @ self._stage_weights(subtree) for subtree in tree)
            self._weights[tree] = prod(factors, start=np.ones(len(self._a)))
        return self._weights[tree]

    def matrix(self, order: int) -> Floats:
        """One row for each tree with `order` nodes."""
        return np.array([self._stage_weights(tree) for tree in _trees(order)])

    def order_of(self, b: Floats, theta: float = 1.0) -> int:
        """The order to which `y + h b @ k` approximates the solution at `t + theta h`."""
        for order in range(1, HIGHEST_CHECKED_ORDER + 1):
            exact = [theta**order / _density(tree) for tree in _trees(order)]
            if np.max(np.abs(self.matrix(order) @ b - exact)) > TOLERANCE:
                return order - 1
        return HIGHEST_CHECKED_ORDER

    def error_weights(self, order: int) -> Floats | None:
        """The shortest error weights of this order that react to an `f` of `t` alone.

        On `f = t^order` over a unit step they give that integral. None if there are none.
        """
        vanishing = np.concatenate([self.matrix(q) for q in range(1, order + 1)])
        system = np.vstack([vanishing, self._a.sum(axis=1) ** order])
        target = np.append(np.zeros(len(vanishing)), 1 / (order + 1))
        weights = np.linalg.lstsq(system, target, rcond=1e-12)[0]
        weights[np.abs(weights) < TOLERANCE] = 0
        return weights if np.max(np.abs(system @ weights - target)) < TOLERANCE else None
