"""Sparse elimination that seeks its pivots as it goes, for a matrix that the planned ones fail.

It goes row by row, and exchanges columns, so its factors have a pattern that nobody knows before
(Gilbert and Peierls, 1988). They lie in a buffer on the heap, which grows as they do. The routines
serve all matrices, since the size and the tables are their arguments.
"""

from functools import cache
from typing import NamedTuple

from rkadjoint_native._kernels.numbers import DOUBLE, INT, SHORT, Number
from rkadjoint_native._linear.matrix import MatrixTables
from rkadjoint_native._linear.memory import (
    Index,
    Memory,
    Triangle,
    backwards,
    between,
    minus_product,
    taking_bits,
    variable,
    when,
)
from rkadjoint_native._llvm.assembly import WORD, pointers
from rkadjoint_native._llvm.linker import MachineFunction
from rkadjoint_native._program.code import Code, current, writing
from rkadjoint_native._program.growable import HEADER_BYTES, reserve
from rkadjoint_native._program.values import Register, number, operate
from rkadjoint_native._runtime import runtime

_BITS_LOG = 6
"""The binary logarithm of the bits in a word."""


class _Heap(NamedTuple):
    """The parts of a buffer. Each has a word for each row and one more, but for the last two.

    Attributes:
        starts: Where each row of L starts among the entries.
        middles: Where that ends, and the same row of U starts.
        reciprocals: One over each pivot.
        column_of: The column of each step's pivot, or the one that is meant for it.
        step_of: The inverse of that.
        row: The row that is being eliminated, by columns.
        last_seen: For each column, one more than the last row that had an entry there.
        candidates: The columns of that row's entries that may be its pivot.
        pending: A bit for each earlier row of which a multiple must be subtracted from it.
        indices: The column of each entry of L and U. In the end, that is its step.
        values: The entries, each beside its index.
    """

    starts: Memory
    middles: Memory
    reciprocals: Memory
    column_of: Memory
    step_of: Memory
    row: Memory
    last_seen: Memory
    candidates: Memory
    pending: Memory
    indices: Memory
    values: Memory

    @staticmethod
    def words(size: Register, entries: Index) -> Register:
        """Count the words of a buffer with so many entries."""
        return (size + 1) * (len(_Heap._fields) - 2) + 2 * entries

    @staticmethod
    def behind(header: str, size: Register) -> "_Heap":
        """View a buffer where it is now."""
        words = Memory(current().load("ptr", header))
        parts = []
        for k, name in enumerate(_Heap._fields[:-2]):
            dtype = DOUBLE if name in ("reciprocals", "row") else INT
            parts.append(Memory(words.place((size + 1) * k), dtype))
        entries = words.starting_at(_Heap.words(size, 0))
        indices = Memory(entries.pointer, INT, stride=2)
        return _Heap._make([*parts, indices, Memory(entries.place(1), stride=2)])

    def triangles(self) -> tuple[Triangle, Triangle]:
        """View L and U, by rows."""
        lower = Triangle(self.starts, self.middles, self.indices, self.values)
        return lower, lower._replace(starts=self.middles, stops=self.starts.starting_at(1))


def _integer(name: str) -> Register:
    return Register(Number(name, INT))


def _shifted(instruction: str, value: Index, bits: Index) -> Register:
    return _integer(current().emit(f"{instruction} i64 {number(value).name}, {number(bits).name}"))


def _header(slot: Register) -> str:
    return current().offset("%headers", slot.name, HEADER_BYTES)


# Factorising


@cache
def factorising(slots: int, keeps_pivot: float) -> MachineFunction:
    """Compile `routine(arena, headers, failed, scale, derivatives, *tables, size)`.

    `failed[0]` has a bit for each slot that is to be factorised, and `headers` has a buffer for
    each. If memory runs out, the program is stopped and the bits are cleared.
    """
    with writing(Code(DOUBLE)) as code:
        names = [f"%{name}" for name in MatrixTables._fields]
        tables = MatrixTables(*(Memory(name, SHORT) for name in names))
        tables = tables._replace(masses=Memory("%masses"))
        size = _integer("%size")
        for slot in taking_bits(variable(Memory("%failed", INT)[0])):
            derivatives = Memory(Memory("%derivatives").place(slot), stride=slots)
            _factorise(
                _header(slot), size, tables, Memory("%scale")[slot], derivatives, keeps_pivot
            )
        code.do("br label %finish\nfinish:")
        places = pointers("%arena", "%headers", "%failed", "%scale", "%derivatives", *names)
        return code.compile([*places, ("i64", "%size")])


def _with_room(header: str, size: Register, entries: Index) -> _Heap:
    """Let a buffer grow to hold so many entries, and view it."""
    code = current()
    place = reserve("%arena", header, _Heap.words(size, entries).name, WORD)
    with code.when(code.emit(f"icmp eq ptr {place}, null"), then_jump_to="finish"):
        runtime.write_stop(code, runtime.Stop.NO_MEMORY)
        Memory("%failed", INT)[0] = 0
    return _Heap.behind(header, size)


def _factorise(
    header: str,
    size: Register,
    tables: MatrixTables,
    scale: Register,
    derivatives: Memory,
    keeps_pivot: float,
) -> None:
    heap = _with_room(header, size, 0)
    heap.starts.clear(_Heap.words(size, 0))
    for k in between(0, size):
        heap.column_of[k] = tables.unknowns[k]
        heap.step_of[tables.unknowns[k]] = k

    end = variable(0)
    for k in between(0, size):
        row = _WorkingRow(_with_room(header, size, end[0] + size), k, end)
        for entry, value in tables.row(k, scale, derivatives):
            row.subtract(tables.columns[entry], value, number(-1.0))
        row.eliminate()
        row.choose_pivot(keeps_pivot)
        row.keep_upper_part()

    heap = _Heap.behind(header, size)
    for entry in between(0, end[0]):
        heap.indices[entry] = heap.step_of[heap.indices[entry]]


class _WorkingRow:
    """Row `k` while it is eliminated. Its entries of L and U are appended at `end[0]`."""

    def __init__(self, heap: _Heap, k: Register, end: Memory) -> None:
        self._heap = heap
        self._k = k
        self._end = end
        self._candidate_count = variable(0)
        # The planned pivot is a candidate even if it is zero, so that there always is one.
        self._include(heap.column_of[k])

    def _include(self, column: Register) -> None:
        """Give the row an entry in a column, unless it has one."""
        heap = self._heap
        with when(heap.last_seen[column] <= self._k):
            heap.last_seen[column] = self._k + 1
            heap.row[column] = 0.0
            step = heap.step_of[column]
            with when(step < self._k):
                word = _shifted("lshr", step, _BITS_LOG)
                bit = _shifted("shl", 1, step & (2**_BITS_LOG - 1))
                heap.pending[word] = heap.pending[word] | bit
            with when(step >= self._k):
                heap.candidates[self._candidate_count[0]] = column
                self._candidate_count[0] = self._candidate_count[0] + 1

    def subtract(self, column: Register, a: Register, b: Register) -> None:
        """Subtract `a * b` from an entry."""
        self._include(column)
        self._heap.row[column] = minus_product(self._heap.row[column], a, b)

    def _append(self, column: Register, value: Register) -> None:
        self._heap.indices[self._end[0]] = column
        self._heap.values[self._end[0]] = value
        self._end[0] = self._end[0] + 1

    def eliminate(self) -> None:
        """Subtract multiples of the earlier rows, in their order, and keep the row of L."""
        heap = self._heap
        _, upper = heap.triangles()
        for word in between(0, _shifted("lshr", self._k, _BITS_LOG) + 1):
            for bit in taking_bits(heap.pending.starting_at(word)):
                step = word * 2**_BITS_LOG + bit
                value = heap.row[heap.column_of[step]]
                with when(value != 0):
                    self._append(heap.column_of[step], value * heap.reciprocals[step])
                    for entry in upper.entries(step):
                        self.subtract(upper.indices[entry], value, upper.values[entry])
        heap.middles[self._k] = self._end[0]

    def choose_pivot(self, keeps_pivot: float) -> None:
        """Take the planned column, unless another entry is more than `keeps_pivot` times larger."""
        heap = self._heap
        planned = heap.column_of[self._k]
        best = variable(planned)
        largest = variable(keeps_pivot * abs(heap.row[planned]))
        for candidate in between(0, self._candidate_count[0]):
            column = heap.candidates[candidate]
            size = abs(heap.row[column])
            best[0] = operate("where", size > largest[0], column, best[0])
            largest[0] = operate("maximum", size, largest[0])
        chosen = best[0]
        other_step = heap.step_of[chosen]
        for step, column in (other_step, planned), (self._k, chosen):
            heap.column_of[step] = column
            heap.step_of[column] = step

    def keep_upper_part(self) -> None:
        """Keep the pivot and the row of U."""
        heap = self._heap
        pivot_column = heap.column_of[self._k]
        reciprocal = 1 / heap.row[pivot_column]
        heap.reciprocals[self._k] = reciprocal
        for candidate in between(0, self._candidate_count[0]):
            column = heap.candidates[candidate]
            with when((column != pivot_column) & (heap.row[column] != 0)):
                self._append(column, heap.row[column] * reciprocal)
        heap.starts[self._k + 1] = self._end[0]


# Solving


@cache
def solving(width: int, transposed: bool) -> MachineFunction:
    """Compile `routine(headers, failed, b, x, work, equations, size, stride)`.

    It solves for `width` lanes in each slot that has a bit in `failed[0]`. The entries of `b` and
    `x` lie `stride` numbers apart, and `work` has the shape `(size, width)`.
    """
    with writing(Code(DOUBLE)) as code:
        size = _integer("%size")
        stride = _integer("%stride")
        work = Memory("%work").in_vectors(width)
        for slot in taking_bits(variable(Memory("%failed", INT)[0])):
            heap = _Heap.behind(_header(slot), size)
            lower, upper = heap.triangles()
            equations = Memory("%equations", SHORT)
            given = heap.column_of if transposed else equations
            sought = equations if transposed else heap.column_of
            for k in between(0, size):
                work[k] = Memory("%b", width=width)[given[k] * stride + slot]
            for k in between(0, size):
                if transposed:
                    upper.subtract_multiple(work, k, work[k])
                    work[k] = work[k] * heap.reciprocals[k]
                else:
                    work[k] = lower.remainder(work[k], k, work)
            for k in backwards(size):
                if transposed:
                    lower.subtract_multiple(work, k, work[k])
                else:
                    work[k] = upper.remainder(work[k] * heap.reciprocals[k], k, work)
                Memory("%x", width=width)[sought[k] * stride + slot] = work[k]
        places = pointers("%headers", "%failed", "%b", "%x", "%work", "%equations")
        return code.compile([*places, ("i64", "%size"), ("i64", "%stride")])
