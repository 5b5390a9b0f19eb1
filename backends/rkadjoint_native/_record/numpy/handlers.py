"""Whether the line of a model that is running now stands inside a `try` or a `with`."""

import dis
import sys
from functools import lru_cache
from types import CodeType, FrameType

from rkadjoint_native import policy
from rkadjoint_native._record.lines import is_library


def is_caught(outermost: FrameType | None) -> bool:
    """Whether an error raised now would reach a handler in the model's frames below `outermost`."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame is not outermost:
        code = frame.f_code
        may_catch = code.co_exceptiontable and not is_library(frame.f_globals.get("__name__"))
        if may_catch and _has_handler(code, frame.f_lasti):
            return True
        frame = frame.f_back
    return False


@lru_cache(policy.MOST_STAND_INS)
def _has_handler(code: CodeType, offset: int) -> bool:
    """Whether an error in the instruction at `offset` leads to an `except`, `finally` or `with`.

    Python also has entries that only tidy up after a comprehension or a generator, and raise again.
    """
    bytecode = dis.Bytecode(code)
    names = {instruction.offset: instruction.opname for instruction in bytecode}
    entries = bytecode.exception_entries  # type: ignore[attr-defined]
    for _ in entries:
        targets = [entry.target for entry in entries if entry.start <= offset < entry.end]
        if not targets:
            return False
        offset = targets[0]
        if names[offset] == "PUSH_EXC_INFO":
            return True
    return False
