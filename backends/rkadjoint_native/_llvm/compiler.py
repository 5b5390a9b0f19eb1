"""Machine code for this processor, from the text of an LLVM module."""

import re
import weakref
from collections.abc import Sequence
from functools import cache
from hashlib import sha256
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from rkadjoint.backend import NotNative
from rkadjoint_native import policy
from rkadjoint_native._cache import compiling

_ADDRESS = re.compile(r"inttoptr \(i64 \d+")


@cache
def _host() -> tuple[Any, str, str]:
    """The target, the processor's name and its features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.Target.from_triple(llvm.get_process_triple()), llvm.get_host_cpu_name(), features


@cache
def vector_bytes() -> int:
    """The size of a SIMD register. LLVM splits a vector that a processor lacks, so any is right."""
    with compiling:
        features = _host()[2].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


class Library:
    """The code of one module. It is freed with this object, and so is what it `keeps`.

    Attributes:
        digest: Equal for code that does the same, in any process.
    """

    def __init__(self, text: str, keeps: Sequence[Any] = ()) -> None:
        self._keeps = keeps
        parts = _ADDRESS.sub("", text).encode(), *map(_content, keeps)
        self.digest = sha256(b"".join(sha256(part).digest() for part in parts)).digest()
        owned: list[Any] = []
        # Not at exit, when a thread may still be running the code.
        weakref.finalize(self, _free, owned).atexit = False
        with compiling:
            target, processor, features = _host()
            machine = target.create_target_machine(
                processor, features, opt=policy.CODE_GENERATION_LEVEL, jit=True
            )
            owned.append(context := llvm.create_context())
            module = llvm.parse_assembly(text, context)
            module.triple, module.data_layout = target.triple, str(machine.target_data)
            module.verify()
            _variables_to_registers(module, machine)
            owned.append(engine := llvm.create_mcjit_compiler(module, machine))
            _require_known(module)
            engine.finalize_object()
            names = [function.name for function in module.functions if not function.is_declaration]
            self.addresses = {name: engine.get_function_address(name) for name in names}


def _require_known(module: Any) -> None:
    """A function that the process lacks would be called at address zero."""
    for name in (function.name for function in module.functions if function.is_declaration):
        if not name.startswith("llvm.") and llvm.address_of_symbol(name) is None:
            raise NotNative(f"it needs the function {name}, which the C library here lacks.")


def _content(kept: Any) -> bytes:
    """Of a table, or of code that is called."""
    if isinstance(kept, np.ndarray):
        return kept.tobytes()
    return getattr(getattr(kept, "library", kept), "digest", b"")


def _free(owned: list[Any]) -> None:
    with compiling:
        while owned:
            owned.pop().close()


def _variables_to_registers(module: Any, machine: Any) -> None:
    with (
        llvm.create_pipeline_tuning_options(0) as options,
        llvm.create_pass_builder(machine, options) as builder,
        llvm.create_new_module_pass_manager() as passes,
    ):
        passes.add_sroa_pass()
        passes.run(module, builder)
