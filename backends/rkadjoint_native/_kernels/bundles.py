"""The order of straight-line code in which its dear operations share SIMD vectors.

A model that is written entry by entry often has several exponentials or divisions that do not
depend on each other, and one vector of them costs about as much as a single one.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import TypeAlias

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import Block
from rkadjoint_native._kernels.elementary.catalogue import CALLED, WRITTEN_OUT
from rkadjoint_native._llvm import host

_DEAR = frozenset({"divide", "sqrt", *WRITTEN_OUT, *CALLED})

Entry: TypeAlias = tuple[Block, int]
"""A block, and the id of one of its results."""


def in_bundles(entries: list[Entry], exponents: Mapping[int, float]) -> list[list[Entry]]:
    """Sort some results into bundles, each of which has one operation and reads only earlier ones.

    The entries come in an order in which they can be computed. Most bundles hold just one.
    `exponents` has those of the blocks of powers that are multiplied out, by their first ids.
    """
    # A result's level counts the dear operations on the longest path to it, its own included.
    levels: dict[int, int] = {}
    dear: dict[int, dict[Hashable, list[Entry]]] = defaultdict(lambda: defaultdict(list))
    cheap: dict[int, list[Entry]] = defaultdict(list)
    for block, i in entries:
        reads = (*block.reads(i - block.first), *block.table)
        levels[i] = max(levels.get(read, 0) for read in reads)
        exponent = exponents.get(block.first)
        is_product = exponent is not None and exponent >= 0 and exponent.is_integer()
        if block.op in _DEAR and not is_product:
            levels[i] += 1
            dear[levels[i]][block.op, exponent].append((block, i))
        else:
            cheap[levels[i]].append((block, i))

    sizes = [len(alike) for groups in dear.values() for alike in groups.values()]
    if max(sizes, default=0) < policy.SMALLEST_BUNDLE:
        return [[entry] for entry in entries]
    bundles = []
    for level in range(max(levels.values()) + 1):
        for alike in dear[level].values():
            size = host.vector_doubles() if len(alike) >= policy.SMALLEST_BUNDLE else 1
            bundles += [alike[first : first + size] for first in range(0, len(alike), size)]
        bundles += [[entry] for entry in cheap[level]]
    return bundles
