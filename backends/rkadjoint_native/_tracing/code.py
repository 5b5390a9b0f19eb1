"""The program that is being traced."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from rkadjoint_native._codegen import runtime
from rkadjoint_native._codegen.assembly import Assembly

CACHE_LINE = 64


class Code(Assembly):
    """A program's code, and the plan of its arena. The arena starts as zeros."""

    def __init__(self, real_dtype: np.dtype[Any]) -> None:
        super().__init__()
        self.real_dtype = real_dtype
        self.arena_bytes = runtime.HEADER_BYTES
        self.depth = 0
        """How many of the core's loops and branches are open."""
        self._scratch: int | None = None

    def reserve(self, size: int) -> int:
        offset = self.arena_bytes
        self.arena_bytes += -(-size // CACHE_LINE) * CACHE_LINE
        return offset

    def scratch(self, size: int) -> int:
        """Room that every kernel may use while it runs. Asked for once all else is reserved."""
        if self._scratch is None:
            self._scratch = self.arena_bytes
        self.arena_bytes = max(self.arena_bytes, self._scratch + size)
        return self._scratch


_current: ContextVar[Code] = ContextVar("code")
current = _current.get


@contextmanager
def writing(code: Code) -> Iterator[Code]:
    token = _current.set(code)
    try:
        yield code
    finally:
        _current.reset(token)
