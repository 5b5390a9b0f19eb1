"""The switches in a function of a time and a state, and the same function with them held.

A switch is a whole number that a comparison, a rounding or a search makes of something that varies
smoothly. While all are held the function is smooth, and each has margins that are positive for as
long as its held value is the right one.
"""

from collections.abc import Callable
from functools import reduce
from itertools import chain
from typing import NamedTuple

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import ONE, ZERO, Block, Graph
from rkadjoint_native._graph.rules import PARTIALS, Entries

SLIGHT = 1e-36
"""Gives a margin of zero the sign of its comparison, and is not lost in single precision."""
FAR = 1e30
"""A margin that is not a finite number never closes."""

_COMPARISONS = ("less", "less_equal")
_KINKS = ("maximum", "minimum", "absolute")
_BOUNDS: dict[str, Callable[[Entries], tuple[Entries, Entries]]] = {
    "floor": lambda n: (n, n + 1),
    "ceil": lambda n: (n - 1, n),
    "rint": lambda n: (n - 0.5, n + 0.5),
    "trunc": lambda n: (n - (n <= 0), n + (n >= 0)),
}
"""What rounds to `n`."""


class Held(NamedTuple):
    """Each graph takes the held values before the inputs of the original. `choose` takes a mark for
    each margin between the two."""

    size: int
    conditions: int
    value: Graph
    margins: Graph
    choose: Graph


def held(graph: Graph, of_state: bool) -> Held | None:
    """Of a graph whose first two inputs are the time and the state."""
    if (key := ("held", of_state)) not in graph.derived:
        switches = _switches(graph, policy.MOST_ON_THE_STATE * of_state)
        graph.derived[key] = _held(graph, switches) if switches else None
    return graph.derived[key]


def _switches(graph: Graph, most_on_state: int) -> dict[int, int]:
    """How many margins each has, by its id. One behind `stop_gradient` must add no derivative."""
    needed = graph.needed_for(graph.outputs[0], not_through=("stop_gradient",))
    on_state = graph.reached_from(graph.inputs[1])
    smooth, found = set(chain(*graph.inputs[:2])), {}
    for block in graph.blocks:
        passes = block.op in ("dot", "take") or any(PARTIALS.get(block.op, ()))
        count = 1 if block.op in (*_COMPARISONS, *_KINKS) else 0
        if block.op in (*_BOUNDS, "fmod") or (
            block.op == "search" and len(block.table) <= policy.MOST_KNOTS
        ):
            count = 2
        for entry, i in enumerate(block.ids if block.operands else ()):
            operands = () if block.op == "take" else block.reads(entry)[block.op == "select" :]
            reads = chain(operands, block.table)
            if needed[i] and not smooth.isdisjoint(reads):
                smooth.update([i] * passes)
                found.update({i: count} if count else {})
    if sum(on_state[i] for i in found) > most_on_state or len(found) > policy.MOST_SWITCHES:
        found = {i: count for i, count in found.items() if not on_state[i]}
    return found if len(found) <= policy.MOST_SWITCHES else {}


def _held(graph: Graph, switches: dict[int, int]) -> Held:
    fixed, choosing = _Holder(graph, switches, False), _Holder(graph, switches, True)
    value, margins, choose = fixed.new, fixed.new.extended(), choosing.new
    value.outputs = [[fixed.names[i] for i in graph.outputs[0]]]
    value.traps = [fixed.names[i] for i in graph.traps]
    margins.outputs, choose.outputs = [fixed.margins], [choosing.chosen]
    return Held(1 + len(switches), len(fixed.margins), value, margins, choose)


class _Holder:
    """Copies a graph. If it `chooses`, the marked switches and those after them are let go."""

    def __init__(self, graph: Graph, switches: dict[int, int], chooses: bool) -> None:
        self.new = new = Graph()
        on, *values = new.apply("stop_gradient", new.input(1 + len(switches)))
        marks = iter(new.input(sum(switches.values())) if chooses else ())
        self.names, self.margins, self.chosen = [ZERO] * graph.count, list[int](), [on]
        self._on, self._values = self._of(on), iter(values)
        self._upstream: dict[int, frozenset[int]] = {}
        """The marks of the switches that each number depends on."""
        for ids in graph.inputs:
            for old, i in zip(ids, new.input(len(ids)), strict=True):
                self.names[old] = i
        for block in graph.blocks:
            if block.op != "input":
                self.names[block.first : block.first + block.size] = new.copy(block, self.names)
            for entry, i in enumerate(block.ids if block.operands else ()):
                sources = (
                    self._upstream.get(j, ()) for j in chain(block.reads(entry), block.table)
                )
                own = [next(marks) for _ in range(switches.get(i, 0) * chooses)]
                if upstream := chooses and frozenset(chain(own, *sources)):
                    self._upstream[i] = upstream
                if i in switches:
                    self.names[i] = self._switch(block, entry).ids[0]

    def _of(self, i: int) -> Entries:
        return Entries(self.new, [i])

    def _switch(self, block: Block, entry: int) -> Entries:
        i, op = block.first + entry, block.op
        free, (a, *rest) = (
            self._of(self.names[i]),
            [self._of(self.names[j]) for j in block.reads(entry)],
        )
        b = rest[0] if rest else self._of(ZERO)
        if op in _COMPARISONS:
            return self._hold(i, free, lambda n: [(2 * n - 1) * (b - a)])
        if op in _KINKS:
            is_less = self._hold(i, a < b, lambda n: [(2 * n - 1) * (b - a)])
            pair = {"maximum": (b, a), "minimum": (a, b), "absolute": (-a, a)}[op]
            # A tie keeps the derivative that the frameworks give it.
            return _select((a < b) + (b < a), _select(is_less, *pair), free)
        if op == "search":
            table = tuple(self.names[j] for j in block.table)

            def knot(n: Entries) -> Entries:
                return Entries(self.new, self.new.apply("take", n.ids, detail=table))

            return self._hold(
                i,
                free,
                lambda n: [
                    _select(n > 0, a - knot(n - 1), FAR),
                    _select(n < len(table), knot(n) - a, FAR),
                ],
            )
        x = a / b if op == "fmod" else a
        bounds = _BOUNDS["trunc" if op == "fmod" else op]
        n = self._hold(
            i,
            x.operate("trunc", x) if op == "fmod" else free,
            lambda n: [x - bounds(n)[0], bounds(n)[1] - x],
        )
        return a - n * b if op == "fmod" else n

    def _hold(self, i: int, free: Entries, margins: Callable[[Entries], list[Entries]]) -> Entries:
        marks = [self._of(mark) != 0 for mark in sorted(self._upstream.get(i, ()))]
        holds = reduce(lambda holds, mark: _select(mark, 0, holds), marks, self._on)
        value = _select(holds, self._of(next(self._values)), free)
        slight = _select(value == free, SLIGHT, -SLIGHT)
        for margin in margins(value):
            self.margins += _select(
                self._on * (abs(margin) < FAR), margin + slight, self._of(ONE)
            ).ids
        self.chosen += _select(abs(value) < FAR, value, 0).ids
        return value


def _select(condition: Entries, if_true: Entries | float, if_false: Entries | float) -> Entries:
    return condition.operate("select", condition, if_true, if_false)
