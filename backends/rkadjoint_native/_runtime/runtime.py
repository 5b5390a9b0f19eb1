"""The few functions that all compiled code shares. They are in the .ll files of this folder.

A program's memory is one block, its arena, which begins with the words below. The program runs
without Python's lock, and takes it only to let a signal in or to report its progress.
"""

import ctypes
import mmap
from collections.abc import Callable
from enum import IntEnum
from functools import cache
from importlib.resources import files
from string import Template

from rkadjoint_native import policy
from rkadjoint_native._cache import compiling
from rkadjoint_native._llvm.assembly import pointer_to
from rkadjoint_native._llvm.compiler import Library

STOP, FUEL, THREAD, SHELVES, JOB, MEMBER, LEADER = range(0, 56, 8)
"""The offsets of: why it must stop; the work left before the next look for a signal; Python's
state for this thread, if Python called; the first shelf that holds memory; for one of many members,
their job and its own number; and, for a thread that helps another, that one's arena."""
HEADER_BYTES = 64


HUGE_PAGE = 2 * 2**20


class Stop(IntEnum):
    """Once a program has a reason to stop, none of its loops begins another round."""

    TRAP = 1
    NO_MEMORY = 2
    PYTHON_ERROR = 3


_PYTHON = (
    "PyEval_SaveThread",
    "PyEval_RestoreThread",
    "PyErr_CheckSignals",
    "PyErr_Clear",
    "PyGILState_Ensure",
    "PyGILState_Release",
    "PyObject_CallFunction",
)


def compile_file(name: str, **values: object) -> Library:
    """A file of this folder, with the names that follow a dollar sign filled in."""
    python = {
        name: pointer_to(ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value or 0)
        for name in _PYTHON
    }
    text = Template(files(__package__).joinpath(name).read_text()).substitute(
        python | {reason.name: reason.value for reason in Stop} | values,
        STOP=STOP,
        FUEL=FUEL,
        THREAD=THREAD,
        SHELVES=SHELVES,
        JOB=JOB,
        MEMBER=MEMBER,
        LEADER=LEADER,
        HEADER_BYTES=HEADER_BYTES,
        WORK=policy.WORK_BETWEEN_SIGNALS,
    )
    return Library(text)


_LIBRARIES: dict[str, Library] = {}


def _values_for(file: str) -> dict[str, object]:
    if file != "workspace":
        return {} if file == "runtime" else {x: function(x) for x in ("release", "may_go_on")}
    advice = ""
    if hasattr(mmap, "MADV_HUGEPAGE"):
        # As NumPy asks for its large arrays. Small pages crowd each other out of the caches.
        madvise = pointer_to(ctypes.cast(ctypes.CDLL(None).madvise, ctypes.c_void_p).value or 0)
        advice = f"call i32 {madvise}(i64 %page, i64 %bytes, i32 {mmap.MADV_HUGEPAGE})"
    return {
        "SPARES": policy.SPARE_WORKSPACES,
        "LARGEST_SPARE": policy.LARGEST_SPARE,
        "PAGE": mmap.PAGESIZE,
        "ADVISE": advice,
    }


def _address(name: str, file: str) -> int:
    if file not in _LIBRARIES:
        with compiling:
            uses = _values_for(file)
            if file not in _LIBRARIES:
                _LIBRARIES[file] = compile_file(f"{file}.ll", **uses)
    return _LIBRARIES[file].addresses[name]


def function(name: str, file: str = "runtime") -> str:
    return pointer_to(_address(name, file))


@cache
def from_python(name: str, words: int, file: str = "runtime") -> Callable[..., int]:
    """The function, called with Python's lock held. It raises any error that it leaves set."""
    return ctypes.PYFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * words)(_address(name, file))
