"""The dtypes of a program, and which of them an operation on mixed operands has."""

from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from rkadjoint_native._kernels.numbers import COMPUTED, INT


class Say(IntEnum):
    """How much say an operand has in the precision of a result."""

    PYTHON_NUMBER = 0
    TRACED_NUMBER = 1
    ARRAY = 2


class Vote(NamedTuple):
    """The dtype of an operand, and its say."""

    say: Say
    dtype: np.dtype[Any]


def supported(dtype: Any) -> np.dtype[Any]:
    """Return the dtype in which a program holds numbers of `dtype`. All integers have 64 bits."""
    given = np.dtype(dtype)
    return INT if given.kind in "iu" else given


@cache
def promoted(*votes: Vote) -> np.dtype[Any]:
    """Return the dtype of a result.

    As in PyTorch, a real operand never widens one that has more say, and any real operand makes the
    result real.
    """
    reals = [vote for vote in votes if vote.dtype.kind == "f"]
    if reals:
        return max(reals, key=lambda vote: (vote.say, vote.dtype.itemsize)).dtype
    return max((supported(vote.dtype) for vote in votes), key=COMPUTED.index)
