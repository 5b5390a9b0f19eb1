"""The folder in which compiled code is kept between processes.

It holds code that will be run, so nothing is read from a folder or a file that another user could
have written. An entry is one file: a checksum, a header in JSON, and some blocks of bytes. Its name
and its checksum cover its key, our source, the versions of the libraries and the processor.
Whatever goes wrong here, the caller only finds no entry, and compiles.
"""

import json
import os
import re
import stat
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from platformdirs import user_cache_path

import rkadjoint
from rkadjoint_native import policy
from rkadjoint_native._llvm import host

VARIABLE = "RKADJOINT_CACHE_DIR"
"""The environment variable that names the folder. If it is empty, nothing is kept."""

_SUFFIX = ".rkadjoint"
_OUR_FILE = re.compile(r"[0-9a-f]{64}(\.\w+)?\.rkadjoint")
"""The name of an entry, or of one that is still being written. No other file is ever touched."""

_CHECKSUM_BYTES = sha256().digest_size

_room: dict[Path, int] = {}
"""For each folder, the bytes that this process may write before it measures the folder again."""


class DiskEntry(NamedTuple):
    """What is kept under one key: a `header` that JSON can hold, and some `blocks` of bytes."""

    header: Any
    blocks: Sequence[bytes] = ()


def is_enabled() -> bool:
    """Tell whether the user lets compiled code be kept."""
    return os.environ.get(VARIABLE) != ""


def read(key: str) -> DiskEntry | None:
    """Return the entry for a key, or None if there is none that is sound and can be trusted."""
    try:
        path = _path_for(key)
        if path is None or not _is_private(path.parent, path.parent.stat()):
            return None
        content = _read_private_file(path)
    except OSError:
        return None
    checksum = content[:_CHECKSUM_BYTES]
    payload = content[_CHECKSUM_BYTES:]
    if checksum != _checksum(path, payload):
        return None
    # The time of its last change stands for that of its last use.
    with suppress(OSError):
        os.utime(path)
    return _unpacked(payload)


def write(key: str, entry: DiskEntry) -> None:
    """Keep an entry, if that is possible. Other processes see all of it or none."""
    with suppress(OSError):
        path = _path_for(key)
        if path is None:
            return
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        payload = _packed(entry)
        size = _CHECKSUM_BYTES + len(payload)
        if size > _step_bytes() or not _is_private(path.parent, path.parent.stat()):
            return
        _make_room(path.parent, size)
        _write_atomically(path, _checksum(path, payload) + payload)


# Names


def _path_for(key: str) -> Path | None:
    """Return the file for a key, or None if nothing is to be kept."""
    if not is_enabled():
        return None
    sources = source_digest("rkadjoint"), source_digest("rkadjoint_native")
    if None in sources:
        return None
    given = os.environ.get(VARIABLE)
    if given is None:
        folder = user_cache_path("rkadjoint", appauthor=False)
    else:
        folder = Path(os.path.expanduser(given))
    name = sha256(repr((key, sources, _versions(), host.processor())).encode()).hexdigest()
    return folder / f"{name}{_SUFFIX}"


def _versions() -> tuple[object, ...]:
    llvmlite = sys.modules["llvmlite"].__version__
    llvm = host.binding().llvm_version_info
    return sys.version, np.__version__, llvmlite, llvm


@cache
def source_digest(package: str) -> str | None:
    """Hash the source of one of our packages, which has been imported.

    The result is None if a file has changed under this process, which may be running the old one.
    """
    digest = sha256()
    try:
        for path in sorted(_source_files(sys.modules[package].__path__[0])):
            with open(path, "rb", buffering=0) as file:
                digest.update(sha256(file.read()).digest())
                if rkadjoint._IMPORTED_AT < os.fstat(file.fileno()).st_mtime <= time.time():
                    return None
    except OSError:
        return None
    return digest.hexdigest()


def _source_files(root: str) -> list[str]:
    """List the source under a folder. Making a `Path` for each would take longer than hashing."""
    found = []
    for folder, subfolders, names in os.walk(root):
        subfolders[:] = [name for name in subfolders if name != "__pycache__"]
        found += [os.path.join(folder, name) for name in names if name.endswith((".py", ".ll"))]
    return found


# Files


def _is_private(path: Path, status: os.stat_result) -> bool:
    """Tell whether only this user, and the administrator, can write to a file or a folder."""
    if sys.platform == "win32":
        # The modes there say nothing of other users, but a user's profile is closed to them.
        return path.resolve().is_relative_to(Path.home().resolve())
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _read_private_file(path: Path) -> bytes:
    """Read a file, or return nothing if it is not an ordinary one of our own."""

    def without_waiting(name: str, flags: int) -> int:
        return os.open(name, flags | getattr(os, "O_NONBLOCK", 0))

    with open(path, "rb", opener=without_waiting) as file:
        # It is the open file that is examined, so nobody can exchange it afterwards.
        status = os.fstat(file.fileno())
        is_plausible = stat.S_ISREG(status.st_mode) and status.st_size <= policy.DISK_BYTES
        return file.read() if is_plausible and _is_private(path, status) else b""


def _write_atomically(path: Path, content: bytes) -> None:
    descriptor, draft = tempfile.mkstemp(_SUFFIX, f"{path.stem}.", path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(content)
        os.replace(draft, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(draft)
        raise


def _checksum(path: Path, payload: bytes) -> bytes:
    """Hash an entry with its name, so that it is sound under no other."""
    return sha256(path.name.encode() + payload).digest()


def _packed(entry: DiskEntry) -> bytes:
    first_line = json.dumps([entry.header, [len(block) for block in entry.blocks]])
    return b"".join([first_line.encode(), b"\n", *entry.blocks])


def _unpacked(payload: bytes) -> DiskEntry:
    first_line, _, rest = payload.partition(b"\n")
    header, sizes = json.loads(first_line)
    blocks = []
    start = 0
    for size in sizes:
        blocks.append(rest[start : start + size])
        start += size
    return DiskEntry(header, blocks)


# The bound on its size


def _step_bytes() -> int:
    return policy.DISK_BYTES // policy.DISK_STEPS


def _make_room(folder: Path, size: int) -> None:
    """See that `size` more bytes fit, by deleting the entries that were used least recently."""
    if _room.get(folder, 0) < size:
        files = _our_files(folder)
        total = sum(status.st_size for status in files.values())
        for path in sorted(files, key=lambda path: files[path].st_mtime):
            if total <= policy.DISK_BYTES - _step_bytes():
                break
            with suppress(FileNotFoundError):
                os.unlink(path)
            total -= files[path].st_size
        _room[folder] = _step_bytes()
    _room[folder] -= size


def _our_files(folder: Path) -> dict[str, os.stat_result]:
    files = {}
    with os.scandir(folder) as listing:
        for file in listing:
            # Another process may be deleting files too.
            with suppress(FileNotFoundError):
                if _OUR_FILE.fullmatch(file.name) and file.is_file(follow_symlinks=False):
                    files[file.path] = file.stat()
    return files
