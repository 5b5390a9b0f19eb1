"""The check that a recording gives what an ordinary call of the function gives."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rkadjoint_native._graph.graph import ZERO, Graph
from rkadjoint_native._kernels.elementary.catalogue import CALLED, WRITTEN_OUT
from rkadjoint_native._kernels.evaluation import evaluate

ROUNDING_SLACK = 1000
"""By how many units in the last place the two may differ."""
NUDGES = 2
"""How many nearby points are tried, to see how large the rounding of the inputs can become."""

_ROUNDED_DIFFERENTLY = frozenset({"dot", "product", "solve", *WRITTEN_OUT, *CALLED})
"""The operations whose last places may differ from those of a framework."""
_ROUGHNESS = (1.0, -0.8, 0.5, -0.3, 0.9, -0.6, 0.2)
"""The shares of the slack by which their results are moved in turn, so that no two moves cancel."""


def agrees(
    graph: Graph,
    inputs: Sequence[NDArray[Any]],
    numbers: ArrayLike,
    found: NDArray[np.float64],
    expected: NDArray[Any],
) -> bool:
    """Whether what a graph has `found` at the inputs is `expected`, up to rounding.

    The graph's last input is the `numbers` of its tape.
    """
    slack = ROUNDING_SLACK * float(np.finfo(expected.dtype).eps)
    expected = expected.ravel()
    if found.shape != expected.shape:
        return False
    with np.errstate(all="ignore"):
        is_same = (found == expected) | (np.isnan(found) & np.isnan(expected))
        gap = np.abs(found - expected)
        is_close = is_same | (gap <= slack * np.abs(expected))
        if is_close.all():
            return True
        for nearby in _rounded_otherwise(graph, inputs, numbers, slack):
            if nearby is not None:
                is_close |= gap <= np.abs(nearby - found)
            if is_close.all():
                return True
    return False


def _rounded_otherwise(
    graph: Graph, inputs: Sequence[NDArray[Any]], numbers: ArrayLike, slack: float
) -> Iterator[NDArray[np.float64] | None]:
    """Outputs that show how far cancellation magnifies rounding. Each is None if it traps."""
    # Near a steady state a slope is all rounding, of a size that nudged inputs show.
    for turn in range(1, NUDGES + 1):
        yield evaluate(graph, [*_nudged(inputs, slack, turn), numbers])
    # Where a function has saturated, as in 1 - tanh(10), its input no longer moves it.
    if ("roughened", slack) not in graph.derived:
        graph.derived["roughened", slack] = _roughened(graph, slack)
    yield evaluate(graph.derived["roughened", slack], [*inputs, numbers])


def _nudged(inputs: Sequence[NDArray[Any]], size: float, turn: int) -> list[NDArray[Any]]:
    """The inputs with relative changes of up to `size`, in a pattern that differs for each turn."""
    nudged = []
    for position, x in enumerate(inputs):
        pattern = np.sin(turn * (position + 1.0 + np.arange(x.size)) ** 2)
        nudged.append(x.ravel() * (1 + size * pattern))
    return nudged


def _roughened(graph: Graph, size: float) -> Graph:
    """A copy whose sums and elementary functions have relative errors of up to `size`."""
    rough = Graph()
    inputs = [rough.input(len(ids)) for ids in graph.inputs]
    names = [ZERO] * graph.count
    for block in graph.blocks:
        ids = inputs[block.detail] if block.op == "input" else rough.copy(block, names)
        if block.op in _ROUNDED_DIFFERENTLY:
            shares = (_ROUGHNESS[i % len(_ROUGHNESS)] for i in block.ids)
            ids = rough.apply("multiply", ids, [rough.literal(1 + size * x) for x in shares])
        names[block.span] = ids
    rough.outputs = [[names[i] for i in output] for output in graph.outputs]
    rough.traps = [names[i] for i in graph.traps]
    return rough
