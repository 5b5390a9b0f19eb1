"""SIMD vectors in single or double precision, and the arrays in memory that they come from."""

from collections.abc import Sequence
from typing import NamedTuple

from rkadjoint_native._llvm import host
from rkadjoint_native._llvm.assembly import Assembly, vector_of


class RealType(NamedTuple):
    """A floating-point type: its name in LLVM, and its size in bytes."""

    element: str
    itemsize: int

    @property
    def slots(self) -> int:
        """How many such numbers a SIMD register holds."""
        return host.vector_bytes() // self.itemsize

    def kind(self, width: int) -> str:
        """The kind of a vector of so many."""
        return vector_of(self.element, width)


FLOATS = RealType("float", 4)
DOUBLES = RealType("double", 8)


def precision_of(single: bool) -> RealType:
    """Return single precision, or else double."""
    return FLOATS if single else DOUBLES


class Reals(NamedTuple):
    """Numbers of one precision that lie in a row, from `place` on."""

    place: str
    precision: RealType = DOUBLES

    def moved(self, code: Assembly, index: str | int, step: int = 1) -> "Reals":
        """The same memory from `index * step` numbers further on."""
        return self._replace(place=code.offset(self.place, index, step * self.precision.itemsize))


class Vectors:
    """A writer of loads, stores and shuffles, for vectors that are computed in one `precision`."""

    def __init__(self, code: Assembly, precision: RealType) -> None:
        self.code = code
        self.precision = precision

    def load(self, memory: Reals, step: int, width: int) -> str:
        """Load `width` numbers that lie `step` apart."""
        code = self.code
        stored = memory.precision
        if step == 1 or width == 1:
            vector = code.load(stored.kind(width), memory.place)
            return self._converted(vector, width, stored, self.precision)
        if step == 0:
            return code.splat(self.precision.element, self.load(memory, 1, 1), width)
        kind = self.precision.kind(width)
        vector = "poison"
        for slot in range(width):
            entry = f"{self.precision.element} {self.load(memory.moved(code, slot, step), 1, 1)}"
            vector = code.emit(f"insertelement {kind} {vector}, {entry}, i32 {slot}")
        return vector

    def store(self, memory: Reals, width: int, vector: str) -> None:
        """Store a vector in adjacent numbers."""
        converted = self._converted(vector, width, self.precision, memory.precision)
        self.code.store(memory.precision.kind(width), converted, memory.place)

    def add_to(self, memory: Reals, width: int, vector: str) -> None:
        """Add a vector to adjacent numbers, in their own precision."""
        code = self.code
        kind = memory.precision.kind(width)
        term = self._converted(vector, width, self.precision, memory.precision)
        total = code.emit(f"fadd {kind} {code.load(kind, memory.place)}, {term}")
        code.store(kind, total, memory.place)

    def _converted(self, vector: str, width: int, old: RealType, new: RealType) -> str:
        if old == new:
            return vector
        conversion = "fptrunc" if new == FLOATS else "fpext"
        return self.code.emit(f"{conversion} {old.kind(width)} {vector} to {new.kind(width)}")

    def shuffled(self, first: str, second: str, width: int, slots: Sequence[int]) -> str:
        """Pick slots from two vectors of `width`, in which those of the second follow on."""
        kind = self.precision.kind(width)
        if len(slots) == 1:
            return self.code.emit(f"extractelement {kind} {first}, i32 {slots[0]}")
        picks = f"<{len(slots)} x i32> <{', '.join(f'i32 {slot}' for slot in slots)}>"
        return self.code.emit(f"shufflevector {kind} {first}, {kind} {second}, {picks}")

    def resized(self, vector: str, width: int, new_width: int) -> str:
        """Cut a vector short, or pad it with zeros."""
        if width == new_width:
            return vector
        if width == 1:
            kind = self.precision.kind(new_width)
            entry = f"{self.precision.element} {vector}"
            return self.code.emit(f"insertelement {kind} zeroinitializer, {entry}, i32 0")
        slots = [min(slot, width) for slot in range(new_width)]
        return self.shuffled(vector, "zeroinitializer", width, slots)

    def total(self, vector: str, width: int) -> str:
        """Add up the slots of a vector, whose width is a power of two, half by half."""
        while width > 1:
            half = width // 2
            low = self.shuffled(vector, "poison", width, range(half))
            high = self.shuffled(vector, "poison", width, range(half, width))
            vector = self.code.emit(f"fadd {self.precision.kind(half)} {low}, {high}")
            width = half
        return vector

    def totals(self, vectors: Sequence[str], width: int) -> str:
        """Add up the slots of each of several vectors, into one slot each of a single vector.

        Their number and their `width` are powers of two. Each round adds neighbouring slots, and so
        has room for the sums of two vectors in one.
        """
        count = len(vectors)
        vectors = [self.resized(vector, width, max(width, count)) for vector in vectors]
        width = max(width, count)
        while len(vectors) > 1:
            pairs = zip(vectors[::2], vectors[1::2], strict=True)
            vectors = [self._neighbours_added(a, b, width, width) for a, b in pairs]
        (vector,) = vectors
        while width > count:
            vector = self._neighbours_added(vector, "poison", width, width // 2)
            width //= 2
        return vector

    def _neighbours_added(self, first: str, second: str, width: int, count: int) -> str:
        even, odd = (self.shuffled(first, second, width, range(k, 2 * count, 2)) for k in (0, 1))
        return self.code.emit(f"fadd {self.precision.kind(count)} {even}, {odd}")

    def transposed(self, rows: Sequence[str]) -> list[str]:
        """Transpose a square whose size is a power of two, by interleaving its rows repeatedly."""
        width = len(rows)
        half = width // 2
        low = [slot + side for slot in range(half) for side in (0, width)]
        high = [half + slot for slot in low]
        for _ in range(width.bit_length() - 1):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [self.shuffled(a, b, width, slots) for a, b in pairs for slots in (low, high)]
        return list(rows)


def power_of_two_from(count: int) -> int:
    """Return the least power of two that is at least `count`."""
    return 1 << (count - 1).bit_length()
