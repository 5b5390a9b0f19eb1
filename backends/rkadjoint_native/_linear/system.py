"""`mass - scale * J` in a program that is being traced."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rkadjoint.backend import Adapter, Array, Scalar
from rkadjoint_native import policy
from rkadjoint_native._graph.graph import Graph
from rkadjoint_native._kernels.numbers import DOUBLE
from rkadjoint_native._linear.lu import Elimination, Routine
from rkadjoint_native._linear.structure import best_ordering, colours, members, sparsity
from rkadjoint_native._llvm.compiler import vector_bytes
from rkadjoint_native._program import namespace
from rkadjoint_native._program.code import current
from rkadjoint_native._program.terms import trace
from rkadjoint_native._program.values import allocate, as_value, laid_out, lane_by_lane, lanes_first


class SparseSystem:
    """It is kept with the graph of the function whose Jacobian is `J`."""

    def __init__(self, graph: Graph, mass: Any) -> None:
        rows = sparsity(graph)
        size, colour = len(rows), np.array(colours(rows))
        self.seeds = (colour[:, None] == np.arange(colour.max() + 1)).astype(float)
        pairs = [(i, j) for i, row in enumerate(rows) for j in members(row)]
        i, j = np.array(pairs, np.int64).reshape(-1, 2).T
        self._varying = i, j, i * self.seeds.shape[1] + colour[j]

        mass = np.ones(size) if mass is None else mass
        i, j = np.nonzero(mass) if mass.ndim == 2 else (np.arange(size),) * 2
        self._constant = i, j, mass[i, j] if mass.ndim == 2 else mass
        for row, column in zip(i.tolist(), j.tolist(), strict=True):
            rows[row] |= 1 << column
        ordering = best_ordering(rows)
        self.cost = self.seeds.shape[1] / policy.TANGENTS_PER_CALL + ordering.work / graph.count
        self._elimination, self._routines = Elimination(ordering), dict[Any, Routine]()

    @staticmethod
    def of(function: Callable[[Array], Array], x: Array, mass: Any) -> "SparseSystem":
        graph, key = trace(function, (x,)).graph, ("system", mass is None or mass.tobytes())
        if key not in graph.derived:
            graph.derived[key] = SparseSystem(graph, mass)
        system: SparseSystem = graph.derived[key]
        return system

    def _routine(self, write: Callable[..., Routine], *details: Any) -> Routine:
        if details not in self._routines:
            self._routines[details] = write(*details)
        return self._routines[details]

    def factorise(
        self, adapter: Adapter, function: Callable[[Array], Array], x: Array, scale: Scalar
    ) -> Callable[[Array, bool], Array]:
        elimination, seeds = self._elimination, namespace.permute_dims(as_value(self.seeds), (1, 0))
        code, factors = current(), allocate((elimination.numbers,), DOUBLE)
        factorising = self._routine(lambda: elimination.factorising(self._constant, self._varying))

        def own_factors() -> str:
            """Each member exchanges its own rows, so its factors lie in one piece."""
            return code.offset(factors.pointer(), code.lane, 8 * elimination.numbers)

        def factorise(scale: Scalar, products: Array) -> None:
            given = (laid_out(x, DOUBLE, lanes_first).pointer() for x in (scale, products))
            factorising(own_factors(), *given)

        def solve(rows: Array, transposed: bool) -> Array:
            lanes, size = rows.shape
            width = min(vector_bytes() // DOUBLE.itemsize, 1 << lanes.bit_length() - 1)
            b, result = laid_out(rows, DOUBLE, lanes_first), allocate(rows.shape, DOUBLE)
            solving = self._routine(elimination.solving, lanes, width, transposed)
            work = allocate((size * width,), DOUBLE).pointer()
            for first in code.chunks(lanes, width):
                places = (code.offset(array.pointer(), first, 8) for array in (b, result))
                solving(own_factors(), *places, work)
            return namespace.astype(result, rows.dtype)

        lane_by_lane(factorise, scale, adapter.jvp(function, (x,), (seeds,))[1])
        return partial(lane_by_lane, solve)
