"""How many lanes and threads suit a recorded function."""

from functools import cache
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController

from rkadjoint_native._graph.graph import LONG_SUM, Graph
from rkadjoint_native._llvm.compiler import vector_bytes
from rkadjoint_native._program.calls import FEW_LANES
from rkadjoint_native._program.groups import processors

DEAR_SHARE = 0.02
"""The share of divisions and library calls from which they outweigh the rest of a function."""
PRODUCT_SHARE = 2
"""Likewise of the terms in long sums, for each other operation."""
PRODUCT_VECTORS = 16
"""Of lanes. With so many, a matrix is used often enough for each time that it is read."""
CACHED_NUMBERS = 2**11
"""In one cotangent with all its lanes. A step keeps about a dozen."""
LEAST_SHARED = 2**14
"""Terms of long sums, over all its lanes, for which a thread is worth starting."""
MOST_SIDE_BY_SIDE = 128
"""States, and terms of long sums. With more, one member fills the SIMD vectors by itself."""
FEWEST_MEMBERS = 4
"""For each lane of each thread. With fewer, lanes would leave threads idle."""
_CHEAP = frozenset({"add", "subtract", "multiply", "negative", "dot", "select"})


class _Mix(NamedTuple):
    """Counts of a function's operations."""

    all: int
    dear: int
    products: int

    @property
    def is_mostly_products(self) -> bool:
        return self.products > PRODUCT_SHARE * self.all


def _mix(graph: Graph) -> _Mix:
    if "mix" not in graph.derived:
        blocks = [block for block in graph.blocks if block.operands]
        terms = [(block.detail[-1], block.size) for block in blocks if block.op == "dot"]
        graph.derived["mix"] = _Mix(
            sum(block.size for block in blocks),
            sum(block.size for block in blocks if block.op not in _CHEAP),
            sum(count for count, sums in terms if count > LONG_SUM * sums),
        )
    return graph.derived["mix"]


def best_lanes(graph: Graph) -> int | None:
    """Each group of lanes computes the function again. If that is cheap, it is quickest to take
    only so many SIMD vectors of them that all that a step touches stays in the cache."""
    mix, width = _mix(graph), vector_bytes() // 8
    if mix.is_mostly_products:
        return PRODUCT_VECTORS * width
    vectors = max(CACHED_NUMBERS // (width * max(len(graph.outputs[0]), 1)), 1)
    return vectors * width if mix.dear < DEAR_SHARE * mix.all else None


def best_workers(graph: Graph, lanes: int) -> int:
    """A function that is mostly matrix products gets the threads that BLAS would give them."""
    mix = _mix(graph)
    if not mix.is_mostly_products or lanes <= vector_bytes() // 8:
        return 1
    threads = min((library.num_threads for library in _blas()), default=processors())
    return max(min(threads, lanes * mix.products // LEAST_SHARED), 1)


def suits_side_by_side(graph: Graph, lanes: int) -> bool:
    """Whether SIMD vectors gain more as lanes for the members of an ensemble than within one."""
    return (
        lanes <= FEW_LANES and max(len(graph.outputs[0]), _mix(graph).products) <= MOST_SIDE_BY_SIDE
    )


def best_width(members: int) -> int:
    """How many run side by side. A group takes as long as its slowest, so it is kept small."""
    width = max(vector_bytes() // 8, 4)
    return width if members >= FEWEST_MEMBERS * width * processors() else 1


@cache
def _blas() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers
