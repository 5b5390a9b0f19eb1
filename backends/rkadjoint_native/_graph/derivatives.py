"""Forward and reverse mode, from graph to graph.

Both sum products of a partial derivative and a tangent or cotangent. On the side of a gate that
is not taken, one factor is zero and the other may be NaN, so the product is `multiply_no_nan`.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Sequence
from itertools import chain, compress

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import ONE, ZERO, Block, Graph, Ids
from rkadjoint_native._graph.rules import GATES, PARTIALS, Entries

_Edge = tuple[int, int, int]
"""The ids of a result, of an operand, and of the partial derivative of the one by the other."""
_Sums = defaultdict[int, list[tuple[int, int]]]


def pushforward(graph: Graph, moved: tuple[int, ...]) -> Graph:
    """Takes the inputs and the tangents of those `moved`. Gives the output and its tangent."""
    if ("pushforward", moved) not in graph.derived:
        graph.derived["pushforward", moved] = _pushforward(graph, moved)
    return graph.derived["pushforward", moved]


def pullback(graph: Graph, moved: tuple[int, ...]) -> Graph:
    """Takes the inputs and the cotangent of the output. Gives those of the inputs `moved`."""
    if ("pullback", moved) not in graph.derived:
        graph.derived["pullback", moved] = _pullback(graph, moved)
    return graph.derived["pullback", moved]


def _pushforward(graph: Graph, moved: tuple[int, ...]) -> Graph:
    new, (output,) = graph.extended(), graph.outputs
    dots: dict[int, int] = {}
    for position in moved:
        ids = graph.inputs[position]
        dots.update(zip(ids, new.input(len(ids)), strict=True))
    needed = graph.needed_for(output)
    gated = set(compress(range(graph.count), _after_gates(graph)))
    for block in graph.blocks:
        results = [i for i in block.ids if needed[i]]
        sums: _Sums = defaultdict(list)
        for edges in _edges(new, block, results, dots):
            terms = _products(new, block, edges, [dots[operand] for _, operand, _ in edges], gated)
            _add_terms(new, sums, [result for result, _, _ in edges], terms)
        dots.update(zip(sums, new.dot(sums.values()), strict=True))
    new.outputs, new.traps = [output, [dots.get(i, ZERO) for i in output]], graph.traps
    return new


def _after_gates(graph: Graph) -> bytearray:
    marks = bytearray(graph.count)
    for block in graph.blocks:
        if block.operands:
            own = b"\1" * block.size if block.op in GATES else block.reading(marks)
            marks[block.first : block.first + block.size] = own
    return marks


def _pullback(graph: Graph, moved: tuple[int, ...]) -> Graph:
    new, (output,) = graph.extended(), graph.outputs
    sources = chain(*(graph.inputs[position] for position in moved))
    active = set(compress(range(graph.count), graph.reached_from(sources)))
    certain = graph.needed_for(output, not_through=GATES)
    gated = {i for i in active if not certain[i]}
    sums: _Sums = defaultdict(list)
    for i, bar in zip(output, new.input(len(output)), strict=True):
        sums[i].append((bar, ONE))
    for block in reversed(graph.blocks):
        results = [i for i in block.ids if i in sums and i in active and block.operands]
        bars = dict(zip(results, new.dot(sums[i] for i in results), strict=True))
        for edges in _edges(new, block, results, active):
            terms = _products(new, block, edges, [bars[result] for result, _, _ in edges], gated)
            _add_terms(new, sums, [operand for _, operand, _ in edges], terms)
    new.outputs = [new.dot(sums[i] for i in graph.inputs[position]) for position in moved]
    return new


def _add_terms(graph: Graph, sums: _Sums, owners: Ids, terms: list[tuple[int, int]]) -> None:
    """Many terms from one operand are summed by themselves, so that a matrix product stays one."""
    own = sums if len(terms) <= policy.LONG_SUM else defaultdict(list)
    for i, term in zip(owners, terms, strict=True):
        own[i].append(term)
    if own is not sums:
        long = [i for i, row in own.items() if len(row) > policy.LONG_SUM]
        for i, total in zip(long, graph.dot(own[i] for i in long), strict=True):
            own[i] = [(total, ONE)]
        for i, row in own.items():
            sums[i] += row


def _products(
    graph: Graph, block: Block, edges: list[_Edge], factors: Ids, gated: Container[int]
) -> list[tuple[int, int]]:
    """Each factor and its edge's partial derivative, as a term of a `dot`."""
    terms = [(factor, partial) for factor, (_, _, partial) in zip(factors, edges, strict=True)]
    at_risk = [
        k
        for k, (result, _, partial) in enumerate(edges)
        if partial != ONE and (block.op in GATES or result in gated)
    ]
    if at_risk:
        scaled = graph.apply("multiply_no_nan", *zip(*(terms[k] for k in at_risk), strict=True))
        for k, product in zip(at_risk, scaled, strict=True):
            terms[k] = product, ONE
    return terms


def _edges(
    graph: Graph, block: Block, results: Ids, active: Container[int]
) -> Iterator[list[_Edge]]:
    """From the `results` of a block to each operand that is `active`. Adds partials to `graph`."""
    if block.op == "dot":
        spans = [(i, slice(*block.detail[i - block.first : i - block.first + 2])) for i in results]
        for own, other in (block.operands, block.operands[::-1]):
            yield [
                (result, operand, partial)
                for result, span in spans
                for operand, partial in zip(own[span], other[span], strict=True)
                if operand in active
            ]
    elif block.op == "take":
        places = [place for place, i in enumerate(block.table) if i in active]
        pairs = [(result, place) for result in results for place in places]
        indices = [block.operands[0][result - block.first] for result, _ in pairs]
        hits = graph.apply("equal", indices, [graph.literal(place) for _, place in pairs])
        yield [(i, block.table[place], hit) for (i, place), hit in zip(pairs, hits, strict=True)]
    elif block.op in PARTIALS:
        for operand, partial in zip(block.operands, PARTIALS[block.op], strict=True):
            chosen = [i for i in results if operand[i - block.first] in active]
            if chosen and partial:
                sources = [operand[i - block.first] for i in chosen]
                partials = _partial(graph, block, chosen, partial)
                yield list(zip(chosen, sources, partials, strict=True))


def _partial(graph: Graph, block: Block, results: Ids, rule: Callable[..., Entries]) -> Ids:
    operands: Sequence[Ids] = [[ids[i - block.first] for i in results] for ids in block.operands]
    result = Entries(graph, results)
    return result.like(rule(result, *(Entries(graph, ids) for ids in operands)))
