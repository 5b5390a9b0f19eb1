"""Getting the machine code for a module: from memory, from the disk, or else by compiling it."""

from collections.abc import Mapping
from hashlib import sha256
from weakref import WeakValueDictionary

from rkadjoint_native import policy
from rkadjoint_native._cache import compiling
from rkadjoint_native._llvm import compiler, disk
from rkadjoint_native._llvm.compiler import ObjectFile
from rkadjoint_native._llvm.disk import DiskEntry
from rkadjoint_native._llvm.linker import Import, MachineCode, MachineFunction, digest_of

LOADED: WeakValueDictionary[str, MachineCode] = WeakValueDictionary()
"""All the machine code that is in use, by its digest."""


def build(text: str, imports: Mapping[str, Import]) -> MachineCode:
    """Return the linked code for the text of a module and for what it imports."""
    parts = [f"{name}={digest_of(imported)}" for name, imported in imports.items()]
    parts += [f"level {policy.CODE_GENERATION_LEVEL}", text]
    digest = sha256("\n".join(parts).encode()).hexdigest()
    with compiling:
        code = find(digest)
        if code is None:
            object_file = compiler.compile_text(text)
            code = LOADED[digest] = MachineCode(digest, object_file, imports)
            if can_be_kept(code):
                disk.write(digest, _entry_for(object_file, imports))
        return code


def find(digest: str) -> MachineCode | None:
    """Return the code with that digest, if it and all that it calls are in memory or on disk."""
    with compiling:
        code = LOADED.get(digest)
        if code is not None:
            return code
        entry = disk.read(digest)
        code = None if entry is None else _linked(digest, entry)
        if code is not None:
            LOADED[digest] = code
        return code


def can_be_kept(code: MachineCode) -> bool:
    """Tell whether some code is of use to another process. It is not if it calls a listener."""
    return not any(map(callable, code.imports.values()))


def _entry_for(object_file: ObjectFile, imports: Mapping[str, Import]) -> DiskEntry:
    """Describe a module for the disk. It holds its tables, and names other code by its digest."""
    functions = {}
    tables = {}
    for name, imported in imports.items():
        if isinstance(imported, MachineFunction):
            functions[name] = imported.code.digest, imported.name
        elif isinstance(imported, bytes):
            tables[name] = imported
    header = {
        "defined": object_file.defined,
        "declared": object_file.declared,
        "functions": functions,
        "tables": list(tables),
    }
    return DiskEntry(header, [object_file.image, *tables.values()])


def _linked(digest: str, entry: DiskEntry) -> MachineCode | None:
    """Link a module from the disk, or return None if some code that it calls is missing."""
    header = entry.header
    image, *tables = entry.blocks
    imports: dict[str, Import] = dict(zip(header["tables"], tables, strict=True))
    for name, (other_digest, function) in header["functions"].items():
        other = find(other_digest)
        if other is None:
            return None
        imports[name] = MachineFunction(other, function)
    object_file = ObjectFile(image, tuple(header["defined"]), tuple(header["declared"]))
    return MachineCode(digest, object_file, imports)
