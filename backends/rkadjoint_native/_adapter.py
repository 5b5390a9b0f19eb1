"""The adapter that the core sees while it is traced into a program.

Its derivatives are those of graphs: it turns a function into a graph, derives another from that,
and writes a call of its kernel.
"""

from collections.abc import Callable
from typing import Any

from rkadjoint.backend import Adapter, Array, Arrays, Buffer, Loops, Pullback, Scalar
from rkadjoint_native._graph.derivatives import pullback, pushforward
from rkadjoint_native._kernels.kernel import Cases
from rkadjoint_native._loops import NativeLoops
from rkadjoint_native._program import namespace, terms
from rkadjoint_native._program.code import current
from rkadjoint_native._program.extents import known
from rkadjoint_native._program.terms import TapedArray, TracedGraph, call, is_any_taped, trace
from rkadjoint_native._program.values import Value


class _GraphPullback:
    """The VJP of a traced function at its inputs, for the first `count` of them."""

    def __init__(self, traced: TracedGraph, count: int) -> None:
        self._graph = pullback(traced.graph, tuple(range(count)))
        self._inputs = traced.inputs
        self._shapes = [primal.shape for primal in traced.inputs[:count]]

    def __call__(self, bar: Array) -> Arrays:
        return call(self._graph, [*self._inputs, bar], self._shapes)

    def in_lanes(self, bars: Array) -> Arrays:
        """Pull back cotangents that have a leading axis of lanes, as the results then do."""
        inputs_with_lanes = (False,) * len(self._inputs) + (True,)
        cases = Cases(known(bars.shape[0]), inputs_with_lanes, (True,) * len(self._shapes))
        return call(self._graph, [*self._inputs, bars], self._shapes, cases)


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
        traced = trace(function, primals)
        (value,) = call(traced.graph, traced.inputs, [traced.shape])
        return value, _GraphPullback(traced, len(primals))

    def map_lanes(self, linear: Callable[..., Arrays], *lanes: Array) -> Arrays:
        """Apply a pullback to all lanes in one call."""
        assert isinstance(linear, _GraphPullback)
        return linear.in_lanes(*lanes)

    def jvp(
        self, function: Callable[..., Array], primals: Arrays, tangents: Arrays
    ) -> tuple[Array, Array]:
        """Return the value of a function, and its tangents for a leading axis of lanes."""
        graph, inputs, shape = trace(function, primals)
        pushed = pushforward(graph, tuple(range(len(primals))))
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
