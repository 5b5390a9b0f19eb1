"""The loop that computes one formula for many entries of a kernel."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rkadjoint_native._graph.graph import Block, IdArray
from rkadjoint_native._kernels.patterns import Runs, runs_in
from rkadjoint_native._kernels.registers import Chunk, Home, Registers
from rkadjoint_native._llvm.assembly import WORD, Assembly

_TARGET = 0
"""The row of the array that a formula writes."""


class _Load(NamedTuple):
    """A step of a formula that reads the array in that `row`."""

    row: int


class _Apply(NamedTuple):
    """A step of a formula that applies a block's operation to the results of earlier steps.

    The `operands` list the factors of each term of a sum, or else hold one step each.
    """

    block: Block
    operands: list[list[int]]


class _Places(NamedTuple):
    """A place in each row of a formula: a pointer, which rows may share, and doubles beyond it."""

    code: Assembly
    bases: list[str]
    distances: list[int]

    def of_row(self, row: int) -> str:
        """Return the place in one row."""
        return self.code.offset(self.bases[row], self.distances[row], WORD)

    def moved(self, index: str | int, steps: list[int]) -> "_Places":
        """Move each row by `index` times its own step, which is in doubles."""
        moves = list(zip(self.bases, steps, strict=True))
        moved = {
            (base, step): self.code.offset(base, index, WORD * step)
            for base, step in dict.fromkeys(moves)
        }
        return self._replace(bases=[moved[move] for move in moves])


class Formula:
    """A computation that is the same for many entries, but for the positions that it uses.

    It has a *row* for the array that it writes, and one for each that it reads. A row is a home
    and the position in it for each entry. The result of the last step is what it writes.
    """

    def __init__(self, registers: Registers, target: Home, positions: IdArray) -> None:
        self._registers = registers
        self._code = registers.code
        self._homes = [target]
        self._positions = [positions]
        self._steps: list[_Load | _Apply] = []

    def add_load(self, home: Home, positions: IdArray) -> int:
        """Add a step that reads a number for each entry, and return the step's index."""
        self._steps.append(_Load(len(self._homes)))
        self._homes.append(home)
        self._positions.append(positions)
        return len(self._steps) - 1

    def add_operation(self, block: Block, operands: list[list[int]]) -> int:
        """Add a step that applies a block's operation, and return the step's index."""
        self._steps.append(_Apply(block, operands))
        return len(self._steps) - 1

    def write_loops(self) -> None:
        """Write the loops. SIMD covers the cases if the target is wide, and else the entries."""
        for runs in runs_in(np.array(self._positions)):
            if self._homes[_TARGET].wide:
                self._loop_over_cases(runs)
            else:
                self._loop_over_entries(runs)

    def _loop_over_entries(self, runs: Runs) -> None:
        constants = self._load_constants(runs)
        steps = runs.steps.tolist()
        for starts in self._each_run(runs):
            for chunk in self._registers.chunks(runs.length):
                self._write_body(starts.moved(chunk.start, steps), steps, chunk, constants)

    def _loop_over_cases(self, runs: Runs) -> None:
        constants = self._load_constants(runs)
        adjacent = [1] * len(self._homes)
        for starts in self._each_run(runs):
            for entry in self._code.chunks(runs.length, 1, unroll=1):
                places = starts.moved(entry, runs.steps.tolist())
                singles = dict(constants)
                for row in self._narrow_sources():
                    if row not in singles:
                        singles[row] = self._code.load("double", places.of_row(row))
                for chunk in self._registers.chunks(self._registers.cases):
                    self._write_body(places.moved(chunk.start, adjacent), adjacent, chunk, singles)

    def _narrow_sources(self) -> list[int]:
        """List the rows that are read, and are the same for all cases."""
        return [row for row, home in enumerate(self._homes) if row != _TARGET and not home.wide]

    def _load_constants(self, runs: Runs) -> dict[int, str]:
        """Load the numbers that are the same for all entries and cases. Return them by row."""
        constants = {}
        for row in self._narrow_sources():
            if runs.steps[row] == 0 and np.ptp(runs.starts[row]) == 0:
                place = self._code.offset(self._homes[row].pointer, int(runs.starts[row, 0]), WORD)
                constants[row] = self._code.load("double", place)
        return constants

    def _each_run(self, runs: Runs) -> Iterator[_Places]:
        """Write a loop over the runs, and give the caller's `for` the places where one starts.

        Rows that move together, as those of a stencil do, share a pointer.
        """
        code = self._code
        firsts = runs.starts[:, 0]
        for run in code.chunks(runs.starts.shape[1], 1, unroll=1):
            distances: dict[bytes, str | int] = {}
            pointers: dict[tuple[Home, bytes], str] = {}
            bases = []
            for home, moves in zip(self._homes, runs.starts - firsts[:, None], strict=True):
                key = moves.tobytes()
                if key not in distances:
                    distances[key] = code.entry_of(moves, run) if moves.any() else 0
                if (home, key) not in pointers:
                    pointers[home, key] = code.offset(home.pointer, distances[key], WORD)
                bases.append(pointers[home, key])
            yield _Places(code, bases, firsts.tolist())

    def _write_body(
        self, places: _Places, steps: list[int], chunk: Chunk, singles: dict[int, str]
    ) -> None:
        """Compute one chunk, whose slots lie `steps` apart in each row.

        The rows in `singles` have been loaded already, and have the same number in every slot.
        """
        code = self._code
        values: list[str] = []
        for step in self._steps:
            if isinstance(step, _Apply):
                values.append(self._applied(step, chunk.kind, values))
            elif step.row in singles:
                values.append(code.splat("double", singles[step.row], chunk.width))
            else:
                values.append(code.gather(places.of_row(step.row), steps[step.row], chunk.width))
        target = self._homes[_TARGET]
        self._registers.store(target, places.of_row(_TARGET), values[-1], chunk, steps[_TARGET])

    def _applied(self, step: _Apply, kind: str, values: list[str]) -> str:
        terms = []
        for earlier_steps in step.operands:
            terms.append([values[k] for k in earlier_steps])
        if step.block.op == "dot":
            return self._registers.sum_of_products(kind, terms)
        return self._registers.operation(step.block, kind, *(value for (value,) in terms))
