"""A recorded function: inside a program, and called by itself."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rkadjoint.backend import Array
from rkadjoint_native._cache import compiling
from rkadjoint_native._graph.graph import Graph
from rkadjoint_native._kernels.kernel import kernel_of
from rkadjoint_native._program.terms import as_doubles, call
from rkadjoint_native._runtime import runtime


@dataclass(frozen=True)
class GraphFunction:
    """It takes the arguments that were recorded, then the tape's numbers as `number_bits`."""

    graph: Graph
    positions: tuple[int, ...]
    """Of the arguments that are inputs of the graph."""
    shape: tuple[int, ...]
    hazards: list[str] = field(compare=False)
    """What it means if the graph traps."""

    def __call__(self, *arguments: Array) -> Array:
        inputs = [*(arguments[k] for k in self.positions), as_doubles(arguments[-1])]
        return call(self.graph, inputs, [self.shape])[0]


def number_bits(numbers: Any) -> NDArray[np.int64]:
    """As integers, they pass through the core as data that has no derivative."""
    return np.array(numbers, np.float64).view(np.int64)


def evaluate(graph: Graph, inputs: Sequence[Any]) -> NDArray[np.float64] | None:
    """The output of a graph, or None if it traps."""
    if "alone" not in graph.derived:
        with compiling:
            kernel = kernel_of(graph)
            signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (len(graph.inputs) + 3))
            graph.derived["alone"] = signature(kernel.library.addresses["main"]), kernel
    function, kernel = graph.derived["alone"]
    sizes = runtime.HEADER_BYTES // 8, kernel.scratch_bytes // 8
    parts = [*map(np.zeros, sizes), *inputs, np.zeros(len(graph.outputs[0]))]
    memory = np.concatenate(parts, axis=None, dtype=np.float64)
    pointers = [memory.ctypes.data]
    for size in (*sizes, *map(len, graph.inputs)):
        pointers.append(pointers[-1] + 8 * size)
    start = (pointers[-1] - pointers[0]) // 8
    if start + len(parts[-1]) != memory.size:
        raise ValueError("The inputs do not have the sizes of the graph's.")
    function(*pointers)
    return None if memory[runtime.STOP] else memory[start:]
