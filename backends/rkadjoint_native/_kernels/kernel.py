"""A graph as one function in machine code. Its single numbers are doubles.

Small blocks become straight-line code on registers, and large ones loops, so that the code does not
grow with the arrays. What the graph itself holds as arrays is left to `shaped.py`, and may be in
single precision.

A kernel may compute several *cases* at once: the lanes of a derivative, or the members of a batch.
What is the same for all cases is computed once, and the rest, which is *wide*, in SIMD vectors.
"""

from collections import defaultdict
from itertools import chain
from typing import NamedTuple

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._graph.arrays import BlockArrays
from rkadjoint_native._graph.graph import Block, Graph, IdArray, Ids, id_array
from rkadjoint_native._kernels.bundles import in_bundles
from rkadjoint_native._kernels.fusion import Fusion
from rkadjoint_native._kernels.registers import NARROW_SCRATCH, NOWHERE, Home, Registers
from rkadjoint_native._kernels.shaped import ArrayOutput, ShapedWriter
from rkadjoint_native._kernels.shares import may_use_threads
from rkadjoint_native._kernels.sums import write_sums
from rkadjoint_native._kernels.vectors import precision_of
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
        may_use_threads: Whether a crew would help it.
    """

    routine: Routine
    scratch_bytes: int
    may_use_threads: bool


class ArgumentForms(NamedTuple):
    """The positions of the arguments of a kernel that are not plainly read or written as doubles.

    Attributes:
        adds: The outputs that are added to what the memory holds.
        single_inputs: The inputs in single precision, of those that `single_inputs` lists.
        single_outputs: The outputs in single precision, each of which must be a whole array.
    """

    adds: tuple[int, ...] = ()
    single_inputs: tuple[int, ...] = ()
    single_outputs: tuple[int, ...] = ()


def single_inputs(graph: Graph) -> list[int]:
    """List the positions of the inputs that are read only as arrays in single precision."""
    if "single inputs" not in graph.derived:
        packs = [x for x in graph.blocks if x.op == "pack" and x.detail.single]
        in_place = {x.first: graph.input_holding(x.operands[0]) for x in packs}
        read = set(chain(graph.traps, *graph.outputs)) if packs else set()
        for block in graph.blocks if packs else ():
            if in_place.get(block.first) is None and block.op != "unpack":
                read.update(block.table, *block.operands)
        positions = {k for k in in_place.values() if k is not None}
        graph.derived["single inputs"] = [k for k in positions if read.isdisjoint(graph.inputs[k])]
    return graph.derived["single inputs"]


def kernel_of(
    graph: Graph, cases: Cases | None = None, forms: ArgumentForms | None = None
) -> Kernel:
    """Return the kernel for a graph. An output of the graph may be the id of an array."""
    if forms is None:
        forms = ArgumentForms()
    if cases is None or cases.size == 1:
        cases = Cases.one(graph)
    key = "kernel", cases, forms
    if key not in graph.derived:
        graph.derived[key] = _KernelWriter(graph, cases, forms).kernel()
    return graph.derived[key]


class _Part(NamedTuple):
    """Those results of a block that are needed, and are either all wide or all narrow.

    A *shaped* part is of arrays, or else is the first id of an `unpack`. It has no `work`.
    """

    block: Block
    ids: list[int]
    wide: bool
    work: int
    is_shaped: bool = False


class _Output(NamedTuple):
    """An output of the graph, and the memory to which it goes."""

    ids: Ids
    home: Home


class _KernelWriter:
    """The writer of one kernel. It decides which parts are loops, and writes them in order."""

    def __init__(self, graph: Graph, cases: Cases, forms: ArgumentForms) -> None:
        self.graph = graph
        self.cases = cases
        self.arrays = BlockArrays(graph)
        is_wide = graph.reached_from_inputs(cases.inputs)
        self.registers = Registers(graph, cases.size, is_wide)
        self.code = self.registers.code
        self.inputs = [Home(f"%input{k}", wide) for k, wide in enumerate(cases.inputs)]
        self.output_homes = [
            Home(f"%output{k}", wide, k in forms.adds) for k, wide in enumerate(cases.outputs)
        ]
        self.outputs: list[_Output] = []
        array_outputs: list[ArrayOutput] = []
        for k, (ids, home) in enumerate(zip(graph.outputs, self.output_homes, strict=True)):
            array = graph.whole_array(ids)
            if array is None:
                self.outputs.append(_Output(ids, home))
            else:
                array_outputs.append(
                    ArrayOutput(array, home, precision_of(k in forms.single_outputs))
                )
        wanted = chain(*(x.ids for x in self.outputs), (x.array for x in array_outputs))
        self.parts = _parts_of(graph, graph.needed_for(chain(graph.traps, wanted)), is_wide)
        self.most_unrolled = _largest_unrolled([part.work for part in self.parts])
        self.fusion = Fusion(self.registers, self.arrays, self._reads())
        shaped = {i: part.block for part in self.parts if part.is_shaped for i in part.ids}
        singles = frozenset(self.inputs[k].pointer for k in forms.single_inputs)
        self.shaped = ShapedWriter(graph, self.fusion, shaped, array_outputs, singles)
        # This marks the numbers that are in arrays: the inputs, and what loops compute.
        self.in_arrays = np.zeros(graph.count, bool)

    def _reads(self) -> IdArray:
        """Count how often each number is read by an output or a large part."""
        reads = [id_array(()), *(id_array(output.ids) for output in self.outputs)]
        for part in self.parts:
            if part.block.op == "pack":
                reads.append(id_array(part.block.operands[0]))
            elif part.work > policy.SHORTEST_LOOP:
                reads += self.arrays.operands(part.block, np.array(part.ids))
        return np.bincount(np.concatenate(reads), minlength=self.graph.count)

    def kernel(self) -> Kernel:
        """Write the kernel."""
        for ids, home in zip(self.graph.inputs, self.inputs, strict=True):
            self.registers.receive(ids, home)
            self.in_arrays[id_array(ids)] = len(ids) > 1
        for ids, home in self.outputs:
            self.registers.offer(ids, home)

        self._write_parts(wide=False)
        self._write_traps()
        if self.cases.size > 1:
            self._write_parts(wide=True)
        self._burn_fuel()

        homes = [*self.inputs, *self.output_homes]
        parameters = pointers("%arena", "%scratch", *(home.pointer for home in homes))
        routine = self.code.finish(parameters)
        return Kernel(routine, WORD * self.registers.scratch_size, may_use_threads(self.code))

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
        work += self.shaped.work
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
            if not is_looped:
                straight.append(part)
                continue
            self._write_straight(straight, [], wide)
            straight = []
            if part.is_shaped:
                for i in part.ids:
                    self.shaped.write(i)
            else:
                self._write_loop(part)
        self._write_straight(straight, [x for x in outputs if not self._is_array(x)], wide)

        for ids, home in filter(self._is_array, outputs):
            if not self.registers.is_in(ids[0], home):
                positions = np.arange(len(ids)) * self.registers.stride(wide)
                self.fusion.write(np.array(ids), home, positions)

    def _choose_loop(self, part: _Part) -> bool:
        """Decide whether a part is a loop. If so, its results count as being in an array."""
        if part.is_shaped:
            self.in_arrays[part.block.span] = part.block.op == "unpack"
            return True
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
        if size <= policy.SHORTEST_LOOP:
            return False
        ids = id_array(output.ids)
        return np.ptp(ids) == 0 or self._are_mostly_in_arrays(ids)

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

        entries = [(part.block, i) for part in parts for i in part.ids]
        bundles = [[x] for x in entries] if wide else in_bundles(entries, registers.exponents)
        with registers.over_cases(wide):
            for bundle in bundles:
                block, first = bundle[0]
                self._lay_out(block.table)
                if len(bundle) == 1:
                    registers.compute(block, first)
                else:
                    registers.compute_together(bundle)
                # A result that is written at once frees its register.
                for _, i in bundle:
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


def _parts_of(graph: Graph, is_needed: bytearray, is_wide: bytearray) -> list[_Part]:
    """List what must be computed, in order."""
    parts = []
    for block in graph.blocks:
        if not block.operands or 1 not in is_needed[block.span]:
            continue
        if block.op == "unpack":
            parts.append(_Part(block, [block.first], bool(is_wide[block.first]), 0, True))
            continue
        for wide in (False, True):
            ids = [i for i in block.ids if is_needed[i] and is_wide[i] == wide]
            if not graph.arrays.keys().isdisjoint(ids):
                parts.append(_Part(block, [i for i in ids if i in graph.arrays], wide, 0, True))
                ids = [i for i in ids if i not in graph.arrays]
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
