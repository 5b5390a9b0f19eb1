"""Gathering the like operations of a graph that was written entry by entry into larger blocks.

Each located switch adds dozens of blocks to the graphs that hold it, and a block of one entry is
straight-line code. Switches that share a block share those too, and are compiled as loops.
"""

from collections import defaultdict
from itertools import chain

from rkadjoint_native._graph.graph import ZERO, Block, Graph


def regrouped(graph: Graph) -> Graph:
    """The same function, with one block for all entrywise operations of one kind and depth."""
    new = Graph()
    names = [ZERO] * graph.count
    for ids in graph.inputs:
        for old, name in zip(ids, new.input(len(ids)), strict=True):
            names[old] = name
    for group in _groups(graph):
        first = group[0]
        if len(group) == 1:
            names[first.span] = new.copy(first, names)
            continue
        columns = zip(*(block.operands for block in group), strict=True)
        operands = [[names[i] for i in chain(*column)] for column in columns]
        results = chain(*(block.ids for block in group))
        for old, name in zip(results, new.apply(first.op, *operands), strict=True):
            names[old] = name
    new.outputs = [[names[i] for i in output] for output in graph.outputs]
    new.traps = [names[i] for i in graph.traps]
    return new


def _groups(graph: Graph) -> list[list[Block]]:
    """The blocks that can be computed as one, each group after all that it reads."""
    depths = [0] * graph.count
    groups: dict[tuple[int, str, int], list[Block]] = defaultdict(list)
    for block in graph.blocks:
        if block.op == "input":
            continue
        depth = 1 + max((depths[i] for i in chain(block.table, *block.operands)), default=0)
        depths[block.span] = [depth] * block.size
        # A block with a detail, or one that is large already, stays by itself.
        stays = block.detail is not None or block.size > 1
        groups[depth, block.op, block.first if stays else 0].append(block)
    return [groups[key] for key in sorted(groups)]
