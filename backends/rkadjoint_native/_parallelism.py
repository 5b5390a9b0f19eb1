"""How many lanes, slots and threads suit a recorded function."""

from functools import cache
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import Graph
from rkadjoint_native._llvm.compiler import vector_bytes
from rkadjoint_native._program.groups import processors

_CHEAP = frozenset({"add", "subtract", "multiply", "negative", "dot", "select"})


class _Mix(NamedTuple):
    """Counts of a function's operations."""

    all: int
    dear: int
    products: int

    @property
    def is_mostly_products(self) -> bool:
        return self.products > policy.PRODUCT_SHARE * self.all


def _mix(graph: Graph) -> _Mix:
    if "mix" not in graph.derived:
        blocks = [block for block in graph.blocks if block.operands]
        terms = [(block.detail[-1], block.size) for block in blocks if block.op == "dot"]
        graph.derived["mix"] = _Mix(
            sum(block.size for block in blocks),
            sum(block.size for block in blocks if block.op not in _CHEAP),
            sum(count for count, sums in terms if count > policy.LONG_SUM * sums),
        )
    return graph.derived["mix"]


def best_lanes(graph: Graph) -> int | None:
    """Each group of lanes computes the function again. If that is cheap, it is quickest to take
    only so many SIMD vectors of them that all that a step touches stays in the cache."""
    mix, width = _mix(graph), vector_bytes() // 8
    if mix.is_mostly_products:
        return policy.PRODUCT_VECTORS * width
    vectors = max(policy.CACHED_NUMBERS // (width * max(len(graph.outputs[0]), 1)), 1)
    return vectors * width if mix.dear < policy.DEAR_SHARE * mix.all else None


def best_workers(graph: Graph, lanes: int) -> int:
    """A function that is mostly matrix products gets the threads that BLAS would give them."""
    mix = _mix(graph)
    if not mix.is_mostly_products or lanes <= vector_bytes() // 8:
        return 1
    threads = min((library.num_threads for library in _blas()), default=processors())
    return max(min(threads, lanes * mix.products // policy.LEAST_SHARED), 1)


def suits_side_by_side(graph: Graph, lanes: int) -> bool:
    """Whether SIMD vectors gain more as lanes for the members of an ensemble than within one."""
    return (
        lanes <= policy.FEW_LANES
        and max(len(graph.outputs[0]), _mix(graph).products) <= policy.MOST_SIDE_BY_SIDE
    )


def best_width(members: int) -> int:
    """How many run side by side. A group takes as long as its slowest, so it is kept small."""
    width = max(vector_bytes() // 8, 4)
    return width if members >= policy.FEWEST_MEMBERS * width * processors() else 1


@cache
def _blas() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers
