"""The text of one LLVM function. Text is several times quicker to build than `llvmlite.ir`."""

import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native import policy
from rkadjoint_native._llvm.compiler import Library


def vector_of(element: str, width: int) -> str:
    return element if width == 1 else f"<{width} x {element}>"


def width_of(kind: str) -> int:
    return int(kind[1:].split()[0]) if kind[0] == "<" else 1


def mask_of(kind: str) -> str:
    """The type of a comparison of two values of type `kind`."""
    return f"{kind.rsplit(' ', 1)[0]} i1>" if kind[0] == "<" else "i1"


def real(value: float) -> str:
    return f"0x{struct.pack('>d', value).hex()}"


def pointer_to(address: int) -> str:
    return f"inttoptr (i64 {address} to ptr)"


class Lines(list[Any]):
    """Instructions, and whatever gives some as its `str` once all are written."""

    def __str__(self) -> str:
        return "\n".join(map(str, self))


class Assembly:
    """Values are the names of registers. Each method writes instructions and gives such a name."""

    def __init__(self) -> None:
        self.lines = Lines()
        self.keeps: list[Any] = []
        """What the code points to."""
        self._variables: list[str] = []
        self._declarations: dict[str, str] = {}
        self._names = 0

    def name(self) -> str:
        self._names += 1
        return f"v{self._names}"

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def emit(self, instruction: str) -> str:
        register = f"%{self.name()}"
        self.lines.append(f"{register} = {instruction}")
        return register

    def place(self) -> Lines:
        """Here, for instructions that are found to be needed later."""
        self.lines.append(lines := Lines())
        return lines

    @contextmanager
    def inserting(self, place: Lines) -> Iterator[None]:
        outer, self.lines = self.lines, place
        try:
            yield
        finally:
            self.lines = outer

    def call(self, result: str, function: str, *arguments: tuple[str, str]) -> str:
        """Of a function of LLVM or of the C library. An argument is a type and a value."""
        kinds = ", ".join(kind for kind, _ in arguments)
        self._declarations[function] = f"declare {result} @{function}({kinds})"
        instruction = f"call {result} @{function}({', '.join(map(' '.join, arguments))})"
        if result != "void":
            return self.emit(instruction)
        self.do(instruction)
        return ""

    def compile(self, parameters: Sequence[str], result: str = "void") -> Library:
        """As the function `main`. Parameters are pointers, unless they come with a type.

        A `result` is a type and a value.
        """
        signature = ", ".join(name if " " in name else f"ptr {name}" for name in parameters)
        lines = str(self.lines)
        body = "\n".join((*self._variables, lines))
        declarations = "\n".join(self._declarations.values())
        # A vector that is spilled to an unaligned stack may straddle two cache lines.
        head = f"define {result.rsplit(' ', 1)[0]} @main({signature}) nounwind alignstack(64)"
        text = f"{declarations}\n{head} {{\n{body}\nret {result}\n}}"
        return Library(text, self.keeps)

    # Memory

    def variable(self, kind: str, value: str) -> str:
        place = f"%{self.name()}"
        self._variables.append(f"{place} = alloca {kind}")
        self.store(kind, value, place)
        return place

    def load(self, kind: str, place: str) -> str:
        return self.emit(f"load {kind}, ptr {place}, align {_alignment(kind)}")

    def store(self, kind: str, value: str, place: str) -> None:
        self.do(f"store {kind} {value}, ptr {place}, align {_alignment(kind)}")

    def offset(self, pointer: str, index: str | int, step: int = 1) -> str:
        """`pointer`, moved by `index * step` bytes."""
        if not (index and step):
            return pointer
        if isinstance(index, int):
            index, step = index * step, 1
        elif step < 0:
            index, step = self.emit(f"sub i64 0, {index}"), -step
        return self.emit(f"getelementptr [{step} x i8], ptr {pointer}, i64 {index}")

    def table(self, values: NDArray[Any]) -> str:
        self.keeps.append(kept := np.array(values, order="C"))
        return pointer_to(kept.ctypes.data)

    def entry_of(self, numbers: NDArray[np.int64], index: str | int) -> str:
        """By arithmetic if they are evenly spaced, and otherwise from a table."""
        steps = np.diff(numbers)
        if (steps == steps[:1]).all():
            moved = self.emit(f"mul nsw i64 {index}, {steps[0] if steps.size else 0}")
            return self.emit(f"add nsw i64 {moved}, {numbers[0]}")
        kind, dtype = ("i32", np.int32) if abs(numbers).max() < 2**31 else ("i64", np.int64)
        table = self.table(numbers.astype(dtype))
        entry = self.load(kind, self.offset(table, index, np.dtype(dtype).itemsize))
        return entry if kind == "i64" else self.emit(f"sext i32 {entry} to i64")

    # Vectors of doubles

    def gather(self, place: str, step: int, width: int) -> str:
        """Load doubles that lie `step` apart."""
        if step == 1 or width == 1:
            return self.load(vector_of("double", width), place)
        if step == 0:
            return self.splat("double", self.load("double", place), width)
        return self.vector(
            [self.load("double", self.offset(place, k * step, 8)) for k in range(width)]
        )

    def scatter(self, place: str, step: int, width: int, value: str) -> None:
        if step == 1 or width == 1:
            self.store(vector_of("double", width), value, place)
            return
        for k, entry in enumerate(self.entries(value, width)):
            self.store("double", entry, self.offset(place, k * step, 8))

    def entries(self, vector: str, width: int) -> list[str]:
        if width == 1:
            return [vector]
        kind = vector_of("double", width)
        return [self.emit(f"extractelement {kind} {vector}, i32 {k}") for k in range(width)]

    def vector(self, entries: Sequence[str]) -> str:
        if len(entries) == 1:
            return entries[0]
        kind, vector = vector_of("double", len(entries)), "poison"
        for k, entry in enumerate(entries):
            vector = self.emit(f"insertelement {kind} {vector}, double {entry}, i32 {k}")
        return vector

    def splat(self, element: str, value: str, width: int) -> str:
        if width == 1:
            return value
        kind = vector_of(element, width)
        first = self.emit(f"insertelement {kind} poison, {element} {value}, i32 0")
        return self.emit(
            f"shufflevector {kind} {first}, {kind} poison, <{width} x i32> zeroinitializer"
        )

    def clamp(self, index: str, last: str | int) -> str:
        """Into `0..last`, so that no index, whatever made it, can leave its array."""
        index = self.call("i64", "llvm.smin.i64", ("i64", index), ("i64", str(last)))
        return self.call("i64", "llvm.smax.i64", ("i64", index), ("i64", "0"))

    # Control flow

    def label(self) -> str:
        """Start a block that can be jumped back to."""
        name = self.name()
        self.do(f"br label %{name}\n{name}:")
        return name

    @contextmanager
    def when(self, condition: str, then_jump_to: str | None = None) -> Iterator[None]:
        body, after = self.name(), self.name()
        self.do(f"br i1 {condition}, label %{body}, label %{after}\n{body}:")
        yield
        self.do(f"br label %{then_jump_to or after}\n{after}:")

    @contextmanager
    def loop(self, stop: str | int, start: str | int = 0, step: int = 1) -> Iterator[str]:
        """Over an index. It runs at least once."""
        counter, after = self.variable("i64", str(start)), self.name()
        head = self.label()
        index = self.load("i64", counter)
        yield index
        self.store("i64", following := self.emit(f"add nsw i64 {index}, {step}"), counter)
        more = self.emit(f"icmp slt i64 {following}, {stop}")
        self.do(f"br i1 {more}, label %{head}, label %{after}\n{after}:")

    def chunks(
        self, count: int, width: int, unroll: int = policy.UNROLLED_ROUNDS
    ) -> Iterator[str | int]:
        """The starts of pieces of `width` that cover `count`. The last overlaps the one before."""
        if count <= unroll * width:
            yield from (min(start, count - width) for start in range(0, count, width))
            return
        with self.loop(count, step=width) as start:
            if count % width:
                last = "i64", str(count - width)
                start = self.call("i64", "llvm.smin.i64", ("i64", start), last)
            yield start

    def search(self, table: str, size: str | int, key: str, side: str = "right") -> str:
        """Where `key` belongs among the ascending doubles in `table`, as for `np.searchsorted`."""
        low, high = self.variable("i64", "0"), self.variable("i64", str(size))
        head = self.label()
        start, stop = self.load("i64", low), self.load("i64", high)
        with self.when(self.emit(f"icmp slt i64 {start}, {stop}"), head):
            middle = self.emit(f"lshr i64 {self.emit(f'add i64 {start}, {stop}')}, 1")
            entry = self.load("double", self.offset(table, middle, 8))
            below = self.emit(f"fcmp {'ole' if side == 'right' else 'olt'} double {entry}, {key}")
            after = self.emit(f"add i64 {middle}, 1")
            self.store("i64", self.emit(f"select i1 {below}, i64 {after}, i64 {start}"), low)
            self.store("i64", self.emit(f"select i1 {below}, i64 {stop}, i64 {middle}"), high)
        return start


@cache
def _alignment(kind: str) -> int:
    """Of one element: a vector may start at any."""
    element = kind.rstrip(">").rsplit(" ", 1)[-1]
    return {"i1": 1, "i8": 1, "i32": 4, "float": 4}.get(element, 8)
