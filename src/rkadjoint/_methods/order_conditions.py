"""Butcher's order conditions, one for each rooted tree (Hairer, Norsett and Wanner, II.2)."""

from collections.abc import Iterator
from functools import cache
from math import prod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
RootedTree: TypeAlias = tuple[Any, ...]
"""A tree, as the sorted tuple of the subtrees that hang from its root."""

TOLERANCE = 1e-9
"""The residual below which a condition counts as met."""
HIGHEST_CHECKED_ORDER = 10
"""The order at which checking stops, since the number of trees grows exponentially."""


@cache
def _trees(nodes: int) -> tuple[RootedTree, ...]:
    """All rooted trees with that many nodes."""
    if nodes == 1:
        return ((),)
    grown: set[RootedTree] = set()
    for tree in _trees(nodes - 1):
        grown.update(_with_new_leaf(tree))
    return tuple(sorted(grown))


def _with_new_leaf(tree: RootedTree) -> Iterator[RootedTree]:
    """The trees that a leaf makes of this one, at each of its nodes in turn."""
    yield tuple(sorted((*tree, ())))
    for i, subtree in enumerate(tree):
        for grown in _with_new_leaf(subtree):
            yield tuple(sorted((*tree[:i], grown, *tree[i + 1 :])))


@cache
def _size(tree: RootedTree) -> int:
    """The number of nodes."""
    return 1 + sum(map(_size, tree))


@cache
def _density(tree: RootedTree) -> int:
    """Butcher's density, whose inverse is the value that the tree's condition asks for."""
    return _size(tree) * prod(map(_density, tree))


class OrderConditions:
    """The conditions that weights must meet, given the Runge-Kutta matrix `a`."""

    def __init__(self, a: Floats) -> None:
        self._a = a
        self._weights: dict[RootedTree, Floats] = {}

    def _stage_weights(self, tree: RootedTree) -> Floats:
        """The tree's elementary weight at each stage, of shape `(stages,)`."""
        if tree not in self._weights:
            factors = (self._a @ self._stage_weights(subtree) for subtree in tree)
            self._weights[tree] = prod(factors, start=np.ones(len(self._a)))
        return self._weights[tree]

    def matrix(self, order: int) -> Floats:
        """The elementary weights of the trees with `order` nodes, of shape `(trees, stages)`."""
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
