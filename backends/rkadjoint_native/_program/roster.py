"""Which member each slot holds. A slot whose member has finished takes the next.

The program is a loop of *shifts*. Each starts the fresh members, steps until too many slots are
idle, completes the members that have finished, and gives their slots to others. Members that are
alike finish nearly together, so a shift takes all of them from start to end.

If the steps are followed by a sweep, completing a member takes longer than its steps did, and is
worth doing only beside members of a like length. One that has none is *postponed*: only its number
of steps is kept. At the end the postponed members run again, in the order of those numbers.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from math import inf
from typing import Any, TypeVar

from rkadjoint_native import policy
from rkadjoint_native._kernels.numbers import BOOL, DOUBLE, INT, Number
from rkadjoint_native._llvm.assembly import WORD, Lines
from rkadjoint_native._program import namespace
from rkadjoint_native._program.carried import KeptCarry, Variable
from rkadjoint_native._program.growable import GrowableBuffer
from rkadjoint_native._program.slot_code import SlotCode, slot_code
from rkadjoint_native._program.values import (
    Register,
    allocate,
    as_value,
    cast,
    copy,
    member_by_member,
    number,
    slot_numbers,
)
from rkadjoint_native._runtime import runtime

Carry = TypeVar("Carry")

_MEMBERS_IN_KEY = 2.0**32
_LONGEST_IN_KEY = 2.0**20
"""A postponed member is one double, with its steps in the high bits and its number in the low."""


class Roster:
    """The members in the slots of one thread's program.

    Args:
        code: The program.
        first: The first of the members that the thread has been given, one for each slot.
        count: How many members the job has.
        next_member: The place of the job's first member that no thread has taken.

    Attributes:
        members: The member in each slot. An empty slot keeps the number of one that exists.
    """

    def __init__(self, code: SlotCode, first: Register, count: Register, next_member: str) -> None:
        self._code = code
        self._count = count
        self._next_member = next_member
        code.roster = self
        code.mask = cast(number(True), BOOL, code.width).number

        given = first + slot_numbers()
        self.members = copy(allocate((), INT), namespace.minimum(given, count - 1))
        self._fresh = Variable.holding(given < count)
        self._running = Variable.holding(cast(number(False), BOOL, code.width))
        self._postponed = _Postponed(code)
        self._rest_of_shift = ExitStack()
        self._is_swept = False
        self._postpone: Callable[[], None] | None = None

    @contextmanager
    def shifts(self) -> Iterator[None]:
        """Write the loop of shifts. The code inside takes members from their start to their end."""
        code = self._code
        head = code.label()
        fresh = self._fresh.load()
        may_go_on = Register(Number(runtime.write_may_go_on(code), BOOL))
        is_occupied = (fresh | self._running.load()) & may_go_on
        every_slot = Register(code.mask)  # type: ignore[arg-type]
        with code.branch(is_occupied.number, then_jump_to=head):
            code.fresh = fresh
            self._depth = code.depth
            with self._rest_of_shift:
                yield
            code.fresh = None
            with code.masked(every_slot):
                self._take_members()
                if self._is_swept and self._postpone is not None:
                    self._postpone()
                    self._take_postponed()

    def takes_over(self, carry: Any) -> bool:
        """Tell whether a loop over steps is the one in which the slots change hands.

        That is the program's first, unless it cannot be left and resumed.
        """
        code = self._code
        if code.fresh is None:
            self._is_swept = True
            return False
        return code.depth == self._depth and code.can_resume and KeptCarry.suits(carry)

    def while_stepping(
        self,
        unfinished: Callable[[Carry], Any],
        body: Callable[[Carry], Carry],
        carry: Carry,
        steps: int,
    ) -> Carry:
        """Write that loop, whose rounds take about so many `steps`.

        The code that follows runs for the members that have finished.
        """
        code = self._code
        occupied = Register(code.mask)  # type: ignore[arg-type]
        members = _count_of(occupied)
        with code.writing_own_storage():
            carried = KeptCarry((carry, 0.0))
        code.fresh = None

        # Each round earns the right to some idle slots. Postponed members have their like.
        start = code.width * policy.STEPS_PER_SHIFT / steps
        credit = Variable.holding(namespace.where(self._postponed.is_due.load(), inf, start))
        head = code.label()
        carry, lengths = carried.load()
        running = number(unfinished(carry), BOOL) & occupied
        balance = credit.load() + ((1 + policy.IDLE_SHARE) * _count_of(running) - members)
        credit.store(balance)
        may_go_on = Register(Number(runtime.write_may_go_on(code), BOOL))
        with code.branch((running & ((balance >= 0) & may_go_on)).number, then_jump_to=head):
            carried.store((body(carry), lengths + steps))

        self._running.store(running)
        finished = occupied & ~running
        to_complete = Variable.holding(finished)
        gap = code.gap()
        # Whether a sweep follows is not known yet.
        self._postpone = lambda: self._postpone_unless_alike(gap, to_complete, occupied, lengths)
        self._rest_of_shift.enter_context(code.branch(to_complete.load().number))
        return carry

    def _postpone_unless_alike(
        self, gap: Lines, to_complete: Variable, occupied: Register, lengths: Register
    ) -> None:
        """Write the code that postpones the finished members, unless all are of a like length."""
        code = self._code
        with code.inserting(gap):
            finished = to_complete.load()
            own_lengths = namespace.where(finished, lengths, 0.0)
            longest = _reduced("fmax", own_lengths)
            busy = _reduced("fadd", own_lengths, "-0.0") + code.width * policy.STEPS_PER_SHIFT
            is_even = (1 + policy.IDLE_SHARE) * busy >= _count_of(occupied) * longest
            are_alike = is_even & (_count_of(finished) == _count_of(occupied))
            with code.branch((finished & ~(are_alike | self._postponed.is_due.load())).number):
                capped = namespace.minimum(lengths, _LONGEST_IN_KEY)
                member_by_member(
                    self._postponed.add, capped * _MEMBERS_IN_KEY + number(self.members)
                )
                to_complete.store(False)

    def _take_members(self) -> None:
        """Give the job's next members to the slots that are free."""
        code = self._code
        is_free = ~self._running.load()
        wanted = number(_count_of(is_free), INT).name
        first = code.emit(f"atomicrmw add ptr {self._next_member}, i64 {wanted} monotonic")
        following = Variable.holding(Register(Number(first, INT)))

        def take() -> Register:
            member = following.load()
            following.store(member + 1)
            return member

        with code.masked(is_free):
            taken = number(member_by_member(take))
        self._start(is_free & (taken < self._count), taken)

    def _take_postponed(self) -> None:
        """Give postponed members to the slots, once no other is left."""
        code = self._code
        is_occupied = self._fresh.load() | self._running.load()
        with code.branch((_count_of(is_occupied) == 0).number):
            are_given = slot_numbers() < self._postponed.left.load()
            self._postponed.sort_once()
            with code.masked(are_given):
                keys = number(member_by_member(self._postponed.pop))
            lengths = namespace.floor(keys / _MEMBERS_IN_KEY)
            self._start(are_given, number(keys - lengths * _MEMBERS_IN_KEY, INT))

    def _start(self, slots: Register, members: Register) -> None:
        self._fresh.store(slots)
        copy(self.members, namespace.where(slots, members, number(self.members)))


class _Postponed:
    """The keys of a thread's postponed members.

    Attributes:
        left: How many there are.
        is_due: Whether they have been sorted, and are being run.
    """

    def __init__(self, code: SlotCode) -> None:
        self._code = code
        self._keys = GrowableBuffer.like(0.0, 0)
        self.left = Variable.holding(number(0))
        self.is_due = Variable.holding(number(False))

    def add(self, key: Any) -> None:
        """Append one."""
        self._keys.put(self.left.load(), key)
        self.left.store(Register(Number(self._keys.items_and_length()[1], INT)))

    def sort_once(self) -> None:
        """Sort them, unless that has been done."""
        code = self._code
        with code.branch((~self.is_due.load() & (self.left.load() > 0)).number):
            items, length = self._keys.items_and_length()
            compare = code.symbol(runtime.function("compare"))
            sizes = ("i64", length), ("i64", str(WORD))
            code.call("void", "qsort", ("ptr", items), *sizes, ("ptr", compare))
            self.is_due.store(True)

    def pop(self) -> Any:
        """Remove the last, which is the longest, and return it."""
        self.left.store(self.left.load() - 1)
        return as_value(self._keys[self.left.load()])


def _count_of(slots: Register) -> Register:
    """Count the slots of a mask, as a double."""
    code = slot_code()
    whole = f"i{slots.width}"
    bits = code.emit(f"bitcast {slots.kind} {slots.name} to {whole}")
    count = code.call("i64", "llvm.ctpop.i64", ("i64", code.emit(f"zext {whole} {bits} to i64")))
    return cast(Register(Number(count, INT)), DOUBLE)


def _reduced(operation: str, doubles: Register, *start: str) -> Register:
    """Combine the slots of a vector by one of LLVM's reductions, some of which take a `start`."""
    function = f"llvm.vector.reduce.{operation}.v{doubles.width}f64"
    arguments = [*(("double", x) for x in start), (doubles.kind, doubles.name)]
    return Register(Number(slot_code().call("double", function, *arguments), DOUBLE))
