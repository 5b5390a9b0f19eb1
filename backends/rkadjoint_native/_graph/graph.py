"""A function of real numbers, as blocks of like operations.

Every number has an id. A block applies one operation to lists of ids, entry by entry, so the
graph is scalar for its derivatives, while a large block can still be compiled as a loop. A truth
value is the number 0 or 1.
"""

from collections.abc import Hashable, Iterable, Sequence
from itertools import accumulate, chain, compress, pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Ids: TypeAlias = Sequence[int]
IdArray: TypeAlias = NDArray[np.int64]

ZERO, ONE = 0, 1


class Block(NamedTuple):
    """Its results have the ids from `first` on. Most operations are named as in NumPy. The rest:

    input, literal   `detail` is the position of the argument, or the value.
    select(c, a, b)  `a` where `c` is not zero, and else `b`.
    multiply_no_nan  `a * b`, but zero if either is, even beside NaN.
    dot(a, b)        Sums of products. Sum `i` runs from `detail[i]` to `detail[i + 1]`.
    take(i)          Entry `i` of the table whose ids are `detail`.
    search(x)        How many entries of that table, which ascends, are at most `x`.
    """

    op: str
    first: int
    size: int
    operands: tuple[Ids, ...]
    detail: Any

    @property
    def ids(self) -> range:
        return range(self.first, self.first + self.size)

    @property
    def table(self) -> Ids:
        return self.detail if self.op in ("take", "search") else ()

    def reads(self, entry: int) -> Ids:
        """The ids that one result is computed from, beside any table."""
        if self.op != "dot":
            return [operand[entry] for operand in self.operands]
        span = slice(self.detail[entry], self.detail[entry + 1])
        return (*self.operands[0][span], *self.operands[1][span])

    def reading(self, marks: bytearray) -> bytes:
        """Marks the results that read a marked id, beside any table."""
        union = 0
        for operand in self.operands:
            union |= int.from_bytes(bytes(map(marks.__getitem__, operand)))
        found = union.to_bytes(len(self.operands[0]))
        if self.op != "dot":
            return found
        return bytes([found.find(1, *span) >= 0 for span in pairwise(self.detail)])


class Graph:
    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.count = 0
        self.inputs: list[Ids] = []
        self.outputs: list[Ids] = []
        self.traps: list[int] = []
        """Conditions under which the function would do something that was not recorded."""
        self.derived: dict[Hashable, Any] = {}
        """The derivatives and kernels that have been made of it, and are freed with it."""
        self._known: dict[Hashable, Ids] = {}
        self.literal(0.0)
        self.literal(1.0)

    def extended(self) -> "Graph":
        """A copy to build on, with the same ids and inputs, and no outputs yet."""
        graph = Graph()
        graph.blocks, graph.count = list(self.blocks), self.count
        graph.inputs, graph._known = list(self.inputs), dict(self._known)
        return graph

    def _block(self, op: str, size: int, operands: Iterable[Ids], detail: Any = None) -> Ids:
        frozen = tuple(map(tuple, operands))
        key = op, frozen, repr(detail) if op == "literal" else detail
        if key not in self._known and size:
            self.blocks.append(Block(op, self.count, size, frozen, detail))
            self._known[key] = self.blocks[-1].ids
            self.count += size
        return self._known.get(key, ())

    def input(self, size: int) -> Ids:
        self.inputs.append(self._block("input", size, (), len(self.inputs)))
        return self.inputs[-1]

    def literal(self, value: float) -> int:
        return self._block("literal", 1, (), float(value))[0]

    def apply(self, op: str, *operands: Ids, detail: Any = None) -> Ids:
        return self._block(op, len(operands[0]), operands, detail)

    def dot(self, sums: Iterable[Iterable[tuple[int, int]]]) -> Ids:
        """For each list of pairs, the sum of their products."""
        rows = [[pair for pair in row if ZERO not in pair] for row in sums]
        trivial = [_trivial_sum(row) for row in rows]
        rest = [row for row, known in zip(rows, trivial, strict=True) if known is None]
        edges = tuple(accumulate(map(len, rest), initial=0))
        made = iter(self._block("dot", len(rest), zip(*chain(*rest), strict=True), edges))
        return [next(made) if known is None else known for known in trivial]

    def inline(self, inner: "Graph", members: Sequence[Sequence[Ids]]) -> list[list[Ids]]:
        """The outputs of `inner` for each member's inputs. What they share is computed once."""
        names = [[ZERO] * inner.count for _ in members]
        for block in inner.blocks:
            if block.op == "input":
                results = [member[block.detail] for member in members]
            elif block.op == "literal":
                results = [[self.literal(block.detail)]] * len(members)
            else:
                results = self._repeat(block, names)
            for own, ids in zip(names, results, strict=True):
                own[block.first : block.first + block.size] = ids
        self.traps += [own[i] for own in names for i in inner.traps]
        return [[[own[i] for i in output] for output in inner.outputs] for own in names]

    def copy(self, block: Block, names: list[int]) -> Ids:
        """A block of another graph, whose ids have these `names` here."""
        return (
            [self.literal(block.detail)]
            if block.op == "literal"
            else self._repeat(block, [names])[0]
        )

    def _repeat(self, block: Block, names: list[list[int]]) -> list[Ids]:
        """The block for each member, as one block if no table differs between them."""
        cases = [[[own[i] for i in ids] for ids in (*block.operands, block.table)] for own in names]
        *first, table = cases[0]
        if len(cases) > 1 and any(case[-1] != table for case in cases):
            return [self._repeat(block, [own])[0] for own in names]
        distinct = 1 if all(case == cases[0] for case in cases) else len(cases)
        operands = [[i for case in cases[:distinct] for i in case[k]] for k in range(len(first))]
        if block.op == "dot":
            pairs, length = list(zip(*operands, strict=True)), block.detail[-1]
            ids = self.dot(
                pairs[member * length + start : member * length + stop]
                for member in range(distinct)
                for start, stop in pairwise(block.detail)
            )
        else:
            ids = self.apply(block.op, *operands, detail=tuple(table) or None)
        starts = (member % distinct * block.size for member in range(len(cases)))
        return [ids[start : start + block.size] for start in starts]

    def reached_from(self, ids: Iterable[int]) -> bytearray:
        """Marks what depends on `ids`."""
        marks = self._marks(ids)
        for block in self.blocks:
            if any(marks[i] for i in block.table):
                marks[block.first : block.first + block.size] = b"\1" * block.size
            elif block.operands:
                marks[block.first : block.first + block.size] = block.reading(marks)
        return marks

    def reached_from_inputs(self, flags: Sequence[bool]) -> bytearray:
        """Marks what depends on the inputs that are flagged."""
        return self.reached_from(chain(*compress(self.inputs, flags)))

    def needed_for(self, ids: Iterable[int], not_through: Sequence[str] = ()) -> bytearray:
        """Marks what `ids` depend on."""
        marks = self._marks(ids)
        for block in reversed(self.blocks):
            own = marks[block.first : block.first + block.size]
            if block.operands and 1 in own and block.op not in not_through:
                some = map(block.reads, compress(range(block.size), own))
                for i in chain(block.table, *(some if 0 in own else block.operands)):
                    marks[i] = True
        return marks

    def _marks(self, ids: Iterable[int]) -> bytearray:
        marks = bytearray(self.count)
        for i in ids:
            marks[i] = True
        return marks


def _trivial_sum(row: list[tuple[int, int]]) -> int | None:
    if len(row) == 1 and ONE in row[0]:
        return sum(row[0]) - ONE
    return None if row else ZERO
