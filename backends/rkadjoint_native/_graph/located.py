"""Which switches of a graph are located, and which of those are affine in the time.

Every jump is located. So is every kink, unless there are so many that most steps would hold one.
"""

from collections.abc import Sequence
from enum import IntEnum
from itertools import chain, compress
from typing import NamedTuple

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import ZERO, Block, Graph
from rkadjoint_native._graph.jumps import SWITCHING, is_guard, jumps_among
from rkadjoint_native._graph.rules import PARTIALS

KINKS = frozenset({"maximum", "minimum", "absolute"})
"""The operations that are continuous, but whose slope is not."""
EQUALITIES = frozenset({"equal", "not_equal"})

_SWITCHES = SWITCHING | KINKS
_FLAT = frozenset(op for op, partials in PARTIALS.items() if not any(partials)) | {"search"}
"""The operations whose derivative is zero."""
_LINEAR = frozenset({"add", "subtract", "negative"})
_PRODUCTS = frozenset({"multiply", "multiply_no_nan"})
_ROOTS = frozenset({"sqrt", "cbrt", "power"})
_KEEP_ZEROS = _PRODUCTS | KINKS | {"divide", "negative", "select"}
"""The operations whose result may be zero just because an operand is."""
_OPERATIONS = frozenset({*PARTIALS, "dot", "take", "search"})
_NOT_EXTREMA = tuple(_OPERATIONS - {"maximum", "minimum"})
_NOT_FACTORS = (*(_OPERATIONS - _KEEP_ZEROS), "product", "solve")


class Degree(IntEnum):
    """How a number depends on the time and the state, between two switches in time."""

    CONSTANT = 0
    AFFINE = 1
    """It is affine in the time, and does not depend on the state."""
    GENERAL = 2


class Located(NamedTuple):
    """The switches of a graph that are located, as ids in ascending order."""

    searched: tuple[int, ...]
    """Those that a root finder must look for."""
    timed: tuple[int, ...]
    """Those that are affine in the time, so that their next time can be computed."""
    kinks: frozenset[int]
    """Those, of both sorts, at which the output is sure to be continuous."""


class _Survey(NamedTuple):
    """What the structure of a graph tells of its switches, whatever its numbers are."""

    switches: list[int]
    doubtful: list[int]
    """Those that may be jumps."""
    selecting: list[int]
    """The maxima and minima that are tested for equality, as by `argmax`. They are jumps."""
    tested: set[int]
    """The kinks that a test reads. It may flip with them, as `max(x, 0) > 0` does."""
    degrees: bytearray
    on_state: bytearray
    in_network: bytearray
    """The marks of what depends on the product of a matrix with something that varies."""
    under_root: bytearray
    """The marks of the factors of what a root or a power is taken of."""
    absolute_under: dict[int, list[int]]
    """For a comparison, those of its operands that are absolute values."""
    has_cusp: bool


def located_in(graph: Graph, numbers: Sequence[float], of_state: bool) -> Located | None:
    """The located switches of a graph whose first inputs are the time and the state, if any.

    `numbers` are the values of its last input. Those on the state count only with `of_state`.
    """
    survey = _survey(graph)
    if survey is None:
        return None
    jumps = {*jumps_among(graph, survey.doubtful, numbers), *survey.selecting}
    # At the edge of a guard the derivative of a 0/0 is all rounding, so no step may land there.
    guards = [i for i in survey.doubtful if i not in jumps and is_guard(graph, i, numbers)]
    skipped = {*guards, *chain(*(survey.absolute_under.get(i, ()) for i in guards))}
    kinks = [i for i in survey.switches if i not in jumps and i not in skipped]
    # Beyond its switch, the held branch of `sqrt(max(y, 0))` is not defined.
    # On the switch its slope is infinite, so a stage that landed there would spoil the derivatives.
    at_roots = _at_roots(graph, survey.under_root, numbers)
    skipped |= {i for i in kinks if survey.on_state[i] and (survey.under_root[i] or i in at_roots)}
    skipped |= _too_many(graph, [i for i in kinks if i not in skipped], survey)
    if not of_state:
        skipped |= {i for i in survey.switches if survey.on_state[i]}

    switches = [i for i in survey.switches if i not in skipped]
    if not switches:
        return None
    degrees = survey.degrees
    if any(degrees[i] != Degree.GENERAL for i in skipped):
        degrees = _degrees(graph, set(switches))
    return Located(
        searched=tuple(i for i in switches if degrees[i] == Degree.GENERAL),
        timed=tuple(i for i in switches if degrees[i] != Degree.GENERAL),
        kinks=frozenset(kinks) - skipped - survey.tested,
    )


def locates_in_arrays(graph: Graph, numbers: Sequence[float]) -> bool:
    """Whether a switch that should be located is in an array, where it has no id of its own."""
    located = located_in(graph, numbers, of_state=True) if graph.arrays else None
    if located is None:
        return False
    return not graph.arrays.keys().isdisjoint(located.searched + located.timed)


def has_cusp(graph: Graph) -> bool:
    """Whether a switch on the state lies at the foot of a root, as in `sqrt(max(y, 0))`."""
    survey = _survey(graph)
    return survey is not None and survey.has_cusp


def may_slide(graph: Graph, located: Located) -> bool:
    """Whether the state could slide along a jump, if the graph's output is its slope.

    That takes a jump whose place depends on a component whose slope jumps.
    """
    jumps = [i for i in located.searched if i not in located.kinks]
    state = graph.inputs[1]
    slopes = graph.outputs[0]
    if not jumps or len(jumps) > policy.MOST_SLIDING or len(slopes) != len(state):
        return False
    jumping = graph.reached_from(jumps)
    steered = graph.reached_from(compress(state, (jumping[i] for i in slopes)))
    return any(steered[i] for i in jumps)


def _at_roots(graph: Graph, under_root: bytearray, numbers: Sequence[float]) -> set[int]:
    """The comparisons that switch just where something under a root is zero."""
    if 1 not in under_root:
        return set()
    zeros = [ZERO, *(i for i, value in zip(graph.inputs[-1], numbers, strict=False) if value == 0)]
    sides = {
        frozenset((i, zero)) for i in compress(range(graph.count), under_root) for zero in zeros
    }
    for block in graph.blocks:
        if block.op == "subtract":
            pairs = zip(*block.operands, strict=True)
            sides.update(map(frozenset, compress(pairs, under_root[block.span])))
    found: set[int] = set()
    for block in graph.blocks:
        if block.op in ("less", "less_equal"):
            pairs = zip(*block.operands, strict=True)
            found.update(compress(block.ids, (frozenset(pair) in sides for pair in pairs)))
    return found


def _too_many(graph: Graph, kinks: list[int], survey: _Survey) -> set[int]:
    """The kinks that are stepped over, because there would be one in most steps."""

    def count(ids: set[int]) -> int:
        return sum(graph.arrays[i].size if i in graph.arrays else 1 for i in ids)

    in_network = {i for i in kinks if survey.in_network[i]}
    skipped = in_network if count(in_network) > policy.MOST_NETWORK_KINKS else set()
    on_state = {i for i in kinks if survey.on_state[i]} - skipped
    return skipped | on_state if count(on_state) > policy.MOST_KINKS else skipped


def _survey(graph: Graph) -> _Survey | None:
    """The survey of a graph, which is made once; or None if the graph has no switches."""
    if "survey" not in graph.derived:
        has_any = any(block.op in _SWITCHES for block in graph.blocks)
        graph.derived["survey"] = _make_survey(graph) if has_any else None
    return graph.derived["survey"]


def _make_survey(graph: Graph) -> _Survey | None:
    # A switch behind `stop_gradient` must add no derivative.
    needed = graph.needed_for(graph.outputs[0], not_through=("stop_gradient",))
    smooth = bytearray(graph.count)
    for i in chain(*graph.inputs[:2]):
        smooth[i] = True
    switches: list[int] = []
    doubtful: list[int] = []
    products: list[int] = []
    bases: list[int] = []
    equated: list[int] = []
    absolutes: set[int] = set()
    absolute_under: dict[int, list[int]] = {}
    for block in graph.blocks:
        if not block.operands:
            continue
        reading = _reads_smooth(block, smooth)
        if block.op not in _FLAT:
            smooth[block.span] = reading
        if _is_layer(block):
            products += compress(block.ids, reading)
        if block.op in EQUALITIES:
            pairs = compress(zip(*block.operands, strict=True), needed[block.span])
            equated += chain(*(pair for pair in pairs if pair[0] != pair[1]))
        if block.op in _ROOTS:
            bases += block.operands[0]
        if block.op not in _SWITCHES:
            continue
        found = [i for i in compress(block.ids, reading) if needed[i]]
        switches += found
        if block.op == "absolute":
            absolutes.update(found)
        elif block.op in SWITCHING:
            doubtful += found
            for i in found:
                absolute_under[i] = [j for j in block.reads(i - block.first) if j in absolutes]
    if not switches:
        return None
    kinks = set(switches).difference(doubtful)
    in_equality = graph.needed_for(equated, not_through=_NOT_EXTREMA)
    is_tested = graph.needed_for(chain(equated, doubtful))
    on_state = graph.reached_from(graph.inputs[1])
    under_root = graph.needed_for(bases, not_through=_NOT_FACTORS)
    at_roots = _at_roots(graph, under_root, ())
    return _Survey(
        switches,
        doubtful,
        [i for i in kinks if in_equality[i]],
        {i for i in kinks if is_tested[i]},
        _degrees(graph, set(switches)),
        on_state,
        graph.reached_from(products),
        under_root,
        absolute_under,
        any(on_state[i] and (under_root[i] or i in at_roots) for i in switches),
    )


def _is_layer(block: Block) -> bool:
    """Whether a block is so many sums that it may be the layer of a network."""
    if block.op == "product":
        return block.detail.rank > 1 and block.detail.size >= policy.NARROWEST_LAYER
    return block.op == "dot" and block.size >= policy.NARROWEST_LAYER


def _reads_smooth(block: Block, smooth: bytearray) -> bytes:
    """The marks of a block's results that read something which varies smoothly.

    The condition of a `select` and the index of a `take` do not count.
    """
    if any(smooth[i] for i in block.table):
        return b"\1" * block.size
    if block.op == "take":
        return bytes(block.size)
    if block.op == "select":
        block = block._replace(operands=block.operands[1:])
    return block.reading(smooth)


def _degrees(graph: Graph, held: set[int]) -> bytearray:
    """The `Degree` of each id, while the timed ones of the `held` switches stay as they are."""
    on_time = graph.reached_from(graph.inputs[0])
    on_state = graph.reached_from(graph.inputs[1])
    degrees = on_state.replace(b"\1", bytes([Degree.GENERAL]))
    for i in graph.inputs[0]:
        degrees[i] = Degree.AFFINE
    for block in graph.blocks:
        if not block.operands or 1 not in on_time[block.span]:
            continue
        if block.op == "unpack" and degrees[block.first] == Degree.GENERAL:
            continue
        table_varies = any(degrees[i] for i in block.table)
        for i in compress(block.ids, on_time[block.span]):
            if on_state[i] or table_varies:
                degrees[i] = Degree.GENERAL
            else:
                operands = [degrees[j] for j in block.reads(i - block.first)]
                degrees[i] = min(_degree(block.op, operands, i in held), Degree.GENERAL)
    return degrees


def _degree(op: str, operands: list[int], is_held: bool) -> int:
    """The degree of one result from those of its operands. It may exceed `Degree.GENERAL`."""
    highest = max(operands)
    if highest != Degree.AFFINE or op in _LINEAR:
        return highest
    if op in _PRODUCTS:
        return sum(operands)
    if op == "dot":
        terms = len(operands) // 2
        return max(map(sum, zip(operands[:terms], operands[terms:], strict=True)))
    if op == "select":
        return Degree.GENERAL if operands[0] else Degree.AFFINE
    if op == "divide" or (op == "fmod" and is_held):
        return Degree.GENERAL if operands[1] else Degree.AFFINE
    if op in KINKS and is_held:
        return Degree.AFFINE
    # Two affine functions are equal always, or else at one instant at most.
    if op in EQUALITIES or (is_held and op != "arctan2"):
        return Degree.CONSTANT
    return Degree.GENERAL
