"""The arrays of a kernel: which of them are stored, where, and the calls that compute them.

A product or a solve is stored. So is an entrywise result that one of those or several others read.
Any other is *fused*: it is computed in the one pass that needs it. A *view* is a product that only
picks entries of an array, which a pass then reads where they lie. A wide array is laid out as
`(entries, cases)`.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import ONE, SHAPED, Block, Graph
from rkadjoint_native._graph.guards import NEARLY_ZERO, NEARLY_ZERO_IN_SINGLE
from rkadjoint_native._graph.products import LEFT, RESULT, RIGHT, Axis, Loop, Product, in_order
from rkadjoint_native._kernels.entrywise import LOAD, FormulaStep, write_pass
from rkadjoint_native._kernels.fusion import Fusion
from rkadjoint_native._kernels.products import multiply
from rkadjoint_native._kernels.registers import NOWHERE, Home, scratch_home
from rkadjoint_native._kernels.systems import ArrayInMemory, deliver, factorise, substitute
from rkadjoint_native._kernels.vectors import DOUBLES, FLOATS, Reals, RealType, precision_of
from rkadjoint_native._llvm.assembly import WORD


class ArrayOutput(NamedTuple):
    """An output of a kernel that is one whole array, and the memory to which it goes."""

    array: int
    home: Home
    precision: RealType


class _Source(NamedTuple):
    """A stored array, or a number, as a pass reads it: in the order of the `axes`, from `start`.

    Only the `left` step of an axis is this array's.
    """

    name: int
    start: int
    axes: tuple[Axis, ...]


class _Formula:
    """The steps of one pass, and what they read."""

    def __init__(self) -> None:
        self.steps: list[FormulaStep] = []
        self.sources: list[_Source] = []
        self.known: dict[int, int] = {}
        """The step that gives each id."""

    def add(self, op: str, *operands: int) -> int:
        self.steps.append(FormulaStep(op, operands))
        return len(self.steps) - 1

    def load(self, source: _Source) -> int:
        self.sources.append(source)
        return self.add(LOAD, len(self.sources))


class ShapedWriter:
    """The writer of all that a kernel does with arrays.

    Args:
        graph: The kernel's graph.
        fusion: The writer of its loops over single numbers.
        blocks: The block of each array that is needed, and of each `unpack`, by its id, in order.
        outputs: The outputs that are arrays.
        singles: The pointers of the inputs that are in single precision.
    """

    def __init__(
        self,
        graph: Graph,
        fusion: Fusion,
        blocks: dict[int, Block],
        outputs: Sequence[ArrayOutput],
        singles: frozenset[str],
    ) -> None:
        self._graph = graph
        self._fusion = fusion
        self._registers = fusion.registers
        self._code = fusion.registers.code
        self._blocks = blocks
        self._outputs = outputs
        self._singles = singles
        self._stored: dict[int, Reals] = {}
        self._readers: dict[int, set[int]] = defaultdict(set)
        for i in blocks:
            for source in self._arrays_read_by(i):
                self._readers[source].add(i)
        self._passes = self._choose_passes()
        self._reads_left = Counter(source for i in blocks for source in self._stored_sources(i))
        self._room: dict[int, tuple[int, str]] = {}
        """The bytes and the place of each array that has scratch memory to itself."""
        self._spare_room: dict[int, list[str]] = defaultdict(list)

    @property
    def work(self) -> int:
        """Roughly how many operations on single numbers would take as long as all its calls."""
        total = 0
        for i, block in self._blocks.items():
            size = self._graph.arrays[i].size if i in self._graph.arrays else 0
            terms = block.detail.terms if block.op in ("product", "solve") else 0
            total += size + terms // FLOATS.slots
        return total

    # What is stored

    def _reads(self, i: int) -> Sequence[int]:
        block = self._blocks[i]
        return block.reads(i - block.first)

    def _arrays_read_by(self, i: int) -> list[int]:
        if self._blocks[i].op == "pack":
            return []
        return [source for source in self._reads(i) if source in self._graph.arrays]

    def _is_view(self, i: int) -> bool:
        block = self._blocks[i]
        if block.op != "product" or block.reads(0)[RIGHT] != ONE:
            return False
        return bool(block.detail.rank == 1 and block.detail.fills_result)

    def _choose_passes(self) -> dict[int, set[int]]:
        """Find the stored arrays in whose passes each is computed. A stored one has itself."""
        wide = self._registers.wide
        delivered = {output.array for output in self._outputs}
        passes: dict[int, set[int]] = {}
        edges: dict[int, set[int]] = defaultdict(set)
        sizes: Counter[int] = Counter()
        for i, block in reversed(self._blocks.items()):
            readers = self._readers[i]
            owners = set().union(*(passes[reader] for reader in readers))
            is_fused = i not in delivered and all(self._blocks[x].op not in SHAPED for x in readers)
            if self._is_view(i):
                # A pass has one nest of loops, which must suit all its views.
                own = {axis.result for axis in block.detail.axes}
                is_fused = is_fused and all(_are_nested(edges[owner] | own) for owner in owners)
                for owner in owners if is_fused else ():
                    edges[owner] |= own
            elif block.op in SHAPED or len(owners) != 1:
                is_fused = False
            else:
                (owner,) = owners
                is_alike = wide[owner] == wide[i]
                is_fused = is_fused and is_alike and sizes[owner] < policy.LONGEST_FORMULA
                sizes[owner] += is_fused
            passes[i] = owners if is_fused else {i}
        return passes

    def _is_fused(self, i: int) -> bool:
        return i in self._passes and i not in self._passes[i]

    def _stored_sources(self, i: int) -> set[int]:
        """The stored arrays that are read to compute a stored one."""
        found: set[int] = set()
        seen: set[int] = set()
        waiting = [] if self._is_fused(i) else self._arrays_read_by(i)
        while waiting:
            source = waiting.pop()
            if not self._is_fused(source):
                found.add(source)
            elif source not in seen:
                seen.add(source)
                waiting += self._arrays_read_by(source)
        return found

    # Writing

    def write(self, i: int) -> None:
        """Write the code for an array, or for the `unpack` whose first id that is."""
        if self._is_fused(i):
            return
        block = self._blocks[i]
        if block.op == "unpack":
            self._unpack(block)
            return
        outputs = [output for output in self._outputs if output.array == i]
        if block.op == "pack":
            self._stored[i] = self._packed(i, block)
        else:
            direct = self._direct_output(i, outputs)
            adds = direct is not None and direct.home.adds
            if direct is None:
                self._stored[i] = self._new_room(i)
            else:
                self._stored[i] = Reals(direct.home.pointer, direct.precision)
                outputs.remove(direct)
            self._compute(i, block, adds)
        for _, home, precision in outputs:
            self._copy(i, Reals(home.pointer, precision), home.wide, home.adds)
        self._free_sources_of(i)

    def _direct_output(self, i: int, outputs: list[ArrayOutput]) -> ArrayOutput | None:
        """Choose an output into which an array can be computed, if it has one."""
        has_other_uses = bool(self._readers[i]) or len(outputs) > 1
        for output in outputs:
            is_alike = output.home.wide == self._registers.wide[i]
            if is_alike and not (output.home.adds and has_other_uses):
                return output
        return None

    def _compute(self, i: int, block: Block, adds: bool) -> None:
        if block.op == "product" and not self._is_view(i):
            self._multiply(i, block, adds)
        elif block.op == "factorise":
            (matrices,) = block.reads(0)
            factorise(self._code, block.detail, self._in_memory(matrices), self._stored[i])
        elif block.op == "solve":
            self._solve(i, block, adds)
        else:
            formula = _Formula()
            self._add_steps(formula, i)
            self._write_formula(formula, i, self._stored[i], bool(self._registers.wide[i]), adds)

    def _copy(self, i: int, target: Reals, wide: bool, adds: bool = False) -> None:
        formula = _Formula()
        formula.load(self._as_source(i))
        self._write_formula(formula, i, target, wide, adds)

    def _multiply(self, i: int, block: Block, adds: bool) -> None:
        detail: Product = block.detail
        code = self._code
        names = (*block.reads(0), i)
        strides = [self._registers.stride(self._registers.wide[name]) for name in names]
        if not detail.fills_result and not adds:
            size = detail.size * strides[RESULT] * self._stored[i].precision.itemsize
            arguments = ("i8", "0"), ("i64", str(size)), ("i1", "false")
            code.call("void", "llvm.memset.p0.i64", ("ptr", self._stored[i].place), *arguments)
        axes = [Axis(x.length, *np.multiply(x.steps, strides).tolist()) for x in detail.axes]
        axes.append(Axis(strides[RESULT], *(int(stride > 1) for stride in strides)))
        arrays = [
            self._memory(name, detail.single).moved(code, start, stride)
            for name, start, stride in zip(names, detail.starts, strides, strict=True)
        ]
        precision = precision_of(detail.single)
        multiply(code, in_order(axes), arrays, precision, detail.guarded, str(adds).lower())

    def _solve(self, i: int, block: Block, adds: bool) -> None:
        code = self._code
        _, factors, right = block.reads(0)
        result = self._in_memory(i)
        start = self._registers.reserve(WORD * block.detail.size * result.cases)
        room = Reals(code.offset("%scratch", start, WORD))
        substitute(code, block.detail, self._in_memory(factors), self._in_memory(right), room)
        deliver(code, block.detail, room, result, adds)

    def _in_memory(self, i: int) -> ArrayInMemory:
        cases = self._registers.stride(self._registers.wide[i])
        return ArrayInMemory(self._memory(i, single=False), cases, i not in self._graph.arrays)

    # Passes

    def _add_steps(self, formula: _Formula, i: int) -> int:
        """Add the steps that compute an array, and return the last."""
        block = self._blocks[i]
        reads = self._reads(i)
        if block.op == "product":
            return formula.load(_Source(reads[LEFT], block.detail.starts[LEFT], block.detail.axes))
        if block.op != "dot":
            return formula.add(block.op, *(self._step_for(formula, x) for x in reads))
        total = None
        for pair in zip(reads[: len(reads) // 2], reads[len(reads) // 2 :], strict=True):
            factors = [self._step_for(formula, x) for x in pair if x != ONE]
            factors = factors or [self._step_for(formula, ONE)]
            is_product = len(factors) == 2
            if total is None:
                total = formula.add("multiply", *factors) if is_product else factors[0]
            else:
                total = formula.add("multiply_add" if is_product else "add", *factors, total)
        assert total is not None
        return total

    def _step_for(self, formula: _Formula, i: int) -> int:
        if i not in formula.known:
            is_fused = self._is_fused(i)
            step = self._add_steps(formula, i) if is_fused else formula.load(self._as_source(i))
            formula.known[i] = step
        return formula.known[i]

    def _as_source(self, i: int) -> _Source:
        arrays = self._graph.arrays
        return _Source(i, 0, (Axis(arrays[i].size, 1, 0, 1),) if i in arrays else ())

    def _write_formula(
        self, formula: _Formula, i: int, target: Reals, wide: bool, adds: bool
    ) -> None:
        """Write the pass of a formula, which has the size and the precision of the array `i`."""
        registers = self._registers
        size, single = self._graph.arrays[i]
        cases = registers.stride(wide)
        sources = formula.sources
        strides = [registers.stride(registers.wide[source.name]) for source in sources]
        edges = {size, 1, *(axis.result for source in sources for axis in source.axes)}
        loops: list[Loop] = []
        for outer, inner in pairwise(sorted(edges, reverse=True)):
            steps = [_step_along(source.axes, inner) for source in sources]
            loops.append((outer // inner, inner * cases, *np.multiply(steps, strides).tolist()))
        loops.append((cases, 1, *(int(stride > 1) for stride in strides)))
        arrays = [
            self._memory(source.name, single).moved(self._code, source.start, stride)
            for source, stride in zip(sources, strides, strict=True)
        ]
        write_pass(self._code, formula.steps, loops, [target, *arrays], precision_of(single), adds)

    # Between arrays and single numbers

    def _memory(self, i: int, single: bool) -> Reals:
        """Locate a stored array, or a number, for work that may be in `single` precision."""
        if i in self._stored:
            return self._stored[i]
        if i == ONE:
            precision = precision_of(single)
            return Reals(self._code.table(np.ones(1, f"f{precision.itemsize}")), precision)
        if single and i == self._graph.known_literal(NEARLY_ZERO):
            return Reals(self._code.table(np.array([NEARLY_ZERO_IN_SINGLE])))
        self._fusion.store(np.array([i]))
        if self._registers.home_of[i] == NOWHERE:
            self._registers.spill(i)
        return self._memory_of_number(i)

    def _memory_of_number(self, i: int) -> Reals:
        registers = self._registers
        pointer = registers.homes[registers.home_of[i]].pointer
        memory = Reals(pointer, precision_of(pointer in self._singles))
        return memory.moved(self._code, int(registers.position[i]))

    def _packed(self, i: int, block: Block) -> Reals:
        """Locate the numbers of a `pack`. They are copied unless they lie in a row already."""
        registers = self._registers
        (ids,) = block.operands
        wide = bool(registers.wide[i])
        if self._graph.input_holding(ids) is not None:
            return self._memory_of_number(ids[0])
        positions = registers.scratch(len(ids), wide)
        self._fusion.write(np.array(ids), registers.homes[scratch_home(wide)], positions)
        return Reals("%scratch").moved(self._code, int(positions[0]))

    def _unpack(self, block: Block) -> None:
        """Give the numbers of an array a home, in double precision."""
        registers = self._registers
        (array,) = block.reads(0)
        wide = bool(registers.wide[array])
        memory = self._stored[array]
        if memory.precision != DOUBLES:
            first = int(registers.scratch(block.size, wide)[0])
            memory = Reals("%scratch").moved(self._code, first)
            self._copy(array, memory, wide)
        registers.receive(block.ids, Home(memory.place, wide))

    # Scratch memory

    def _new_room(self, i: int) -> Reals:
        """Find memory for an array. What earlier ones have left is still in the cache."""
        size, single = self._graph.arrays[i]
        is_for_numbers = all(self._blocks[reader].op == "unpack" for reader in self._readers[i])
        precision = precision_of(single and not (is_for_numbers and self._readers[i]))
        stride = self._registers.stride(self._registers.wide[i])
        room = prod((size, stride, precision.itemsize))
        if self._spare_room[room]:
            place = self._spare_room[room].pop()
        else:
            place = self._code.offset("%scratch", self._registers.reserve(room), WORD)
        self._room[i] = room, place
        return Reals(place, precision)

    def _free_sources_of(self, i: int) -> None:
        """Hand back the memory of each array that has now been read for the last time.

        An `unpack` never counts as done, since its numbers may be read at any time.
        """
        for source in sorted(self._stored_sources(i)):
            self._reads_left[source] -= 1
            if not self._reads_left[source] and source in self._room:
                room, place = self._room.pop(source)
                self._spare_room[room].append(place)


def _are_nested(steps: set[int]) -> bool:
    """Whether each of some steps divides the larger ones, as those of one nest of loops do."""
    return all(larger % smaller == 0 for smaller, larger in pairwise(sorted(steps)))


def _step_along(axes: Sequence[Axis], distance: int) -> int:
    """How far a view moves in its array, when its result moves by one of the nest's steps."""
    for axis in axes:
        if axis.result <= distance < axis.result * axis.length:
            return axis.left * (distance // axis.result)
    return 0
