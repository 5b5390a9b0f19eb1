"""The adapter that the core sees while it is traced."""

from collections.abc import Callable
from typing import Any

from rkadjoint.backend import Adapter, Array, Arrays, Buffer, Loops, Pullback
from rkadjoint_native._graph.derivatives import pullback, pushforward
from rkadjoint_native._kernels.kernel import Lanes
from rkadjoint_native._program import namespace, terms
from rkadjoint_native._program.code import current
from rkadjoint_native._program.loops import NativeLoops
from rkadjoint_native._program.terms import Term, Traced, call, trace
from rkadjoint_native._program.values import Value


class _Pullback:
    def __init__(self, traced: Traced, count: int) -> None:
        self.graph, self.inputs = pullback(traced.graph, tuple(range(count))), traced.inputs
        self.shapes = [x.shape for x in traced.inputs[:count]]

    def __call__(self, bar: Array, lanes: Lanes | None = None) -> Arrays:
        return call(self.graph, [*self.inputs, bar], self.shapes, lanes)

    def in_lanes(self, bars: Array) -> Arrays:
        flags = (*[False] * len(self.inputs), True)
        return self(bars, Lanes(bars.shape[0], flags, (True,) * len(self.shapes)))


class TracingAdapter(Adapter):
    name = "native"
    xp = namespace
    traced_xp = terms.xp

    def owns(self, value: object) -> bool:
        return isinstance(value, Value | Term)

    def to_numpy(self, array: Array) -> None:
        return None

    def vjp(self, function: Callable[..., Array], *primals: Array) -> tuple[Array, Pullback]:
        traced = trace(function, primals)
        return call(traced.graph, traced.inputs, [traced.shape])[0], _Pullback(traced, len(primals))

    def map_lanes(self, linear: Callable[..., Arrays], *lanes: Array) -> Arrays:
        assert isinstance(linear, _Pullback)
        return linear.in_lanes(*lanes)

    def jvp(
        self, function: Callable[..., Array], primals: Arrays, tangents: Arrays
    ) -> tuple[Array, Array]:
        graph, inputs, shape = trace(function, primals)
        flags = (*[False] * len(inputs), *[True] * len(tangents))
        value, tangent = call(
            pushforward(graph, tuple(range(len(primals)))),
            [*inputs, *tangents],
            [shape, shape],
            Lanes(tangents[0].shape[0], flags, (False, True)),
        )
        return value, tangent

    def vmap(self, function: Callable[..., Array], batched: Arrays, shared: Arrays) -> Array:
        count = batched[0].shape[0]
        if any(isinstance(x, Term) for x in (*batched, *shared)):
            firsts = tuple(x[0, ...] for x in batched)
            graph, inputs, shape = trace(lambda *member: function(*member, *shared), firsts)
            flags = tuple(k < len(batched) for k in range(len(inputs)))
            return call(
                graph, [*batched, *inputs[len(batched) :]], [shape], Lanes(count, flags, (True,))
            )[0]
        loops = self.loops(current().real_dtype, None, True)

        def member(k: Any) -> Array:
            return function(*(x[k, ...] for x in batched), *shared)

        like = loops.shapes_of(lambda: member(0))
        results = Buffer(loops.empty((count, *like.shape), like.dtype))
        return loops.each_block(
            0, count, lambda k, _, results: loops.write(results, k, member(k)[None]), results
        ).content

    def loops(self, dtype: Any, device: Any, compile: bool) -> Loops:
        return NativeLoops(self, dtype, None)


ADAPTER = TracingAdapter()
