"""Compiling the text of an LLVM module to an object file for this processor.

llvmlite is shared with Numba, so nothing here touches its global context, options or symbols.
"""

from functools import cache
from typing import Any, NamedTuple

from rkadjoint_native import policy
from rkadjoint_native._cache import compiling
from rkadjoint_native._llvm.host import binding, processor

_LAST_TYPED_LLVM = 15
"""The version of LLVM in llvmlite 0.44, where opaque pointers must be asked for."""


class ObjectFile(NamedTuple):
    """Machine code that holds no address, and so can be linked into any process."""

    image: bytes
    defined: tuple[str, ...]
    """The names of the functions that it exports."""
    declared: tuple[str, ...]
    """The names of the functions that it calls but does not hold."""


def compile_text(text: str) -> ObjectFile:
    """Compile the text of a module."""
    with compiling, new_context() as context, parse(text, context) as module:
        machine = _shared_machine(policy.CODE_GENERATION_LEVEL)
        module.verify()
        _move_variables_to_registers(module, machine)
        defined = []
        declared = []
        for function in module.functions:
            if not function.is_declaration:
                defined.append(function.name)
            elif not function.name.startswith("llvm."):
                declared.append(function.name)
        return ObjectFile(machine.emit_object(module), tuple(defined), tuple(declared))


def _is_old_llvm() -> bool:
    return binding().llvm_version_info[0] <= _LAST_TYPED_LLVM


def new_context() -> Any:
    """Create an LLVM context with opaque pointers. The caller closes it."""
    llvm = binding()
    if _is_old_llvm():
        # `create_context` follows a global setting there, which Numba needs to be off.
        return llvm.ContextRef(llvm.ffi.lib.LLVMPY_ContextCreate(True))
    return llvm.create_context()


def parse(text: str, context: Any) -> Any:
    """Parse the text of a module, and mark it as being for this processor."""
    module = binding().parse_assembly(text, context)
    module.triple = processor().triple
    module.data_layout = _data_layout()
    return module


def new_machine(level: int) -> Any:
    """Create LLVM's description of this processor, for code at that level of optimisation."""
    triple, name, features = processor()
    target = binding().Target.from_triple(triple)
    return target.create_target_machine(name, features, opt=level, jit=True)


_shared_machine = cache(new_machine)


@cache
def _data_layout() -> str:
    return str(_shared_machine(policy.CODE_GENERATION_LEVEL).target_data)


def _move_variables_to_registers(module: Any, machine: Any) -> None:
    """Inline the short routines, and run SROA. No other pass pays for its time on this code."""
    llvm = binding()
    if _is_old_llvm():
        # The new pass manager has no SROA there.
        with llvm.create_module_pass_manager() as passes:
            passes.add_always_inliner_pass()
            passes.add_sroa_pass()
            passes.run(module)
        return
    with (
        llvm.create_pipeline_tuning_options(0) as options,
        llvm.create_pass_builder(machine, options) as builder,
        llvm.create_new_module_pass_manager() as passes,
    ):
        passes.add_always_inliner_pass()
        passes.add_sroa_pass()
        passes.run(module, builder)
