"""The large blocks of a graph as NumPy arrays, in which their regularities can be found."""

from typing import NamedTuple

import numpy as np

from rkadjoint_native._graph.graph import ONE, Block, Graph
from rkadjoint_native._graph.tape import IdArray


class Terms(NamedTuple):
    """The factors of sums of products. If they are `guarded`, each product is a `scale`."""

    left: IdArray
    right: IdArray
    guarded: bool


class BlockArrays:
    def __init__(self, graph: Graph) -> None:
        self._blocks = graph.blocks
        self._firsts = np.array([block.first for block in graph.blocks])
        self._arrays: dict[int, list[IdArray]] = {}

    def owners(self, ids: IdArray) -> IdArray:
        """The places of their blocks in the graph."""
        return np.searchsorted(self._firsts, ids, "right") - 1

    def _of(self, block: Block) -> list[IdArray]:
        if block.first not in self._arrays:
            lists = (*block.operands, *([block.detail] if block.op == "dot" else []))
            self._arrays[block.first] = [np.array(ids, np.int64) for ids in lists]
        return self._arrays[block.first]

    def lengths(self, block: Block, ids: IdArray) -> IdArray:
        """Of sums."""
        edges = self._of(block)[2]
        return edges[ids - block.first + 1] - edges[ids - block.first]

    def operands(self, block: Block, ids: IdArray) -> list[IdArray]:
        """Of those results of a block. The terms of sums follow one another."""
        arrays, places = self._of(block), ids - block.first
        if block.op == "dot":
            lengths = self.lengths(block, ids)
            shifts = arrays[2][places] - (np.cumsum(lengths) - lengths)
            arrays, places = arrays[:2], np.repeat(shifts, lengths) + np.arange(lengths.sum())
        return [array[places] for array in arrays]

    def terms(self, block: Block, ids: IdArray) -> Terms:
        """Behind a gate, a derivative's sums are of `scale`s. Their factors are given instead."""
        left, right = self.operands(block, ids)
        first, last = self.owners(np.array([left.min(), left.max()]))
        if first == last and self._blocks[first].op == "scale" and (right == ONE).all():
            left, right = self.operands(self._blocks[first], left)
            return Terms(left, right, True)
        return Terms(left, right, False)
