"""A graph as one function in machine code, in double precision.

Small blocks become straight-line code on registers, and large ones loops, so that the code does not
grow with the arrays.

A kernel may compute several *cases* at once: the lanes of a derivative, or the members of a batch.
What is the same for all cases is computed once, and the rest, which is *wide*, in SIMD vectors.
"""

from collections import defaultdict
from itertools import chain
from typing import NamedTuple

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._graph.arrays import BlockArrays
from rkadjoint_native._graph.graph import Block, Graph, IdArray, Ids
from rkadjoint_native._kernels.fusion import Fusion
from rkadjoint_native._kernels.registers import NARROW_SCRATCH, NOWHERE, Home, Registers
from rkadjoint_native._kernels.sums import write_sums
from rkadjoint_native._llvm.assembly import WORD, pointers
from rkadjoint_native._llvm.routine import Routine
from rkadjoint_native._runtime import runtime


class Cases(NamedTuple):
    """How many cases a call of a graph computes, and which of its arguments have one for each."""

    size: int
    inputs: tuple[bool, ...]
    outputs: tuple[bool, ...]

    @staticmethod
    def one(graph: Graph) -> "Cases":
        """Describe an ordinary call of a graph."""
        return Cases(1, (False,) * len(graph.inputs), (False,) * len(graph.outputs))


class Kernel(NamedTuple):
    """The code for a graph.

    Attributes:
        routine: Its arguments point to the arena, to scratch memory, to each input and to each
            output. An argument that has cases is laid out as `(entries, cases)`.
        scratch_bytes: How much scratch memory it needs.
    """

    routine: Routine
    scratch_bytes: int


def kernel_of(graph: Graph, cases: Cases | None = None, adds: tuple[int, ...] = ()) -> Kernel:
    """Return the kernel for a graph. The outputs at the positions `adds` are added to memory."""
    if cases is None or cases.size == 1:
        cases = Cases.one(graph)
    if (cases, adds) not in graph.derived:
        graph.derived[cases, adds] = _KernelWriter(graph, cases, adds).kernel()
    return graph.derived[cases, adds]


class _Part(NamedTuple):
    """Those results of a block that are needed, and are either all wide or all narrow."""

    block: Block
    ids: list[int]
    wide: bool
    work: int


class _Output(NamedTuple):
    """An output of the graph, and the memory to which it goes."""

    ids: Ids
    home: Home


class _KernelWriter:
    """The writer of one kernel. It decides which parts are loops, and writes them in order."""

    def __init__(self, graph: Graph, cases: Cases, adds: tuple[int, ...]) -> None:
        self.graph = graph
        self.cases = cases
        self.arrays = BlockArrays(graph)
        is_wide = graph.reached_from_inputs(cases.inputs)
        self.registers = Registers(graph, cases.size, is_wide)
        self.code = self.registers.code
        self.inputs = [Home(f"%input{k}", wide) for k, wide in enumerate(cases.inputs)]
        self.outputs = [
            _Output(graph.outputs[k], Home(f"%output{k}", wide, adds=k in adds))
            for k, wide in enumerate(cases.outputs)
        ]
        self.parts = _parts_of(graph, is_wide)
        self.most_unrolled = _largest_unrolled([part.work for part in self.parts])
        self.fusion = Fusion(self.registers, self.arrays, self._reads())
        # This marks the numbers that are in arrays: the inputs, and what loops compute.
        self.in_arrays = np.zeros(graph.count, bool)

    def _reads(self) -> IdArray:
        """Count how often each number is read by an output or a large part."""
        reads = [np.array(list(chain(*self.graph.outputs)), np.int64)]
        for part in self.parts:
            if part.work > policy.SHORTEST_LOOP:
                reads += self.arrays.operands(part.block, np.array(part.ids))
        return np.bincount(np.concatenate(reads), minlength=self.graph.count)

    def kernel(self) -> Kernel:
        """Write the kernel."""
        for ids, home in zip(self.graph.inputs, self.inputs, strict=True):
            self.registers.receive(ids, home)
            self.in_arrays[list(ids)] = len(ids) > 1
        for ids, home in self.outputs:
            self.registers.offer(ids, home)

        self._write_parts(wide=False)
        self._write_traps()
        if self.cases.size > 1:
            self._write_parts(wide=True)
        self._burn_fuel()

        homes = [*self.inputs, *(output.home for output in self.outputs)]
        parameters = pointers("%arena", "%scratch", *(home.pointer for home in homes))
        return Kernel(self.code.finish(parameters), WORD * self.registers.scratch_size)

    def _write_traps(self) -> None:
        """Stop the program if the function does something that was not recorded."""
        code = self.code
        self.fusion.store(np.array(self.graph.traps, np.int64))
        for trap in self.graph.traps:
            with code.when(code.emit(f"fcmp one double {self.registers.value(trap)}, 0.0")):
                runtime.write_stop(code, runtime.Stop.TRAP)

    def _burn_fuel(self) -> None:
        """Count the kernel's work towards the program's next look for a signal."""
        code = self.code
        # The outputs stand for the solver's work on them, which is all there is if f only copies.
        work = sum(part.work for part in self.parts) + sum(map(len, self.graph.outputs))
        fuel = code.offset("%arena", runtime.FUEL)
        left = code.emit(f"sub i64 {code.load('i64', fuel)}, {work * self.cases.size}")
        code.store("i64", left, fuel)

    def _write_parts(self, wide: bool) -> None:
        """Write the code for all the wide parts and outputs, or for all the narrow ones."""
        parts = [part for part in self.parts if part.wide == wide]
        looped = [self._choose_loop(part) for part in parts]
        outputs = [output for output in self.outputs if output.ids and output.home.wide == wide]

        straight: list[_Part] = []
        for part, is_looped in zip(parts, looped, strict=True):
            if is_looped:
                self._write_straight(straight, [], wide)
                straight = []
                self._write_loop(part)
            else:
                straight.append(part)
        self._write_straight(straight, [x for x in outputs if not self._is_array(x)], wide)

        for ids, home in filter(self._is_array, outputs):
            if not self.registers.is_in(ids[0], home):
                positions = np.arange(len(ids)) * self.registers.stride(wide)
                self.fusion.write(np.array(ids), home, positions)

    def _choose_loop(self, part: _Part) -> bool:
        """Decide whether a part is a loop. If so, its results count as being in an array."""
        is_looped = part.work > self.most_unrolled
        if not is_looped and part.work >= policy.QUICKER_LOOP:
            operands = np.concatenate(self.arrays.operands(part.block, np.array(part.ids)))
            is_looped = self._are_mostly_in_arrays(np.unique(operands))
        if is_looped:
            self.in_arrays[part.ids] = True
        return is_looped

    def _is_array(self, output: _Output) -> bool:
        """Tell whether an output is written by a loop."""
        size = len(output.ids)
        if size > policy.MOST_UNROLLED:
            return True
        return size > policy.SHORTEST_LOOP and self._are_mostly_in_arrays(np.array(output.ids))

    def _are_mostly_in_arrays(self, ids: IdArray) -> bool:
        return bool(2 * np.count_nonzero(self.in_arrays[ids]) > len(ids))

    def _write_loop(self, part: _Part) -> None:
        """Let a part wait to be fused, or write its loops now if it is one of long sums."""
        ids = np.array(part.ids)
        self._lay_out(part.block.table)
        if self._has_long_sums(part.block, ids) or not self.fusion.add(part.block, ids):
            write_sums(self.fusion, part.block, ids)

    def _has_long_sums(self, block: Block, ids: IdArray) -> bool:
        if block.op != "dot":
            return False
        lengths = self.arrays.lengths(block, ids)
        return bool(lengths.min() > policy.LONG_SUM or lengths.max() > policy.LONGEST_FUSED_SUM)

    def _write_straight(self, parts: list[_Part], outputs: list[_Output], wide: bool) -> None:
        """Write straight-line code for some parts, and for the outputs that follow them."""
        if not parts and not outputs:
            return
        registers = self.registers
        self.fusion.store(_all_read_by(parts, outputs))
        targets: dict[int, list[tuple[Home, int]]] = defaultdict(list)
        for ids, home in outputs:
            for entry, i in enumerate(ids):
                targets[i].append((home, entry))

        with registers.over_cases(wide):
            for part in parts:
                self._lay_out(part.block.table)
                for i in part.ids:
                    registers.compute(part.block, i)
                    # A result that is written at once frees its register.
                    for home, entry in targets.pop(i, ()):
                        registers.write(home, entry, i)
            for i, remaining in targets.items():
                for home, entry in remaining:
                    registers.write(home, entry, i)

    def _lay_out(self, table: Ids) -> None:
        """Make sure that the table of a `take` or a `search` lies in one piece of memory."""
        registers = self.registers
        if not table or table in registers.tables:
            return
        ids = np.array(table)
        homes = registers.home_of[ids]
        positions = registers.position[ids]
        if homes[0] != NOWHERE and np.ptp(homes) == 0 and (np.diff(positions) == 1).all():
            home = registers.homes[homes[0]]
        else:
            home = registers.homes[NARROW_SCRATCH]
            positions = registers.scratch(len(ids), wide=False)
            self.fusion.write(ids, home, positions)
        registers.tables[table] = self.code.offset(home.pointer, int(positions[0]), WORD)


def _parts_of(graph: Graph, is_wide: bytearray) -> list[_Part]:
    """List what must be computed for a graph's outputs and traps, in order."""
    is_needed = graph.needed_for(chain(graph.traps, *graph.outputs))
    parts = []
    for block in graph.blocks:
        if not block.operands:
            continue
        for wide in (False, True):
            ids = [i for i in block.ids if is_needed[i] and is_wide[i] == wide]
            if ids:
                parts.append(_Part(block, ids, wide, _work(block, ids)))
    return parts


def _work(block: Block, ids: list[int]) -> int:
    """Count the operations for some results of a block. Each term of a sum is one."""
    if block.op != "dot":
        return len(ids)
    edges = block.detail
    return sum(edges[i - block.first + 1] - edges[i - block.first] for i in ids)


def _largest_unrolled(works: list[int]) -> int:
    """Return the most work of a part that is written out, so that the whole code stays small."""
    total = 0
    for work in sorted(works):
        total += work
        if total > policy.MOST_UNROLLED and work > policy.SHORTEST_LOOP:
            return work - 1
    return total


def _all_read_by(parts: list[_Part], outputs: list[_Output]) -> IdArray:
    """Collect the ids of all the numbers that some parts and outputs read."""
    reads: list[int] = []
    for part in parts:
        reads += part.block.table
        for i in part.ids:
            reads += part.block.reads(i - part.block.first)
    for output in outputs:
        reads += output.ids
    return np.array(reads, np.int64)
