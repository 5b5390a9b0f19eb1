"""Forward and reverse mode, from graph to graph.

Both sum products of a partial derivative and a tangent or cotangent. `guards.py` says which of
these may be zero times infinity.
"""

from collections import defaultdict
from collections.abc import Container, Iterator
from itertools import chain, compress
from typing import TypeAlias

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import ONE, ZERO, Block, Graph, Ids
from rkadjoint_native._graph.guards import NEARLY_ZERO, Guards
from rkadjoint_native._graph.rules import PARTIALS, Entries, Partial

_Edge: TypeAlias = tuple[int, int, int]
"""The ids of a result, of an operand, and of the partial derivative of the one by the other."""
_Term: TypeAlias = tuple[int, int]
"""The ids of two factors."""
_Sums: TypeAlias = defaultdict[int, list[_Term]]
"""The terms of the tangent or cotangent of each id."""


def pushforward(graph: Graph, moved: tuple[int, ...]) -> Graph:
    """The graph of the JVP by the inputs at the positions `moved`.

    It takes the inputs and then the tangents of those moved, and gives the output and its tangent.
    """
    key = "pushforward", moved
    if key not in graph.derived:
        graph.derived[key] = _pushforward(graph, moved)
    derivative: Graph = graph.derived[key]
    return derivative


def pullback(graph: Graph, moved: tuple[int, ...]) -> Graph:
    """The graph of the VJP by the inputs at the positions `moved`.

    It takes the inputs and then the cotangent of the output, and gives that of each input moved.
    """
    key = "pullback", moved
    if key not in graph.derived:
        graph.derived[key] = _pullback(graph, moved)
    derivative: Graph = graph.derived[key]
    return derivative


def _pushforward(graph: Graph, moved: tuple[int, ...]) -> Graph:
    new = graph.extended()
    (output,) = graph.outputs
    needed = graph.needed_for(output)
    guards = Guards.forward(graph, _active(graph, moved))

    tangents: dict[int, int] = {}
    for position in moved:
        ids = graph.inputs[position]
        tangents.update(zip(ids, new.input(len(ids)), strict=True))
    for block in graph.blocks:
        results = [i for i in block.ids if needed[i]]
        sums: _Sums = defaultdict(list)
        for edges in _edges(new, block, results, tangents):
            factors = [tangents[operand] for _, operand, _ in edges]
            terms = _terms(new, block, edges, factors, guards)
            _add_terms(new, sums, [result for result, _, _ in edges], terms)
        tangents.update(zip(sums, new.dot(sums.values()), strict=True))

    new.outputs = [output, [tangents.get(i, ZERO) for i in output]]
    new.traps = graph.traps
    return new


def _pullback(graph: Graph, moved: tuple[int, ...]) -> Graph:
    new = graph.extended()
    (output,) = graph.outputs
    marks = _active(graph, moved)
    active = set(compress(range(graph.count), marks))
    guards = Guards.reverse(graph, marks)

    sums: _Sums = defaultdict(list)
    for i, cotangent in zip(output, new.input(len(output)), strict=True):
        sums[i].append((cotangent, ONE))
    for block in reversed(graph.blocks):
        if not block.operands:
            continue
        results = [i for i in block.ids if i in sums and i in active]
        cotangents = dict(zip(results, new.dot(sums[i] for i in results), strict=True))
        for edges in _edges(new, block, results, active):
            factors = [cotangents[result] for result, _, _ in edges]
            terms = _terms(new, block, edges, factors, guards)
            _add_terms(new, sums, [operand for _, operand, _ in edges], terms)

    new.outputs = [new.dot(sums[i] for i in graph.inputs[position]) for position in moved]
    return new


def _active(graph: Graph, moved: tuple[int, ...]) -> bytearray:
    """The marks of the inputs that are moved, and of all that depends on them."""
    return graph.reached_from(chain(*(graph.inputs[position] for position in moved)))


def _terms(
    graph: Graph, block: Block, edges: list[_Edge], factors: Ids, guards: Guards
) -> list[_Term]:
    """Each factor times its edge's partial derivative, as a term of a `dot`."""
    terms = list(zip(factors, _kept_off_zero(graph, block, edges, guards), strict=True))
    guarded = guards.guarded(block, [result for result, _, _ in edges])
    at_risk = [k for k, (_, partial) in enumerate(terms) if partial != ONE and guarded[k]]
    if at_risk:
        left, right = zip(*(terms[k] for k in at_risk), strict=True)
        for k, product in zip(at_risk, graph.apply("multiply_no_nan", left, right), strict=True):
            terms[k] = product, ONE
    return terms


def _kept_off_zero(graph: Graph, block: Block, edges: list[_Edge], guards: Guards) -> Ids:
    """The partials of the edges, with those that may vanish with a root kept off zero."""
    partials = [partial for _, _, partial in edges]
    vanishing = guards.vanishing(block, edges)
    if vanishing:
        offsets = [graph.literal(NEARLY_ZERO)] * len(vanishing)
        moved = graph.apply("add", [partials[k] for k in vanishing], offsets)
        for k, partial in zip(vanishing, moved, strict=True):
            partials[k] = partial
    return partials


def _add_terms(graph: Graph, sums: _Sums, owners: Ids, terms: list[_Term]) -> None:
    """Add each term to the sum of its owner.

    Many terms for one owner are summed by themselves first, so that a matrix product stays one.
    """
    rows: _Sums = defaultdict(list)
    for i, term in zip(owners, terms, strict=True):
        rows[i].append(term)
    if len(terms) > policy.LONG_SUM:
        long = [i for i, row in rows.items() if len(row) > policy.LONG_SUM]
        for i, total in zip(long, graph.dot(rows[i] for i in long), strict=True):
            rows[i] = [(total, ONE)]
    for i, row in rows.items():
        sums[i] += row


def _edges(
    graph: Graph, block: Block, results: Ids, active: Container[int]
) -> Iterator[list[_Edge]]:
    """The edges from some results of a block to the `active` ids, in a list for each operand.

    Their partial derivatives are added to `graph`.
    """
    if block.op == "dot":
        left, right = block.operands
        yield _edges_of_sums(block, results, active, left, right)
        yield _edges_of_sums(block, results, active, right, left)
    elif block.op == "take":
        yield _edges_to_table(graph, block, results, active)
    elif block.op in PARTIALS:
        for operand, rule in zip(block.operands, PARTIALS[block.op], strict=True):
            chosen = [i for i in results if operand[i - block.first] in active]
            if chosen and rule is not None:
                sources = [operand[i - block.first] for i in chosen]
                partials = _partials(graph, block, chosen, rule)
                yield list(zip(chosen, sources, partials, strict=True))


def _edges_of_sums(
    block: Block, results: Ids, active: Container[int], factors: Ids, cofactors: Ids
) -> list[_Edge]:
    """The edges from sums to one factor of each term, whose partial is the other factor."""
    edges: list[_Edge] = []
    for result in results:
        terms = block.terms_of(result - block.first)
        pairs = zip(factors[terms], cofactors[terms], strict=True)
        edges += [(result, factor, cofactor) for factor, cofactor in pairs if factor in active]
    return edges


def _edges_to_table(
    graph: Graph, block: Block, results: Ids, active: Container[int]
) -> list[_Edge]:
    """The edges from look-ups to each entry of their table, whose partial is 1 if it is taken."""
    places = [place for place, i in enumerate(block.table) if i in active]
    pairs = [(result, place) for result in results for place in places]
    indices = [block.operands[0][result - block.first] for result, _ in pairs]
    hits = graph.apply("equal", indices, [graph.literal(place) for _, place in pairs])
    return [(i, block.table[place], hit) for (i, place), hit in zip(pairs, hits, strict=True)]


def _partials(graph: Graph, block: Block, results: Ids, rule: Partial) -> Ids:
    """The ids of one partial derivative of each of these results of an entrywise block."""
    entries = [i - block.first for i in results]
    operands = [Entries(graph, [ids[k] for k in entries]) for ids in block.operands]
    result = Entries(graph, results)
    return result.like(rule(result, *operands))
