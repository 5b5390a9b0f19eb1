"""A function of real numbers, as blocks of like operations.

Every number has an id. A block applies one operation to lists of ids, entry by entry, so the
graph is scalar for its derivatives, while a large block can still be compiled as a loop. A truth
value is the number 0 or 1. A set of ids is kept as *marks*: a byte for each id, 1 if it belongs.

An id may also stand for a whole flat *array*, so that a network is a few ids whatever its size. An
entrywise operation on an array gives an array, in which a plain number counts for every entry.
"""

from bisect import bisect_right
from collections.abc import Hashable, Iterable, Sequence
from itertools import accumulate, chain, compress, pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native._graph.products import LEFT, RIGHT, Axis, Product, in_order
from rkadjoint_native._graph.systems import Systems

Ids: TypeAlias = Sequence[int]
IdArray: TypeAlias = NDArray[np.int64]

ZERO = 0
"""The id of the literal 0 in every graph."""
ONE = 1
"""The id of the literal 1 in every graph."""

SHAPED = ("pack", "unpack", "product", "factorise", "solve")
"""The operations that make arrays, take them apart, and move or mix their entries."""


class ArraySize(NamedTuple):
    """How many entries an array has, and whether they are in single precision."""

    size: int
    single: bool


class Block(NamedTuple):
    """One operation, applied `size` times. Its results have the ids from `first` on.

    Each of the `operands` has an id for each result. Most operations are named as in NumPy. These
    are the others:

        input, literal          `detail` is the position of the argument, or the value.
        select(c, a, b)         `a` where `c` is not zero, and else `b`.
        multiply_no_nan(a, b)   `a * b`, but zero if either is, even beside NaN.
        stop_gradient(a)        `a`, with a derivative of zero.
        dot(a, b)               Sums of products. Sum `i` runs from `detail[i]` to `detail[i + 1]`.
        take(i)                 Entry `i` of the table whose ids are `detail`.
        search(x)               How many entries of that table, which ascends, are at most `x`.
        pack(ids)               One array of all those numbers. `detail` is its `ArraySize`.
        unpack(a)               The numbers in an array. `detail` is how many there are.
        product(a, b)           The array that the `Product` in `detail` makes of two others.
        factorise(a)            The LU factors of the matrices of the `Systems` in `detail`.
        solve(a, factors, b)    The solutions of those. Its derivative by `a` covers the factors.
    """

    op: str
    first: int
    size: int
    operands: tuple[Ids, ...]
    detail: Any

    @property
    def ids(self) -> range:
        """The ids of its results."""
        return range(self.first, self.first + self.size)

    @property
    def span(self) -> slice:
        """The place of its results in a list that has an item for each id."""
        return slice(self.first, self.first + self.size)

    @property
    def table(self) -> Ids:
        """The ids of the table that it looks up, if it has one."""
        return self.detail if self.op in ("take", "search") else ()

    def terms_of(self, entry: int) -> slice:
        """The place, in each operand of a `dot`, of the factors of one sum."""
        return slice(self.detail[entry], self.detail[entry + 1])

    def reads(self, entry: int) -> Ids:
        """The ids that one result is computed from, beside any table."""
        if self.op == "pack":
            return self.operands[0]
        if self.op != "dot":
            return [operand[entry] for operand in self.operands]
        left, right = self.operands
        terms = self.terms_of(entry)
        return (*left[terms], *right[terms])

    def reading(self, marks: bytearray) -> bytes:
        """The marks of those of its results that read a marked id, beside any table."""
        if self.op == "pack":
            return bytes([has_mark(marks, self.operands[0])])
        if self.op == "unpack":
            return bytes([marks[self.operands[0][0]]]) * self.size
        # A long integer takes the union of all entries at once.
        union = 0
        for operand in self.operands:
            union |= int.from_bytes(bytes(map(marks.__getitem__, operand)))
        found = union.to_bytes(len(self.operands[0]))
        if self.op != "dot":
            return found
        return bytes([found.find(1, start, stop) >= 0 for start, stop in pairwise(self.detail)])


class Graph:
    """The blocks of a function, each after those that it reads. An equal block is not repeated.

    Attributes:
        count: How many ids there are.
        arrays: The size of each array, by its id.
        unpacked: The array that each `unpack` takes apart, by the ids of its numbers.
        inputs: The ids of each argument.
        outputs: The ids of each result.
        traps: The conditions under which the function would do something that was not recorded.
        derived: The derivatives and kernels that have been made of it, and are freed with it.
    """

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.count = 0
        self.arrays: dict[int, ArraySize] = {}
        self.unpacked: dict[Ids, int] = {}
        self.inputs: list[Ids] = []
        self.outputs: list[Ids] = []
        self.traps: list[int] = []
        self.derived: dict[Hashable, Any] = {}
        self._known: dict[Hashable, Ids] = {}
        self.literal(0.0)
        self.literal(1.0)

    def extended(self) -> "Graph":
        """A copy to build on, with the same ids and inputs, and no outputs yet."""
        graph = Graph()
        graph.blocks = list(self.blocks)
        graph.count = self.count
        graph.arrays = dict(self.arrays)
        graph.unpacked = dict(self.unpacked)
        graph.inputs = list(self.inputs)
        graph._known = dict(self._known)
        return graph

    def with_given(self, arrays: Ids) -> "Graph":
        """The same function, which does not compute these arrays but has an input for each.

        They must be products or entrywise results. All ids stay as they are, so the new inputs
        follow the blocks that read them. A kernel has its inputs from the start in any case.
        """
        graph = self.extended()
        graph.outputs = self.outputs
        graph.traps = self.traps
        given = {i: graph.input(self.arrays[i].size) for i in arrays}
        split = {self.block_of(i).first for i in arrays}
        blocks = graph.blocks
        graph.blocks = []
        for block in blocks:
            if block.first not in split:
                graph.blocks.append(block)
                continue
            for entry, i in enumerate(block.ids):
                if i in given:
                    graph.blocks.append(Block("pack", i, 1, (given[i],), self.arrays[i]))
                else:
                    operands = tuple(zip(block.reads(entry)))
                    graph.blocks.append(block._replace(first=i, size=1, operands=operands))
        return graph

    # Adding blocks

    def input(self, size: int) -> Ids:
        """Add an argument of `size` numbers, and return their ids."""
        ids = self._block("input", size, (), len(self.inputs))
        self.inputs.append(ids)
        return ids

    def literal(self, value: float) -> int:
        """The id of a number that is part of the code."""
        return self._block("literal", 1, (), float(value))[0]

    def known_literal(self, value: float) -> int | None:
        """The id of a literal, or None if the graph does not have it."""
        return self._known.get(("literal", (), repr(float(value))), [None])[0]

    def apply(self, op: str, *operands: Ids, detail: Any = None) -> Ids:
        """The ids of an entrywise operation on lists of equal length."""
        return self._block(op, len(operands[0]), operands, detail)

    def dot(self, sums: Iterable[Iterable[tuple[int, int]]]) -> Ids:
        """The id of the sum of products, for each list of pairs of factors."""
        rows = [[pair for pair in row if ZERO not in pair] for row in sums]
        trivial = [_trivial_sum(row) for row in rows]
        rest = [row for row, known in zip(rows, trivial, strict=True) if known is None]
        edges = tuple(accumulate(map(len, rest), initial=0))
        factors = zip(*chain(*rest), strict=True)
        made = iter(self._block("dot", len(rest), factors, edges))
        return [next(made) if known is None else known for known in trivial]

    def pack(self, ids: Ids, single: bool) -> int:
        """The id of the array of these numbers, or of the one number that they all are."""
        ids = compact(ids)
        if ids in self.unpacked:
            return self.unpacked[ids]
        if ids.count(ids[0]) == len(ids):
            return ids[0]
        detail = ArraySize(len(ids), single)
        (array,) = self._block("pack", 1, [ids], detail)
        self.arrays[array] = detail
        return array

    def unpack(self, array: int, size: int) -> Ids:
        """The ids of the `size` numbers in an array, for which a single number may stand."""
        if array not in self.arrays:
            return (array,) * size
        ids = self._block("unpack", size, [(array,) * size], size)
        self.unpacked[ids] = array
        return ids

    def product(self, detail: Product, left: int, right: int = ONE) -> int:
        """The id of a product of two arrays, for either of which a single number may stand."""
        if ZERO in (left, right):
            return ZERO
        for side, factor in ((LEFT, left), (RIGHT, right)):
            if factor not in self.arrays:
                detail = detail.standing_still(side)
        detail = detail._replace(axes=in_order(detail.axes))
        if right == ONE:
            is_whole = left in self.arrays and self.arrays[left].size == detail.size
            is_copy = detail.axes == (Axis(detail.size, int(is_whole), 0, 1),)
            if is_copy and (is_whole or left not in self.arrays):
                return left
            detail = detail._replace(guarded=False)
        (array,) = self._block("product", 1, [(left,), (right,)], detail)
        self.arrays[array] = ArraySize(detail.size, detail.single)
        return array

    def factorise(self, systems: Systems, matrices: int) -> int:
        """The id of the factors of some matrices, which all the solves with those share."""
        detail = Systems(systems.stacked, systems.rows, columns=0, single=False)
        (array,) = self._block("factorise", 1, [(matrices,)], detail)
        self.arrays[array] = ArraySize(detail.stacked * detail.words_of_factors, single=False)
        return array

    def solve(self, systems: Systems, matrices: int, right: int) -> int:
        """The id of the solutions of some systems. A single number may stand for either array."""
        if right == ZERO:
            return ZERO
        operands = matrices, self.factorise(systems, matrices), right
        (array,) = self._block("solve", 1, zip(operands), systems)
        self.arrays[array] = ArraySize(systems.size, systems.single)
        return array

    def block_of(self, i: int) -> Block:
        """The block that computes an id."""
        return self.blocks[bisect_right(self.blocks, i, key=lambda block: block.first) - 1]

    def input_holding(self, ids: Ids) -> int | None:
        """The position of the input of which some `compact` ids are a stretch, or None."""
        if not isinstance(ids, range):
            return None
        holding = (k for k, own in enumerate(self.inputs) if ids[0] in own and ids[-1] in own)
        return next(holding, None)

    def whole_array(self, ids: Ids) -> int | None:
        """The array that some ids are: as its own id, or as all its numbers. Otherwise None."""
        if len(ids) == 1 and ids[0] in self.arrays:
            return ids[0]
        return self.unpacked.get(compact(ids)) if self.unpacked else None

    def _block(self, op: str, size: int, operands: Iterable[Ids], detail: Any = None) -> Ids:
        """The ids of this block, which is added unless it is there already."""
        if not size:
            return ()
        frozen = tuple(operands) if op == "pack" else tuple(map(tuple, operands))
        # As text, 0.0 differs from -0.0, and NaN equals NaN.
        key = op, frozen, repr(detail) if op == "literal" else detail
        ids = self._known.get(key)
        if ids is None:
            block = Block(op, self.count, size, frozen, detail)
            self.blocks.append(block)
            self.count += size
            ids = self._known[key] = block.ids
            if self.arrays and op not in SHAPED:
                self._note_arrays(block)
        return ids

    def _note_arrays(self, block: Block) -> None:
        """Note the results of an entrywise block that are arrays, since an operand is."""
        if self.arrays.keys().isdisjoint(chain(*block.operands)):
            return
        for entry, i in enumerate(block.ids):
            for source in self.arrays.keys() & block.reads(entry):
                self.arrays[i] = self.arrays[source]

    # Copying from another graph

    def inline(self, inner: "Graph", calls: Sequence[Sequence[Ids]]) -> list[list[Ids]]:
        """The outputs of `inner` for the inputs of each call. What they share is computed once."""
        renamings = [[ZERO] * inner.count for _ in calls]
        for block in inner.blocks:
            if block.op == "input":
                results = [inputs[block.detail] for inputs in calls]
            else:
                results = self._copies(block, renamings)
            for names, ids in zip(renamings, results, strict=True):
                names[block.span] = ids
        for names in renamings:
            self.traps += _renamed(inner.traps, names)
        return [[_renamed(output, names) for output in inner.outputs] for names in renamings]

    def copy(self, block: Block, names: list[int]) -> Ids:
        """Add a block of another graph, whose id `i` is `names[i]` here."""
        return self._copies(block, [names])[0]

    def _copies(self, block: Block, renamings: list[list[int]]) -> list[Ids]:
        """Add the block for each renaming: as one block, if no table differs between them."""
        if block.op == "literal":
            return [[self.literal(block.detail)]] * len(renamings)
        if block.op in SHAPED:
            return [self._shaped_copy(block, names) for names in renamings]
        table, *other_tables = [_renamed(block.table, names) for names in renamings]
        if any(other != table for other in other_tables):
            return [self.copy(block, names) for names in renamings]

        cases = [[_renamed(ids, names) for ids in block.operands] for names in renamings]
        if len(cases) > 1 and all(case == cases[0] for case in cases):
            return [self.copy(block, renamings[0])] * len(cases)
        if block.op == "dot":
            ids = self.dot(
                zip(left[start:stop], right[start:stop], strict=True)
                for left, right in cases
                for start, stop in pairwise(block.detail)
            )
        else:
            operands = [list(chain(*parts)) for parts in zip(*cases, strict=True)]
            ids = self.apply(block.op, *operands, detail=tuple(table) if table else None)
        return [ids[k * block.size : (k + 1) * block.size] for k in range(len(cases))]

    def _shaped_copy(self, block: Block, names: list[int]) -> Ids:
        if block.op == "pack":
            return [self.pack(_renamed(block.operands[0], names), block.detail.single)]
        operands = [names[operand[0]] for operand in block.operands]
        if block.op == "unpack":
            return self.unpack(operands[0], block.size)
        if block.op == "factorise":
            return [self.factorise(block.detail, *operands)]
        if block.op == "solve":
            matrices, _, right = operands
            return [self.solve(block.detail, matrices, right)]
        return [self.product(block.detail, *operands)]

    # What depends on what

    def reached_from(self, ids: Iterable[int]) -> bytearray:
        """The marks of `ids` and of all that depends on them."""
        return self._spread(self._marks(ids))

    def _spread(self, marks: bytearray) -> bytearray:
        for block in self.blocks:
            if any(marks[i] for i in block.table):
                marks[block.span] = b"\1" * block.size
            elif block.operands and 1 in marks[block.span]:
                marks[block.span] = bytes(map(max, marks[block.span], block.reading(marks)))
            elif block.operands:
                marks[block.span] = block.reading(marks)
        return marks

    def reached_from_inputs(self, flags: Sequence[bool]) -> bytearray:
        """The marks of the inputs that are flagged, and of all that depends on them."""
        return self._spread(self._marks(*compress(self.inputs, flags)))

    def needed_for(self, ids: Iterable[int], not_through: Sequence[str] = ()) -> bytearray:
        """The marks of `ids` and of all they depend on, but not through the operations named."""
        marks = self._marks(ids)
        for block in reversed(self.blocks):
            needed = marks[block.span]
            if not block.operands or 1 not in needed or block.op in not_through:
                continue
            sources: Iterable[Iterable[int]] = block.operands
            if block.op == "unpack":
                sources = [block.reads(0)]
            elif 0 in needed:
                sources = [chain(*map(block.reads, compress(range(block.size), needed)))]
            _mark(marks, block.table, *sources)
        return marks

    def _marks(self, *lists: Iterable[int]) -> bytearray:
        marks = bytearray(self.count)
        _mark(marks, *lists)
        return marks


def compact(ids: Ids) -> Ids:
    """Some ids in a form that can be hashed: a range if they are consecutive, and else a tuple."""
    if isinstance(ids, range):
        return ids
    if len(ids) > 1 and ids[-1] - ids[0] == len(ids) - 1:
        consecutive = range(ids[0], ids[-1] + 1)
        if list(ids) == list(consecutive):
            return consecutive
    return tuple(ids)


def id_array(ids: Ids) -> IdArray:
    """Some ids as a NumPy array."""
    return np.arange(ids.start, ids.stop) if isinstance(ids, range) else np.array(ids, np.int64)


def has_mark(marks: bytearray, ids: Ids) -> bool:
    """Whether any of the ids is marked."""
    if isinstance(ids, range):
        return marks.find(1, ids.start, ids.stop) >= 0
    return any(map(marks.__getitem__, ids))


def _mark(marks: bytearray, *lists: Iterable[int]) -> None:
    for ids in lists:
        if isinstance(ids, range):
            marks[ids.start : ids.stop] = b"\1" * len(ids)
            continue
        for i in ids:
            marks[i] = True


def _renamed(ids: Ids, names: list[int]) -> list[int]:
    if isinstance(ids, range):
        return names[ids.start : ids.stop]
    return [names[i] for i in ids]


def _trivial_sum(row: list[tuple[int, int]]) -> int | None:
    """The id of a sum that needs no arithmetic, or None if it needs some."""
    if not row:
        return ZERO
    if len(row) == 1 and ONE in row[0]:
        left, right = row[0]
        return right if left == ONE else left
    return None
