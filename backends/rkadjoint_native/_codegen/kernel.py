"""A graph as one function in machine code, in double precision.

Small blocks become straight-line code on registers, and large ones loops over scratch memory. A
derivative is linear in its tangents or cotangents, which may come in lanes. What does not depend
on them is computed once, and the rest in a loop over SIMD vectors of lanes.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np

from rkadjoint_native._codegen import runtime
from rkadjoint_native._codegen.assembly import Assembly, pointer_to, real, vector_of
from rkadjoint_native._codegen.instructions import COMPARISONS, instruction
from rkadjoint_native._codegen.llvm import Library, vector_bytes
from rkadjoint_native._graph.graph import ONE, Block, Graph, Ids

MOST_UNROLLED = 3000
"""Operations. Straight-line code runs quicker than loops, but compiles in 30 microseconds each."""
SHORTEST_LOOP = 12
"""A loop is about as much code as this many operations."""
DEAR_SHARE = 0.02
"""The share of divisions and library calls from which they outweigh the rest of a function."""
_CHEAP = frozenset({"input", "literal", "add", "subtract", "multiply", "negative", "dot", "select"})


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


def kernel_of(graph: Graph, lanes: Lanes | None = None) -> Kernel:
    if lanes is None or lanes.size == 1:
        lanes = Lanes.none(graph)
    if lanes not in graph.derived:
        graph.derived[lanes] = _Writer(graph, lanes).kernel()
    return graph.derived[lanes]


def best_lanes(graph: Graph) -> int | None:
    """Each group of lanes computes the function again. If that is cheap, one SIMD vector of them
    is quickest, since all that a step touches then stays in the nearest cache."""
    dear = sum(block.size for block in graph.blocks if block.op not in _CHEAP)
    return vector_bytes() // 8 if dear < DEAR_SHARE * graph.count else None


class _Home(NamedTuple):
    """An array in memory, whose elements are `step` bytes apart."""

    pointer: str
    step: int
    wide: bool


class _Part(NamedTuple):
    """The entries of a block that are needed, and have lanes or do not."""

    block: Block
    entries: list[int]
    wide: bool

    @property
    def ids(self) -> list[int]:
        return [self.block.first + entry for entry in self.entries]

    @property
    def work(self) -> int:
        if self.block.op != "dot":
            return len(self.entries)
        return sum(self.block.detail[k + 1] - self.block.detail[k] for k in self.entries)


class _Writer:
    def __init__(self, graph: Graph, lanes: Lanes) -> None:
        self.graph, self.lanes, self.code = graph, lanes, Assembly()
        self.width = min(vector_bytes() // 8, 1 << lanes.size.bit_length() - 1)
        with_lanes = (ids for ids, flag in zip(graph.inputs, lanes.inputs, strict=True) if flag)
        self.wide = graph.reached_from(chain(*with_lanes))
        self.registers: dict[tuple[int, bool], str] = {}
        self.places: dict[int, tuple[_Home, int]] = {}
        self.tables: dict[Ids, str] = {}
        self.scratch_bytes = 0

    def kernel(self) -> Kernel:
        graph, code, lanes = self.graph, self.code, self.lanes
        parts = self.parts()
        longest = _longest_unrolled([part.work for part in parts])
        inputs = [f"%input{k}" for k in range(len(graph.inputs))]
        outputs = [f"%output{k}" for k in range(len(graph.outputs))]
        for block in graph.blocks:
            if block.op == "literal":
                self.registers[block.first, False] = real(block.detail)

        def write(wide: bool, lane: str | int) -> None:
            def home(pointer: str) -> _Home:
                return _Home(code.offset(pointer, lane, 8), 8 * lanes.size if wide else 8, wide)

            for pointer, ids, flag in zip(inputs, graph.inputs, lanes.inputs, strict=True):
                if flag == wide:
                    self.house(ids, home(pointer))
            results = zip(outputs, graph.outputs, lanes.outputs, strict=True)
            targets = [(list(ids), home(pointer)) for pointer, ids, flag in results if flag == wide]
            for part in (part for part in parts if part.wide == wide):
                if part.work <= longest:
                    self.unrolled(part)
                else:
                    self.looped(
                        part, next((home for ids, home in targets if ids == part.ids), None)
                    )
            for ids, target in targets:
                if ids and self.places.get(ids[0]) != (target, 0):
                    self.gather(ids, target)

        write(False, 0)
        for trap in graph.traps:
            with code.when(code.emit(f"fcmp one double {self.value(trap, False)}, 0.0")):
                code.store("i64", str(runtime.Stop.TRAP.value), code.offset("%arena", runtime.STOP))
        if lanes.size > 1:
            for lane in code.chunks(lanes.size, self.width, unroll=1):
                write(True, lane)
        fuel, work = code.offset("%arena", runtime.FUEL), sum(part.work for part in parts)
        code.store("i64", code.emit(f"sub i64 {code.load('i64', fuel)}, {work * lanes.size}"), fuel)
        return Kernel(code.compile(["%arena", "%scratch", *inputs, *outputs]), self.scratch_bytes)

    def parts(self) -> list[_Part]:
        graph = self.graph
        needed = graph.needed_for(chain(graph.traps, *graph.outputs))
        parts = (
            _Part(
                block,
                [i - block.first for i in block.ids if needed[i] and self.wide[i] == wide],
                wide,
            )
            for block in graph.blocks
            if block.operands
            for wide in (False, True)
        )
        return [part for part in parts if part.entries]

    # Where values are

    def kind(self, wide: bool) -> str:
        return vector_of("double", self.width if wide else 1)

    def scratch(self, size: int, wide: bool) -> _Home:
        step = 8 * self.width if wide else 8
        home = _Home(self.code.offset("%scratch", self.scratch_bytes), step, wide)
        self.scratch_bytes += -(-size * step // 64) * 64
        return home

    def house(self, ids: Ids, home: _Home) -> None:
        self.places.update((i, (home, position)) for position, i in enumerate(ids))

    def read(self, home: _Home, position: str | int, wide: bool) -> str:
        value = self.code.load(
            self.kind(home.wide), self.code.offset(home.pointer, position, home.step)
        )
        return self.code.splat("double", value, self.width) if wide and not home.wide else value

    def write(self, home: _Home, position: str | int, value: str) -> None:
        self.code.store(
            self.kind(home.wide), value, self.code.offset(home.pointer, position, home.step)
        )

    def value(self, i: int, wide: bool) -> str:
        """In a register. Not for use inside a loop over entries."""
        if (i, wide) not in self.registers:
            if wide and not self.wide[i]:
                register = self.code.splat("double", self.value(i, False), self.width)
            else:
                register = self.read(*self.places[i], wide)
            self.registers[i, wide] = register
        return self.registers[i, wide]

    def sequence(self, numbers: Sequence[int]) -> Callable[[str], str]:
        """For a loop: entry `index` of `numbers`, by arithmetic if they are evenly spaced."""
        code, steps = self.code, np.diff(numbers)
        if (steps == steps[:1]).all():
            step = steps[0] if steps.size else 0
            return lambda index: code.emit(
                f"add i64 {code.emit(f'mul i64 {index}, {step}')}, {numbers[0]}"
            )
        table = code.table(np.array(numbers, np.int32))
        return lambda index: code.emit(
            f"sext i32 {code.load('i32', code.offset(table, index, 4))} to i64"
        )

    def stream(self, ids: Ids, wide: bool) -> Callable[[str], str]:
        """For a loop: the value of entry `index` of `ids`."""
        distinct = list(dict.fromkeys(ids))
        if len(distinct) == 1:
            register = self.value(ids[0], wide)
            return lambda index: register
        homes = {self.places[i][0] if i in self.places else None for i in distinct}
        home = homes.pop() if len(homes) == 1 else None
        if home is None:
            home = self.scratch(len(distinct), any(self.wide[i] for i in distinct))
            self.gather(distinct, home)
            positions = {i: position for position, i in enumerate(distinct)}
        else:
            positions = {i: self.places[i][1] for i in distinct}
        position = self.sequence([positions[i] for i in ids])
        return lambda index: self.read(home, position(index), wide)

    def gather(self, ids: Ids, target: _Home) -> None:
        """Copy the values of `ids` into `target`, by a loop for each source of many."""
        sources = defaultdict(list)
        for position, i in enumerate(ids):
            sources[self.places[i][0] if i in self.places else i].append(position)
        for positions in sources.values():
            if len(positions) <= SHORTEST_LOOP:
                for position in positions:
                    self.write(target, position, self.value(ids[position], target.wide))
                continue
            value = self.stream([ids[position] for position in positions], target.wide)
            place = self.sequence(positions)
            with self.code.loop(len(positions)) as index:
                self.write(target, place(index), value(index))

    # Computing them

    def table(self, ids: Ids) -> str:
        if ids not in self.tables:
            home, start = self.places.get(ids[0], (None, 0))
            if not home or any(self.places.get(i) != (home, k) for k, i in enumerate(ids, start)):
                home, start = self.scratch(len(ids), False), 0
                self.gather(ids, home)
            self.tables[ids] = self.code.offset(home.pointer, start, 8)
        return self.tables[ids]

    def operation(self, part: _Part) -> Callable[..., str]:
        code, (op, _, _, _, detail), kind = self.code, part.block, self.kind(part.wide)
        if op in COMPARISONS:
            return lambda *x: code.emit(f"uitofp i1 {instruction(code, op, kind, *x)} to double")
        if not part.block.table:
            return lambda *x: instruction(code, op, kind, *x)
        table = self.table(detail)
        if op == "search":
            return lambda x: code.emit(f"sitofp i64 {code.search(table, len(detail), x)} to double")

        def take(index: str) -> str:
            index = code.call("i64", "llvm.fptosi.sat.i64.f64", ("double", index))
            return code.load("double", code.offset(table, code.clamp(index, len(detail) - 1), 8))

        return take

    def unrolled(self, part: _Part) -> None:
        block, entries, wide = part
        operation = self.operation(part)
        for entry in entries:
            ids = block.reads(entry)
            if block.op == "dot":
                result = self.unrolled_sum(ids[: len(ids) // 2], ids[len(ids) // 2 :], wide)
            else:
                result = operation(*(self.value(i, wide) for i in ids))
            self.registers[block.first + entry, wide] = result

    def unrolled_sum(self, left: Ids, right: Ids, wide: bool) -> str:
        total: list[str] = []
        for pair in zip(left, right, strict=True):
            factors = [
                self.value(i, wide) for i in (pair if ONE not in pair else [sum(pair) - ONE])
            ]
            op = ("", "add", "multiply", "multiply_add")[2 * (len(factors) - 1) + len(total)]
            total = (
                [instruction(self.code, op, self.kind(wide), *factors, *total)] if op else factors
            )
        return total[0]

    def looped(self, part: _Part, target: _Home | None) -> None:
        (block, entries, wide), code, kind = part, self.code, self.kind(part.wide)
        is_sum, home = block.op == "dot", target or self.scratch(len(entries), wide)
        spans = [range(*block.detail[k : k + 2]) if is_sum else [k] for k in entries]
        streams = [self.stream([ids[k] for k in chain(*spans)], wide) for ids in block.operands]
        edges = list(accumulate(map(len, spans), initial=0))
        start, stop, operation = (
            self.sequence(edges[:-1]),
            self.sequence(edges[1:]),
            self.operation(part),
        )
        with code.loop(len(entries)) as index:
            if is_sum:
                total = code.variable(kind, "zeroinitializer")
                with code.loop(stop(index), start(index)) as k:
                    terms = *(stream(k) for stream in streams), code.load(kind, total)
                    code.store(kind, instruction(code, "multiply_add", kind, *terms), total)
                result = code.load(kind, total)
            else:
                result = operation(*(stream(index) for stream in streams))
            self.write(home, index, result)
        self.house(part.ids, home)


def _longest_unrolled(works: list[int]) -> int:
    """The work of the largest part that is written out, so that the whole stays small."""
    total = 0
    for work in sorted(works):
        total += work
        if total > MOST_UNROLLED and work > SHORTEST_LOOP:
            return work - 1
    return total
