"""Getting the machine code for a module: that which is loaded already, or else by compiling."""

from collections.abc import Mapping
from hashlib import sha256
from weakref import WeakValueDictionary

from rkadjoint_native import policy
from rkadjoint_native._cache import compiling
from rkadjoint_native._llvm import compiler
from rkadjoint_native._llvm.linker import Import, MachineCode, digest_of

LOADED: WeakValueDictionary[str, MachineCode] = WeakValueDictionary()
"""All the machine code that is in use, by its digest."""


def build(text: str, imports: Mapping[str, Import]) -> MachineCode:
    """Return the linked code for the text of a module and for what it imports."""
    parts = [f"{name}={digest_of(imported)}" for name, imported in imports.items()]
    parts += [f"level {policy.CODE_GENERATION_LEVEL}", text]
    digest = sha256("\n".join(parts).encode()).hexdigest()
    with compiling:
        code = LOADED.get(digest)
        if code is None:
            code = MachineCode(digest, compiler.compile_text(text), imports)
            LOADED[digest] = code
        return code
