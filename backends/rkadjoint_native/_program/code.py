"""The program that is being traced: its code, and the plan of its memory.

The `%arena` starts as zeros, and can outlive the run. The `%work`space does neither. Each has a
counterpart for the arrays whose sizes depend on the counts: `%counted` and `%counted_work`. The
smallest temporaries are local memory, most of which ends up in registers.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._kernels.numbers import BOOL, Number, compute
from rkadjoint_native._kernels.shares import may_use_threads
from rkadjoint_native._llvm.assembly import CACHE_LINE, WORD, Assembly, Lines, pointers
from rkadjoint_native._llvm.linker import MachineFunction
from rkadjoint_native._parallelism import crew_size
from rkadjoint_native._program.extents import Extent, Size, known, rounded_up
from rkadjoint_native._runtime import runtime

_TEAM_WORDS = 7
"""The words of the `%team` of team.ll that come before its threads."""

_CREW_WORDS = 18
"""The same for the `%crew` of crew.ll."""


class OneAtATime(Exception):
    """The program cannot run members side by side."""


class Address(NamedTuple):
    """A place in memory, as a pointer and a number of bytes beyond it."""

    base: str
    offset: Size


class _Team(NamedTuple):
    """The offset in the arena of a `%team`, and how many threads are to help the leader."""

    offset: int
    helpers: int


class Code(Assembly):
    """The code of a program, to which each operation on its arrays appends.

    It may run several members of a batch side by side, one in each slot of its SIMD vectors. A
    branch then runs if any of them takes it, and what outlasts the branch is written under a mask.

    Attributes:
        real_dtype: The precision of the solve.
        width: How many members run side by side.
        mask: The slots whose members have come this way, or None if `width` is 1.
        slot: The slot that `each_member` has reached.
        prologue: The code that runs before any memory but the arena is there.
        counts: The registers that hold the counts. The prologue loads them.
        arena_bytes: The size of the arena so far.
        input_bytes: How much of the arena, after its header, the caller fills.
        blocks: A token for each of the core's loops and branches that is open.
        doubles: For an array in single precision, the same in double.
        origins: For the result of a kernel or of a team, what can still send it elsewhere.
        spares: The addresses of temporaries that are no longer needed, by their size.
        wants_crew: Whether a kernel has work on arrays that threads could share.
    """

    def __init__(self, real_dtype: np.dtype[Any], width: int = 1) -> None:
        super().__init__()
        self.real_dtype = real_dtype
        self.width = width
        self.mask: Number | None = None
        self.slot: str | int = 0
        self.prologue = Lines()
        self.counts: list[str] = []
        self.arena_bytes = runtime.HEADER_BYTES
        self.input_bytes = 0
        self.blocks: list[object] = []
        self.doubles: dict[object, object] = {}
        self.origins: dict[object, object] = {}
        self.spares: dict[Size, list[Address]] = {}
        self.wants_crew = False
        self._work_bytes = 0
        self._local_bytes = 0
        self._counted_bytes: Size = 0
        self._counted_work_bytes: Size = 0
        self._extents: dict[Extent, str] = {}
        self._scratch: int | None = None
        self._team: _Team | None = None

    @property
    def depth(self) -> int:
        """How many of the core's loops and branches are open."""
        return len(self.blocks)

    @property
    def reports_progress(self) -> bool:
        """Whether the program calls a Python function."""
        return any(map(callable, self.imports.values()))

    # Sizes that depend on the counts

    def load_counts(self, place: str, number: int) -> None:
        """Read so many counts from memory. This belongs in the prologue."""
        self.counts = [self.load("i64", self.offset(place, k, WORD)) for k in range(number)]

    def integer(self, size: Size | str) -> str | int:
        """Return a size as an operand. An extent is worked out once, in the prologue."""
        if not isinstance(size, Extent):
            return size
        if size not in self._extents:
            with self.inserting(self.prologue):
                total = str(size.constant)
                for count, factor in zip(self.counts, size.factors, strict=False):
                    term = self.emit(f"mul i64 {count}, {factor}")
                    total = self.emit(f"add i64 {total}, {term}")
            self._extents[size] = total
        return self._extents[size]

    def offset(self, place: str, index: Size | str, step: Size = 1) -> str:
        """Return the place that lies `index * step` bytes beyond `place`."""
        if isinstance(step, Extent) and index != 0:
            distance = self.emit(f"mul i64 {self.integer(index)}, {self.integer(step)}")
            return super().offset(place, distance)
        if index == 0:
            return place
        return super().offset(place, self.integer(index), known(step))

    def chunks(self, count: Size, width: int, unroll: int | None = None) -> Iterator[str | int]:
        """Cover `count` entries with chunks. If that is an extent, they must be single entries."""
        if not isinstance(count, Extent):
            yield from super().chunks(count, width, unroll)
            return
        assert width == 1
        with self.span(self.integer(count)) as index:
            yield index

    def pieces(self, count: Size, width: int, unroll: int) -> Iterator[tuple[str | int, int]]:
        """Cover `count` entries with pieces. If that is an extent, they must be single entries."""
        if isinstance(count, Extent):
            return ((index, 1) for index in self.chunks(count, width))
        return super().pieces(count, width, unroll)

    # Branches, and members side by side

    @contextmanager
    def branch(
        self, condition: Number, then_jump_to: str | None = None, is_rare: bool = False
    ) -> Iterator[None]:
        """Write one of the core's branches, or the body of one of its loops."""
        outer_mask = self.mask
        is_taken = condition.name
        if condition.width > 1:
            assert outer_mask is not None
            mask = compute(self, "bitwise_and", BOOL, condition, outer_mask)
            any_slot = f"llvm.vector.reduce.or.v{mask.width}i1"
            is_taken = self.call("i1", any_slot, (mask.kind, mask.name))
            self.mask = mask
        self.blocks.append(object())
        with self.when(is_taken, then_jump_to, is_rare):
            yield
        self.blocks.pop()
        self.mask = outer_mask

    @contextmanager
    def each_member(self) -> Iterator[None]:
        """Write a loop over the slots of the mask, whose body is written for a single member."""
        mask = self.mask
        width = self.width
        assert mask is not None
        mask_bits = self.emit(f"bitcast {mask.kind} {mask.name} to i{width}")
        waiting = self.variable("i64", self.emit(f"zext i{width} {mask_bits} to i64"))
        head = self.label()
        bits = self.load("i64", waiting)
        with self.branch(Number(self.emit(f"icmp ne i64 {bits}, 0"), BOOL), then_jump_to=head):
            # Take the lowest bit that is set, and clear it.
            self.slot = self.call("i64", "llvm.cttz.i64", ("i64", bits), ("i1", "true"))
            one_less = self.emit(f"sub i64 {bits}, 1")
            self.store("i64", self.emit(f"and i64 {bits}, {one_less}"), waiting)
            self.mask = None
            self.width = 1
            yield
        self.mask = mask
        self.width = width
        self.slot = 0

    @contextmanager
    def discarding(self) -> Iterator[None]:
        """Trace something only to learn its shapes, and then take back its code and its memory."""
        line_count = len(self.lines)
        sizes = self.arena_bytes, self._work_bytes, self._counted_bytes, self._counted_work_bytes
        # The memory that is reserved here is handed out again, so none of it may become a spare.
        spares = self.spares
        self.spares = {}
        yield
        del self.lines[line_count:]
        self.arena_bytes, self._work_bytes, self._counted_bytes, self._counted_work_bytes = sizes
        self.spares = spares

    # Memory

    def reserve(self, size: int) -> int:
        """Reserve bytes of the arena, and return their offset."""
        offset = self.arena_bytes
        self.arena_bytes += known(rounded_up(size, CACHE_LINE))
        return offset

    def reserve_array(self, size: Size, lasting: bool) -> Address:
        """Reserve the bytes of an array. A `lasting` one starts as zeros, and outlives the run."""
        if isinstance(size, Extent) and not lasting:
            offset = self._counted_work_bytes
            self._counted_work_bytes += rounded_up(size, WORD)
            return Address("%counted_work", offset)
        if isinstance(size, Extent):
            offset = self._counted_bytes
            self._counted_bytes += rounded_up(size, WORD)
            return Address("%counted", offset)
        if not lasting and self._is_local(size):
            self._local_bytes += size
            # No vector then straddles two cache lines.
            alignment = min(1 << (size - 1).bit_length(), CACHE_LINE)
            return Address(self.local(f"[{size} x i8], align {alignment}"), 0)
        if lasting or size < policy.LARGE_BYTES:
            return Address("%arena", self.reserve(size))
        offset = self._work_bytes
        self._work_bytes += known(rounded_up(size, CACHE_LINE))
        return Address("%work", offset)

    def _is_local(self, size: int) -> bool:
        """Tell whether a temporary of so many bytes should be local memory."""
        is_small = 0 < size <= policy.LARGEST_LOCAL * self.width
        return is_small and self._local_bytes + size <= policy.MOST_LOCAL_BYTES

    def scratch(self, size: int) -> str:
        """Return workspace that all kernels share. Ask for it only when all else is reserved."""
        if self._scratch is None:
            self._scratch = self._work_bytes
        end = self._scratch + known(rounded_up(size, CACHE_LINE))
        self._work_bytes = max(self._work_bytes, end)
        return self.offset("%work", self._scratch)

    def counted_memory_of(self, arena: str) -> str:
        """Return the `%counted` region of the run that has that arena."""
        return self.load("ptr", self.offset(arena, runtime.COUNTED))

    # Threads

    @property
    def has_team(self) -> bool:
        """Whether other threads help with a part of the program."""
        return self._team is not None

    def meet_team(self, helpers: int) -> None:
        """Have so many more threads run the program up to here, where the `%leader` joins them."""
        self._team = _Team(self.reserve(WORD * (_TEAM_WORDS + helpers)), helpers)
        is_helper = self.emit("icmp ne ptr %leader, %arena")
        with self.when(is_helper, then_jump_to="finish"):
            pass
        team = self.offset("%arena", self._team.offset)
        self.call("void", runtime.function("join", "team"), ("ptr", team))

    def _start_team(self, tape: str) -> None:
        assert self._team is not None
        team = self.offset("%arena", self._team.offset)
        fields = pointers("%arena", "@main", tape)
        fields += [("i64", str(self.arena_bytes)), ("i64", str(self.input_bytes))]
        for k, (kind, value) in enumerate(fields):
            self.store(kind, value, self.offset(team, k, WORD))
        helpers = "i64", str(self._team.helpers)
        self.call("void", runtime.function("start", "team"), ("ptr", team), helpers)

    @contextmanager
    def _with_crew(self) -> Iterator[None]:
        """Let threads help the code inside with its arrays, unless a team has taken the cores."""
        is_wanted = (self.wants_crew or may_use_threads(self)) and not self._team
        helpers = crew_size() - 1 if is_wanted else 0
        if not helpers:
            yield
            return
        crew = self.offset("%arena", self.reserve(WORD * (_CREW_WORDS + helpers)))
        hire = runtime.function("hire", "crew")
        self.call("void", hire, *pointers("%arena", crew), ("i64", str(helpers)))
        yield
        self.call("void", runtime.function("dismiss", "crew"), ("ptr", "%arena"))

    # The whole program

    def compile_program(self, parameters: Sequence[str]) -> MachineFunction:
        """Put the code that provides its memory and threads around the program, and compile it.

        The `parameters` are "%arena", and "%tape" if it takes the arena of an earlier run.
        """
        # Lines that waited reserve memory as they are written out, so that comes first.
        body = str(self.lines)
        self.lines = Lines([self.prologue])
        leader = self.load("ptr", self.offset("%arena", runtime.LEADER))
        leads = self.emit(f"icmp eq ptr {leader}, null")
        self.do(f"%leader = select i1 {leads}, ptr %arena, ptr {leader}")
        with self._with_counted_memory(), self._with_counted_workspace(), self._with_workspace():
            if self._team:
                self._start_team("%tape" if "%tape" in parameters else "null")
            with self._with_crew():
                self.do(f"{body}\nbr label %finish\nfinish:")
        return self.compile(pointers(*parameters))

    @contextmanager
    def _with_counted_memory(self) -> Iterator[None]:
        """Define `%counted` for the code inside. It is freed with the arena's buffers."""
        if self._counted_bytes == 0:
            yield
            return
        # It is never empty, so null means a failure.
        size = "i64", str(self.integer(self._counted_bytes + WORD))
        block = self.call("ptr", "calloc", size, ("i64", "1"))
        self.store("ptr", block, self.offset("%arena", runtime.COUNTED))
        with self.unless_out_of_memory(block):
            self.do(f"%counted = getelementptr i8, ptr {block}, i64 0")
            yield

    def _with_counted_workspace(self) -> AbstractContextManager[None]:
        """Define `%counted_work` for the code inside."""
        if self._counted_work_bytes == 0:
            return nullcontext()
        return self._borrowing("%counted_work", self._counted_work_bytes, CACHE_LINE)

    def _with_workspace(self) -> AbstractContextManager[None]:
        """Define `%work` for the code inside."""
        if self._work_bytes < policy.LEAST_BORROWED:
            self.do(f"%work = getelementptr i8, ptr %arena, i64 {self.reserve(self._work_bytes)}")
            return nullcontext()
        is_huge = self._work_bytes > policy.HUGE_PAGES_FROM
        alignment = runtime.HUGE_PAGE if is_huge else CACHE_LINE
        size = rounded_up(self._work_bytes, alignment)
        return self._borrowing("%work", size, alignment)

    @contextmanager
    def _borrowing(self, name: str, size: Size, alignment: int) -> Iterator[None]:
        """Define the pointer `name` for the code inside, to memory that is kept between runs."""
        # A block begins with a word of its own, after which the memory must be aligned.
        padded = "i64", str(self.integer(size + 2 * alignment))
        block = self.call("ptr", runtime.function("borrow", "workspace"), padded)
        with self.unless_out_of_memory(block):
            beyond = "ptr", self.offset(block, WORD + alignment)
            start = self.call("ptr", "llvm.ptrmask.p0.i64", beyond, ("i64", str(-alignment)))
            self.do(f"{name} = getelementptr i8, ptr {start}, i64 0")
            yield
            self.call("void", runtime.function("give_back", "workspace"), ("ptr", block))

    @contextmanager
    def unless_out_of_memory(self, block: str) -> Iterator[None]:
        """Write code that uses a new block of memory. If that is null, the program stops."""
        with self.when(self.emit(f"icmp eq ptr {block}, null")):
            runtime.write_stop(self, runtime.Stop.NO_MEMORY)
        with self.when(self.emit(f"icmp ne ptr {block}, null")):
            yield


_current: ContextVar[Code] = ContextVar("code")

current = _current.get
"""Return the code that this thread is writing."""


@contextmanager
def writing(code: Code) -> Iterator[Code]:
    """Make `code` the `current` one for a while."""
    token = _current.set(code)
    try:
        yield code
    finally:
        _current.reset(token)
