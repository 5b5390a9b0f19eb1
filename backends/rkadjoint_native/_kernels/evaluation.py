"""Calling the kernel of a graph by itself, outside any program."""

import ctypes
from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rkadjoint_native._cache import compiling
from rkadjoint_native._graph.graph import Graph
from rkadjoint_native._kernels.kernel import kernel_of
from rkadjoint_native._runtime import runtime

_DOUBLE_BYTES = 8


def evaluate(graph: Graph, inputs: Sequence[ArrayLike]) -> NDArray[np.float64] | None:
    """The flat output of a graph at these inputs, or None if it traps there."""
    if "alone" not in graph.derived:
        with compiling:
            kernel = kernel_of(graph)
            # A pointer each for the header, the scratch space, the inputs and the output.
            signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (len(graph.inputs) + 3))
            graph.derived["alone"] = signature(kernel.routine.function.address), kernel
    function, kernel = graph.derived["alone"]

    header = np.zeros(runtime.HEADER_BYTES // _DOUBLE_BYTES)
    scratch = np.zeros(kernel.scratch_bytes // _DOUBLE_BYTES)
    output = np.zeros(len(graph.outputs[0]))
    memory = np.concatenate([header, scratch, *inputs, output], axis=None, dtype=np.float64)
    starts = list(accumulate([header.size, scratch.size, *map(len, graph.inputs)], initial=0))
    if starts[-1] + output.size != memory.size:
        raise ValueError("The inputs do not have the sizes of the graph's.")

    address = memory.ctypes.data
    function(*[address + _DOUBLE_BYTES * start for start in starts])
    return None if memory[runtime.STOP] else memory[starts[-1] :]
