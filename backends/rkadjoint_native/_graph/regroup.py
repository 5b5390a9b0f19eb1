"""Rolling up a graph that was written entry by entry, as by a Python loop, into few large blocks.

A small block is straight-line code, and is differentiated by itself. A large one is a loop, whose
positions are computed where they are regular and are looked up in tables where they are not.

1. A chain of additions, such as `dy[a] -= rate` leaves behind, becomes one sum.
2. Each operation gets a *level*, which is above those of all that it reads.
3. The like operations of a level become one block.

No operation is changed, and the terms of a sum keep their order.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from itertools import chain
from typing import NamedTuple

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import ONE, ZERO, Block, Graph, Ids
from rkadjoint_native._graph.rules import PARTIALS

_WHOLE = "whole"
"""The operation of a node that stands for a whole block."""


class _Computation(NamedTuple):
    """One result of a small block, or else a whole block.

    Attributes:
        op: Its operation, or `_WHOLE`.
        ids: Those of its results.
        reads: The ids that it reads. A sum has the first factors, and then the second ones.
        block: The block that it comes from.
    """

    op: str
    ids: Ids
    reads: Ids
    block: Block


def regrouped(graph: Graph) -> Graph:
    """The same function, with one block for each group of like operations."""
    graph = _with_minus_one(graph)
    nodes = _with_sums(list(_nodes_of(graph)), graph)
    by_level: dict[int, list[_Computation]] = defaultdict(list)
    for node, level in zip(nodes, _levels(nodes, graph.count), strict=True):
        by_level[level].append(node)

    writer = _GroupWriter(graph)
    for level in sorted(by_level):
        for group in writer.groups(by_level[level]):
            writer.add(group)
    return writer.finished()


def _with_minus_one(graph: Graph) -> Graph:
    """A copy of a graph that has the literal -1, by which a sum takes a term away."""
    copy = graph.extended()
    copy.literal(-1.0)
    copy.outputs = graph.outputs
    copy.traps = graph.traps
    return copy


def _nodes_of(graph: Graph) -> Iterator[_Computation]:
    """The nodes that the outputs and traps need, each after those that it reads."""
    needed = graph.needed_for(chain(graph.traps, *graph.outputs))
    for block in graph.blocks:
        if not block.operands or 1 not in needed[block.span]:
            continue
        is_known = block.op in PARTIALS or block.op in ("dot", "take", "search")
        if is_known and len(block.operands[0]) <= policy.LARGEST_REGROUPED:
            for entry, i in enumerate(block.ids):
                if needed[i]:
                    yield _Computation(block.op, (i,), block.reads(entry), block)
        else:
            yield _Computation(_WHOLE, block.ids, list(chain(*block.operands)), block)


# Sums


def _with_sums(nodes: list[_Computation], graph: Graph) -> list[_Computation]:
    """Replace each long chain of additions and subtractions by one sum.

    A chain goes on through a running total that nothing else reads.
    """
    tables = {id(node.block.table): node.block.table for node in nodes}
    readers = Counter(chain.from_iterable(node.reads for node in nodes))
    readers.update(chain(graph.traps, *graph.outputs, *tables.values()))
    minus_one = graph.literal(-1.0)

    chains: dict[int, _Chain] = {}

    def open_length(i: int) -> int:
        return len(chains[i].terms) if i in chains and readers[i] == 1 else 0

    for node in nodes:
        if node.op not in ("add", "subtract"):
            continue
        total, term = node.reads
        if node.op == "add" and open_length(term) > open_length(total):
            total, term = term, total
        if open_length(total):
            so_far = chains.pop(total)
            so_far.totals.append(total)
        else:
            so_far = _Chain([total], [ONE], [])
        so_far.terms.append(term)
        so_far.signs.append(ONE if node.op == "add" else minus_one)
        chains[node.ids[0]] = so_far

    sums = {i: found for i, found in chains.items() if len(found.terms) >= policy.SHORTEST_CHAIN}
    dropped = set(chain.from_iterable(found.totals for found in sums.values()))
    kept = []
    for node in nodes:
        i = node.ids[0]
        if i in sums:
            kept.append(node._replace(op="dot", reads=sums[i].terms + sums[i].signs))
        elif i not in dropped:
            kept.append(node)
    return kept


class _Chain(NamedTuple):
    """The ids in a chain of additions: of its terms, of their signs, and of the running totals."""

    terms: list[int]
    signs: list[int]
    totals: list[int]


# Levels


def _levels(nodes: list[_Computation], count: int) -> list[int]:
    """A level for each node: its earliest or its latest, whichever it shares with more of its like.

    What a recurrence reads is then gathered before it, and what reads the recurrence after it.
    """
    sources = _sources(nodes, count)
    earliest: list[int] = []
    for own in sources:
        earliest.append(1 + max(map(earliest.__getitem__, own), default=0))
    latest = [max(earliest, default=0)] * len(nodes)
    for k in reversed(range(len(nodes))):
        for source in sources[k]:
            latest[source] = min(latest[source], latest[k] - 1)

    ops = [node.op for node in nodes]
    early = Counter(zip(earliest, ops, strict=True))
    late = Counter(zip(latest, ops, strict=True))
    is_early = [early[earliest[k], op] >= late[latest[k], op] for k, op in enumerate(ops)]
    for k in reversed(range(len(nodes))):
        if is_early[k]:
            for source in sources[k]:
                is_early[source] = True
    return [earliest[k] if is_early[k] else latest[k] for k in range(len(nodes))]


def _sources(nodes: list[_Computation], count: int) -> list[set[int]]:
    """For each node, the positions of the nodes whose results it reads."""
    nobody = -1
    makers = [nobody] * count
    of_tables: dict[int, set[int]] = {}
    sources = []
    for k, node in enumerate(nodes):
        own = set(map(makers.__getitem__, node.reads))
        table = node.block.table
        if table:
            if node.block.first not in of_tables:
                of_tables[node.block.first] = set(map(makers.__getitem__, table))
            own |= of_tables[node.block.first]
        own.discard(nobody)
        sources.append(own)
        for i in node.ids:
            makers[i] = k
    return sources


# Blocks


class _GroupWriter:
    """The new graph, to which the groups of nodes are added."""

    def __init__(self, graph: Graph) -> None:
        self._old = graph
        self._new = Graph()
        self._names = [ZERO] * graph.count
        """The new id for each old one."""
        self._origins = [0] * graph.count
        """For each old id, a number that is the same for all of one group or one input."""
        for block in graph.blocks:
            if block.op == "input":
                self._name(block.ids, self._new.input(block.size), block.first)
            elif block.op == "literal":
                self._name(block.ids, [self._new.literal(block.detail)], ZERO)

    def _name(self, old: Ids, new: Ids, origin: int) -> None:
        for i, name in zip(old, new, strict=True):
            self._names[i] = name
            self._origins[i] = origin

    def groups(self, nodes: list[_Computation]) -> Iterator[list[_Computation]]:
        """Sort the nodes of one level into groups.

        Those whose operands have the same origins come from one line of a loop. They get a block
        of their own if they are many. The others share one for each operation.
        """
        by_line: dict[Hashable, list[_Computation]] = defaultdict(list)
        for node in nodes:
            if node.op == _WHOLE:
                yield [node]
            else:
                origins = tuple(map(self._origins.__getitem__, node.reads))
                by_line[node.op, node.block.table, origins].append(node)
        others: dict[Hashable, list[_Computation]] = defaultdict(list)
        for line in by_line.values():
            if len(line) >= policy.QUICKER_LOOP and line[0].op != "dot":
                yield line
            else:
                others[line[0].op, line[0].block.table] += line
        yield from others.values()

    def add(self, group: list[_Computation]) -> None:
        """Add one block that computes a group of nodes."""
        new = self._new
        first = group[0]
        if first.op == _WHOLE:
            self._name(first.ids, new.copy(first.block, self._names), first.ids[0])
            return
        rows = [list(map(self._names.__getitem__, node.reads)) for node in group]
        if first.op == "dot":
            ids = new.dot(map(_terms_of, rows))
        else:
            table = tuple(map(self._names.__getitem__, first.block.table))
            ids = new.apply(first.op, *zip(*rows, strict=True), detail=table or None)
        self._name([node.ids[0] for node in group], ids, first.ids[0])

    def finished(self) -> Graph:
        """The new graph, with its outputs and traps."""
        self._new.outputs = [[self._names[i] for i in output] for output in self._old.outputs]
        self._new.traps = [self._names[i] for i in self._old.traps]
        return self._new


def _terms_of(reads: Ids) -> Iterator[tuple[int, int]]:
    """The pairs of factors of a sum, from what its node reads."""
    count = len(reads) // 2
    return zip(reads[:count], reads[count:], strict=True)
