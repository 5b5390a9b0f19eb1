"""The values of a graph along a short line across one switch, and whether they jump on it.

Only the neighbourhood of the switch is evaluated. One or more of its numbers, the *pivots*, are
moved across the switch. Any other number that is not a constant is *free*: it gets an arbitrary
value, so what holds here holds for every state and every parameter. For the same reason another
switch on a free number is not decided, but replaced by an arbitrary smooth function.

A value has the shape `(5, points, 4)`, or one that broadcasts to it. The first axis runs along
the line, as `OFFSETS` says; the second over the places where the switch can be crossed; the third
over trials with different free values.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import compress
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy
from numpy.typing import NDArray

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import Block, Graph, IdArray, id_array
from rkadjoint_native._special import SPECIAL_SLOPES

Values: TypeAlias = NDArray[np.float64]

OFFSETS = np.array([-1e4, -1.0, 0.0, 1.0, 1e4]).reshape(-1, 1, 1)
"""The distances from the switch at which the graph is evaluated, in units of a small step."""
FAR_BELOW, BELOW, CENTRE, ABOVE, FAR_ABOVE = range(len(OFFSETS))

ROUNDING = 1e-14
"""The relative gap that may be rounding alone."""
SHRINKING = 0.1
"""A continuous function changes less, between the near points, than this share of its change from
there to the far points. So does a cube root."""

_TRIALS = 4
_TINY = 1e-12
"""The size of the free values in the second trial, where they cannot swamp a small constant."""

_NOT_FOLLOWED = ("pack", "unpack", "factorise", "solve")
"""The operations that mean nothing for an array of which one id stands for any entry."""

_UNDECIDED = frozenset(
    {"less", "less_equal", "equal", "not_equal", "maximum", "minimum", "search"}
    | {"floor", "ceil", "trunc", "rint", "fmod"}
)
"""The operations whose branch an arbitrary value must not choose."""


def _in_scipy(op: str, *operands: Values) -> Values:
    return getattr(scipy.special, op)(*operands)


_FORMULAS: dict[str, Callable[..., Values]] = {
    "stop_gradient": lambda a: a,
    "to_single": lambda a: a,
    "multiply_no_nan": lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),
    "select": lambda c, a, b: np.asarray(np.where(c != 0, a, b)),
    "erf": np.vectorize(math.erf),
    "erfc": np.vectorize(math.erfc),
    **{op: partial(_in_scipy, op) for op in SPECIAL_SLOPES},
}
"""The entrywise operations that NumPy does not have under their name."""


class LineValues(NamedTuple):
    """The values of one id, and whether they depend on a free number."""

    values: Values
    is_free: bool


class Wiring:
    """What each id of a graph is computed from, and what is computed from it.

    Attributes:
        readers: The ids that read each id on the way to the output.
        exposed: The marks of the ids that reach the output in a way that is not followed.
    """

    def __init__(self, graph: Graph) -> None:
        self._blocks = graph.blocks
        self._owners = np.repeat(np.arange(len(graph.blocks)), [b.size for b in graph.blocks])
        self.readers: dict[int, list[int]] = defaultdict(list)
        self.exposed = np.zeros(graph.count, bool)
        self.exposed[list(graph.outputs[0])] = True
        needed = graph.needed_for(graph.outputs[0])
        for block in graph.blocks:
            if not block.operands or 1 not in needed[block.span]:
                continue
            if block.op in _NOT_FOLLOWED:
                self.exposed[id_array(block.reads(0))] = True
            else:
                self.exposed[list(block.table)] = True
                for i in compress(block.ids, needed[block.span]):
                    self._add_reader(block, i)

    def _add_reader(self, block: Block, i: int) -> None:
        sources = block.reads(i - block.first)
        if _is_long_sum(block, sources):
            self.exposed[list(sources)] = True
            return
        for source in sources:
            self.readers[source].append(i)

    def block(self, i: int) -> Block:
        """The block that computes an id."""
        block: Block = self._blocks[self._owners[i]]
        return block

    def sources(self, i: int) -> Sequence[int]:
        """The ids that an id is computed from. An input, a literal or a long sum has none."""
        block = self.block(i)
        if block.op in _NOT_FOLLOWED:
            return ()
        sources = block.reads(i - block.first)
        return () if _is_long_sum(block, sources) else sources


class Constants:
    """The ids of a graph whose values are known: its literals, and its last input.

    Attributes:
        known: The marks of those ids.
        values: The value of each id, where it is known.
        used: The marks of the ids whose value has been asked for.
    """

    def __init__(self, graph: Graph, numbers: Sequence[float]) -> None:
        self.known = np.zeros(graph.count, bool)
        self.values = np.zeros(graph.count)
        self.used = np.zeros(graph.count, bool)
        for block in graph.blocks:
            if block.op == "literal":
                self.known[block.first] = True
                self.values[block.first] = block.detail
        if len(numbers):
            first = graph.inputs[-1][0]
            self.number_span = slice(first, first + len(numbers))
        else:
            self.number_span = slice(0)
        self.known[self.number_span] = True
        self.values[self.number_span] = numbers

    def read(self, ids: IdArray | int) -> Values:
        """The values of known ids."""
        self.used[ids] = True
        return np.asarray(self.values[ids])


class LineAcross:
    """An evaluation of a graph in which the `pivots` have the values given."""

    def __init__(
        self, wiring: Wiring, constants: Constants, pivots: Mapping[int, LineValues]
    ) -> None:
        self._wiring = wiring
        self._constants = constants
        self._found = dict(pivots)

    def value(self, i: int, depth: int = 0) -> LineValues:
        """The value of an id. One that lies too deep behind the one asked for is free."""
        if i not in self._found:
            self._found[i] = self._computed(i, depth)
        return self._found[i]

    def _computed(self, i: int, depth: int) -> LineValues:
        if self._constants.known[i]:
            return LineValues(self._constants.read(i).reshape(1, 1, 1), False)
        sources = self._wiring.sources(i)
        if not sources or depth >= policy.DEEPEST_EVALUATED:
            return LineValues(free_values(i), True)

        block = self._wiring.block(i)
        operands = [self.value(source, depth + 1) for source in sources]
        values = [operand.values for operand in operands]
        is_free = any(operand.is_free for operand in operands)
        if block.table:
            return self._looked_up(i, block, operands[0], depth)
        if block.op == "dot":
            half = len(values) // 2
            return LineValues(
                np.asarray(sum(map(np.multiply, values[:half], values[half:]))), is_free
            )
        if block.op == "select" and operands[0].is_free:
            share, a, b = values
            return LineValues(share * a + (1 - share) * b, True)

        formula = _FORMULAS.get(block.op, getattr(np, block.op, None))
        if formula is None:
            return _arbitrary(i, values)
        result = np.asarray(formula(*values), np.float64)
        if is_free and block.op == "absolute" and not _has_both_signs(values[0]):
            return _arbitrary(i, values)
        if not is_free or block.op not in _UNDECIDED:
            return LineValues(result, is_free)
        if block.op in ("less", "less_equal") and _flips(result):
            return LineValues(result, False)
        if block.op in ("equal", "not_equal") and sources[0] == sources[1]:
            return LineValues(result, False)
        return _arbitrary(i, values)

    def _looked_up(self, i: int, block: Block, key: LineValues, depth: int) -> LineValues:
        """The value of a `take` or a `search`."""
        table = np.array(block.table)
        is_known = self._constants.known[table]
        if key.is_free or (block.op == "search" and not is_known.all()):
            return _arbitrary(i, [key.values])
        if block.op == "search":
            places = np.searchsorted(self._constants.read(table), key.values, "right")
            return LineValues(places.astype(np.float64), False)
        places = np.clip(np.nan_to_num(key.values), 0, len(table) - 1).astype(np.int64)
        ids = table[places]
        if is_known.all():
            return LineValues(self._constants.read(ids), False)
        values = np.where(self._constants.known[ids], self._constants.read(ids), free_values(ids))
        if len(table) <= policy.LONGEST_EVALUATED:
            for entry in np.unique(ids).tolist():
                values = np.where(ids == entry, self.value(entry, depth + 1).values, values)
        return LineValues(values, True)

    def crosses(self, switch: int) -> bool:
        """Whether the line does cross a switch. One that was left undecided only seems to move."""
        value = self.value(switch)
        is_undecided = value.is_free and self._wiring.block(switch).op in _UNDECIDED
        return not is_undecided and _flips(value.values)

    def reaches_output(self, switch: int, jumps: Callable[[LineValues], bool]) -> bool:
        """Whether the jump of a switch may reach the output. `jumps` tells if a value has one."""
        pending = [switch]
        seen = {switch}
        while pending:
            i = heapq.heappop(pending)
            if i != switch and not jumps(self.value(i)):
                continue
            if self._wiring.exposed[i] or len(seen) > policy.MOST_FOLLOWED:
                return True
            for reader in self._wiring.readers.get(i, ()):
                if reader not in seen:
                    seen.add(reader)
                    heapq.heappush(pending, reader)
        return False

    def meets_at_centre(self, test: Callable[[Values], NDArray[np.bool]]) -> bool:
        """Whether some value that was evaluated passes a test on the switch, but not beside it."""
        for values, _ in self._found.values():
            if len(values) > 1:
                passes = test(values[..., 0])
                if (passes[CENTRE] & ~(passes[BELOW] & passes[ABOVE])).any():
                    return True
        return False


def _flips(values: Values) -> bool:
    """Whether a switch changes among the inner points, at each place in the first trial."""
    if len(values) == 1:
        return False
    below, centre, above = values[BELOW:FAR_ABOVE, :, 0]
    return bool(((below != centre) | (centre != above)).all())


def _has_both_signs(values: Values) -> bool:
    """Whether a value is positive at some point of the first trial, and negative at another."""
    first_trial = values[..., 0]
    return bool((first_trial > 0).any() and (first_trial < 0).any())


def jumps_across(value: LineValues) -> bool:
    """Whether a value differs between the two sides of the switch, or on it.

    The pivot may rest on the switch, as `max(x, 0)` does at zero. A 0/0 there does not count.
    """
    is_defined = len(value.values) > 1 and np.isfinite(value.values[CENTRE, :, 0]).all()
    return jumps_at_centre(value) if is_defined else _has_gap(value, BELOW, ABOVE)


def jumps_at_centre(value: LineValues) -> bool:
    """Whether a value on the switch differs from its limit from either side."""
    return _has_gap(value, BELOW, CENTRE) or _has_gap(value, CENTRE, ABOVE)


def _has_gap(value: LineValues, first: int, second: int) -> bool:
    """Whether the gap between two of the inner points is more than continuity explains."""
    x = value.values
    if len(x) == 1:
        return False
    gap = np.abs(x[first] - x[second])
    change = np.abs(x[FAR_BELOW] - x[BELOW]) + np.abs(x[FAR_ABOVE] - x[ABOVE])
    # Beside a free number, which may in truth be tiny, no gap is negligible.
    negligible = ROUNDING if value.is_free else policy.NEGLIGIBLE_JUMP
    allowed = SHRINKING * change + negligible * np.abs(x[first])
    # The later trials may leave the function's domain. The first must show that there is no gap.
    return bool((gap > allowed).any() or not np.isfinite(gap[:, 0] + allowed[:, 0]).all())


def free_values(ids: IdArray | int) -> Values:
    """Arbitrary values that depend on the id alone: near 1, tiny, near -1, and of either sign."""
    seeds = np.reshape(ids, np.shape(ids) or (1, 1, 1)) * _TRIALS + np.arange(_TRIALS)
    waves = np.sin(np.square(seeds + 0.5))
    return np.array([1, _TINY, -1, 0]) + np.array([0.4, 0.4 * _TINY, 0.4, 2]) * waves


def _arbitrary(i: int, operands: Sequence[Values]) -> LineValues:
    """An arbitrary smooth function of the operands, which hides no jump in any of them."""
    values = free_values(i)
    for position, operand in enumerate(operands):
        values = values + 0.1 * np.arcsinh(operand) / np.sqrt(2 + position)
    return LineValues(values, True)


def _is_long_sum(block: Block, sources: Sequence[int]) -> bool:
    return block.op == "dot" and len(sources) > 2 * policy.LONG_SUM
