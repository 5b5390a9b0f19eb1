"""The sparse LU factors, judged by the residuals that their solutions leave."""

import numpy as np
import pytest
from scipy import sparse

import rkadjoint as rka
from frameworks import assert_close
from rkadjoint.backend import ArrayType
from rkadjoint_native import policy
from rkadjoint_native._adapter import ADAPTER
from rkadjoint_native._graph.graph import Graph
from rkadjoint_native._linear import ordering, system
from rkadjoint_native._linear.ragged import Ragged
from rkadjoint_native._llvm import symbols
from rkadjoint_native._program import terms
from rkadjoint_native._program.program import NumpyProgram

pytestmark = pytest.mark.usefixtures("native")


def product_with(pattern):
    """The graph of a matrix times a vector. Its inputs are the vector and the matrix's entries."""
    graph = Graph()
    x = graph.input(pattern.count)
    entries = iter(graph.input(len(pattern.items)))
    graph.outputs = [graph.dot([(next(entries), x[j]) for j in row] for row in pattern.lists())]
    return graph


class Solver:
    """A program that solves with `mass - J` and its transpose, for any `J` of one pattern."""

    def __init__(self, links, mass=None, lanes=(1, 3)):
        size = len(links)
        self.links = links
        self.mass = np.eye(size) if mass is None else np.diag(mass)
        self.sides = [np.random.default_rng(0).normal(size=(count, size)) for count in lanes]
        graph = product_with(Ragged.of_pairs(*np.nonzero(links), size))

        def solutions(operands):
            entries, *sides = operands

            def function(x):
                return terms.call(graph, [x, entries], [(size,)])[0]

            x = sides[0][0, ...]
            solver = ADAPTER.loops(np.dtype(float), None, True).linear_solver
            solve = solver.factorise(function, x, 1.0, mass)
            self.system = system._SparseSystem.of(function, x, mass, 1)
            found = [solve(b, transposed) for b in sides for transposed in (False, True)]
            return [solve.__self__._failed, *found], None

        shapes = [(int(links.sum()),), *(b.shape for b in self.sides)]
        types = [ArrayType(shape, np.dtype(float)) for shape in shapes]
        self.program = NumpyProgram.trace(solutions, types, np.dtype(float))

    def error(self, jacobian):
        """The least change of the rows, relative to each, for which the solutions are exact."""
        (failed, *found), _ = self.program([jacobian[self.links], *self.sides])
        self.has_exchanged = bool(failed[0])
        matrix = self.mass - jacobian * self.links
        rows = abs(matrix).sum(axis=1)
        errors = []
        for b, x, adjoint in zip(self.sides, found[::2], found[1::2], strict=True):
            errors.append(abs(x @ matrix.T - b) / (rows * abs(x).max(axis=1, keepdims=True)))
            errors.append(abs(adjoint @ matrix - b) / (abs(adjoint) @ rows)[:, None])
        return np.max([error.max() for error in errors])


def chain(size):
    return abs(np.subtract(*np.indices((size, size)))) <= 1


def grid(side, species=2):
    cells = np.kron(chain(side), np.eye(side)) + np.kron(np.eye(side), chain(side))
    return np.kron(cells, np.eye(species)) + np.kron(np.eye(side**2), np.ones((species,) * 2)) > 0


def network(size, degree):
    return np.random.default_rng(size).random((size, size)) < degree / size


def with_pool(links):
    links = links.copy()
    links[0] = links[:, 0] = True
    return links


PATTERNS = {
    "a number": (chain(1), "Unrolled", None),
    "a small network": (network(14, 2.5), "Unrolled", None),
    "a triangle": (np.tri(9, dtype=bool), "Unrolled", None),
    "a chain with a pool": (with_pool(chain(300)), "Looped", None),
    "a grid with a pool": (with_pool(grid(15)), "Looped", "TiledCore"),
    "a network": (network(150, 4), "Looped", "TiledCore"),
    "a dense matrix": (np.ones((21, 21), bool), "Looped", "TiledCore"),
    "a large network": (network(400, 6), "Looped", "DenseCore"),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_any_values_in_any_pattern(name, monkeypatch):
    monkeypatch.setattr(policy, "LAPACK_FROM", 100)
    links, style, core = PATTERNS[name]
    solver = Solver(links, lanes=(1, 3, 11))
    elimination = solver.system.elimination
    assert elimination._style.__name__ == style
    assert (elimination._core and type(elimination._core).__name__) == core

    random = np.random.default_rng(1)
    entries = random.normal(size=links.shape)
    assert solver.error(entries / (1 + links.sum(axis=1, keepdims=True)) / 4) < 1e-14
    assert not solver.has_exchanged
    for decades in 1, 4, 12:
        assert solver.error(entries * 10.0 ** random.uniform(0, decades, links.shape)) < 1e-11


@pytest.mark.parametrize("name", list(PATTERNS)[1:])
def test_a_tiny_pivot_is_noticed_wherever_it_is(name, monkeypatch):
    monkeypatch.setattr(policy, "LAPACK_FROM", 100)
    links = PATTERNS[name][0] | np.eye(len(PATTERNS[name][0]), dtype=bool)
    solver = Solver(links)
    random = np.random.default_rng(2)
    tame = random.normal(size=links.shape) * links / (1 + links.sum(axis=1, keepdims=True))
    order = solver.system.elimination.tables.unknowns
    for step in np.unique(np.linspace(0, len(links) - 2, 12).astype(int)):
        # The pivot is what is left of its entry after the earlier steps.
        k, earlier = order[step], order[:step]
        matrix = np.eye(len(links)) - tame
        through = np.linalg.solve(matrix[np.ix_(earlier, earlier)], matrix[earlier, k])
        matrix[k, k] = matrix[k, earlier] @ through + 1e-11
        assert solver.error(np.eye(len(links)) - matrix) < 1e-11, step


def test_both_sides_of_the_limit_on_growth():
    solver = Solver(np.ones((2, 2), bool))
    for share, is_past in (0.9, False), (1.1, True):
        pivot = 1 / (2 * share * policy.MOST_GROWTH)
        assert solver.error(np.eye(2) - [[pivot, 1], [1, 1]]) < (1e-14 if is_past else 1e-11)
        assert solver.has_exchanged == is_past


@pytest.mark.parametrize("size", [6, 200])
def test_algebraic_equations_in_any_order_and_units_need_no_exchanges(size):
    random = np.random.default_rng(3)
    is_algebraic = np.arange(size) >= size // 2
    order = np.r_[: size // 2, np.roll(np.arange(size // 2, size), 2)]
    jacobian = (random.random((size, size)) * chain(size) - 4 * np.eye(size))[order]
    jacobian[is_algebraic] *= 10.0 ** random.integers(-20, 20, (size // 2, 1))
    solver = Solver(jacobian != 0, mass=1.0 - is_algebraic)
    assert solver.error(jacobian) < 1e-14
    assert not solver.has_exchanged


@pytest.mark.parametrize("links", [[[1, 1], [1, 1]], [[1, 0], [1, 0]], [[1, 1], [0, 0]]])
def test_a_singular_matrix_gives_no_numbers(links):
    solver = Solver(np.array(links, bool), mass=np.zeros(2))
    (_, *found), _ = solver.program([np.ones(np.sum(links)), *solver.sides])
    assert not any(np.isfinite(x).all() for x in found)


def test_a_pool_costs_little():
    plain, pooled = (
        Solver(links, lanes=(1,)).system for links in (chain(300), with_pool(chain(300)))
    )
    assert pooled.differentiation.lanes <= plain.differentiation.lanes + 2
    assert pooled.elimination.work < 2 * plain.elimination.work


def test_the_work_on_a_grid_grows_more_slowly_than_that_of_a_band():
    def work(side):
        line = sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(side, side))
        rows, columns = (x.astype(np.int64) for x in sparse.kronsum(line, line).nonzero())
        return ordering.best_ordering(Ragged.of_pairs(rows, columns, side**2), True).work

    # Doubling the side makes a band 16 times the work to factorise, and 8 times to solve with.
    assert work(80) < 7 * work(40)


def test_a_dense_core_goes_in_tiles_if_lapack_has_other_integers(monkeypatch):
    monkeypatch.setattr(policy, "LAPACK_FROM", 10)
    pattern = Ragged.of([range(20)] * 20)
    assert ordering.best_ordering(pattern, True).core.links is None
    monkeypatch.setitem(symbols._LAPACK_SIGNATURES, "dgetrf", "void (int64_t *)")
    assert ordering.best_ordering(pattern, True).core.links


def test_members_side_by_side_exchange_each_for_itself():
    """The algebraic equations turn the unknowns, so at some angles their diagonal vanishes."""

    def turned(t, y, angle):
        cos, sin = np.cos(angle), np.sin(angle)
        return [-y[0], cos * y[1] - sin * y[2] - y[0], sin * y[1] + cos * y[2]]

    angles = np.tile([0, np.pi / 2, 1, np.pi / 2 + 1e-9, 2], 20)
    options = {"method": "rodas5p", "mass": [1, 0, 0], "rtol": 1e-9, "atol": 1e-9}
    found = rka.sensitivities(turned, (0, 1), [1.0, 0, 0], angles, batch="params", **options)
    assert_close(found.value, np.c_[angles**0, np.cos(angles), -np.sin(angles)] / np.e, 1e-8)
    assert_close(found.d_params, np.c_[0 * angles, -np.sin(angles), -np.cos(angles)] / np.e, 1e-7)
