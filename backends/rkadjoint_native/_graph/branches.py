"""A function of a time and a state with its branches held, as `Branches` describes it.

Behind each switch is a whole number, which a comparison, a rounding or a search makes of something
that varies smoothly. While all are held the function is smooth. Each has *margins*, which are
positive for as long as its held number is the right one.

The number of a searched switch is an input. That of a timed switch is worked out from a reference
time, so that any count of them takes no room in the state.
"""

from collections.abc import Callable, Sequence
from itertools import chain, compress
from math import pi
from typing import NamedTuple

from rkadjoint_native._graph.graph import ZERO, Block, Graph, Ids
from rkadjoint_native._graph.jumps import ORDERINGS
from rkadjoint_native._graph.located import EQUALITIES, KINKS, Located, may_slide
from rkadjoint_native._graph.rules import Entries

SLIGHT = 1e-36
"""What gives a margin of zero the sign of its comparison. It is not lost in single precision."""
FAR = 1e30
"""The size from which a margin counts as not finite, and so as one that never closes."""

_ROUNDINGS: dict[str, Callable[[Entries], tuple[Entries, Entries]]] = {
    "floor": lambda n: (n, n + 1),
    "ceil": lambda n: (n - 1, n),
    "rint": lambda n: (n - 0.5, n + 0.5),
    "trunc": lambda n: (n - (n <= 0), n + (n >= 0)),
}
"""The ends of the interval that each rounds to `n`."""
_TWO_SIDED = frozenset({*_ROUNDINGS, "fmod", "search"})
"""The operations whose number is right on an interval with two ends."""


class HeldGraphs(NamedTuple):
    """The graphs behind the functions of a `Branches`.

    Each takes `held` and then the inputs of the original. `choose` takes its marks last.
    """

    value: Graph
    margins: Graph
    timed_margins: Graph
    choose: Graph
    kinks: bytes
    """A byte for each margin and then each timed margin: 1 if the function does not jump there."""
    may_slide: bool


def held_graphs(graph: Graph, located: Located) -> HeldGraphs:
    """The graphs of a function whose `located` switches are held. They are made once."""
    key = "held", located
    if key not in graph.derived:
        graph.derived[key] = _HeldCopy(graph, located).graphs()
    return graph.derived[key]


class _SwitchForm(NamedTuple):
    """Some switches of one block, taken apart."""

    free: Entries
    """The numbers that they would choose by themselves."""
    margins: Callable[[Entries], list[Entries]]
    """One or two margins for each, given the numbers that are held."""
    result: Callable[[Entries], Entries]
    """The block's results, given the numbers that are held."""


def _form(block: Block, ids: Ids, graph: Graph, names: list[int]) -> _SwitchForm:
    """The form of a block's results `ids`, whose plain copies in `graph` have the `names`."""

    def copies(originals: Ids) -> Entries:
        return Entries(graph, [names[i] for i in originals])

    plain = copies(ids)
    operands = [copies([operand[i - block.first] for i in ids]) for operand in block.operands]
    a = operands[0]
    b = operands[1] if len(operands) > 1 else Entries(graph, a.like(0))
    op = block.op

    def margin_of_less(n: Entries) -> list[Entries]:
        return [(2 * n - 1) * (b - a)]

    if op in ORDERINGS:
        return _SwitchForm(plain, margin_of_less, lambda n: n)
    if op in KINKS:
        if_less, if_not = {"maximum": (b, a), "minimum": (a, b), "absolute": (-a, a)}[op]

        def kinked(n: Entries) -> Entries:
            # A tie keeps the derivative that the frameworks give it.
            return _select((a < b) + (b < a), _select(n, if_less, if_not), plain)

        return _SwitchForm(a < b, margin_of_less, kinked)
    if op == "arctan2":
        # The number is 1 below the horizontal axis. The angle goes on through the wrap.
        is_below = plain < 0
        return _SwitchForm(
            is_below,
            lambda n: [(1 - 2 * n) * a],
            lambda n: plain + _select(b < 0, 2 * pi * (is_below - n), 0),
        )
    if op == "search":
        table = tuple(copies(block.table).ids)
        return _SwitchForm(plain, lambda n: _margins_in_table(a, n, table), lambda n: n)
    if op == "fmod":
        turns = a.operate("trunc", a / b)
        return _SwitchForm(turns, lambda n: _margins_of_turns(a, b, n), lambda n: a - n * b)
    return _SwitchForm(plain, lambda n: _margins_of_rounding(op, a, n), lambda n: n)


def _margins_of_rounding(op: str, x: Entries, n: Entries) -> list[Entries]:
    low, high = _ROUNDINGS[op](n)
    return [x - low, high - x]


def _margins_of_turns(x: Entries, period: Entries, n: Entries) -> list[Entries]:
    """The margins of `trunc(x / period)`, without the rounding of that quotient."""
    low, high = _ROUNDINGS["trunc"](n)
    sign = _select(period < 0, -1, 1)
    return [sign * (x - low * period), sign * (high * period - x)]


def _margins_in_table(x: Entries, n: Entries, table: Ids) -> list[Entries]:
    """The distances from `x` to the knots around it, or 1 beyond the first or the last."""

    def knot(index: Entries) -> Entries:
        return Entries(x.graph, x.graph.apply("take", index.ids, detail=table))

    return [_select(n > 0, x - knot(n - 1), 1), _select(n < len(table), knot(n) - x, 1)]


def _select(condition: Entries, if_true: Entries | float, if_false: Entries | float) -> Entries:
    return condition.operate("select", condition, if_true, if_false)


class _HeldCopy:
    """A copy of a graph with its located switches held.

    What leads to a timed switch is copied twice more, for the two reference times. A list of
    *names* has the id in the copy for each id of the original.
    """

    def __init__(self, original: Graph, located: Located) -> None:
        self.original = original
        self.located = located
        self.graph = Graph()
        self.slots = {i: slot for slot, i in enumerate(located.searched)}
        """The place of each searched switch among the held numbers."""
        self.timed_slots = self._timed_slots()
        """The places of each timed switch's margins among all such."""
        self.leads_to_timed = original.needed_for(located.timed)
        timed_count = sum(map(len, self.timed_slots.values()))
        self.margins = [ZERO] * len(self.slots)
        self.timed_margins = [ZERO] * timed_count

        clock_size = 2 + timed_count if timed_count else 0
        inputs = self.graph.input(1 + len(self.slots) + clock_size)
        held = self.graph.apply("stop_gradient", inputs)
        self.is_holding = held[0]
        self.numbers = held[1 : 1 + len(self.slots)]
        clock = held[1 + len(self.slots) :]
        self.reference_times = clock[:2]
        self.has_passed = clock[2:]

        self.names = [ZERO] * original.count
        for ids in original.inputs:
            self._rename(self.names, ids, self.graph.input(len(ids)))
        self.reference_names = [list(self.names) for _ in self.reference_times]
        for names, time in zip(self.reference_names, self.reference_times, strict=True):
            self._rename(names, original.inputs[0], [time])
        for block in original.blocks:
            if block.op != "input":
                self._copy(block)

    def _timed_slots(self) -> dict[int, range]:
        timed = set(self.located.timed)
        slots = {}
        count = 0
        for block in self.original.blocks:
            width = 2 if block.op in _TWO_SIDED else 1
            for i in filter(timed.__contains__, block.ids):
                slots[i] = range(count, count + width)
                count += width
        return slots

    @staticmethod
    def _rename(names: list[int], ids: Ids, new: Ids) -> None:
        for i, name in zip(ids, new, strict=True):
            names[i] = name

    def _entries(self, ids: Ids) -> Entries:
        return Entries(self.graph, ids)

    def _copy(self, block: Block) -> None:
        self.names[block.span] = self.graph.copy(block, self.names)
        leading = list(compress(block.ids, self.leads_to_timed[block.span]))
        if leading:
            for names in self.reference_names:
                names[block.span] = self.graph.copy(block, names)
            if block.op in EQUALITIES:
                # A timed margin must be affine at every time, so it skips the instant of a tie.
                self._rename(self.names, leading, [self.reference_names[-1][i] for i in leading])
        timed = [i for i in leading if i in self.timed_slots]
        if timed:
            self._hold_timed(block, timed)
        searched = [i for i in block.ids if i in self.slots]
        if searched:
            self._hold_searched(block, searched)

    def _hold_timed(self, block: Block, ids: Ids) -> None:
        """Hold switches as they are at the later reference time if they have passed, and else as
        at the earlier."""
        all_names = [*self.reference_names, self.names]
        forms = [_form(block, ids, self.graph, names) for names in all_names]
        earlier, later, present = forms
        places = list(zip(*(self.timed_slots[i] for i in ids), strict=True))
        first, *others = (self._entries([self.has_passed[k] for k in row]) for row in places)
        held = _select(sum(others, first), later.free, earlier.free)
        for row, margin in zip(places, present.margins(held), strict=True):
            self._rename(self.timed_margins, row, margin.ids)
        for names, form in zip(all_names, forms, strict=True):
            self._rename(names, ids, form.result(held).ids)

    def _hold_searched(self, block: Block, ids: Ids) -> None:
        form = _form(block, ids, self.graph, self.names)
        slots = [self.slots[i] for i in ids]
        is_holding = self._entries([self.is_holding] * len(ids))
        held = _select(is_holding, self._entries([self.numbers[k] for k in slots]), form.free)
        # The product of two margins closes at either end, so each switch needs only one.
        margin, *others = form.margins(held)
        for other in others:
            margin = margin * other
        signed = margin + _select(held == form.free, SLIGHT, -SLIGHT)
        self._rename(self.margins, slots, _select(is_holding * (abs(margin) < FAR), signed, 1).ids)
        self._rename(self.names, ids, form.result(held).ids)

    def graphs(self) -> HeldGraphs:
        """The finished graphs."""
        located = self.located
        value = self._with_output([self.names[i] for i in self.original.outputs[0]])
        value.traps = self._traps(value)
        timed = chain(*([i] * len(slots) for i, slots in self.timed_slots.items()))
        return HeldGraphs(
            value=value,
            margins=self._with_output(self.margins),
            timed_margins=self._with_output(self.timed_margins),
            choose=self._choose(),
            kinks=bytes(i in located.kinks for i in chain(located.searched, timed)),
            may_slide=may_slide(self.original, located),
        )

    def _with_output(self, output: Ids) -> Graph:
        graph = self.graph.extended()
        graph.outputs = [output]
        return graph

    def _traps(self, graph: Graph) -> list[int]:
        """The traps, which wait while the reference times differ: one may lie outside the span."""
        traps = Entries(graph, [self.names[i] for i in self.original.traps])
        if not (traps.ids and self.reference_times):
            return list(traps.ids)
        earlier, later = (Entries(graph, [time] * len(traps.ids)) for time in self.reference_times)
        return list(_select(earlier == later, traps, 0).ids)

    def _choose(self) -> Graph:
        """The graph that chooses anew the marked switches, and those whose operands then change."""
        graph = self.graph.extended()
        marks = graph.input(len(self.slots))
        names = list(self.names)
        may_change = self.original.reached_from(self.located.searched)
        chosen = list(self.numbers)
        for block in self.original.blocks:
            changing = list(compress(block.ids, may_change[block.span]))
            if not changing:
                continue
            copies = graph.copy(block, names)
            self._rename(names, changing, [copies[i - block.first] for i in changing])
            ids = [i for i in changing if i in self.slots]
            if not ids:
                continue
            slots = [self.slots[i] for i in ids]
            form = _form(block, ids, graph, names)
            is_let_go = Entries(graph, [marks[k] for k in slots]) != 0
            for operand in block.operands:
                sources = [operand[i - block.first] for i in ids]
                is_let_go = is_let_go + self._differs(graph, names, sources)
            number = _select(is_let_go, form.free, Entries(graph, [self.numbers[k] for k in slots]))
            self._rename(names, ids, form.result(number).ids)
            self._rename(chosen, slots, _select(abs(number) < FAR, number, 0).ids)
        graph.outputs = [[self.is_holding, *chosen]]
        return graph

    def _differs(self, graph: Graph, names: list[int], ids: Sequence[int]) -> Entries:
        """Whether each of `ids` has another value under the `names` than in the first copy."""
        new = Entries(graph, [names[i] for i in ids])
        old = Entries(graph, [self.names[i] for i in ids])
        return Entries(graph, [ZERO] * len(ids)) if new.ids == old.ids else new != old
