"""Finding the user's own line among the frames of libraries, for a message."""

import linecache
import sys
from collections.abc import Iterable
from traceback import walk_tb
from types import FrameType

RAISES = "it raises"
"""How a reason opens when the function has ended in an error."""

_LIBRARIES = frozenset(
    {"numpy", "scipy", "autograd", "pandas", "torch", "jax", "array_api_compat", "rkadjoint"}
    | {f"rkadjoint_{name}" for name in ("autograd", "jax", "native", "torch")}
    | sys.stdlib_module_names
)


def is_library(module_name: object) -> bool:
    """Whether a module belongs to a library that we know. Any other is part of the model."""
    return isinstance(module_name, str) and module_name.partition(".")[0] in _LIBRARIES


def is_users(frame: FrameType) -> bool:
    """Whether a frame runs code of the model's."""
    return not is_library(frame.f_globals.get("__name__"))


def describe(error: BaseException) -> str:
    """A sentence about "it", the model, that names an error and the user's line that raised it."""
    innermost_first = reversed(list(walk_tb(error.__traceback__)))
    return f"{RAISES} {error!r}.{users_line(innermost_first)}"


def users_line(frames: Iterable[tuple[FrameType, int]]) -> str:
    """The line of the first frame that is the user's, as a traceback shows it; or nothing."""
    for frame, line in frames:
        if is_users(frame):
            return quoted(frame.f_code.co_filename, line, frame.f_code.co_name)
    return ""


def quoted(file: str, line: int, function: str) -> str:
    """A line of source as a traceback shows it, after a line break."""
    text = linecache.getline(file, line).strip()
    return f'\n  File "{file}", line {line}, in {function}\n    {text}'
