"""Solving with `mass - scale * J` in a program that is being traced."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rkadjoint.backend import Array, LinearSolver, Scalar
from rkadjoint_native import policy
from rkadjoint_native._graph.graph import Graph
from rkadjoint_native._kernels.numbers import DOUBLE
from rkadjoint_native._kernels.registers import chunk_width
from rkadjoint_native._linear.lu import Elimination, MatrixEntries
from rkadjoint_native._linear.structure import (
    Pattern,
    best_ordering,
    colours,
    indices_in,
    sparsity,
)
from rkadjoint_native._llvm import host
from rkadjoint_native._llvm.assembly import WORD, pointers
from rkadjoint_native._llvm.linker import MachineFunction
from rkadjoint_native._program import namespace
from rkadjoint_native._program.code import current
from rkadjoint_native._program.extents import known
from rkadjoint_native._program.shapes import lanes_first
from rkadjoint_native._program.terms import trace
from rkadjoint_native._program.values import Strided, allocate, laid_out, member_by_member


class SparseSolver(LinearSolver):
    """The linear solver of a program, which works only on the entries that the Jacobian has."""

    def factorise(
        self, function: Callable[[Array], Array], x: Array, scale: Scalar, mass: Array | None
    ) -> Callable[[Array, bool], Array]:
        """Write the code that factorises `mass - scale * J`, and return what writes a solve."""
        system = _SparseSystem.of(function, x, mass)
        factors = allocate((system.elimination.words,), DOUBLE)
        seeds = namespace.permute_dims(system.seeds, (1, 0))
        _, tangents = self.loops.adapter.jvp(function, (x,), (seeds,))
        member_by_member(partial(system.factorise, factors), scale, tangents)
        return partial(member_by_member, partial(system.solve, factors))

    def cost(self, function: Callable[[Array], Array], x: Array) -> float:
        """Estimate the work of `factorise`, in calls of `function`."""
        return _SparseSystem.of(function, x, None).cost


class _SparseSystem:
    """What is worked out for one function and one mass matrix. It is kept with the graph.

    Attributes:
        seeds: The tangents from which all of the Jacobian is read, of shape `(size, colours)`.
        elimination: The writer of its routines.
        cost: The work of a factorisation, in calls of the function.
    """

    def __init__(self, graph: Graph, mass: NDArray[Any] | None) -> None:
        pattern = sparsity(graph)
        colour_of = np.array(colours(pattern))
        colour_count = colour_of.max() + 1
        self.seeds = (colour_of[:, None] == np.arange(colour_count)).astype(float)
        # Entry (i, j) of the Jacobian is entry i of the tangent for the colour of column j.
        rows, columns = _entries_of(pattern)
        self._jacobian = MatrixEntries(rows, columns, rows * colour_count + colour_of[columns])

        self._mass = _mass_entries(mass, len(pattern))
        for row, column in zip(self._mass.rows.tolist(), self._mass.columns.tolist(), strict=True):
            pattern[row] |= 1 << column
        ordering = best_ordering(pattern)
        self.elimination = Elimination(ordering)
        self.cost = float(colour_count / policy.TANGENTS_PER_CALL + ordering.work / graph.count)
        self._solving: dict[tuple[int, int, bool], MachineFunction] = {}

    @staticmethod
    def of(function: Callable[[Array], Array], x: Array, mass: Array | None) -> "_SparseSystem":
        """Return the system for the Jacobian of `function` at vectors like `x`."""
        graph = trace(function, (x,)).graph
        key = "system", None if mass is None else mass.tobytes()
        if key not in graph.derived:
            graph.derived[key] = _SparseSystem(graph, mass)
        return graph.derived[key]

    @cached_property
    def _factorising(self) -> MachineFunction:
        return self.elimination.factorising(self._mass, self._jacobian)

    def _own_part(self, factors: Strided) -> str:
        """Return the place of one member's factors. Each exchanges rows in its own way."""
        code = current()
        return code.offset(factors.pointer(), code.slot, WORD * self.elimination.words)

    def factorise(self, factors: Strided, scale: Scalar, tangents: Array) -> None:
        """Write one member's factorisation, from the tangents of shape `(colours, size)`."""
        given = [laid_out(x, DOUBLE, lanes_first).pointer() for x in (scale, tangents)]
        current().call("void", self._factorising, *pointers(self._own_part(factors), *given))

    def solve(self, factors: Strided, right_sides: Array, transposed: bool) -> Array:
        """Write one member's solve, for right-hand sides of shape `(lanes, size)`."""
        code = current()
        lanes, size = map(known, right_sides.shape)
        width = chunk_width(lanes, host.vector_doubles())
        key = lanes, width, transposed
        if key not in self._solving:
            self._solving[key] = self.elimination.solving(*key)

        given = laid_out(right_sides, DOUBLE, lanes_first)
        solutions = allocate((lanes, size), DOUBLE)
        work = allocate((size * width,), DOUBLE).pointer()
        for lane in code.chunks(lanes, width):
            places = [code.offset(array.pointer(), lane, WORD) for array in (given, solutions)]
            code.call("void", self._solving[key], *pointers(self._own_part(factors), *places, work))
        return namespace.astype(solutions, right_sides.dtype)


def _entries_of(pattern: Pattern) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """List the row and the column of each entry in a pattern."""
    rows = []
    columns = []
    for row, bits in enumerate(pattern):
        for column in indices_in(bits):
            rows.append(row)
            columns.append(column)
    return np.array(rows, np.int64), np.array(columns, np.int64)


def _mass_entries(mass: NDArray[Any] | None, size: int) -> MatrixEntries:
    """List the entries of a mass matrix, which may be given by its diagonal or be None."""
    if mass is not None and mass.ndim == 2:
        rows, columns = np.nonzero(mass)
        return MatrixEntries(rows, columns, mass[rows, columns])
    diagonal = np.arange(size)
    return MatrixEntries(diagonal, diagonal, np.ones(size) if mass is None else mass)
