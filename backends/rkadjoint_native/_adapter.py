"""The adapter that the core sees while it is traced into a program.

Its derivatives are those of graphs: it turns a function into a graph, derives another from that,
and writes a call of its kernel.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rkadjoint.backend import Adapter, Array, Arrays, Buffer, Loops, Pullback, Scalar
from rkadjoint_native._graph.activations import halves
from rkadjoint_native._graph.derivatives import pullback, pushforward
from rkadjoint_native._graph.graph import Graph
from rkadjoint_native._kernels.kernel import Cases
from rkadjoint_native._loops import NativeLoops
from rkadjoint_native._program import namespace, terms
from rkadjoint_native._program.code import current
from rkadjoint_native._program.extents import known
from rkadjoint_native._program.terms import TapedArray, call, is_any_taped, trace
from rkadjoint_native._program.values import Value


@dataclass(frozen=True)
class _GraphPullback:
    """A VJP, as a `graph` whose inputs are the function's, the cotangent, and any activations."""

    graph: Graph
    inputs: list[Array]
    shapes: list[tuple[int, ...]]
    """The shapes of the primals."""
    activations: Arrays = ()

    def __call__(self, bar: Array) -> Arrays:
        return call(self.graph, [*self.inputs, bar, *self.activations], self.shapes)

    def in_lanes(self, bars: Array) -> Arrays:
        """Pull back cotangents that have a leading axis of lanes, as the results then do."""
        inputs = [*self.inputs, bars, *self.activations]
        inputs_with_lanes = tuple(k == len(self.inputs) for k in range(len(inputs)))
        cases = Cases(known(bars.shape[0]), inputs_with_lanes, (True,) * len(self.shapes))
        return call(self.graph, inputs, self.shapes, cases)


class TracingAdapter(Adapter):
    """The adapter whose arrays are the values of a program."""

    name = "native"
    xp = namespace
    traced_xp = terms.xp

    def owns(self, value: object) -> bool:
        """Tell whether something is an array of a program, or of a function that is being taped."""
        return isinstance(value, Value | TapedArray)

    def to_numpy(self, array: Array) -> None:
        """Return None, since no array has a value yet."""
        return None

    def vjp(self, function: Callable[..., Array], *primals: Array) -> tuple[Array, Pullback]:
        """Return the value of a function, and its pullback, which computes the function again."""
        graph, inputs, shape = trace(function, primals)
        (value,) = call(graph, inputs, [shape])
        pulled = pullback(graph, _positions(primals))
        return value, _GraphPullback(pulled, inputs, [x.shape for x in primals])

    def vjp_to_keep(self, function: Callable[..., Array], *primals: Array) -> tuple[Array, Arrays]:
        """Return the value of a function, and its activations as vectors."""
        graph, inputs, shape = trace(function, primals)
        activations, forward, _ = halves(graph, _positions(primals))
        shapes = [(graph.arrays[i].size,) for i in activations]
        value, *arrays = call(forward, inputs, [shape, *shapes])
        return value, tuple(arrays)

    def kept_pullback(
        self, kept: Arrays, function: Callable[..., Array], *primals: Array
    ) -> Pullback:
        """Return a pullback that reads those activations."""
        graph, inputs, _ = trace(function, primals)
        backward = halves(graph, _positions(primals)).backward
        return _GraphPullback(backward, inputs, [x.shape for x in primals], kept)

    def map_lanes(self, linear: Callable[..., Arrays], *lanes: Array) -> Arrays:
        """Apply a pullback to all lanes in one call."""
        assert isinstance(linear, _GraphPullback)
        return linear.in_lanes(*lanes)

    def jvp(
        self, function: Callable[..., Array], primals: Arrays, tangents: Arrays
    ) -> tuple[Array, Array]:
        """Return the value of a function, and its tangents for a leading axis of lanes."""
        graph, inputs, shape = trace(function, primals)
        pushed = pushforward(graph, _positions(primals))
        inputs_with_lanes = (False,) * len(inputs) + (True,) * len(tangents)
        cases = Cases(known(tangents[0].shape[0]), inputs_with_lanes, (False, True))
        value, tangent = call(pushed, [*inputs, *tangents], [shape, shape], cases)
        return value, tangent

    def vmap(self, function: Callable[..., Array], batched: Arrays, shared: Arrays) -> Array:
        """Apply a function to each row of the `batched` arrays, and stack the results."""
        if is_any_taped([*batched, *shared]):
            return _map_on_the_tape(function, batched, shared)
        loops = self.loops(current().real_dtype, None, True)
        count = batched[0].shape[0]

        def of_row(row: Scalar) -> Array:
            return function(*(array[row, ...] for array in batched), *shared)

        def write_row(row: Scalar, _count: int, results: Buffer) -> Buffer:
            return loops.write(results, row, of_row(row)[None])

        example = loops.shapes_of(lambda: of_row(0))
        results = Buffer(loops.empty((count, *example.shape), example.dtype))
        return loops.each_block(0, count, write_row, results).content

    def loops(self, dtype: Any, device: Any, compile: bool) -> Loops:
        """Return the loops for states of that dtype."""
        return NativeLoops(self, dtype, None)


def _positions(primals: Arrays) -> tuple[int, ...]:
    """The positions of the primals among the inputs of their function's graph."""
    return tuple(range(len(primals)))


def _map_on_the_tape(function: Callable[..., Array], batched: Arrays, shared: Arrays) -> Array:
    """Trace a function for one row, and call its graph with a case for each."""
    first_rows = tuple(array[0, ...] for array in batched)
    graph, inputs, shape = trace(lambda *rows: function(*rows, *shared), first_rows)
    closed_over = inputs[len(batched) :]
    inputs_with_rows = (True,) * len(batched) + (False,) * len(closed_over)
    cases = Cases(known(batched[0].shape[0]), inputs_with_rows, (True,))
    (result,) = call(graph, [*batched, *closed_over], [shape], cases)
    return result


ADAPTER = TracingAdapter()
