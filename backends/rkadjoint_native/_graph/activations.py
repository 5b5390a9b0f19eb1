"""The activations of a function: the arrays that are dear to compute, and that its VJP reads.

They are the results of matrix products and of elementary functions. Whatever lies between them, as
a bias or a ReLU does, is quicker to compute again than to fetch.
"""

from itertools import chain
from typing import NamedTuple

from rkadjoint_native import policy
from rkadjoint_native._graph.derivatives import pullback
from rkadjoint_native._graph.graph import Block, Graph


class Halves(NamedTuple):
    """A function and its VJP, between which the activations pass.

    Attributes:
        activations: Their ids.
        forward: It takes the function's inputs, and gives its output and then each activation.
        backward: The graph of `pullback`, with a further input for each activation.
    """

    activations: tuple[int, ...]
    forward: Graph
    backward: Graph


def halves(graph: Graph, moved: tuple[int, ...]) -> Halves:
    """The two halves, for the VJP by the inputs at the positions `moved`."""
    key = "halves", moved
    if key not in graph.derived:
        vjp = pullback(graph, moved)
        activations = _activations(graph, vjp)
        forward = graph.extended()
        forward.outputs = [*graph.outputs, *([i] for i in activations)]
        forward.traps = graph.traps
        graph.derived[key] = Halves(activations, forward, vjp.with_given(activations))
    found: Halves = graph.derived[key]
    return found


def _activations(graph: Graph, vjp: Graph) -> tuple[int, ...]:
    """The dear arrays of `graph` that its `vjp` needs, when it is given all the others."""
    dear = [i for i in graph.arrays if _is_dear(graph.block_of(i))]
    if not dear:
        return ()
    is_needed = vjp.with_given(dear).needed_for(chain(*vjp.outputs))
    return tuple(i for i in dear if is_needed[i])


def _is_dear(block: Block) -> bool:
    if block.op == "product":
        return bool(block.detail.rank >= policy.LEAST_KEPT_RANK)
    return block.op in policy.KEPT_FUNCTIONS
