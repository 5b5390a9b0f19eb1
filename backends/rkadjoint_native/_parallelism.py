"""How many lanes, slots and threads suit a recorded function."""

import os
from functools import cache
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import Graph
from rkadjoint_native._llvm.host import usable_cores, vector_doubles

_CHEAP = frozenset({"add", "subtract", "multiply", "negative", "dot", "product", "solve", "select"})
"""The operations that take the processor about a cycle."""


class _GraphWork(NamedTuple):
    """What a function does, counted in single numbers.

    Attributes:
        total: All its results, of which a sum is one.
        dear: The results of divisions and library calls.
        products: The terms of its matrix products.
        one_by_one: Its operations on numbers that are in no array, and its copies of such to one.
    """

    total: int
    dear: int
    products: int
    one_by_one: int

    @property
    def is_mostly_products(self) -> bool:
        return self.products > policy.PRODUCT_SHARE * self.total


def _counts_of(graph: Graph) -> _GraphWork:
    if "operation counts" not in graph.derived:
        total = dear = products = one_by_one = 0
        for block in graph.blocks:
            if block.op == "pack" and graph.input_holding(block.operands[0]) is None:
                one_by_one += block.detail.size
            if not block.operands or block.op in ("pack", "unpack", "factorise"):
                continue
            one_by_one += len(block.operands[0])
            size = block.size
            if graph.arrays:
                size = sum(graph.arrays[i].size if i in graph.arrays else 1 for i in block.ids)
            total += size
            dear += 0 if block.op in _CHEAP else size
            if block.op == "solve" or (block.op == "product" and block.detail.is_matrix_product):
                products += block.detail.terms
        graph.derived["operation counts"] = _GraphWork(total, dear, products, one_by_one)
    return graph.derived["operation counts"]


def work_outside_arrays(graph: Graph) -> int:
    """Count the operations that a graph makes on single numbers, in double precision."""
    return _counts_of(graph).one_by_one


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
    return max(min(_allowed_threads(), lanes * counts.products // policy.LEAST_SHARED), 1)


def crew_size() -> int:
    """Choose how many threads share the work on large arrays, with the one that runs a program."""
    return min(_allowed_threads(), policy.LARGEST_CREW) if os.name == "posix" else 1


def suits_side_by_side(graph: Graph, lanes: int) -> bool:
    """Tell whether SIMD vectors gain more across the members of a batch than within one member."""
    size = max(len(graph.outputs[0]), _counts_of(graph).products)
    return lanes <= policy.FEW_LANES and size <= policy.MOST_SIDE_BY_SIDE


def best_width(members: int) -> int:
    """Choose how many members run side by side. They wait for the slowest, so they are few."""
    width = max(vector_doubles(), policy.FEWEST_SLOTS)
    return width if members >= policy.FEWEST_MEMBERS * width * usable_cores() else 1


def _allowed_threads() -> int:
    """Count the threads that the user allows BLAS and OpenMP, and so PyTorch."""
    return min([usable_cores(), *(library.num_threads for library in _threaded_libraries())])


@cache
def _threaded_libraries() -> list[Any]:
    return list(ThreadpoolController().lib_controllers)
