"""The large blocks of a graph as NumPy arrays, in which their regularities can be found."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native._graph.graph import ONE, Block, Graph, IdArray


class Terms(NamedTuple):
    """The terms of some sums of products, one after another. Each array has the shape `(terms,)`.

    Attributes:
        left: The id of the first factor.
        right: The id of the second factor.
        guarded: Whether the product is a `multiply_no_nan`.
    """

    left: IdArray
    right: IdArray
    guarded: NDArray[np.bool]


class BlockArrays:
    """Look-ups in a graph for many ids at once. A block becomes arrays when it is first used."""

    def __init__(self, graph: Graph) -> None:
        self._blocks = graph.blocks
        self._firsts = np.array([block.first for block in graph.blocks])
        self._operands: dict[int, list[IdArray]] = {}
        self._edges: dict[int, IdArray] = {}

    def owners(self, ids: IdArray) -> IdArray:
        """The index, in `graph.blocks`, of the block that computes each id."""
        return np.searchsorted(self._firsts, ids, "right") - 1

    def lengths(self, block: Block, ids: IdArray) -> IdArray:
        """The number of terms in each of these sums of a `dot`."""
        edges = self._edges_of(block)
        entries = ids - block.first
        return edges[entries + 1] - edges[entries]

    def operands(self, block: Block, ids: IdArray) -> list[IdArray]:
        """The ids that these results of a block read, in an array for each operand.

        For a `dot`, the terms of the sums follow one another.
        """
        places = ids - block.first
        if block.op == "dot":
            lengths = self.lengths(block, ids)
            starts_in_result = np.cumsum(lengths) - lengths
            shifts = self._edges_of(block)[places] - starts_in_result
            places = np.repeat(shifts, lengths) + np.arange(lengths.sum())
        return [operand[places] for operand in self._operands_of(block)]

    def terms(self, block: Block, ids: IdArray) -> Terms:
        """The terms of these sums of a `dot`.

        Behind a gate, a derivative adds up products that `multiply_no_nan` has made already. The
        factors of those are given.
        """
        left, right = self.operands(block, ids)
        owners = self.owners(left)
        guarded = np.zeros(len(left), bool)
        for owner in np.unique(owners[right == ONE]).tolist():
            if self._blocks[owner].op == "multiply_no_nan":
                chosen = (owners == owner) & (right == ONE) & ~guarded
                left[chosen], right[chosen] = self.operands(self._blocks[owner], left[chosen])
                guarded |= chosen
        return Terms(left, right, guarded)

    def _operands_of(self, block: Block) -> list[IdArray]:
        if block.first not in self._operands:
            self._operands[block.first] = [np.array(ids, np.int64) for ids in block.operands]
        return self._operands[block.first]

    def _edges_of(self, block: Block) -> IdArray:
        if block.first not in self._edges:
            self._edges[block.first] = np.array(block.detail, np.int64)
        return self._edges[block.first]
