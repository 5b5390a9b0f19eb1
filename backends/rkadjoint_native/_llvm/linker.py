"""Linking object files into this process.

The text of a module holds no address. It names what it needs from outside, its *imports*, and gets
their addresses when it is linked. So equal code has an equal digest in every process.
"""

import weakref
from collections.abc import Callable, Mapping
from hashlib import sha256
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rkadjoint.backend import NotNative
from rkadjoint_native._cache import compiling
from rkadjoint_native._llvm import compiler
from rkadjoint_native._llvm.compiler import ObjectFile
from rkadjoint_native._llvm.host import binding, require_executable_memory
from rkadjoint_native._llvm.symbols import address_of_function


class MachineFunction(NamedTuple):
    """One function of some machine code, which it keeps in memory."""

    code: "MachineCode"
    name: str = "main"

    @property
    def address(self) -> int:
        """Where the function starts in this process."""
        return self.code.addresses[self.name]


Listener: TypeAlias = Callable[[float], None]
"""A Python function that machine code tells of its progress."""

Import: TypeAlias = MachineFunction | bytes | Listener
"""What a module can refer to by name. Bytes are a constant table."""


class MachineCode:
    """The linked code of one module. It is freed with this object, which keeps its imports alive.

    Attributes:
        digest: A hash of the module and of all its imports.
        imports: What the module refers to, by name.
        addresses: Where its own functions are, by name.
    """

    def __init__(self, digest: str, object_file: ObjectFile, imports: Mapping[str, Import]) -> None:
        require_executable_memory()
        self.digest = digest
        self.imports = imports
        owned: list[Any] = []
        # It is not freed at exit, when a thread may still be running it.
        weakref.finalize(self, _close, owned).atexit = False
        with compiling:
            engine = _link(object_file, imports, owned)
            self.addresses: dict[str, int] = {
                name: engine.get_function_address(name) for name in object_file.defined
            }


def digest_of(imported: Import) -> str:
    """Return a text that is equal for imports that do the same."""
    if isinstance(imported, MachineFunction):
        return f"{imported.code.digest}:{imported.name}"
    if isinstance(imported, bytes):
        return sha256(imported).hexdigest()
    return f"listener at {id(imported)}"


def _address_of(imported: Import) -> int:
    if isinstance(imported, MachineFunction):
        return imported.address
    if isinstance(imported, bytes):
        return np.frombuffer(imported, np.uint8).ctypes.data
    return id(imported)


def _link(object_file: ObjectFile, imports: Mapping[str, Import], owned: list[Any]) -> Any:
    """Load an object file into an execution engine of its own, and return the engine.

    All that must be closed to free the code is appended to `owned`.
    """
    llvm = binding()
    addresses = {name: _address_of(imported) for name, imported in imports.items()}
    for name in object_file.declared:
        address = address_of_function(name)
        if address is not None:
            addresses[name] = address

    # An engine takes addresses only for the globals of a module, so one is made to declare them.
    declarations = "\n".join(f"@{name} = external global i8" for name in addresses)
    context = compiler.new_context()
    owned.append(context)
    module = compiler.parse(declarations, context)
    engine = llvm.create_mcjit_compiler(module, compiler.new_machine(0))
    owned.append(engine)
    for name, address in addresses.items():
        engine.add_global_mapping(module.get_global_variable(name), address)

    # The rest come from the C library. One that is missing would be called at address zero.
    for name in object_file.declared:
        if name not in addresses and llvm.address_of_symbol(name) is None:
            raise NotNative(f"it needs the function {name}, which the C library here lacks.")
    engine.add_object_file(llvm.ObjectFileRef.from_data(object_file.image))
    return engine


def _close(owned: list[Any]) -> None:
    with compiling:
        while owned:
            owned.pop().close()
