"""Calls of kernels from a program. A call is written last, when it is known what is used of it."""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

from rkadjoint.backend import Array, Arrays
from rkadjoint_native import policy
from rkadjoint_native._graph.graph import Graph, Ids
from rkadjoint_native._kernels.kernel import Lanes, kernel_of
from rkadjoint_native._kernels.numbers import DOUBLE, INT, Number
from rkadjoint_native._llvm.assembly import Lines
from rkadjoint_native._program import namespace
from rkadjoint_native._program.code import OneAtATime, current
from rkadjoint_native._program.copies import lazy_copy
from rkadjoint_native._program.values import (
    Register,
    Shape,
    Storage,
    Strided,
    allocate,
    laid_out,
    lanes_first,
    number,
    row_major,
)
from rkadjoint_native._runtime import runtime


def call_kernel(
    graph: Graph, inputs: Sequence[Array], shapes: Sequence[Shape], lanes: Lanes
) -> Arrays:
    code = current()
    together = lanes.size > policy.FEW_LANES and code.width == 1
    layouts = {False: row_major, True: lanes_first if together else row_major}
    inputs = [code.doubles.get(x, x) if isinstance(x, Strided) else x for x in inputs]
    arrays = [
        laid_out(x, DOUBLE, layouts[flag]) for x, flag in zip(inputs, lanes.inputs, strict=True)
    ]
    outputs = [
        allocate(shape, DOUBLE, layouts[flag](shape))
        for shape, flag in zip(shapes, lanes.outputs, strict=True)
    ]
    results = outputs
    if code.real_dtype != DOUBLE:
        results = [allocate(x.shape, code.real_dtype) for x in outputs]
    storages = [x.storage for x in results]
    if together or lanes.size == code.width == 1:
        call = Call(graph, lanes, arrays, outputs, storages)
        code.origins.update((x, Origin(call, k)) for k, x in enumerate(results))
    else:
        for index in code.chunks(lanes.size, 1, unroll=policy.FEW_LANES):
            k = index if isinstance(index, int) else Register(Number(index, INT))
            own = _lane(k, arrays, lanes.inputs), _lane(k, outputs, lanes.outputs)
            if code.width > 1:
                _call_side_by_side(graph, *own, storages)
            else:
                Call(graph, Lanes.none(graph), *own, storages)
    return tuple(x if x is y else lazy_copy(x, y) for x, y in zip(results, outputs, strict=True))


def _call_side_by_side(
    graph: Graph, inputs: list[Strided], outputs: list[Strided], storages: list[Storage]
) -> None:
    """The kernel's lanes hold members. Those that have not come this way must spring no trap."""
    code, flags = current(), tuple(x.width > 1 for x in inputs)
    if _has_own_tables(graph, flags):
        raise OneAtATime
    if traps := graph.traps:
        sprung = allocate((len(traps),), DOUBLE)
        outputs, storages = [*outputs, sprung], [*storages, sprung.storage]
        graph = _with_traps_as_output(graph)
    Call(graph, Lanes(code.width, flags, (True,) * len(outputs)), inputs, outputs, storages)
    if traps:
        any_sprung = number(namespace.any(abs(sprung) > 0)).number
        with code.branch(any_sprung):
            code.store("i64", str(runtime.Stop.TRAP.value), code.offset("%arena", runtime.STOP))


def _has_own_tables(graph: Graph, flags: tuple[bool, ...]) -> bool:
    """Whether it looks up or searches in an array that differs between the members."""
    if not (entries := [i for block in graph.blocks for i in block.table]):
        return False
    return any(map(graph.reached_from_inputs(flags).__getitem__, entries))


def _with_traps_as_output(graph: Graph) -> Graph:
    if "traps" not in graph.derived:
        graph.derived["traps"] = whole = graph.extended()
        whole.outputs = [*graph.outputs, graph.traps]
    return graph.derived["traps"]


def _lane(k: Any, arrays: Sequence[Strided], flags: Sequence[bool]) -> list[Strided]:
    return [x.window(0, k, 1) if flag else x for x, flag in zip(arrays, flags, strict=True)]


class Result(NamedTuple):
    """Numbers of a graph that a call writes, or `adds`, to memory."""

    ids: tuple[int, ...]
    wide: bool
    adds: bool
    base: str
    offset: int


class Call:
    """A line of the program. If none of its results is read, its kernel is never made.

    Attributes:
        before: The place for code that the `further` results need.
    """

    def __init__(
        self,
        graph: Graph,
        lanes: Lanes,
        inputs: Sequence[Strided],
        outputs: Sequence[Strided],
        storages: Sequence[Storage],
    ) -> None:
        for array, flag, ids in zip(inputs, lanes.inputs, graph.inputs, strict=True):
            assert prod(array.shape) * array.width == len(ids) * (lanes.size if flag else 1)
        code = current()
        self.graph, self.lanes, self.pointers = graph, lanes, [x.pointer() for x in inputs]
        self.outputs, self.storages, self.further = outputs, storages, list[Result]()
        self.blocks, self.before = list(code.blocks), code.place()
        code.lines.append(self)

    def __str__(self) -> str:
        outputs = zip(
            self.graph.outputs, self.lanes.outputs, self.outputs, self.storages, strict=True
        )
        used = [
            Result(tuple(ids), wide, False, x.base, x.offset)
            for ids, wide, x, storage in outputs
            if storage.is_read
        ]
        if not (used := used + self.further):
            return ""
        code, lanes = current(), self.lanes._replace(outputs=tuple(x.wide for x in used))
        adds = tuple(k for k, x in enumerate(used) if x.adds)
        kernel = kernel_of(_with_outputs(self.graph, tuple(x.ids for x in used)), lanes, adds)
        code.keeps.append(kernel)
        with code.inserting(lines := Lines()):
            scratch = code.offset("%work", code.scratch(kernel.scratch_bytes))
            places = [code.offset(x.base, x.offset) for x in used]
            arguments = ", ".join(f"ptr {x}" for x in ("%arena", scratch, *self.pointers, *places))
            code.do(f"call void {kernel.pointer}({arguments})")
        return str(lines)


class Origin(NamedTuple):
    call: Call
    position: int


def _with_outputs(graph: Graph, outputs: tuple[Ids, ...]) -> Graph:
    if outputs == tuple(map(tuple, graph.outputs)):
        return graph
    if (key := ("outputs", outputs)) not in graph.derived:
        graph.derived[key] = part = graph.extended()
        part.outputs, part.traps = list(outputs), graph.traps
    return graph.derived[key]
