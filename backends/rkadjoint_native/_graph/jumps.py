"""Telling the switches at which a function jumps from those at which it only has a kink.

A switch is a kink if the function can be shown to be continuous across it, whatever the state and
the parameters are. All others count as jumps. To show it, some number behind the switch is solved
for the value at which the switch flips, and `crossing.py` follows the flip towards the output.

A *guard* replaces a 0/0 by its limit, in a narrow band: `1 if abs(x) < 1e-9 else x / expm1(x)`.
Rounding swamps the edge of the band, so the function is compared across the whole of it instead.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, compress

import numpy as np

from rkadjoint.backend import Discontinuity
from rkadjoint_native import policy
from rkadjoint_native._graph.crossing import (
    OFFSETS,
    Constants,
    LineAcross,
    LineValues,
    Values,
    Wiring,
    free_values,
    jumps_across,
    jumps_at_centre,
)
from rkadjoint_native._graph.graph import ONE, Graph
from rkadjoint_native._graph.rules import PARTIALS

ORDERINGS = ("less", "less_equal")
SWITCHING = frozenset({*ORDERINGS, "floor", "ceil", "trunc", "rint", "fmod", "search", "arctan2"})
"""The operations that are not continuous, apart from the tests for equality."""

_RELATIVE_STEP = 1e-13
"""The distance from a switch to the near points, which is some hundreds of rounding errors."""
_LEAST_STEP = 1e-150
"""That distance at zero. Its square is still a normal number."""
_LEAST_GUARD_STEP = 1e-6
"""The distance from a 0/0 at which rounding has left ten digits."""

_INVERSES: dict[str, Sequence[Callable[..., Values]]] = {
    "add": (lambda z, b: z - b, lambda z, a: z - a),
    "subtract": (lambda z, b: z + b, lambda z, a: a - z),
    "multiply": (lambda z, b: z / b, lambda z, a: z / a),
    "divide": (lambda z, b: z * b, lambda z, a: a / z),
    "negative": (lambda z: -z,),
    "absolute": (lambda z: np.concatenate([z, -z], axis=1),),
}
"""For each operand, the values at which the result is `z`, given the other operand."""


def switches_in(graph: Graph) -> list[int]:
    """The ids at which a function of a time and a state may be discontinuous.

    These are the `SWITCHING` operations on something that varies smoothly with the first two
    inputs. One behind `stop_gradient` is left out, since it must add no derivative.
    """
    if not any(block.op in SWITCHING for block in graph.blocks):
        return []
    needed = graph.needed_for(graph.outputs[0], not_through=("stop_gradient",))
    smooth = bytearray(graph.count)
    for i in chain(*graph.inputs[:2]):
        smooth[i] = True
    found: list[int] = []
    for block in graph.blocks:
        if not block.operands:
            continue
        if any(smooth[i] for i in block.table):
            reading = b"\1" * block.size
        elif block.op == "take":
            continue
        elif block.op == "select":
            reading = block._replace(operands=block.operands[1:]).reading(smooth)
        else:
            reading = block.reading(smooth)
        if block.op in SWITCHING:
            found += [i for i in compress(block.ids, reading) if needed[i]]
        is_flat = block.op == "search" or not any(PARTIALS.get(block.op, [True]))
        if not is_flat:
            smooth[block.span] = reading
    return found


def jumps_among(graph: Graph, switches: Iterable[int], numbers: Sequence[float]) -> Iterator[int]:
    """Pick the switches at which the output may jump. The rest are kinks.

    The first two inputs of the graph are the time and the state. `numbers` are the values of its
    last input, or empty if all its constants are literals.
    """
    inspection = _inspection(graph, numbers)
    return filter(inspection.is_jump, switches)


def discontinuities_of(graph: Graph, numbers: Sequence[float]) -> dict[int, Discontinuity]:
    """A description of each jump of a function of a time and a state, by the id of its switch."""
    if "switches" not in graph.derived:
        graph.derived["switches"] = switches_in(graph)
    switches = graph.derived["switches"]
    if not switches:
        return {}
    inspection = _inspection(graph, numbers)
    return {switch: inspection.describe(switch) for switch in filter(inspection.is_jump, switches)}


def is_guard(graph: Graph, switch: int, numbers: Sequence[float]) -> bool:
    """Whether a switch is `abs(x) < width`, or the like, and only removes a 0/0."""
    return _inspection(graph, numbers).is_band_guard(switch)


def time_of(graph: Graph, switch: int, numbers: Sequence[float]) -> float | None:
    """The one constant time at which a comparison flips, or None if it has no such time."""
    return _inspection(graph, numbers).time_of(switch)


def _inspection(graph: Graph, numbers: Sequence[float]) -> "_Inspection":
    """The graph's inspection, which is kept for as long as the constants that it read stay."""
    inspection: _Inspection | None = graph.derived.get("inspection")
    if inspection is None or not inspection.holds_for(numbers):
        inspection = graph.derived["inspection"] = _Inspection(graph, numbers)
    return inspection


class _Inspection:
    """The verdicts on the switches of one graph, each reached when it is first asked for."""

    def __init__(self, graph: Graph, numbers: Sequence[float]) -> None:
        self._time = graph.inputs[0]
        self._varying = graph.reached_from(chain(*graph.inputs[:2]))
        self._on_state = graph.reached_from(graph.inputs[1])
        self._wiring = Wiring(graph)
        self._constants = Constants(graph, numbers)
        self._verdicts: dict[int, bool] = {}
        self._times: dict[int, float | None] = {}
        self._jump_count = 0

    def holds_for(self, numbers: Sequence[float]) -> bool:
        """Whether the verdicts so far stand with these numbers, which it then goes on with."""
        constants = self._constants
        used = constants.used[constants.number_span]
        old = constants.values[constants.number_span]
        new = np.asarray(numbers)
        if not np.array_equal(old[used], new[used], equal_nan=True):
            return False
        old[:] = new
        return True

    def is_jump(self, switch: int) -> bool:
        """Whether the output may jump at a switch."""
        if switch not in self._verdicts:
            if self._jump_count >= policy.MOST_INSPECTED and not self._on_state[switch]:
                return True
            with np.errstate(all="ignore"):
                self._verdicts[switch] = not self._is_kink(switch)
            self._jump_count += self._verdicts[switch]
        return self._verdicts[switch]

    def describe(self, jump: int) -> Discontinuity:
        """What is known of a jump. One that counts as such unseen has no known time."""
        if self._on_state[jump] or jump not in self._verdicts:
            return Discontinuity(bool(self._on_state[jump]))
        if jump not in self._times:
            self._times[jump] = self.time_of(jump)
        return Discontinuity(False, self._times[jump])

    def is_band_guard(self, switch: int) -> bool:
        """Whether a switch is a guard whose subject is an absolute value."""
        operations = [self._wiring.block(i).op for i in self._wiring.sources(switch)]
        with np.errstate(all="ignore"):
            return "absolute" in operations and self._is_guard(switch)

    def time_of(self, switch: int) -> float | None:
        """The one constant time at which a comparison flips, if it has one."""
        if self._wiring.block(switch).op not in ORDERINGS:
            return None
        with np.errstate(all="ignore"):
            for pivot, root in self._roots(switch):
                is_fixed = pivot in self._time and not root.is_free and root.values.size == 1
                if is_fixed and self._across(pivot, root).crosses(switch):
                    return float(root.values.item())
        return None

    def _is_kink(self, switch: int) -> bool:
        op = self._wiring.block(switch).op
        if op not in SWITCHING:
            return True
        for crossing in self._crossings(switch):
            if crossing.crosses(switch) and not crossing.reaches_output(switch, jumps_across):
                return True
        return self._is_guard(switch)

    # Ways across a switch

    def _crossings(self, switch: int) -> Iterator[LineAcross]:
        """Ways across a switch, any one of which stands for all. A rounding has none."""
        block = self._wiring.block(switch)
        if block.op in ORDERINGS:
            for pivot, root in self._roots(switch):
                yield self._across(pivot, root)
        elif block.op == "search" and self._constants.known[list(block.table)].all():
            (key,) = self._wiring.sources(switch)
            knots = self._constants.read(np.array(block.table)).reshape(1, -1, 1)
            for pivot, root in self._solutions(key, LineValues(knots, False)):
                yield self._across(pivot, root)
        elif block.op == "arctan2":
            # The angle wraps on the negative half of the horizontal axis.
            rise, run = self._wiring.sources(switch)
            if self._constants.known[run]:
                runs = self._crossing({}).value(run)
            else:
                runs = LineValues(-np.abs(free_values(run)), True)
            rises = LineValues(_RELATIVE_STEP * OFFSETS * (np.abs(runs.values) + _LEAST_STEP), True)
            yield self._crossing({rise: rises, run: runs})

    def _crossing(self, pivots: dict[int, LineValues]) -> LineAcross:
        return LineAcross(self._wiring, self._constants, pivots)

    def _across(self, pivot: int, root: LineValues) -> LineAcross:
        """The crossing in which a pivot moves through its root by as little as can be resolved."""
        step = np.maximum(_RELATIVE_STEP * np.abs(root.values), _LEAST_STEP)
        return self._crossing({pivot: LineValues(root.values + step * OFFSETS, root.is_free)})

    def _roots(self, comparison: int) -> Iterator[tuple[int, LineValues]]:
        """Ids behind a comparison, each with the values at which the operands are equal."""
        left, right = self._wiring.sources(comparison)
        for subject, other in ((left, right), (right, left)):
            if self._varying[subject]:
                yield from self._solutions(subject, self._crossing({}).value(other))

    def _solutions(
        self, i: int, target: LineValues, depth: int = 0
    ) -> Iterator[tuple[int, LineValues]]:
        """The id `i` with its target, and then the ids behind it with the values that give that."""
        yield i, target
        op = self._wiring.block(i).op
        sources = self._wiring.sources(i)
        if op not in _INVERSES or depth >= policy.DEEPEST_SOLVED:
            return
        is_product = op in ("multiply", "divide") and all(self._varying[j] for j in sources)
        if is_product and not target.values.all():
            # It changes sign with either factor, so that neither stands for all its roots.
            return
        for position, source in enumerate(sources):
            if self._varying[source]:
                rest = [*sources[:position], *sources[position + 1 :]]
                others = [self._crossing({}).value(j) for j in rest]
                values = _INVERSES[op][position](target.values, *(other.values for other in others))
                is_free = target.is_free or any(other.is_free for other in others)
                yield from self._solutions(source, LineValues(values, is_free), depth + 1)

    # Guards

    def _is_guard(self, switch: int) -> bool:
        """Whether a switch compares with nearly zero, and only removes a 0/0 that lies there."""
        if self._wiring.block(switch).op not in ORDERINGS:
            return False
        subject, bound = sorted(self._wiring.sources(switch), key=lambda i: -self._varying[i])
        width = self._crossing({}).value(bound)
        if width.is_free or not abs(width.values.item()) <= policy.WIDEST_GUARD:
            return False
        step = max(2 * abs(width.values.item()), _LEAST_GUARD_STEP)
        if self._wiring.block(subject).op == "absolute":
            (subject,) = self._wiring.sources(subject)

        has_pole = False
        for pivot, line in self._solutions(subject, LineValues(step * OFFSETS, False)):
            crossing = self._crossing({pivot: line})
            if self._removes_nan(crossing, switch):
                return True
            has_pole |= crossing.meets_at_centre(np.isinf)
        # `S * I / N if N > 0` has a pole unless all the parts of `N` vanish, as they then must.
        parts = self._summands(subject)
        lines = {i: LineValues(step * OFFSETS * (1 + np.abs(free_values(i))), True) for i in parts}
        return has_pole and self._removes_nan(self._crossing(lines), switch)

    @staticmethod
    def _removes_nan(crossing: LineAcross, switch: int) -> bool:
        """Whether the output is continuous through a point at which the switch hides a NaN."""
        if not jumps_at_centre(crossing.value(switch)):
            return False
        is_continuous = not crossing.reaches_output(switch, jumps_at_centre)
        return is_continuous and crossing.meets_at_centre(np.isnan)

    def _summands(self, i: int) -> list[int]:
        """The ids that add up to `i`, as far as they vary."""
        op = self._wiring.block(i).op
        parts = [part for part in self._wiring.sources(i) if part != ONE]
        if op in ("add", "dot") and parts and all(self._varying[part] for part in parts):
            return [summand for part in parts for summand in self._summands(part)]
        return [i]
