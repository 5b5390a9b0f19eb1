"""Whether this process can run machine code at all, and the processor that the code is for."""

import ctypes
import mmap
import os
import sys
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

from rkadjoint.backend import NotNative
from rkadjoint_native._cache import compiling

_WINDOWS_THIS_PROCESS = -1
_WINDOWS_DYNAMIC_CODE_POLICY = 2

_NO_EXECUTABLE_MEMORY = (
    "this process is not allowed to make memory executable, which machine code needs. A sandbox, "
    "SELinux or systemd's MemoryDenyWriteExecute may forbid that."
)


class Processor(NamedTuple):
    """The processor of this machine, in LLVM's terms."""

    triple: str
    name: str
    features: str
    """Its extensions, as in "+avx2,-avx512f"."""


def require_machine_code() -> None:
    """Raise `NotNative`, with the reason, if there can be no machine code in this process."""
    binding()


def binding() -> Any:
    """Return `llvmlite.binding`, ready for use. It takes a while to load, so it waits until now.

    Raises:
        NotNative: There can be no machine code in this process.
    """
    loaded = _binding_or_obstacle()
    if isinstance(loaded, str):
        raise NotNative(loaded)
    return loaded


@cache
def _binding_or_obstacle() -> Any:
    """Load llvmlite, or say why there can be no machine code."""
    if not _memory_can_be_executable():
        return _NO_EXECUTABLE_MEMORY
    with compiling:
        try:
            llvm = import_module("llvmlite.binding")
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
        except ModuleNotFoundError as error:
            return f"it needs llvmlite, which is not installed ({error}). Run pip install llvmlite."
        # A broken installation may raise anything, from its shared library or from ctypes.
        except Exception as error:
            return f"it needs llvmlite, which cannot be loaded ({error!r}). Install it again."
    return llvm


def require_executable_memory() -> None:
    """Raise `NotNative` if the process has given up executable memory since llvmlite was loaded."""
    if not _memory_can_be_executable():
        raise NotNative(_NO_EXECUTABLE_MEMORY)


def _memory_can_be_executable() -> bool:
    """Try what LLVM does with new code. LLVM ignores a refusal, and the first call then crashes."""
    if sys.platform == "win32":
        # This is the guard against dynamic code, whose lowest bit forbids it.
        flags = ctypes.c_uint32()
        ctypes.windll.kernel32.GetProcessMitigationPolicy(
            ctypes.c_void_p(_WINDOWS_THIS_PROCESS),
            _WINDOWS_DYNAMIC_CODE_POLICY,
            ctypes.byref(flags),
            ctypes.c_size_t(ctypes.sizeof(flags)),
        )
        return not flags.value & 1
    with mmap.mmap(-1, mmap.PAGESIZE, access=mmap.ACCESS_COPY) as page:
        address = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(page)))
        protection = mmap.PROT_READ | mmap.PROT_EXEC
        return ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(len(page)), protection) == 0


@cache
def processor() -> Processor:
    """Describe the processor of this machine."""
    llvm = binding()
    with compiling:
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
        return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


@cache
def vector_bytes() -> int:
    """Return the size of a SIMD register.

    It affects only the speed, since LLVM splits a vector that the processor has no register for.
    """
    features = processor().features.split(",")
    if "+avx512f" in features:
        return 64
    return 32 if "+avx" in features else 16


def vector_registers() -> int:
    """Count the SIMD registers."""
    is_x86 = processor().triple.startswith("x86")
    return 16 if is_x86 and vector_bytes() < 64 else 32


def usable_cores() -> int:
    """Count the cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def vector_doubles() -> int:
    """Return how many doubles a SIMD register holds."""
    return vector_bytes() // ctypes.sizeof(ctypes.c_double)
