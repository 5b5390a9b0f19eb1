"""A graph as one function in machine code, in double precision.

Small blocks become straight-line code on registers, and large ones loops, so that the code does not
grow with the arrays. A derivative is linear in its tangents or cotangents, which may come in lanes.
So may what differs between the members of an ensemble. What does not depend on lanes is computed
once, and the rest in SIMD vectors.
"""

from itertools import chain, groupby
from typing import NamedTuple

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._graph.arrays import BlockArrays
from rkadjoint_native._graph.graph import Block, Graph, Ids
from rkadjoint_native._kernels.fusion import Fusion
from rkadjoint_native._kernels.registers import NOWHERE, Home, Registers
from rkadjoint_native._kernels.sums import write_sums
from rkadjoint_native._llvm.assembly import pointer_to
from rkadjoint_native._llvm.compiler import Library
from rkadjoint_native._runtime import runtime


class Lanes(NamedTuple):
    """Which arguments have lanes. Such an argument is laid out with its lanes side by side."""

    size: int
    inputs: tuple[bool, ...]
    outputs: tuple[bool, ...]

    @staticmethod
    def none(graph: Graph) -> "Lanes":
        return Lanes(1, (False,) * len(graph.inputs), (False,) * len(graph.outputs))


class Kernel(NamedTuple):
    """Its arguments are pointers: the arena, scratch memory, the inputs and the outputs."""

    library: Library
    scratch_bytes: int

    @property
    def pointer(self) -> str:
        return pointer_to(self.library.addresses["main"])


def kernel_of(graph: Graph, lanes: Lanes | None = None, adds: tuple[int, ...] = ()) -> Kernel:
    """The outputs that it `adds` are added to what their memory holds."""
    if lanes is None or lanes.size == 1:
        lanes = Lanes.none(graph)
    if (lanes, adds) not in graph.derived:
        graph.derived[lanes, adds] = _Writer(graph, lanes, adds).kernel()
    return graph.derived[lanes, adds]


class _Part(NamedTuple):
    """The results of a block that are needed, and have lanes or do not."""

    block: Block
    ids: list[int]
    wide: bool
    work: int


class _Writer:
    def __init__(self, graph: Graph, lanes: Lanes, adds: tuple[int, ...]) -> None:
        self.graph, self.lanes, self.arrays = graph, lanes, BlockArrays(graph)
        self.registers = Registers(graph, lanes.size, graph.reached_from_inputs(lanes.inputs))
        self.code = self.registers.code
        self.inputs = [Home(f"%input{k}", flag) for k, flag in enumerate(lanes.inputs)]
        self.outputs = [Home(f"%output{k}", x, k in adds) for k, x in enumerate(lanes.outputs)]
        self.parts = self._parts()
        self.longest = _longest_unrolled([part.work for part in self.parts])
        self.fusion = Fusion(self.registers, self.arrays, self._reads())
        self.in_arrays = np.zeros(graph.count, bool)
        """Marks the inputs and what loops compute."""

    def _parts(self) -> list[_Part]:
        graph, is_wide, parts = self.graph, self.registers.wide, []
        needed = graph.needed_for(chain(graph.traps, *graph.outputs))
        for block in graph.blocks:
            for wide in (False, True) if block.operands else ():
                if ids := [i for i in block.ids if needed[i] and is_wide[i] == wide]:
                    parts.append(_Part(block, ids, wide, _work(block, ids)))
        return parts

    def _reads(self) -> np.ndarray:
        """How often each number is read by an output or a large part."""
        reads = [np.array(list(chain(*self.graph.outputs)), np.int64)]
        for block, ids, _, work in self.parts:
            if work > policy.SHORTEST_LOOP:
                reads += self.arrays.operands(block, np.array(ids))
        return np.bincount(np.concatenate(reads), minlength=self.graph.count)

    def kernel(self) -> Kernel:
        graph, code, lanes, registers = self.graph, self.code, self.lanes, self.registers
        for ids, home in zip(graph.inputs, self.inputs, strict=True):
            registers.receive(ids, home)
            self.in_arrays[list(ids)] = len(ids) > 1
        for ids, home in zip(graph.outputs, self.outputs, strict=True):
            registers.offer(ids, home)
        self._write(False)
        self.fusion.store(np.array(graph.traps, np.int64))
        for trap in graph.traps:
            with code.when(code.emit(f"fcmp one double {registers.value(trap)}, 0.0")):
                code.store("i64", str(runtime.Stop.TRAP.value), code.offset("%arena", runtime.STOP))
        if lanes.size > 1:
            self._write(True)
        # The outputs stand for the solver's work on them, which is all there is if f only copies.
        work = sum(part.work for part in self.parts) + sum(map(len, graph.outputs))
        fuel = code.offset("%arena", runtime.FUEL)
        code.store("i64", code.emit(f"sub i64 {code.load('i64', fuel)}, {work * lanes.size}"), fuel)
        pointers = [home.pointer for home in (*self.inputs, *self.outputs)]
        return Kernel(code.compile(["%arena", "%scratch", *pointers]), 8 * registers.scratch_size)

    def _write(self, wide: bool) -> None:
        registers = self.registers
        parts = [(part, self._is_looped(part)) for part in self.parts if part.wide == wide]
        outputs = {True: list[tuple[Ids, Home]](), False: list[tuple[Ids, Home]]()}
        for ids, home in zip(self.graph.outputs, self.outputs, strict=True):
            if ids and home.wide == wide:
                in_arrays = (
                    len(ids) > policy.SHORTEST_LOOP and self.in_arrays[list(ids)].mean() > 0.5
                )
                outputs[bool(in_arrays) or len(ids) > policy.MOST_UNROLLED].append((ids, home))
        last: list[_Part] = []
        for is_looped, group in groupby(parts, lambda pair: pair[1]):
            if is_looped:
                self._unroll(last, [], wide)
                last = []
                for part, _ in group:
                    self._loop(part)
            else:
                last = [part for part, _ in group]
        self._unroll(last, outputs[False], wide)
        for ids, home in outputs[True]:
            if not registers.is_in(ids[0], home):
                self.fusion.write(np.array(ids), home, np.arange(len(ids)) * registers.stride(wide))

    def _is_looped(self, part: _Part) -> bool:
        is_looped = part.work > self.longest
        if not is_looped and part.work >= policy.QUICKER_LOOP:
            operands = np.concatenate(self.arrays.operands(part.block, np.array(part.ids)))
            is_looped = self.in_arrays[np.unique(operands)].mean() > 0.5
        if is_looped:
            self.in_arrays[part.ids] = True
        return is_looped

    def _loop(self, part: _Part) -> None:
        block, ids = part.block, np.array(part.ids)
        self._lay_out(block.table)
        is_long = False
        if block.op == "dot":
            lengths = self.arrays.lengths(block, ids)
            is_long = lengths.min() > policy.LONG_SUM or lengths.max() > 3 * policy.LONG_SUM
        if is_long or not self.fusion.add(block, ids):
            write_sums(self.fusion, block, ids)

    def _unroll(self, parts: list[_Part], outputs: list[tuple[Ids, Home]], wide: bool) -> None:
        if not (parts or outputs):
            return
        registers = self.registers
        reads = [j for block, ids, _, _ in parts for i in ids for j in block.reads(i - block.first)]
        reads += chain(*(ids for ids, _ in outputs), *(part.block.table for part in parts))
        self.fusion.store(np.array(reads, np.int64))
        targets: dict[int, list[tuple[Home, int]]] = {}
        for ids, home in outputs:
            for entry, i in enumerate(ids):
                targets.setdefault(i, []).append((home, entry))
        with registers.in_lanes(wide):
            for block, ids, _, _ in parts:
                self._lay_out(block.table)
                for i in ids:
                    registers.compute(block, i)
                    # A result that is written at once frees its register.
                    for home, entry in targets.pop(i, ()):
                        registers.write(home, entry, i)
            for i, places in targets.items():
                for home, entry in places:
                    registers.write(home, entry, i)

    def _lay_out(self, table: Ids) -> None:
        """In one piece of memory."""
        registers = self.registers
        if not table or table in registers.tables:
            return
        ids = np.array(table)
        homes, positions = registers.home_of[ids], registers.position[ids]
        home = registers.homes[homes[0]]
        if homes[0] == NOWHERE or np.ptp(homes) or (np.diff(positions) != 1).any():
            home, positions = registers.homes[False], registers.scratch(len(ids), False)
            self.fusion.write(ids, home, positions)
        registers.tables[table] = self.code.offset(home.pointer, int(positions[0]), 8)


def _work(block: Block, ids: list[int]) -> int:
    if block.op != "dot":
        return len(ids)
    return sum(block.detail[i - block.first + 1] - block.detail[i - block.first] for i in ids)


def _longest_unrolled(works: list[int]) -> int:
    """The work of the largest part that is written out, so that the whole stays small."""
    total = 0
    for work in sorted(works):
        total += work
        if total > policy.MOST_UNROLLED and work > policy.SHORTEST_LOOP:
            return work - 1
    return total
