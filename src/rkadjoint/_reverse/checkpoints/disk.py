"""Step states in scratch files."""

import os
import tempfile
import weakref
from dataclasses import dataclass
from pathlib import Path
from threading import Lock

import numpy as np

from rkadjoint._contract.loops import Loops
from rkadjoint._typing import Array


@dataclass(frozen=True)
class Disk:
    """A value for `checkpoints=` that keeps the step states in files under an existing `folder`.

    The files are private to one run and are removed when it ends, however it ends. Not for JAX.
    """

    folder: str | os.PathLike[str]


def check_folder(disk: Disk) -> None:
    """Raise if the folder does not exist."""
    if not Path(disk.folder).is_dir():
        raise ValueError(
            f"checkpoints is Disk({str(disk.folder)!r}), but that folder does not exist. "
            "Create it, or name another."
        )


class DiskShelf:
    """States by step, in one temporary file, which the system removes even after a crash."""

    def __init__(self, disk: Disk, loops: Loops) -> None:
        self._disk = disk
        self._loops = loops
        try:
            self._file = tempfile.TemporaryFile(dir=disk.folder, prefix="rkadjoint-", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise self._explained(error) from error
        self.close = weakref.finalize(self, self._file.close)
        self._lock = Lock()

    def _explained(self, error: OSError) -> OSError:
        """The error, with the folder and a remedy in its message."""
        return OSError(
            error.errno,
            f"Cannot write checkpoints to {str(self._disk.folder)!r}: {error.strerror}. Free some "
            "space or name another folder, or give checkpoints a number of states",
        )

    def __setitem__(self, step: int, state: Array) -> None:
        values = np.ascontiguousarray(self._loops.adapter.to_numpy(state))
        self._shape = values.shape
        self._dtype = values.dtype
        unwritten = values.view(np.uint8).data
        try:
            self._file.seek(step * values.nbytes)
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
        except OSError as error:
            raise self._explained(error) from error

    def __getitem__(self, step: int) -> Array:
        count = int(np.prod(self._shape))
        with self._lock:
            self._file.seek(step * count * self._dtype.itemsize)
            values = np.fromfile(self._file, self._dtype, count)
        return self._loops.to_device(values.reshape(self._shape), self._loops.dtype)
