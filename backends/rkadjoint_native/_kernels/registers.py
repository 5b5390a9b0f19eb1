"""Where the numbers of a kernel are, and the straight-line code that computes them one by one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from rkadjoint_native._graph.graph import ONE, Block, Graph, IdArray, Ids
from rkadjoint_native._kernels.instructions import (
    COMPARISONS,
    call_power,
    instruction,
    one_by_one,
    select,
)
from rkadjoint_native._llvm.assembly import Assembly, Lines, mask_of, real, vector_of, width_of
from rkadjoint_native._llvm.compiler import vector_bytes

NOWHERE = -1


class Home(NamedTuple):
    """Memory in which positions count doubles. A number that is `wide` has its lanes in a row."""

    pointer: str
    wide: bool
    adds: bool = False
    """Whether what is written there is added to what was there."""


class Chunk(NamedTuple):
    """One SIMD vector's part of a row. Where it overlaps another, `fresh` marks the rest."""

    start: str | int
    width: int
    fresh: str | None = None

    @property
    def kind(self) -> str:
        return vector_of("double", self.width)


SINGLE = Chunk(0, 1)


class Registers:
    def __init__(self, graph: Graph, lanes: int, wide: bytearray) -> None:
        self.code, self.lanes, self.wide = Assembly(), lanes, wide
        self.homes = [Home("%scratch", False), Home("%scratch", True)]
        self.home_of, self.position = np.full((2, graph.count), NOWHERE)
        self.tables: dict[Ids, str] = {}
        self.scratch_size = 0
        self._outputs: dict[bytes, int] = {}
        self._narrow = {x.first: real(x.detail) for x in graph.blocks if x.op == "literal"}
        self._values, self._chunk = self._narrow, SINGLE
        self._closed: list[tuple[dict[int, str], Chunk, Lines]] = []
        """Of each finished loop over lanes: its registers, its lanes, and the end of its body."""

    # Memory

    def stride(self, wide: bool) -> int:
        return self.lanes if wide else 1

    def scratch(self, size: int, wide: bool) -> IdArray:
        """The positions of fresh room in `homes[wide]`. An array starts on a cache line."""
        first = self.scratch_size + (-self.scratch_size % 8 if size > 1 else 0)
        self.scratch_size = first + size * self.stride(wide)
        return np.arange(first, self.scratch_size, self.stride(wide))

    def room(self, ids: IdArray) -> tuple[int, IdArray]:
        """A home and positions for them: those of an output, if they are one."""
        wide = bool(self.wide[ids[0]])
        home = self._outputs.pop(ids.tobytes(), None)
        if home is None or self.homes[home].wide != wide:
            return wide, self.scratch(len(ids), wide)
        return home, np.arange(len(ids)) * self.stride(wide)

    def offer(self, ids: Ids, output: Home) -> None:
        if not output.adds:
            self._outputs[np.array(ids, np.int64).tobytes()] = len(self.homes)
            self.homes.append(output)

    def is_in(self, i: int, home: Home) -> bool:
        return self.home_of[i] != NOWHERE and self.homes[self.home_of[i]] is home

    def house(self, ids: IdArray, home: int, positions: IdArray) -> None:
        self.home_of[ids], self.position[ids] = home, positions

    def receive(self, ids: Ids, home: Home) -> None:
        self.homes.append(home)
        positions = np.arange(len(ids)) * self.stride(home.wide)
        self.house(np.array(ids, np.int64), len(self.homes) - 1, positions)

    def spill(self, i: int) -> None:
        """Put a number that is in a register into scratch memory too."""
        wide = bool(self.wide[i])
        home, position = self.homes[wide], self.scratch(1, wide)
        if wide:
            values, chunk, end = next(loop for loop in self._closed if i in loop[0])
            with self.code.inserting(end):
                self.store(home, self._place(home, position.item(), chunk), values[i], chunk)
        else:
            self.store(home, self._place(home, position.item(), SINGLE), self._single(i), SINGLE)
        self.house(np.array([i]), wide, position)

    def _place(self, home: Home, position: int, chunk: Chunk) -> str:
        return self.code.offset(self.code.offset(home.pointer, chunk.start, 8), position, 8)

    def store(self, home: Home, place: str, value: str, chunk: Chunk, step: int = 1) -> None:
        code, kind = self.code, chunk.kind
        if home.adds:
            if chunk.fresh:
                value = select(code, chunk.fresh, kind, value, "zeroinitializer")
            value = instruction(code, "add", kind, code.gather(place, step, chunk.width), value)
        code.scatter(place, step, chunk.width, value)

    def chunks(self, count: int) -> Iterator[Chunk]:
        """A loop along a row of doubles."""
        code, width = self.code, min(vector_bytes() // 8, 1 << count.bit_length() - 1)
        for start in code.chunks(count, width, unroll=1):
            fresh = None
            if count % width:
                ends = ", ".join(f"i1 {int(k >= -count % width)}" for k in range(width))
                mask, whole = mask_of(Chunk(0, width).kind), ", ".join(["i1 1"] * width)
                is_last = code.emit(f"icmp eq i64 {start}, {count - width}")
                fresh = code.emit(f"select i1 {is_last}, {mask} <{ends}>, {mask} <{whole}>")
            yield Chunk(start, width, fresh)

    # Straight-line code

    @contextmanager
    def in_lanes(self, wide: bool) -> Iterator[None]:
        """The code inside it is the body of a loop over the lanes, if it is `wide`."""
        if not wide:
            yield
            return
        for chunk in self.chunks(self.lanes):
            self._values, self._chunk = {}, chunk
            yield
            self._closed.append((self._values, self._chunk, self.code.place()))
        self._values, self._chunk = self._narrow, SINGLE

    def _single(self, i: int) -> str:
        if i in self._narrow:
            return self._narrow[i]
        home = self.homes[self.home_of.item(i)]
        return self.code.load("double", self._place(home, self.position.item(i), SINGLE))

    def value(self, i: int) -> str:
        if i not in self._values:
            code, chunk = self.code, self._chunk
            if not self.wide[i]:
                self._values[i] = code.splat("double", self._single(i), chunk.width)
            else:
                if self.home_of.item(i) == NOWHERE:
                    self.spill(i)
                home = self.homes[self.home_of.item(i)]
                place = self._place(home, self.position.item(i), chunk)
                self._values[i] = code.load(chunk.kind, place)
        return self._values[i]

    def write(self, home: Home, entry: int, i: int) -> None:
        place = self._place(home, entry * self.stride(home.wide), self._chunk)
        self.store(home, place, self.value(i), self._chunk)

    def compute(self, block: Block, i: int) -> None:
        reads, kind = block.reads(i - block.first), self._chunk.kind
        if block.op == "dot":
            pairs = zip(reads[: len(reads) // 2], reads[len(reads) // 2 :], strict=True)
            terms = ([self.value(j) for j in pair if j != ONE] for pair in pairs)
            self._values[i] = self.sum_of_products(kind, terms)
        elif block.op == "power" and self._chunk.width > 1:
            self._values[i] = call_power(self.code, kind, *map(self.value, reads))
        else:
            self._values[i] = self.operation(block, kind)(*map(self.value, reads))

    # Operations, here and in loops

    def sum_of_products(self, kind: str, terms: Iterator[list[str]]) -> str:
        """Each term lists its factors, but for those that are one."""
        total: list[str] = []
        for listed in terms:
            factors = listed or [self.code.splat("double", real(1.0), width_of(kind))]
            op = ("", "add", "multiply", "multiply_add")[2 * (len(factors) - 1) + len(total)]
            total = [instruction(self.code, op, kind, *factors, *total)] if op else factors
        return total[0]

    def operation(self, block: Block, kind: str) -> Callable[..., str]:
        code, op = self.code, block.op
        if op in COMPARISONS:
            return lambda *x: code.emit(
                f"uitofp {mask_of(kind)} {instruction(code, op, kind, *x)} to {kind}"
            )
        if not block.table:
            return lambda *x: instruction(code, op, kind, *x)
        table, size = self.tables[block.table], len(block.table)

        def search(key: str) -> str:
            return code.emit(f"sitofp i64 {code.search(table, size, key)} to double")

        def take(index: str) -> str:
            index = code.call("i64", "llvm.fptosi.sat.i64.f64", ("double", index))
            return code.load("double", code.offset(table, code.clamp(index, size - 1), 8))

        return lambda x: one_by_one(code, search if op == "search" else take, kind, x)
