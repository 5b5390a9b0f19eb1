"""The branches of a recorded function, as the core holds and locates them."""

from dataclasses import replace

from rkadjoint.backend import Branches
from rkadjoint_native._function import GraphFunction
from rkadjoint_native._graph.branches import held
from rkadjoint_native._graph.graph import Graph


def branches_of(function: GraphFunction, of_state: bool) -> Branches | None:
    if (graphs := held(function.graph, of_state)) is None:
        return None

    def after(count: int, graph: Graph, shape: tuple[int, ...]) -> GraphFunction:
        positions = (*range(count), *(count + k for k in function.positions))
        return replace(function, graph=graph, positions=positions, shape=shape)

    return Branches(
        graphs.size,
        graphs.conditions,
        after(1, graphs.value, function.shape),
        after(1, graphs.margins, (graphs.conditions,)),
        after(2, graphs.choose, (graphs.size,)),
    )
