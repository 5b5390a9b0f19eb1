"""Calls of kernels from a program. A call is written last, when it is known what is used of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

from rkadjoint.backend import Array, Arrays
from rkadjoint_native._codegen.kernel import Lanes, kernel_of
from rkadjoint_native._codegen.numbers import DOUBLE
from rkadjoint_native._graph.graph import Graph
from rkadjoint_native._tracing import namespace
from rkadjoint_native._tracing.code import current
from rkadjoint_native._tracing.values import (
    Shape,
    Strided,
    allocate,
    laid_out,
    lanes_first,
    row_major,
)

FEW_LANES = 2
"""So few go one after another, which spares compiling a kernel for the error control alone."""


def call_kernel(
    graph: Graph, inputs: Sequence[Array], shapes: Sequence[Shape], lanes: Lanes
) -> Arrays:
    together = lanes.size > FEW_LANES
    layouts = {False: row_major, True: lanes_first if together else row_major}
    arrays = [
        laid_out(x, DOUBLE, layouts[flag]) for x, flag in zip(inputs, lanes.inputs, strict=True)
    ]
    ready = current().arena_bytes
    outputs = [
        allocate(shape, DOUBLE, layouts[flag](shape))
        for shape, flag in zip(shapes, lanes.outputs, strict=True)
    ]
    if together:
        call = _Call(graph, lanes, arrays, outputs)
        outputs = [
            _Output(**vars(x), call=call, position=k, ready=ready) for k, x in enumerate(outputs)
        ]
    else:
        for k in range(lanes.size):
            own = _lane(k, arrays, lanes.inputs), _lane(k, outputs, lanes.outputs)
            _Call(graph, Lanes.none(graph), *own)
    return tuple(namespace.astype(output, current().real_dtype) for output in outputs)


def _lane(k: int, arrays: Sequence[Strided], flags: Sequence[bool]) -> list[Strided]:
    return [x.window(0, k, 1) if flag else x for x, flag in zip(arrays, flags, strict=True)]


class _Result(NamedTuple):
    place: Strided
    output: int
    addend: Strided | None = None


class _Call:
    """A line of the program. If none of its results is read, its kernel is never made."""

    def __init__(
        self, graph: Graph, lanes: Lanes, inputs: Sequence[Strided], outputs: Sequence[Strided]
    ) -> None:
        for array, flag, ids in zip(inputs, lanes.inputs, graph.inputs, strict=True):
            assert prod(array.shape) == len(ids) * (lanes.size if flag else 1)
        self.graph, self.lanes, self.pointers = graph, lanes, [x.pointer() for x in inputs]
        self.results = [_Result(place, k) for k, place in enumerate(outputs)]
        current().lines.append(self)

    def __str__(self) -> str:
        used = [result for result in self.results if result.place.storage.is_read]
        if not used:
            return ""
        code, (size, input_flags, flags) = current(), self.lanes
        addends = [(x.addend.offset, flags[x.output]) for x in used if x.addend is not None]
        lanes = Lanes(
            size,
            (*input_flags, *(flag for _, flag in addends)),
            tuple(flags[x.output] for x in used),
        )
        part = _part_of(self.graph, tuple((x.output, x.addend is not None) for x in used))
        code.keeps.append(kernel := kernel_of(part, lanes))
        offsets = [code.scratch(kernel.scratch_bytes), *(offset for offset, _ in addends)]
        offsets += [x.place.offset for x in used]
        scratch, *places = names = [f"%{code.name()}" for _ in offsets]
        lines = [
            f"{name} = getelementptr i8, ptr %arena, i64 {offset}"
            for name, offset in zip(names, offsets, strict=True)
        ]
        arguments = ", ".join(f"ptr {x}" for x in ("%arena", scratch, *self.pointers, *places))
        return "\n".join([*lines, f"call void {kernel.pointer}({arguments})"])


def _part_of(graph: Graph, outputs: tuple[tuple[int, bool], ...]) -> Graph:
    """The graph of some outputs, each perhaps added to a further input."""
    if outputs == tuple((k, False) for k in range(len(graph.outputs))):
        return graph
    if outputs not in graph.derived:
        part = graph.extended()
        part.traps = graph.traps
        for k, has_addend in outputs:
            ids = graph.outputs[k]
            part.outputs.append(part.apply("add", part.input(len(ids)), ids) if has_addend else ids)
        graph.derived[outputs] = part
    return graph.derived[outputs]


@dataclass(eq=False)
class _Output(Strided):
    """A sum with it is left to the kernel, which saves a pass over the parameters' cotangents."""

    call: _Call
    position: int
    ready: int
    """What lies before this in the arena has been computed by the time of the call."""

    def __radd__(self, other: Any) -> Any:
        whole = self.call.results[self.position].place
        fits = isinstance(other, Strided) and _alike(self, whole) and _alike(other, whole)
        if not fits or self.offset != whole.offset or other.offset >= self.ready:
            return self.operate("add", other, self)
        total, other.storage.is_read = allocate(self.shape, DOUBLE, self.strides), True
        self.call.results.append(_Result(total, self.position, other))
        return total


def _alike(a: Strided, b: Strided) -> bool:
    return (a.base, a.shape, a.dtype) == (b.base, b.shape, b.dtype) and a.has_strides(b.strides)
