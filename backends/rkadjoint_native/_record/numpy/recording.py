"""The tape on which NumPy's stand-ins write, with all else that one recording must remember."""

import sys
from collections.abc import Callable
from contextvars import ContextVar
from types import FrameType
from typing import Any

import numpy as np

from rkadjoint_native._record.emulation.arrays import Caller
from rkadjoint_native._record.numpy.handlers import is_caught
from rkadjoint_native._record.numpy.texts import USES_TEXT, Texts
from rkadjoint_native._record.paths import Recording


class NumpyRecording(Recording):
    """A recording of a function that is written with NumPy's functions.

    Attributes:
        emulation: What the stand-ins hand those functions to.
        dtype: The precision of the solve.
        follows_dtypes: Whether each result has the dtype that NumPy gives it. Otherwise every real
            number has `dtype`, which suits a framework that keeps track of dtypes by itself.
        redefined: NumPy's functions to which the user has given a derivative rule.
        is_traced: Says whether a value is one that the framework is differentiating.
        texts: The text that has been made of stand-ins on this path.
    """

    def __init__(
        self,
        emulation: Caller,
        dtype: np.dtype[Any],
        follows_dtypes: bool,
        redefined: frozenset[Any],
        is_traced: Callable[[Any], bool],
    ) -> None:
        super().__init__()
        self.emulation = emulation
        self.dtype = dtype
        self.single = dtype == np.float32
        self.follows_dtypes = follows_dtypes
        self.redefined = redefined
        self.is_traced = is_traced
        self.texts = Texts()
        self._outermost: FrameType | None = None
        self._references = 0

    def run_path(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call the function once, and refuse it if it did what only shows at the end."""
        self.texts.restart()
        self._outermost = sys._getframe()
        try:
            result = function(*arguments)
        finally:
            self._outermost = None
        if self.texts.may_have_steered:
            self.refuse(USES_TEXT)
        return result

    def note_result(self, dtype: np.dtype[Any], size: int) -> None:
        """Keep all arrays in double precision if the model means one of its own to be wider."""
        if size > 1 and dtype.char not in "f?":
            self.single = False

    def is_caught(self) -> bool:
        """Whether the function would catch an error that was raised now."""
        return is_caught(self._outermost)

    def mark_references(self) -> None:
        """Count what refers to the recording, before any stand-in has been made."""
        self._references = sys.getrefcount(self)

    def has_stand_ins(self) -> bool:
        """Whether more refers to it than at the mark. Every stand-in does."""
        return sys.getrefcount(self) > self._references


active: ContextVar[NumpyRecording] = ContextVar("recording")
"""The recording that is being made on this thread."""
