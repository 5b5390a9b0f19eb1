"""Writing the text of one LLVM function. Text is several times quicker to build than `llvmlite.ir`.

A *value* is the text of an operand: the name of a register, or a constant. A *kind* is the text of
an LLVM type, such as "double" or "<4 x i1>". A *place* is a value that is a pointer.
"""

import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from hashlib import sha256
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native import policy
from rkadjoint_native._llvm.linker import Import, Listener, MachineFunction, digest_of
from rkadjoint_native._llvm.routine import Routine

WORD = 8
"""The bytes in a double, a 64-bit integer or a pointer."""

CACHE_LINE = 64
"""The bytes in a line of the processor's cache."""

_NAME_DIGITS = 24
"""The digits of a hash that go into the name of a symbol."""

_RARELY = '!prof !{!"branch_weights", i32 1, i32 2000}'
"""The note on a branch that keeps its body, and any saving of registers, out of the way."""

Typed = tuple[str, str]
"""A kind and a value."""


def vector_of(element: str, width: int) -> str:
    """Return the kind of a vector of `width` elements, or of the element itself if that is 1."""
    return element if width == 1 else f"<{width} x {element}>"


def width_of(kind: str) -> int:
    """Count the slots of a kind. One that is not a vector has 1."""
    if not kind.startswith("<"):
        return 1
    return int(kind.removeprefix("<").split()[0])


def mask_of(kind: str) -> str:
    """Return the kind of a comparison of two values of `kind`."""
    return vector_of("i1", width_of(kind))


def real(value: float) -> str:
    """Write a floating-point constant exactly."""
    return f"0x{struct.pack('>d', value).hex()}"


def pointers(*places: str) -> list[Typed]:
    """Pair some places with their kind, as the arguments of a call."""
    return [("ptr", place) for place in places]


@cache
def _alignment(kind: str) -> int:
    """Return the size of a kind's element, since a vector in memory may start at any element."""
    element = kind.rstrip(">").rsplit(" ", 1)[-1]
    return {"i1": 1, "i8": 1, "i32": 4, "float": 4}.get(element, WORD)


class Lines(list[object]):
    """Instructions, and objects whose `str` gives instructions once all else has been written."""

    def __str__(self) -> str:
        return "\n".join(map(str, self))


class Assembly:
    """A function that is being written. Most methods append instructions, and return a value.

    Attributes:
        lines: Where instructions are appended now.
        imports: What the code refers to outside itself, by the name of its symbol.
    """

    def __init__(self) -> None:
        self.lines = Lines()
        self.imports: dict[str, Import] = {}
        self._symbols: dict[Import, str] = {}
        self._variables: list[str] = []
        self._declarations: dict[str, str] = {}
        self._name_count = 0

    # Instructions

    def name(self) -> str:
        """Make up a name for a register or a label."""
        self._name_count += 1
        return f"v{self._name_count}"

    def do(self, instruction: str) -> None:
        """Append an instruction that has no result."""
        self.lines.append(instruction)

    def emit(self, instruction: str) -> str:
        """Append an instruction, and return the register of its result."""
        register = f"%{self.name()}"
        self.lines.append(f"{register} = {instruction}")
        return register

    def gap(self) -> Lines:
        """Leave room here for instructions that will be found to be needed later."""
        lines = Lines()
        self.lines.append(lines)
        return lines

    @contextmanager
    def inserting(self, gap: Lines) -> Iterator[None]:
        """Append to `gap` for a while."""
        outer = self.lines
        self.lines = gap
        try:
            yield
        finally:
            self.lines = outer

    def finish(self, parameters: Sequence[Typed], result: Typed | None = None) -> Routine:
        """Finish the function, which returns `result`."""
        result_kind, result_value = result or ("void", "")
        signature = ", ".join(map(" ".join, parameters))
        # Lines that waited may declare more variables and functions, so they come first.
        lines = str(self.lines)
        body = "\n".join([*self._variables, lines, f"ret {result_kind} {result_value}"])
        return Routine(result_kind, signature, body, self._declarations, self.imports)

    def compile(self, parameters: Sequence[Typed], result: Typed | None = None) -> MachineFunction:
        """Finish the function, and turn it into machine code."""
        return self.finish(parameters, result).function

    # What lies outside the function

    def symbol(self, imported: MachineFunction | bytes | Listener) -> str:
        """Return the place of a function, a table or a Python object, which the linker fills in."""
        if imported not in self._symbols:
            # Named by its content, it is the same symbol in any routine that is inlined here.
            name = f"import.{sha256(digest_of(imported).encode()).hexdigest()[:_NAME_DIGITS]}"
            self.imports[name] = imported
            self._symbols[imported] = f"@{name}"
            if isinstance(imported, MachineFunction):
                self._declarations[name] = f"declare void @{name}()"
            else:
                self._declarations[name] = f"@{name} = external global i8"
        return self._symbols[imported]

    def call(
        self, result: str, function: str | MachineFunction | Routine, *arguments: Typed
    ) -> str:
        """Call a function whose result is of the kind `result`, and return that.

        A function that is given by its name is one of LLVM's or of the C library. A short
        routine is inlined.
        """
        if isinstance(function, str):
            kinds = ", ".join(kind for kind, _ in arguments)
            self._declarations[function] = f"declare {result} @{function}({kinds})"
            callee = f"@{function}"
        elif isinstance(function, MachineFunction):
            callee = self.symbol(function)
        elif function.is_short:
            self.imports |= function.imports
            self._declarations |= function.declarations_to_inline
            callee = f"@{function.name}"
        else:
            callee = self.symbol(function.function)
        instruction = f"call {result} {callee}({', '.join(map(' '.join, arguments))})"
        if result == "void":
            self.do(instruction)
            return ""
        return self.emit(instruction)

    def table(self, values: NDArray[Any]) -> str:
        """Return the place of a constant copy of `values`, in row-major order."""
        return self.symbol(values.tobytes())

    # Memory

    def local(self, kind: str) -> str:
        """Declare local memory, and return its place.

        LLVM keeps it in registers, unless it is indexed by a variable or handed to a function.
        """
        place = f"%{self.name()}"
        self._variables.append(f"{place} = alloca {kind}")
        return place

    def variable(self, kind: str, value: str) -> str:
        """Declare a local variable, set it to `value`, and return its place."""
        place = self.local(kind)
        self.store(kind, value, place)
        return place

    def load(self, kind: str, place: str) -> str:
        """Read a value from memory."""
        return self.emit(f"load {kind}, ptr {place}, align {_alignment(kind)}")

    def store(self, kind: str, value: str, place: str) -> None:
        """Write a value to memory."""
        self.do(f"store {kind} {value}, ptr {place}, align {_alignment(kind)}")

    def offset(self, place: str, index: str | int, step: int = 1) -> str:
        """Return the place that lies `index * step` bytes beyond `place`."""
        if index == 0 or step == 0:
            return place
        if isinstance(index, int):
            return self.emit(f"getelementptr i8, ptr {place}, i64 {index * step}")
        if step < 0:
            index = self.emit(f"sub i64 0, {index}")
        return self.emit(f"getelementptr [{abs(step)} x i8], ptr {place}, i64 {index}")

    def entry_of(self, numbers: NDArray[np.int64], index: str | int) -> str:
        """Return `numbers[index]`: by arithmetic if they are evenly spaced, or from a table."""
        steps = np.diff(numbers)
        if (steps == steps[:1]).all():
            step = steps[0] if steps.size else 0
            distance = self.emit(f"mul nsw i64 {index}, {step}")
            return self.emit(f"add nsw i64 {distance}, {numbers[0]}")
        if abs(numbers).max() > np.iinfo(np.int32).max:
            return self.load("i64", self.offset(self.table(numbers), index, WORD))
        narrow = numbers.astype(np.int32)
        entry = self.load("i32", self.offset(self.table(narrow), index, narrow.itemsize))
        return self.emit(f"sext i32 {entry} to i64")

    # Integers

    def smaller(self, a: str | int, b: str | int) -> str:
        """Return the smaller of two integers."""
        return self.call("i64", "llvm.smin.i64", ("i64", str(a)), ("i64", str(b)))

    def larger(self, a: str | int, b: str | int) -> str:
        """Return the larger of two integers."""
        return self.call("i64", "llvm.smax.i64", ("i64", str(a)), ("i64", str(b)))

    def clamp(self, index: str, last: str | int) -> str:
        """Limit an index to `0..last`, so that it cannot leave its array, whatever made it."""
        return self.larger(self.smaller(index, last), 0)

    # Vectors of doubles

    def gather(self, place: str, step: int, width: int) -> str:
        """Load a vector from doubles that lie `step` doubles apart."""
        if step == 1 or width == 1:
            return self.load(vector_of("double", width), place)
        if step == 0:
            return self.splat("double", self.load("double", place), width)
        places = (self.offset(place, slot * step, WORD) for slot in range(width))
        return self.vector([self.load("double", each) for each in places])

    def scatter(self, place: str, step: int, width: int, value: str) -> None:
        """Store a vector in doubles that lie `step` doubles apart."""
        if step == 1 or width == 1:
            self.store(vector_of("double", width), value, place)
            return
        for slot, entry in enumerate(self.entries(value, width)):
            self.store("double", entry, self.offset(place, slot * step, WORD))

    def entries(self, vector: str, width: int) -> list[str]:
        """Take a vector of doubles apart."""
        if width == 1:
            return [vector]
        kind = vector_of("double", width)
        return [self.emit(f"extractelement {kind} {vector}, i32 {slot}") for slot in range(width)]

    def vector(self, entries: Sequence[str]) -> str:
        """Put doubles together into a vector."""
        if len(entries) == 1:
            return entries[0]
        kind = vector_of("double", len(entries))
        vector = "poison"
        for slot, entry in enumerate(entries):
            vector = self.emit(f"insertelement {kind} {vector}, double {entry}, i32 {slot}")
        return vector

    def splat(self, element: str, value: str, width: int) -> str:
        """Return a vector with `value`, which is of the kind `element`, in every slot."""
        if width == 1:
            return value
        kind = vector_of(element, width)
        first = self.emit(f"insertelement {kind} poison, {element} {value}, i32 0")
        return self.emit(
            f"shufflevector {kind} {first}, {kind} poison, <{width} x i32> zeroinitializer"
        )

    # Control flow

    def label(self) -> str:
        """Start a block that can be jumped back to, and return its name."""
        name = self.name()
        self.do(f"br label %{name}\n{name}:")
        return name

    @contextmanager
    def when(
        self, condition: str, then_jump_to: str | None = None, is_rare: bool = False
    ) -> Iterator[None]:
        """Write code that runs only if `condition` holds, and may end with a jump to a label."""
        body = self.name()
        after = self.name()
        note = f", {_RARELY}" if is_rare else ""
        self.do(f"br i1 {condition}, label %{body}, label %{after}{note}\n{body}:")
        yield
        self.do(f"br label %{then_jump_to or after}\n{after}:")

    @contextmanager
    def loop(self, stop: str | int, start: str | int = 0, step: int = 1) -> Iterator[str]:
        """Write the body of a loop, given its index. The body runs at least once."""
        counter = self.variable("i64", str(start))
        after = self.name()
        head = self.label()
        index = self.load("i64", counter)
        yield index
        following = self.emit(f"add nsw i64 {index}, {step}")
        self.store("i64", following, counter)
        goes_on = self.emit(f"icmp slt i64 {following}, {stop}")
        self.do(f"br i1 {goes_on}, label %{head}, label %{after}\n{after}:")

    @contextmanager
    def span(self, stop: str | int, start: str | int = 0) -> Iterator[str]:
        """Write the body of a loop over `range(start, stop)`, which may be empty."""
        is_filled = self.emit(f"icmp slt i64 {start}, {stop}")
        with self.when(is_filled), self.loop(stop, start) as index:
            yield index

    def chunks(self, count: int, width: int, unroll: int | None = None) -> Iterator[str | int]:
        """Cover `count` entries with chunks of `width`, of which the last may overlap another.

        The body of the caller's `for` gets the start of a chunk. It is written once as a loop, or
        once for each chunk if there are at most `unroll`.
        """
        if unroll is None:
            unroll = policy.UNROLLED_ROUNDS
        if count <= unroll * width:
            for start in range(0, count, width):
                yield min(start, count - width)
            return
        with self.loop(count, step=width) as index:
            yield self.smaller(index, count - width) if count % width else index

    def pieces(self, count: int, width: int, unroll: int) -> Iterator[tuple[str | int, int]]:
        """Cover `count` entries like `chunks`, and give the start and the width of each piece.

        Pieces that are written out do not overlap, and the last may be narrower. A load of what
        two stores have just written would have to wait for both to reach the cache.
        """
        if count <= unroll * width:
            for start in range(0, count, width):
                yield start, min(width, count - start)
            return
        for index in self.chunks(count, width, unroll):
            yield index, width

    def search(self, table: str, size: str | int, key: str, side: str = "right") -> str:
        """Find where `key` belongs among the ascending doubles of `table`, like `searchsorted`."""
        low = self.variable("i64", "0")
        high = self.variable("i64", str(size))
        head = self.label()
        start = self.load("i64", low)
        stop = self.load("i64", high)
        with self.when(self.emit(f"icmp slt i64 {start}, {stop}"), then_jump_to=head):
            twice_middle = self.emit(f"add i64 {start}, {stop}")
            middle = self.emit(f"lshr i64 {twice_middle}, 1")
            entry = self.load("double", self.offset(table, middle, WORD))
            relation = "ole" if side == "right" else "olt"
            is_below = self.emit(f"fcmp {relation} double {entry}, {key}")
            after_middle = self.emit(f"add i64 {middle}, 1")
            new_start = self.emit(f"select i1 {is_below}, i64 {after_middle}, i64 {start}")
            new_stop = self.emit(f"select i1 {is_below}, i64 {stop}, i64 {middle}")
            self.store("i64", new_start, low)
            self.store("i64", new_stop, high)
        return start

    def recount(self, count: str, table: str, size: str | int, key: str) -> None:
        """Step the variable `count` to how many ascending doubles of `table` are at most `key`."""
        for step, end, relation in ((1, size, "ole"), (-1, 0, "ugt")):
            head = self.label()
            earlier = self.load("i64", count)
            with self.when(self.emit(f"icmp ne i64 {earlier}, {end}")):
                later = self.emit(f"add i64 {earlier}, {step}")
                passed = self.load(
                    "double", self.offset(table, earlier if step > 0 else later, WORD)
                )
                is_passed = self.emit(f"fcmp {relation} double {passed}, {key}")
                with self.when(is_passed, then_jump_to=head):
                    self.store("i64", later, count)
