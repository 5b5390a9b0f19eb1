"""Which products of a derivative may be zero times infinity, and what they then come to.

A derivative sums products of a partial derivative and a tangent or cotangent. A *guarded* product
is `multiply_no_nan`, which is zero if either factor is. That costs a little, so it is used only
where one factor can be infinite or NaN although the function's own value is finite:

    beside a gate       `where(x > 0, log(x), 0)`, on the side that is not taken
    after an overflow   `1 / (1 + exp(x))`, where the exponential is infinite
    around a root       `v * sqrt(v * v)`, whose root has an infinite slope at zero

Zero is right where the zero factor does not come from the root itself. In `sqrt(k) ** 2` it does,
and the derivative at 0 is 1. So a partial derivative that may vanish with a root is kept just off
zero. The product then stays infinite, and the core warns of it.
"""

from collections.abc import Container, Sequence
from itertools import compress

from rkadjoint_native import policy
from rkadjoint_native._graph.graph import Block, Graph, Ids
from rkadjoint_native._graph.rules import GATES, OVERFLOWS, ROOTS, SATURATIONS, VANISHING

NEARLY_ZERO = 1e-150
"""What is added to a partial derivative to keep it off zero. Its square is not zero either."""
NEARLY_ZERO_IN_SINGLE = 1e-18
"""What stands for it in an array in single precision."""

_POLYNOMIAL = ("add", "subtract", "multiply", "negative", "dot")


class Guards:
    """The results of a graph whose products need care, in one of the two modes."""

    def __init__(self, graph: Graph, active: bytearray, gated: Container[int]) -> None:
        """`active` marks the ids that have a derivative, and `gated` holds those beside a gate."""
        self._gated = gated
        self._arrays = graph.arrays
        roots = [x for x in graph.blocks if x.op in ROOTS and any(active[x.span])]
        self._has_roots = bool(roots) and not _are_in_polynomials(graph, roots)
        self._after_roots = _after(graph, ROOTS) if self._has_roots else bytearray()
        self._overflowing = _overflowing(graph)

    @staticmethod
    def forward(graph: Graph, active: bytearray) -> "Guards":
        """The guards for tangents, in which a gate puts at risk all that comes after it."""
        after_gates = _after(graph, GATES)
        return Guards(graph, active, set(compress(range(graph.count), after_gates)))

    @staticmethod
    def reverse(graph: Graph, active: bytearray) -> "Guards":
        """The guards for cotangents, in which a gate puts at risk all that only it reads."""
        surely_used = graph.needed_for(graph.outputs[0], not_through=GATES)
        gated = {i for i in compress(range(graph.count), active) if not surely_used[i]}
        return Guards(graph, active, gated)

    def guarded(self, block: Block, results: Ids) -> list[bool]:
        """Whether the products through each of these results of a block are guarded."""
        # An infinite slope at one stage of a step reaches every product at the other stages.
        if block.op in GATES or (self._has_roots and not _is_many_long_sums(block)):
            return [True] * len(results)
        # An array is computed whole, though some of its entries may go unused.
        arrays = () if block.op == "product" else self._arrays
        return [i in self._gated or i in self._overflowing or i in arrays for i in results]

    def vanishing(self, block: Block, edges: Sequence[tuple[int, int, int]]) -> list[int]:
        """The places of the edges of a block whose partial derivative may vanish with a root.

        An edge is the ids of a result, of an operand, and of the partial derivative.
        """
        if not self._has_roots or block.op not in VANISHING or _is_many_long_sums(block):
            return []
        marks = self._after_roots
        # The partial of a product is its other factor. Any other is new, and follows its operand.
        return [
            k
            for k, (_, operand, partial) in enumerate(edges)
            if marks[operand] and (partial >= len(marks) or marks[partial])
        ]


def _are_in_polynomials(graph: Graph, roots: Sequence[Block]) -> bool:
    """Whether the blocks are only whole powers in polynomials, where nothing can be infinite."""
    literals = (block for block in graph.blocks if block.op == "literal")
    whole = {x.first for x in literals if x.detail >= 1 and x.detail.is_integer()}
    if not all(x.op == "power" and whole.issuperset(x.operands[1]) for x in roots):
        return False
    others = [x for x in graph.blocks if x.operands and x.op not in (*_POLYNOMIAL, "power")]
    ids = [i for block in others for i in block.ids]
    before = graph.needed_for(ids)
    after = graph.reached_from(ids)
    return not any(any(before[x.span]) or any(after[x.span]) for x in roots)


def _after(graph: Graph, operations: Container[str]) -> bytearray:
    """The marks of the results of those operations, and of all that depends on one."""
    marks = bytearray(graph.count)
    for block in graph.blocks:
        if block.op in operations:
            marks[block.span] = b"\1" * block.size
        elif block.operands:
            marks[block.span] = block.reading(marks)
    return marks


def _overflowing(graph: Graph) -> set[int]:
    """The ids on the way from an operation that may overflow to one that is finite at infinity.

    The way does not lead through another of the latter, nor through a matrix product.
    """
    if not any(block.op in OVERFLOWS for block in graph.blocks):
        return set()
    may_be_infinite = bytearray(graph.count)
    ends: list[int] = []
    for block in graph.blocks:
        if block.op in SATURATIONS:
            arguments = block.operands[SATURATIONS[block.op]]
            ends += compress(block.ids, map(may_be_infinite.__getitem__, arguments))
        if block.op in OVERFLOWS:
            may_be_infinite[block.span] = b"\1" * block.size
        elif block.operands and block.op not in SATURATIONS and not _mixes_many(block):
            may_be_infinite[block.span] = block.reading(may_be_infinite)
    needed = graph.needed_for(ends)
    on_the_way = [i for i in compress(range(graph.count), may_be_infinite) if needed[i]]
    return {*on_the_way, *ends}


def _mixes_many(block: Block) -> bool:
    """Whether a block is the product with a matrix, be that dense or sparse."""
    return block.detail.is_matrix_product if block.op == "product" else _is_many_long_sums(block)


def _is_many_long_sums(block: Block) -> bool:
    """Whether a block is several long sums, other than of squares, which a guard would slow."""
    if block.op != "dot" or block.size == 1:
        return False
    left, right = block.operands
    return len(left) > policy.LONG_SUM * block.size and left != right
