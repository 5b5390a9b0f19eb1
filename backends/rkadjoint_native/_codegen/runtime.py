"""The few functions that all compiled code shares. They are written in runtime.ll.

A program's memory is one block, its arena, which begins with the words below. The program runs
without Python's lock, and takes it only to let a signal in or to report its progress.
"""

import ctypes
from collections.abc import Callable
from enum import IntEnum
from functools import cache
from importlib.resources import files
from string import Template

from rkadjoint_native._codegen.assembly import pointer_to
from rkadjoint_native._codegen.llvm import Library

STOP, FUEL, THREAD, SHELVES = range(0, 32, 8)
"""The offsets of: why it must stop; the work left before the next look for a signal; Python's
state for this thread; and the first shelf that holds memory."""
HEADER_BYTES = 64

WORK_BETWEEN_SIGNALS = 20_000_000
"""In operations: some tens of milliseconds."""


class Stop(IntEnum):
    """Once a program has a reason to stop, none of its loops begins another round."""

    TRAP = 1
    NO_MEMORY = 2
    PYTHON_ERROR = 3


_PYTHON = (
    "PyEval_SaveThread",
    "PyEval_RestoreThread",
    "PyErr_CheckSignals",
    "PyObject_CallFunction",
)


@cache
def _library() -> Library:
    python = {
        name: pointer_to(ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value or 0)
        for name in _PYTHON
    }
    text = Template(files(__package__).joinpath("runtime.ll").read_text()).substitute(
        python,
        STOP=STOP,
        FUEL=FUEL,
        THREAD=THREAD,
        SHELVES=SHELVES,
        WORK=WORK_BETWEEN_SIGNALS,
        PYTHON_ERROR=Stop.PYTHON_ERROR.value,
    )
    return Library(text)


def function(name: str) -> str:
    return pointer_to(_library().addresses[name])


@cache
def from_python(name: str, pointers: int) -> Callable[..., int]:
    """The function, called with Python's lock held. It raises any error that it leaves set."""
    return ctypes.PYFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * pointers)(
        _library().addresses[name]
    )
