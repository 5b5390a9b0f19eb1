"""The branches of a recorded function, as the core holds and locates them."""

from collections.abc import Callable
from dataclasses import replace

from rkadjoint.backend import Array, Branches
from rkadjoint_native._function import GraphFunction
from rkadjoint_native._graph.branches import held_graphs
from rkadjoint_native._graph.graph import Graph
from rkadjoint_native._graph.located import located_in
from rkadjoint_native._program.terms import TapedArray, as_doubles, call, trace


def branches_of(function: GraphFunction, of_state: bool) -> Branches | None:
    """The branches of a function of a time and a state, or None if it has none to locate."""
    located = located_in(function.graph, function.numbers, of_state)
    if located is None:
        return None
    graphs = held_graphs(function.graph, located)
    count = len(located.searched)
    timed = len(graphs.timed_margins.outputs[0])

    def after_held(graph: Graph, shape: tuple[int, ...]) -> GraphFunction:
        positions = (0, *(1 + k for k in function.positions))
        return replace(function, graph=graph, positions=positions, shape=shape)

    def choose(held: Array, which: Array, *arguments: Array) -> Array:
        inputs = [arguments[k] for k in function.positions]
        numbers = as_doubles(arguments[-1])
        return call(graphs.choose, [held, *inputs, numbers, which], [(1 + count,)])[0]

    return Branches(
        size=1 + count,
        conditions=count,
        value=after_held(graphs.value, function.shape),
        margins=after_held(graphs.margins, (count,)),
        choose=choose,
        timed=timed,
        timed_margins=after_held(graphs.timed_margins, (timed,)),
        kinks=graphs.kinks,
        may_slide=graphs.may_slide,
        key=located,
    )


def fused(function: Callable[..., Array], leading: int) -> Callable[..., Array]:
    """A function as one kernel of its `leading` arguments. The others may be of any dtype."""

    def call_as_one(*arguments: Array) -> Array:
        if any(isinstance(x, TapedArray) for x in arguments):
            return function(*arguments)
        rest = arguments[leading:]
        graph, inputs, shape = trace(lambda *first: function(*first, *rest), arguments[:leading])
        return call(graph, inputs, [shape])[0]

    return call_as_one
