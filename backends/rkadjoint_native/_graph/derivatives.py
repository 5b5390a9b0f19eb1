"""Forward and reverse mode, from graph to graph.

Both sum products of a partial derivative and a tangent or cotangent. `guards.py` says which of
these may be zero times infinity. The derivative of an array is an array, by the same rules.
"""

from collections import defaultdict
from collections.abc import Container, Iterator
from itertools import compress
from typing import TypeAlias

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import ONE, SHAPED, ZERO, Block, Graph, Ids, compact
from rkadjoint_native._graph.guards import NEARLY_ZERO, Guards
from rkadjoint_native._graph.products import LEFT, RIGHT, Axis, Product
from rkadjoint_native._graph.rules import PARTIALS, Entries, Partial
from rkadjoint_native._graph.systems import Systems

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
        if not block.operands or 1 not in needed[block.span]:
            continue
        if block.op in SHAPED:
            _push_through_shaped(new, block, tangents, guards)
            continue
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


def _push_through_shaped(
    graph: Graph, block: Block, tangents: dict[int, int], guards: Guards
) -> None:
    """Add the tangents of one of the `SHAPED` operations."""
    if block.op == "pack":
        (ids,) = block.operands
        if not tangents.keys().isdisjoint(ids):
            moving = [tangents.get(i, ZERO) for i in ids]
            tangents[block.first] = graph.pack(moving, block.detail.single)
    elif block.op == "unpack":
        (array,) = block.reads(0)
        if array in tangents:
            tangents.update(zip(block.ids, graph.unpack(tangents[array], block.size), strict=True))
    elif block.op == "solve":
        _push_through_solve(graph, block, tangents)
    elif block.op == "product":
        terms = []
        for side, operand, cofactor, detail in _sides(graph, block, tangents, guards):
            pair = (tangents[operand], cofactor) if side == LEFT else (cofactor, tangents[operand])
            terms.append((graph.product(detail, *pair), ONE))
        if terms:
            (tangents[block.first],) = graph.dot([terms])


def _push_through_solve(graph: Graph, block: Block, tangents: dict[int, int]) -> None:
    """Add the tangent of the `x` in `A x = b`, which solves `A dx = db - dA x`."""
    matrices, _, right = block.reads(0)
    if matrices not in tangents and right not in tangents:
        return
    change = graph.product(block.detail.product, tangents.get(matrices, ZERO), block.first)
    (side,) = graph.dot([[(tangents.get(right, ZERO), ONE), (change, graph.literal(-1.0))]])
    tangents[block.first] = graph.solve(block.detail, matrices, side)


def _pullback(graph: Graph, moved: tuple[int, ...]) -> Graph:
    new = graph.extended()
    (output,) = graph.outputs
    marks = _active(graph, moved)
    active = set(compress(range(graph.count), marks))
    guards = Guards.reverse(graph, marks)

    sums: _Sums = defaultdict(list)
    # The cotangents of the stretches of inputs that were packed, which stay whole if they can.
    stretches: dict[range, Ids] = {}
    seeds = new.input(len(output))
    array = graph.whole_array(output)
    if array is None:
        _add_each(sums, output, seeds)
    else:
        sums[array].append((new.pack(seeds, graph.arrays[array].single), ONE))

    for block in reversed(graph.blocks):
        if not block.operands or sums.keys().isdisjoint(block.ids):
            continue
        results = [i for i in block.ids if i in sums and i in active]
        cotangents = dict(zip(results, new.dot(sums[i] for i in results), strict=True))
        if cotangents and block.op == "pack":
            (ids,) = block.operands
            numbers = new.unpack(cotangents[block.first], len(ids))
            if isinstance(ids, range) and graph.input_holding(ids) in moved:
                stretches[ids] = numbers
            else:
                _add_each(sums, ids, numbers)
        elif cotangents and block.op in SHAPED:
            _pull_through_shaped(new, block, cotangents, sums, active, guards)
        for edges in _edges(new, block, results, active):
            factors = [cotangents[result] for result, _, _ in edges]
            terms = _summed_for_numbers(new, edges, _terms(new, block, edges, factors, guards))
            _add_terms(new, sums, [operand for _, operand, _ in edges], terms)

    new.outputs = [_input_cotangents(new, graph.inputs[k], sums, stretches) for k in moved]
    return new


def _pull_through_shaped(
    graph: Graph,
    block: Block,
    cotangents: dict[int, int],
    sums: _Sums,
    active: Container[int],
    guards: Guards,
) -> None:
    """Add to the `sums` of what an `unpack`, a `product` or a `solve` reads."""
    if block.op == "unpack":
        (array,) = block.reads(0)
        numbers = [cotangents.get(i, ZERO) for i in block.ids]
        sums[array].append((graph.pack(numbers, graph.arrays[array].single), ONE))
    elif block.op == "solve":
        _pull_through_solve(graph, block, cotangents[block.first], sums, active)
    else:
        for side, operand, cofactor, detail in _sides(graph, block, active, guards):
            term = _of_factor(graph, detail, side, operand, cotangents[block.first], cofactor)
            sums[operand].append((term, ONE))


def _pull_through_solve(
    graph: Graph, block: Block, cotangent: int, sums: _Sums, active: Container[int]
) -> None:
    """Add to the `sums` of `A` and `b` in `A x = b`, by a solve with the transpose of `A`."""
    matrices, _, right = block.reads(0)
    systems: Systems = block.detail
    transposed = systems._replace(is_transposed=not systems.is_transposed)
    solved = graph.solve(transposed, matrices, cotangent)
    if right in active:
        copy = Product((Axis(systems.size, 1, 0, 1),), (0, 0, 0), systems.size, systems.single)
        sums[right].append((_of_factor(graph, copy, LEFT, right, solved, ONE), ONE))
    if matrices in active:
        (negated,) = graph.apply("negative", [solved])
        term = _of_factor(graph, systems.product, LEFT, matrices, negated, block.first)
        sums[matrices].append((term, ONE))


def _of_factor(
    graph: Graph, detail: Product, side: int, factor: int, cotangent: int, cofactor: int
) -> int:
    """The id of the cotangent of one factor of a product, from that of its result."""
    if factor in graph.arrays:
        transposed = detail.transposed(side, graph.arrays[factor].size)
        return graph.product(transposed, cotangent, cofactor)
    total = graph.product(detail.standing_still(side).transposed(side, 1), cotangent, cofactor)
    return graph.unpack(total, 1)[0]


def _sides(
    graph: Graph, block: Block, active: Container[int], guards: Guards
) -> Iterator[tuple[int, int, int, Product]]:
    """Each active factor of a `product`: its side, its id, its partial, and the product's shape."""
    factors = block.reads(0)
    (guarded,) = guards.guarded(block, block.ids)
    for side in (LEFT, RIGHT):
        if factors[side] in active:
            edge = block.first, factors[side], factors[1 - side]
            (partial,) = _kept_off_zero(graph, block, [edge], guards)
            detail = block.detail._replace(guarded=guarded or block.detail.guarded)
            yield side, factors[side], partial, detail


def _summed_for_numbers(graph: Graph, edges: list[_Edge], terms: list[_Term]) -> list[_Term]:
    """The terms of some edges, each summed over the array to which its number was applied."""
    for k, (result, operand, _) in enumerate(edges if graph.arrays else ()):
        if result in graph.arrays and operand not in graph.arrays:
            size, single = graph.arrays[result]
            total = graph.product(Product((Axis(size, 1, 1, 0),), (0, 0, 0), 1, single), *terms[k])
            terms[k] = graph.unpack(total, 1)[0], ONE
    return terms


def _input_cotangents(graph: Graph, ids: Ids, sums: _Sums, stretches: dict[range, Ids]) -> Ids:
    """The cotangents of an input. A stretch that nothing else adds to is taken as it is."""
    whole = []
    end = 0
    for stretch in sorted(stretches, key=lambda stretch: stretch.start):
        if stretch.start in ids:
            if stretch.start < end:
                _add_each(sums, stretch, stretches[stretch])
            else:
                whole.append(stretch)
                end = stretch.stop
    found = [ZERO] * len(ids)
    for stretch in whole:
        if sums.keys().isdisjoint(stretch):
            found[stretch.start - ids[0] : stretch.stop - ids[0]] = stretches[stretch]
        else:
            _add_each(sums, stretch, stretches[stretch])
    summed = list(filter(sums.__contains__, ids))
    for i, total in zip(summed, graph.dot(sums[i] for i in summed), strict=True):
        found[i - ids[0]] = total
    return compact(found)


def _add_each(sums: _Sums, ids: Ids, cotangents: Ids) -> None:
    for i, cotangent in zip(ids, cotangents, strict=True):
        sums[i].append((cotangent, ONE))


def _active(graph: Graph, moved: tuple[int, ...]) -> bytearray:
    """The marks of the inputs that are moved, and of all that depends on them."""
    return graph.reached_from_inputs([k in moved for k in range(len(graph.inputs))])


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

    Many terms for one owner are summed by themselves first, so that their loop is a regular one.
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
