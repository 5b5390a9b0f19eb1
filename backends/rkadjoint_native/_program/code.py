"""The program that is being traced."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._kernels.numbers import BOOL, Number, compute
from rkadjoint_native._llvm.assembly import Assembly, Lines
from rkadjoint_native._llvm.compiler import Library
from rkadjoint_native._runtime import runtime

CACHE_LINE = 64
_TEAM_WORDS = 7
"""Of the `%team` of team.ll, before its threads."""


class OneAtATime(Exception):
    """The program cannot run members side by side."""


class Code(Assembly):
    """A program's code, and the plan of its memory.

    The `%arena` starts as zeros, and can outlive the run. The `%work`space does neither.

    It may run several members of an ensemble side by side, one in each of `width` SIMD lanes. A
    branch then runs if any of them takes it, and what outlasts it is written under the `mask`.
    """

    def __init__(self, real_dtype: np.dtype[Any], width: int = 1) -> None:
        super().__init__()
        self.real_dtype, self.width = real_dtype, width
        self.mask: Number | None = None
        """The lanes whose members have come this way."""
        self.lane: str | int = 0
        """The one that `each_lane` has reached."""
        self.arena_bytes = runtime.HEADER_BYTES
        self.input_bytes = self.work_bytes = 0
        self.blocks: list[object] = []
        """A token for each of the core's loops and branches that is open."""
        self.doubles: dict[Any, Any] = {}
        """For an array in single precision, the same in double."""
        self.origins: dict[Any, Any] = {}
        """For the result of a kernel or of a team, what can still send it elsewhere."""
        self.spares: dict[int, list[tuple[str, int]]] = {}
        """The places of temporaries that are no longer needed, by their size."""
        self._scratch: int | None = None
        self._team: tuple[int, int] | None = None

    @property
    def depth(self) -> int:
        return len(self.blocks)

    @property
    def reports_progress(self) -> bool:
        return any(map(callable, self.keeps))

    @contextmanager
    def branch(self, condition: Number, then_jump_to: str | None = None) -> Iterator[None]:
        """One of the core's branches, or the body of one of its loops."""
        outer, anyone = self.mask, condition.name
        if condition.width > 1:
            assert outer is not None
            self.mask = mask = compute(self, "bitwise_and", BOOL, condition, outer)
            anyone = self.call(
                "i1", f"llvm.vector.reduce.or.v{mask.width}i1", (mask.kind, mask.name)
            )
        self.blocks.append(object())
        with self.when(anyone, then_jump_to):
            yield
        self.blocks.pop()
        self.mask = outer

    @contextmanager
    def each_lane(self) -> Iterator[None]:
        """A loop over the lanes of the mask, whose body is written as for a single member."""
        mask, width = self.mask, self.width
        assert mask is not None
        bits = self.emit(f"bitcast {mask.kind} {mask.name} to i{width}")
        left = self.variable("i64", self.emit(f"zext i{width} {bits} to i64"))
        head = self.label()
        bits = self.load("i64", left)
        with self.branch(Number(self.emit(f"icmp ne i64 {bits}, 0"), BOOL), head):
            self.lane = self.call("i64", "llvm.cttz.i64", ("i64", bits), ("i1", "true"))
            self.store("i64", self.emit(f"and i64 {bits}, {self.emit(f'sub i64 {bits}, 1')}"), left)
            self.mask, self.width = None, 1
            yield
        self.mask, self.width, self.lane = mask, width, 0

    def reserve(self, size: int) -> int:
        offset = self.arena_bytes
        self.arena_bytes += _in_lines(size)
        return offset

    def reserve_work(self, size: int) -> int:
        offset = self.work_bytes
        self.work_bytes += _in_lines(size)
        return offset

    def scratch(self, size: int) -> int:
        """Workspace for any kernel while it runs. Asked for once all else is reserved."""
        if self._scratch is None:
            self._scratch = self.work_bytes
        self.work_bytes = max(self.work_bytes, self._scratch + _in_lines(size))
        return self._scratch

    @property
    def has_team(self) -> bool:
        return self._team is not None

    def meet_team(self, helpers: int) -> None:
        """That many more threads run the program up to here, where the `%leader` waits for them."""
        self._team = self.reserve(8 * (_TEAM_WORDS + helpers)), helpers
        with self.when(self.emit("icmp ne ptr %leader, %arena"), then_jump_to="finish"):
            pass
        team = self.offset("%arena", self._team[0])
        self.do(f"call void {runtime.function('join', 'team')}(ptr {team})")

    def compile(self, parameters: Sequence[str], result: str = "void") -> Library:
        """Without `%arena` among its parameters it is a routine, with no memory of its own."""
        if "%arena" not in parameters:
            return super().compile(parameters, result)
        body, self.lines = str(self.lines), Lines()
        leader = self.load("ptr", self.offset("%arena", runtime.LEADER))
        leads = self.emit(f"icmp eq ptr {leader}, null")
        self.do(f"%leader = select i1 {leads}, ptr %arena, ptr {leader}")
        with self._workspace():
            if self._team:
                self._start_team(*self._team, "%tape" if "%tape" in parameters else "null")
            self.do(f"{body}\nbr label %finish\nfinish:")
        return super().compile(parameters)

    @contextmanager
    def _workspace(self) -> Iterator[None]:
        if self.work_bytes < policy.LEAST_BORROWED:
            self.do(f"%work = getelementptr i8, ptr %arena, i64 {self.reserve(self.work_bytes)}")
            yield
            return
        borrow, give_back = (runtime.function(x, "workspace") for x in ("borrow", "give_back"))
        alignment = runtime.HUGE_PAGE if self.work_bytes > runtime.HUGE_PAGE // 4 else CACHE_LINE
        size = (-(-self.work_bytes // alignment) + 2) * alignment
        block = self.emit(f"call ptr {borrow}(i64 {size})")
        with self.when(self.emit(f"icmp eq ptr {block}, null")):
            reason = str(runtime.Stop.NO_MEMORY.value)
            self.store("i64", reason, self.offset("%arena", runtime.STOP))
        with self.when(self.emit(f"icmp ne ptr {block}, null")):
            beyond = "ptr", self.offset(block, alignment + 8)
            start = self.call("ptr", "llvm.ptrmask.p0.i64", beyond, ("i64", str(-alignment)))
            self.do(f"%work = getelementptr i8, ptr {start}, i64 0")
            yield
            self.do(f"call void {give_back}(ptr {block})")

    def _start_team(self, offset: int, helpers: int, tape: str) -> None:
        team = self.offset("%arena", offset)
        fields = [("ptr", x) for x in ("%arena", "@main", tape)]
        fields += [("i64", str(x)) for x in (self.arena_bytes, self.input_bytes)]
        for k, field in enumerate(fields):
            self.store(*field, self.offset(team, k, 8))
        self.do(f"call void {runtime.function('start', 'team')}(ptr {team}, i64 {helpers})")


def _in_lines(size: int) -> int:
    return -(-size // CACHE_LINE) * CACHE_LINE


_current: ContextVar[Code] = ContextVar("code")
current = _current.get


@contextmanager
def writing(code: Code) -> Iterator[Code]:
    token = _current.set(code)
    try:
        yield code
    finally:
        _current.reset(token)
