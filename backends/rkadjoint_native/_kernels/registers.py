"""Where the numbers of a kernel are, and the straight-line code that computes them one by one.

A kernel computes one or more *cases* at once. A number that differs between them is *wide*: in
memory its cases lie in a row, and in registers they fill the slots of SIMD vectors. Any other
number is *narrow*.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native._graph.graph import ONE, Block, Graph, IdArray, Ids, id_array
from rkadjoint_native._kernels.instructions import (
    COMPARISONS,
    instruction,
    select,
    slot_by_slot,
)
from rkadjoint_native._kernels.literal_powers import literal_exponents, multiplied_out
from rkadjoint_native._llvm import host
from rkadjoint_native._llvm.assembly import (
    CACHE_LINE,
    WORD,
    Assembly,
    Lines,
    mask_of,
    real,
    vector_of,
    width_of,
)

NOWHERE = -1
"""The home of a number that is not in memory."""

NARROW_SCRATCH = 0
WIDE_SCRATCH = 1
"""The first two homes, which share the kernel's scratch memory."""


class Home(NamedTuple):
    """Memory that holds numbers of the graph. A *position* in it counts doubles.

    Attributes:
        pointer: Where it starts.
        wide: Whether it holds a row of cases for each number.
        adds: Whether what is written there is added to what was there.
    """

    pointer: str
    wide: bool
    adds: bool = False


class Chunk(NamedTuple):
    """The part of a row of doubles that one SIMD vector holds.

    Attributes:
        start: The index of its first double.
        width: How many doubles it has.
        fresh: A mask of the slots that no earlier chunk has covered, or None if that is all.
    """

    start: str | int
    width: int
    fresh: str | None = None

    @property
    def kind(self) -> str:
        """Its type in LLVM."""
        return vector_of("double", self.width)


ONE_DOUBLE = Chunk(0, 1)


class _ClosedLoop(NamedTuple):
    """A finished loop over the cases, to the `end` of whose body a store may still be added."""

    values: dict[int, str]
    chunk: Chunk
    end: Lines


def scratch_home(wide: bool) -> int:
    """Return the home for temporary numbers that are wide, or are not."""
    return WIDE_SCRATCH if wide else NARROW_SCRATCH


def chunk_width(count: int, most: int) -> int:
    """Return the widest vector, of up to `most` slots, that `count` numbers can fill."""
    largest_power_of_two = 1 << (count.bit_length() - 1)
    return min(most, largest_power_of_two)


class Registers:
    """The state of a kernel that is being written: which number is in which register or home.

    Attributes:
        code: The kernel's code.
        cases: How many cases it computes.
        wide: Whether each number is wide, by its id.
        homes: The homes, of which the first two are scratch memory.
        home_of: The index in `homes` of each number, or `NOWHERE`.
        position: The position of each number in its home.
        tables: The place of each table of the graph that has been laid out in one piece.
        scratch_size: The doubles of scratch memory that have been handed out.
        exponents: The exponent of each block of powers that is multiplied out, by its first id.
    """

    def __init__(self, graph: Graph, cases: int, wide: bytearray) -> None:
        self.code = Assembly()
        self.cases = cases
        self.wide: NDArray[np.bool] = np.frombuffer(wide, bool)
        self.homes = [Home("%scratch", wide=False), Home("%scratch", wide=True)]
        self.home_of = np.full(graph.count, NOWHERE)
        self.position = np.full(graph.count, NOWHERE)
        self.tables: dict[Ids, str] = {}
        self.scratch_size = 0
        self.exponents = literal_exponents(graph)
        self._offered_homes: dict[bytes, int] = {}
        literals = (block for block in graph.blocks if block.op == "literal")
        self._narrow_values = {block.first: real(block.detail) for block in literals}
        self._closed_loops: list[_ClosedLoop] = []
        # Inside a loop over the cases, these two are that loop's own.
        self._values = self._narrow_values
        self._chunk = ONE_DOUBLE

    # Memory

    def stride(self, wide: bool) -> int:
        """Return the distance between the positions of neighbouring numbers in a home."""
        return self.cases if wide else 1

    def scratch(self, size: int, wide: bool) -> IdArray:
        """Hand out scratch memory for `size` numbers, and return their positions."""
        first = self.scratch_size
        if size > 1:
            first += -first % (CACHE_LINE // WORD)
        self.scratch_size = first + size * self.stride(wide)
        return np.arange(first, self.scratch_size, self.stride(wide))

    def reserve(self, size: int) -> int:
        """Hand out so many bytes of scratch memory, and return their position."""
        first = self.scratch_size + -self.scratch_size % (CACHE_LINE // WORD)
        self.scratch_size = first + ceil(size / WORD)
        return first

    def room(self, ids: IdArray) -> tuple[int, IdArray]:
        """Find a home and positions for some numbers. If they are an output, they go there."""
        wide = bool(self.wide[ids[0]])
        home = self._offered_homes.pop(ids.tobytes(), None)
        if home is None or self.homes[home].wide != wide:
            return scratch_home(wide), self.scratch(len(ids), wide)
        return home, np.arange(len(ids)) * self.stride(wide)

    def offer(self, ids: Ids, output: Home) -> None:
        """Let `room` put the numbers of an output straight into that output."""
        if not output.adds:
            self._offered_homes[np.array(ids, np.int64).tobytes()] = len(self.homes)
            self.homes.append(output)

    def receive(self, ids: Ids, home: Home) -> None:
        """Note that the numbers of an input, or of an array, fill `home`."""
        self.homes.append(home)
        positions = np.arange(len(ids)) * self.stride(home.wide)
        self.house(id_array(ids), len(self.homes) - 1, positions)

    def house(self, ids: IdArray, home: int, positions: IdArray) -> None:
        """Note that some numbers have been written to memory."""
        self.home_of[ids] = home
        self.position[ids] = positions

    def is_in(self, i: int, home: Home) -> bool:
        """Tell whether a number has been written to that home."""
        return self.home_of[i] != NOWHERE and self.homes[self.home_of[i]] is home

    def spill(self, i: int) -> None:
        """Write a number that is in a register to scratch memory too."""
        wide = bool(self.wide[i])
        home = self.homes[scratch_home(wide)]
        position = self.scratch(1, wide)
        if wide:
            values, chunk, end = next(loop for loop in self._closed_loops if i in loop.values)
            with self.code.inserting(end):
                self.store(home, self._place(home, position.item(), chunk), values[i], chunk)
        else:
            place = self._place(home, position.item(), ONE_DOUBLE)
            self.store(home, place, self._narrow_value(i), ONE_DOUBLE)
        self.house(np.array([i]), scratch_home(wide), position)

    def store(self, home: Home, place: str, value: str, chunk: Chunk, step: int = 1) -> None:
        """Write a chunk, or add it, to doubles of `home` that lie `step` apart from `place` on."""
        code = self.code
        if home.adds:
            if chunk.fresh:
                value = select(code, chunk.fresh, chunk.kind, value, "zeroinitializer")
            earlier = code.gather(place, step, chunk.width)
            value = instruction(code, "add", chunk.kind, earlier, value)
        code.scatter(place, step, chunk.width, value)

    def chunks(self, count: int) -> Iterator[Chunk]:
        """Write a loop along a row of `count` doubles, whose body is that of the caller's `for`."""
        width = min(count, host.vector_doubles())
        for start in self.code.chunks(count, width, unroll=1):
            fresh = self._fresh_slots(start, count, width) if count % width else None
            yield Chunk(start, width, fresh)

    def _fresh_slots(self, start: str | int, count: int, width: int) -> str:
        """Return a mask of all slots, but for those in which the last chunk overlaps another."""
        overlap = -count % width
        mask = vector_of("i1", width)
        in_last = ", ".join(f"i1 {int(slot >= overlap)}" for slot in range(width))
        in_others = ", ".join(["i1 1"] * width)
        is_last = self.code.emit(f"icmp eq i64 {start}, {count - width}")
        return self.code.emit(f"select i1 {is_last}, {mask} <{in_last}>, {mask} <{in_others}>")

    def _place(self, home: Home, position: int, chunk: Chunk) -> str:
        row = self.code.offset(home.pointer, chunk.start, WORD)
        return self.code.offset(row, position, WORD)

    def _load(self, i: int, chunk: Chunk) -> str:
        home = self.homes[self.home_of.item(i)]
        return self.code.load(chunk.kind, self._place(home, self.position.item(i), chunk))

    # Straight-line code

    @contextmanager
    def over_cases(self, wide: bool) -> Iterator[None]:
        """Make the code inside the body of a loop over the cases, if it is `wide`."""
        if not wide:
            yield
            return
        for chunk in self.chunks(self.cases):
            self._values = {}
            self._chunk = chunk
            yield
            self._closed_loops.append(_ClosedLoop(self._values, chunk, self.code.gap()))
        self._values = self._narrow_values
        self._chunk = ONE_DOUBLE

    def value(self, i: int) -> str:
        """Return a register that holds a number, for the cases that are being computed."""
        if i not in self._values:
            if self.wide[i]:
                if self.home_of.item(i) == NOWHERE:
                    self.spill(i)
                self._values[i] = self._load(i, self._chunk)
            else:
                narrow = self._narrow_value(i)
                self._values[i] = self.code.splat("double", narrow, self._chunk.width)
        return self._values[i]

    def _narrow_value(self, i: int) -> str:
        if i in self._narrow_values:
            return self._narrow_values[i]
        return self._load(i, ONE_DOUBLE)

    def write(self, output: Home, entry: int, i: int) -> None:
        """Write a number to one entry of an output."""
        place = self._place(output, entry * self.stride(output.wide), self._chunk)
        self.store(output, place, self.value(i), self._chunk)

    def compute(self, block: Block, i: int) -> None:
        """Compute one of a block's results into a register."""
        reads = block.reads(i - block.first)
        kind = self._chunk.kind
        if block.op == "dot":
            term_count = len(reads) // 2
            pairs = zip(reads[:term_count], reads[term_count:], strict=True)
            self._values[i] = self.sum_of_products(kind, map(self._factors, pairs))
        else:
            self._values[i] = self.operation(block, kind, *map(self.value, reads))

    def compute_together(self, bundle: list[tuple[Block, int]]) -> None:
        """Compute narrow results of one entrywise operation, in the slots of one vector."""
        code = self.code
        width = 1 << (len(bundle) - 1).bit_length()
        rows = [list(map(self.value, block.reads(i - block.first))) for block, i in bundle]
        # The spare slots repeat the first, so that they hold nothing that is slow to compute.
        rows += rows[:1] * (width - len(bundle))
        operands = map(code.vector, zip(*rows, strict=True))
        results = self.operation(bundle[0][0], vector_of("double", width), *operands)
        for (_, i), result in zip(bundle, code.entries(results, width), strict=False):
            self._values[i] = result

    def _factors(self, pair: tuple[int, int]) -> list[str]:
        return [self.value(i) for i in pair if i != ONE]

    # Operations, here and in loops

    def sum_of_products(self, kind: str, terms: Iterable[list[str]]) -> str:
        """Add up some terms. Each is a list of up to two factors, from which 1 is left out."""
        code = self.code
        total = None
        for factors in terms:
            if not factors:
                factors = [code.splat("double", real(1.0), width_of(kind))]
            is_product = len(factors) == 2
            if total is None:
                total = instruction(code, "multiply", kind, *factors) if is_product else factors[0]
            else:
                op = "multiply_add" if is_product else "add"
                total = instruction(code, op, kind, *factors, total)
        assert total is not None
        return total

    def operation(self, block: Block, kind: str, *operands: str) -> str:
        """Apply a block's operation, which is not a sum, to values of `kind`."""
        code = self.code
        if block.op == "search":
            return slot_by_slot(code, partial(self._search, block.table), kind, *operands)
        if block.op == "take":
            return slot_by_slot(code, partial(self._take, block.table), kind, *operands)
        if block.first in self.exponents:
            return multiplied_out(code, kind, operands[0], self.exponents[block.first])
        result = instruction(code, block.op, kind, *operands)
        if block.op in COMPARISONS:
            # In a graph, a truth value is the number 0 or 1.
            return code.emit(f"uitofp {mask_of(kind)} {result} to {kind}")
        return result

    def _search(self, table: Ids, key: str) -> str:
        count = self.code.search(self.tables[table], len(table), key)
        return self.code.emit(f"sitofp i64 {count} to double")

    def _take(self, table: Ids, index: str) -> str:
        code = self.code
        whole = code.call("i64", "llvm.fptosi.sat.i64.f64", ("double", index))
        inside = code.clamp(whole, len(table) - 1)
        return code.load("double", code.offset(self.tables[table], inside, WORD))
