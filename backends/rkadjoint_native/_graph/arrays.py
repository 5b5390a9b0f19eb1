"""The large blocks of a graph as NumPy arrays, in which their regularities can be found."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native._graph.graph import ONE, Block, Graph, IdArray


class Terms(NamedTuple):
    """The factors of sums of products. A product that is `guarded` is a `multiply_no_nan`."""

    left: IdArray
    right: IdArray
    guarded: NDArray[np.bool]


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
        """Behind a gate, a sum adds up guarded products. Their factors are given instead."""
        left, right = self.operands(block, ids)
        owners, guarded = self.owners(left), np.zeros(len(left), bool)
        for owner in np.unique(owners[right == ONE]).tolist():
            if self._blocks[owner].op == "multiply_no_nan":
                chosen = (owners == owner) & (right == ONE) & ~guarded
                left[chosen], right[chosen] = self.operands(self._blocks[owner], left[chosen])
                guarded |= chosen
        return Terms(left, right, guarded)
