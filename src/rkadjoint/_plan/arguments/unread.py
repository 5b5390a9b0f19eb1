"""Telling from its code that a function has no use for one of its arguments."""

import dis
from functools import lru_cache
from types import CodeType, FunctionType, MethodType

from rkadjoint._jit import Jitted

_REFLECTIVE = frozenset({"locals", "vars", "eval", "exec"})
"""The built-in functions through which code reads its variables by their names."""


def never_reads(function: object, position: int) -> bool:
    """Whether a function is sure to ignore the argument at that position of a call."""
    if isinstance(function, Jitted):
        return never_reads(function.__wrapped__, position)
    if type(function) is MethodType:
        return never_reads(function.__func__, position + 1)
    return type(function) is FunctionType and _is_never_named(function.__code__, position)


@lru_cache(maxsize=256)
def _is_never_named(code: CodeType, position: int) -> bool:
    """Whether the argument has a name of its own, which no instruction has as an operand."""
    if position >= code.co_argcount or not _REFLECTIVE.isdisjoint(code.co_names):
        return False
    name = code.co_varnames[position]
    # One instruction may load two variables.
    operands = (instruction.argval for instruction in dis.get_instructions(code))
    return not any(name in (x if isinstance(x, tuple) else (x,)) for x in operands)
