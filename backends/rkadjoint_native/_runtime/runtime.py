"""The few functions that all compiled code shares. They are in the .ll files of this folder.

A program's memory is one block, its *arena*, which begins with a header. The program runs without
Python's lock, and takes it only to let a signal in or to report its progress.
"""

import ctypes
import mmap
import signal
from collections.abc import Callable, Mapping
from enum import IntEnum
from functools import cache
from importlib.resources import files
from string import Template

from rkadjoint_native import policy
from rkadjoint_native._llvm.assembly import WORD, Assembly
from rkadjoint_native._llvm.build import build
from rkadjoint_native._llvm.linker import MachineCode, MachineFunction

STOP = 0 * WORD
"""The offset in an arena of the reason why the program must stop, or of zero."""
FUEL = 1 * WORD
"""The offset of the work that is left before the next look for a signal."""
THREAD = 2 * WORD
"""The offset of Python's state for this thread, which is null unless Python called the program."""
BUFFERS = 3 * WORD
"""The offset of the first in the list of buffers that hold memory."""
JOB = 4 * WORD
"""The offset of the job of members.ll, which is null unless the program runs members."""
MEMBER = 5 * WORD
"""The offset of the number of the member that is running."""
LEADER = 6 * WORD
"""The offset of the arena of a team's leader, which is null unless this thread helps one."""
COUNTED = 7 * WORD
"""The offset of the memory for arrays whose sizes depend on the counts, or of null."""
CREW = 8 * WORD
"""The offset of the crew of crew.ll, which is null unless threads may help with large arrays."""
HEADER_BYTES = 16 * WORD
"""The size of the header, in which those offsets lie. It is a whole number of cache lines."""

HUGE_PAGE = 2 * 2**20
"""The bytes in one of Linux's transparent huge pages."""

NO_MEMORY = (
    "There is no memory left for the outputs, or for the steps of the forward pass. "
    "Ask for fewer outputs, or use checkpoints='auto' or a number of states."
)

_IMPORTS = {
    "members": {"release": "runtime"},
    "team": {"release": "runtime", "may_go_on": "runtime"},
    "workspace": {"ask_for_huge_pages": "runtime"},
    "xla": {"work": "members", "poll_for_interrupt": "interrupts"},
}
"""For each file, the functions that it takes from other files, and which files those are."""


class Stop(IntEnum):
    """A reason to stop. Once a program has one, none of its loops begins another round."""

    TRAP = 1
    """The model reached a case that its recording does not hold."""
    NO_MEMORY = 2
    INTERRUPT = 3
    """A signal came, or Python raised an error."""
    ABANDONED = 4
    """Python will raise `KeyboardInterrupt` in the caller, before that can see any result."""


class JobWord(IntEnum):
    """The words of a job, which is a batch of members that any number of threads work on."""

    STOP = 0
    """The reason why all its threads must stop, or zero."""
    NEXT = 1
    """The first member that no thread has taken."""
    MEMBERS = 2
    """How many members there are."""
    PROGRAM = 3
    ARENA_BYTES = 4
    WIDTH = 5
    """How many members the program takes at once."""
    COUNTS = 6
    """The place of the counts on which the shapes of its arrays depend."""
    POLL = 7
    """A function of the job that returns a reason to stop or zero. It may be null."""
    INTERRUPTS = 8
    """The count of interrupts when that function was first called."""
    LATE_LOOKS = 9
    """How often it has been called since another interrupt came."""
    ARRAYS = 10
    """The first of two words for each array: its address, and whether each member has its own."""


class Trapped(Exception):
    """The run reached a case that the recording of a function does not hold."""


def raise_for(reason: int) -> None:
    """Raise the error for a program's reason to stop, if it had one."""
    if reason == Stop.TRAP:
        raise Trapped
    if reason:
        raise MemoryError(NO_MEMORY)


def write_stop(code: Assembly, reason: Stop) -> None:
    """Write the instructions that give the running program a reason to stop."""
    code.store("i64", str(reason.value), code.offset("%arena", STOP))


def write_may_go_on(code: Assembly) -> str:
    """Write the test of whether a loop may begin another round, which burns a little fuel.

    A call would have the loop save its registers, so there is one only when the fuel has run out.
    """
    fuel = code.offset("%arena", FUEL)
    left = code.emit(f"sub i64 {code.load('i64', fuel)}, {policy.WORK_PER_ROUND}")
    code.store("i64", left, fuel)
    with code.when(code.emit(f"icmp slt i64 {left}, 0"), is_rare=True):
        code.call("i1", function("may_go_on"), ("ptr", "%arena"))
    return code.emit(f"icmp eq i64 {code.load('i64', code.offset('%arena', STOP))}, 0")


def function(name: str, file: str = "runtime") -> MachineFunction:
    """Return a function of one of the files, which is compiled when it is first needed."""
    return MachineFunction(_compiled(file), name)


@cache
def from_python(name: str, words: int, file: str = "runtime") -> Callable[..., int]:
    """Wrap a function of so many pointers or integers, so that Python can call it.

    It is called with Python's lock held, and any error that it leaves set is raised.
    """
    signature = ctypes.PYFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * words)
    return signature(function(name, file).address)


@cache
def _compiled(file: str) -> MachineCode:
    return compile_file(file, {})


def compile_file(file: str, values: Mapping[str, object]) -> MachineCode:
    """Compile one of the files. Names after a dollar sign are constants, or the given `values`."""
    template = Template(files(__package__).joinpath(f"{file}.ll").read_text(encoding="utf-8"))
    imports = {name: function(name, source) for name, source in _IMPORTS.get(file, {}).items()}
    return build(template.substitute(_constants(), **values), imports)


def _constants() -> dict[str, object]:
    """Return what the files take from Python, by the names that they give it."""
    declare_advice = advise = ""
    if hasattr(mmap, "MADV_HUGEPAGE"):
        # NumPy asks the same for its large arrays. Small pages crowd each other out of the caches.
        declare_advice = "declare i32 @madvise(i64, i64, i32)"
        advise = f"call i32 @madvise(i64 %page, i64 %bytes, i32 {mmap.MADV_HUGEPAGE})"
    return {
        **{reason.name: reason.value for reason in Stop},
        "STOP": STOP,
        "FUEL": FUEL,
        "THREAD": THREAD,
        "BUFFERS": BUFFERS,
        "JOB": JOB,
        "MEMBER": MEMBER,
        "LEADER": LEADER,
        "COUNTED": COUNTED,
        "CREW": CREW,
        "HEADER_BYTES": HEADER_BYTES,
        "FULL_TANK": policy.WORK_BETWEEN_SIGNALS,
        "WORK_PER_ROUND": policy.WORK_PER_ROUND,
        "LOOKS_OF_GRACE": policy.LOOKS_OF_GRACE,
        "SHARES_BEFORE_A_CREW": policy.SHARES_BEFORE_A_CREW,
        "SPARES": policy.SPARE_WORKSPACES,
        "LARGEST_SPARE": policy.LARGEST_SPARE,
        "LEAST_SPARE_BUFFER": policy.LEAST_SPARE_BUFFER,
        "LARGEST_SPARE_BUFFER": policy.LARGEST_SPARE_BUFFER,
        "PAGE": mmap.PAGESIZE,
        "SIGINT": signal.SIGINT.value,
        "DECLARE_ADVICE": declare_advice,
        "ADVISE": advise,
        **{f"JOB_{word.name}": word.value for word in JobWord},
    }
