"""Where the Jacobian of a graph has entries.

A set of columns is an integer, with one bit for each. An array of the graph has a NumPy array of
such integers, unless one of them holds for all its entries.
"""

from functools import reduce
from operator import or_
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from rkadjoint_native._graph.derivatives import pushforward
from rkadjoint_native._graph.graph import Graph
from rkadjoint_native._graph.products import LEFT, RESULT, RIGHT, Product
from rkadjoint_native._graph.systems import Systems
from rkadjoint_native._linear.ragged import Ragged

_Columns = Any
"""A set of columns, or an array of them."""


def sparsity(graph: Graph) -> Ragged:
    """List the columns in each row of the Jacobian of a graph's output by its first input."""
    pushed = pushforward(graph, (0,))
    _, output_tangent = pushed.outputs
    is_moved = pushed.reached_from(pushed.inputs[-1])
    columns_of: list[_Columns] = [0] * pushed.count
    for column, i in enumerate(pushed.inputs[-1]):
        columns_of[i] = 1 << column
    for block in pushed.blocks:
        if not block.operands or 1 not in is_moved[block.span]:
            continue
        if block.op == "pack":
            columns_of[block.first] = np.array([columns_of[j] for j in block.reads(0)], object)
        elif block.op == "unpack":
            (array,) = block.reads(0)
            columns_of[block.span] = _as_array(columns_of[array], block.size).tolist()
        elif block.op == "product":
            factors = [columns_of[j] if is_moved[j] else None for j in block.reads(0)]
            columns_of[block.first] = _of_product(block.detail, factors)
        elif block.op == "solve":
            *_, right = block.reads(0)
            columns_of[block.first] = _of_solutions(block.detail, columns_of[right])
        else:
            through_table = (
                [reduce(or_, (columns_of[j] for j in block.table))] if block.table else []
            )
            for entry, i in enumerate(block.ids):
                moved = [columns_of[j] for j in block.reads(entry) if is_moved[j]] + through_table
                columns_of[i] = reduce(or_, moved) if moved else 0
    return Ragged.of([_positions_of_bits(columns_of[i]) for i in output_tangent])


def _of_product(product: Product, factors: list[_Columns]) -> NDArray[np.object_]:
    """The columns of a product's results, from those of each factor that has any."""
    summed = tuple(k for k, axis in enumerate(product.axes) if not axis.result)
    parts = []
    for side in (LEFT, RIGHT):
        if factors[side] is not None:
            terms = _as_array(factors[side], 1)
            parts.append(np.bitwise_or.reduce(_view(terms, product, side), summed, keepdims=True))
    result = np.zeros(product.size, object)
    _view(result, product, RESULT)[...] = reduce(or_, parts)
    return result


def _of_solutions(systems: Systems, right: _Columns) -> NDArray[np.object_]:
    """The columns of some solutions. Each entry has those of its whole right-hand side."""
    sides = _as_array(right, systems.size).reshape(systems.stacked, systems.rows, systems.columns)
    return np.repeat(np.bitwise_or.reduce(sides, 1, keepdims=True), systems.rows, 1).ravel()


def _view(array: NDArray[np.object_], product: Product, side: int) -> NDArray[np.object_]:
    """View one array of a product with an axis for each loop, of length 1 where it stands still."""
    shape = [axis.length if axis.steps[side] else 1 for axis in product.axes]
    strides = [axis.steps[side] * array.itemsize for axis in product.axes]
    return as_strided(array[product.starts[side] :], shape, strides)


def _as_array(columns: _Columns, size: int) -> NDArray[np.object_]:
    return columns if isinstance(columns, np.ndarray) else np.full(size, columns, object)


def _positions_of_bits(bits: int) -> list[int]:
    packed = np.frombuffer(bits.to_bytes(bits.bit_length() // 8 + 1, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(packed, bitorder="little").view(bool)).tolist()
