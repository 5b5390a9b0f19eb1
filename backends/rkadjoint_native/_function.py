"""A recorded function, as the core calls it inside a program."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rkadjoint.backend import Array
from rkadjoint_native._graph.graph import Graph
from rkadjoint_native._program.terms import as_doubles, call


@dataclass(frozen=True)
class GraphFunction:
    """A graph as a function that the core can call while a program is traced.

    It takes the arguments that were recorded, and then the tape's numbers as `number_bits`.

    Attributes:
        positions: Which of the arguments are inputs of the graph.
        shape: The shape of the result.
        hazards: What it may mean if the graph traps.
        numbers: The numbers on the tape from which the graph was made.
    """

    graph: Graph
    positions: tuple[int, ...]
    shape: tuple[int, ...]
    hazards: list[str] = field(compare=False)
    numbers: Sequence[float] = field(compare=False)

    def __call__(self, *arguments: Array) -> Array:
        inputs = [arguments[k] for k in self.positions]
        numbers = as_doubles(arguments[-1])
        return call(self.graph, [*inputs, numbers], [self.shape])[0]


def number_bits(numbers: ArrayLike) -> NDArray[np.int64]:
    """The bits of doubles as integers, which pass through the core as data with no derivative."""
    return np.array(numbers, np.float64).view(np.int64)
