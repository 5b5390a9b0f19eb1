"""The quick refusal of arguments that are absurdly large, or nested without end."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from rkadjoint import _memory

DEEPEST = 100
"""The most levels of containers in an argument. The functions that take one apart recurse."""

BYTES_PER_NUMBER = 8
"""What each number of an array takes in an operand."""

_CONTAINERS = (tuple, list, dict)
_PLAIN_NUMBERS = frozenset({float, int})


def require_reasonable(arguments: Mapping[str, Any]) -> None:
    """Refuse any of the named arguments that could not be taken apart or copied.

    A range, a broadcast array, or lists that share their items, may stand for far more numbers than
    they occupy. The time that this takes follows what they occupy.
    """
    for name, value in arguments.items():
        if isinstance(value, (*_CONTAINERS, range, np.ndarray)):
            size = _bytes_in(name, value, 0, {})
            _memory.require(size, f"{name}, written out in full,", "Give fewer numbers.")


def _bytes_in(name: str, value: Any, depth: int, seen: dict[int, int]) -> int:
    """The bytes that `value` takes once it is flattened. `seen` has those of containers, by id."""
    if isinstance(value, range):
        return BYTES_PER_NUMBER * max((value.stop - value.start) // value.step, 0)
    if isinstance(value, np.ndarray) and not isinstance(value, np.memmap):
        return BYTES_PER_NUMBER * prod(value.shape)
    if not isinstance(value, _CONTAINERS):
        return _memory.OBJECT_BYTES
    if depth > DEEPEST:
        raise ValueError(
            f"{name} is nested over {DEEPEST} levels deep, or holds itself. Give a finite tree."
        )
    if id(value) not in seen:
        items = value.values() if isinstance(value, dict) else value
        if _PLAIN_NUMBERS.issuperset(map(type, items)):
            size = BYTES_PER_NUMBER * len(value)
        else:
            size = sum(_bytes_in(name, item, depth + 1, seen) for item in items)
        seen[id(value)] = _memory.OBJECT_BYTES + size
    return seen[id(value)]
