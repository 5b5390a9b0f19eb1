"""Solving with `mass - scale * J` in a program that is being traced."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rkadjoint.backend import Array, LinearSolver, Scalar
from rkadjoint_native import policy
from rkadjoint_native._graph.graph import Graph
from rkadjoint_native._kernels.numbers import DOUBLE, INT, Number
from rkadjoint_native._linear import exchanges
from rkadjoint_native._linear.jacobian import Differentiation
from rkadjoint_native._linear.lu import Elimination
from rkadjoint_native._linear.memory import Memory, as_bits, table, when
from rkadjoint_native._linear.ragged import Ragged
from rkadjoint_native._linear.sparsity import sparsity
from rkadjoint_native._llvm import host
from rkadjoint_native._llvm.assembly import WORD, pointers
from rkadjoint_native._program import namespace
from rkadjoint_native._program.code import current
from rkadjoint_native._program.extents import known
from rkadjoint_native._program.growable import HEADER_BYTES
from rkadjoint_native._program.shapes import lanes_first
from rkadjoint_native._program.terms import trace
from rkadjoint_native._program.values import (
    Register,
    Strided,
    allocate,
    copied,
    copy,
    laid_out,
    temporary,
)
from rkadjoint_native._runtime import runtime


class SparseSolver(LinearSolver):
    """The linear solver of a program, which works only on the entries that the Jacobian has."""

    def factorise(
        self, function: Callable[[Array], Array], x: Array, scale: Scalar, mass: Array | None
    ) -> Callable[[Array, bool], Array]:
        """Write the code that factorises `mass - scale * J`, and return what writes a solve."""
        system = _SparseSystem.of(function, x, mass, current().width)
        derivatives = system.differentiation.derivatives(self.loops.adapter, function, x)
        return _Factors(system.elimination, scale, derivatives).solve

    def cost(self, function: Callable[[Array], Array], x: Array) -> float:
        """Estimate the work of `factorise`, in calls of `function`. A batch does not change it."""
        return _SparseSystem.of(function, x, None, 1).cost


class _SparseSystem:
    """What is worked out for one function and one mass matrix. It is kept with the graph.

    Attributes:
        differentiation: How the Jacobian is computed.
        elimination: The writer of its routines.
        cost: The work of a factorisation, in calls of the function.
    """

    def __init__(self, graph: Graph, mass: NDArray[Any] | None, slots: int) -> None:
        pattern, masses = _with_mass(sparsity(graph), mass)
        self.differentiation = Differentiation(graph, pattern)
        self.elimination = Elimination(pattern, masses, self.differentiation.sources, slots)
        jacobian_cost = self.differentiation.lanes / policy.TANGENTS_PER_CALL
        self.cost = float(jacobian_cost + self.elimination.work / graph.count)

    @staticmethod
    def of(
        function: Callable[[Array], Array], x: Array, mass: Array | None, slots: int
    ) -> "_SparseSystem":
        """Return the system for the Jacobian of `function` at vectors like `x`."""
        graph = trace(function, (x,)).graph
        key = "system", None if mass is None else mass.tobytes(), slots
        if key not in graph.derived:
            graph.derived[key] = _SparseSystem(graph, mass, slots)
        return graph.derived[key]


def _with_mass(jacobian: Ragged, mass: NDArray[Any] | None) -> tuple[Ragged, NDArray[np.float64]]:
    """Add the entries of a mass matrix to a pattern, and list its value at all of the entries.

    The matrix may be given by its diagonal, or be None.
    """
    size = jacobian.count
    if mass is None:
        mass = np.ones(size)
    nonzero = np.nonzero(mass)
    rows = nonzero[0]
    columns = nonzero[-1]
    pattern = Ragged.of_pairs(np.r_[jacobian.owners, rows], np.r_[jacobian.items, columns], size)
    masses = np.zeros(len(pattern.items))
    masses[pattern.find(rows, columns)] = mass[nonzero]
    return pattern, masses


class _Factors:
    """One factorisation in a program, whose code is written as this is made.

    The planned pivots serve all members at once. Those for which they fail are done again, one by
    one, with exchanges.
    """

    def __init__(self, elimination: Elimination, scale: Scalar, derivatives: Array) -> None:
        code = current()
        self._elimination = elimination
        self._size = "i64", str(len(elimination.tables.unknowns))
        self._planned = allocate((elimination.words,), DOUBLE)
        self._failed = allocate((1,), INT, width=1)
        self._buffers = code.reserve(HEADER_BYTES * code.width)

        matrix = [_in_all_slots(given).pointer() for given in (scale, derivatives)]
        work = temporary((elimination.vector_length,), DOUBLE)
        arguments = pointers(self._planned.pointer(), *matrix, work.pointer())
        failed = Register(Number(code.call("i64", elimination.factorising, *arguments), INT))
        if code.mask is not None:
            failed = failed & as_bits(code.mask)
        Memory(self._failed.pointer(), INT)[0] = failed
        with when(failed != 0, is_rare=True):
            routine = exchanges.factorising(code.width, policy.KEEPS_PIVOT)
            tables = [table(each).pointer for each in elimination.tables]
            arguments = pointers("%arena", *self._exchanged(), *matrix, *tables)
            code.call("void", routine, *arguments, self._size)

        fuel = Memory(code.offset("%arena", runtime.FUEL), INT)
        fuel[0] = fuel[0] - int(elimination.work)

    def _exchanged(self) -> tuple[str, str]:
        """Return the places of the members' buffers, and of the bits that say who uses them."""
        return current().offset("%arena", self._buffers), self._failed.pointer()

    def solve(self, right_sides: Array, transposed: bool) -> Array:
        """Write a solve, for right-hand sides of shape `(lanes, size)`."""
        code = current()
        elimination = self._elimination
        given = _in_all_slots(right_sides)
        solutions = allocate(given.shape, DOUBLE)
        stride = known(given.shape[0]) * code.width
        for lanes, places in self._groups_of_lanes(given, solutions):
            planned = elimination.solving(lanes * code.width, stride, transposed)
            code.call("void", planned, *pointers(self._planned.pointer(), *places))

        with when(Memory(self._failed.pointer(), INT)[0] != 0, is_rare=True):
            # Arrays that are in registers could not stay there if a call took their places.
            ends = [copied(x) if planned.is_short else x for x in (given, solutions)]
            equations = table(elimination.tables.equations).pointer
            for lanes, places in self._groups_of_lanes(*ends):
                arguments = pointers(*self._exchanged(), *places, equations)
                routine = exchanges.solving(lanes, transposed)
                code.call("void", routine, *arguments, self._size, ("i64", str(stride)))
            if planned.is_short:
                copy(solutions, ends[1])
        return namespace.astype(solutions, right_sides.dtype)

    def _groups_of_lanes(self, b: Strided, x: Strided) -> Iterator[tuple[int, list[str]]]:
        """Loop over the lanes that share vectors: their number, and where `b`, `x` and work are."""
        code = current()
        lanes = known(b.shape[0])
        most = 1 if code.width > 1 else min(lanes, host.vector_doubles())
        work = temporary((self._elimination.vector_length * most,), DOUBLE)
        for lane, count in code.pieces(lanes, most, unroll=1):
            ends = [code.offset(array.pointer(), lane, WORD * code.width) for array in (b, x)]
            yield count, [*ends, work.pointer()]


def _in_all_slots(value: Array) -> Strided:
    """Lay a value out in doubles, lanes first, with a slot for each member even if it is shared."""
    array = laid_out(value, DOUBLE, lanes_first)
    return array if array.width == current().width else copy(allocate(array.shape, DOUBLE), array)
