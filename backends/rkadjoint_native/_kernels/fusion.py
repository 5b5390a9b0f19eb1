"""The large entrywise blocks of a kernel, as loops.

Such a block waits until something needs its results, and is then computed in that one's loop, so a
chain of operations is one pass over memory. The entries whose formulas have the same form, such as
the inside of a stencil, share a loop.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import numpy as np

from rkadjoint_native import policy
from rkadjoint_native._graph.arrays import BlockArrays
from rkadjoint_native._graph.graph import ONE, Block, IdArray
from rkadjoint_native._kernels.patterns import Runs, labels_of, runs_in
from rkadjoint_native._kernels.registers import NOWHERE, SINGLE, Chunk, Home, Registers

_UNIT, _ABSENT = -2, -3
"""The forms of a factor of one, and of a term that a shorter sum lacks."""
_QUICK = ("add", "subtract", "multiply", "negative", "dot")


class _Form(NamedTuple):
    """How some waiting entries are computed: by a block, from operands that each have one form."""

    block: Block
    size: int
    """In loads and operations."""


class _Step(NamedTuple):
    """Of a formula: a block and the earlier steps that it takes, or else a row of positions."""

    block: Block | None
    operands: list[list[int]]
    row: int = 0


class Fusion:
    def __init__(self, registers: Registers, arrays: BlockArrays, reads: IdArray) -> None:
        self.registers, self.code, self.arrays, self.reads = (
            registers,
            registers.code,
            arrays,
            reads,
        )
        self._forms: list[_Form] = []
        self._form_of, self._part_of = np.full((2, len(reads)), NOWHERE)
        self._parts: list[IdArray] = []

    # What waits

    def add(self, block: Block, ids: IdArray) -> bool:
        """Let some results of a block wait, unless they are sums of too many forms."""
        operands = self._operands(block, ids)
        wide = bool(self.registers.wide[ids[0]])
        self._prepare(operands[operands >= 0], wide)
        labels, sizes = self._classify(operands)
        if sizes.sum() > policy.MOST_FUSED or sizes.max() > policy.LONGEST_FORMULA:
            self.store(operands[operands >= 0])
            labels, sizes = self._classify(operands)
            if sizes.sum() > policy.MOST_FUSED and block.op == "dot":
                return False
        self._form_of[ids], self._part_of[ids] = len(self._forms) + labels, len(self._parts)
        self._forms += [_Form(block, size) for size in sizes.tolist()]
        self._parts.append(ids)
        is_slight = block.op in _QUICK and sizes.max() <= policy.MOST_REPEATED
        if self.reads[ids].mean() > (2 * policy.MOST_REPEATED if is_slight else policy.MOST_READS):
            self.store(ids)
        return True

    def _operands(self, block: Block, ids: IdArray) -> IdArray:
        """A row for each. Of sums, a row for each factor of each term."""
        operands = self.arrays.operands(block, ids)
        if block.op != "dot":
            return np.array(operands)
        lengths = self.arrays.lengths(block, ids)
        padded = np.full((len(ids), lengths.max(), 2), _ABSENT)
        factors = np.stack(operands, axis=1)
        padded[np.arange(lengths.max()) < lengths[:, None]] = np.where(
            factors == ONE, _UNIT, factors
        )
        return padded.reshape(len(ids), -1).T

    def _waits(self, ids: IdArray) -> IdArray:
        return (self.registers.home_of[ids] == NOWHERE) & (self._form_of[ids] != NOWHERE)

    def _prepare(self, ids: IdArray, wide: bool) -> None:
        """A loop reads no registers, and one over lanes computes nothing that has none."""
        registers = self.registers
        homeless = ids[registers.home_of[ids] == NOWHERE]
        for i in np.unique(homeless[self._form_of[homeless] == NOWHERE]).tolist():
            registers.spill(i)
        if wide:
            self.store(homeless[~np.frombuffer(registers.wide, bool)[homeless]])

    def _kinds(self, ids: IdArray) -> IdArray:
        """Equal for numbers in one home, and for waiting ones of one form."""
        homes = self.registers.home_of[ids]
        return np.where(homes == NOWHERE, len(self.registers.homes) + self._form_of[ids], homes)

    def _classify(self, operands: IdArray) -> tuple[IdArray, IdArray]:
        """The form of each column of operands, counted from zero, and the size of each form."""
        labels = labels_of(np.where(operands < 0, operands, self._kinds(np.maximum(operands, 0))))
        examples = operands[:, np.unique(labels, return_index=True)[1]]
        ids, sizes = np.maximum(examples, 0), np.array([*(x.size for x in self._forms), 1])
        each = np.where(self._waits(ids), sizes[self._form_of[ids]], 1) * (examples >= 0)
        # What all the entries share is loaded before the loop.
        each[(operands == operands[:, :1]).all(axis=1)] //= 2
        return labels, 1 + each.sum(axis=0)

    def store(self, ids: IdArray) -> None:
        """Compute into memory the blocks of any of `ids` that wait."""
        registers = self.registers
        for part in np.unique(self._part_of[ids[self._waits(ids)]]).tolist():
            own = self._parts[part]
            home, positions = registers.room(own)
            self.write(own, registers.homes[home], positions)
            registers.house(own, home, positions)

    # Loops

    def write(self, ids: IdArray, target: Home, positions: IdArray) -> None:
        self._prepare(ids, target.wide)
        kinds = self._kinds(ids)
        for kind in np.unique(kinds):
            steps: list[_Step] = []
            homes, rows = [target], [positions[kinds == kind]]
            self._formula(ids[kinds == kind], steps, homes, rows, {})
            for runs in runs_in(np.array(rows)):
                self._loop(steps, homes, runs)

    def _formula(
        self,
        ids: IdArray,
        steps: list[_Step],
        homes: list[Home],
        rows: list[IdArray],
        known: dict[bytes, int],
    ) -> int:
        """Add the steps that compute `ids`, which are of one kind, and give the last."""
        registers, key = self.registers, ids.tobytes()
        if key in known:
            return known[key]
        if (home := registers.home_of[ids[0]]) != NOWHERE:
            steps.append(_Step(None, [], len(rows)))
            homes.append(registers.homes[home])
            rows.append(registers.position[ids])
        else:
            block = self._forms[self._form_of[ids[0]]].block
            operands = self._operands(block, ids)
            terms = operands.reshape(-1, 2 if block.op == "dot" else 1, len(ids))
            taken = [
                [self._formula(x, steps, homes, rows, known) for x in term if x[0] != _UNIT]
                for term in terms
            ]
            steps.append(_Step(block, taken))
        known[key] = len(steps) - 1
        return known[key]

    def _loop(self, steps: list[_Step], homes: list[Home], runs: Runs) -> None:
        """SIMD covers the lanes if there are any, and otherwise a run."""
        code, registers, wide = self.code, self.registers, homes[0].wide
        narrow = [k for k, home in enumerate(homes) if k and not home.wide]
        fixed = {
            k: code.load("double", code.offset(homes[k].pointer, int(runs.starts[k, 0]), 8))
            for k in narrow
            if not runs.steps[k] and not np.ptp(runs.starts[k])
        }
        for starts in self._starts(homes, runs):
            for entry in self._entries(runs.length, wide):
                place = self._mover(starts, entry.start, (8 * runs.steps).tolist())
                singles = {
                    k: code.load("double", place(k)) for k in narrow if wide and k not in fixed
                }
                for chunk in registers.chunks(registers.lanes) if wide else [entry]:
                    at = self._mover(place, chunk.start, [8] * len(homes)) if wide else place
                    strides = [1] * len(homes) if wide else runs.steps.tolist()
                    values: list[str] = []
                    for block, operands, row in steps:
                        if block:
                            values.append(self._apply(block, chunk, operands, values))
                        elif single := fixed.get(row) or singles.get(row):
                            values.append(code.splat("double", single, chunk.width))
                        else:
                            values.append(code.gather(at(row), strides[row], chunk.width))
                    registers.store(homes[0], at(0), values[-1], chunk, strides[0])

    def _entries(self, length: int, wide: bool) -> Iterator[Chunk]:
        if wide:
            return (SINGLE._replace(start=k) for k in self.code.chunks(length, 1, unroll=1))
        return self.registers.chunks(length)

    def _apply(self, block: Block, chunk: Chunk, taken: list[list[int]], values: list[str]) -> str:
        terms = ([values[k] for k in term] for term in taken)
        if block.op == "dot":
            return self.registers.sum_of_products(chunk.kind, terms)
        return self.registers.operation(block, chunk.kind)(*(value for (value,) in terms))

    def _starts(self, homes: list[Home], runs: Runs) -> Iterator["_Places"]:
        """A loop over the runs. Rows that move together, as those of a stencil, share a pointer."""
        code, firsts = self.code, runs.starts[:, 0]
        for run in code.chunks(runs.starts.shape[1], 1, unroll=1):
            shared: dict[Hashable, str] = {}
            bases = []
            for home, moves in zip(homes, runs.starts - firsts[:, None], strict=True):
                if (key := moves.tobytes()) not in shared:
                    shared[key] = code.entry_of(moves, run) if moves.any() else ""
                if (home, key) not in shared:
                    shared[home, key] = code.offset(home.pointer, shared[key], 8)
                bases.append(shared[home, key])
            yield _Places(code.offset, bases, firsts.tolist())

    def _mover(self, places: "_Places", index: str | int, steps: list[int]) -> "_Places":
        pairs = list(zip(places.bases, steps, strict=True))
        moved = {pair: self.code.offset(pair[0], index, pair[1]) for pair in dict.fromkeys(pairs)}
        return places._replace(bases=[moved[pair] for pair in pairs])


class _Places(NamedTuple):
    """For each row of positions, a pointer that rows may share and a fixed distance from it."""

    offset: Callable[..., str]
    bases: list[str]
    distances: list[int]

    def __call__(self, row: int) -> str:
        return self.offset(self.bases[row], self.distances[row], 8)
