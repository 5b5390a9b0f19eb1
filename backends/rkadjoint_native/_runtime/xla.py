"""The entry through which XLA calls programs, with no Python between.

XLA knows a function by its name, and never gives one up. So each name gets a *target* of a few
words, which stays for good and points to the program only for as long as that is in use.
"""

import atexit
import ctypes
import re
from functools import cache
from importlib import import_module
from pathlib import Path
from threading import main_thread
from typing import NamedTuple

from rkadjoint_native._cache import compiling
from rkadjoint_native._llvm import compiler
from rkadjoint_native._llvm.compiler import ObjectFile
from rkadjoint_native._llvm.linker import MachineCode, MachineFunction
from rkadjoint_native._runtime import runtime

_FIRST_FUNCTION = 48
"""The offset in `XLA_FFI_Api` from which its functions follow one another."""

_ERROR_CODES = {"CANCELLED": 1, "RESOURCE_EXHAUSTED": 8, "FAILED_PRECONDITION": 9}

_MESSAGES = {
    "NO_MEMORY_MESSAGE": runtime.NO_MEMORY,
    "INTERRUPTED_MESSAGE": "The solve was interrupted.",
    "FREED_MESSAGE": (
        "The machine code of this solve has been freed, since JAX had let go of it. "
        "Call jax.clear_caches(), and run the function again."
    ),
}

_BANK_SIZE = 16
"""How many handlers are linked together. Each module takes up some pages of its own."""


class TargetWork(NamedTuple):
    """How a target runs its program.

    Attributes:
        arena_bytes: The size of the arena.
        width: How many members it takes at once.
        counts: The counts on which the shapes of its arrays depend.
        arrays: How many operands and results it has.
        is_threaded: Whether threads may share its members.
    """

    arena_bytes: int
    width: int
    counts: tuple[int, ...]
    arrays: int
    is_threaded: bool


class _TargetWords(ctypes.Structure):
    """The `%target` of xla.ll."""

    _fields_ = (
        ("program", ctypes.c_void_p),
        ("users", ctypes.c_int64),
        ("arena_bytes", ctypes.c_int64),
        ("width", ctypes.c_int64),
        ("counts", ctypes.c_void_p),
        ("arrays", ctypes.c_int64),
        ("is_threaded", ctypes.c_int64),
    )


class XlaTarget:
    """What stands behind one of XLA's names. It runs its program while anybody holds it.

    Attributes:
        handler: The function to register with XLA.
    """

    def __init__(self, work: TargetWork, include_dir: str) -> None:
        self._shared = _shared_code(include_dir)
        self.handler, self._words = _unused_handler(include_dir)
        self._counts = (ctypes.c_int64 * len(work.counts))(*work.counts)
        self._words.arena_bytes = work.arena_bytes
        self._words.width = work.width
        self._words.counts = ctypes.addressof(self._counts)
        self._words.arrays = work.arrays
        self._words.is_threaded = work.is_threaded
        self._program: MachineFunction | None = None
        self._holders = 0

    def hold(self, program: MachineFunction) -> None:
        """Let XLA run `program`, until `release` has been called as often as this."""
        with compiling:
            # The collector may call `release` between any two lines, so the program is set last.
            self._holders += 1
            _RETIRING.discard(self)
            self._program = program
            self._words.program = program.address
            _free_retired()

    def release(self) -> None:
        """Undo one `hold`. After the last, the program is freed once no run is using it."""
        with compiling:
            self._holders -= 1
            if not self._holders:
                _RETIRING.add(self)
            _free_retired()

    def _retire(self) -> bool:
        """Let no further run begin, and drop the program if none is using it. Tell if it was."""
        signature = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
        retire = signature(self._shared.addresses["retire"])
        if retire(ctypes.addressof(self._words)):
            return False
        self._program = None
        return True


_TARGETS: dict[str, XlaTarget] = {}
"""Every target that has been made, by its name."""

_RETIRING: set[XlaTarget] = set()
"""The targets that nobody holds, but whose program a run may still be using."""

_UNUSED_HANDLERS: list[tuple[MachineFunction, _TargetWords]] = []


def target_for(name: str, work: TargetWork, include_dir: str) -> XlaTarget:
    """Return the target of that name, for the XLA whose headers are in `include_dir`."""
    with compiling:
        if name not in _TARGETS:
            _TARGETS[name] = XlaTarget(work, include_dir)
        return _TARGETS[name]


def _free_retired() -> None:
    for target in list(_RETIRING):
        if target._retire():
            _RETIRING.discard(target)


def _unused_handler(include_dir: str) -> tuple[MachineFunction, _TargetWords]:
    """Return a function that XLA can call, and the words that tell it what to run."""
    if not _UNUSED_HANDLERS:
        handle = MachineFunction(_shared_code(include_dir), "handle")
        bank = MachineCode("handlers", _bank_of_handlers(), {"handle": handle})
        signature = ctypes.CFUNCTYPE(ctypes.c_void_p)
        first = signature(bank.addresses["words"])()
        for k, words in enumerate((_TargetWords * _BANK_SIZE).from_address(first)):
            _UNUSED_HANDLERS.append((MachineFunction(bank, f"handler{k}"), words))
    return _UNUSED_HANDLERS.pop()


@cache
def _bank_of_handlers() -> ObjectFile:
    """Compile some handlers, each of which calls the shared one with words of its own."""
    size = ctypes.sizeof(_TargetWords)
    lines = [
        "declare ptr @handle(ptr, ptr)",
        f"@targets = private global [{_BANK_SIZE * size} x i8] zeroinitializer, align 8",
        "define ptr @words() { ret ptr @targets }",
    ]
    for k in range(_BANK_SIZE):
        lines += [
            f"define ptr @handler{k}(ptr %frame) {{",
            f"%target = getelementptr i8, ptr @targets, i64 {k * size}",
            "%error = call ptr @handle(ptr %frame, ptr %target)",
            "ret ptr %error",
            "}",
        ]
    return compiler.compile_text("\n".join(lines))


@cache
def _shared_code(include_dir: str) -> MachineCode:
    """Compile xla.ll for the version of the interface whose header is in that folder."""
    header = Path(include_dir, "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    values: dict[str, object] = dict(_ERROR_CODES)
    values.update(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header))
    functions = re.findall(r"_XLA_FFI_API_STRUCT_FIELD\(XLA_FFI_(\w+)\);", header)
    for k, function in enumerate(functions):
        values[function] = _FIRST_FUNCTION + k * ctypes.sizeof(ctypes.c_void_p)
    for name, message in _MESSAGES.items():
        values[name] = f'[{len(message) + 1} x i8] c"{message}\\00"'
    _listen_for_interrupts()
    return runtime.compile_file("xla", values)


def _listen_for_interrupts() -> None:
    """Give interrupts.ll the means to tell whether Ctrl-C should end a solve."""
    # The public getsignal is written in Python, and so might itself take the interrupt.
    signals = import_module("_signal")
    remember = runtime.from_python("remember", 3, "interrupts")
    remember(id(signals.getsignal), id(signals.default_int_handler), main_thread().ident)
    atexit.register(remember, None, None, 0)
