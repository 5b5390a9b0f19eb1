"""The large entrywise blocks of a kernel, fused into few loops.

Such a block *waits* until something needs its results, and is then computed in that one's loop, so
a chain of operations is one pass over memory. Entries have the same *form* if the same blocks
compute them from the same homes, as inside a stencil. Those of one form share a loop.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rkadjoint_native import policy
from rkadjoint_native._graph.arrays import BlockArrays
from rkadjoint_native._graph.graph import ONE, Block, IdArray
from rkadjoint_native._kernels.formulas import Formula
from rkadjoint_native._kernels.patterns import labels_of
from rkadjoint_native._kernels.registers import NOWHERE, Home, Registers

_UNIT = -2
"""The mark, among the operands of a sum, for a factor of one, which need not be multiplied."""

_ABSENT = -3
"""The mark for the factors of a term that a shorter sum lacks."""

_QUICK_OPERATIONS = ("add", "subtract", "multiply", "negative", "dot")


class _WaitingForm(NamedTuple):
    """How some waiting numbers are computed: by a `block`, in `size` loads and operations."""

    block: Block
    size: int


class Fusion:
    """The blocks of one kernel that wait, and the writing of their loops.

    Args:
        registers: The state of the kernel.
        arrays: The blocks of its graph.
        reads: How often each number is read by an output or by a large block.
    """

    def __init__(self, registers: Registers, arrays: BlockArrays, reads: IdArray) -> None:
        self.registers = registers
        self.arrays = arrays
        self._reads = reads
        self._forms: list[_WaitingForm] = []
        self._form_of = np.full(len(reads), NOWHERE)
        # The numbers that began to wait together are a part, and are stored together.
        self._parts: list[IdArray] = []
        self._part_of = np.full(len(reads), NOWHERE)

    def add(self, block: Block, ids: IdArray) -> bool:
        """Let some results of a block wait. Return False if they are sums of too many forms."""
        operands = self._operands(block, ids)
        sources = operands[operands >= 0]
        self._prepare(sources, wide=bool(self.registers.wide[ids[0]]))
        forms, sizes = self._classify(operands)
        if sizes.sum() > policy.MOST_FUSED or sizes.max() > policy.LONGEST_FORMULA:
            self.store(sources)
            forms, sizes = self._classify(operands)
            if sizes.sum() > policy.MOST_FUSED and block.op == "dot":
                return False

        self._form_of[ids] = len(self._forms) + forms
        self._forms += [_WaitingForm(block, size) for size in sizes.tolist()]
        self._part_of[ids] = len(self._parts)
        self._parts.append(ids)

        is_slight = block.op in _QUICK_OPERATIONS and sizes.max() <= policy.MOST_REPEATED
        most_reads = 2 * policy.MOST_REPEATED if is_slight else policy.MOST_READS
        if self._reads[ids].mean() > most_reads:
            self.store(ids)
        return True

    def store(self, ids: IdArray) -> None:
        """Compute into memory those of `ids` that wait, and the rest of their blocks with them."""
        registers = self.registers
        for part in np.unique(self._part_of[ids[self._waits(ids)]]).tolist():
            results = self._parts[part]
            home, positions = registers.room(results)
            self.write(results, registers.homes[home], positions)
            registers.house(results, home, positions)

    def write(self, ids: IdArray, target: Home, positions: IdArray) -> None:
        """Compute or copy some numbers, wherever they are, to those positions of `target`."""
        self._prepare(ids, target.wide)
        origins = self._origins(ids)
        for origin in np.unique(origins):
            is_alike = origins == origin
            formula = Formula(self.registers, target, positions[is_alike])
            self._add_steps(formula, ids[is_alike], {})
            formula.write_loops()

    def _add_steps(self, formula: Formula, ids: IdArray, known: dict[bytes, int]) -> int:
        """Add the steps that give `ids`, which have one origin, and return the last.

        `known` holds the step for each list of ids that the formula gives already.
        """
        registers = self.registers
        key = ids.tobytes()
        if key in known:
            return known[key]
        home = registers.home_of[ids[0]]
        if home != NOWHERE:
            known[key] = formula.add_load(registers.homes[home], registers.position[ids])
            return known[key]

        block = self._forms[self._form_of[ids[0]]].block
        factors_per_term = 2 if block.op == "dot" else 1
        operands = []
        for term in self._operands(block, ids).reshape(-1, factors_per_term, len(ids)):
            factors = [factor for factor in term if factor[0] != _UNIT]
            operands.append([self._add_steps(formula, factor, known) for factor in factors])
        known[key] = formula.add_operation(block, operands)
        return known[key]

    def _operands(self, block: Block, ids: IdArray) -> IdArray:
        """Return the ids that some results are computed from, of shape `(operands, results)`.

        A sum has a row for each factor of each term, in which `_UNIT` and `_ABSENT` may stand.
        """
        operands = self.arrays.operands(block, ids)
        if block.op != "dot":
            return np.array(operands)
        lengths = self.arrays.lengths(block, ids)
        factors = np.stack(operands, axis=1)
        has_term = np.arange(lengths.max()) < lengths[:, None]
        padded = np.full((*has_term.shape, 2), _ABSENT)
        padded[has_term] = np.where(factors == ONE, _UNIT, factors)
        return padded.reshape(len(ids), -1).T

    def _waits(self, ids: IdArray) -> NDArray[np.bool]:
        return (self.registers.home_of[ids] == NOWHERE) & (self._form_of[ids] != NOWHERE)

    def _prepare(self, ids: IdArray, wide: bool) -> None:
        """Put into memory those of `ids` that a loop, which may be `wide`, cannot get otherwise.

        A loop reads no registers, and a loop over the cases computes nothing narrow.
        """
        registers = self.registers
        homeless = ids[registers.home_of[ids] == NOWHERE]
        in_registers = homeless[self._form_of[homeless] == NOWHERE]
        for i in np.unique(in_registers).tolist():
            registers.spill(i)
        if wide:
            self.store(homeless[~registers.wide[homeless]])

    def _origins(self, ids: IdArray) -> IdArray:
        """Label some numbers: alike for those in one home, and for waiting ones of one form."""
        homes = self.registers.home_of[ids]
        return np.where(homes == NOWHERE, len(self.registers.homes) + self._form_of[ids], homes)

    def _classify(self, operands: IdArray) -> tuple[IdArray, IdArray]:
        """Return the form of each column of `operands`, counted from zero, and each form's size."""
        origins = np.where(operands < 0, operands, self._origins(np.maximum(operands, 0)))
        forms = labels_of(origins)
        _, first_of_each = np.unique(forms, return_index=True)
        examples = operands[:, first_of_each]

        # An operand costs what its own form does if it waits, and else one load.
        ids = np.maximum(examples, 0)
        form_sizes = np.array([*(form.size for form in self._forms), 1])
        costs = np.where(self._waits(ids), form_sizes[self._form_of[ids]], 1)
        costs[examples < 0] = 0
        # What all the entries share is loaded before the loop.
        is_shared = (operands == operands[:, :1]).all(axis=1)
        costs[is_shared] //= 2
        return forms, 1 + costs.sum(axis=0)
