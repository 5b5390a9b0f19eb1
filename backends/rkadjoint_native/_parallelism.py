"""How many lanes, slots and threads suit a recorded function."""

from functools import cache
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import Graph
from rkadjoint_native._llvm.host import usable_cores, vector_doubles

_CHEAP = frozenset({"add", "subtract", "multiply", "negative", "dot", "select"})
"""The operations that take the processor about a cycle."""


class _GraphWork(NamedTuple):
    """What a function does, counted in single numbers.

    Attributes:
        total: All its results, of which a sum is one.
        dear: The results of divisions and library calls.
        products: The terms of its long sums.
    """

    total: int
    dear: int
    products: int

    @property
    def is_mostly_products(self) -> bool:
        return self.products > policy.PRODUCT_SHARE * self.total


def _counts_of(graph: Graph) -> _GraphWork:
    if "operation counts" not in graph.derived:
        blocks = [block for block in graph.blocks if block.operands]
        products = 0
        for block in blocks:
            terms = block.detail[-1] if block.op == "dot" else 0
            if terms > policy.LONG_SUM * block.size:
                products += terms
        graph.derived["operation counts"] = _GraphWork(
            total=sum(block.size for block in blocks),
            dear=sum(block.size for block in blocks if block.op not in _CHEAP),
            products=products,
        )
    return graph.derived["operation counts"]


def best_lanes(graph: Graph) -> int | None:
    """Choose how many lanes go in one group, or return None for all of them.

    Each group computes the function again. If that is cheap, it is quickest to take only so many
    SIMD vectors of lanes that all which a step touches stays in the cache.
    """
    counts = _counts_of(graph)
    width = vector_doubles()
    if counts.is_mostly_products:
        return policy.PRODUCT_VECTORS * width
    if counts.dear >= policy.DEAR_SHARE * counts.total:
        return None
    states = max(len(graph.outputs[0]), 1)
    return max(policy.CACHED_NUMBERS // (width * states), 1) * width


def best_workers(graph: Graph, lanes: int) -> int:
    """Choose how many threads share the lanes. Matrix products get those that BLAS would have."""
    counts = _counts_of(graph)
    if not counts.is_mostly_products or lanes <= vector_doubles():
        return 1
    threads = min((library.num_threads for library in _blas_libraries()), default=usable_cores())
    return max(min(threads, lanes * counts.products // policy.LEAST_SHARED), 1)


def suits_side_by_side(graph: Graph, lanes: int) -> bool:
    """Tell whether SIMD vectors gain more across the members of a batch than within one member."""
    size = max(len(graph.outputs[0]), _counts_of(graph).products)
    return lanes <= policy.FEW_LANES and size <= policy.MOST_SIDE_BY_SIDE


def best_width(members: int) -> int:
    """Choose how many members run side by side. They wait for the slowest, so they are few."""
    width = max(vector_doubles(), policy.FEWEST_SLOTS)
    return width if members >= policy.FEWEST_MEMBERS * width * usable_cores() else 1


@cache
def _blas_libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers
