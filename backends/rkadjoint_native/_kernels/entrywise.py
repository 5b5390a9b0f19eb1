"""One pass over some strided arrays, which computes a formula of their entries in SIMD vectors."""

from collections.abc import Iterator, Sequence
from math import prod
from typing import NamedTuple

from rkadjoint_native._graph.products import Loop, joined
from rkadjoint_native._kernels.instructions import COMPARISONS, instruction
from rkadjoint_native._kernels.products import ROUTINES
from rkadjoint_native._kernels.shares import SharedRoutine, call_in_shares
from rkadjoint_native._kernels.vectors import Reals, RealType, Vectors, power_of_two_from
from rkadjoint_native._llvm.assembly import Assembly, mask_of, pointers
from rkadjoint_native._llvm.linker import MachineFunction

LOAD = "load"
"""The operation of a step that reads an array. Its operand is the position of that array."""

_WORK_OF_A_STEP = 4
"""Roughly how many multiplications of a matrix product take as long as one step of a formula."""


class FormulaStep(NamedTuple):
    """One operation of a formula, on the results of earlier steps. The last is what is written."""

    op: str
    operands: tuple[int, ...]


def write_pass(
    code: Assembly,
    steps: Sequence[FormulaStep],
    loops: Sequence[Loop],
    arrays: Sequence[Reals],
    precision: RealType,
    adds: bool = False,
) -> None:
    """Write a call that computes a formula, and writes or `adds` it to the first of the `arrays`.

    The `loops` have a step for each array. In the innermost, that of the first is 1.
    """
    nest = tuple(joined(loops)) or ((1, *[1] * len(arrays)),)
    key = tuple(steps), nest, tuple(array.precision for array in arrays), precision, adds
    routine = ROUTINES.get(key, lambda: _Pass(*key).compile())
    work = _WORK_OF_A_STEP * len(steps) * prod(loop[0] for loop in nest) // precision.slots
    call_in_shares(code, routine, pointers(*(array.place for array in arrays)), work)


class _Pass:
    """The writer of the routine for one pass, whose words are the places of its arrays."""

    def __init__(
        self,
        steps: Sequence[FormulaStep],
        loops: Sequence[Loop],
        stored: Sequence[RealType],
        precision: RealType,
        adds: bool,
    ) -> None:
        self.code = SharedRoutine()
        self.vectors = Vectors(self.code, precision)
        self.steps = steps
        self.loops = loops
        self.precision = precision
        self.adds = adds
        self.arrays = [Reals(self.code.word("ptr", k), each) for k, each in enumerate(stored)]
        # What is the same for all entries is loaded before the loops.
        self.constants = {
            k: self.vectors.load(array, 1, 1)
            for k, array in enumerate(self.arrays)
            if not any(loop[1 + k] for loop in loops)
        }

    def compile(self) -> MachineFunction:
        for places, width in self._vectors_in(self.arrays, 0):
            self._write_body(places, width)
        return self.code.compiled()

    def _vectors_in(self, places: list[Reals], depth: int) -> Iterator[tuple[list[Reals], int]]:
        """Write the loops from one on. Give the places of a vector, and its number of entries."""
        code = self.code
        length, *steps = self.loops[depth]
        is_innermost = depth == len(self.loops) - 1
        size = self.precision.slots if is_innermost else 1
        for index, width in code.blocks(length, size, is_shared=depth == 0):
            moved = [x.moved(code, index, step) for x, step in zip(places, steps, strict=True)]
            yield from [(moved, width)] if is_innermost else self._vectors_in(moved, depth + 1)

    def _write_body(self, places: list[Reals], width: int) -> None:
        code = self.code
        vectors = self.vectors
        slots = power_of_two_from(width)
        kind = self.precision.kind(slots)
        values: list[str] = []
        for op, operands in self.steps:
            if op == LOAD:
                values.append(self._loaded(operands[0], places, width))
                continue
            value = instruction(code, op, kind, *(values[k] for k in operands))
            if op in COMPARISONS:
                # In a graph, a truth value is the number 0 or 1.
                value = code.emit(f"uitofp {mask_of(kind)} {value} to {kind}")
            values.append(value)
        write = vectors.add_to if self.adds else vectors.store
        write(places[0], width, vectors.resized(values[-1], slots, width))

    def _loaded(self, k: int, places: list[Reals], width: int) -> str:
        slots = power_of_two_from(width)
        if k in self.constants:
            return self.code.splat(self.precision.element, self.constants[k], slots)
        step = self.loops[-1][1 + k]
        if step == 0:
            return self.vectors.load(places[k], 0, slots)
        return self.vectors.resized(self.vectors.load(places[k], step, width), width, slots)
