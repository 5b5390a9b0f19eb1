"""What a recorder hands to the engine."""

from typing import NamedTuple

from rkadjoint.backend import Arrays
from rkadjoint_native._graph.graph import IdArray
from rkadjoint_native._record.paths import Recording


class Recorded(NamedTuple):
    """One recording of a function, along all its paths.

    Attributes:
        output: The ids of its result.
        trap: The id of the condition under which it would do something that was not recorded.
        positions: Where the tape's inputs stand among the arguments, followed by `closed_over`.
        closed_over: The arrays that the function closes over and the framework is tracing.
        writes: Whether it tried to change something outside itself, such as a count of its calls.
    """

    tape: Recording
    output: IdArray
    trap: int
    positions: tuple[int, ...]
    closed_over: Arrays
    writes: bool
