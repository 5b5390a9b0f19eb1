"""Calls of kernels from a program. A call is written last, when it is known what is used of it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rkadjoint.backend import Array, Arrays
from rkadjoint_native import policy
from rkadjoint_native._graph.graph import Graph, Ids, compact
from rkadjoint_native._kernels.kernel import ArgumentForms, Cases, kernel_of, single_inputs
from rkadjoint_native._kernels.numbers import DOUBLE, INT, SINGLE, Number
from rkadjoint_native._llvm.assembly import Lines, pointers
from rkadjoint_native._program import namespace
from rkadjoint_native._program.code import Address, OneAtATime, current
from rkadjoint_native._program.copies import lazy_copy
from rkadjoint_native._program.extents import Shape
from rkadjoint_native._program.shapes import element_count, lanes_first, row_major
from rkadjoint_native._program.values import (
    Contents,
    Register,
    Strided,
    allocate,
    laid_out,
    number,
)
from rkadjoint_native._runtime import runtime


class Delivery(NamedTuple):
    """Numbers of a graph that a call writes to memory.

    Attributes:
        ids: Which numbers they are, or the id of their array. They are `compact`.
        wide: Whether they are written for each case.
        adds: Whether they are added to what the memory holds.
        address: Where they go.
        single: Whether they are written in single precision, as only a whole array can be.
    """

    ids: Ids
    wide: bool
    adds: bool
    address: Address
    single: bool


class KernelCall:
    """A line of the program that calls a kernel. If no result is read, no kernel is ever made.

    Args:
        graph: What the kernel computes.
        cases: Which of its arguments have several cases.
        inputs: The arrays that it reads, laid out as the kernel takes them.
        outputs: The arrays that it writes.
        watched: For each output, the contents that must be read for it to be computed.

    Attributes:
        further: Any more numbers that the call is to write.
        before: Room for the code that the further deliveries need.
        blocks: The core's loops and branches within which the call stands.
    """

    def __init__(
        self,
        graph: Graph,
        cases: Cases,
        inputs: Sequence[Strided],
        outputs: Sequence[Strided],
        watched: Sequence[Contents],
    ) -> None:
        for array, wide, ids in zip(inputs, cases.inputs, graph.inputs, strict=True):
            size = len(ids) * cases.size if wide else len(ids)
            if element_count(array.shape) * array.width != size:
                raise ValueError(f"A kernel takes {size} numbers, not the shape {array.shape}.")
        code = current()
        self.graph = graph
        self.cases = cases
        self._inputs = [array.pointer() for array in inputs]
        self._single_inputs = tuple(k for k, array in enumerate(inputs) if array.dtype == SINGLE)
        self._outputs = outputs
        self._watched = watched
        self.further: list[Delivery] = []
        self.before = code.gap()
        self.blocks = list(code.blocks)
        code.lines.append(self)

    def _deliveries(self) -> list[Delivery]:
        deliveries = []
        for k, array in enumerate(self._outputs):
            if self._watched[k].is_read:
                ids = compact(self.graph.outputs[k])
                address = Address(array.base, array.offset)
                single = array.dtype == SINGLE
                deliveries.append(Delivery(ids, self.cases.outputs[k], False, address, single))
        return deliveries + self.further

    def __str__(self) -> str:
        """Make the kernel for just what is needed, and write the call."""
        deliveries = self._deliveries()
        if not deliveries:
            return ""
        forms = ArgumentForms(
            adds=tuple(k for k, delivery in enumerate(deliveries) if delivery.adds),
            single_inputs=self._single_inputs,
            single_outputs=tuple(k for k, delivery in enumerate(deliveries) if delivery.single),
        )
        kernel = kernel_of(
            _with_outputs(self.graph, tuple(delivery.ids for delivery in deliveries)),
            self.cases._replace(outputs=tuple(delivery.wide for delivery in deliveries)),
            forms,
        )
        code = current()
        code.wants_crew |= kernel.may_use_threads
        lines = Lines()
        with code.inserting(lines):
            scratch = code.scratch(kernel.scratch_bytes)
            outputs = [code.offset(*delivery.address) for delivery in deliveries]
            arguments = pointers("%arena", scratch, *self._inputs, *outputs)
            code.call("void", kernel.routine, *arguments)
        return str(lines)


class Origin(NamedTuple):
    """The call that computes an array, and the array's position among that call's outputs."""

    call: KernelCall
    position: int


def call_kernel(
    graph: Graph, inputs: Sequence[Array], shapes: Sequence[Shape], cases: Cases
) -> Arrays:
    """Compute the outputs of a graph, which have the given `shapes`.

    The arguments that `cases` flags have a leading axis of lanes.
    """
    code = current()
    lanes_share_vectors = cases.size > policy.FEW_LANES and code.width == 1

    def layout(has_lanes: bool) -> Callable[[Shape], Shape]:
        return lanes_first if has_lanes and lanes_share_vectors else row_major

    arrays = []
    for k, (given, has_lanes) in enumerate(zip(inputs, cases.inputs, strict=True)):
        if isinstance(given, Strided) and given.dtype == SINGLE and k in single_inputs(graph):
            arrays.append(laid_out(given, SINGLE, layout(has_lanes)))
            continue
        source = code.doubles.get(given, given) if isinstance(given, Strided) else given
        arrays.append(laid_out(source, DOUBLE, layout(has_lanes)))
    outputs = []
    results = []
    for ids, shape, has_lanes in zip(graph.outputs, shapes, cases.outputs, strict=True):
        written, returned = _output_dtypes(graph, ids)
        outputs.append(allocate(shape, written, layout(has_lanes)(shape)))
        results.append(outputs[-1] if written == returned else allocate(shape, returned))
    watched = [result.contents for result in results]

    if lanes_share_vectors or cases.size == code.width == 1:
        call = KernelCall(graph, cases, arrays, outputs, watched)
        for position, result in enumerate(results):
            code.origins[result] = Origin(call, position)
    else:
        _call_for_each_lane(graph, cases, arrays, outputs, watched)
    pairs = zip(results, outputs, strict=True)
    return tuple(
        output if result is output else lazy_copy(result, output) for result, output in pairs
    )


def _output_dtypes(graph: Graph, ids: Ids) -> tuple[np.dtype[Any], np.dtype[Any]]:
    """Return the dtypes in which a kernel writes an output, and in which the program gets it."""
    real = current().real_dtype
    array = graph.whole_array(ids)
    if array is None:
        return DOUBLE, real
    is_activation = len(ids) == 1 and ids[0] == array
    if not is_activation:
        return real, real
    # The function goes on from it, so it must not be rounded.
    own = SINGLE if graph.arrays[array].single else DOUBLE
    return own, own


def _call_for_each_lane(
    graph: Graph,
    cases: Cases,
    inputs: list[Strided],
    outputs: list[Strided],
    watched: list[Contents],
) -> None:
    """Write a loop over the lanes, with a call for one of them."""
    code = current()
    for index in code.chunks(cases.size, 1, unroll=policy.FEW_LANES):
        lane = index if isinstance(index, int) else Register(Number(index, INT))
        own_inputs = _in_lane(lane, inputs, cases.inputs)
        own_outputs = _in_lane(lane, outputs, cases.outputs)
        if code.width > 1:
            _call_side_by_side(graph, own_inputs, own_outputs, watched)
        else:
            KernelCall(graph, Cases.one(graph), own_inputs, own_outputs, watched)


def _in_lane(lane: int | Register, arrays: list[Strided], flags: Sequence[bool]) -> list[Strided]:
    """View one lane of the arrays that are flagged as having lanes."""
    pairs = zip(arrays, flags, strict=True)
    return [array.window(0, lane, 1) if has_lanes else array for array, has_lanes in pairs]


def _call_side_by_side(
    graph: Graph, inputs: list[Strided], outputs: list[Strided], watched: list[Contents]
) -> None:
    """Write a call whose cases are the members."""
    code = current()
    differs = tuple(array.width > 1 for array in inputs)
    if _has_own_tables(graph, differs):
        raise OneAtATime
    if not graph.traps:
        cases = Cases(code.width, differs, (True,) * len(outputs))
        KernelCall(graph, cases, inputs, outputs, watched)
        return
    # A member that has not come this way must spring no trap, so the program tests them.
    sprung = allocate((len(graph.traps),), DOUBLE)
    cases = Cases(code.width, differs, (True,) * (len(outputs) + 1))
    with_traps = _with_traps_as_output(graph)
    KernelCall(with_traps, cases, inputs, [*outputs, sprung], [*watched, sprung.contents])
    with code.branch(number(namespace.any(abs(sprung) > 0)).number):
        runtime.write_stop(code, runtime.Stop.TRAP)


def _has_own_tables(graph: Graph, differs: tuple[bool, ...]) -> bool:
    """Tell whether a graph looks up or searches in a table that differs between the members."""
    tables = [block.table for block in graph.blocks if block.table]
    if not tables:
        return False
    is_wide = graph.reached_from_inputs(differs)
    return any(any(is_wide[i] for i in table) for table in tables)


def _with_traps_as_output(graph: Graph) -> Graph:
    """Return the graph that has no traps, and gives their conditions as a last output."""
    if "traps" not in graph.derived:
        untrapped = graph.extended()
        untrapped.outputs = [*graph.outputs, graph.traps]
        graph.derived["traps"] = untrapped
    return graph.derived["traps"]


def _with_outputs(graph: Graph, outputs: tuple[Ids, ...]) -> Graph:
    """Return the graph that gives other numbers as its outputs."""
    if outputs == tuple(map(compact, graph.outputs)):
        return graph
    key = "outputs", outputs
    if key not in graph.derived:
        changed = graph.extended()
        changed.outputs = list(outputs)
        changed.traps = graph.traps
        graph.derived[key] = changed
    return graph.derived[key]
