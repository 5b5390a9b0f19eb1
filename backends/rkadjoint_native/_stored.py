"""Whole programs on disk, under a key that is known before the solver is traced.

An entry holds a program's layout and the digest of its code, which has entries of its own. So a
later process neither traces nor compiles. It only links.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import numpy as np

from rkadjoint.backend import ArrayType
from rkadjoint_native import policy
from rkadjoint_native._fingerprint import fingerprint
from rkadjoint_native._llvm import build, disk, host
from rkadjoint_native._llvm.disk import DiskEntry
from rkadjoint_native._llvm.linker import MachineFunction
from rkadjoint_native._program.batch import NumpyBatchProgram, Parcelled
from rkadjoint_native._program.extents import CountSource, Extent
from rkadjoint_native._program.members import JobLayout
from rkadjoint_native._program.program import (
    ArenaArray,
    ArenaLayout,
    CallerArray,
    GrownVector,
    NumpyProgram,
)
from rkadjoint_native._program.xla import XlaProgram

Program: TypeAlias = NumpyProgram | NumpyBatchProgram | XlaProgram

_PROGRAMS: dict[str, type[Program]] = {
    kind.__name__: kind for kind in (NumpyProgram, NumpyBatchProgram, XlaProgram)
}

_RECORDS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: items,
    "dtype": np.dtype,
    "Extent": Extent,
    "ArrayType": ArrayType,
    "CountSource": CountSource,
    "ArenaLayout": ArenaLayout,
    "ArenaArray": ArenaArray,
    "CallerArray": CallerArray,
    "GrownVector": GrownVector,
    "JobLayout": JobLayout,
    "Parcelled": Parcelled,
}
"""All that a layout is made of, beside numbers. Reading an entry calls nothing but these."""


def stored_or_made(key: Hashable, make: Callable[[], Program | None]) -> Program | None:
    """Return what `make()` gives, from the disk if any process has made it for an equal key."""
    name = fingerprint((key, _circumstances())) if disk.is_enabled() else None
    if name is None:
        return make()
    entry = disk.read(name)
    if entry is not None:
        if entry.header is None:
            return None
        program = _restored(entry.header)
        if program is not None:
            return program

    program = make()
    if program is None:
        disk.write(name, DiskEntry(None))
    elif build.can_be_kept(program.function.code):
        disk.write(name, DiskEntry(_header_for(program)))
    return program


def _circumstances() -> tuple[object, ...]:
    """List what tracing depends on beside the key, our source and the processor."""
    limits = [(name, value) for name, value in vars(policy).items() if name.isupper()]
    return limits, host.usable_cores(), host.vector_bytes()


def _header_for(program: Program) -> dict[str, Any]:
    return {
        "kind": type(program).__name__,
        "code": program.function.code.digest,
        "layout": _to_json(program.layout),
    }


def _restored(header: dict[str, Any]) -> Program | None:
    """Rebuild a program, or return None if its code is no longer there."""
    code = build.find(header["code"])
    if code is None:
        return None
    return _PROGRAMS[header["kind"]].restored(MachineFunction(code), _from_json(header["layout"]))


def _to_json(value: Any) -> Any:
    """Write part of a layout as a number, or as a list of a record's name and its fields."""
    if isinstance(value, np.dtype):
        return ["dtype", value.str]
    if isinstance(value, Extent):
        return ["Extent", _to_json(value.constant), _to_json(value.factors)]
    if isinstance(value, tuple):
        return [type(value).__name__, *map(_to_json, value)]
    return value if isinstance(value, bool) else int(value)


def _from_json(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    name, *fields = value
    return _RECORDS[name](*map(_from_json, fields))
